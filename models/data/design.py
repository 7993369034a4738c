"""Covariates: formulas and groups as arrays that broadcast against the angles."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.models.data import columns as of_columns
from circopula.models.data.formulas.expressions import Format1Formula, FormulaError
from circopula.models.data.formulas.formula import parse
from circopula.models.data.formulas.functions import Categories, Evaluator, Value
from circopula.models.data.formulas.terms import Coding
from circopula.models.data.levels import codes_of, levels_of
from circopula.models.data.random_terms import RandomTerm
from circopula.models.data.units import Units
from circopula.models.data.values import Arrays, Values

GROUP = "group"


def formula_columns(*formulas: str | None) -> list[str]:
    """The columns that formulas use, in the order of their first mention."""
    return list(dict.fromkeys(name for f in formulas if f for name in parse(f).columns))


def formula_groupings(*formulas: str | None) -> list[str]:
    """What the formulas' random terms vary by."""
    found = (":".join(each.grouping) for f in formulas if f for each in parse(f).random)
    return list(dict.fromkeys(found))


class Predictor:
    """One formula, with the coding and centring that it learned from the training rows."""

    def __init__(self, name: str, formula: str, frame: pd.DataFrame, units: Units) -> None:
        parsed = parse(formula, name)
        self.name, self.formula, self.columns = name, formula, parsed.columns
        with self._explained("read"):
            table = {column: _column(frame, column) for column in self.columns}
        self.only_groupings = parsed.only_groupings
        self.categories = {c: levels_of(v) for c, v in table.items() if not _is_number(v)}
        complete = frame.dropna(subset=self.columns)
        if self.columns and complete.empty:
            raise ValueError("No row of data has all its covariates.")
        evaluator = Evaluator(units, wraps=isinstance(formula, Format1Formula))
        with self._explained("evaluate"):
            known = self._values(complete)
            self.coding = Coding(parsed.terms, evaluator, known, len(complete))
            self.random = [
                RandomTerm(name, each, frame, complete, known, evaluator) for each in parsed.random
            ]
        self.levels = {each.label: each.levels for each in self.random}
        values = self._matrix(complete)
        with np.errstate(over="ignore", invalid="ignore"):
            if not np.isfinite(values.std(axis=0)).all():
                raise ValueError(f"A term of {name}={formula!r:.200} is too large. Rescale it.")
        self._aliases = of_columns.Aliases.among(values)
        self.empty_cells = self._explain_aliases(known, len(complete))
        kept = np.flatnonzero(self._aliases.kept)
        values, self.labels = values[:, kept], [self.coding.labels[j] for j in kept]
        self.owners = [self.coding.owners[j] for j in kept]
        self.scales, self.spreads = values.std(axis=0), of_columns.spreads_within_levels(values)
        self.is_level = of_columns.takes_two_values(values)
        self.stands_apart = of_columns.stands_apart(values)
        # An intercept far outside the data would be lost among the windings.
        outside = (values.min(axis=0) > 0) | (values.max(axis=0) < 0)
        self.centres = np.array([float(f"{c:.6g}") for c in values.mean(axis=0) * outside])
        self.periods = of_columns.periods_of(values - self.centres)
        pairs = zip(self.labels, self.centres, strict=True)
        self.terms = [f"{label} {-centre:+g}" if centre else label for label, centre in pairs]

    def _explain_aliases(self, values: Mapping[str, Value], rows: int) -> list[str]:
        """The empty cells for which columns are dropped. Any other collinearity is an error."""
        labels, (kept, weights, _) = np.array(self.coding.labels), self._aliases
        empty: dict[str, None] = {}
        for j, own in zip(np.flatnonzero(~kept), weights.T, strict=True):
            if cells := self.coding.empty_cells(self.coding.owners[j], values, rows):
                empty |= dict.fromkeys(cells)
                continue
            others = ", ".join(labels[kept][own != 0][:6])
            fault = f"{labels[j]} follows from {others}" if others else f"{labels[j]} never varies"
            raise ValueError(
                f"The terms of {self.name}={self.formula!r:.200} are constant or collinear: "
                f"{fault:.400}. Drop one."
            )
        return list(empty)

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, OverflowError) as error:
            reason = str(error).rstrip(".")
            raise FormulaError(
                f"Cannot {verb} {self.name}={self.formula!r:.200}: {reason}."
            ) from None

    def _values(self, frame: pd.DataFrame) -> dict[str, Value]:
        values: dict[str, Value] = {}
        for name in (name for name in self.columns if name not in self.only_groupings):
            column = _column(frame, name)
            if (levels := self.categories.get(name)) is not None:
                values[name] = Categories(codes_of(column, levels), levels)
            else:
                values[name] = _as_numbers(column)
        return values

    def _matrix(self, frame: pd.DataFrame) -> np.ndarray:
        with self._explained("evaluate"):
            matrix = self.coding.matrix(self._values(frame), len(frame))
        if not np.isfinite(matrix).all():
            raise ValueError(f"A term of {self.name}= is not finite: a logarithm of zero, perhaps.")
        return matrix

    def is_estimable(self, frame: pd.DataFrame) -> np.ndarray:
        """For each row: whether it lies outside the empty cells."""
        if not self.empty_cells:
            return np.ones(len(frame), bool)
        return self._aliases.hold(self._matrix(frame))

    def arrays(self, frame: pd.DataFrame, allow_new: bool = False) -> Arrays:
        """The fixed terms' matrix, and the arrays of each random term."""
        found: Arrays = {}
        for each in self.random:
            with self._explained("evaluate"):
                values = self._values(frame)
            found |= each.arrays(frame, values, allow_new)
        if self.terms:
            found[self.name] = self._matrix(frame)[:, self._aliases.kept] - self.centres
        return found


def _as_numbers(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(np.asarray(column), errors="coerce")
    if column.dtype.kind in "Mmc" or pd.isna(numbers).any():
        raise ValueError(f"{column.name} must hold real numbers")
    return numbers


def _is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame:
        raise ValueError(f"data has no column {name!r}; it has {', '.join(map(str, frame))}.")
    return frame[name]


def row_index(count: int, axes: Mapping[str, int], what: str = "data") -> np.ndarray:
    """(replicate, point): the row for each angle, whether rows are angles or one of the axes."""
    sizes = list(axes.values())
    shapes = [sizes, [1, *sizes[1:]], *(np.eye(len(sizes), dtype=int) * (np.array(sizes) - 1) + 1)]
    fitting = {tuple(map(int, shape)) for shape in shapes if np.prod(shape) == count}
    if len(fitting) != 1:
        choices = ", ".join(f"each {name} ({size})" for name, size in axes.items() if size > 1)
        problem = "which is ambiguous here" if fitting else "which fits no axis"
        raise ValueError(
            f"{what} has {count} rows, {problem}. Give a row for each angle ({np.prod(sizes)}, "
            f"with the last axis changing fastest)" + ("." if fitting else f", or for {choices}.")
        )
    index = np.arange(count).reshape(fitting.pop())
    if index[0].size > 1:
        index = np.broadcast_to(index, (len(index), *sizes[1:]))
    return index.reshape(len(index), -1)


def _gather(
    data: pd.DataFrame | None, groups: Values | None, sizes: dict[str, int]
) -> tuple[pd.DataFrame | None, np.ndarray | None]:
    """One frame that holds the groups too, and each angle's row in it."""
    frame = None if data is None else pd.DataFrame(data).reset_index(drop=True)
    rows = None if frame is None else row_index(len(frame), sizes)
    if groups is None:
        return frame, rows
    shape = tuple(sizes.values())
    if isinstance(groups, str):
        if frame is not None and groups in frame:
            return frame.assign(**{GROUP: frame[groups]}), rows
        axis = list(sizes)[-1] if groups == "column" else groups
        if axis not in sizes:
            raise ValueError(
                f"groups={groups!r} is no column of data, and no axis ({', '.join(sizes)})."
            )
        labels = np.indices(shape)[list(sizes).index(axis)].ravel()
        index = np.arange(labels.size).reshape(shape[0], -1)
    else:
        labels = pd.Series(np.ravel(groups) if np.ndim(groups) > 1 else groups).array
        index = row_index(len(labels), sizes, "groups")
    if frame is not None and rows is not None:  # they may run along different axes
        each = (shape[0], int(np.prod(shape[1:]))) if rows.shape != index.shape else index.shape
        frame = frame.iloc[np.broadcast_to(rows, each).ravel()].reset_index(drop=True)
        labels, index = (
            labels[np.broadcast_to(index, each).ravel()],
            np.arange(len(frame)).reshape(each),
        )
    return (pd.DataFrame() if frame is None else frame).assign(**{GROUP: labels}), index


@dataclass(frozen=True)
class Design:
    """Everything by which the marginal differs from angle to angle."""

    predictors: list[Predictor]
    groups: list[str] | None
    columns: list[str]

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, formulas: Mapping[str, str | None], grouped: bool, units: Units
    ) -> "Design":
        predictors = [Predictor(name, f, frame, units) for name, f in formulas.items() if f]
        columns = {column for predictor in predictors for column in predictor.columns}
        groups = levels_of(frame[GROUP]) if grouped else None
        return cls(predictors, groups, sorted(columns | ({GROUP} if grouped else set())))

    @property
    def empty_cells(self) -> list[str]:
        return list(dict.fromkeys(cell for p in self.predictors for cell in p.empty_cells))

    def _is_optional(self, column: str) -> bool:
        using = [predictor for predictor in self.predictors if column in predictor.columns]
        is_group = column == GROUP and self.groups is not None
        return not is_group and all(column in predictor.only_groupings for predictor in using)

    def arrays(
        self, frame: pd.DataFrame, index: np.ndarray, allow_new: bool = False
    ) -> tuple[Arrays, np.ndarray]:
        """Arrays (replicate, point, ...), and where every covariate is known and can be estimated.

        With `allow_new`, what random effects vary by may have new levels, or be left out.
        """
        optional = [c for c in self.columns if allow_new and self._is_optional(c)]
        needed = [c for c in self.columns if c not in optional]
        table = pd.DataFrame({c: _column(frame, c) for c in needed}, index=frame.index)
        known = table.notna().all(axis=1).to_numpy()
        if not known.any():
            raise ValueError("No row of data has all its covariates.")
        # Any complete row stands in where one is missing; the caller masks those angles.
        table = table.assign(**{c: frame[c] for c in optional if c in frame})
        table = table.iloc[np.where(known, np.arange(len(table)), known.argmax())]
        table = table.reset_index(drop=True)
        found = {} if self.groups is None else {GROUP: codes_of(table[GROUP], self.groups)}
        for predictor in self.predictors:
            found |= predictor.arrays(table, allow_new)
            known = known & predictor.is_estimable(table)
        return {name: values[index] for name, values in found.items()}, known[index]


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
        frame, rows = _gather(data, groups, sizes)
        if frame is None and any(formulas.values()):
            raise ValueError("A formula needs data=, the DataFrame that holds its columns.")
        table = pd.DataFrame() if frame is None else frame
        design = Design.learn(table, formulas, groups is not None, units)
        return cls(design, None if frame is None else frame[design.columns], rows)

    def arrays(self) -> tuple[Arrays, np.ndarray]:
        """The design's arrays at the caller's points, and where they are known."""
        if self.rows is None or not self.design.columns:
            return {}, np.ones((1, 1), bool)
        return self.design.arrays(self.frame, self.rows)
