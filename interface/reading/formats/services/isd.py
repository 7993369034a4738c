"""NOAA's Integrated Surface Database: the global-hourly CSV, and the fixed-width original.

Positions and codes follow excerpts of NCEI's "Data Documentation for Integrated Surface Data".
"""

import re
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd

from circopula.reading.cells.text import is_missing, label, plain
from circopula.reading.columns.declaring import declare_bearing, mark_bad
from circopula.reading.errors import CellError, ReadError, plural, quote, quote_all
from circopula.reading.tables.delimited import split_rows
from circopula.reading.tables.files import File
from circopula.reading.tables.layout import lay_out
from circopula.reading.tables.picking import keep_rows
from circopula.reading.tables.records import numbered_lines, tabulate, unwrapped
from circopula.reading.tables.table import Table, unused_name

_FIXED_WIDTH = re.compile(r'"?\d{4}\w{6}\d{17}.[-+]\d{5}[-+]\d{6}')
_MANDATORY_LENGTH = 105  # the characters that every fixed-width record has
_NAMES = ("STATION", "DATE", "LATITUDE", "LONGITUDE", "REPORT_TYPE", "WND", "TMP", "DEW", "SLP")
_CSV_HEADER = re.compile(r".*\bREPORT_TYPE\b.*\bWND\b")
_WIND = re.compile(r"(\d{3}),(\w),(\w),(\d{4}),(\w)")
_TENTHS = re.compile(r"([-+]?\d{4,5}),(\w)")
_QUALITIES = {"2": "suspect", "6": "suspect", "3": "erroneous", "7": "erroneous"}
_SUMMARIES = ("SOD", "SOM")  # of a day, and of a month
_ROUTINE = "FM-15"  # the routine report of an airport

# Chosen, not measured: enough to know the format by, and little work for any other table.
_N_HEADER_CHARACTERS = 1000
_N_ROWS_CHECKED = 20


def read(file: File) -> Table | None:
    if _FIXED_WIDTH.match(file.head):
        table = _read_fixed_width(file)
    elif file.where and _CSV_HEADER.match(file.head[:_N_HEADER_CHARACTERS]):
        rows, spaced = split_rows(file.text)
        table = lay_out(rows, file.wanted, file.notes, "line", spaced)
    else:
        return None
    # A kind of report is picked before `describe` chooses among those of one time.
    keep_rows(table, {name: value for name, value in file.where.items() if "type" in plain(name)})
    table.cells = table.cells.copy()
    return table


def _read_fixed_width(file: File) -> Table:
    records = {}
    for number, saved_line in numbered_lines(file).items():
        line = unwrapped(saved_line)
        if len(line) < _MANDATORY_LENGTH or not _FIXED_WIDTH.match(line):
            raise ReadError(
                f"Line {number} is no whole ISD record. Remove it, or download the file again."
            )
        records[number] = list(map(sys.intern, _as_csv_cells(line)))
    return tabulate(file, _NAMES, records)


def _as_csv_cells(line: str) -> list[str]:
    """Return the fields `_NAMES` of a fixed-width record, written as the CSV has them."""
    station = line[4:15]
    date = line[15:27]
    latitude = f"{line[28:31]}.{line[31:34]}".replace("+99.999", "")
    longitude = f"{line[34:38]}.{line[38:41]}".replace("+999.999", "")
    report_type = line[41:46].strip()
    wind = ",".join((line[60:63], line[63], line[64], line[65:69], line[69]))
    temperature = f"{line[87:92]},{line[92]}"
    dew_point = f"{line[93:98]},{line[98]}"
    pressure = f"{line[99:104]},{line[104]}"
    return [station, date, latitude, longitude, report_type, wind, temperature, dew_point, pressure]


def describe(table: Table) -> None:
    if "WND" not in table.columns:
        return
    if not any(_WIND.fullmatch(str(cell)) for cell in table.cells["WND"].head(_N_ROWS_CHECKED)):
        return
    if "REPORT_TYPE" in table.columns:
        _drop_summaries(table)
    _split_wind(table)
    for column in {"TMP", "DEW", "SLP"} & set(table.columns):
        table.cells[column] = table.parse(column, _unpack_tenths)
    if "DATE" in table.columns:
        table.defaults.time = ("DATE",)
        table.clock.zone = "UTC"
        if "REPORT_TYPE" in table.columns:
            _keep_one_report(table)


def _split_wind(table: Table) -> None:
    """Leave the direction in WND, give the speed a column, and apply the quality codes of both."""
    speed = unused_name("wind_speed", table.columns)
    directions, speeds, direction_qualities, speed_qualities = table.parse("WND", _unpack_winds).T
    table.cells["WND"] = directions
    table.cells[speed] = speeds
    table.note(
        f"Read as NOAA ISD reports: 'WND' is the wind's direction, and {quote(speed)} is in m/s.",
        routine=True,
    )
    mark_bad(table, ["WND"], direction_qualities == "erroneous", "WND")
    mark_bad(table, [speed], speed_qualities == "erroneous", "WND")
    n_suspect = int(((direction_qualities == "suspect") | (speed_qualities == "suspect")).sum())
    if n_suspect:
        table.note(f"The wind is flagged suspect in {plural(n_suspect, 'report')}, and was kept.")
    declare_bearing(table, "WND", "wind", speed)
    table.declared[speed].unit = "m/s"
    table.defaults.angle = "WND"
    table.aliases["wind_direction"] = "WND"


def _unpack_winds(cells: Sequence[object]) -> np.ndarray:
    return np.array([_unpack_wind(cell) for cell in cells], object)


def _unpack_wind(cell: object) -> tuple[float | str, float | str, str, str]:
    """Return the direction, the speed in m/s and the quality of each, with "" for a missing one."""
    match = _WIND.fullmatch(label(cell))
    if not match:
        if is_missing(plain(cell)):
            return "", "", "", ""
        raise CellError(cell, "is not an ISD wind like 180,1,N,0051,1. Correct or remove that row")
    degrees, direction_code, kind, tenths, speed_code = match.groups()
    direction_quality = _QUALITIES.get(direction_code, "")
    speed_quality = _QUALITIES.get(speed_code, "")
    speed = "" if tenths == "9999" else int(tenths) / 10
    measured_calm = speed == 0 and speed_quality != "erroneous"
    reported_calm = kind == "C" and degrees in ("000", "999")
    direction: float | str
    if measured_calm or reported_calm:
        direction = "calm"
        speed = speed or 0.0
    elif degrees == "999":
        direction = "VRB" if kind == "V" else ""
    else:
        direction = float(degrees)
    return direction, speed, direction_quality, speed_quality


def _unpack_tenths(cells: Sequence[object]) -> np.ndarray:
    """Turn cells such as "-0012,1" into −1.2, with "" for a missing or erroneous reading."""

    def unpack(cell: object) -> object:
        match = _TENTHS.fullmatch(label(cell))
        if not match:
            return cell
        tenths, quality_code = match.groups()
        if tenths in ("+9999", "99999") or _QUALITIES.get(quality_code) == "erroneous":
            return ""
        return int(tenths) / 10

    return np.array(list(map(unpack, cells)), object)


def _drop_summaries(table: Table) -> None:
    is_summary = pd.Series(table.labels("REPORT_TYPE")).isin(_SUMMARIES).to_numpy()
    if is_summary.any() and not is_summary.all():
        table.cells = table.cells[~is_summary].copy()
        table.note(f"Skipped {plural(int(is_summary.sum()), 'row')} of daily or monthly summaries.")


def _keep_one_report(table: Table) -> None:
    """Keep one of a station's reports at each time: with a wind, then routine, then the first."""
    kinds = table.labels("REPORT_TYPE")
    lacks_wind = (table.cells["WND"].to_numpy(object) == "") | table.is_bad("WND")
    best_first = np.lexsort((kinds != _ROUTINE, lacks_wind))
    keys = [column for column in ("STATION", "DATE") if column in table.columns]
    is_repeat = table.cells[keys].iloc[best_first].duplicated().to_numpy()
    if is_repeat.any():
        table.cells = table.cells.iloc[np.sort(best_first[~is_repeat])].copy()
        table.note(
            f"Skipped {plural(int(is_repeat.sum()), 'report')} at the time of another, "
            f"preferring one with a wind and then {_ROUTINE}."
        )
    commonest_first = pd.Series(kinds).value_counts().index
    if len(commonest_first) > 1:
        table.note(
            f"Reports of several kinds are mixed ({quote_all(commonest_first, 6)}); "
            "--where REPORT_TYPE=KIND keeps one."
        )
