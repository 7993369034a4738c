"""Find the tables in a JSON value: pandas' layouts, GeoJSON, and either inside an envelope.

An envelope is an object that holds a table beside other things, such as a service's metadata.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from circopula.reading import limits
from circopula.reading.cells.text import is_value, is_word, name_key, name_keys, plain
from circopula.reading.formats.json.records import (
    Columns,
    add_column,
    column_name,
    explode,
    from_features,
    from_records,
    from_rows,
    holds_only,
    list_lengths,
)
from circopula.reading.tables.frames import short_names
from circopula.reading.tables.table import unused_name

_HEADER_KEYS = ("columns", "columnNames", "column_names", "fields", "header", "headers")
_ROW_KEYS = ("data", "rows", "values")

# Chosen, not measured: each is generous for a real layout, and bounds the search in a large file.
_MAX_ENVELOPE_MEMBERS = 1000  # with more, the members are a table's rows
_MAX_EXPLODED_COLUMNS = 20  # the columns of lists that are tried as tables of their own
_N_CELLS_CHECKED = 100  # to tell what a column holds
_N_KEYS_CHECKED = 50  # to tell the labels of rows from the names of columns


@dataclass
class Candidate:
    """A part of a JSON value that could be the table.

    Attributes:
        index: The keys of the rows, if they have any.
        time: The column that the source declares to be the time.
        path: The keys that lead to it from the top.
        envelopes: The objects that it lies in, outermost first.
        doubtful: Whether an envelope's other members could look like this too.
    """

    columns: Columns
    index: list | None = None
    units: dict[str, object] = field(default_factory=dict)
    time: str | None = None
    lonlat: tuple[str, str] | None = None
    path: tuple[str, ...] = ()
    envelopes: tuple[dict, ...] = ()
    doubtful: bool = False

    @property
    def n_rows(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @property
    def title(self) -> str:
        """The name by which --sheet picks it."""
        return ".".join(self.path) or "."

    def n_matching(self, wanted: Sequence[str]) -> int:
        """Count the wanted names that are columns of single values."""
        scalar_columns = {
            name
            for name, cells in self.columns.items()
            if not holds_only(cells[:_N_CELLS_CHECKED], list)
        }
        aliases = short_names(list(self.columns))
        names = [*scalar_columns, *(alias for alias in aliases if aliases[alias] in scalar_columns)]
        if self.index:
            names += ["time", "index"]
        keys = set().union(*map(name_keys, names))
        return sum(name_key(name) in keys for name in wanted)


def find_tables(
    node: object,
    wanted: Sequence[str],
    path: tuple[str, ...] = (),
    envelopes: tuple[dict, ...] = (),
) -> Iterator[Candidate]:
    """Yield the candidates within `node` and then itself, which lies at `path` in `envelopes`."""
    candidates: list[Candidate] = []
    if isinstance(node, list):
        candidates = list(_tables_in_list(node, wanted))
    elif isinstance(node, dict):
        envelopes = (*envelopes, node)
        if declared := _declared_table(node):
            candidates = [declared]
        else:
            candidates = list(_tables_in_object(node, wanted, is_root=not path))
            for key in _keys_to_search(node, is_a_table=bool(candidates)):
                yield from find_tables(node[key], wanted, (*path, key), envelopes)
    for candidate in candidates:
        if candidate.n_rows:
            candidate.path = path + candidate.path
            candidate.envelopes = envelopes
            yield candidate


def _keys_to_search(node: dict, is_a_table: bool) -> Iterator[str]:
    """Yield the keys of the members that may hold a table of their own."""
    if len(node) > _MAX_ENVELOPE_MEMBERS:
        return
    for key, member in node.items():
        if isinstance(member, dict):
            is_row_or_column = is_a_table and _is_flat(member)
            if not is_row_or_column:
                yield key
        elif _is_list_of_containers(member):
            yield key


def _is_flat(members: dict) -> bool:
    return {dict, list}.isdisjoint(map(type, members.values()))


def _is_list_of_containers(value: object) -> bool:
    return isinstance(value, list) and (holds_only(value, dict) or holds_only(value, list))


def _tables_in_list(items: list, wanted: Sequence[str]) -> Iterator[Candidate]:
    """Yield the tables of a list of rows, of single values, of features or of records."""
    if holds_only(items, list):
        if len(items) > 1 and _is_header(items[0] or []):
            yield Candidate(from_rows(items[0], items[1:]))
        else:
            yield Candidate(from_rows([], items))
    elif not any(isinstance(item, dict) for item in items):
        yield Candidate({"column1": items})
    elif holds_only(items, dict):
        if all(item.get("type") == "Feature" for item in items if item):
            columns, lonlat = from_features(items)
            table = Candidate(columns, lonlat=lonlat)
        else:
            table = Candidate(from_records(items))
        yield from _with_exploded_lists(table, wanted)


def _is_header(row: list) -> bool:
    return holds_only(row, str) and all(is_word(plain(cell)) for cell in row)


def _with_exploded_lists(table: Candidate, wanted: Sequence[str]) -> Iterator[Candidate]:
    """Yield the table and, unless it has all that is wanted, those made of lists in its rows."""
    yield table
    if table.n_rows > 1 and table.n_matching(wanted) == len(wanted):
        return
    list_columns = (name for name, cells in table.columns.items() if holds_only(cells, list))
    # Lists of single values are exploded together with all others of the same lengths.
    lengths_done: set[tuple[int, ...]] = set()
    for name in islice(list_columns, _MAX_EXPLODED_COLUMNS):
        cells = table.columns[name]
        has_records = any(holds_only(cell or [], dict) for cell in cells[:_N_CELLS_CHECKED])
        if not has_records and list_lengths(cells) in lengths_done:
            continue
        columns = explode(table.columns, name)
        if not columns:
            continue
        if has_records:
            inner = Candidate(columns, lonlat=table.lonlat, path=(*table.path, name))
            yield from _with_exploded_lists(inner, wanted)
        else:
            lengths_done.add(list_lengths(cells))
            parent = name.rpartition(".")[0] or name
            yield Candidate(columns, lonlat=table.lonlat, path=(*table.path, parent))


def _declared_table(node: dict) -> Candidate | None:
    """Return the table of an object that says what it is: pandas' "split" or "table", ERDDAP's."""
    rows = _first_list(node, _ROW_KEYS)
    if not rows:
        return None
    header = _first_list(node, _HEADER_KEYS)
    index = _first_list(node, ["index"])
    if index is not None and len(index) != len(rows):
        index = None
    if header and holds_only(rows, list):
        units = _first_list(node, ["columnUnits"]) or []
        units_by_name = dict(zip(map(column_name, header), units, strict=False))
        return Candidate(from_rows(header, rows), index, units_by_name)
    is_series = set(node) - {"index"} == {"name", "data"}
    if is_series and not _is_list_of_containers(rows):
        return Candidate({column_name(node["name"]) or "angle": rows}, index)
    schema = node.get("schema")
    has_fields = isinstance(schema, dict) and isinstance(schema.get("fields"), list)
    if has_fields and holds_only(rows, dict):
        return _table_with_schema(node["schema"], rows)
    return None


def _first_list(node: dict, keys: Iterable[str]) -> list | None:
    return next((node[key] for key in keys if isinstance(node.get(key), list)), None)


def _table_with_schema(schema: dict, records: list) -> Candidate:
    """Return pandas' orient "table", whose primary key was the index."""
    columns = from_records(records)
    primary_key = _first_list(schema, ["primaryKey"]) or []
    if primary_key == ["index"] and len(columns) > 1:  # pandas' name for an index without one
        index = columns.pop("index", None)
        return Candidate(columns, index)
    dates = [
        column_name(entry)
        for entry in schema["fields"]
        if isinstance(entry, dict)
        and entry.get("name") in primary_key
        and entry.get("type") in ("datetime", "date")
    ]
    return Candidate(columns, time=dates[0] if len(dates) == 1 else None)


def _tables_in_object(node: dict, wanted: Sequence[str], is_root: bool) -> Iterator[Candidate]:
    """Yield the tables made of an object's own members: its lists, its objects or its values."""
    if node.get("type") == "Feature":
        yield from _tables_in_list([node], wanted)
        return
    lists = _lists_of_values(node)
    for length, _ in Counter(map(len, lists.values())).most_common(_MAX_ENVELOPE_MEMBERS):
        columns: Columns = {}
        for name, cells in lists.items():
            if len(cells) == length:
                add_column(columns, name, cells)
        yield Candidate(columns)
    objects = {key: member for key, member in node.items() if _may_be_row_or_column(member)}
    if objects and len(objects) >= len(node) / 2:
        table = _from_objects(objects, wanted)
        table.doubtful = not _are_row_labels(table.index or ())
        yield table
    elif node and _is_flat(node) and (_are_row_labels(node) or (is_root and not wanted)):
        yield Candidate({"angle": list(node.values())}, index=list(node))  # a pandas series
    elif is_root and not lists:
        yield Candidate(from_records([node]), doubtful=True)  # a single record


def _lists_of_values(node: dict) -> Columns:
    """Return the lists of single values, with any other lists nearby that have such a length."""
    lists = {
        key: member
        for key, member in node.items()
        if isinstance(member, list) and member and not _is_list_of_containers(member)
    }
    if not lists:
        return lists
    lengths = set(map(len, lists.values()))
    for key, member in node.items():
        if isinstance(member, dict):
            lists |= {
                unused_name(f"{key}.{inner_key}", lists): cells
                for inner_key, cells in _lists_of_values(member).items()
                if len(cells) in lengths
            }
        elif _is_list_of_containers(member) and len(member) in lengths:
            lists[key] = member
    return lists


def _may_be_row_or_column(member: object) -> bool:
    """Tell whether it is an object with more than lists in it. One of lists is a whole table."""
    if not isinstance(member, dict):
        return False
    return not all(isinstance(value, list) for value in member.values())


def _are_row_labels(keys: Iterable[str]) -> bool:
    """Tell whether the keys look like those of rows: numbers, dates or durations."""
    return all(
        is_value(plain(key)) or re.match(r"P\d+DT", key) for key in islice(keys, _N_KEYS_CHECKED)
    )


def _from_objects(objects: dict[str, dict], wanted: Sequence[str]) -> Candidate:
    """Return the table of an object of objects, which are its columns or else its rows."""
    largest = max(objects.values(), key=len)
    wanted_keys = set(map(name_key, wanted))

    def evidence_of_column_names(keys: dict, other_keys: dict) -> tuple[int, bool, bool]:
        """The weightiest first: they are wanted, they are words, and they are the fewer."""
        spellings = set().union(*map(name_keys, islice(keys, _MAX_ENVELOPE_MEMBERS)))
        return len(wanted_keys & spellings), not _are_row_labels(keys), len(keys) <= len(other_keys)

    if evidence_of_column_names(objects, largest) >= evidence_of_column_names(largest, objects):
        return _from_column_objects(objects, largest)
    return _from_row_objects(objects)


def _from_column_objects(objects: dict[str, dict], largest: dict) -> Candidate:
    # An object with other keys than the columns share, such as "metadata", is not one of them.
    kept = {name: cells for name, cells in objects.items() if _are_row_labels(cells)}
    if not kept:
        kept = {name: cells for name, cells in objects.items() if cells.keys() & largest.keys()}
    index = list(dict.fromkeys(chain.from_iterable(kept.values())))
    limits.check_shape(len(index), len(index) * len(kept))
    columns: Columns = {}
    for name, cells in kept.items():
        add_column(columns, name, [cells.get(key) for key in index])
    return Candidate(columns, index)


def _from_row_objects(objects: dict[str, dict]) -> Candidate:
    # Where most keys are numbers or dates, one that is a word, such as "metadata", is no row.
    if any(map(str.isalpha, objects)):
        labelled = {key: row for key, row in objects.items() if is_value(plain(key))}
        if len(labelled) > len(objects) / 2:
            objects = labelled
    return Candidate(from_records(list(objects.values())), index=list(objects))
