"""Tell the column names and their units from the titles above them and the data below."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from circopula.reading.cells.text import (
    Unreadable,
    compass_degrees,
    is_missing,
    is_unit,
    is_value,
    is_word,
    name_key,
    name_keys,
    plain,
)
from circopula.reading.tables.delimited import Rows

# The thresholds are chosen, not measured.
_ROWS_SAMPLED = 200  # enough that the lower half lies below any titles
_MIN_SHARE_FILLED = 0.6  # of the columns: more than a title fills, fewer than data with gaps do
_DATA_ROWS_ENDING_SEARCH = 3  # fewer rows with numbers may be titles, such as a station's position
_MAX_UNIT_LINES = 2  # one of units and one of descriptions

_LENGTH_UNIT = "(m)"  # stands for "m" and "mm", which `plain` text would make missing values


class Sample(NamedTuple):
    """The first rows of a file that hold anything, from which its layout is judged."""

    rows: dict[int, list[str]]  # `plain` text, by line number
    used: list[int]  # the positions of the columns in use, well below any titles
    numeric: list[int]  # those of them that hold more values than words


def take_sample(filled: Rows) -> Sample:
    """Sample rows, none of which may be empty."""
    top = islice(filled.items(), _ROWS_SAMPLED)
    rows = {line: [_sample_text(cell) for cell in cells] for line, cells in top}
    lower_half = list(rows.values())[len(rows) // 2 :]
    used = []
    numeric = []
    for column in range(max(map(len, lower_half))):
        texts = [cells[column] for cells in lower_half if _cell_at(cells, column)]
        if texts:
            used.append(column)
            if sum(map(is_value, texts)) > sum(map(is_word, texts)):
                numeric.append(column)
    return Sample(rows, used, numeric)


def find_header(sample: Sample, wanted: Sequence[str]) -> int | None:
    """Return the line of the column names, or None if there is none.

    It is guessed from the look of the rows, unless another line has more of the `wanted` names.
    """
    keys = set(map(name_key, wanted))

    def count_wanted(line: int | None) -> int:
        if not line:
            return 0
        return len(keys & set().union(*map(name_keys, sample.rows[line])))

    guess = _guess_header(sample)
    if count_wanted(guess) == len(keys):
        return guess
    if all(is_value(plain(name)) for name in wanted):
        # A number asked for by name must not turn a row of data that holds it into the header.
        rival = _first_full_row(sample)
    else:
        rival = max(sample.rows, key=count_wanted)
    return rival if count_wanted(rival) > count_wanted(guess) else guess


def first_data_row(sample: Sample) -> int:
    """Return the line at which a table without a header starts."""
    wordless = [line for line, cells in sample.rows.items() if not any(map(is_word, cells))]
    return min([_first_full_row(sample), *wordless])


def find_unit_lines(sample: Sample, header: int) -> list[int]:
    """Return the lines of units and descriptions between the column names and the data."""
    below = [line for line in sample.rows if line > header]
    unit_lines = []
    for line in below[:_MAX_UNIT_LINES]:
        cells = sample.rows[line]
        if not (
            _is_description_row(sample, cells) or _is_dash_row(sample, cells) or _is_unit_row(cells)
        ):
            break
        unit_lines.append(line)
    return unit_lines


def _sample_text(cell: object) -> str:
    if isinstance(cell, Unreadable):
        return "0"  # it stands for a value, so it is no column's name
    return _LENGTH_UNIT if cell in ("m", "mm") else plain(cell)  # "M" and "MM" stay missing


def _cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _in_numeric_columns(sample: Sample, cells: list[str]) -> list[str]:
    return [_cell_at(cells, column) for column in sample.numeric]


def _count_filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _is_compass_point(text: str) -> bool:
    return compass_degrees(text) is not None


def _first_full_row(sample: Sample) -> int:
    """Return the first line with a cell in most columns. An index column often has no name."""
    n_used = len(sample.used)
    needed = max(min(2, n_used), _MIN_SHARE_FILLED * n_used)
    for line, cells in sample.rows.items():
        if _count_filled([_cell_at(cells, column) for column in sample.used]) >= needed:
            return line
    return next(iter(sample.rows))


def _guess_header(sample: Sample) -> int | None:
    """Return the line of names over the values, or else the first full row unless it is data."""
    header = _last_words_over_values(sample)
    if header:
        return header
    first = _first_full_row(sample)
    words = list(filter(is_word, sample.rows[first]))
    if not words or (len(words) == 1 and _is_compass_point(words[0])):
        return None
    return None if _is_labelled_data(sample, first) else first


def _last_words_over_values(sample: Sample) -> int | None:
    """Return the last line that has words in the numeric columns, before their values begin."""
    n_numeric = len(sample.numeric)
    min_names = max(n_numeric - 1, n_numeric / 2, 1)  # an index column may lack one
    last_line = next(reversed(sample.rows))
    header = None
    n_data_rows = 0
    for line, cells in sample.rows.items():
        texts = _in_numeric_columns(sample, cells)
        if any(map(is_value, texts)):
            if _count_filled(cells) > len(sample.used) / 2:
                n_data_rows += 1
            # With only two columns, the line below could still be a title like "height, 10".
            follows_header = header and line == header + 1 and len(sample.used) > 2
            if follows_header or n_data_rows >= _DATA_ROWS_ENDING_SEARCH:
                break
        elif _count_filled(texts) >= min_names:
            if header and (_is_unit_row(cells) or cells == sample.rows[header]):
                continue
            has_names = any(is_word(text) and not _is_compass_point(text) for text in texts)
            if has_names and line != last_line:
                header = line
                n_data_rows = 0
    return header


def _label_pattern(text: str) -> str:
    """Reduce a label with digits to its pattern: "ala-2" and "gly-13" are both "a-9"."""
    pattern = re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", text))
    return pattern if "9" in pattern else text


def _is_labelled_data(sample: Sample, line: int) -> bool:
    """Whether a row has values where the rest do, and labels like those below: ALA-2, GLY-3."""
    cells = sample.rows[line]
    if not sample.numeric or not all(map(is_value, _in_numeric_columns(sample, cells))):
        return False
    below = [row for other, row in sample.rows.items() if other > line]
    for column, text in enumerate(cells):
        patterns_below = (_label_pattern(_cell_at(row, column)) for row in below)
        if is_word(text) and _label_pattern(text) not in patterns_below:
            return False
    return True


def _is_unit_row(cells: list[str]) -> bool:
    units = {cell for cell in cells if is_unit(cell) and not is_missing(cell)}
    if any(map(_is_compass_point, cells)):
        units.discard(_LENGTH_UNIT)  # "m" beside "NE" is an animal's sex and heading
    return bool(units) and not any(map(is_value, cells))


def _is_description_row(sample: Sample, cells: list[str]) -> bool:
    """Whether a row has words in several numeric columns, and no reading anywhere."""
    n_words = sum(map(is_word, _in_numeric_columns(sample, cells)))
    return n_words > 1 and not any(is_value(cell) or _is_compass_point(cell) for cell in cells)


def _is_dash_row(sample: Sample, cells: list[str]) -> bool:
    """Whether a row has only dashes for "no unit". Not so if others use one for a missing value."""
    return set(cells) - {""} == {"-"} and sum("-" in row for row in sample.rows.values()) == 1
