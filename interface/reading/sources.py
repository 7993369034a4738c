"""Open a file or object of any supported kind as a table."""

import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from circopula.reading.errors import ReadError, check_choice
from circopula.reading.formats import describe_known, read_known
from circopula.reading.grids.rows import from_xarray
from circopula.reading.tables.delimited import split_rows
from circopula.reading.tables.files import File, read_bytes
from circopula.reading.tables.frames import from_pandas
from circopula.reading.tables.layout import lay_out
from circopula.reading.tables.picking import Where, keep_rows, parse_where
from circopula.reading.tables.table import Table

type InMemory = pd.DataFrame | pd.Series | np.ndarray | list | tuple
type Source = str | os.PathLike[str] | InMemory | xr.DataArray | xr.Dataset | ForFit

_DECIMAL_MARKS = {".": ".", ",": ",", "point": ".", "comma": ","}


class ForFit(NamedTuple):
    """A source for an existing fit, whose times decide whether 45352.5 is a date or a number."""

    source: Source
    dated: bool
    opened: Table | None = None
    """The source's table, if it was read already. It serves if it has the wanted columns."""


def as_frame(source: Source) -> pd.DataFrame | None:
    """Return a table or an array in memory as a DataFrame, and None for any other source.

    A lone column without a name is called "angle".
    """
    if isinstance(source, np.ndarray | list | tuple):
        n_axes = np.ndim(source)
        if n_axes not in (1, 2):
            raise ReadError(f"An array needs one or two axes, not {n_axes}. Reshape it to rows.")
        source = pd.DataFrame(source)
        if list(source.columns) == [0]:
            source = source.squeeze(axis=1).rename(None)
    if isinstance(source, pd.Series):
        return source.to_frame("angle" if source.name is None else source.name)
    return source if isinstance(source, pd.DataFrame) else None


def read_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Sequence[str] = (),
    where: Where = None,
) -> Table:
    """Read a file or a pandas or xarray object. A file's content decides its format.

    Args:
        source: A path, or the data itself.
        sheet: A workbook's sheet, by name or by position from 1.
        encoding: A text file's encoding, where it is not detected.
        decimal: "point" or "comma", where the numbers do not show it.
        columns: Names that the caller will look up. They help to find the header among
            titles, the sheet in a workbook, and the grid in a NetCDF file.
        where: Keep only the rows with these values: `{"depth": 10}` or `"depth=10"`.
    """
    check_choice("--decimal", decimal, _DECIMAL_MARKS)
    picked = parse_where(where)
    dated = None
    if isinstance(source, ForFit):
        source, dated, opened = source
        if opened is not None and all(name in opened for name in columns):
            return opened
    frame = as_frame(source)
    if frame is not None:
        table = from_pandas(frame)
    elif isinstance(source, xr.Dataset | xr.DataArray):
        table = from_xarray(source, columns, picked)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        table = _read_file(File(path.name, read_bytes(path), columns, picked, sheet, encoding))
    else:
        raise ReadError(
            f"Cannot read a {type(source).__name__}. "
            "Give a path, an array, or a pandas or xarray object."
        )
    if decimal:
        table.decimal = _DECIMAL_MARKS[decimal]
    if dated is not None:
        table.clock.dated = dated
    describe_known(table)
    keep_rows(table, picked)
    return table


@contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """Rows hold no cycles, yet the collector's passes over them take a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_garbage_collector_paused()
def _read_file(file: File) -> Table:
    """Read a file in the format that claims it, or else as a plain text table."""
    table = read_known(file)
    if table is None:
        rows, spaced = split_rows(file.text)
        table = lay_out(rows, file.wanted, file.notes, "line", spaced)
    table.doubt = file.doubt
    return table
