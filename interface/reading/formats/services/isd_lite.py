"""NOAA's hourly extract of the Integrated Surface Database, which has no header.

The layout is that of NOAA's "Integrated Surface Data - Lite Format Documentation" (2006).
"""

import re

from circopula.reading.columns.declaring import (
    declare_bearing,
    name_wind_codes,
    numbers_in,
    overwrite,
)
from circopula.reading.tables.files import File
from circopula.reading.tables.records import numbered_lines, split_lines, tabulate, unwrapped
from circopula.reading.tables.table import Table

_TIME = ("year", "month", "day", "hour")
_READINGS = (
    "temp_air",
    "temp_dew",
    "pressure",
    "wind_direction",
    "wind_speed",
    "sky_cover",
    "rain_1h",
    "rain_6h",
)
_NAMES = (*_TIME, *_READINGS)
_IN_TENTHS = ("temp_air", "temp_dew", "pressure", "wind_speed", "rain_1h", "rain_6h")
# 61 characters: the date and hour, and then eight readings of six characters each.
_RECORD = re.compile(r"(?=.{61}$)[12]\d{3} [01]\d [0-3]\d [0-2]\d(?:(?=.{5}\d\b) +-?\d+){8}")
_MISSING = -9999
_TRACE_OF_RAIN = -0.1  # written as −1, in tenths


def read(file: File) -> Table | None:
    first_line = unwrapped(file.head.partition("\n")[0])
    if not _RECORD.fullmatch(first_line):
        return None
    lines = {number: unwrapped(line) for number, line in numbered_lines(file).items()}
    table = tabulate(file, _NAMES, split_lines(file, lines))
    table.declare(_READINGS, missing_code=_MISSING)
    for column in _IN_TENTHS:
        values = numbers_in(table, column)
        overwrite(table, column, values > _MISSING, values / 10)
    for column in ("rain_1h", "rain_6h"):
        overwrite(table, column, numbers_in(table, column) == _TRACE_OF_RAIN, "0")
    table.aliases = {f"column{i}": name for i, name in enumerate(_NAMES, 1)}
    table.defaults.time = _TIME
    table.defaults.angle = "wind_direction"
    table.clock.zone = "UTC"
    table.note(
        "Read as a NOAA ISD-Lite file, with its tenths turned into m/s, °C, hPa and mm.",
        routine=True,
    )
    declare_bearing(table, "wind_direction", "wind", "wind_speed")
    name_wind_codes(table, "wind_direction")
    return table
