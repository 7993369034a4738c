"""CF times, in any calendar, as dates.

Such a time counts units since an origin, as in "hours since 1950-01-01". Within this module every
span of time is a count of microseconds.
"""

import re
from datetime import timedelta
from typing import NamedTuple

import cftime
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from circopula.reading.cells.dates import Dates
from circopula.reading.errors import quote

type Counts = NDArray[np.int64]
type Mask = NDArray[np.bool_]

_MILLISECOND = 1000
_SECOND = 1000 * _MILLISECOND
_MINUTE = 60 * _SECOND
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR
_UNIT_NAMES = {
    0.001: "nanosecond nanosec ns",
    1: "microsecond microsec us",
    _MILLISECOND: "millisecond millisec msec ms",
    _SECOND: "second sec s",
    _MINUTE: "minute min",
    _HOUR: "hour hr h",
    _DAY: "day d",
    7 * _DAY: "week",
}
_UNIT_LENGTHS = {name: length for length, names in _UNIT_NAMES.items() for name in names.split()}
_MONTHS_IN_UNIT = {"month": 1, "calendar_month": 1, "year": 12, "yr": 12, "common_year": 12}
# "degrees from north" counts no time.
_TIME_UNITS = re.compile(r"(?!deg|rad)(?P<unit>\w+) +(?:since|after|from) +(?P<origin>.+)")
_ORIGIN = re.compile(
    r"(?P<year>-?\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
    r"(?:[ t_]+(?P<hour>\d\d?)(?:: ?(?P<minute>\d\d?)(?:: ?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:z|utc?|gmt)? *"
    r"(?:(?P<sign>[-+ ])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)? *(?:utc)?"
)
_CALENDAR_SYNONYMS = {
    "": "standard",
    "gregorian": "standard",
    "utc": "standard",
    "365": "noleap",
    "365_day": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
    "360": "360_day",
}
_GREGORIAN_REFORM = np.datetime64("1582-10-15", "us")  # "standard" is Julian before this day
_FIRST_DATE = np.datetime64("0001-01-01", "us")  # these two bound Python's own dates
_LAST_DATE = np.datetime64("9999-12-31", "us")

_MAX_COUNT = 1e19  # just beyond a signed 64-bit integer; a larger number is a fill value
# Enough to reach the last date from the origin of Julian day numbers, 4713 BC.
_MAX_ELAPSED = 15_000 * 365 * _DAY
# The share of its unit by which a time moves when written to five decimals, and a little more.
_FIVE_DECIMALS_ERROR = 5.1e-6
# Chosen, not measured: months this near to whole or half ones were meant as those.
_HALF_MONTH_TOLERANCE = 0.01


class _Origin(NamedTuple):
    """The instant from which times count."""

    day: cftime.datetime
    after_midnight: int  # from that day's start in UTC


def calendar_name(calendar: str) -> str:
    return _CALENDAR_SYNONYMS.get(calendar.lower(), calendar.lower())


def counts_time(units: str) -> bool:
    """Tell whether the units are like "hours since 1950-01-01"."""
    return bool(_TIME_UNITS.fullmatch(units.lower()))


def unit_length(units: str) -> float | None:
    """Return the microseconds in a unit such as "hours", or None if it has no fixed length."""
    units = units.lower()
    return _UNIT_LENGTHS.get(units) or _UNIT_LENGTHS.get(units.removesuffix("s"))


def decode_times(
    name: str, values: np.ndarray, units: str, calendar: str, notes: list[str]
) -> tuple[np.ndarray, str]:
    """Return dates in UTC and no units; or, where there are no dates, numbers and their units."""
    notes_if_decoded: list[str] = []
    try:
        times, is_known = _decode(name, values, units.lower(), calendar, notes_if_decoded)
    except (ValueError, OverflowError):
        notes.append(
            f"{quote(name)} is counted in plain numbers, since {quote(units)} "
            f"in the calendar {quote(calendar)} gives no dates."
        )
        return values, units
    notes += notes_if_decoded
    are_dates = times.dtype.kind == "M"
    column = np.full(values.shape, "NaT" if are_dates else np.nan, times.dtype)
    column[is_known] = times
    if are_dates:
        return column, ""
    _, since_origin = units.split(maxsplit=1)
    return column, f"days {since_origin}"


def count_dates(dates: NDArray[np.object_]) -> tuple[np.ndarray, str, str] | None:
    """Return cftime's dates as numbers, with their units and calendar. None for other objects."""
    is_date = np.array([isinstance(date, cftime.datetime) for date in dates.flat])
    if not is_date.any():
        return None
    known_dates = dates.ravel()[is_date]
    calendar = known_dates[0].calendar or "standard"
    units = f"seconds since {known_dates[0].year:04}-01-01"
    seconds = np.full(dates.size, np.nan)
    seconds[is_date] = cftime.date2num(known_dates, units, calendar)
    return seconds.reshape(dates.shape), units, calendar


def without_jitter(dates: Dates, units: str, stored_type: np.dtype) -> Dates:
    """Round dates that xarray has made from floating-point numbers, as `decode_times` would."""
    match = _TIME_UNITS.fullmatch(units.lower())
    if not match:
        return dates
    origin = _ORIGIN.match(match["origin"])
    length = unit_length(match["unit"])
    is_known = ~np.isnat(dates)
    if not (origin and length and is_known.any()):
        return dates
    dates = dates.astype("datetime64[us]")
    # Only the size of the stored numbers matters, so the origin's month is near enough.
    elapsed = dates[is_known] - _month(int(origin["year"]), int(origin["month"] or 1))
    largest_stored = stored_type.type(abs(elapsed.astype(np.int64)).max() / length)
    rounded = _roundest(dates[is_known].astype(np.int64), largest_stored, length)
    dates[is_known] = rounded.astype(dates.dtype)
    return dates


def _decode(
    name: str, values: np.ndarray, units: str, calendar: str, notes: list[str]
) -> tuple[np.ndarray, Mask]:
    """Return the dates, or else days, of those values that have one, and which values they are.

    Raises ValueError or OverflowError if the values cannot be times in these units.
    """
    is_known = abs(values) < _MAX_COUNT
    match = _TIME_UNITS.fullmatch(units)
    if not match or not is_known.any():
        raise ValueError(units)
    origin = _parse_origin(match["origin"], calendar)

    if months_in_unit := _MONTHS_IN_UNIT.get(match["unit"].removesuffix("s")):
        is_known = _within_reach(values, is_known, months_in_unit * 31 * _DAY)
        notes.append(f"{quote(name)} was taken to count the calendar's months or years.")
        days = _after_months(origin.day, values[is_known].astype(float) * months_in_unit)
        return _within_history(days + np.timedelta64(origin.after_midnight, "us")), is_known

    length = unit_length(match["unit"])
    if length is None:
        raise ValueError(units)
    is_known = _within_reach(values, is_known, length)
    elapsed = _since_midnight(values[is_known], length, origin.after_midnight)
    dates = _real_dates(name, origin.day, elapsed, notes)
    if dates is None:
        notes.append(
            f"{quote(name)} is counted in plain days, since its calendar, "
            f"{quote(calendar)}, has other days than the real one."
        )
        return (elapsed - origin.after_midnight) / _DAY, is_known
    return _within_history(dates), is_known


def _within_reach(values: np.ndarray, is_known: Mask, length: float) -> Mask:
    """Return the known values without any that is absurdly far from the origin.

    One absurd number is a fill value that was not declared. Several are no times: ValueError.
    """
    is_near = is_known & (abs(values.astype(float)) * length < _MAX_ELAPSED)
    if np.unique(values[is_known & ~is_near]).size > 1 or not is_near.any():
        raise ValueError("The numbers are too large to be times.")
    return is_near


def _within_history(dates: Dates) -> Dates:
    """Return the dates with NaT for one beyond the years 1 to 9999. Several raise ValueError."""
    is_beyond = (dates < _FIRST_DATE) | (dates > _LAST_DATE)
    if is_beyond.all() or np.unique(dates[is_beyond]).size > 1:
        raise ValueError("The dates are beyond the years 1 to 9999.")
    return np.where(is_beyond, np.datetime64("NaT", "us"), dates)


def _parse_origin(text: str, calendar: str) -> _Origin:
    match = _ORIGIN.fullmatch(text)
    if not match:  # pandas knows further spellings
        match = _ORIGIN.fullmatch(pd.Timestamp(text.upper()).isoformat().lower())
    if not match:
        raise ValueError(text)
    year, month, day = (int(part or 1) for part in match.group("year", "month", "day"))
    hour, minute, second = (float(part or 0) for part in match.group("hour", "minute", "second"))
    minutes_ahead = 60 * float(match["zone_hours"] or 0) + float(match["zone_minutes"] or 0)
    if match["sign"] == "-":
        minutes_ahead = -minutes_ahead
    if year == 0 and calendar == "standard":  # which has no such year
        calendar = "proleptic_gregorian"
    after_midnight = round(((60 * hour + minute - minutes_ahead) * 60 + second) * _SECOND)
    return _Origin(cftime.datetime(year, month, day, calendar=calendar), after_midnight)


def _since_midnight(values: np.ndarray, length: float, after_midnight: int) -> Counts:
    """Return the microseconds from the start of the origin's day, for counts of a unit's `length`.

    Fractions of a unit lose the jitter that they get from their few digits.
    """
    if values.dtype.kind != "f":
        integers = values.astype(np.int64)
        elapsed = integers * int(length) if length >= 1 else integers // round(1 / length)
        return elapsed + after_midnight
    counts = values.astype(float)
    if length < 1:  # nanoseconds, which are counted as microseconds from here on
        counts = counts * length
        length = 1
    # Whole units are multiplied as integers, since a float could not hold every microsecond.
    fraction, whole = np.modf(counts)
    elapsed = whole.astype(np.int64) * int(length) + np.rint(fraction * length).astype(np.int64)
    elapsed += after_midnight
    return _roundest(elapsed, abs(values).max(), length) if fraction.any() else elapsed


def _roundest(elapsed: Counts, largest_stored: np.floating, length: float) -> Counts:
    """Return the roundest times that the stored numbers cannot tell from these, still distinct."""
    resolution = float(np.spacing(largest_stored)) * length + 1
    n_distinct = np.unique(elapsed).size
    for step in (_HOUR, 10 * _MINUTE, _MINUTE, _SECOND, _MILLISECOND):
        rounded = (elapsed + step // 2) // step * step
        tolerance = resolution
        if step > _SECOND:
            tolerance = max(resolution, _FIVE_DECIMALS_ERROR * length)
        if abs(rounded - elapsed).max() <= tolerance and np.unique(rounded).size == n_distinct:
            return rounded
    return elapsed


def _month(year: Counts | int, month: Counts | int) -> np.ndarray:
    """Return NumPy's months. A month beyond 1 to 12 runs on into another year."""
    return np.asarray((year - 1970) * 12 + month - 1).astype("datetime64[M]")


def _start_and_length(months: np.ndarray) -> tuple[Dates, Counts]:
    start = months.astype("datetime64[us]")
    end = (months + np.timedelta64(1, "M")).astype("datetime64[us]")
    return start, (end - start).astype(np.int64)


def _as_timedeltas(microseconds: np.ndarray) -> np.ndarray:
    return microseconds.astype("timedelta64[us]")


def _after_months(origin: cftime.datetime, months: np.ndarray) -> Dates:
    """Return the origin's day so many real months on. A fraction is one of the month reached."""
    nearest_halves = np.rint(2 * months) / 2
    if abs(nearest_halves - months).max() < _HALF_MONTH_TOLERANCE:
        months = nearest_halves
    whole, fraction = np.divmod(months, 1)
    start, length = _start_and_length(_month(origin.year, origin.month + whole.astype(np.int64)))
    into_month = np.minimum((origin.day - 1) * _DAY, length - _DAY)  # the 31st may not exist
    return start + _as_timedeltas(into_month + np.rint(fraction * length))


def _real_dates(
    name: str, origin: cftime.datetime, elapsed: Counts, notes: list[str]
) -> Dates | None:
    """Return Gregorian dates for the times `elapsed` since the start of the origin's day.

    Another calendar keeps its own years, months and days where those can stand as real dates.
    Where they cannot, Julian dates are converted, and a model's calendar gives None.
    """
    calendar = origin.calendar
    converted = None
    if calendar in ("standard", "proleptic_gregorian", "julian"):  # their days are real ones
        epoch = cftime.datetime(1970, 1, 1, calendar="standard")
        epoch_to_origin = (origin.toordinal() - epoch.toordinal()) * _DAY
        converted = (elapsed + epoch_to_origin).astype("datetime64[us]")
        if calendar == "proleptic_gregorian":
            return converted
        if calendar == "standard" and converted.max() >= _GREGORIAN_REFORM:
            return converted

    distinct, positions = np.unique(elapsed, return_inverse=True)
    namesakes = _dates_of_the_same_name(origin, distinct)
    if namesakes is not None:
        remark = ", which has no 29 February" if calendar == "noleap" else ""
        notes.append(f"{quote(name)} has the dates of the calendar {quote(calendar)}{remark}.")
        return namesakes[positions]
    if converted is not None:
        notes.append(f"The Julian dates of {quote(name)} were converted to Gregorian ones.")
    return converted


def _dates_of_the_same_name(origin: cftime.datetime, elapsed: Counts) -> Dates | None:
    """Return the real dates that are written like the calendar's own, for rising `elapsed`.

    None if some do not exist, or they would not be as far apart. That does not hold against
    monthly values, nor against the calendar "noleap", whose missing day the table's clock knows.
    """
    day_counts, positions = np.unique(elapsed // _DAY, return_inverse=True)
    days = (origin + timedelta(days=int(count)) for count in day_counts)
    fields = np.array([(date.year, date.month, date.day, date.daysinmonth) for date in days])
    year, month, day, days_in_month = fields[positions].T
    start, real_length = _start_and_length(_month(year, month))
    time_of_day = elapsed % _DAY
    into_month = (day - 1) * _DAY + time_of_day

    is_monthly = (np.diff(elapsed) >= 28 * _DAY).all() and np.diff(start).all()
    if is_monthly:
        # The middle or last day of the model's month stands for that of the real month.
        on_last_day = real_length - _DAY + time_of_day
        if (2 * into_month == days_in_month * _DAY).all() and origin.calendar != "360_day":
            into_month = real_length // 2
        elif (day == days_in_month).all():
            into_month = on_last_day
        return start + _as_timedeltas(np.minimum(into_month, on_last_day))

    dates = start + _as_timedeltas(into_month)
    all_exist = (into_month < real_length).all()
    as_far_apart = (np.diff(dates).astype(np.int64) == np.diff(elapsed)).all()
    return dates if origin.calendar == "noleap" or (all_exist and as_far_apart) else None
