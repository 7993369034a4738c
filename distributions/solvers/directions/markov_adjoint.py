"""The backward half of a sweep: one recursion, and the three jobs that it does on its way.

`pass_back` follows a run of the filter, and carries an `adjoint` (2d + 1, 2d) from the last point
to the first. Its last row is λ, the slope of the later readings' log-density by the state's mean.
Its other rows are N, minus the curvature. docs/mathematics.md, "The sweeps for a Markov kernel",
derives all of it in the same symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.solvers.directions.markov_filter import (
    COS,
    MEAN,
    NU,
    SIN,
    TAU,
    VARIANCE,
    Series,
    Workspace,
    forecast_on_ray,
    state_order,
    transform,
)
from circopula.distributions.solvers.directions.ray_sites import (
    Future,
    Radius,
    Reading,
    Site,
    derivatives_by_mean,
    explained_variance,
    log_density_term,
    match,
    smoothed_radius,
    times,
    weigh,
)

# The jobs of `pass_back`.
UPDATE_SITES = 0  # by `_update_site`
DIFFERENTIATE = 1  # by `_add_step_gradient` and `_add_reading_gradient`
TAKE_NOTES = 2  # by `_note_reading`, for `markov_laws`

# The first column of each part of `notes`.
WEIGHT = 0  # F, as xx, xy, yy
PULL = 3  # v
CURVATURE = 5  # Y, as xx, xy, yy
SLOPE = 8  # y
CAVITY = 10  # the mean of r's cavity, in its standard deviations
RADIUS_VARIANCE = 11  # given all the readings; 0 where there is no reading
RESPONSE = 12  # c (2d): the slope of r's mean by the state's mean

# The rows of the scratch array while a reading is passed: (N G)ᵀ in rows 0 and 1, and then c.
RESPONSE_ROW = 2

# A site whose moments moved less, in standard deviations, is left alone, which saves its `match`.
# Chosen, not measured: a fiftieth of the change at which the sweeps stop.
SETTLED_CHANGE = 2e-7
# The share of r's variance that the later readings are taken to explain, if rounding says that it
# is all. Chosen, not measured: a smaller share needs more sweeps, a larger one loses digits.
MOST_EXPLAINED = 1 - 1e-4


class Gradient(NamedTuple):
    """The derivatives of one replicate's log-density."""

    by_theta: np.ndarray
    by_noise: np.ndarray
    by_offset: np.ndarray
    by_steps: np.ndarray
    by_loading: np.ndarray


@jit
def _update_site(site: Site, radius: Radius, rate: float) -> tuple[Site, float, float, float]:
    """Return the site moved `rate` of the way to the one that matches its moments.

    With it come the squared change of r's moments since the last match, in its own standard
    deviations; and the multiples of c and of c cᵀ that the move adds to λ and to N.
    """
    mean, variance = radius.mean, radius.variance
    moved = (mean - site.mean) ** 2 * variance + (variance - site.variance) ** 2
    if moved <= (SETTLED_CHANGE * variance) ** 2:
        return site, 0.0, 0.0, 0.0
    matched = match(radius.cavity_mean, radius.cavity_variance)
    more_tau, more_nu = rate * (matched.tau - site.tau), rate * (matched.nu - site.nu)
    updated = Site(site.tau + more_tau, site.nu + more_nu, matched.mean, matched.variance)
    scale = 1 / (1 + more_tau * variance)
    return updated, moved / variance**2, (more_nu - more_tau * mean) * scale, more_tau * scale


@jit
def _add_step_gradient(
    marker: np.ndarray,
    steps: np.ndarray,
    states: np.ndarray,
    k: int,
    adjoint: np.ndarray,
    scratch: np.ndarray,
    by_steps: np.ndarray,
) -> None:
    """Add λ aᵀ + (λ λᵀ − N) M (P − I), the derivative by the step that follows point k."""
    d = state_order(marker, steps)
    step = min(k, len(steps) - 1)
    for field in (0, d):  # where each field's half of the state starts
        for i in range(d):
            for j in range(2 * d):
                total = -steps[step, i, j - field] if field <= j < field + d else 0.0
                for m in range(d):
                    total += steps[step, i, m] * states[k, field + m, j]
                scratch[field + i, j] = total  # M (P − I)
    for field in (0, d):
        for i in range(d):
            slope = adjoint[2 * d, field + i]
            for j in range(d):
                total = slope * states[k, 2 * d, field + j]
                for m in range(2 * d):
                    by_covariance = slope * adjoint[2 * d, m] - adjoint[field + i, m]
                    total += by_covariance * scratch[m, field + j]
                by_steps[step, i, j] += total


@jit
def _add_reading_gradient(
    marker: np.ndarray,
    series: Series,
    space: Workspace,
    k: int,
    reading: Reading,
    future: Future,
    gradient: Gradient,
) -> None:
    """Add the derivatives by reading k's angle and noise, and by the offset and loading there."""
    _, offset, _, _, loading = series
    _, gains, states, adjoint, scratch, _ = space
    by_theta, by_noise, by_offset, _, by_loading = gradient
    d = state_order(marker, loading)
    (gx, gy), (xx, _xy, yy) = derivatives_by_mean(reading, future)
    by_noise[k] = (gx * gx + gy * gy - xx - yy) / 2
    by_offset[0] += gx
    by_offset[1] += gy
    # Turning the reading is turning X back: its offset here, and H in the loop.
    by_turn = offset[1] * gx - offset[0] * gy
    for i in range(2 * d):
        # Column i of the derivative by H, B = g (a + P λ)ᵀ − F (G − P N G)ᵀ.
        smoothed_mean = states[k, 2 * d, i]
        first, second = gains[k, 0, i], gains[k, 1, i]
        for j in range(2 * d):
            smoothed_mean += states[k, i, j] * adjoint[2 * d, j]
            first -= states[k, i, j] * scratch[0, j]
            second -= states[k, i, j] * scratch[1, j]
        first, second = times(reading.weight, first, second)
        by_hx, by_hy = gx * smoothed_mean - first, gy * smoothed_mean - second
        if i < d:
            by_loading[i] += by_hx
            by_turn -= loading[i] * by_hy
        else:
            by_loading[i - d] += by_hy
            by_turn += loading[i - d] * by_hx
    by_theta[k] = by_turn


@jit
def _note_reading(notes: np.ndarray, k: int, reading: Reading, radius: Radius) -> None:
    notes[k, WEIGHT], notes[k, WEIGHT + 1], notes[k, WEIGHT + 2] = reading.weight
    notes[k, PULL], notes[k, PULL + 1] = reading.pull
    notes[k, CAVITY] = radius.cavity_mean / math.sqrt(radius.cavity_variance)
    notes[k, RADIUS_VARIANCE] = radius.variance


@jit
def pass_back(
    marker: np.ndarray,
    series: Series,
    space: Workspace,
    job: int,
    rate: float,
    gradient: Gradient,
    notes: np.ndarray,
) -> tuple[float, float]:
    """Carry the adjoint back, doing the job at each point. Return a squared change and log p(θ).

    `UPDATE_SITES` uses the `rate`, and gives the largest change from `_update_site`. The other two
    give log p(θ), and fill the `gradient` or the `notes`, which come as zeros.

    The algebra of the adjoint stays in this loop, since the compiler does not inline functions
    that hold it: as calls it made a gradient about 15% slower for d = 1, and 50% for d = 2.
    """
    present, _, steps, transposed_steps, loading = series
    sites, gains, states, adjoint, scratch, _ = space
    by_steps = gradient.by_steps
    d = state_order(marker, loading)
    for i in range(2 * d + 1):
        for j in range(2 * d):
            adjoint[i, j] = 0.0
    largest_change, logp = 0.0, 0.0

    for k in range(present.size - 1, -1, -1):
        # Step back: λ = Mᵀλ and N = MᵀN M.
        if k < present.size - 1:
            if job == DIFFERENTIATE:
                _add_step_gradient(marker, steps, states, k, adjoint, scratch, by_steps)
            transform(marker, transposed_steps, min(k, len(steps) - 1), adjoint, scratch)
        if not present[k] and job != TAKE_NOTES:
            continue

        # What the later readings say about X: y = Gᵀλ and Y = GᵀN G.
        slope_x, slope_y = 0.0, 0.0
        xx, xy, yy = 0.0, 0.0, 0.0
        for i in range(2 * d):
            first, second = 0.0, 0.0
            for j in range(2 * d):
                first += adjoint[i, j] * gains[k, 0, j]
                second += adjoint[i, j] * gains[k, 1, j]
            scratch[0, i], scratch[1, i] = first, second
            slope_x += gains[k, 0, i] * adjoint[2 * d, i]
            slope_y += gains[k, 1, i] * adjoint[2 * d, i]
            xx += gains[k, 0, i] * first
            xy += gains[k, 0, i] * second
            yy += gains[k, 1, i] * second
        future = Future((slope_x, slope_y), (xx, xy, yy))
        if job == TAKE_NOTES:
            notes[k, SLOPE], notes[k, SLOPE + 1] = future.slope
            notes[k, CURVATURE], notes[k, CURVATURE + 1], notes[k, CURVATURE + 2] = future.curvature
        if not present[k]:
            continue

        # The reading as the filter met it, and its radius given all the readings.
        ray = forecast_on_ray(marker, loading, sites, gains, k)
        reading = weigh(sites[k, COS], sites[k, SIN], ray, sites[k, TAU], sites[k, NU])
        explained = explained_variance(reading, future)
        if job == UPDATE_SITES and explained >= ray.variance:
            # Rounding, where the future says far more than a site does yet: stiffen it by stages.
            explained = MOST_EXPLAINED * ray.variance
            largest_change = 1.0
        radius = smoothed_radius(reading, future, explained)
        (gx, gy), (xx, xy, yy) = derivatives_by_mean(reading, future)  # g and Λ

        more_slope, more_curvature = 0.0, 0.0
        if job == UPDATE_SITES:
            site = Site(sites[k, TAU], sites[k, NU], sites[k, MEAN], sites[k, VARIANCE])
            site, change, more_slope, more_curvature = _update_site(site, radius, rate)
            sites[k, TAU], sites[k, NU], sites[k, MEAN], sites[k, VARIANCE] = site
            largest_change = max(largest_change, change)
        else:
            logp += log_density_term(reading, radius)
            if job == DIFFERENTIATE:
                _add_reading_gradient(marker, series, space, k, reading, future, gradient)
            else:
                _note_reading(notes, k, reading, radius)

        # Pass the reading: λ += Hᵀg. Rows 0 and 1 of `scratch` become U = ½ Λ H − F GᵀN.
        ex, ey = ray.ex, ray.ey
        curved_x, curved_y = times(future.curvature, ex, ey)
        direct_x, direct_y = times(reading.weight, curved_x, curved_y)
        for i in range(2 * d):
            hx, hy = (loading[i], 0.0) if i < d else (0.0, loading[i - d])  # column i of H
            direct = hx * (ex + direct_x) + hy * (ey + direct_y)
            response = reading.shrinkage * (direct - scratch[0, i] * ex - scratch[1, i] * ey)
            scratch[RESPONSE_ROW, i] = response
            if job == TAKE_NOTES:
                notes[k, RESPONSE + i] = response
            adjoint[2 * d, i] += hx * gx + hy * gy + more_slope * response
            first, second = times(reading.weight, scratch[0, i], scratch[1, i])
            scratch[0, i] = (hx * xx + hy * xy) / 2 - first
            scratch[1, i] = (hx * xy + hy * yy) / 2 - second
        # N += HᵀU + UᵀH, in the blocks AA, AB, BA and BB of the two fields.
        for i in range(d):
            for j in range(d):
                hi, hj = loading[i], loading[j]
                more_a = more_curvature * scratch[RESPONSE_ROW, i]
                more_b = more_curvature * scratch[RESPONSE_ROW, d + i]
                c_a, c_b = scratch[RESPONSE_ROW, j], scratch[RESPONSE_ROW, d + j]
                adjoint[i, j] += hi * scratch[0, j] + hj * scratch[0, i] + more_a * c_a
                adjoint[i, d + j] += hi * scratch[0, d + j] + hj * scratch[1, i] + more_a * c_b
                adjoint[d + j, i] = adjoint[i, d + j]
                adjoint[d + i, d + j] += (
                    hi * scratch[1, d + j] + hj * scratch[1, d + i] + more_b * c_b
                )
    return largest_change, logp
