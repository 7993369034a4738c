"""From JSON's records and rows to columns."""

from itertools import chain, repeat

from circopula.reading import limits
from circopula.reading.cells.text import Unreadable, label
from circopula.reading.tables.table import distinct_names, unused_name

type Columns = dict[str, list]

_NO_POINT = Unreadable("geometry", "is not a point. Give each row a longitude and a latitude")


def holds_only(values: list, kind: type) -> bool:
    """Tell whether some values are of this type and the rest are null."""
    return _types_in(values) == {kind}


def _types_in(values: list) -> set[type]:
    return set(map(type, values)) - {type(None)}


def from_records(records: list) -> Columns:
    """Return a column for each key, with the keys of nested records as "wind.dir"."""
    columns: Columns = {}
    _add_members(columns, "", records)
    return columns


def _add_members(columns: Columns, prefix: str, records: list) -> None:
    records = [record if isinstance(record, dict) else {} for record in records]
    keys = dict.fromkeys(chain.from_iterable(records))
    limits.check_shape(len(records), len(records) * (len(columns) + len(keys)))
    for key in keys:
        add_column(columns, prefix + key, [record.get(key) for record in records])


def add_column(columns: Columns, name: str, cells: list) -> None:
    """Add the cells under an unused name. Records among them give a column for each key."""
    types = _types_in(cells)
    if types != {dict}:
        columns[unused_name(name, columns)] = cells
    if dict in types:
        _add_members(columns, name + ".", cells)


def from_rows(header: list, rows: list) -> Columns:
    """Return the columns of rows that are lists. The header may be empty, and a row null."""
    rows = [row or [] for row in rows]
    widths = {len(row) for row in [header, *rows] if row}
    width = max(widths, default=0)
    limits.check_shape(len(rows), len(rows) * width)
    if len(widths) > 1:
        problem = f"is among rows of {min(widths)} to {width} values. Make all one length"
        unreadable_row = [Unreadable("[…]", problem)] * width
        rows = [row if len(row) in (0, len(header)) else unreadable_row for row in rows]
    names = [column_name(entry) for entry in header] + [""] * (width - len(header))
    columns: Columns = {}
    for i, name in enumerate(distinct_names(names)):
        add_column(columns, name, [row[i] if i < len(row) else None for row in rows])
    return columns


def column_name(entry: object) -> str:
    """Return the name in a header's entry: a value, a field's description, or a list of levels."""
    if isinstance(entry, dict):
        return column_name(entry.get("name") or entry.get("id"))
    if isinstance(entry, list):
        return " ".join(map(column_name, entry)).strip()
    return label(entry)


def from_features(features: list) -> tuple[Columns, tuple[str, str] | None]:
    """Return GeoJSON's properties and coordinates, and the names of those if all are points."""
    features = [feature or {} for feature in features]
    columns = from_records([feature.get("properties") for feature in features])
    if "id" not in columns and any("id" in feature for feature in features):
        columns["id"] = [feature.get("id") for feature in features]
    points = [_lonlat_of(feature.get("geometry")) for feature in features]
    lon_name = _add_coordinate(columns, "lon", [lon for lon, _ in points])
    lat_name = _add_coordinate(columns, "lat", [lat for _, lat in points])
    if any(lon is _NO_POINT for lon, _ in points):
        return columns, None
    return columns, (lon_name, lat_name)


def _add_coordinate(columns: Columns, name: str, values: list) -> str:
    """Add a column and return its name, which is `name` unless a property with other values is."""
    if columns.get(name) != values:
        name = unused_name(name, columns)
    columns[name] = values
    return name


def _lonlat_of(geometry: object) -> tuple[object, object]:
    """Return a point's coordinates; None for an empty geometry, and `_NO_POINT` for any other."""
    if not isinstance(geometry, dict):
        return None, None
    if "coordinates" not in geometry:  # such as a collection of geometries
        return _NO_POINT, _NO_POINT
    position = geometry["coordinates"]
    if not position:
        return None, None
    if geometry.get("type") == "Point" and isinstance(position, list) and len(position) > 1:
        return position[0], position[1]
    return _NO_POINT, _NO_POINT


def explode(columns: Columns, name: str) -> Columns | None:
    """Return a row for each item of the lists in column `name`, beside its own record's values.

    If the items are single values, the other columns with lists of the same lengths come along.
    Returns None if the column holds no lists, or only empty ones.
    """
    if not holds_only(columns[name], list):
        return None
    lengths = list_lengths(columns[name])
    items = _concatenate(columns[name])
    limits.check_shape(len(items), len(items) * len(columns))
    if not items:
        return None
    inner = from_records(items) if holds_only(items, dict) else {}
    if not inner:
        parent = name[: name.rfind(".") + 1]
        for other, cells in columns.items():
            if holds_only(cells, list) and list_lengths(cells) == lengths:
                add_column(inner, other.removeprefix(parent), _concatenate(cells))
    outer = {
        unused_name(other, inner): list(chain.from_iterable(map(repeat, cells, lengths)))
        for other, cells in columns.items()
        if not holds_only(cells, list)
    }
    return outer | inner


def list_lengths(cells: list) -> tuple[int, ...]:
    """Return the length of the list in each cell, with 0 for a null."""
    return tuple(len(cell or ()) for cell in cells)


def _concatenate(cells: list) -> list:
    return list(chain.from_iterable(filter(None, cells)))
