"""CF's valid ranges, which hold unless the values plainly show that the range itself is wrong."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from circopula.reading.cells.numeric import Floats, is_nines
from circopula.reading.errors import plural, quote
from circopula.reading.grids.contents import UnusableVariable, numeric_attribute
from circopula.reading.grids.meanings import is_in_degrees
from circopula.reading.grids.packing import Storage

type Mask = NDArray[np.bool_]

# Values outside a range look like data, and not like faults or missing codes, if they are varied
# and exceed a share of all values. Chosen, not measured: each balances keeping faulty readings
# against losing good ones, and a share is smaller where other evidence points the same way.
_MAX_DISTINCT_CODES = 3
_SHARE_FOR_OTHER_TURN = 0.02  # they are directions, and lie within one turn with the rest
_SHARE_FOR_UNCLEAR_UNITS = 0.1  # the range's type does not say whether it is packed
_SHARE_FOR_WRONG_UNITS = 0.5  # its type does say so, and is overruled
_SHARE_FOR_REFUSAL = 0.9  # nothing explains them, and hardly any would be left

_MIN_TURN_DEGREES = 359  # the width of a range of whole degrees from 0 to 359
_SINGLE_PRECISION = 1e-7  # the relative spacing of 32-bit floats, about 2⁻²³


@dataclass
class Readings:
    """A loaded variable's numbers. The three arrays have its shape.

    Attributes:
        stored: As the file holds them.
        values: In their own units.
        is_known: Where they are neither a fill value nor NaN.
    """

    variable: xr.Variable
    storage: Storage
    stored: np.ndarray
    values: np.ndarray
    is_known: Mask

    def look_like_data(self, suspects: Mask, min_share: float) -> bool:
        """Tell whether the suspects are too many and too varied to be missing codes."""
        are_many = bool(suspects.sum() > min_share * self.is_known.sum())
        return are_many and np.unique(self.values[suspects]).size > _MAX_DISTINCT_CODES


class _ValidRange(NamedTuple):
    bounds: Floats  # the lower and the upper, either of which may be infinite
    dtype: np.dtype  # of the attribute

    def __str__(self) -> str:
        low, high = self.bounds
        return f"its valid range ({low:g} to {high:g})"

    def excludes(self, numbers: np.ndarray, slack: float) -> Mask:
        margins = np.full(2, slack, float)
        if self.dtype.kind == "f":  # a bound and a value may differ only in their precision
            margins += _SINGLE_PRECISION * abs(self.bounds)
        low, high = self.bounds + np.array([-1, 1]) * margins
        return (numbers < low) | (numbers > high)


def find_invalid(
    name: str, readings: Readings, coordinate_limit: float | None, notes: list[str]
) -> Mask:
    """Return where known values count as missing because they lie outside the valid range."""
    valid_range = _valid_range(readings.variable, readings.storage)
    if valid_range is None:
        return np.zeros(readings.is_known.shape, bool)
    is_outside = _outside(readings, valid_range)
    is_kept = _overruling(readings, valid_range, is_outside, coordinate_limit)
    if is_kept.any():
        notes.append(
            f"{quote(name)} contradicts {valid_range} in {plural(int(is_kept.sum()), 'place')}; "
            "the values were kept."
        )
    is_invalid = is_outside & ~is_kept
    if not is_invalid.any():
        return is_invalid
    if coordinate_limit is None and readings.look_like_data(is_invalid, _SHARE_FOR_REFUSAL):
        raise UnusableVariable(
            f"{is_invalid.sum():,} of the {readings.is_known.sum():,} values of {quote(name)} "
            f"lie outside {valid_range}. "
            "If they are sound, remove its valid_range, valid_min and valid_max attributes."
        )
    count = plural(int(is_invalid.sum()), "value")
    notes.append(f"Took {count} of {quote(name)} outside {valid_range} for missing.")
    return is_invalid


def _valid_range(variable: xr.Variable, storage: Storage) -> _ValidRange | None:
    """Return the range, or None if there is none, or it is blank or the wrong way round."""
    both = numeric_attribute(variable, "valid_range")
    if both.size == 2:
        low, high = both[:1], both[1:]
    else:
        low = numeric_attribute(variable, "valid_min")
        high = numeric_attribute(variable, "valid_max")
    if not (low.size or high.size):
        return None
    bounds = np.array([low[0] if low.size else -np.inf, high[0] if high.size else np.inf], float)
    dtype = low.dtype if low.size else high.dtype
    is_unsigned_in_signed = storage.dtype.kind == "u" and storage.declared.kind == "i"
    if is_unsigned_in_signed and dtype.kind == "i":  # the range has wrapped round too
        bounds = np.where(bounds < 0, bounds + 256.0**storage.dtype.itemsize, bounds)
    if bounds[0] >= bounds[1]:
        return None
    return _ValidRange(bounds, dtype)


def _outside(readings: Readings, valid_range: _ValidRange) -> Mask:
    """Return the known values outside the range, which may be in packed or in unpacked units."""
    storage = readings.storage
    if_unpacked = readings.is_known & valid_range.excludes(readings.values, storage.rounding_error)
    if not storage.is_packed:
        return if_unpacked
    if_packed = readings.is_known & valid_range.excludes(readings.stored, 0)

    # The range's type tells its units, unless the values plainly contradict that.
    if valid_range.dtype in (storage.declared, storage.dtype):
        seems_packed = True
    elif valid_range.dtype.kind == "f":
        seems_packed = False
    else:
        seems_packed = not readings.look_like_data(if_packed, _SHARE_FOR_UNCLEAR_UNITS)
    likelier, other = (if_packed, if_unpacked) if seems_packed else (if_unpacked, if_packed)
    other_fits_better = other.sum() < likelier.sum() / 2
    if other_fits_better and readings.look_like_data(likelier, _SHARE_FOR_WRONG_UNITS):
        return other
    return likelier


def _overruling(
    readings: Readings, valid_range: _ValidRange, is_outside: Mask, coordinate_limit: float | None
) -> Mask:
    """Return those values outside the range that are kept, because the range must be wrong."""
    values = readings.values
    if coordinate_limit is not None:
        return is_outside & (abs(values) <= coordinate_limit) & ~is_nines(values.astype(float))

    # A range of bytes or shorts over floats is in packed units, and has outlived the packing.
    is_left_over = valid_range.dtype.itemsize < 4 and readings.storage.dtype.kind == "f"
    if is_left_over and readings.look_like_data(is_outside, _SHARE_FOR_WRONG_UNITS):
        return is_outside

    # Directions from −180° to 180° under a range of 0° to 360°, or the reverse.
    if is_in_degrees(readings.variable) and np.ptp(valid_range.bounds) >= _MIN_TURN_DEGREES:
        is_direction = readings.is_known & (values >= -180) & (values <= 360)
        are_data = readings.look_like_data(is_outside & is_direction, _SHARE_FOR_OTHER_TURN)
        if are_data and np.ptp(values[is_direction]) <= 360:
            return is_outside & is_direction
    return np.zeros(is_outside.shape, bool)
