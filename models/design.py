"""Covariates: formulas and groups as arrays that broadcast against the angles."""

import ast
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError

from circopula.models.units import Units

# A formula is Python to formulaic, and one may come from a saved fit, so allow only arithmetic.
FUNCTIONS = {"C", "I", "circular", "log", "exp", "sqrt", "center", "scale", "poly", "bs"}
SYNTAX = (ast.Expression, ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Call, ast.keyword)
RANDOM_INTERCEPT = re.compile(r"\(\s*1\s*\|\s*([\w.]+)\s*\)")
QUOTED = re.compile(r"`([^`]*)`")
GROUP = "group"

type Arrays = dict[str, np.ndarray]


def _is_arithmetic(expression: str) -> bool:
    for node in ast.walk(ast.parse(expression, mode="eval")):
        if not isinstance(node, (*SYNTAX, ast.operator, ast.unaryop, ast.Load)):
            return False
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) not in FUNCTIONS:
            return False
    return True


def formula_columns(*formulas: str | None) -> list[str]:
    """The names that formulas use as columns: all but those of functions and their keywords."""
    pattern = r"`([^`]*)`|(?<![\w.])([^\W\d]\w*)\b(?!\s*[(=])"
    found = (quoted or bare for f in formulas for quoted, bare in re.findall(pattern, f or ""))
    return list(dict.fromkeys(name for name in found if name not in ("True", "False")))


def _levels(column: pd.Series) -> list[str]:
    ordered = column.cat.categories if hasattr(column, "cat") else np.sort(column.dropna().unique())
    return [str(level) for level in ordered if (column == level).any()]


def _codes(column: pd.Series, levels: list[str]) -> np.ndarray:
    codes = pd.Index(levels).get_indexer(column.astype(str))
    if (codes < 0).any():
        unseen = column[codes < 0].iloc[0]
        raise ValueError(f"{column.name} has the level {unseen!r}, which the fit has not seen.")
    return codes


class Predictor:
    """One formula, with the coding and centring that it learned from the training rows."""

    def __init__(self, name: str, formula: str, frame: pd.DataFrame, units: Units) -> None:
        self.name, self.units = name, units
        # Quoted names are swapped for plain ones, so that no parser ever reads them.
        self.aliases = {f"quoted_{i}_": found for i, found in enumerate(QUOTED.findall(formula))}
        aliases = iter(self.aliases)
        text = QUOTED.sub(lambda _: next(aliases), formula).strip().removeprefix("~")
        grouped = [self.aliases.get(found, found) for found in RANDOM_INTERCEPT.findall(text)]
        try:
            parsed: Any = Formula("1 + " + RANDOM_INTERCEPT.sub("1", text))
            factors = [factor for term in parsed for factor in term.factors]
            allowed = all(_is_arithmetic(factor.expr) for factor in factors)
        except (FormulaicError, SyntaxError, AttributeError, TypeError):
            allowed = False
        if not allowed or "1" not in [str(term) for term in parsed]:
            raise ValueError(
                f"Cannot read {name}={formula!r}. Write terms like 'x + C(site) + circular(tide) + "
                f"(1|animal)', keep the intercept, and quote odd names in backticks. "
                f"Functions: {', '.join(sorted(FUNCTIONS))}."
            )
        self.columns = [_column(frame, name).name for name in formula_columns(formula)]
        self.levels = {column: _levels(_column(frame, column)) for column in grouped}
        self.spec: Any = parsed
        self.categories = {c: _levels(frame[c]) for c in self.columns if not _is_number(frame[c])}
        matrix = self._matrix(frame.dropna(subset=self.columns))
        self.spec, values = matrix.model_spec, matrix.to_numpy(dtype=float)[:, 1:]
        if np.linalg.matrix_rank(
            (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
        ) < len(values.T):
            raise ValueError(
                f"The terms of {name}={formula!r} are constant or collinear. Drop one."
            )
        # An intercept far outside the data would be lost among the windings.
        outside = (values.min(axis=0) > 0) | (values.max(axis=0) < 0)
        self.centres = np.array([float(f"{c:.6g}") for c in values.mean(axis=0) * outside])
        self.scales = values.std(axis=0)
        labels = [
            re.sub(r"quoted_\d+_", lambda m: self.aliases[m[0]], c) for c in matrix.columns[1:]
        ]
        pairs = zip(labels, self.centres, strict=True)
        self.terms = [f"{label} {-centre:+g}" if centre else label for label, centre in pairs]

    def _matrix(self, frame: pd.DataFrame) -> Any:
        def circular(angle: pd.Series) -> dict[str, Any]:
            radians = self.units.to_radians(angle)
            return {"cos": np.cos(radians), "sin": np.sin(radians)}

        table = pd.DataFrame({c: _column(frame, c) for c in self.columns}, index=frame.index)
        for column, levels in self.categories.items():
            table[column] = pd.Categorical.from_codes(_codes(table[column], levels), levels)
        table = table.assign(**{alias: _column(table, c) for alias, c in self.aliases.items()})
        context = {"circular": circular, "sqrt": np.sqrt}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)  # else a new level counts as 0
                matrix = self.spec.get_model_matrix(table, context=context, na_action="ignore")
        except (FormulaicError, DataMismatchWarning) as error:
            raise ValueError(
                f"Cannot evaluate {self.name}=: {str(error).splitlines()[0]}"
            ) from None
        if not np.isfinite(matrix.to_numpy(dtype=float)).all():
            raise ValueError(f"A term of {self.name}= is not finite: a logarithm of zero, perhaps.")
        return matrix

    def arrays(self, frame: pd.DataFrame) -> Arrays:
        """The fixed terms' matrix, and the codes of each random intercept."""
        found = {
            f"{self.name}_by_{c}": _codes(frame[c], levels) for c, levels in self.levels.items()
        }
        if self.terms:
            found[self.name] = self._matrix(frame).to_numpy(dtype=float)[:, 1:] - self.centres
        return found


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


def gather_covariates(
    data: Any, groups: Any, sizes: dict[str, int]
) -> tuple[pd.DataFrame | None, Any]:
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
        labels: Any = np.indices(shape)[list(sizes).index(axis)].ravel()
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


@dataclass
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
        groups = _levels(frame[GROUP]) if grouped else None
        return cls(predictors, groups, sorted(columns | ({GROUP} if grouped else set())))

    def arrays(self, frame: pd.DataFrame, index: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """Arrays (replicate, point, ...), and where every covariate is known."""
        table = pd.DataFrame({c: _column(frame, c) for c in self.columns}, index=frame.index)
        known = table.notna().all(axis=1).to_numpy()
        if not known.any():
            raise ValueError("No row of data has all its covariates.")
        # Any complete row stands in where one is missing; the caller masks those angles.
        table = table.iloc[np.where(known, np.arange(len(table)), known.argmax())]
        table = table.reset_index(drop=True)
        found = {} if self.groups is None else {GROUP: _codes(table[GROUP], self.groups)}
        for predictor in self.predictors:
            found |= predictor.arrays(table)
        return {name: values[index] for name, values in found.items()}, known[index]
