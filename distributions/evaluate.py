"""Run a PyTensor graph at once, as straight-line NumPy, with no compiler in the way.

Compiling a graph takes seconds, more than most fits and predictions need in all. The heavy
operations are compiled already, so the rest can run here.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pytensor
import pytensor.scalar as ps
import scipy.special
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.graph.type import HasDataType
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, Shape

from circopula.distributions.interrupts import clean_interrupts
from circopula.distributions.ops import ArrayOp, Tensor

type Step = tuple[Callable, tuple[int, ...], tuple[int, ...]]


def _fill(model: np.ndarray, value: np.ndarray) -> np.ndarray:
    if model.shape == value.shape:
        return value
    if model.size < 256 and value.size == 1 and value.ndim <= model.ndim:
        return np.full(model.shape, value)  # quicker than a view when small
    return np.broadcast_to(value, np.broadcast_shapes(model.shape, value.shape))


def _chain(ufunc: np.ufunc) -> Callable:
    def reduce(result: np.ndarray, *others: np.ndarray) -> np.ndarray:
        for other in others:
            result = ufunc(result, other)
        return result

    return reduce


@lru_cache(maxsize=256)
def _compiled_elemwise(op: Elemwise, types: tuple) -> Callable:
    inputs = [kind() for kind in types]
    return pytensor.function(inputs, op(*inputs), on_unused_input="ignore")


def _elemwise(node: Apply) -> Callable:
    scalar, dtype = node.op.scalar_op, node.outputs[0].type.dtype
    if isinstance(scalar, ps.Second):
        return _fill
    if isinstance(scalar, ps.Cast | ps.Identity):
        return lambda value: value.astype(dtype, copy=False)
    if isinstance(scalar, ps.Softplus):
        return lambda value: np.logaddexp(0.0, value)
    name, arity, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    library = scipy.special if name.startswith("scipy") else np
    function = getattr(library, name.rpartition(".")[2], None)
    if function is None:
        return _compiled_elemwise(node.op, tuple(value.type for value in node.inputs))
    if arity != len(node.inputs):
        function = _chain(function)
    if dtype.startswith("float") and all(value.type.dtype != dtype for value in node.inputs):
        return lambda *values: function(*[value.astype(dtype) for value in values])
    return function


def _implementation(node: Apply) -> Callable:
    op = node.op
    if isinstance(op, ArrayOp):
        return op.run
    if isinstance(op, Elemwise):
        return _elemwise(node)
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda value: value[index]
    if isinstance(op, Sum):
        return lambda value: np.add.reduce(value, op.axis, node.outputs[0].type.dtype)
    if isinstance(op, Shape):
        return lambda value: np.array(value.shape, dtype=np.int64)
    if isinstance(op, Reshape):
        return lambda value, shape: value.reshape(shape)
    if isinstance(op, OpFromGraph):
        inner = Function(op.inner_inputs, op.inner_outputs).bind()
        return inner if len(node.outputs) > 1 else lambda *values: inner(*values)[0]

    def perform(*values: object) -> object:
        storage: list = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(v) if np.isscalar(v) else v for v in values], storage)
        return [cell[0] for cell in storage] if len(storage) > 1 else storage[0][0]

    return perform


def _program(steps: list[Step], takes: Sequence[int], gives: Sequence[int]) -> Callable:
    """The steps as one Python function, which drops each array after its last use."""
    last_use = {
        slot: i for i, (_, inputs, outputs) in enumerate(steps) for slot in outputs + inputs
    }
    lines = [f"def run({''.join(f'v{slot}, ' for slot in takes)}):"]
    for i, (_, inputs, outputs) in enumerate(steps):
        call = f"f{i}({', '.join(f'v{slot}' for slot in inputs)})"
        lines.append(f"    {', '.join(f'v{slot}' for slot in outputs)} = {call}")
        spent = {slot for slot in inputs + outputs if last_use[slot] == i} - set(gives)
        lines.extend(f"    del v{slot}" for slot in spent)
    lines.append(f"    return [{', '.join(f'v{slot}' for slot in gives)}]")
    scope: dict[str, Callable] = {f"f{i}": step[0] for i, step in enumerate(steps)}
    exec("\n".join(lines), scope)  # the text holds slot numbers alone
    run = np.errstate(all="ignore")(scope["run"])

    def interruptible(*values: object) -> list:
        with clean_interrupts:
            return run(*values)

    return interruptible


class Function:
    """A graph's outputs as a function of `inputs`, in stages.

    What depends on constants and shared data alone is computed once, by `load`. What depends on
    `held` too is computed once for each `bind`, which is how a factorisation gets reused.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], held: Sequence[Variable] = ()
    ) -> None:
        self._dtypes = [[value.type.dtype for value in group] for group in (held, inputs)]
        given = [*held, *inputs]
        slots = {value: slot for slot, value in enumerate(given)}
        stages = [1] * len(held) + [2] * len(inputs)
        known: dict[Hashable, tuple[int, ...]] = {}
        self._leaves: list[Variable] = []

        def slot_of(value: Variable) -> int:
            if value not in slots:
                key = value.signature() if isinstance(value, Constant) else value
                if key not in known:
                    known[key] = (len(stages),)
                    stages.append(0)
                    self._leaves.append(value)
                slots[value] = known[key][0]
            return slots[value]

        steps: list[list[Step]] = [[], [], []]
        for node in toposort(outputs, blockers=given):
            arguments = tuple(map(slot_of, node.inputs))
            if (node.op, arguments) not in known:
                stage = max((stages[slot] for slot in arguments), default=0)
                results = tuple(range(len(stages), len(stages) + len(node.outputs)))
                stages.extend([stage] * len(results))
                steps[stage].append((_implementation(node), arguments, results))
                known[node.op, arguments] = results
            for output, slot in zip(node.outputs, known[node.op, arguments], strict=True):
                slots.setdefault(output, slot)

        wanted = [slot_of(output) for output in outputs]
        self._programs: list[Callable] = []
        for stage, own in ((2, inputs), (1, held), (0, self._leaves)):
            read = {slot for step in steps[stage] for slot in step[1]} | set(wanted)
            carried = sorted(slot for slot in read if stages[slot] < stage)
            takes = carried + [slots[value] for value in own]
            self._programs.insert(0, _program(steps[stage], takes, wanted))
            wanted = carried
        self._loaded: list | None = None

    def load(self, data: Mapping[str, np.ndarray] | None = None) -> "Function":
        """This function on other `data`, which replaces shared variables by name."""
        loaded = object.__new__(Function)
        vars(loaded).update(vars(self))
        loaded._loaded = self._programs[0](*[_leaf_value(v, data or {}) for v in self._leaves])
        return loaded

    def bind(self, *held: ArrayLike) -> Callable[..., list[np.ndarray]]:
        """The function of `inputs` at these values of `held`."""
        if self._loaded is None:
            self._loaded = self.load()._loaded
        carried = self._programs[1](*self._loaded or (), *_arrays(held, self._dtypes[0]))
        return lambda *inputs: self._programs[2](*carried, *_arrays(inputs, self._dtypes[1]))


def _arrays(values: Iterable, dtypes: list[str]) -> list[np.ndarray]:
    return [np.asarray(value, dtype) for value, dtype in zip(values, dtypes, strict=True)]


def _leaf_value(leaf: Variable, data: Mapping[str, np.ndarray]) -> object:
    if isinstance(leaf, Constant):
        return leaf.data
    if not isinstance(leaf, SharedVariable) or not isinstance(leaf.type, HasDataType):
        raise ValueError(
            "This needs numbers, but a parameter is a random or symbolic variable. "
            "Build the marginal and the kernel from estimates or from one posterior draw."
        )
    return data[leaf.name] if leaf.name in data else leaf.get_value(borrow=True)


def evaluate(*outputs: Tensor) -> list[np.ndarray]:
    """The values of tensors that depend on constants and shared data alone."""
    return Function([], outputs).bind()()
