"""The projected copula's solver for any kernel, in cubic time."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import ArrayOp, Tensor
from circopula.distributions.solvers.base import Points, matrix_root
from circopula.distributions.solvers.directions.base import (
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
from circopula.distributions.solvers.directions.laws import LAWS, Neighbourhood, replicates, stacked
from circopula.distributions.solvers.gaussian.dense import unpack

_DATA = "f2 b2 f2 f1 f2"


def _wholes(arrays: Sequence[np.ndarray]) -> Iterator[tuple]:
    for own, packed, *others in replicates(arrays):
        size = own.theta.size
        if packed.size != size * (size - 1) // 2:
            raise ValueError("The number of angles differs from the kernel's size.")
        yield Neighbourhood(own, np.arange(size), unpack(packed, size)), *others


def _condition(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return stacked([whole.condition(cross) for whole, cross in _wholes(arrays)])


def _sequential(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return stacked([whole.sequential() for (whole,) in _wholes(arrays)])


def _leave_one_out(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return stacked([whole.leave_one_out() for (whole,) in _wholes(arrays)])


def _simulate(*arrays: np.ndarray) -> np.ndarray:
    *data, seed, count = arrays
    rng, draws = np.random.default_rng(int(seed)), []
    for whole, cross, among in _wholes(data):
        (mean, covariance), cross = whole.radii(), cross[:, whole.kept]
        radii = mean + rng.normal(size=(count, mean.size)) @ matrix_root(covariance).T
        radii = skewed(mean, np.diag(covariance), radii)
        weights, offset = whole.weights(cross), whole.offset[:, None, None]
        root = matrix_root(unpack(among, len(cross)) - weights @ cross.T)
        noise = rng.normal(size=(2, count, len(cross))) @ root.T
        draws.append(offset + (radii * whole.unit[:, None] - offset) @ weights.T + noise)
    return np.stack(draws, axis=2)


def _radii(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    rng, found = np.random.default_rng(int(arrays[-1])), np.ones((3, *arrays[0].shape))
    for row, (whole,) in enumerate(_wholes(arrays[:-1])):
        mean, covariance = whole.radii()
        draw = mean + matrix_root(covariance) @ rng.normal(size=mean.size)
        found[:, row, whole.points] = mean, np.diag(covariance), draw
    return tuple(found)


class Whole[P: Points](Protocol):
    def length(self) -> Tensor: ...
    def packed(self, new: P | None = None) -> Tensor: ...
    def cross(self, new: P) -> Tensor: ...


class DenseDirections[P: Points](DirectionSolver[Whole[P], P]):
    def _one_block(self) -> tuple[Tensor, Tensor, Tensor]:
        size = self.kernel.length()
        return self.kernel.packed(), pt.arange(size), pt.stack([0, size])[None]

    def logp(self, directions: Directions) -> Tensor:
        return log_density(directions, *self._one_block())

    def error(self, directions: Directions) -> Tensor:
        return density_error(directions, *self._one_block())

    def condition(self, directions: Directions, new: P) -> Vectors:
        op = ArrayOp(_condition, f"{_DATA} f3 -> {LAWS}")
        return Vectors(*op(*directions, self.kernel.packed(), self.kernel.cross(new)))

    def simulate(self, directions: Directions, new: P, seed: Tensor, count: Tensor) -> Tensor:
        op, kernel = ArrayOp(_simulate, f"{_DATA} f3 f2 i0 i0 -> f4"), self.kernel
        return op(*directions, kernel.packed(), kernel.cross(new), kernel.packed(new), seed, count)

    def sequential(self, directions: Directions) -> Vectors:
        op = ArrayOp(_sequential, f"{_DATA} -> {LAWS}")
        return Vectors(*op(*directions, self.kernel.packed()))

    def leave_one_out(self, directions: Directions) -> Vectors:
        op = ArrayOp(_leave_one_out, f"{_DATA} -> {LAWS}")
        return Vectors(*op(*directions, self.kernel.packed()))

    def radii(self, directions: Directions, seed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        op = ArrayOp(_radii, f"{_DATA} i0 -> f2 f2 f2")
        mean, variance, draw = op(*directions, self.kernel.packed(), seed)
        return mean, variance, draw

    def seconds(self, size: int) -> float:
        return density_seconds(size)
