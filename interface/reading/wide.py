"""Wide tables: one variable spread over many columns."""

import re
from collections.abc import Sequence

import numpy as np

from .cells import is_value, plain
from .dates import Dates, clock_hours, parse_dates
from .errors import CellError, ReadError, quote, quote_all
from .numeric import Floats
from .table import Table


def times_of_columns(table: Table, names: Sequence[str], dayfirst: bool | None) -> Dates | Floats:
    """The times that the names show ("day0", "day7", or dates), or else 1, 2, 3 and so on."""
    texts = [plain(name) for name in names]
    numbered = [re.fullmatch(r"(\D*?)((?:^-)?\d+(?:\.\d+)?)(\D*)", text) for text in texts]
    if len({match.group(1, 3) if match else None for match in numbered}) == 1 and all(numbered):
        numbers = np.array([float(match[2]) for match in numbered if match])
        if len(set(numbers)) == len(names):
            table.note(f"The times of {quote_all(names, 3)} are the numbers in their names.")
            return numbers
    if all(map(is_value, texts)):
        if all(hours is not None for hours in map(clock_hours, texts)):
            table.note(f"The times of {quote_all(names, 3)} are counted in hours.")
            return np.array([clock_hours(text) for text in texts], float)
        try:
            return parse_dates(names, dayfirst, table.assumptions)
        except CellError as error:
            raise ReadError(f"The column name {quote(error.cell)} {error.problem}.") from None
    table.note(f"{quote_all(names, 3)} were taken for evenly spaced times, in that order.")
    return np.arange(1.0, len(names) + 1)
