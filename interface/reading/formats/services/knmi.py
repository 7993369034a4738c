"""Daily and hourly station files of the Dutch weather service.

Codes and units follow the files' legend, and the zone KNMI's "Daggegevens van het weer".
"""

import re

from circopula.reading.columns.declaring import by_capitals, declare_bearing, name_wind_codes
from circopula.reading.tables.files import File
from circopula.reading.tables.records import read_titled
from circopula.reading.tables.table import Table

_HEADER = re.compile(r'^"?#? *STN"? *([,;\t]) *"?YYYYMMDD\b', re.MULTILINE)
_RECORD = re.compile(r'[ "]*\w+"? *[,;\t][ "]*\d')
_SPEEDS = {"DDVEC": ("FHVEC", "FG"), "DD": ("FF", "FH")}  # the direction's own comes first


def read(file: File) -> Table | None:
    return read_titled(file, _HEADER, _RECORD)


def describe(table: Table) -> None:
    columns = {name.lstrip("# "): column for name, column in by_capitals(table).items()}
    hour = columns.get("HH") or columns.get("H")
    angle_name = "DD" if hour else "DDVEC"
    if "YYYYMMDD" not in columns or angle_name not in columns:
        return
    speeds = [columns[name] for name in _SPEEDS[angle_name] if name in columns]
    if "STN" not in columns and not speeds:
        return
    day = columns["YYYYMMDD"]
    angle = columns[angle_name]
    table.defaults.time = (day, hour) if hour else (day,)
    table.defaults.angle = angle
    table.clock.zone = "UTC"
    table.declare(speeds, unit="0.1 m/s")
    table.note("Read as a KNMI station file, whose speeds are in tenths of m/s.", routine=True)
    declare_bearing(table, angle, "wind", speeds[0] if speeds else None)
    name_wind_codes(table, angle)
