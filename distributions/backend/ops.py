"""Array functions as PyTensor operations.

A signature lists each array as a letter and its number of dimensions: `"f2 b2 -> f1"` takes a
float and a boolean matrix and gives a float vector. Integers are `i` (64 bits) and `j` (32).
"""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from importlib import import_module
from typing import Any, cast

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
    """The gradient of a factorisation whose users pass theirs straight to its inputs."""
    return {}


class ArrayOp(Op):
    """A NumPy function in a graph. For drawing and prediction: it runs in Python."""

    __props__ = ("function", "signature")

    def __init__(self, function: Callable, signature: str) -> None:
        self.function, self.signature = function, signature
        self.takes, self.gives = (
            [(DTYPES[item[0]], int(item[1:])) for item in side.split()]
            for side in signature.split("->")
        )

    def __setstate__(self, state: dict) -> None:
        """A compiled function that is sent to another process is linked there with no rewrites."""
        import_module("circopula.distributions.backend.numba_dispatch")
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
        """The function's result for arrays."""
        return self.function(*arrays)

    def perform(self, node: Apply, inputs: list, storage: list) -> None:
        results = self.run(*inputs)
        results = results if len(storage) > 1 else [results]
        for cell, result, (dtype, _) in zip(storage, results, self.gives, strict=True):
            cell[0] = np.asarray(result, dtype=dtype)


class CompiledOp(ArrayOp):
    """A Numba function in a graph, with its gradient. It never falls back to Python.

    `gradient(inputs, outputs, cotangents)` maps input positions to their cotangents; inputs that
    it leaves out count as constants. It holds for the first `values` outputs; the others are its
    working, so a derivative of them is a second one, and is refused. `in_python` replaces the
    function outside compiled graphs.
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
        self.gradient, self.in_python = gradient, in_python
        self.values = values if gradient else 0

    @cached_property
    def argument_types(self) -> tuple:
        """Compile on first use, for contiguous arrays alone, so that one version serves all."""
        scalars = [numba.from_dtype(np.dtype(dtype)) for dtype, _ in self.takes]
        arguments = tuple(
            numba.types.Array(scalar, ndim, "C", readonly=True) if ndim else scalar
            for scalar, (_, ndim) in zip(scalars, self.takes, strict=True)
        )
        function = cast(Dispatcher, self.function)
        with _COMPILING:
            if arguments not in function.overloads:
                function.disable_compile(False)
                function.compile(arguments)
                function.disable_compile()
        return arguments

    def __getstate__(self) -> dict:
        return {key: value for key, value in vars(self).items() if key != "argument_types"}

    def run(self, *arrays: np.ndarray) -> Any:
        assert self.argument_types
        return (self.in_python or self.function)(
            *[np.ascontiguousarray(array) if array.ndim else array.item() for array in arrays]
        )

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        wanted = [not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
        if not self._carries_gradient:
            return [disconnected_type() for _ in inputs]
        if self.gradient is None or any(wanted[self.values :]):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        pairs = zip(outputs, cotangents, wanted, strict=True)
        filled = [given if used else pt.zeros_like(output) for output, given, used in pairs]
        found = self.gradient(inputs, outputs, filled)
        return [
            found[i] if i in found else pt.zeros_like(value, dtype="float64")
            for i, value in enumerate(inputs)
        ]

    @property
    def _carries_gradient(self) -> bool:
        return self.gradient is not bypassed and any(d == "float64" for d, _ in self.gives)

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
        first, second = (
            pt.add(*[cotangents[k] * slopes[2 * k + side] for k in range(self.values)])
            for side in (0, 1)
        )
        return {0: first, 1: second.sum(keepdims=True) if inputs[1].type.shape == (1,) else second}

    def __call__(self, first: Tensor, second: Tensor) -> list[Tensor]:
        first, second = pt.as_tensor(first), pt.as_tensor(second)
        if second.ndim:
            first, second = pt.broadcast_arrays(first, second)
        outputs = self.op(first.ravel(), second.ravel())
        return [shaped_like(output, first) for output in outputs[: self.values]]

    def run(self, first: np.ndarray, second: np.ndarray | float) -> list[np.ndarray]:
        """The results for arrays."""
        second = np.asarray(second, dtype=float)
        if second.ndim:
            first, second = np.broadcast_arrays(first, second)
        outputs = self.op.run(np.ravel(first), second.ravel())
        return [output.reshape(np.shape(first)) for output in outputs[: self.values]]


def shaped_like(values: Tensor, model: Tensor) -> Tensor:
    """Reshape, keeping what is known about which axes broadcast."""
    axes = [axis for axis, length in enumerate(model.type.shape) if length == 1]
    return pt.specify_broadcastable(values.reshape(model.shape, ndim=model.ndim), *axes)
