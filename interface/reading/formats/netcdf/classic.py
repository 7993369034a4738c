"""The variables of a NetCDF 3 file, in any of its three versions, as views of its bytes.

SciPy's reader lacks version 5, and copies every variable, wanted or not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from circopula.reading.grids.contents import Attributes, Contents, as_text, check_part_count

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # the last byte is the version

# Dimensions, variables and attributes together. Chosen, not measured: far more than a real header
# has, yet a damaged count cannot keep the reader busy for long.
_MAX_ENTRIES = 200_000
_MAX_DIMENSIONS = 32  # of one variable: as many as NumPy 1 allowed an array

# The format's codes for the types, and for the three lists of a header.
_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


class _Entry(NamedTuple):
    """What the header says of one variable."""

    dimension_ids: list[int]
    attributes: Attributes
    dtype: np.dtype
    first_byte: int


def read_classic(data: bytes) -> Contents:
    """Raises ValueError, TypeError or LookupError if the file is damaged."""
    header = _HeaderReader(data)
    n_records = header.read_integer()
    dimensions = header.read_list(_DIMENSIONS, header.read_integer)
    attributes = header.read_attributes()
    entries = header.read_list(_VARIABLES, header.read_variable)
    dim_names = list(dimensions)
    dim_sizes = list(dimensions.values())

    slab_sizes = _slab_sizes(entries, dim_sizes)
    if len(slab_sizes) > 1:
        record_size = sum(map(_padded, slab_sizes.values()))
    else:  # a lone record variable is stored without padding
        record_size = sum(slab_sizes.values())
    is_stream = n_records == 256**header.integer_width - 1  # which leaves the count open
    if slab_sizes and is_stream:
        first_record = min(entries[name].first_byte for name in slab_sizes)
        n_records = (len(data) - first_record) // record_size

    variables = {}
    for name, entry in entries.items():
        shape = [dim_sizes[i] or n_records for i in entry.dimension_ids]
        strides = [entry.dtype.itemsize * math.prod(shape[i + 1 :]) for i in range(len(shape))]
        if name in slab_sizes:
            strides[0] = record_size
        offset = entry.first_byte if all(shape) else 0  # an empty one may start beyond the end
        values = np.ndarray(shape, entry.dtype, data, offset, strides)
        dims = [dim_names[i] for i in entry.dimension_ids]
        variables[name] = xr.Variable(dims, values, entry.attributes)
    return Contents(variables, attributes)


def _slab_sizes(entries: dict[str, _Entry], dim_sizes: list[int]) -> dict[str, int]:
    """Return the bytes that each record variable has in one record.

    The dimension of length 0 counts records. Each holds one slab of every variable along it.
    """
    slab_sizes = {}
    for name, entry in entries.items():
        shape = [dim_sizes[i] for i in entry.dimension_ids]
        if shape and shape[0] == 0:
            slab_sizes[name] = entry.dtype.itemsize * math.prod(shape[1:])
    return slab_sizes


def _padded(size: int) -> int:
    """Round up to a multiple of four bytes."""
    return size + -size % 4


class _HeaderReader:
    """Reads the header's items one after another."""

    def __init__(self, data: bytes) -> None:
        version = data[3]
        self.integer_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8
        self._data = data
        self._position = 4  # after the signature
        self._n_entries = 0

    def read_integer(self, width: int | None = None) -> int:
        return int.from_bytes(self._read_bytes(width or self.integer_width))

    def read_list[T](self, tag: int, read_entry: Callable[[], T]) -> dict[str, T]:
        """Read the list of dimensions, attributes or variables that `tag` must begin, by name."""
        stored_tag = self.read_integer(4)
        count = self.read_integer()
        if count and (stored_tag != tag or count > len(self._data)):
            raise ValueError("The header lacks a list.")
        self._n_entries += count
        check_part_count(self._n_entries, _MAX_ENTRIES)
        entries = {}
        for _ in range(count):
            name = as_text(self._read_bytes(self.read_integer()))
            entries[name] = read_entry()
        return entries

    def read_attributes(self) -> Attributes:
        return self.read_list(_ATTRIBUTES, self._read_attribute)

    def read_variable(self) -> _Entry:
        n_dimensions = self.read_integer()
        if n_dimensions > _MAX_DIMENSIONS:
            raise ValueError("The variable has too many dimensions.")
        dimension_ids = [self.read_integer() for _ in range(n_dimensions)]
        attributes = self.read_attributes()
        dtype = self._read_dtype()
        self.read_integer()  # its size, which overflows in large files and follows from the shape
        first_byte = self.read_integer(self._offset_width)
        return _Entry(dimension_ids, attributes, dtype, first_byte)

    def _read_attribute(self) -> object:
        dtype = self._read_dtype()
        raw = self._read_bytes(dtype.itemsize * self.read_integer())
        return as_text(raw) if dtype.kind == "S" else np.frombuffer(raw, dtype)

    def _read_dtype(self) -> np.dtype:
        return np.dtype(">" + _TYPES[self.read_integer(4)])

    def _read_bytes(self, size: int) -> bytes:
        start = self._position
        self._position += _padded(size)
        if self._position > len(self._data):
            raise ValueError("The header runs beyond the file.")
        return self._data[start : start + size]
