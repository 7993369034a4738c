"""The layouts of the US National Data Buoy Center's text files, which changed over the years."""

import re

from circopula.reading import limits
from circopula.reading.errors import ReadError, wrong_width_error
from circopula.reading.formats.services.ndbc import FREQUENCY, RENAMED, is_buoy
from circopula.reading.tables.files import File
from circopula.reading.tables.records import (
    Lines,
    Records,
    numbered_lines,
    split_lines,
    tabulate,
    unwrapped,
)
from circopula.reading.tables.table import Table

type Names = tuple[str, ...]
type Layouts = dict[Names, Records]  # the records that have each sequence of columns

_HEADER = re.compile(r"#? ?(?:STN +LAT +LON +)?YY(?:YY)? +MM +DD +hh")
_BIN_NAMES = ("DEP", "DIR", "SPD")  # the columns of one bin of a current profile
_MINUTE_POSITION = 4  # after year, month, day and hour
_USUAL_MINUTES = {"00", "10", "20", "30", "40", "50"}


def read(file: File) -> Table | None:
    first_line = unwrapped(file.head.lstrip().partition("\n")[0])
    if not _HEADER.match(first_line):
        return None
    if not (_has_frequencies_in_rows(first_line) or is_buoy(_column_names(first_line))):
        return None
    layouts: Layouts = {}
    for header, records in _records_by_header(file, first_line).items():
        for names, rows in _layouts_under(file, header, records).items():
            layouts.setdefault(names, {}).update(rows)
    table = _join_layouts(file, layouts)
    if "alpha" in first_line:  # alpha1 and alpha2 are the directions of a spectrum
        table.declare(filter(FREQUENCY.fullmatch, table.columns), unit="degrees")
    return table


def _has_frequencies_in_rows(header: str) -> bool:
    """Tell whether each value of a spectrum is followed by its frequency, as in "12.0 (0.038)"."""
    return "(freq" in header


def _column_names(header: str) -> Names:
    """Return the names in a header, up to the first value that has its frequency in the row."""
    limits.check_cell_length(len(header), "The header")
    if _has_frequencies_in_rows(header):
        up_to_first_value = header.partition(" (freq")[0]
        header = up_to_first_value.rpartition(" ")[0]
    return tuple(header.lstrip("#").replace("<", " ").split())


def _records_by_header(file: File, first_header: str) -> dict[str, Records]:
    """Return the records under each header. A file has several if years were joined."""
    lines: Lines = {}
    header_of_line = {}
    header = first_header
    for number, saved_line in numbered_lines(file).items():
        line = unwrapped(saved_line)
        if _HEADER.match(line):
            header = line
        elif not line.startswith(("#", "yr ")):  # the units, which the names fix
            lines[number] = line
            header_of_line[number] = header
    records: dict[str, Records] = {}
    for number, cells in split_lines(file, lines).items():
        records.setdefault(header_of_line[number], {})[number] = cells
    return records


def _layouts_under(file: File, header: str, records: Records) -> Layouts:
    """Name the cells of the records under one header, which need not all have its width."""
    names = _column_names(header)
    if _has_frequencies_in_rows(header):
        return _spectrum_layouts(names, records)
    if "DEP01" in names:
        names = _profile_names(names, records)
    else:
        names = _weather_names(file, names, records)
    by_width: dict[int, Records] = {}
    for number, cells in records.items():
        by_width.setdefault(len(cells), {})[number] = cells
    limits.check_shape(len(records), sum(by_width.keys()))
    return {names[:width]: rows for width, rows in by_width.items()}


def _spectrum_layouts(time_names: Names, records: Records) -> Layouts:
    """Turn the frequency that follows each value into the name of that value's column."""
    layouts: Layouts = {}
    start = len(time_names)
    for number, cells in records.items():
        values = cells[start::2]
        frequencies = cells[start + 1 :: 2]
        is_paired = len(cells) >= start and len(values) == len(frequencies)
        if not (is_paired and all(map(_in_brackets, frequencies))):
            raise ReadError(f"Line {number} lacks a value or its (frequency). Remove that line.")
        names = (*time_names, *(frequency[1:-1] for frequency in frequencies))
        layouts.setdefault(names, {})[number] = cells[:start] + values
    return layouts


def _in_brackets(cell: str) -> bool:
    return cell.startswith("(") and cell.endswith(")")


def _profile_names(names: Names, records: Records) -> Names:
    """Return names enough for the widest current profile. Each ends at its own last bin."""
    start = names.index("DEP01")
    widest = 0
    for number, cells in records.items():
        width = len(cells)
        widest = max(widest, width)
        if width < start or (width - start) % len(_BIN_NAMES):
            raise _width_error(number, width, len(names), widest)
    n_bins = widest // len(_BIN_NAMES)
    bin_names = (f"{name}{i:02}" for i in range(1, n_bins + 1) for name in _BIN_NAMES)
    return (*names[:start], *bin_names)


def _weather_names(file: File, names: Names, records: Records) -> Names:
    """Return names enough for the widest row: the tide became a column in the middle of a year.

    So rows may gain one last cell as the file goes on, but may never lose one.
    """
    narrowest = len(names) - 1 if names[-1] == "TIDE" else len(names)
    widest = 0
    for number, cells in records.items():
        width = len(cells)
        widest = max(widest, width)
        if width < widest or not narrowest <= width <= len(names) + 1:
            raise _width_error(number, width, len(names), widest)
    longer = {number: cells for number, cells in records.items() if len(cells) > len(names)}
    if not longer:
        return names
    first = next(iter(longer))
    # A new column of minutes is not the last, so every reading after it would slip.
    gained_minutes = "mm" not in names and all(
        cells[_MINUTE_POSITION] in _USUAL_MINUTES for cells in longer.values()
    )
    if gained_minutes or len(longer) == 1 or "TIDE" in names:
        raise wrong_width_error(first, widest, len(names))
    file.notes.append(f"From line {first} on, rows end in a column that the header lacks.")
    return (*names, "TIDE" if names[-1] == "VIS" else f"column{widest}")


def _width_error(number: int, width: int, n_names: int, widest: int) -> ReadError:
    """Compare a row with the header or, if it matches that, with the wider rows above it."""
    return wrong_width_error(number, width, widest if width == n_names else n_names)


def _join_layouts(file: File, layouts: Layouts) -> Table:
    """Make one table. Each column keeps its first name, and a year without minutes gets 0."""
    if len(layouts) == 1:
        [(names, records)] = layouts.items()
        return tabulate(file, names, records)
    first_names: dict[str, str] = {}  # by the present name
    for names in layouts:
        for name in names:
            first_names.setdefault(_present_name(name), name)
    order = list(first_names)
    if "mm" in order and "hh" in order:
        order.remove("mm")
        order.insert(order.index("hh") + 1, "mm")
    n_rows = sum(map(len, layouts.values()))
    limits.check_shape(n_rows, n_rows * len(order))

    joined: Records = {}
    for names, records in layouts.items():
        positions = {_present_name(name): i for i, name in enumerate(names)}
        absent = [name for name in order if name not in positions]
        positions |= {name: i for i, name in enumerate(absent, len(names))}
        fillers = ["0" if name == "mm" else "" for name in absent]
        picks = [positions[name] for name in order]
        for number, cells in records.items():
            padded = cells + fillers
            joined[number] = [padded[i] for i in picks]
    return tabulate(file, [first_names[name] for name in order], dict(sorted(joined.items())))


def _present_name(name: str) -> str:
    return RENAMED.get(name, name)
