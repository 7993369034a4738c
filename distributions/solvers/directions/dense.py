"""The projected copula's solver for any kernel, in cubic time.

Each array function here takes the parts of `Directions`, the packed correlations, and then its own
arguments.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import ArrayOp, Tensor
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.base import Points, matrix_root
from circopula.distributions.solvers.directions.base import (
    DIRECTIONS,
    VECTORS,
    Directions,
    DirectionSolver,
    Vectors,
    skewed,
)
from circopula.distributions.solvers.directions.density import (
    density_error,
    density_seconds,
    log_density,
)
from circopula.distributions.solvers.directions.laws import Neighbourhood, replicates, stacked
from circopula.distributions.solvers.gaussian.dense import unpack


def _whole_replicates(arrays: Sequence[np.ndarray]) -> Iterator[tuple]:
    """Yield each replicate as one `Neighbourhood`, followed by its row of every further array."""
    for replicate, packed, *others in replicates(arrays):
        size = replicate.theta.size
        if packed.size != size * (size - 1) // 2:
            raise ValueError("The number of angles differs from the kernel's size.")
        yield Neighbourhood(replicate, np.arange(size), unpack(packed, size)), *others


def _condition(*arrays: np.ndarray) -> Arrays:
    return stacked([whole.condition(cross) for whole, cross in _whole_replicates(arrays)])


def _sequential(*arrays: np.ndarray) -> Arrays:
    return stacked([whole.sequential() for (whole,) in _whole_replicates(arrays)])


def _leave_one_out(*arrays: np.ndarray) -> Arrays:
    return stacked([whole.leave_one_out() for (whole,) in _whole_replicates(arrays)])


def _simulate(*arrays: np.ndarray) -> np.ndarray:
    """Draw the radii, and then both fields at the new points by kriging."""
    *data, seed, count = arrays
    rng = np.random.default_rng(int(seed))
    draws = []
    for whole, cross, packed_new in _whole_replicates(data):
        mean, covariance = whole.radii()
        radii = mean + rng.normal(size=(count, mean.size)) @ matrix_root(covariance).T
        radii = skewed(mean, np.diag(covariance), radii)
        offset = whole.offset[:, None, None]
        fields = radii * whole.unit_vectors[:, None] - offset

        cross = cross[:, whole.present]
        weights = whole.weights(cross)
        root = matrix_root(unpack(packed_new, len(cross)) - weights @ cross.T)
        noise = rng.normal(size=(2, count, len(cross))) @ root.T
        draws.append(offset + fields @ weights.T + noise)
    return np.stack(draws, axis=2)


def _radii(*arrays: np.ndarray) -> Arrays:
    *data, seed = arrays
    rng = np.random.default_rng(int(seed))
    rows = []
    for (whole,) in _whole_replicates(data):
        mean, covariance = whole.radii()
        draw = mean + matrix_root(covariance) @ rng.normal(size=mean.size)
        row = np.ones((3, whole.present.size))
        row[:, whole.points] = mean, np.diag(covariance), draw
        rows.append(row)
    return stacked(rows)


class DenseKernel[P: Points](Protocol):
    """What this solver asks of a kernel."""

    def length(self) -> Tensor: ...
    def packed(self, new: P | None = None) -> Tensor: ...
    def cross(self, new: P) -> Tensor: ...


class DenseDirections[P: Points](DirectionSolver[DenseKernel[P], P]):
    def _one_block(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the correlations, members and sizes of one block that is given nothing."""
        size = self.kernel.length()
        return self.kernel.packed(), pt.arange(size), pt.stack([0, size])[None]

    def logp(self, directions: Directions) -> Tensor:
        return log_density(directions, *self._one_block())

    def error(self, directions: Directions) -> Tensor:
        return density_error(directions, *self._one_block())

    def condition(self, directions: Directions, new: P) -> Vectors:
        op = ArrayOp(_condition, f"{DIRECTIONS} f2 f3 -> {VECTORS}")
        return Vectors(*op(*directions, self.kernel.packed(), self.kernel.cross(new)))

    def simulate(self, directions: Directions, new: P, seed: Tensor, count: Tensor) -> Tensor:
        op = ArrayOp(_simulate, f"{DIRECTIONS} f2 f3 f2 i0 i0 -> f4")
        kernel = self.kernel
        return op(*directions, kernel.packed(), kernel.cross(new), kernel.packed(new), seed, count)

    def sequential(self, directions: Directions) -> Vectors:
        op = ArrayOp(_sequential, f"{DIRECTIONS} f2 -> {VECTORS}")
        return Vectors(*op(*directions, self.kernel.packed()))

    def leave_one_out(self, directions: Directions) -> Vectors:
        op = ArrayOp(_leave_one_out, f"{DIRECTIONS} f2 -> {VECTORS}")
        return Vectors(*op(*directions, self.kernel.packed()))

    def radii(self, directions: Directions, seed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        op = ArrayOp(_radii, f"{DIRECTIONS} f2 i0 -> f2 f2 f2")
        mean, variance, draw = op(*directions, self.kernel.packed(), seed)
        return mean, variance, draw

    def seconds(self, size: int) -> float:
        return density_seconds(size)
