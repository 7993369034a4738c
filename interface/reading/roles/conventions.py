"""Settle the angles' units, and their zero and sense."""

import math
import re
from collections.abc import Sequence

import numpy as np

from circopula.reading.cells.numeric import Floats
from circopula.reading.columns.stated_units import DEGREES, angle_unit, statements
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.roles.angles import PERIODS, AngleColumn
from circopula.reading.tables.table import Table

_CHOOSE = (
    "Give --units degrees, radians or hours; tens, for tens of degrees; or points8, points16 or "
    "points32, for numbered points of the compass."
)
SENSES = {"compass": "clockwise from north", "math": "anticlockwise from east"}
_MATH = re.compile(r"(?:ccw|(?:anti|counter)-?clockwise) from (?:east|e\b)|\b(?:cartesian|math)\b")
_COMPASS = re.compile(r"(?:\bcw|(?<![a-z-])clockwise) from (?:true )?(?:north|n\b)")
_ABSURD = 1e6  # in any unit of angle
_ROUNDING = 1.003  # 2π rounded to 6.3


def settle_units(
    table: Table, columns: Sequence[AngleColumn], units: str | None, pooled: bool
) -> str:
    """The units that all columns share. `pooled` columns hold one and the same variable."""
    spelled = set().union(*(column.spelled_units for column in columns))
    names = quote_all((column.name for column in columns), 3)
    if len(spelled | ({units} if units else set())) > 1:
        remedy = "Leave --units out." if len(spelled) == 1 else "Write them all in one unit."
        raise ReadError(f"Cells of {names} are in {' and '.join(sorted(spelled))}. {remedy}")
    declared = {found for column in columns if (found := _declared(table, column))}
    values = [column.values[~np.isnan(column.values)] for column in columns]
    everything = np.concatenate(values)
    samples = [everything] if pooled else values
    inferred = {found for sample in samples if (found := _infer(sample))}
    if units is None:
        candidates, grounds = next(
            (found, grounds)
            for found, grounds in (
                (spelled, "as the cells show"),
                (declared, "as the source declares"),
                (inferred or {""}, "judging by their range"),
            )
            if found
        )
        if len(candidates) > 1:
            raise ReadError(
                f"{names} seem to be in {' and '.join(sorted(candidates))}. "
                "Convert them to one unit, or give --units if they share one."
            )
        if not (units := min(candidates)):
            raise ReadError(
                f"The values of {names} ({everything.min():g} to {everything.max():g}) "
                f"do not show their units. {_CHOOSE}"
            )
        table.note(f"Angles are in {units}, {grounds}; --units says otherwise.", routine=True)
        table.stated_in_notes.add("units")
    if others := (declared | (inferred & {"radians"})) - {units}:
        table.note(f"Angles were read as {units}, although they appear to be {min(others)}.")
    return units


def _declared(table: Table, column: AngleColumn) -> str | None:
    unit = DEGREES if column.converted else angle_unit(table, column.name)
    return unit.name if unit and unit.name in PERIODS else None


def _infer(values: Floats) -> str | None:
    # A 99 is a direction in degrees, but no proof of degrees: it may be a code among radians.
    size = np.abs(values[~np.isin(np.abs(values), (99, 99.9, 99.99))])
    size = size[size < _ABSURD]  # `check_range` will name its line
    if not size.size:
        return None
    largest, whole = size.max(), not (size % 1).any()
    if largest > 24:
        # Tens of degrees, or the hours of a night that run on past 24.
        is_in_doubt = largest <= 36 and (whole or (values.min() >= 0 and np.ptp(size) <= 24))
        among_radians = size.size >= 10 and np.quantile(size, 0.9) <= 2 * math.pi
        return None if is_in_doubt or among_radians else "degrees"
    values = values[np.abs(values) < _ABSURD]
    in_one_turn = values.min() >= -math.pi * _ROUNDING or values.max() <= 0
    no_codes = size.size == values.size
    fits_radians = 1 < largest <= 2 * math.pi * _ROUNDING and in_one_turn and no_codes
    return "radians" if fits_radians and not whole else None


def check_range(table: Table, column: AngleColumn, units: str, given: bool) -> None:
    """Beyond one turn a number is more often a code or another unit than a direction."""
    turns = np.abs(column.values) / PERIODS[units]
    beyond = turns > (_ROUNDING if units == "radians" else 1 + 1e-6)
    refused = turns > 2 if given else beyond
    if given:
        remedy = "check --units"
    elif not (turns > 2).any():
        remedy = f"give --units {units}, which admits two turns"
    elif units == "degrees" and beyond.mean() > 0.5 and not (turns > 10).any():
        remedy = "give --units tenths if they are tenths of a degree"
    else:
        remedy = "reduce the angles to one turn"
    problem = f"is beyond a full turn in {units}. Give it to --missing if it is a code, or {remedy}"
    table.refuse_any(column.name, refused, problem)
    if beyond.any():
        table.note(
            f"Values of {quote(column.name)} beyond a full turn ({beyond.sum():,} of them) "
            "were kept as directions; give --missing for any that are codes."
        )


def _convention(table: Table, column: str) -> str | None:
    said = " ".join(statements(table, column))
    if _MATH.search(said):
        return "math"
    is_bearing = _COMPASS.search(said) or table.declared[column].direction
    return table.declared[column].convention or ("compass" if is_bearing else None)


def settle_convention(
    table: Table, columns: Sequence[AngleColumn], units: str, convention: str | None
) -> str:
    has_points = any(column.points.any() for column in columns)
    if has_points and convention == "math":
        raise ReadError("Compass points run clockwise from north. Leave --convention math out.")
    if convention:
        return convention
    shown = {"compass"} if has_points else {_convention(table, c.name) for c in columns} - {None}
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
