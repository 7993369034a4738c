"""The Vecchia (nearest-neighbour) approximation, in linear time.

Each site is conditioned on a few earlier ones. Its weights w, the last row of the inverse
Cholesky factor of its neighbourhood, make e = w·z standard normal.

docs/mathematics.md, "The Vecchia solver", has the formulas. `by_x` is the gradient by x. A `hood`
is a row of `Neighbourhoods`. Its padding, −1, indexes the last site, harmlessly: its weight is 0.
"""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.native import jit, jit_sums, prefer_huge_pages, thread_count
from circopula.distributions.backend.ops import CompiledOp, Tensor, bypassed
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers import neighbours
from circopula.distributions.solvers.base import Scores, Solver, groups, spread_out, standard_noise
from circopula.distributions.solvers.neighbours import Neighbourhoods

# A member with less variance than this, given those before it, repeats them. It is some 50 times
# the rounding error of the subtraction that gives that variance.
SMALLEST_VARIANCE = 1e-14
# Neighbourhoods factorised side by side, so that the loops vectorise. Chosen, not measured: several
# vector registers wide, while the factors still fit in the processor's cache.
LANES = 32
# Chosen, not measured: enough work to repay the start of a thread.
FEWEST_SITES_PER_THREAD = 2000


@jit_sums
def _factorise(covariances: tuple, row: int, start: int, lanes: int, factor: np.ndarray) -> None:
    """Fill `factor` [i, j, lane] with the Cholesky factors of the neighbourhoods from `start` on.

    The diagonals hold reciprocals, which are 0 for members that are absent, padding or repeats.
    `covariances` holds the first five arguments of `_solve`, and `row` is the replicate.
    """
    batch_correlation, present, blur, members, pairs = covariances
    correlation = batch_correlation[min(row, len(batch_correlation) - 1)]
    width = members.shape[1]
    for lane in range(lanes):
        pair = 0
        for i in range(width):
            site = members[start + lane, i]
            used = site >= 0 and present[row, site]
            if not used:
                factor[i, i, lane] = 0.0
            elif blur.size:
                factor[i, i, lane] = 1 + blur[row, site]
            else:
                factor[i, i, lane] = 1.0
            for j in range(i):
                factor[i, j, lane] = correlation[pairs[start + lane, pair]] if used else 0.0
                pair += 1

    remainder = np.empty(LANES)
    for i in range(width):
        for j in range(i + 1):
            for lane in range(LANES):
                remainder[lane] = factor[i, j, lane]
            for k in range(j):
                for lane in range(LANES):
                    remainder[lane] -= factor[i, k, lane] * factor[j, k, lane]
            if j < i:
                for lane in range(LANES):
                    factor[i, j, lane] = remainder[lane] * factor[j, j, lane]
                continue
            for lane in range(LANES):
                # The site itself stays even as a repeat, so that `_logp` can refuse it.
                kept = remainder[lane] > SMALLEST_VARIANCE or (
                    i == width - 1 and factor[i, i, lane] > 0
                )
                root = math.sqrt(max(remainder[lane], SMALLEST_VARIANCE**2))
                factor[i, i, lane] = 1 / root if kept else 0.0


@jit_sums
def _back_substitute(factor: np.ndarray, values: np.ndarray) -> None:
    """Replace `values` [member, lane] with L⁻ᵀ values."""
    for i in range(len(values) - 1, -1, -1):
        for lane in range(LANES):
            values[i, lane] *= factor[i, i, lane]
        for j in range(i):
            for lane in range(LANES):
                values[j, lane] -= factor[i, j, lane] * values[i, lane]


@jit_sums
def _solve_range(
    covariances: tuple,
    rows: np.ndarray,
    z: np.ndarray,
    solutions: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Do the work of `_solve` for the neighbourhoods from `start` to `stop`."""
    _, _, _, members, _ = covariances
    width = members.shape[1]
    factor = np.zeros((width, width, LANES))
    values = np.zeros((width, LANES))
    for index in range(rows.size):
        for first in range(start, stop, LANES):
            lanes = min(LANES, stop - first)
            _factorise(covariances, rows[index], first, lanes, factor)
            values[:] = 0.0
            if z.size == 0:
                values[width - 1] = 1.0
            else:
                for i in range(width - 1):  # L⁻¹z, over the neighbours alone
                    for lane in range(lanes):
                        values[i, lane] = z[rows[index], members[first + lane, i]]
                    for j in range(i):
                        for lane in range(LANES):
                            values[i, lane] -= factor[i, j, lane] * values[j, lane]
                    for lane in range(LANES):
                        values[i, lane] *= factor[i, i, lane]
            _back_substitute(factor, values)
            for lane in range(lanes):
                for i in range(width):
                    solutions[index, first + lane, i] = values[i, lane]


@jit
def _solve(
    correlation: np.ndarray,
    present: np.ndarray,
    blur: np.ndarray,
    members: np.ndarray,
    pairs: np.ndarray,
    rows: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """Return an array (row, neighbourhood, member) for the replicates `rows`.

    If z is empty it holds the weights w. Otherwise it holds a: the neighbours' scores solved by
    their own covariance, and 0 for the site.
    """
    solutions = np.empty((rows.size, *members.shape))
    prefer_huge_pages(solutions)
    covariances = correlation, present, blur, members, pairs
    _solve_range(covariances, rows, z, solutions, 0, len(members))
    return solutions


def _solve_threaded(*arrays: np.ndarray) -> np.ndarray:
    """Do as `_solve`, on several threads. Chains, which have threads of their own, use one each."""
    views = [array.view() for array in arrays]
    correlation, present, blur, members, pairs, rows, z = views
    threads = min(thread_count(), len(members) // FEWEST_SITES_PER_THREAD)
    if threads < 2 or threading.current_thread() is not threading.main_thread():
        return _solve(*arrays)
    for view in views:
        view.flags.writeable = False  # Numba would compile another version for writeable arrays
    solutions = np.empty((rows.size, *members.shape))
    covariances = correlation, present, blur, members, pairs
    edges = np.linspace(0, len(members), threads + 1, dtype=int)
    solve_between = partial(_solve_range, covariances, rows, z, solutions)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(solve_between, edges[:-1], edges[1:]))
    return solutions


@jit_sums
def _logp(
    z: np.ndarray,
    correlation: np.ndarray,
    blur: np.ndarray,
    present: np.ndarray,
    members: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    group_of: np.ndarray,
) -> Arrays:
    """Return each replicate's log-density, and its innovations e (replicate, neighbourhood).

    The kernel acts through `weights`; its inputs are here for the gradient.
    """
    logp = np.zeros(len(z))
    innovations = np.empty((len(z), len(members)))
    for row in range(len(z)):
        for hood in range(len(members)):
            inverse_sd = weights[group_of[row], hood, -1]
            e = 0.0
            for i in range(members.shape[1]):
                e += weights[group_of[row], hood, i] * z[row, members[hood, i]]
            innovations[row, hood] = e
            if inverse_sd * inverse_sd * SMALLEST_VARIANCE >= 1:  # it repeats its neighbours
                logp[row] = -np.inf
            elif inverse_sd != 0:  # it is present
                logp[row] += math.log(inverse_sd) - 0.5 * e * e
    return logp, innovations


@jit
def _reverse(
    by_logp: np.ndarray,
    innovations: np.ndarray,
    solved: np.ndarray,
    correlation: np.ndarray,
    blur: np.ndarray,
    members: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    group_of: np.ndarray,
) -> Arrays:
    """Return the gradients by z, the correlations and the blur.

    A neighbourhood's gradient by its covariance is ½(wvᵀ + vwᵀ), with v = ½(e² − 1)w + ea.
    """
    by_z = np.zeros(innovations.shape)
    by_blur = np.zeros(blur.shape)
    by_correlation = np.empty(correlation.shape)
    prefer_huge_pages(by_correlation)  # before the first write
    by_correlation.fill(0.0)
    v = np.empty(members.shape[1])
    for row in range(len(innovations)):
        by_pairs = by_correlation[min(row, len(correlation) - 1)]
        for hood in range(len(members)):
            w = weights[group_of[row], hood]
            e = innovations[row, hood]
            pair = 0
            for i in range(v.size):
                v[i] = by_logp[row] * ((e * e - 1) / 2 * w[i] + e * solved[row, hood, i])
                by_z[row, members[hood, i]] -= by_logp[row] * e * w[i]
                if blur.size:
                    by_blur[row, members[hood, i]] += w[i] * v[i]
                for j in range(i):
                    by_pairs[pairs[hood, pair]] += w[i] * v[j] + v[i] * w[j]
                    pair += 1
    return by_z, by_correlation, by_blur


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    z, correlation, blur, present, members, pairs, weights, group_of = inputs
    _, innovations = outputs
    solved = _solve_op(correlation, present, blur, members, pairs, pt.arange(z.shape[0]), z)
    gradients = _reverse_op(
        cotangents[0], innovations, solved, correlation, blur, members, pairs, weights, group_of
    )
    return dict(enumerate(gradients))


@jit
def _draw(
    z: np.ndarray,
    noise: np.ndarray,
    members: np.ndarray,
    order: np.ndarray,
    weights: np.ndarray,
    group_of: np.ndarray,
) -> Arrays:
    """Return a copy of z for each layer of noise, with the neighbourhoods' sites drawn in turn.

    After it come those sites' variances given their neighbours, (replicate, site).
    """
    draws = noise.copy()
    variance = np.ones(z.shape)
    for layer in range(len(noise)):
        for row in range(len(z)):
            values = draws[layer, row]
            for k in range(values.size):
                values[k] = z[row, k]
            for hood in order:
                w = weights[group_of[row], hood]
                site = members[hood, -1]
                remainder = noise[layer, row, site]
                for i in range(w.size - 1):
                    remainder -= w[i] * values[members[hood, i]]
                values[site] = remainder / w[-1]
                variance[row, site] = 1 / w[-1] ** 2
    return draws, variance


_solve_op = CompiledOp(_solve, "f2 b2 f2 j2 j2 i1 f2 -> f3", bypassed, in_python=_solve_threaded)
_logp_op = CompiledOp(_logp, "f2 f2 f2 b2 j2 j2 f3 i1 -> f1 f2", _gradient)
_reverse_op = CompiledOp(_reverse, "f1 f2 f3 f2 f2 j2 j2 f3 i1 -> f2 f2 f2")
_draw_op = CompiledOp(_draw, "f2 f3 j2 j1 f3 i1 -> f3 f2")


class Local(Protocol):
    """What `Vecchia` asks of a kernel. `Stationary.prepared` sets it up."""

    points: Tensor
    observed: Tensor
    neighbours: int | None
    neighbourhoods: tuple[Tensor, ...]

    def correlation(self, a: Tensor, b: Tensor) -> Tensor: ...


class _Regressions(NamedTuple):
    """The regression of each site on its neighbours."""

    hoods: Neighbourhoods
    correlation: Tensor
    """(batch, pair): for the distinct pairs of `hoods`."""
    weights: Tensor
    """(group, neighbourhood, member)."""
    group_of: Tensor
    """Each replicate's group."""

    def logp_and_innovations(self, scores: Scores) -> tuple[Tensor, Tensor]:
        members, pairs = self.hoods.members, self.hoods.pairs
        z = pt.specify_shape(scores.z, (None, members.shape[0]))
        covariances = self.correlation, scores.blur, scores.present, members, pairs
        return _logp_op(z, *covariances, self.weights, self.group_of)

    def draw(self, z: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return _draw_op(z, noise, self.hoods.members, self.hoods.order, self.weights, self.group_of)


class Vecchia(Solver[Local, np.ndarray]):
    def _regress(self, scores: Scores, points: Tensor, hoods: Neighbourhoods) -> _Regressions:
        correlation = self.kernel.correlation(points[hoods.first], points[hoods.second])
        correlation = pt.atleast_2d(correlation)
        group_of, leaders = groups(correlation, scores.present, scores.blur)
        covariances = correlation, scores.present, scores.blur, hoods.members, hoods.pairs
        no_z = np.empty((0, 0))
        return _Regressions(hoods, correlation, _solve_op(*covariances, leaders, no_z), group_of)

    def _regress_own_sites(self, scores: Scores) -> _Regressions:
        hoods = Neighbourhoods(*self.kernel.neighbourhoods)
        return self._regress(scores, self.kernel.points, hoods)

    def _draw_new_sites(
        self,
        scores: Scores,
        new: np.ndarray,
        noise_like: Callable[[Tensor], Tensor],
        *,
        jointly: bool,
    ) -> tuple[Tensor, Tensor]:
        """Return draws (layer, replicate, new site), and the variances given the neighbours.

        `noise_like` makes the layers of noise, from the scores of the old and new sites together.
        If `jointly`, a new site may have earlier new ones among its neighbours.
        """
        old, observed = evaluate(self.kernel.points, self.kernel.observed)
        points = np.concatenate([old, new])
        observed_sites = np.flatnonzero(observed)
        new_sites = np.arange(len(old), len(points))
        assert self.kernel.neighbours
        count = 2 * self.kernel.neighbours  # more is cheap here, with no optimiser around it
        if jointly:
            hoods = neighbours.sequential(points, observed_sites, [new_sites], count)
        else:
            hoods = neighbours.separate(points, observed_sites, new_sites, count)
        # As constants, since PyTensor would scan an index array in Python.
        hoods = Neighbourhoods(*map(pt.constant, hoods))

        scores = spread_out(scores, np.arange(len(old)), len(points))
        scores = scores._replace(present=scores.present[:, len(old) :].set(np.array(True)))
        regressions = self._regress(scores, pt.constant(points), hoods)
        draws, variance = regressions.draw(scores.z, noise_like(scores.z))
        return draws[..., len(old) :], variance[..., len(old) :]

    def logp(self, scores: Scores) -> Tensor:
        logp, _ = self._regress_own_sites(scores).logp_and_innovations(scores)
        return logp

    def condition(self, scores: Scores, new: np.ndarray) -> tuple[Tensor, Tensor]:
        def one_layer_of_zeros(z: Tensor) -> Tensor:
            return pt.zeros_like(z)[None]

        means, variance = self._draw_new_sites(scores, new, one_layer_of_zeros, jointly=False)
        return means[0], variance

    def simulate(self, scores: Scores, new: np.ndarray, seed: Tensor, count: Tensor) -> Tensor:
        def noise_like(z: Tensor) -> Tensor:
            return standard_noise(seed, count, z)

        draws, _ = self._draw_new_sites(scores, new, noise_like, jointly=True)
        return draws

    def colour(self, noise: Tensor) -> Tensor:
        regressions = self._regress_own_sites(Scores(noise, pt.ones_like(noise, dtype=bool)))
        draws, _ = regressions.draw(noise, noise[None])
        return draws[0]

    def leave_one_out(self, scores: Scores) -> tuple[Tensor, Tensor]:
        """From the precision WᵀW. Blur would change W, so its gradient cannot serve here."""
        regressions = self._regress_own_sites(scores)
        _, innovations = regressions.logp_and_innovations(scores)
        weights = regressions.weights[regressions.group_of]
        # Its `inc` sums, for each site, over the neighbourhoods that the site is a member of.
        by_site = pt.zeros_like(scores.z)[:, regressions.hoods.members]
        precision = pt.switch(scores.present, by_site.inc(weights**2), 1.0)
        solved = by_site.inc(weights * innovations[..., None])
        return scores.z - solved / precision, 1 / precision

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        regressions = self._regress_own_sites(scores)
        _, innovations = regressions.logp_and_innovations(scores)
        hood_of_site = pt.argsort(regressions.hoods.members[:, -1])
        inverse_sd = regressions.weights[regressions.group_of][..., -1]
        sd = 1 / pt.switch(inverse_sd > 0, inverse_sd, 1.0)[:, hood_of_site]
        return scores.z - innovations[:, hood_of_site] * sd, sd**2
