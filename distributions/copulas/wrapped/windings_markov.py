"""Sums over winding numbers for a first-order Markov kernel, by the forward algorithm.

Values v are known up to multiples of `period`; v + j · period is standard normal for some j.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp
from circopula.distributions.copulas.chains import add_link_gradient, link, to_batch
from circopula.distributions.numerics.normal import Arrays

TRUNCATION = 1e-10  # the most probability that an outermost winding may hold
NEGLIGIBLE = -36.0  # the log of a term, relative to the largest, that is lost in rounding
MOST_WINDINGS = 200


@jit
def _largest(terms: np.ndarray) -> float:
    top = -np.inf
    for term in terms:
        top = max(top, term)
    return top


@jit
def _log_sum(terms: np.ndarray) -> float:
    top, total = _largest(terms), 0.0
    for term in terms:
        if term > top + NEGLIGIBLE:
            total += math.exp(term - top)
    return top + math.log(total)


@jit
def _span(offset: float, stride: float, square: float, width: int) -> tuple[int, int]:
    """The range of k in [0, width) that holds all with (offset + k · stride)² ≤ square."""
    if not square >= 0:
        return 0, 0
    if abs(stride) * width < math.sqrt(square) or not abs(stride) > 1e-9:
        return 0, width
    centre, radius = -offset / stride, math.sqrt(square) / abs(stride)
    first, last = min(max(centre - radius, 0.0), width), min(max(centre + radius + 1, 0.0), width)
    return math.ceil(first), int(last)


@jit
def _convolve(logs: np.ndarray, top: float, offset: float, stride: float, variance: float) -> float:
    """log Σₖ exp(logs[k]) N(offset + k · stride; 0, variance), given that logs ≤ top.

    Terms that this bound shows to be negligible are not visited, so the cost is nearly constant.
    """
    centre = -offset / stride if abs(stride) > 1e-9 else logs.size // 2
    nearest = int(min(max(centre + 0.5, 0.0), logs.size - 1))
    best, total = logs[nearest] - (offset + nearest * stride) ** 2 / (2 * variance), 1.0
    first, last = _span(offset, stride, 2 * variance * (top - best - NEGLIGIBLE), logs.size)
    for k in range(first, last):
        excess = logs[k] - (offset + k * stride) ** 2 / (2 * variance) - best
        if k == nearest or excess < NEGLIGIBLE:
            continue
        if excess > 0:
            best, total = best + excess, total * math.exp(-excess) + 1
        else:
            total += math.exp(excess)
    return best if total == 1 else best + math.log(total)


@jit
def _sweep(v: np.ndarray, known: np.ndarray, steps: np.ndarray, period: float) -> tuple:
    """Candidate values, log forward and backward sums [known, winding], links, the log-density.

    The windings double until the outermost hold a negligible share at every position.
    """
    n, reach = known.size, int(min(6.5 / period + 1.5, MOST_WINDINGS)) if period > 0 else 1
    links = np.empty(n)
    for i in range(n):
        links[i] = link(steps, known[i - 1] if i else -1, known[i])
    while True:
        width, total, edge = 2 * reach + 1, 0.0, -np.inf
        values, ahead, behind = np.empty((n, width)), np.empty((n, width)), np.zeros((n, width))
        for i in range(n):
            rho, variance = links[i], (1 - links[i]) * (1 + links[i])
            constant, earlier = -0.5 * math.log(variance), ahead[i - 1]
            if not math.isfinite(constant + v[known[i]] + period):
                return values, ahead, behind, links, np.nan
            top = _largest(earlier) if i else 0.0
            for j in range(width):
                values[i, j] = v[known[i]] + (j - reach) * period
                if i:
                    offset = values[i, j] - rho * values[i - 1, 0]
                    ahead[i, j] = constant + _convolve(
                        earlier, top, offset, -rho * period, variance
                    )
                else:
                    ahead[i, j] = -0.5 * values[i, j] ** 2
        if n:
            total = _log_sum(ahead[n - 1])
        for i in range(n - 1, -1, -1):
            edge = max(edge, ahead[i, 0] + behind[i, 0], ahead[i, -1] + behind[i, -1])
            rho, variance, later = links[i], (1 - links[i]) * (1 + links[i]), behind[i]
            constant, top = -0.5 * math.log(variance), _largest(later)
            for h in range(width if i else 0):
                offset = values[i, 0] - rho * values[i - 1, h]
                behind[i - 1, h] = constant + _convolve(later, top, offset, period, variance)
        if not edge - total > math.log(TRUNCATION):
            return values, ahead, behind, links, total
        if reach >= MOST_WINDINGS:
            return values, ahead, behind, links, np.nan
        reach = min(2 * reach, MOST_WINDINGS)


@jit
def _logp(v: np.ndarray, steps: np.ndarray, period: float, present: np.ndarray) -> Arrays:
    logp, by_v, by_period = np.empty(len(v)), np.zeros(v.shape), np.zeros(len(v))
    by_steps, scratch = np.zeros((len(v), steps.shape[1])), np.empty(v.shape[1])
    for row in range(len(v)):
        known, own = np.flatnonzero(present[row]), steps[min(row, len(steps) - 1)]
        values, ahead, behind, links, logp[row] = _sweep(v[row], known, own, period)
        width = values.shape[1]
        for i in range(known.size if math.isfinite(logp[row]) else 0):
            rho, variance, by_rho = links[i], (1 - links[i]) * (1 + links[i]), 0.0
            base = -0.5 * math.log(variance) - logp[row]
            top = _largest(ahead[i - 1]) if i else 0.0
            for j in range(width):
                room = 2 * variance * (base + behind[i, j] + top - NEGLIGIBLE)
                offset = values[i, j] - rho * values[i - 1, 0]
                first, last = _span(offset, -rho * period, room, width) if i else (0, 1)
                for h in range(first, last):
                    before = values[i - 1, h] if i else 0.0
                    pull = (values[i, j] - rho * before) / variance
                    term = base + behind[i, j] - 0.5 * pull * pull * variance
                    term += ahead[i - 1, h] if i else 0.0
                    if term > NEGLIGIBLE:
                        share = math.exp(term)
                        by_v[row, known[i]] -= share * pull
                        by_v[row, known[i - 1]] += share * pull * rho
                        by_period[row] += share * pull * (rho * (h - width // 2) - j + width // 2)
                        by_rho += share * (rho / variance + pull * before - pull * pull * rho)
            if i:
                add_link_gradient(own, known[i - 1], known[i], by_rho, by_steps[row], scratch)
    return logp, by_v, by_steps, by_period


def weighted_gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict:
    """The gradient of an operation that gives each replicate's derivatives beside its logp."""
    weight, (_, by_v, by_kernel, by_period) = cotangents[0], outputs
    to_kernel = to_batch(weight[:, None] * by_kernel, inputs[1])
    return {0: weight[:, None] * by_v, 1: to_kernel, 2: pt.sum(weight * by_period)}


@jit
def _components(
    v: np.ndarray,
    steps: np.ndarray,
    period: float,
    present: np.ndarray,
    wanted: np.ndarray,
    use_own: bool,
    use_later: bool,
) -> Arrays:
    """One series: for each wanted position, a normal mixture over its neighbours' windings."""
    known = np.flatnonzero(present)
    values, ahead, behind, _, _ = _sweep(v, known, steps, period)
    width, most = values.shape[1], 1
    weights, means = np.zeros((wanted.size, width * width)), np.zeros((wanted.size, width * width))
    variance, terms = np.empty(wanted.size), np.empty(width * width)
    for out in range(wanted.size):
        k = wanted[out]
        after = np.searchsorted(known, k + 1)
        before = after - (2 if present[k] and not use_own else 1)
        has_before, has_after = before >= 0, use_later and after < known.size
        a = link(steps, known[before], k) if has_before else 0.0
        b = link(steps, k, known[after]) if has_after else 0.0
        across = (1 - a * b) * (1 + a * b)
        variance[out] = (1 - a * a) * (1 - b * b) / across
        count = 0
        for h in range(width if has_before else 1):
            for j in range(width if has_after else 1):
                left = values[before, h] if has_before else 0.0
                right = values[after, j] if has_after else 0.0
                terms[count] = ahead[before, h] if has_before else 0.0
                if has_after:
                    terms[count] += behind[after, j] - 0.5 * (right - a * b * left) ** 2 / across
                means[out, count] = (a * (1 - b * b) * left + b * (1 - a * a) * right) / across
                count += 1
        total, kept = _log_sum(terms[:count]), 0
        for c in range(count):
            if terms[c] > total + NEGLIGIBLE:
                weights[out, kept], means[out, kept] = math.exp(terms[c] - total), means[out, c]
                kept += 1
        most = max(most, kept)
    return weights[:, :most], means[:, :most], variance


def components(
    v: np.ndarray, steps: np.ndarray, period: float, present: np.ndarray, *options: object
) -> list[Arrays]:
    """For each series: weights and means (position, component), and variances."""
    rows = zip(v, np.broadcast_to(steps, (len(v), steps.shape[1])), present, strict=True)
    return [
        _components(np.array(row), np.array(own), float(period), np.array(known), *options)
        for row, own, known in rows
    ]


@jit
def _unwrap(
    v: np.ndarray, steps: np.ndarray, period: float, present: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """For each layer of uniform numbers, the values with windings drawn from their posterior."""
    drawn = np.zeros(uniform.shape)
    for row in range(len(v)):
        known = np.flatnonzero(present[row])
        values, ahead, _, links, _ = _sweep(v[row], known, steps[min(row, len(steps) - 1)], period)
        terms = np.empty(values.shape[1])
        for layer in range(len(uniform)):
            for i in range(known.size - 1, -1, -1):
                for j in range(terms.size):
                    terms[j] = ahead[i, j]
                    if i + 1 < known.size:
                        step = drawn[layer, row, known[i + 1]] - links[i + 1] * values[i, j]
                        terms[j] -= 0.5 * step * step / (1 - links[i + 1] ** 2)
                total, left = _log_sum(terms), uniform[layer, row, known[i]]
                for j in range(terms.size):
                    drawn[layer, row, known[i]] = values[i, j]
                    left -= math.exp(terms[j] - total)
                    if left < 0:
                        break
    return drawn


logp = CompiledOp(_logp, "f2 f2 f0 b2 -> f1 f2 f2 f1", weighted_gradient)
unwrap = CompiledOp(_unwrap, "f2 f2 f0 b2 f3 -> f3").run
