"""The mode and shape of a conditional density, as the values that it is given vary."""

import copy
from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import TURN
from circopula.models.inference.density import HeldObjective, Objective
from circopula.models.inference.optimise import maximise, restricted
from circopula.models.inference.student import Student, offsets
from circopula.models.inference.walls import Smooth

# These are chosen, not measured. They affect how often a move is accepted, and not its target.
GUIDE_FREEDOM = 8.0  # nearly normal, as a long series' posterior is, but with longer tails
PROBE_SDS = 4.0  # how far from the mode the tails are measured
LEAST_PROBE_DROP = 2  # in the log-density there; it keeps a flat tail's c to ½
NEAR_MODE = 2.0  # squared sds from the mode, within which one Newton step will do
MOST_NEWTON_STEPS = 6  # after which BFGS takes over
LEAST_SPREAD = 1e-9  # a given value that varies by less is constant but for rounding


class Guide(NamedTuple):
    """A Student t whose standard coordinates are stretched, to s (1 + c |s|), before they are used.

    That turns a normal tail into an exponential one, such as a nugget's logit has towards zero.
    """

    student: Student
    stretches: np.ndarray
    """(2, axis): c above the mode, and below it."""

    @classmethod
    def at(cls, function: Smooth, mode: np.ndarray, periods: np.ndarray) -> "Guide":
        """The guide with the curvature of `function` at its mode, and its drops along each axis."""
        student = Student.at_mode(function, mode, periods, GUIDE_FREEDOM)
        value_at_mode = function(mode)[0]
        probes = PROBE_SDS * np.eye(mode.size)
        above = [function(student.place(probe))[0] for probe in probes]
        below = [function(student.place(probe))[0] for probe in -probes]
        drops = (value_at_mode - np.array([above, below])).clip(LEAST_PROBE_DROP, PROBE_SDS**2 / 2)
        # A normal density drops as much at s, so c solves s (1 + c s) = PROBE_SDS.
        s = np.sqrt(2 * drops)
        return cls(student, (PROBE_SDS / s - 1) / s)

    def moved_to(self, mode: np.ndarray) -> "Guide":
        return self._replace(student=self.student._replace(centre=mode))

    @property
    def mode(self) -> np.ndarray:
        return self.student.centre

    @property
    def covariance(self) -> np.ndarray:
        return self.student.root @ self.student.root.T

    def _growth(self, standard: np.ndarray) -> np.ndarray:
        """c |s|."""
        above, below = self.stretches
        return np.where(standard > 0, above, below) * abs(standard)

    def _stretched(self, standard: np.ndarray) -> np.ndarray:
        return standard * (1 + self._growth(standard))

    def place(self, standard: np.ndarray) -> np.ndarray:
        return self.student.place(self._stretched(standard))

    def holds(self, standard: np.ndarray) -> bool:
        return bool(self.student.holds(self._stretched(standard)))

    def log_density(self, standard: np.ndarray) -> float:
        """The log-density of the point that `place` gives, less that of the mode."""
        log_jacobian = np.log1p(2 * self._growth(standard)).sum()
        return float(self.student.log_density(standard) - log_jacobian)


class Guides:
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
        self.objective = objective
        self.free = free
        self.periods = periods
        spread = self._features(xs).std(axis=0)
        self._spread = np.where(spread > LEAST_SPREAD, spread, np.inf)
        self._guides: list[Guide] = []
        self._locations = np.empty((0, spread.size))  # a row for each guide

        # From the centre outwards, so that each fit starts from a near neighbour's.
        distances = np.linalg.norm(self._location(xs[:surveyed]) - self._location(xs[0]), axis=1)
        for x in xs[np.argsort(distances, kind="stable")]:
            self._survey(x)

        # A ridge regression of the modes on the locations predicts the mode at any other.
        modes = np.array([guide.mode for guide in self._guides])
        centred = self._locations - self._locations.mean(axis=0)
        self._slopes = np.linalg.solve(
            centred.T @ centred + np.eye(spread.size),
            centred.T @ offsets(modes, modes[0], periods[free]),
        )

    def _features(self, x: np.ndarray) -> np.ndarray:
        """The given values, with each angle as a point on its circle."""
        values, periods = x[..., ~self.free], self.periods[~self.free]
        circular = np.isfinite(periods)
        phases = values[..., circular] * TURN / periods[circular]
        return np.concatenate([values[..., ~circular], np.cos(phases), np.sin(phases)], axis=-1)

    def _location(self, x: np.ndarray) -> np.ndarray:
        """The features in units of their sds, in which distances are measured."""
        return self._features(x) / self._spread

    def _nearest(self, x: np.ndarray) -> int:
        """The index of the guide whose given values are nearest to those of x."""
        return int(np.linalg.norm(self._locations - self._location(x), axis=1).argmin())

    def _remember(self, x: np.ndarray, guide: Guide) -> None:
        # Not in place, since each `copy` shares what was known when it was made.
        self._guides = [*self._guides, guide]
        self._locations = np.vstack([self._locations, self._location(x)])

    def copy(self) -> "Guides":
        """A copy for one chain, so that what it learns does not depend on the others' pace."""
        return copy.copy(self)

    def conditional(self, x: np.ndarray) -> Smooth:
        """The log-density of the free coordinates, with the others as in x."""
        return restricted(HeldObjective(self.objective, ~self.free, x), x, self.free)

    def _survey(self, x: np.ndarray) -> None:
        """Find the mode of x's conditional, and remember a guide with its own curvature."""
        if self._guides:
            neighbour = self._guides[self._nearest(x)]
            start, covariance = neighbour.mode, neighbour.covariance
        else:
            start, covariance = x[self.free], None
        function = self.conditional(x)
        mode = maximise(function, start, covariance=covariance, tolerance=1e-2).u
        self._remember(x, Guide.at(function, mode, self.periods[self.free]))

    def guide(self, x: np.ndarray, function: Smooth) -> tuple[Guide, float]:
        """A guide at the mode of `function`, which is x's conditional, and the value there."""
        nearest = self._nearest(x)
        neighbour = self._guides[nearest]
        predicted = neighbour.mode + (self._location(x) - self._locations[nearest]) @ self._slopes
        mode, value = _approximate_mode(function, predicted, neighbour)
        guide = neighbour.moved_to(mode)
        self._remember(x, guide)
        return guide, value


def _approximate_mode(
    function: Smooth, start: np.ndarray, neighbour: Guide
) -> tuple[np.ndarray, float]:
    """A mode and its value: by Newton's method with a neighbour's curvature, or else by BFGS."""
    covariance = neighbour.covariance
    point = start
    value, gradient = function(point)
    if np.isfinite(value):
        for _ in range(MOST_NEWTON_STEPS):
            step = covariance @ gradient
            if gradient @ step < NEAR_MODE:
                return point + step, value + gradient @ step / 2
            new_value, new_gradient = function(point + step)
            if new_value > value:
                point, value, gradient = point + step, new_value, new_gradient
            else:  # the neighbour's curvature is too slight here
                covariance = covariance / 3
    else:
        point = neighbour.mode
    ascent = maximise(function, point, covariance=covariance, tolerance=0.1)
    return ascent.u, ascent.value
