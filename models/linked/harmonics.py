"""The Fourier terms of a speed, in its direction and in the clock, and how many to take."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.numerics.angles import TURN
from circopula.models.checks.cycles import DAY, could_show_cycle
from circopula.models.data.values import Arguments
from circopula.models.linked.links import Leader
from circopula.models.linked.trends import HARMONIC_COUNTS, LinearTrend, linear_trend
from circopula.models.specification.terms import HOURS

DIRECTION = "direction"
CLOCKS = {"day": DAY, "year": HOURS["y"]}  # their periods in hours
WAVES = {"cos": np.cos, "sin": np.sin}
EPOCH = np.datetime64("2000-01-01")  # at which both clocks have the phase 0

# The limits below are chosen, not measured.
# Two harmonics let a day or a year be lopsided. More would follow the weather of the record.
CLOCK_COUNTS = (0, 1, 2)
# A record this long shows all its seasons, though it may stop a few days short of a year.
SHORTEST_YEAR = pd.Timedelta(days=360)
# With fewer pairs of neighbours than this, their correlation is taken as 0.
FEWEST_NEIGHBOUR_PAIRS = 10

type Counts = Mapping[str, int]
"""The number of harmonics in each cycle: `DIRECTION`, or one of the `CLOCKS`."""


def _phases(leader: Leader, leading: xr.DataArray, cycle: str) -> np.ndarray:
    """The cycle's phase at each value of `leading`, flattened; NaN where it is unknown."""
    if cycle == DIRECTION:
        return leader.covered_phases(leading.to_numpy().ravel())
    if "time" not in leading.coords:
        return np.full(leading.size, np.nan)
    times = leading["time"].broadcast_like(leading).transpose(*leading.dims).to_numpy().ravel()
    return (times - EPOCH) / np.timedelta64(1, "h") * TURN / CLOCKS[cycle]


def _column_names(counts: Counts) -> list[str]:
    """The waves' names, such as "cos(2 direction)"."""
    return [
        f"{wave}({order} {cycle})"
        for cycle, count in counts.items()
        for order in range(1, count + 1)
        for wave in WAVES
    ]


def counts_in(columns: Sequence[str]) -> Counts:
    """The number of harmonics that these named waves have in each cycle."""
    return {
        cycle: sum(column.endswith(f" {cycle})") for column in columns) // len(WAVES)
        for cycle in (DIRECTION, *CLOCKS)
    }


def waves_at(leader: Leader, leading: xr.DataArray, columns: Iterable[str]) -> pd.DataFrame:
    """The named waves, with a row for each value of `leading`.

    Where a phase is unknown its waves are zero, which gives the series' mean.
    """
    phases, waves = {}, {}
    for column in columns:
        wave, order, cycle = re.findall(r"\w+", column)
        if cycle not in phases:
            phases[cycle] = _phases(leader, leading, cycle)
        waves[column] = np.nan_to_num(WAVES[wave](int(order) * phases[cycle]))
    return pd.DataFrame(waves, index=range(leading.size))


def _visible_clocks(leader: Leader) -> list[str]:
    """The clocks that the record is long and fine enough to show."""
    times = leader.angles.layout.axes.get("time")
    if not isinstance(times, pd.DatetimeIndex):
        return []
    clocks = []
    if could_show_cycle(leader.angles, DAY):
        clocks.append("day")
    if times[-1] - times[0] >= SHORTEST_YEAR:
        clocks.append("year")
    return clocks


def _formula(columns: list[str]) -> str | None:
    return " + ".join(f"`{column}`" for column in columns) or None


class Harmonics:
    """Chooses how many harmonics a speed has, by least squares on the log speeds."""

    def __init__(self, leader: Leader, speeds: xr.DataArray) -> None:
        self.leader = leader
        self.leading = leader.angles.labelled()
        self.moving = ((speeds > 0) & self.leading.notnull()).to_numpy().ravel()
        self.log_speeds = np.log(speeds.to_numpy().ravel()[self.moving])

    def _trend(self, cycle: str, values: np.ndarray, counts: Sequence[int]) -> LinearTrend:
        return linear_trend(_phases(self.leader, self.leading, cycle)[self.moving], values, counts)

    def of_direction(self) -> int:
        return self._trend(DIRECTION, self.log_speeds, HARMONIC_COUNTS).harmonics

    def of_clocks(self) -> Counts:
        """The clocks that the speed follows. The year is fitted to what the day leaves."""
        counts, residuals = {}, self.log_speeds
        for clock in _visible_clocks(self.leader):
            count, residuals = self._trend(clock, residuals, CLOCK_COUNTS)
            if count:
                counts[clock] = count
        return counts

    def _residuals(self, counts: Counts) -> np.ndarray:
        """What is left of the log speeds when each cycle's series is taken out in turn."""
        residuals = self.log_speeds
        for cycle, count in counts.items():
            residuals = self._trend(cycle, residuals, [count]).residuals
        return residuals

    def _variance_given_neighbour(
        self, residuals: np.ndarray, neighbours: tuple[np.ndarray, np.ndarray]
    ) -> float:
        """The variance that is left when each residual is regressed on its neighbour's."""
        angles = self.leader.angles
        with_gaps = np.full(self.moving.size, np.nan)
        with_gaps[self.moving] = residuals
        table = angles.placed(with_gaps.reshape(len(angles.table), -1), np.nan)
        first, second = (pd.Series(table[:, points].ravel()) for points in neighbours)
        correlation = np.nan_to_num(first.corr(second, min_periods=FEWEST_NEIGHBOUR_PAIRS))
        return float(residuals.var() * (1 - correlation**2))

    def follows_between_neighbours(self, count: int) -> bool:
        """Whether so many harmonics help to tell a speed from its neighbour's, or do no harm.

        A rose's lobes come from whole storms. From one reading to the next a speed may not follow
        the vane through them, and a law that says it does takes the vane's jitter for gusts.
        """
        closest = next(iter(self.leader.angles.neighbour_pairs().values()), None)
        if count == 0 or closest is None:
            return True
        tied = self._variance_given_neighbour(self._residuals({DIRECTION: count}), closest)
        return tied <= self._variance_given_neighbour(self.log_speeds, closest)

    def formulas(self, of_scale: Counts) -> Arguments:
        """The arguments of the speed's ready model, whose scale has these harmonics.

        Those of its shape are chosen on the absolute residuals, and are no more than the scale's.
        """
        of_shape, spreads = {}, abs(self._residuals(of_scale))
        for cycle, most in of_scale.items():
            allowed = [count for count in HARMONIC_COUNTS if count <= most]
            of_shape[cycle], spreads = self._trend(cycle, spreads, allowed)
        scale_columns = _column_names(of_scale)
        return {
            "mean": _formula(scale_columns),
            "concentration": _formula(_column_names(of_shape)),
            "data": waves_at(self.leader, self.leading, scale_columns) if scale_columns else None,
        }
