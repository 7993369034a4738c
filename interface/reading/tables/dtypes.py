"""Any pandas or Arrow column as numbers, times, text, categories or plain objects."""

import contextlib

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype
from pyarrow import types

from circopula.reading.cells.text import Unreadable

SEVERAL_VALUES = Unreadable("[…]", "holds several values. Give each a row or column of its own")
_HUGE = Unreadable("…", "is a number too large to read. Correct it")
_MAX_INTEGER_BITS = 1000  # a float overflows at 1024
_MAX_EXACT_INTEGER = 2**53  # in a float
# What pandas infers for object columns whose cells need no conversion.
_PLAIN_KINDS = ("string", "floating", "boolean", "bytes", "date", "datetime", "time", "empty")


def plain_column(values: pd.Series | pd.Index) -> pd.Series:
    """Return the values, numbered from 0, in a type that every parser takes."""
    dtype = values.dtype
    column = pd.Series(values.array, dtype=dtype, copy=False)
    if isinstance(column.array, pd.arrays.DatetimeArray):
        column.dt.as_unit("us")  # raises for dates beyond those that times are kept in
        return column
    if isinstance(dtype, np.dtype):
        if dtype.kind == "O":
            return _plain_objects(column)
        if dtype.kind in "cV":  # as a float, a complex number would lose a part in silence
            return column.map(str)
        if dtype.kind == "f" and dtype.itemsize in (2, 16):  # half and extended precision
            return column.astype(float)
        return column
    if isinstance(dtype, pd.StringDtype):
        return column.astype("str")
    if isinstance(dtype, pd.CategoricalDtype):
        return _categories(column.cat.codes.to_numpy(), plain_column(dtype.categories))
    if isinstance(dtype, pd.SparseDtype):
        return plain_column(column.sparse.to_dense())
    if isinstance(dtype, pd.PeriodDtype):
        return column.astype("str")  # "2024-03" serves as a label and as a date
    if isinstance(dtype, pd.ArrowDtype) or dtype.kind in "fiu":
        array = pa.array(column)
        if not isinstance(array, pa.ChunkedArray):
            array = pa.chunked_array([array])
        return _from_arrow(array)
    return _plain_objects(column.astype(object))


def holds_dates(values: pd.Index) -> bool:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return holds_dates(dtype.categories)
    return dtype.kind == "M" or infer_dtype(values) in ("date", "datetime")


def _plain_objects(column: pd.Series) -> pd.Series:
    if infer_dtype(column) in _PLAIN_KINDS:
        return column
    cells = np.fromiter(map(_plain_object, column), object, len(column))
    return pd.Series(cells, dtype=object)


def _plain_object(cell: object) -> object:
    if isinstance(cell, int):
        return cell if cell.bit_length() < _MAX_INTEGER_BITS else _HUGE
    if isinstance(cell, complex | np.complexfloating):
        return str(cell)
    try:
        hash(cell)
    except TypeError:
        return SEVERAL_VALUES
    return cell


def _categories(codes: np.ndarray, categories: pd.Series) -> pd.Series:
    """Make a categorical column, from categories that may repeat or be missing themselves."""
    renumbered, distinct = pd.factorize(categories)
    new_codes = np.append(renumbered, -1)[codes]  # a code of −1, for missing, stays −1
    return pd.Series(pd.Categorical.from_codes(new_codes, distinct))


def _from_arrow(array: pa.ChunkedArray) -> pd.Series:
    """Convert an Arrow column. A type that has no way of its own becomes Python objects."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):
            return plain_column(array.to_pandas())
        if types.is_nested(kind.storage_type):
            return _several_values(len(array))
    elif types.is_dictionary(kind):
        whole = array.combine_chunks()
        codes = whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        return _categories(codes, _from_arrow(pa.chunked_array([whole.dictionary])))
    elif types.is_run_end_encoded(kind):
        import pyarrow.compute as pc

        return _from_arrow(pc.run_end_decode(array))
    elif types.is_nested(kind):
        return _several_values(len(array))
    elif types.is_float32(kind):  # by way of its shortest digits, so that 0.1 stays 0.1
        return array.cast(pa.string()).cast(pa.float64()).to_pandas()
    elif types.is_date(kind) or types.is_decimal(kind):
        return array.cast(pa.string()).to_pandas()
    elif types.is_timestamp(kind) and kind.tz:
        with contextlib.suppress(ValueError, KeyError, OSError):  # a zone unknown here
            return plain_column(array.to_pandas())
        return plain_column(array.cast(pa.timestamp(kind.unit, "UTC")).to_pandas())
    elif types.is_time(kind):
        array = array.cast(pa.time64("us"), safe=False)
    elif types.is_integer(kind):
        column = array.to_pandas()
        # With nulls the column is of floats, which would merge labels that are long numbers.
        if not (array.null_count and column.abs().max() >= _MAX_EXACT_INTEGER):
            return column
    elif types.is_primitive(kind) or types.is_string(kind) or types.is_large_string(kind):
        return plain_column(array.to_pandas())
    return _plain_objects(pd.Series(array.to_pylist(), dtype=object))


def _several_values(n_rows: int) -> pd.Series:
    return pd.Series([SEVERAL_VALUES] * n_rows, dtype=object)
