"""The cdf G of the direction of offset + N(0, I), counted from −π, and its inverse.

One table serves all the angles. In each of its panels a cubic stands for the density.
"""

import math
from collections.abc import Sequence

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor
from circopula.distributions.numerics.normal import Arrays, log_pdf
from circopula.distributions.numerics.radial import tilted

PANELS = 512
WIDTH = 2 * math.pi / PANELS


@jit
def _on_ray(theta: float, offset: np.ndarray) -> tuple[float, float, float, float]:
    """The density, its slope, and the flux across the ray as either part of the offset grows."""
    cosine, sine = math.cos(theta), math.sin(theta)
    along, across = offset[0] * cosine + offset[1] * sine, offset[1] * cosine - offset[0] * sine
    mass, mean, _ = tilted(along)
    density = math.exp(log_pdf(across)) * mass
    flux = density * (mean - along)
    return density, density * across * mean, -sine * flux, cosine * flux


@jit
def _tabulate(offset: np.ndarray) -> np.ndarray:
    """(power, panel): G in each panel, as a quartic in the share of its width."""
    table, total = np.empty((5, PANELS)), 0.0
    left, left_slope, _, _ = _on_ray(-math.pi, offset)
    for panel in range(PANELS):
        right, right_slope, _, _ = _on_ray(WIDTH * (panel + 1) - math.pi, offset)
        rise, first, second = right - left, WIDTH * left_slope, WIDTH * right_slope
        table[0, panel], table[1, panel], table[2, panel] = total, WIDTH * left, WIDTH * first / 2
        table[3, panel] = WIDTH * (3 * rise - 2 * first - second) / 3
        table[4, panel] = WIDTH * (first + second - 2 * rise) / 4
        total += WIDTH * ((left + right) / 2 + (first - second) / 12)
        left, left_slope = right, right_slope
    return table


@jit
def _within(table: np.ndarray, panel: int, share: float) -> tuple[float, float]:
    """G and its slope by the share."""
    value, slope = table[4, panel], 0.0
    for power in range(3, -1, -1):
        value, slope = value * share + table[power, panel], slope * share + value
    return value, slope


@jit
def _cdf(theta: np.ndarray, offset: np.ndarray) -> np.ndarray:
    table, found = _tabulate(offset), np.full(theta.size, np.nan)
    for i in range(theta.size):
        place = (theta[i] + math.pi) / WIDTH
        if math.isfinite(place):
            panel = min(max(int(place), 0), PANELS - 1)
            found[i] = _within(table, panel, place - panel)[0]
    return found


@jit
def _quantile(u: np.ndarray, offset: np.ndarray) -> Arrays:
    """The directions, and their derivatives by u and by the offset's two parts."""
    table, found = _tabulate(offset), np.empty((4, u.size))
    _, _, first_at_start, second_at_start = _on_ray(-math.pi, offset)
    for i in range(u.size):
        panel, share = min(max(np.searchsorted(table[0], u[i]) - 1, 0), PANELS - 1), 0.5
        for _ in range(4):
            value, slope = _within(table, panel, share)
            share = min(max(share - (value - u[i]) / slope, 0.0), 1.0)
        theta = WIDTH * (panel + share) - math.pi + 0 * u[i]  # NaN stays NaN
        density, _, first, second = _on_ray(theta, offset)
        found[0, i], found[1, i] = theta, 1 / density
        found[2, i] = (first - first_at_start) / density
        found[3, i] = (second - second_at_start) / density
    return found[0], found[1], found[2:]


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    return {0: cotangents[0] * outputs[1], 1: (cotangents[0] * outputs[2]).sum(axis=1)}


cdf = CompiledOp(_cdf, "f1 f1 -> f1")
quantile = CompiledOp(_quantile, "f1 f1 -> f1 f1 f2", _gradient)
