"""Draws of the projected copula's latent radii, given the directions and the parameters.

Their density is ∝ Π rᵢ · exp(−½ rᵀMr), with M = Ω⁻¹ ∘ cos(θᵢ − θⱼ). It is log-concave and close
to normal, so elliptical slice sampling around its Laplace approximation mixes in a few steps:
Murray, Adams and MacKay (2010), "Elliptical slice sampling".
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

# Chosen, not measured: every draw factorises a matrix of this size several times.
LARGEST_SIZE = 500
# Slice steps for a draw, plus one for every two radii. Chosen, not measured: time against mixing.
LEAST_SLICE_STEPS = 25
# The share of the curvature of Σ log r that the normal approximation keeps. Chosen, not measured:
# the ellipses must be wider than the density, but wider ones need more steps.
SOFTENING = 0.6
# Chosen, not measured: these only make sure that each loop ends, far below what a draw could show.
MOST_NEWTON_STEPS = 100
CONVERGED_CHANGE = 1e-8  # relative, of any radius
NARROWEST_BRACKET = 1e-9  # in radians
# The most by which a Newton step shrinks a radius. Any share below 1 keeps it positive.
LARGEST_SHRINKAGE = 0.8


@jit_sums
def _solve_lower(factor: np.ndarray, values: np.ndarray) -> None:
    """Divide in place by the Cholesky factor."""
    for i in range(values.size):
        for j in range(i):
            values[i] -= factor[i, j] * values[j]
        values[i] /= factor[i, i]


@jit_sums
def _solve_upper(factor: np.ndarray, values: np.ndarray) -> None:
    """Divide in place by the Cholesky factor's transpose."""
    for i in range(values.size - 1, -1, -1):
        values[i] /= factor[i, i]
        for j in range(i):
            values[j] -= factor[i, j] * values[i]


@jit_sums
def _factorise(matrix: np.ndarray, radii: np.ndarray, weight: float, factor: np.ndarray) -> None:
    """Write the lower Cholesky factor of M + weight · diag(1 / r²)."""
    for i in range(radii.size):
        for j in range(i + 1):
            total = matrix[i, j] + (weight / radii[i] ** 2 if i == j else 0.0)
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(total) if i == j else total / factor[j, j]


@jit_sums
def _mode(matrix: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return the most probable radii, by Newton's method from the best equal ones."""
    size = len(matrix)
    radii = np.full(size, math.sqrt(size / matrix.sum()))
    step = np.empty(size)
    for _ in range(MOST_NEWTON_STEPS):
        for i in range(size):
            step[i] = 1 / radii[i]
            for j in range(size):
                step[i] -= matrix[i, j] * radii[j]
        _factorise(matrix, radii, 1.0, factor)
        _solve_lower(factor, step)
        _solve_upper(factor, step)
        length, change = 1.0, 0.0
        for i in range(size):
            change = max(change, abs(step[i]) / radii[i])
            if step[i] < 0:
                length = min(length, -LARGEST_SHRINKAGE * radii[i] / step[i])
        for i in range(size):
            radii[i] += length * step[i]
        if change < CONVERGED_CHANGE:
            break
    return radii


@jit_sums
def _log_ratio(mode: np.ndarray, deviation: np.ndarray, axis: np.ndarray, angle: float) -> float:
    """Return the log of the density over the normal one, at a point of the ellipse."""
    cosine, sine = math.cos(angle), math.sin(angle)
    total = 0.0
    for i in range(mode.size):
        relative = (deviation[i] * cosine + axis[i] * sine) / mode[i]
        if relative <= -1:
            return -np.inf
        total += math.log1p(relative) - relative + SOFTENING * relative**2 / 2
    return total


@jit_sums
def _slice_step(mode: np.ndarray, factor: np.ndarray, deviation: np.ndarray) -> None:
    """Move the radii's deviation from the mode along an ellipse, whose other axis is drawn."""
    axis = np.empty(mode.size)
    for i in range(mode.size):
        axis[i] = np.random.standard_normal()
    _solve_upper(factor, axis)
    level = _log_ratio(mode, deviation, axis, 0.0) + math.log(np.random.random())
    angle = 2 * math.pi * np.random.random()
    low, high = angle - 2 * math.pi, angle
    while _log_ratio(mode, deviation, axis, angle) < level and high - low > NARROWEST_BRACKET:
        if angle < 0:
            low = angle
        else:
            high = angle
        angle = low + (high - low) * np.random.random()
    for i in range(mode.size):
        deviation[i] = deviation[i] * math.cos(angle) + axis[i] * math.sin(angle)


@jit_sums
def _draw(theta: np.ndarray, precisions: np.ndarray, group: np.ndarray, seed: int) -> np.ndarray:
    """Return one draw (replicate, point). Replicate k has the precision `precisions[group[k]]`."""
    np.random.seed(seed)  # Numba's own generator for this thread, not NumPy's
    rows, size = theta.shape
    radii = np.empty((rows, size))
    matrix, factor = np.empty((size, size)), np.empty((size, size))
    for row in range(rows):
        cosine, sine = np.cos(theta[row]), np.sin(theta[row])
        precision = precisions[group[row]]
        for i in range(size):
            for j in range(size):
                matrix[i, j] = precision[i, j] * (cosine[i] * cosine[j] + sine[i] * sine[j])
            # An absent angle has a precision of 0. With 1 its radius keeps its Rayleigh prior.
            matrix[i, i] = precision[i, i] or 1.0
        mode = _mode(matrix, factor)
        _factorise(matrix, mode, SOFTENING, factor)
        deviation = np.zeros(size)
        for _ in range(LEAST_SLICE_STEPS + size // 2):
            _slice_step(mode, factor, deviation)
        for i in range(size):
            radii[row, i] = mode[i] + deviation[i]
    return radii


def radius_sampler(
    kernel: Kernel, theta: Tensor, present: np.ndarray, parameters: Sequence[Tensor]
) -> LatentSampler:
    """Return a sampler of the radii of the directions `theta`, for values of the `parameters`."""
    if present.shape[1] > LARGEST_SIZE:
        raise ValueError(
            f"The projected copula conditions on at most {LARGEST_SIZE} new angles in a row. "
            "Give the most recent or nearest ones, or refit with them all."
        )
    precisions, _, group = invert(kernel.packed(), present, NO_BLUR)
    function = Function(parameters, [theta, precisions, group]).bind()
    return lambda values, rng: _draw(*function(*values), rng.integers(2**32))
