"""Which column of a table made from a grid is its time, and what is known of that clock."""

import re
from typing import NamedTuple

import numpy as np

from circopula.reading.cells.text import name_key
from circopula.reading.errors import quote
from circopula.reading.grids.arrays import Arrays
from circopula.reading.grids.calendars import counts_time, unit_length
from circopula.reading.grids.contents import Contents, attribute
from circopula.reading.grids.meanings import Variables, standard_name
from circopula.reading.tables.table import Table

_TRUST_IN_NAME = {"validtime": 4, "times": 3, "time": 2, "xtime": 1}  # by the name's key
_REFERENCE_TIME = re.compile(r"forecast_reference_time|ref(?:erence)?_?time|init(?:ial)?_time")
_VALID_TIME = "valid_time"


class _Merit(NamedTuple):
    """What speaks for a column as the time, the weightiest first."""

    varies: bool  # or will, once a forecast's lead is added
    is_named_or_coordinate: bool
    holds_dates: bool
    is_no_reference_time: bool
    is_valid_time: bool
    is_axis: bool
    is_marked: bool
    trust_in_name: int


def may_be_time(name: str, variables: Variables) -> bool:
    """Tell whether a variable could be the time or a part of it, without loading it."""
    if name_key(name) in _TRUST_IN_NAME:
        return True
    if name not in variables:
        return False
    variable = variables[name]
    return (
        variable.dtype.kind == "M"
        or counts_time(attribute(variable, "units"))
        or _is_marked_time(name, variables)
        or standard_name(variable) == "forecast_period"
    )


def choose_time(
    table: Table, contents: Contents, arrays: Arrays, variables: Variables
) -> str | None:
    """Return the column of the time, unless none or several are the best.

    Where that is the start of a forecast, a column of the valid times is added and returned.
    """
    time_dims = {
        dim
        for dim in table.dimensions
        if name_key(dim) == "time" or _is_marked_time(dim, variables)
    }
    merits = {}
    for name in table.columns:
        if time_dims and time_dims.isdisjoint(arrays.dims(name)):
            continue
        if merit := _merit(name, table, contents, arrays, variables):
            merits[name] = merit
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) != 1:
        return None
    (time,) = best
    if time in variables and _is_reference_time(time, variables):
        return _add_valid_time(table, time, variables) or time
    return time


def declare_clock(table: Table, time: str, arrays: Arrays, variables: Variables) -> None:
    """Declare whether the times are dates and, if so, their calendar and zone."""
    if table.cells[time].dtype.kind != "M":
        if time in arrays.time_units:
            table.clock.dated = False  # a model's days are no spreadsheet's
        return
    table.aliases["time"] = time
    table.clock.no_leap = arrays.calendars.get(time) == "noleap"
    # CF's times and a model's stamps are in UTC, unless `export` has marked the zone as unknown.
    has_cf_times = any(counts_time(attribute(other, "units")) for other in variables.values())
    has_stamps = time in variables and variables[time].dtype.kind == "S"
    if has_cf_times or has_stamps:
        is_unknown = time in variables and attribute(variables[time], "time_zone") == "unknown"
        table.clock.zone = None if is_unknown else "UTC"


def _merit(
    name: str, table: Table, contents: Contents, arrays: Arrays, variables: Variables
) -> _Merit | None:
    """Return what speaks for a column as the time, or None if it cannot be that."""
    cells = table.cells[name]
    key = name_key(name)
    is_marked = _is_marked_time(name, variables)
    is_named = key in _TRUST_IN_NAME or is_marked
    is_coordinate = name in contents.coordinates or name in arrays.sizes
    holds_dates = cells.dtype.kind == "M"
    holds_counts = name in arrays.time_units or key == "time" or (is_named and is_coordinate)
    if not (holds_dates or holds_counts) or cells.isna().all():
        return None

    n_distinct = cells.nunique()
    if not (is_named or is_coordinate):
        # Other dates, such as those of birth, are no time unless they tell the rows apart.
        tells_rows_apart = n_distinct == arrays.count(arrays.dims(name))
        if n_distinct <= 1 or not (tells_rows_apart or "time" in key):
            return None
    is_reference = _is_reference_time(name, variables)
    starts_forecast = holds_dates and is_reference and bool(_lead_time(variables))
    return _Merit(
        varies=n_distinct > 1 or starts_forecast,
        is_named_or_coordinate=is_named or is_coordinate,
        holds_dates=holds_dates,
        is_no_reference_time=not is_reference,
        is_valid_time=key == "validtime",
        is_axis=name in variables and name in arrays.sizes,
        is_marked=is_marked,
        trust_in_name=_TRUST_IN_NAME.get(key, 0),
    )


def _is_marked_time(name: str, variables: Variables) -> bool:
    """Tell whether the variable's attributes say that it is the time."""
    if name not in variables:
        return False
    return standard_name(variables[name]) == "time" or attribute(variables[name], "axis") == "T"


def _is_reference_time(name: str, variables: Variables) -> bool:
    """Tell whether it is the time at which a forecast starts."""
    standard = standard_name(variables[name]) if name in variables else ""
    return bool(_REFERENCE_TIME.search(f"{standard} {name.lower()}"))


def _lead_time(variables: Variables) -> str | None:
    """Return the variable that says how far ahead a forecast is, if any."""
    leads = (name for name in variables if standard_name(variables[name]) == "forecast_period")
    return next(leads, None)


def _add_valid_time(table: Table, reference: str, variables: Variables) -> str | None:
    """Add the column of a forecast's start plus its lead, and return its name if there is one."""
    lead = _lead_time(variables)
    if not lead or table.cells[reference].dtype.kind != "M":
        return None
    if _VALID_TIME in table.cells:
        return _VALID_TIME
    ahead = table.cells[lead].to_numpy()
    microseconds = unit_length(attribute(variables[lead], "units"))
    if ahead.dtype.kind in "fiu" and microseconds:
        ahead = np.rint(ahead.astype(float) * microseconds).astype("timedelta64[us]")
    if ahead.dtype.kind != "m":
        return None
    table.cells[_VALID_TIME] = table.cells[reference] + ahead
    table.note(f"{quote(_VALID_TIME)} is {quote(reference)} plus {quote(lead)}.")
    return _VALID_TIME
