"""Settle the angles' units, and their zero and sense."""

import math
import re
from collections.abc import Sequence

import numpy as np

from circopula.reading.cells.numeric import Floats, is_short_nines
from circopula.reading.columns.stated_units import DEGREES, angle_unit, statements
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.roles.angles import PERIODS, AngleColumn
from circopula.reading.tables.table import Table

_UNITS_ADVICE = (
    "Give --units degrees, radians or hours; tens, for tens of degrees; or points8, points16 or "
    "points32, for numbered points of the compass."
)
SENSES = {"compass": "clockwise from north", "math": "anticlockwise from east"}
_MATH = re.compile(r"(?:ccw|(?:anti|counter)-?clockwise) from (?:east|e\b)|\b(?:cartesian|math)\b")
_COMPASS = re.compile(r"(?:\bcw|(?<![a-z-])clockwise) from (?:true )?(?:north|n\b)")
MAX_TURNS_WITH_ROUNDING = 1.003  # 2π may be rounded to 6.3, which is 1.0027 turns
_MAX_TURNS_WITH_GIVEN_UNITS = 2  # as docs/reading.md promises
# Chosen, not measured: beyond a turn in any unit, so such a value says nothing of the units.
_ABSURD_ANGLE = 1e6
# Chosen, not measured: if this share of so many values fits in radians, the rest may be codes.
_SHARE_SHOWING_RADIANS = 0.9
_MIN_VALUES_SHOWING_RADIANS = 10


def settle_units(
    table: Table, columns: Sequence[AngleColumn], units: str | None, pooled: bool
) -> str:
    """Return the units that all columns share. `pooled` columns hold one and the same variable.

    The user's `units` go first, then those in the cells, those in the names, and the range.
    """
    names = quote_all((column.name for column in columns), 3)
    spelled = set().union(*(column.spelled_units for column in columns))
    if len(spelled) > 1 or (units and spelled - {units}):
        remedy = "Leave --units out." if len(spelled) == 1 else "Write them all in one unit."
        raise ReadError(f"Cells of {names} are in {' and '.join(sorted(spelled))}. {remedy}")
    declared = set(filter(None, (_declared_units(table, column) for column in columns)))
    by_column = [column.values[~np.isnan(column.values)] for column in columns]
    all_values = np.concatenate(by_column)
    inferred = set(filter(None, map(_units_by_range, [all_values] if pooled else by_column)))

    if units is None:
        if spelled:
            candidates, grounds = spelled, "as the cells show"
        elif declared:
            candidates, grounds = declared, "as the source declares"
        elif inferred:
            candidates, grounds = inferred, "judging by their range"
        else:
            raise ReadError(
                f"The values of {names} ({all_values.min():g} to {all_values.max():g}) "
                f"do not show their units. {_UNITS_ADVICE}"
            )
        if len(candidates) > 1:
            raise ReadError(
                f"{names} seem to be in {' and '.join(sorted(candidates))}. "
                "Convert them to one unit, or give --units if they share one."
            )
        (units,) = candidates
        table.note(f"Angles are in {units}, {grounds}; --units says otherwise.", routine=True)
        table.stated_in_notes.add("units")
    # Values too large for the units are left to `check_range`.
    apparent = declared | (inferred & {"radians"})
    if others := apparent - {units}:
        table.note(f"Angles were read as {units}, although they appear to be {min(others)}.")
    return units


def _declared_units(table: Table, column: AngleColumn) -> str | None:
    unit = DEGREES if column.converted else angle_unit(table, column.name)
    return unit.name if unit and unit.name in PERIODS else None


def _units_by_range(values: Floats) -> str | None:
    """Return "degrees" or "radians" if the values leave no doubt, and otherwise None."""
    plausible = values[np.abs(values) < _ABSURD_ANGLE]  # `check_range` names the line of any other
    # A 99 is a direction in degrees, but no proof of degrees: it may be a code among radians.
    maybe_code = is_short_nines(plausible)
    size = np.abs(plausible[~maybe_code])
    if not size.size:
        return None
    largest = size.max()
    are_whole = not (size % 1).any()
    if largest > 24:
        may_be_tens = largest <= 36 and are_whole
        # The hours of a night may run on past 24.
        may_be_hours = largest <= 36 and values.min() >= 0 and np.ptp(size) <= 24
        may_be_radians = (
            size.size >= _MIN_VALUES_SHOWING_RADIANS
            and np.quantile(size, _SHARE_SHOWING_RADIANS) <= 2 * math.pi
        )
        return None if may_be_tens or may_be_hours or may_be_radians else "degrees"
    if are_whole or maybe_code.any():
        return None
    # Values up to 1 may be turns. Radians start at −π or 0, or are all negative.
    has_size_of_radians = 1 < largest <= 2 * math.pi * MAX_TURNS_WITH_ROUNDING
    has_usual_start = plausible.min() >= -math.pi * MAX_TURNS_WITH_ROUNDING or plausible.max() <= 0
    return "radians" if has_size_of_radians and has_usual_start else None


def check_range(table: Table, column: AngleColumn, units: str, units_were_given: bool) -> None:
    """Refuse angles beyond a turn, which are more often codes or in another unit than directions.

    If the user gave the units, those within two turns are kept with a note.
    """
    turns = np.abs(column.values) / PERIODS[units]
    one_turn = MAX_TURNS_WITH_ROUNDING if units == "radians" else 1 + 1e-6  # single precision
    beyond = turns > one_turn
    far_beyond = turns > _MAX_TURNS_WITH_GIVEN_UNITS
    if units_were_given:
        remedy = "check --units"
    elif not far_beyond.any():
        remedy = f"give --units {units}, which admits two turns"
    elif units == "degrees" and beyond.mean() > 0.5 and not (turns > 10).any():
        remedy = "give --units tenths if they are tenths of a degree"
    else:
        remedy = "reduce the angles to one turn"
    problem = f"is beyond a full turn in {units}. Give it to --missing if it is a code, or {remedy}"
    table.refuse_any(column.name, far_beyond if units_were_given else beyond, problem)
    if beyond.any():
        table.note(
            f"Values of {quote(column.name)} beyond a full turn ({beyond.sum():,} of them) "
            "were kept as directions; give --missing for any that are codes."
        )


def _stated_convention(table: Table, column: str) -> str | None:
    """Return "math" or "compass" if the column's name, unit or format says so."""
    stated = " ".join(statements(table, column))
    declared = table.declared[column]
    if _MATH.search(stated):
        return "math"
    if declared.convention:
        return declared.convention
    # A format that says "from" or "towards" gives bearings.
    return "compass" if _COMPASS.search(stated) or declared.direction else None


def settle_convention(
    table: Table, columns: Sequence[AngleColumn], units: str, convention: str | None
) -> str:
    """Return "compass" or "math": the user's word, the source's, or the custom of the units."""
    has_points = any(column.points.any() for column in columns)
    if has_points and convention == "math":
        raise ReadError("Compass points run clockwise from north. Leave --convention math out.")
    if convention:
        return convention
    stated = {_stated_convention(table, column.name) for column in columns} - {None}
    shown = {"compass"} if has_points else stated
    if len(shown) == 1:
        convention = "math" if "math" in shown else "compass"
        table.note(f"Angles run {SENSES[convention]}, as the source shows.", routine=True)
        table.stated_in_notes.add("convention")
        return convention
    if units == "radians":
        table.note(
            "Angles were taken to run anticlockwise from east (or --convention compass).",
            routine=True,
        )
        return "math"
    start = "midnight" if units == "hours" else "north"
    table.note(
        f"Angles were taken to run clockwise from {start} (or --convention math).", routine=True
    )
    return "compass"
