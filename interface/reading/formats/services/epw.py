"""EnergyPlus weather files, with the names that pvlib's `read_epw` gives their fields.

Fields and missing codes follow the "EnergyPlus Weather File (EPW) Data Dictionary".
"""

import re

import numpy as np
import pandas as pd

from circopula.reading.cells.dates import zone_name
from circopula.reading.cells.numeric import number_or_nan
from circopula.reading.columns.declaring import dates_in, declare_bearing, numbers_in, overwrite
from circopula.reading.columns.typical_years import on_one_year
from circopula.reading.errors import ReadError
from circopula.reading.tables.files import File
from circopula.reading.tables.records import Lines, cells_of, numbered_lines, split_lines, tabulate
from circopula.reading.tables.table import Table

_DATE = ("year", "month", "day")
_TIME = (*_DATE, "hour", "minute")
# Any value from the code upwards is missing. NaN stands for a field that has no code.
_MISSING_CODES = {
    "temp_air": 99.9,
    "temp_dew": 99.9,
    "relative_humidity": 999,
    "atmospheric_pressure": 999999,
    **dict.fromkeys(("etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi"), 9999),
    "global_hor_illum": 999900,
    "direct_normal_illum": 999900,
    "diffuse_horizontal_illum": 999900,
    "zenith_luminance": 9999,
    "wind_direction": 999,
    "wind_speed": 999,
    "total_sky_cover": 99,
    "opaque_sky_cover": 99,
    "visibility": 9999,
    "ceiling_height": 99999,
    "present_weather_observation": np.nan,
    "present_weather_codes": np.nan,
    "precipitable_water": 999,
    "aerosol_optical_depth": 0.999,
    "snow_depth": 999,
    "days_since_last_snowfall": 99,
    "albedo": 999,
    "liquid_precipitation_depth": 999,
    "liquid_precipitation_quantity": 99,
}
_FIELDS = (*_TIME, "data_source_unct", *_MISSING_CODES)
_UP_TO_WIND = _FIELDS[: _FIELDS.index("wind_speed") + 1]
_LOCATION = re.compile(r'\s*"?LOCATION"?([,;\t])', re.IGNORECASE)
_HEADING = re.compile(r'^"?(?:DESIGN CONDITIONS|DATA PERIODS)"?[,;\t]', re.IGNORECASE | re.M)
_RECORD = re.compile(r' *"?\d+"?[,;\t]')
_N_HEADER_LINES = 8  # from LOCATION to DATA PERIODS
_LATITUDE_POSITION = 6  # in the line LOCATION; the longitude and the zone follow


def read(file: File) -> Table | None:
    location = _LOCATION.match(file.head)
    if not (location and _HEADING.search(file.head)):
        return None
    separator = location[1]
    header, lines = _split_off_header(numbered_lines(file), separator)
    records = split_lines(file, lines, separator)
    widest = max(map(len, records.values()), default=0)  # old files lack the last fields
    if records and widest < len(_UP_TO_WIND):
        raise ReadError(
            f"Line {min(records)} ends before the wind, fields 21 and 22 of an EPW file. "
            "Export it again."
        )
    table = tabulate(file, _FIELDS[:widest], records, separator)
    if header:
        table.clock.zone = _zone(cells_of(header[0], separator))
        match cells_of(header[-1], separator):
            case [keyword, _, records_per_hour, *_] if keyword.upper() == "DATA PERIODS":
                _number_minutes(table, number_or_nan(records_per_hour))
    return table


def _split_off_header(lines: Lines, separator: str) -> tuple[list[str], Lines]:
    """Return the lines above the first record, and the rest without any repeat of those.

    Files that were joined end to end repeat their headers.
    """
    first_record = next((number for number, line in lines.items() if _RECORD.match(line)), np.inf)
    header = [line for number, line in lines.items() if number < first_record]
    keywords = tuple(line.partition(separator)[0] + separator for line in header[:_N_HEADER_LINES])
    rest = {
        number: line
        for number, line in lines.items()
        if number >= first_record and not line.startswith(keywords)
    }
    return header, rest


def _zone(location: list[str]) -> str | None:
    """Return the zone that follows the latitude and longitude. A comma in a name moves them."""
    numbers = [number_or_nan(cell) for cell in location]
    for position in range(_LATITUDE_POSITION, len(numbers) - 2):
        latitude, longitude, hours_ahead = numbers[position : position + 3]
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            zone = zone_name(hours_ahead)
            if zone:
                return zone
    return None


def _number_minutes(table: Table, records_per_hour: float) -> None:
    """Fill in the minutes, where only their order tells the records of an hour apart."""
    if 1 < records_per_hour <= 60 and table.cells["minute"].nunique() == 1:
        place_in_hour = table.cells.groupby([*_DATE, "hour"], sort=False).cumcount().to_numpy()
        table.cells["minute"] = (place_in_hour + 1) * 60 / records_per_hour


def describe(table: Table) -> None:
    if table.columns[: len(_UP_TO_WIND)] != _UP_TO_WIND:
        return
    for name, code in _MISSING_CODES.items():
        if name in table and not np.isnan(code):
            table.declared[name].missing_code = code
            overwrite(table, name, numbers_in(table, name) > code, str(code))
    declare_bearing(table, "wind_direction", "wind", "wind_speed")
    table.defaults.angle = "wind_direction"
    table.defaults.time = _TIME
    table.note(
        "Read as an EnergyPlus weather file, with its missing codes and standard time.",
        routine=True,
    )
    _to_clock_times(table)
    _lay_on_one_year(table)


def _to_clock_times(table: Table) -> None:
    """Rewrite the hours and minutes as a clock shows them.

    Hour 1 runs from 00:00 to 01:00, so its minute 15 is 00:15 and its minute 60 is 01:00.
    """
    hour = numbers_in(table, "hour")
    minute = numbers_in(table, "minute")
    is_hourly = len(set(minute[~np.isnan(minute)] % 60)) <= 1
    if is_hourly:
        table.cells["minute"] = 0
    elif not (hour == 0).any():  # with an hour 0 they are clock times already
        previous_hour = np.r_[np.nan, hour[:-1]]
        closes_hour = (minute == 60) | ((minute == 0) & (hour == previous_hour))
        overwrite(table, "minute", closes_hour, "0")
        overwrite(table, "hour", ~closes_hour & (hour <= 24), hour - 1)


def _lay_on_one_year(table: Table) -> None:
    """Move the months of a typical year, which come from different years, to one and the same."""
    days = dates_in(table, _DATE)
    times = dates_in(table, _TIME)
    if days is None or times is None:
        return
    moved_times = on_one_year(table, times, ending=True)
    if moved_times is None:
        return
    moved_days = pd.DatetimeIndex(days + (moved_times - times))
    for part in _DATE:
        table.cells[part] = getattr(moved_days, part).to_numpy()
