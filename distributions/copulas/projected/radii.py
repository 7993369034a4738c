"""Draws of the projected copula's latent radii, given the directions and the parameters.

Their density is ∝ Π rᵢ · exp(−½ rᵀMr), with M = Ω⁻¹ ∘ cos(θᵢ − θⱼ). It is log-concave and close
to normal, so elliptical slice sampling around its Laplace approximation mixes in a few steps.
"""

import math
from collections.abc import Sequence

import numpy as np

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.native import jit_sums
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.copulas.base import LatentSampler
from circopula.distributions.kernels import Kernel
from circopula.distributions.solvers.base import NO_BLUR
from circopula.distributions.solvers.gaussian.dense import invert

LARGEST_SIZE = 500
STEPS = 25
SOFTENING = 0.6  # of the curvature of Σ log r: the ellipses must be wider than the density


@jit_sums
def _solve(factor: np.ndarray, values: np.ndarray, both: bool) -> None:
    """Divide in place by the Cholesky factor's transpose, or by `both` it and the factor."""
    for i in range(values.size if both else 0):
        for j in range(i):
            values[i] -= factor[i, j] * values[j]
        values[i] /= factor[i, i]
    for i in range(values.size - 1, -1, -1):
        values[i] /= factor[i, i]
        for j in range(i):
            values[j] -= factor[i, j] * values[i]


@jit_sums
def _factorise(matrix: np.ndarray, radii: np.ndarray, weight: float, factor: np.ndarray) -> None:
    for i in range(radii.size):
        for j in range(i + 1):
            total = matrix[i, j] + (weight / radii[i] ** 2 if i == j else 0.0)
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(total) if i == j else total / factor[j, j]


@jit_sums
def _mode(matrix: np.ndarray, factor: np.ndarray) -> np.ndarray:
    radii, step = np.full(len(matrix), math.sqrt(len(matrix) / matrix.sum())), np.empty(len(matrix))
    for _ in range(100):
        for i in range(radii.size):
            step[i] = 1 / radii[i]
            for j in range(radii.size):
                step[i] -= matrix[i, j] * radii[j]
        _factorise(matrix, radii, 1.0, factor)
        _solve(factor, step, True)
        length, change = 1.0, 0.0
        for i in range(radii.size):
            change = max(change, abs(step[i]) / radii[i])
            length = min(length, -0.8 * radii[i] / step[i]) if step[i] < 0 else length
        for i in range(radii.size):
            radii[i] += length * step[i]
        if change < 1e-8:
            break
    return radii


@jit_sums
def _excess(mode: np.ndarray, offset: np.ndarray, other: np.ndarray, angle: float) -> float:
    """The log-density over the normal one, at a point of the ellipse."""
    total, cosine, sine = 0.0, math.cos(angle), math.sin(angle)
    for i in range(mode.size):
        relative = (offset[i] * cosine + other[i] * sine) / mode[i]
        if relative <= -1:
            return -np.inf
        total += math.log1p(relative) - relative + SOFTENING * relative**2 / 2
    return total


@jit_sums
def _draw(direction: np.ndarray, precision: np.ndarray, group: np.ndarray, seed: int) -> np.ndarray:
    np.random.seed(seed)  # Numba's own generator for this thread, not NumPy's
    size = direction.shape[1]
    radii, matrix, factor = (
        np.empty(direction.shape),
        np.empty((size, size)),
        np.empty((size, size)),
    )
    for row in range(len(direction)):
        cosine, sine, own = np.cos(direction[row]), np.sin(direction[row]), precision[group[row]]
        for i in range(size):
            for j in range(size):
                matrix[i, j] = own[i, j] * (cosine[i] * cosine[j] + sine[i] * sine[j])
            matrix[i, i] = own[i, i] or 1.0  # an absent angle's radius keeps its Rayleigh prior
        mode = _mode(matrix, factor)
        _factorise(matrix, mode, SOFTENING, factor)
        offset, other = np.zeros(size), np.empty(size)
        for _ in range(STEPS + size // 2):
            for i in range(size):
                other[i] = np.random.standard_normal()
            _solve(factor, other, False)
            level = _excess(mode, offset, other, 0.0) + math.log(np.random.random())
            angle = high = 2 * math.pi * np.random.random()
            low = high - 2 * math.pi
            while _excess(mode, offset, other, angle) < level and high - low > 1e-9:
                low, high = (angle, high) if angle < 0 else (low, angle)
                angle = low + (high - low) * np.random.random()
            for i in range(size):
                offset[i] = offset[i] * math.cos(angle) + other[i] * math.sin(angle)
        for i in range(size):
            radii[row, i] = mode[i] + offset[i]
    return radii


def radius_sampler(
    kernel: Kernel, direction: Tensor, present: np.ndarray, parameters: Sequence[Tensor]
) -> LatentSampler:
    if present.shape[1] > LARGEST_SIZE:
        raise ValueError(
            f"The projected copula conditions on at most {LARGEST_SIZE} new angles in a row. "
            "Give the most recent or nearest ones, or refit with them all."
        )
    precision, _, group = invert(kernel.packed(), present, NO_BLUR)
    function = Function(parameters, [direction, precision, group]).bind()
    return lambda values, rng: _draw(*function(*values), rng.integers(2**32))
