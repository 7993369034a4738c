"""Angles from cells or vector components, and the reason why a row has none."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .cells import CALM_WORDS, VARIABLE_WORDS, compass_degrees, plain
from .dates import clock_hours
from .errors import quote
from .numeric import Floats, degrees_minutes_seconds, is_nines
from .table import Missing, Table

PERIODS = {"degrees": 360.0, "radians": 2 * math.pi, "hours": 24.0}

_SUFFIXES = {
    "degrees": re.compile(r"(.*\d) ?(?:° ?t?|deg(?:rees?)?)"),
    "radians": re.compile(r"(.*\d) ?rad(?:ians?)?"),
    "hours": re.compile(r"(.*\d) ?h"),
}
_QUADRANT = re.compile(r"([ns]) ?([0-8]?\d(?:\.\d+)?|90) ?°? ?([ew])")
_OTHER_CODES = (777, 888, 990, 997, 998, 8888, 9990, 9998)
_SMALL_CODES = (-99, -99.9, -99.99, -9, -9.9, -9.99, -1)


@dataclass
class AngleColumn:
    name: str
    values: Floats
    reasons: NDArray[np.object_]  # why a value is NaN, and "" where it is not
    spelled_units: set[str]  # shown by the cells themselves, as in "350°"
    points: NDArray[np.bool_]  # rows written as compass points
    computed: bool = False  # from components, so that a zero is never a code

    def leave_out(self, rows: NDArray[np.bool_], reason: str) -> None:
        self.values[rows] = np.nan
        self.reasons[rows] = reason


def read_angles(table: Table, column: str, missing: Missing) -> AngleColumn:
    spelled_units: set[str] = set()
    kinds = dict.fromkeys(VARIABLE_WORDS, "variable") | dict.fromkeys(CALM_WORDS, "calm")

    def unwrap(text: str) -> str | float:
        if text in kinds and kinds[text] != "point":
            return math.nan
        if not text[-1].isdigit() and (bearing := _bearing(text)) is not None:
            kinds[text] = "point"
            spelled_units.add("degrees")
            return bearing
        for units, parse in (("hours", clock_hours), ("degrees", degrees_minutes_seconds)):
            if (value := parse(text)) is not None:
                spelled_units.add(units)
                return value
        for units, suffix in _SUFFIXES.items():
            if match := suffix.fullmatch(text):
                spelled_units.add(units)
                return match[1]
        return text

    def to_kinds(cells: Sequence[object]) -> NDArray[np.object_]:
        return np.array([kinds.get(plain(cell), "missing") for cell in cells], object)

    values = table.floats(column, unwrap, missing, "an angle or an English compass point")
    kind = table.parse(column, to_kinds)
    points = kind == "point"
    reasons = np.where(np.isnan(values), np.where(points, "missing", kind), "").astype(object)
    angles = AngleColumn(column, values, reasons, spelled_units, points)
    _leave_out_codes(table, angles)
    return angles


def _bearing(text: str) -> float | None:
    if match := _QUADRANT.fullmatch(text):
        turn = float(match[2]) * (1 if match[1] + match[3] in ("ne", "sw") else -1)
        return ((0 if match[1] == "n" else 180) + turn) % 360
    return compass_degrees(text)


def _leave_out_codes(table: Table, angles: AngleColumn) -> None:
    values = angles.values
    coded = is_nines(values) | np.isin(np.abs(values), _OTHER_CODES)
    negative = np.unique(values[(values < 0) & ~coded])
    if len(negative) == 1 and np.isclose(negative[0], _SMALL_CODES).any():
        # −99 is a direction on a scale of ±180°, but not on one that runs on to 360°.
        if (values[~coded] > 180).any():
            coded |= values == negative[0]
        else:
            table.note(
                f"{negative[0]:g} is the only negative value of {quote(angles.name)} and was "
                "kept; if it is a code, give --missing."
            )
    if coded.any():
        codes = ", ".join(f"{code:g}" for code in np.unique(values[coded])[:5])
        table.note(f"{codes} in {quote(angles.name)} was taken for a missing code.")
        angles.leave_out(coded, "missing")


def from_components(
    name: str, east: Floats, north: Floats, units: str, convention: str, direction: str
) -> AngleColumn:
    if direction == "from":
        east, north = -east, -north
    radians = np.arctan2(east, north) if convention == "compass" else np.arctan2(north, east)
    period = PERIODS[units]
    values = radians * (period / (2 * math.pi)) % period % period  # −1e-17 first wraps to `period`
    reasons = np.where(np.isnan(values), "missing", "").astype(object)
    angles = AngleColumn(name, values, reasons, set(), np.zeros(len(values), bool), computed=True)
    angles.leave_out((east == 0) & (north == 0), "calm")
    return angles
