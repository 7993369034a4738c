"""NREL's typical meteorological years, third edition.

The layout and times follow pvlib's `read_tmy3`.
"""

import re

from circopula.reading.cells.dates import zone_name
from circopula.reading.columns.declaring import dates_in, declare_bearing
from circopula.reading.columns.typical_years import on_one_year
from circopula.reading.tables.files import File
from circopula.reading.tables.records import read_titled
from circopula.reading.tables.table import Table

_DATE = "Date (MM/DD/YYYY)"
_CLOCK = "Time (HH:MM)"
_HEADER = re.compile(r'^"?Date \(MM/DD/YYYY\)"?([,;\t])"?Time \(HH:MM\).*ETR \(W', re.MULTILINE)
_RECORD = re.compile(r'"?\d+[-/.]\d+[-/.]')
# The station's number, name and state come before the zone, and its place after.
_TITLE = re.compile(r'"?\d+"?([,;\t])(?:"[^"\n]*"|[^"\n]*?)\1[^,;\t\n]*\1"?([-+]?[\d.,]+?)"?\1')
_WINDS = {"Wdir (degrees)": "Wspd (m/s)", "wind_direction": "wind_speed"}  # also as pvlib has them
_MISSING = -9900
_MAX_TITLE_LENGTH = 300  # chosen, not measured: room for any station's name, yet quick to search


def read(file: File) -> Table | None:
    table = read_titled(file, _HEADER, _RECORD)
    if table is None:
        return None
    if title := _TITLE.match(file.head[:_MAX_TITLE_LENGTH]):
        table.clock.zone = zone_name(title[2])
    return table


def describe(table: Table) -> None:
    columns = set(table.columns)
    if not ({_DATE, _CLOCK} <= columns and columns & {"Wdir (degrees)", "Wdir source"}):
        return
    table.declare(columns - {_DATE, _CLOCK}, missing_code=_MISSING)
    table.defaults.time = (_DATE, _CLOCK)
    for angle, speed in _WINDS.items():
        if angle in columns:
            declare_bearing(table, angle, "wind", speed if speed in columns else None)
            table.defaults.angle = angle
    table.note("Read as a TMY3 file, with its missing code and standard time.", routine=True)
    _lay_on_one_year(table)


def _lay_on_one_year(table: Table) -> None:
    """Parse the dates, and move those of a typical year's months to one and the same year."""
    days = dates_in(table, [_DATE])
    times = dates_in(table, [_DATE, _CLOCK])
    if days is None or times is None:
        return
    moved_times = on_one_year(table, times, ending=True)
    table.cells[_DATE] = days if moved_times is None else days + (moved_times - times)
