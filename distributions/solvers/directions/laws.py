"""What one set of directions says about its own vectors and about others.

A law is an array (5, point), with the parts of `Vectors`. The formulas are those of
docs/mathematics.md, "The sweeps on a dense matrix".
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.numerics.radial import tilted
from circopula.distributions.solvers.directions.propagation import (
    CAVITY_PRECISION,
    CAVITY_SHIFT,
    COSINE,
    FIRST,
    MEAN,
    SECOND,
    SINE,
    STATE_ROWS,
    propagate,
)
from circopula.distributions.solvers.gaussian.dense import SINGULAR


class Replicate(NamedTuple):
    """One row of `Directions`, as arrays."""

    theta: np.ndarray
    present: np.ndarray
    blur: np.ndarray
    offset: np.ndarray


def replicates(arrays: Sequence[np.ndarray]) -> Iterator[tuple]:
    """Yield each `Replicate`, followed by its row of every further array.

    The arrays are the parts of `Directions`, and then batches of correlations.
    """
    theta, present, blur, offset, *batches = arrays
    for row in range(len(theta)):
        row_blur = blur[row] * present[row] if blur.size else np.zeros(theta.shape[1])
        correlations = [np.array(batch[min(row, len(batch) - 1)]) for batch in batches]
        yield Replicate(theta[row], present[row], row_blur, np.array(offset)), *correlations


def stacked(rows: list[np.ndarray]) -> Arrays:
    """Turn each replicate's array (part, point) into each part's array (replicate, point)."""
    return tuple(np.stack(rows, axis=1))


@jit
def _sequential_laws(theta: np.ndarray, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the law of each vector given the earlier directions, matching moments after each."""
    # The joint law of all the vectors, whose two components lie side by side. Upper triangle only.
    size = 2 * theta.size
    mean, covariance = np.empty(size), np.zeros((size, size))
    for i in range(size):
        mean[i] = offset[i % 2]
        for j in range(i, size, 2):
            covariance[i, j] = matrix[i // 2, j // 2]

    laws = np.empty((5, theta.size))
    for k in range(theta.size):
        at = 2 * k
        x, y = mean[at], mean[at + 1]
        xx, xy, yy = covariance[at, at], covariance[at, at + 1], covariance[at + 1, at + 1]
        laws[0, k], laws[1, k], laws[2, k], laws[3, k], laws[4, k] = x, y, xx, xy, yy

        # The component across the direction is 0. Given that, the one along it is weighted by r₊.
        c, s = math.cos(theta[k]), math.sin(theta[k])
        across_variance = s * s * xx - 2 * c * s * xy + c * c * yy
        across_residual = s * x - c * y
        shear = (c * s * (yy - xx) + (c * c - s * s) * xy) / across_variance
        along_variance = (xx * yy - xy * xy) / across_variance
        shift = (c * x + s * y + shear * across_residual) / math.sqrt(along_variance)
        _, m, v = tilted(shift)

        # This vector's two rows become the later ones' covariances with those two components.
        with_across, with_along = covariance[at], covariance[at + 1]
        for j in range(at + 2, size):
            with_x, with_y = covariance[at, j], covariance[at + 1, j]
            across = c * with_y - s * with_x
            with_across[j] = across
            with_along[j] = c * with_x + s * with_y - shear * across
        for i in range(at + 2, size):
            from_across = with_across[i] * across_residual / across_variance
            from_along = with_along[i] * (m - shift) / math.sqrt(along_variance)
            mean[i] += from_across + from_along
            across_gain = with_across[i] / across_variance
            along_gain = with_along[i] * (1 - v) / along_variance
            line, across_line, along_line = covariance[i, i:], with_across[i:], with_along[i:]
            for j in range(line.size):
                line[j] -= across_gain * across_line[j] + along_gain * along_line[j]
    return laws


class _FixedPoint(NamedTuple):
    """What `propagate` leaves."""

    precision: np.ndarray
    state: np.ndarray
    covariance: np.ndarray


class Neighbourhood:
    """The directions at some points of a replicate, whose correlations are `matrix`.

    `present` and `matrix` cover all of those points, and the other attributes the present ones.
    """

    def __init__(self, replicate: Replicate, points: np.ndarray, matrix: np.ndarray) -> None:
        self.present = replicate.present[points]
        self.matrix = matrix
        self.points = points[self.present]
        self.offset = replicate.offset
        self.theta = replicate.theta[self.points]
        self.blur = replicate.blur[self.points]
        self.unit_vectors = np.array([np.cos(self.theta), np.sin(self.theta)])

    def _blurred_matrix(self) -> np.ndarray:
        return self.matrix[np.ix_(self.present, self.present)] + np.diag(self.blur)

    @cached_property
    def _fixed_point(self) -> _FixedPoint:
        precision = self._blurred_matrix()  # `propagate` inverts it in place
        state = np.empty((STATE_ROWS, self.theta.size))
        state[COSINE], state[SINE] = self.unit_vectors
        covariance = np.empty(precision.shape)
        logp, _ = propagate(precision, self.offset, state, covariance)
        if logp == -np.inf:
            raise ValueError(SINGULAR)
        return _FixedPoint(precision, state, covariance)

    def radii(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of the radii."""
        return self._fixed_point.state[MEAN], self._fixed_point.covariance

    def weights(self, cross: np.ndarray) -> np.ndarray:
        """Return the kriging weights (new, present) for correlations of the same shape."""
        return cross @ self._fixed_point.precision

    def condition(self, cross: np.ndarray) -> np.ndarray:
        """Return the law at new points, from their correlations (new, point) with these."""
        _, state, covariance = self._fixed_point
        cross = cross[:, self.present]
        weights = self.weights(cross)
        means = state[FIRST : SECOND + 1] @ cross.T + self.offset[:, None]
        # Each component is linear in the radii, plus an independent kriging error.
        kriging_variance = 1 - np.vecdot(weights, cross)
        by_radii = weights * self.unit_vectors[:, None]
        with_radii = by_radii @ covariance
        xx, yy = kriging_variance + np.vecdot(with_radii, by_radii)
        xy = np.vecdot(with_radii[0], by_radii[1])
        return np.array([*means, xx, xy, yy])

    def _with_absent(self, present_laws: np.ndarray) -> np.ndarray:
        """Add the absent points, each given all the present ones."""
        laws = np.empty((5, self.present.size))
        laws[:, self.present] = present_laws
        if not self.present.all():
            laws[:, ~self.present] = self.condition(self.matrix[~self.present])
        return laws

    def sequential(self) -> np.ndarray:
        """Return the law of each point given the earlier ones."""
        laws = _sequential_laws(self.theta, self._blurred_matrix(), self.offset)
        _, _, xx, xy, yy = laws
        if not (xx * yy > xy**2).all():
            raise ValueError(SINGULAR)
        return self._with_absent(laws)

    def leave_one_out(self) -> np.ndarray:
        """Return the law of each point given the others.

        It is the cavity of its radius, with the component across its direction set free too.
        """
        precision, state, covariance = self._fixed_point
        c, s = self.unit_vectors
        coupling = precision * (np.outer(c, s) - np.outer(s, c))  # K
        coupled = coupling @ covariance

        # The precision [[along, mixed], [mixed, across]], and its product with the mean.
        along = state[CAVITY_PRECISION]
        mixed = np.diag(coupled) / np.diag(covariance)
        across = np.diag(precision) - np.vecdot(coupled, coupling) + mixed * np.diag(coupled)
        linear_along = state[CAVITY_SHIFT] * np.sqrt(along)
        linear_across = s * state[FIRST] - c * state[SECOND] + mixed * state[MEAN]

        inverse = np.array([[across, -mixed], [-mixed, along]]) / (along * across - mixed**2)
        rotation = np.array([[c, -s], [s, c]])
        linear = np.array([linear_along, linear_across])
        x, y = np.einsum("abk,bck,ck->ak", rotation, inverse, linear)
        (xx, xy), (_, yy) = np.einsum("abk,bck,dck->adk", rotation, inverse, rotation)
        return self._with_absent(np.array([x, y, xx, xy, yy]))
