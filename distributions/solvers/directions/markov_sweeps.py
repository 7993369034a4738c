"""Expectation propagation for the directions of a Markov process: Kalman sweeps, and the gradient.

The state is A's d values, then B's. `ray_sites` says what a reading, F and v are.
A `state` holds a covariance with the mean as one more row. An `adjoint` holds, in the same way,
minus the second derivative of the later readings' log-density by that mean, and the first.
"""

import math

import numpy as np

from circopula.distributions.backend.native import jit, prefer_huge_pages
from circopula.distributions.numerics.normal import LOG_ROOT_TURN, Arrays
from circopula.distributions.numerics.radial import log_mass
from circopula.distributions.solvers.directions.ray_sites import (
    match,
    on_ray,
    site_exponent,
    times,
    weigh,
)

FILTER, GRADIENT, SMOOTH = range(3)
# Columns of `sites`: e, the white noise, the site, the moments that it matched, X's forecast.
COS, SIN, NOISE, TAU, NU, MEAN, VARIANCE, FIRST, SECOND = range(9)
# Where the parts of `notes` start. With G = Cov(state, X) before the reading: F, v, Gᵀ adjoint G
# and Gᵀ adjoint; then r's standardised cavity mean, variance, and slope by the state's mean.
WEIGHT, PULL, CURVATURE, SLOPE, CAVITY, SPREAD, RESPONSE = 0, 3, 5, 8, 10, 11, 12

SETTLED = 2e-7  # in sds: a site whose moments moved less is left alone
CONVERGED = 1e-5  # the sweep that finds no larger change leaves a much smaller one
ROUNDING = 1e-3  # what is accepted after the last sweep, for all but singular kernels
UNDAMPED_SWEEPS, MOST_SWEEPS = 25, 150


@jit
def _order(marker: np.ndarray, loading: np.ndarray) -> int:
    """d. A marker of d + 1 dimensions makes it a constant to the compiler, which unrolls loops."""
    return marker.ndim - 1 if marker.ndim > 1 else loading.shape[-1]


@jit
def _carry(
    marker: np.ndarray, steps: np.ndarray, step: int, state: np.ndarray, work: np.ndarray
) -> None:
    """Multiply both fields of a state by a step's matrix, skipping its zeros."""
    d = _order(marker, steps)
    if d == 1:
        factor = steps[step, 0, 0]
        for i in range(3):
            for j in range(2):
                state[i, j] *= factor * factor if i < 2 else factor
        return
    for i in range(2 * d + 1):
        for j in range(2 * d):
            work[i, j] = 0.0
    for i in range(d):
        for j in range(d):
            factor = steps[step, i, j]
            if factor != 0:
                for row in range(2 * d + 1):
                    work[row, i] += factor * state[row, j]
                    work[row, d + i] += factor * state[row, d + j]
    for i in range(2 * d + 1):
        for j in range(2 * d):
            state[i, j] = work[i, j] if i == 2 * d else 0.0
    for i in range(d):
        for j in range(d):
            factor = steps[step, i, j]
            if factor != 0:
                for column in range(2 * d):
                    state[i, column] += factor * work[j, column]
                    state[d + i, column] += factor * work[d + j, column]


@jit
def _forward(marker: np.ndarray, model: tuple, track: tuple, start: bool, keep: bool) -> None:
    """The Kalman filter. To `start` it matches each site to the past alone."""
    present, offset, steps, _, loading = model
    sites, gains, states, state, work, fresh = track
    d = _order(marker, loading)
    for i in range(2 * d + 1):
        for j in range(2 * d):
            state[i, j] = 1.0 if i == j else 0.0
    for k in range(present.size):
        if k:
            step = min(k, len(steps)) - 1
            if k <= len(steps):
                for i in range(d):
                    for j in range(d):
                        total = 1.0 if i == j else 0.0
                        for m in range(d):
                            total -= steps[step, i, m] * steps[step, j, m]
                        fresh[i, j] = total
            _carry(marker, steps, step, state, work)
            for i in range(d):
                for j in range(d):
                    state[i, j] += fresh[i, j]
                    state[d + i, d + j] += fresh[i, j]
        for i in range(2 * d):
            first, second = 0.0, 0.0
            for j in range(d):
                first += state[i, j] * loading[j]
                second += state[i, d + j] * loading[j]
            gains[k, 0, i], gains[k, 1, i] = first, second
        x, y, xx, xy, yy = offset[0], offset[1], sites[k, NOISE], 0.0, sites[k, NOISE]
        for j in range(d):
            x += loading[j] * state[2 * d, j]
            y += loading[j] * state[2 * d, d + j]
            xx += loading[j] * gains[k, 0, j]
            xy += loading[j] * gains[k, 1, j]
            yy += loading[j] * gains[k, 1, d + j]
        sites[k, FIRST], sites[k, SECOND] = x, y
        if present[k]:
            cos, sin = sites[k, COS], sites[k, SIN]
            ray = on_ray(cos, sin, x, y, (xx, xy, yy))
            if start:
                found = match(ray[4], ray[5])
                sites[k, TAU], sites[k, NU], sites[k, MEAN], sites[k, VARIANCE] = found
            weight, vx, vy, _left = weigh(cos, sin, ray, sites[k, TAU], sites[k, NU])
            for i in range(2 * d):
                state[2 * d, i] += gains[k, 0, i] * vx + gains[k, 1, i] * vy
                first, second = times(weight, gains[k, 0, i], gains[k, 1, i])
                for j in range(2 * d):
                    state[i, j] -= first * gains[k, 0, j] + second * gains[k, 1, j]
        if keep:
            for i in range(2 * d + 1):
                for j in range(2 * d):
                    states[k, i, j] = state[i, j]


@jit
def _add_step_gradient(
    marker: np.ndarray,
    steps: np.ndarray,
    states: np.ndarray,
    k: int,
    adjoint: np.ndarray,
    work: np.ndarray,
    by_steps: np.ndarray,
) -> None:
    """Through the mean T a and the covariance I + T (P − I) Tᵀ that follow point k."""
    d, step = _order(marker, steps), min(k, len(steps) - 1)
    for start in (0, d):
        for i in range(d):
            for j in range(2 * d):
                total = -steps[step, i, j - start] if start <= j < start + d else 0.0
                for m in range(d):
                    total += steps[step, i, m] * states[k, start + m, j]
                work[start + i, j] = total
    for start in (0, d):
        for i in range(d):
            slope = adjoint[2 * d, start + i]
            for j in range(d):
                total = slope * states[k, 2 * d, start + j]
                for m in range(2 * d):
                    total += (slope * adjoint[2 * d, m] - adjoint[start + i, m]) * work[
                        m, start + j
                    ]
                by_steps[step, i, j] += total


@jit
def _backward(
    marker: np.ndarray, model: tuple, track: tuple, results: tuple, rate: float, task: int
) -> float:
    """Move each site in turn by `rate` of the way, and return the largest change, squared.

    At a rate of 0 it does the task instead, and returns the log-density.
    """
    present, offset, steps, reversed_steps, loading = model
    sites, gains, states, adjoint, work, _ = track
    by_theta, by_noise, by_offset, by_steps, by_loading, notes = results
    d, outcome = _order(marker, loading), 0.0
    differentiate, note = rate == 0 and task == GRADIENT, rate == 0 and task == SMOOTH
    for i in range(2 * d + 1):
        for j in range(2 * d):
            adjoint[i, j] = 0.0
    for k in range(present.size - 1, -1, -1):
        if k < present.size - 1:
            if differentiate:
                _add_step_gradient(marker, steps, states, k, adjoint, work, by_steps)
            _carry(marker, reversed_steps, min(k, len(steps) - 1), adjoint, work)
        if not (present[k] or note):
            continue
        slope_x, slope_y, xx, xy, yy = 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(2 * d):
            first, second = 0.0, 0.0
            for j in range(2 * d):
                first += adjoint[i, j] * gains[k, 0, j]
                second += adjoint[i, j] * gains[k, 1, j]
            work[0, i], work[1, i] = first, second
            slope_x += gains[k, 0, i] * adjoint[2 * d, i]
            slope_y += gains[k, 1, i] * adjoint[2 * d, i]
            xx += gains[k, 0, i] * first
            xy += gains[k, 0, i] * second
            yy += gains[k, 1, i] * second
        curvature = xx, xy, yy
        if note:
            notes[k, SLOPE], notes[k, SLOPE + 1] = slope_x, slope_y
            notes[k, CURVATURE], notes[k, CURVATURE + 1], notes[k, CURVATURE + 2] = curvature
            if not present[k]:
                continue

        cos, sin, tau, nu = sites[k, COS], sites[k, SIN], sites[k, TAU], sites[k, NU]
        xx, xy, yy = sites[k, NOISE], 0.0, sites[k, NOISE]
        for j in range(d):
            xx += loading[j] * gains[k, 0, j]
            xy += loading[j] * gains[k, 1, j]
            yy += loading[j] * gains[k, 1, d + j]
        ray = on_ray(cos, sin, sites[k, FIRST], sites[k, SECOND], (xx, xy, yy))
        aside, precision, ex, ey, past_mean, past_variance = ray
        weight, vx, vy, left = weigh(cos, sin, ray, tau, nu)
        bent_x, bent_y = times(curvature, ex, ey)
        explained = left * (ex * bent_x + ey * bent_y)
        if rate and explained >= past_variance:
            # Rounding, where the future says far more than a site does yet: stiffen it by stages.
            explained, outcome = (1 - 1e-4) * past_variance, 1.0
        shifted, remaining = past_mean + ex * slope_x + ey * slope_y, past_variance - explained
        mean, variance = left * (shifted + nu * past_variance), left * remaining
        without_site = 1 / (1 + tau * explained)
        cavity_mean = (shifted + nu * explained) * without_site
        cavity_variance = remaining * without_site

        # The slope g and the curvature Λ = F + F Y F of the log-density by this X's own mean.
        gx, gy = times(weight, slope_x, slope_y)
        gx, gy = vx - gx, vy - gy
        first, second = times(curvature, weight[0], weight[1])
        xx, xy = times(weight, 1 + first, second)
        first, second = times(curvature, weight[1], weight[2])
        yy = times(weight, first, 1 + second)[1]

        push, stiffen = 0.0, 0.0
        if rate:
            moved = (mean - sites[k, MEAN]) ** 2 * variance + (variance - sites[k, VARIANCE]) ** 2
            if not moved <= (SETTLED * variance) ** 2:
                outcome = max(outcome, moved / variance**2)
                new_tau, new_nu, sites[k, MEAN], sites[k, VARIANCE] = match(
                    cavity_mean, cavity_variance
                )
                more_tau, more_nu = rate * (new_tau - tau), rate * (new_nu - nu)
                sites[k, TAU], sites[k, NU] = tau + more_tau, nu + more_nu
                scale = 1 / (1 + more_tau * variance)
                push, stiffen = (more_nu - more_tau * mean) * scale, more_tau * scale
        else:
            cavity = cavity_mean / math.sqrt(cavity_variance)
            scale = precision * left * cavity_variance * (1 + tau * cavity_variance)
            outcome += (
                log_mass(cavity)
                + (math.log(scale) - precision * aside * aside) / 2
                - LOG_ROOT_TURN
                + site_exponent(past_mean, past_variance, tau, nu)
                - site_exponent(cavity_mean, cavity_variance, tau, nu)
            )
            if note:
                notes[k, WEIGHT], notes[k, WEIGHT + 1], notes[k, WEIGHT + 2] = weight
                notes[k, PULL], notes[k, PULL + 1] = vx, vy
                notes[k, CAVITY], notes[k, SPREAD] = cavity, variance
        if differentiate:
            by_noise[k] = (gx * gx + gy * gy - xx - yy) / 2
            by_offset[0] += gx
            by_offset[1] += gy
            turn = offset[1] * gx - offset[0] * gy  # turning the reading is turning X back
            for i in range(2 * d):
                smoothed, first, second = states[k, 2 * d, i], gains[k, 0, i], gains[k, 1, i]
                for j in range(2 * d):
                    smoothed += states[k, i, j] * adjoint[2 * d, j]
                    first -= states[k, i, j] * work[0, j]
                    second -= states[k, i, j] * work[1, j]
                first, second = times(weight, first, second)
                first, second = gx * smoothed - first, gy * smoothed - second
                own = i if i < d else i - d
                by_loading[own] += first if i < d else second
                turn += loading[own] * (-second if i < d else first)
            by_theta[k] = turn

        # Pass the reading. The site's change is of rank one, along r's response to the state.
        direct_x, direct_y = times(weight, bent_x, bent_y)
        for i in range(2 * d):
            hx, hy = (loading[i], 0.0) if i < d else (0.0, loading[i - d])
            response = hx * (ex + direct_x) + hy * (ey + direct_y)
            work[2, i] = left * (response - work[0, i] * ex - work[1, i] * ey)
            adjoint[2 * d, i] += hx * gx + hy * gy + push * work[2, i]
            first, second = times(weight, work[0, i], work[1, i])
            work[0, i] = (hx * xx + hy * xy) / 2 - first
            work[1, i] = (hx * xy + hy * yy) / 2 - second
            if note:
                notes[k, RESPONSE + i] = work[2, i]
        for i in range(d):
            for j in range(d):
                first, second = stiffen * work[2, i], stiffen * work[2, d + i]
                hi, hj = loading[i], loading[j]
                adjoint[i, j] += hi * work[0, j] + hj * work[0, i] + first * work[2, j]
                adjoint[i, d + j] += hi * work[0, d + j] + hj * work[1, i] + first * work[2, d + j]
                adjoint[d + j, i] = adjoint[i, d + j]
                adjoint[d + i, d + j] += (
                    hi * work[1, d + j] + hj * work[1, d + i] + second * work[2, d + j]
                )
    return outcome


@jit
def propagate(
    theta: np.ndarray,
    present: np.ndarray,
    blur: np.ndarray,
    offset: np.ndarray,
    transitions: np.ndarray,
    loading: np.ndarray,
    nugget: np.ndarray,
    task: int,
    marker: np.ndarray,
) -> Arrays:
    """For each replicate: log p and the sweeps taken (∞ if they did not converge); the gradient by
    theta, white noise, offset, transitions and loading; the sites, G, filtered states and notes.

    Only what the task needs is filled.
    """
    (rows, size), d, count = theta.shape, _order(marker, loading), transitions.shape[1]
    kept, differentiated = (1, size) if task == GRADIENT else (rows, 0)
    logp, sweeps = np.zeros(rows), np.zeros(rows)
    by_theta, by_noise = np.zeros((rows, differentiated)), np.zeros((rows, differentiated))
    by_offset, by_loading = np.zeros((rows, 2)), np.zeros((rows, d))
    by_steps = np.zeros((rows, count, d, d))
    sites, gains = np.empty((kept, size, SECOND + 1)), np.empty((kept, size, 2, 2 * d))
    states = np.empty((kept, 0 if task == SMOOTH else size, 2 * d + 1, 2 * d))
    notes = np.zeros((kept, size if task == SMOOTH else 0, RESPONSE + 2 * d))
    prefer_huge_pages(sites)
    prefer_huge_pages(gains)
    prefer_huge_pages(states)
    state, work = np.empty((2 * d + 1, 2 * d)), np.empty((2 * d + 1, 2 * d))
    fresh, reversed_steps = np.empty((d, d)), np.empty((count, d, d))
    steps = np.empty((count, d, d))
    for row in range(rows):
        own = min(row, kept - 1)
        for step in range(count if row < len(transitions) else 0):
            for i in range(d):
                for j in range(d):
                    steps[step, i, j] = reversed_steps[step, j, i] = transitions[row, step, i, j]
        white = nugget[min(row, len(nugget) - 1)]
        for k in range(size):
            sites[own, k, COS], sites[own, k, SIN] = (
                math.cos(theta[row, k]),
                math.sin(theta[row, k]),
            )
            sites[own, k, NOISE] = white + (blur[row, k] if blur.size else 0.0)
            sites[own, k, TAU], sites[own, k, NU] = 0.0, 0.0
            sites[own, k, MEAN], sites[own, k, VARIANCE] = 1.0, 1.0
        model = present[row], offset, steps, reversed_steps, loading[min(row, len(loading) - 1)]
        track = sites[own], gains[own], states[own], state, work, fresh
        results = (
            by_theta[row],
            by_noise[row],
            by_offset[row],
            by_steps[row],
            by_loading[row],
            notes[own],
        )
        change = np.inf
        for sweep in range(MOST_SWEEPS + 1):
            last = task == FILTER or sweep == MOST_SWEEPS or change < CONVERGED**2
            _forward(marker, model, track, sweep == 0, last and task != SMOOTH)
            if task == FILTER:
                break
            rate = 0.0 if last else 1.0 if sweep < UNDAMPED_SWEEPS else 0.6
            outcome = _backward(marker, model, track, results, rate, task)
            if last:
                valid = math.isfinite(outcome)
                logp[row] = outcome if valid else -np.inf
                sweeps[row] = sweep if valid and change < ROUNDING**2 else np.inf
                break
            change = outcome
    return (
        logp,
        sweeps,
        by_theta,
        by_noise,
        by_offset,
        by_steps,
        by_loading,
        sites,
        gains,
        states,
        notes,
    )
