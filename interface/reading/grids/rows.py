"""From the variables of a NetCDF file or an xarray object to a table."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd
import xarray as xr

from circopula.reading import limits
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.grids import selecting
from circopula.reading.grids.arrays import Arrays, Values
from circopula.reading.grids.contents import Contents, UnusableVariable, attribute
from circopula.reading.grids.describing import describe, variables_in
from circopula.reading.grids.flags import apply_flags
from circopula.reading.grids.ragged import link_instances
from circopula.reading.grids.slices import add_slices
from circopula.reading.grids.versions import (
    MERGED_VERSIONS,
    VERSION,
    merge_versions,
    prefer_final_times,
)
from circopula.reading.tables.table import Table

# The size up to which a table takes in variables that nobody asked for. Chosen, not measured: a
# small file is read whole, and a large one is not slowed down by them.
_MAX_CELLS_WITH_SPARES = 1_000_000


def from_xarray(
    data: xr.Dataset | xr.DataArray, wanted: Sequence[str], where: Mapping[str, str]
) -> Table:
    return from_contents(Contents.of(data), wanted, where)


def from_contents(contents: Contents, wanted: Sequence[str], where: Mapping[str, str]) -> Table:
    """Make a row of each point on the grid of the wanted variables, or else of the likeliest."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # cftime's, on year 0
        add_slices(contents, wanted)
        return _Tabulator(contents).tabulate(wanted, where)


class _Tabulator:
    """The steps from one source's variables to its table.

    The "needed" variables are those that were asked for, or stand in for them. They fix the grid,
    and a fault in one of them stops the reading.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.arrays = Arrays(contents)
        self.data_variables = {
            name: variable
            for name, variable in contents.variables.items()
            if name not in contents.coordinates
        }

    def tabulate(self, wanted: Sequence[str], where: Mapping[str, str]) -> Table:
        named = self._find_all(wanted)
        unknown = selecting.unknown_names(self.arrays, wanted)
        names_a_reading = self._includes_a_reading(named, where)
        if unknown and not names_a_reading:
            raise selecting.no_variable(self.arrays, unknown[0])
        needed = self._narrow_grid(named, where, guess_response=not names_a_reading)

        row_dims, on_grid = self._settle_grid(needed)
        needed += [dim for dim in row_dims if dim in on_grid and dim not in needed]
        columns = self._load_columns(needed, on_grid, row_dims, load_all=not names_a_reading)
        if unknown and len(columns) < len(on_grid):  # the table could not list every choice
            raise selecting.no_variable(self.arrays, unknown[0])

        table = self._make_table(columns, row_dims)
        self._set_default_angle(table, on_grid)
        describe(table, self.contents, self.arrays, needed)
        self._apply_flags_and_notes(table, needed)
        return table

    def _find_all(self, names: Iterable[str]) -> list[str]:
        return [match for name in names for match in selecting.find_variables(self.arrays, name)]

    def _includes_a_reading(self, named: list[str], where: Mapping[str, str]) -> bool:
        """Tell whether any named variable is more than a coordinate, time, place or filter."""
        filters = self._find_all(where)
        return any(
            name in self.data_variables
            and name not in filters
            and not selecting.places_rows(name, self.contents)
            for name in named
        )

    def _narrow_grid(
        self, named: list[str], where: Mapping[str, str], guess_response: bool
    ) -> list[str]:
        """Link any ragged arrays, pick the positions in `where`, and return the needed names."""
        guessed = []
        if guess_response:
            guessed = selecting.likeliest_responses(self.arrays, self.data_variables, named)
        link_instances(self.arrays, self.arrays.dims_of([*named, *guessed]))
        filters = selecting.pick_positions(self.arrays, where)
        # As in the source, so that the rows do not depend on the order in which names were given.
        distinct = set(named)
        in_order = [name for name in self.arrays.names if name in distinct]
        return list(dict.fromkeys([*in_order, *guessed, *filters]))

    def _settle_grid(self, needed: list[str]) -> tuple[list[str], list[str]]:
        """Return the dimensions whose points are the rows, and the variables that lie on them."""
        arrays = self.arrays
        dims = arrays.dims_of(needed)
        self._require_grid(dims, list(self.data_variables) or needed)
        row_dims = list(dims)
        on_grid = [name for name in arrays.names if set(arrays.dims(name)) <= set(dims)]
        has_version_axis = VERSION in dims and arrays.dims(VERSION) == (VERSION,)
        merges_versions = has_version_axis and len(dims) > 1 and VERSION not in needed
        if merges_versions:
            row_dims.remove(VERSION)
            on_grid = [name for name in on_grid if name != VERSION]
            self.contents.notes.append(f"{MERGED_VERSIONS}.")
        limits.check_shape(arrays.count(row_dims), arrays.count(dims) * len(needed))
        if not merges_versions and VERSION not in needed:
            prefer_final_times(arrays, dims, self.contents.notes)
        return row_dims, on_grid

    def _require_grid(self, dims: list[str], candidates: list[str]) -> None:
        """Raise unless the dimensions have points, and one candidate spans all that are long."""
        if not dims:
            raise ReadError("The data set has no variable with a dimension, so no rows to read.")
        if not self.arrays.count(dims):
            raise ReadError("The table has no rows of data.")
        long_dims = set(self._long_dims(dims))
        if not any(long_dims <= set(self.arrays.dims(name)) for name in candidates):
            raise ReadError(
                f"No variable spans the dimensions {quote_all(dims)} together. "
                "Name variables that lie on the same grid."
            )

    def _long_dims(self, dims: list[str]) -> list[str]:
        return [dim for dim in dims if self.arrays.size(dim) > 1]

    def _load_columns(
        self, needed: list[str], on_grid: list[str], row_dims: list[str], load_all: bool
    ) -> dict[str, Values]:
        """Load the needed variables, those that may bear on them, and others while there's room."""
        n_rows = self.arrays.count(row_dims)
        limits.check_shape(n_rows, n_rows * len(needed))
        columns = {name: self._load_column(name, row_dims) for name in needed}

        supporting = selecting.supporting_variables(self.contents, on_grid, needed)
        coordinates = self.contents.coordinates
        others = [name for name in on_grid if name not in columns]
        others.sort(key=lambda name: (name not in supporting, name not in coordinates))
        for name in others:
            max_cells = limits.MAX_CELLS
            if not (load_all or name in supporting or name in coordinates):
                max_cells = min(max_cells, _MAX_CELLS_WITH_SPARES)
            if n_rows * (len(columns) + 1) > max_cells:
                continue
            try:
                columns[name] = self._load_column(name, row_dims)
            except UnusableVariable as error:
                if name in supporting:
                    self.contents.notes.append(f"{quote(name)} was not used. {error}")
            except (ValueError, TypeError, OSError):
                if name in supporting:  # any other variable must not stop the reading
                    raise
        return {name: columns[name] for name in on_grid if name in columns}

    def _load_column(self, name: str, row_dims: list[str]) -> Values:
        values = self.arrays.values(name)
        dims = list(self.arrays.dims(name))
        if VERSION in dims and VERSION not in row_dims:
            values = merge_versions(self.arrays, values, axis=dims.index(VERSION))
            dims.remove(VERSION)
        return self.arrays.spread(values, dims, row_dims)

    def _make_table(self, columns: dict[str, Values], row_dims: list[str]) -> Table:
        """Put the data first and the dimensions last, and say what tells the rows apart."""
        order = sorted(
            columns, key=lambda name: (name in row_dims, name not in self.data_variables)
        )
        frame = pd.DataFrame({name: columns[name] for name in order})
        frame.index += 1
        table = Table(frame, row_word="record", assumptions=self.contents.notes)

        long_dims = self._long_dims(row_dims)
        if len(long_dims) > 1:
            table.note(f"Each combination of {quote_all(long_dims)} is one row.")
        labels = [self._instance_label(dim, frame) for dim in self.arrays.samples if dim in frame]
        labels = [name for name in labels if frame[name].nunique() > 1]
        for name in labels:
            table.note(f"The rows belong to {frame[name].nunique():,} values of {quote(name)}.")
        table.dimensions = tuple(name for name in [*labels, *long_dims] if name in frame)
        return table

    def _instance_label(self, instance_dim: str, frame: pd.DataFrame) -> str:
        """Return the column that names the stations or tracks of a ragged array."""
        for name, variable in self.arrays.variables.items():
            if attribute(variable, "cf_role") and self.arrays.own_dims(name) == (instance_dim,):
                return name if name in frame else instance_dim
        return instance_dim

    def _set_default_angle(self, table: Table, on_grid: list[str]) -> None:
        """Take the source's only direction or pair of components, or else the only reading."""
        defaults = selecting.default_responses(self.contents)
        if defaults and all(name in table.cells for name in defaults):
            match defaults:
                case [east, north]:
                    table.defaults.components = (east, north)
                case [angle]:
                    table.defaults.angle = angle
            return
        data = [name for name in on_grid if name in self.data_variables]
        readings = [name for name in data if not selecting.places_rows(name, self.contents)] or data
        if len(readings) == 1 and readings[0] in table.cells:
            table.defaults.angle = readings[0]

    def _apply_flags_and_notes(self, table: Table, needed: list[str]) -> None:
        """Apply the quality flags of the columns in use, and pass on what decoding said of them."""
        speeds = list(filter(None, (table.declared[name].speed for name in needed)))
        apply_flags(table, variables_in(table, self.contents), [*needed, *speeds])
        lonlat = table.defaults.lonlat or ()
        for name in [*needed, *table.defaults.time, *lonlat, *speeds]:
            for sentence in self.arrays.notes.get(name, ()):
                table.note(sentence)
