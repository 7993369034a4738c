"""The variables of a NetCDF 4 file: `groups` finds them, and `loading` reads them when asked."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import h5netcdf
import h5py
import xarray as xr
from xarray.core import indexing

from circopula.reading.cells.text import name_key
from circopula.reading.errors import quote
from circopula.reading.formats.netcdf.groups import ROOT, choose_variables, list_groups
from circopula.reading.formats.netcdf.loading import Budget, LimitedArray
from circopula.reading.grids.contents import Contents

# HDF5 keeps strings in global heaps. A heap, and each object in it, begins with a header that has
# its size at one offset.
_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
_HEAP_HEADER_BYTES = 16
_HEAP_SIZE_OFFSET = 8


@contextmanager
def open_hdf5(data: bytes, wanted: Sequence[str]) -> Iterator[Contents]:
    """Give the wanted variables and those beside them. They load until the context ends."""
    with h5py.File(io.BytesIO(data)) as hdf5:
        _, size_width = hdf5.id.get_create_plist().get_sizes()
        budget = Budget(_longest_string(data, size_width))
        groups = list_groups(hdf5)
        main_group, places = choose_variables(groups, wanted)
        with h5netcdf.File(io.BytesIO(data), phony_dims="access") as netcdf:
            variables: dict[str, xr.Variable] = {}
            dim_sizes: dict[str, int] = {}
            for name, place in places.items():
                try:
                    group = netcdf if place.group == ROOT else netcdf[place.group]
                    source = group.variables[place.name]
                    array = LimitedArray(
                        name, source.shape, groups[place.group][place.name], budget
                    )
                    dims = _name_dimensions(source, place.group, dim_sizes)
                    lazy = indexing.LazilyIndexedArray(array)
                    variables[name] = xr.Variable(dims, lazy, dict(source.attrs))
                except (OSError, ValueError, TypeError, LookupError, RuntimeError):
                    # A faulty variable is passed over, unless it is wanted or is a coordinate.
                    if name_key(name) in map(name_key, wanted) or place.name in netcdf.dimensions:
                        raise
            contents = Contents(variables, dict(netcdf.attrs))
            if main_group != ROOT:
                group_name = quote(main_group.removeprefix(ROOT))
                contents.notes.append(f"Read the group {group_name} of the file.")
            yield contents


def _name_dimensions(source: h5netcdf.Variable, group: str, dim_sizes: dict[str, int]) -> list[str]:
    """Return a variable's dimensions, and add new ones to `dim_sizes`.

    One that another group has with another size is told apart by its own group's name.
    """
    names = []
    for dim, size in zip(source.dimensions, source.shape, strict=True):
        first_size = dim_sizes.setdefault(dim, size)
        names.append(dim if size == first_size else f"{group.removeprefix(ROOT)}/{dim}")
    return names


def _longest_string(data: bytes, size_width: int) -> int:
    """Return the bytes of the longest object in the file's heaps, and at least 1.

    Raises ValueError if a heap is damaged: they have no checksum, and HDF5 hangs on such a one.
    """

    def size_in_header(position: int) -> int:
        start = position + _HEAP_SIZE_OFFSET
        return int.from_bytes(data[start : start + size_width], "little")

    longest = 1
    heap_start = data.find(_HEAP_SIGNATURE)
    while heap_start >= 0:
        heap_end = heap_start + size_in_header(heap_start)
        position = heap_start + _HEAP_HEADER_BYTES
        while position + _HEAP_HEADER_BYTES <= heap_end:
            size = size_in_header(position)
            is_free_space = data[position : position + 2] == b"\0\0"  # the object numbered 0
            if is_free_space:  # its size counts its header too
                step = size
            else:
                step = _HEAP_HEADER_BYTES + size + -size % 8
                longest = max(longest, size)
            position += step
            if step < _HEAP_HEADER_BYTES or position > min(heap_end, len(data)):
                raise ValueError("A heap is damaged.")
        heap_start = data.find(_HEAP_SIGNATURE, position)
    return longest
