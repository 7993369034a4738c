"""The summit and shape of a conditional density, as the values that it is given vary."""

import copy
from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import TURN
from circopula.models.inference.density import HeldObjective, Objective
from circopula.models.inference.optimise import Smooth, maximise, restricted
from circopula.models.inference.student import Student, offsets

FREEDOM = 8.0
PROBE = 4.0  # standard deviations from the summit, where the tails are measured
NEAR = 2.0  # squared standard deviations from the summit, within which one Newton step will do
NEWTON_STEPS = 6


class Guide(NamedTuple):
    """A Student t whose standard coordinates are stretched, to s (1 + c |s|), before they are used.

    That turns a normal tail into an exponential one, such as a nugget's logit has towards zero.
    """

    student: Student
    stretches: np.ndarray
    """c for each axis, above the summit and below it."""

    @classmethod
    def at(cls, function: Smooth, summit: np.ndarray, periods: np.ndarray) -> "Guide":
        student = Student.at_summit(function, summit, periods, FREEDOM)
        height, axes = function(summit)[0], PROBE * np.eye(summit.size)
        values = [[function(student.place(s))[0] for s in side] for side in (axes, -axes)]
        # How far out a normal density would have fallen as much.
        reach = np.sqrt(2 * (height - np.array(values)).clip(2, PROBE**2 / 2))
        return cls(student, (PROBE / reach - 1) / reach)

    def moved_to(self, summit: np.ndarray) -> "Guide":
        return self._replace(student=self.student._replace(centre=summit))

    @property
    def summit(self) -> np.ndarray:
        return self.student.centre

    @property
    def covariance(self) -> np.ndarray:
        return self.student.root @ self.student.root.T

    def _growth(self, standard: np.ndarray) -> np.ndarray:
        return np.where(standard > 0, *self.stretches) * abs(standard)

    def place(self, standard: np.ndarray) -> np.ndarray:
        return self.student.place(standard * (1 + self._growth(standard)))

    def holds(self, standard: np.ndarray) -> bool:
        return bool(self.student.holds(standard * (1 + self._growth(standard))))

    def log_density(self, standard: np.ndarray) -> float:
        """Of the point that `place` gives; zero at the summit."""
        jacobian = np.log1p(2 * self._growth(standard)).sum()
        return float(self.student.log_density(standard) - jacobian)


class Summits:
    """Guides for the `free` coordinates: surveyed at a few given values, and moved to the rest."""

    def __init__(
        self,
        objective: Objective,
        free: np.ndarray,
        periods: np.ndarray,
        xs: np.ndarray,
        surveyed: int,
    ) -> None:
        """The first of xs should be central, and has a start for the `free` coordinates."""
        self.objective, self.free, self.periods = objective, free, periods
        spread = self._features(xs).std(axis=0)
        self._spread = np.where(spread > 1e-9, spread, np.inf)
        self._guides: list[Guide] = []
        self._places = np.empty((0, spread.size))
        distances = np.linalg.norm(self._place(xs[:surveyed]) - self._place(xs[0]), axis=1)
        for x in xs[np.argsort(distances, kind="stable")]:
            self._survey(x)
        summits = np.array([guide.summit for guide in self._guides])
        places = self._places - self._places.mean(axis=0)
        self._slopes = np.linalg.solve(
            places.T @ places + np.eye(spread.size),
            places.T @ offsets(summits, summits[0], periods[free]),
        )

    def _features(self, x: np.ndarray) -> np.ndarray:
        """The given values, with each angle as a point on its circle."""
        given, periods = x[..., ~self.free], self.periods[~self.free]
        circular = np.isfinite(periods)
        phases = given[..., circular] * TURN / periods[circular]
        return np.concatenate([given[..., ~circular], np.cos(phases), np.sin(phases)], axis=-1)

    def _place(self, x: np.ndarray) -> np.ndarray:
        return self._features(x) / self._spread

    def _nearest(self, x: np.ndarray) -> int:
        return int(np.linalg.norm(self._places - self._place(x), axis=1).argmin())

    def _remember(self, x: np.ndarray, guide: Guide) -> Guide:
        self._guides = [*self._guides, guide]
        self._places = np.vstack([self._places, self._place(x)])
        return guide

    def copy(self) -> "Summits":
        """For one chain, so that what it learns does not depend on the others' pace."""
        return copy.copy(self)

    def conditional(self, x: np.ndarray) -> Smooth:
        """The density of the free coordinates, with the others as in x."""
        return restricted(HeldObjective(self.objective, ~self.free, x), x, self.free)

    def _survey(self, x: np.ndarray) -> None:
        function, start, covariance = self.conditional(x), x[self.free], None
        if self._guides:
            near = self._guides[self._nearest(x)]
            start, covariance = near.summit, near.covariance
        summit = maximise(function, start, covariance=covariance, tolerance=1e-2).u
        self._remember(x, Guide.at(function, summit, self.periods[self.free]))

    def guide(self, x: np.ndarray, function: Smooth) -> tuple[Guide, float]:
        """The guide at the summit of `function`, which is x's conditional; and its height."""
        index = self._nearest(x)
        near = self._guides[index]
        predicted = near.summit + (self._place(x) - self._places[index]) @ self._slopes
        summit, height = _climb(function, predicted, near)
        return self._remember(x, near.moved_to(summit)), height


def _climb(function: Smooth, start: np.ndarray, near: Guide) -> tuple[np.ndarray, float]:
    """A summit and its height: by Newton's method with a neighbour's curvature, if that serves."""
    covariance, (value, gradient) = near.covariance, function(start)
    for _ in range(NEWTON_STEPS if np.isfinite(value) else 0):
        step = covariance @ gradient
        if gradient @ step < NEAR:
            return start + step, value + gradient @ step / 2
        higher, new_gradient = function(start + step)
        if higher > value:
            start, value, gradient = start + step, higher, new_gradient
        else:  # the neighbour's curvature is too slight here
            covariance = covariance / 3
    start = start if np.isfinite(value) else near.summit
    top = maximise(function, start, covariance=covariance, tolerance=0.1)
    return top.u, top.value
