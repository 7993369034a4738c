"""Which variables become columns: those asked for, and those that bear on them."""

import fnmatch
from collections.abc import Mapping, Sequence

import pandas as pd

from circopula.reading.cells.text import label, name_key, name_keys, plain
from circopula.reading.columns.speeds import named_speeds, own_speed
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.grids import meanings
from circopula.reading.grids.arrays import Arrays
from circopula.reading.grids.contents import Contents, attribute
from circopula.reading.grids.flags import flags_of
from circopula.reading.grids.time_column import may_be_time
from circopula.reading.tables.table import Table

_STRUCTURE_KEYS = ("cf_role", "sample_dimension", "instance_dimension")
_MAX_SPEED_LOOKUPS = 10  # needed variables whose speed is sought; each search goes over all names


def find_variables(arrays: Arrays, name: str) -> list[str]:
    """Return the variables that a table would match with this name or pattern."""
    names = arrays.names
    if label(name) in names:
        return [label(name)]
    if "*" in name:
        return [other for other in names if fnmatch.fnmatch(plain(other), plain(name))]
    return [other for other in names if name_key(name) in name_keys(other)]


def unknown_names(arrays: Arrays, wanted: Sequence[str]) -> list[str]:
    """Return the wanted names that match no variable. The time may yet go by another name."""
    return [
        name
        for name in wanted
        if not find_variables(arrays, name) and "*" not in name and name_key(name) != "time"
    ]


def no_variable(arrays: Arrays, name: str, purpose: str = "") -> ReadError:
    return ReadError(
        f"No variable {quote(name)}{purpose}. The variables are {quote_all(arrays.names)}."
    )


def places_rows(name: str, contents: Contents) -> bool:
    """Tell whether a variable says when, where or whose a reading is, and so is no reading."""
    variable = contents.variables[name]
    return (
        may_be_time(name, contents.variables)
        or meanings.position_kind(name, variable) is not None
        or any(attribute(variable, key) for key in _STRUCTURE_KEYS)
    )


def likeliest_responses(
    arrays: Arrays, data: meanings.Variables, named: Sequence[str]
) -> list[str]:
    """Return a direction, a pair of components, or else the largest variable; none without data.

    One that lies along all the dimensions of the `named` variables is preferred.
    """
    directions = meanings.directions(data)
    pairs = meanings.components(data)
    if not directions and len(pairs) == 1:
        return list(pairs[0])
    named_dims = set(arrays.dims_of(named))

    def merit(name: str) -> tuple[bool, int]:
        dims = arrays.dims(name)
        return named_dims <= set(dims), arrays.count(dims)

    return sorted(directions or data, key=merit)[-1:]


def default_responses(contents: Contents) -> Sequence[str]:
    """Return the source's only direction or, if it has none, its only pair of components."""
    directions = meanings.directions(contents.variables)
    if directions:
        return directions if len(directions) == 1 else ()
    pairs = meanings.components(contents.variables)
    return pairs[0] if len(pairs) == 1 else ()


def pick_positions(arrays: Arrays, where: Mapping[str, str]) -> list[str]:
    """Narrow the dimensions, and return the variables that `where` names.

    A variable of several dimensions is left for the table to pick from.
    """
    named = []
    for name, value in where.items():
        matches = find_variables(arrays, name)
        if not matches:
            raise no_variable(arrays, name, " for --where")
        if len(matches) == 1 and len(arrays.dims(matches[0])) == 1:
            arrays.pick(matches[0], value)
        named += matches
    return named


def supporting_variables(
    contents: Contents, on_grid: Sequence[str], needed: Sequence[str]
) -> set[str]:
    """Return the further variables on the grid that may bear on the needed ones.

    Those are its dimensions, times and positions, the default angle, speeds and quality flags.
    """
    speeds = _speeds(contents, on_grid, needed)
    readings = contents.variables.keys() & {*needed, *speeds}
    flags = {flag for name in readings for flag in flags_of(name, contents.variables)}
    consulted = {*default_responses(contents), *speeds, *flags}
    return {
        name
        for name in set(on_grid) - set(needed)
        if name not in contents.variables or name in consulted or places_rows(name, contents)
    }


def _speeds(contents: Contents, names: Sequence[str], needed: Sequence[str]) -> set[str | None]:
    """Return the variables that may be consulted for calms."""
    variables = {name: contents.variables[name] for name in names if name in contents.variables}
    heading = Table(pd.DataFrame(columns=list(variables)))
    for name, variable in variables.items():
        heading.declare(
            [name], unit=attribute(variable, "units"), description=meanings.description(variable)
        )
    speeds = named_speeds(heading)
    own_speeds = [own_speed(heading, name) for name in needed[:_MAX_SPEED_LOOKUPS]]
    return {*speeds, *own_speeds}
