"""Sums over winding numbers for a few angles under any kernel, by branch and bound.

Values v are known up to multiples of `period`; v + j · period is N(0, Ω) for some vector j.
A "path" is one such unwrapping x = v + j · period. `packed` holds the correlations above Ω's
diagonal, with a row for each replicate or one row for all. Log-densities omit the constant in 2π.

docs/mathematics.md, "Summing the windings", describes the search and the gradient.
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

# Chosen, not measured: the paths multiply with each angle, and these two bound the time of a sum.
LARGEST_SIZE = 8  # angles; the wrapped copula enforces it
MOST_SEARCH_STEPS = 2_000_000


@jit
def _search(
    v: np.ndarray, known: np.ndarray, factor: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unwrappings x (path, point) that are not negligible, and −½ xᵀΩ⁻¹x for each.

    `factor` is the Cholesky factor of Ω at the `known` points. The search is depth first, nearest
    winding first, and a branch ends once it is hopelessly behind the best path. No path comes back
    if the search is too long.
    """
    n = known.size
    paths, exponents = np.zeros((16, v.size)), np.empty(16)  # doubled whenever they are full
    count, best = 0, -np.inf
    # The current branch: at each depth its value, that value's standardised residual, the exponent
    # of the values before it, and how many windings have been tried.
    value, residual = np.zeros(n), np.zeros(n)
    exponent, tried = np.zeros(n + 1), np.zeros(n, np.int64)
    depth = 0
    for _ in range(MOST_SEARCH_STEPS):
        if depth < 0:
            return paths[:count], exponents[:count]
        mean = 0.0
        for j in range(depth):
            mean += factor[depth, j] * residual[j]
        nearest = v[known[depth]] + period * np.rint((mean - v[known[depth]]) / period)
        # Windings from the nearest: 0, 1, −1, 2, −2, … or the opposite, towards the mean first.
        windings = (tried[depth] + 1) // 2
        is_odd_try = tried[depth] % 2 == 1
        if is_odd_try != (mean > nearest):
            windings = -windings
        tried[depth] += 1
        value[depth] = nearest + windings * period
        residual[depth] = (value[depth] - mean) / factor[depth, depth]
        exponent[depth + 1] = exponent[depth] - 0.5 * residual[depth] ** 2

        # NEGLIGIBLE is a negative log-ratio. The windings not yet tried here are worse, so back up.
        if not exponent[depth + 1] > best + NEGLIGIBLE:
            tried[depth] = 0
            depth -= 1
        elif depth < n - 1:
            depth += 1
        else:
            if count == exponents.size:
                paths = np.concatenate((paths, paths))
                exponents = np.concatenate((exponents, exponents))
            for j in range(n):
                paths[count, known[j]] = value[j]
            exponents[count] = exponent[n]
            best = max(best, exponent[n])
            count += 1
    return paths[:0], exponents[:0]


@jit
def _paths(v: np.ndarray, matrix: np.ndarray, period: float, present: np.ndarray) -> Arrays:
    """Return every unwrapping (path, point) that is not negligible, their log-densities, and Ω⁻¹.

    Absent points are 0 in the paths and in Ω⁻¹. No path comes back if Ω is singular or the search
    is too long.
    """
    size = v.size
    known = np.flatnonzero(present)
    n = known.size
    precision = np.zeros((size, size))
    if n == 0:
        return np.zeros((1, size)), np.zeros(1), precision
    among_known = np.empty((n, n))
    for i in range(n):
        for j in range(n):
            among_known[i, j] = matrix[known[i], known[j]]
    inverse = among_known.copy()
    log_determinant = invert_in_place(inverse)
    if log_determinant == np.inf:
        return np.zeros((0, size)), np.zeros(0), precision
    for i in range(n):
        for j in range(n):
            precision[known[i], known[j]] = inverse[i, j]
    paths, exponents = _search(v, known, np.linalg.cholesky(among_known), period)
    return paths, exponents - log_determinant / 2, precision


@jit
def _logp(v: np.ndarray, packed: np.ndarray, period: float, present: np.ndarray) -> Arrays:
    """Return each replicate's log-density, and its gradient by v, `packed` and the period."""
    rows, size = v.shape
    logp, by_period = np.full(rows, -np.inf), np.zeros(rows)
    by_v, by_packed = np.zeros(v.shape), np.zeros((rows, packed.shape[1]))
    pull = np.empty(size)  # Ω⁻¹x, which is minus the gradient of a path's log-density by x
    for row in range(rows):
        matrix = unpack(packed[min(row, len(packed) - 1)], size)
        paths, log_densities, precision = _paths(v[row], matrix, period, present[row])
        for log_density in log_densities:
            logp[row] = np.logaddexp(logp[row], log_density)
        for path in range(len(paths)):
            share = math.exp(log_densities[path] - logp[row])
            for i in range(size):
                pull[i] = 0.0
                for j in range(size):
                    pull[i] += precision[i, j] * paths[path, j]
            pair = 0
            for i in range(size):
                by_v[row, i] -= share * pull[i]
                by_period[row] -= share * pull[i] * (paths[path, i] - v[row, i]) / period
                for j in range(i + 1, size):
                    by_packed[row, pair] += share * (pull[i] * pull[j] - precision[i, j])
                    pair += 1
    return logp, by_v, by_packed, by_period


def _matrix_of_row(packed: np.ndarray, row: int, size: int) -> np.ndarray:
    return unpack(np.array(packed[min(row, len(packed) - 1)]), size)


def mixtures(
    v: np.ndarray, packed: np.ndarray, period: float, given: np.ndarray, cross: np.ndarray
) -> list[Sequence]:
    """Return, for each replicate, the normal mixture of the unwrapped value at each target.

    That is lists of weights, of means and of variances, with an entry for each target. `given` and
    `cross` are (replicate, target, point): the values that a target is given, and its correlations.
    """
    by_replicate: list[Sequence] = []
    for row in range(len(v)):
        matrix = _matrix_of_row(packed, row, v.shape[1])
        weights, means, variances = [], [], []
        for mask, correlations in zip(given[row], cross[min(row, len(cross) - 1)], strict=True):
            paths, log_densities, precision = _paths(
                np.array(v[row]), matrix, float(period), np.array(mask)
            )
            weights.append(softmax(log_densities))
            means.append(paths @ precision @ correlations)
            variances.append(1 - correlations @ precision @ correlations)
        by_replicate.append((weights, means, variances))
    return by_replicate


def unwrap(
    v: np.ndarray, packed: np.ndarray, period: float, present: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Return the values with windings drawn from their posterior.

    There is one draw for each layer of the uniform numbers (layer, replicate, point). A path is
    chosen whole, so only the first point's number is used.
    """
    draws = np.empty(uniform.shape)
    for row in range(len(v)):
        matrix = _matrix_of_row(packed, row, v.shape[1])
        paths, log_densities, _ = _paths(
            np.array(v[row]), matrix, float(period), np.array(present[row])
        )
        chosen = np.searchsorted(softmax(log_densities).cumsum()[:-1], uniform[:, row, 0])
        draws[:, row] = paths[chosen]
    return draws


logp = CompiledOp(_logp, "f2 f2 f0 b2 -> f1 f2 f2 f1", weighted_gradient)
