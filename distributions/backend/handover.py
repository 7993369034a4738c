"""Graphs that PyTensor itself runs, because our own interpreter cannot."""

import threading
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, clone_replace, graph_inputs
from pytensor.tensor import TensorConstant
from pytensor.tensor.sharedvar import TensorSharedVariable


def leaf_value(leaf: Variable, data: Mapping[str, np.ndarray]) -> object:
    """Return the value of a constant or a shared variable. `data` replaces the latter by name."""
    if isinstance(leaf, Constant):
        return leaf.data
    return data[leaf.name] if leaf.name in data else leaf.get_value(borrow=True)


def roots_of(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> list[Variable]:
    """Return what the outputs depend on, other than the inputs and constants."""
    excluded = set(inputs)
    roots = graph_inputs(outputs, blockers=inputs)
    return [root for root in roots if root not in excluded and not isinstance(root, Constant)]


def frozen(graph: Variable) -> Variable:
    """Return a copy of a graph in which every array, shared or not, is a constant of its own."""
    copies = {}
    for root in graph_inputs([graph]):
        if isinstance(root, TensorConstant | TensorSharedVariable):
            copies[root] = TensorConstant(root.type, np.array(leaf_value(root, {})))
    return clone_replace(graph, copies)


class HandedOver:
    """A graph that is compiled at its first call. Threads take turns, as they share its storage."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], modes: Sequence[str | None]
    ) -> None:
        """The next of the `modes` is tried if an operation has no implementation in the first."""
        self._inputs = inputs
        self._outputs = outputs
        self._modes = list(modes)
        self._lock = threading.Lock()
        self._function: Callable | None = None
        self._shared: list[SharedVariable] = []

    def _compile(self) -> Callable:
        """Compile with the shared variables as arguments, so that a call can replace them."""
        self._shared = roots_of(self._outputs, self._inputs)
        placeholders = {value: value.type() for value in [*self._inputs, *self._shared]}
        return pytensor.function(
            list(placeholders.values()),
            clone_replace(list(self._outputs), placeholders),
            mode=self._modes[0],
            on_unused_input="ignore",
            allow_input_downcast=True,
            accept_inplace=True,
        )

    def __call__(self, values: Sequence, data: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            while True:
                try:
                    if self._function is None:
                        self._function = self._compile()
                    shared_values = [leaf_value(shared, data) for shared in self._shared]
                    return self._function(*values, *shared_values)
                except NotImplementedError:
                    if len(self._modes) == 1:
                        raise
                    self._modes = self._modes[1:]
                    self._function = None
