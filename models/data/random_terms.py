"""A formula's random terms: the levels of a grouping, and what varies between them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from circopula.models.data.formulas.formula import Random
from circopula.models.data.formulas.functions import Evaluator, Value
from circopula.models.data.formulas.terms import Coding
from circopula.models.data.levels import codes_of, levels_of
from circopula.models.data.values import Arrays


class RandomTerm:
    """One grouping of the predictor `name`. `values` are those of the frame's complete rows."""

    def __init__(
        self,
        name: str,
        parsed: Random,
        frame: pd.DataFrame,
        complete: pd.DataFrame,
        values: Mapping[str, Value],
        evaluator: Evaluator,
    ) -> None:
        self.label = ":".join(parsed.grouping)
        self.key, self.slope_key = f"{name}_by_{self.label}", f"{name}_by_{self.label}|slope"
        self._own = {column: levels_of(frame[column]) for column in parsed.grouping}
        self._seen = self._combinations(frame.dropna(subset=list(self._own))).unique().sort_values()
        self.levels = [self._named(combination) for combination in self._seen]
        codes = self._codes(complete)
        self.counts = np.maximum(np.bincount(codes, minlength=len(self.levels)), 1.0)

        self._coding = Coding(parsed.slopes, evaluator, values, len(complete))
        self.terms = self._coding.labels
        # A factor's levels in full, as in (0 + f|g), are an intercept and its contrasts.
        self.intercept = parsed.intercept or any(
            all(reduced for _, reduced in block.factors) for block in self._coding.blocks
        )
        matrix = self._matrix(values, len(complete))
        with np.errstate(over="ignore", invalid="ignore"):
            # Slopes are independent of the intercept, so it must not hang on a covariate's zero.
            self._centres = matrix.mean(axis=0) * self.intercept
            squares = (matrix - self._centres) ** 2
            self.scales = np.sqrt(squares.mean(axis=0))
        if not np.isfinite(self.scales).all():
            raise ValueError(f"a slope by {self.label} is too large; rescale it")
        if not (self.intercept or self.terms) or (np.ptp(matrix, axis=0) == 0).any():
            raise ValueError(f"a slope by {self.label} is constant; drop it")
        sums = [np.bincount(codes, column, len(self.levels)) for column in squares.T]
        self.weights = np.maximum(
            np.reshape(sums, (len(self.terms), len(self.levels))), self.scales[:, None] ** 2
        )

    def _combinations(self, frame: pd.DataFrame, allow_new: bool = False) -> pd.MultiIndex:
        """A column that is left out holds one new level."""
        codes = [
            codes_of(frame[name], own, allow_new)
            if name in frame
            else np.full(len(frame), len(own))
            for name, own in self._own.items()
        ]
        return pd.MultiIndex.from_arrays(codes)

    def _named(self, combination: tuple[int, ...]) -> str:
        return ":".join(own[i] for own, i in zip(self._own.values(), combination, strict=True))

    def _codes(self, frame: pd.DataFrame, allow_new: bool = False) -> np.ndarray:
        combinations = self._combinations(frame, allow_new)
        codes = self._seen.get_indexer(combinations)
        if allow_new and (codes < 0).any():
            codes[codes < 0] = len(self.levels) + combinations[codes < 0].factorize()[0]
        if (codes < 0).any():
            unseen = self._named(combinations[codes.argmin()])
            raise ValueError(f"{self.label} has the level {unseen}, which the fit has not seen.")
        return codes

    def _matrix(self, values: Mapping[str, Value], rows: int) -> np.ndarray:
        matrix = self._coding.matrix(values, rows)
        if not np.isfinite(matrix).all():
            raise ValueError(f"A slope by {self.label} is not finite: a logarithm of 0, perhaps.")
        return matrix

    def arrays(self, frame: pd.DataFrame, values: Mapping[str, Value], allow_new: bool) -> Arrays:
        """Each row's level, and the covariates of its slopes. New levels follow the fit's own."""
        found = {self.key: self._codes(frame, allow_new)}
        if self.terms:
            found[self.slope_key] = self._matrix(values, len(frame)) - self._centres
        return found
