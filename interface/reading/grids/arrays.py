"""Load variables at the picked positions, decoded, and spread them over a grid's rows."""

import contextlib
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from circopula.reading import limits
from circopula.reading.errors import ReadError, quote
from circopula.reading.grids.calendars import (
    calendar_name,
    count_dates,
    counts_time,
    decode_times,
    without_jitter,
)
from circopula.reading.grids.cf import decode_numbers
from circopula.reading.grids.contents import (
    Contents,
    UnusableVariable,
    as_text,
    attribute,
    check_text_size,
)
from circopula.reading.grids.meanings import Variables, position_limit
from circopula.reading.tables.picking import matching

type Values = np.ndarray | ExtensionArray
type Positions = NDArray[np.intp]

_MODEL_STAMP = re.compile(r"\d{4}-\d\d-\d\d_\d\d:\d\d:\d\d")  # as WRF and MPAS write times


class Samples(NamedTuple):
    """In a ragged array: the dimension of the samples, and the instance that each belongs to."""

    dim: str
    instances: Positions


class Arrays:
    """The variables of a source, loaded on demand at the positions that were picked so far.

    Each dimension is a variable too: without a coordinate, that of its positions from 0.

    Attributes:
        sizes: The length of each dimension, before any picking.
        picks: The positions that are left, for each dimension that was narrowed.
        samples: In a ragged array, those of each dimension of instances, such as stations.
        notes: What decoding has inferred, by variable.
        time_units: For each decoded time, its units: none if it became dates.
        calendars: For each decoded time, its calendar.
    """

    def __init__(self, contents: Contents) -> None:
        self.variables = contents.variables
        own_dims = _dims_without_characters(self.variables)
        self.sizes: dict[str, int] = {}
        for name, variable in self.variables.items():
            self.sizes |= zip(own_dims[name], variable.shape, strict=False)
        self.picks: dict[str, Positions] = {}
        self.samples: dict[str, Samples] = {}
        self.notes: dict[str, list[str]] = {}
        self.time_units: dict[str, str] = {}
        self.calendars: dict[str, str] = {}
        self._own_dims = {dim: (dim,) for dim in self.sizes} | own_dims
        self._loaded_whole: dict[str, Values] = {}

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.variables, *self.sizes]))

    def own_dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions that the variable has in the source."""
        return self._own_dims[name]

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the grid's dimensions over which it varies: for a station, that of its samples."""
        dims = self._own_dims[name]
        while len(dims) == 1 and dims[0] in self.samples:
            dims = (self.samples[dims[0]].dim,)
        return dims

    def dims_of(self, names: Sequence[str]) -> list[str]:
        """Return the dimensions over which any of the variables varies, in their first order."""
        return list(dict.fromkeys(dim for name in names for dim in self.dims(name)))

    def size(self, dim: str) -> int:
        """Return the number of positions that are left along a dimension."""
        return len(self.picks[dim]) if dim in self.picks else self.sizes[dim]

    def count(self, dims: Sequence[str]) -> int:
        """Return the number of points that are left on the grid of these dimensions."""
        return math.prod(map(self.size, dims))

    def keep(self, dim: str, is_wanted: NDArray[np.bool_]) -> None:
        """Narrow a dimension to some of the positions that it still has."""
        if dim in self.picks:
            self.picks[dim] = self.picks[dim][is_wanted]
        else:
            self.picks[dim] = np.flatnonzero(is_wanted)

    def pick(self, name: str, value: str) -> None:
        """Keep the positions at which a variable of one dimension has this value."""
        (dim,) = self.dims(name)
        if name not in self.variables and name == dim and dim not in self.picks:
            self._pick_position(dim, value)
            return
        self.whole(name)  # kept, so that the table's column need not be loaded again
        codes, distinct = pd.factorize(pd.Series(self.values(name)), use_na_sentinel=False)
        limits.check_shape(len(distinct), 0)
        self.keep(dim, matching(name, list(distinct), value)[codes])

    def whole(self, name: str) -> Values:
        """Return a variable's values on its own dimensions, whatever was picked."""
        if name not in self._loaded_whole:
            self._loaded_whole[name] = self._load(name, {})
        return self._loaded_whole[name]

    def values(self, name: str) -> Values:
        """Return a variable's values on `dims(name)`, at the picked positions."""
        dims = self._own_dims[name]
        if len(dims) == 1 and (name in self._loaded_whole or dims[0] in self.samples):
            positions = self._positions_along(dims[0])
            return self.whole(name) if positions is None else self.whole(name)[positions]
        return self._load(name, {dim: self.picks[dim] for dim in dims if dim in self.picks})

    def spread(self, values: Values, value_dims: Sequence[str], dims: Sequence[str]) -> Values:
        """Repeat values on `value_dims` to give one for each row of the grid on `dims`."""
        if len(set(value_dims)) < len(value_dims):
            raise UnusableVariable(
                f"A variable runs along {quote(value_dims[0])} twice. Name another."
            )
        # Their positions are broadcast, since pandas' arrays cannot be.
        positions = np.arange(values.size).reshape(values.shape)
        positions = positions.transpose([value_dims.index(d) for d in dims if d in value_dims])
        positions = positions.reshape([self.size(d) if d in value_dims else 1 for d in dims])
        positions = np.broadcast_to(positions, [self.size(dim) for dim in dims])
        return values.ravel()[positions.ravel()]

    def _pick_position(self, dim: str, value: str) -> None:
        """Keep one position of a dimension that has no coordinate."""
        try:
            position = float(value)
        except ValueError:
            position = math.nan
        if not (position.is_integer() and 0 <= position < self.sizes[dim]):
            raise ReadError(
                f"{quote(dim)} is never {quote(value)}. "
                f"Give --where a position from 0 to {self.sizes[dim] - 1}."
            )
        self.picks[dim] = np.array([int(position)])

    def _positions_along(self, dim: str) -> Positions | None:
        """Return the position along `dim` of each picked point or sample; None for all in order."""
        positions = None
        while dim in self.samples:
            dim, instances = self.samples[dim]
            positions = instances if positions is None else positions[instances]
        if dim in self.picks:
            positions = self.picks[dim] if positions is None else positions[self.picks[dim]]
        return positions

    def _load(self, name: str, picks: dict[str, Positions]) -> Values:
        """Return the decoded values at these positions, with an axis for each of its own dims."""
        dims = self._own_dims[name]
        shape = [len(picks[dim]) if dim in picks else self.sizes[dim] for dim in dims]
        n_values = math.prod(shape)
        limits.check_shape(0, n_values)
        if name not in self.variables:
            return picks[name] if name in picks else np.arange(n_values)
        variable = self.variables[name]
        if not isinstance(variable.dtype, np.dtype):  # one of pandas' types
            index = pd.Index(variable.isel(picks).data.ravel())
            return (index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index).array

        character_shape = variable.shape[len(dims) :]
        value_bytes = variable.dtype.itemsize * math.prod(character_shape)
        n_characters = value_bytes // 4 if variable.dtype.kind == "U" else value_bytes
        limits.check_cell_length(n_characters, f"A value of {quote(name)}")
        if variable.dtype.kind in "SU":
            check_text_size(name, n_values * n_characters)
        if n_values == 0 or value_bytes == 0:
            return np.full(shape, np.nan)
        if variable.dtype.kind in "Vc":
            raise UnusableVariable(
                f"{quote(name)} holds neither numbers nor text. Name another variable."
            )
        values = np.asarray(variable.isel(picks).values)
        if values.ndim > len(dims):  # join the characters of each string
            values = np.ascontiguousarray(values).view(f"S{value_bytes}")[..., 0]
        self.notes[name] = []
        with np.errstate(all="ignore"):
            return self._decode(name, values.ravel()).reshape(values.shape)

    def _decode(self, name: str, values: np.ndarray) -> np.ndarray:
        """Turn a vector of a variable's loaded values into numbers, dates or text."""
        source = self.variables[name]
        variable = xr.Variable("i", values, source.attrs, source.encoding)
        units = attribute(variable, "units")
        kind = values.dtype.kind
        if kind in "fiu":
            limit = self._coordinate_limit(name, variable)
            numbers = decode_numbers(name, variable, self.notes[name], limit)
            return self._as_times_if_counted(name, numbers, units, attribute(variable, "calendar"))
        if kind == "O" and (counted := count_dates(values)):
            return self._as_times_if_counted(name, *counted)
        if kind == "M":
            stored_type = np.dtype(variable.encoding.get("dtype", int))
            return without_jitter(values, units, stored_type) if stored_type.kind == "f" else values
        if kind in "SUO":
            return _decode_texts(name, values)
        return values

    def _coordinate_limit(self, name: str, variable: xr.Variable) -> float | None:
        """Return the largest size that a coordinate's values can have, and None for a reading."""
        if limit := position_limit(name, variable):
            return limit
        is_axis = counts_time(attribute(variable, "units")) or name in self.sizes
        return math.inf if is_axis else None

    def _as_times_if_counted(
        self, name: str, numbers: np.ndarray, units: str, calendar: str
    ) -> np.ndarray:
        if not counts_time(units):
            return numbers
        self.calendars[name] = calendar_name(calendar)
        times, self.time_units[name] = decode_times(
            name, numbers, units, self.calendars[name], self.notes[name]
        )
        return times


def _dims_without_characters(variables: Variables) -> dict[str, tuple[str, ...]]:
    """Return each variable's dimensions, without a last one that only runs along its strings."""
    all_dims = {name: tuple(map(str, variable.dims)) for name, variable in variables.items()}
    grid_dims: set[str] = set()
    for name, dims in all_dims.items():
        has_characters = variables[name].dtype == "S1" and dims != (name,)
        grid_dims.update(dims[:-1] if has_characters else dims)
    return {
        name: dims[:-1] if dims and dims[-1] not in grid_dims else dims
        for name, dims in all_dims.items()
    }


def _decode_texts(name: str, cells: np.ndarray) -> np.ndarray:
    """Return the cells as objects with bytes decoded, or as dates if they are a model's stamps."""
    if cells.dtype.kind == "O" and any(isinstance(cell, np.ndarray) for cell in cells):
        raise UnusableVariable(f"{quote(name)} holds a list in each cell. Name another variable.")
    texts = [as_text(cell).strip() if isinstance(cell, bytes) else cell for cell in cells.tolist()]
    strings = [cell for cell in texts if isinstance(cell, str) and cell]
    limits.check_cell_length(max(map(len, strings), default=0), f"A value of {quote(name)}")
    if strings and all(map(_MODEL_STAMP.fullmatch, strings)):
        with contextlib.suppress(ValueError):
            return np.array([str(cell).replace("_", "T") for cell in texts], "datetime64[us]")
    return np.fromiter(texts, object, len(texts))
