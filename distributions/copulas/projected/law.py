"""The projected copula's predictions: the direction of a normal vector, as a score."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from circopula.distributions.copulas.projected import offset as offset_cdf
from circopula.distributions.numerics.angles import TURN, wrap
from circopula.distributions.numerics.radial import projected_log_density


def _direction(z: np.ndarray, offset: np.ndarray) -> np.ndarray:
    if not offset.any():
        return TURN * ndtr(z) - np.pi
    return offset_cdf.quantile.run(ndtr(z).ravel(), offset)[0].reshape(np.shape(z))


def score_of(first: np.ndarray, second: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The normal score of the direction of the vectors (first, second)."""
    theta = np.arctan2(second, first)
    share = offset_cdf.cdf.run(theta.ravel(), offset) if offset.any() else theta / TURN + 0.5
    return ndtri(np.clip(share, 1e-16, 1 - 1e-16)).reshape(theta.shape)


def _log_density(theta: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of the direction of a standard normal vector with this mean."""
    cosine, sine = np.cos(theta), np.sin(theta)
    along, across = first * cosine + second * sine, second * cosine - first * sine
    return projected_log_density.run(along, across)[0]


class ProjectedLaw(NamedTuple):
    """The direction of (first, second) + (first_sd · e₁ + shear · sd · e₂, sd · e₂)."""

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

    def _white(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the noise is standard. The first axis, and so the cut at ±π, stays in place."""
        return (first - self.shear * second) / self.first_sd, second / self.sd

    def _swept(self, direction: np.ndarray | float) -> np.ndarray:
        """The signed probability from the mean's direction on, counting whole turns."""
        first, second = self._white(self.first, self.second)
        deviation = direction - np.arctan2(second, first)
        short = wrap(deviation)
        height = np.hypot(first, second) * np.sin(abs(short))
        with np.errstate(divide="ignore"):
            wedge = ndtr(height) / 2 - owens_t(height, 1 / np.tan(abs(short)))
        return np.copysign(wedge, short) + (deviation - short) / TURN

    def cdf(self, z: np.ndarray) -> np.ndarray:
        theta = _direction(z, self._offset)
        first, second = self._white(np.cos(theta), np.sin(theta))
        return self._swept(np.arctan2(second, first)) - self._swept(-np.pi)

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        theta = _direction(z, self._offset)
        first, second = self._white(np.cos(theta), np.sin(theta))
        white = _log_density(np.arctan2(second, first), *self._white(self.first, self.second))
        stretch = np.log(self.first_sd * self.sd * (first**2 + second**2))
        if not self._offset.any():
            return white - stretch + np.log(TURN)
        return white - stretch - _log_density(theta, *(m / self.marginal_sd for m in self._offset))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        along, across = rng.normal(size=(2, count, *self.sd.shape))
        first = self.first + self.first_sd * along + self.shear * self.sd * across
        return score_of(first, self.second + self.sd * across, self._offset)

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The trapezoid rule round the circle, drawn together about the mean's direction."""
        first, second = self._white(self.first, self.second)
        height, towards = np.hypot(first, second), np.arctan2(second, first)
        halves = np.pi * ((np.arange(count) + 0.5) / count - 0.5).reshape(-1, *[1] * height.ndim)
        x, y = np.cos(halves), np.sin(halves) / np.hypot(1, height)
        squares = x**2 + y**2
        cosine, sine = (x**2 - y**2) / squares, 2 * x * y / squares
        weights = np.exp(projected_log_density.run(height * cosine, height * sine)[0]) / squares
        along = cosine * np.cos(towards) - sine * np.sin(towards)
        across = self.sd * (sine * np.cos(towards) + cosine * np.sin(towards))
        scores = score_of(self.first_sd * along + self.shear * across, across, self._offset)
        return scores, weights / weights.sum(axis=0)
