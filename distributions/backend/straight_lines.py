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

LOAD, HOLD, RUN = range(3)  # the stages, in order


def _implementation(node: Apply) -> Callable:
    """Return a node's function. A node that holds a graph gets an interpreter of its own."""
    if not isinstance(node.op, OpFromGraph):
        return implementation(node)
    inner = StraightLines(node.op.inner_inputs, node.op.inner_outputs, held=())
    carried = inner.hold(*inner.load(*[leaf_value(leaf, {}) for leaf in inner.leaves]))
    if len(node.outputs) > 1:
        return lambda *values: inner.run(*carried, *values)
    return lambda *values: inner.run(*carried, *values)[0]


def _names(slots: Iterable[int]) -> str:
    return ", ".join([f"v{slot}" for slot in slots])


def _source(steps: list[Step], takes: Sequence[int], gives: Sequence[int]) -> str:
    """Write the steps as a function that drops each array after its last use, like this:

    def run(v0, v1):
        v2 = f0(v0, v1)
        del v0, v1
        return [v2]
    """
    last_use = {}
    for i, step in enumerate(steps):
        for slot in step.outputs + step.inputs:
            last_use[slot] = i
    returned = set(gives)
    lines = [f"def run({_names(takes)}):"]
    for i, step in enumerate(steps):
        lines.append(f"    {_names(step.outputs)} = f{i}({_names(step.inputs)})")
        spent = {slot for slot in step.inputs + step.outputs if last_use[slot] == i} - returned
        if spent:
            lines.append(f"    del {_names(spent)}")
    lines.append(f"    return [{_names(gives)}]")
    return "\n".join(lines)


def _program(steps: list[Step], takes: Sequence[int], gives: Sequence[int]) -> Callable:
    """Return a function from the values of the slots `takes` to a list of those of `gives`."""
    if not steps:
        places = [takes.index(slot) for slot in gives]
        return lambda *values: [values[place] for place in places]
    scope: dict[str, Callable] = {f"f{i}": step.function for i, step in enumerate(steps)}
    exec(_source(steps, takes, gives), scope)  # the text holds slot numbers alone
    run = np.errstate(all="ignore")(scope["run"])

    def interruptible(*values: object) -> list:
        with clean_interrupts:
            return run(*values)

    return interruptible


def _stage_program(
    steps: Steps, stage: int, arguments: Sequence[Variable], gives: Sequence[int]
) -> tuple[Callable, list[int]]:
    """Return the program of one stage, and the slots that earlier stages must carry to it.

    The program takes the values of those slots, and then those of `arguments`.
    """
    needed = steps.needed_for(gives, stage)
    read = {slot for step in needed for slot in step.inputs} | set(gives)
    carried = sorted(slot for slot in read if steps.stages[slot] < stage)
    takes = carried + [steps.array(argument) for argument in arguments]
    return _program(needed, takes, gives), carried


class StraightLines:
    """A graph as three functions, each of which takes the results of the one before.

    The outputs are `run(*hold(*load(*values_of_leaves), *held), *inputs)`.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], held: Sequence[Variable]
    ) -> None:
        steps = Steps(dict.fromkeys(held, HOLD) | dict.fromkeys(inputs, RUN), _implementation)
        for node in toposort(outputs, blockers=[*held, *inputs]):
            steps.add(node)
        output_slots = [steps.array(output) for output in outputs]
        self.leaves = list(steps.leaves.values())
        # Backwards, since each stage computes only what the next one needs.
        self.run, for_run = _stage_program(steps, RUN, inputs, output_slots)
        self.hold, for_hold = _stage_program(steps, HOLD, held, for_run)
        self.load, _ = _stage_program(steps, LOAD, self.leaves, for_hold)
