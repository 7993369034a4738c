"""Arithmetic on the circle, in radians."""

import numpy as np
from numpy.typing import ArrayLike

TURN = 2 * np.pi


def wrap(angle: ArrayLike, period: ArrayLike = TURN) -> np.ndarray:
    """The equivalent angle nearest zero. Small angles keep every digit."""
    return np.subtract(angle, np.multiply(period, np.rint(np.divide(angle, period))))


def wrap_positive(angle: ArrayLike, period: ArrayLike = TURN) -> np.ndarray:
    """The equivalent angle in [0, period)."""
    rest = np.mod(angle, period)
    return np.where(rest == period, 0.0, rest)  # mod rounds a tiny negative up to the period


def resultant(angles: ArrayLike, period: float = TURN, axis: int | None = None) -> np.ndarray:
    """The mean of the angles as unit complex numbers, skipping NaN."""
    return np.nanmean(np.exp(1j * np.asarray(angles) * (TURN / period)), axis=axis)


def circular_mean(angles: ArrayLike, period: float = TURN, axis: int | None = None) -> np.ndarray:
    """The mean direction, in [0, period)."""
    return wrap_positive(np.angle(resultant(angles, period, axis)) * (period / TURN), period)


def unwrap_about_mean(angles: np.ndarray, period: float = TURN) -> np.ndarray:
    """Shift by whole periods to lie around the mean over axis 0, so linear statistics hold."""
    mean = circular_mean(angles, period, axis=0)
    return mean + wrap(angles - mean, period)


def harmonics(angles: np.ndarray, count: int) -> np.ndarray:
    """cos kθ for k from 1 to `count`, and then sin kθ, along a new last axis."""
    phases = angles[..., None] * np.arange(1, count + 1)
    return np.concatenate([np.cos(phases), np.sin(phases)], axis=-1)


def rayleigh_log_p(count: float, length: ArrayLike) -> np.ndarray:
    """The log of Rayleigh's p-value for a mean resultant length, by Zar's approximation."""
    return np.sqrt(1 + 4 * count + 4 * count**2 * (1 - np.square(length))) - (1 + 2 * count)


def shortest_turns(draws: np.ndarray, periods: ArrayLike) -> np.ndarray:
    """Shift draws (draw, ...) by whole periods, to lie around the circular mean nearest zero.

    Those whose period is ∞ stay as they are.
    """
    periodic = np.isfinite(periods)
    to_radians = TURN / np.where(periodic, periods, TURN)
    angles = draws * to_radians
    mean = np.angle(resultant(angles, axis=0))
    return np.where(periodic, (mean + wrap(angles - mean)) / to_radians, draws)
