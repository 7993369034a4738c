"""From a worksheet's XML to rows of cells."""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.cell import column_index_from_string, get_column_letter
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601

from circopula.reading import limits
from circopula.reading.cells.text import Unreadable
from circopula.reading.formats.workbook.merges import Range
from circopula.reading.formats.workbook.parts import (
    Attributes,
    Book,
    SheetPart,
    check_counts,
    is_true,
    stream,
    without_prefix,
)
from circopula.reading.tables.delimited import Rows

_MAX_FORMULA_LENGTH = 100  # it is kept only for a message, which quotes less than this
_MAX_INTEGER_DIGITS = 300  # a longer one might not fit a float, which ends near 1e308


class _Formula(NamedTuple):
    """A formula's text, and the cells that it gives values to."""

    cells: Range
    text: str


class Sheet:
    """The cells of a sheet or of its top rows. A formula stands for the value saved with it.

    In the XML, <sheetData> holds each <row>, and that each cell <c>. A cell has its value in <v>,
    or its text in <t> beside any phonetic guide <rPh>, and may have a formula <f>.

    Attributes:
        rows: The cells by row number.
        hidden: The numbers of the hidden rows.
        merged: The ranges of the merged cells.
    """

    def __init__(self, book: Book, part: SheetPart, n_rows: int | None = None) -> None:
        self.rows: Rows = {}
        self.hidden: set[int] = set()
        self.merged: list[Range] = []
        self._book = book
        self._converter_for = cache(self._date_converter)
        self._n_cells = 0

        # Where the parser is.
        self._in_data = False
        self._in_phonetic_guide = False
        self._row: list[object] = []
        self._row_number = 0
        self._column = 0

        # The cell that it is in.
        self._cell_attributes: Attributes = {}
        self._text_goes_to = ""  # "value", "formula" or nowhere
        self._value = ""
        self._formula: str | None = None
        self._array_range: str | None = None

        # The formulas so far, by what was saved with them.
        self._without_value: list[_Formula] = []
        self._zeros_by_column: defaultdict[int, list[_Formula]] = defaultdict(list)
        self._calculated_columns: set[int] = set()

        if n_rows is None:
            check_counts(book.archive, part.path)
        for _ in stream(book.archive, part.path, self._on_start, self._on_end, self._on_text):
            if n_rows is not None and self._row_number > n_rows:
                self.rows = {i: cells for i, cells in self.rows.items() if i <= n_rows}
                return
        self._mark_uncalculated()
        last_row = max(self.rows, default=0)
        self.rows = {i: self.rows.get(i, []) for i in range(1, last_row + 1)}

    def _on_start(self, tag: str, attributes: Attributes) -> None:
        # This runs for every tag, so the commonest come first and a cell costs no further call.
        if ":" in tag:
            tag = without_prefix(tag)
        if not self._in_data:
            self._in_data = tag == "sheetData"
            if tag == "mergeCell":
                self.merged.append(_parse_range(attributes["ref"]))
                limits.check_shape(len(self.merged), 0)
        elif tag == "c":
            place = attributes.get("r")  # such as "B2"
            self._column = _column_number(place.rstrip("0123456789")) if place else self._column + 1
            self._cell_attributes = attributes
            self._value = ""
            self._formula = None
        elif tag == "v" or (tag == "t" and not self._in_phonetic_guide):
            self._text_goes_to = "value"
        elif tag == "row":
            self._start_row(attributes)
        elif tag == "f":
            self._text_goes_to = "formula"
            self._formula = "="
            self._array_range = attributes.get("ref") if attributes.get("t") == "array" else None
        elif tag == "rPh":
            self._in_phonetic_guide = True

    def _start_row(self, attributes: Attributes) -> None:
        self._row_number = int(float(attributes.get("r", self._row_number + 1)))
        limits.check_shape(self._row_number, self._n_cells)
        self._row = self.rows.setdefault(self._row_number, [])
        self._column = 0
        if is_true(attributes.get("hidden")):
            self.hidden.add(self._row_number)

    def _on_text(self, piece: str) -> None:
        if self._text_goes_to == "value":
            self._value += piece
            if len(self._value) > limits.MAX_CELL_LENGTH:
                limits.check_cell_length(len(self._value), f"A cell in row {self._row_number}")
        elif self._text_goes_to == "formula":
            self._formula = f"{self._formula}{piece}"[:_MAX_FORMULA_LENGTH]

    def _on_end(self, tag: str) -> None:
        self._text_goes_to = ""
        if ":" in tag:
            tag = without_prefix(tag)
        if tag == "c" and self._in_data:
            value = self._typed_value() if self._value else ""
            if self._formula is not None:
                self._record_formula(self._formula)
            if value != "":
                self._put(self._row, self._column, value)
        elif tag == "rPh":
            self._in_phonetic_guide = False
        elif tag == "sheetData":
            self._in_data = False

    def _put(self, row: list[object], column: int, value: object) -> None:
        n_new = column - len(row)
        if n_new > 0:
            self._n_cells += n_new
            row += [""] * n_new
        row[column - 1] = value

    def _typed_value(self) -> object:
        """Return a number as one, so that no decimal mark is guessed for it; else text."""
        kind = self._cell_attributes.get("t", "n")
        text = self._value
        if kind == "n":  # a number
            is_integer = len(text) < _MAX_INTEGER_DIGITS and text.lstrip("-").isdigit()
            number = int(text) if is_integer else float(text)
            to_date = self._converter_for(self._cell_attributes.get("s") or "0")
            return to_date(number) if to_date else number
        if kind == "s":  # a shared string
            return self._book.strings[int(text)]
        if kind == "b":  # a truth value
            return str(is_true(text))
        if kind == "d":  # a date
            return _time_text(from_ISO8601(text))
        return text.strip()

    def _date_converter(self, style: str) -> Callable[[float], str] | None:
        """Return the function from a number to the date or time that this style shows, if any."""
        formats = self._book.formats
        code = formats[int(style)] if int(style) < len(formats) else ""
        if not is_date_format(code):
            return None
        epoch = MAC_EPOCH if self._book.from_1904 else WINDOWS_EPOCH
        is_duration = is_timedelta_format(code)
        without_literals = re.sub(r'"[^"]*"|\[[^]]*]', "", code.lower())
        is_time_of_day = not re.search("[dy]", without_literals)

        def convert(days: float) -> str:
            is_end_of_day = is_time_of_day and days == 1  # 24:00, and no date
            try:
                return _time_text(from_excel(days, epoch, is_duration or is_end_of_day))
            except (OverflowError, ValueError):
                return "#VALUE!"

        return convert

    def _record_formula(self, text: str) -> None:
        if self._array_range:
            cells = _parse_range(self._array_range)
        else:
            cells = Range(self._row_number, self._column, self._row_number, self._column)
        gives_text = self._cell_attributes.get("t") == "str"  # which may be calculated as empty
        if not self._value and not gives_text:
            self._without_value.append(_Formula(cells, text))
        elif self._book.awaits_calculation and self._value in ("0", ""):
            self._zeros_by_column[self._column].append(_Formula(cells, text))
        else:
            self._calculated_columns.add(self._column)

    def _uncalculated_formulas(self) -> list[_Formula]:
        """Return the formulas saved with no value, and those of columns where all have only 0.

        Programs that cannot calculate save no value, or 0 with a request to calculate.
        """
        formulas = list(self._without_value)
        for column, zeros in self._zeros_by_column.items():
            if column not in self._calculated_columns:
                formulas += zeros
        return formulas

    def _mark_uncalculated(self) -> None:
        """Make the cells of such formulas unreadable, so that only reading their column fails."""
        last_row = max(self.rows, default=0)
        n_marked = 0
        for cells, text in self._uncalculated_formulas():
            row_numbers = range(cells.top, min(cells.bottom, last_row) + 1)
            n_marked += len(row_numbers) * cells.width
            n_cells_after = self._n_cells + len(row_numbers) * cells.right
            limits.check_shape(last_row, max(n_marked, n_cells_after))
            place = f"{get_column_letter(cells.left)}{cells.top}"
            unreadable = Unreadable(
                "=…" if text == "=" else text,
                f"(cell {place}) is one of the formulas that were never calculated. "
                "Open the workbook in a spreadsheet program, recalculate it and save it",
            )
            for number in row_numbers:
                for column in cells.column_numbers:
                    self._put(self.rows.setdefault(number, []), column, unreadable)


@lru_cache(maxsize=20_000)  # more than the 16,384 columns that a sheet can have
def _column_number(letters: str) -> int:
    return column_index_from_string(letters.replace("$", ""))


def _parse_range(text: str) -> Range:
    """Parse a range such as "B2:C3", or a single cell."""
    places = re.findall(r"([A-Za-z]+)\$?(\d+)", text)
    corners = [(int(digits), _column_number(letters)) for letters, digits in places]
    return Range(*corners[0], *corners[-1])


def _time_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)
