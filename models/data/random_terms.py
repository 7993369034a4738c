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
    """One grouping of the predictor `name`. `values` are those of the frame's complete rows.

    Attributes:
        label: The grouping, such as "site:animal".
        key, slope_key: The names of its two `arrays`.
        levels: The labels of the combinations that occur.
        counts: (level,): the complete rows at each, and at least 1.
        intercept: Whether the levels differ in their intercept.
        terms: The labels of the slopes that they differ in.
        scales: (slope,): the root mean square of each centred covariate.
        weights: (slope, level): its sum of squares at each level, and at least one row's worth.
    """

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
        self.key = f"{name}_by_{self.label}"
        self.slope_key = f"{self.key}|slope"
        self._column_levels = {column: levels_of(frame[column]) for column in parsed.grouping}
        grouped_rows = frame.dropna(subset=list(parsed.grouping))
        self._seen = self._combinations(grouped_rows).unique().sort_values()
        self.levels = [self._label_of(combination) for combination in self._seen]
        codes = self._codes(complete)
        self.counts = np.maximum(np.bincount(codes, minlength=len(self.levels)), 1.0)

        self._coding = Coding(parsed.slopes, evaluator, values, len(complete))
        self.terms = self._coding.labels
        # A factor's levels in full, as in (0 + f|g), are an intercept and its contrasts.
        self.intercept = parsed.intercept or any(
            all(reduced for _, reduced in block.factors) for block in self._coding.blocks
        )
        self._measure_slopes(self._matrix(values, len(complete)), codes)

    def _measure_slopes(self, matrix: np.ndarray, codes: np.ndarray) -> None:
        """Set the centres, scales and weights from the covariates (row, slope)."""
        with np.errstate(over="ignore", invalid="ignore"):
            # Slopes are independent of the intercept, so it must not hang on a covariate's zero.
            self._centres = matrix.mean(axis=0) if self.intercept else np.zeros(len(self.terms))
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
        """Each row's codes in the grouping's columns. A column that is left out is a new level."""
        codes = []
        for name, levels in self._column_levels.items():
            if name in frame:
                codes.append(codes_of(frame[name], levels, allow_new))
            else:
                codes.append(np.full(len(frame), len(levels)))
        return pd.MultiIndex.from_arrays(codes)

    def _label_of(self, combination: tuple[int, ...]) -> str:
        pairs = zip(self._column_levels.values(), combination, strict=True)
        return ":".join(levels[code] for levels, code in pairs)

    def _codes(self, frame: pd.DataFrame, allow_new: bool = False) -> np.ndarray:
        """Each row's place in `levels`. New combinations are numbered on from the last."""
        combinations = self._combinations(frame, allow_new)
        codes = self._seen.get_indexer(combinations)
        is_new = codes < 0
        if is_new.any():
            if not allow_new:
                unseen = self._label_of(combinations[is_new.argmax()])
                raise ValueError(
                    f"{self.label} has the level {unseen}, which the fit has not seen."
                )
            codes[is_new] = len(self.levels) + combinations[is_new].factorize()[0]
        return codes

    def _matrix(self, values: Mapping[str, Value], rows: int) -> np.ndarray:
        """The slopes' covariates (row, slope), not centred."""
        matrix = self._coding.matrix(values, rows)
        if not np.isfinite(matrix).all():
            raise ValueError(f"A slope by {self.label} is not finite: a logarithm of 0, perhaps.")
        return matrix

    def arrays(self, frame: pd.DataFrame, values: Mapping[str, Value], allow_new: bool) -> Arrays:
        """Each row's level, and the covariates of its slopes. New levels follow the fit's own."""
        arrays = {self.key: self._codes(frame, allow_new)}
        if self.terms:
            arrays[self.slope_key] = self._matrix(values, len(frame)) - self._centres
        return arrays
