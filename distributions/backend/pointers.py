"""A log-density and its gradient behind a C function pointer, for the sampler.

The signature is `double f(double *x, double *gradient, int64 *table)`. The table holds the shapes
of the parameters and the addresses and shapes of the data, so the code, which is cached on disk,
does not depend on the data. For each parameter it has the offset in x, in bytes, and then the
shape. After those, for each array of data, it has the address and then the shape.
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

# How far compiled and interpreted results may differ. Chosen, not measured: they let pass the
# rounding of sums taken in another order, and catch code that was compiled wrongly.
VALUE_RTOL, VALUE_ATOL = 1e-7, 1e-3
GRADIENT_RTOL = 1e-3
GRADIENT_ATOL = 1e-6  # as a share of 1 + the gradient's largest element


class Pointer(NamedTuple):
    """The function's address, and the table to call it with."""

    address: int
    table: np.ndarray
    owners: dict
    """Whatever must stay alive while those are in use; and under "errors", what Python raised."""
    in_python: bool = False
    """Whether the function calls back into Python, and so needs its lock."""

    def __call__(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """Return the log-density at x, and write its gradient into `gradient`."""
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
    """Put a Python function x ↦ (value, gradient) behind a pointer: no compiling, slower calls."""
    vector = ctypes.c_double * size
    errors = []

    def callback(x: int, gradient: int, _: int) -> float:
        try:
            value, slopes = function(np.frombuffer(vector.from_address(x)))
        except Exception as error:  # it cannot cross the C frame; the sampler raises it
            errors.append(error)
            return np.nan
        np.frombuffer(vector.from_address(gradient))[:] = slopes
        return value

    wrapped = _C_FUNCTION(callback)
    address = ctypes.cast(wrapped, ctypes.c_void_p).value or 0
    return Pointer(
        address, np.zeros(1, np.int64), {"callback": wrapped, "errors": errors}, in_python=True
    )


def agrees(pointer: Pointer, x: np.ndarray, value: float, gradient: np.ndarray) -> bool:
    """Whether the pointer gives this value and this gradient at x, but for rounding."""
    its_gradient = np.full(x.size, np.nan)
    its_value = pointer(np.ascontiguousarray(x), its_gradient)
    if not np.isclose(its_value, value, rtol=VALUE_RTOL, atol=VALUE_ATOL):
        return False
    slack = GRADIENT_ATOL * (1 + abs(gradient).max())
    return bool(np.allclose(its_gradient, gradient, rtol=GRADIENT_RTOL, atol=slack))


def _data_frontier(parameters: Sequence[Variable], outputs: Sequence[Tensor]) -> list[Variable]:
    """Return the last tensors in the graph that depend on shared data but on no parameter.

    They are computed once, outside the compiled code, which takes them as arguments.
    """
    in_compiled_code = set(parameters)
    computed_once: set[Variable] = set()
    frontier = []

    def from_data(variables: Sequence[Variable]) -> list[Variable]:
        return [
            variable
            for variable in variables
            if variable in computed_once or isinstance(variable, SharedVariable)
        ]

    for node in toposort(outputs):
        data_inputs = from_data(node.inputs)
        varies = not in_compiled_code.isdisjoint(node.inputs)
        # Only tensors can be passed in the table, so whatever else the data give stays inside.
        if varies or (data_inputs and not _all_tensors(node.outputs)):
            in_compiled_code.update(node.outputs)
            frontier += data_inputs
        elif data_inputs:
            computed_once.update(node.outputs)
    return list(dict.fromkeys(frontier + from_data(outputs)))


def _all_tensors(variables: Sequence[Variable]) -> bool:
    return all(isinstance(variable.type, TensorType) for variable in variables)


def _array_source(variable: Variable, address: str, row: int) -> str:
    """Return source for the array at `address`, whose shape follows the table's entry `row`."""
    dtype = "np.bool_" if variable.type.dtype == "bool" else f"np.{variable.type.dtype}"
    if variable.type.ndim == 0:
        return f"np.asarray(carray(as_pointer({address}), (1,), {dtype})[0])"
    shape = "".join(f"table[{row + 1 + axis}], " for axis in range(variable.type.ndim))
    return f"carray(as_pointer({address}), ({shape}), {dtype})"


def _entry_source(parameters: Sequence[Variable], data: Sequence[Variable]) -> str:
    """Return the source of the C function.

    It views the memory as arrays, calls `graph`, which returns the log-density and then its
    gradient by each parameter, and copies those gradients end to end.
    """
    variables = [*parameters, *data]
    table_size = sum(1 + variable.type.ndim for variable in variables)
    lines = [
        "def entry(x, gradient, address):",
        f"    table = carray(as_pointer(address), {table_size}, np.int64)",
    ]
    row = 0
    for i, variable in enumerate(variables):
        address = f"x + table[{row}]" if i < len(parameters) else f"table[{row}]"
        lines.append(f"    a{i} = {_array_source(variable, address, row)}")
        row += 1 + variable.type.ndim

    arguments = ", ".join(f"a{i}" for i in range(len(variables)))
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
    """Return PyTensor's cache key for a compiled graph, or None, and the graph without its wrapper.

    Numba optimises a graph again in each function around it, so only our entry should be there.
    """
    with shortcut("PyTensor's cache keys"):
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

        if key := CACHED_SRC_FUNCTIONS.get(graph.py_func):
            body = graph.py_func.__globals__["jitable_func"]
            return key, numba.njit(body.py_func, inline="always")
    return None, graph


def _compile_entry(graph: Any, source: str) -> Any:
    """Compile the C function around a Numba graph. It is cached on disk if the graph is."""
    graph_key, body = _key_and_body(graph)
    key = sha256((graph_key + source).encode()).hexdigest() if graph_key else None
    scope = {
        "__name__": __name__,
        "np": np,
        "carray": numba.carray,
        "as_pointer": as_pointer,
        "graph": body,
    }
    entry = compile_numba_function_src(source, "entry", scope, cache_key=key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)  # large constants are not cached
        return numba.cfunc("float64(int64, int64, int64)", cache=key is not None)(entry)


class Compiled:
    """Machine code for `outputs`: a log-density, and then its gradient by each of `parameters`."""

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
        self._entry = _compile_entry(self._function.vm.jit_fn, _entry_source(parameters, inputs))

    def bind(self, shapes: Sequence[tuple[int, ...]], data: Mapping[str, np.ndarray]) -> Pointer:
        """Return the pointer for parameters of these shapes and for this data."""
        values = self._data.load(data).bind()()
        arrays = [
            np.require(value, dtype, "C") for value, dtype in zip(values, self._dtypes, strict=True)
        ]
        table = []
        offset = 0
        for shape in shapes:
            table += [offset, *shape]
            offset += ctypes.sizeof(ctypes.c_double) * int(np.prod(shape))
        for array in arrays:
            table += [array.ctypes.data, *array.shape]
        owners = {"code": self, "arrays": arrays, "errors": []}
        return Pointer(self._entry.address, np.array(table, np.int64), owners)
