"""Normal scores and tail probabilities, accurate far into both tails."""

import math

import numpy as np

from circopula.distributions.backend.native import jit, prefer_huge_pages
from circopula.distributions.backend.ops import Pointwise, Tensor
from circopula.distributions.backend.scipy_routines import special_function

type Arrays = tuple[np.ndarray, ...]

LOG_ROOT_TURN = 0.5 * math.log(2 * math.pi)
# An angle on the origin counts as this far from it: the rounding error of an angle near π.
NEAREST_GAP = 2e-16
# Below this log probability, 1 − p keeps its digits; above it, the two tails are added instead.
LOG_SMALL_ARC = -1

# The 0 in each call is Cython's flag to skip dispatch.
_ndtri = special_function("ndtri")
_ndtri_exp = special_function("ndtri_exp")
_log_ndtr = special_function("log_ndtr")


@jit
def quantile(probability: float) -> float:
    return _ndtri(probability, 0)


@jit
def quantile_of_log(log_probability: float) -> float:
    return _ndtri_exp(log_probability, 0)


@jit
def log_cdf(z: float) -> float:
    return _log_ndtr(z, 0)


@jit
def log_pdf(z: float) -> float:
    return -0.5 * z * z - LOG_ROOT_TURN


@jit
def six_vectors(n: int) -> Arrays:
    """Return room for what a `Pointwise` of two results gives: they, and four derivatives."""
    room = np.empty((6, n))
    prefer_huge_pages(room)
    return room[0], room[1], room[2], room[3], room[4], room[5]


@jit
def _scores_from_tails(lower: np.ndarray, upper: np.ndarray) -> Arrays:
    """Return the scores of these log tails, and their derivatives by each."""
    z = np.empty(lower.size)
    by_lower = np.zeros(lower.size)
    by_upper = np.zeros(lower.size)
    for i in range(lower.size):
        below, above = lower[i], upper[min(i, upper.size - 1)]
        if below <= above:
            z[i] = quantile_of_log(below)
            by_lower[i] = math.exp(below - log_pdf(z[i]))
        else:
            z[i] = -quantile_of_log(above)
            by_upper[i] = -math.exp(above - log_pdf(z[i]))
    return z, by_lower, by_upper


@jit
def _log_between(low: float, high: float) -> float:
    """Return log(Φ(high) − Φ(low)), from the tail in which the difference keeps its digits."""
    if low + high > 0:
        low, high = -high, -low
    below_high = log_cdf(high)
    return below_high + math.log(max(-math.expm1(log_cdf(low) - below_high), NEAREST_GAP))


@jit
def _arc_tails(end: np.ndarray, start: np.ndarray) -> Arrays:
    inside, outside, in_by_end, in_by_start, out_by_end, out_by_start = six_vectors(end.size)
    for i in range(end.size):
        a, b = start[min(i, start.size - 1)], end[i]
        low, high = min(a, b), max(a, b)
        between = _log_between(low, high)
        if between < LOG_SMALL_ARC:
            around = math.log1p(-math.exp(between))
        else:
            around = np.logaddexp(log_cdf(low), log_cdf(-high))
        if b >= a:
            inside[i], outside[i] = between, around
        else:  # the arc passes the origin
            inside[i], outside[i] = around, between
        in_by_end[i] = math.exp(log_pdf(b) - inside[i])
        in_by_start[i] = -math.exp(log_pdf(a) - inside[i])
        out_by_end[i] = -math.exp(log_pdf(b) - outside[i])
        out_by_start[i] = math.exp(log_pdf(a) - outside[i])
    return inside, outside, in_by_end, in_by_start, out_by_end, out_by_start


_from_tails = Pointwise(_scores_from_tails, values=1)

arc_tails = Pointwise(_arc_tails, values=2)
"""Log probabilities of the anticlockwise arc to `end` from `start` (scores), and of the rest."""


def scores_from_tails(log_lower: Tensor, log_upper: Tensor) -> Tensor:
    """Return Φ⁻¹(u) from log u and log(1 − u), by way of the smaller."""
    return _from_tails(log_lower, log_upper)[0]


def rebase(z: Tensor, origin_score: Tensor) -> Tensor:
    """Return the scores of u = (F(y) − F(origin)) mod 1. The negated origin score undoes it."""
    return scores_from_tails(*arc_tails(z, origin_score))
