"""Our operations in a graph that PyTensor compiles with Numba.

That backend is slow to import and most fits do without, so `modes.py` imports this on first use.
"""

from collections.abc import Callable
from hashlib import sha256
from typing import cast

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from pytensor.graph import Apply
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from circopula.distributions.backend.caching import source_key
from circopula.distributions.backend.ops import ArrayOp, CompiledOp
from circopula.distributions.backend.shortcuts import shortcut


def _callee(op: CompiledOp) -> tuple[Callable, str]:
    """What a compiled graph calls with a tuple of the arguments, and the key of that graph."""
    function, arguments = cast(Dispatcher, op.function), op.argument_types
    name = f"{function.__module__}.{op} {function.overloads[arguments].signature}"
    with shortcut("calls by name"):
        from circopula.distributions.backend.linking import link_by_name

        # A cached graph holds the call and not the callee, so it outlives a change in its body.
        sources = source_key(__name__) + source_key(link_by_name.__module__)
        key = sha256((name + sources).encode()).hexdigest()
        return link_by_name(function, arguments, f"circopula_{key[:24]}"), key
    key = sha256((name + source_key(function.__module__)).encode()).hexdigest()
    return numba.njit(lambda values: function(*values)), key


@register_funcify_and_cache_key(CompiledOp)
def _compile_native(op: CompiledOp, node: Apply, **_: object) -> tuple[Callable, str]:
    call, key = _callee(op)
    names = [f"a{i}" for i in range(len(op.takes))]
    passed = "".join(
        f"np.ascontiguousarray({name}), " if ndim else f"{name}.item(), "
        for name, (_, ndim) in zip(names, op.takes, strict=True)
    )
    source = f"def native({', '.join(names)}): return call(({passed}))"
    return numba_njit(compile_numba_function_src(source, "native", {"np": np, "call": call})), key


@register_funcify_and_cache_key(ArrayOp)
def _compile_callback(op: ArrayOp, node: Apply, **_: object) -> tuple[Callable, None]:
    arrays = [numba.types.Array(numba.from_dtype(np.dtype(d)), n, "A") for d, n in op.gives]
    returned = numba.types.Tuple(arrays) if len(arrays) > 1 else arrays[0]

    def in_python(inputs: tuple) -> np.ndarray | tuple[np.ndarray, ...]:
        storage: list = [[None] for _ in arrays]
        op.perform(node, list(inputs), storage)
        results = tuple(np.array(cell[0]) for cell in storage)
        return results if len(results) > 1 else results[0]

    @numba_njit
    def callback(*inputs: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
        with numba.objmode(result=returned):
            result = in_python(inputs)
        return result

    return callback, None
