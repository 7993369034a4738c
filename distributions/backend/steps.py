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

# Constants with fewer elements are told apart by their bytes, since PyTensor's signature is slow to
# make. Chosen, not measured: a larger constant's bytes would be a large key.
SMALL_CONSTANT = 256


class Step(NamedTuple):
    """One call, with the slots of its arguments and of its results."""

    function: Callable
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


def _is_single(value: Variable) -> bool:
    """Whether the type says that a tensor has just one element."""
    return isinstance(value.type, TensorType) and all(length == 1 for length in value.type.shape)


def _known_shape(node: Apply) -> tuple[int, ...] | int | None:
    """Return the value of `x.shape` or `x.shape[i]`, if the type of x has it."""
    if isinstance(node.op, Shape):
        shape = getattr(node.inputs[0].type, "shape", None)
        return None if shape is None or None in shape else shape
    if isinstance(node.op, Subtensor) and node.op.idx_list == (0,):
        whole, index = node.inputs
        if whole.owner and isinstance(whole.owner.op, Shape) and isinstance(index, Constant):
            return whole.owner.inputs[0].type.shape[int(index.data)]
    return None


def _same_number(node: Apply) -> Variable | None:
    """If the node only passes a single number on, in whatever shape, return the input with it."""
    op = node.op
    result = node.outputs[0]
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Second | ps.Identity):
        source = node.inputs[-1]
    elif isinstance(op, DimShuffle | Reshape | Sum | Alloc | SpecifyShape | ViewOp):
        source = node.inputs[0]
    else:
        return None
    alike = _is_single(result) and _is_single(source) and source.type.dtype == result.type.dtype
    return source if alike else None


def _leaf_key(leaf: Variable) -> Hashable:
    """Return a key that equal constants share. A shared variable is its own key."""
    if not isinstance(leaf, Constant):
        return leaf
    if isinstance(leaf.data, np.ndarray) and leaf.data.size < SMALL_CONSTANT:
        return (leaf.data.dtype, leaf.data.shape, leaf.data.tobytes())
    return leaf.signature()


class Steps:
    """Collects the steps of a graph's nodes, taken in order. Equal calls are made once.

    A single number can have two slots, as an array and as a scalar. Each is made from the other
    when it is first needed.

    Attributes:
        stages: For each slot, the earliest stage at which its value can be known.
        leaves: The constants and shared variables, by slot. Their stage is 0.
    """

    def __init__(
        self, stage_by_input: dict[Variable, int], implementation: Callable[[Apply], Callable]
    ) -> None:
        self.stages = list(stage_by_input.values())
        self.leaves: dict[int, Variable] = {}
        self._implementation = implementation
        self._array_slots = {value: slot for slot, value in enumerate(stage_by_input)}
        self._scalar_slots: dict[Variable, int] = {}
        self._leaf_slots: dict[Hashable, int] = {}
        self._output_slots: dict[Hashable, tuple[int, ...]] = {}
        self._steps: list[Step] = []

    def array(self, value: Variable) -> int:
        """Return the slot that holds a value with all its dimensions."""
        if value in self._array_slots:
            return self._array_slots[value]
        if value not in self._scalar_slots:
            slot = self._leaf(value)
        elif ndim := value.type.ndim:
            to_array = partial(np.array, ndmin=ndim)
            (slot,) = self._call(("array", ndim), to_array, [self._scalar_slots[value]])
        else:
            slot = self._scalar_slots[value]
        self._array_slots[value] = slot
        return slot

    def _scalar(self, value: Variable) -> int:
        """Return the slot that holds a single number as a NumPy scalar."""
        if value not in self._scalar_slots:
            scalar_type = np.dtype(value.type.dtype).type
            (slot,) = self._call(
                scalar_type,
                lambda array: scalar_type(np.asarray(array).item()),
                [self.array(value)],
            )
            self._scalar_slots[value] = slot
        return self._scalar_slots[value]

    def _leaf(self, value: Variable) -> int:
        new_slot = len(self.stages)
        slot = self._leaf_slots.setdefault(_leaf_key(value), new_slot)
        if slot == new_slot:
            self.stages.append(0)
            self.leaves[slot] = value
        return slot

    def _call(
        self, key: Hashable, function: Callable, slots: Sequence[int], count: int = 1
    ) -> tuple[int, ...]:
        """Return the slots of a call's `count` results. `key` tells its function from others.

        A step is added unless the same call on the same slots has been made before.
        """
        new_slots = tuple(range(len(self.stages), len(self.stages) + count))
        outputs = self._output_slots.setdefault((key, *slots), new_slots)
        if outputs is new_slots:
            stage = max((self.stages[slot] for slot in slots), default=0)
            self.stages += [stage] * count
            self._steps.append(Step(function, tuple(slots), outputs))
        return outputs

    def add(self, node: Apply) -> None:
        """Give slots to the outputs of a node, whose inputs' nodes must have been added."""
        op = node.op
        output = node.outputs[0]
        # By the inputs, since after a rewrite the output's type may know less than theirs.
        on_scalars = all(map(_is_single, node.inputs))
        if (source := _same_number(node)) is not None:
            self._scalar_slots[output] = self._scalar(source)
        elif isinstance(op, ViewOp):
            self._array_slots[output] = self.array(node.inputs[0])
        elif (shape := _known_shape(node)) is not None:
            (slot,) = self._call(("shape", shape), lambda: np.array(shape, np.int64), [])
            self._array_slots[output] = slot
        elif isinstance(op, Elemwise) and (function := elementwise(node, on_scalars)):
            self._add_elementwise(node, function, on_scalars)
        else:
            inputs = [self.array(value) for value in node.inputs]
            outputs = self._call(op, self._implementation(node), inputs, len(node.outputs))
            for variable, slot in zip(node.outputs, outputs, strict=True):
                self._array_slots.setdefault(variable, slot)  # one may be an input of the graph

    def _add_elementwise(self, node: Apply, function: Callable, on_scalars: bool) -> None:
        inputs = [
            self._scalar(value) if _is_single(value) else self.array(value) for value in node.inputs
        ]
        (slot,) = self._call(node.op, function, inputs)
        slots = self._scalar_slots if on_scalars else self._array_slots
        slots[node.outputs[0]] = slot

    def needed_for(self, slots: Sequence[int], stage: int) -> list[Step]:
        """Return the steps of one stage on which these slots depend, in order."""
        needed_slots = set(slots)
        needed_steps = []
        for step in reversed(self._steps):
            if self.stages[step.outputs[0]] == stage and not needed_slots.isdisjoint(step.outputs):
                needed_slots.update(step.inputs)
                needed_steps.append(step)
        return needed_steps[::-1]
