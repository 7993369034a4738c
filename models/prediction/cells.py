"""The cells of an experiment: which levels are compared, and the covariates behind each."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from circopula.models.data.design import GROUP, Design
from circopula.models.data.levels import codes_of, levels_of
from circopula.models.specification.specification import Specification

type Chosen = Mapping[str, ArrayLike]

FEW_VALUES = 10  # of a number, up to which they count as levels
MOST_CELLS = 500
MOST_ROWS = 500  # distinct rows of other covariates that are averaged over


def readings(spec: Specification) -> tuple[np.ndarray, pd.DataFrame]:
    """The observed angles in radians, and a row of covariates for each."""
    frame, rows = spec.covariates.frame, spec.covariates.rows
    if frame is None or rows is None or not spec.covariates.design.columns:
        raise ValueError(
            'This fit has no covariates or groups to compare. Fit it with mean="treatment", '
            "or with groups=."
        )
    angles = spec.angles.to_radians(spec.angles.table.reshape(len(spec.angles.table), -1))
    seen = ~np.isnan(angles)
    return angles[seen], frame.iloc[np.broadcast_to(rows, seen.shape)[seen]].reset_index(drop=True)


def acting_on(design: Design, frame: pd.DataFrame, of: str) -> list[str]:
    """The columns that move the mean, or the concentration, other than by random effects."""
    found = [GROUP] if of == "mean" and design.groups is not None else []
    for predictor in (p for p in design.predictors if p.name == of and p.terms):
        matrix = predictor.arrays(frame)[of]
        for column in predictor.columns:
            if (predictor.arrays(frame.assign(**{column: frame[column][0]}))[of] != matrix).any():
                found.append(column)
    return found


def _is_measured(design: Design, column: pd.Series) -> bool:
    """Whether it is a number that may take any value."""
    labelled = any(column.name in predictor.categories for predictor in design.predictors)
    return not labelled and not (column.name == GROUP and design.groups is not None)


def _values(design: Design, column: pd.Series, at: Chosen) -> list[Hashable]:
    name, measured = str(column.name), _is_measured(design, column)
    if name in at:
        chosen = pd.Series(np.ravel(at[name]), name=name).drop_duplicates()
        if chosen.empty or chosen.isna().any():
            raise ValueError(f"at= needs one value of {name} or more, and none that is missing.")
        if measured and (chosen.dtype.kind not in "iuf" or not np.isfinite(chosen).all()):
            raise ValueError(f"{name} is a number, so at= needs finite numbers for it.")
        if measured:
            return chosen.tolist()
    elif measured and column.nunique() > FEW_VALUES:
        raise ValueError(
            f"{name} is a number with {column.nunique()} values. Choose some, as in "
            f'at={{"{name}": [{column.min():.4g}, {column.max():.4g}]}}.'
        )
    levels = levels_of(column)
    first = np.unique(codes_of(column, levels), return_index=True)[1]
    return list(column.array[first[np.unique(codes_of(chosen, levels))] if name in at else first])


@dataclass(frozen=True)
class Cells:
    index: pd.Index
    """The levels or their combinations, with the last column changing fastest."""
    frame: pd.DataFrame
    """For one cell after another, the rows that its value is averaged over."""
    weights: np.ndarray
    """Of one cell's rows."""
    members: np.ndarray
    """(cell, reading): whose own readings they are."""

    @classmethod
    def of(
        cls,
        design: Design,
        frame: pd.DataFrame,
        columns: Sequence[str],
        at: Chosen,
        of: str,
        compared: Sequence[str],
    ) -> "Cells":
        """`frame` has a row for each reading. One of `compared` must act on `of`."""
        acting = {name: acting_on(design, frame, name) for name in ("mean", "concentration")}
        known = list(dict.fromkeys(acting["mean"] + acting["concentration"]))
        _check_columns(design, columns, at, known)
        values = {name: _values(design, frame[name], at) for name in [*columns, *at]}
        if (count := np.prod([len(each) for each in values.values()])) > MOST_CELLS:
            raise ValueError(f"That makes {count:,} combinations. Choose fewer levels with at=.")
        twins = _twins(design, frame, list(values))
        if not set(acting[of]) & {*compared, *(t for t in twins if twins[t] in compared)}:
            raise ValueError(
                f"In this model the {of} does not depend on {' or '.join(compared)}. "
                f'Fit it with {of}="{columns[-1]}".'
            )
        others, weights = _distinct(frame, [c for c in acting[of] if c not in {*values, *twins}])
        settings = [dict(zip(values, each, strict=True)) for each in product(*values.values())]
        blocks = [others.assign(**s, **{t: s[twins[t]] for t in twins}) for s in settings]
        index = pd.MultiIndex.from_product([values[name] for name in columns], names=columns)
        members = np.array([_members(design, frame, setting) for setting in settings])
        return cls(
            index if len(columns) > 1 else index.get_level_values(0),
            pd.concat(blocks, ignore_index=True),
            np.tile(weights, len(settings) // len(index)),
            members.reshape(len(index), -1, len(frame)).any(axis=1),
        )


def _check_columns(design: Design, columns: Sequence[str], at: Chosen, known: list[str]) -> None:
    if not columns or len(set(columns)) < len(columns):
        raise ValueError("Name one column or more, and each of them once.")
    for name in (name for name in [*columns, *at] if name not in known):
        problem = "has only random effects" if name in design.columns else "is not in this model"
        hint = f' What groups= gave is called "{GROUP}".' if design.groups is not None else ""
        raise ValueError(
            f"{name!r} {problem}. The columns with effects are: {', '.join(known) or 'none'}.{hint}"
        )


def _twins(design: Design, frame: pd.DataFrame, named: list[str]) -> dict[str, str]:
    """Columns that must follow a named one: the groups may stand in a formula too."""
    if design.groups is None:
        return {}
    same = [c for c in design.columns if frame[c].astype(str).equals(frame[GROUP].astype(str))]
    return {c: leader for leader in named if leader in same for c in same if c not in named}


def _distinct(frame: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows that stand for all readings in these columns, and for how many each stands."""
    if not columns:
        return frame.iloc[:1], np.ones(1)
    codes = frame.groupby(columns, observed=True).ngroup().to_numpy()
    _, rows, counts = np.unique(codes, return_index=True, return_counts=True)
    if rows.size > MOST_ROWS:
        quantiles = ((np.arange(MOST_ROWS) + 0.5) * len(frame) / MOST_ROWS).astype(int)
        rows, counts = np.argsort(codes, kind="stable")[quantiles], np.ones(MOST_ROWS, int)
    return frame.iloc[rows], counts


def _members(design: Design, frame: pd.DataFrame, setting: Mapping[str, Hashable]) -> np.ndarray:
    """A value along a slope rests on the readings at every value."""
    inside = np.ones(len(frame), bool)
    for name, value in setting.items():
        column = frame[name]
        along_slope = _is_measured(design, column) and column.nunique() > FEW_VALUES
        if not along_slope and (same := (column == value).to_numpy(bool)).any():
            inside &= same
    return inside
