"""What the US National Data Buoy Center's text files leave unsaid.

Names, directions and flags follow excerpts of NDBC's "Measurement Descriptions and Units".
"""

import re
from collections.abc import Sequence

import numpy as np

from circopula.reading.cells.text import compass_degrees, label, plain
from circopula.reading.columns.declaring import by_capitals, declare_bearing, mark_bad, numbers_in
from circopula.reading.tables.table import Table

FREQUENCY = re.compile(r"0?\.\d{2,4}")  # the name of a column of a spectrum
# The present name of each column that had another in earlier years.
RENAMED = {
    "YYYY": "YY",
    "WD": "WDIR",
    "BAR": "PRES",
    "BARO": "PRES",
    "DIR": "WDIR",
    "SPD": "WSPD",
    "GSP": "GST",
}

# Each column has its own code: 99 is missing as a speed but real as a direction,
# and 999 is missing as a temperature but real as a pressure.
_COLUMNS_BY_CODE = {
    99.0: "WSPD SPD GST GSP WVHT DPD APD VIS TIDE PTDY SWH SWP WWH WWP OTMP SAL PH WSPD10 WSPD20",
    999.0: "WDIR WD DIR MWD GDR SWD WWD ATMP WTMP DEWP CHILL HEAT",
    9999.0: "PRES BAR BARO GTIME PTIME WTIME",
}
_MISSING_CODES = {name: code for code, names in _COLUMNS_BY_CODE.items() for name in names.split()}
_MISSING_CURRENT = _MISSING_IN_SPECTRUM = 999
# The directions in the order of choice, each with the names of the column that is 0 when there is
# no direction. For waves that is their height, since they outlast a calm.
_SPEEDS = {
    "WDIR": ("WSPD",),
    "WD": ("WSPD",),
    "DIR": ("SPD",),
    "MWD": ("WVHT",),
    "SWD": ("SWH",),
    "WWD": ("WWH",),
    "GDR": ("GST", "GSP"),
}
_WAVE_DIRECTIONS = ("MWD", "SWD", "WWD")
# One of these tells a buoy's table from any other that starts with year, month, day and hour.
_BUOY_NAMES = {"WDIR", "WD", "MWD", "GDR", "DIR01", "ERRVL", "SWD", "WWD", "OTMP", "WSPD10"}
_STATION_NAMES = ["STN", "LAT", "LON"]  # before the time, in the latest reports of all stations
_TIME_NAMES = re.compile(r"YY(?:YY)? MM DD (?:HHMM|HH MM|HH) ")
# Chosen, not measured: a spectrum of whole numbers that pass this is taken for directions.
_MAX_NON_DIRECTION = 100


def _time_positions(names: Sequence[str]) -> range:
    """Return the positions of the columns from the year to the hour or minute, if it has them."""
    capitals = [name.upper().lstrip("#") for name in names[:8]]  # the station's 3, and up to 5
    start = len(_STATION_NAMES) if capitals[: len(_STATION_NAMES)] == _STATION_NAMES else 0
    time_names = _TIME_NAMES.match(" ".join(capitals[start:]) + " ")
    n_columns = len(time_names[0].split()) if time_names else 0
    return range(start, start + n_columns)


def is_buoy(names: Sequence[str]) -> bool:
    if not _time_positions(names):
        return False
    return any(name.upper() in _BUOY_NAMES or FREQUENCY.fullmatch(name) for name in names)


def describe(table: Table) -> None:
    """Give a buoy file its time columns, missing codes and direction conventions."""
    positions = _time_positions(table.columns)
    time_columns = table.columns[positions.start : positions.stop]
    has_stations = positions.start > 0
    if time_columns and not has_stations:
        table.defaults.time = time_columns
    if not is_buoy(table.columns):
        return
    columns = by_capitals(table)
    table.note("Read as an NDBC buoy file, with its missing codes and UTC times.", routine=True)
    table.clock.zone = "UTC"
    for name in columns.keys() & _MISSING_CODES.keys():
        table.declared[columns[name]].missing_code = _MISSING_CODES[name]
    if has_stations:  # the latest report of every station is a map, unless several were joined
        station, lat, lon, *_ = table.columns
        table.defaults.lonlat = (lon, lat)
        if table.cells[station].duplicated().any():
            table.defaults.time = time_columns
    if "HHMM" in columns:
        table.cells[columns["HHMM"]] = list(map(_with_colon, table.cells[columns["HHMM"]]))
    if "DIR01" in columns or "ERRVL" in columns:
        angles = _declare_currents(table, columns)
    else:
        _add_names_of_other_years(table, columns)
        angles = _declare_winds_and_waves(table, columns)
    table.defaults.angle = _default_angle(table, angles)
    _declare_spectrum(table)


def _with_colon(cell: object) -> object:
    """Turn a time of day such as 0020 or 20 into "00:20". Any other cell is returned as it is."""
    text = label(cell)
    if not re.fullmatch(r"\d{1,4}", text):
        return cell
    digits = text.zfill(4)
    return f"{digits[:2]}:{digits[2:]}"


def _default_angle(table: Table, angles: list[str]) -> str | None:
    """Return the first of these columns that holds any direction, or else the very first."""
    for column in angles:
        if _has_directions(table, column):
            return column
    return angles[0] if angles else None


def _has_directions(table: Table, column: str) -> bool:
    if any(numbers_in(table, column) <= 360):
        return True
    return any(compass_degrees(plain(cell)) is not None for cell in table.cells[column].unique())


def _add_names_of_other_years(table: Table, columns: dict[str, str]) -> None:
    for old, new in RENAMED.items():
        if old in columns and new not in columns:
            table.aliases[new] = columns[old]
        elif new in columns and old not in columns:
            table.aliases[old] = columns[new]


def _declare_winds_and_waves(table: Table, columns: dict[str, str]) -> list[str]:
    """Declare the directions of winds and waves, and return their columns."""
    angles = [name for name in _SPEEDS if name in columns]
    for name in angles:
        speed = next((columns[speed] for speed in _SPEEDS[name] if speed in columns), None)
        quantity = "waves" if name in _WAVE_DIRECTIONS else "wind"
        declare_bearing(table, columns[name], quantity, speed)
    return [columns[name] for name in angles]


def _declare_currents(table: Table, columns: dict[str, str]) -> list[str]:
    """Declare the direction in each bin of a current profile, and return their columns."""
    angles = [name for name in sorted(columns) if re.fullmatch(r"DIR\d*", name)]
    for name in angles:
        angle = columns[name]
        speed = columns.get("SPD" + name.removeprefix("DIR")) or columns.get("SPEED")
        declare_bearing(table, angle, "current", speed)
        table.declared[angle].zero_is_calm = True
        table.declare([angle, speed] if speed else [angle], missing_code=_MISSING_CURRENT)
    if "FLAGS" in columns and "DIR" in columns:
        # The first of the nine digits is 1 if the bin failed its tests.
        failed = numbers_in(table, columns["FLAGS"]) // 1e8 == 1
        mark_bad(table, [columns["DIR"]], failed, columns["FLAGS"])
    return [columns[name] for name in angles]


def _declare_spectrum(table: Table) -> None:
    """Declare the columns that are named after frequencies, if there are any.

    Archived directions, energies and spreads share one header, so the values must tell them apart.
    """
    frequencies = [column for column in table.columns if FREQUENCY.fullmatch(column)]
    if not frequencies:
        return
    table.declare(frequencies, missing_code=_MISSING_IN_SPECTRUM)
    table.aliases |= {f"{float(column):g}": column for column in frequencies}
    table.aliases |= {f"0{column}": column for column in frequencies if column.startswith(".")}
    values = np.concatenate([numbers_in(table, column) for column in frequencies])
    values = values[values < _MISSING_IN_SPECTRUM]
    is_declared = table.declared[frequencies[0]].unit == "degrees"
    if is_declared or ((values > _MAX_NON_DIRECTION).any() and not (values % 1).any()):
        for column in frequencies:
            declare_bearing(table, column, "waves")
    else:
        table.note("This spectrum seems to hold energies or spreads; a swdir file has directions.")
