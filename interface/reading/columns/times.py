"""One time for each row, from one column or several."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from circopula.reading.cells.dates import (
    Dates,
    clock_hours,
    full_year,
    has_zone,
    month_number,
    offset_hours,
    parse_dates,
    zone_name,
)
from circopula.reading.cells.numeric import Floats
from circopula.reading.cells.text import is_missing, name_keys, plain
from circopula.reading.columns.numbered_dates import as_dates, as_hours
from circopula.reading.columns.stated_units import statements
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.tables.table import Table

_PART_NAMES = {
    "year": "year yr yy yyyy",
    "month": "month mon mo mm",
    "day": "day dy dd",
    "hour": "hour hours hr hh time clock hhmm",
    "minute": "minute minutes min mn mm",
    "second": "second seconds sec ss",
    "day of year": "doy yday jday dayofyear julianday",
}
_PART_RANGES = {
    "year": (0, 9998),
    "month": (1, 12),
    "day": (1, 31),
    "day of year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 60),
}
_MONTH_DOT_YEAR = re.compile(r"[01]\d\.(?:19|20)\d\d")
# Spaces may group thousands, but "31 01 2024", "2024 01 31" and "20240131 1830" are dates.
_NUMBER = re.compile(
    r"(?!\d{8} |\d\d? \d\d? \d{4}$|\d{4} \d\d? \d\d?$)[-+]?[\d ,]*\.?[\d,]*(?:e[-+]?\d+)?"
)
# Chosen, not measured: enough cells to outvote a few slips, and few enough to take no time.
_CELLS_SAMPLED_FOR_KIND = 200
_CELLS_SAMPLED_FOR_ZONE = 20

type Parts = dict[str, str]  # the column for each part of a date, by the keys of `_PART_NAMES`


def read_times(table: Table, names: Sequence[str], dayfirst: bool | None) -> Dates | Floats:
    """Return dates without a zone (UTC if zones were given), or plain numbers."""
    columns = [table.find(name, "--time") for name in names]
    table.clock.zone = table.clock.zone or _stated_zone(table, columns)
    if len(columns) == 1:
        return _times_of_column(table, columns[0], dayfirst)
    parts = _parts_by_name(columns)
    if "year" not in parts:
        dates = _date_with_clock(table, columns, parts, dayfirst)
        if dates is not None:
            return dates
        if set(parts) in ({"day", "hour"}, {"day of year", "hour"}) and len(columns) == 2:
            day = parts.get("day") or parts["day of year"]
            table.note(f"Time is counted in days, from {quote_all(columns)}.")
            return table.floats(day) + _hours_of_day(table, parts) / 24
    return _dates_from_parts(table, _complete_parts(table, columns, parts))


def _date_with_clock(
    table: Table, columns: Sequence[str], parts: Parts, dayfirst: bool | None
) -> Dates | None:
    """If one column holds whole dates, add the others to it as the time of day."""
    for column in columns:
        kind = _kind_of_cells(table, column)
        if kind == "date" or (kind == "number" and column not in parts.values()):
            days = _times_of_column(table, column, dayfirst)
            if np.issubdtype(days.dtype, np.datetime64):
                clock_columns = [other for other in columns if other != column]
                return _add_clock(table, days, column, clock_columns)
    return None


def _complete_parts(table: Table, columns: Sequence[str], named: Parts) -> Parts:
    """Give a part to each column whose name shows none, by its position. Refuse if that fails."""
    parts = dict(named)
    has_day = "day" in parts or "day of year" in parts
    unnamed = [column for column in columns if column not in parts.values()]
    if has_day and "hour" not in parts and unnamed == [columns[-1]]:
        parts["hour"] = columns[-1]  # a clock may be named after its zone
        table.note(f"Took {quote(columns[-1])} for the time of day.")
    if len(parts) < len(columns):
        in_order = ("year", "month", "day", "hour", "minute", "second")
        by_position = dict(zip(in_order, columns, strict=False))
        names_agree = parts.items() <= by_position.items()
        if names_agree and (table.floats(columns[0]) >= 1000).any():  # a year has four digits
            parts = by_position
            table.note(f"Took {quote_all(columns)} for {', '.join(parts)}.")
    lacks_month = "day" in parts and "month" not in parts
    lacks_day = "hour" in parts and "day" not in parts and "day of year" not in parts
    if len(parts) < len(columns) or "year" not in parts or lacks_month or lacks_day:
        raise ReadError(
            f"Cannot make a time of {quote_all(columns)}. "
            "Give --time a date and a clock time, or year, month, day, hour in that order."
        )
    return parts


def _first_filled_cells(cells: pd.Series, count: int) -> Iterator[object]:
    return islice((cell for cell in cells if not is_missing(plain(cell))), count)


def _kind_of_text(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return "number"
    return "date" if clock_hours(text) is None else "clock"


def _kind_of_cells(table: Table, column: str) -> str:
    """Return what most of a column's cells are: a "number", a "clock" time or a "date"."""
    cells = table.cells[column]
    if cells.dtype.kind == "M":
        return "date"
    if cells.dtype.kind == "m":  # durations
        return "number"
    texts = set(map(plain, _first_filled_cells(cells, _CELLS_SAMPLED_FOR_KIND)))
    # 01.2024 is a month, since no number is written with that leading zero.
    if any(text.startswith("0") for text in texts) and all(map(_MONTH_DOT_YEAR.fullmatch, texts)):
        return "date"
    kinds = [_kind_of_text(text) for text in texts]
    return max(("number", "date", "clock"), key=kinds.count)


def _times_of_column(table: Table, column: str, dayfirst: bool | None) -> Dates | Floats:
    cells = table.cells[column]
    if cells.dtype.kind == "M":
        if cells.dt.tz:
            cells = cells.dt.tz_convert(None)
            table.clock.zone = "UTC"
        return cells.to_numpy().astype("datetime64[us]")
    if cells.dtype.kind == "m":
        table.note(f"The durations in {quote(column)} are counted in seconds.")
        return cells.dt.total_seconds().to_numpy()
    kind = _kind_of_cells(table, column)
    if kind == "date":
        if any(map(has_zone, _first_filled_cells(cells, _CELLS_SAMPLED_FOR_ZONE))):
            table.clock.zone = "UTC"
        if dayfirst is None:
            dayfirst = _stated_dayfirst(table, column)
        return table.parse(column, lambda cells: parse_dates(cells, dayfirst, table.assumptions))
    if kind == "clock":
        table.note(
            f"{quote(column)} has no dates, so it is counted in hours of a single day; "
            "give the date as another --time if it spans midnight."
        )
        return table.floats(column, _clock_or_number)
    values = table.floats(column)
    # −999 is a time like any other on an axis that runs through the negative numbers.
    if not ((values < 0) & (values > -999)).any():
        values[np.isin(values, (-999, -9999))] = np.nan
    dates = as_dates(table, column, values)
    return as_hours(table, column, values) if dates is None else dates


def _stated_dayfirst(table: Table, column: str) -> bool | None:
    """Whether the day comes first, if a name such as "Date (MM/DD/YYYY)" or "TT.MM.JJ" says."""
    stated = " ".join(statements(table, column))
    match = re.search(r"\b(dd?|tt|mm?)[-/.](?:dd?|mm?)[-/.](?:yy|jj|aa)", stated)
    return not match[1].startswith("m") if match else None


def _stated_zone(table: Table, columns: Sequence[str]) -> str | None:
    """Return the zone in a name or unit such as "time (UTC)" or "Date Time GMT-05:00"."""
    stated = " ".join(text for column in columns for text in statements(table, column))
    match = re.search(r"(?<![a-z])(?:utc|gmt)(?: ?([-+])(\d\d?):?(\d\d)?|(?![a-z]))", stated)
    return zone_name(offset_hours(*match.groups())) if match else None


def _parts_by_name(columns: Sequence[str]) -> Parts:
    """Return the parts that the names show. The first "mm" is the month and the second minutes."""
    parts: Parts = {}
    for column in columns:
        for part, names in _PART_NAMES.items():
            if part not in parts and name_keys(column) & set(names.split()):
                parts[part] = column
                break
    return parts


def _clock_or_number(text: str) -> str | float:
    """Return the hours of a clock time, and any other text as it is."""
    # A spreadsheet may put its day zero before a time that has no date.
    clock = re.sub(r" ?(?:z|utc|gmt)$|^(?:1899-12-3\d|1900-01-01) ", "", text)
    hours = clock_hours(clock)
    return text if hours is None else hours


def _as_timedelta(hours: Floats) -> np.ndarray:
    return np.round(hours * 3.6e9).astype("timedelta64[us]")


def _read_part(table: Table, part: str, column: str) -> Floats:
    """Read the years, months or the like from a column, and refuse any out of range."""
    if part == "hour":
        values = _read_hours(table, column)
    else:
        values = table.floats(column, lambda text: month_number(text) or text)
    low, high = _PART_RANGES[part]
    wrong = (values < low) | (values > high)
    if part in ("year", "month"):
        wrong |= values % 1 > 0
    table.refuse_any(column, wrong, f"is no {part}. Correct it, or check the order of --time")
    return values


def _read_hours(table: Table, column: str) -> Floats:
    """Return hours since midnight, from cells like 18.5, "18:30", 1830, 183000 or 0.77."""
    if table.cells[column].dtype.kind == "m":
        return table.cells[column].dt.total_seconds().to_numpy() / 3600
    values = table.floats(column, _clock_or_number)
    known = values[~np.isnan(values)]
    if _kind_of_cells(table, column) != "number" or not known.size:
        return values
    last_two_are_under_60 = (known % 100 < 60).all()
    if known.max() > 2400 and last_two_are_under_60 and (known % 10_000 < 6000).all():
        table.note(f"{quote(column)} was read as hours, minutes and seconds, like 183000.")
        return values // 10_000 + values // 100 % 100 / 60 + values % 100 / 3600
    if known.max() >= 100 and last_two_are_under_60:
        table.note(f"{quote(column)} was read as hours and minutes, like 1830.")
        return values // 100 + values % 100 / 60
    if 0 < known.max() < 1:
        table.note(f"{quote(column)} was read as fractions of a day, as spreadsheets store times.")
        return np.round(values * 86_400) / 3600
    return values


def _hours_of_day(table: Table, parts: Parts) -> Floats:
    hours = np.zeros(len(table))
    for part, per_hour in (("hour", 1), ("minute", 60), ("second", 3600)):
        if part in parts:
            hours += _read_part(table, part, parts[part]) / per_hour
    return hours


def _add_clock(table: Table, days: np.ndarray, date_column: str, columns: list[str]) -> Dates:
    """Add the hour, minute and second in `columns`, known by their names or else their order."""
    table.refuse_any(
        date_column,
        days > days.astype("datetime64[D]"),
        "already has a time of day. Give --time this column alone",
    )
    by_name = _parts_by_name(columns)
    by_position = dict(zip(("hour", "minute", "second"), columns, strict=False))
    parts = by_name if set(by_name) == set(by_position) else by_position
    # A lone "mm" was named the month, but is the minute here.
    names_disagree = set(by_name) - {"month", *by_position}
    if len(parts) < len(columns) or names_disagree:
        raise ReadError(
            f"Cannot add {quote_all(columns)} to the dates. "
            "Give --time the date, then the hour, minute and second."
        )
    return days + _as_timedelta(_hours_of_day(table, parts))


def _dates_from_parts(table: Table, parts: Parts) -> Dates:
    def read_or_first(part: str) -> Floats:
        return _read_part(table, part, parts[part]) if part in parts else np.ones(len(table))

    year, month, day, day_of_year = map(read_or_first, ("year", "month", "day", "day of year"))
    if (year < 100).any():
        table.note("Two-digit years were taken to lie in 1969–2068.")
        year = pd.Series(year).map(full_year, na_action="ignore").to_numpy()
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months + _as_timedelta((day - 1) * 24)
    if "day" in parts:
        overflows = days.astype("datetime64[M]") > months
        table.refuse_any(parts["day"], overflows, "is not a day of that month. Correct it")
    else:
        days = days + _as_timedelta((day_of_year - 1) * 24)
    return days + _as_timedelta(_hours_of_day(table, parts))
