"""Dates and clock times as people spell them."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from .cells import is_missing, plain
from .errors import CellError

type Dates = NDArray[np.datetime64]

_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"(?P<zone>(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|[a-z]{1,5})"
_CLOCK_ALONE = re.compile(_CLOCK + "(?: ?h)?")
_STAMP = re.compile(rf"(?P<date>.{{4,40}}?)(?:(?:t|,? +|_){_CLOCK} ?{_ZONE}?)?")
_PLAIN_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?Z?)?", re.ASCII)
_COMPACT_CLOCK = re.compile(r"(?<=\d)t(\d\d)(\d\d)?(\d\d)?(?=z?$)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)日?)?|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_MONTHS = "january february march april may june july august september october november december"
_NOT_A_DATE = "is not a date that can be read. Write it like 2024-01-31 18:30"


def month_number(word: str) -> int | None:
    numbers = (i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(word))
    return next(numbers, None) if len(word) >= 3 else None


def full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def clock_hours(text: str) -> float | None:
    """Hours since midnight of "18:30" or "6:30 pm"."""
    match = _CLOCK_ALONE.fullmatch(text)
    return _hours(match) if match else None


def _hours(match: re.Match[str]) -> float | None:
    hour = int(match["hour"] or 0)
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = float((match["second"] or "0").replace(",", "."))
    hours = hour + int(match["minute"] or 0) / 60 + seconds / 3600
    return hours if hours <= 24 else None


def parse_dates(cells: Sequence[object], dayfirst: bool | None, notes: list[str]) -> Dates:
    """One column's dates, in UTC if they carry zones, with NaT where missing."""
    is_iso = all(isinstance(cell, str) and _PLAIN_ISO.fullmatch(cell) for cell in cells)
    if is_iso and len({str(cell).endswith("Z") for cell in cells}) == 1:
        with contextlib.suppress(ValueError):  # the slower way below says which cell is wrong
            return np.array([str(cell).removesuffix("Z") for cell in cells], "datetime64[us]")
    stamps = {}
    for i, cell in enumerate(cells):
        if not is_missing(text := plain(cell)):
            text = _COMPACT_CLOCK.sub(lambda m: "t" + ":".join(m.groups("00")), text)
            if not (match := _STAMP.fullmatch(_WEEKDAY.sub("", text))):
                raise CellError(cell, _NOT_A_DATE)
            stamps[i] = match
    cell_of_day = {match["date"]: cells[i] for i, match in reversed(stamps.items())}
    dayfirst = _day_order(dict(reversed(cell_of_day.items())), dayfirst, notes)
    days = {text: _day(text, dayfirst) for text in cell_of_day}
    offsets = _offsets({match["zone"]: cells[i] for i, match in stamps.items()}, notes)
    dates = np.full(len(cells), np.datetime64("NaT", "us"))
    for i, match in stamps.items():
        day, hours = days[match["date"]], _hours(match)
        if day is None or hours is None:
            raise CellError(cells[i], _NOT_A_DATE)
        dates[i] = day + timedelta(hours=hours - offsets[match["zone"]])
    return dates


def _day_order(cell_of_day: dict[str, object], dayfirst: bool | None, notes: list[str]) -> bool:
    """Whether 01/02/2024 is in February, from the flag or from a day above 12."""
    found = [(m, cell) for text, cell in cell_of_day.items() if (m := _YEAR_LAST.fullmatch(text))]
    if any(len(match[4]) == 2 for match, _ in found):
        if dayfirst is None and found[0][0][2] == "-":
            raise CellError(
                found[0][1],
                "may begin with its year, day or month. "
                "Write the year in full, or give --dayfirst or --monthfirst",
            )
        notes.append("Two-digit years were taken to come last, and to lie in 1969–2068.")
    proofs = {
        int(match[1]) > 12: cell for match, cell in found if max(int(match[1]), int(match[3])) > 12
    }
    if dayfirst is not None:
        if (not dayfirst) in proofs:
            flag = "--dayfirst" if dayfirst else "--monthfirst"
            raise CellError(proofs[not dayfirst], f"is no date under {flag}. Leave the flag out")
        return dayfirst
    if len(proofs) == 2:
        raise CellError(
            proofs[False], "has its month first, but others their day. Write all like 2024-01-31"
        )
    doubtful = [cell for match, cell in found if int(match[1]) != int(match[3])]
    if not doubtful:
        return True
    if not proofs and any(match[2] != "." for match, _ in found):
        raise CellError(
            doubtful[0], "may have its day or its month first. Give --dayfirst or --monthfirst"
        )
    dayfirst = next(iter(proofs), True)  # dates with dots have the day first wherever they are used
    order, other = ("day", "month") if dayfirst else ("month", "day")
    notes.append(
        f"Dates were read with the {order} first" + ("." if proofs else f" (or --{other}first).")
    )
    return dayfirst


def _day(text: str, dayfirst: bool) -> datetime | None:
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = [*map(int, filter(None, match.groups())), 1][:3]
    elif match := _YEAR_LAST.fullmatch(text):
        day, month = map(int, match.group(1, 3) if dayfirst else match.group(3, 1))
        year = full_year(int(match[4]))
    else:
        text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text)
        words, numbers = re.findall(r"[^\W\d]+", text), re.findall(r"\d+", text)
        if len(words) != 1 or not (named := month_number(words[0])):
            return None
        if numbers and len(numbers[0]) == 4:
            numbers = [*(numbers[1:] or ["1"]), numbers[0]]
        if len(numbers) != 2:
            return None
        year, month, day = full_year(int(numbers[1])), named, int(numbers[0])
    try:
        return datetime(year, month, day) if 1 < year < 9999 else None
    except (ValueError, OverflowError):
        return None


def _offsets(cell_of_zone: dict[str | None, object], notes: list[str]) -> dict[str | None, float]:
    """Each zone's hours ahead of UTC. Names such as CST mean different zones in different lands."""
    offsets: dict[str | None, float] = {}
    for zone, cell in cell_of_zone.items():
        if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone or ""):
            offsets[zone] = int(match[1] + "1") * (int(match[2]) + int(match[3] or 0) / 60)
        elif zone in ("z", "utc", "gmt") or len(cell_of_zone) == 1:
            offsets[zone] = 0
        else:
            raise CellError(
                cell, "has no UTC offset, and other rows differ in zone. Write offsets like +01:00"
            )
    if any(offsets.values()):
        notes.append("Times were converted to UTC.")
    return offsets


def packed_dates(values: NDArray[np.float64]) -> Dates | None:
    """Dates if every number reads as one, like 202401, 20240131 or 202401311830."""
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
        if len(digits) != n_digits or not "1800" <= digits[:4] <= "2200":
            return None
        day = _day(digits[:6] + (digits[6:8] or "01"), dayfirst=True)
        hour, minute, second = (int(digits[i : i + 2] or 0) for i in (8, 10, 12))
        if day is None or hour > 24 or minute > 59 or second > 59:
            return None
        parsed.append(day + timedelta(hours=hour, minutes=minute, seconds=second))
    dates = np.full(len(values), np.datetime64("NaT", "us"))
    dates[known] = np.array(parsed, dtype="datetime64[us]")[positions]
    return dates
