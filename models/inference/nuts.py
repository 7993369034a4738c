"""The No-U-Turn sampler inside one cell, compiled.

It is the multinomial form with the generalised U-turn criterion (Betancourt, arXiv:1701.02434).
A library sampler cannot be used here: the walls that bound the chart change between transitions.
"""

import math
from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.native import jit, jit_sums
from circopula.distributions.backend.pointers import call_pointer

DIVERGENCE = 1000.0

type Axes = tuple[np.ndarray, np.ndarray]
"""Scales of single coordinates (or none), and directions as rows."""


class Target(NamedTuple):
    address: int
    table: np.ndarray


class State(NamedTuple):
    """A point in the chart (low, width). Transitions change the arrays in place."""

    u: np.ndarray
    low: np.ndarray
    width: np.ndarray
    x: np.ndarray
    gradient: np.ndarray
    logp: np.ndarray
    """Two values: the log-density of u, and that of x."""


@jit
def assign(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(target.size):
        target[i] = source[i]


@jit
def clone(state: State) -> State:
    u, low, width, x, gradient, logp = state
    return State(u.copy(), low.copy(), width.copy(), x.copy(), gradient.copy(), logp.copy())


@jit
def adopt(state: State, other: State) -> None:
    for part in range(len(state)):
        assign(state[part], other[part])


@jit
def evaluate(target: Target, state: State) -> None:
    """Fill in x, the log-densities and the gradient from u."""
    u, low, width, x, gradient, logp = state
    for i in range(u.size):
        x[i] = low[i] + width[i] / (1 + math.exp(-u[i])) if width[i] > 0 else u[i]
        gradient[i] = np.nan  # stays so if the density raises
    total = call_pointer(
        target.address, x.ctypes.data, gradient.ctypes.data, target.table.ctypes.data
    )
    logp[1] = total
    for i in range(u.size):
        if width[i] > 0:
            share, rest = 1 / (1 + math.exp(-u[i])), 1 / (1 + math.exp(u[i]))
            gradient[i] = gradient[i] * width[i] * share * rest + rest - share
            total += math.log(width[i] * share * rest)
        total += 0 * gradient[i]
    logp[0] = total
    if not math.isfinite(total):
        logp[0] = logp[1] = -np.inf


@jit_sums
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@jit
def add_scaled(target: np.ndarray, scale: float, source: np.ndarray) -> None:
    for i in range(target.size):
        target[i] += scale * source[i]


@jit
def _kick(metric: Axes, state: State, momentum: np.ndarray, size: float) -> None:
    scales, axes = metric
    for k in range(scales.size):
        momentum[k] += size * scales[k] * state.gradient[k]
    for k in range(len(axes)):
        momentum[scales.size + k] += size * dot(axes[k], state.gradient)


@jit
def _leapfrog(
    target: Target, metric: Axes, state: State, momentum: np.ndarray, size: float
) -> None:
    scales, axes = metric
    _kick(metric, state, momentum, size / 2)
    for k in range(scales.size):
        state.u[k] += size * scales[k] * momentum[k]
    for k in range(len(axes)):
        add_scaled(state.u, size * momentum[scales.size + k], axes[k])
    evaluate(target, state)
    _kick(metric, state, momentum, size / 2)


@jit
def transition(
    target: Target,
    state: State,
    metric: Axes,
    step_size: float,
    max_depth: int,
    rng: np.random.Generator,
) -> tuple[float, float, float, float, float]:
    """One transition. Each of the metric's scales and rows has a momentum of unit mass.

    Returns the mean acceptance, the number of steps, the depth, divergence, and the energy.
    """
    dimensions = metric[0].size + len(metric[1])
    momenta, total = np.empty((2, dimensions)), np.empty(dimensions)
    for k in range(dimensions):
        momenta[0, k] = momenta[1, k] = total[k] = rng.standard_normal()
    ends, candidate = (clone(state), clone(state)), clone(state)
    start = energy = dot(total, total) / 2 - state.logp[0]
    # For each level of the growing subtree: its first momentum, and the sum before it.
    firsts, sums = np.empty((max_depth + 1, dimensions)), np.empty((max_depth + 1, dimensions))
    running, log_weight, accepted, steps = np.empty(dimensions), 0.0, 0.0, 0
    for depth in range(max_depth):
        side = int(rng.random() < 0.5)
        end, momentum, sub_weight, sub_energy = ends[side], momenta[side], -np.inf, 0.0
        running[:] = 0.0
        for leaf in range(1 << depth):
            _leapfrog(target, metric, end, momentum, (2 * side - 1) * step_size)
            steps += 1
            error = dot(momentum, momentum) / 2 - end.logp[0] - start
            if not error < DIVERGENCE:
                return accepted / steps, float(steps), float(depth), 1.0, energy
            accepted += math.exp(min(-error, 0.0))
            sub_weight = np.logaddexp(sub_weight, -error)
            if rng.random() < math.exp(-error - sub_weight):
                adopt(candidate, end)
                sub_energy = start + error
            for level in range(1, depth + 1):
                if leaf % (1 << level) == 0:
                    assign(firsts[level], momentum)
                    assign(sums[level], running)
            add_scaled(running, 1.0, momentum)
            for level in range(1, depth + 1):
                if (leaf + 1) % (1 << level) == 0:
                    back = dot(firsts[level], running) - dot(firsts[level], sums[level])
                    if min(back, dot(momentum, running) - dot(momentum, sums[level])) <= 0:
                        return accepted / steps, float(steps), float(depth), 0.0, energy
        if rng.random() < math.exp(sub_weight - log_weight):
            adopt(state, candidate)
            energy = sub_energy
        log_weight = np.logaddexp(log_weight, sub_weight)
        add_scaled(total, 1.0, running)
        if min(dot(momenta[0], total), dot(momenta[1], total)) <= 0:
            return accepted / steps, float(steps), depth + 1.0, 0.0, energy
    return accepted / steps, float(steps), float(max_depth), 0.0, energy
