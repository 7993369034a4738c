"""Local maximisation that takes short steps and retreats from −∞.

Library optimisers open with a long step, which here leaps a wall or leaves the positive definite
matrices, and cannot be stopped at a spike or restarted from a neighbouring cell's curvature.

The method is BFGS with a backtracking line search (Nocedal and Wright, Numerical Optimization,
2nd edition, sections 6.1 and 3.5). docs/mathematics.md, "BFGS with short steps", has its symbols
and where it departs from the book.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from circopula.models.inference.walls import EDGE, Chart, Smooth

SUFFICIENT_GAIN = 1e-4  # the share of the predicted gain that a step must reach: the book's c₁

# The rest are chosen, not measured.
# In any coordinate: enough to cross a cell in a few steps, and too little to land on its wall.
LONGEST_STEP = 1.5
# They end a fit that has no maximum. Each backtrack at least halves the step.
MOST_STEPS, MOST_BACKTRACKS = 400, 25
# More coordinates than this are latent ones, and only give the sampler a start, so L-BFGS will do.
MOST_BFGS_COORDINATES = 60
# Relative to a log-density, and absolute in a step: a few hundred times the machine's precision.
ROUNDING = 1e-13
# A fit that can go no further has converged if it predicts less gain, in log units, than this.
NEGLIGIBLE_GAIN = 1e-5
# A long sum's rounding errors can exceed `ROUNDING`, and then gains below this are refused at
# random. After more backtracks than this for such gains, the fit is at its maximum.
NOISY_GAIN, MOST_NOISY_STEPS = 1e-7, 3
# With a parameter on its bound to the last digit, the slope promises what no step gives. A step is
# stalled if it has less than this share of its length and gain; more than so many in a row end it.
STALLED_SHARE, MOST_STALLED_STEPS = 1e-3, 12
# Of the angle between a step and its change of gradient. Below it an update would be near singular.
LEAST_COSINE = 1e-10
# Of the covariance before an update: enough to mend an undersized one in a few steps.
MOST_INFLATION = 4


class Ascent(NamedTuple):
    """Where a local maximisation ended."""

    u: np.ndarray
    value: float
    converged: bool
    covariance: np.ndarray | None
    """The quasi-Newton estimate of the inverse negative Hessian, over the free coordinates."""


def restricted(function: Smooth, u: np.ndarray, free: np.ndarray) -> Smooth:
    """The function of the `free` coordinates, with the others as in u."""

    def of_free(part: np.ndarray) -> tuple[float, np.ndarray]:
        whole = u.copy()
        whole[free] = part
        value, gradient = function(whole)
        return value, gradient[free]

    return of_free


def maximise(
    function: Smooth,
    u: np.ndarray,
    free: np.ndarray | None = None,
    covariance: np.ndarray | None = None,
    tolerance: float = 1e-9,
    abandon: Callable[[np.ndarray], bool] = lambda u: False,
) -> Ascent:
    """Maximise over the `free` coordinates, until the predicted gain is below `tolerance`.

    `covariance` is a first guess at the inverse negative Hessian. The fit ends, unconverged, at
    any point of which `abandon` is true.
    """
    if free is None:
        free = np.ones(u.size, bool)
    of_free = restricted(function, u, free)

    def completed(part: np.ndarray) -> np.ndarray:
        whole = u.copy()
        whole[free] = part
        return whole

    if free.sum() > MOST_BFGS_COORDINATES:
        ascent = _limited_memory_bfgs(of_free, u[free])
    else:
        ascent = _bfgs(
            of_free, u[free], covariance, tolerance, lambda part: abandon(completed(part))
        )
    return ascent._replace(u=completed(ascent.u))


def maximise_in_cell(
    function: Smooth,
    chart: Chart,
    u: np.ndarray,
    free: np.ndarray,
    covariance: np.ndarray | None = None,
    tolerance: float = 1e-9,
) -> tuple[Ascent, np.ndarray]:
    """`maximise`, but a coordinate that reaches a wall is pinned there. Returns their mask too."""
    walled = free & (chart.width > 0)
    pinned = np.zeros(u.size, bool)

    def past_edge(u: np.ndarray) -> np.ndarray:
        return walled & ~pinned & (abs(u) > EDGE)

    u = np.where(past_edge(u), np.sign(u) * EDGE, u)
    while True:
        ascent = maximise(
            function, u, free & ~pinned, covariance, tolerance, lambda u: bool(past_edge(u).any())
        )
        at_wall = past_edge(ascent.u)
        if not at_wall.any():
            return ascent, pinned
        u = np.where(at_wall, np.sign(ascent.u) * EDGE, ascent.u)
        pinned = pinned | at_wall
        covariance = None  # it was for more coordinates than are now free


def _limited_memory_bfgs(function: Smooth, u: np.ndarray) -> Ascent:
    worst = 10 * abs(function(u)[0]) + 1e3  # a finite stand-in for ∞ keeps the line search working

    def negated(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(position)
        return min(-value, worst), -gradient

    options = {"maxiter": MOST_STEPS, "ftol": ROUNDING}
    minimum = minimize(negated, u, jac=True, method="L-BFGS-B", options=options)
    return Ascent(minimum.x, function(minimum.x)[0], bool(minimum.success), None)


def _backtrack(
    function: Smooth,
    u: np.ndarray,
    value: float,
    direction: np.ndarray,
    predicted_gain: float,
    length: float,
) -> tuple[float, float, np.ndarray] | None:
    """The first length that gains enough, with the value and gradient there; None if none does."""
    noise = ROUNDING * (1 + abs(value))
    for _ in range(MOST_BACKTRACKS):
        new_value, new_gradient = function(u + length * direction)
        if new_value >= value + SUFFICIENT_GAIN * length * predicted_gain - noise:
            return length, new_value, new_gradient
        # To the top of the parabola through both values, but to between a tenth and a half.
        shortfall = float(value + length * predicted_gain - new_value)
        length *= min(max(length * float(predicted_gain) / (2 * shortfall + 1e-300), 0.1), 0.5)
    return None


def _bfgs_update(covariance: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The covariance after a step s, over which the gradient fell by y."""
    curvature = s @ y
    # Undersized estimates recover slowly by updates alone.
    covariance = covariance * min(max(curvature / (y @ covariance @ y), 1), MOST_INFLATION)
    projection = np.eye(s.size) - s[:, None] * y / curvature
    return projection @ covariance @ projection.T + s[:, None] * s / curvature


def _bfgs(
    function: Smooth,
    u: np.ndarray,
    covariance: np.ndarray | None,
    tolerance: float,
    abandon: Callable[[np.ndarray], bool],
) -> Ascent:
    value, gradient = function(u)
    if not np.isfinite(value) or not u.size:
        return Ascent(u, value, u.size == 0, None)
    needs_scale = covariance is None
    if covariance is None:
        covariance = np.eye(u.size) / max(np.linalg.norm(gradient), 1)

    settled_steps = noisy_steps = stalled_steps = 0
    for _ in range(MOST_STEPS):
        direction = covariance @ gradient
        predicted_gain = float(gradient @ direction)
        is_near_maximum = bool(predicted_gain < NEGLIGIBLE_GAIN)
        # The gradient must be small too: the covariance may not have seen a flat direction yet.
        is_flat = abs(gradient).max() < 10 * math.sqrt(tolerance * max(abs(value), 1))
        settled_steps = settled_steps + 1 if predicted_gain < tolerance and is_flat else 0
        if settled_steps >= 2 or predicted_gain == 0:
            return Ascent(u, value, True, covariance)

        full_length = min(1.0, LONGEST_STEP / abs(direction).max())
        accepted = _backtrack(function, u, value, direction, predicted_gain, full_length)
        if accepted is None:
            return Ascent(u, value, is_near_maximum, covariance)
        length, new_value, new_gradient = accepted
        gain = new_value - value

        if length < full_length and max(predicted_gain, gain) < NOISY_GAIN:
            noisy_steps += 1
        if noisy_steps > MOST_NOISY_STEPS:
            return Ascent(u, value, True, covariance)
        is_stalled = length < STALLED_SHARE * full_length and gain < STALLED_SHARE * predicted_gain
        stalled_steps = stalled_steps + 1 if is_stalled else 0
        if stalled_steps > MOST_STALLED_STEPS:
            return Ascent(u, value, is_near_maximum, covariance)

        s = length * direction
        y = gradient - new_gradient
        u, value, gradient = u + s, new_value, new_gradient
        if abandon(u):
            return Ascent(u, value, False, covariance)
        if abs(s).max() < ROUNDING and not is_flat:
            return Ascent(u, value, is_near_maximum, covariance)

        if s @ y > LEAST_COSINE * math.sqrt(s @ s) * math.sqrt(y @ y):
            if needs_scale:
                covariance = np.eye(u.size) * (s @ y) / (y @ y)
                needs_scale = False
            covariance = _bfgs_update(covariance, s, y)
        elif abs(s).max() < LONGEST_STEP / 2:  # not concave here, so try longer steps
            covariance = 2 * covariance
    return Ascent(u, value, False, covariance)


def hessian(
    function: Smooth, u: np.ndarray, step: float = 1e-4, central: bool = True
) -> np.ndarray:
    """The Hessian at u, by differences of the gradient. Forward ones take half the evaluations."""

    def gradient(at: np.ndarray) -> np.ndarray:
        return function(at)[1]

    shifts = step * np.eye(u.size)
    if central:
        rows = [(gradient(u + shift) - gradient(u - shift)) / (2 * step) for shift in shifts]
    else:
        at_u = gradient(u)
        rows = [(gradient(u + shift) - at_u) / step for shift in shifts]
    matrix = np.reshape(rows, (u.size, u.size))
    return (matrix + matrix.T) / 2
