"""Normal scores from a log-density alone.

The circle is cut into panels. In each, a polynomial through Gauss–Legendre nodes stands for the
log-density, so the nearer tail is a sum of positive terms and keeps its relative accuracy.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor, shaped_like
from circopula.distributions.numerics.normal import NEAREST_GAP, Arrays, log_pdf, quantile_of_log

ORDER = 10
NODES, WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
TO_POWERS = np.ascontiguousarray(np.linalg.inv(np.vander(NODES, increasing=True)))
# Even panels, refined at the mode and at the antimode, where peaks and cusps lie.
_WIDTH = np.pi / 24
_RIGHT = np.concatenate(
    [
        _WIDTH * 0.6 ** np.arange(14, 0, -1),
        _WIDTH * np.arange(1, 24),
        np.pi - _WIDTH * 0.5 ** np.arange(1, 6),
        [np.pi],
    ]
)
EDGES = np.concatenate([-_RIGHT[::-1], [0.0], _RIGHT])
PANELS = EDGES.size - 1


def _rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + NODES)).ravel(), np.log(half * WEIGHTS).ravel()


GRID, LOG_WEIGHTS = _rule(EDGES)


@jit
def _polynomial(powers: np.ndarray, at: float) -> float:
    value = 0.0
    for degree in range(ORDER - 1, -1, -1):
        value = value * at + powers[degree]
    return value


@jit
def _tabulate(table: np.ndarray) -> Arrays:
    """Each panel's polynomial and log mass, and the log mass left and right of each edge."""
    powers, mass = np.zeros((PANELS, ORDER)), np.empty(PANELS)
    beyond = np.full((2, PANELS + 1), -np.inf)
    for panel in range(PANELS):
        first, top, total = panel * ORDER, -np.inf, 0.0
        for k in range(ORDER):
            top = max(top, table[first + k])
        for k in range(ORDER):
            total += math.exp(table[first + k] + LOG_WEIGHTS[first + k] - top)
            for degree in range(ORDER):
                powers[panel, degree] += TO_POWERS[degree, k] * (table[first + k] - top)
        powers[panel, 0] += top
        mass[panel] = top + math.log(total)
    for left in range(PANELS):
        right = PANELS - 1 - left
        beyond[0, left + 1] = np.logaddexp(beyond[0, left], mass[left])
        beyond[1, right] = np.logaddexp(beyond[1, right + 1], mass[right])
    return powers, mass, beyond


@jit
def _table_gradient(
    table: np.ndarray,
    mass: np.ndarray,
    beyond: np.ndarray,
    by_powers: np.ndarray,
    by_beyond: np.ndarray,
    out: np.ndarray,
) -> None:
    """The reverse pass of `_tabulate`."""
    by_mass = np.zeros(PANELS)
    for right in range(PANELS):
        left = PANELS - 1 - right
        share = math.exp(mass[left] - beyond[0, left + 1])
        by_mass[left] += share * by_beyond[0, left + 1]
        by_beyond[0, left] += (1 - share) * by_beyond[0, left + 1]
        share = math.exp(mass[right] - beyond[1, right])
        by_mass[right] += share * by_beyond[1, right]
        by_beyond[1, right + 1] += (1 - share) * by_beyond[1, right]
    for node in range(PANELS * ORDER):
        panel, k = divmod(node, ORDER)
        out[node] += by_mass[panel] * math.exp(table[node] + LOG_WEIGHTS[node] - mass[panel])
        for degree in range(ORDER):
            out[node] += by_powers[panel, degree] * TO_POWERS[degree, k]


@jit
def _integrate(x: np.ndarray, tables: np.ndarray, by_z: np.ndarray, by_total: np.ndarray) -> Arrays:
    """Scores of each row of x under its table, and log totals; given cotangents, gradients too."""
    reverse = by_z.size > 0
    z, total = np.empty(x.shape), np.empty(len(x))
    by_x, by_tables = np.empty(by_z.shape), np.zeros((len(by_z), tables.shape[1]))
    places, terms = np.empty(ORDER), np.empty(ORDER)
    for row in range(len(x)):
        powers, mass, beyond = _tabulate(tables[row])
        by_powers, by_beyond = np.zeros(powers.shape), np.zeros(beyond.shape)
        total[row] = beyond[1, 0]
        for i in range(x.shape[1]):
            panel = min(max(np.searchsorted(EDGES, x[row, i]) - 1, 0), PANELS - 1)
            upper = int(beyond[1, panel + 1] < beyond[0, panel])
            side, edge = 1 - 2 * upper, panel + upper
            length = max(side * (x[row, i] - EDGES[edge]), NEAREST_GAP)
            reach = length / (EDGES[panel + 1] - EDGES[panel])
            part, top = 0.0, -np.inf
            for k in range(ORDER):
                places[k] = side * (reach * (1 + NODES[k]) - 1)
                terms[k] = _polynomial(powers[panel], places[k])
                top = max(top, terms[k])
            for k in range(ORDER):
                terms[k] = WEIGHTS[k] * length / 2 * math.exp(terms[k] - top)
                part += terms[k]
            tail = np.logaddexp(beyond[upper, edge], top + math.log(part))
            z[row, i] = side * quantile_of_log(min(tail - total[row], -NEAREST_GAP))
            if not reverse:
                continue
            scale = by_z[row, i] * math.exp(tail - total[row] - log_pdf(z[row, i]))
            here = _polynomial(powers[panel], side * (2 * reach - 1))
            by_x[row, i] = scale * math.exp(here - tail)
            by_beyond[1, 0] -= side * scale
            by_beyond[upper, edge] += side * scale * math.exp(beyond[upper, edge] - tail)
            scale *= side * math.exp(top - tail)
            for k in range(ORDER):
                term = scale * terms[k]
                for degree in range(ORDER):
                    by_powers[panel, degree] += term
                    term *= places[k]
        if reverse:
            by_beyond[1, 0] += by_total[row]
            _table_gradient(tables[row], mass, beyond, by_powers, by_beyond, by_tables[row])
    return z, total, by_x, by_tables


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    *_, by_x, by_tables = _op(*inputs[:2], *cotangents[:2])
    return {0: by_x, 1: by_tables}


_op = CompiledOp(_integrate, "f2 f2 f2 f1 -> f2 f1 f2 f2", _gradient, values=2)


def _on_grid(log_density: Callable, grid: np.ndarray, ndim: int) -> Tensor:
    nodes = pt.constant(grid.reshape(-1, *[1] * ndim))
    # A density of exactly zero would give a polynomial of NaN.
    return pt.maximum(pt.broadcast_arrays(log_density(nodes), nodes)[0], -1e100)


def standardise(log_density: Callable, x: Tensor) -> tuple[Tensor, Tensor]:
    """Scores and normalised log-densities of deviations in [−π, π]."""
    x, at_x = pt.broadcast_arrays(x, log_density(x))
    tables = _on_grid(log_density, GRID, x.ndim)
    # One table for each combination of parameters; the angles that share it form a row.
    varying = [axis for axis in range(x.ndim) if tables.type.shape[axis + 1] != 1]
    order = varying + [axis for axis in range(x.ndim) if axis not in varying]
    flat = tables.reshape((GRID.size, -1)).T
    arranged = x.transpose(order)
    rows = arranged.reshape((flat.shape[0], -1))
    z, total, _, _ = _op(rows, flat, np.empty((0, 0)), np.empty(0))
    z = shaped_like(z, arranged).transpose([order.index(axis) for axis in range(x.ndim)])
    return z, at_x - shaped_like(total, tables[0])


def error(log_density: Callable, ndim: int) -> Tensor:
    """How far the log total moves when every panel is cut in three."""
    finer = np.interp(np.arange(3 * PANELS + 1) / 3, np.arange(PANELS + 1), EDGES)
    rules = [(_on_grid(log_density, grid, ndim), w) for grid, w in (_rule(EDGES), _rule(finer))]
    top = rules[1][0].max(axis=0)
    coarse, fine = (pt.exp((table - top).T + weights).sum(axis=-1) for table, weights in rules)
    return abs(coarse / fine - 1).max()
