"""The projected copula's solver for large fields and networks, in linear time.

The density is a product over blocks of readings, each given its nearest in earlier blocks (block
Vecchia). Every other law comes from the readings around its point.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import solve

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import ArrayOp, Tensor
from circopula.distributions.solvers.base import Points, matrix_root
from circopula.distributions.solvers.directions.base import (
    Directions,
    DirectionSolver,
    Vectors,
    skewed,
)
from circopula.distributions.solvers.directions.blocks import (
    BLOCK,
    Blocks,
    earlier,
    surroundings,
    triangle,
)
from circopula.distributions.solvers.directions.density import (
    density_error,
    density_seconds,
    log_density,
)
from circopula.distributions.solvers.directions.laws import (
    LAWS,
    Neighbourhood,
    Replicate,
    replicates,
    stacked,
)
from circopula.distributions.solvers.neighbours import max_min_order

DENSE_DIRECTIONS = 400
"""Up to so many readings the dense solver is the default."""
TARGETS = 256
JITTER = 1e-10  # a target may lie on a reading
_DATA = "f2 b2 f2 f1 f2"


def _unpacked(
    packed: np.ndarray, members: np.ndarray, sizes: np.ndarray, among_own: bool = True
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Each block's members, how many are given, and its correlations (or those of the given)."""
    start = 0
    for points, given in Blocks(members, sizes).each():
        rows = points.size if among_own else given
        (first, second), matrix = triangle(points.size, rows), np.zeros((rows, points.size))
        matrix[first, second] = packed[start : start + first.size]
        matrix[:, :rows] += matrix[:, :rows].T + np.eye(rows)
        start += first.size
        yield points, given, matrix


def _condition(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    *data, members, sizes = arrays
    rows = []
    for own, packed in replicates(data):
        rows.append(np.empty((5, np.diff(sizes).sum())))
        for points, given, matrix in _unpacked(packed, members, sizes, among_own=False):
            near = Neighbourhood(own, points[:given], matrix[:, :given])
            rows[-1][:, points[given:] - own.theta.size] = near.condition(matrix[:, given:].T)
    return stacked(rows)


def _own_laws(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    *data, members, sizes, in_order = arrays
    rows = []
    for own, packed in replicates(data):
        rows.append(np.outer([*own.offset, 1, 0, 1], np.ones(own.theta.size)))
        for points, given, matrix in _unpacked(packed, members, sizes):
            near = Neighbourhood(own, points, matrix)
            laws = near.sequential() if in_order else near.leave_one_out()
            rows[-1][:, points[given:]] = laws[:, given:]
    return stacked(rows)


def _continued(
    covariance: np.ndarray,
    known: np.ndarray,
    new: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Draws of a centred normal's `new` elements, given the `values` of the `known` ones."""
    among, cross = covariance[np.ix_(known, known)], covariance[np.ix_(known, new)]
    among += JITTER * np.diag(np.diag(among))
    weights = solve(among, cross, assume_a="gen", check_finite=False)
    return (
        values @ weights + noise @ matrix_root(covariance[np.ix_(new, new)] - cross.T @ weights).T
    )


def _draw_radii(
    own: Replicate, blocks: Sequence[np.ndarray], rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, and draws: each block's given those around it that are drawn."""
    size = own.theta.size
    moments, draws, drawn = np.ones((2, size)), np.ones((count, size)), np.zeros(size, bool)
    for points, given, matrix in _unpacked(blocks[0], blocks[1], blocks[2]):
        near = Neighbourhood(own, points, matrix)
        (mean, covariance), known = near.radii(), drawn[near.points]
        new = np.flatnonzero(near.kept) >= given
        values, at = draws[:, near.points[known]] - mean[known], near.points[new]
        noise = rng.normal(size=(count, at.size))
        draws[:, at] = mean[new] + _continued(covariance, known, new, values, noise)
        moments[:, at], drawn[at] = (mean[new], np.diag(covariance)[new]), True
    return moments, draws


def _radii(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    *data, members, sizes, seed = arrays
    rng = np.random.default_rng(int(seed))
    return stacked(
        [
            np.vstack(_draw_radii(own, (packed, members, sizes), rng, 1))
            for own, packed in replicates(data)
        ]
    )


def _simulate(*arrays: np.ndarray) -> np.ndarray:
    *data, members, sizes, new_members, new_sizes, seed, count = arrays
    rng, draws, targets = np.random.default_rng(int(seed)), [], np.diff(new_sizes).sum()
    for own, packed, new_packed in replicates(data):
        (mean, variance), radii = _draw_radii(own, (packed, members, sizes), rng, int(count))
        radii = skewed(mean, variance, radii)
        unit, offset = np.array([np.cos(own.theta), np.sin(own.theta)]), own.offset[:, None, None]
        fields = np.pad(radii * unit[:, None] - offset, [(0, 0), (0, 0), (0, targets)])
        blur = np.pad(own.blur, (0, targets))
        usable = np.pad(own.present, (0, targets), constant_values=True)
        for points, given, matrix in _unpacked(new_packed, new_members, new_sizes):
            new = np.arange(points.size) >= given
            known, noise = usable[points] & ~new, rng.normal(size=(2, count, new.sum()))
            fields[..., points[new]] = _continued(
                matrix + np.diag(blur[points]), known, new, fields[..., points[known]], noise
            )
        draws.append(fields[..., own.theta.size :] + offset)
    return np.stack(draws, axis=2)


class Blocked[P: Points](Protocol):
    """Its indices run through the own points and on through the new ones."""

    neighbours: int | None
    blocks: tuple[Tensor, ...]
    """`Blocks`, then the `pairing` of their pairs."""

    def length(self) -> Tensor: ...
    def places(self, indices: np.ndarray, new: P | None = None) -> np.ndarray: ...
    def count(self, new: P) -> int: ...
    def pairing(self, pairs: np.ndarray, new: P | None = None) -> Sequence[np.ndarray]: ...
    def paired(self, pairing: Sequence[Tensor], new: P | None = None) -> Tensor: ...


class BlockDirections[P: Points](DirectionSolver[Blocked[P], P]):
    """At a point without a reading in any replicate, only `condition` and `simulate` know more
    than the prior.
    """

    def _chain(self) -> tuple[Tensor, Tensor, Tensor]:
        members, sizes, *pairing = self.kernel.blocks
        return self.kernel.paired(pairing), members, sizes

    @cached_property
    def _readings(self) -> np.ndarray:
        blocks = Blocks(*evaluate(*self.kernel.blocks[:2]))
        return np.sort(np.concatenate([members[given:] for members, given in blocks.each()]))

    @property
    def _reach(self) -> int:
        """More neighbours are cheap where there is no optimiser around them."""
        assert self.kernel.neighbours
        return 2 * self.kernel.neighbours

    def _tensors(
        self, blocks: Blocks, new: P | None = None, among_own: bool = True
    ) -> list[Tensor]:
        pairing = self.kernel.pairing(blocks.pairs(among_own), new)
        packed = self.kernel.paired([pt.constant(part) for part in pairing], new)
        return [packed, *map(pt.constant, blocks)]

    def _surrounded(self, wanted: np.ndarray | None = None) -> list[Tensor]:
        """The readings in blocks that are given others on every side; all, or those `wanted`."""
        readings = self._readings
        places = self.kernel.places(readings)
        chosen = places if wanted is None else places[np.searchsorted(readings, wanted)]
        near, groups = surroundings(places, chosen, self._reach + BLOCK, BLOCK)
        own = [(readings if wanted is None else wanted)[group] for group in groups]
        given = [np.setdiff1d(readings[a], b) for a, b in zip(near, own, strict=True)]
        return self._tensors(Blocks.of(given, own))

    def _targets(self, new: P) -> np.ndarray:
        return int(evaluate(self.kernel.length())[0]) + np.arange(self.kernel.count(new))

    def logp(self, directions: Directions) -> Tensor:
        return log_density(directions, *self._chain())

    def error(self, directions: Directions) -> Tensor:
        """That of expectation propagation. It leaves out what the blocks lose."""
        return density_error(directions, *self._chain())

    def condition(self, directions: Directions, new: P) -> Vectors:
        readings, targets = self._readings, self._targets(new)
        places = self.kernel.places(readings), self.kernel.places(targets, new)
        near, groups = surroundings(*places, self._reach, TARGETS)
        blocks = Blocks.of([readings[each] for each in near], [targets[each] for each in groups])
        op = ArrayOp(_condition, f"{_DATA} j1 j2 -> {LAWS}")
        return Vectors(*op(*directions, *self._tensors(blocks, new, among_own=False)))

    def simulate(self, directions: Directions, new: P, seed: Tensor, count: Tensor) -> Tensor:
        readings, targets = self._readings, self._targets(new)
        places = self.kernel.places(targets, new)
        near, groups = surroundings(self.kernel.places(readings), places, self._reach, BLOCK)
        order = max_min_order(np.array([places[group].mean(axis=0) for group in groups]))
        near, groups = [readings[near[k]] for k in order], [groups[k] for k in order]
        before = earlier(places, groups, self._reach // 2)
        given = [np.concatenate([a, targets[b]]) for a, b in zip(near, before, strict=True)]
        packed, *blocks = self._surrounded(np.unique(np.concatenate(near)))
        new_packed, *new_blocks = self._tensors(Blocks.of(given, [targets[g] for g in groups]), new)
        op = ArrayOp(_simulate, f"{_DATA} f2 j1 j2 j1 j2 i0 i0 -> f4")
        return op(*directions, packed, new_packed, *blocks, *new_blocks, seed, count)

    def sequential(self, directions: Directions) -> Vectors:
        op = ArrayOp(_own_laws, f"{_DATA} j1 j2 b0 -> {LAWS}")
        return Vectors(*op(*directions, *self._chain(), np.array(True)))

    def leave_one_out(self, directions: Directions) -> Vectors:
        op = ArrayOp(_own_laws, f"{_DATA} j1 j2 b0 -> {LAWS}")
        return Vectors(*op(*directions, *self._surrounded(), np.array(False)))

    def radii(self, directions: Directions, seed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        op = ArrayOp(_radii, f"{_DATA} j1 j2 i0 -> f2 f2 f2")
        mean, variance, draw = op(*directions, *self._surrounded(), seed)
        return mean, variance, draw

    def seconds(self, size: int) -> float:
        given = min(self._reach // 2, size)
        own = max(min(BLOCK, given), 1)
        blocks = size / own * (density_seconds(given + own) + density_seconds(given))
        return min(blocks, density_seconds(size))
