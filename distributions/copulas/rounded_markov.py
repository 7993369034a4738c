"""The probability of a rounded first-order Markov series, by the forward algorithm.

An angle's interval is cut in two, at the origin if it holds it, and each side is halved. A step
leads from the middle of one of these four parts into a whole part of the next interval, so the
result is a true probability. Only the choice of the middle is an approximation.
docs/mathematics.md, "The forward algorithm for a rounded series", has the recursions.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor
from circopula.distributions.backend.scipy_routines import special_function
from circopula.distributions.copulas.chains import add_link_gradient, link, to_batch
from circopula.distributions.numerics.normal import Arrays, log_pdf

PARTS = 4
# An interval has five nodes on each side of its cut: the parts' ends and middles, by turns.
LOWS = np.array([0, 2, 5, 7])
MIDDLES = np.array([1, 3, 6, 8])
HIGHS = np.array([2, 4, 7, 9])
ENDS = np.array([0, 2, 4, 5, 7, 9])
# In radians. Chosen, not measured: so far above rounding error that no node crosses the origin, and
# far below any resolution.
MARGIN = 1e-9
# A step of more standard deviations is rescaled. Chosen, not measured: its probability, about
# exp(−15² / 2) = 1e-49, leaves room above the smallest double for the products that follow.
FARTHEST_UNSCALED = 15
LEAST_MASS = 1e-300  # just above the smallest double, so that every total has a logarithm
_erfcx = special_function("erfcx")


def nodes(y: Tensor, to_origin: Tensor, resolution: float) -> Tensor:
    """Return the ten angles of each interval, along a new first axis."""
    half = resolution / 2 - MARGIN
    # Away from the origin the cut drifts back to the centre, without a jump.
    beyond = pt.maximum(abs(to_origin) - half, 0)
    cut = pt.clip(to_origin, -half + 2 * MARGIN, half - 2 * MARGIN) * pt.exp(-beyond / half)
    # The nodes are evenly spaced from −half to cut − MARGIN, and from cut + MARGIN to half.
    rising = np.linspace(0, 1, 5)
    falling = rising[::-1]
    fixed = np.concatenate([-half * falling - MARGIN * rising, half * rising + MARGIN * falling])
    by_cut = np.concatenate([rising, falling])
    column = (-1, *[1] * cut.ndim)
    return y + fixed.reshape(column) + by_cut.reshape(column) * cut


@jit
def _log_scale(now: np.ndarray, before: np.ndarray, rho: float, sd: float) -> float:
    """Return the log of a factor that keeps a very unlikely step from underflowing; else 0."""
    nearest = np.inf
    for middle in MIDDLES:
        mean = rho * before[middle]
        for k in range(PARTS):
            nearest = min(nearest, max(now[LOWS[k]] - mean, mean - now[HIGHS[k]], 0.0) / sd)
    return nearest**2 / 2 if nearest > FARTHEST_UNSCALED else 0.0


@jit
def _part_masses(
    now: np.ndarray, mean: float, sd: float, log_scale: float, tails: np.ndarray, masses: np.ndarray
) -> None:
    """Write each part's probability under N(mean, sd²), times exp(log_scale), to `masses`."""
    for end in ENDS:  # the nearer tail beyond each end, which keeps its digits
        distance = abs((now[end] - mean) / sd) / math.sqrt(2)
        if log_scale:
            tails[end] = _erfcx(distance, 0) * math.exp(log_scale - distance**2) / 2
        else:
            tails[end] = math.erfc(distance) / 2
    for k in range(PARTS):
        low, high = LOWS[k], HIGHS[k]
        if now[low] > mean:
            mass = tails[low] - tails[high]
        elif now[high] > mean:
            mass = 1 - tails[low] - tails[high]
        else:
            mass = tails[high] - tails[low]
        masses[k] = max(mass, LEAST_MASS)


class _Forward(NamedTuple):
    """What the forward pass keeps for the backward one. Each has the present angles first."""

    shares: np.ndarray
    """α (part): the probability of each part, given the intervals so far."""
    masses: np.ndarray
    """m (earlier part, part): kept, since their error functions are slow."""
    totals: np.ndarray
    """c: the probability of the interval, given the earlier ones."""
    log_scales: np.ndarray
    """The log of the factor by which its masses and its total are too large."""


@jit
def _forward(z: np.ndarray, known: np.ndarray, steps: np.ndarray, forward: _Forward) -> float:
    """Fill `forward` for a series with angles at the `known` times; return its log-probability."""
    shares, masses, totals, log_scales = forward
    tails = np.empty(z.shape[1])
    logp = 0.0
    for i in range(known.size):
        # The first angle has ρ = 0 and one start, so what it reads as `before` does not count.
        now, before = z[known[i]], z[known[i - 1]]
        rho = link(steps, known[i - 1] if i > 0 else -1, known[i])
        sd = math.sqrt((1 - rho) * (1 + rho))
        log_scales[i] = _log_scale(now, before, rho, sd)
        for k in range(PARTS):
            shares[i, k] = 0.0
        for j in range(PARTS if i > 0 else 1):
            _part_masses(now, rho * before[MIDDLES[j]], sd, log_scales[i], tails, masses[i, j])
            start_share = shares[i - 1, j] if i > 0 else 1.0
            for k in range(PARTS):
                shares[i, k] += start_share * masses[i, j, k]
        totals[i] = 0.0
        for k in range(PARTS):
            totals[i] += shares[i, k]
        for k in range(PARTS):
            shares[i, k] /= totals[i]
        logp += math.log(totals[i]) - log_scales[i]
    return logp


@jit
def _backward(
    z: np.ndarray,
    known: np.ndarray,
    steps: np.ndarray,
    forward: _Forward,
    by_z: np.ndarray,
    by_steps: np.ndarray,
) -> None:
    """Add the gradient of one series' log-probability to `by_z` and `by_steps`."""
    shares, masses, totals, log_scales = forward
    beta, earlier_beta = np.empty(PARTS), np.empty(PARTS)
    by_cdf, scratch = np.empty(z.shape[1]), np.empty(len(z))
    for k in range(PARTS):
        beta[k] = 1.0
    for i in range(known.size - 1, -1, -1):
        now, before = z[known[i]], z[known[i - 1]]
        rho = link(steps, known[i - 1] if i > 0 else -1, known[i])
        sd = math.sqrt((1 - rho) * (1 + rho))
        # Each end adds to the part below it, and takes from the part above.
        for end in ENDS:
            by_cdf[end] = 0.0
        for k in range(PARTS):
            by_cdf[LOWS[k]] -= beta[k]
            by_cdf[HIGHS[k]] += beta[k]

        by_rho = 0.0
        for j in range(PARTS if i > 0 else 1):
            earlier_beta[j] = 0.0
            for k in range(PARTS):
                earlier_beta[j] += beta[k] * masses[i, j, k] / totals[i]
            start = before[MIDDLES[j]]
            mean = rho * start
            weight = (shares[i - 1, j] if i > 0 else 1.0) / (totals[i] * sd)
            for end in ENDS:
                t = (now[end] - mean) / sd
                slope = weight * by_cdf[end] * math.exp(log_pdf(t) + log_scales[i])
                by_z[known[i], end] += slope
                by_z[known[i - 1], MIDDLES[j]] -= slope * rho
                by_rho += slope * (t * rho / sd - start)
        beta, earlier_beta = earlier_beta, beta
        if i > 0:
            add_link_gradient(steps, known[i - 1], known[i], by_rho, by_steps, scratch)


@jit
def _logp(z: np.ndarray, steps: np.ndarray, present: np.ndarray) -> Arrays:
    rows, size, _ = z.shape
    logp, by_z, by_steps = np.zeros(rows), np.zeros(z.shape), np.zeros((rows, steps.shape[1]))
    forward = _Forward(
        np.empty((size, PARTS)), np.empty((size, PARTS, PARTS)), np.empty(size), np.empty(size)
    )
    for row in range(rows):
        known = np.flatnonzero(present[row])
        row_steps = steps[min(row, len(steps) - 1)]
        logp[row] = _forward(z[row], known, row_steps, forward)
        _backward(z[row], known, row_steps, forward, by_z[row], by_steps[row])
    return logp, by_z, by_steps


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    _, steps, _ = inputs
    _, by_z, by_steps = outputs
    weight = cotangents[0][:, None]
    return {0: weight[..., None] * by_z, 1: to_batch(weight * by_steps, steps)}


log_probability = CompiledOp(_logp, "f3 f2 b2 -> f1 f3 f2", _gradient)
"""Takes the nodes' scores (replicate, time, node), the kernel's steps, and what is present. Its
first output is each replicate's log-probability."""
