"""Vectorised root finding."""

from collections.abc import Callable

import numpy as np

MAX_STEPS = 120


def solve_increasing(
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    low: np.ndarray | float,
    high: np.ndarray | float,
    tolerance: float,
) -> np.ndarray:
    """Zeros in [low, high] of an increasing `function`, which returns its value and its slope.

    Newton's steps, with bisection wherever one leaves the bracket or fails to shrink.
    """
    x = np.array(start, dtype=float)
    step = np.broadcast_to(np.subtract(high, low), x.shape) * 2.0
    settled = np.isnan(x)
    for _ in range(MAX_STEPS):
        value, slope = function(x)
        low, high = np.where(value < 0, x, low), np.where(value >= 0, x, high)
        with np.errstate(all="ignore"):
            newton = x - value / slope
        useful = (newton >= low) & (newton <= high) & (np.abs(newton - x) <= 0.7 * np.abs(step))
        step = np.where(settled, 0.0, np.where(useful, newton, 0.5 * (low + high)) - x)
        x = x + step
        settled |= np.abs(step) <= tolerance
        if settled.all():
            return x
    raise FloatingPointError("A quantile did not converge: the distribution is not finite there.")
