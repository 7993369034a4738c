"""A time axis: numbers or dates, on a lattice or not."""

import contextlib
from dataclasses import dataclass
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from circopula.models.data import lattices
from circopula.models.data.lattices import Exact, Lattice, Time
from circopula.models.data.values import Arguments, Values

# The limits in this file are chosen, not measured.
# Lattice points for each observed time. A lattice kernel works on the empty points too, so a
# sparser record is left to a kernel in continuous time.
MOST_POINTS_PER_TIME = 50
# Steps from this long follow the local clock. It is the day on which summer time begins.
SHORTEST_DAY = pd.Timedelta(hours=23)
# Fewer dates than this could follow some zone's summer time by chance.
FEWEST_TO_GUESS_A_ZONE = 5
# If a smaller share of readings have one at the next time, lags count readings and not times.
LEAST_SHARE_ADJACENT = 1 / 4

# Dates with offsets name no zone. These stand for the moments at which most clocks change.
SUMMER_TIME_ZONES = (
    "Europe/Berlin",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "America/Anchorage",
    "America/Halifax",
    "America/Santiago",
    "America/Sao_Paulo",
    "Australia/Sydney",
    "Australia/Adelaide",
    "Pacific/Auckland",
    "Asia/Jerusalem",
    "Africa/Cairo",
)

type Spacing = str | Lattice
"""What the models take as `spacing`; or the lattice of a fit, for other angles to keep."""


def as_times(times: Values) -> pd.Index:
    """Numbers, or dates in UTC without a zone."""
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not pd.api.types.is_numeric_dtype(index):
        try:
            in_utc = pd.to_datetime(index, format="ISO8601", utc=True)
            index = pd.DatetimeIndex(in_utc).tz_localize(None)
        except (ValueError, TypeError):
            raise ValueError("Times must be numbers, datetimes or ISO 8601 dates.") from None
    if index.hasnans:
        raise ValueError("Some times are missing. Drop those angles.")
    return index.rename(None)


def has_zone(times: Values) -> bool:
    """Whether dates carry a zone or an offset, so that `as_times` gives true UTC."""
    index = pd.Index(times)
    if not len(index) or index.dtype.kind not in "MO" or isinstance(index, pd.PeriodIndex):
        return False
    return pd.Timestamp(index[0]).tz is not None


def on_clock(values: Values, zone: str | None) -> Values:
    """Convert zoned dates, or an index of them, to the clock times of `zone`, without a zone."""
    if zone in (None, "UTC"):
        return values
    if isinstance(values, tuple):
        return tuple(on_clock(part, zone) for part in values)
    if isinstance(values, pd.Series | pd.DataFrame) and getattr(values.index, "tz", None):
        return values.tz_convert(zone).tz_localize(None)
    with contextlib.suppress(ValueError, TypeError):  # not dates: others say what is wrong
        if has_zone(values):
            return as_times(values).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return values


def _zone_named(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def zone_of(times: Values) -> ZoneInfo | None:
    """The named zone that dates carry, if any."""
    index = pd.Index(times)
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return None
    # A zone from dateutil prints as tzfile('/usr/share/zoneinfo/Europe/Rome').
    return _zone_named(str(index.tz).rpartition("zoneinfo/")[2].removesuffix("')"))


def _lattices_of_dates(dates: pd.DatetimeIndex, zone: ZoneInfo | None) -> list[Lattice]:
    """The lattices that hold two or more increasing dates, the likeliest first."""
    candidates = lattices.monthly(dates) + lattices.exact(dates)
    if zone is not None:
        # Where both hold, days and months follow the local clock, and hours run on.
        if (dates[1:] - dates[:-1]).min() >= SHORTEST_DAY:
            candidates = lattices.local(dates, zone) + candidates
        else:
            candidates = candidates + lattices.local(dates, zone)
    if candidates or len(dates) < FEWEST_TO_GUESS_A_ZONE:
        return candidates
    for guess in filter(None, map(_zone_named, SUMMER_TIME_ZONES)):
        if candidates := lattices.local(dates, guess):
            return candidates
    return []


def find_lattice(times: pd.Index, zone: ZoneInfo | None = None) -> Lattice | None:
    """The lattice that holds increasing times with the fewest gaps; None if they are uneven."""
    if len(times) < 2 or pd.api.types.is_integer_dtype(times):
        return next(iter(lattices.exact(times)), None)
    if isinstance(times, pd.DatetimeIndex):
        candidates = _lattices_of_dates(times, zone)
    else:
        candidates = lattices.exact(times)
        if not candidates or times.dtype == "float32":
            candidates = lattices.rounded(times) + candidates

    def steps_to_last(lattice: Lattice) -> float:
        return lattice.steps(times[0], times[-1:])[0]

    return min(candidates, key=steps_to_last, default=None)


def _lattice_for(labels: pd.Index, spacing: Spacing, zone: ZoneInfo | None) -> Lattice | None:
    """The lattice of these times under the argument `spacing`; None if they are uneven."""
    if isinstance(spacing, Lattice):
        return spacing
    if spacing == "exact":
        return next(iter(lattices.exact(labels)), None)
    if spacing == "noleap":
        if isinstance(labels, pd.DatetimeIndex) and len(labels) > 1:
            candidates = lattices.monthly(labels) + lattices.no_leap(labels)
            if candidates:
                return candidates[0]
    elif spacing != "auto":
        zone = zone or _zone_named(str(spacing))
        if zone is None:
            raise ValueError(
                'spacing must be "auto", "exact", "noleap" or a zone such as "Europe/Rome", '
                f"not {spacing!r}."
            )
    return find_lattice(labels, zone)


def _spacing_name(grid: Lattice, spacing: Spacing) -> str:
    """The `spacing` that finds this grid again from labels without a zone."""
    if isinstance(grid, lattices.NoLeap):
        return "noleap"
    if spacing == "exact":
        return "exact"
    return str(grid.zone or "auto")


def _successive_readings(present: np.ndarray, lag: int) -> np.ndarray:
    """The times (2, pair) of each reading in `present` (row, time) and of the `lag`-th after it."""
    rows, times = np.nonzero(present)
    in_one_row = rows[:-lag] == rows[lag:]
    return np.stack([times[:-lag], times[lag:]])[:, in_one_row]


def lag_pairs(present: np.ndarray, lag: int) -> np.ndarray:
    """The pairs (2, pair) of times that are `lag` apart. `present` (row, time) marks the readings.

    If readings are seldom at adjacent times, the pairs are `lag` readings apart instead.
    """
    n_adjacent = (present[:, 1:] & present[:, :-1]).sum()
    if n_adjacent < LEAST_SHARE_ADJACENT * present.sum():
        return np.unique(_successive_readings(present, lag), axis=1)
    earlier = np.arange(present.shape[1] - lag)
    return np.stack([earlier, earlier + lag])


def _require_increasing(labels: pd.Index) -> None:
    if not (labels.is_monotonic_increasing and labels.is_unique):
        raise ValueError(
            "Times must increase strictly. Sort them; repeated times suggest several series."
        )


@dataclass(frozen=True)
class TimeAxis:
    """The times of a series, and their places for a kernel.

    A kernel on the lattice counts in its steps. Any other counts dates in hours.
    """

    labels: pd.Index
    lattice: bool
    """Whether the kernel works on the lattice."""
    grid: Lattice
    """The lattice of even times; for uneven ones, steps of their median gap."""
    pace: int
    """The steps of the grid in one step of a forecast."""
    spacing: str
    """The argument that finds the grid again from the labels alone."""

    @classmethod
    def of(
        cls, labels: pd.Index, spacing: Spacing, zone: ZoneInfo | None, lattice: bool | None
    ) -> "TimeAxis":
        """The axis is on a lattice if the times allow that, unless `lattice` is False."""
        _require_increasing(labels)
        grid = _lattice_for(labels, spacing, zone)
        on_lattice = False
        if grid is not None and lattice is not False:
            n_steps = grid.steps(labels[0], labels)[-1]
            on_lattice = bool(n_steps < MOST_POINTS_PER_TIME * len(labels))
        pace = 1
        if not on_lattice and len(labels) > 1:  # then a forecast steps by the median gap
            median = (len(labels) - 1) // 2
            if grid is None or isinstance(grid, Exact):
                grid = Exact((labels[1:] - labels[:-1]).sort_values()[median])
            else:
                pace = int(np.sort(np.diff(grid.steps(labels[0], labels)))[median])
        assert grid is not None  # a single time is always even
        return cls(labels, on_lattice, grid, pace, _spacing_name(grid, spacing))

    def after(self, start: Time, steps: Values) -> pd.Index:
        """The times so many steps of a forecast after the label `start`."""
        return self.grid.after(start, self.pace * np.asarray(steps))

    @property
    def _dated(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex)

    def points(self, times: pd.Index) -> np.ndarray:
        """Times as the kernel's points (time, 1), counted from the first label."""
        if isinstance(times, pd.DatetimeIndex) != self._dated:
            raise ValueError(
                f"The fit's times are {'dates' if self._dated else 'numbers'}; give the same."
            )
        if self.lattice:
            return self.grid.steps(self.labels[0], times)[:, None]
        unit = pd.Timedelta(hours=1) if self._dated else 1
        return np.asarray((times - self.labels[0]) / unit, dtype=float)[:, None]

    @property
    def places(self) -> np.ndarray:
        """Where the labels lie among the kernel's own points."""
        if self.lattice:
            return self.points(self.labels)[:, 0].astype(int)
        return np.arange(len(self.labels))

    def stride(self, present: np.ndarray) -> int:
        """The greatest common divisor of the steps between readings in `present` (row, time)."""
        if not self.lattice:
            return 1
        gaps = np.diff(self.places[_successive_readings(present, 1)], axis=0)
        return max(int(np.gcd.reduce(gaps, axis=None, initial=0)), 1)

    def filled(self) -> pd.Index:
        """The labels of the kernel's own points."""
        size = self.places[-1] + 1
        return self.labels if size == len(self.labels) else self.after(self.labels[0], range(size))

    def for_other(self, labels: pd.Index, zone: ZoneInfo | None) -> Arguments:
        """The arguments `times` and `spacing` that put other angles on this axis's steps.

        Labels that merely count from 0 stand for the fit's own times if they are as many, and
        otherwise for steps from its first time.
        """
        if labels.equals(pd.RangeIndex(len(labels))):
            if len(labels) == len(self.labels):
                labels = self.labels
            else:
                labels = self.after(self.labels[0], range(len(labels)))
        unlike = ValueError(f"The other angles need times like the fit's, {self.grid} apart.")
        if isinstance(labels, pd.DatetimeIndex) != self._dated:
            raise unlike
        _require_increasing(labels)
        # A few times may not show the calendar or the rounding that the fit's did.
        if self.grid.holds(labels) and (self.lattice or self.spacing != "exact"):
            return {"times": labels, "spacing": self.grid}
        other = _lattice_for(labels, self.spacing, zone)
        if self.lattice and len(labels) > 1 and not (other and other.has_step_of(self.grid)):
            raise unlike
        return {"times": labels, "spacing": other or self.spacing}

    def wanted(self, at: Values | None, ahead: int | None) -> pd.Index:
        """The times that `predict(at, ahead=ahead)` asks for; without either, the fitted ones."""
        if ahead is None:
            if at is not None and np.ndim(at) == 0:
                raise ValueError(
                    f"For {at} steps beyond the end use ahead={at}; for times, a list."
                )
            return self.labels if at is None else self._checked_on_lattice(as_times(at))
        if at is not None or not isinstance(ahead, int | np.integer) or ahead < 1:
            raise ValueError("Give either the times or ahead=, a whole number of steps from 1 up.")
        return self.after(self.labels[-1], range(1, ahead + 1))

    def _checked_on_lattice(self, times: pd.Index) -> pd.Index:
        if not self.lattice:
            return times
        between = self.points(times)[:, 0] % 1 != 0
        if between.any():
            utc = " Dates without a zone are in UTC." if self.grid.zone else ""
            raise ValueError(
                f"{times[between][0]} lies between the fit's times, which are {self.grid} apart."
                f'{utc} A fit with kernel="car1" (ContinuousAR1) predicts at any time.'
            )
        return times
