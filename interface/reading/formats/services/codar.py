"""High-frequency radars' tabular format (CODAR, WERA): radials, total vectors and waves.

Codes, signs and directions follow hfradarpy's `CTFParser`, `Radial` and `Waves`.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from circopula.reading.cells.dates import zone_name
from circopula.reading.cells.numeric import number_or_nan
from circopula.reading.columns.declaring import declare_bearing, mark_bad, numbers_in, overwrite
from circopula.reading.errors import ReadError, plural
from circopula.reading.tables.files import File
from circopula.reading.tables.records import (
    Lines,
    numbered_lines,
    refuse_if_resaved,
    split_lines,
    tabulate,
    unwrapped,
)
from circopula.reading.tables.table import Table, unused_name

_START = re.compile(r'\s*"?%(?:CTF|FileType|TableType):')
_HEADER_IN_CELLS = re.compile(r"^%TableColumnTypes:[,;]", re.MULTILINE)
_KEYWORD = re.compile(r"%(\w+):(.*)")
_ZONE = re.compile(r'(?:"[^"]*"|\S+)\s+(\S+)')  # its name, and then its hours ahead of UTC
_RADIALS = re.compile(r"\b(?:rdl|elp)")
_CURRENTS = ("VELU", "VELV", "VELO", "HEAD")
_WAVE_TIME = ("TYRS", "TMON", "TDAY", "THRS", "TMIN", "TSEC")
_NO_VALUE = 999
_NO_BEARING = 1080
_OUT_OF_BOUNDS = 128  # the bit of VFLG for a vector over land, or otherwise outside the coverage


@dataclass
class _Section:
    """One table of the file, with the values of the %keywords up to its end."""

    keywords: dict[str, str] = field(default_factory=dict)
    lines: Lines = field(default_factory=dict)

    @property
    def column_names(self) -> list[str]:
        return self.keywords.get("TableColumnTypes", "").split()

    @property
    def has_ended(self) -> bool:
        return "TableEnd" in self.keywords

    def is_of_type(self, table_type: str) -> bool:
        return table_type.split()[:2] == self.keywords.get("TableType", "").split()[:2]

    def next_range_cell(self) -> "_Section":
        """Return an empty table of the same type, under the same file's keywords."""
        shared = {key: value for key, value in self.keywords.items() if not key.startswith("Table")}
        return _Section(shared | {"TableType": self.keywords["TableType"]})


def read(file: File) -> Table | None:
    if not _START.match(file.head):
        return None
    refuse_if_resaved(file, _HEADER_IN_CELLS)
    sections = _sections_of_first_type(file)
    names = sections[0].column_names
    if not names:
        raise ReadError("The radar file has no %TableColumnTypes line. Download it again.")
    if any(section.column_names != names for section in sections):
        raise ReadError("The joined radar files have different columns. Read each on its own.")
    lines = {number: line for section in sections for number, line in section.lines.items()}
    table = tabulate(file, names, split_lines(file, lines))

    n_announced = sum(number_or_nan(section.keywords.get("TableRows")) for section in sections)
    if not np.isnan(n_announced) and n_announced != len(table):
        table.note(f"The header announces {n_announced:,.0f} rows, but {len(table):,} follow.")
    keywords = sections[0].keywords
    if zone := _ZONE.match(keywords.get("TimeZone", "")):
        table.clock.zone = zone_name(zone[1])
    if "VELU" in names and "TimeStamp" in keywords:
        _add_time(table, sections, unused_name("time", names))
    if _RADIALS.search(f"{keywords.get('FileType')} {keywords.get('TableType')}".lower()):
        table.note(
            "These are radials: each direction is only towards or away from the radar, "
            "not that of the current. A totals file (.tuv) has the current's."
        )
    return table


def _sections_of_first_type(file: File) -> list[_Section]:
    """Return the first table of each file that was joined, and any further ones of its type.

    A wave history has a table for each range cell. Tables of other types are diagnostics.
    """
    sections = [_Section()]
    n_skipped = 0
    for number, saved_line in numbered_lines(file).items():
        line = unwrapped(saved_line)
        section = sections[-1]
        if keyword := _KEYWORD.match(line):
            key, value = keyword.groups()
            if key == "CTF" and "TableStart" in section.keywords:  # another file begins
                sections.append(_Section())
            elif key == "TableType" and section.has_ended and section.is_of_type(value):
                sections.append(section.next_range_cell())
            elif not section.has_ended:
                without_comment = value.partition("%%")[0]
                section.keywords.setdefault(key, without_comment.strip())
        elif not line.lstrip().startswith("%"):
            if section.has_ended:
                n_skipped += 1
            else:
                section.lines[number] = line
    if n_skipped:
        file.notes.append(f"Skipped {plural(n_skipped, 'row')} of tables after the first.")
    return sections


def _add_time(table: Table, sections: list[_Section], column: str) -> None:
    """Give each row its file's time stamp, which is the default time if there are several."""
    time_of_line: dict[int, str] = {}
    for section in sections:
        time = _iso_time(section.keywords.get("TimeStamp", ""))
        time_of_line |= dict.fromkeys(section.lines, time)
    table.cells[column] = [time_of_line[number] for number in table.cells.index]
    if len(set(time_of_line.values())) > 1:
        table.defaults.time = (column,)


def _iso_time(stamp: str) -> str:
    """Turn "2024 03 01  06 00 00" into "2024-03-01 06:00:00". Other text is returned as it is."""
    match [part.zfill(2) for part in stamp.split()]:
        case [year, month, day, hour, minute, second]:
            return f"{year}-{month}-{day} {hour}:{minute}:{second}"
    return stamp


def describe(table: Table) -> None:
    columns = set(table.columns)
    if {"LOND", "LATD", "VELU", "VELV"} <= columns:
        _describe_currents(table, [name for name in _CURRENTS if name in columns])
    elif {"MWHT", "WAVB"} <= columns:
        _describe_waves(table, columns)


def _describe_currents(table: Table, currents: list[str]) -> None:
    table.declare(table.columns, missing_code=_NO_VALUE)
    table.defaults.components = ("VELU", "VELV")
    table.defaults.lonlat = ("LOND", "LATD")
    table.declare(("VELU", "VELV"), direction="towards")
    table.declared["VELU"].description = "eastward current"
    table.declared["VELV"].description = "northward current"
    if "HEAD" in currents:
        declare_bearing(table, "HEAD", "current", "VELO" if "VELO" in currents else None)
        table.declared["HEAD"].missing_code = _NO_BEARING
        _point_with_the_flow(table)
    if "VFLG" in table.columns:
        outside = numbers_in(table, "VFLG") // _OUT_OF_BOUNDS % 2 == 1
        mark_bad(table, currents, outside, "VFLG")


def _point_with_the_flow(table: Table) -> None:
    """Turn HEAD round where VELO is negative: a radial's points at the radar either way."""
    if "VELO" not in table.columns:
        return
    heading = numbers_in(table, "HEAD")
    flows_away = (numbers_in(table, "VELO") < 0) & (np.abs(heading) <= 360)
    overwrite(table, "HEAD", flows_away, (heading + 180) % 360)
    if flows_away.any():
        rows = plural(int(flows_away.sum()), "row")
        table.note(f"'HEAD' was turned round in {rows} where 'VELO' is negative.")


def _describe_waves(table: Table, columns: set[str]) -> None:
    table.declare({"MWHT", "MWPD", "PMWH"} & columns, missing_code=_NO_VALUE)
    for column in {"WAVB", "WNDB"} & columns:
        declare_bearing(table, column, "waves" if column == "WAVB" else "wind")
        table.declared[column].missing_code = _NO_BEARING
    mark_bad(table, ["WAVB"], numbers_in(table, "MWHT") == _NO_VALUE, "MWHT")
    table.defaults.angle = "WAVB"
    if set(_WAVE_TIME) <= columns:
        table.defaults.time = _WAVE_TIME
