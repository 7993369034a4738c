"""A graph as straight-line NumPy, in three stages: the data, what is held, and the inputs."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from circopula.distributions.backend.handover import leaf_value
from circopula.distributions.backend.interrupts import clean_interrupts
from circopula.distributions.backend.numpy_ops import implementation
from circopula.distributions.backend.steps import Step, Steps


def _implementation(node: Apply) -> Callable:
    if not isinstance(node.op, OpFromGraph):
        return implementation(node)
    inner = StraightLines(node.op.inner_inputs, node.op.inner_outputs, ())
    carried = inner.hold(*inner.load(*[leaf_value(leaf, {}) for leaf in inner.leaves]))
    if len(node.outputs) > 1:
        return lambda *values: inner.run(*carried, *values)
    return lambda *values: inner.run(*carried, *values)[0]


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


class StraightLines:
    """`load` takes the values of `leaves`; `hold`, its results and the held values; `run`, the
    results of `hold` and the inputs."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], held: Sequence[Variable]
    ) -> None:
        steps = Steps(dict.fromkeys(held, 1) | dict.fromkeys(inputs, 2), _implementation)
        for node in toposort(outputs, blockers=[*held, *inputs]):
            steps.add(node)
        wanted = [steps.array(output) for output in outputs]
        self.leaves, programs = list(steps.leaves.values()), []
        for stage, own in ((2, inputs), (1, held), (0, self.leaves)):
            needed = steps.needed_for(wanted, stage)
            read = {slot for step in needed for slot in step.inputs} | set(wanted)
            carried = sorted(slot for slot in read if steps.stages[slot] < stage)
            programs.append(_program(needed, carried + [steps.array(v) for v in own], wanted))
            wanted = carried
        self.run, self.hold, self.load = programs
