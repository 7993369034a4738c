"""The labels of groups and categories, and which of them a new value means."""

import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

from circopula.models.data.labels import holds_tuples, plain_label

DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
MIDNIGHT = " 00:00:00"
LEVELS_SHOWN = 10  # in a message, so that it stays a line or two

type Meaning = Decimal | pd.Timestamp | str


def _texts(values: pd.Index) -> list[str]:
    # By position, a float32 stays one and prints as its user wrote it.
    return [str(plain_label(values[i])) for i in range(len(values))]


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


def with_plain_levels(column: pd.Series) -> pd.Series:
    """A column of tuples as a categorical of their text, which keeps their order when saved."""
    if not holds_tuples(column):
        return column
    levels = levels_of(column)
    is_present = column.notna().to_numpy()
    codes = np.full(len(column), -1)
    codes[is_present] = codes_of(column[is_present], levels)
    return pd.Series(pd.Categorical.from_codes(codes, levels), column.index, name=column.name)


def _meaning(text: str) -> Meaning:
    """The date or number that a label spells, or else the label itself."""
    if DATE.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return Decimal(text) if NUMBER.fullmatch(text) else text


def _code_by_meaning(value: object, text: str, codes: Mapping[Meaning, list[int]]) -> int | None:
    """The code of the one level that is the same number or date, though written differently."""
    meaning = _meaning(text)
    if isinstance(value, str) and isinstance(meaning, Decimal):
        return None  # text such as "1.10" or "007" is a name, and no number
    matches = codes.get(meaning, [])
    return matches[0] if len(matches) == 1 else None


def _unseen_level_error(column: object, value: object, levels: list[str]) -> ValueError:
    shown = repr(value) if isinstance(value, str) else str(plain_label(value))
    listed = ", ".join(levels[:LEVELS_SHOWN])
    if len(levels) > LEVELS_SHOWN:
        listed += ", …"
    return ValueError(
        f"{column} has the level {shown}, which the fit has not seen. It has {listed}."
    )


def codes_of(column: pd.Series, levels: list[str], allow_new: bool = False) -> np.ndarray:
    """Each value's place in `levels`. 1 is 1.0, and a date is the same however it is held.

    With `allow_new`, other values get places after the last.
    """
    rows, values = pd.factorize(column, use_na_sentinel=False)
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    texts = _texts(values)
    codes = pd.Index(levels, dtype=object).get_indexer(texts)
    if (codes >= 0).all():
        return codes[rows]

    codes_by_meaning = defaultdict(list)
    for level_code, level in enumerate(levels):
        codes_by_meaning[_meaning(level)].append(level_code)
    for i in np.flatnonzero(codes < 0):
        code = _code_by_meaning(values[i], texts[i], codes_by_meaning)
        if code is not None:
            codes[i] = code
        elif allow_new:
            codes[i] = len(levels) + i
        else:
            raise _unseen_level_error(column.name, values[i], levels)
    return codes[rows]


def cells_of(matrix: np.ndarray) -> np.ndarray:
    """Number the rows from 0, so that rows with equal values get the same number."""
    cells = np.zeros(len(matrix), int)
    for column in matrix.T:
        codes = np.unique(column, return_inverse=True)[1]
        cells = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)[1]
    return cells
