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
"""What a stage of the interpreter gave: its results, its error, or None with no interpreter."""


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
        self._held_dtypes = [np.dtype(variable.type.dtype) for variable in held]
        self._input_dtypes = [np.dtype(variable.type.dtype) for variable in inputs]
        # Python's mode first: it starts at once, so a true error is soon confirmed.
        self._fallback = HandedOver([*held, *inputs], outputs, modes=["FAST_COMPILE", None])
        self._interpreter: StraightLines | None = None
        with shortcut("the NumPy interpreter"):
            from circopula.distributions.backend import straight_lines

            self._interpreter = straight_lines.StraightLines(inputs, outputs, held)
        self._data: Mapping[str, np.ndarray] | None = None
        self._after_load: Outcome = None

    def _load(self, data: Mapping[str, np.ndarray]) -> None:
        if self._interpreter:
            leaves = [leaf_value(leaf, data) for leaf in self._interpreter.leaves]
            self._after_load = _attempt(self._interpreter.load, [], leaves)
        self._data = data

    def load(self, data: Mapping[str, np.ndarray] | None = None) -> "Function":
        """Return this function on other `data`, which replaces shared variables by name."""
        loaded = copy.copy(self)
        loaded._load(data or {})
        return loaded

    def bind(self, *held: ArrayLike) -> Callable[..., list[np.ndarray]]:
        """Return the function of `inputs` at these values of `held`."""
        if self._data is None:
            self._load({})
        interpreter = self._interpreter
        held_arrays = _as_arrays(held, self._held_dtypes)
        after_hold: Outcome = None
        if interpreter:
            after_hold = _attempt(interpreter.hold, self._after_load, held_arrays)

        def function(*inputs: ArrayLike) -> list[np.ndarray]:
            input_arrays = _as_arrays(inputs, self._input_dtypes)
            outcome = _attempt(interpreter.run, after_hold, input_arrays) if interpreter else None
            if isinstance(outcome, list):
                return outcome
            try:
                return self._fallback([*held_arrays, *input_arrays], self._data or {})
            except Exception as error:
                # Prefer the interpreter's error: PyTensor's is buried in a dump of the graph.
                raise outcome or error from None

        return function


def _attempt(stage: Callable, earlier: Outcome, values: list) -> Outcome:
    """Run a stage of the interpreter on the results of the `earlier` one, unless that failed.

    An error is returned, not raised: it may be the interpreter's own fault, or lie in a branch that
    is not taken, so PyTensor has the last word.
    """
    if not isinstance(earlier, list):
        return earlier
    try:
        return stage(*earlier, *values)
    except MemoryError:
        raise
    except Exception as error:
        return error


def _as_arrays(values: Iterable, dtypes: list[np.dtype]) -> list[np.ndarray]:
    return [np.asarray(value, dtype) for value, dtype in zip(values, dtypes, strict=True)]


def evaluate(*outputs: Tensor) -> list[np.ndarray]:
    """Return the values of tensors that depend on constants and shared data alone."""
    return Function([], outputs).bind()()
