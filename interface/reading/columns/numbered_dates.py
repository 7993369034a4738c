"""Dates that were saved as numbers: 20240131, a spreadsheet's 45322.75, seconds since 1970."""

import re
from datetime import timedelta

import numpy as np
import pandas as pd

from circopula.reading.cells.dates import Dates, parse_dates, parse_day
from circopula.reading.cells.numeric import Floats
from circopula.reading.columns.stated_units import statements
from circopula.reading.errors import CellError, ReadError, quote
from circopula.reading.tables.table import Table

_SECONDS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_SINCE = re.compile(rf"({'|'.join(_SECONDS)})s? since (\d[^()]*)")
_DATE_NAME = re.compile("date|datum|fecha|^data$|日付|日期|дата")
_DURATION = re.compile(
    r"(?<![a-z])(?:[fpnμum]?s|secs?|seconds|mins?|minutes|h|hrs?|hours|frames?|steps?|m?jd)\)?$"
)
# Digits run together in other orders than the standard's, and how to say so.
_PACKINGS = {
    "%y%m%d": "yymmdd",
    "%y%m%d%H": "yymmddhh",
    "%y%m%d%H%M": "yymmddhhmm",
    "%d%m%Y": "ddmmyyyy",
    "%m%d%Y": "mmddyyyy",
    "%d%m%y": "ddmmyy",
    "%m%d%y": "mmddyy",
    "%Y%j": "yyyyddd",
}

# The thresholds below are chosen, not measured. Each balances dates that go unrecognised against
# counters and elapsed times that are taken for dates.
_EARLIEST_YEAR, _LATEST_YEAR = 1800, 2200  # of digits run together
_MIN_UNIX_TIME = 1e8  # seconds; in 1973
_MIN_SERIAL, _MAX_SERIAL = 20_000, 55_000  # a spreadsheet's days; in 1954 and 2050
# With no more distinct times than these, a pattern in them may be chance.
_TOO_FEW_FOR_EVENNESS = 10
_TOO_FEW_FOR_ROUNDING = 5
_TOO_FEW_FOR_MONTHS = 3
# The share of equal steps that a reading must exceed, when no name speaks for it.
_MIN_EVENNESS_OF_DATES = 0.8
_MIN_EVENNESS_OF_CLOCK = 0.9

_MAX_SECONDS = 1e12  # 30,000 years, well within what datetime64[us] holds
_MAX_DECIMALS = 9  # numbers with this many count as not rounded
_CLOCK_TICKS = (3600, 1800, 900, 600, 60, 1)  # the seconds to which loggers keep, coarsest first


def as_dates(table: Table, column: str, values: Floats) -> Dates | None:
    """Return the dates that a column's numbers stand for, or None if nothing shows that they do."""
    distinct = np.unique(values[~np.isnan(values)])
    if table.clock.dated is False or not distinct.size:
        return None
    stated = statements(table, column)
    for text in stated:
        if since := _SINCE.search(text):
            return _dates_since(table, column, values, unit=since[1], start=since[2])
    dates = packed_dates(values)
    if dates is not None:
        table.note(f"The numbers in {quote(column)} were read as dates, like 20240131.")
        return dates
    dates = _years_dot_months(values, distinct)
    if dates is not None:
        table.note(f"The numbers in {quote(column)} were read as years and months.")
        return dates
    is_named_unix = re.search("epoch|unix|posix", " ".join(stated))
    if distinct[0] > _MIN_UNIX_TIME and (table.clock.dated or is_named_unix):
        table.note(f"The numbers in {quote(column)} were read as Unix times, in UTC.")
        table.clock.zone = "UTC"
        return epoch_dates(values)
    if any(map(_DURATION.search, stated)):
        return None
    if distinct[0] > _MIN_SERIAL and distinct[-1] < _MAX_SERIAL:
        return _spreadsheet_dates(table, column, values)
    return _dates_in_another_order(table, column, values, distinct)


def as_hours(table: Table, column: str, values: Floats) -> Floats:
    """Return hours for clock times like 0950, 1000, 1010 if the name says so, else the numbers.

    Numbers that only look like such times are refused, since their steps would be misread.
    """
    distinct = np.unique(values[~np.isnan(values)])
    if not distinct.size or distinct[0] < 0 or distinct[-1] > 240_000 or (distinct % 1).any():
        return values
    stated = re.search("hhmm(?:ss)?", " ".join(statements(table, column)))
    likely_form = "hhmm" if distinct[-1] <= 2400 else "hhmmss"
    form = stated[0] if stated else likely_form
    hhmmss = values * 100 if form == "hhmm" else values
    hour = hhmmss // 10_000 % 100
    minute = hhmmss // 100 % 100
    second = hhmmss // 1 % 100
    if ((minute > 59) | (second > 59)).any():
        return values
    seconds = 3600 * hour + 60 * minute + second
    if stated:
        table.note(f"{quote(column)} has no dates, so it is counted in hours of a single day.")
        return seconds / 3600
    evenness_to_beat = max(_evenness(distinct), _MIN_EVENNESS_OF_CLOCK)
    is_more_even = _evenness(np.unique(seconds)) > evenness_to_beat
    is_long_enough = distinct.size > _TOO_FEW_FOR_EVENNESS and np.unique(hour).size > 2
    if is_more_even and is_long_enough and table.clock.dated is None:
        raise ReadError(
            f"{quote(column)} seems to hold clock times. Give --time the date's column too, "
            f"or end this one's name in ({form})."
        )
    return values


def epoch_dates(values: Floats) -> Dates:
    """Return the dates of Unix times in seconds, or in milli-, micro- or nanoseconds.

    The unit is the largest that puts them before about the year 5000, which is 1e11 seconds.
    """
    per_second = 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], np.nanmax(np.abs(values)))
    return _add_seconds(np.datetime64("1970-01-01", "us"), values / per_second)


def packed_dates(values: Floats) -> Dates | None:
    """Return dates if every number reads as one, like 202401, 20240131 or 202401311830."""
    known = ~np.isnan(values)
    distinct, positions = np.unique(values[known], return_inverse=True)
    if not distinct.size or (distinct % 1).any():
        return None
    n_digits = len(str(int(distinct[0])))
    if n_digits not in (6, 8, 10, 12, 14):
        return None
    parsed = []
    for value in distinct:
        digits = str(int(value))
        if len(digits) != n_digits or not _EARLIEST_YEAR <= int(digits[:4]) <= _LATEST_YEAR:
            return None
        day = parse_day(digits[:6] + (digits[6:8] or "01"), dayfirst=True)
        hour, minute, second = (int(digits[i : i + 2] or 0) for i in (8, 10, 12))
        if day is None or hour > 24 or minute > 59 or second > 59:
            return None
        parsed.append(day + timedelta(hours=hour, minutes=minute, seconds=second))
    dates = np.full(len(values), np.datetime64("NaT", "us"))
    dates[known] = np.array(parsed, dtype="datetime64[us]")[positions]
    return dates


def _years_dot_months(values: Floats, distinct: Floats) -> Dates | None:
    """Read 2024.12, 2025.01 as months. Only that step of 0.89 tells them from decimal years."""
    if not abs(distinct).max() < 10_000:
        return None
    has_two_decimals = np.allclose(distinct, distinct.round(2), rtol=0, atol=1e-9)
    if has_two_decimals and np.isclose(np.diff(distinct), 0.89).any():
        return packed_dates(np.round(values * 100))
    return None


def _add_seconds(start: np.datetime64, seconds: Floats) -> Dates:
    """Return the dates so long after `start`, with NaT for any that would overflow."""
    within = np.where(np.abs(seconds) < _MAX_SECONDS, seconds, np.nan)
    return start + np.round(within * 1e6).astype("timedelta64[us]")


def _dates_since(table: Table, column: str, values: Floats, unit: str, start: str) -> Dates | None:
    """Read "hours since 2024-01-01" and the like. Return None if `start` is no date."""
    try:
        origin = parse_dates([start.strip()], None, table.assumptions)[0]
    except CellError:
        return None
    table.note(f"The numbers in {quote(column)} were read as {unit}s since {quote(start)}.")
    seconds, _ = _undo_rounding(values, _SECONDS[unit])
    return _add_seconds(origin, seconds)


def _count_decimals(values: Floats) -> int:
    for decimals in range(_MAX_DECIMALS):
        if np.allclose(values.round(decimals), values, rtol=0, atol=1e-10):
            return decimals
    return _MAX_DECIMALS


def _undo_rounding(values: Floats, unit_seconds: float) -> tuple[Floats, bool]:
    """Return the values in seconds, and whether they are evidently clock times that were rounded.

    An hour is saved as 0.04167 days. If every value lies within its own rounding error of a tick
    of the clock, it is moved to that tick.
    """
    known = values[~np.isnan(values)]
    decimals = _count_decimals(known)
    max_error = 0.5001 * 10.0**-decimals * unit_seconds  # half of the last decimal place
    seconds = known * unit_seconds
    for tick in _CLOCK_TICKS:
        error = np.abs(seconds - np.round(seconds / tick) * tick).max()
        is_telling = max_error < tick / 4  # any value lies within half a tick of one
        if is_telling and error <= max_error:
            # Values such as 0.25 and 0.5 fall on ticks exactly, and so show nothing.
            was_rounded = error > max_error / 100 or (decimals == _MAX_DECIMALS and tick > 1)
            is_evident = was_rounded and np.unique(known).size > _TOO_FEW_FOR_ROUNDING
            return np.round(values * unit_seconds / tick) * tick, is_evident
    return values * unit_seconds, False


def _spreadsheet_dates(table: Table, column: str, values: Floats) -> Dates | None:
    """Read serial numbers as dates if their values, the source or the name speak for it."""
    seconds, are_clock_times = _undo_rounding(values, _SECONDS["day"])
    dates = _add_seconds(np.datetime64(table.clock.day_zero, "us"), np.round(seconds))
    name = statements(table, column)[-1]
    is_named_date = _DATE_NAME.search(name) and not table.declared[column].unit
    if are_clock_times or _are_monthly(dates) or table.clock.dated or is_named_date:
        table.note(f"The numbers in {quote(column)} were read as spreadsheet dates.")
        return dates
    table.note(
        f"{quote(column)} was read as plain numbers; if they are spreadsheet dates, "
        "time is counted in days."
    )
    return None


def _are_monthly(dates: Dates) -> bool:
    """Whether the dates all fall on one day of the month, or on its last."""
    days = pd.DatetimeIndex(dates).dropna().unique()
    if len(days) <= _TOO_FEW_FOR_MONTHS or not days.is_normalized:
        return False
    return bool(days.day.nunique() == 1 or days.is_month_end.all())


def _possible_orders(distinct: Floats) -> dict[str, Dates]:
    """Return the dates of the sorted numbers in each order, such as "ddmmyy", that fits all."""
    digits = pd.Index(distinct.astype(np.int64)).astype(str)
    dates_by_order = {}
    for form, order in _PACKINGS.items():
        if len(digits[-1]) not in (len(order), len(order) - 1):  # a leading zero may be lost
            continue
        padded = digits.str.zfill(len(order))
        if pd.to_datetime(padded[:50], format=form, errors="coerce").hasnans:
            continue  # a wrong order mostly fails early, which spares parsing the rest
        dates = pd.to_datetime(padded, format=form, errors="coerce")
        if dates.hasnans or dates.min().year < _EARLIEST_YEAR or dates.max().year > _LATEST_YEAR:
            continue
        dates_by_order[order] = dates.to_numpy("datetime64[us]")
    return dates_by_order


def _choose_order(name: str, distinct: Floats, dates_by_order: dict[str, Dates]) -> str | None:
    """Return the order that the name states, or else the one that makes uneven numbers even."""
    words = re.findall("[a-z]+", name)
    for order in dates_by_order:
        if order in words:
            return order
    if len(distinct) <= _TOO_FEW_FOR_EVENNESS:
        return None
    best = max(dates_by_order, key=lambda order: _evenness(dates_by_order[order]))
    evenness_to_beat = max(_evenness(distinct), _MIN_EVENNESS_OF_DATES)
    return best if _evenness(dates_by_order[best]) > evenness_to_beat else None


def _dates_in_another_order(
    table: Table, column: str, values: Floats, distinct: Floats
) -> Dates | None:
    """Read whole numbers of five to ten digits, like 310124, by one of the `_PACKINGS`."""
    if distinct[0] < 10_000 or distinct[-1] >= 1e10 or (distinct % 1).any():
        return None
    dates_by_order = _possible_orders(distinct)
    if not dates_by_order:
        return None
    name = statements(table, column)[-1]
    order = _choose_order(name, distinct, dates_by_order)
    if order is None:
        if _evenness(distinct) < 1 and _DATE_NAME.search(name):
            raise ReadError(
                f"The numbers in {quote(column)} may be dates like {' or '.join(dates_by_order)}. "
                f"Write them like 2024-01-31, or end the column's name in ({min(dates_by_order)})."
            )
        return None
    table.note(f"The numbers in {quote(column)} were read as dates, in the order {order}.")
    dates = np.append(dates_by_order[order], np.datetime64("NaT", "us"))
    return dates[np.searchsorted(distinct, values)]  # NaN sorts last, onto the NaT


def _evenness(times: np.ndarray) -> float:
    """Return the share of the steps between times that have the commonest length."""
    _, counts = np.unique(np.diff(np.sort(times)), return_counts=True)
    return counts.max() / counts.sum() if counts.size else 1.0
