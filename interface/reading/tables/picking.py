"""Keep the rows that have a given value: one depth, one station."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from circopula.reading.cells.numeric import number_or_nan
from circopula.reading.cells.text import label, plain
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.tables.table import Table

type Where = str | Sequence[str] | Mapping[str, object] | None

_SINGLE_PRECISION = 1e-6  # relative; covers a float32 that is shown to seven digits


def parse_where(where: Where) -> dict[str, str]:
    """Return the wanted value by column, from a mapping or from texts like "depth=10"."""
    if isinstance(where, Mapping):
        return {label(name): label(value) for name, value in where.items()}
    if isinstance(where, str):
        where = [where]
    pairs = {}
    for text in where or ():
        name, sign, value = map(label, str(text).partition("="))
        if not (name and sign and value) or name in pairs:
            raise ReadError(
                f"--where takes a column and one value, like depth=10, not {quote(text)}."
            )
        pairs[name] = value
    return pairs


def matching(name: str, cells: Sequence[object], value: str) -> NDArray[np.bool_]:
    """Mark the cells that equal `value`, in the strictest way that any does. Refuse if none does.

    The ways are: exactly, regardless of case, as a number to single precision, and as a date.
    """
    texts = [label(cell) for cell in cells]
    for same in (str.__eq__, _same_text, _same_number, _same_date):
        matches = np.array([same(text, value) for text in texts], bool)
        if matches.any():
            return matches
    raise ReadError(
        f"{quote(name)} is never {quote(value)}. "
        f"Give --where one of {quote_all(dict.fromkeys(map(where_value, cells)))}."
    )


def where_value(cell: object) -> str:
    """Write a cell as `--where` takes it, without the digits that single precision adds."""
    return f"{cell:.7g}" if isinstance(cell, float | np.floating) else label(cell)


def _same_text(text: str, value: str) -> bool:
    return plain(text) == plain(value)


def _same_number(text: str, value: str) -> bool:
    number, wanted = number_or_nan(text), number_or_nan(value)
    if number % 1 > 0:
        return math.isclose(number, wanted, rel_tol=_SINGLE_PRECISION)
    return number == wanted  # long whole numbers, such as stations', differ in their last digit


def _same_date(text: str, value: str) -> bool:
    try:
        return datetime.fromisoformat(text) == datetime.fromisoformat(value)
    except ValueError:
        return False


def keep_rows(table: Table, where: Mapping[str, str]) -> None:
    for name, value in where.items():
        column = table.find(name, "--where")
        codes, distinct = pd.factorize(table.cells[column], use_na_sentinel=False)
        table.cells = table.cells[matching(column, list(distinct), value)[codes]]
        table.note(f"Only the rows where {quote(column)} is {quote(value)} were read.")
