"""A log-density and its gradient behind a C function pointer, for the sampler.

The signature is `double f(double *x, double *gradient, int64 *table)`. The table holds the shapes
of the parameters and the addresses and shapes of the data, so the code, which is cached on disk,
does not depend on the data.
"""

import ctypes
import warnings
from collections.abc import Callable, Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import toposort
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.tensor import TensorType

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.native import as_pointer
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.shortcuts import shortcut

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class Pointer(NamedTuple):
    address: int
    table: np.ndarray
    owners: dict
    """Whatever must stay alive while the address and the table are in use."""
    in_python: bool = False

    def __call__(self, x: np.ndarray, gradient: np.ndarray) -> float:
        return _C_FUNCTION(self.address)(
            x.ctypes.data, gradient.ctypes.data, self.table.ctypes.data
        )


@intrinsic
def call_pointer(
    typing_context: object,
    address: types.Type,
    x: types.Type,
    gradient: types.Type,
    table: types.Type,
) -> tuple:
    """Call a `Pointer`'s function from compiled code; all arguments are addresses."""

    def generate(context: object, builder: ir.IRBuilder, _: object, values: Sequence) -> ir.Value:
        kind = ir.FunctionType(ir.DoubleType(), [ir.IntType(64)] * 3)
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.float64(address, x, gradient, table), generate


def interpreted(function: Callable, size: int) -> Pointer:
    """A Python function x ↦ (value, gradient) behind a pointer: no compilation, slower calls."""
    vector, errors = ctypes.c_double * size, []

    def callback(x: int, gradient: int, _: int) -> float:
        try:
            value, found = function(np.frombuffer(vector.from_address(x)))
        except Exception as error:  # it cannot cross the C frame; the sampler raises it
            errors.append(error)
            return np.nan
        np.frombuffer(vector.from_address(gradient))[:] = found
        return value

    wrapped = _C_FUNCTION(callback)
    address = ctypes.cast(wrapped, ctypes.c_void_p).value or 0
    return Pointer(
        address, np.zeros(1, np.int64), {"callback": wrapped, "errors": errors}, in_python=True
    )


def agrees(pointer: Pointer, x: np.ndarray, value: float, gradient: np.ndarray) -> bool:
    """Whether the pointer gives this value and this gradient at x, but for rounding."""
    found = np.full(x.size, np.nan)
    close = np.isclose(pointer(np.ascontiguousarray(x), found), value, rtol=1e-7, atol=1e-3)
    slack = 1e-6 * (1 + abs(gradient).max())
    return bool(close and np.allclose(found, gradient, rtol=1e-3, atol=slack))


def _data_frontier(parameters: Sequence[Variable], outputs: Sequence[Tensor]) -> list[Variable]:
    """The last tensors that depend on shared data but on no parameter."""
    varying, from_data, frontier = set(parameters), set(), {}
    for node in toposort(outputs):
        fed = [v for v in node.inputs if v in from_data or isinstance(v, SharedVariable)]
        if varying.intersection(node.inputs) or (fed and not _all_tensors(node.outputs)):
            varying.update(node.outputs)
            frontier.update(dict.fromkeys(fed))
        elif fed:
            from_data.update(node.outputs)
    fixed = [v for v in outputs if v in from_data or isinstance(v, SharedVariable)]
    return list(frontier | dict.fromkeys(fixed))


def _all_tensors(variables: Sequence[Variable]) -> bool:
    return all(isinstance(variable.type, TensorType) for variable in variables)


def _source(parameters: Sequence[Variable], data: Sequence[Variable]) -> str:
    lines, entry = ["def entry(x, gradient, address):"], 0
    size = sum(1 + variable.type.ndim for variable in [*parameters, *data])
    lines.append(f"    table = carray(as_pointer(address), {size}, np.int64)")
    for i, variable in enumerate([*parameters, *data]):
        base = "x + " if i < len(parameters) else ""
        shape = "".join(f"table[{entry + 1 + axis}], " for axis in range(variable.type.ndim))
        dtype = f"np.{variable.type.dtype}".replace("bool", "bool_")
        view = f"carray(as_pointer({base}table[{entry}]), ({shape or '1,'}), {dtype})"
        lines.append(f"    a{i} = {view if shape else f'np.asarray({view}[0])'}")
        entry += 1 + variable.type.ndim
    arguments = ", ".join(f"a{i}" for i in range(len(parameters) + len(data)))
    lines += [f"    results = graph({arguments})", "    filled = 0"]
    for i, variable in enumerate(parameters, start=1):
        # Numba's `flat` yields nothing for a 0-d array of unknown layout.
        values = f"results[{i}].flat" if variable.type.ndim else f"(results[{i}].item(),)"
        lines += [
            f"    for value in {values}:",
            "        carray(as_pointer(gradient), filled + 1, np.float64)[filled] = value",
            "        filled += 1",
        ]
    return "\n".join([*lines, "    return results[0].item()"])


def _key_and_body(graph: Any) -> tuple[str | None, Any]:
    """PyTensor's cache key for a compiled graph, if it has one, and the graph without its wrapper.

    Numba optimises a graph again in each function around it, so only our entry should be there.
    """
    with shortcut("PyTensor's cache keys"):
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

        if key := CACHED_SRC_FUNCTIONS.get(graph.py_func):
            body = graph.py_func.__globals__["jitable_func"]
            return key, numba.njit(body.py_func, inline="always")
    return None, graph


class Compiled:
    def __init__(self, parameters: Sequence[Variable], outputs: Sequence[Tensor]) -> None:
        frontier = _data_frontier(parameters, outputs)
        self._data = Function([], frontier)
        self._dtypes = [variable.type.dtype for variable in frontier]
        inputs = [variable.type() for variable in frontier]
        if frontier:
            outputs = graph_replace(outputs, dict(zip(frontier, inputs, strict=True)), strict=False)
        self._function = pytensor.function(
            [*parameters, *inputs], outputs, mode="NUMBA", on_unused_input="ignore"
        )
        graph, source = self._function.vm.jit_fn, _source(parameters, inputs)
        key, body = _key_and_body(graph)
        scope = {
            "__name__": __name__,
            "np": np,
            "carray": numba.carray,
            "as_pointer": as_pointer,
            "graph": body,
        }
        entry = compile_numba_function_src(
            source, "entry", scope, cache_key=key and sha256((key + source).encode()).hexdigest()
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)  # large constants are not cached
            self._entry = numba.cfunc("float64(int64, int64, int64)", cache=bool(key))(entry)

    def bind(self, shapes: Sequence[tuple[int, ...]], data: Mapping[str, np.ndarray]) -> Pointer:
        """The pointer for parameters of these shapes and for this data."""
        found = zip(self._data.load(data).bind()(), self._dtypes, strict=True)
        arrays = [np.require(value, dtype, "C") for value, dtype in found]
        table, offset = [], 0
        for shape in shapes:
            table += [offset, *shape]
            offset += 8 * int(np.prod(shape))
        for array in arrays:
            table += [array.ctypes.data, *array.shape]
        owners = {"code": self, "arrays": arrays, "errors": []}
        return Pointer(self._entry.address, np.array(table, np.int64), owners)
