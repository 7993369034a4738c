"""A Student t law that approximates a posterior, and the Metropolis proposals that it guides."""

from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import TURN, resultant, wrap
from circopula.models.inference.metric import laplace_root
from circopula.models.inference.walls import Smooth

# The old scale counts as so many points in a new one. Chosen, not measured: a trace, which keeps
# it positive definite if few points are distinct.
OLD_SCALE_WEIGHT = 0.01


def offsets(points: np.ndarray, centre: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The points less the centre, taken the short way round where a period is finite."""
    circular = np.isfinite(periods)
    turned = wrap(points - centre, np.where(circular, periods, TURN))
    return np.where(circular, turned, points - centre)


class Student(NamedTuple):
    """The law of centre + root · s, where s is standard. Angles are cut off opposite the centre."""

    centre: np.ndarray
    root: np.ndarray
    periods: np.ndarray
    freedom: float

    @classmethod
    def at_mode(
        cls, function: Smooth, mode: np.ndarray, periods: np.ndarray, freedom: float
    ) -> "Student":
        """The law that is centred on a mode of `function`, with Laplace's scale."""
        return cls(mode, laplace_root(function, mode), periods, freedom)

    def fitted_to(self, points: np.ndarray) -> "Student":
        """This law, with the points' mean and covariance as its centre and scale."""
        circular = np.isfinite(self.periods)
        to_phase = TURN / np.where(circular, self.periods, TURN)
        direction = np.angle(resultant(points * to_phase, axis=0)) / to_phase
        centre = np.where(circular, direction, points.mean(axis=0))
        apart = offsets(points, centre, self.periods)
        covariance = (apart.T @ apart + OLD_SCALE_WEIGHT * self.root @ self.root.T) / len(points)
        return self._replace(centre=centre, root=np.linalg.cholesky(covariance))

    def standardise(self, points: np.ndarray) -> np.ndarray:
        """The standard coordinates s of the points."""
        return np.linalg.solve(self.root, offsets(points, self.centre, self.periods).T).T

    def place(self, standard: np.ndarray) -> np.ndarray:
        """The points that have these standard coordinates."""
        return self.centre + standard @ self.root.T

    def holds(self, standard: np.ndarray) -> np.ndarray:
        """Whether a point is within half a turn of the centre, so that each angle counts once."""
        return (abs(standard @ self.root.T) <= self.periods / 2).all(axis=-1)

    def log_density(self, standard: np.ndarray) -> np.ndarray:
        """The log-density, less that at the centre."""
        squares = (standard**2).sum(axis=-1)
        return -(self.freedom + self.centre.size) / 2 * np.log1p(squares / self.freedom)

    def propose(self, standard: np.ndarray, step: float, rng: np.random.Generator) -> np.ndarray:
        """A move that is reversible for this law. A step of 1 is an independent draw.

        A shorter one is a Crank–Nicolson step of the normal law that the t is a mixture of, with
        its scale drawn given the point.
        """
        # The squared scale is ν / χ²(ν); given a point s in d dimensions, (ν + |s|²) / χ²(ν + d).
        if step < 1:
            squares = self.freedom + (standard**2).sum(axis=-1, keepdims=True)
            freedom = self.freedom + self.centre.size
        else:
            squares = freedom = self.freedom
        scale = np.sqrt(squares / rng.chisquare(freedom, (*standard.shape[:-1], 1)))
        return np.sqrt(1 - step**2) * standard + step * scale * rng.normal(size=standard.shape)
