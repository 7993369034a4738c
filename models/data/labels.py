"""Labels along the axes of the caller's tables.

xarray takes a list of tuples for a table, and a saved file cannot hold a tuple. So a tuple is
known by its text, such as "('a', 1)", from where it enters. So are the entries of a MultiIndex of
series or groups; along any other axis, positions take its place.
"""

from collections.abc import Container, Hashable

import numpy as np
import pandas as pd


def _python_scalars(label: object) -> object:
    """The label with NumPy's numbers and text as Python's, since equal tuples must print alike."""
    if isinstance(label, tuple):
        return tuple(map(_python_scalars, label))
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def plain_label(label: Hashable) -> Hashable:
    """A tuple's text, and any other label as it is."""
    return str(_python_scalars(label)) if isinstance(label, tuple) else label


def holds_tuples(labels: pd.Index | pd.Series) -> bool:
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = labels.dtype.categories
    return labels.dtype == object and any(isinstance(label, tuple) for label in labels)


def plain_labels(index: pd.Index) -> pd.Index:
    """The index with text in place of its tuples."""
    return pd.Index([plain_label(label) for label in index]) if holds_tuples(index) else index


def labels_or_positions(index: pd.Index | None, size: int) -> pd.Index:
    """An axis's labels, without their name. Positions stand in for none, and for a MultiIndex."""
    if index is None or index.nlevels > 1:
        return pd.RangeIndex(size)
    return plain_labels(index).rename(None)


def column_name(label: Hashable) -> Hashable:
    """The name by which `circopula.read` and formulas know a column: ("wind", 10) is "wind 10"."""
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else label


def respelled(label: Hashable, names: Container) -> Hashable:
    """A tuple in the spelling that a fit's `names` have, if they do; any other label as it is."""
    if not isinstance(label, tuple):
        return label
    spellings = (column_name(label), str(label))
    return next((text for text in spellings if text in names), plain_label(label))


def with_column_names(frame: pd.DataFrame) -> pd.DataFrame:
    if not holds_tuples(frame.columns):
        return frame
    return frame.set_axis([column_name(label) for label in frame.columns], axis=1)
