"""Metropolis–Hastings moves that cross walls, compiled. Each leaves the exact posterior invariant.

Their acceptance ratios are derived in docs/mathematics.md, "Jumps between cells". Every move takes
the chain's `state`, which it may change, and a `trial` state that it overwrites as scratch space.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from circopula.distributions.backend.native import jit
from circopula.models.inference.nuts import (
    OF_U,
    OF_X,
    State,
    Target,
    add_scaled,
    adopt,
    assign,
    dot,
    evaluate,
)
from circopula.models.inference.screen import Screen, StepProposal
from circopula.models.inference.search import Mode
from circopula.models.inference.walls import SAME_CELL

# These are chosen, not measured. They affect how fast a chain mixes, and not what it converges to.
MODE_FREEDOM = 6.0  # of the Student t around each mode, whose tails should outlast the posterior's
MODE_SHARE_POWER = 0.6  # of a mode's mass: below 1, so that minor modes are proposed more often
CELL_ATTEMPTS = 4  # for each walled coordinate; each may cost an evaluation
LOG_STEP_RANGE = 5  # a random walk's sd is log-uniform from e⁻⁵ to 1 rad, as cells differ in width
OBLIQUE_SWEEPS = 3  # over the oblique axes, which NUTS does not move at all


class CellProposals(NamedTuple):
    """The walls and the `StepProposal` of every walled coordinate, end to end in flat arrays."""

    coordinates: np.ndarray
    periods: np.ndarray
    walls: np.ndarray
    """Each coordinate's walls, and then its first again, one period on."""
    wall_starts: np.ndarray
    """Where each coordinate's part of `walls` begins, and where the last ends."""
    edges: np.ndarray
    cumulative: np.ndarray
    """The proposal's cdf at each of the `edges`."""
    edge_starts: np.ndarray
    """As `wall_starts`, for `edges` and `cumulative`."""

    @classmethod
    def from_screens(cls, screens: Sequence[Sequence[Screen]]) -> "CellProposals":
        """`screens` has one screen or more for each walled coordinate."""
        all_walls = [of_coordinate[0].walls for of_coordinate in screens]
        proposals = [StepProposal.from_screens(of_coordinate) for of_coordinate in screens]
        closed = [np.append(w.positions, w.positions[0] + w.period) for w in all_walls]
        edges = [proposal.edges for proposal in proposals]
        cumulative = [np.append(0, proposal.masses.cumsum()) for proposal in proposals]
        return cls(
            coordinates=np.array([walls.coordinate for walls in all_walls], np.int64),
            periods=np.array([walls.period for walls in all_walls], float),
            walls=np.concatenate([np.empty(0), *closed]),
            wall_starts=np.cumsum([0, *map(len, closed)]),
            edges=np.concatenate([np.empty(0), *edges]),
            cumulative=np.concatenate([np.empty(0), *cumulative]),
            edge_starts=np.cumsum([0, *map(len, edges)]),
        )


class ModeMixture(NamedTuple):
    """A mixture of Student t distributions, one around each mode, in that mode's chart.

    The first axis of every array is the mode. L is the Cholesky factor of its covariance.
    """

    u: np.ndarray
    low: np.ndarray
    width: np.ndarray
    axes: np.ndarray
    """Lᵀ."""
    whitening: np.ndarray
    """L⁻¹."""
    shares: np.ndarray
    log_scales: np.ndarray
    """log(share / |L|)."""

    @classmethod
    def from_modes(cls, modes: Sequence[Mode], roots: Sequence[np.ndarray]) -> "ModeMixture":
        """`roots[i]` is L for `modes[i]`. Without modes, `between_modes` does nothing."""
        if not modes:
            vectors, matrices, numbers = np.empty((0, 0)), np.empty((0, 0, 0)), np.empty(0)
            return cls(vectors, vectors, vectors, matrices, matrices, numbers, numbers)
        factors = np.array(roots)
        log_volumes = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        log_masses = np.array([mode.value for mode in modes]) + log_volumes  # Laplace's
        shares = softmax(MODE_SHARE_POWER * log_masses)
        return cls(
            u=np.array([mode.u for mode in modes]),
            low=np.array([mode.chart.low for mode in modes]),
            width=np.array([mode.chart.width for mode in modes]),
            axes=factors.transpose(0, 2, 1).copy(),
            whitening=np.linalg.inv(factors),
            shares=shares,
            log_scales=np.log(shares + 1e-300) - log_volumes,
        )


@jit
def _interval(edges: np.ndarray, value: float) -> int:
    """The k with edges[k] ≤ value < edges[k + 1]; the first or last for a value outside them."""
    return min(max(int(np.searchsorted(edges, value, "right")) - 1, 0), edges.size - 2)


@jit
def _proposal_density(edges: np.ndarray, cumulative: np.ndarray, angle: float) -> float:
    """The density of a `StepProposal`, from its cdf."""
    k = _interval(edges, edges[0] + (angle - edges[0]) % (edges[-1] - edges[0]))
    return (cumulative[k + 1] - cumulative[k]) / (edges[k + 1] - edges[k])


@jit
def _move_to_cell(state: State, j: int, angle: float, walls: np.ndarray, period: float) -> None:
    """Set coordinate j of the chart to the cell that holds the angle, and of u to the angle."""
    turns = math.floor((angle - walls[0]) / period)
    cell = _interval(walls, angle - turns * period)
    state.low[j] = walls[cell] + turns * period
    state.width[j] = walls[cell + 1] - walls[cell]
    state.u[j] = math.log((angle - state.low[j]) / (state.low[j] + state.width[j] - angle))


@jit
def between_cells(
    target: Target, state: State, trial: State, proposals: CellProposals, rng: np.random.Generator
) -> None:
    """Move each walled coordinate alone: by turns to a draw from its proposal, and by a step."""
    for which in range(proposals.coordinates.size):
        j, period = proposals.coordinates[which], proposals.periods[which]
        walls = proposals.walls[proposals.wall_starts[which] : proposals.wall_starts[which + 1]]
        first, last = proposals.edge_starts[which], proposals.edge_starts[which + 1]
        edges, cumulative = proposals.edges[first:last], proposals.cumulative[first:last]
        for attempt in range(CELL_ATTEMPTS):
            old = state.x[j]
            if attempt % 2 == 0:
                k = _interval(cumulative, rng.random())
                new = edges[k] + rng.random() * (edges[k + 1] - edges[k])
                new -= period * np.rint((new - old) / period)  # the winding nearest to the old
                log_proposal_ratio = math.log(
                    _proposal_density(edges, cumulative, old)
                    / _proposal_density(edges, cumulative, new)
                )
            else:
                new = old + rng.standard_normal() * math.exp(-LOG_STEP_RANGE * rng.random())
                log_proposal_ratio = 0.0
            if state.low[j] <= new <= state.low[j] + state.width[j]:
                continue  # NUTS sees to the cell itself, and an evaluation is saved
            adopt(trial, state)
            _move_to_cell(trial, j, new, walls, period)
            evaluate(target, trial)
            if math.log(rng.random()) < trial.logp[OF_X] - state.logp[OF_X] + log_proposal_ratio:
                adopt(state, trial)


@jit
def _mixture_log_density(mixture: ModeMixture, state: State) -> float:
    """The mixture's log-density at u, up to a constant. Only modes in the state's cell count."""
    total, size = -np.inf, state.u.size
    for mode in range(mixture.shares.size):
        square = 0.0  # the squared Mahalanobis distance
        for i in range(size):
            if abs(mixture.low[mode, i] - state.low[i]) > SAME_CELL:
                square = np.inf
            row = mixture.whitening[mode, i]
            square += (dot(row, state.u) - dot(row, mixture.u[mode])) ** 2
        if square < np.inf:
            drop = (MODE_FREEDOM + size) / 2 * math.log1p(square / MODE_FREEDOM)
            total = np.logaddexp(total, mixture.log_scales[mode] - drop)
    return total


@jit
def between_modes(
    target: Target, state: State, trial: State, mixture: ModeMixture, rng: np.random.Generator
) -> None:
    """Propose a fresh draw of every parameter, around one of the modes."""
    old_proposal = _mixture_log_density(mixture, state)
    if old_proposal == -np.inf:
        return  # no mode lies in this cell, so the move could not be reversed

    mode = 0
    remainder = rng.random() - mixture.shares[0]
    while remainder > 0 and mode + 1 < mixture.shares.size:
        mode += 1
        remainder -= mixture.shares[mode]

    assign(trial.u, mixture.u[mode])
    assign(trial.low, mixture.low[mode])
    assign(trial.width, mixture.width[mode])
    chi_square = 0.0
    for _ in range(int(MODE_FREEDOM)):
        chi_square += rng.standard_normal() ** 2
    for axis in mixture.axes[mode]:
        add_scaled(trial.u, rng.standard_normal() * math.sqrt(MODE_FREEDOM / chi_square), axis)

    evaluate(target, trial)
    new_proposal = _mixture_log_density(mixture, trial)
    if math.log(rng.random()) < trial.logp[OF_U] - state.logp[OF_U] + old_proposal - new_proposal:
        adopt(state, trial)


@jit
def along_axes(
    target: Target, state: State, trial: State, axes: np.ndarray, rng: np.random.Generator
) -> None:
    """Take random-walk steps along each row of `axes`, for coordinates whose walls are oblique."""
    for _ in range(OBLIQUE_SWEEPS):
        for axis in axes:
            adopt(trial, state)
            scale = 2 * math.exp(0.6 * rng.standard_normal())  # in posterior sds; log-normal
            add_scaled(trial.u, scale * rng.standard_normal(), axis)
            evaluate(target, trial)
            if math.log(rng.random()) < trial.logp[OF_U] - state.logp[OF_U]:
                adopt(state, trial)
