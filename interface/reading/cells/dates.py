"""Dates and clock times as people spell them."""

import contextlib
import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from circopula.reading.cells.numeric import number_or_nan
from circopula.reading.cells.text import is_missing, plain
from circopula.reading.errors import CellError

type Dates = NDArray[np.datetime64]

_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"(?P<zone>(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|[a-z]{1,5})"
_CLOCK_ALONE = re.compile(_CLOCK + "(?: ?h)?")
_STAMP = re.compile(rf"(?P<date>.{{4,40}}?)(?:(?:t|,? +|_){_CLOCK} ?{_ZONE}?)?")
_PLAIN_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?Z?)?", re.ASCII)
# Each rewrites an unusual spelling as one that `_STAMP` reads.
_RESPELLINGS: list[tuple[re.Pattern[str], str | Callable[[re.Match[str]], str]]] = [
    # Quarters and weeks, as pandas writes them, by their first day.
    (re.compile(r"^(\d{4})[- ]?q([1-4])$"), lambda match: f"{match[1]}-{3 * int(match[2]) - 2}"),
    (re.compile(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$"), r"\1"),
    (re.compile(r"^(\d\d?)[-/.](\d{4})$"), r"\2-\1"),  # 01/2024
    (re.compile(r"^(\d{8})(\d\d:\d\d)$"), r"\1 \2"),  # 2024013118:30
    (re.compile(r"^(\d\d[a-z]{3}\d{2,4}):"), r"\1 "),  # 31JAN2024:18:30:00
    (  # 20240131T1830Z, 20240131:1830, 2024-01-31 1830
        re.compile(
            r"(?:(?<=\d)t|(?<=\d{8})[: _]|(?<=\d{4}-\d\d-\d\d) )(\d\d)(\d\d)?(\d\d)?(?=z?$)"
        ),
        lambda match: "t" + ":".join(match.groups("00")),
    ),
    (  # Jan 31 18:30:00 2024, as C's ctime writes it
        re.compile(r"^([a-z]{3} +\d\d?) (\d\d:[\d:]+(?: [a-z]+)?) (\d{4})$"),
        r"\1 \3 \2",
    ),
    (  # 31.01.2024 18.30
        re.compile(r"(?<=\d{4} )(\d\d?)\.(\d\d)(?:\.(\d\d))?$"),
        lambda match: ":".join(match.groups("00")),
    ),
]
_YEAR_FIRST = re.compile(r"(\d{4})[-/._ 年] ?(\d\d?)(?:[-/._ 月] ?(\d\d?)日?)?|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/._ ]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_MONTHS = "january february march april may june july august september october november december"
_NOT_A_DATE = "is not a date that can be read. Write it like 2024-01-31 18:30"

_CENTURY_PIVOT = 69  # two-digit years from here on are 19xx, as in POSIX's strptime
_MAX_HOURS_FROM_UTC = 14  # the zone furthest from UTC is +14:00
# Chosen, not measured: above any real spelling, and a bound on the patterns' work.
_MAX_STAMP_LENGTH = 80
# Chosen, not measured: "much closer together" is under this many days for each year spanned.
_MAX_DAYS_PER_YEAR_SPANNED = 100


class _YearLastDate(NamedTuple):
    """A date like 01/02/2024, whose first two numbers are a day and a month in either order."""

    first: int
    second: int
    year: str
    separator: str
    cell: object  # one that has this date, for messages


def month_number(word: str) -> int | None:
    """Return 1 to 12 for at least three letters of an English month, and otherwise None."""
    if len(word) >= 3:
        for number, name in enumerate(_MONTHS.split(), 1):
            if name.startswith(word):
                return number
    return None


def full_year(year: int) -> int:
    """Put a two-digit year in 1969–2068, and leave any other as it is."""
    if year >= 100:
        return year
    return year + (2000 if year < _CENTURY_PIVOT else 1900)


def clock_hours(text: str) -> float | None:
    """Return the hours since midnight of "18:30" or "6:30 pm", or None for any other text."""
    match = _CLOCK_ALONE.fullmatch(text)
    return _hours_since_midnight(match) if match else None


def _hours_since_midnight(clock: re.Match[str]) -> float | None:
    """Return 0 if the match has no clock time, and None if it has an impossible one."""
    hour = int(clock["hour"] or 0)
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    seconds = float((clock["second"] or "0").replace(",", "."))
    hours = hour + int(clock["minute"] or 0) / 60 + seconds / 3600
    return hours if hours <= 24 else None


def parse_dates(cells: Sequence[object], dayfirst: bool | None, notes: list[str]) -> Dates:
    """Return one column's dates, in UTC if they carry zones, with NaT where missing."""
    iso_dates = _plain_iso_dates(cells)
    if iso_dates is not None:
        return iso_dates

    stamps = {}  # by position, for the cells that are not missing
    cell_of_day: dict[str, object] = {}
    cell_of_zone: dict[str | None, object] = {}
    for i, cell in enumerate(cells):
        text = plain(cell)
        if is_missing(text):
            continue
        stamp = _match_stamp(text)
        if not stamp:
            raise CellError(cell, _NOT_A_DATE)
        stamps[i] = stamp
        # A day's first cell is the one that a message names. Days go by their last appearance.
        cell_of_day[stamp["date"]] = cell_of_day.pop(stamp["date"], cell)
        cell_of_zone[stamp["zone"]] = cell

    dayfirst = _settle_day_order(cell_of_day, dayfirst, notes)
    days = {text: parse_day(text, dayfirst) for text in cell_of_day}
    offsets = _utc_offsets(cell_of_zone, notes)
    dates = np.full(len(cells), np.datetime64("NaT", "us"))
    for i, stamp in stamps.items():
        day = days[stamp["date"]]
        hours = _hours_since_midnight(stamp)
        if day is None or hours is None:
            raise CellError(cells[i], _NOT_A_DATE)
        dates[i] = day + timedelta(hours=hours - offsets[stamp["zone"]])
    return dates


def _plain_iso_dates(cells: Sequence[object]) -> Dates | None:
    """Let NumPy read a column of ISO dates, which is much faster. Return None for any other."""
    is_iso = all(isinstance(cell, str) and _PLAIN_ISO.fullmatch(cell) for cell in cells)
    if is_iso and len({str(cell).endswith("Z") for cell in cells}) == 1:
        with contextlib.suppress(ValueError):  # the slower way says which cell is wrong
            return np.array([str(cell).removesuffix("Z") for cell in cells], "datetime64[us]")
    return None


def _match_stamp(text: str) -> re.Match[str] | None:
    """Split `plain` text into the named groups of `_STAMP`: date, hour, minute and so on."""
    if len(text) > _MAX_STAMP_LENGTH:
        return None
    text = _WEEKDAY.sub("", text)
    for spelling, usual in _RESPELLINGS:
        text = spelling.sub(usual, text)
    return _STAMP.fullmatch(text)


def has_zone(cell: object) -> bool:
    """Whether `parse_dates` turns this time into UTC."""
    stamp = _match_stamp(plain(cell))
    return bool(stamp and re.search(r"\d|^(?:z|utc|gmt)$", stamp["zone"] or ""))


def _year_may_lead(dates: Sequence[_YearLastDate]) -> bool:
    """Whether 24/03/01, 24/03/02 and so on lie much closer together with the year first."""
    days = []
    for date in dates:
        day = parse_day(f"{full_year(date.first)}-{date.second}-{date.year}", dayfirst=True)
        if day is None:
            return False
        days.append(day)
    years = [full_year(int(date.year)) for date in dates]
    return (max(days) - min(days)).days < _MAX_DAYS_PER_YEAR_SPANNED * (max(years) - min(years))


def _settle_day_order(
    cell_of_day: dict[str, object], dayfirst: bool | None, notes: list[str]
) -> bool:
    """Return whether 01/02/2024 is in February, from the flag or from a day above 12."""
    dates = []
    for text, cell in cell_of_day.items():
        if match := _YEAR_LAST.fullmatch(text):
            first, separator, second, year = match.groups()
            dates.append(_YearLastDate(int(first), int(second), year, separator, cell))
    if any(len(date.year) == 2 for date in dates):
        if dayfirst is None and (dates[0].separator == "-" or _year_may_lead(dates)):
            raise CellError(
                dates[0].cell,
                "may begin with its year, day or month. "
                "Write the year in full, or give --dayfirst or --monthfirst",
            )
        notes.append("Two-digit years were taken to come last, and to lie in 1969–2068.")

    # A number above 12 is no month, so its date proves the order.
    day_first = [date.cell for date in dates if date.first > 12]
    month_first = [date.cell for date in dates if date.first <= 12 < date.second]
    if dayfirst is not None:
        contrary = month_first if dayfirst else day_first
        if contrary:
            flag = "--dayfirst" if dayfirst else "--monthfirst"
            raise CellError(contrary[-1], f"is no date under {flag}. Leave the flag out")
        return dayfirst
    if day_first and month_first:
        raise CellError(
            month_first[-1], "has its month first, but others their day. Write all like 2024-01-31"
        )
    if day_first or month_first:
        if any(date.first != date.second for date in dates):
            notes.append(f"Dates were read with the {'day' if day_first else 'month'} first.")
        return bool(day_first)

    doubtful = [date.cell for date in dates if date.first != date.second]
    if not doubtful:
        return True
    if any(date.separator != "." for date in dates):
        raise CellError(
            doubtful[0], "may have its day or its month first. Give --dayfirst or --monthfirst"
        )
    # Dates with dots have the day first wherever they are used.
    notes.append("Dates were read with the day first (or --monthfirst).")
    return True


def parse_day(text: str, dayfirst: bool) -> datetime | None:
    """Return the midnight that starts a date, or None if the text is no date."""
    if match := _YEAR_FIRST.fullmatch(text):
        numbers = [int(group) for group in match.groups() if group]
        year, month = numbers[:2]
        day = numbers[2] if len(numbers) > 2 else 1
    elif match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        day, month = (first, second) if dayfirst else (second, first)
        year = full_year(int(match[4]))
    elif parts := _parts_with_named_month(text):
        year, month, day = parts
    else:
        return None
    try:
        # The outermost years would leave no room for an offset from UTC.
        return datetime(year, month, day) if 1 < year < 9999 else None
    except (ValueError, OverflowError):
        return None


def _parts_with_named_month(text: str) -> tuple[int, int, int] | None:
    """Return the year, month and day of "31 jan 24", "january 31st, 2024" or "jan 2024"."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text)
    words = re.findall(r"[^\W\d]+", text)
    numbers = re.findall(r"\d+", text)
    month = month_number(words[0]) if len(words) == 1 else None
    if month is None or len(numbers) not in (1, 2):
        return None
    if len(numbers[0]) == 4:
        year = numbers[0]
        day = numbers[1] if len(numbers) == 2 else "1"
    elif len(numbers) == 2:
        day, year = numbers
    else:
        return None
    return full_year(int(year)), month, int(day)


def zone_name(hours_ahead: object) -> str | None:
    """Return "UTC" or an offset like "-09:00", or None if no zone lies so far from UTC."""
    hours = number_or_nan(hours_ahead)
    if not abs(hours) <= _MAX_HOURS_FROM_UTC:  # NaN too
        return None
    whole_hours, minutes = divmod(round(abs(hours) * 60), 60)
    if not (whole_hours or minutes):
        return "UTC"
    sign = "-" if hours < 0 else "+"
    return f"{sign}{whole_hours:02}:{minutes:02}"


def offset_hours(sign: str | None, hours: str | None, minutes: str | None) -> float:
    """Return the hours ahead of UTC, from the pieces of text in an offset like "-09:30"."""
    size = int(hours or 0) + int(minutes or 0) / 60
    return -size if sign == "-" else size


def _utc_offsets(
    cell_of_zone: dict[str | None, object], notes: list[str]
) -> dict[str | None, float]:
    """Return each zone's hours ahead of UTC.

    Names such as CST mean different zones in different lands, so they are ignored if all rows have
    the same one, and refused otherwise.
    """
    offsets: dict[str | None, float] = {}
    for zone, cell in cell_of_zone.items():
        if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone or ""):
            offsets[zone] = offset_hours(*match.groups())
        elif zone in ("z", "utc", "gmt") or len(cell_of_zone) == 1:
            offsets[zone] = 0
        else:
            raise CellError(
                cell, "has no UTC offset, and other rows differ in zone. Write offsets like +01:00"
            )
    if any(offsets.values()):
        notes.append("Times were converted to UTC.")
    return offsets
