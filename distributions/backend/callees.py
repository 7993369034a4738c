"""A Numba dispatcher that compiles less. It subclasses Numba's own, so it is a shortcut."""

import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from types import FunctionType

from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.registry import CPUDispatcher

from circopula.distributions.backend.caching import cache_on_disk


class _Callee(CPUDispatcher):
    """The version of a function that other compiled functions call."""

    def get_call_template(self, args: Sequence[types.Type], kws: dict) -> tuple:
        """Ask for one version for all constant arguments, where Numba would compile one each."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class _Routine(CPUDispatcher):
    """The version of a function that Python calls.

    Compiled callers get a twin without the wrapper for Python, which is often the larger part.
    """

    @cached_property
    def _callee(self) -> Dispatcher:
        original = self.py_func
        twin = FunctionType(
            original.__code__,
            original.__globals__,
            argdefs=original.__defaults__,
            closure=original.__closure__,
        )
        twin.__qualname__ = f"{original.__qualname__}_callee"  # which names its files in the cache
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return cache_on_disk(_Callee(twin, targetoptions=options))

    @property
    def _numba_type_(self) -> types.Dispatcher:
        """What Numba takes this object for when it meets it in compiled code."""
        return types.Dispatcher(self._callee)

    def __reduce__(self) -> str | tuple:
        """Pickle ours by name. Numba would send the source, for each worker to compile anew."""
        module, name = self.py_func.__module__, self.py_func.__name__
        ours = module.startswith("circopula.") and getattr(sys.modules[module], name, None) is self
        return name if ours else super().__reduce__()


def lean_dispatcher(function: Callable, options: dict) -> Dispatcher:
    """Do as `numba.jit(function, **options)` does, without the wrappers that are never called."""
    return _Routine(function, targetoptions=options | {"no_cfunc_wrapper": True})
