"""Sums over winding numbers for a first-order Markov kernel, by the forward algorithm.

Values v are known up to multiples of `period`; v + j · period is standard normal for some j.
docs/mathematics.md, "Summing the windings", derives the recursions in the same symbols. As in the
Gaussian solvers, densities leave out their factors of √(2π).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor
from circopula.distributions.copulas.chains import add_link_gradient, link, to_batch
from circopula.distributions.numerics.normal import Arrays

# The most probability that an outermost winding may hold. Chosen, not measured: it balances the
# number of windings against the jump in the log-density when that number changes.
LARGEST_OUTER_SHARE = 1e-10
# The windings first reach so many standard deviations: a normal has 8e-11 of its mass beyond.
FIRST_REACH_IN_SDS = 6.5
# On each side. Chosen, not measured: it bounds the memory, and the density is NaN beyond it.
MOST_WINDINGS = 200
# The log of a term, relative to the largest, that is lost in rounding: exp(−36) is 2e-16.
NEGLIGIBLE = -36.0
# Chosen, not measured: a shorter stride is taken as 0, so that nothing is divided by it.
SHORTEST_STRIDE = 1e-9


class _Sums(NamedTuple):
    """The forward and backward sums of one series. Arrays are (known value, winding)."""

    values: np.ndarray
    """x: the candidates for each unwrapped value."""
    log_alpha: np.ndarray
    """log α: the density of the values up to this one, with this winding."""
    log_beta: np.ndarray
    """log β: the density of the later values, given this winding."""
    links: np.ndarray
    """ρ (known value,): the correlation with the known value before; 0 for the first."""
    logp: float
    """NaN if an input is not finite, or if `MOST_WINDINGS` are too few."""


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
    """Return a range of k in [0, width) that holds all with (offset + k · stride)² ≤ square."""
    if not square >= 0:
        return 0, 0
    if abs(stride) * width < math.sqrt(square) or not abs(stride) > SHORTEST_STRIDE:
        return 0, width
    centre, radius = -offset / stride, math.sqrt(square) / abs(stride)
    first = min(max(centre - radius, 0.0), width)
    last = min(max(centre + radius + 1, 0.0), width)
    return math.ceil(first), int(last)


@jit
def _convolve(logs: np.ndarray, top: float, offset: float, stride: float, variance: float) -> float:
    """Return log Σₖ exp(logs[k] − (offset + k · stride)² / (2 variance)), given that logs ≤ top.

    Terms that this bound shows to be negligible are not visited, so the cost is nearly constant.
    """
    centre = -offset / stride if abs(stride) > SHORTEST_STRIDE else logs.size // 2
    nearest = int(min(max(centre + 0.5, 0.0), logs.size - 1))
    # The sum so far is exp(best) · total, where `best` is the log of its largest term.
    best = logs[nearest] - (offset + nearest * stride) ** 2 / (2 * variance)
    total = 1.0
    first, last = _span(offset, stride, 2 * variance * (top - best - NEGLIGIBLE), logs.size)
    for k in range(first, last):
        excess = logs[k] - (offset + k * stride) ** 2 / (2 * variance) - best
        if k == nearest or excess < NEGLIGIBLE:
            continue
        if excess > 0:
            best += excess
            total = total * math.exp(-excess) + 1
        else:
            total += math.exp(excess)
    return best if total == 1 else best + math.log(total)


@jit
def _forward(values: np.ndarray, links: np.ndarray, period: float, log_alpha: np.ndarray) -> None:
    """Fill log α, from the first value to the last."""
    n, width = values.shape
    for j in range(width):
        log_alpha[0, j] = -0.5 * values[0, j] ** 2
    for i in range(1, n):
        rho = links[i]
        variance = (1 - rho) * (1 + rho)
        constant = -0.5 * math.log(variance)
        earlier = log_alpha[i - 1]
        top = _largest(earlier)
        for j in range(width):
            offset = values[i, j] - rho * values[i - 1, 0]
            log_alpha[i, j] = constant + _convolve(earlier, top, offset, -rho * period, variance)


@jit
def _backward(values: np.ndarray, links: np.ndarray, period: float, log_beta: np.ndarray) -> None:
    """Fill log β, which comes as zeros, from the last value to the first."""
    n, width = values.shape
    for i in range(n - 1, 0, -1):
        rho = links[i]
        variance = (1 - rho) * (1 + rho)
        constant = -0.5 * math.log(variance)
        later = log_beta[i]
        top = _largest(later)
        for h in range(width):
            offset = values[i, 0] - rho * values[i - 1, h]
            log_beta[i - 1, h] = constant + _convolve(later, top, offset, period, variance)


@jit
def _sum_windings(v: np.ndarray, known: np.ndarray, steps: np.ndarray, period: float) -> _Sums:
    """Run both passes through the values at the `known` positions of one series.

    The windings double until the outermost hold a negligible share at every position.
    """
    n = known.size
    links = np.empty(n)
    valid = True
    for i in range(n):
        links[i] = link(steps, known[i - 1] if i > 0 else -1, known[i])
        if not (abs(links[i]) < 1 and math.isfinite(v[known[i]] + period)):
            valid = False

    reach = int(min(FIRST_REACH_IN_SDS / period + 1.5, MOST_WINDINGS)) if period > 0 else 1
    while True:
        width = 2 * reach + 1
        values = np.empty((n, width))
        for i in range(n):
            for j in range(width):
                values[i, j] = v[known[i]] + (j - reach) * period
        log_alpha, log_beta = np.zeros((n, width)), np.zeros((n, width))
        if n == 0 or not valid:
            return _Sums(values, log_alpha, log_beta, links, 0.0 if valid else np.nan)
        _forward(values, links, period, log_alpha)
        _backward(values, links, period, log_beta)
        logp = _log_sum(log_alpha[n - 1])

        outermost = -np.inf
        for i in range(n):
            for j in (0, width - 1):
                outermost = max(outermost, log_alpha[i, j] + log_beta[i, j])
        if not outermost - logp > math.log(LARGEST_OUTER_SHARE):
            return _Sums(values, log_alpha, log_beta, links, logp)
        if reach >= MOST_WINDINGS:
            return _Sums(values, log_alpha, log_beta, links, np.nan)
        reach = min(2 * reach, MOST_WINDINGS)


@jit
def _add_gradient(
    sums: _Sums,
    known: np.ndarray,
    steps: np.ndarray,
    period: float,
    by_v: np.ndarray,
    by_steps: np.ndarray,
) -> float:
    """Add one series' gradient to `by_v` and `by_steps`, and return that by the period.

    It is each step's gradient, averaged over the posterior of the windings at its two ends.
    """
    values, log_alpha, log_beta, links, logp = sums
    n, width = values.shape
    reach = width // 2
    scratch = np.empty(by_v.size)
    by_period = 0.0
    for j in range(width):  # the first value is standard normal
        log_share = log_beta[0, j] - logp - 0.5 * values[0, j] ** 2
        if log_share > NEGLIGIBLE:
            by_value = -math.exp(log_share) * values[0, j]
            by_v[known[0]] += by_value
            by_period += by_value * (j - reach)

    for i in range(1, n):
        rho = links[i]
        variance = (1 - rho) * (1 + rho)
        constant = -0.5 * math.log(variance) - logp
        top = _largest(log_alpha[i - 1])
        by_rho = 0.0
        for j in range(width):
            largest_square = 2 * variance * (constant + log_beta[i, j] + top - NEGLIGIBLE)
            offset = values[i, j] - rho * values[i - 1, 0]
            first, last = _span(offset, -rho * period, largest_square, width)
            for h in range(first, last):
                before = values[i - 1, h]
                pull = (values[i, j] - rho * before) / variance  # u
                log_share = constant + log_beta[i, j] - 0.5 * pull * pull * variance
                log_share += log_alpha[i - 1, h]
                if log_share > NEGLIGIBLE:
                    share = math.exp(log_share)  # ξ
                    by_v[known[i]] -= share * pull
                    by_v[known[i - 1]] += share * pull * rho
                    by_period += share * pull * (rho * (h - reach) - j + reach)
                    by_rho += share * (rho / variance + pull * before - pull * pull * rho)
        add_link_gradient(steps, known[i - 1], known[i], by_rho, by_steps, scratch)
    return by_period


@jit
def _logp(v: np.ndarray, steps: np.ndarray, period: float, present: np.ndarray) -> Arrays:
    """Return each series' log-density, and its gradient by v, the steps and the period."""
    rows = len(v)
    logp, by_period = np.empty(rows), np.zeros(rows)
    by_v, by_steps = np.zeros(v.shape), np.zeros((rows, steps.shape[1]))
    for row in range(rows):
        known = np.flatnonzero(present[row])
        row_steps = steps[min(row, len(steps) - 1)]
        sums = _sum_windings(v[row], known, row_steps, period)
        logp[row] = sums.logp
        if known.size and math.isfinite(sums.logp):
            by_period[row] = _add_gradient(sums, known, row_steps, period, by_v[row], by_steps[row])
    return logp, by_v, by_steps, by_period


def weighted_gradient(
    inputs: Sequence, outputs: Sequence, cotangents: Sequence
) -> dict[int, Tensor]:
    """Return the gradient of `logp`, here or in `windings_dense`, from its further outputs."""
    _, correlations, _, _ = inputs
    _, by_v, by_correlations, by_period = outputs
    weight = cotangents[0]
    return {
        0: weight[:, None] * by_v,
        1: to_batch(weight[:, None] * by_correlations, correlations),
        2: pt.sum(weight * by_period),
    }


@jit
def _mixtures(
    v: np.ndarray,
    steps: np.ndarray,
    period: float,
    present: np.ndarray,
    wanted: np.ndarray,
    use_own: bool,
    use_later: bool,
) -> Arrays:
    """Return `mixtures` for one series."""
    known = np.flatnonzero(present)
    values, log_alpha, log_beta, _, _ = _sum_windings(v, known, steps, period)
    width = values.shape[1]
    weights, means = np.zeros((wanted.size, width * width)), np.zeros((wanted.size, width * width))
    variances, log_weights = np.empty(wanted.size), np.empty(width * width)
    most_kept = 1
    for target in range(wanted.size):
        # The nearest known values on either side, and their correlations a and b with the target.
        k = wanted[target]
        after = np.searchsorted(known, k + 1)
        before = after - 2 if present[k] and not use_own else after - 1
        has_before = before >= 0
        has_after = use_later and after < known.size
        a = link(steps, known[before], k) if has_before else 0.0
        b = link(steps, k, known[after]) if has_after else 0.0
        gap_variance = (1 - a * b) * (1 + a * b)
        variances[target] = (1 - a * a) * (1 - b * b) / gap_variance

        # A component for each pair of their windings.
        count = 0
        for h in range(width if has_before else 1):
            for j in range(width if has_after else 1):
                left, right, log_weight = 0.0, 0.0, 0.0
                if has_before:
                    left = values[before, h]
                    log_weight = log_alpha[before, h]
                if has_after:
                    right = values[after, j]
                    log_gap = -0.5 * (right - a * b * left) ** 2 / gap_variance
                    log_weight += log_beta[after, j] + log_gap
                log_weights[count] = log_weight
                mean = (a * (1 - b * b) * left + b * (1 - a * a) * right) / gap_variance
                means[target, count] = mean
                count += 1

        # Keep those that count, at the front.
        log_total = _log_sum(log_weights[:count])
        kept = 0
        for component in range(count):
            if log_weights[component] > log_total + NEGLIGIBLE:
                weights[target, kept] = math.exp(log_weights[component] - log_total)
                means[target, kept] = means[target, component]
                kept += 1
        most_kept = max(most_kept, kept)
    return weights[:, :most_kept], means[:, :most_kept], variances


def mixtures(
    v: np.ndarray,
    steps: np.ndarray,
    period: float,
    present: np.ndarray,
    wanted: np.ndarray,
    *,
    use_own: bool,
    use_later: bool,
) -> list[Arrays]:
    """Return, for each series, the normal mixture of the unwrapped value at each wanted position.

    That is weights and means (position, component), and variances (position,). A position is given
    the earlier values; with `use_own` its own too, and with `use_later` the later ones.
    """
    steps = np.broadcast_to(steps, (len(v), steps.shape[1]))
    # Writable, contiguous copies, so that one compiled version serves every call.
    return [
        _mixtures(
            np.array(v[row]),
            np.array(steps[row]),
            float(period),
            np.array(present[row]),
            np.array(wanted),
            use_own,
            use_later,
        )
        for row in range(len(v))
    ]


@jit
def _unwrap(
    v: np.ndarray, steps: np.ndarray, period: float, present: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Return the values with windings drawn from their posterior, last to first.

    There is one draw for each layer of the uniform numbers (layer, replicate, position).
    """
    draws = np.zeros(uniform.shape)
    for row in range(len(v)):
        known = np.flatnonzero(present[row])
        row_steps = steps[min(row, len(steps) - 1)]
        values, log_alpha, _, links, _ = _sum_windings(v[row], known, row_steps, period)
        width = values.shape[1]
        log_weights = np.empty(width)
        for layer in range(len(uniform)):
            for i in range(known.size - 1, -1, -1):
                for j in range(width):
                    log_weights[j] = log_alpha[i, j]
                    if i + 1 < known.size:
                        step = draws[layer, row, known[i + 1]] - links[i + 1] * values[i, j]
                        log_weights[j] -= 0.5 * step * step / (1 - links[i + 1] ** 2)
                log_total = _log_sum(log_weights)
                remaining = uniform[layer, row, known[i]]
                for j in range(width):
                    draws[layer, row, known[i]] = values[i, j]
                    remaining -= math.exp(log_weights[j] - log_total)
                    if remaining < 0:
                        break
    return draws


logp = CompiledOp(_logp, "f2 f2 f0 b2 -> f1 f2 f2 f1", weighted_gradient)
unwrap = CompiledOp(_unwrap, "f2 f2 f0 b2 f3 -> f3").run
