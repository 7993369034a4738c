"""Put rows in an order that does not depend on the file's, and count those left out."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .errors import ReadError, plural, quote
from .table import Table

REASON = "\0reason"  # why a row has no angle, under a name that no file can give
RARE = 0.01  # of the rows


def tidy(
    table: Table,
    frame: pd.DataFrame,
    angles: Sequence[str],
    time: str | None,
    group: str | None,
    coords: Sequence[str],
    linear: Sequence[str],
    covariates: Sequence[str],
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The sorted frame without the rows that have no place in it, and the count of unused rows."""
    left_out: Counter[str] = Counter()
    groups, times = [group] if group else [], [time] if time else []
    for reason, names in (("no group", groups), ("no time", times), ("no site", list(coords))):
        placed = frame[names].notna().all(axis=1).to_numpy()
        left_out[reason] = int((~placed).sum())
        frame = frame[placed]

    keys, values = list(dict.fromkeys([*groups, *times, *coords])), [*angles, *linear, *covariates]
    frame = _sort_rows(frame, group, [*times, *coords], [*values, REASON])
    if time:
        remedy = (
            "Give --group a column that tells the series apart, or --time all parts of the time "
            "(in UTC, if clocks changed)."
        )
        if coords:
            disputed = _disputed(frame, keys, values)
            left_out["conflicting report"], frame = int(disputed.sum()), frame[~disputed]
        n_before = len(frame)
        frame = _drop_repeats(frame, keys, values, table.row_word, remedy)
        left_out["repeated row"] = n_before - len(frame)
    elif not coords:
        table.note("There is no --time, so rows keep the order of the source.")

    has_angle = frame[list(angles)].notna().any(axis=1).to_numpy()
    left_out.update(frame[REASON][~has_angle].value_counts().sort_index().to_dict())
    # These rows stay as gaps: dropping them would close up a series that has no times.
    unexplained = has_angle & frame[list(covariates)].isna().any(axis=1).to_numpy()
    left_out["no covariate"] = int(unexplained.sum())
    frame.loc[unexplained, list(angles)] = np.nan
    for name in [*angles, *linear]:
        if n_gaps := int((frame[name].isna().to_numpy() & has_angle & ~unexplained).sum()):
            table.note(f"{quote(name)} is missing in {plural(n_gaps, 'row')} of those used.")
    kept = frame[list(dict.fromkeys([*keys, *values]))].reset_index(drop=True)
    return kept, dict(+left_out)


def _natural_order(labels: pd.Series) -> list[str]:
    """The distinct labels with "site2" before "site10"."""

    def key(label: str) -> tuple[list[str], str]:
        return [p.zfill(30) if p.isdigit() else p for p in re.split(r"(\d+)", label)], label

    return sorted(labels.dropna().unique(), key=key)


def _sort_rows(
    frame: pd.DataFrame, group: str | None, place: Sequence[str], values: Sequence[str]
) -> pd.DataFrame:
    """Sort by group, then `place` (time and site). Without a place, row order is the series."""
    by = [*([group] if group else []), *place, *(values if place else [])]
    if not by:
        return frame

    def rank(column: pd.Series) -> pd.Series:
        if column.name != group:
            return column
        return column.map({label: i for i, label in enumerate(_natural_order(column))})

    return frame.sort_values(list(dict.fromkeys(by)), key=rank, kind="stable")


def _disputed(frame: pd.DataFrame, keys: Sequence[str], values: Sequence[str]) -> np.ndarray:
    """A network's few reports that contradict one another. Many would mean a missing column."""
    distinct = frame.drop_duplicates(list(dict.fromkeys([*keys, *values])))
    places = pd.MultiIndex.from_frame(distinct[list(keys)])
    disputed = pd.MultiIndex.from_frame(frame[list(keys)]).isin(places[places.duplicated()])
    return disputed & (disputed.sum() <= RARE * len(frame))


def _drop_repeats(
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
