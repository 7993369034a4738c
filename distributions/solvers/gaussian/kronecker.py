"""The exact solver for Ω = Ω_time ⊗ Ω_space, without forming Ω.

A replicate is a (time, site) table Z. Wholly absent times and sites drop out of their factor. The
other absent values, the holes, are integrated out through their block of Q = Ω⁻¹.

docs/mathematics.md, "The Kronecker solver", has the formulas. The factors' inverses are `q_time`
and `q_space`, with zeros for what has dropped out. `by_x` is the gradient by x.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import ArrayOp, CompiledOp, Tensor
from circopula.distributions.numerics.lapack import invert_in_place
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.base import NO_BLUR, Scores, Solver, matrix_root
from circopula.distributions.solvers.gaussian.dense import Pairwise, colour, invert, unpack


@jit
def _fill_holes(
    z: np.ndarray, present: np.ndarray, q_time: np.ndarray, q_space: np.ndarray
) -> tuple:
    """Return one replicate's table, with conditional means in its holes.

    After it come the holes' times, their sites, their covariance C, and log|C⁻¹|.
    """
    table = np.zeros((len(q_time), len(q_space)))
    times, sites = np.empty((2, z.size), np.int64)
    holes = 0
    for k in range(z.size):
        time, site = divmod(k, len(q_space))
        if present[k]:
            table[time, site] = z[k]
        elif q_time[time, time] > 0 and q_space[site, site] > 0:
            times[holes], sites[holes] = time, site
            holes += 1

    covariance = np.empty((holes, holes))  # the holes' block of Q, until it is inverted
    for a in range(holes):
        for b in range(holes):
            covariance[a, b] = q_time[times[a], times[b]] * q_space[sites[a], sites[b]]
    log_determinant = invert_in_place(covariance)

    if holes:
        solved = q_time @ table @ q_space
        for a in range(holes):
            for b in range(holes):
                table[times[a], sites[a]] -= covariance[a, b] * solved[times[b], sites[b]]
    return table, times[:holes], sites[:holes], covariance, log_determinant


@jit
def _count_in_use(precision: np.ndarray) -> int:
    """Return the number of a factor's times or sites that have not dropped out."""
    count = 0
    for i in range(len(precision)):
        if precision[i, i] > 0:
            count += 1
    return count


@jit
def _add_factor_gradient(
    scatter: np.ndarray,
    factor: tuple[np.ndarray, np.ndarray],
    other_factor: tuple[np.ndarray, np.ndarray],
    hole_covariance: np.ndarray,
    weight: float,
    by_packed: np.ndarray,
) -> None:
    """Add the gradient by one factor's correlations to `by_packed`.

    Each factor comes as its precision and the holes' indices in it. `scatter` is the filled
    table's part of G, to which this adds the holes' part.
    """
    precision, holes = factor
    other_precision, other_holes = other_factor
    if holes.size:
        hole_rows = np.empty((holes.size, len(precision)))
        inner = hole_covariance.copy()
        for a in range(holes.size):
            for i in range(len(precision)):
                hole_rows[a, i] = precision[holes[a], i]
            for b in range(holes.size):
                inner[a, b] *= other_precision[other_holes[a], other_holes[b]]
        scatter += hole_rows.T @ (inner @ hole_rows)
    repeats = _count_in_use(other_precision)
    pair = 0
    for i in range(len(precision)):
        for j in range(i + 1, len(precision)):
            by_packed[pair] += weight * (scatter[i, j] - repeats * precision[i, j])
            pair += 1


@jit
def _logp(
    z: np.ndarray,
    packed_time: np.ndarray,
    packed_space: np.ndarray,
    present: np.ndarray,
    time_precisions: np.ndarray,
    time_log_determinants: np.ndarray,
    time_group_of: np.ndarray,
    space_precisions: np.ndarray,
    space_log_determinants: np.ndarray,
    space_group_of: np.ndarray,
    weights: np.ndarray,
) -> Arrays:
    """Return the replicates' log-densities.

    Unless `weights` is empty, the gradients of their weighted sum by the first three arguments
    follow. The packed correlations act through the precisions, and only lend their shapes.
    """
    with_gradient = weights.size > 0
    logp = np.empty(len(z))
    by_z = np.empty((weights.size, z.shape[1]))
    by_time = np.zeros((len(packed_time), packed_time.shape[1] if with_gradient else 0))
    by_space = np.zeros((len(packed_space), packed_space.shape[1] if with_gradient else 0))
    for row in range(len(z)):
        q_time = time_precisions[time_group_of[row]]
        q_space = space_precisions[space_group_of[row]]
        table, hole_times, hole_sites, hole_covariance, hole_log_determinant = _fill_holes(
            z[row], present[row], q_time, q_space
        )
        solved_in_space = table @ q_space
        solved = q_time @ solved_in_space
        # A singular factor has none in use, and a log-determinant of ∞. Avoid ∞ × 0 if both are.
        times = max(_count_in_use(q_time), 1)
        sites = max(_count_in_use(q_space), 1)
        deviance = (table * solved).sum() + time_log_determinants[time_group_of[row]] * sites
        deviance += hole_log_determinant
        deviance += space_log_determinants[space_group_of[row]] * times
        logp[row] = -0.5 * deviance
        if not with_gradient:
            continue

        weight = weights[row]
        for k in range(z.shape[1]):
            by_z[row, k] = -weight * present[row, k] * solved[divmod(k, len(q_space))]
        time = q_time, hole_times
        space = q_space, hole_sites
        scatter = solved @ (q_time @ table).T
        by_packed = by_time[min(row, len(by_time) - 1)]
        _add_factor_gradient(scatter, time, space, hole_covariance, weight, by_packed)
        scatter = solved.T @ solved_in_space
        by_packed = by_space[min(row, len(by_space) - 1)]
        _add_factor_gradient(scatter, space, time, hole_covariance, weight, by_packed)
    return logp, by_z, by_time, by_space


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    *arguments, _no_weights = inputs
    _, *gradients = _logp_op(*arguments, cotangents[0])
    return dict(enumerate(gradients))


_logp_op = CompiledOp(_logp, "f2 f2 f2 b2 f3 f1 i1 f3 f1 i1 f1 -> f1 f2 f2 f2", _gradient)


class _Replicate:
    """One table with its factors' inverses and its holes filled, for prediction."""

    def __init__(
        self, z: np.ndarray, present: np.ndarray, q_time: np.ndarray, q_space: np.ndarray
    ) -> None:
        self.present = np.array(present)
        self.q_time = q_time
        self.q_space = q_space
        self.table, self.hole_times, self.hole_sites, self.hole_covariance, _ = self._fill(z)

    def _fill(self, z: np.ndarray) -> tuple:
        return _fill_holes(np.array(z).ravel(), self.present, self.q_time, self.q_space)

    def filled(self, other: np.ndarray) -> np.ndarray:
        """Return another table as if it had this one's holes, with conditional means in them."""
        table, *_ = self._fill(other)
        return table

    def hole_variance(self, time_weights: np.ndarray, site_weights: np.ndarray) -> np.ndarray:
        """Return the variance of time_weights · table · site_weightsᵀ that comes from the holes."""
        variances = []
        for at_one_time in time_weights:
            on_holes = at_one_time[self.hole_times] * site_weights[:, self.hole_sites]
            variances.append(((on_holes @ self.hole_covariance) * on_holes).sum(axis=1))
        return np.array(variances)


def _replicates(data: Sequence[np.ndarray]) -> Iterator[_Replicate]:
    """Yield each replicate of the values of `Kronecker._data`."""
    z, present, time_precisions, _, time_group_of, space_precisions, _, space_group_of = data
    for row in range(len(z)):
        q_time = time_precisions[time_group_of[row]]
        q_space = space_precisions[space_group_of[row]]
        yield _Replicate(z[row], present[row], q_time, q_space)


def _for_replicate(batch: np.ndarray, row: int) -> np.ndarray:
    """Return a copy of a replicate's entry in a batch, whose only entry may serve them all."""
    return np.array(batch[min(row, len(batch) - 1)])


def _as_rows(tables: list[np.ndarray]) -> np.ndarray:
    return np.reshape(tables, (len(tables), -1))


def _condition(time_cross: np.ndarray, space_cross: np.ndarray, *data: np.ndarray) -> Arrays:
    means, variances = [], []
    for row, replicate in enumerate(_replicates(data)):
        to_times = _for_replicate(time_cross, row)
        to_sites = _for_replicate(space_cross, row)
        time_weights = to_times @ replicate.q_time
        site_weights = to_sites @ replicate.q_space
        explained = np.outer(
            (time_weights * to_times).sum(axis=1), (site_weights * to_sites).sum(axis=1)
        )
        means.append(time_weights @ replicate.table @ site_weights.T)
        variances.append(1 - explained + replicate.hole_variance(time_weights, site_weights))
    return _as_rows(means), _as_rows(variances)


def _leave_one_out(*data: np.ndarray) -> Arrays:
    means, variances = [], []
    for replicate in _replicates(data):
        q_time, q_space = replicate.q_time, replicate.q_space
        precision = np.outer(np.diag(q_time), np.diag(q_space))
        precision -= replicate.hole_variance(q_time, q_space)
        variance = 1 / np.where(replicate.present.reshape(precision.shape), precision, 1)
        means.append(replicate.table - q_time @ replicate.table @ q_space * variance)
        variances.append(variance)
    return _as_rows(means), _as_rows(variances)


def _cholesky_in_use(packed: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a factor that have not dropped out, and their Cholesky factor."""
    in_use = np.flatnonzero(np.diag(precision))
    return in_use, np.linalg.cholesky(unpack(packed, len(precision))[np.ix_(in_use, in_use)])


def _sequential(packed_time: np.ndarray, packed_space: np.ndarray, *data: np.ndarray) -> Arrays:
    """Return each value's mean and variance given those before it.

    Holes take one conditional draw, which leaves the residuals independent and normal.
    """
    rng = np.random.default_rng(0)
    means, variances = [], []
    for row, replicate in enumerate(_replicates(data)):
        table = replicate.table
        noise = rng.normal(size=replicate.hole_times.size)
        holes = replicate.hole_times, replicate.hole_sites
        table[holes] += matrix_root(replicate.hole_covariance) @ noise

        times, time_root = _cholesky_in_use(_for_replicate(packed_time, row), replicate.q_time)
        sites, space_root = _cholesky_in_use(_for_replicate(packed_space, row), replicate.q_space)
        in_use = np.ix_(times, sites)
        white = solve_triangular(time_root, table[in_use], lower=True)
        white = solve_triangular(space_root, white.T, lower=True).T
        sd = np.ones(table.shape)
        sd[in_use] = np.outer(np.diag(time_root), np.diag(space_root))
        table[in_use] -= white * sd[in_use]
        means.append(table)
        variances.append(sd**2)
    return _as_rows(means), _as_rows(variances)


def _root_and_weights(
    batches: Sequence[np.ndarray], row: int, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a root of one factor over its old and new points, and its kriging weights.

    `batches` are the correlations among the old points, across, and among the new points.
    """
    packed, cross, packed_new = (_for_replicate(batch, row) for batch in batches)
    among_old = unpack(packed, cross.shape[1])
    among_new = unpack(packed_new, len(cross))
    return matrix_root(np.block([[among_old, cross.T], [cross, among_new]])), cross @ precision


def _simulate(
    packed_time: np.ndarray,
    time_cross: np.ndarray,
    packed_new_time: np.ndarray,
    packed_space: np.ndarray,
    space_cross: np.ndarray,
    packed_new_space: np.ndarray,
    seed: np.ndarray,
    count: np.ndarray,
    *data: np.ndarray,
) -> np.ndarray:
    """Return conditional draws (count, replicate, new point), by Matheron's rule.

    Old and new points are drawn together, and then the mismatch with the data is kriged away.
    """
    in_time = packed_time, time_cross, packed_new_time
    in_space = packed_space, space_cross, packed_new_space
    rng = np.random.default_rng(int(seed))
    draws = []
    for row, replicate in enumerate(_replicates(data)):
        time_root, time_weights = _root_and_weights(in_time, row, replicate.q_time)
        space_root, site_weights = _root_and_weights(in_space, row, replicate.q_space)
        noise = rng.normal(size=(count, len(time_root), len(space_root)))
        fields = time_root @ noise @ space_root.T
        times, sites = replicate.table.shape
        at_old = np.array([replicate.filled(field[:times, :sites]) for field in fields])
        correction = time_weights @ (replicate.table - at_old) @ site_weights.T
        draws.append((fields[:, times:, sites:] + correction).reshape(count, -1))
    return np.stack(draws, axis=1)


def _colour(
    noise: np.ndarray, packed_time: np.ndarray, packed_space: np.ndarray, sites: np.ndarray
) -> np.ndarray:
    """Colour each table's rows in space, and then its columns in time."""
    tables = noise.reshape(len(noise), -1, sites)
    for packed in (packed_space, packed_time):
        for_each_row = packed if len(packed) == 1 else packed.repeat(tables.shape[1], axis=0)
        rows = colour(tables.reshape(-1, tables.shape[2]), for_each_row)
        tables = rows.reshape(tables.shape).transpose(0, 2, 1)
    return tables.reshape(noise.shape)


_DATA = "f2 b2 f3 f1 i1 f3 f1 i1"  # the signature of `Kronecker._data`
_condition_op = ArrayOp(_condition, f"f3 f3 {_DATA} -> f2 f2")
_leave_one_out_op = ArrayOp(_leave_one_out, f"{_DATA} -> f2 f2")
_sequential_op = ArrayOp(_sequential, f"f2 f2 {_DATA} -> f2 f2")
_simulate_op = ArrayOp(_simulate, f"f2 f3 f2 f2 f3 f2 i0 i0 {_DATA} -> f3")
_colour_op = ArrayOp(_colour, "f2 f2 f2 i0 -> f2")


class Factor(Pairwise, Protocol):
    """What `Kronecker` asks of the kernel in time, and of that in space."""

    points: Tensor

    def coincides(self, new: np.ndarray) -> Tensor: ...


class Product(Protocol):
    @property
    def time(self) -> Factor: ...
    @property
    def space(self) -> Factor: ...


def factor_cross(factor: Factor, new: np.ndarray) -> Tensor:
    """Return a factor's correlations (batch, new, own), which are 1 where a point returns.

    A site that returns at another time is the same site, nugget and all.
    """
    return pt.switch(factor.coincides(new), 1.0, factor.cross(new))


class Kronecker(Solver[Product, tuple[np.ndarray, ...]]):
    """New points are a pair (times, sites), and stand for every combination of the two."""

    takes_blur = False  # noise of unequal variance has no Kronecker form

    def _packed(self) -> tuple[Tensor, Tensor]:
        return self.kernel.time.packed(), self.kernel.space.packed()

    def _data(self, scores: Scores) -> list[Tensor]:
        """Return z, `present`, and the three results of `invert` for time and then for space."""
        sites = self.kernel.space.points.shape[0]
        present = pt.as_tensor(scores.present).reshape((scores.present.shape[0], -1, sites))
        packed_time, packed_space = self._packed()
        time_inverse = invert(packed_time, present.any(axis=2), NO_BLUR)
        space_inverse = invert(packed_space, present.any(axis=1), NO_BLUR)
        return [scores.z, scores.present, *time_inverse, *space_inverse]

    def logp(self, scores: Scores) -> Tensor:
        z, *other_data = self._data(scores)
        no_weights = np.empty(0)
        logp, *_ = _logp_op(z, *self._packed(), *other_data, no_weights)
        return logp

    def condition(self, scores: Scores, new: tuple[np.ndarray, ...]) -> tuple[Tensor, Tensor]:
        times, sites = new
        crosses = factor_cross(self.kernel.time, times), factor_cross(self.kernel.space, sites)
        return _condition_op(*crosses, *self._data(scores))

    def simulate(
        self, scores: Scores, new: tuple[np.ndarray, ...], seed: Tensor, count: Tensor
    ) -> Tensor:
        correlations = []
        for factor, points in zip((self.kernel.time, self.kernel.space), new, strict=True):
            correlations += [factor.packed(), factor_cross(factor, points), factor.packed(points)]
        return _simulate_op(*correlations, seed, count, *self._data(scores))

    def colour(self, noise: Tensor) -> Tensor:
        return _colour_op(noise, *self._packed(), self.kernel.space.points.shape[0])

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        return _sequential_op(*self._packed(), *self._data(scores))

    def leave_one_out(self, scores: Scores) -> tuple[Tensor, Tensor]:
        return _leave_one_out_op(*self._data(scores))
