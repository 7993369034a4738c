"""The exact solver for Ω = Ω_time ⊗ Ω_space, without forming Ω.

A replicate is a (time, site) table. Wholly absent times and sites drop out of their factor. The
other absent values, the holes, are integrated out through their block of Q = Ω⁻¹.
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
def _fill_holes(z: np.ndarray, present: np.ndarray, time: np.ndarray, space: np.ndarray) -> tuple:
    """The table with conditional means in its holes; their times, sites, covariance and log|Q|."""
    table, holes, count = np.zeros((len(time), len(space))), np.empty((2, z.size), np.int64), 0
    for k in range(z.size):
        t, s = divmod(k, len(space))
        if present[k]:
            table[t, s] = z[k]
        elif time[t, t] > 0 and space[s, s] > 0:
            holes[0, count], holes[1, count] = t, s
            count += 1
    times, sites, covariance = holes[0, :count], holes[1, :count], np.empty((count, count))
    for a in range(count):
        for b in range(count):
            covariance[a, b] = time[times[a], times[b]] * space[sites[a], sites[b]]
    log_determinant = invert_in_place(covariance)
    if count:
        pull = time @ table @ space
        for a in range(count):
            for b in range(count):
                table[times[a], sites[a]] -= covariance[a, b] * pull[times[b], sites[b]]
    return table, times, sites, covariance, log_determinant


@jit
def _factor_gradient(
    scatter: np.ndarray,
    own: tuple[np.ndarray, np.ndarray],
    other: tuple[np.ndarray, np.ndarray],
    covariance: np.ndarray,
    weight: float,
    out: np.ndarray,
) -> None:
    """Add one factor's packed gradient. Each factor comes as its precision and its holes."""
    (precision, holes), (other_precision, other_holes) = own, other
    if holes.size:
        lines, inner = np.empty((holes.size, len(precision))), covariance.copy()
        for a in range(holes.size):
            for i in range(len(precision)):
                lines[a, i] = precision[holes[a], i]
            for b in range(holes.size):
                inner[a, b] *= other_precision[other_holes[a], other_holes[b]]
        scatter += lines.T @ (inner @ lines)
    repeats, pair = _in_use(other_precision), 0
    for i in range(len(precision)):
        for j in range(i + 1, len(precision)):
            out[pair] += weight * (scatter[i, j] - repeats * precision[i, j])
            pair += 1


@jit
def _in_use(precision: np.ndarray) -> int:
    count = 0
    for i in range(len(precision)):
        count += precision[i, i] > 0
    return count


@jit
def _logp(
    z: np.ndarray,
    packed_time: np.ndarray,
    packed_space: np.ndarray,
    present: np.ndarray,
    times: np.ndarray,
    time_determinant: np.ndarray,
    time_group: np.ndarray,
    spaces: np.ndarray,
    space_determinant: np.ndarray,
    space_group: np.ndarray,
    weight: np.ndarray,
) -> Arrays:
    """Log-densities; given a `weight` for each, the gradients of their weighted sum too."""
    logp, by_z = np.empty(len(z)), np.empty((weight.size, z.shape[1]))
    by_time = np.zeros((len(packed_time), packed_time.shape[1] if weight.size else 0))
    by_space = np.zeros((len(packed_space), packed_space.shape[1] if weight.size else 0))
    for row in range(len(z)):
        time, space = times[time_group[row]], spaces[space_group[row]]
        table, at_time, at_site, covariance, total = _fill_holes(z[row], present[row], time, space)
        across = table @ space
        solved = time @ across
        total += (table * solved).sum() + time_determinant[time_group[row]] * max(_in_use(space), 1)
        logp[row] = -0.5 * (total + space_determinant[space_group[row]] * max(_in_use(time), 1))
        if weight.size:
            for k in range(z.shape[1]):
                by_z[row, k] = -weight[row] * present[row, k] * solved[divmod(k, len(space))]
            first, second, scale = (time, at_time), (space, at_site), weight[row]
            out = by_time[min(row, len(by_time) - 1)]
            _factor_gradient(solved @ (time @ table).T, first, second, covariance, scale, out)
            out = by_space[min(row, len(by_space) - 1)]
            _factor_gradient(solved.T @ across, second, first, covariance, scale, out)
    return logp, by_z, by_time, by_space


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    return dict(enumerate(_logp_op(*inputs[:-1], cotangents[0])[1:]))


_logp_op = CompiledOp(_logp, "f2 f2 f2 b2 f3 f1 i1 f3 f1 i1 f1 -> f1 f2 f2 f2", _gradient)
_DATA = "f2 b2 f3 f1 i1 f3 f1 i1"


class _Replicate:
    """One table with its factors, for prediction."""

    def __init__(self, z: np.ndarray, present: np.ndarray, time: np.ndarray, space: np.ndarray):
        self.present, self.time, self.space = np.array(present), time, space
        self.table, self.times, self.sites, self.covariance, _ = self.fill(z)

    def fill(self, z: np.ndarray) -> tuple:
        return _fill_holes(np.array(z).ravel(), self.present, self.time, self.space)

    def hole_variance(self, by_time: np.ndarray, by_site: np.ndarray) -> np.ndarray:
        """The variance of by_time · table · by_siteᵀ that comes from the holes."""
        weights = (line[self.times] * by_site[:, self.sites] for line in by_time)
        return np.array([((w @ self.covariance) * w).sum(axis=1) for w in weights])


def _replicates(arrays: Sequence[np.ndarray]) -> Iterator[_Replicate]:
    z, present, times, _, time_group, spaces, _, space_group = arrays[:8]
    for row in range(len(z)):
        yield _Replicate(z[row], present[row], times[time_group[row]], spaces[space_group[row]])


def _batch(values: np.ndarray, row: int) -> np.ndarray:
    return np.array(values[min(row, len(values) - 1)])


def _stacked(results: list[tuple[np.ndarray, np.ndarray]]) -> Arrays:
    return tuple(np.reshape(part, (len(results), -1)) for part in zip(*results, strict=True))


def _condition(*arrays: np.ndarray) -> Arrays:
    results = []
    for row, data in enumerate(_replicates(arrays)):
        to_time, to_site = (_batch(cross, row) for cross in arrays[8:])
        by_time, by_site = to_time @ data.time, to_site @ data.space
        explained = np.outer((by_time * to_time).sum(axis=1), (by_site * to_site).sum(axis=1))
        variance = 1 - explained + data.hole_variance(by_time, by_site)
        results.append((by_time @ data.table @ by_site.T, variance))
    return _stacked(results)


def _leave_one_out(*arrays: np.ndarray) -> Arrays:
    results = []
    for data in _replicates(arrays):
        precision = np.outer(np.diag(data.time), np.diag(data.space))
        precision -= data.hole_variance(data.time, data.space)
        variance = 1 / np.where(data.present.reshape(precision.shape), precision, 1)
        results.append((data.table - data.time @ data.table @ data.space * variance, variance))
    return _stacked(results)


def _sequential(*arrays: np.ndarray) -> Arrays:
    """Holes take one conditional draw, which leaves the residuals independent and normal."""
    results, rng = [], np.random.default_rng(0)
    for row, data in enumerate(_replicates(arrays)):
        table = data.table
        table[data.times, data.sites] += matrix_root(data.covariance) @ rng.normal(
            size=data.times.size
        )
        used = [np.flatnonzero(np.diag(factor)) for factor in (data.time, data.space)]
        first, second = (
            np.linalg.cholesky(unpack(_batch(packed, row), size)[np.ix_(kept, kept)])
            for packed, size, kept in zip(arrays[8:], table.shape, used, strict=True)
        )
        white = solve_triangular(first, table[np.ix_(*used)], lower=True)
        white = solve_triangular(second, white.T, lower=True).T
        sd = np.ones(table.shape)
        sd[np.ix_(*used)] = np.outer(np.diag(first), np.diag(second))
        table[np.ix_(*used)] -= white * sd[np.ix_(*used)]
        results.append((table, sd**2))
    return _stacked(results)


def _simulate(*arrays: np.ndarray) -> np.ndarray:
    """Matheron's rule: draw old and new points together, then krige away the mismatch."""
    *factors, seed, count = arrays[8:]
    rng, draws = np.random.default_rng(int(seed)), []
    for row, data in enumerate(_replicates(arrays)):
        roots, weights = [], []
        for parts, precision in ((factors[:3], data.time), (factors[3:], data.space)):
            own, cross, among = (_batch(part, row) for part in parts)
            old, new = unpack(own, cross.shape[1]), unpack(among, len(cross))
            roots.append(matrix_root(np.block([[old, cross.T], [cross, new]])))
            weights.append(cross @ precision)
        t, s = data.table.shape
        fields = roots[0] @ rng.normal(size=(count, len(roots[0]), len(roots[1]))) @ roots[1].T
        mismatch = data.table - np.array([data.fill(field[:t, :s])[0] for field in fields])
        draws.append((fields[:, t:, s:] + weights[0] @ mismatch @ weights[1].T).reshape(count, -1))
    return np.stack(draws, axis=1)


def _colour(
    noise: np.ndarray, time: np.ndarray, space: np.ndarray, sites: np.ndarray
) -> np.ndarray:
    tables = noise.reshape(len(noise), -1, sites)
    for packed in (space, time):
        repeated = packed if len(packed) == 1 else packed.repeat(tables.shape[1], axis=0)
        tables = colour(tables.reshape(-1, tables.shape[2]), repeated).reshape(tables.shape)
        tables = tables.transpose(0, 2, 1)
    return tables.reshape(noise.shape)


class Factor(Pairwise, Protocol):
    points: Tensor

    def coincides(self, new: np.ndarray) -> Tensor: ...


class Product(Protocol):
    @property
    def time(self) -> Factor: ...
    @property
    def space(self) -> Factor: ...


class Kronecker(Solver[Product, tuple[np.ndarray, ...]]):
    """New points are a pair (times, sites), and stand for every combination of the two."""

    takes_blur = False  # noise of unequal variance has no Kronecker form

    def _factors(self) -> list[Factor]:
        return [self.kernel.time, self.kernel.space]

    def _packed(self) -> list[Tensor]:
        return [factor.packed() for factor in self._factors()]

    def _data(self, scores: Scores) -> list[Tensor]:
        shape = (scores.present.shape[0], -1, self.kernel.space.points.shape[0])
        present, (time, space) = pt.as_tensor(scores.present).reshape(shape), self._packed()
        time_parts = invert(time, present.any(axis=2), NO_BLUR)
        return [scores.z, scores.present, *time_parts, *invert(space, present.any(axis=1), NO_BLUR)]

    def _crosses(self, new: tuple[np.ndarray, ...]) -> list[Tensor]:
        # A site that returns at another time is the same site, nugget and all.
        pairs = zip(self._factors(), new, strict=True)
        return [pt.switch(factor.coincides(at), 1.0, factor.cross(at)) for factor, at in pairs]

    def logp(self, scores: Scores) -> Tensor:
        z, *data = self._data(scores)
        return _logp_op(z, *self._packed(), *data, np.empty(0))[0]

    def condition(self, scores: Scores, new: tuple[np.ndarray, ...]) -> tuple[Tensor, Tensor]:
        op = ArrayOp(_condition, f"{_DATA} f3 f3 -> f2 f2")
        return op(*self._data(scores), *self._crosses(new))

    def simulate(
        self, scores: Scores, new: tuple[np.ndarray, ...], seed: Tensor, count: Tensor
    ) -> Tensor:
        op = ArrayOp(_simulate, f"{_DATA} f2 f3 f2 f2 f3 f2 i0 i0 -> f3")
        each = zip(self._factors(), self._crosses(new), new, strict=True)
        parts = [part for f, cross, at in each for part in (f.packed(), cross, f.packed(at))]
        return op(*self._data(scores), *parts, seed, count)

    def colour(self, noise: Tensor) -> Tensor:
        op = ArrayOp(_colour, "f2 f2 f2 i0 -> f2")
        return op(noise, *self._packed(), self.kernel.space.points.shape[0])

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        op = ArrayOp(_sequential, f"{_DATA} f2 f2 -> f2 f2")
        return op(*self._data(scores), *self._packed())

    def leave_one_out(self, scores: Scores) -> tuple[Tensor, Tensor]:
        return ArrayOp(_leave_one_out, f"{_DATA} -> f2 f2")(*self._data(scores))
