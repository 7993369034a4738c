"""The exact solver for any kernel, in cubic time.

Correlations travel packed: the upper triangle without its diagonal, row by row.
docs/mathematics.md, "The dense solver", has the formulas. `by_x` is the gradient by x.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from circopula.distributions.backend.native import jit, jit_sums
from circopula.distributions.backend.ops import ArrayOp, CompiledOp, Tensor, bypassed
from circopula.distributions.numerics.lapack import invert_in_place
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.base import (
    NO_BLUR,
    Scores,
    Solver,
    group_replicates,
    groups,
    matrix_root,
)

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
"""The row and the column of each packed correlation, for a matrix of a given size."""


@jit
def _invert(packed: np.ndarray, present: np.ndarray, blur: np.ndarray) -> Arrays:
    size = present.shape[1]
    if packed.shape[1] != size * (size - 1) // 2:
        raise ValueError("The number of angles differs from the kernel's size.")
    group_of, leaders = group_replicates(packed, present, blur)
    precision = np.empty((leaders.size, size, size))
    log_determinant = np.empty(leaders.size)
    for group in range(leaders.size):
        row = leaders[group]
        matrix = precision[group]
        # An absent value gets a row of the identity, which leaves the others' inverse alone.
        pair = 0
        for i in range(size):
            correlations = packed[min(row, len(packed) - 1), pair:]
            later_entries = matrix[i, i + 1 :]
            later_present = present[row, i + 1 :]
            for j in range(later_entries.size):
                later_entries[j] = correlations[j] if present[row, i] & later_present[j] else 0.0
            matrix[i, i] = 1 + blur[row, i] if blur.size and present[row, i] else 1.0
            pair += later_entries.size
        log_determinant[group] = invert_in_place(matrix)
        for i in range(size):
            matrix[i, i] *= present[row, i]
    return precision, log_determinant, group_of


invert = CompiledOp(_invert, "f2 b2 f2 -> f3 f1 i1", bypassed)
"""For each group of replicates Ω⁻¹, with zeros for absent values, and log|Ω|; and the groups."""


@jit_sums
def _logp(
    z: np.ndarray,
    packed: np.ndarray,
    blur: np.ndarray,
    precision: np.ndarray,
    log_determinant: np.ndarray,
    group_of: np.ndarray,
) -> Arrays:
    """Return each replicate's log-density, and its a = Ω⁻¹z.

    `packed` and `blur` act through `precision`; they are here to receive their gradients.
    """
    logp = np.empty(len(z))
    solved = np.empty(z.shape)
    for row in range(len(z)):
        matrix = precision[group_of[row]]
        values = z[row]
        quadratic = 0.0
        for i in range(values.size):
            total = 0.0
            for j in range(values.size):
                total += matrix[i, j] * values[j]
            solved[row, i] = total
            quadratic += total * values[i]
        logp[row] = -0.5 * (quadratic + log_determinant[group_of[row]])
    return logp, solved


@jit
def _reverse(
    weights: np.ndarray,
    solved: np.ndarray,
    packed: np.ndarray,
    blur: np.ndarray,
    precision: np.ndarray,
    group_of: np.ndarray,
) -> Arrays:
    """Return the gradients by z, `packed` and the blur of the weighted log-densities."""
    by_z = np.empty(solved.shape)
    by_packed = np.zeros(packed.shape)
    by_blur = np.empty(blur.shape)
    for row in range(len(solved)):
        matrix = precision[group_of[row]]
        weight = weights[row]
        pair = 0
        for i in range(solved.shape[1]):
            a = solved[row, i]
            later_a = solved[row, i + 1 :]
            later_precision = matrix[i, i + 1 :]
            by_pairs = by_packed[min(row, len(packed) - 1), pair:]
            for j in range(later_a.size):
                by_pairs[j] += weight * (a * later_a[j] - later_precision[j])
            pair += later_a.size
            by_z[row, i] = -weight * a
            if blur.size:
                by_blur[row, i] = weight * (a * a - matrix[i, i]) / 2
    return by_z, by_packed, by_blur


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    _, packed, blur, precision, _, group_of = inputs
    _, solved = outputs
    return dict(enumerate(_reverse_op(cotangents[0], solved, packed, blur, precision, group_of)))


_reverse_op = CompiledOp(_reverse, "f1 f2 f2 f2 f3 i1 -> f2 f2 f2")
_logp_op = CompiledOp(_logp, "f2 f2 f2 f3 f1 i1 -> f1 f2", _gradient)


@jit
def unpack(packed: np.ndarray, size: int) -> np.ndarray:
    """Return the whole correlation matrix (size, size)."""
    matrix = np.eye(size)
    pair = 0
    for i in range(size):
        for j in range(i + 1, size):
            matrix[i, j] = matrix[j, i] = packed[pair]
            pair += 1
    return matrix


class _Group(NamedTuple):
    """Replicates that share a covariance."""

    batch: int
    """The place of their kernel in its batch."""
    rows: np.ndarray
    known: np.ndarray
    """The points that are present in them."""
    factor: np.ndarray
    """The lower Cholesky factor L of those points' covariance."""

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        """Where their present values lie in an array (replicate, point)."""
        return np.ix_(self.rows, self.known)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Return L⁻¹ valuesᵀ, for values (any, known point)."""
        return solve_triangular(self.factor, values.T, lower=True, check_finite=False)

    def krige(self, z: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means (row, new point), and R = L⁻¹ωᵀ. The data explain the covariance RᵀR."""
        whitened_cross = self.whiten(cross[self.batch][:, self.known])
        return self.whiten(z[self.places]).T @ whitened_cross, whitened_cross


def _factorised_groups(
    packed: np.ndarray, present: np.ndarray, blur: np.ndarray
) -> Iterator[_Group]:
    group_of, leaders = groups.run(packed, present, blur)
    for group, row in enumerate(leaders):
        batch = min(row, len(packed) - 1)
        known = np.flatnonzero(present[row])
        matrix = unpack(np.array(packed[batch]), present.shape[1])
        if known.size < len(matrix):
            matrix = matrix[np.ix_(known, known)]
        if blur.size:
            matrix += np.diag(blur[row, known])
        try:
            factor = cholesky(matrix, lower=True, check_finite=False)
        except LinAlgError:
            raise ValueError(SINGULAR) from None
        yield _Group(batch, np.flatnonzero(group_of == group), known, factor)


def _condition(
    z: np.ndarray, present: np.ndarray, blur: np.ndarray, packed: np.ndarray, cross: np.ndarray
) -> Arrays:
    mean, variance = np.empty((2, len(z), cross.shape[1]))
    for group in _factorised_groups(packed, present, blur):
        mean[group.rows], whitened_cross = group.krige(z, cross)
        variance[group.rows] = 1 - np.einsum("ij,ij->j", whitened_cross, whitened_cross)
    return mean, variance


def _simulate(
    z: np.ndarray,
    present: np.ndarray,
    blur: np.ndarray,
    packed: np.ndarray,
    cross: np.ndarray,
    packed_new: np.ndarray,
    seed: np.ndarray,
    count: np.ndarray,
) -> np.ndarray:
    new_points = cross.shape[1]
    draws = np.random.default_rng(int(seed)).normal(size=(count, len(z), new_points))
    for group in _factorised_groups(packed, present, blur):
        mean, whitened_cross = group.krige(z, cross)
        among_new = unpack(np.array(packed_new[group.batch]), new_points)
        root = matrix_root(among_new - whitened_cross.T @ whitened_cross)
        draws[:, group.rows] = mean + draws[:, group.rows] @ root.T
    return draws


def colour(noise: np.ndarray, packed: np.ndarray) -> np.ndarray:
    """Turn independent standard normals (replicate, point) into draws from N(0, Ω)."""
    draws = np.empty(noise.shape)
    for group in _factorised_groups(packed, np.ones(noise.shape, bool), NO_BLUR):
        draws[group.places] = noise[group.places] @ group.factor.T
    return draws


def _sequential(z: np.ndarray, present: np.ndarray, blur: np.ndarray, packed: np.ndarray) -> Arrays:
    mean = np.zeros(z.shape)
    variance = np.ones(z.shape)
    for group in _factorised_groups(packed, present, blur):
        values = z[group.places]
        sd = np.diag(group.factor)
        mean[group.places] = values - group.whiten(values).T * sd
        variance[group.places] = sd**2
    return mean, variance


_condition_op = ArrayOp(_condition, "f2 b2 f2 f2 f3 -> f2 f2")
_simulate_op = ArrayOp(_simulate, "f2 b2 f2 f2 f3 f2 i0 i0 -> f3")
_colour_op = ArrayOp(colour, "f2 f2 -> f2")
_sequential_op = ArrayOp(_sequential, "f2 b2 f2 f2 -> f2 f2")


class Pairwise(Protocol):
    """What `Dense` asks of a kernel. `Kernel` describes the methods."""

    def packed(self, new: np.ndarray | None = None) -> Tensor: ...
    def cross(self, new: np.ndarray) -> Tensor: ...


class Dense(Solver[Pairwise, np.ndarray]):
    def logp(self, scores: Scores) -> Tensor:
        packed = self.kernel.packed()
        inverse = invert(packed, scores.present, scores.blur)
        logp, _ = _logp_op(scores.z, packed, scores.blur, *inverse)
        return logp

    def condition(self, scores: Scores, new: np.ndarray) -> tuple[Tensor, Tensor]:
        return _condition_op(*scores, self.kernel.packed(), self.kernel.cross(new))

    def simulate(self, scores: Scores, new: np.ndarray, seed: Tensor, count: Tensor) -> Tensor:
        correlations = self.kernel.packed(), self.kernel.cross(new), self.kernel.packed(new)
        return _simulate_op(*scores, *correlations, seed, count)

    def colour(self, noise: Tensor) -> Tensor:
        return _colour_op(noise, self.kernel.packed())

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        return _sequential_op(*scores, self.kernel.packed())
