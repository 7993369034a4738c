"""The cdf G of the direction of offset + N(0, I), counted from −π, and its inverse.

One table serves all the angles. In each of its panels a cubic stands for the density.
docs/mathematics.md, "The cdf of a direction with an offset", has the formulas.
"""

import math
from collections.abc import Sequence

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor
from circopula.distributions.numerics.normal import Arrays, log_pdf
from circopula.distributions.numerics.radial import tilted

# Chosen, not measured: the table is built at every call, and its error falls as the width to the
# fourth power, which here is 2e-8.
PANELS = 512
WIDTH = 2 * math.pi / PANELS
# From the middle of a panel. Chosen, not measured: G is all but straight across one.
NEWTON_STEPS = 4


def along_and_across(
    first: Tensor, second: Tensor, cosine: Tensor, sine: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the parts of the vector (first, second) along a direction and across it, to its left.

    It takes numbers, arrays or tensors.
    """
    return first * cosine + second * sine, second * cosine - first * sine


_compiled_along_and_across = jit(along_and_across)


@jit
def _on_ray(theta: float, offset: np.ndarray) -> tuple[float, float, float, float]:
    """Return the density g(θ), its slope, and the flux across the ray for each part of the offset.

    The flux is the probability that crosses anticlockwise for each unit by which that part grows.
    """
    cosine, sine = math.cos(theta), math.sin(theta)
    along, across = _compiled_along_and_across(offset[0], offset[1], cosine, sine)
    mass, mean_radius, _ = tilted(along)
    density = math.exp(log_pdf(across)) * mass
    flux = density * (mean_radius - along)
    return density, density * across * mean_radius, -sine * flux, cosine * flux


@jit
def _tabulate(offset: np.ndarray) -> np.ndarray:
    """Return the coefficients (power, panel) of G, as a quartic in the share of a panel's width.

    It is the integral of the cubic that has the density's values and slopes at the panel's ends.
    """
    table = np.empty((5, PANELS))
    below = 0.0
    left, left_slope, _, _ = _on_ray(-math.pi, offset)
    for panel in range(PANELS):
        right, right_slope, _, _ = _on_ray(WIDTH * (panel + 1) - math.pi, offset)
        rise = right - left
        left_rise, right_rise = WIDTH * left_slope, WIDTH * right_slope  # along the two tangents
        table[0, panel] = below
        table[1, panel] = WIDTH * left
        table[2, panel] = WIDTH * left_rise / 2
        table[3, panel] = WIDTH * (3 * rise - 2 * left_rise - right_rise) / 3
        table[4, panel] = WIDTH * (left_rise + right_rise - 2 * rise) / 4
        below += WIDTH * ((left + right) / 2 + (left_rise - right_rise) / 12)
        left, left_slope = right, right_slope
    return table


@jit
def _in_panel(table: np.ndarray, panel: int, share: float) -> tuple[float, float]:
    """Return G and its slope by the share, by Horner's rule."""
    value, slope = table[4, panel], 0.0
    for power in range(3, -1, -1):
        slope = slope * share + value
        value = value * share + table[power, panel]
    return value, slope


@jit
def _cdf(theta: np.ndarray, offset: np.ndarray) -> np.ndarray:
    table = _tabulate(offset)
    probabilities = np.full(theta.size, np.nan)
    for i in range(theta.size):
        place = (theta[i] + math.pi) / WIDTH
        if math.isfinite(place):
            panel = min(max(int(place), 0), PANELS - 1)
            probabilities[i], _ = _in_panel(table, panel, place - panel)
    return probabilities


@jit
def _quantile(u: np.ndarray, offset: np.ndarray) -> Arrays:
    """Return the directions, and their derivatives by u and by the offset (2, direction)."""
    table = _tabulate(offset)
    theta, by_u, by_offset = np.empty(u.size), np.empty(u.size), np.empty((2, u.size))
    _, _, first_flux_at_start, second_flux_at_start = _on_ray(-math.pi, offset)
    for i in range(u.size):
        panel = min(max(np.searchsorted(table[0], u[i]) - 1, 0), PANELS - 1)
        share = 0.5
        for _ in range(NEWTON_STEPS):
            value, slope = _in_panel(table, panel, share)
            share = min(max(share - (value - u[i]) / slope, 0.0), 1.0)
        theta[i] = WIDTH * (panel + share) - math.pi + 0 * u[i]  # NaN stays NaN
        density, _, first_flux, second_flux = _on_ray(theta[i], offset)
        by_u[i] = 1 / density
        by_offset[0, i] = (first_flux - first_flux_at_start) / density
        by_offset[1, i] = (second_flux - second_flux_at_start) / density
    return theta, by_u, by_offset


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    _, by_u, by_offset = outputs
    return {0: cotangents[0] * by_u, 1: (cotangents[0] * by_offset).sum(axis=1)}


cdf = CompiledOp(_cdf, "f1 f1 -> f1")
quantile = CompiledOp(_quantile, "f1 f1 -> f1 f1 f2", _gradient)
