"""From pandas objects to a table."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from circopula.reading import limits
from circopula.reading.cells.text import Unreadable, label, name_key
from circopula.reading.errors import ReadError
from circopula.reading.tables.dtypes import holds_dates, plain_column
from circopula.reading.tables.table import Defaults, Table, distinct_names


def from_pandas(data: pd.DataFrame) -> Table:
    """Make a table of a DataFrame. Named index levels and an index of dates become columns."""
    limits.check_shape(len(data), data.size)
    if data.empty:
        raise ReadError("The table has no rows of data.")
    names = [_flat_name(name) for name in data.columns]
    columns = [_plain_or_unreadable(column) for _, column in data.items()]
    date_levels = []
    for position, name in enumerate(data.index.names):
        level = data.index.get_level_values(position)
        if isinstance(level, pd.PeriodIndex):
            level = level.to_timestamp()
        is_dated = holds_dates(level)
        name = label(name) or ("time" if is_dated else "")
        if name and name not in names:
            names.append(name)
            columns.append(_plain_or_unreadable(level))
            if is_dated:
                date_levels.append(name)
    names = distinct_names(names)
    frame = pd.DataFrame(dict(zip(names, columns, strict=True)))
    frame.index += 1  # messages count rows from 1
    defaults = Defaults(
        angle=names[0] if len(data.columns) == 1 else None,
        time=tuple(date_levels) if len(date_levels) == 1 else (),
    )
    return Table(frame, defaults=defaults)


def _flat_name(name: object) -> str:
    """Return a column's name as text. The levels of a MultiIndex are joined by spaces."""
    return " ".join(map(label, name)).strip() if isinstance(name, tuple) else label(name)


def _plain_or_unreadable(values: pd.Series | pd.Index) -> pd.Series:
    try:
        return plain_column(values)
    except (ValueError, TypeError, OverflowError, NotImplementedError):
        # The column may well go unused, so it is refused only when it is read.
        cell = Unreadable(str(values.dtype), "has values that cannot be read. Convert the column")
        return pd.Series([cell] * len(values), dtype=object)


def short_names(columns: Sequence[str]) -> dict[str, str]:
    """Map a short name to each nested column, unless another would share it.

    "wind.dir" is "dir" for short, and so is "dir.value".
    """
    nested = [column for column in columns if "." in column]
    pairs = [(column.removesuffix(".value").rpartition(".")[2], column) for column in nested]
    counts = Counter(name_key(short) for short, _ in pairs)
    return {short: column for short, column in pairs if counts[name_key(short)] == 1}
