"""The projected copula's solver for large fields and networks, in linear time.

The density is a product over blocks of readings, each given its nearest in earlier blocks (block
Vecchia). Every other law comes from the readings around its point.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import ArrayOp, Tensor
from circopula.distributions.solvers.base import Points
from circopula.distributions.solvers.directions import block_laws
from circopula.distributions.solvers.directions.base import (
    DIRECTIONS,
    VECTORS,
    Directions,
    DirectionSolver,
    Vectors,
)
from circopula.distributions.solvers.directions.blocks import (
    BLOCK_SIZE,
    Blocks,
    nearest_earlier,
    surroundings,
)
from circopula.distributions.solvers.directions.density import (
    density_error,
    density_seconds,
    log_density,
)
from circopula.distributions.solvers.neighbours import max_min_order

# Up to so many readings the dense solver is the default. Chosen, not measured: it loses nothing to
# blocks, but its cost is cubic. At this size `density_seconds` gives 23 ms.
DENSE_DIRECTIONS = 400
# Chosen, not measured: more targets in a block share one factorisation, but fewer near neighbours.
MOST_TARGETS_IN_A_BLOCK = 256

_condition_op = ArrayOp(block_laws.condition, f"{DIRECTIONS} f2 j1 j2 -> {VECTORS}")
_own_laws_op = ArrayOp(block_laws.own_laws, f"{DIRECTIONS} f2 j1 j2 b0 -> {VECTORS}")
_radii_op = ArrayOp(block_laws.radii, f"{DIRECTIONS} f2 j1 j2 i0 -> f2 f2 f2")
_simulate_op = ArrayOp(block_laws.simulate, f"{DIRECTIONS} f2 f2 j1 j2 j1 j2 i0 i0 -> f4")


class BlockKernel[P: Points](Protocol):
    """What this solver asks of a kernel. Indices run through its own points, then the new ones."""

    neighbours: int | None
    blocks: tuple[Tensor, ...]
    """`Blocks`, then the `pairing` of their pairs."""

    def length(self) -> Tensor: ...
    def places(self, indices: np.ndarray, new: P | None = None) -> np.ndarray: ...
    def count(self, new: P) -> int: ...
    def pairing(self, pairs: np.ndarray, new: P | None = None) -> Sequence[np.ndarray]: ...
    def paired(self, pairing: Sequence[Tensor], new: P | None = None) -> Tensor: ...


class _BlockTensors(NamedTuple):
    """`Blocks` in a graph, after the correlations of their pairs."""

    packed: Tensor
    members: Tensor
    sizes: Tensor


class BlockDirections[P: Points](DirectionSolver[BlockKernel[P], P]):
    """At a point without a reading in any replicate, only `condition` and `simulate` know more
    than the prior.
    """

    def _density_blocks(self) -> _BlockTensors:
        """Return the blocks that the kernel was prepared with, each given earlier ones."""
        members, sizes, *pairing = self.kernel.blocks
        return _BlockTensors(self.kernel.paired(pairing), members, sizes)

    @cached_property
    def _readings(self) -> np.ndarray:
        """The points that the kernel's blocks own, in order."""
        blocks = Blocks(*evaluate(*self.kernel.blocks[:2]))
        return np.sort(np.concatenate([members[n_given:] for members, n_given in blocks.split()]))

    @property
    def _density_neighbours(self) -> int:
        assert self.kernel.neighbours
        return self.kernel.neighbours

    @property
    def _law_neighbours(self) -> int:
        """Twice those of the density: a law is computed once, with no optimiser around it."""
        return 2 * self._density_neighbours

    def _as_tensors(
        self, blocks: Blocks, new: P | None = None, among_own: bool = True
    ) -> _BlockTensors:
        pairing = self.kernel.pairing(blocks.pairs(among_own), new)
        packed = self.kernel.paired([pt.constant(part) for part in pairing], new)
        return _BlockTensors(packed, pt.constant(blocks.members), pt.constant(blocks.sizes))

    def _surrounded(self, wanted: np.ndarray) -> _BlockTensors:
        """Put the `wanted` readings in blocks that are given other readings on every side."""
        readings = self._readings
        places = self.kernel.places(readings)
        wanted_places = places[np.searchsorted(readings, wanted)]
        count = self._law_neighbours + BLOCK_SIZE  # a block's own points are among its nearest
        neighbours, groups = surroundings(places, wanted_places, count, BLOCK_SIZE)
        owned = [wanted[group] for group in groups]
        given = [
            np.setdiff1d(readings[near], own_points)
            for near, own_points in zip(neighbours, owned, strict=True)
        ]
        return self._as_tensors(Blocks.of(given, owned))

    def _target_indices(self, new: P) -> np.ndarray:
        (length,) = evaluate(self.kernel.length())
        return int(length) + np.arange(self.kernel.count(new))

    def logp(self, directions: Directions) -> Tensor:
        return log_density(directions, *self._density_blocks())

    def error(self, directions: Directions) -> Tensor:
        """The error of expectation propagation. It leaves out what the blocks lose."""
        return density_error(directions, *self._density_blocks())

    def condition(self, directions: Directions, new: P) -> Vectors:
        readings, targets = self._readings, self._target_indices(new)
        neighbours, groups = surroundings(
            self.kernel.places(readings),
            self.kernel.places(targets, new),
            self._law_neighbours,
            MOST_TARGETS_IN_A_BLOCK,
        )
        given = [readings[near] for near in neighbours]
        blocks = Blocks.of(given, [targets[group] for group in groups])
        return Vectors(*_condition_op(*directions, *self._as_tensors(blocks, new, among_own=False)))

    def simulate(self, directions: Directions, new: P, seed: Tensor, count: Tensor) -> Tensor:
        # Each group of targets is given the readings around it, and some targets drawn before it.
        readings, targets = self._readings, self._target_indices(new)
        places = self.kernel.places(targets, new)
        neighbours, groups = surroundings(
            self.kernel.places(readings), places, self._law_neighbours, BLOCK_SIZE
        )
        order = max_min_order(np.array([places[group].mean(axis=0) for group in groups]))
        groups = [groups[k] for k in order]
        near_readings = [readings[neighbours[k]] for k in order]
        near_targets = [
            targets[near] for near in nearest_earlier(places, groups, self._density_neighbours)
        ]
        given = [np.concatenate(both) for both in zip(near_readings, near_targets, strict=True)]

        of_radii = self._surrounded(np.unique(np.concatenate(near_readings)))
        of_targets = self._as_tensors(Blocks.of(given, [targets[group] for group in groups]), new)
        correlations = of_radii.packed, of_targets.packed
        blocks = of_radii.members, of_radii.sizes, of_targets.members, of_targets.sizes
        return _simulate_op(*directions, *correlations, *blocks, seed, count)

    def sequential(self, directions: Directions) -> Vectors:
        return Vectors(*_own_laws_op(*directions, *self._density_blocks(), np.array(True)))

    def leave_one_out(self, directions: Directions) -> Vectors:
        blocks = self._surrounded(self._readings)
        return Vectors(*_own_laws_op(*directions, *blocks, np.array(False)))

    def radii(self, directions: Directions, seed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, variance, draw = _radii_op(*directions, *self._surrounded(self._readings), seed)
        return mean, variance, draw

    def seconds(self, size: int) -> float:
        n_given = min(self._density_neighbours, size)
        n_own = max(min(BLOCK_SIZE, n_given), 1)
        one_block = density_seconds(n_given + n_own) + density_seconds(n_given)
        return min(size / n_own * one_block, density_seconds(size))
