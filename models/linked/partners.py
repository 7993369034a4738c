"""An angle given another: it turns with it, against it or not at all, plus a Fourier series."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from circopula.distributions.numerics.angles import TURN, resultant, wrap
from circopula.models.data.angles import Angles
from circopula.models.linked.links import Leader, Link
from circopula.models.linked.trends import GRID_DIRECTIONS, best_count, least_squares, with_constant

WINDINGS = (0, 1, -1)  # the follower ignores its leader's turns, follows them, or mirrors them

# The limits below are chosen, not measured.
# Two angles that are read together less often than this get no link.
FEWEST_PAIRS = 20
# A longer record is thinned to this many pairs, which are ample for at most 25 coefficients.
MOST_PAIRS = 10_000
# Rounds of reweighted least squares. The trend need not be exact, as its departures are modelled.
REWEIGHTINGS = 12


def _least_deviations(design: np.ndarray, targets: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The coefficients of least absolute angular error on the `fitted` rows.

    Squared errors would be ruled by light wind, in which vanes part wildly. Each round weighs a
    row by 1 / |error|, with a floor so that a perfect row does not get an infinite weight.
    """
    coefficients = np.zeros(design.shape[1])
    coefficients[0] = np.angle(resultant(targets[fitted]))
    for _ in range(REWEIGHTINGS):
        errors = wrap(targets - design @ coefficients)
        floor = np.median(abs(errors)) / 4 + 1e-6
        coefficients += least_squares(design, errors, fitted / np.hypot(errors, floor))
    return coefficients


class Trend(NamedTuple):
    """The follower's typical phase: `winding` times the leader's, plus a Fourier series in that."""

    winding: int
    coefficients: np.ndarray
    """A constant, the cosines and the sines."""
    error: float
    """The mean angle by which it misses readings that it was not fitted to, in radians."""

    @classmethod
    def between(cls, leader: Leader, follower: Angles) -> "Trend | None":
        """The trend that cross-validates best; None if the two are seldom read together."""
        leading = leader.angles.table.ravel()
        following = Leader("", follower).phases(follower.table).ravel()
        rows = np.flatnonzero(np.isfinite(leading + following))
        if rows.size < FEWEST_PAIRS:
            return None
        rows = rows[:: math.ceil(rows.size / MOST_PAIRS)]
        phases, covered = leader.phases(leading[rows]), leader.covered_phases(leading[rows])
        unwound = {winding: following[rows] - winding * phases for winding in WINDINGS}

        def loss(winding: int, count: int, fitted: np.ndarray) -> float:
            design = with_constant(covered, count)
            trend = design @ _least_deviations(design, unwound[winding], fitted)
            return float(abs(wrap(unwound[winding] - trend))[~fitted].sum())

        def loss_with_one_harmonic_at_most(winding: int) -> float:
            return best_count(partial(loss, winding), rows.size, (0, 1)).loss

        winding = min(WINDINGS, key=loss_with_one_harmonic_at_most)
        best = best_count(partial(loss, winding), rows.size)
        design = with_constant(covered, best.harmonics)
        coefficients = _least_deviations(design, unwound[winding], np.ones(rows.size, bool))
        return cls(winding, coefficients, best.loss / rows.size)

    def at(self, leader: Leader, leading: np.ndarray, period: float) -> np.ndarray:
        """The follower's typical value, in the unit in which its period is `period`."""
        grid = np.linspace(0, TURN, GRID_DIRECTIONS + 1)
        on_grid = with_constant(grid, self.coefficients.size // 2) @ self.coefficients
        series = np.interp(leader.covered_phases(leading) % TURN, grid, on_grid)
        return (self.winding * leader.phases(leading) + series) * (period / TURN)

    def departures(
        self, leader: Leader, values: xr.DataArray, leading: xr.DataArray, period: float
    ) -> xr.DataArray:
        return values.copy(data=wrap(values.data - self.at(leader, leading.data, period), period))


@dataclass(frozen=True, eq=False)
class Partner(Link):
    """An angle given another. Its response is its departure from the trend."""

    trend: Trend

    @property
    def n_coefficients(self) -> int:
        return self.trend.coefficients.size - 1  # the constant is the departures' own mean

    @property
    def _period(self) -> float:
        return self.result.spec.angles.period_in_units

    def response(self, values: xr.DataArray, leading: xr.DataArray) -> xr.DataArray:
        return self.trend.departures(self.leader, values, leading, self._period)

    def values(self, responses: np.ndarray, stated: xr.DataArray, drawn: np.ndarray) -> np.ndarray:
        return responses + self.trend.at(self.leader, drawn, self._period)
