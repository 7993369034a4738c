"""Sums over winding numbers for a few angles under any kernel, by branch and bound.

Values v are known up to multiples of `period`; v + j · period is N(0, Ω) for some vector j.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp
from circopula.distributions.copulas.wrapped.windings_markov import NEGLIGIBLE, weighted_gradient
from circopula.distributions.numerics.lapack import invert_in_place
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.gaussian.dense import unpack

LARGEST_SIZE = 8
MOST_STEPS = 2_000_000


@jit
def _paths(v: np.ndarray, matrix: np.ndarray, period: float, present: np.ndarray) -> tuple:
    """Every unwrapping that is not negligible, their log-densities, and Ω⁻¹.

    Depth first, nearest winding first: a branch ends once it is hopelessly behind the best path.
    Absent values get 0. No path comes back if Ω is singular or the search is too long.
    """
    size, known = v.size, np.flatnonzero(present)
    n, own = known.size, np.empty((known.size, known.size))
    for i in range(n):
        for j in range(n):
            own[i, j] = matrix[known[i], known[j]]
    inverse, precision = own.copy(), np.zeros((size, size))
    log_determinant = invert_in_place(inverse)
    if log_determinant == np.inf or n == 0:
        return np.zeros((int(n == 0), size)), np.zeros(int(n == 0)), precision
    for i in range(n):
        for j in range(n):
            precision[known[i], known[j]] = inverse[i, j]
    factor = np.linalg.cholesky(own)
    paths, logs, count = np.zeros((16, size)), np.empty(16), 0
    white, value, partial, tried = np.zeros(n), np.zeros(n), np.zeros(n + 1), np.zeros(n, np.int64)
    depth, best = 0, -np.inf
    for _ in range(MOST_STEPS):
        if depth < 0:
            return paths[:count], logs[:count] - log_determinant / 2, precision
        mean = 0.0
        for j in range(depth):
            mean += factor[depth, j] * white[j]
        nearest = v[known[depth]] + period * np.rint((mean - v[known[depth]]) / period)
        away = (tried[depth] + 1) // 2 * (1 if tried[depth] % 2 == (mean > nearest) else -1)
        tried[depth] += 1
        value[depth] = nearest + away * period
        white[depth] = (value[depth] - mean) / factor[depth, depth]
        partial[depth + 1] = partial[depth] - 0.5 * white[depth] ** 2
        if not partial[depth + 1] > best + NEGLIGIBLE:
            tried[depth] = 0
            depth -= 1
        elif depth < n - 1:
            depth += 1
        else:
            if count == logs.size:
                paths, logs = np.concatenate((paths, paths)), np.concatenate((logs, logs))
            for j in range(n):
                paths[count, known[j]] = value[j]
            logs[count], best = partial[n], max(best, partial[n])
            count += 1
    return paths[:0], logs[:0], precision


@jit
def _logp(v: np.ndarray, packed: np.ndarray, period: float, present: np.ndarray) -> Arrays:
    logp, by_v, by_period = np.full(len(v), -np.inf), np.zeros(v.shape), np.zeros(len(v))
    by_packed, size = np.zeros((len(v), packed.shape[1])), v.shape[1]
    solved = np.empty(size)
    for row in range(len(v)):
        matrix = unpack(packed[min(row, len(packed) - 1)], size)
        paths, logs, precision = _paths(v[row], matrix, period, present[row])
        for log_density in logs:
            logp[row] = np.logaddexp(logp[row], log_density)
        for path in range(logs.size):
            share, pair = math.exp(logs[path] - logp[row]), 0
            for i in range(size):
                solved[i] = 0.0
                for j in range(size):
                    solved[i] += precision[i, j] * paths[path, j]
            for i in range(size):
                by_v[row, i] -= share * solved[i]
                by_period[row] -= share * solved[i] * (paths[path, i] - v[row, i]) / period
                for j in range(i + 1, size):
                    by_packed[row, pair] += share * (solved[i] * solved[j] - precision[i, j])
                    pair += 1
    return logp, by_v, by_packed, by_period


def _matrix(packed: np.ndarray, row: int, size: int) -> np.ndarray:
    return unpack(np.array(packed[min(row, len(packed) - 1)]), size)


def components(
    v: np.ndarray, packed: np.ndarray, period: float, given: np.ndarray, cross: np.ndarray
) -> list[Sequence]:
    """For each replicate and target: a normal mixture over the windings of the `given` values."""
    results: list[Sequence] = []
    for row in range(len(v)):
        matrix, parts = _matrix(packed, row, v.shape[1]), []
        for mask, link in zip(given[row], cross[min(row, len(cross) - 1)], strict=True):
            paths, logs, precision = _paths(np.array(v[row]), matrix, float(period), np.array(mask))
            parts.append((softmax(logs), paths @ precision @ link, 1 - link @ precision @ link))
        results.append(list(zip(*parts, strict=True)))
    return results


def unwrap(
    v: np.ndarray, packed: np.ndarray, period: float, present: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """For each layer of uniform numbers, the values with windings drawn from their posterior."""
    drawn = np.empty(uniform.shape)
    for row in range(len(v)):
        matrix = _matrix(packed, row, v.shape[1])
        paths, logs, _ = _paths(np.array(v[row]), matrix, float(period), np.array(present[row]))
        drawn[:, row] = paths[np.searchsorted(softmax(logs).cumsum()[:-1], uniform[:, row, 0])]
    return drawn


logp = CompiledOp(_logp, "f2 f2 f0 b2 -> f1 f2 f2 f1", weighted_gradient)
