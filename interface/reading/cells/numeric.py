"""Numbers as people spell them, and the codes that stand for no value."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from circopula.reading.cells.text import is_missing, plain
from circopula.reading.errors import CellError

type Floats = NDArray[np.float64]


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?")


_NUMBER_BY_DECIMAL_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]+)?")
_DEGREES_MINUTES = re.compile(
    r"([-+]?)(\d+) ?° ?([0-5]?\d(?:[.,]\d+)?) ?['′’](?: ?([0-5]?\d(?:[.,]\d+)?) ?(?:\"|′′|''))?"
)
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 32767, 32768)
_SHORT_NINES = (99, 99.9, 99.99)  # codes in some files, and ordinary readings in others
_FILL_VALUE = 1e20  # NetCDF and GRIB fill values are at least this large
_CODE_TOLERANCE = 1e-3  # single precision rounds 9999.99 by about 2e-4


def number_or_nan(cell: object) -> float:
    """Return a cell's finite number, with a decimal point or comma, and otherwise NaN."""
    try:
        value = float(plain(cell).replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _possible_marks(text: str) -> list[str]:
    """Return the decimal marks under which the text is a number: both, one or none."""
    return [mark for mark, number in _NUMBER_BY_DECIMAL_MARK.items() if number.fullmatch(text)]


def marks_shown(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that these texts prove: "12,5" proves one, and "1,234" none."""
    shown = set()
    for text in texts:
        if "," in text or "." in text:
            possible = _possible_marks(text)
            if len(possible) == 1:
                shown.add(possible[0])
    return shown


def parse_numbers(
    cells: Sequence[object],
    decimal: str | None,
    table_marks: Callable[[], set[str]],
    unwrap: Callable[[str], str | float],
    problem: str,
) -> Floats:
    """Return the numbers of one column, with NaN where missing.

    Args:
        cells: The column's cells.
        decimal: The decimal mark, if the user or the format gives it.
        table_marks: Returns the marks that the whole table proves. It is called only if this
            column proves none.
        unwrap: Turns a cell's text into a value, or into the text of its number alone.
        problem: What the error says of a cell that is no number.
    """
    if decimal != ",":
        bare = _bare_numbers(cells)
        if bare is not None:
            return bare
    contents = [_number_or_its_text(cell, unwrap) for cell in cells]
    texts = [content for content in contents if isinstance(content, str)]
    marks, doubtful_marks = _settle_marks(texts, decimal, table_marks)
    values = np.empty(len(cells))
    for i, (cell, content) in enumerate(zip(cells, contents, strict=True)):
        if not isinstance(content, str):
            values[i] = content
        elif possible := _possible_marks(content):
            mark = _mark_of_cell(cell, content, possible, decimal, marks, doubtful_marks)
            values[i] = _to_float(content, mark)
        else:
            raise CellError(cell, problem)
    return values


def _bare_numbers(cells: Sequence[object]) -> Floats | None:
    """Read a column like "-12.5" quickly. Return None unless some point in it is surely decimal."""
    values = np.full(len(cells), np.nan)
    point_is_decimal = False
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and _PLAIN_NUMBER.fullmatch(cell):
            values[i] = float(cell)
            point_is_decimal = point_is_decimal or bool(marks_shown([cell]))
        elif not is_missing(plain(cell)):
            return None
    return values if point_is_decimal else None


def _number_or_its_text(cell: object, unwrap: Callable[[str], str | float]) -> str | float:
    """Return a cell's value if it has one already, and otherwise the text that is left to parse."""
    if isinstance(cell, int | float | np.number):
        return float(cell)
    text = plain(cell)
    if is_missing(text):
        return math.nan
    # Accounts write −4 as "(4)" or "4-".
    if text[0] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    elif text[-1] == "-":
        text = "-" + text[:-1]
    return unwrap(text)


def _settle_marks(
    texts: Sequence[str], decimal: str | None, table_marks: Callable[[], set[str]]
) -> tuple[set[str], str]:
    """Return a column's decimal marks, and the marks that leave a cell like "1,234" in doubt."""
    marks = {decimal} if decimal else marks_shown(texts)
    if len(marks) > 1:
        return marks, ".,"
    if marks or not any("," in text or "." in text for text in texts):
        return marks, ""
    marks = table_marks()
    if marks == {"."}:
        return marks, ""
    if marks == {","}:
        # One column may be saved in another style than the rest, so a point stays in doubt.
        return marks, "."
    return marks, ","


def _mark_of_cell(
    cell: object,
    text: str,
    possible: list[str],
    decimal: str | None,
    column_marks: set[str],
    doubtful_marks: str,
) -> str:
    """Choose among the `possible` decimal marks of one cell, or refuse the cell."""
    if decimal:
        if decimal not in possible:
            raise CellError(cell, "does not have the decimal mark given to --decimal")
        return decimal
    if len(possible) == 1:
        return possible[0]
    if any(mark in text for mark in doubtful_marks):
        raise CellError(
            cell, "may have a decimal or a thousands mark. Give --decimal point or --decimal comma"
        )
    return "," if column_marks == {","} else "."


def _to_float(text: str, decimal_mark: str) -> float:
    if decimal_mark == ",":
        text = text.replace(".", "").replace(",", ".")
    return float(re.sub("[, '’]", "", text))


def degrees_minutes_seconds(text: str) -> float | None:
    """Return the degrees of text like 12°30′ or 12°30′15″, or None for any other text."""
    match = _DEGREES_MINUTES.fullmatch(text)
    if not match:
        return None
    sign, *parts = match.groups("0")
    degrees, minutes, seconds = (float(part.replace(",", ".")) for part in parts)
    size = sum((degrees, minutes / 60, seconds / 3600))
    return -size if sign == "-" else size


def is_nines(values: Floats) -> NDArray[np.bool_]:
    """Mark 999, −9999, fill values and their kin, also after rounding to single precision."""
    size = np.abs(values)
    is_code = size >= 0.99 * _FILL_VALUE
    for code in _NINES:
        is_code |= np.abs(size - code) < _CODE_TOLERANCE
    return is_code


def is_short_nines(values: Floats) -> NDArray[np.bool_]:
    """Mark ±99, ±99.9 and ±99.99, which may or may not be codes."""
    return np.isin(np.abs(values), _SHORT_NINES)


def outlying_codes(values: Floats) -> tuple[list[float], list[float]]:
    """Return the codes beyond all other values: those far enough to be sure of, and the doubtful.

    A pressure of 999 among 1013s is near them, and is neither. A speed of 999 among 5s is a sure
    code. A 99 is never more than doubtful.
    """
    short = is_short_nines(values)
    suspect = is_nines(values) | short
    others = values[~suspect & ~np.isnan(values)]
    if not others.size:
        return list(np.unique(values[suspect & ~short])), []
    low, high = others.min(), others.max()
    sure, doubtful = [], []
    for code in np.unique(values[suspect]):
        distance = max(low - code, code - high)  # negative within the range of the others
        is_far = distance > 2 * max(abs(low), abs(high))
        is_only_negative = code < 0 <= low
        has_three_nines = abs(code) > 100
        has_four_nines = abs(code) > 1000
        if has_three_nines and (is_far or is_only_negative):
            sure.append(code)
        elif distance > high - low or (has_four_nines and distance > 0):
            doubtful.append(code)
    return sure, doubtful
