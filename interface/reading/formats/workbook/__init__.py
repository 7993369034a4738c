"""Workbooks in the xlsx format."""

import io
import re
import zipfile
from collections.abc import Sequence

from circopula.reading import limits
from circopula.reading.cells.text import name_key, name_keys, plain
from circopula.reading.errors import ReadError, plural, quote, quote_all
from circopula.reading.formats.workbook.merges import lay_out_merged
from circopula.reading.formats.workbook.parts import Book, SheetPart
from circopula.reading.tables.files import File
from circopula.reading.tables.table import Table

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ZIP_SIGNATURE = b"PK\x03\x04"
_TIME_AS_TEXT = re.compile(r"[\d-]+[ :]\d\d:")  # as `Sheet` gives dates and times of day
# Chosen, not measured: enough to reach a header under titles, without parsing every sheet whole.
_N_ROWS_TO_JUDGE_SHEET = 50


def read(file: File) -> Table | None:
    if file.data.startswith(_OLE_SIGNATURE):
        raise ReadError(
            "The file is an old (.xls) or password-protected workbook. Save it as xlsx or CSV."
        )
    if not file.data.startswith(_ZIP_SIGNATURE):
        return None
    from circopula.reading.formats.workbook.sheets import Sheet

    try:
        with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
            limits.check_unpacked_size(sum(part.file_size for part in archive.infolist()))
            _refuse_other_archives(archive.namelist())
            book = Book(archive)
            sheet = Sheet(book, _choose_sheet(book, file))
    except ReadError:
        raise
    except Exception as error:  # the zip, XML and workbook layers each have errors of their own
        raise ReadError(
            "The file is a damaged workbook or zip archive. Download it again, or save it as xlsx."
        ) from error
    table = lay_out_merged(sheet.rows, sheet.merged, file.wanted, file.notes)
    n_hidden = int(table.cells.index.isin(sheet.hidden).sum())
    if n_hidden:
        table.note(f"Read {plural(n_hidden, 'hidden row')} too; delete any that should not count.")
    if book.from_1904:
        table.clock.day_zero = "1904-01-01"
    return table


def _refuse_other_archives(names: list[str]) -> None:
    if "xl/workbook.bin" in names:
        raise ReadError("The file is a binary workbook (.xlsb). Save it as xlsx or CSV.")
    if {"mimetype", "content.xml"} <= set(names):
        raise ReadError("The file is an OpenDocument workbook (.ods). Save it as xlsx or CSV.")
    if any(name.startswith(("word/", "ppt/", "Index/Document.iwa")) for name in names):
        raise ReadError(
            "The file is a Word, PowerPoint or Numbers document. Save its table as CSV."
        )
    if "[Content_Types].xml" not in names and "xl/workbook.xml" not in names:
        files = [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
        raise ReadError(
            f"The file is a zip archive of {quote_all(files, 3) or 'no files'}, not a workbook. "
            "Unpack it, and give the file with the table."
        )


def _choose_sheet(book: Book, file: File) -> SheetPart:
    if file.sheet is not None:
        return _named_sheet(book.sheets, file.sheet)
    if len(book.sheets) == 1:
        return book.sheets[0]
    best = max(book.sheets, key=lambda sheet: _merit(book, sheet, file.wanted))
    titles = quote_all(sheet.title for sheet in book.sheets)
    file.notes.append(f"Read sheet {quote(best.title)} of {titles}; --sheet names another.")
    return best


def _named_sheet(sheets: list[SheetPart], name: str | int) -> SheetPart:
    """Return the sheet with this title, or else at this position from 1."""
    for sheet in sheets:
        if plain(sheet.title) == plain(name):
            return sheet
    for position, sheet in enumerate(sheets, 1):
        if str(position) == plain(name):
            return sheet
    titles = quote_all(sheet.title for sheet in sheets)
    raise ReadError(f"No sheet {quote(name)}. Give --sheet one of {titles}.")


def _merit(book: Book, sheet: SheetPart, wanted: Sequence[str]) -> tuple[int, bool, bool]:
    """Return what speaks for a sheet, the weightiest first, judging by its top rows."""
    from circopula.reading.formats.workbook.sheets import Sheet

    rows = Sheet(book, sheet, n_rows=_N_ROWS_TO_JUDGE_SHEET).rows.values()
    cells = [cell for row in rows for cell in row if cell != ""]
    keys = set().union(*map(name_keys, cells))
    n_wanted_names = len(keys & set(map(name_key, wanted)))
    shows_anything = bool(cells) and sheet.visible
    has_numbers = any(not isinstance(cell, str) or _TIME_AS_TEXT.match(cell) for cell in cells)
    return n_wanted_names, shows_anything, has_numbers
