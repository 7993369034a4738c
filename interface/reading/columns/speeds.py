"""Find the speeds that stand beside a direction, whatever they are called."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from circopula.reading.cells.numeric import Floats
from circopula.reading.cells.text import name_keys, plain
from circopula.reading.columns.stated_units import angle_unit, speed_unit
from circopula.reading.tables.table import Table

_SPEED_WORDS = (
    "speed|spd|velocity|velocidade?|velocità|vel|vitesse|geschwindigkeit|snelheid|hastighe[dt]"
    "|magnitude|скорость|[风風流]速|풍속"
)
# "vel" counts only at the start of a name, since it is also in "level" and "travel".
_SPEED_NAME = re.compile(
    rf".*(?:{_SPEED_WORDS.replace('|vel|', '|')}).*|w?vel.*|ws(?:\d.*|p|avg)?|ff\d*"
    "|sknt|sped|sog|vv|force"
)
_DIRECTION_WORDS = "direction|dirección|direccion|direzione|direção|dir|richtung|richting"
_NO_SPEED = "angle|heading|bearing|time|hour|frame|step|trial|index|^[txy]$|^unnamed"
# Chosen, not measured: enough for one instrument's columns, and few to parse in a wide table.
_MAX_COLUMNS_APART = 12
# Of the high speeds. Single precision keeps about seven digits, so less than this is rounding.
_MAX_STILL_FRACTION = 1e-7
# How the names of a direction and of its own speed differ.
_DIRECTION_AND_SPEED_WORDS = (
    (_DIRECTION_WORDS + "|направление", _SPEED_WORDS),
    ("dir(?:ection)?", "sp"),
    ("^wd", "^ws"),
    ("^dd", "^ff"),
    ("^d$", "^f$"),
    ("^drct$", "^sknt$|^sped$"),
    ("向", "速"),
    ("향", "속"),
)


def is_still(speeds: Floats) -> NDArray[np.bool_]:
    """Mark the speeds that are zero, or the rounding error that arithmetic leaves in its place."""
    size = np.abs(speeds)
    moving = size[size > 0]
    high_speed = np.quantile(moving, 0.99) if moving.size else 0
    return size <= _MAX_STILL_FRACTION * high_speed


def _name_templates(name: str, words: str) -> set[str]:
    """Return the name's keys that have one of the `words`, with a placeholder in its stead."""
    templates = {re.sub(words, "\0", key) for key in name_keys(name)}
    return {template for template in templates if "\0" in template}


def own_speed(table: Table, angle: str) -> str | None:
    """Return the column whose name differs only in the word for speed: WS10m for WD10m."""
    for direction_words, speed_words in _DIRECTION_AND_SPEED_WORDS:
        templates = _name_templates(angle, direction_words)
        if not templates:
            continue
        partners = [
            column
            for column in table.columns
            if column != angle and templates & _name_templates(column, speed_words)
        ]
        if len(partners) == 1:
            return partners[0]
    return None


def pair_speeds(table: Table, angles: Sequence[str], users_speed: str | None) -> None:
    """Declare each angle's speed: the user's, the format's, or the one with a matching name."""
    for angle in angles:
        speed = users_speed or table.declared[angle].speed or own_speed(table, angle)
        if speed:
            table.declared[angle].speed = speed


def named_speeds(table: Table) -> list[str]:
    """Return the columns that a name, a description or a unit shows to be speeds of something."""
    return [
        column
        for column in table.columns
        if any(map(_SPEED_NAME.fullmatch, name_keys(column)))
        or "speed" in plain(table.declared[column].description)
        or speed_unit(table, column)
    ]


def could_be_speed(table: Table, column: str) -> bool:
    """Rule out times, counters and other angles, which are often 0 with a first heading of 0."""
    is_other = re.search(f"{_DIRECTION_WORDS}|{_NO_SPEED}", plain(column))
    return not (is_other or angle_unit(table, column))


def neighbours(table: Table, angle: str) -> list[str]:
    """Return the columns near the angle's, to either side."""
    position = table.columns.index(angle)
    start = max(position - _MAX_COLUMNS_APART, 0)
    stop = position + _MAX_COLUMNS_APART + 1
    return [column for column in table.columns[start:stop] if column != angle]
