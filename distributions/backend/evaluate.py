"""Run a PyTensor graph at once, with no compiler in the way.

Compiling a graph takes seconds, more than most fits and predictions need in all. The heavy
operations are compiled already, so the rest runs as straight-line NumPy. That is a shortcut:
wherever it fails, PyTensor runs the graph.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.tensor.random.type import RandomType

from circopula.distributions.backend.handover import HandedOver, leaf_value, roots_of
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.shortcuts import shortcut

if TYPE_CHECKING:
    from circopula.distributions.backend.straight_lines import StraightLines

type Outcome = list | Exception | None
"""Of a stage of the interpreter: its results, why it failed, or None without an interpreter."""


class NotNumbersError(ValueError):
    """A graph depends on something random or symbolic."""


def is_data(root: Variable) -> bool:
    """Whether the root of a graph is a shared variable that holds numbers."""
    return isinstance(root, SharedVariable) and not isinstance(root.type, RandomType)


class Function:
    """A graph's outputs as a function of `inputs`, in stages.

    What depends on constants and shared data alone is computed once, by `load`. What depends on
    `held` too is computed once for each `bind`, which is how a factorisation gets reused.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], held: Sequence[Variable] = ()
    ) -> None:
        if not all(map(is_data, roots_of(outputs, [*held, *inputs]))):
            raise NotNumbersError(
                "This needs numbers, but a parameter is a random or symbolic variable. "
                "Build the marginal and the kernel from estimates or from one posterior draw."
            )
        self._dtypes = [[np.dtype(v.type.dtype) for v in group] for group in (held, inputs)]
        # Python's mode first: it starts at once, so a true error is soon confirmed.
        self._whole = HandedOver([*held, *inputs], outputs, ["FAST_COMPILE", None])
        self._lines: StraightLines | None = None
        with shortcut("the NumPy interpreter"):
            from circopula.distributions.backend import straight_lines

            self._lines = straight_lines.StraightLines(inputs, outputs, held)
        self._data: Mapping[str, np.ndarray] | None = None
        self._loaded: Outcome = None

    def _load(self, data: Mapping[str, np.ndarray]) -> None:
        if self._lines:
            leaves = [leaf_value(leaf, data) for leaf in self._lines.leaves]
            self._loaded = _attempt(self._lines.load, [], leaves)
        self._data = data

    def load(self, data: Mapping[str, np.ndarray] | None = None) -> "Function":
        """This function on other `data`, which replaces shared variables by name."""
        loaded = copy.copy(self)
        loaded._load(data or {})
        return loaded

    def bind(self, *held: ArrayLike) -> Callable[..., list[np.ndarray]]:
        """The function of `inputs` at these values of `held`."""
        if self._data is None:
            self._load({})
        lines, fixed = self._lines, _arrays(held, self._dtypes[0])
        carried = _attempt(lines.hold, self._loaded, fixed) if lines else None

        def function(*inputs: ArrayLike) -> list[np.ndarray]:
            arrays = _arrays(inputs, self._dtypes[1])
            outcome = _attempt(lines.run, carried, arrays) if lines else None
            if isinstance(outcome, list):
                return outcome
            try:
                return self._whole([*fixed, *arrays], self._data or {})
            except Exception as error:
                raise outcome or error from None  # ours is not buried in a dump of the graph

        return function


def _attempt(stage: Callable, earlier: Outcome, values: list) -> Outcome:
    """A failure is kept, not raised: it may be ours, or lie in a branch that is not taken."""
    if not isinstance(earlier, list):
        return earlier
    try:
        return stage(*earlier, *values)
    except MemoryError:
        raise
    except Exception as error:
        return error


def _arrays(values: Iterable, dtypes: list[np.dtype]) -> list[np.ndarray]:
    return [np.asarray(value, dtype) for value, dtype in zip(values, dtypes, strict=True)]


def evaluate(*outputs: Tensor) -> list[np.ndarray]:
    """The values of tensors that depend on constants and shared data alone."""
    return Function([], outputs).bind()()
