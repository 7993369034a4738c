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
    """Of a constant or a shared variable. `data` replaces the latter by name."""
    if isinstance(leaf, Constant):
        return leaf.data
    return data[leaf.name] if leaf.name in data else leaf.get_value(borrow=True)


def roots_of(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> list[Variable]:
    """What the outputs depend on, other than the inputs and constants."""
    roots, given = graph_inputs(outputs, blockers=inputs), set(inputs)
    return [root for root in roots if root not in given and not isinstance(root, Constant)]


def frozen(graph: Variable) -> Variable:
    """A copy of a graph, with copies of its arrays as constants, be they shared or not."""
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
        self._inputs, self._outputs, self._modes = inputs, outputs, list(modes)
        self._lock = threading.Lock()
        self._function: Callable | None = None
        self._shared: list[SharedVariable] = []

    def _compile(self) -> Callable:
        self._shared = roots_of(self._outputs, self._inputs)
        blanks = {value: value.type() for value in [*self._inputs, *self._shared]}
        return pytensor.function(
            list(blanks.values()),
            clone_replace(list(self._outputs), blanks),
            mode=self._modes[0],
            on_unused_input="ignore",
            allow_input_downcast=True,
            accept_inplace=True,
        )

    def __call__(self, values: Sequence, data: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            while True:
                try:
                    self._function = self._function or self._compile()
                    return self._function(*values, *[leaf_value(v, data) for v in self._shared])
                except NotImplementedError:
                    if len(self._modes) == 1:
                        raise
                    self._modes, self._function = self._modes[1:], None
