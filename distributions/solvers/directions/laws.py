"""What one set of directions says about its own vectors and about others.

A law is an array (5, point), with the parts of `Vectors`.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.numerics.radial import tilted
from circopula.distributions.solvers.directions.propagation import (
    CAVITY,
    FIRST,
    MEAN,
    SHIFT,
    propagate,
)
from circopula.distributions.solvers.gaussian.dense import SINGULAR

LAWS = "f2 f2 f2 f2 f2"


class Replicate(NamedTuple):
    """One row of `Directions`, as arrays."""

    theta: np.ndarray
    present: np.ndarray
    blur: np.ndarray
    offset: np.ndarray


def replicates(arrays: Sequence[np.ndarray]) -> Iterator[tuple]:
    """Each `Replicate`, with its rows of the batches of correlations that follow the directions."""
    theta, present, blur, offset, *batches = arrays
    for row in range(len(theta)):
        noise = blur[row] * present[row] if blur.size else np.zeros(theta.shape[1])
        own = Replicate(theta[row], present[row], noise, np.array(offset))
        yield own, *(np.array(batch[min(row, len(batch) - 1)]) for batch in batches)


def stacked(rows: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    return tuple(np.stack(rows, axis=1))


@jit
def _filter(theta: np.ndarray, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Each vector given the earlier directions, matching moments after each."""
    size = 2 * theta.size  # a vector's two components lie side by side
    joint, mean, laws = np.zeros((size, size)), np.empty(size), np.empty((5, theta.size))
    for i in range(size):
        mean[i] = offset[i % 2]
        for j in range(i, size, 2):
            joint[i, j] = matrix[i // 2, j // 2]
    for k in range(theta.size):
        at, c, s = 2 * k, math.cos(theta[k]), math.sin(theta[k])
        x, y = mean[at], mean[at + 1]
        xx, xy, yy = joint[at, at], joint[at, at + 1], joint[at + 1, at + 1]
        laws[0, k], laws[1, k], laws[2, k], laws[3, k], laws[4, k] = x, y, xx, xy, yy
        # The component across the direction is 0. What that leaves of the one along it is tilted.
        across = s * s * xx - 2 * c * s * xy + c * c * yy
        slope = (c * s * (yy - xx) + (c * c - s * s) * xy) / across
        along, miss = (xx * yy - xy * xy) / across, s * x - c * y
        shift = (c * x + s * y + slope * miss) / math.sqrt(along)
        _, m, v = tilted(shift)
        first, second = joint[at], joint[at + 1]
        for j in range(at + 2, size):
            aside = c * second[j] - s * first[j]
            first[j], second[j] = aside, c * first[j] + s * second[j] - slope * aside
        for i in range(at + 2, size):
            mean[i] += first[i] * miss / across + second[i] * (m - shift) / math.sqrt(along)
            a, b = first[i] / across, second[i] * (1 - v) / along
            line, one, other = joint[i, i:], first[i:], second[i:]
            for j in range(line.size):
                line[j] -= a * one[j] + b * other[j]
    return laws


class Neighbourhood:
    """The present ones among some points of a replicate, whose correlations are `matrix`."""

    def __init__(self, replicate: Replicate, points: np.ndarray, matrix: np.ndarray) -> None:
        self.kept, self.whole = replicate.present[points], matrix
        self.points, self.offset = points[self.kept], replicate.offset
        self.theta, self.blur = replicate.theta[self.points], replicate.blur[self.points]
        self.unit = np.array([np.cos(self.theta), np.sin(self.theta)])

    def blurred(self) -> np.ndarray:
        return self.whole[np.ix_(self.kept, self.kept)] + np.diag(self.blur)

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        precision, state = self.blurred(), np.empty((FIRST + 2, self.theta.size))
        state[:2], covariance = self.unit, np.empty(precision.shape)
        if propagate(precision, self.offset, state, covariance)[0] == -np.inf:
            raise ValueError(SINGULAR)
        return precision, state, covariance

    def radii(self) -> tuple[np.ndarray, np.ndarray]:
        """Their mean and covariance."""
        _, state, covariance = self._solved
        return state[MEAN], covariance

    def weights(self, cross: np.ndarray) -> np.ndarray:
        """(new, present): for kriging, from the correlations (new, present)."""
        return cross @ self._solved[0]

    def condition(self, cross: np.ndarray) -> np.ndarray:
        """From the correlations (new, point)."""
        (_, state, covariance), cross = self._solved, cross[:, self.kept]
        weights = self.weights(cross)
        rest = 1 - np.vecdot(weights, cross)
        loads = weights * self.unit[:, None]
        spread = loads @ covariance
        means = state[FIRST:] @ cross.T + self.offset[:, None]
        first, second = rest + np.vecdot(spread, loads)
        return np.array([*means, first, np.vecdot(spread[0], loads[1]), second])

    def _with_absent(self, own: np.ndarray) -> np.ndarray:
        laws = np.empty((5, self.kept.size))
        laws[:, self.kept] = own
        if not self.kept.all():
            laws[:, ~self.kept] = self.condition(self.whole[~self.kept])
        return laws

    def sequential(self) -> np.ndarray:
        laws = _filter(self.theta, self.blurred(), self.offset)
        if not (laws[2] * laws[4] > laws[3] ** 2).all():
            raise ValueError(SINGULAR)
        return self._with_absent(laws)

    def leave_one_out(self) -> np.ndarray:
        """The cavity of each radius, with the component across its direction set free too."""
        (precision, state, covariance), (c, s) = self._solved, self.unit
        coupling = precision * (np.outer(c, s) - np.outer(s, c))
        spread = coupling @ covariance
        along, both = state[CAVITY], np.diag(spread) / np.diag(covariance)
        across = np.diag(precision) - np.vecdot(spread, coupling) + both * np.diag(spread)
        pull = state[SHIFT] * np.sqrt(along), s * state[FIRST] - c * state[-1] + both * state[MEAN]
        turn = np.array([[c, -s], [s, c]])
        inverse = np.array([[across, -both], [-both, along]]) / (along * across - both**2)
        means = np.einsum("abk,bck,ck->ak", turn, inverse, np.array(pull))
        matrices = np.einsum("abk,bck,dck->adk", turn, inverse, turn)
        return self._with_absent(np.array([*means, *matrices[0], matrices[1, 1]]))
