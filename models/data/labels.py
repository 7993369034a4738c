"""The labels along an axis of the caller's table."""

import pandas as pd


def labels_or_positions(index: pd.Index | None, size: int) -> pd.Index:
    """The index without its name. Positions stand in for none, and for a MultiIndex."""
    if index is None or index.nlevels > 1:
        return pd.RangeIndex(size)
    return index.rename(None)
