"""The exact solver for any kernel, in cubic time.

Correlations travel packed: the upper triangle without its diagonal, row by row.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from circopula.distributions.backend.native import jit, jit_sums
from circopula.distributions.backend.ops import ArrayOp, CompiledOp, Tensor, bypassed
from circopula.distributions.numerics.lapack import invert_in_place
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.base import Scores, Solver, group_replicates, matrix_root

SINGULAR = (
    "The correlation matrix is singular or not positive definite. "
    "Repeated or very close sites and very smooth kernels need a nugget."
)


@jit
def _pair_indices(size: int) -> Arrays:
    first, second = np.empty((2, size * (size - 1) // 2), np.int64)
    pair = 0
    for i in range(size):
        for j in range(i + 1, size):
            first[pair], second[pair] = i, j
            pair += 1
    return first, second


pair_indices = CompiledOp(_pair_indices, "i0 -> i1 i1")


@jit
def _invert(packed: np.ndarray, present: np.ndarray, blur: np.ndarray) -> Arrays:
    size = present.shape[1]
    if packed.shape[1] != size * (size - 1) // 2:
        raise ValueError("The number of angles differs from the kernel's size.")
    group, leaders = group_replicates(present, len(packed) == 1 and blur.size == 0)
    precision, log_determinant = np.empty((leaders.size, size, size)), np.empty(leaders.size)
    for g in range(leaders.size):
        row, matrix, pair = leaders[g], precision[g], 0
        for i in range(size):
            source, target = packed[min(row, len(packed) - 1), pair:], matrix[i, i + 1 :]
            others = present[row, i + 1 :]
            for j in range(target.size):
                target[j] = source[j] if present[row, i] & others[j] else 0.0
            matrix[i, i] = 1 + blur[row, i] if blur.size and present[row, i] else 1.0
            pair += target.size
        log_determinant[g] = invert_in_place(matrix)
        for i in range(size):
            matrix[i, i] *= present[row, i]
    return precision, log_determinant, group


invert = CompiledOp(_invert, "f2 b2 f2 -> f3 f1 i1", bypassed)
"""For each group of replicates Ω⁻¹, with zeros for absent values, and log|Ω|; and the groups."""


@jit_sums
def _logp(
    z: np.ndarray,
    packed: np.ndarray,
    blur: np.ndarray,
    precision: np.ndarray,
    log_determinant: np.ndarray,
    group: np.ndarray,
) -> Arrays:
    # `packed` and `blur` act through `precision`; they are here to receive their gradients.
    logp, solved = np.empty(len(z)), np.empty(z.shape)
    for row in range(len(z)):
        matrix, values, quadratic = precision[group[row]], z[row], 0.0
        for i in range(values.size):
            total = 0.0
            for j in range(values.size):
                total += matrix[i, j] * values[j]
            solved[row, i] = total
            quadratic += total * values[i]
        logp[row] = -0.5 * (quadratic + log_determinant[group[row]])
    return logp, solved


@jit
def _reverse(
    weight: np.ndarray,
    solved: np.ndarray,
    packed: np.ndarray,
    blur: np.ndarray,
    precision: np.ndarray,
    group: np.ndarray,
) -> Arrays:
    by_z, by_packed, by_blur = np.empty(solved.shape), np.zeros(packed.shape), np.empty(blur.shape)
    for row in range(len(solved)):
        matrix, scale, pair = precision[group[row]], weight[row], 0
        for i in range(solved.shape[1]):
            own, others, line = solved[row, i], solved[row, i + 1 :], matrix[i, i + 1 :]
            target = by_packed[min(row, len(packed) - 1), pair:]
            for j in range(others.size):
                target[j] += scale * (own * others[j] - line[j])
            pair += others.size
            by_z[row, i] = -scale * own
            if blur.size:
                by_blur[row, i] = scale * (own * own - matrix[i, i]) / 2
    return by_z, by_packed, by_blur


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    _, packed, blur, precision, _, group = inputs
    return dict(enumerate(_reverse_op(cotangents[0], outputs[1], packed, blur, precision, group)))


_reverse_op = CompiledOp(_reverse, "f1 f2 f2 f2 f3 i1 -> f2 f2 f2")
_logp_op = CompiledOp(_logp, "f2 f2 f2 f3 f1 i1 -> f1 f2", _gradient)


@jit
def unpack(packed: np.ndarray, size: int) -> np.ndarray:
    """The correlation matrix."""
    matrix, pair = np.eye(size), 0
    for i in range(size):
        for j in range(i + 1, size):
            matrix[i, j] = matrix[j, i] = packed[pair]
            pair += 1
    return matrix


def _factors(
    packed: np.ndarray, present: np.ndarray, blur: np.ndarray
) -> Iterator[tuple[int, tuple[np.ndarray, ...], np.ndarray]]:
    """For each group: its kernel in the batch, the index of its values, its Cholesky factor."""
    group, leaders = group_replicates(np.array(present), len(packed) == 1 and blur.size == 0)
    for g, row in enumerate(leaders):
        batch, known = min(row, len(packed) - 1), np.flatnonzero(present[row])
        matrix = unpack(np.array(packed[batch]), present.shape[1])
        if known.size < len(matrix):
            matrix = matrix[np.ix_(known, known)]
        if blur.size:
            matrix += np.diag(blur[row, known])
        try:
            factor = cholesky(matrix, lower=True, check_finite=False)
        except LinAlgError:
            raise ValueError(SINGULAR) from None
        yield batch, np.ix_(np.flatnonzero(group == g), known), factor


def _solve(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    return solve_triangular(factor, values, lower=True, check_finite=False)


def _kriging(scores: Sequence, packed: np.ndarray, cross: np.ndarray) -> Iterator[tuple]:
    z, present, blur = scores
    for batch, (rows, known), factor in _factors(packed, present, blur):
        reach = _solve(factor, cross[batch][:, known.ravel()].T)
        yield batch, rows.ravel(), _solve(factor, z[rows, known].T).T @ reach, reach


def _condition(*arrays: np.ndarray) -> Arrays:
    *scores, packed, cross = arrays
    mean, variance = np.empty((2, len(scores[0]), cross.shape[1]))
    for _, rows, kriged, reach in _kriging(scores, packed, cross):
        mean[rows], variance[rows] = kriged, 1 - np.einsum("ij,ij->j", reach, reach)
    return mean, variance


def _simulate(*arrays: np.ndarray) -> np.ndarray:
    *scores, packed, cross, among, seed, count = arrays
    draws = np.random.default_rng(int(seed)).normal(size=(count, len(scores[0]), cross.shape[1]))
    for batch, rows, mean, reach in _kriging(scores, packed, cross):
        root = matrix_root(unpack(np.array(among[batch]), cross.shape[1]) - reach.T @ reach)
        draws[:, rows] = mean + draws[:, rows] @ root.T
    return draws


def colour(noise: np.ndarray, packed: np.ndarray) -> np.ndarray:
    draws = np.empty(noise.shape)
    for _, index, factor in _factors(packed, np.ones(noise.shape, bool), np.empty(0)):
        draws[index] = noise[index] @ factor.T
    return draws


def _sequential(z: np.ndarray, present: np.ndarray, blur: np.ndarray, packed: np.ndarray) -> Arrays:
    mean, variance = np.zeros(z.shape), np.ones(z.shape)
    for _, index, factor in _factors(packed, present, blur):
        mean[index] = z[index] - _solve(factor, z[index].T).T * np.diag(factor)
        variance[index] = np.diag(factor) ** 2
    return mean, variance


class Pairwise(Protocol):
    def packed(self, new: np.ndarray | None = None) -> Tensor: ...
    def cross(self, new: np.ndarray) -> Tensor: ...


class Dense(Solver[Pairwise, np.ndarray]):
    def logp(self, scores: Scores) -> Tensor:
        packed = self.kernel.packed()
        return _logp_op(scores.z, packed, scores.blur, *invert(packed, *scores[1:]))[0]

    def condition(self, scores: Scores, new: np.ndarray) -> tuple[Tensor, Tensor]:
        op = ArrayOp(_condition, "f2 b2 f2 f2 f3 -> f2 f2")
        return op(*scores, self.kernel.packed(), self.kernel.cross(new))

    def simulate(self, scores: Scores, new: np.ndarray, seed: Tensor, count: Tensor) -> Tensor:
        op, kernel = ArrayOp(_simulate, "f2 b2 f2 f2 f3 f2 i0 i0 -> f3"), self.kernel
        return op(*scores, kernel.packed(), kernel.cross(new), kernel.packed(new), seed, count)

    def colour(self, noise: Tensor) -> Tensor:
        return ArrayOp(colour, "f2 f2 -> f2")(noise, self.kernel.packed())

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        return ArrayOp(_sequential, "f2 b2 f2 f2 -> f2 f2")(*scores, self.kernel.packed())
