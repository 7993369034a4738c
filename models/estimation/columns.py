"""Going through the variables of a table of angles, whether it has one or several."""

import numpy as np

from circopula.models.data.angles import Angles

type Column = tuple
"""The index of a variable: `(k,)` among several, and `()` for a lone one.

In both cases `radians[:, *column]` are its angles, and `periods[column]` is its period.
"""


def circular_columns(angles: Angles) -> list[Column]:
    """The indices of the variables that are angles, and not linear."""
    return [tuple(column) for column in np.argwhere(~np.isnan(angles.periods))]


def values_and_periods(angles: Angles) -> list[tuple[np.ndarray, float]]:
    """Each variable's values as a vector with its gaps, and its period (NaN if it is linear)."""
    columns = angles.radians.T if angles.periods.ndim else [angles.radians.ravel()]
    return list(zip(columns, np.atleast_1d(angles.periods), strict=True))


def nearest_neighbours(angles: Angles) -> list[tuple[np.ndarray, np.ndarray]]:
    """The indices of the points in the classes "lag 1" and "neighbour 1", where they exist."""
    return [pairs for name, pairs in angles.neighbour_pairs().items() if name.endswith(" 1")]
