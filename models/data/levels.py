"""The labels of groups and categories, and which of them a new value means."""

import re
from collections import defaultdict
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
MIDNIGHT = " 00:00:00"


def _texts(values: pd.Index) -> list[str]:
    # By position, a float32 stays one and prints as its user wrote it.
    return [str(values[i]) for i in range(len(values))]


def levels_of(column: pd.Series) -> list[str]:
    """The labels of the values that occur: in a categorical's own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.remove_unused_categories().cat.categories
    else:
        values = pd.Index(column.dropna().unique(), tupleize_cols=False)
        try:
            values = values.sort_values()
        except TypeError:  # numbers among text
            values = values[np.argsort(_texts(values))]
    labels = _texts(values)
    if values.dtype.kind == "M" and all(label.endswith(MIDNIGHT) for label in labels):
        labels = [label.removesuffix(MIDNIGHT) for label in labels]
    return list(dict.fromkeys(labels))


def _meaning(text: str) -> Decimal | pd.Timestamp | str:
    if DATE.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return Decimal(text) if NUMBER.fullmatch(text) else text


def codes_of(column: pd.Series, levels: list[str], allow_new: bool = False) -> np.ndarray:
    """Each value's place in `levels`. 1 is 1.0, and a date is the same however it is held.

    With `allow_new`, other values get places after the last.
    """
    rows, values = pd.factorize(column, use_na_sentinel=False)
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    texts = _texts(values)
    codes = pd.Index(levels, dtype=object).get_indexer(texts)
    if (codes < 0).any():
        meant = defaultdict(list)
        for code, level in enumerate(levels):
            meant[_meaning(level)].append(code)
        for i in np.flatnonzero(codes < 0):
            meaning = _meaning(texts[i])
            is_name = isinstance(values[i], str) and isinstance(meaning, Decimal)  # "1.10", "007"
            if not is_name and len(meant[meaning]) == 1:
                codes[i] = meant[meaning][0]
            elif allow_new:
                codes[i] = len(levels) + i
            else:
                shown = repr(values[i]) if isinstance(values[i], str) else texts[i]
                raise ValueError(
                    f"{column.name} has the level {shown}, which the fit has not seen. "
                    f"It has {', '.join(levels[:10])}{', …' * (len(levels) > 10)}."
                )
    return codes[rows]


def cells_of(matrix: np.ndarray) -> np.ndarray:
    """For each row, the number of its combination of values."""
    cells = np.zeros(len(matrix), int)
    for column in matrix.T:
        codes = np.unique(column, return_inverse=True)[1]
        cells = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)[1]
    return cells
