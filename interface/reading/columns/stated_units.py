"""The unit that a column's name, a row of units or an attribute states."""

import math
import re
from typing import NamedTuple

from circopula.reading.cells.text import plain
from circopula.reading.tables.table import Table


class Unit(NamedTuple):
    name: str
    turn: float  # how many make a full turn; NaN where the words do not fix it


DEGREES = Unit("degrees", 360)
RADIANS = Unit("radians", 2 * math.pi)
HOURS = Unit("hours", 24)
TENS = Unit("tens of degrees", 36)
TENTHS = Unit("tenths of a degree", 3600)
HUNDREDTHS = Unit("hundredths of a degree", 36_000)
GRADIANS = Unit("gradians", 400)
# Words with two readings. `roles/scales.py` decides between them from the values.
GRAD = Unit("grad, which may mean degrees or gradians", math.nan)
TENS_OR_STEP = Unit("tens of degrees, or steps of 10°", 36)
TENS_OR_TENTHS = Unit("degrees times or over 10", math.nan)

_DEG = r"(?:°|deg(?:rees?|res|rés?|t|m)?|grados?|graus?|gradi|graden)"
_TIMES = r" ?[x*/] ?"
# In order: the first that matches decides. Those in brackets are too short, or too common as
# words, to be units elsewhere in a name.
_ANGLE_UNITS = {
    Unit("degrees of temperature", math.nan): r"\((?:°|deg(?:rees?)?) ?(?:[cf]|celsius)\)",
    HUNDREDTHS: rf"(?:centi|c)deg(?:rees?)?|hundredths?(?: of(?: a)?)? {_DEG}"
    rf"|(?:0[.,]01|1/100) ?{_DEG}|{_DEG}{_TIMES}(?:100|0[.,]01)|\(0[.,]01\)",
    Unit("thousandths of a degree", 360_000): rf"(?:milli|m)deg(?:rees?)?|0[.,]001 ?{_DEG}",
    TENTHS: rf"decideg(?:rees?)?|tenths?(?: of(?: a)?)? {_DEG}"
    rf"|(?:0[.,]1|1/10(?:th)?|10ths) ?(?:{_DEG}|grad)"
    rf"|{_DEG}{_TIMES}0[.,]1|tenths|\(0[.,]1\)|zehntelgrad",
    TENS: rf"(?:10['’]?s|tens)(?: of)? {_DEG}|de[ck]adeg(?:rees?)?|\((?:tens|10s)\)"
    rf"|dizaines? de {_DEG}|decenas? de {_DEG}",
    TENS_OR_STEP: rf"\(10 {_DEG}\)|10{_DEG}",
    TENS_OR_TENTHS: rf"{_DEG}{_TIMES}10|\([x*/] ?10(?: ?{_DEG})?\)|10 ?[x*] ?{_DEG}",
    Unit("milliradians", 2000 * math.pi): r"mrad|milli ?rad(?:ians?)?",
    Unit("multiples of π", 2): r"\((?:[x*] ?)?(?:π|pi)(?: ?rad(?:ians?)?)?\)|rad ?/ ?(?:π|pi)",
    Unit("minutes of arc", 21_600): r"arc ?min(?:utes?)?",
    Unit("seconds of arc", 1_296_000): r"arc ?sec(?:onds?)?",
    GRADIANS: r"gons?|gradians?|neugrad|\(grads\)",
    Unit("turns", 1): r"\((?:turns?|rev(?:olution)?s?|cycles?)\)",
    Unit("mils, of which a turn has 6,000 to 6,400", math.nan): r"\(mils?\)|mils",
    Unit("numbered compass points", math.nan): r"\((?:8|16|32)[ -]?(?:points?|pts?|sectors?).*\)"
    r"|\((?:compass )?points\)|(?:8|16|32)方位|32-?teilig\w*",
    Unit("a rate of turning", math.nan): rf"(?:{_DEG}|rad)(?: ?/ ?| per )(?:s|sec|min|h)"
    rf"|(?:{_DEG}|rad) s(?:\*\*|\^)?-1",
    DEGREES: _DEG,
    RADIANS: r"rad(?:ians?)?",
    HOURS: r"(?:hours?|hrs?)$|^h$|\((?:h|hrs?|hours?)\)",
}
_PER_SECOND = r"(?: ?/ ?s(?:ec)?|[ .]?s(?:\*\*|\^)?-1| per second)"
_METRES_A_SECOND = {
    rf"(?:m|met(?:er|re)s?){_PER_SECOND}|mps": 1.0,
    rf"(?:cm|centimet(?:er|re)s?){_PER_SECOND}": 0.01,
    rf"mm{_PER_SECOND}": 0.001,
    r"km ?/ ?h|kmh|kph|km h-1": 1 / 3.6,
    r"kn|kts?|knots?": 1852 / 3600,
    r"mph": 0.44704,
}
_NO_ANGLE = re.compile(r"\((?:%|k|hpa|pa|mbar|[ckm]?m|ft|s|ms|sec|min(?:ute)?s|mv|v|w/m.?2)\)")


def statements(table: Table, column: str) -> list[str]:
    """Return the texts that may state a unit: the declared unit if any, and last the name.

    The unit is put in brackets. Both are `plain`, with round brackets and spaces for underscores.
    """
    unit = plain(table.declared[column].unit).strip("()[] ")
    texts = [f"({unit})", plain(column)] if unit else [plain(column)]
    return [text.translate(str.maketrans("[]{}_×", "()() x")) for text in texts]


def _has_whole(words: str, text: str) -> bool:
    """Whether the pattern `words` occurs other than as a piece of a longer word or number."""
    not_within_a_word = r"(?:(?<![a-z])|(?![a-z]))"
    not_within_a_number = r"(?:(?<![\d.,])|(?!\d))"
    at_an_end = r"(?:(?![a-z\d])|(?<=[)°]))"
    return bool(re.search(f"{not_within_a_word}{not_within_a_number}(?:{words}){at_an_end}", text))


def _first_angle_unit(text: str) -> Unit | None:
    for unit, words in _ANGLE_UNITS.items():
        if _has_whole(words, text):
            return unit
    return None


def angle_unit(table: Table, column: str) -> Unit | None:
    """Return the unit that a column states. Its `turn` is NaN if it is in doubt or no angle's."""
    stated = list(filter(None, map(_first_angle_unit, statements(table, column))))
    if stated:
        # Any other unit goes before plain degrees, which is often written beside a scaled one.
        return next((unit for unit in stated if unit != DEGREES), DEGREES)
    # "grad" means degrees in German, which capitalises it, and in the Nordic languages.
    as_written = f"{table.declared[column].unit} {column}".replace("_", " ")
    is_germanic = re.search("richt|ikt|retn", plain(column))  # their words for direction
    if _has_whole("grad", as_written) and not is_germanic:
        return GRAD
    if speed_unit(table, column):
        return Unit("units of speed", math.nan)
    return None


def unknown_unit(table: Table, column: str) -> str | None:
    """Return the text that stands where a unit would, for a column without an `angle_unit`."""
    is_magnetic = column.endswith(("(M)", "[M]")) or table.declared[column].unit == "M"
    if is_magnetic:
        return None
    for text in statements(table, column):
        brackets = re.search(r"\(([^()]+)\)$", text)
        # A number, a dash or "true" (north) is no unit.
        if brackets and not re.fullmatch(r"\d+|-|t|true", brackets[1]):
            return brackets[1]
    return None


def is_no_angle(unit: str) -> bool:
    """Whether this is a known unit of something else, such as a length or a pressure."""
    return bool(_NO_ANGLE.fullmatch(f"({unit})"))


def speed_unit(table: Table, column: str) -> float | None:
    """Return the size of the column's unit in metres a second, if it states a unit of speed."""
    for text in statements(table, column):
        for words, size in _METRES_A_SECOND.items():
            if _has_whole(words, text):
                return size
    return None
