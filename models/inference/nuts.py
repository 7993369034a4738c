"""The No-U-Turn sampler inside one cell, compiled.

The sampler is that of Hoffman and Gelman (2014, JMLR 15), in the multinomial form and with the
generalised U-turn criterion of Betancourt (2017, arXiv:1701.02434, appendix A). The tree is built
by a loop, not by recursion. See docs/mathematics.md, "NUTS inside a cell", for the symbols.

A library sampler cannot be used here: the walls that bound the chart change between transitions.
"""

import math
from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.native import jit, jit_sums
from circopula.distributions.backend.pointers import call_pointer

DIVERGENT_ENERGY_ERROR = 1000.0  # Hoffman and Gelman's Δmax, which Stan and PyMC use too

OF_U, OF_X = 0, 1  # the entries of `State.logp`

type Axes = tuple[np.ndarray, np.ndarray]
"""A square root of the metric: a scale for each coordinate (or none), and directions as rows."""


class Target(NamedTuple):
    """The log-density of x and its gradient, as the address and the table of a `Pointer`."""

    address: int
    table: np.ndarray


class State(NamedTuple):
    """A point u in the `walls.Chart` (low, width). Transitions change the arrays in place."""

    u: np.ndarray
    low: np.ndarray
    width: np.ndarray
    x: np.ndarray
    gradient: np.ndarray
    """Of the log-density of u."""
    logp: np.ndarray
    """The log-densities `OF_U` and `OF_X`, which differ by the chart's log Jacobian."""


class Outcome(NamedTuple):
    """The statistics of one transition, by ArviZ's names. All are floats, to fill one row."""

    acceptance_rate: float
    n_steps: float
    tree_depth: float
    diverging: float
    energy: float


@jit
def assign(destination: np.ndarray, source: np.ndarray) -> None:
    for i in range(destination.size):
        destination[i] = source[i]


@jit
def clone(state: State) -> State:
    u, low, width, x, gradient, logp = state
    return State(u.copy(), low.copy(), width.copy(), x.copy(), gradient.copy(), logp.copy())


@jit
def adopt(state: State, other: State) -> None:
    """Overwrite `state` with the values of `other`."""
    for field in range(len(state)):
        assign(state[field], other[field])


@jit
def evaluate(target: Target, state: State) -> None:
    """Fill in x, the log-densities and the gradient from u: `Chart.pull_back`, compiled."""
    u, low, width, x, gradient, logp = state
    for i in range(u.size):
        x[i] = low[i] + width[i] / (1 + math.exp(-u[i])) if width[i] > 0 else u[i]
        gradient[i] = np.nan  # stays so if the density raises
    total = call_pointer(
        target.address, x.ctypes.data, gradient.ctypes.data, target.table.ctypes.data
    )
    logp[OF_X] = total
    for i in range(u.size):
        if width[i] > 0:
            share = 1 / (1 + math.exp(-u[i]))
            rest = 1 / (1 + math.exp(u[i]))
            gradient[i] = gradient[i] * width[i] * share * rest + rest - share
            total += math.log(width[i] * share * rest)
        total += 0 * gradient[i]  # NaN unless the gradient is finite
    logp[OF_U] = total
    if not math.isfinite(total):
        logp[OF_U] = logp[OF_X] = -np.inf


@jit_sums
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@jit
def add_scaled(destination: np.ndarray, scale: float, source: np.ndarray) -> None:
    for i in range(destination.size):
        destination[i] += scale * source[i]


@jit
def _update_momentum(metric: Axes, state: State, momentum: np.ndarray, step: float) -> None:
    scales, axes = metric
    for k in range(scales.size):
        momentum[k] += step * scales[k] * state.gradient[k]
    for k in range(len(axes)):
        momentum[scales.size + k] += step * dot(axes[k], state.gradient)


@jit
def _leapfrog(
    target: Target, metric: Axes, state: State, momentum: np.ndarray, step: float
) -> None:
    scales, axes = metric
    _update_momentum(metric, state, momentum, step / 2)
    for k in range(scales.size):
        state.u[k] += step * scales[k] * momentum[k]
    for k in range(len(axes)):
        add_scaled(state.u, step * momentum[scales.size + k], axes[k])
    evaluate(target, state)
    _update_momentum(metric, state, momentum, step / 2)


@jit
def _add_leaf(
    leaf: int,
    depth: int,
    momentum: np.ndarray,
    subtree_sum: np.ndarray,
    first_momenta: np.ndarray,
    sums_before: np.ndarray,
) -> bool:
    """Add a leaf's momentum to the subtree's sum. Returns whether a block has made a U-turn.

    The leaves form blocks of 2, 4, ... 2^depth. For the block of 2^level that is being filled, row
    `level` of the last two arrays has its first momentum, and the subtree's sum before it.
    """
    for level in range(1, depth + 1):
        if leaf % (1 << level) == 0:
            assign(first_momenta[level], momentum)
            assign(sums_before[level], subtree_sum)
    add_scaled(subtree_sum, 1.0, momentum)
    for level in range(1, depth + 1):
        if (leaf + 1) % (1 << level) == 0:
            first, before = first_momenta[level], sums_before[level]
            along_first = dot(first, subtree_sum) - dot(first, before)
            along_last = dot(momentum, subtree_sum) - dot(momentum, before)
            if min(along_first, along_last) <= 0:
                return True
    return False


@jit
def transition(
    target: Target,
    state: State,
    metric: Axes,
    step_size: float,
    max_depth: int,
    rng: np.random.Generator,
) -> Outcome:
    """Move `state` by one transition. Each of the metric's scales and rows has a unit mass."""
    scales, axes = metric
    dimensions = scales.size + len(axes)
    # The trajectory grows at two ends: 0 runs backwards in time, and 1 forwards.
    ends = (clone(state), clone(state))
    end_momenta = np.empty((2, dimensions))
    tree_sum = np.empty(dimensions)  # ρ, the sum of the momenta
    for k in range(dimensions):
        end_momenta[0, k] = end_momenta[1, k] = tree_sum[k] = rng.standard_normal()
    initial_energy = energy = dot(tree_sum, tree_sum) / 2 - state.logp[OF_U]
    tree_log_weight = 0.0
    acceptance_sum = 0.0
    steps = 0

    candidate = clone(state)
    subtree_sum = np.empty(dimensions)
    first_momenta = np.empty((max_depth + 1, dimensions))
    sums_before = np.empty((max_depth + 1, dimensions))

    for depth in range(max_depth):
        side = 1 if rng.random() < 0.5 else 0
        end, momentum = ends[side], end_momenta[side]
        step = step_size if side == 1 else -step_size
        subtree_log_weight = -np.inf
        candidate_energy = 0.0
        subtree_sum[:] = 0.0
        for leaf in range(1 << depth):
            _leapfrog(target, metric, end, momentum, step)
            steps += 1
            energy_error = dot(momentum, momentum) / 2 - end.logp[OF_U] - initial_energy
            if not energy_error < DIVERGENT_ENERGY_ERROR:  # NaN diverges too
                return Outcome(acceptance_sum / steps, float(steps), float(depth), 1.0, energy)
            acceptance_sum += math.exp(min(-energy_error, 0.0))
            # Within the subtree, each leaf is the candidate in proportion to its weight.
            subtree_log_weight = np.logaddexp(subtree_log_weight, -energy_error)
            if rng.random() < math.exp(-energy_error - subtree_log_weight):
                adopt(candidate, end)
                candidate_energy = initial_energy + energy_error
            if _add_leaf(leaf, depth, momentum, subtree_sum, first_momenta, sums_before):
                return Outcome(acceptance_sum / steps, float(steps), float(depth), 0.0, energy)

        # Biased progressive sampling, which favours the new subtree over the old tree.
        if rng.random() < math.exp(subtree_log_weight - tree_log_weight):
            adopt(state, candidate)
            energy = candidate_energy
        tree_log_weight = np.logaddexp(tree_log_weight, subtree_log_weight)
        add_scaled(tree_sum, 1.0, subtree_sum)
        if min(dot(end_momenta[0], tree_sum), dot(end_momenta[1], tree_sum)) <= 0:
            return Outcome(acceptance_sum / steps, float(steps), depth + 1.0, 0.0, energy)
    return Outcome(acceptance_sum / steps, float(steps), float(max_depth), 0.0, energy)
