"""The cells of an experiment: which levels are compared, and the covariates behind each."""

import math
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
"""The caller's `at`: for some columns, the values to take."""

# These are chosen, not measured.
MOST_LEVELS = 10  # a number with so few values was probably set by design, and they count as levels
MOST_CELLS = 500  # a longer table is probably a mistake, and its pairs would fill the memory
MOST_ROWS = 500  # of other covariates to average over; more would cost time and change little


def readings(spec: Specification) -> tuple[np.ndarray, pd.DataFrame]:
    """The observed angles in radians, and a row of covariates for each."""
    frame, rows = spec.covariates.frame, spec.covariates.rows
    if frame is None or rows is None or not spec.covariates.design.columns:
        raise ValueError(
            'This fit has no covariates or groups to compare. Fit it with mean="treatment", '
            "or with groups=."
        )
    angles = spec.angles.to_radians(spec.angles.table.reshape(len(spec.angles.table), -1))
    observed = ~np.isnan(angles)
    observed_rows = np.broadcast_to(rows, angles.shape)[observed]
    return angles[observed], frame.iloc[observed_rows].reset_index(drop=True)


def acting_on(design: Design, frame: pd.DataFrame, of: str) -> list[str]:
    """The columns that move the mean, or the concentration, other than by random effects."""
    acting = [GROUP] if of == "mean" and design.groups is not None else []
    for predictor in design.predictors:
        if predictor.name != of or not predictor.terms:
            continue
        matrix = predictor.arrays(frame)[of]
        for column in predictor.columns:
            # A column acts if the design matrix changes when it is made constant.
            constant = frame.assign(**{column: frame[column][0]})
            if (predictor.arrays(constant)[of] != matrix).any():
                acting.append(column)
    return acting


def _is_measured(design: Design, column: pd.Series) -> bool:
    """Whether it is a number that may take any value."""
    is_categorical = any(column.name in predictor.categories for predictor in design.predictors)
    is_group = column.name == GROUP and design.groups is not None
    return not (is_categorical or is_group)


def _is_continuous(design: Design, column: pd.Series) -> bool:
    """Whether it is a number with too many values for them to count as levels."""
    return _is_measured(design, column) and column.nunique() > MOST_LEVELS


def _levels(column: pd.Series, chosen: pd.Series | None = None) -> list[Hashable]:
    """The column's levels, or the `chosen` ones, in their order and as the column spells them."""
    levels = levels_of(column)
    _, first_rows = np.unique(codes_of(column, levels), return_index=True)
    if chosen is not None:
        first_rows = first_rows[np.unique(codes_of(chosen, levels))]
    return list(column.array[first_rows])


def _values_to_take(design: Design, column: pd.Series, at: Chosen) -> list[Hashable]:
    """The values that `at` chooses for a column, or else all its levels."""
    name = str(column.name)
    if name not in at:
        if _is_continuous(design, column):
            raise ValueError(
                f"{name} is a number with {column.nunique()} values. Choose some, as in "
                f'at={{"{name}": [{column.min():.4g}, {column.max():.4g}]}}.'
            )
        return _levels(column)
    chosen = pd.Series(np.ravel(at[name]), name=name).drop_duplicates()
    if chosen.empty or chosen.isna().any():
        raise ValueError(f"at= needs one value of {name} or more, and none that is missing.")
    if not _is_measured(design, column):
        return _levels(column, chosen)
    if chosen.dtype.kind not in "iuf" or not np.isfinite(chosen).all():
        raise ValueError(f"{name} is a number, so at= needs finite numbers for it.")
    return chosen.tolist()


@dataclass(frozen=True)
class Cells:
    """The combinations of levels that a table of means has a row for."""

    index: pd.Index
    """The levels or their combinations, with the last column changing fastest."""
    frame: pd.DataFrame
    """For one cell after another, the rows that its value is averaged over."""
    weights: np.ndarray
    """Of one cell's rows."""
    members: np.ndarray
    """(cell, reading): which readings belong to each cell."""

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
        """The cells of `columns`, for the parameter `of`, on which one of `compared` must act.

        `frame` has a row for each reading. Any further column in `at` is averaged over its chosen
        values, and all others over the readings.
        """
        acting = {name: acting_on(design, frame, name) for name in ("mean", "concentration")}
        with_effects = list(dict.fromkeys(acting["mean"] + acting["concentration"]))
        _check_columns(design, columns, at, with_effects)
        values = {name: _values_to_take(design, frame[name], at) for name in [*columns, *at]}
        count = math.prod(map(len, values.values()))
        if count > MOST_CELLS:
            raise ValueError(f"That makes {count:,} combinations. Choose fewer levels with at=.")
        aliases = _aliases_of_groups(design, frame, list(values))
        varied = {*compared, *(alias for alias, named in aliases.items() if named in compared)}
        if varied.isdisjoint(acting[of]):
            raise ValueError(
                f"In this model the {of} does not depend on {' or '.join(compared)}. "
                f'Fit it with {of}="{columns[-1]}".'
            )

        averaged = [name for name in acting[of] if name not in values and name not in aliases]
        rows, weights = _representative_rows(frame, averaged)
        blocks, members = [], []
        for combination in product(*values.values()):
            setting = dict(zip(values, combination, strict=True))
            of_aliases = {alias: setting[named] for alias, named in aliases.items()}
            blocks.append(rows.assign(**setting, **of_aliases))
            members.append(_members(design, frame, setting))
        index = pd.MultiIndex.from_product([values[name] for name in columns], names=columns)
        return cls(
            index=index if len(columns) > 1 else index.get_level_values(0),
            frame=pd.concat(blocks, ignore_index=True),
            weights=np.tile(weights, len(blocks) // len(index)),
            members=np.reshape(members, (len(index), -1, len(frame))).any(axis=1),
        )


def _check_columns(
    design: Design, columns: Sequence[str], at: Chosen, with_effects: list[str]
) -> None:
    if not columns or len(set(columns)) < len(columns):
        raise ValueError("Name one column or more, and each of them once.")
    for name in [*columns, *at]:
        if name in with_effects:
            continue
        problem = "has only random effects" if name in design.columns else "is not in this model"
        hint = f' What groups= gave is called "{GROUP}".' if design.groups is not None else ""
        choices = ", ".join(with_effects) or "none"
        raise ValueError(f"{name!r} {problem}. The columns with effects are: {choices}.{hint}")


def _aliases_of_groups(design: Design, frame: pd.DataFrame, named: list[str]) -> dict[str, str]:
    """For each column that holds the groups under another name, the `named` one that it follows.

    The groups' column may stand in a formula too, and must then take the same value.
    """
    if design.groups is None:
        return {}
    groups = frame[GROUP].astype(str)
    copies = [name for name in design.columns if frame[name].astype(str).equals(groups)]
    leaders = [name for name in named if name in copies]
    if not leaders:
        return {}
    return {name: leaders[-1] for name in copies if name not in named}


def _representative_rows(
    frame: pd.DataFrame, columns: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows that stand for all readings in these columns, and the weight of each."""
    if not columns:
        return frame.iloc[:1], np.ones(1)
    codes = frame.groupby(columns, observed=True).ngroup().to_numpy()
    _, distinct, counts = np.unique(codes, return_index=True, return_counts=True)
    if distinct.size <= MOST_ROWS:
        return frame.iloc[distinct], counts
    quantiles = ((np.arange(MOST_ROWS) + 0.5) * len(frame) / MOST_ROWS).astype(int)
    return frame.iloc[np.argsort(codes, kind="stable")[quantiles]], np.ones(MOST_ROWS, int)


def _members(design: Design, frame: pd.DataFrame, setting: Mapping[str, Hashable]) -> np.ndarray:
    """Which readings have the values of a `setting`.

    A value of a continuous column, or one that no reading has, rests on the readings at all values.
    """
    inside = np.ones(len(frame), bool)
    for name, value in setting.items():
        if _is_continuous(design, frame[name]):
            continue
        matches = (frame[name] == value).to_numpy(bool)
        if matches.any():
            inside &= matches
    return inside
