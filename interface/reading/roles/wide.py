"""Wide tables: one variable spread over many columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from circopula.reading import limits
from circopula.reading.cells.dates import Dates, clock_hours, parse_dates
from circopula.reading.cells.numeric import Floats
from circopula.reading.cells.text import is_value, plain
from circopula.reading.columns.numbered_dates import packed_dates
from circopula.reading.errors import CellError, ReadError, quote, quote_all
from circopula.reading.roles.angles import AngleColumn
from circopula.reading.roles.repeats import Roles
from circopula.reading.roles.tidying import REASON
from circopula.reading.tables.table import Table, unused_name

_NUMBERED_NAME = re.compile(r"(?P<before>\D*?)(?P<number>(?:^-)?\d+(?:\.\d+)?)(?P<after>\D*)")


def melt(
    table: Table,
    frame: pd.DataFrame,
    columns: Sequence[AngleColumn],
    roles: Roles,
    dayfirst: bool | None,
) -> tuple[pd.DataFrame, Roles]:
    """Stack the angle columns into one, with a copy of `frame` beside each.

    If `frame` has a time, each column is a series. Otherwise each column is a time.
    """
    n_rows = len(frame)
    n_long = n_rows * len(columns)
    limits.check_shape(n_long, n_long * (frame.shape[1] + 1))
    names = [column.name for column in columns]
    long = frame.iloc[np.tile(np.arange(n_rows), len(columns))]
    time, group = roles.time, roles.group
    if time:
        series = pd.Series(np.repeat(names, n_rows), long.index, "str")
        if group:
            series = long[group].astype("str") + "/" + series.array
        group = unused_name("series", frame)
        long[group] = series.array
    else:
        time = unused_name("time", frame)
        long[time] = np.repeat(_times_of_columns(table, names, dayfirst), n_rows)
        if not group and not roles.coords:
            group = unused_name("series", frame)
            long[group] = np.tile(np.arange(1, n_rows + 1).astype(str), len(columns))
    angle = unused_name("angle", frame)
    long[angle] = np.concatenate([column.values for column in columns])
    long[REASON] = np.concatenate([column.reasons for column in columns])
    return long, roles._replace(angles=[angle], time=time, group=group)


def _numbers_in_names(texts: Sequence[str]) -> Floats | None:
    """Return 0 and 7 for "day0" and "day7": for names that differ, and in their number alone."""
    numbers = []
    surroundings = set()
    for text in texts:
        match = _NUMBERED_NAME.fullmatch(text)
        if not match:
            return None
        numbers.append(float(match["number"]))
        surroundings.add(match.group("before", "after"))
    if len(surroundings) == 1 and len(set(numbers)) == len(texts):
        return np.array(numbers)
    return None


def _times_of_columns(table: Table, names: Sequence[str], dayfirst: bool | None) -> Dates | Floats:
    """Return the times that the names show ("day0", "day7", or dates), or else 1, 2, 3, …."""
    texts = [plain(name) for name in names]
    numbers = _numbers_in_names(texts)
    if numbers is not None:
        table.note(f"The times of {quote_all(names, 3)} are the numbers in their names.")
        dates = packed_dates(numbers)
        return numbers if dates is None else dates
    if all(map(is_value, texts)):
        hours = [clock_hours(text) for text in texts]
        if None not in hours:
            table.note(f"The times of {quote_all(names, 3)} are counted in hours.")
            return np.array(hours, float)
        try:
            return parse_dates(names, dayfirst, table.assumptions)
        except CellError as error:
            raise ReadError(f"The column name {quote(error.cell)} {error.problem}.") from None
    table.note(f"{quote_all(names, 3)} were taken for evenly spaced times, in that order.")
    return np.arange(1.0, len(names) + 1)
