"""The ways in which times can be evenly spaced: exactly, up to rounding, or by the calendar.

The functions `exact`, `monthly`, `no_leap`, `local` and `rounded` each take increasing times. They
list the lattices of their kind that hold those times, the likeliest first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

# The limits in this file are chosen, not measured.
# A time within this share of a step of a point is that point: more than a double's rounding error,
# and less than any real irregularity.
EXACT_SLACK = 1e-6
# The most rounding, as a share of the step, that still leaves a step to be seen.
COARSEST_ROUNDING = 1 / 8
# The chance, at most, that uneven times pass for rounded even ones.
MOST_CHANCE_OF_COINCIDENCE = 1e-4
# Rounding spreads the residuals of the true line over one error. A fitted line is allowed more.
WIDEST_RESIDUALS = 1.5
# A step is tried as 1/n down to here, which takes in a minute as 1/1440 of a day.
SMALLEST_FRACTION = 1e-4
# Times with more decimals than this are taken as not rounded: a double has few digits to spare.
MOST_DECIMALS = 12

DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
COMMON_YEAR = 365 * DAY
BEFORE_LEAP_DAY = (31 + 28) * DAY
SHORTEST_MONTH = 28 * DAY
MEAN_MONTH = np.timedelta64(2_629_746, "s")  # a twelfth of the Gregorian year of 365.2425 days
CLOCK_CHANGE = pd.Timedelta(hours=1)

type Time = pd.Timestamp | np.number
type Step = pd.Timedelta | pd.DateOffset | np.number


class Lattice:
    """Evenly spaced times, which are numbers or dates in UTC."""

    step: Step
    slack: float = EXACT_SLACK
    """How far from a point, in steps, a time may lie and still mean that point."""
    zone: ZoneInfo | None = None

    def after(self, start: Time, steps: np.ndarray) -> pd.Index:
        """The times so many whole steps after the point `start`."""
        raise NotImplementedError

    def _steps(self, start: Time, times: pd.Index) -> np.ndarray:
        """As `steps`, before those on the lattice are rounded to whole numbers."""
        raise NotImplementedError

    def steps(self, start: Time, times: pd.Index) -> np.ndarray:
        """How many steps after `start` the times lie: whole numbers for those on the lattice."""
        steps = self._steps(start, times)
        whole = np.rint(steps)
        on_lattice = abs(steps - whole) < self.slack
        if not on_lattice.all():
            on_lattice |= self.after(start, whole.astype(int)) == times
        return np.where(on_lattice, whole, steps)

    def holds(self, times: pd.Index) -> bool:
        """Whether increasing times all lie on the lattice, the closest two a step apart."""
        steps = self.steps(times[0], times)
        return not (steps % 1).any() and (len(times) < 2 or np.diff(steps).min() == 1)

    def has_step_of(self, other: "Lattice") -> bool:
        if any(isinstance(step, float | np.floating) for step in (self.step, other.step)):
            return abs(self.step / other.step - 1) < max(self.slack, other.slack)
        return self.step == other.step

    def __str__(self) -> str:
        return str(self.step).removeprefix("0 days ").removesuffix(" 00:00:00")


@dataclass
class Exact(Lattice):
    step: Step

    def after(self, start: Time, steps: np.ndarray) -> pd.Index:
        return start + pd.Index(steps) * self.step

    def _steps(self, start: Time, times: pd.Index) -> np.ndarray:
        return np.asarray((times - start) / self.step, dtype=float)


@dataclass
class Rounded(Lattice):
    """Even numbers that were written with few decimals, or kept in few bits."""

    step: float
    origin: float
    decimals: int | None
    dtype: np.dtype
    slack: float = EXACT_SLACK

    def _position(self, times: pd.Index | Time) -> np.ndarray:
        return (np.asarray(times, float) - self.origin) / self.step

    def after(self, start: Time, steps: np.ndarray) -> pd.Index:
        times = self.origin + (np.rint(self._position(start)) + steps) * self.step
        times = times if self.decimals is None else times.round(self.decimals)
        return pd.Index(times.astype(self.dtype))

    def _steps(self, start: Time, times: pd.Index) -> np.ndarray:
        return self._position(times) - np.rint(self._position(start))


def _months(times: pd.Index | Time) -> np.ndarray:
    return np.asarray(times, "datetime64[us]").astype("datetime64[M]")


def _first_moment(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[us]")


@dataclass
class Monthly(Lattice):
    """One date every so many months. Subclasses say which."""

    months: int

    def __post_init__(self) -> None:
        self.step = pd.DateOffset(months=self.months)

    def _dates(self, months: np.ndarray) -> np.ndarray:
        """The lattice's date in each of these months."""
        raise NotImplementedError

    def after(self, start: pd.Timestamp, steps: np.ndarray) -> pd.Index:
        months = _months(start) + steps * self.months * MONTH
        return pd.Index(self._dates(months)).as_unit(start.unit)

    def _steps(self, start: Time, times: pd.Index) -> np.ndarray:
        whole = (_months(times) - _months(start)).astype(int) // self.months
        beyond = np.asarray(times) - self._dates(_months(start) + whole * self.months * MONTH)
        return whole + beyond / (self.months * MEAN_MONTH)

    def __str__(self) -> str:
        return "1 month" if self.months == 1 else f"{self.months} months"


@dataclass
class FromMonthStart(Monthly):
    """A fixed time after the month begins, or on its last day if the month is too short."""

    offset: np.timedelta64

    def _dates(self, months: np.ndarray) -> np.ndarray:
        last_day = _first_moment(months + MONTH) - DAY + self.offset % DAY
        return np.minimum(_first_moment(months) + self.offset, last_day)


@dataclass
class FromMonthEnd(Monthly):
    """A fixed time before the month ends."""

    offset: np.timedelta64

    def _dates(self, months: np.ndarray) -> np.ndarray:
        return _first_moment(months + MONTH) - self.offset


@dataclass
class MidPeriod(Monthly):
    """The middle of each month, quarter or year, as climate data label their means."""

    whole_days: bool

    def _dates(self, months: np.ndarray) -> np.ndarray:
        first = months - self.months // 2 * MONTH
        start, end = _first_moment(first), _first_moment(first + self.months * MONTH)
        middle = start + (end - start) // 2
        return middle.astype("datetime64[D]").astype(middle.dtype) if self.whole_days else middle


def _without_leap_days(times: pd.Index | Time) -> np.ndarray:
    """The time since 1970 in years of 365 days; NaT on 29 February."""
    dates = np.asarray(times, "datetime64[us]")
    years = dates.astype("datetime64[Y]")
    within_year = dates - years
    skipped = _leap_day(years) * (within_year >= BEFORE_LEAP_DAY)
    on_leap_day = (skipped > 0 * DAY) & (within_year < BEFORE_LEAP_DAY + DAY)
    elapsed = years.astype(int) * COMMON_YEAR + within_year - skipped
    return np.where(on_leap_day, np.timedelta64("NaT", "us"), elapsed)


def _leap_day(years: np.ndarray) -> np.ndarray:
    """One day for each leap year, and no time for the others."""
    return _first_moment(years + np.timedelta64(1, "Y")) - _first_moment(years) - COMMON_YEAR


@dataclass
class NoLeap(Lattice):
    """Even in a climate model's calendar, where 1 March always follows 28 February."""

    step: pd.Timedelta

    def after(self, start: pd.Timestamp, steps: np.ndarray) -> pd.Index:
        elapsed = _without_leap_days(start) + np.asarray(steps) * self.step.to_timedelta64()
        whole_years, within_year = np.divmod(elapsed, COMMON_YEAR)
        years = whole_years.astype("datetime64[Y]")
        dates = years + within_year + _leap_day(years) * (within_year >= BEFORE_LEAP_DAY)
        return pd.Index(dates).as_unit(start.unit)

    def _steps(self, start: Time, times: pd.Index) -> np.ndarray:
        elapsed = _without_leap_days(times) - _without_leap_days(start)
        # 29 February gets half a step, so that it lies on no point.
        return np.nan_to_num(elapsed / self.step.to_timedelta64(), nan=0.5)


def _wall_clock(times: pd.DatetimeIndex | pd.Timestamp, zone: ZoneInfo) -> pd.DatetimeIndex:
    return times.tz_localize("UTC").tz_convert(zone).tz_localize(None)


@dataclass
class Local(Lattice):
    """Even on the clocks of a zone, which may change to summer time."""

    on_clock: Lattice
    zone: ZoneInfo

    def __post_init__(self) -> None:
        self.step = self.on_clock.step

    def after(self, start: Time, steps: np.ndarray) -> pd.Index:
        clock = pd.DatetimeIndex(self.on_clock.after(_wall_clock(start, self.zone), steps))
        # Of an hour that comes twice take the first; for one that is skipped, the next.
        take_first = np.ones(len(clock), bool)
        zoned = clock.tz_localize(self.zone, ambiguous=take_first, nonexistent=CLOCK_CHANGE)
        return zoned.tz_convert(None)

    def _steps(self, start: Time, times: pd.Index) -> np.ndarray:
        return self.on_clock.steps(_wall_clock(start, self.zone), _wall_clock(times, self.zone))

    def __str__(self) -> str:
        return str(self.on_clock)


def exact(times: pd.Index) -> list[Lattice]:
    """Steps of the shortest gap. A single time gets steps of an hour, or of 1."""
    if len(times) < 2:
        return [Exact(pd.Timedelta(hours=1) if isinstance(times, pd.DatetimeIndex) else 1)]
    lattice = Exact((times[1:] - times[:-1]).min())
    return [lattice] if lattice.holds(times) else []


def monthly(times: pd.Index) -> list[Lattice]:
    months, dates = _months(times), np.asarray(times)
    step = int(np.diff(months).min().astype(int))
    if step == 0:
        return []
    from_start = FromMonthStart(step, (dates - _first_moment(months)).max())
    from_end = FromMonthEnd(step, _first_moment(months[0] + MONTH) - dates[0])
    # 30 June and 30 September are more likely the ends of quarters than their thirtieth days.
    is_late = from_start.offset >= SHORTEST_MONTH
    lattices: list[Lattice] = [from_end, from_start] if is_late else [from_start, from_end]
    lattices += [MidPeriod(step, whole_days=False), MidPeriod(step, whole_days=True)]
    return [lattice for lattice in lattices if lattice.holds(times)]


def no_leap(times: pd.Index) -> list[Lattice]:
    if len(times) < 2:
        return []
    elapsed = _without_leap_days(times)
    if np.isnat(elapsed).any():
        return []
    lattice = NoLeap(pd.Timedelta(np.diff(elapsed).min()))
    return [lattice] if lattice.holds(times) else []


def local(times: pd.Index, zone: ZoneInfo) -> list[Lattice]:
    clock = _wall_clock(times, zone)
    if (clock[1:] - clock[:-1]).min() <= CLOCK_CHANGE:  # such short steps run on through a change
        return []
    return [Local(lattice, zone) for lattice in monthly(clock) + exact(clock)]


def _count_steps(gaps: np.ndarray, error: float) -> np.ndarray:
    """Each time's whole number of steps from the first, given gaps that are off by `error`.

    Short gaps tell the step well enough to count longer ones, which tell it better.
    """
    counted = gaps <= gaps.min() + 2 * error
    step, longest = gaps[counted].mean(), gaps[counted].max()
    while not counted.all():
        longest *= 2
        counted = gaps <= longest
        step = gaps[counted].sum() / np.rint(gaps[counted] / step).sum()
    return np.concatenate([[0], np.rint(gaps / step).cumsum()])


def _plainest(value: float, suits: Callable[[float], bool]) -> float:
    """The number near `value` with the fewest digits that suits, such as 0.1 or 1/12."""
    fractions = [1 / round(1 / value)] if SMALLEST_FRACTION < value < 1 else []
    decimals = [float(f"{value:.{digits}g}") for digits in range(1, 16)]
    return next(filter(suits, [0.0, *decimals[:2], *fractions, *decimals[2:]]), value)


def _can_tell_a_step(gaps: np.ndarray, error: float) -> bool:
    """Whether the rounding is fine enough, and the times many enough, to show that they are even.

    Two times fix a lattice. Each further one falls within `error` of it by the chance below.
    """
    if error > COARSEST_ROUNDING * (gaps.min() + error):
        return False
    chance = 2 * (error / gaps.min())
    return not chance ** (len(gaps) - 1) > MOST_CHANCE_OF_COINCIDENCE


def _fit_rounded(
    values: np.ndarray, error: float, decimals: int | None, dtype: np.dtype
) -> list[Lattice]:
    """The lattice origin + k · step whose residuals span about `error` at most, if there is one."""
    gaps = np.diff(values)
    if not _can_tell_a_step(gaps, error):
        return []
    counts = _count_steps(gaps, error)

    def residual_span(step: float) -> float:
        return np.ptp(values - counts * step)

    step = np.polyfit(counts, values - values[0], 1)[0]
    if residual_span(step) > WIDEST_RESIDUALS * error:
        return []
    allowed_span = 1.001 * max(error, residual_span(step))  # a little more, for rounding error
    step = _plainest(step, lambda plain: residual_span(plain) <= allowed_span)
    origins = values - counts * step
    midrange = (origins.min() + origins.max()) / 2
    origin = _plainest(midrange, lambda plain: abs(origins - plain).max() <= allowed_span / 2)
    return [Rounded(step, origin, decimals, dtype, max(error / step, EXACT_SLACK))]


def _precision(values: np.ndarray) -> tuple[float, int]:
    """The error that the numbers' bits explain, and the decimals that they were written with.

    Doubles that once were singles, or were printed from singles, have a single's error.
    """
    with np.errstate(over="ignore"):
        singles = values.astype("float32")
    printed = singles.astype(str).astype(float)
    if (singles == values).all() or (printed == values).all():
        stored, written = singles, printed
    else:
        stored, written = values, values
    bit_error = 2 * float(np.spacing(abs(stored).max()))
    for decimals in range(MOST_DECIMALS + 1):
        if (written.round(decimals) == written).all():
            return bit_error, decimals
    return bit_error, 0


def rounded(times: pd.Index) -> list[Lattice]:
    """Even numbers, with only as much error forgiven as their own bits and decimals explain."""
    values, dtype = np.asarray(times, float), np.asarray(times).dtype
    bit_error, decimals = _precision(values)
    lattices = _fit_rounded(values, bit_error, None, dtype)
    if not lattices and decimals:  # whole numbers are taken at their word
        return _fit_rounded(values, bit_error + 10.0**-decimals, decimals, dtype)
    return lattices
