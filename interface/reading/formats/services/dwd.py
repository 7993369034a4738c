"""Station files of the German weather service's Climate Data Center.

The wind's codes and compass points follow wetterdienst's `parse_climate_observations_data`.
"""

import re

import numpy as np

from circopula.reading.cells.text import label, plain
from circopula.reading.columns.declaring import (
    by_capitals,
    declare_bearing,
    name_wind_codes,
    numbers_in,
    overwrite,
)
from circopula.reading.errors import quote
from circopula.reading.tables.table import Table

# Each direction with its speed, in the order of choice. The first kind writes north as 360 and a
# calm as 0; the ten-minute products do not.
_NORTH_IS_360 = {
    "D": "F",
    "DD": "FF",
    "DK_TER": "FK_TER",
    "DK": "FK",
    "WINDRICHTUNG": "WINDGESCHWINDIGKEIT",
}
_SPEEDS = _NORTH_IS_360 | {"DD_10": "FF_10", "DD_ST_10": "FF_ST_10", "DX_10": "FX_10"}
_N_POINTS = 32  # of the compass, in which the columns DK and DK_TER count
_MISSING = -999
_VARIABLE_IN_DEGREES = 990
_VARIABLE_IN_POINTS = 99
_UTC_SINCE = "2002"  # as a rule: some stations' metadata give CET for later hourly winds too


def describe(table: Table) -> None:
    columns = by_capitals(table)
    if "STATIONS_ID" not in columns or "MESS_DATUM" not in columns:
        return
    if "EOR" in columns:
        _drop_cut_row(table, columns["EOR"])
    time = columns["MESS_DATUM"]
    _declare_time(table, time)
    table.declare(set(table.columns) - {time}, missing_code=_MISSING)
    for name in reversed(_SPEEDS):  # so that the first choice is left as the default
        if name not in columns:
            continue
        angle = columns[name]
        declare_bearing(table, angle, "wind", columns.get(_SPEEDS[name]))
        table.defaults.angle = angle
        if name.startswith("DK"):
            _points_to_degrees(table, angle)
        if name in _NORTH_IS_360:
            name_wind_codes(table, angle)
        else:
            overwrite(table, angle, numbers_in(table, angle) == _VARIABLE_IN_DEGREES, "VRB")


def _drop_cut_row(table: Table, end_of_record: str) -> None:
    """Drop the last row if it lacks the "eor" that ends the row before it."""
    ends = [plain(cell) for cell in table.cells[end_of_record].iloc[-2:]]
    if ends == ["eor", ""]:
        last = table.cells.index[-1]
        table.cells = table.cells.iloc[:-1].copy()
        table.note(f"Skipped {table.row_word} {last}, in the middle of which the file ends.")


def _declare_time(table: Table, column: str) -> None:
    table.defaults.time = (column,)
    first_time = next(map(label, table.cells[column].head(1)), "")
    if re.fullmatch(r"\d{10}:\d\d", first_time):
        table.cells[column] = [label(cell).replace(":", "") for cell in table.cells[column]]
    if first_time >= _UTC_SINCE:
        table.clock.zone = "UTC"
    else:
        table.note("DWD's older times may not be UTC, and were kept; see the station's metadata.")


def _points_to_degrees(table: Table, column: str) -> None:
    values = numbers_in(table, column)
    is_code = np.isin(values, (_VARIABLE_IN_POINTS, _VARIABLE_IN_DEGREES))
    if (values[~is_code] > _N_POINTS).any():
        table.note(f"{quote(column)} exceeds the usual {_N_POINTS} points, so it is in degrees.")
        return
    overwrite(table, column, (values > 0) & (values <= _N_POINTS), values * 360 / _N_POINTS)
    overwrite(table, column, values == _VARIABLE_IN_POINTS, "VRB")
    table.note(f"{quote(column)} was turned from {_N_POINTS} points of the compass into degrees.")
