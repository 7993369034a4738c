"""Normal scores from a log-density alone.

The circle is cut into panels. In each, a polynomial through Gauss–Legendre nodes stands for the
log-density, so the nearer tail is a sum of positive terms and keeps its relative accuracy.

docs/mathematics.md, "Quadrature for any marginal", derives both passes. A `table` holds the
log-density on `GRID`. Masses and tails are logarithms, and `by_x` is the gradient by x.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor, shaped_like
from circopula.distributions.numerics.normal import NEAREST_GAP, Arrays, log_pdf, quantile_of_log

# Nodes in a panel. This and the panels are a choice of accuracy against cost; `error` tells where
# they fall short.
ORDER = 10
NODES, WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
# From values at the nodes to a polynomial's coefficients, on a panel mapped to [−1, 1].
TO_POWERS = np.ascontiguousarray(np.linalg.inv(np.vander(NODES, increasing=True)))
# Even panels, refined at the mode and at the antimode, where peaks and cusps lie.
_WIDTH = np.pi / 24
_POSITIVE_EDGES = np.concatenate(
    [
        _WIDTH * 0.6 ** np.arange(14, 0, -1),  # down to 1e-4
        _WIDTH * np.arange(1, 24),
        np.pi - _WIDTH * 0.5 ** np.arange(1, 6),  # down to 4e-3
        [np.pi],
    ]
)
EDGES = np.concatenate([-_POSITIVE_EDGES[::-1], [0.0], _POSITIVE_EDGES])
PANELS = EDGES.size - 1
LEFT, RIGHT = 0, 1  # the rows of `beyond`: the mass on that side of each edge
LOWEST_LOG_DENSITY = -1e100  # a density of exactly zero would give a polynomial of NaN


def _rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the log weights of the rule on these panels."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + NODES)).ravel(), np.log(half * WEIGHTS).ravel()


GRID, LOG_WEIGHTS = _rule(EDGES)


@jit
def _polynomial(coefficients: np.ndarray, at: float) -> float:
    value = 0.0
    for degree in range(ORDER - 1, -1, -1):
        value = value * at + coefficients[degree]
    return value


@jit
def _tabulate(table: np.ndarray) -> Arrays:
    """Return each panel's polynomial and mass, and the masses left and right of each edge."""
    polynomials = np.zeros((PANELS, ORDER))
    mass = np.empty(PANELS)
    for panel in range(PANELS):
        first = panel * ORDER
        largest = -np.inf
        for k in range(ORDER):
            largest = max(largest, table[first + k])
        total = 0.0
        for k in range(ORDER):
            total += math.exp(table[first + k] + LOG_WEIGHTS[first + k] - largest)
            for degree in range(ORDER):
                polynomials[panel, degree] += TO_POWERS[degree, k] * (table[first + k] - largest)
        polynomials[panel, 0] += largest
        mass[panel] = largest + math.log(total)

    beyond = np.full((2, PANELS + 1), -np.inf)
    for left in range(PANELS):
        right = PANELS - 1 - left
        beyond[LEFT, left + 1] = np.logaddexp(beyond[LEFT, left], mass[left])
        beyond[RIGHT, right] = np.logaddexp(beyond[RIGHT, right + 1], mass[right])
    return polynomials, mass, beyond


@jit
def _reverse_tabulate(
    table: np.ndarray,
    mass: np.ndarray,
    beyond: np.ndarray,
    by_polynomials: np.ndarray,
    by_beyond: np.ndarray,
    by_table: np.ndarray,
) -> None:
    """Carry the gradients by the results of `_tabulate` back, and add them to `by_table`."""
    by_mass = np.zeros(PANELS)
    for right in range(PANELS):
        left = PANELS - 1 - right
        share = math.exp(mass[left] - beyond[LEFT, left + 1])
        by_mass[left] += share * by_beyond[LEFT, left + 1]
        by_beyond[LEFT, left] += (1 - share) * by_beyond[LEFT, left + 1]
        share = math.exp(mass[right] - beyond[RIGHT, right])
        by_mass[right] += share * by_beyond[RIGHT, right]
        by_beyond[RIGHT, right + 1] += (1 - share) * by_beyond[RIGHT, right]
    for node in range(PANELS * ORDER):
        panel, k = divmod(node, ORDER)
        by_table[node] += by_mass[panel] * math.exp(table[node] + LOG_WEIGHTS[node] - mass[panel])
        for degree in range(ORDER):
            by_table[node] += by_polynomials[panel, degree] * TO_POWERS[degree, k]


@jit
def _integrate(x: np.ndarray, tables: np.ndarray, by_z: np.ndarray, by_total: np.ndarray) -> Arrays:
    """Return the scores of each row of x under its table, and the tables' total masses.

    Unless the gradients by those two are empty, the gradients by x and the tables follow.
    """
    with_gradient = by_z.size > 0
    z = np.empty(x.shape)
    total = np.empty(len(x))
    by_x = np.empty(by_z.shape)
    by_tables = np.zeros((len(by_z), tables.shape[1]))
    nodes = np.empty(ORDER)
    terms = np.empty(ORDER)
    for row in range(len(x)):
        polynomials, mass, beyond = _tabulate(tables[row])
        by_polynomials = np.zeros(polynomials.shape)
        by_beyond = np.zeros(beyond.shape)
        total[row] = beyond[RIGHT, 0]
        for i in range(x.shape[1]):
            # The smaller tail is whole panels up to an edge, and a part from that edge to x.
            panel = min(max(np.searchsorted(EDGES, x[row, i]) - 1, 0), PANELS - 1)
            if beyond[RIGHT, panel + 1] < beyond[LEFT, panel]:
                side, sign, edge = RIGHT, -1, panel + 1
            else:
                side, sign, edge = LEFT, 1, panel
            length = max(sign * (x[row, i] - EDGES[edge]), NEAREST_GAP)
            fraction = length / (EDGES[panel + 1] - EDGES[panel])

            # Integrate over that part by a rule of its own.
            largest = -np.inf
            for k in range(ORDER):
                nodes[k] = sign * (fraction * (1 + NODES[k]) - 1)
                terms[k] = _polynomial(polynomials[panel], nodes[k])
                largest = max(largest, terms[k])
            part = 0.0
            for k in range(ORDER):
                terms[k] = WEIGHTS[k] * length / 2 * math.exp(terms[k] - largest)
                part += terms[k]
            tail = np.logaddexp(beyond[side, edge], largest + math.log(part))
            z[row, i] = sign * quantile_of_log(min(tail - total[row], -NEAREST_GAP))
            if not with_gradient:
                continue

            by_tail = sign * by_z[row, i] * math.exp(tail - total[row] - log_pdf(z[row, i]))
            log_density = _polynomial(polynomials[panel], sign * (2 * fraction - 1))
            by_x[row, i] = sign * by_tail * math.exp(log_density - tail)
            by_beyond[RIGHT, 0] -= by_tail
            by_beyond[side, edge] += by_tail * math.exp(beyond[side, edge] - tail)
            by_part = by_tail * math.exp(largest - tail)
            for k in range(ORDER):
                by_coefficient = by_part * terms[k]
                for degree in range(ORDER):
                    by_polynomials[panel, degree] += by_coefficient
                    by_coefficient *= nodes[k]
        if with_gradient:
            by_beyond[RIGHT, 0] += by_total[row]
            _reverse_tabulate(tables[row], mass, beyond, by_polynomials, by_beyond, by_tables[row])
    return z, total, by_x, by_tables


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    x, tables, _, _ = inputs
    by_z, by_total, _, _ = cotangents
    _, _, by_x, by_tables = _op(x, tables, by_z, by_total)
    return {0: by_x, 1: by_tables}


_op = CompiledOp(_integrate, "f2 f2 f2 f1 -> f2 f1 f2 f2", _gradient, values=2)


def _on_grid(log_density: Callable, grid: np.ndarray, ndim: int) -> Tensor:
    """Return the log-density with the grid as its first axis, before `ndim` for the parameters."""
    nodes = pt.constant(grid.reshape(-1, *[1] * ndim))
    values, _ = pt.broadcast_arrays(log_density(nodes), nodes)
    return pt.maximum(values, LOWEST_LOG_DENSITY)


def standardise(log_density: Callable, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the scores and normalised log-densities of deviations in [−π, π]."""
    x, unnormalised = pt.broadcast_arrays(x, log_density(x))
    tables = _on_grid(log_density, GRID, x.ndim)
    # One table for each combination of parameters; the angles that share it form a row.
    varying_axes = [axis for axis in range(x.ndim) if tables.type.shape[axis + 1] != 1]
    order = varying_axes + [axis for axis in range(x.ndim) if axis not in varying_axes]
    table_rows = tables.reshape((GRID.size, -1)).T
    arranged = x.transpose(order)
    rows = arranged.reshape((table_rows.shape[0], -1))
    no_gradients = np.empty((0, 0)), np.empty(0)
    z, total, _, _ = _op(rows, table_rows, *no_gradients)
    z = shaped_like(z, arranged).transpose([order.index(axis) for axis in range(x.ndim)])
    return z, unnormalised - shaped_like(total, tables[0])


def error(log_density: Callable, ndim: int) -> Tensor:
    """Return the largest relative change in the total mass when every panel is cut in three."""
    finer_edges = np.interp(np.arange(3 * PANELS + 1) / 3, np.arange(PANELS + 1), EDGES)
    finer_grid, finer_log_weights = _rule(finer_edges)
    table = _on_grid(log_density, GRID, ndim)
    finer_table = _on_grid(log_density, finer_grid, ndim)
    largest = finer_table.max(axis=0)
    coarse = pt.exp((table - largest).T + LOG_WEIGHTS).sum(axis=-1)
    fine = pt.exp((finer_table - largest).T + finer_log_weights).sum(axis=-1)
    return abs(coarse / fine - 1).max()
