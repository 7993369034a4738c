"""Expectation propagation for the directions of a Markov process.

A sweep is a pass forward (`markov_filter`) and a pass back (`markov_adjoint`). They are derived in
docs/mathematics.md, "The sweeps for a Markov kernel".
"""

import math

import numpy as np

from circopula.distributions.backend.native import jit, prefer_huge_pages
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.directions.markov_adjoint import (
    DIFFERENTIATE,
    RESPONSE,
    TAKE_NOTES,
    UPDATE_SITES,
    Gradient,
    pass_back,
)
from circopula.distributions.solvers.directions.markov_filter import (
    COS,
    MEAN,
    NOISE,
    NU,
    SIN,
    SITE_COLUMNS,
    TAU,
    VARIANCE,
    Series,
    Workspace,
    filter_forward,
    state_order,
)

# The tasks of `propagate`.
FILTER = 0  # one forward pass, which fills the sites, gains and states
GRADIENT = 1  # log p(θ) and its gradient
SMOOTH = 2  # log p(θ), and the sites, gains and notes

# Changes of a radius's moments in a sweep, in its standard deviations. Chosen, not measured.
CONVERGED_CHANGE = 1e-5  # the sweep that finds no larger change leaves a much smaller one
ACCEPTED_CHANGE = 1e-3  # after the last sweep: all but singular kernels leave rounding errors
# Chosen, not measured: whole updates are the fastest, and damped ones stop an oscillation.
UNDAMPED_SWEEPS = 25
DAMPED_RATE = 0.6
MOST_SWEEPS = 150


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
    """Sweep each replicate until its sites converge, and then do the task.

    Returns, with the replicates first: log p(θ); the sweeps taken (∞ if they did not converge); the
    five parts of `Gradient`; the sites, gains and states of `Workspace`; and `pass_back`'s notes.
    Only what the task needs is filled. `state_order` explains the marker.
    """
    rows, size = theta.shape
    d = state_order(marker, loading)
    n_steps = transitions.shape[1]
    logp, sweeps = np.zeros(rows), np.zeros(rows)

    gradient_size = size if task == GRADIENT else 0
    by_theta, by_noise = np.zeros((rows, gradient_size)), np.zeros((rows, gradient_size))
    by_offset, by_loading = np.zeros((rows, 2)), np.zeros((rows, d))
    by_steps = np.zeros((rows, n_steps, d, d))

    stored_rows = 1 if task == GRADIENT else rows  # for a gradient all rows reuse one workspace
    sites = np.empty((stored_rows, size, SITE_COLUMNS))
    gains = np.empty((stored_rows, size, 2, 2 * d))
    states = np.empty((stored_rows, 0 if task == SMOOTH else size, 2 * d + 1, 2 * d))
    notes = np.zeros((stored_rows, size if task == SMOOTH else 0, RESPONSE + 2 * d))
    prefer_huge_pages(sites)
    prefer_huge_pages(gains)
    prefer_huge_pages(states)
    running, scratch = np.empty((2 * d + 1, 2 * d)), np.empty((2 * d + 1, 2 * d))
    innovation = np.empty((d, d))
    steps, transposed = np.empty((n_steps, d, d)), np.empty((n_steps, d, d))

    for row in range(rows):
        # A kernel's part with a single row serves every replicate.
        if row < len(transitions):
            for step in range(n_steps):
                for i in range(d):
                    for j in range(d):
                        steps[step, i, j] = transposed[step, j, i] = transitions[row, step, i, j]
        row_nugget = nugget[min(row, len(nugget) - 1)]
        row_loading = loading[min(row, len(loading) - 1)]
        series = Series(present[row], offset, steps, transposed, row_loading)

        slot = min(row, stored_rows - 1)
        space = Workspace(sites[slot], gains[slot], states[slot], running, scratch, innovation)
        for k in range(size):
            sites[slot, k, COS] = math.cos(theta[row, k])
            sites[slot, k, SIN] = math.sin(theta[row, k])
            sites[slot, k, NOISE] = row_nugget + (blur[row, k] if blur.size else 0.0)
            sites[slot, k, TAU], sites[slot, k, NU] = 0.0, 0.0
            sites[slot, k, MEAN], sites[slot, k, VARIANCE] = 1.0, 1.0

        gradient = Gradient(
            by_theta[row], by_noise[row], by_offset[row], by_steps[row], by_loading[row]
        )
        row_notes = notes[slot]

        sweep, squared_change = 0, np.inf
        while task != FILTER and sweep < MOST_SWEEPS and not squared_change < CONVERGED_CHANGE**2:
            filter_forward(marker, series, space, sweep == 0, False)
            rate = 1.0 if sweep < UNDAMPED_SWEEPS else DAMPED_RATE
            squared_change, _ = pass_back(
                marker, series, space, UPDATE_SITES, rate, gradient, row_notes
            )
            sweep += 1

        filter_forward(marker, series, space, task == FILTER, task != SMOOTH)
        if task == FILTER:
            continue
        job = DIFFERENTIATE if task == GRADIENT else TAKE_NOTES
        _, row_logp = pass_back(marker, series, space, job, 0.0, gradient, row_notes)
        finite = math.isfinite(row_logp)
        logp[row] = row_logp if finite else -np.inf
        sweeps[row] = sweep if finite and squared_change < ACCEPTED_CHANGE**2 else np.inf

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
