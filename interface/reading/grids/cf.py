"""A variable's numbers by the CF conventions: unpacked, and NaN where filled or invalid."""

import numpy as np
import xarray as xr

from circopula.reading.errors import plural, quote
from circopula.reading.grids.contents import numeric_attribute
from circopula.reading.grids.meanings import is_in_degrees
from circopula.reading.grids.packing import Storage, stored_and_unpacked
from circopula.reading.grids.valid_ranges import Mask, Readings, find_invalid

# What NetCDF leaves in cells that were never written. Bytes have too few values to spare one.
_DEFAULT_INTEGER_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36


def decode_numbers(
    name: str, variable: xr.Variable, notes: list[str], coordinate_limit: float | None = None
) -> np.ndarray:
    """Return the values of a loaded variable, whether or not xarray has decoded it.

    Args:
        coordinate_limit: For a coordinate, the size up to which its values overrule a valid range.
    """
    storage = Storage.of(variable)
    stored, values = stored_and_unpacked(variable, storage)
    is_filled = _is_filled(variable, storage, stored, values)
    if is_filled.any():
        notes.append(f"{quote(name)} has a fill value in {plural(int(is_filled.sum()), 'place')}.")
    is_known = ~is_filled & ~np.isnan(values)
    readings = Readings(variable, storage, stored, values, is_known)
    is_invalid = find_invalid(name, readings, coordinate_limit, notes)
    if (is_filled | is_invalid).any():  # otherwise integers stay integers
        values = np.where(is_filled | is_invalid, np.nan, values)
    if storage.rounding_error and (is_known & ~is_invalid).any():
        values = _restore_calms_and_north(variable, values, storage.rounding_error)
    return values


def _is_filled(
    variable: xr.Variable, storage: Storage, stored: np.ndarray, values: np.ndarray
) -> Mask:
    """Return where the variable has its fill value, a missing value or NetCDF's default fill."""
    fill_values = numeric_attribute(variable, "_FillValue")
    missing_values = numeric_attribute(variable, "missing_value")
    codes = [*storage.cast(fill_values), *storage.cast(missing_values)]
    type_name = f"{storage.dtype.kind}{storage.dtype.itemsize}"
    has_default_fill = not fill_values.size and storage.dtype == storage.declared
    if storage.dtype.kind == "f":
        codes.append(_DEFAULT_FLOAT_FILL)
    elif has_default_fill and type_name in _DEFAULT_INTEGER_FILLS:
        codes.append(_DEFAULT_INTEGER_FILLS[type_name])
    is_filled = np.zeros(stored.shape, bool)
    for code in codes:
        is_filled |= stored == code
    if missing_values.dtype.kind == "f" and storage.rounding_error:  # they are in unpacked units
        for code in missing_values:
            is_filled |= abs(values - code) <= storage.rounding_error
    return is_filled


def _restore_calms_and_north(
    variable: xr.Variable, values: np.ndarray, rounding_error: float
) -> np.ndarray:
    """Undo the rounding of a calm's 0 and north's 360, which mean more than their neighbours."""
    if is_in_degrees(variable):
        exact_values = [0, 360]
    elif np.nanmin(values) >= -rounding_error:  # never negative, like a speed
        exact_values = [0]
    else:
        exact_values = []
    for exact in exact_values:
        values = np.where(abs(values - exact) <= rounding_error, exact, values)
    return values
