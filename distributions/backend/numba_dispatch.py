"""Our operations in a graph that PyTensor compiles with Numba.

That backend is slow to import and most fits do without it, so `ops.register_with_numba` imports
this file on first use. It hands over the classes of `ops.py`, so that the imports go one way.
"""

from collections.abc import Callable
from hashlib import sha256

import numba
import numpy as np
from pytensor.graph import Apply, Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from circopula.distributions.backend.caching import source_key
from circopula.distributions.backend.shortcuts import shortcut


def register(*, array_op: type[Op], compiled_op: type[Op]) -> None:
    """Tell PyTensor how to compile the classes `ArrayOp` and `CompiledOp`."""
    register_funcify_and_cache_key(array_op)(_call_python)
    register_funcify_and_cache_key(compiled_op)(_call_compiled)


def _callee(op: Op) -> tuple[Callable, str]:
    """Return a `CompiledOp`'s function, taking a tuple of its arguments, and its callers' key."""
    function = op.function
    argument_types = op.argument_types
    name = f"{function.__module__}.{op} {function.overloads[argument_types].signature}"
    with shortcut("calls by name"):
        from circopula.distributions.backend.linking import link_by_name

        # A cached graph holds the call and not the callee, so it outlives a change in its body.
        makers_of_call = (__name__, type(op).__module__, link_by_name.__module__)
        key = sha256((name + "".join(map(source_key, makers_of_call))).encode()).hexdigest()
        return link_by_name(function, argument_types, f"circopula_{key[:24]}"), key
    key = sha256((name + source_key(function.__module__)).encode()).hexdigest()
    return numba.njit(lambda values: function(*values)), key


def _call_compiled(op: Op, node: Apply, **_: object) -> tuple[Callable, str]:
    """Return the code for a `CompiledOp` in a graph, and its key in PyTensor's cache.

    For a vector and a number it is:

        def native(a0, a1): return call((np.ascontiguousarray(a0), a1.item(), ))
    """
    call, key = _callee(op)
    names = [f"a{i}" for i in range(len(op.takes))]
    passed = "".join(
        f"np.ascontiguousarray({name}), " if array.ndim else f"{name}.item(), "
        for name, array in zip(names, op.takes, strict=True)
    )
    source = f"def native({', '.join(names)}): return call(({passed}))"
    return numba_njit(compile_numba_function_src(source, "native", {"np": np, "call": call})), key


def _call_python(op: Op, node: Apply, **_: object) -> tuple[Callable, None]:
    """Return the code for an `ArrayOp` in a graph. It calls back into Python, so it has no key."""
    output_types = [
        numba.types.Array(numba.from_dtype(np.dtype(array.dtype)), array.ndim, "A")
        for array in op.gives
    ]
    returned = numba.types.Tuple(output_types) if len(output_types) > 1 else output_types[0]

    def in_python(inputs: tuple) -> np.ndarray | tuple[np.ndarray, ...]:
        storage: list = [[None] for _ in output_types]
        op.perform(node, list(inputs), storage)
        outputs = tuple(np.array(cell[0]) for cell in storage)
        return outputs if len(outputs) > 1 else outputs[0]

    @numba_njit
    def callback(*inputs: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
        with numba.objmode(outputs=returned):
            outputs = in_python(inputs)
        return outputs

    return callback, None
