"""The projected copula's predictions: the direction of a normal vector, as a score."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from circopula.distributions.copulas.projected import offset as offset_cdf
from circopula.distributions.numerics.angles import TURN, wrap
from circopula.distributions.numerics.radial import projected_log_density

# About the spacing of doubles just below 1. It keeps the score of a direction at ±π finite.
LEAST_SHARE = 1e-16


def _direction_of(z: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the direction G⁻¹(Φ(z)) of each score."""
    if not offset.any():
        return TURN * ndtr(z) - np.pi
    return offset_cdf.quantile.run(ndtr(z).ravel(), offset)[0].reshape(np.shape(z))


def score_of(first: np.ndarray, second: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the normal score of the direction of the vectors (first, second)."""
    theta = np.arctan2(second, first)
    share = offset_cdf.cdf.run(theta.ravel(), offset) if offset.any() else theta / TURN + 0.5
    return ndtri(np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE)).reshape(theta.shape)


def _log_density(theta: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the log-density of the direction of a vector N((first, second), I)."""
    along, across = offset_cdf.along_and_across(first, second, np.cos(theta), np.sin(theta))
    return projected_log_density.run(along, across)[0]


class ProjectedLaw(NamedTuple):
    """The direction of (first, second) + (first_sd · e₁ + shear · sd · e₂, sd · e₂).

    Here e₁ and e₂ are independent standard normals.
    """

    first: np.ndarray
    second: np.ndarray
    first_sd: np.ndarray
    shear: np.ndarray
    sd: np.ndarray
    marginal_sd: np.ndarray
    """Above 1 where rounding blurs the vector."""
    offsets: np.ndarray
    """(..., 2), the same throughout."""

    @property
    def _offset(self) -> np.ndarray:
        return self.offsets.reshape(-1, 2)[0]

    def _whitened(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map a vector to the plane in which the noise is (e₁, e₂).

        The first axis, and so the cut at ±π, stays in place.
        """
        return (first - self.shear * second) / self.first_sd, second / self.sd

    def _probability_from_mean(self, direction: np.ndarray | float) -> np.ndarray:
        """Return the signed probability between the whitened mean and a whitened direction.

        Whole turns count as 1 each. The rest is a wedge, whose probability Owen's T gives.
        """
        first, second = self._whitened(self.first, self.second)
        deviation = direction - np.arctan2(second, first)
        short_way = wrap(deviation)
        height = np.hypot(first, second) * np.sin(abs(short_way))  # of the mean above the ray
        with np.errstate(divide="ignore"):
            wedge = ndtr(height) / 2 - owens_t(height, 1 / np.tan(abs(short_way)))
        return np.copysign(wedge, short_way) + (deviation - short_way) / TURN

    def cdf(self, z: np.ndarray) -> np.ndarray:
        theta = _direction_of(z, self._offset)
        first, second = self._whitened(np.cos(theta), np.sin(theta))
        direction = np.arctan2(second, first)
        return self._probability_from_mean(direction) - self._probability_from_mean(-np.pi)

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        theta = _direction_of(z, self._offset)
        first, second = self._whitened(np.cos(theta), np.sin(theta))
        whitened = _log_density(np.arctan2(second, first), *self._whitened(self.first, self.second))
        log_stretch = np.log(self.first_sd * self.sd * (first**2 + second**2))  # of θ by that angle
        conditional = whitened - log_stretch
        if not self._offset.any():
            return conditional + np.log(TURN)
        return conditional - _log_density(theta, *(m / self.marginal_sd for m in self._offset))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        e1, e2 = rng.normal(size=(2, count, *self.sd.shape))
        first = self.first + self.first_sd * e1 + self.shear * self.sd * e2
        return score_of(first, self.second + self.sd * e2, self._offset)

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The trapezoid rule round the circle, drawn together about the mean's direction."""
        first, second = self._whitened(self.first, self.second)
        length, towards = np.hypot(first, second), np.arctan2(second, first)

        # Evenly spaced t become deviations φ from the mean: tan(φ/2) = tan(t/2) / √(1 + length²).
        half_t = np.pi * ((np.arange(count) + 0.5) / count - 0.5).reshape(-1, *[1] * length.ndim)
        x, y = np.cos(half_t), np.sin(half_t) / np.hypot(1, length)
        squares = x**2 + y**2  # dφ/dt is proportional to its inverse
        cosine, sine = (x**2 - y**2) / squares, 2 * x * y / squares
        weights = np.exp(projected_log_density.run(length * cosine, length * sine)[0]) / squares

        # Add the mean's direction, and undo the whitening.
        white_first = cosine * np.cos(towards) - sine * np.sin(towards)
        white_second = sine * np.cos(towards) + cosine * np.sin(towards)
        node_second = self.sd * white_second
        node_first = self.first_sd * white_first + self.shear * node_second
        return score_of(node_first, node_second, self._offset), weights / weights.sum(axis=0)
