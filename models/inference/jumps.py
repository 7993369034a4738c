"""Metropolis moves that cross walls, compiled. Each leaves the exact posterior invariant."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from circopula.distributions.backend.native import jit
from circopula.models.inference.nuts import State, Target, add_scaled, adopt, assign, dot, evaluate
from circopula.models.inference.screen import Screen, proposal_masses
from circopula.models.inference.search import Mode

FREEDOM = 6.0  # of the Student t around each mode


class Circle(NamedTuple):
    """For every walled coordinate, end to end: its walls, and a stepwise proposal density."""

    coordinates: np.ndarray
    periods: np.ndarray
    walls: np.ndarray
    wall_starts: np.ndarray
    edges: np.ndarray
    cumulative: np.ndarray
    edge_starts: np.ndarray

    @classmethod
    def from_screens(cls, views: Sequence[Sequence[Screen]]) -> "Circle":
        """Each coordinate has one screen or more. Those of the same places are mixed."""
        screens = [each[0] for each in views]
        walls = [
            np.append(s.walls.positions, s.walls.positions[0] + s.walls.period) for s in screens
        ]
        edges = [s.edges() for s in screens]
        cumulative = [np.append(0, proposal_masses(each).cumsum()) for each in views]
        return cls(
            np.array([s.walls.coordinate for s in screens], np.int64),
            np.array([s.walls.period for s in screens], float),
            np.concatenate([np.empty(0), *walls]),
            np.cumsum([0, *map(len, walls)]),
            np.concatenate([np.empty(0), *edges]),
            np.concatenate([np.empty(0), *cumulative]),
            np.cumsum([0, *map(len, edges)]),
        )


class Summits(NamedTuple):
    """A mixture of Student t distributions, one around each mode, in that mode's chart."""

    u: np.ndarray
    low: np.ndarray
    width: np.ndarray
    axes: np.ndarray
    whitening: np.ndarray
    shares: np.ndarray
    log_scales: np.ndarray

    @classmethod
    def from_modes(cls, modes: Sequence[Mode], roots: Sequence[np.ndarray], size: int) -> "Summits":
        """`roots[i]` is a Cholesky factor of the covariance around `modes[i]`."""
        factors = np.reshape(roots, (len(modes), size * bool(modes), size * bool(modes)))
        log_volumes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        log_masses = np.array([mode.value for mode in modes]) + log_volumes
        shares = softmax(0.6 * log_masses) if modes else log_masses
        rows = np.reshape([[m.u, *m.chart] for m in modes], (len(modes), 3, size))
        u, low, width = rows.transpose(1, 0, 2).copy()
        axes, whitening = factors.transpose(0, 2, 1).copy(), np.linalg.inv(factors)
        return cls(u, low, width, axes, whitening, shares, np.log(shares + 1e-300) - log_volumes)


@jit
def _interval(edges: np.ndarray, value: float) -> int:
    return min(max(int(np.searchsorted(edges, value, "right")) - 1, 0), edges.size - 2)


@jit
def _proposal_density(edges: np.ndarray, cumulative: np.ndarray, angle: float) -> float:
    k = _interval(edges, edges[0] + (angle - edges[0]) % (edges[-1] - edges[0]))
    return (cumulative[k + 1] - cumulative[k]) / (edges[k + 1] - edges[k])


@jit
def between_cells(
    target: Target, state: State, trial: State, circle: Circle, rng: np.random.Generator
) -> None:
    """For each mean: by turns a draw from its screen, and a step of random size."""
    for c in range(circle.coordinates.size):
        j, period = circle.coordinates[c], circle.periods[c]
        walls = circle.walls[circle.wall_starts[c] : circle.wall_starts[c + 1]]
        edges = circle.edges[circle.edge_starts[c] : circle.edge_starts[c + 1]]
        cumulative = circle.cumulative[circle.edge_starts[c] : circle.edge_starts[c + 1]]
        for attempt in range(4):
            old, correction = state.x[j], 0.0
            if attempt % 2:
                new = old + rng.standard_normal() * math.exp(-5 * rng.random())
            else:
                k = _interval(cumulative, rng.random())
                new = edges[k] + rng.random() * (edges[k + 1] - edges[k])
                new -= period * np.rint((new - old) / period)
                correction = math.log(
                    _proposal_density(edges, cumulative, old)
                    / _proposal_density(edges, cumulative, new)
                )
            if state.low[j] <= new <= state.low[j] + state.width[j]:
                continue  # NUTS sees to the cell itself, and an evaluation is saved
            turns = math.floor((new - walls[0]) / period)
            cell = _interval(walls, new - turns * period)
            adopt(trial, state)
            trial.low[j], trial.width[j] = (
                walls[cell] + turns * period,
                walls[cell + 1] - walls[cell],
            )
            trial.u[j] = math.log((new - trial.low[j]) / (trial.low[j] + trial.width[j] - new))
            evaluate(target, trial)
            if math.log(rng.random()) < trial.logp[1] - state.logp[1] + correction:
                adopt(state, trial)


@jit
def _mixture_density(summits: Summits, state: State) -> float:
    total, size = -np.inf, state.u.size
    for m in range(summits.shares.size):
        square = 0.0
        for i in range(size):
            if abs(summits.low[m, i] - state.low[i]) > 1e-12:
                square = np.inf
            row = summits.whitening[m, i]
            square += (dot(row, state.u) - dot(row, summits.u[m])) ** 2
        density = summits.log_scales[m] - (FREEDOM + size) / 2 * math.log1p(square / FREEDOM)
        total = np.logaddexp(total, density) if square < np.inf else total
    return total


@jit
def between_modes(
    target: Target, state: State, trial: State, summits: Summits, rng: np.random.Generator
) -> None:
    """A fresh draw of every parameter around one of the modes."""
    old = _mixture_density(summits, state)
    if old == -np.inf:
        return
    m, left = 0, rng.random() - summits.shares[0]
    while left > 0 and m + 1 < summits.shares.size:
        m += 1
        left -= summits.shares[m]
    assign(trial.u, summits.u[m])
    assign(trial.low, summits.low[m])
    assign(trial.width, summits.width[m])
    square = 0.0
    for _ in range(int(FREEDOM)):
        square += rng.standard_normal() ** 2
    for axis in summits.axes[m]:
        add_scaled(trial.u, rng.standard_normal() * math.sqrt(FREEDOM / square), axis)
    evaluate(target, trial)
    if math.log(rng.random()) < trial.logp[0] - state.logp[0] + old - _mixture_density(
        summits, trial
    ):
        adopt(state, trial)


@jit
def along_axes(
    target: Target, state: State, trial: State, axes: np.ndarray, rng: np.random.Generator
) -> None:
    """Random steps without gradients, for coordinates whose walls are oblique."""
    for _ in range(3):
        for axis in axes:
            adopt(trial, state)
            size = 2 * math.exp(0.6 * rng.standard_normal())
            add_scaled(trial.u, size * rng.standard_normal(), axis)
            evaluate(target, trial)
            if math.log(rng.random()) < trial.logp[0] - state.logp[0]:
                adopt(state, trial)
