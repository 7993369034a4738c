"""From the columns chosen in a JSON value to a table, with its times, sites and units."""

import contextlib
import re

import numpy as np
import pandas as pd

from circopula.reading import limits
from circopula.reading.cells.dates import zone_name
from circopula.reading.cells.text import label
from circopula.reading.columns.numbered_dates import epoch_dates, packed_dates
from circopula.reading.errors import quote
from circopula.reading.formats.json.tables import Candidate
from circopula.reading.tables.frames import from_pandas, short_names
from circopula.reading.tables.table import Table, unused_name

# The numbers that are taken for counts since 1970: in seconds from 1989, and from 1973 in milli-,
# micro- and nanoseconds. Others are no times.
_EPOCH_RANGES = ((6e8, 4e9), (1e11, 1e13), (1e14, 1e16), (1e17, 9e18))
# The gap between the first two ranges: milliseconds within about three years of 1970.
_EARLY_MILLISECONDS = (4e9, 1e11)
_MIN_DATE_DIGITS = 8  # as in 20240301; keys of six digits are too like any other numbers
_MAX_EXACT_INTEGER = 2**53  # beyond this a float cannot hold every integer
_SECONDS_IN_DAY = 86_400
# WGS 84 in longitude and latitude, and the EPSG codes of it, NAD83, ETRS89 and GDA94.
_GEOGRAPHIC_SYSTEM = re.compile(r"CRS84|\b(?:4326|4269|4258|4283|4979)\b")
_PREDICTED_ANGLE = re.compile(r"median|lower|upper|observed")


def to_table(source: Candidate) -> Table:
    limits.check_shape(source.n_rows, source.n_rows * len(source.columns))
    columns = {name: _as_series(cells) for name, cells in source.columns.items()}
    table = from_pandas(pd.DataFrame(columns))
    table.row_word = "record"
    table.aliases |= short_names(table.columns)
    table.declare_units(source.units)
    for name, cells in table.cells.items():  # JSON has no dates, so programs count from 1970
        if cells.dtype.kind in "fi" and _is_epoch_count(cells.min()):
            table.declared[name].unit = table.declared[name].unit or "epoch"
    if source.time in table.columns:
        table.defaults.time = (label(source.time),)
    if source.index:
        _add_index(table, source.index)
    if source.lonlat:
        collection = source.envelopes[-1] if source.envelopes else {}
        _declare_sites(table, source.lonlat, collection)
        _declare_exported_angles(table, collection)
    if source.path:
        _declare_from_open_meteo(table, source)
    return table


def _is_epoch_count(number: float) -> bool:
    return any(low <= number < high for low, high in _EPOCH_RANGES)


def _as_series(cells: list) -> pd.Series:
    """Return numbers if all cells are numbers or null and none loses a digit; else objects."""
    types = set(map(type, cells))
    if str in types:
        limits.check_cell_length(max(len(cell) for cell in cells if isinstance(cell, str)))
    if bool in types:  # else true would pass for the number 1
        cells = [str(cell) if isinstance(cell, bool) else cell for cell in cells]
    elif types <= {int, float, type(None)}:
        with contextlib.suppress(OverflowError):
            if types == {int}:
                return pd.Series(np.array(cells, np.int64))
            numbers = np.array(cells, float)
            if float in types or not (np.abs(numbers) >= _MAX_EXACT_INTEGER).any():
                return pd.Series(numbers)
    return pd.Series(np.fromiter(cells, object, len(cells)), dtype=object)


def _add_index(table: Table, keys: list) -> None:
    """Add the rows' keys as a column, which is the default time if they are dates."""
    if isinstance(keys[0], list):  # a pandas index of several levels
        rows = (key if isinstance(key, list) else [key] for key in keys)
        for level in zip(*rows, strict=False):
            _add_index(table, [str(key) if isinstance(key, list) else key for key in level])
        return
    column = from_pandas(pd.DataFrame(_as_series(keys))).cells.iloc[:, 0]
    texts = [label(key) for key in column.dropna() if key not in ("null", "NaT")]
    are_dates = _are_written_dates(texts)
    epoch_scale = None if are_dates else _epoch_scale(texts)
    if epoch_scale:
        column = _from_epoch(column, epoch_scale)
        table.clock.zone = "UTC"
        table.note("The JSON's keys were read as Unix times, in UTC.")
    if (are_dates or epoch_scale) and "time" not in table:
        name = "time"
        table.defaults.time = (name,)
    else:
        name = unused_name("index", table.columns)
    table.cells[name] = column
    table.aliases.setdefault("index", name)


def _are_integers(texts: list[str]) -> bool:
    return bool(texts) and all(re.fullmatch(r"-?[0-9]{1,19}", text) for text in texts)


def _are_written_dates(texts: list[str]) -> bool:
    """Tell whether all are dates like 2024-03-01, or all like 20240301."""
    if _are_integers(texts):
        is_long = len(texts[0]) >= _MIN_DATE_DIGITS
        return is_long and packed_dates(np.array(texts, float)) is not None
    return bool(texts) and all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts)


def _epoch_scale(texts: list[str]) -> float | None:
    """Return the factor by which these become counts for `epoch_dates`, or None for no times."""
    if not _are_integers(texts):
        return None
    numbers = np.array(texts, float)
    largest = np.abs(numbers).max()
    if _is_epoch_count(largest):
        return 1.0
    low, high = _EARLY_MILLISECONDS
    if low <= largest < high and not (numbers % 1000).any():
        return 1e-3
    return None


def _from_epoch(column: pd.Series, scale: float = 1.0) -> np.ndarray:
    return epoch_dates(pd.to_numeric(column, errors="coerce").to_numpy(float) * scale)


def _declare_sites(table: Table, lonlat: tuple[str, str], collection: dict) -> None:
    """Make GeoJSON's points the default sites, unless they are projected or all the same."""
    lon, lat = lonlat
    system = collection.get("crs")
    if system and not _GEOGRAPHIC_SYSTEM.search(str(system)):
        x = unused_name("x", table.columns)
        y = unused_name("y", table.columns)
        table.cells = table.cells.rename(columns={lon: x, lat: y})
        table.note(f"The points are projected; --x {quote(x)} and --y {quote(y)} make them sites.")
    elif any(table.cells[name].nunique() > 1 for name in lonlat):
        table.defaults.lonlat = lonlat


def _declare_exported_angles(table: Table, collection: dict) -> None:
    """Take the meaning of the angles from the members that `export` gives a GeoJSON file."""
    units = collection.get("units")
    if not isinstance(units, str):
        return
    angles = [column for column in table.columns if _PREDICTED_ANGLE.search(column)]
    table.declare(angles, unit=units)
    if collection.get("convention") in ("compass", "math"):
        table.declare(angles, convention=collection["convention"])
    if collection.get("direction") in ("from", "towards"):
        table.declare(angles, direction=collection["direction"])


def _declare_from_open_meteo(table: Table, source: Candidate) -> None:
    """Take the units of a table "hourly" from "hourly_units", and its zone from beside them."""
    units_key = f"{source.path[-1]}_units"
    envelope = next((outer for outer in source.envelopes if units_key in outer), {})
    units = envelope.get(units_key)
    if not isinstance(units, dict):
        return
    table.declare_units({name: unit for name, unit in units.items() if name != "time"})
    if "time" not in table.columns:
        return
    table.defaults.time = ("time",)
    offset = envelope.get("utc_offset_seconds")
    if units.get("time") == "unixtime":
        table.cells["time"] = _from_epoch(table.cells["time"])
        table.clock.zone = "UTC"
    elif isinstance(offset, int) and abs(offset) < _SECONDS_IN_DAY:
        table.clock.zone = zone_name(offset / 3600)
