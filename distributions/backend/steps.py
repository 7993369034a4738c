"""A graph as a list of NumPy calls between numbered slots, each at the earliest stage it can be.

Most of a model's graph handles single numbers, in arrays of shape (1, 1) and the like, or asks for
shapes that are known. The first become NumPy's scalars, and the second constants.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from circopula.distributions.backend.numpy_ops import elementwise


class Step(NamedTuple):
    function: Callable
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


def _is_single(value: Variable) -> bool:
    return isinstance(value.type, TensorType) and all(n == 1 for n in value.type.shape)


def _known_shape(node: Apply) -> tuple[int, ...] | int | None:
    """The result of `x.shape` or `x.shape[i]`, if the type of x has it."""
    if isinstance(node.op, Shape):
        shape = getattr(node.inputs[0].type, "shape", None)
        return None if shape is None or None in shape else shape
    if isinstance(node.op, Subtensor) and node.op.idx_list == (0,):
        whole, index = node.inputs
        if whole.owner and isinstance(whole.owner.op, Shape) and isinstance(index, Constant):
            return whole.owner.inputs[0].type.shape[int(index.data)]
    return None


def _same_number(node: Apply) -> Variable | None:
    """The input that holds the very number which is the node's one result, if any does."""
    op, result = node.op, node.outputs[0]
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Second | ps.Identity):
        source = node.inputs[-1]
    elif isinstance(op, DimShuffle | Reshape | Sum | Alloc | SpecifyShape | ViewOp):
        source = node.inputs[0]
    else:
        return None
    alike = _is_single(result) and _is_single(source) and source.type.dtype == result.type.dtype
    return source if alike else None


class Steps:
    """Takes nodes in order. Equal calls on equal slots are made once."""

    def __init__(
        self, given: dict[Variable, int], implementation: Callable[[Apply], Callable]
    ) -> None:
        """`given` has the stage of each input; constants and shared data are of stage 0."""
        self.stages = list(given.values())
        self.leaves: dict[int, Variable] = {}
        self._implementation = implementation
        self._arrays = {value: slot for slot, value in enumerate(given)}
        self._scalars: dict[Variable, int] = {}
        self._known: dict[Hashable, tuple[int, ...]] = {}
        self._steps: list[Step] = []

    def array(self, value: Variable) -> int:
        """The slot of a value with all its dimensions."""
        if value in self._arrays:
            return self._arrays[value]
        if value not in self._scalars:
            slot = self._leaf(value)
        elif ndim := value.type.ndim:
            slot = self._call(
                ("array", ndim), partial(np.array, ndmin=ndim), [self._scalars[value]]
            )[0]
        else:
            slot = self._scalars[value]
        return self._arrays.setdefault(value, slot)

    def _scalar(self, value: Variable) -> int:
        if value not in self._scalars:
            kind = np.dtype(value.type.dtype).type
            self._scalars[value] = self._call(
                kind, lambda array: kind(np.asarray(array).item()), [self.array(value)]
            )[0]
        return self._scalars[value]

    def _leaf(self, value: Variable) -> int:
        key: Hashable = value
        if isinstance(value, Constant):
            data = value.data
            small = isinstance(data, np.ndarray) and data.size < 256  # a signature is slow
            key = (data.dtype, data.shape, data.tobytes()) if small else value.signature()
        slot = self._known.setdefault(key, (len(self.stages),))[0]
        if slot == len(self.stages):
            self.stages.append(0)
            self.leaves[slot] = value
        return slot

    def _call(
        self, key: Hashable, function: Callable, slots: Sequence[int], count: int = 1
    ) -> tuple[int, ...]:
        fresh = tuple(range(len(self.stages), len(self.stages) + count))
        results = self._known.setdefault((key, *slots), fresh)
        if results is fresh:
            self.stages += [max((self.stages[slot] for slot in slots), default=0)] * count
            self._steps.append(Step(function, tuple(slots), results))
        return results

    def add(self, node: Apply) -> None:
        op, result = node.op, node.outputs[0]
        # By the inputs, since after a rewrite the result's type may know less than theirs.
        on_scalars = all(map(_is_single, node.inputs))
        if (source := _same_number(node)) is not None:
            self._scalars[result] = self._scalar(source)
        elif isinstance(op, ViewOp):
            self._arrays[result] = self.array(node.inputs[0])
        elif (shape := _known_shape(node)) is not None:
            self._arrays[result] = self._call(
                ("shape", shape), lambda: np.array(shape, np.int64), []
            )[0]
        elif isinstance(op, Elemwise) and (function := elementwise(node, on_scalars)):
            slots = [self._scalar(v) if _is_single(v) else self.array(v) for v in node.inputs]
            forms = self._scalars if on_scalars else self._arrays
            forms[result] = self._call(op, function, slots)[0]
        else:
            slots = [self.array(value) for value in node.inputs]
            found = self._call(op, self._implementation(node), slots, len(node.outputs))
            for output, slot in zip(node.outputs, found, strict=True):
                self._arrays.setdefault(output, slot)

    def needed_for(self, slots: Sequence[int], stage: int) -> list[Step]:
        """The steps of one stage on which these slots depend, in order."""
        needed, kept = set(slots), []
        for step in reversed(self._steps):
            if self.stages[step.outputs[0]] == stage and not needed.isdisjoint(step.outputs):
                needed.update(step.inputs)
                kept.append(step)
        return kept[::-1]
