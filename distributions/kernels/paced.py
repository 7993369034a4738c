"""A first-order kernel whose clock runs faster at some times than at others."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.parameters import Real


@dataclass(frozen=True)
class _AtKnots(Real):
    """A vector with a value for each knot."""

    core_ndim = 1


def _times_of(kernel: Markov) -> np.ndarray:
    return evaluate(kernel.points)[0][:, 0]


class Paced(Markov):
    """Each step's correlation is that of `steady`, to the power exp(−wander · score).

    Args:
        steady: A first-order kernel with positive correlations.
        knots: Increasing points. A step takes the score of the last knot at or before its start.
        wander: Above zero, the angles move faster where the score is low.
        scores: (..., knot).
    """

    parameters = {"wander": Real(0.0, 1.0), "scores": _AtKnots()}

    def __init__(self, steady: Markov, knots: np.ndarray, wander: Tensor, scores: Tensor) -> None:
        Component.__init__(self, wander, scores)
        self.steady = steady
        self.knots = knots
        self.times = _times_of(steady)

    @property
    def points(self) -> Tensor:
        return self.steady.points

    @property
    def size(self) -> int | Variable | None:  # type: ignore[override]
        return self.steady.size

    def describe(self) -> str:
        return f"paced {self.steady.describe()}"

    def locate(self, new: ArrayLike) -> np.ndarray:
        return self.steady.locate(new)

    def _rate(self, scores: Tensor) -> Tensor:
        """Return how fast the clock runs at these scores, relative to the steady one."""
        return pt.exp(-self.wander[..., None] * scores)

    def steps(self) -> Tensor:
        knot_of_step = np.searchsorted(self.knots, self.times[:-1], side="right") - 1
        return self.steady.steps() ** self._rate(self.scores[..., knot_of_step.clip(0)])

    def leaps(self, origins: np.ndarray, scores: np.ndarray) -> Tensor:
        """(replicate, point): each point's correlation with the origin of its forecast.

        The clock keeps the rate of that point's entry in `scores` all the way. An origin of −1
        stands for none, and gives 0.
        """
        steady = self.steady.correlation(self.points, self.points[origins.clip(0)])
        return (steady * (origins >= 0)) ** self._rate(pt.constant(scores))

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        """This holds between the kernel's own points only. `extended` adds others."""
        log_steps = pt.log(self.steps())
        start = pt.zeros_like(log_steps[:, :1])
        elapsed = pt.concatenate([start, log_steps.cumsum(axis=1)], axis=1)
        first, second = (pt.searchsorted(self.times, points[:, 0]) for points in (a, b))
        return pt.exp(-abs(elapsed[:, first] - elapsed[:, second]))

    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        longer, old_places, new_places = self.steady.extended(new)
        return self.replace(steady=longer, times=_times_of(longer)), old_places, new_places
