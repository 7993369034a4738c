"""One formula as a design matrix: learned from the training rows, and applied to any others."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from circopula.models.data.columns import (
    Aliases,
    periods_of,
    spreads_within_levels,
    stands_apart,
    takes_two_values,
)
from circopula.models.data.formulas.expressions import Format1Formula, FormulaError
from circopula.models.data.formulas.formula import parse
from circopula.models.data.formulas.functions import Categories, Evaluator, Value
from circopula.models.data.formulas.terms import Coding
from circopula.models.data.levels import codes_of, levels_of
from circopula.models.data.random_terms import RandomTerm
from circopula.models.data.units import Units
from circopula.models.data.values import Arrays

NO_COMPLETE_ROW = "No row of data has all its covariates."


class Predictor:
    """One formula, with the coding and centring that it learned from the training rows.

    Attributes:
        name: What it predicts: "mean" or "concentration".
        columns: The columns of the data that the formula uses.
        only_groupings: Those of them that only say what random effects vary by.
        categories: The levels of each column of the data that is not numeric.
        random: The random terms.
        levels: The levels of each random term, by its label.
        empty_cells: In words, the combinations of levels that no row has.

    The other attributes have an entry for each column of the design matrix:
        labels: Its name, such as "site[T.b]".
        terms: Its name with its centre, such as "year -2010".
        owners: The factors of the term that it comes from.
        centres: What is subtracted from it.
        scales, spreads, is_level, stands_apart, periods: See `columns.py`. Priors use them.
    """

    def __init__(self, name: str, formula: str, frame: pd.DataFrame, units: Units) -> None:
        parsed = parse(formula, name)
        self.name = name
        self.formula = formula
        self.columns = parsed.columns
        self.only_groupings = parsed.only_groupings
        with self._naming_the_formula("read"):
            table = {column: column_of(frame, column) for column in self.columns}
        self.categories = {
            column: levels_of(values) for column, values in table.items() if not _is_numeric(values)
        }
        complete = frame.dropna(subset=self.columns)
        if self.columns and complete.empty:
            raise ValueError(NO_COMPLETE_ROW)

        evaluator = Evaluator(units, wraps=isinstance(formula, Format1Formula))
        with self._naming_the_formula("evaluate"):
            values = self._values(complete)
            self.coding = Coding(parsed.terms, evaluator, values, len(complete))
            self.random = [
                RandomTerm(name, term, frame, complete, values, evaluator) for term in parsed.random
            ]
        self.levels = {term.label: term.levels for term in self.random}

        matrix = self._matrix(complete)
        with np.errstate(over="ignore", invalid="ignore"):
            if not np.isfinite(matrix.std(axis=0)).all():
                raise ValueError(f"A term of {name}={formula!r:.200} is too large. Rescale it.")
        self._aliases = Aliases.among(matrix)
        self.empty_cells = self._cells_behind_aliases(values, len(complete))
        self._describe_columns(matrix)

    def _describe_columns(self, with_aliases: np.ndarray) -> None:
        """Set the attributes that have an entry for each column that is kept."""
        kept = np.flatnonzero(self._aliases.kept)
        matrix = with_aliases[:, kept]
        self.labels = [self.coding.labels[j] for j in kept]
        self.owners = [self.coding.owners[j] for j in kept]
        self.scales = matrix.std(axis=0)
        self.spreads = spreads_within_levels(matrix)
        self.is_level = takes_two_values(matrix)
        self.stands_apart = stands_apart(matrix)
        self.centres = _centres(matrix)
        self.periods = periods_of(matrix - self.centres)
        self.terms = [
            f"{label} {-centre:+g}" if centre else label
            for label, centre in zip(self.labels, self.centres, strict=True)
        ]

    def _cells_behind_aliases(self, values: Mapping[str, Value], rows: int) -> list[str]:
        """The empty cells for which columns are dropped. Any other collinearity is an error."""
        dropped = np.flatnonzero(~self._aliases.kept)
        empty_cells: list[str] = []
        for column, weights in zip(dropped, self._aliases.weights.T, strict=True):
            cells = self.coding.empty_cells(self.coding.owners[column], values, rows)
            if not cells:
                raise self._collinearity_error(int(column), weights)
            empty_cells += cells
        return list(dict.fromkeys(empty_cells))

    def _collinearity_error(self, column: int, weights: np.ndarray) -> ValueError:
        """The error for a column that is the kept ones times these weights."""
        labels = np.array(self.coding.labels)
        label = labels[column]
        others = ", ".join(labels[self._aliases.kept][weights != 0][:6])
        fault = f"{label} follows from {others}" if others else f"{label} never varies"
        return ValueError(
            f"The terms of {self.name}={self.formula!r:.200} are constant or collinear: "
            f"{fault:.400}. Drop one."
        )

    @contextmanager
    def _naming_the_formula(self, verb: str) -> Iterator[None]:
        """Raise the block's errors again, as "Cannot <verb> <this formula>: <reason>"."""
        try:
            yield
        except (ValueError, OverflowError) as error:
            reason = str(error).rstrip(".")
            raise FormulaError(
                f"Cannot {verb} {self.name}={self.formula!r:.200}: {reason}."
            ) from None

    def _values(self, frame: pd.DataFrame) -> dict[str, Value]:
        """The columns that terms and slopes use, as numbers or as codes of the training levels."""
        values: dict[str, Value] = {}
        for name in self.columns:
            if name in self.only_groupings:
                continue
            column = column_of(frame, name)
            if name in self.categories:
                levels = self.categories[name]
                values[name] = Categories(codes_of(column, levels), levels)
            else:
                values[name] = _as_numbers(column)
        return values

    def _matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The design matrix (row, column), not centred and with its aliased columns."""
        with self._naming_the_formula("evaluate"):
            matrix = self.coding.matrix(self._values(frame), len(frame))
        if not np.isfinite(matrix).all():
            raise ValueError(f"A term of {self.name}= is not finite: a logarithm of zero, perhaps.")
        return matrix

    def is_estimable(self, frame: pd.DataFrame) -> np.ndarray:
        """Whether each row lies outside the empty cells."""
        if not self.empty_cells:
            return np.ones(len(frame), bool)
        return self._aliases.hold(self._matrix(frame))

    def arrays(self, frame: pd.DataFrame, allow_new: bool = False) -> Arrays:
        """The fixed terms' matrix, and the arrays of each random term."""
        arrays: Arrays = {}
        for term in self.random:
            with self._naming_the_formula("evaluate"):
                values = self._values(frame)
            arrays |= term.arrays(frame, values, allow_new)
        if self.terms:
            arrays[self.name] = self._matrix(frame)[:, self._aliases.kept] - self.centres
        return arrays


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """The named column, or a `ValueError` that lists those there are."""
    if name not in frame:
        raise ValueError(f"data has no column {name!r}; it has {', '.join(map(str, frame))}.")
    return frame[name]


def _centres(matrix: np.ndarray) -> np.ndarray:
    """The mean of each column whose range excludes zero, and 0 for the others.

    An intercept far outside the data would be lost among the windings. The means are rounded to
    the six digits that the labels show.
    """
    excludes_zero = (matrix.min(axis=0) > 0) | (matrix.max(axis=0) < 0)
    return np.array([float(f"{mean:.6g}") for mean in matrix.mean(axis=0) * excludes_zero])


def _as_numbers(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(np.asarray(column), errors="coerce")
    is_time_or_complex = column.dtype.kind in "Mmc"
    if is_time_or_complex or pd.isna(numbers).any():
        raise ValueError(f"{column.name} must hold real numbers")
    return numbers


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
