"""Fourier series in an angle: how many harmonics the data bear, and where they can be trusted."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import TURN, harmonics, wrap

# The numbers of harmonics to choose from. With 12, a wave is as short as a 30° sector.
HARMONIC_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12)

# The limits below are chosen, not measured.
# Series are tabulated at every quarter of a degree, which is finer than a vane reads.
GRID_DIRECTIONS = 1440
# A harmonic has two coefficients, so this leaves 20 readings for each.
READINGS_PER_HARMONIC = 40
# The blocks of cross-validation. Few are long enough to hold whole storms, and cost few fits.
N_BLOCKS = 8
# A reading covers its direction if so many readings lie so near it. A stray one does not.
FEWEST_NEAR_READINGS = 10
NEAR_ANGLE = np.radians(30)
# How far beyond a reading a series is trusted: more than half the usual 10° rounding of wind.
COVERAGE_MARGIN = np.radians(7.5)

type Loss = Callable[[int, np.ndarray], float]
"""From a number of harmonics and the rows to fit, the summed loss on the other rows."""


class BestCount(NamedTuple):
    harmonics: int
    loss: float


class LinearTrend(NamedTuple):
    harmonics: int
    residuals: np.ndarray


def best_count(loss: Loss, size: int, counts: Sequence[int] = HARMONIC_COUNTS) -> BestCount:
    """The number of harmonics that best predicts blocks of rows from the others, and its loss.

    Neighbouring rows are correlated. BIC would count them as independent, and fit the weather.
    """
    block_of_row = np.arange(size) * N_BLOCKS // size
    training_sets = [block_of_row != held_out for held_out in np.unique(block_of_row)]
    allowed = [count for count in counts if count * READINGS_PER_HARMONIC <= size] or [counts[0]]
    losses = [sum(loss(count, fitted) for fitted in training_sets) for count in allowed]
    return BestCount(allowed[int(np.argmin(losses))], float(min(losses)))


def with_constant(phases: np.ndarray, count: int) -> np.ndarray:
    """The design (..., 1 + 2 · count) of a Fourier series: a constant, and the harmonics."""
    return np.concatenate([np.ones((*phases.shape, 1)), harmonics(phases, count)], axis=-1)


def least_squares(design: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design.T * weights
    return np.linalg.lstsq(weighted @ design, weighted @ y, rcond=1e-12)[0]


def linear_trend(
    phases: np.ndarray, y: np.ndarray, counts: Sequence[int] = HARMONIC_COUNTS
) -> LinearTrend:
    """How many harmonics of the phases y follows, and what they leave of it."""
    designs = {count: with_constant(phases, count) for count in counts}

    def residuals(count: int, fitted: np.ndarray) -> np.ndarray:
        return y - designs[count] @ least_squares(designs[count], y, fitted)

    def loss(count: int, fitted: np.ndarray) -> float:
        return float((residuals(count, fitted)[~fitted] ** 2).sum())

    count = best_count(loss, y.size, counts).harmonics
    return LinearTrend(count, residuals(count, np.ones(y.size)))


class Coverage:
    """The part of the circle that readings cover. Beyond it a Fourier series would run wild."""

    def __init__(self, phases: np.ndarray) -> None:
        ordered = np.sort(phases[~np.isnan(phases)] % TURN)
        three_turns = np.concatenate([ordered - TURN, ordered, ordered + TURN])
        first_near = np.searchsorted(three_turns, ordered - NEAR_ANGLE)
        last_near = np.searchsorted(three_turns, ordered + NEAR_ANGLE)
        enough = min(FEWEST_NEAR_READINGS, ordered.size / 10)  # a tenth of a short record
        has_neighbours = last_near - first_near >= enough
        covered = np.unique(ordered[has_neighbours] if has_neighbours.any() else ordered)
        # The two ends are repeated a turn away, so that `nearest` can look across zero.
        self._covered = np.concatenate([covered[-1:] - TURN, covered, covered[:1] + TURN])

    def nearest(self, phases: np.ndarray) -> np.ndarray:
        """Each phase itself or, if it lies outside, the nearest that is covered."""
        midpoints = (self._covered[1:] + self._covered[:-1]) / 2
        closest = self._covered[np.searchsorted(midpoints, np.nan_to_num(phases) % TURN)]
        return closest + wrap(phases - closest).clip(-COVERAGE_MARGIN, COVERAGE_MARGIN)
