"""Put rows in an order that does not depend on the file's, and count those left out."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from circopula.reading.errors import plural, quote
from circopula.reading.roles.repeats import Roles, join_twin_sites, settle_repeats
from circopula.reading.tables.table import Table

REASON = "\0reason"  # why a row has no angle, under a name that no file can give


def tidy(
    table: Table, frame: pd.DataFrame, roles: Roles, conflicts: str | None
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Sort the frame, and drop the rows that have no place in it or repeat another.

    Return it with the count of unused rows by reason. That includes the rows without an angle,
    which stay as gaps.
    """
    left_out: Counter[str] = Counter()
    frame = _drop_unplaced(frame, roles, left_out)
    if roles.lonlat:
        frame = join_twin_sites(table, frame, roles, left_out)
    frame = _sort_rows(frame, roles)
    if roles.time or roles.coords:
        frame = settle_repeats(table, frame, roles, conflicts, left_out)
    else:
        table.note("There is no --time, so rows keep the order of the source.", routine=True)

    has_angle = ~_are_missing(frame, roles.angles).all(axis=0)
    if not has_angle.all():
        left_out.update(frame[REASON][~has_angle].value_counts().sort_index().to_dict())
    lacks_covariate = has_angle & _are_missing(frame, roles.covariates).any(axis=0)
    if lacks_covariate.any():
        # These rows stay as gaps: dropping them would close up a series that has no times.
        left_out["no covariate"] = int(lacks_covariate.sum())
        frame.loc[lacks_covariate, list(roles.angles)] = np.nan
    is_used = has_angle & ~lacks_covariate
    responses = [*roles.angles, *roles.linear]
    for name, is_missing in zip(responses, _are_missing(frame, responses), strict=True):
        n_gaps = int((is_missing & is_used).sum())
        if n_gaps:
            table.note(f"{quote(name)} is missing in {plural(n_gaps, 'row')} of those used.")
    counts = {reason: count for reason, count in left_out.items() if count}
    return frame[roles.columns].reset_index(drop=True), counts


def _are_missing(frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Mark the missing values of these columns, in an array of shape (column, row)."""
    marks = [pd.isna(frame[name].array) for name in names]
    return np.array(marks, bool).reshape(len(names), len(frame))


def _drop_unplaced(frame: pd.DataFrame, roles: Roles, left_out: Counter[str]) -> pd.DataFrame:
    """Drop and count the rows that lack their group, their time or a coordinate."""
    required = [("no group", roles.group), ("no time", roles.time)]
    required += [("no site", name) for name in roles.coords]
    for reason, name in required:
        if not name:
            continue
        unplaced = frame[name].isna().to_numpy()
        if unplaced.any():
            left_out[reason] += int(unplaced.sum())
            frame = frame[~unplaced]
    return frame


def _natural_key(label: str) -> tuple[list[str], str]:
    """Return a key that sorts "site2" before "site10", by padding numbers with zeros."""
    pieces = re.split(r"(\d+)", label)
    return [piece.zfill(30) if piece.isdigit() else piece for piece in pieces], label


def _sort_rows(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Sort by group, time and site. Without a time or a site, the order of rows is the series."""
    by = roles.keys
    if not by:
        return frame
    if (roles.time or roles.coords) and frame.duplicated(by).any():
        by = [*roles.columns, REASON]  # the values break the ties

    def rank(column: pd.Series) -> pd.Series:
        if column.name != roles.group:
            return column
        labels = sorted(column.dropna().unique(), key=_natural_key)
        return column.map({label: i for i, label in enumerate(labels)})

    return frame.sort_values(by, key=rank, kind="stable")
