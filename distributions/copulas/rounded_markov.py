"""The probability of a rounded first-order Markov series, by the forward algorithm.

An angle's interval is cut in two, at the origin if it holds it, and each side is halved. A step
leads from the middle of one of these four parts into a whole part of the next interval, so the
result is a true probability. Only the choice of the middle is an approximation.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor
from circopula.distributions.backend.scipy_routines import special_function
from circopula.distributions.copulas.chains import add_link_gradient, link, to_batch
from circopula.distributions.numerics.normal import Arrays, log_pdf

PARTS = 4
# Five nodes on each side: the parts' ends and middles, by turns.
LOWS, MIDDLES, ENDS = np.array([0, 2, 5, 7]), np.array([1, 3, 6, 8]), np.array([0, 2, 4, 5, 7, 9])
MARGIN = 1e-9  # radians, so that rounding carries no node across the origin
_erfcx = special_function("erfcx")


def nodes(y: Tensor, to_origin: Tensor, resolution: float) -> Tensor:
    """The ten angles of each interval, along a new first axis."""
    half = resolution / 2 - MARGIN
    # Away from the origin the cut drifts back to the centre, without a jump.
    beyond = pt.maximum(abs(to_origin) - half, 0)
    cut = pt.clip(to_origin, -half + 2 * MARGIN, half - 2 * MARGIN) * pt.exp(-beyond / half)
    share = np.linspace(0, 1, 5)
    fixed = np.concatenate(
        [-half * share[::-1] - MARGIN * share, half * share + MARGIN * share[::-1]]
    )
    moving, column = np.concatenate([share, share[::-1]]), (-1, *[1] * cut.ndim)
    return y + fixed.reshape(column) + moving.reshape(column) * cut


@jit
def _underflow(nodes: np.ndarray, before: np.ndarray, rho: float, sd: float) -> float:
    """The log of a factor to take out of a step so unlikely that it would underflow; or 0."""
    nearest = np.inf
    for j in MIDDLES:
        for low in LOWS:
            mean = rho * before[j]
            nearest = min(nearest, max(nodes[low] - mean, mean - nodes[low + 2], 0.0) / sd)
    return nearest**2 / 2 if nearest > 15 else 0.0


@jit
def _step(nodes: np.ndarray, mean: float, sd: float, lift: float, work: np.ndarray) -> None:
    """work[0]: each part's probability times exp(lift). The other rows are scratch."""
    for e in ENDS:
        t = work[1, e] = (nodes[e] - mean) / sd
        size = abs(t) / math.sqrt(2)
        work[2, e] = (_erfcx(size, 0) * math.exp(lift - size**2) if lift else math.erfc(size)) / 2
    for k in range(PARTS):
        low, high = LOWS[k], LOWS[k] + 2
        below, above = work[2, low], work[2, high]
        mass = (
            below - above
            if work[1, low] > 0
            else 1 - below - above
            if work[1, high] > 0
            else above - below
        )
        work[0, k] = max(mass, 1e-300)


@jit
def _logp(z: np.ndarray, steps: np.ndarray, present: np.ndarray) -> Arrays:
    logp, by_z, by_steps = np.zeros(len(z)), np.zeros(z.shape), np.zeros((len(z), steps.shape[1]))
    shares, (totals, lifts, scratch) = np.empty((z.shape[1], PARTS)), np.empty((3, z.shape[1]))
    work, later, earlier = np.empty((3, z.shape[2])), np.empty(PARTS), np.empty(PARTS)
    masses = np.empty((z.shape[1], PARTS, PARTS))  # kept, since their error functions are dear
    for row in range(len(z)):
        known, own = np.flatnonzero(present[row]), steps[min(row, len(steps) - 1)]
        for i in range(known.size):
            now, before = z[row, known[i]], z[row, known[i - 1]]
            rho = link(own, known[i - 1] if i else -1, known[i])
            shares[i], sd, totals[i] = 0.0, math.sqrt((1 - rho) * (1 + rho)), 0.0
            lifts[i] = _underflow(now, before, rho, sd)
            for j in range(PARTS if i else 1):
                _step(now, rho * before[MIDDLES[j]], sd, lifts[i], work)
                for k in range(PARTS):
                    masses[i, j, k] = work[0, k]
                    shares[i, k] += (shares[i - 1, j] if i else 1.0) * work[0, k]
            for k in range(PARTS):
                totals[i] += shares[i, k]
            for k in range(PARTS):
                shares[i, k] /= totals[i]
            logp[row] += math.log(totals[i]) - lifts[i]
        later[:] = 1.0
        for i in range(known.size - 1, -1, -1):
            now, before = z[row, known[i]], z[row, known[i - 1]]
            rho = link(own, known[i - 1] if i else -1, known[i])
            sd, by_rho = math.sqrt((1 - rho) * (1 + rho)), 0.0
            for j in range(PARTS if i else 1):
                start, weight = (
                    before[MIDDLES[j]],
                    (shares[i - 1, j] if i else 1.0) / (totals[i] * sd),
                )
                mean = rho * start
                earlier[j], work[2] = 0.0, 0.0
                for k in range(PARTS):
                    earlier[j] += later[k] * masses[i, j, k] / totals[i]
                    work[2, LOWS[k]] -= later[k]
                    work[2, LOWS[k] + 2] += later[k]
                for e in ENDS:
                    t = (now[e] - mean) / sd
                    slope = weight * work[2, e] * math.exp(log_pdf(t) + lifts[i])
                    by_z[row, known[i], e] += slope
                    by_z[row, known[i - 1], MIDDLES[j]] -= slope * rho
                    by_rho += slope * (t * rho / sd - start)
            later, earlier = earlier, later
            if i:
                add_link_gradient(own, known[i - 1], known[i], by_rho, by_steps[row], scratch)
    return logp, by_z, by_steps


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    weight = cotangents[0][:, None]
    return {0: weight[..., None] * outputs[1], 1: to_batch(weight * outputs[2], inputs[1])}


log_probability = CompiledOp(_logp, "f3 f2 b2 -> f1 f3 f2", _gradient)
"""From the nodes' scores (replicate, time, node), the kernel's steps, and what is present."""
