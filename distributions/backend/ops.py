"""Array functions as PyTensor operations.

A signature lists each array as a letter and its number of dimensions: `"f2 b2 -> f1"` takes a
float and a boolean matrix and gives a float vector. Integers are `i` (64 bits) and `j` (32).
"""

import threading
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple, cast

import numba
import numpy as np
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph import Apply, Op

type Tensor = Any  # a PyTensor variable, or anything that converts to one
type Pullback = Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor]], dict[int, Tensor]]

DTYPES = {"f": "float64", "i": "int64", "j": "int32", "b": "bool"}
_COMPILING = threading.Lock()
NO_SECOND_DERIVATIVES = (
    "CircularCopula has exact first derivatives and no second ones: difference the gradient "
    "(scipy.differentiate.jacobian of model.compile_dlogp()), take standard errors from a ready "
    "model's fit_mle(), or sample with circopula.sample()."
)


def bypassed(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    """Stand for the gradient of a factorisation whose users pass theirs straight to its inputs."""
    return {}


@cache
def register_with_numba() -> None:
    """Teach PyTensor's Numba backend our operations. This waits for need, as its import is slow."""
    from circopula.distributions.backend import numba_dispatch

    numba_dispatch.register(array_op=ArrayOp, compiled_op=CompiledOp)


class ArrayType(NamedTuple):
    dtype: str
    ndim: int


def _array_types(side: str) -> list[ArrayType]:
    """Parse one side of a signature, such as "f2 b2"."""
    return [ArrayType(DTYPES[item[0]], int(item[1:])) for item in side.split()]


def _numba_type(array: ArrayType) -> numba.types.Type:
    scalar = numba.from_dtype(np.dtype(array.dtype))
    return numba.types.Array(scalar, array.ndim, "C", readonly=True) if array.ndim else scalar


class ArrayOp(Op):
    """A NumPy function in a graph. For drawing and prediction: it runs in Python."""

    __props__ = ("function", "signature")

    def __init__(self, function: Callable, signature: str) -> None:
        self.function = function
        self.signature = signature
        takes, gives = signature.split("->")
        self.takes = _array_types(takes)
        self.gives = _array_types(gives)

    def __setstate__(self, state: dict) -> None:
        # A compiled PyTensor function that is unpickled in another process is linked there without
        # being rewritten, so the rewrite in `modes.py` does not get its turn to register us.
        register_with_numba()
        self.__dict__.update(state)

    def __str__(self) -> str:
        return getattr(self.function, "__name__", "function").strip("_")

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [
            pt.as_tensor(value).astype(dtype)
            for value, (dtype, _) in zip(inputs, self.takes, strict=True)
        ]
        if [tensor.ndim for tensor in tensors] != [ndim for _, ndim in self.takes]:
            raise TypeError(f"{self} takes {self.signature}, not {[t.type for t in tensors]}")
        outputs = [pt.tensor(dtype=dtype, shape=(None,) * ndim) for dtype, ndim in self.gives]
        return Apply(self, tensors, outputs)

    def run(self, *arrays: np.ndarray) -> Any:
        """Call the function on arrays, outside any graph."""
        return self.function(*arrays)

    def perform(self, node: Apply, inputs: list, storage: list) -> None:
        results = self.run(*inputs)
        if len(storage) == 1:
            results = [results]
        for cell, result, (dtype, _) in zip(storage, results, self.gives, strict=True):
            cell[0] = np.asarray(result, dtype=dtype)


class CompiledOp(ArrayOp):
    """A Numba function in a graph, with its gradient. It never falls back to Python.

    Args:
        function: A function under `native.jit`.
        signature: Its arguments and results, as the top of this file describes.
        gradient: `gradient(inputs, outputs, cotangents)` maps input positions to their cotangents.
            Inputs that it leaves out count as constants.
        in_python: Replaces the function outside compiled graphs.
        values: How many of the outputs, from the first, have that gradient. The others are its
            working, so a derivative of them is a second one, and is refused.
    """

    def __init__(
        self,
        function: Callable,
        signature: str,
        gradient: Pullback | None = None,
        in_python: Callable | None = None,
        values: int = 1,
    ) -> None:
        super().__init__(function, signature)
        self.gradient = gradient
        self.in_python = in_python
        self.values = values if gradient else 0

    @cached_property
    def argument_types(self) -> tuple:
        """Numba's types of the arguments. The first use compiles the function for them.

        Arrays are always contiguous and read-only, so that one version serves every caller.
        """
        arguments = tuple(_numba_type(array) for array in self.takes)
        function = cast(Dispatcher, self.function)
        with _COMPILING:
            if arguments not in function.overloads:
                function.disable_compile(False)
                function.compile(arguments)
                function.disable_compile()
        return arguments

    def __getstate__(self) -> dict:
        """Leave out the sign that the function is compiled: in another process it is not."""
        return {key: value for key, value in vars(self).items() if key != "argument_types"}

    def run(self, *arrays: np.ndarray) -> Any:
        _ = self.argument_types  # compiles
        arguments = [
            np.ascontiguousarray(array) if array.ndim else array.item() for array in arrays
        ]
        return (self.in_python or self.function)(*arguments)

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        if not self._carries_gradient:
            return [disconnected_type() for _ in inputs]
        connected = [not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
        if self.gradient is None or any(connected[self.values :]):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        of_outputs = [
            cotangent if is_connected else pt.zeros_like(output)
            for output, cotangent, is_connected in zip(outputs, cotangents, connected, strict=True)
        ]
        of_inputs = self.gradient(inputs, outputs, of_outputs)
        return [
            of_inputs[i] if i in of_inputs else pt.zeros_like(value, dtype="float64")
            for i, value in enumerate(inputs)
        ]

    @property
    def _carries_gradient(self) -> bool:
        gives_floats = any(array.dtype == "float64" for array in self.gives)
        return gives_floats and self.gradient is not bypassed

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[self._carries_gradient] * len(node.outputs) for _ in node.inputs]


class Pointwise:
    """A compiled elementwise function of two broadcast arguments, with its gradient.

    The function takes two vectors; the second may have one element. It returns its `values`
    results, then for each result the derivatives by the first and by the second argument.
    """

    def __init__(self, function: Callable, values: int) -> None:
        self.values = values
        signature = "f1 f1 -> " + "f1 " * 3 * values
        self.op = CompiledOp(function, signature, self._gradient, values=values)

    def _gradient(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict:
        slopes = outputs[self.values :]
        by_first, by_second = slopes[0::2], slopes[1::2]
        first = pt.add(*[cotangents[k] * by_first[k] for k in range(self.values)])
        second = pt.add(*[cotangents[k] * by_second[k] for k in range(self.values)])
        if inputs[1].type.shape == (1,):  # it was broadcast
            second = second.sum(keepdims=True)
        return {0: first, 1: second}

    def __call__(self, first: Tensor, second: Tensor) -> list[Tensor]:
        first, second = pt.as_tensor(first), pt.as_tensor(second)
        if second.ndim:
            first, second = pt.broadcast_arrays(first, second)
        outputs = self.op(first.ravel(), second.ravel())
        return [shaped_like(output, first) for output in outputs[: self.values]]

    def run(self, first: np.ndarray, second: np.ndarray | float) -> list[np.ndarray]:
        """Return the results for arrays, outside any graph."""
        second = np.asarray(second, dtype=float)
        if second.ndim:
            first, second = np.broadcast_arrays(first, second)
        outputs = self.op.run(np.ravel(first), second.ravel())
        return [output.reshape(np.shape(first)) for output in outputs[: self.values]]


def shaped_like(values: Tensor, model: Tensor) -> Tensor:
    """Give `values` the shape of `model`, keeping what is known about which axes broadcast."""
    axes = [axis for axis, length in enumerate(model.type.shape) if length == 1]
    return pt.specify_broadcastable(values.reshape(model.shape, ndim=model.ndim), *axes)
