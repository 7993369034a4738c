"""What the angles are directions of, and so whether they point from or towards."""

import re
from collections.abc import Sequence

from circopula.reading.cells.text import plain
from circopula.reading.errors import quote_all
from circopula.reading.tables.table import Table

_WIND = r"wind(?!ow|ing)|^wd|(?<![a-z])(?:wdir|wnd|drct|vent|viento|vento|wiatru?)(?![a-z])"
_QUANTITIES = {
    "wind": re.compile(_WIND + r"|^dd(?:vec)?(?:[ \d(]|$)|[风風]向|풍향|ветр"),
    "waves": re.compile(r"wave|swell|^mwd|^vmdr|波向"),
    "current": re.compile(r"current|sea water|流向"),
}
# As ERA5, MERRA, NCEP and CMIP name them.
_WIND_COMPONENT = re.compile(
    r"[uv] ?(?:[12]0+m?|(?:2|50)m|[2-9][025][05]|as?|grd.*|wnd)|(?:10|100)[uv]"
)
_SAID = {
    "from": re.compile(r"from dir|(?:coming|comes|blowing|blows) from|(?<![a-z])from\)?$|^from$"),
    "towards": re.compile(r"(?<![a-z])(?:to dir|towards?|to\)?$)|(?:going|blowing) to"),
}


def _texts(table: Table, name: str) -> list[str]:
    """The description first, since it says more."""
    return [plain(text).replace("_", " ") for text in (table.declared[name].description, name)]


def quantity_of(table: Table, name: str, is_component: bool = False) -> str | None:
    description, own = _texts(table, name)
    if is_component and re.search("stress|drift|flux", description):
        return None
    for text in (description, own):
        # "Wind waves" are waves and a "wind-driven current" a current; "current wind" is wind.
        found = [quantity for quantity, words in _QUANTITIES.items() if words.search(text)]
        if found:
            return "wind" if "current wind" in text else found[-1]
    bare = re.sub(r" ?[(\[].*", "", own)
    return "wind" if is_component and _WIND_COMPONENT.fullmatch(bare) else None


def shared_quantity(table: Table, names: Sequence[str], are_components: bool) -> str | None:
    """An angle that does not say what it is goes by its speed: "dir" beside "wind speed"."""
    found = {
        quantity_of(table, name, are_components)
        or quantity_of(table, table.declared[name].speed or "")
        for name in names
    }
    return found.pop() if len(found) == 1 else None


def quantities_agree(table: Table, first: str, second: str) -> bool:
    """Whether two columns may be of one thing. Still air does not stop a swell."""
    return len({quantity_of(table, first), quantity_of(table, second)} - {None}) < 2


def _declared(table: Table, name: str, is_component: bool) -> str | None:
    if table.declared[name].direction or is_component:
        return table.declared[name].direction
    texts = [*_texts(table, name), plain(table.declared[name].unit)]
    return next((way for text in texts for way, said in _SAID.items() if said.search(text)), None)


def settle_direction(
    table: Table, names: Sequence[str], units: str, direction: str | None, are_components: bool
) -> str:
    if direction:
        return direction
    declared = {way for name in names if (way := _declared(table, name, are_components))}
    if len(declared) > 1:
        table.note(
            f"Some of {quote_all(names, 3)} point from and some towards; none was turned round."
        )
    elif declared:
        direction = declared.pop()
        table.note(f"Angles give the direction {direction!r}, as the source shows.", routine=True)
        table.stated_in_notes.add("direction")
        return direction
    if {shared_quantity(table, [name], are_components) for name in names} & {"wind", "waves"}:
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
