"""Helpers with which the reader of a file format cleans its table and says what the columns mean.

None of them raises for a bad cell. That is left until the user reads its column.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from circopula.reading.cells.dates import Dates
from circopula.reading.cells.numeric import Floats, number_or_nan
from circopula.reading.columns.times import read_times
from circopula.reading.errors import ReadError
from circopula.reading.tables.table import Table


def by_capitals(table: Table) -> dict[str, str]:
    """Map each column's name in capitals to the table's spelling. Of several, the first wins."""
    return {column.upper(): column for column in reversed(table.columns)}


def numbers_in(table: Table, column: str) -> Floats:
    """Return a column's numbers, with NaN for each cell that is not a number."""
    if table.cells[column].dtype.kind in "fiu":
        return table.cells[column].to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(table.cells[column], use_na_sentinel=False)
    return np.array(list(map(number_or_nan, distinct)), float)[codes]


def dates_in(table: Table, columns: Sequence[str]) -> Dates | None:
    """Return one date for each row, made from the columns together, as from a day and an hour.

    The result is None if they cannot be read as dates. An ambiguous date is read month first.
    """
    try:
        times = read_times(table, columns, dayfirst=False)
    except ReadError:
        return None
    return times.astype("datetime64[us]") if times.dtype.kind == "M" else None


def overwrite(table: Table, column: str, rows: NDArray[np.bool_], new: str | Floats) -> None:
    """Replace these rows of a column by one word, or from an array as long as the column."""
    if rows.any():
        cells = table.cells[column].to_numpy(object, copy=True)
        cells[rows] = new if isinstance(new, str) else new[rows]
        table.cells[column] = cells


def declare_bearing(table: Table, column: str, quantity: str, speed: str | None = None) -> None:
    """Declare a column the direction, in degrees, of "wind", "waves" or a "current".

    `speed` names the column of its strength, in which 0 marks a calm.
    """
    table.declared[column].description = f"direction of the {quantity}"
    table.declared[column].direction = "towards" if quantity == "current" else "from"
    table.declared[column].unit = "degrees"
    if speed is not None:
        table.declared[column].speed = speed
        table.declared[speed].description = f"strength of the {quantity}"


def mark_bad(table: Table, columns: Iterable[str], rows: NDArray[np.bool_], flag: str) -> None:
    """Record the readings that the source itself rejects. `flag` is the column that says so."""
    if not rows.any():
        return
    for column in columns:
        declared = table.declared[column]
        declared.bad = declared.bad | {flag: table.cells.index[rows]}


def name_wind_codes(table: Table, column: str) -> None:
    """Declare that 0 is calm and 990 a variable wind, as in services that write north as 360."""
    table.declared[column].zero_is_calm = True
    overwrite(table, column, numbers_in(table, column) == 990, "VRB")  # METAR's word for it
