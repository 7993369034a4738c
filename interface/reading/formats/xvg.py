"""The plots that GROMACS writes for Grace: comments, @ directives, and sets of columns."""

import re
from itertools import pairwise

from circopula.reading.cells.numeric import number_or_nan
from circopula.reading.cells.text import is_value
from circopula.reading.errors import ReadError, quote
from circopula.reading.tables.files import File
from circopula.reading.tables.records import (
    Lines,
    Records,
    numbered_lines,
    refuse_if_resaved,
    split_lines,
    tabulate,
    unwrapped,
)
from circopula.reading.tables.table import Table

# The plot's title under "title", the axes' labels under "x" and "y", legends under "0", "1", ...
type Captions = dict[str, str]

_DIRECTIVE = re.compile(
    r'^"?@ *(?:(?:sub)?title +"|[xy]axis +label|type +\w*xy|s\d+ +legend)', re.I | re.MULTILINE
)
_HEADER_IN_CELLS = re.compile(r'^@([,;\t])[xy]axis\1label\1"""', re.MULTILINE)
_CAPTION = re.compile(
    r'@\s*(?:(title)|([xy])axis\s+label|s(\d{1,6})\s+legend|legend\s+string\s+(\d{1,6}))\s+"(.*)"',
    re.IGNORECASE,
)
_SYMBOL_FONT = re.compile(r"\\(?:x|8|f\{Symbol\})([a-zA-Z]*)")
_ESCAPE = re.compile(r"\\(?:[a-zA-Z]\{[^{}]*\}|.)")
_GREEK = {
    "a": "alpha",
    "b": "beta",
    "c": "chi",
    "d": "delta",
    "f": "phi",
    "g": "gamma",
    "j": "phi",
    "m": "µ",
    "q": "theta",
    "t": "tau",
    "w": "omega",
    "y": "psi",
}
_UNIT = re.compile(r"[(\[]([^()\[\]]+)[)\]]$|^(degrees?|radians?)$", re.IGNORECASE)
_TORSION = re.compile(r"(?:phi|psi|omega|chi) ?\d?", re.IGNORECASE)
_ANGLE = re.compile(r"\b(?:angle|dihedral|torsion|deg|rad\b|radian|phi|psi|omega|chi)|°", re.I)
_TIME = re.compile(r"time\b|t ?[(\[]", re.IGNORECASE)

# Chosen, not measured: longer than a label that fits on a plot, and short enough to search quickly.
_MAX_CAPTION_LENGTH = 200
# A histogram's bins rise in equal steps. Chosen, not measured: more rows than a series would climb
# evenly by chance, and a ratio of longest to shortest step that leaves room for rounding.
_N_BINS_CHECKED = 30
_MAX_BIN_RATIO = 1.1


def read(file: File) -> Table | None:
    refuse_if_resaved(file, _HEADER_IN_CELLS)
    starts_with_comment = file.head.lstrip('" \n').startswith(("#", "@"))
    if not (starts_with_comment and _DIRECTIVE.search(file.head)):
        return None
    captions, sets = _parse(file)
    table = _join_sets(file, sets, captions)
    _describe_columns(table, captions)
    table.clock.dated = False
    return table


def _parse(file: File) -> tuple[Captions, list[Records]]:
    """Return the captions, and the records of each set of data. A line "&" ends a set."""
    captions: Captions = {}
    lines: Lines = {}
    set_of_line = {}
    set_number = 0
    for number, saved_line in numbered_lines(file).items():
        line = unwrapped(saved_line)
        content = line.lstrip()
        if content.startswith("&"):
            set_number += 1
        elif content and not content.startswith(("#", "@")):
            lines[number] = line
            set_of_line[number] = set_number
        elif caption := _CAPTION.match(content):
            *keys, text = caption.groups()
            key = next(filter(None, keys)).lower()
            captions.setdefault(key, _without_escapes(text[:_MAX_CAPTION_LENGTH]))
    sets: dict[int, Records] = {}
    for number, cells in split_lines(file, lines).items():
        sets.setdefault(set_of_line[number], {})[number] = cells
    return captions, list(sets.values())


def _without_escapes(text: str) -> str:
    """Spell out the letters in Grace's symbol font, and drop its other typesetting commands."""

    def spell_out(run: re.Match[str]) -> str:
        return "".join(_GREEK.get(letter.lower(), letter) for letter in run[1])

    spelled = _SYMBOL_FONT.sub(spell_out, text)
    return " ".join(_ESCAPE.sub("", spelled).split())


def _join_sets(file: File, sets: list[Records], captions: Captions) -> Table:
    """Put sets with the same x side by side. Others follow each other, told apart by `set`."""
    records = {number: cells for data_set in sets for number, cells in data_set.items()}
    width = len(next(iter(records.values()), []))
    table = tabulate(file, [""] * width, records)
    if len(sets) == 1:
        return table
    if width == 2 and _share_their_x(sets):
        return tabulate(file, [""] * (len(sets) + 1), _side_by_side(sets))
    # The legends name the sets here, so they are taken away before they can name columns.
    names = [captions.pop(str(i), "") for i in range(len(sets))]
    if not all(names) or len(set(names)) < len(names):
        names = [f"s{i}" for i in range(len(sets))]
    table.cells["set"] = [name for name, rows in zip(names, sets, strict=True) for _ in rows]
    table.note(f"The file has {len(sets)} sets of data, one after another; give --group 'set'.")
    return table


def _share_their_x(sets: list[Records]) -> bool:
    x_columns = {tuple(x for x, _ in data_set.values()) for data_set in sets}
    return len(x_columns) == 1


def _side_by_side(sets: list[Records]) -> Records:
    """Return rows of x and each set's y, under the line numbers of the first set."""
    records = {number: [x] for number, (x, _) in sets[0].items()}
    for data_set in sets:
        for cells, (_, y) in zip(records.values(), data_set.values(), strict=True):
            cells.append(y)
    return records


def _describe_columns(table: Table, captions: Captions) -> None:
    """Give the columns their names, units and default roles, from the captions."""
    x, *others = (column for column in table.columns if column != "set")
    first_row = table.cells.iloc[0]
    ys = [name for name in others if is_value(first_row[name].lower()) or first_row[name] == "nan"]
    x_label = captions.get("x", "")
    y_label = captions.get("y", "")
    x_is_angle = bool(_ANGLE.search(x_label))
    y_is_angle = bool(_ANGLE.search(y_label))
    if ys and x_is_angle and not y_is_angle:
        _refuse_distribution(table, x, x_label)

    axis_labels = {x: x_label} | dict.fromkeys(ys, y_label)
    legends = {column: captions.get(str(i), "") for i, column in enumerate(ys)}
    namings = [*axis_labels.items(), *legends.items()]
    if captions.get("title", "").lower().startswith("ramachandran") and len(others) == 2:
        namings.append((others[1], "residue"))
        table.note("Each frame has a row for each residue; --group 'residue' tells them apart.")
    table.aliases = _unambiguous_aliases(namings)
    for column, axis_label in axis_labels.items():
        _declare_unit(table, column, axis_label, legends.get(column, ""))

    if ys and _TIME.match(x_label):
        table.defaults.time = (x,)
    if len(ys) == 1 and y_is_angle and not x_is_angle:
        table.defaults.angle = ys[0]


def _unambiguous_aliases(namings: list[tuple[str, str]]) -> dict[str, str]:
    """From pairs (column, name), return the column of each name that belongs to only one."""
    columns_by_name: dict[str, set[str]] = {}
    for column, name in namings:
        if name:
            columns_by_name.setdefault(name, set()).add(column)
    return {name: columns.pop() for name, columns in columns_by_name.items() if len(columns) == 1}


def _declare_unit(table: Table, column: str, axis_label: str, legend: str) -> None:
    declared = table.declared[column]
    if unit := _UNIT.search(axis_label) or _UNIT.search(legend):
        declared.unit = unit[1] or unit[2]
    elif _TORSION.fullmatch(axis_label):
        declared.unit = "degrees"
    if re.match("deg|rad|°", declared.unit, re.IGNORECASE):
        declared.convention = "math"  # a molecule has no north


def _refuse_distribution(table: Table, column: str, label: str) -> None:
    """Raise if the angles in `column` rise in equal steps, as the bins of a histogram do."""
    angles = map(number_or_nan, table.cells[column].head(_N_BINS_CHECKED))
    steps = [later - earlier for earlier, later in pairwise(angles)]
    if steps and min(steps) > 0 and max(steps) < _MAX_BIN_RATIO * min(steps):
        raise ReadError(
            f"The file is a distribution or curve over {quote(label)}, not a series of angles. "
            "Save the angles frame by frame, as gmx angle -ov and gmx gangle -oall do."
        )
