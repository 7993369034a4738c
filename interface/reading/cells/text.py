"""What one cell looks like: blank, missing, a number or date, a compass point, a unit."""

import re
import unicodedata

import pandas as pd

ABSENT_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nan", "nat", "null"}
    | {"#n/a", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!", "#nv"}
)
# These could be labels ("M" for male), so they are missing only where a value is expected.
MISSING_WORDS = ABSENT_WORDS | {"mm", "m", "none", "missing", "nd", "n.d.", "?", ".", "*"}
VARIABLE_WORDS = frozenset({"vrb", "var", "variable"})
CALM_WORDS = frozenset({"calm", "clm"})

_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS_DEGREES = {point: 22.5 * i for i, point in enumerate(_POINTS.split())}
# A number, date or time, perhaps with a suffix: -1.5e3, (4), 12°, 2024-01-31t18:30z, 6:30 pm.
_VALUE = re.compile(
    r"[-+(]?[.,]?\d[\d\s.,:/'′″\"+-]*(?:e[-+]?\d+|t[\d:.+-]+)?\)?\s*(?:°|[nsewzh]|[ap]m|utc|deg)?"
)
# Anything in brackets, and the units that are commonly written bare.
_UNIT = re.compile(
    r"[(\[].*[)\]]|°.{0,2}|%|deg(?:rees?)?[\s_.]?(?:[tcfmne]|true|north|east)?|rad(?:ians?)?"
    r"|(?:[ckm]?m)(?:/[sh]| s-1)|[ck]?m|kts?|knots|mph|hpa|mbar|sec|utc|hh:mm.*|yyyy.*"
)


class Unreadable(str):
    """A cell whose value the file lacks. It is an error only once its column is read."""

    problem: str

    def __new__(cls, text: str, problem: str = "") -> "Unreadable":
        cell = super().__new__(cls, text)
        cell.problem = problem
        return cell


def plain(cell: object) -> str:
    """Return lower-case text with ordinary digits, spaces and minus signs, or "" for a null."""
    if not isinstance(cell, str):
        return "" if pd.isna(cell) else str(cell).lower()
    if not cell.isascii():
        cell = re.sub("[−–—‐]", "-", cell)
        cell = re.sub("[º˚]", "°", cell)  # before NFKC, which would make a letter o of the first
        cell = unicodedata.normalize("NFKC", cell)
    return cell.strip().lower()


def is_missing(text: str) -> bool:
    """Whether `plain` text stands for no value: "na", "?", or mere dashes and slashes."""
    return text in MISSING_WORDS or not text.strip("-/")


def calm_as_zero(text: str) -> str | float:
    """Return a speed of 0 for "calm", and any other text as it is."""
    return 0.0 if text in CALM_WORDS else text


def compass_degrees(text: str) -> float | None:
    """Return the bearing of "nne" or "north-north-east", or None if it is no compass point."""
    letters = re.sub(r"(?<=[ns])o[ru]th|(?<=e)ast|(?<=w)est|[\s-]", "", text)
    return _COMPASS_DEGREES.get(letters)


def is_value(text: str) -> bool:
    """Whether the text is, by its look, a number, date or time."""
    return bool(_VALUE.fullmatch(text))


def is_word(text: str) -> bool:
    """Whether the text could not stand in a column of numbers."""
    return not (is_missing(text) or is_value(text) or text in VARIABLE_WORDS | CALM_WORDS)


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def name_key(name: object) -> str:
    """Return a column's name without case, spacing and punctuation, for matching."""
    text = plain(name)
    return re.sub(r"[\s_#]+|(?<!\d)[.-]|[.-](?!\d)", "", text) or text


def name_keys(name: object) -> set[str]:
    """Return the keys that a column answers to: "Dir (°)" is also "dir"."""
    without_unit = re.sub(r"(?<=.)[(\[][^(\[]*[)\]]$", "", plain(name))
    return {name_key(name), name_key(without_unit)}


def label(cell: object) -> str:
    """Return a cell as a name, in which 7.0 from a spreadsheet is "7"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    return "" if pd.isna(cell) else " ".join(unicodedata.normalize("NFC", str(cell)).split())
