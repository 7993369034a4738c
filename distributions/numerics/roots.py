"""Vectorised root finding."""

from collections.abc import Callable

import numpy as np

# Chosen, not measured: bisection alone narrows a turn to 1e-12 in 43 steps, so this leaves room for
# Newton's steps between.
MAX_STEPS = 120
# A Newton step is taken if it is at most this share of the last step. Chosen, not measured: below 1
# so that steps cannot cycle, and above bisection's ½.
LARGEST_STEP_RATIO = 0.7


def solve_increasing(
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    low: np.ndarray | float,
    high: np.ndarray | float,
    tolerance: float,
) -> np.ndarray:
    """Return zeros in [low, high] of an increasing `function`, which gives its value and slope.

    It takes Newton's steps, and bisects wherever one leaves the bracket or fails to shrink.
    """
    x = np.array(start, dtype=float)
    step = np.broadcast_to(np.subtract(high, low), x.shape) * 2.0
    settled = np.isnan(x)
    for _ in range(MAX_STEPS):
        value, slope = function(x)
        low = np.where(value < 0, x, low)
        high = np.where(value >= 0, x, high)
        with np.errstate(all="ignore"):
            newton = x - value / slope
        in_bracket = (newton >= low) & (newton <= high)
        shrinks = np.abs(newton - x) <= LARGEST_STEP_RATIO * np.abs(step)
        target = np.where(in_bracket & shrinks, newton, 0.5 * (low + high))
        step = np.where(settled, 0.0, target - x)
        x = x + step
        settled |= np.abs(step) <= tolerance
        if settled.all():
            return x
    raise FloatingPointError("A quantile did not converge: the distribution is not finite there.")
