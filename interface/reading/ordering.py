"""Put rows in an order that does not depend on the file's, and settle repeats."""

import re
from collections.abc import Sequence

import pandas as pd

from .errors import ReadError, quote


def natural_order(labels: pd.Series) -> list[str]:
    """The distinct labels with "site2" before "site10"."""

    def key(label: str) -> tuple[list[str], str]:
        return [p.zfill(30) if p.isdigit() else p for p in re.split(r"(\d+)", label)], label

    return sorted(labels.dropna().unique(), key=key)


def sort_rows(
    frame: pd.DataFrame, group: str | None, place: Sequence[str], values: Sequence[str]
) -> pd.DataFrame:
    """Sort by group, then `place` (time and site). Without a place, row order is the series."""
    by = [*([group] if group else []), *place, *(values if place else [])]
    if not by:
        return frame

    def rank(column: pd.Series) -> pd.Series:
        if column.name != group:
            return column
        return column.map({label: i for i, label in enumerate(natural_order(column))})

    return frame.sort_values(list(dict.fromkeys(by)), key=rank, kind="stable")


def drop_repeats(
    frame: pd.DataFrame, keys: Sequence[str], values: Sequence[str], row_word: str, remedy: str
) -> pd.DataFrame:
    """Drop exact repeats from a sorted frame, and refuse rows that share keys but disagree."""
    frame = frame[~frame.duplicated(list(dict.fromkeys([*keys, *values])))]
    conflicts = frame.duplicated(list(keys)).to_numpy()
    if conflicts.any():
        second = int(conflicts.argmax())
        lines = sorted(frame.index[second - 1 : second + 1])
        shared = ", ".join(f"{quote(key)} = {quote(frame[key].iloc[second])}" for key in keys)
        raise ReadError(
            f"{row_word.capitalize()}s {lines[0]} and {lines[1]} have different values "
            f"for {shared}.\n{remedy}"
        )
    return frame
