"""What the angles are directions of, and so whether they point from or towards."""

import re
from collections.abc import Sequence

from circopula.reading.cells.text import plain
from circopula.reading.errors import quote_all
from circopula.reading.tables.table import Table

_WIND = r"wind(?!ow|ing)|^wd|(?<![a-z])(?:wdir|wnd|drct|vent|viento|vento|wiatru?)(?![a-z])"
# In this order because the last match wins: "wind waves" are waves, and a "wind-driven current" is
# a current.
_QUANTITIES = {
    "wind": re.compile(_WIND + r"|^dd(?:vec)?(?:[ \d(]|$)|[风風]向|풍향|ветр"),
    "waves": re.compile(r"wave|swell|^mwd|^vmdr|波向"),
    "current": re.compile(r"current|sea water|流向"),
}
# As ERA5, MERRA, NCEP and CMIP name them.
_WIND_COMPONENT = re.compile(
    r"[uv] ?(?:[12]0+m?|(?:2|50)m|[2-9][025][05]|as?|grd.*|wnd)|(?:10|100)[uv]"
)
_DIRECTION_PHRASES = {
    "from": re.compile(r"from dir|(?:coming|comes|blowing|blows) from|(?<![a-z])from\)?$|^from$"),
    "towards": re.compile(r"(?<![a-z])(?:to dir|towards?|to\)?$)|(?:going|blowing) to"),
}


def _description_and_name(table: Table, column: str) -> tuple[str, str]:
    """Return both as plain words. The description comes first, since it says more."""
    description = table.declared[column].description
    return plain(description).replace("_", " "), plain(column).replace("_", " ")


def quantity_of(table: Table, column: str, is_component: bool = False) -> str | None:
    """Return "wind", "waves" or "current", if the column's description or name shows which."""
    description, name = _description_and_name(table, column)
    if is_component and re.search("stress|drift|flux", description):
        return None
    for text in (description, name):
        mentioned = [quantity for quantity, words in _QUANTITIES.items() if words.search(text)]
        if mentioned:
            return "wind" if "current wind" in text else mentioned[-1]
    without_unit = re.sub(r" ?[(\[].*", "", name)
    return "wind" if is_component and _WIND_COMPONENT.fullmatch(without_unit) else None


def shared_quantity(table: Table, names: Sequence[str], are_components: bool) -> str | None:
    """Return the quantity that all these columns measure, if there is one.

    An angle that does not say what it is goes by its speed: "dir" beside "wind speed".
    """
    quantities = {
        quantity_of(table, name, are_components)
        or quantity_of(table, table.declared[name].speed or "")
        for name in names
    }
    return quantities.pop() if len(quantities) == 1 else None


def quantities_agree(table: Table, first: str, second: str) -> bool:
    """Whether two columns may be of one thing. Still air does not stop a swell."""
    return len({quantity_of(table, first), quantity_of(table, second)} - {None}) < 2


def _stated_direction(table: Table, column: str, is_component: bool) -> str | None:
    """Return "from" or "towards" if the format, description, name or unit of a column says so."""
    declared = table.declared[column]
    if declared.direction or is_component:
        return declared.direction
    for text in (*_description_and_name(table, column), plain(declared.unit)):
        for direction, phrases in _DIRECTION_PHRASES.items():
            if phrases.search(text):
                return direction
    return None


def settle_direction(
    table: Table, names: Sequence[str], units: str, direction: str | None, are_components: bool
) -> str:
    """Return "from" or "towards": the user's word, the source's, or the quantity's custom."""
    if direction:
        return direction
    stated = set(filter(None, (_stated_direction(table, name, are_components) for name in names)))
    if len(stated) > 1:
        table.note(
            f"Some of {quote_all(names, 3)} point from and some towards; none was turned round."
        )
    elif stated:
        direction = stated.pop()
        table.note(f"Angles give the direction {direction!r}, as the source shows.", routine=True)
        table.stated_in_notes.add("direction")
        return direction
    quantities = {shared_quantity(table, [name], are_components) for name in names}
    if quantities & {"wind", "waves"}:
        table.note(
            "Angles were taken for where wind or waves come from (or --direction towards).",
            routine=True,
        )
        return "from"
    if are_components:
        table.note(
            f"Angles point where {quote_all(names)} go, as for a current or a track. If they are "
            "wind, which is named by where it comes from, that is 180° off: give --direction from."
        )
    elif units != "hours":
        table.note(
            "Angles were taken for the direction towards (or --direction from).", routine=True
        )
    return "towards"
