"""One Markov chain: jumps across walls by turns with NUTS inside a cell, and their warm-up."""

import math
import threading
from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.pointers import Pointer
from circopula.distributions.numerics.angles import unwrap_about_mean
from circopula.models.inference import jumps, nuts
from circopula.models.inference.metric import Metric
from circopula.models.inference.search import Mode
from circopula.models.inference.walls import Chart
from circopula.models.runtime.progress import Progress

STATS = ("acceptance_rate", "n_steps", "tree_depth", "diverging", "energy", "lp", "step_size")
WINDOWS = (0.1, 0.25, 0.5, 0.8, 1.0)  # of the warm-up; the metric changes between them


class Plan(NamedTuple):
    """What all the chains share."""

    pointer: Pointer
    circle: jumps.Circle
    summits: jumps.Summits
    metric: Metric
    periods: np.ndarray
    """Finite for the coordinates that are free to wind round the circle."""
    starts: list[Mode]
    draws: int
    tune: int
    target_accept: float
    max_depth: int
    from_mode: bool
    """Whether the metric comes from a true mode; if not, the curvature is measured again."""
    block: int
    """Iterations between returns to Python, which reports progress and sees interruptions."""


@jit
def _adapt(tuner: np.ndarray, shortfall: float) -> None:
    """Dual averaging (Hoffman and Gelman): count, mean shortfall, centre, log step, its mean."""
    tuner[0] += 1
    tuner[1] += (shortfall - tuner[1]) / (tuner[0] + 10)
    tuner[3] = tuner[2] - math.sqrt(tuner[0]) / 0.1 * tuner[1]
    tuner[4] += (tuner[3] - tuner[4]) * tuner[0] ** -0.75


@jit
def _advance(
    target: nuts.Target,
    state: nuts.State,
    circle: jumps.Circle,
    summits: jumps.Summits,
    directions: tuple[np.ndarray, np.ndarray, np.ndarray],
    tuner: np.ndarray,
    max_depth: int,
    target_accept: float,
    rng: np.random.Generator,
    points: np.ndarray,
    stats: np.ndarray,
) -> None:
    """Fill `points` with x or, while `target_accept` is set for tuning, with u and the gradient."""
    trial, (scales, axes, oblique) = nuts.clone(state), directions
    nuts.evaluate(target, state)
    for i in range(len(stats)):
        for _ in range(1 + min(summits.shares.size // 4, 3)):  # more jumps where modes are many
            jumps.between_modes(target, state, trial, summits, rng)
            jumps.between_cells(target, state, trial, circle, rng)
        jumps.along_axes(target, state, trial, oblique, rng)
        step_size = math.exp(tuner[3 if target_accept else 4]) * (0.85 + 0.3 * rng.random())
        outcome = (1.0, 0.0, 0.0, 0.0, -state.logp[0])
        if len(axes):
            outcome = nuts.transition(target, state, (scales, axes), step_size, max_depth, rng)
        for k in range(5):
            stats[i, k] = outcome[k]
        stats[i, 5], stats[i, 6] = state.logp[1], step_size
        nuts.assign(points[i, 0], state.u if target_accept else state.x)
        if target_accept:
            nuts.assign(points[i, 1], state.gradient)
            _adapt(tuner, (target_accept - outcome[0]) * (len(axes) > 0))


def _start(plan: Plan, target: nuts.Target, rng: np.random.Generator) -> nuts.State:
    mode = plan.starts[rng.integers(len(plan.starts))]
    low, width = (part.copy() for part in mode.chart)
    state = nuts.State(mode.u.copy(), low, width, mode.x, mode.x, np.empty(2))
    for scale in (1.0, 0.5, 0.1, 0.0):
        state.u[:] = mode.u + scale * plan.metric.noise(rng)
        nuts.evaluate(target, state)
        if state.logp[0] > mode.value - 20 - 2 * mode.u.size:
            return state
    raise ValueError("The density is not finite at the mode; try compile=False.")


def _start_at(chart: Chart, x: np.ndarray, target: nuts.Target) -> nuts.State:
    low, width = (part.copy() for part in chart)
    state = nuts.State(chart.to_u(x), low, width, x.copy(), x.copy(), np.empty(2))
    nuts.evaluate(target, state)
    return state


def run_chain(
    plan: Plan,
    start: tuple[Chart, np.ndarray] | None,
    rng: np.random.Generator,
    progress: Progress,
    stop: threading.Event,
) -> tuple[np.ndarray, np.ndarray]:
    """The draws (draw, coordinate) and their statistics (draw, `STATS`), up to a `stop`.

    Without a `start` the chain begins near one of the plan's modes.
    """
    if stop.is_set():
        return np.empty((0, plan.starts[0].u.size)), np.empty((0, len(STATS)))
    target, metric = nuts.Target(plan.pointer.address, plan.pointer.table), plan.metric
    state = _start_at(*start, target) if start else _start(plan, target, rng)
    log_step = np.log(0.7 * plan.starts[0].u.size ** -0.25)
    tuner = np.array([0, 0, log_step, log_step, log_step])

    def density(u: np.ndarray) -> tuple[float, np.ndarray]:
        probe = nuts.clone(state)
        probe.u[:] = u
        nuts.evaluate(target, probe)
        return probe.logp[0], np.nan_to_num(probe.gradient)

    def iterate(count: int, target_accept: float) -> tuple[np.ndarray, np.ndarray]:
        points = np.empty((count, 2 if target_accept else 1, state.u.size))
        stats, directions = np.empty((count, len(STATS))), metric.axes()
        for first in range(0, count, plan.block):
            if stop.is_set():
                return points[:first], stats[:first]
            part = slice(first, first + plan.block)
            fixed = target, state, plan.circle, plan.summits, directions, tuner, plan.max_depth
            _advance(*fixed, target_accept, rng, points[part], stats[part])
            if plan.pointer.owners["errors"]:
                raise plan.pointer.owners["errors"][0]
            progress.advance(len(stats[part]))
        return points, stats

    lengths = np.diff(np.rint(np.array([0, *WINDOWS]) * plan.tune).astype(int))
    for window, length in enumerate(lengths):
        points, _ = iterate(length, plan.target_accept)
        if stop.is_set():
            break
        if length <= 10 or window == len(WINDOWS) - 1 or (window == 0 and plan.from_mode):
            continue
        # Whole turns are no part of an angle's spread.
        for j in np.flatnonzero(np.isfinite(plan.periods)):
            points[:, 0, j] = unwrap_about_mean(points[:, 0, j], plan.periods[j])
        if window == 0:
            metric = metric.measured(density, points[length // 2 :, 0].mean(axis=0))
        else:
            metric = metric.updated(points[:, 0], points[:, 1])
        tuner[:] = 0, 0, tuner[4], tuner[4], tuner[4]
    points, stats = iterate(plan.draws, 0.0)
    return points[:, 0], stats
