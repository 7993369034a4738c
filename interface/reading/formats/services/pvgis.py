"""Typical years and hourly series from the European Commission's PVGIS.

Columns and times follow pvlib's `read_pvgis_tmy` and `read_pvgis_hourly`.
"""

import re

from circopula.reading.columns.declaring import dates_in, declare_bearing
from circopula.reading.columns.typical_years import on_one_year
from circopula.reading.tables.files import File
from circopula.reading.tables.records import read_titled
from circopula.reading.tables.table import Table

_HEADER = re.compile(r'^"?time(?:\(UTC\))?"?([,;\t]).*\bW[SD]10m\b', re.MULTILINE)
_RECORD = re.compile(r'^"?\d{8}:', re.MULTILINE)


def read(file: File) -> Table | None:
    if not _RECORD.search(file.head):
        return None
    return read_titled(file, _HEADER, _RECORD)


def describe(table: Table) -> None:
    columns = set(table.columns)
    time = "time(UTC)" if "time(UTC)" in columns else "time"
    if time not in columns or not columns & {"WD10m", "WS10m"}:
        return
    if time == "time" and not any(_RECORD.match(str(cell)) for cell in table.cells[time].head(1)):
        return  # other sources use these names for winds at 10 m too
    table.defaults.time = (time,)
    table.clock.zone = "UTC"
    if "WD10m" in columns:
        declare_bearing(table, "WD10m", "wind", "WS10m" if "WS10m" in columns else None)
        table.defaults.angle = "WD10m"
    times = dates_in(table, [time])
    if times is None:
        return
    moved_times = on_one_year(table, times, ending=False)
    if moved_times is not None:
        table.cells[time] = moved_times
