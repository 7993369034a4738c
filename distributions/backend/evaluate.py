"""Run a PyTensor graph at once, as straight-line NumPy, with no compiler in the way.

Compiling a graph takes seconds, more than most fits and predictions need in all. The heavy
operations are compiled already, so the rest can run here.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.graph.type import HasDataType

from circopula.distributions.backend.interrupts import clean_interrupts
from circopula.distributions.backend.numpy_ops import implementation
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.steps import Step, Steps


def _implementation(node: Apply) -> Callable:
    if isinstance(node.op, OpFromGraph):
        inner = Function(node.op.inner_inputs, node.op.inner_outputs).bind()
        return inner if len(node.outputs) > 1 else lambda *values: inner(*values)[0]
    return implementation(node)


def _names(slots: Iterable[int]) -> str:
    return ", ".join([f"v{slot}" for slot in slots])


def _program(steps: list[Step], takes: Sequence[int], gives: Sequence[int]) -> Callable:
    """The steps as one Python function, which drops each array after its last use."""
    if not steps:
        places = [takes.index(slot) for slot in gives]
        return lambda *values: [values[place] for place in places]
    last_use = {
        slot: i for i, (_, inputs, outputs) in enumerate(steps) for slot in outputs + inputs
    } | dict.fromkeys(gives, -1)
    lines = [f"def run({_names(takes)}):"]
    for i, (_, inputs, outputs) in enumerate(steps):
        lines.append(f"    {_names(outputs)} = f{i}({_names(inputs)})")
        if spent := {slot for slot in inputs + outputs if last_use[slot] == i}:
            lines.append(f"    del {_names(spent)}")
    lines.append(f"    return [{_names(gives)}]")
    scope: dict[str, Callable] = {f"f{i}": step.function for i, step in enumerate(steps)}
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
        self._dtypes = [[np.dtype(v.type.dtype) for v in group] for group in (held, inputs)]
        steps = Steps(dict.fromkeys(held, 1) | dict.fromkeys(inputs, 2), _implementation)
        for node in toposort(outputs, blockers=[*held, *inputs]):
            steps.add(node)
        wanted = [steps.array(output) for output in outputs]
        self._leaves = list(steps.leaves.values())
        self._programs: list[Callable] = []
        for stage, own in ((2, inputs), (1, held), (0, self._leaves)):
            needed = steps.needed_for(wanted, stage)
            read = {slot for step in needed for slot in step.inputs} | set(wanted)
            carried = sorted(slot for slot in read if steps.stages[slot] < stage)
            takes = carried + [steps.array(value) for value in own]
            self._programs.insert(0, _program(needed, takes, wanted))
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


def _arrays(values: Iterable, dtypes: list[np.dtype]) -> list[np.ndarray]:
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
