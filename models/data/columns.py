"""What the columns of a design matrix can tell: which follow from others, and which are angles."""

from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import TURN
from circopula.models.data.levels import cells_of

TOLERANCE = 1e-10  # of a column's own standard deviation
MOST_INFLATION = 25.0  # of a variance by the other columns


class Aliases(NamedTuple):
    """The columns that follow from earlier ones: each is the kept ones · weights + its shift."""

    kept: np.ndarray
    weights: np.ndarray
    shifts: np.ndarray

    @classmethod
    def among(cls, matrix: np.ndarray) -> "Aliases":
        means, scales = matrix.mean(axis=0), matrix.std(axis=0)
        scales = np.where(scales > 1e-14 * abs(means), scales, np.inf)
        triangle = np.linalg.qr((matrix - means) / scales / np.sqrt(len(matrix)), mode="r")
        kept, basis = np.zeros(means.size, bool), np.empty((len(triangle), 0))
        for j, column in enumerate(triangle.T):
            rest = column - basis @ (basis.T @ column)
            if (length := np.linalg.norm(rest)) > TOLERANCE:
                kept[j], basis = True, np.column_stack([basis, rest / length])
        weights = np.linalg.pinv(triangle[:, kept]) @ triangle[:, ~kept]
        weights[abs(weights) < np.sqrt(TOLERANCE)] = 0
        weights *= np.nan_to_num(scales[~kept], posinf=0) / scales[kept, None]
        return cls(kept, weights, means[~kept] - means[kept] @ weights)

    def hold(self, matrix: np.ndarray) -> np.ndarray:
        """For which rows: those whose value the kept columns can estimate."""
        implied = matrix[:, self.kept] @ self.weights + self.shifts
        return np.isclose(implied, matrix[:, ~self.kept], rtol=1e-5, atol=1e-6).all(axis=1)


def takes_two_values(matrix: np.ndarray) -> np.ndarray:
    return ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)


def periods_of(matrix: np.ndarray) -> np.ndarray:
    """For each column, what can be added to its coefficient for no change on the full circle.

    It is infinite unless all the values are whole multiples of one step, as 0 and 1 are.
    """
    steps = np.where(matrix == 0, np.inf, abs(matrix)).min(axis=0)
    counts = matrix / steps
    return np.where((abs(counts - counts.round()) < 1e-9).all(axis=0), TURN / steps, np.inf)


def spreads_within_levels(matrix: np.ndarray) -> np.ndarray:
    """Each column's standard deviation; for a slope in some levels alone, that within them."""
    is_level, spreads = takes_two_values(matrix), matrix.std(axis=0)
    cells = cells_of(matrix[:, is_level])
    for j in np.flatnonzero(~is_level):
        used = (np.bincount(cells, matrix[:, j] != 0) > 0)[cells]
        spreads[j] = matrix[used, j].std() or spreads[j]
    return spreads


def stands_apart(matrix: np.ndarray) -> np.ndarray:
    """Whether a coefficient is free of the others, and does not wind round them on a ridge."""
    if not matrix.size:
        return np.ones(0, bool)
    correlations = np.atleast_2d(np.corrcoef(matrix, rowvar=False))
    return abs(np.diag(np.linalg.pinv(correlations, 0.0))) < MOST_INFLATION
