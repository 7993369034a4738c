"""One Markov chain: jumps across walls by turns with NUTS inside a cell, and their warm-up.

See docs/mathematics.md, "Tuning the sampler".
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.pointers import Pointer
from circopula.distributions.numerics.angles import unwrap_about_mean
from circopula.models.inference import jumps, nuts
from circopula.models.inference.dual_averaging import LOG_STEP, MEAN_LOG_STEP, adapt, new_tuner
from circopula.models.inference.metric import Metric
from circopula.models.inference.nuts import OF_U, OF_X
from circopula.models.inference.search import Mode
from circopula.models.inference.walls import Chart
from circopula.models.runtime.progress import Progress

STATS = (*nuts.Outcome._fields, "lp", "step_size")
LP_COLUMN, STEP_SIZE_COLUMN = STATS.index("lp"), STATS.index("step_size")

# Where the windows end, as shares of the warm-up. Chosen, not measured: as in Stan they lengthen
# while the metric improves, and the last tunes the step size alone.
WINDOW_ENDS = (0.1, 0.25, 0.5, 0.8, 1.0)
# Chosen, not measured: a window with no more draws than this would only add noise to the metric.
SHORT_WINDOW = 10
# Chosen, not measured: many modes need more rounds of jumps, but each round costs evaluations.
MODES_PER_EXTRA_ROUND, MOST_EXTRA_ROUNDS = 4, 3
# How far below its mode's log-density a chain may start: so much, and so much for each coordinate.
# Chosen, not measured: a draw from a normal posterior lies only ½ below for each coordinate.
START_DROP, START_DROP_PER_COORDINATE = 20, 2


class Plan(NamedTuple):
    """What all the chains share."""

    pointer: Pointer
    cell_proposals: jumps.CellProposals
    mode_mixture: jumps.ModeMixture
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
def _advance(
    target: nuts.Target,
    state: nuts.State,
    cell_proposals: jumps.CellProposals,
    mode_mixture: jumps.ModeMixture,
    directions: tuple[np.ndarray, np.ndarray, np.ndarray],
    max_depth: int,
    tuner: np.ndarray,
    target_accept: float,
    is_tuning: bool,
    rng: np.random.Generator,
    points: np.ndarray,
    gradients: np.ndarray,
    stats: np.ndarray,
) -> None:
    """Make one iteration for each row of `stats`, and fill in the rows. See `_Chain.iterate`."""
    scales, axes, oblique_axes = directions
    jump_rounds = 1 + min(mode_mixture.shares.size // MODES_PER_EXTRA_ROUND, MOST_EXTRA_ROUNDS)
    trial = nuts.clone(state)
    nuts.evaluate(target, state)
    for i in range(len(stats)):
        for _ in range(jump_rounds):
            jumps.between_modes(target, state, trial, mode_mixture, rng)
            jumps.between_cells(target, state, trial, cell_proposals, rng)
        jumps.along_axes(target, state, trial, oblique_axes, rng)

        log_step = tuner[LOG_STEP] if is_tuning else tuner[MEAN_LOG_STEP]
        step_size = math.exp(log_step) * (0.85 + 0.3 * rng.random())  # jittered by ±15%
        if len(axes):
            outcome = nuts.transition(target, state, (scales, axes), step_size, max_depth, rng)
            shortfall = target_accept - outcome.acceptance_rate
        else:  # every coordinate is oblique, so NUTS has none to move
            outcome = nuts.Outcome(1.0, 0.0, 0.0, 0.0, -state.logp[OF_U])
            shortfall = 0.0

        for column in range(len(outcome)):
            stats[i, column] = outcome[column]
        stats[i, LP_COLUMN] = state.logp[OF_X]
        stats[i, STEP_SIZE_COLUMN] = step_size
        if is_tuning:
            nuts.assign(points[i], state.u)
            nuts.assign(gradients[i], state.gradient)
            adapt(tuner, shortfall)
        else:
            nuts.assign(points[i], state.x)


def _blank_state(chart: Chart, u: np.ndarray) -> nuts.State:
    """A state at u with arrays of its own, for `nuts.evaluate` to fill in."""
    x, gradient, logp = np.empty(u.size), np.empty(u.size), np.empty(2)
    return nuts.State(u.copy(), chart.low.copy(), chart.width.copy(), x, gradient, logp)


def _start_near_a_mode(plan: Plan, target: nuts.Target, rng: np.random.Generator) -> nuts.State:
    """A random point around one of the plan's modes, drawn closer in if its density is too low."""
    mode = plan.starts[rng.integers(len(plan.starts))]
    lowest = mode.value - START_DROP - START_DROP_PER_COORDINATE * mode.u.size
    for scale in (1.0, 0.5, 0.1, 0.0):
        state = _blank_state(mode.chart, mode.u + scale * plan.metric.noise(rng))
        nuts.evaluate(target, state)
        if state.logp[OF_U] > lowest:
            return state
    raise ValueError("The density is not finite at the mode; try compile=False.")


def _start_at(chart: Chart, x: np.ndarray, target: nuts.Target) -> nuts.State:
    state = _blank_state(chart, chart.to_u(x))
    nuts.evaluate(target, state)
    return state


class _Chain:
    """A chain's current point, metric and step size."""

    def __init__(
        self,
        plan: Plan,
        start: tuple[Chart, np.ndarray] | None,
        rng: np.random.Generator,
        progress: Progress,
        stop: threading.Event,
    ) -> None:
        self.plan = plan
        self.rng = rng
        self.progress = progress
        self.stop = stop
        self.target = nuts.Target(plan.pointer.address, plan.pointer.table)
        if start is None:
            self.state = _start_near_a_mode(plan, self.target, rng)
        else:
            self.state = _start_at(*start, self.target)
        self.metric = plan.metric
        # The best step size falls as the fourth root of the dimension (Neal, arXiv:1206.1901).
        self.tuner = new_tuner(np.log(0.7 * self.state.u.size**-0.25))

    def iterate(self, count: int, is_tuning: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, gradients and `STATS` of `count` iterations, or of fewer after a `stop`.

        While tuning the points are u. Afterwards they are x, and there are no gradients.
        """
        plan, size = self.plan, self.state.u.size
        points = np.empty((count, size))
        gradients = np.empty((count if is_tuning else 0, size))
        stats = np.empty((count, len(STATS)))
        directions = self.metric.axes()
        for first in range(0, count, plan.block):
            if self.stop.is_set():
                return points[:first], gradients[:first], stats[:first]
            rows = slice(first, first + plan.block)
            _advance(
                self.target,
                self.state,
                plan.cell_proposals,
                plan.mode_mixture,
                directions,
                plan.max_depth,
                self.tuner,
                plan.target_accept,
                is_tuning,
                self.rng,
                points[rows],
                gradients[rows],
                stats[rows],
            )
            if errors := plan.pointer.owners["errors"]:
                raise errors[0]
            self.progress.advance(len(stats[rows]))
        return points, gradients, stats

    def warm_up(self) -> None:
        """Tune the step size throughout, and the metric between the windows."""
        plan = self.plan
        lengths = np.diff(np.rint(np.array([0, *WINDOW_ENDS]) * plan.tune).astype(int))
        for window, length in enumerate(lengths):
            points, gradients, _ = self.iterate(length, is_tuning=True)
            if self.stop.is_set():
                return
            is_first, is_last = window == 0, window == len(lengths) - 1
            if length <= SHORT_WINDOW or is_last or (is_first and plan.from_mode):
                continue
            # Whole turns are no part of an angle's spread.
            for j in np.flatnonzero(np.isfinite(plan.periods)):
                points[:, j] = unwrap_about_mean(points[:, j], plan.periods[j])
            if is_first:
                centre = points[length // 2 :].mean(axis=0)
                self.metric = self.metric.measured(self._log_density, centre)
            else:
                self.metric = self.metric.updated(points, gradients)
            self.tuner = new_tuner(self.tuner[MEAN_LOG_STEP])

    def _log_density(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density of u and its gradient, in the cell that the chain is in."""
        probe = nuts.clone(self.state)
        probe.u[:] = u
        nuts.evaluate(self.target, probe)
        return probe.logp[OF_U], np.nan_to_num(probe.gradient)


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
    chain = _Chain(plan, start, rng, progress, stop)
    chain.warm_up()
    xs, _, stats = chain.iterate(plan.draws, is_tuning=False)
    return xs, stats
