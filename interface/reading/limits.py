"""Sizes beyond which input is refused, before it is loaded where the format allows."""

import re
from collections.abc import Sequence

from circopula.reading.errors import ReadError

# Chosen, not measured: they keep a file from exhausting memory. docs/reading.md lists them.
MAX_FILE_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 25_000_000
MAX_CELL_LENGTH = 131_072  # as in the csv module
MAX_LINE_LENGTH = 2_000_000

_SEPARATOR = re.compile("[\n\t ,;|]")
_REMEDY = "Keep only the period, sites and columns that you need."


def check_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ReadError(f"The file is over the limit of {MAX_FILE_BYTES / 1e6:,g} MB. {_REMEDY}")


def check_unpacked_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ReadError(
            f"The file unpacks to {size / 1e6:,.0f} MB, "
            f"over the limit of {MAX_UNPACKED_BYTES / 1e6:,g} MB. {_REMEDY}"
        )


def check_shape(n_rows: int, n_cells: int) -> None:
    if n_rows > MAX_ROWS:
        raise ReadError(f"The table is over the limit of {MAX_ROWS:,} rows. {_REMEDY}")
    if n_cells > MAX_CELLS:
        raise ReadError(f"The table is over the limit of {MAX_CELLS:,} cells. {_REMEDY}")


def check_cell_length(length: int, place: str = "A cell") -> None:
    if length > MAX_CELL_LENGTH:
        raise ReadError(
            f"{place} is over the limit of {MAX_CELL_LENGTH:,} characters. Shorten or remove it."
        )


def check_unbroken(text: str, most: int) -> None:
    """Refuse a run of over `most` characters without a separator.

    Such a run covers a whole block of half that length, so only the blocks without a separator
    are looked at closely. In ordinary text each search ends after a few characters.
    """
    block = most // 2 + 1
    for start in range(0, len(text) - block + 1, block):
        if _SEPARATOR.search(text, start, start + block):
            continue
        run_before = _SEPARATOR.split(text[max(start - block, 0) : start])[-1]
        run_after = _SEPARATOR.split(text[start : start + most + 1], 1)[0]
        if len(run_before) + len(run_after) > most:
            line = text.count("\n", 0, start) + 1
            check_cell_length(most + 1, f"A cell in line {line}")


def check_lines(lines: Sequence[str]) -> None:
    longest = max(lines, key=len, default="")
    if len(longest) > MAX_LINE_LENGTH:
        raise ReadError(
            f"Line {lines.index(longest) + 1} is over the limit of {MAX_LINE_LENGTH:,} characters. "
            "Remove its enormous cell, or save a table this wide in long form."
        )
