"""Load parts of a NetCDF 4 file's variables, block by block and within the limits."""

import itertools
import math
from collections.abc import Iterator, Sequence

import h5py
import numpy as np
import xarray as xr
from xarray.core import indexing

from circopula.reading import limits
from circopula.reading.errors import ReadError, quote
from circopula.reading.grids.contents import UnusableVariable, check_text_size

type Slices = tuple[slice, ...]

# In what is read of one variable (docs/formats.md). It allows a chunk for each of the most rows.
_MAX_CHUNKS = 2_000_000
# Chosen, not measured: these two balance the memory of one read against the number of reads.
_CHUNKS_AT_ONCE = 4096  # the library spends kilobytes on each chunk of a selection
_TEXT_BYTES_AT_ONCE = 100_000_000
_STRING_BYTES = 16  # what a string of any length takes up within its variable


class Budget:
    """The bytes that have been unpacked so far, from all the variables of a file."""

    def __init__(self, longest_string: int) -> None:
        self.strings_at_once = max(1, _TEXT_BYTES_AT_ONCE // longest_string)
        self.spent = 0

    def spend(self, n_bytes: int) -> None:
        limits.check_unpacked_size(self.spent + n_bytes)
        self.spent += n_bytes


class LimitedArray(xr.backends.BackendArray):
    """An HDF5 data set that xarray can index, and that refuses to load more than the budget."""

    def __init__(
        self, name: str, shape: tuple[int, ...], stored: h5py.Dataset, budget: Budget
    ) -> None:
        self.shape = shape
        self.dtype = stored.dtype
        self._name = name
        self._stored = stored
        self._budget = budget
        self._is_text = self.dtype.kind == "O"

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._index)

    def _index(self, key: tuple[slice | int, ...]) -> np.ndarray:
        slices = tuple(part if isinstance(part, slice) else slice(part, part + 1) for part in key)
        dropped_axes = tuple(axis for axis, part in enumerate(key) if not isinstance(part, slice))
        return self._load(self._spans(slices)).squeeze(dropped_axes)

    def _spans(self, slices: Slices) -> list[range]:
        """Return the positions that the slices pick along each axis."""
        return [range(size)[part] for size, part in zip(self.shape, slices, strict=True)]

    def _load(self, spans: list[range]) -> np.ndarray:
        self._require_filters()
        self._charge_for(spans)
        values = np.empty([len(span) for span in spans], self.dtype)
        n_characters = 0
        for source, target in _blocks(spans, self._block_shape(spans)):
            values[target] = self._read_block(source)
            if self._is_text:
                lengths = [len(cell) for cell in np.ravel(values[target])]
                limits.check_cell_length(max(lengths), f"A value of {quote(self._name)}")
                n_characters += sum(lengths)
                check_text_size(self._name, n_characters)
                self._budget.spend(sum(lengths))
        return values

    def _require_filters(self) -> None:
        properties = self._stored.id.get_create_plist()
        for i in range(properties.get_nfilters()):
            filter_code, *_ = properties.get_filter(i)
            if not h5py.h5z.filter_avail(filter_code):
                raise UnusableVariable(
                    f"{quote(self._name)} is compressed by a method that is not installed. "
                    "Save it again with zlib, or without compression."
                )

    def _charge_for(self, spans: list[range]) -> None:
        """Spend the bytes of each chunk that the spans touch, since a chunk is unpacked whole."""
        chunk_shape = self._stored.chunks or (1,) * len(spans)
        n_chunks = math.prod(
            span[-1] // size - span[0] // size + 1
            for span, size in zip(spans, chunk_shape, strict=True)
        )
        value_bytes = _STRING_BYTES if self._is_text else self.dtype.itemsize
        self._budget.spend(n_chunks * math.prod(chunk_shape) * value_bytes)
        if self._stored.chunks and n_chunks > _MAX_CHUNKS:
            raise ReadError(
                f"{quote(self._name)} is over the limit of {_MAX_CHUNKS:,} chunks. "
                "Save it in larger ones."
            )

    def _block_shape(self, spans: list[range]) -> list[int]:
        """Return the shape of what is read at once."""
        if self._is_text:
            return _largest_block(spans, (1,) * len(spans), self._budget.strings_at_once)
        if self._stored.chunks:
            return _largest_block(spans, self._stored.chunks, _CHUNKS_AT_ONCE)
        return [len(span) for span in spans]

    def _read_block(self, slices: Slices) -> np.ndarray:
        """Read a block, with fill where the variable ends before its unlimited dimension does."""
        block = self._stored[slices]
        if self._stored.shape == self.shape:
            return block
        fill = b"" if self._is_text else self._stored.fillvalue
        padded = np.full([len(span) for span in self._spans(slices)], fill, self.dtype)
        padded[tuple(map(slice, block.shape))] = block
        return padded


def _largest_block(
    spans: Sequence[range], chunk_shape: Sequence[int], max_chunks: int
) -> list[int]:
    """Return the shape of a block of at most so many chunks, filling the last axes first."""
    shape = []
    for span, chunk_size in zip(reversed(spans), reversed(chunk_shape), strict=True):
        n_chunks = min(math.ceil(len(span) / chunk_size), max_chunks)
        max_chunks //= n_chunks
        shape.append(n_chunks * chunk_size)
    return shape[::-1]


def _blocks(spans: Sequence[range], shape: Sequence[int]) -> Iterator[tuple[Slices, Slices]]:
    """Yield each block's slices of the stored variable, and of the array that is being filled."""
    starts = (range(0, len(span), size) for span, size in zip(spans, shape, strict=True))
    for corner in itertools.product(*starts):
        target = tuple(slice(i, i + size) for i, size in zip(corner, shape, strict=True))
        picked = (span[part] for span, part in zip(spans, target, strict=True))
        source = tuple(slice(span.start, span.stop, span.step) for span in picked)
        yield source, target
