"""Tell a table made from a grid which columns are its time, sites, angles and speeds."""

from collections.abc import Collection

from circopula.reading.errors import quote_all
from circopula.reading.grids import meanings
from circopula.reading.grids.arrays import Arrays
from circopula.reading.grids.contents import Contents, attribute
from circopula.reading.grids.meanings import Variables
from circopula.reading.grids.packing import Storage
from circopula.reading.grids.time_column import choose_time, declare_clock
from circopula.reading.tables.table import Table

# WRF says no more than its projection, of which Lambert's (1) and the polar one (2) turn the axes.
_WRF_TURNING_PROJECTIONS = ("1", "2")
_WRF_COMPONENTS = ("U", "V", "U10", "V10")
# Chosen, not measured: with fewer rows a position on average, they are the fixes of a track.
_MIN_ROWS_PER_SITE = 2


def describe(table: Table, contents: Contents, arrays: Arrays, needed: Collection[str]) -> None:
    variables = variables_in(table, contents)
    _declare_attributes(table, arrays, variables)
    lonlat = _varying_lonlat(table, variables)
    time = choose_time(table, contents, arrays, variables)
    if time:
        declare_clock(table, time, arrays, variables)
        # One time for all rows would make a series' readings contradict one another.
        varies = table.cells[time].nunique() > 1
        if varies or time in arrays.sizes or lonlat or len(table.dimensions) > 1:
            table.defaults.time = (time,)
    if lonlat:
        is_track = time is not None and time in variables and _is_track(table, arrays, time, lonlat)
        if not is_track:
            table.defaults.lonlat = lonlat
    responses = {
        name: variable
        for name, variable in variables.items()
        if name in needed and name not in contents.coordinates
    }
    _restore_calms(table, responses)
    _note_grid_axes(table, contents, responses)


def variables_in(table: Table, contents: Contents) -> Variables:
    """Return the variables that are columns of the table."""
    return {name: variable for name, variable in contents.variables.items() if name in table.cells}


def _declare_attributes(table: Table, arrays: Arrays, variables: Variables) -> None:
    """Declare each column's unit, description and sense, and each direction's speed."""
    for name, variable in variables.items():
        units = arrays.time_units.get(name, attribute(variable, "units"))
        if units and table.cells[name].dtype.kind not in "Mm":
            table.declared[name].unit = units
        if description := meanings.description(variable):
            table.declared[name].description = description
        convention = attribute(variable, "convention")
        if convention in ("compass", "math"):
            table.declared[name].convention = convention
        standard_name = meanings.standard_name(variable)
        if "from_direction" in standard_name:
            table.declared[name].direction = "from"
        elif "to_direction" in standard_name:
            table.declared[name].direction = "towards"
    for name in meanings.directions(variables):
        if speed := meanings.speed_of(name, variables):
            table.declared[name].speed = speed


def _varying_lonlat(table: Table, variables: Variables) -> tuple[str, str] | None:
    """Return the only longitude and latitude, if they vary."""
    kinds = {name: meanings.position_kind(name, variable) for name, variable in variables.items()}
    lons = [name for name in kinds if kinds[name] == "longitude"]
    lats = [name for name in kinds if kinds[name] == "latitude"]
    if len(lons) == len(lats) == 1 and table.cells[lons + lats].nunique().max() > 1:
        return lons[0], lats[0]
    return None


def _is_track(table: Table, arrays: Arrays, time: str, lonlat: tuple[str, str]) -> bool:
    """Tell whether the positions are no sites, but those of a moving thing or a swinging buoy."""
    n_times = table.cells[time].nunique()
    if n_times <= 1:
        return False
    position_dims = {dim for name in lonlat for dim in arrays.own_dims(name)}
    if position_dims.isdisjoint(arrays.own_dims(time)):
        return False
    n_positions = len(table.cells[list(lonlat)].drop_duplicates())
    are_revisited = n_times < len(table) and len(table) >= _MIN_ROWS_PER_SITE * n_positions
    return not are_revisited


def _restore_calms(table: Table, responses: Variables) -> None:
    """Set components to zero where at least two in one unit are within their rounding of it.

    Packed components of a calm come back a little off zero, and so would have a direction.
    """
    names_by_units: dict[str, list[str]] = {}
    for name, variable in responses.items():
        if table.cells[name].dtype.kind == "f" and variable.dtype.kind in "fiu":
            names_by_units.setdefault(attribute(variable, "units"), []).append(name)
    for names in names_by_units.values():
        errors = [Storage.of(responses[name]).rounding_error for name in names]
        if len(names) > 1 and any(errors):
            is_near_zero = table.cells[names].abs() <= errors
            is_calm = (is_near_zero.sum(axis=1) > 1).to_numpy()
            table.cells[names] = table.cells[names].mask(is_near_zero & is_calm[:, None], 0)


def _note_grid_axes(table: Table, contents: Contents, responses: Variables) -> None:
    """Say so if components run along the axes of a grid, and those are not east and north."""
    if str(contents.attributes.get("MAP_PROJ")).strip("[]") in _WRF_TURNING_PROJECTIONS:
        along_grid = [name for name in responses if name in _WRF_COMPONENTS]
    else:
        along_grid = [name for name in responses if meanings.runs_along_grid(responses[name])]
    if not along_grid:
        return
    axes_are_geographic = any(
        name in variable.dims and meanings.position_kind(name, variable)
        for name, variable in variables_in(table, contents).items()
    )
    if not axes_are_geographic:
        table.note(
            f"The components {quote_all(along_grid)} run along the grid's axes, not east and "
            "north, so their angles are measured from the grid's y axis. "
            "Rotate them for true directions."
        )
