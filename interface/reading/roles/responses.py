"""The angles of a table with their meaning: from columns, from components, or along a track."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from circopula.reading.cells.numeric import Floats
from circopula.reading.columns.quantities import settle_direction
from circopula.reading.columns.speeds import pair_speeds
from circopula.reading.errors import ReadError, quote_all
from circopula.reading.roles.angles import (
    FLAGGED,
    PERIODS,
    AngleColumn,
    from_components,
    note_flagged_rows,
    read_angles,
    read_components,
)
from circopula.reading.roles.assigning import Assignment
from circopula.reading.roles.codes import leave_out_hidden_code, note_lone_negative
from circopula.reading.roles.conventions import check_range, settle_convention, settle_units
from circopula.reading.roles.scales import SCALED
from circopula.reading.tables.table import Missing, Table, unused_name


class AngleFlags(NamedTuple):
    """What the user said of the angles. None leaves it to the reader."""

    units: str | None
    convention: str | None
    direction: str | None
    missing: Missing


class Responses(NamedTuple):
    """The angles that were read, and what their numbers mean."""

    columns: list[AngleColumn]
    units: str
    convention: str
    direction: str
    speeds: Floats | None = None  # the vectors' lengths, if the angles are from components


def responses_from_columns(
    table: Table, assigned: Assignment, flags: AngleFlags, wide: bool
) -> Responses:
    """Read the angle columns. With `wide` they hold one variable, and are judged together."""
    names = assigned.angles
    columns = [read_angles(table, name, flags.missing, flags.units) for name in names]
    if wide:
        _require_an_angle(columns)
    else:
        for column in columns:
            _require_an_angle([column])
        pair_speeds(table, names, assigned.speed)
    units_after_scaling = "degrees" if flags.units in SCALED else flags.units
    units = settle_units(table, columns, units_after_scaling, pooled=wide)
    for column in columns:
        # A user who lists the codes is taken to have listed them all.
        leave_out_hidden_code(table, column, PERIODS[units], only_note=bool(flags.missing))
        note_lone_negative(table, column)
        check_range(table, column, units, units_were_given=flags.units is not None)
    convention = settle_convention(table, columns, units, flags.convention)
    direction = settle_direction(table, names, units, flags.direction, are_components=False)
    return Responses(columns, units, convention, direction)


def responses_from_components(table: Table, assigned: Assignment, flags: AngleFlags) -> Responses:
    """Compute a direction and a speed from the eastward and northward components."""
    names = assigned.angles
    if flags.units is None:
        table.note(
            "Angles from --u (east) and --v (north) are in degrees (or --units).", routine=True
        )
    units = _units_of_computed_angles(flags)
    convention = settle_convention(table, [], units, flags.convention)
    direction = settle_direction(table, names, units, flags.direction, are_components=True)
    east, north = read_components(table, names, flags.missing)
    name = unused_name("direction", table.columns)
    column = from_components(name, east, north, units, convention, direction)
    column.leave_out(note_flagged_rows(table, names), FLAGGED)
    _require_an_angle([column])
    return Responses([column], units, convention, direction, speeds=np.hypot(east, north))


def responses_of_track(table: Table, flags: AngleFlags) -> Responses:
    """Settle what a track's angles will mean. They are made later, once its rows are in order."""
    units = _units_of_computed_angles(flags)
    convention = settle_convention(table, [], units, flags.convention)
    return Responses([], units, convention, "towards")


def _units_of_computed_angles(flags: AngleFlags) -> str:
    return flags.units if flags.units in PERIODS else "degrees"


def _require_an_angle(columns: Sequence[AngleColumn]) -> None:
    if all(np.isnan(column.values).all() for column in columns):
        names = quote_all((column.name for column in columns), 3)
        raise ReadError(f"Every value of {names} is missing or calm. Name another column.")
