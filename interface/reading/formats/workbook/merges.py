"""Merged cells: a label stands for each row and column that it spans, an angle counts once."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from circopula.reading import limits
from circopula.reading.cells.text import is_word, label, plain
from circopula.reading.errors import quote_all
from circopula.reading.tables.delimited import Rows
from circopula.reading.tables.layout import lay_out
from circopula.reading.tables.table import Table, distinct_names

type Copies = defaultdict[int, list[int]]  # by column number: the rows that a merged cell filled

# Chosen, not measured: room for rows of units and notes between a header and its data.
_MAX_ROWS_FROM_HEADER = 9


class Range(NamedTuple):
    """Rows and columns from 1, inclusive."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def row_numbers(self) -> range:
        return range(self.top, self.bottom + 1)

    @property
    def column_numbers(self) -> range:
        return range(self.left, self.right + 1)

    @property
    def height(self) -> int:
        return self.bottom - self.top + 1

    @property
    def width(self) -> int:
        return self.right - self.left + 1


def lay_out_merged(
    rows: Rows, merged: list[Range], wanted: Sequence[str], notes: list[str]
) -> Table:
    """Make a table of a sheet's rows, with each merged cell's value in the cells that it spans."""
    width = max(map(len, rows.values()), default=0)
    spans = _spans_with_values(rows, merged, width)
    if spans:
        merged_area = sum(span.height * span.width for span in spans)
        n_filled_rows = sum(map(bool, rows.values()))
        limits.check_shape(0, max(merged_area, n_filled_rows * width))
    copies = _fill_down(rows, spans)
    table = lay_out(rows, wanted, notes, "row")
    if not spans or len(table.columns) > width:
        return table
    _fill_across(table, rows, spans, copies)
    _name_columns(table, rows, spans)
    _declare_copies(table, copies)
    return table


def _spans_with_values(rows: Rows, merged: list[Range], width: int) -> list[Range]:
    """Return the merged ranges that hold a value, cut off where the sheet's cells end."""
    return [
        span._replace(bottom=min(span.bottom, len(rows)), right=min(span.right, width))
        for span in sorted(merged)
        if _value_of(rows, span) != "" and span.height > 0 and span.width > 0
    ]


def _cell_at(rows: Rows, number: int, column: int) -> object:
    cells = rows.get(number, ())
    return cells[column - 1] if column <= len(cells) else ""


def _value_of(rows: Rows, span: Range) -> object:
    return _cell_at(rows, span.top, span.left)


def _fill_down(rows: Rows, spans: list[Range]) -> Copies:
    """Copy each merged value down its first column, and return where it went.

    Rows that have nothing of their own stay empty, as under a title two rows high.
    """
    copies: Copies = defaultdict(list)
    for span in spans:
        for number in span.row_numbers[1:]:
            cells = rows[number]
            if cells and _cell_at(rows, number, span.left) == "":
                cells += [""] * (span.left - len(cells))
                cells[span.left - 1] = _value_of(rows, span)
                copies[span.left].append(number)
    return copies


def _fill_across(table: Table, rows: Rows, spans: list[Range], copies: Copies) -> None:
    """Copy each merged value into its further columns, and add those cells to `copies`.

    A word goes only into a column with words, and a number into one with numbers. A remark across
    numbers is not one of them, and nor is a banner that has its row to itself.
    """
    wide_spans = [span for span in spans if span.width > 1 and span.top in table.cells.index]
    for column, name in enumerate(table.columns, 1):
        covering = [span for span in wide_spans if span.left < column <= span.right]
        if not covering:
            continue
        cells = table.cells[name].to_dict()
        kinds_in_column = {_kind_of(cell) for cell in set(cells.values()) - {""}}
        for span in covering:
            value = _value_of(rows, span)
            is_banner = len(rows[span.top]) - rows[span.top].count("") == 1
            if _kind_of(value) in kinds_in_column and not is_banner:
                empty_rows = [number for number in span.row_numbers if cells.get(number) == ""]
                cells |= dict.fromkeys(empty_rows, value)
                copies[column] += empty_rows
        table.cells.iloc[:, column - 1] = np.array(list(cells.values()), object)


def _kind_of(cell: object) -> str:
    return "word" if is_word(plain(cell)) else "value"


def _declare_copies(table: Table, copies: Copies) -> None:
    """Record which rows of data a merged cell filled, so that an angle there counts once."""
    first_row = table.cells.index[0]
    copied_rows = {
        name: copies[column]
        for column, name in enumerate(table.columns, 1)
        if max(copies[column], default=0) >= first_row
    }
    if copied_rows:
        names = quote_all(copied_rows, 5)
        table.note(f"Merged cells in {names} stand for each row that they span.")
    for name, numbers in copied_rows.items():
        table.declared[name].copies = numbers


def _name_columns(table: Table, rows: Rows, spans: list[Range]) -> None:
    """Name the columns under a merged heading after it, where their own names do not suffice."""
    header = _header_row(table, rows)
    if header is None:
        return
    width = len(table.columns)
    names = _labels_in_row(rows, header, width)
    headings = [""] * width
    for span in spans:
        heading = label(_value_of(rows, span))
        is_title = span.width >= width
        for i in range(span.left - 1, min(span.right, width)):
            if header in span.row_numbers:
                if not names[i] and (table.cells.iloc[:, i] != "").any():
                    names[i] = heading
            elif span.bottom == header - 1 and not is_title:
                headings[i] = heading

    counts = Counter(names)
    full_names = [f"{above} {name}".strip() for above, name in zip(headings, names, strict=True)]
    new_names = distinct_names(
        name if name and counts[name] == 1 else full_name
        for name, full_name in zip(names, full_names, strict=True)
    )
    _rename_columns(table, new_names)
    table.aliases |= {full: new for full, new in zip(full_names, new_names, strict=True) if full}


def _header_row(table: Table, rows: Rows) -> int | None:
    """Return the number of the row that the table's names came from, if there is one."""
    first_row = table.cells.index[0]
    for number in reversed(range(max(first_row - _MAX_ROWS_FROM_HEADER, 1), first_row)):
        names = _labels_in_row(rows, number, len(table.columns))
        if tuple(distinct_names(names)) == table.columns:
            return number
    return None


def _labels_in_row(rows: Rows, number: int, width: int) -> list[str]:
    return [label(_cell_at(rows, number, column)) for column in range(1, width + 1)]


def _rename_columns(table: Table, new_names: list[str]) -> None:
    """Rename the columns with their declarations. The old names remain as aliases."""
    renamed = dict(zip(table.columns, new_names, strict=True))
    table.cells.columns = new_names
    table.declared |= {
        new: table.declared.pop(old) for old, new in renamed.items() if old in table.declared
    }
    table.aliases |= {old: new for old, new in renamed.items() if old != new}
