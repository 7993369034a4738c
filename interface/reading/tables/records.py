"""From the lines of a format with a known layout to a table, within the limits."""

import re
import sys
from collections.abc import Sequence
from itertools import islice

import pandas as pd

from circopula.reading import limits
from circopula.reading.errors import ReadError, plural, short_lines_note, wrong_width_error
from circopula.reading.tables.files import File
from circopula.reading.tables.table import Table, distinct_names, fit_to_width

type Lines = dict[int, str]  # by line number
type Records = dict[int, list[str]]  # cells by line number

# Chosen, not measured: how many lines above the last are looked at, and how many of them must
# share one length to show that the format has a fixed width.
_LINES_COMPARED = 20
_MIN_LINES_OF_FIXED_WIDTH = 10


def numbered_lines(file: File) -> Lines:
    """Return the lines that hold anything but separators."""
    limits.check_shape(file.text.count("\n"), 0)
    lines = file.text.split("\n")
    limits.check_lines(lines)
    return {i: line for i, line in enumerate(lines, 1) if line.strip(" \t,;")}


def unwrapped(line: str) -> str:
    """Return a line as it was before a spreadsheet saved it as one quoted cell."""
    line = line.rstrip(" \t,;")
    inside = line[1:-1]
    if line.startswith('"') and line.endswith('"') and '"' not in inside.replace('""', ""):
        return inside.replace('""', '"')
    return line


def refuse_if_resaved(file: File, sign: re.Pattern[str]) -> None:
    """Refuse a file whose first lines show this `sign` of having been through a spreadsheet."""
    if sign.search(file.head):
        raise ReadError(
            "A spreadsheet has split this file's header into cells. "
            "Use the original, or save just the table under one row of names."
        )


def cells_of(line: str, separator: str | None = None) -> list[str]:
    # Readings repeat, so sharing their text saves most of the memory.
    if separator is None:
        return list(map(sys.intern, line.split()))
    return [sys.intern(cell.strip(' \t"')) for cell in line.split(separator)]


def split_lines(file: File, lines: Lines, separator: str | None = None) -> Records:
    """Split lines at a separator, or at spaces. The cells are counted before any is kept."""
    n_cells = 0
    for number, line in lines.items():
        n_cells += line.count(separator) + 1 if separator else len(line.split())
        if n_cells > limits.MAX_CELLS or len(line) > limits.MAX_CELL_LENGTH:
            limits.check_shape(len(lines), n_cells)
            limits.check_cell_length(max(map(len, line.split(separator))), f"Line {number}")
    records = {number: cells_of(line, separator) for number, line in lines.items()}
    _drop_cut_line(file, lines, records)
    return records


def _drop_cut_line(file: File, lines: Lines, records: Records) -> None:
    """Drop the last record if a broken download has cut it short, and say so if it may have."""
    if not lines:
        return
    last, *above = islice(reversed(lines), 1 + _LINES_COMPARED)
    ends_in_a_break = last <= file.text.count("\n")
    if ends_in_a_break:
        return
    lengths = {len(lines[number]) for number in above}
    has_fixed_width = len(above) >= _MIN_LINES_OF_FIXED_WIDTH and len(lengths) == 1
    lacks_characters = has_fixed_width and len(lines[last]) < min(lengths)
    lacks_cells = bool(above) and len(records[last]) < len(records[above[0]])
    if lacks_characters or lacks_cells:
        del records[last]
        file.notes.append(f"Skipped line {last}, in the middle of which the file ends.")
    else:
        file.notes.append(f"The file ends without a line break, so line {last} may be cut short.")


def tabulate(
    file: File, names: Sequence[str], records: Records, separator: str | None = None
) -> Table:
    """Make a table of the records.

    Short rows are padded with blanks. If spaces separate the cells they are refused instead, since
    any cell may be the lost one.
    """
    if not records:
        raise ReadError("The file has a header but no rows of data. Download it again.")
    width = len(names)
    limits.check_shape(len(records), len(records) * width)
    limits.check_cell_length(max(map(len, names), default=0), "A column's name")
    short = []
    for number, cells in records.items():
        if len(cells) == width:
            continue
        if any(cells[width:]) or separator is None:
            raise wrong_width_error(number, len(cells), width)
        if len(cells) < width:
            short.append(number)
        records[number] = fit_to_width(cells, width)
    if short:
        file.notes.append(short_lines_note(short))
    frame = pd.DataFrame(
        list(records.values()), index=list(records), columns=distinct_names(names), dtype=object
    )
    # Only a spreadsheet writes these formats with decimal commas, and then not between commas.
    decimal = "." if separator in (None, ",") else None
    return Table(frame, row_word="line", decimal=decimal, assumptions=file.notes)


def read_titled(file: File, header: re.Pattern[str], record: re.Pattern[str]) -> Table | None:
    """Read the lines that start like a `record`, under a line that matches `header`.

    The first group of `header` is the separator. Return None if the file has no such line.
    """
    first_header = header.search(file.head)
    if not first_header:
        return None
    separator = first_header[1]
    names: list[str] = []
    lines: Lines = {}
    skipped = []
    for number, line in numbered_lines(file).items():
        if names and record.match(line):
            lines[number] = line
        elif header.match(line):
            heading = cells_of(line.lstrip('#" ').rstrip(" \t,;"), separator)
            if names and heading != names:
                raise ReadError(
                    f"Line {number} starts a table with other columns. Read each file on its own."
                )
            names = heading
        elif names and not line.startswith("#"):
            skipped.append(number)
    if skipped:
        file.notes.append(
            f"Skipped {plural(len(skipped), 'line')} without readings, from line {skipped[0]} on."
        )
    return tabulate(file, names, split_lines(file, lines, separator), separator)
