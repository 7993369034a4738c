"""The density of directions as a product over blocks, each given some others, and its gradient.

One block that holds everything gives the dense solver.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.directions.base import Directions
from circopula.distributions.solvers.directions.propagation import (
    COSINE,
    FIRST,
    SECOND,
    SINE,
    correction,
    differentiate,
    propagate,
)


@jit
def _density(
    theta: np.ndarray,
    present: np.ndarray,
    blur: np.ndarray,
    offset: np.ndarray,
    packed: np.ndarray,
    members: np.ndarray,
    sizes: np.ndarray,
    for_error: bool,
) -> Arrays:
    rows, points = theta.shape
    result, by_theta, by_blur = np.zeros(rows), np.zeros(theta.shape), np.zeros(blur.shape)
    by_offset = np.zeros((rows, 2))
    by_packed = np.zeros((rows, 0 if for_error else packed.shape[1]))
    centre = np.empty(2)
    centre[0], centre[1] = offset[0], offset[1]
    for row in range(rows):
        start, pair, left = 0, 0, 0
        values, by_values = packed[min(row, len(packed) - 1)], by_packed[row]
        for point in range(points):
            left += present[row, point]
        for block in range(len(sizes)):
            given, width = sizes[block, 0], sizes[block, 1]
            kept, whole, before = np.empty(width, np.int64), 0, 0
            for k in range(width):
                if members[start + k] >= points:
                    raise ValueError("The number of angles differs from the kernel's size.")
                if present[row, members[start + k]]:
                    kept[whole] = k
                    whole, before = whole + 1, before + (k < given)
            left -= whole - before
            for part in range(0 if whole == before else 2 if before else 1):
                size, sign = (before, -1.0) if part else (whole, 1.0)
                matrix, covariance = np.empty((size, size)), np.empty((size, size))
                state, slopes = np.empty((SECOND + 1, size)), np.empty(size)
                for i in range(size):
                    k, point = kept[i], members[start + kept[i]]
                    state[COSINE, i] = math.cos(theta[row, point])
                    state[SINE, i] = math.sin(theta[row, point])
                    matrix[i, i] = 1 + blur[row, point] if blur.size else 1.0
                    line = pair + k * (2 * width - k - 3) // 2 - 1
                    for j in range(i + 1, size):
                        matrix[i, j] = values[line + kept[j]]
                logp, converged = propagate(matrix, centre, state, covariance)
                if for_error:
                    result[row] += sign * correction(state, covariance) if converged else np.nan
                    continue
                if logp == -np.inf:
                    result[row] = logp
                    break
                result[row] += sign * logp
                differentiate(matrix, state, covariance, slopes)
                for i in range(size):
                    k, point = kept[i], members[start + kept[i]]
                    by_theta[row, point] += sign * slopes[i]
                    by_offset[row, 0] += sign * state[FIRST, i]
                    by_offset[row, 1] += sign * state[SECOND, i]
                    if blur.size:
                        by_blur[row, point] += sign * covariance[i, i] / 2
                    line = pair + k * (2 * width - k - 3) // 2 - 1
                    for j in range(i + 1, size):
                        by_values[line + kept[j]] += sign * covariance[i, j]
            start, pair = start + width, pair + width * (width - 1) // 2
        if left:
            raise ValueError(
                "There are angles at points that had none when the model was built. Build it again."
            )
    return result, by_theta, by_blur, by_offset, by_packed


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    weight, (_, by_theta, by_blur, by_offset, by_packed) = cotangents[0][:, None], outputs
    kernels = inputs[4].shape[0]
    by_packed = (weight * by_packed).reshape(
        (weight.shape[0] // kernels, kernels, by_packed.shape[1])
    )
    return {
        0: weight * by_theta,
        2: weight[: by_blur.shape[0]] * by_blur,
        3: (weight * by_offset).sum(axis=0),
        4: by_packed.sum(axis=0),
    }


_density_op = CompiledOp(_density, "f2 b2 f2 f1 f2 j1 j2 b0 -> f1 f2 f2 f2 f2", _gradient)


def log_density(directions: Directions, packed: Tensor, members: Tensor, sizes: Tensor) -> Tensor:
    """`members` and `packed` run through the blocks; `sizes` is (block, [given, all])."""
    return _density_op(*directions, packed, members, sizes, np.array(False))[0]


def density_error(directions: Directions, packed: Tensor, members: Tensor, sizes: Tensor) -> Tensor:
    found = _density_op(*directions, packed, members, sizes, np.array(True))[0]
    return pt.switch(pt.isnan(found), np.inf, abs(found))


def density_seconds(size: int) -> float:
    """For one set of so many directions."""
    return 1e-6 * size + 4e-8 * size**2 + 2.5e-10 * size**3
