"""The density of directions as a product over blocks, each given some others, and its gradient.

A block's factor is the density of all its members over that of the given ones. One block that holds
everything gives the dense solver.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.directions.base import DIRECTIONS, Directions
from circopula.distributions.solvers.directions.propagation import (
    COSINE,
    FIRST,
    SECOND,
    SINE,
    STATE_ROWS,
    correction,
    differentiate,
    propagate,
)


@jit
def _present_members(
    block: np.ndarray, n_given: int, present: np.ndarray
) -> tuple[np.ndarray, int, int]:
    """Return the positions in a block that have an angle, their number, and how many are given."""
    positions = np.empty(block.size, np.int64)
    n_present, n_present_given = 0, 0
    for k in range(block.size):
        if block[k] >= present.size:
            raise ValueError("The number of angles differs from the kernel's size.")
        if present[block[k]]:
            positions[n_present] = k
            n_present += 1
            if k < n_given:
                n_present_given += 1
    return positions, n_present, n_present_given


@jit
def _packed_row(i: int, width: int) -> int:
    """Return the index at which a packed upper triangle has its element (i, j), less j."""
    return i * (2 * width - i - 3) // 2 - 1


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
    """Return each replicate's log p(θ), and its gradient by theta, blur, offset and `packed`.

    With `for_error` the first is the `correction` instead, or NaN where that did not converge.
    """
    rows, n_points = theta.shape
    total = np.zeros(rows)
    by_theta, by_blur, by_offset = np.zeros(theta.shape), np.zeros(blur.shape), np.zeros((rows, 2))
    by_packed = np.zeros((rows, 0 if for_error else packed.shape[1]))
    writable_offset = np.empty(2)  # as `laws` has it, so that `propagate` is compiled once
    writable_offset[0], writable_offset[1] = offset[0], offset[1]
    for row in range(rows):
        correlations, by_correlations = packed[min(row, len(packed) - 1)], by_packed[row]
        uncovered = 0  # the angles that no block has owned yet
        for point in range(n_points):
            uncovered += present[row, point]
        first_member, first_pair = 0, 0
        for index in range(len(sizes)):
            n_given, width = sizes[index, 0], sizes[index, 1]
            block = members[first_member : first_member + width]
            positions, n_present, n_present_given = _present_members(block, n_given, present[row])
            uncovered -= n_present - n_present_given

            # The given members come first, so the denominator takes the first `positions`.
            for size, sign in ((n_present, 1.0), (n_present_given, -1.0)):
                if size == 0 or n_present == n_present_given:
                    break
                matrix, covariance = np.empty((size, size)), np.empty((size, size))
                state = np.empty((STATE_ROWS, size))
                for i in range(size):
                    point = block[positions[i]]
                    state[COSINE, i] = math.cos(theta[row, point])
                    state[SINE, i] = math.sin(theta[row, point])
                    matrix[i, i] = 1 + blur[row, point] if blur.size else 1.0
                    start = first_pair + _packed_row(positions[i], width)
                    for j in range(i + 1, size):
                        matrix[i, j] = correlations[start + positions[j]]

                logp, converged = propagate(matrix, writable_offset, state, covariance)
                if for_error:
                    total[row] += sign * correction(state, covariance) if converged else np.nan
                    continue
                if logp == -np.inf:
                    total[row] = logp
                    break
                total[row] += sign * logp

                by_angle = np.empty(size)
                differentiate(matrix, state, covariance, by_angle)
                by_matrix = covariance  # doubled
                for i in range(size):
                    point = block[positions[i]]
                    by_theta[row, point] += sign * by_angle[i]
                    by_offset[row, 0] += sign * state[FIRST, i]
                    by_offset[row, 1] += sign * state[SECOND, i]
                    if blur.size:
                        by_blur[row, point] += sign * by_matrix[i, i] / 2
                    start = first_pair + _packed_row(positions[i], width)
                    for j in range(i + 1, size):
                        by_correlations[start + positions[j]] += sign * by_matrix[i, j]
            first_member += width
            first_pair += width * (width - 1) // 2
        if uncovered:
            raise ValueError(
                "There are angles at points that had none when the model was built. Build it again."
            )
    return total, by_theta, by_blur, by_offset, by_packed


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    _, _, _, _, packed, *_ = inputs
    _, by_theta, by_blur, by_offset, by_packed = outputs
    weight = cotangents[0][:, None]
    batch = packed.shape[0]  # 1 if the replicates share the kernel
    by_packed = (weight * by_packed).reshape((weight.shape[0] // batch, batch, by_packed.shape[1]))
    return {
        0: weight * by_theta,
        2: weight[: by_blur.shape[0]] * by_blur,  # empty for NO_BLUR
        3: (weight * by_offset).sum(axis=0),
        4: by_packed.sum(axis=0),
    }


_density_op = CompiledOp(_density, f"{DIRECTIONS} f2 j1 j2 b0 -> f1 f2 f2 f2 f2", _gradient)


def log_density(directions: Directions, packed: Tensor, members: Tensor, sizes: Tensor) -> Tensor:
    """Return log p(θ) for each replicate.

    `members` and `sizes` are those of `Blocks`, and `packed` has the correlations of its `pairs`.
    """
    return _density_op(*directions, packed, members, sizes, np.array(False))[0]


def density_error(directions: Directions, packed: Tensor, members: Tensor, sizes: Tensor) -> Tensor:
    """Estimate how far propagation leaves `log_density` from exact; ∞ if it did not converge."""
    signed_error = _density_op(*directions, packed, members, sizes, np.array(True))[0]
    return pt.switch(pt.isnan(signed_error), np.inf, abs(signed_error))


def density_seconds(size: int) -> float:
    """Return the rough time of the density and gradient for one set of so many directions."""
    return 1e-6 * size + 4e-8 * size**2 + 2.5e-10 * size**3
