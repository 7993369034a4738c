"""From the columns of a Parquet or Arrow file to a table."""

import json
from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from circopula.reading import limits
from circopula.reading.tables.frames import from_pandas, short_names
from circopula.reading.tables.table import Table

type Column = tuple[str, pa.ChunkedArray]

_BYTES_PER_NUMBER = 8  # what any value but text counts for


def register_pandas_types() -> None:
    """Make Arrow know the types of pandas. Without this, a column of periods loads as counts."""
    import pandas.core.arrays.arrow.extension_types  # noqa: F401


def flattened(table: pa.Table) -> Iterator[Column]:
    """Return the columns, with the fields of structs as "wind.dir"."""
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return zip(table.column_names, table.columns, strict=True)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def expanded_size(array: pa.Array) -> int:
    """Return the bytes that the values take once each row has its own. Refuse an enormous cell."""
    if pa.types.is_run_end_encoded(array.type):
        longest = pc.max(_byte_lengths(array.values)).as_py() or 0
        return len(array) * max(longest, _BYTES_PER_NUMBER)
    if pa.types.is_dictionary(array.type):
        return pc.sum(_byte_lengths(array.dictionary).take(array.indices)).as_py() or 0
    return pc.sum(_byte_lengths(array)).as_py() or 0


def _byte_lengths(array: pa.Array) -> pa.Array:
    if array.type in (pa.string_view(), pa.binary_view()):
        # A view is four 32-bit integers, of which the first is its length.
        views = pa.Array.from_buffers(pa.int32(), 4 * len(array), [None, array.buffers()[1]])
        lengths = pa.array(views.to_numpy()[::4])
        limits.check_unpacked_size(pc.sum(lengths).as_py() or 0)  # views may share their bytes
        array = array.cast(pa.large_string() if array.type == pa.string_view() else "large_binary")
    if not (is_text(array.type) or pa.types.is_fixed_size_binary(array.type)):
        return pa.repeat(_BYTES_PER_NUMBER, len(array))
    lengths = pc.binary_length(array)
    is_string = array.type in (pa.string(), pa.large_string())
    n_characters = pc.utf8_length(array) if is_string else lengths
    limits.check_cell_length(pc.max(n_characters).as_py() or 0)
    return lengths


def index_fields(schema: pa.Schema) -> list[str | dict]:
    """Return the levels of a saved pandas index: each a column's name, or a range as a dict."""
    try:
        return list(json.loads((schema.metadata or {})[b"pandas"])["index_columns"])
    except (KeyError, TypeError, ValueError, RecursionError):
        return []


def from_arrow(columns: list[Column], schema: pa.Schema) -> Table:
    """Make a table of the columns, with the index that pandas saved among them put back."""
    names = [name for name, _ in columns]
    arrays = (pd.arrays.ArrowExtensionArray(array) for _, array in columns)
    frame = pd.DataFrame(dict(enumerate(arrays)))
    frame.columns = names  # set afterwards, since they may repeat
    levels = []
    for field in index_fields(schema):
        if isinstance(field, dict) and field.get("name") is not None:
            span = range(field["start"], field["stop"], field["step"])
            if len(span) == len(frame):  # other programs drop rows and keep the description
                levels.append(pd.RangeIndex(span, name=field["name"]))
        elif isinstance(field, str) and names.count(field) == 1 and frame.shape[1] > 1:
            levels.append(_index_level(frame.pop(field)))
    if levels:
        frame.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    table = from_pandas(frame)
    table.aliases |= short_names(table.columns)
    return table


def _index_level(column: pd.Series) -> pd.Index:
    name = None if str(column.name).startswith("__index_level_") else column.name
    array = pa.array(column)
    # These two stay in Arrow, since `plain_column` converts them in its own way.
    stays_arrow = array.type == pa.float32() or pa.types.is_date(array.type)
    return pd.Index(column if stays_arrow else array.to_pandas()).rename(name)
