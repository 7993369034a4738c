"""Properties of a design matrix's columns: collinearity, spread, and periodic coefficients.

Every `matrix` here is (row, column), without an intercept.
"""

from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import TURN
from circopula.models.data.levels import cells_of

# The limits in this file are chosen, not measured.
# A column is collinear if earlier ones leave less than this share of its standard deviation.
# It is small, so that only what is collinear to rounding error is refused.
COLLINEAR_RESIDUAL = 1e-10
# A column is constant if its standard deviation is below this share of its mean: about 45 times
# the precision of a double.
CONSTANT_SPREAD = 1e-14
# A ratio this close to a whole number is one: above rounding error, and below any real difference.
WHOLE_TOLERANCE = 1e-9
# The variance inflation factor from which a coefficient is tied to the others. At 25 they make
# its standard error five times as large.
MOST_INFLATION = 25.0


class Aliases(NamedTuple):
    """The columns that follow from earlier ones: dropped = kept @ weights + shifts."""

    kept: np.ndarray
    """(column,): True for those that do not follow from earlier ones."""
    weights: np.ndarray
    """(kept, dropped)"""
    shifts: np.ndarray
    """(dropped,)"""

    @classmethod
    def among(cls, matrix: np.ndarray) -> "Aliases":
        means, scales = matrix.mean(axis=0), matrix.std(axis=0)
        # An infinite scale turns a constant column into zeros, so that it is dropped.
        scales = np.where(scales > CONSTANT_SPREAD * abs(means), scales, np.inf)
        # R of the QR decomposition has the same linear relations as the matrix, in fewer rows.
        triangle = np.linalg.qr((matrix - means) / scales / np.sqrt(len(matrix)), mode="r")
        kept = _independent_columns(triangle)
        weights = np.linalg.pinv(triangle[:, kept]) @ triangle[:, ~kept]
        weights[abs(weights) < np.sqrt(COLLINEAR_RESIDUAL)] = 0
        weights *= np.nan_to_num(scales[~kept], posinf=0) / scales[kept, None]
        return cls(kept, weights, means[~kept] - means[kept] @ weights)

    def hold(self, matrix: np.ndarray) -> np.ndarray:
        """Whether each row obeys the same relations, so that the kept columns can estimate it."""
        implied = matrix[:, self.kept] @ self.weights + self.shifts
        return np.isclose(implied, matrix[:, ~self.kept], rtol=1e-5, atol=1e-6).all(axis=1)


def _independent_columns(standardised: np.ndarray) -> np.ndarray:
    """Whether each column lies outside the span of those before it, by Gram–Schmidt."""
    is_independent = np.zeros(standardised.shape[1], bool)
    basis = np.empty((len(standardised), 0))
    for j, column in enumerate(standardised.T):
        residual = column - basis @ (basis.T @ column)
        length = np.linalg.norm(residual)
        if length > COLLINEAR_RESIDUAL:
            is_independent[j] = True
            basis = np.column_stack([basis, residual / length])
    return is_independent


def takes_two_values(matrix: np.ndarray) -> np.ndarray:
    """Whether each column has at most two values, as the indicator of a level does."""
    return ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)


def periods_of(matrix: np.ndarray) -> np.ndarray:
    """For each column, what can be added to its coefficient for no change on the full circle.

    It is infinite unless all the values are whole multiples of one step, as 0 and 1 are.
    """
    steps = np.where(matrix == 0, np.inf, abs(matrix)).min(axis=0)
    multiples = matrix / steps
    are_whole = (abs(multiples - multiples.round()) < WHOLE_TOLERANCE).all(axis=0)
    return np.where(are_whole, TURN / steps, np.inf)


def spreads_within_levels(matrix: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, over the combinations of levels where it is not all zero.

    So the slope of one level, as in `site:x`, is measured by the spread of x at that site.
    """
    is_level = takes_two_values(matrix)
    cells = cells_of(matrix[:, is_level])
    spreads = matrix.std(axis=0)
    for j in np.flatnonzero(~is_level):
        cell_is_used = np.bincount(cells, matrix[:, j] != 0) > 0
        spreads[j] = matrix[cell_is_used[cells], j].std() or spreads[j]
    return spreads


def stands_apart(matrix: np.ndarray) -> np.ndarray:
    """Whether each column is far from collinear, so that its coefficient is not on a ridge."""
    if not matrix.size:
        return np.ones(0, bool)
    correlations = np.atleast_2d(np.corrcoef(matrix, rowvar=False))
    variance_inflation = abs(np.diag(np.linalg.pinv(correlations, 0.0)))
    return variance_inflation < MOST_INFLATION
