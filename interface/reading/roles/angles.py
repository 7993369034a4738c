"""Angles from cells or vector components, and the reason why a row has none."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from circopula.reading.cells.dates import clock_hours
from circopula.reading.cells.numeric import Floats, degrees_minutes_seconds
from circopula.reading.cells.text import CALM_WORDS, VARIABLE_WORDS, compass_degrees, plain
from circopula.reading.columns.speeds import is_still
from circopula.reading.columns.stated_units import DEGREES, HOURS, RADIANS, Unit, speed_unit
from circopula.reading.errors import plural, quote, quote_all
from circopula.reading.roles.scales import is_code, stored_unit, to_degrees
from circopula.reading.tables.table import Missing, Table

PERIODS = {unit.name: float(unit.turn) for unit in (DEGREES, RADIANS, HOURS)}

_SUFFIXES = {
    "degrees": re.compile(r"(.*\d) ?(?:° ?t?|deg(?:rees?)?)"),
    "radians": re.compile(r"(.*\d) ?rad(?:ians?)?"),
    "hours": re.compile(r"(.*\d) ?h"),
}
_QUADRANT = re.compile(r"([ns]) ?([0-8]?\d(?:\.\d+)?|90) ?°? ?([ew])")
_SMALL_CODE = re.compile(r"-1|-9+(?:\.9+)?")
_REASON_OF_WORD = dict.fromkeys(VARIABLE_WORDS, "variable") | dict.fromkeys(CALM_WORDS, "calm")
FLAGGED = "flagged bad"


@dataclass
class AngleColumn:
    """One column's angles while they are being read, with a value and a reason for each row."""

    name: str
    values: Floats
    reasons: NDArray[np.object_]  # why a value is NaN, and "" where it is not
    spelled_units: set[str]  # shown by the cells themselves, as in "350°"
    points: NDArray[np.bool_]  # rows written as compass points
    computed: bool = False  # from components, so that a zero is never a code
    converted: bool = False  # to degrees, from tens or the like

    def leave_out(self, rows: NDArray[np.bool_], reason: str) -> None:
        self.values[rows] = np.nan
        self.reasons[rows] = reason

    def lone_negative(self) -> float | None:
        """Return the only negative value, if it looks like a code: −1 or all nines."""
        negative = np.unique(self.values[self.values < 0])
        is_lone = negative.size == 1 and _SMALL_CODE.fullmatch(f"{negative[0]:g}")
        return float(negative[0]) if is_lone else None


def note_flagged_rows(table: Table, columns: Sequence[str]) -> NDArray[np.bool_]:
    """Note the readings that the source rejects, and mark the rows that have any."""
    flagged = np.zeros(len(table), bool)
    for column in columns:
        bad = table.is_bad(column)
        if bad.any():
            table.note(
                f"Left out {plural(int(bad.sum()), 'value')} of {quote(column)}, marked as bad by "
                f"{quote_all(table.declared[column].bad)}; --flagged keep uses them."
            )
        flagged |= bad
    return flagged


class _Spellings:
    """Reads the cells of one column, and remembers the units and compass points that they show."""

    def __init__(self) -> None:
        self.units: set[str] = set()
        self.points: set[str] = set()

    def unwrap(self, text: str) -> str | float:
        """Return the angle that `plain` text spells, or the text of its number without a unit."""
        if text in _REASON_OF_WORD:
            return math.nan
        bearing = None if text[-1].isdigit() else _bearing(text)
        if bearing is not None:
            self.points.add(text)
            self.units.add("degrees")
            return bearing
        for units, parse in (("hours", clock_hours), ("degrees", degrees_minutes_seconds)):
            value = parse(text)
            if value is not None:
                self.units.add(units)
                return value
        for units, suffix in _SUFFIXES.items():
            if match := suffix.fullmatch(text):
                self.units.add(units)
                return match[1]
        return text

    def kinds(self, cells: Sequence[object]) -> NDArray[np.object_]:
        """Return "point" for each compass point, and otherwise the cell's reason if it is NaN."""
        kind_of = _REASON_OF_WORD | dict.fromkeys(self.points, "point")
        return np.array([kind_of.get(plain(cell), "missing") for cell in cells], object)


def read_angles(table: Table, column: str, missing: Missing, units: str | None) -> AngleColumn:
    """Read a column's angles, without flagged readings and codes. Scaled units become degrees."""
    spellings = _Spellings()
    values = table.floats(column, spellings.unwrap, missing, "an angle or an English compass point")
    values = table.counted_once(column, values)
    kinds = table.parse(column, spellings.kinds)
    points = kinds == "point"
    reasons = np.where(points, "missing", kinds).astype(object)
    reasons[~np.isnan(values)] = ""
    angles = AngleColumn(column, values, reasons, spellings.units, points)
    angles.leave_out(note_flagged_rows(table, [column]), FLAGGED)
    stored = None if spellings.units else stored_unit(table, column, angles.values, units)
    _leave_out_codes(table, angles, stored or DEGREES)
    if stored:
        angles.values = to_degrees(table, column, angles.values, stored)
        angles.converted = True
    return angles


def _bearing(text: str) -> float | None:
    """Return the degrees of a compass point like "nne", or of a quadrant bearing like "n30w"."""
    match = _QUADRANT.fullmatch(text)
    if not match:
        return compass_degrees(text)
    pole, degrees, side = match.groups()
    start = 0 if pole == "n" else 180
    is_clockwise = pole + side in ("ne", "sw")
    turn = float(degrees) if is_clockwise else -float(degrees)
    return (start + turn) % 360


def _leave_out_codes(table: Table, angles: AngleColumn, unit: Unit) -> None:
    """Leave out the customary codes, such as 999, that cannot be angles in this unit."""
    as_saved = angles.values.copy()
    coded = is_code(as_saved, unit)
    angles.values[coded] = np.nan
    # −99 is a direction on a scale of ±180°, but not on one that runs on to 360°.
    negative = angles.lone_negative()
    if negative is not None and (angles.values > unit.turn / 2).any():
        coded |= as_saved == negative
    if coded.any():
        codes = ", ".join(f"{code:g}" for code in np.unique(as_saved[coded])[:5])
        table.note(f"{codes} in {quote(angles.name)} was taken for a missing code.")
        angles.leave_out(coded, "missing")


def read_components(table: Table, columns: Sequence[str], missing: Missing) -> list[Floats]:
    """Return the eastward and northward components, in one unit."""
    east_name, north_name = columns
    east = table.counted_once(east_name, table.numbers(east_name, missing))
    north = table.counted_once(north_name, table.numbers(north_name, missing))
    east_unit = speed_unit(table, east_name)
    north_unit = speed_unit(table, north_name)
    if east_unit and north_unit and east_unit != north_unit:
        table.note(f"{quote(north_name)} was converted to the unit of {quote(east_name)}.")
        north = north * north_unit / east_unit
    return [east, north]


def from_components(
    name: str, east: Floats, north: Floats, units: str, convention: str, direction: str
) -> AngleColumn:
    """Return the directions of vectors. One without length is a calm."""
    if direction == "from":
        east, north = -east, -north
    radians = np.arctan2(east, north) if convention == "compass" else np.arctan2(north, east)
    period = PERIODS[units]
    values = radians * (period / (2 * math.pi)) % period % period  # −1e-17 first wraps to `period`
    reasons = np.where(np.isnan(values), "missing", "").astype(object)
    no_points = np.zeros(len(values), bool)
    angles = AngleColumn(name, values, reasons, set(), no_points, computed=True)
    angles.leave_out(is_still(np.hypot(east, north)), "calm")
    return angles
