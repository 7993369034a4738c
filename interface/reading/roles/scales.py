"""Angles stored in tens, tenths, gradians and the like become degrees."""

import math

import numpy as np

from circopula.reading.cells.numeric import Floats, is_nines
from circopula.reading.columns.stated_units import (
    DEGREES,
    GRAD,
    GRADIANS,
    HOURS,
    HUNDREDTHS,
    RADIANS,
    TENS,
    TENS_OR_STEP,
    TENS_OR_TENTHS,
    TENTHS,
    Unit,
    angle_unit,
    is_no_angle,
    unknown_unit,
)
from circopula.reading.errors import ReadError, quote
from circopula.reading.tables.table import Table

SCALED = {"tens": TENS, "tenths": TENTHS, "gon": GRADIANS}  # further values of --units
SCALED |= {f"points{n}": Unit(f"{n} points of the compass", n) for n in (8, 16, 32)}
_OTHER_CODES = (99, 99.9, 777, 888, 990, 997, 998, 8888, 9990, 9998)
# Chosen, not measured: allows for a full turn that was rounded up, like 6284 milliradians.
_MAX_SCALED_TURNS = 1.001


def is_code(values: Floats, unit: Unit) -> np.ndarray:
    """Mark the customary missing codes that lie beyond a turn.

    So 999 is a direction in tenths of a degree, and 99 is a code in tens.
    """
    size = np.abs(values)
    customary = is_nines(values) | np.isin(size, _OTHER_CODES)
    return customary & (size > unit.turn)


def stored_unit(table: Table, column: str, values: Floats, units: str | None) -> Unit | None:
    """Return the unit to convert from, or None if the numbers can stand as they are.

    `units` is the user's flag. Without it, a stated unit that the values contradict is refused.
    """
    if units in SCALED:
        return SCALED[units]
    name = quote(column)
    unit = _stated_unit(table, column)
    if unit is None or unit in (DEGREES, RADIANS, HOURS):
        return None
    if _is_a_resolution(values, unit):
        table.note(f"The step in the unit of {name} was taken for its resolution, not its scale.")
        return None
    unit = _resolve_ambiguity(values, unit)
    if _fits_in_a_turn(values, unit) and units in (None, "degrees"):
        return unit
    if units is None:
        doubt = "" if math.isnan(unit.turn) else ", but goes beyond a turn of them"
        raise ReadError(
            f"{name} is said to be in {unit.name}{doubt}. Name another column, convert it to "
            "degrees, or give --units for what its numbers are: degrees, radians, hours, "
            f"{', '.join(SCALED)}."
        )
    table.note(f"{name} was read as {units}, although it is said to be in {unit.name}.")
    return None


def _stated_unit(table: Table, column: str) -> Unit | None:
    """Return the column's unit, even if it is no angle's. One that is not known gets a note."""
    if unit := angle_unit(table, column):
        return unit
    if text := unknown_unit(table, column):
        if is_no_angle(text):
            return Unit(quote(text), math.nan)
        table.note(
            f"{quote(text)} in {quote(column)} is no known unit of angle, so it was not used."
        )
    return None


def _resolve_ambiguity(values: Floats, unit: Unit) -> Unit:
    """For words with two readings, return the one that the values leave. Else return `unit`."""
    if unit == TENS_OR_STEP:  # `_is_a_resolution` has ruled out the step
        return TENS
    if unit == GRAD and not _fits_in_a_turn(values, DEGREES):
        return GRADIANS
    if unit == TENS_OR_TENTHS:
        if _fits_in_a_turn(values, TENS):
            return TENS
        if not _fits_in_a_turn(values, DEGREES):
            return TENTHS
    return unit


def _fits_in_a_turn(values: Floats, unit: Unit) -> bool:
    if math.isnan(unit.turn):
        return False
    size = np.abs(values[~is_code(values, unit) & ~np.isnan(values)])
    return bool((size <= unit.turn * _MAX_SCALED_TURNS).all())


def _is_a_resolution(values: Floats, unit: Unit) -> bool:
    """Whether the unit is only a step: 220.5 under "(0.1°)" is in degrees, as is 220 of "(10°)"."""
    if unit == TENS_OR_STEP:
        return not _fits_in_a_turn(values, TENS) or bool((values % 1 > 0).any())
    if unit in (TENTHS, HUNDREDTHS):
        measured = values[~is_code(values, DEGREES)]
        return _fits_in_a_turn(values, DEGREES) and bool((measured % 1 > 0).any())
    return False


def to_degrees(table: Table, column: str, values: Floats, unit: Unit) -> Floats:
    table.note(f"{quote(column)} was converted from {unit.name} to degrees.")
    return values * 360 / unit.turn
