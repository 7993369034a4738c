"""Covariates: formulas and groups as arrays that broadcast against the angles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.models.data.formulas.formula import parse
from circopula.models.data.labels import holds_tuples, with_column_names
from circopula.models.data.levels import codes_of, levels_of, with_plain_levels
from circopula.models.data.predictor import NO_COMPLETE_ROW, Predictor, column_of
from circopula.models.data.units import Units
from circopula.models.data.values import Arrays, Values

GROUP = "group"


def formula_columns(*formulas: str | None) -> list[str]:
    """The columns that formulas use, in the order of their first mention."""
    columns = [name for formula in filter(None, formulas) for name in parse(formula).columns]
    return list(dict.fromkeys(columns))


def formula_groupings(*formulas: str | None) -> list[str]:
    """What the formulas' random terms vary by."""
    terms = [term for formula in filter(None, formulas) for term in parse(formula).random]
    return list(dict.fromkeys(":".join(term.grouping) for term in terms))


def _shapes_of_rows(sizes: list[int]) -> list[tuple[int, ...]]:
    """The shapes that rows of covariates may fill: all axes, all but the replicates, or one."""
    shapes = [tuple(sizes), (1, *sizes[1:])]
    for along in range(len(sizes)):
        shapes.append(tuple(size if axis == along else 1 for axis, size in enumerate(sizes)))
    return shapes


def row_index(count: int, axes: Mapping[str, int], what: str = "data") -> np.ndarray:
    """Each angle's row (replicate, point), among `count` rows for the angles or for one axis.

    An axis along which the row does not change may have the length 1.
    """
    sizes = list(axes.values())
    shapes = {shape for shape in _shapes_of_rows(sizes) if np.prod(shape) == count}
    advice = f"Give a row for each angle ({np.prod(sizes)}, with the last axis changing fastest)"
    if len(shapes) > 1:
        raise ValueError(f"{what} has {count} rows, which is ambiguous here. {advice}.")
    if not shapes:
        choices = ", ".join(f"each {name} ({size})" for name, size in axes.items() if size > 1)
        raise ValueError(
            f"{what} has {count} rows, which fits no axis. {advice}, or for {choices}."
        )
    index = np.arange(count).reshape(shapes.pop())
    if index[0].size > 1:
        index = np.broadcast_to(index, (len(index), *sizes[1:]))
    return index.reshape(len(index), -1)


def _are_rows_of_a_table(groups: Sequence, shape: tuple[int, ...]) -> bool:
    """Whether tuples are the rows of a table that lines up with angles of this shape."""
    widths = {len(row) if isinstance(row, tuple | list) else None for row in groups}
    if len(widths) > 1:
        return False
    table = (len(groups), widths.pop())
    is_a_vector = 1 in table
    return is_a_vector or table in (shape[:2], shape[-2:], (shape[0], math.prod(shape[1:])))


def group_column(groups: Values, shape: tuple[int, ...]) -> pd.Series:
    """The groups' labels in one column, for angles of this shape. A table is read row by row.

    The tuples in a list are labels, unless they are the rows of such a table.
    """
    if isinstance(groups, pd.MultiIndex):
        return pd.Series(groups.to_flat_index())
    if isinstance(groups, list | tuple):
        has_tuples = any(isinstance(label, tuple) for label in groups)
        if has_tuples and not _are_rows_of_a_table(groups, shape):
            return pd.Series(list(groups))
    return pd.Series(np.ravel(groups) if np.ndim(groups) > 1 else groups)


def _group_labels(groups: Values, sizes: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and each angle's place (replicate, point) among them.

    `groups` holds the labels, or names the axis whose positions are the groups.
    """
    if not isinstance(groups, str):
        labels = group_column(groups, tuple(sizes.values())).array
        return labels, row_index(len(labels), sizes, "groups")
    names, shape = list(sizes), tuple(sizes.values())
    axis = names[-1] if groups == "column" else groups
    if axis not in names:
        raise ValueError(
            f"groups={groups!r} is no column of data, and no axis ({', '.join(names)})."
        )
    positions = np.indices(shape)[names.index(axis)].ravel()
    return positions, np.arange(positions.size).reshape(shape[0], -1)


def covariate_frame(data: pd.DataFrame) -> pd.DataFrame:
    """The caller's `data`, with its rows numbered and its columns under the formulas' names."""
    return with_column_names(pd.DataFrame(data)).reset_index(drop=True)


def with_plain_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its tuples as text, so that a saved fit finds the same levels again."""
    plain = frame.copy()
    for name, column in frame.items():
        if holds_tuples(column):
            plain[name] = with_plain_levels(column)
    return plain


def _frame_with_groups(
    data: pd.DataFrame | None, groups: Values | None, sizes: dict[str, int]
) -> tuple[pd.DataFrame | None, np.ndarray | None]:
    """The data with the groups as the column `GROUP`, and each angle's row (replicate, point)."""
    if data is None:
        if groups is None:
            return None, None
        labels, label_rows = _group_labels(groups, sizes)
        return pd.DataFrame({GROUP: labels}), label_rows

    frame = covariate_frame(data)
    rows = row_index(len(frame), sizes)
    if groups is None:
        return frame, rows
    if isinstance(groups, str) and groups in frame:
        return frame.assign(**{GROUP: frame[groups]}), rows

    labels, label_rows = _group_labels(groups, sizes)
    shape = rows.shape
    if label_rows.shape != shape:  # they run along different axes, so each angle gets a row
        replicates, *other_sizes = sizes.values()
        shape = (replicates, int(np.prod(other_sizes)))
    frame = frame.iloc[np.broadcast_to(rows, shape).ravel()].reset_index(drop=True)
    labels = labels[np.broadcast_to(label_rows, shape).ravel()]
    return frame.assign(**{GROUP: labels}), np.arange(len(frame)).reshape(shape)


@dataclass(frozen=True)
class Design:
    """Everything by which the marginal differs from angle to angle."""

    predictors: list[Predictor]
    groups: list[str] | None
    """The labels of the groups that each have a marginal of their own."""
    columns: list[str]
    """All that the predictors and the groups use."""

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, formulas: Mapping[str, str | None], grouped: bool, units: Units
    ) -> "Design":
        predictors = [
            Predictor(name, formula, frame, units) for name, formula in formulas.items() if formula
        ]
        columns = {column for predictor in predictors for column in predictor.columns}
        if not grouped:
            return cls(predictors, None, sorted(columns))
        return cls(predictors, levels_of(frame[GROUP]), sorted(columns | {GROUP}))

    @property
    def empty_cells(self) -> list[str]:
        cells = [cell for predictor in self.predictors for cell in predictor.empty_cells]
        return list(dict.fromkeys(cells))

    def _is_only_a_grouping(self, column: str) -> bool:
        """Whether nothing uses the column but random effects, to vary by."""
        if column == GROUP and self.groups is not None:
            return False
        users = [predictor for predictor in self.predictors if column in predictor.columns]
        return all(column in predictor.only_groupings for predictor in users)

    def _completed(self, frame: pd.DataFrame, allow_new: bool) -> tuple[pd.DataFrame, np.ndarray]:
        """The columns in use, and whether each row has all that it needs.

        The first complete row stands in for the others, whose angles the caller masks.
        """
        optional = [name for name in self.columns if allow_new and self._is_only_a_grouping(name)]
        needed = [name for name in self.columns if name not in optional]
        table = pd.DataFrame({name: column_of(frame, name) for name in needed}, index=frame.index)
        is_complete = table.notna().all(axis=1).to_numpy()
        if not is_complete.any():
            raise ValueError(NO_COMPLETE_ROW)
        table = table.assign(**{name: frame[name] for name in optional if name in frame})
        rows = np.where(is_complete, np.arange(len(table)), is_complete.argmax())
        return table.iloc[rows].reset_index(drop=True), is_complete

    def arrays(
        self, frame: pd.DataFrame, index: np.ndarray, allow_new: bool = False
    ) -> tuple[Arrays, np.ndarray]:
        """Arrays (replicate, point, ...), and where every covariate is known and can be estimated.

        `index` (replicate, point) has each angle's row of the frame. With `allow_new`, what
        random effects vary by may have new levels, or be left out.
        """
        table, is_usable = self._completed(with_column_names(frame), allow_new)
        by_row = {} if self.groups is None else {GROUP: codes_of(table[GROUP], self.groups)}
        for predictor in self.predictors:
            by_row |= predictor.arrays(table, allow_new)
            is_usable = is_usable & predictor.is_estimable(table)
        return {name: values[index] for name, values in by_row.items()}, is_usable[index]


class Covariates(NamedTuple):
    """A design with the rows that it was learned from."""

    design: Design
    frame: pd.DataFrame | None
    rows: np.ndarray | None
    """(replicate, point): each angle's row of the frame."""

    @classmethod
    def of(
        cls,
        data: pd.DataFrame | None,
        groups: Values | None,
        formulas: Mapping[str, str | None],
        sizes: dict[str, int],
        units: Units,
    ) -> "Covariates":
        frame, rows = _frame_with_groups(data, groups, sizes)
        if frame is None and any(formulas.values()):
            raise ValueError("A formula needs data=, the DataFrame that holds its columns.")
        table = pd.DataFrame() if frame is None else frame
        design = Design.learn(table, formulas, groups is not None, units)
        if frame is not None:
            frame = with_plain_cells(frame[design.columns])
        return cls(design, frame, rows)

    def arrays(self) -> tuple[Arrays, np.ndarray]:
        """The design's arrays at the caller's points, and where they are known."""
        if self.rows is None or not self.design.columns:
            return {}, np.ones((1, 1), bool)
        return self.design.arrays(self.frame, self.rows)
