"""Parquet, as pandas, Polars, DuckDB, Spark and R write it."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from circopula.reading import limits
from circopula.reading.cells.text import name_key, plain
from circopula.reading.columns.speeds import named_speeds, own_speed
from circopula.reading.errors import ReadError, plural, quote
from circopula.reading.tables import arrow
from circopula.reading.tables.files import File
from circopula.reading.tables.frames import short_names
from circopula.reading.tables.table import Table

if TYPE_CHECKING:
    from pyarrow.parquet import FileMetaData, ParquetFile

_MAX_BATCH_ROWS = 65_536  # pyarrow's own default
# Chosen, not measured: a batch is loaded before it is measured, so it may take only this fraction
# of the limit on unpacked bytes.
_BATCHES_IN_LIMIT = 20
# For a file too large to load whole. Chosen, not measured: enough columns to keep the time, sites
# and speeds that the user did not name, yet few enough to load quickly.
_MAX_UNNAMED_COLUMNS = 50
_MAX_SPEED_LOOKUPS = 5  # named columns whose speed is looked for; each search goes over all names


def read(file: File) -> Table | None:
    if not _is_parquet(file.data):
        return None
    if file.data.startswith(b"PARE"):
        raise ReadError(f"{quote(file.name)} is encrypted Parquet. Save it without encryption.")
    try:
        table = _load(file)
    except ReadError:
        raise
    except MemoryError:
        raise ReadError(
            f"{quote(file.name)} is damaged, or too large for the memory. Save a part of it."
        ) from None
    except Exception as error:  # Thrift, the codecs and Arrow each have errors of their own
        raise ReadError(
            f"{quote(file.name)} is damaged or incomplete Parquet. Download or save it again."
        ) from error
    table.assumptions += file.notes
    return table


def _is_parquet(data: bytes) -> bool:
    """Tell Parquet, even if cut short, from a text table whose first column is PAR1 or PARENT."""
    if not data.startswith((b"PAR1", b"PARE")):
        return False
    ends_in_signature = data.endswith(data[:4])
    starts_as_binary = re.search(b"[\0\x15]", data[:64]) is not None
    return ends_in_signature or starts_as_binary


@dataclass
class _Footer:
    """What the footer says of the columns, which is known before any is loaded.

    Attributes:
        sizes: The unpacked bytes of each column, in the file's order.
        lists: The columns that hold a list in each row.
        texts: The columns of text that can be loaded as dictionaries.
        delta_sizes: For each column of text in a delta encoding, the bytes of its largest chunk.
            A value there is built on the one before it, so it can be as long as its whole chunk.
    """

    n_rows: int
    sizes: Counter[str] = field(default_factory=Counter)
    lists: set[str] = field(default_factory=set)
    texts: list[str] = field(default_factory=list)
    delta_sizes: dict[str, int] = field(default_factory=dict)


def _read_footer(metadata: "FileMetaData") -> _Footer:
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    footer = _Footer(n_rows=sum(group.num_rows for group in groups))
    limits.check_shape(max(footer.n_rows, metadata.num_rows), 0)
    leaves = [metadata.schema.column(i) for i in range(metadata.num_columns)]
    for position, leaf in enumerate(leaves):
        if leaf.max_repetition_level:
            name = re.sub(r"\.(?:list|key_value|bag|array)(?:\..*)?$", "", leaf.path)
            footer.lists.add(name)
            footer.sizes.setdefault(name, 0)
            continue
        name = leaf.path
        limits.check_cell_length(leaf.length)
        footer.sizes.setdefault(name, 0)
        for group in groups:
            chunk = group.column(position)
            size = chunk.total_uncompressed_size
            footer.sizes[name] += max(size, group.num_rows * leaf.length)
            if any(encoding.endswith("_BYTE_ARRAY") for encoding in chunk.encodings):
                footer.delta_sizes[name] = max(size, footer.delta_sizes.get(name, 0))
    footer.texts = [
        leaf.path
        for leaf in leaves
        if leaf.physical_type == "BYTE_ARRAY" and leaf.path not in footer.delta_sizes
    ]
    return footer


def _load(file: File) -> Table:
    from pyarrow.parquet import ParquetFile

    arrow.register_pandas_types()
    source = ParquetFile(pa.BufferReader(file.data), pre_buffer=False)
    schema = source.schema_arrow
    footer = _read_footer(source.metadata)
    index_names = [name for name in arrow.index_fields(schema) if isinstance(name, str)]
    names = _choose_columns(file, footer, index_names)
    # Text stays a dictionary until it is known to fit: one long value may fill every row.
    packed = ParquetFile(pa.BufferReader(file.data), read_dictionary=footer.texts, pre_buffer=False)
    saved_types = {name: array.type for name, array in arrow.flattened(schema.empty_table())}

    loader = _BatchLoader(packed, footer)
    columns = []
    for name in names:
        if name in footer.lists:  # never loaded, since no role takes a list
            nulls = pa.nulls(footer.n_rows, pa.list_(pa.null()))
            columns.append((name, pa.chunked_array([nulls])))
        elif batches := loader.load(name):
            for loaded_name, array in arrow.flattened(pa.Table.from_batches(batches)):
                if loaded_name == name:
                    columns.append((name, _as_saved(array, saved_types.get(name))))
    return arrow.from_arrow(columns, schema)


class _BatchLoader:
    """Loads one column after another, and refuses once their expanded size passes the limit."""

    def __init__(self, source: "ParquetFile", footer: _Footer) -> None:
        self._source = source
        self._footer = footer
        self._n_bytes = 0

    def load(self, name: str) -> list[pa.RecordBatch]:
        if name in self._footer.delta_sizes:
            # Its batches come expanded, so none is kept until all are known to fit.
            for batch in self._batches(name):
                self._count(batch)
            return list(self._batches(name))
        batches = list(self._batches(name))
        for batch in batches:
            self._count(batch)
        return batches

    def _count(self, batch: pa.RecordBatch) -> None:
        for _, array in arrow.flattened(pa.table(batch)):
            self._n_bytes += sum(map(arrow.expanded_size, array.chunks))
        limits.check_unpacked_size(self._n_bytes)

    def _batches(self, name: str) -> Iterator[pa.RecordBatch]:
        longest_value = max(self._footer.delta_sizes.get(name, 1), 1)
        n_that_fit = limits.MAX_UNPACKED_BYTES // _BATCHES_IN_LIMIT // longest_value
        batch_rows = min(max(n_that_fit, 1), _MAX_BATCH_ROWS)
        n_left = self._footer.n_rows
        for batch in self._source.iter_batches(batch_rows, columns=[name], use_threads=False):
            n_left -= len(batch)
            batch.validate(full=True)
            if n_left < 0:
                break
            yield batch
        if n_left:
            raise ValueError("The footer counts other rows than the column has.")


def _as_saved(array: pa.ChunkedArray, saved_type: pa.DataType | None) -> pa.ChunkedArray:
    """Expand text that was loaded as a dictionary, unless it was saved as categories."""
    if pa.types.is_dictionary(array.type) and not isinstance(saved_type, pa.DictionaryType):
        return array.cast(array.type.value_type)
    return array


def _choose_columns(file: File, footer: _Footer, index_names: list[str]) -> list[str]:
    """Return every column if all fit; else the named ones, speeds, and the first few others."""

    def unpacked_size(names: list[str]) -> int:
        return sum(footer.sizes[name] for name in names)

    def within_limits(names: list[str]) -> bool:
        n_cells = footer.n_rows * len(names)
        return n_cells <= limits.MAX_CELLS and unpacked_size(names) <= limits.MAX_UNPACKED_BYTES

    all_names = list(footer.sizes)
    if within_limits(all_names):
        return all_names
    heading = Table(pd.DataFrame(columns=all_names), aliases=short_names(all_names))
    chosen = _named_columns(file, heading, index_names) if file.wanted else list(all_names)
    limits.check_shape(footer.n_rows, footer.n_rows * len(chosen))
    limits.check_unpacked_size(unpacked_size(chosen))

    speeds = set(named_speeds(heading))
    own_speeds = {own_speed(heading, name) for name in chosen[:_MAX_SPEED_LOOKUPS]}
    unnamed = [name for name in all_names if name not in chosen]
    unnamed.sort(key=lambda name: (name not in own_speeds, name not in speeds))
    for name in unnamed[:_MAX_UNNAMED_COLUMNS]:
        if within_limits([*chosen, name]):
            chosen.append(name)
    n_unread = len(all_names) - len(chosen)
    file.notes.append(
        f"The whole file is over the limits, so {plural(n_unread, 'column')} "
        "that you did not name went unread."
    )
    return [name for name in all_names if name in chosen]


def _named_columns(file: File, heading: Table, index_names: list[str]) -> list[str]:
    """Return the columns of the pandas index and those that the caller names, once each."""
    all_names = heading.columns
    named = [name for name in index_names if name in all_names]
    # The index answers to these names only once it is loaded.
    index_keys = {"time", *map(name_key, index_names)} if index_names else set()
    for name in [*file.wanted, *file.where]:
        if "*" in name and name not in heading:
            named += [column for column in all_names if fnmatch.fnmatch(plain(column), plain(name))]
        elif name in heading or name_key(name) not in index_keys:
            named.append(heading.find(name))
    return list(dict.fromkeys(named))
