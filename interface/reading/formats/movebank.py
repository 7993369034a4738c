"""Movebank's tracks.

`visible` is false for a marked outlier, as in move2's `mt_movebank_visible`.
"""

import pandas as pd

from circopula.reading.cells.text import name_key, plain
from circopula.reading.columns.declaring import mark_bad
from circopula.reading.tables.table import Table

# One of these tells a Movebank table from any other with a column "visible".
_MOVEBANK_KEYS = {"eventid", "locationlong", "individuallocalidentifier", "taglocalidentifier"}


def describe(table: Table) -> None:
    columns = {name_key(column): column for column in table.columns}
    if "visible" not in columns or _MOVEBANK_KEYS.isdisjoint(columns):
        return
    codes, words = pd.factorize(table.cells[columns["visible"]], use_na_sentinel=False)
    is_outlier = pd.Index(map(plain, words)).isin(["false", "f", "0"])[codes]
    measured = [column for key, column in columns.items() if "timestamp" not in key]
    mark_bad(table, measured, is_outlier, columns["visible"])
