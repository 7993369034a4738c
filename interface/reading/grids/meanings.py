"""What names and attributes say that a variable is: a direction, a component, a position."""

import re
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import xarray as xr

from circopula.reading.grids.contents import attribute

type Variables = Mapping[str, xr.Variable]


class _Position(NamedTuple):
    max_degrees: float
    units: re.Pattern[str]
    names: tuple[str, ...]


_POSITIONS = {
    "longitude": _Position(360, re.compile(r"degrees?[_ ]?e(?:ast)?"), ("lon", "longitude")),
    "latitude": _Position(90, re.compile(r"degrees?[_ ]?n(?:orth)?"), ("lat", "latitude")),
}
_DIRECTION = re.compile(
    r"(?P<before>\w+?)_(?:from_|to_)?direction(?:_\w+)?|direction_of_(?P<after>\w+)"
)
_ALONG_GRID = re.compile(r"(?:^|_)(?:[xy]|grid_eastward|grid_northward)_(?:\w+_)?(?:wind|velocity)")
_SPEED_UNITS = re.compile(r"[cm]?m(?: ?/ ?s|[ .]?s(?:\*\*|\^)?-1)")
_DEGREE_UNITS = ("°", "deg", "degt", "degree", "degrees", "degreetrue", "degreestrue")
_U_IN_NAME = re.compile(r"^u|(?<=[\d_])u$", re.IGNORECASE)  # as in u10, 10u and wind_u

_MAX_STANDARD_NAME_LENGTH = 200  # chosen, not measured: it keeps the patterns above quick
_MAX_NAMESAKES = 2  # of one standard name; two already show that there is no single pair


def standard_name(variable: xr.Variable) -> str:
    return attribute(variable, "standard_name").lower()[:_MAX_STANDARD_NAME_LENGTH]


def description(variable: xr.Variable) -> str:
    long_name = attribute(variable, "long_name") or attribute(variable, "description")
    return f"{attribute(variable, 'standard_name')} {long_name}".strip()


def is_in_degrees(variable: xr.Variable) -> bool:
    """Tell whether it has the units of a direction, and not of a position or a temperature."""
    return attribute(variable, "units").lower().replace("_", "").replace(" ", "") in _DEGREE_UNITS


def position_kind(name: str, variable: xr.Variable) -> str | None:
    """Return "longitude" or "latitude" if it is one: by its standard name, or else its looks."""
    if standard := standard_name(variable):
        return standard if standard in _POSITIONS else None
    units = attribute(variable, "units").lower()
    for kind, position in _POSITIONS.items():
        if name.lower() in position.names and (not units or units.startswith("deg")):
            return kind
        # Some files give a direction in "degrees_north".
        if position.units.fullmatch(units) and "dir" not in (name + description(variable)).lower():
            return kind
    return None


def position_limit(name: str, variable: xr.Variable) -> float | None:
    """Return the largest size of a longitude or a latitude, and None for any other variable."""
    kind = position_kind(name, variable)
    return _POSITIONS[kind].max_degrees if kind else None


def directions(variables: Variables) -> list[str]:
    """Return the variables that are directions by their standard names."""
    return [name for name, variable in variables.items() if _is_direction(standard_name(variable))]


def _is_direction(standard: str) -> bool:
    # Spreads and uncertainties have "direction" in their standard names too.
    return bool(_DIRECTION.fullmatch(standard)) and not re.search("spread|uncertainty", standard)


def components(variables: Variables) -> list[tuple[str, str]]:
    """Return each eastward variable with its northward one, by standard names or else their own."""
    return _pairs_by_standard_name(variables) or _pairs_by_name(variables)


def _pairs_by_standard_name(variables: Variables) -> list[tuple[str, str]]:
    names_by_standard: dict[str, list[str]] = {}
    for name, variable in variables.items():
        standard = standard_name(variable)
        has_modifier = " " in standard  # such as "eastward_wind standard_error"
        if not has_modifier and not _ALONG_GRID.search(standard):
            names_by_standard.setdefault(standard, []).append(name)
    pairs: list[tuple[str, str]] = []
    for standard, easts in names_by_standard.items():
        if "eastward" in standard:
            norths = names_by_standard.get(standard.replace("eastward", "northward"), [])
            pairs += product(easts[:_MAX_NAMESAKES], norths[:_MAX_NAMESAKES])
    return pairs


def _pairs_by_name(variables: Variables) -> list[tuple[str, str]]:
    """Return pairs such as u10 and v10, where both are speeds in one unit and on one grid."""
    pairs = []
    for u_name, u in variables.items():
        v_name = _U_IN_NAME.sub(lambda letter: "v" if letter[0] == "u" else "V", u_name)
        if v_name == u_name or v_name not in variables:
            continue
        v = variables[v_name]
        units = attribute(u, "units")
        are_alike = u.dims == v.dims and attribute(v, "units") == units
        if are_alike and _SPEED_UNITS.fullmatch(units.lower()):
            pairs.append((u_name, v_name))
    return pairs


def speed_of(direction: str, variables: Variables) -> str | None:
    """Return the only variable that is the speed of the same thing, on the same dimensions."""
    direction_standard = standard_name(variables[direction])
    match = _DIRECTION.fullmatch(direction_standard)
    if not match:
        return None
    if "gust" in direction_standard:
        speed_standard = "wind_speed_of_gust"
    else:
        moving_thing = (match["before"] or match["after"]).removesuffix("_velocity")
        speed_standard = f"{moving_thing}_speed"
    dims = variables[direction].dims
    speeds = [
        name
        for name, variable in variables.items()
        if standard_name(variable) == speed_standard and variable.dims == dims
    ]
    n_directions = sum(standard_name(other) == direction_standard for other in variables.values())
    return speeds[0] if len(speeds) == 1 and n_directions == 1 else None


def runs_along_grid(variable: xr.Variable) -> bool:
    """Tell whether it is a component along the grid's own axes."""
    if _ALONG_GRID.search(standard_name(variable)):
        return True
    is_flagged = attribute(variable, "GRIB_uvRelativeToGrid").strip("[]") == "1"
    words = description(variable).lower().replace("_", " ")
    return is_flagged and bool(re.search(r"\b[uv]\b|ward", words))
