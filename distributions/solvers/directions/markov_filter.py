"""The forward half of a sweep: a Kalman filter through the directions of a Markov process.

The state is A's d values, then B's. An array `state` (2d + 1, 2d) holds its covariance P, with its
mean a as the last row. docs/mathematics.md, "The sweeps for a Markov kernel", has the symbols.
"""

from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.solvers.directions.ray_sites import (
    Ray,
    match,
    on_ray,
    times,
    weigh,
)

# The columns of `sites`.
COS, SIN = 0, 1  # the direction e
NOISE = 2  # the variance of X's white noise: the nugget plus the blur
TAU, NU = 3, 4  # the site
MEAN, VARIANCE = 5, 6  # the moments of r that the site last matched
FIRST, SECOND = 7, 8  # the mean of X given the earlier readings
SITE_COLUMNS = 9


class Series(NamedTuple):
    """One replicate's state-space model."""

    present: np.ndarray
    offset: np.ndarray
    steps: np.ndarray
    """(step, d, d): the transition matrices M. The last one serves all later steps."""
    transposed_steps: np.ndarray
    loading: np.ndarray
    """(d,): each field is this vector times its half of the state."""


class Workspace(NamedTuple):
    """What the passes through one replicate write to."""

    sites: np.ndarray
    """(point, `SITE_COLUMNS`)."""
    gains: np.ndarray
    """(point, 2, 2d): Gᵀ, the covariance of X with the state before the reading."""
    states: np.ndarray
    """(point, 2d + 1, 2d): the state after each reading, if the filter is asked to keep it."""
    running: np.ndarray
    """(2d + 1, 2d): the current state going forward, and the current adjoint going back."""
    scratch: np.ndarray
    """(2d + 1, 2d)."""
    innovation: np.ndarray
    """(d, d): I − M Mᵀ for the current step."""


@jit
def state_order(marker: np.ndarray, array: np.ndarray) -> int:
    """Return d, the length of the array's last axis.

    A marker of d + 1 dimensions makes it a constant to the compiler, which then unrolls the loops.
    With a marker of one dimension the same machine code serves every d.
    """
    return marker.ndim - 1 if marker.ndim > 1 else array.shape[-1]


@jit
def transform(
    marker: np.ndarray, steps: np.ndarray, step: int, state: np.ndarray, scratch: np.ndarray
) -> None:
    """Replace a with M a and P with M P Mᵀ in both fields, skipping the zeros of M."""
    d = state_order(marker, steps)
    if d == 1:
        factor = steps[step, 0, 0]
        for j in range(2):
            state[0, j] *= factor * factor
            state[1, j] *= factor * factor
            state[2, j] *= factor
        return
    # From the right: P Mᵀ, and the new mean in the last row.
    for i in range(2 * d + 1):
        for j in range(2 * d):
            scratch[i, j] = 0.0
    for i in range(d):
        for j in range(d):
            factor = steps[step, i, j]
            if factor != 0:
                for row in range(2 * d + 1):
                    scratch[row, i] += factor * state[row, j]
                    scratch[row, d + i] += factor * state[row, d + j]
    # From the left, for the covariance alone.
    for i in range(2 * d + 1):
        for j in range(2 * d):
            state[i, j] = scratch[i, j] if i == 2 * d else 0.0
    for i in range(d):
        for j in range(d):
            factor = steps[step, i, j]
            if factor != 0:
                for column in range(2 * d):
                    state[i, column] += factor * scratch[j, column]
                    state[d + i, column] += factor * scratch[d + j, column]


@jit
def forecast_on_ray(
    marker: np.ndarray, loading: np.ndarray, sites: np.ndarray, gains: np.ndarray, k: int
) -> Ray:
    """Return the law of X at point k given the earlier readings, from what the filter stored."""
    d = state_order(marker, loading)
    xx, xy, yy = sites[k, NOISE], 0.0, sites[k, NOISE]
    for j in range(d):
        xx += loading[j] * gains[k, 0, j]
        xy += loading[j] * gains[k, 1, j]
        yy += loading[j] * gains[k, 1, d + j]
    return on_ray(sites[k, COS], sites[k, SIN], sites[k, FIRST], sites[k, SECOND], (xx, xy, yy))


@jit
def filter_forward(
    marker: np.ndarray, series: Series, space: Workspace, start_sites: bool, keep_states: bool
) -> None:
    """Run the filter, storing G and the mean of X at each point.

    With `start_sites` it first matches each site to the earlier readings alone.
    """
    present, offset, steps, _, loading = series
    sites, gains, states, state, scratch, innovation = space
    d = state_order(marker, loading)
    for i in range(2 * d + 1):
        for j in range(2 * d):
            state[i, j] = 1.0 if i == j else 0.0

    for k in range(present.size):
        # Step on: a = M a and P = M P Mᵀ + I − M Mᵀ.
        if k > 0:
            step = min(k, len(steps)) - 1
            if k <= len(steps):  # after that the last step repeats
                for i in range(d):
                    for j in range(d):
                        total = 1.0 if i == j else 0.0
                        for m in range(d):
                            total -= steps[step, i, m] * steps[step, j, m]
                        innovation[i, j] = total
            transform(marker, steps, step, state, scratch)
            for i in range(d):
                for j in range(d):
                    state[i, j] += innovation[i, j]
                    state[d + i, d + j] += innovation[i, j]

        # Forecast X: G = P Hᵀ, and its mean is offset + H a.
        for i in range(2 * d):
            first, second = 0.0, 0.0
            for j in range(d):
                first += state[i, j] * loading[j]
                second += state[i, d + j] * loading[j]
            gains[k, 0, i], gains[k, 1, i] = first, second
        x, y = offset[0], offset[1]
        for j in range(d):
            x += loading[j] * state[2 * d, j]
            y += loading[j] * state[2 * d, d + j]
        sites[k, FIRST], sites[k, SECOND] = x, y

        if present[k]:
            ray = forecast_on_ray(marker, loading, sites, gains, k)
            if start_sites:
                matched = match(ray.mean, ray.variance)
                sites[k, TAU], sites[k, NU], sites[k, MEAN], sites[k, VARIANCE] = matched
            reading = weigh(sites[k, COS], sites[k, SIN], ray, sites[k, TAU], sites[k, NU])
            # Condition on it: a += G v and P −= G F Gᵀ.
            vx, vy = reading.pull
            for i in range(2 * d):
                state[2 * d, i] += gains[k, 0, i] * vx + gains[k, 1, i] * vy
                first, second = times(reading.weight, gains[k, 0, i], gains[k, 1, i])
                for j in range(2 * d):
                    state[i, j] -= first * gains[k, 0, j] + second * gains[k, 1, j]

        if keep_states:
            for i in range(2 * d + 1):
                for j in range(2 * d):
                    states[k, i, j] = state[i, j]
