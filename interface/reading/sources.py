"""Open a file or object of any supported kind as a table."""

import gzip
import io
import os
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from . import limits
from .arrays import from_netcdf, from_pandas, from_xarray
from .decoding import decode
from .delimited import split_rows
from .errors import ReadError, check_choice
from .layout import lay_out
from .ndbc import describe_if_ndbc
from .spreadsheet import read_sheet
from .table import Table

type Source = str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset

_DECIMAL_MARKS = {".": ".", ",": ",", "point": ".", "comma": ","}


def read_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Sequence[str] = (),
) -> Table:
    """Read a file or a pandas or xarray object. A file's content decides its format.

    Args:
        source: A path to a text table, xlsx workbook or NetCDF file, or the data itself.
        sheet: A workbook's sheet, by name or by position from 1.
        encoding: A text file's encoding, where it is not detected.
        decimal: "point" or "comma", where the numbers do not show it.
        columns: Names that the caller will look up. They help to find the header among
            titles, the sheet in a workbook, and the grid in a NetCDF file.
    """
    check_choice("--decimal", decimal, _DECIMAL_MARKS)
    if isinstance(source, pd.DataFrame | pd.Series):
        table = from_pandas(source)
    elif isinstance(source, xr.Dataset | xr.DataArray):
        table = from_xarray(source, columns)
    elif isinstance(source, str | os.PathLike):
        table = _read_file(Path(source).expanduser(), sheet, encoding, columns)
    else:
        raise ReadError(
            f"Cannot read a {type(source).__name__}. Give a path or a pandas or xarray object."
        )
    table.decimal = _DECIMAL_MARKS[decimal] if decimal else None
    describe_if_ndbc(table)
    return table


def _read_file(
    path: Path, sheet: str | int | None, encoding: str | None, wanted: Sequence[str]
) -> Table:
    data = _read_bytes(path)
    if data.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return from_netcdf(path, data.startswith(b"\x89HDF"), wanted)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ReadError(
            "The file is an old (.xls) or password-protected workbook. Save it as xlsx or CSV."
        )
    notes: list[str] = []
    if data.startswith(b"PK\x03\x04"):
        return lay_out(read_sheet(data, sheet, wanted, notes), wanted, notes, "row")
    rows, spaced = split_rows(decode(data, encoding, notes))
    return lay_out(rows, wanted, notes, "line", spaced)


def _read_bytes(path: Path) -> bytes:
    try:
        limits.check_file_size(path.stat().st_size)
        with path.open("rb") as file:  # a pipe has no size, so the read is bounded too
            data = file.read(limits.MAX_FILE_BYTES + 1)
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MAX_FILE_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise ReadError(f"{str(path)!r} is a damaged gzip file. Download it again.") from None
    except OSError as error:
        raise ReadError(f"Cannot open {str(path)!r}: {error.strerror}. Check the path.") from None
    limits.check_file_size(len(data))
    return data
