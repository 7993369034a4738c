"""Find the table among the rows: titles, column names, units, data and footers."""

import re
from collections.abc import Sequence
from itertools import islice, pairwise

import pandas as pd

from circopula.reading import limits
from circopula.reading.cells.dates import zone_name
from circopula.reading.cells.numeric import number_or_nan
from circopula.reading.cells.text import is_word, label, name_key, plain
from circopula.reading.errors import ReadError, plural, quote, short_lines_note, wrong_width_error
from circopula.reading.tables.delimited import Rows
from circopula.reading.tables.headers import (
    Sample,
    find_header,
    find_unit_lines,
    first_data_row,
    take_sample,
)
from circopula.reading.tables.table import Table, distinct_names, fit_to_width

_ZONE_UNITS_PER_HOUR = {"utcoffsetseconds": 3600, "timezone": 1}  # by the name in a title
_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|mean|average|median|min|max|sd):?")
# Chosen, not measured: a word that recurs within so many last rows is a label, and no summary.
_ROWS_SEARCHED_FOR_LABEL = 50
# Chosen, not measured: a rule has more marks than a few missing values, in all or in one cell.
_MIN_MARKS_IN_RULE = 6
_MIN_MARKS_IN_RULED_CELL = 3


def lay_out(
    rows: Rows, wanted: Sequence[str], notes: list[str], row_word: str, spaced: bool = False
) -> Table:
    """Return the table in `rows`, without its titles, footers and repeated headings.

    Args:
        rows: All of a text file or a sheet.
        wanted: Column names, which help to tell the header from titles.
        notes: What was skipped or assumed is added here.
        row_word: "line" for text, or "row" for a sheet.
        spaced: Whether mere spaces separated the cells, so that a blank cell leaves no trace.
    """
    filled = {line: cells for line, cells in rows.items() if cells.count("") < len(cells)}
    if not filled:
        raise ReadError("The file is empty. Save or export it again.")
    sample = take_sample(filled)
    header = find_header(sample, wanted)
    first = header or first_data_row(sample)
    titles = [cells for line, cells in sample.rows.items() if line < first]
    if titles:
        notes.append(f"Skipped {plural(len(titles), row_word)} of titles above {row_word} {first}.")

    if header:
        names = [label(cell) for cell in filled[header]]
        names[0] = names[0].removeprefix("#") or names[0]
        unit_lines = find_unit_lines(sample, header)
        heading_lines = [header, *unit_lines]
        if unit_lines:
            notes.append(f"Took {row_word} {unit_lines[0]} for the columns' units.")
    else:
        names = [""] * max(len(filled[first]), max(sample.used, default=0) + 1)
        unit_lines = []
        heading_lines = []
        notes.append("The table has no header, so its columns are column1, column2 and so on.")

    above_data = max(heading_lines, default=first - 1)
    if len(names) > 1:
        above_data = _past_any_rule(sample, above_data)
    # Files joined end to end repeat their headings.
    headings = [filled[line] for line in heading_lines]
    body = {
        line: cells for line, cells in filled.items() if line > above_data and cells not in headings
    }
    _drop_footers(body, len(names), spaced, notes, row_word)
    if not body:
        raise ReadError("The table has column names but no rows of data. Export it again.")
    last = next(reversed(body))
    empty = [line for line in rows if above_data < line < last and line not in filled]
    body = _settle_empty_rows(body, empty, len(names), notes, row_word)

    table = _tabulate_body(body, names, spaced, notes, row_word)
    table.clock.zone = _zone_in_titles(titles)
    if unit_lines:
        units = map(label, filled[unit_lines[0]])
        table.declare_units(dict(zip(table.columns, units, strict=False)))
    return table


def _past_any_rule(sample: Sample, line: int) -> int:
    """Return the next line if it is a rule under the headings, and otherwise this one."""
    below = next((other for other in sample.rows if other > line), None)
    return below if below and _is_rule(sample.rows[below]) else line


def _is_rule(cells: list[str]) -> bool:
    """Whether a row is a line of dashes, stars or the like, and no row of missing values."""
    marks = "".join(cells)
    is_long = len(marks) >= _MIN_MARKS_IN_RULE or max(map(len, cells)) >= _MIN_MARKS_IN_RULED_CELL
    return is_long and bool(re.fullmatch(r"[-=:*_~#+|]+", marks))


def _zone_in_titles(titles: list[list[str]]) -> str | None:
    """Return the zone in a row of values under their names, as Open-Meteo and the NSRDB write."""
    for names, values in pairwise(titles):
        stated = dict(zip(map(name_key, names), values, strict=False))
        for key, per_hour in _ZONE_UNITS_PER_HOUR.items():
            if zone := zone_name(number_or_nan(stated.get(key)) / per_hour):
                return zone
    return None


def _drop_footers(body: Rows, width: int, spaced: bool, notes: list[str], row_word: str) -> None:
    """Remove summaries and remarks from the end of `body`."""
    while len(body) > 1:
        line = next(reversed(body))
        if not (_ends_in_summary(body) or _is_remark(body[line], width, spaced)):
            break
        first_cell = next(cell for cell in body.pop(line) if cell != "")
        notes.append(f"Skipped {row_word} {line}, {quote(first_cell)}, as a footer.")


def _filled_texts(cells: list) -> list[str]:
    return [text for text in map(plain, cells) if text]


def _ends_in_summary(body: Rows) -> bool:
    """Whether the last of two or more rows starts with a word like "Total" that is no label."""
    last, *above = islice(reversed(body.values()), _ROWS_SEARCHED_FOR_LABEL)
    texts = _filled_texts(last)
    if not texts or not _SUMMARY.fullmatch(texts[0]):
        return False
    if any(plain(cell) == texts[0] for cells in above for cell in cells):
        return False
    if texts[0] in ("max", "min", "sd"):
        # These are also names, but then the row above starts with a name too.
        previous = above[0]
        return not is_word(plain(previous[0]))
    return True


def _is_remark(cells: list, width: int, spaced: bool) -> bool:
    """Whether a row is a phrase on its own, like "Data are provisional" or "Source:"."""
    texts = _filled_texts(cells)
    if not texts:  # a quoted space
        return False
    is_alone = len(cells) != width if spaced else len(texts) == 1 and width > 1
    return is_alone and is_word(texts[0]) and (" " in texts[0] or texts[0].endswith(":"))


def _settle_empty_rows(
    body: Rows, empty: list[int], width: int, notes: list[str], row_word: str
) -> Rows:
    """Skip the `empty` lines, except in a lone column, where they are its missing values."""
    if not empty:
        return body
    counted = plural(len(empty), f"empty {row_word}")
    is_double_spaced = len(empty) >= len(body) - 1
    if width == 1 and not is_double_spaced:
        notes.append(f"Took {counted} for missing values.")
        return {line: body.get(line, [""]) for line in sorted([*body, *empty])}
    notes.append(f"Skipped {counted} within the table.")
    return body


def _tabulate_body(
    body: Rows, names: list[str], spaced: bool, notes: list[str], row_word: str
) -> Table:
    """Make a table of the rows of data, once they and the names have one width."""
    if _has_row_numbers(body, len(names)):
        names = ["", *names]
    if row_word == "row":  # a spreadsheet's cells cannot slip into the wrong column
        names = names + [""] * (max(map(len, body.values())) - len(names))
    else:
        _check_widths(body, names, spaced, notes)
    width = len(names)
    limits.check_shape(len(body), len(body) * width)
    padded = [fit_to_width(cells, width) for cells in body.values()]
    frame = pd.DataFrame(padded, index=list(body), columns=distinct_names(names), dtype=object)
    return Table(frame, row_word=row_word, assumptions=notes)


def _has_row_numbers(body: Rows, width: int) -> bool:
    """Whether the rows start with numbers that have no name, as R's write.table saves them."""
    return all(
        len(cells) == width + 1 and cells[0] == str(number) and cells[-1] != ""
        for number, cells in enumerate(body.values(), 1)
    )


def _check_widths(body: Rows, names: list[str], spaced: bool, notes: list[str]) -> None:
    """Refuse a line whose cells may have slipped into other columns, and note short ones."""
    if spaced:
        remedy = "Write NA for blanks and quote text with spaces, or save as CSV."
    else:
        remedy = "Put quotation marks around cells that contain the separator."
    width = len(names)
    last_named = max((i for i, name in enumerate(names, 1) if name), default=width)
    short = []
    for line, cells in body.items():
        if any(cells[width:]) or (spaced and len(cells) < width):
            raise wrong_width_error(line, len(cells), width, remedy)
        if len(cells) < last_named:
            short.append(line)
    if short:
        notes.append(short_lines_note(short))
