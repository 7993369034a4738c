"""Numba settings, and calls to machine code by name, which Numba can cache on disk."""

import ctypes
import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from types import FunctionType

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.registry import CPUDispatcher
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic
from scipy.special import cython_special

from circopula.distributions.backend.caching import source_key


class _Callee(CPUDispatcher):
    def get_call_template(self, args: Sequence[types.Type], kws: dict) -> tuple:
        """One version for all constant arguments, where Numba would compile one for each."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class _Routine(CPUDispatcher):
    """Compiled callers get a twin without the wrapper for Python, often the larger part."""

    @cached_property
    def _callee(self) -> Dispatcher:
        own = self.py_func
        twin = FunctionType(own.__code__, own.__globals__, None, own.__defaults__, own.__closure__)
        twin.__qualname__ = f"{own.__qualname__}_callee"  # which names its files in the cache
        return _cached(_Callee, twin, self.targetoptions | {"no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> types.Dispatcher:
        return types.Dispatcher(self._callee)

    def __reduce__(self) -> str | tuple:
        """By name if it is ours. Numba would send the source, for each worker to compile anew."""
        module, name = self.py_func.__module__, self.py_func.__name__
        ours = module.startswith("circopula.") and getattr(sys.modules[module], name, None) is self
        return name if ours else super().__reduce__()


def _cached(kind: type, function: Callable, options: dict) -> Dispatcher:
    dispatcher = kind(function, targetoptions=options)
    dispatcher.enable_caching()
    dispatcher._cache._cache_file._source_stamp = source_key(function.__module__)
    return dispatcher


def _compiler(*fastmath: str) -> Callable:
    options = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

    def compiled(function: Callable) -> Callable:
        if numba.config.DISABLE_JIT:
            return function
        return _cached(_Routine, function, options | {"fastmath": set(fastmath)})

    return compiled


# Fused multiply-add alone: the other fast-math flags would break NaN and infinity checks.
jit = _compiler("contract")
jit_sums = _compiler("contract", "reassoc")


def scipy_routine(module: str, name: str, signature: Signature) -> Callable:
    """A routine of one of SciPy's Cython modules, callable from compiled code."""
    symbol = f"circopula_{name}"
    llvm.add_symbol(symbol, get_cython_function_address(module, name))
    return types.ExternalFunction(symbol, signature)


def special_function(name: str, arguments: int = 1) -> Callable:
    """A real function of `scipy.special`. Call it with one more argument, 0, for Cython."""
    capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    real = f"double ({'double, ' * arguments}int".encode()
    export = next(
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and capsule_name(capsule).startswith(real)
    )
    signature = types.float64(*[types.float64] * arguments, types.int32)
    return scipy_routine("scipy.special.cython_special", export, signature)


def link_by_name(function: Dispatcher, argument_types: tuple, symbol: str) -> Callable:
    """A stand-in for a compiled function, to be called with a tuple of its arguments.

    Numba copies a callee into each caller and optimises it again, several times over in a
    PyTensor graph. A call through a symbol is compiled once.
    """
    compiled = function.overloads[argument_types]
    returned = compiled.signature.return_type
    llvm.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))

    @intrinsic
    def call(typing_context: Context, arguments: types.BaseTuple) -> tuple[Signature, Callable]:
        def generate(
            context: BaseContext, builder: IRBuilder, _: Signature, values: tuple
        ) -> Value:
            given = zip(cgutils.unpack_tuple(builder, values[0]), arguments, strict=True)
            cast = [
                context.cast(builder, value, found, wanted)
                for (value, found), wanted in zip(given, argument_types, strict=True)
            ]
            convention = context.call_conv
            callee = cgutils.get_or_insert_function(
                builder.module, convention.get_function_type(returned, argument_types), symbol
            )
            status, result = convention.call_function(
                builder, callee, returned, argument_types, cast
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returned(arguments), generate

    return call


if sys.platform == "linux":
    llvm.add_symbol(
        "circopula_madvise", ctypes.cast(ctypes.CDLL(None).madvise, ctypes.c_void_p).value
    )
    _madvise = types.ExternalFunction(
        "circopula_madvise", types.intc(types.uintp, types.uintp, types.intc)
    )

    @jit
    def prefer_huge_pages(array: np.ndarray) -> None:
        """As NumPy does and Numba does not. Faults in fresh small pages cost a third of a pass."""
        if array.nbytes > 1 << 22:
            start = np.uintp((np.int64(array.ctypes.data) + 4095) // 4096 * 4096)
            _madvise(start, array.nbytes - 4096, 14)  # MADV_HUGEPAGE

else:

    @jit
    def prefer_huge_pages(array: np.ndarray) -> None:
        pass


@intrinsic
def as_pointer(typing_context: Context, address: types.Integer) -> tuple[Signature, Callable]:
    """An integer address as a void pointer."""

    def generate(context: BaseContext, builder: IRBuilder, _: Signature, values: tuple) -> Value:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return types.voidptr(address), generate
