"""The Vecchia (nearest-neighbour) approximation, in linear time.

Each site is conditioned on a few earlier ones. Its weights w, the last row of the inverse
Cholesky factor of its neighbourhood, make e = w·z standard normal.
"""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Protocol

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.native import jit, jit_sums, prefer_huge_pages, thread_count
from circopula.distributions.backend.ops import CompiledOp, Tensor, bypassed
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers import neighbours
from circopula.distributions.solvers.base import (
    Scores,
    Solver,
    group_replicates,
    spread_out,
    standard_noise,
)
from circopula.distributions.solvers.neighbours import Neighbourhoods

SMALLEST_VARIANCE = 1e-14  # a member with less, given those before it, repeats them
LANES = 32  # neighbourhoods factorised side by side, so that the loops vectorise


@jit_sums
def _factorise(data: tuple, row: int, start: int, lanes: int, factor: np.ndarray) -> None:
    """Cholesky factors [i, j, lane] with reciprocal diagonals, which are 0 for unused members."""
    correlation, present, blur, members, pairs = data
    values, width = correlation[min(row, len(correlation) - 1)], members.shape[1]
    for lane in range(lanes):
        pair = 0
        for i in range(width):
            site = members[start + lane, i]
            used = site >= 0 and present[row, site]
            factor[i, i, lane] = 0.0 if not used else 1 + blur[row, site] if blur.size else 1.0
            for j in range(i):
                factor[i, j, lane] = values[pairs[start + lane, pair]] if used else 0.0
                pair += 1
    total = np.empty(LANES)
    for i in range(width):
        for j in range(i + 1):
            for lane in range(LANES):
                total[lane] = factor[i, j, lane]
            for k in range(j):
                for lane in range(LANES):
                    total[lane] -= factor[i, k, lane] * factor[j, k, lane]
            if j < i:
                for lane in range(LANES):
                    factor[i, j, lane] = total[lane] * factor[j, j, lane]
                continue
            for lane in range(LANES):
                kept = total[lane] > SMALLEST_VARIANCE or (
                    i == width - 1 and factor[i, i, lane] > 0
                )
                root = math.sqrt(max(total[lane], SMALLEST_VARIANCE**2))
                factor[i, i, lane] = 1 / root if kept else 0.0


@jit_sums
def _back_substitute(factor: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(values) - 1, -1, -1):
        for lane in range(LANES):
            values[i, lane] *= factor[i, i, lane]
        for j in range(i):
            for lane in range(LANES):
                values[j, lane] -= factor[i, j, lane] * values[i, lane]


@jit_sums
def _solve_rows(
    data: tuple, rows: np.ndarray, z: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Fill `out` with the weights or, given z, with the neighbours' own Ω⁻¹z."""
    members = data[3]
    width = members.shape[1]
    factor, values = np.zeros((width, width, LANES)), np.zeros((width, LANES))
    for index in range(rows.size):
        for first in range(start, stop, LANES):
            lanes = min(LANES, stop - first)
            _factorise(data, rows[index], first, lanes, factor)
            values[:] = 0.0
            if z.size == 0:
                values[width - 1] = 1.0
            for i in range(width - 1 if z.size else 0):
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
                    out[index, first + lane, i] = values[i, lane]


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
    out = np.empty((rows.size, *members.shape))
    prefer_huge_pages(out)
    _solve_rows((correlation, present, blur, members, pairs), rows, z, out, 0, len(members))
    return out


def _solve_threaded(*arrays: np.ndarray) -> np.ndarray:
    """`_solve` on several threads. Chains, which have threads of their own, use one each."""
    *data, rows, z = (array.view() for array in arrays)
    count = len(data[3])
    threads = min(thread_count(), count // 2000)
    if threads < 2 or threading.current_thread() is not threading.main_thread():
        return _solve(*arrays)
    for array in (*data, rows, z):
        array.flags.writeable = False  # the one compiled version
    out, edges = (
        np.empty((rows.size, *data[3].shape)),
        np.linspace(0, count, threads + 1, dtype=int),
    )
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(partial(_solve_rows, tuple(data), rows, z, out), edges[:-1], edges[1:]))
    return out


@jit
def _groups(correlation: np.ndarray, present: np.ndarray, blur: np.ndarray) -> Arrays:
    return group_replicates(present, len(correlation) == 1 and blur.size == 0)


@jit_sums
def _logp(
    z: np.ndarray,
    correlation: np.ndarray,
    blur: np.ndarray,
    present: np.ndarray,
    members: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
) -> Arrays:
    # The kernel acts through `weights`; its inputs are here for the gradient.
    logp, innovations = np.zeros(len(z)), np.empty((len(z), len(members)))
    for row in range(len(z)):
        for site in range(len(members)):
            total, own = 0.0, weights[group[row], site, -1]
            for i in range(members.shape[1]):
                total += weights[group[row], site, i] * z[row, members[site, i]]
            innovations[row, site] = total
            if own * own * SMALLEST_VARIANCE >= 1:
                logp[row] = -np.inf
            elif own != 0:
                logp[row] += math.log(own) - 0.5 * total * total
    return logp, innovations


@jit
def _reverse(
    scale: np.ndarray,
    innovations: np.ndarray,
    solved: np.ndarray,
    correlation: np.ndarray,
    blur: np.ndarray,
    members: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
) -> Arrays:
    """A neighbourhood's gradient by its covariance is ½(wvᵀ + vwᵀ), with v as below."""
    by_z, by_blur = np.zeros(innovations.shape), np.zeros(blur.shape)
    by_correlation, v = np.empty(correlation.shape), np.empty(members.shape[1])
    prefer_huge_pages(by_correlation)
    by_correlation.fill(0.0)
    for row in range(len(innovations)):
        out = by_correlation[min(row, len(correlation) - 1)]
        for site in range(len(members)):
            w, e, pair = weights[group[row], site], innovations[row, site], 0
            for i in range(v.size):
                v[i] = scale[row] * ((e * e - 1) / 2 * w[i] + e * solved[row, site, i])
                by_z[row, members[site, i]] -= scale[row] * e * w[i]
                if blur.size:
                    by_blur[row, members[site, i]] += w[i] * v[i]
                for j in range(i):
                    out[pairs[site, pair]] += w[i] * v[j] + v[i] * w[j]
                    pair += 1
    return by_z, by_correlation, by_blur


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    z, correlation, blur, present, members, pairs, weights, group = inputs
    solved = _solve_op(correlation, present, blur, members, pairs, pt.arange(z.shape[0]), z)
    fixed = correlation, blur, members, pairs, weights, group
    return dict(enumerate(_reverse_op(cotangents[0], outputs[1], solved, *fixed)))


@jit
def _draw(
    z: np.ndarray,
    noise: np.ndarray,
    members: np.ndarray,
    order: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
) -> Arrays:
    """For each layer of noise, z with the rows' sites drawn in turn; and the sites' variances."""
    draws, variance = noise.copy(), np.ones(z.shape)
    for layer in range(len(noise)):
        for row in range(len(z)):
            values = draws[layer, row]
            for k in range(values.size):
                values[k] = z[row, k]
            for site in order:
                w, total = weights[group[row], site], noise[layer, row, members[site, -1]]
                for i in range(w.size - 1):
                    total -= w[i] * values[members[site, i]]
                values[members[site, -1]] = total / w[-1]
                variance[row, members[site, -1]] = 1 / w[-1] ** 2
    return draws, variance


_groups_op = CompiledOp(_groups, "f2 b2 f2 -> i1 i1")
_solve_op = CompiledOp(_solve, "f2 b2 f2 j2 j2 i1 f2 -> f3", bypassed, in_python=_solve_threaded)
_logp_op = CompiledOp(_logp, "f2 f2 f2 b2 j2 j2 f3 i1 -> f1 f2", _gradient)
_reverse_op = CompiledOp(_reverse, "f1 f2 f3 f2 f2 j2 j2 f3 i1 -> f2 f2 f2")
_draw_op = CompiledOp(_draw, "f2 f3 j2 j1 f3 i1 -> f3 f2")


class Local(Protocol):
    points: Tensor
    observed: Tensor
    neighbours: int | None
    neighbourhoods: tuple[Tensor, ...]

    def correlation(self, a: Tensor, b: Tensor) -> Tensor: ...


class Vecchia(Solver[Local, np.ndarray]):
    def _weights(self, scores: Scores, points: Tensor, sets: Neighbourhoods) -> list[Tensor]:
        correlation = pt.atleast_2d(
            self.kernel.correlation(points[sets.first], points[sets.second])
        )
        group, leaders = _groups_op(correlation, scores.present, scores.blur)
        data = correlation, scores.present, scores.blur, sets.members, sets.pairs
        return [correlation, _solve_op(*data, leaders, np.empty((0, 0))), group]

    def _own(self, scores: Scores) -> tuple[Neighbourhoods, list[Tensor]]:
        sets = Neighbourhoods(*self.kernel.neighbourhoods)
        return sets, self._weights(scores, self.kernel.points, sets)

    def _innovations(self, scores: Scores) -> tuple[Tensor, ...]:
        sets, (correlation, weights, group) = self._own(scores)
        z = pt.specify_shape(scores.z, (None, sets.members.shape[0]))
        fixed = scores.blur, scores.present, sets.members, sets.pairs, weights, group
        return *_logp_op(z, correlation, *fixed), weights[group], sets.members[:, -1]

    def _extend(
        self, scores: Scores, new: np.ndarray, jointly: bool, noise: Callable
    ) -> list[Tensor]:
        own, observed = evaluate(self.kernel.points, self.kernel.observed)
        points, given = np.concatenate([own, new]), np.flatnonzero(observed)
        sites = np.arange(len(own), len(points))
        assert self.kernel.neighbours
        count = 2 * self.kernel.neighbours  # more is cheap here, with no optimiser around it
        if jointly:
            sets = neighbours.sequential(points, given, [sites], count)
        else:
            sets = neighbours.separate(points, given, sites, count)
        sets = Neighbourhoods(
            *map(pt.constant, sets)
        )  # PyTensor would scan an index array in Python
        scores = spread_out(scores, np.arange(len(own)), len(points))
        scores = scores._replace(present=scores.present[:, len(own) :].set(np.array(True)))
        _, weights, group = self._weights(scores, pt.constant(points), sets)
        results = _draw_op(scores.z, noise(scores.z), sets.members, sets.order, weights, group)
        return [result[..., len(own) :] for result in results]

    def logp(self, scores: Scores) -> Tensor:
        return self._innovations(scores)[0]

    def condition(self, scores: Scores, new: np.ndarray) -> tuple[Tensor, Tensor]:
        mean, variance = self._extend(scores, new, False, lambda z: pt.zeros_like(z)[None])
        return mean[0], variance

    def simulate(self, scores: Scores, new: np.ndarray, seed: Tensor, count: Tensor) -> Tensor:
        return self._extend(scores, new, True, lambda z: standard_noise(seed, count, z))[0]

    def colour(self, noise: Tensor) -> Tensor:
        sets, (_, weights, group) = self._own(Scores(noise, pt.ones_like(noise, dtype=bool)))
        return _draw_op(noise, noise[None], sets.members, sets.order, weights, group)[0][0]

    def leave_one_out(self, scores: Scores) -> tuple[Tensor, Tensor]:
        """From the precision WᵀW. Blur would change W, so its gradient cannot serve here."""
        members = Neighbourhoods(*self.kernel.neighbourhoods).members
        _, innovations, weights, _ = self._innovations(scores)
        totals = pt.zeros_like(scores.z)[:, members]
        precision = pt.switch(scores.present, totals.inc(weights**2), 1.0)
        return scores.z - totals.inc(weights * innovations[..., None]) / precision, 1 / precision

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        _, innovations, weights, sites = self._innovations(scores)
        rows, own = pt.argsort(sites), weights[..., -1]
        sd = 1 / pt.switch(own > 0, own, 1.0)[:, rows]
        return scores.z - innovations[:, rows] * sd, sd**2
