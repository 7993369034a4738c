"""The separable space × time kernel."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.kernels.base import Kernel, as_shared
from circopula.distributions.kernels.stationary import BLOCK_NEIGHBOURS
from circopula.distributions.solvers.base import Points, Solver
from circopula.distributions.solvers.directions.base import DirectionSolver
from circopula.distributions.solvers.directions.blocks import chain
from circopula.distributions.solvers.directions.in_blocks import DENSE_DIRECTIONS, BlockDirections
from circopula.distributions.solvers.gaussian.kronecker import Kronecker, factor_cross

# The projected copula's blocks need fewer neighbours in a small network. Chosen, not measured:
# every site at this many times, but never below half the usual number.
TIMES_AMONG_NEIGHBOURS = 4
FEWEST_NEIGHBOURS = BLOCK_NEIGHBOURS // 2
FEW_SITES = BLOCK_NEIGHBOURS // TIMES_AMONG_NEIGHBOURS  # the neighbours can then hold them all
# Among more sites, a step in time counts as the way to the third nearest. Chosen, not measured.
SPACING_RANK = 3

type Grid = tuple[np.ndarray, ...]
"""New points: times and sites, in every combination."""


class Separable(Kernel):
    """A correlation in time multiplied by a correlation in space.

        Ω = Ω_time ⊗ Ω_space

    A row of angles is a (time, site) table, flattened so that the site changes fastest. New points
    to predict at are a pair (times, sites), which stands for every combination of the two.

    Args:
        time: The kernel over the times. Give an `AR1` or an `AR` its `size`.
        space: The kernel over the sites.

    Examples:
        >>> kernel = cc.Separable(cc.AR1(0.5, size=2), cc.Exponential([0.0, 1.0], decay=1.0))
        >>> kernel.matrix()[0].round(2)
        array([1.  , 0.37, 0.5 , 0.18])
    """

    def __init__(self, time: Kernel, space: Kernel) -> None:
        self.time = time
        self.space = space
        self.independent = time.independent and space.independent
        times, sites = time.size, space.size
        self.size = times * sites if isinstance(times, int) and isinstance(sites, int) else None

    def describe(self) -> str:
        return f"{self.time.describe()} × {self.space.describe()}"

    def solver(self) -> Solver:
        return _ByFactor(self) if self.blocks else Kronecker(self)

    def length(self) -> Tensor:
        return self.time.length() * self.space.length()

    def own_points(self) -> tuple[np.ndarray, np.ndarray]:
        return self.time.own_points(), self.space.own_points()

    def locate(self, new: tuple[ArrayLike, ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
        times, sites = new
        return self.time.locate(times), self.space.locate(sites)

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        sites = self.space.length()
        in_time = self.time.full()[:, first // sites, second // sites]
        return in_time * self.space.full()[:, first % sites, second % sites]

    def packed(self, new: Points | None = None) -> Tensor:
        if new is None:
            return super().packed()
        new = tuple(new)
        first_new = int(evaluate(self.length())[0])
        pairs = first_new + np.array(np.triu_indices(self.count(new), 1))
        return self.paired([pt.constant(part) for part in self.pairing(pairs, new)], new)

    def cross(self, new: Points) -> Tensor:
        new_times, new_sites = new
        rows = pt.arange(len(new_times) * len(new_sites))[:, None]
        columns = pt.arange(self.length())
        sites = self.space.length()
        in_time = factor_cross(self.time, new_times)[:, rows // len(new_sites), columns // sites]
        in_space = factor_cross(self.space, new_sites)[:, rows % len(new_sites), columns % sites]
        return in_time * in_space

    def prepared_for_directions(self, observed: np.ndarray | None) -> Self:
        if self.blocks and observed is None:
            return self
        size = int(evaluate(self.length())[0]) if observed is None else observed.size
        if size <= DENSE_DIRECTIONS:
            return self
        readings = np.arange(size) if observed is None else np.flatnonzero(observed)
        sites = len(self.space.own_points())
        scaled = self.replace(scale=pytensor.shared(self._comparable_units(readings, sites)))
        if readings.size <= DENSE_DIRECTIONS:
            count = max(readings.size, 1)  # all of them, which approximates nothing
        else:
            count = min(max(TIMES_AMONG_NEIGHBOURS * sites, FEWEST_NEIGHBOURS), BLOCK_NEIGHBOURS)
        blocks = chain(scaled.places(readings), count, in_turn=True)
        blocks = blocks._replace(members=readings[blocks.members].astype(np.int32))
        shared = as_shared([*blocks, *self.pairing(blocks.pairs())])
        return scaled.replace(neighbours=count, blocks=shared)

    def direction_solver(self) -> DirectionSolver:
        return BlockDirections(self) if self.blocks else super().direction_solver()

    def _comparable_units(self, readings: np.ndarray, sites: int) -> np.ndarray:
        """Return a time and a distance that count alike in the search for neighbours."""
        times, coords = self.own_points()
        time_index, site_index = np.divmod(readings, sites)
        step = _typical_step(times, time_index, site_index)
        spacing = _typical_spacing(np.unique(coords[np.unique(site_index)], axis=0))
        return np.array([step or 1.0, spacing or 1.0], float)

    def _time_and_site_indices(
        self, indices: np.ndarray, new: Grid | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Split indices of points into indices of each factor's own and new points."""
        times, sites = self.own_points()
        time_index, site_index = np.divmod(indices, len(sites))
        if new is not None:
            new_times, new_sites = new
            first_new = len(times) * len(sites)
            is_new = indices >= first_new
            which_time, which_site = np.divmod(indices[is_new] - first_new, len(new_sites))
            time_index[is_new] = _number_new_points(times, new_times)[which_time]
            site_index[is_new] = _number_new_points(sites, new_sites)[which_site]
        return time_index, site_index

    # What `BlockDirections` asks of a kernel. New points are numbered after the own ones.

    def count(self, new: Grid) -> int:
        """The number of new points."""
        times, sites = new
        return len(times) * len(sites)

    def places(self, indices: np.ndarray, new: Grid | None = None) -> np.ndarray:
        """(index, dimensions): these points' times and sites, in units that count alike."""
        times, sites = self.own_points()
        if new is not None:
            new_times, new_sites = new
            times = np.vstack([times, new_times])
            sites = np.vstack([sites, new_sites])
        time_index, site_index = self._time_and_site_indices(indices, new)
        time_unit, space_unit = evaluate(self.scale)[0]
        return np.hstack([times[time_index] / time_unit, sites[site_index] / space_unit])

    def pairing(self, pairs: np.ndarray, new: Grid | None = None) -> Sequence[np.ndarray]:
        """The index arrays that `paired` needs: three for the times, and three for the sites."""
        time_pairs, site_pairs = self._time_and_site_indices(pairs, new)
        return [*_distinct_pairs(time_pairs), *_distinct_pairs(site_pairs)]

    def paired(self, pairing: Sequence[Tensor], new: Grid | None = None) -> Tensor:
        """(batch, pair): the correlations of the pairs that `pairing` was made for."""
        new_times, new_sites = (None, None) if new is None else new
        in_time = _factor_correlations(self.time, pairing[:3], new_times)
        return in_time * _factor_correlations(self.space, pairing[3:], new_sites)


def _typical_step(times: np.ndarray, time_index: np.ndarray, site_index: np.ndarray) -> float:
    """Return the median time to a site's next reading, or the times' span if none has two."""
    order = np.lexsort([time_index, site_index])
    same_site = np.diff(site_index[order]) == 0
    steps = abs(np.diff(times[time_index[order], 0]))[same_site]
    return float(np.median(steps) if steps.size else np.ptp(times))


def _typical_spacing(sites: np.ndarray) -> float:
    """Return the median distance to a near site; or, if the sites are few, their whole extent."""
    if len(sites) > FEW_SITES:
        distances, _ = KDTree(sites).query(sites, [SPACING_RANK + 1])  # the first is the site
        return float(np.median(distances))
    return float(np.linalg.norm(np.ptp(sites, axis=0))) if len(sites) else 0.0


def _number_new_points(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Number new points after the old ones, except that a point that returns keeps its number."""
    distance, nearest = KDTree(old).query(new)
    return np.where(distance == 0, nearest, len(old) + np.arange(len(new)))


def _distinct_pairs(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two ends of the distinct unordered pairs, and which of them each pair is."""
    # One 64-bit key holds both ends.
    keys = np.minimum(*pairs).astype(np.int64) << 32 | np.maximum(*pairs)
    which, distinct = pd.factorize(keys)
    return distinct >> 32, distinct & 0xFFFFFFFF, which


def _factor_correlations(
    factor: Kernel, distinct_pairs: Sequence[Tensor], new: np.ndarray | None
) -> Tensor:
    """Return a factor's correlations (batch, pair), from the results of `_distinct_pairs`."""
    first, second, which = distinct_pairs
    distinct = pt.switch(pt.eq(first, second), 1.0, factor.among(first, second, new))
    if distinct.type.shape[0] == 1:  # indexing a vector is far quicker, above all in the gradient
        return distinct[0][which][None]
    return distinct[:, which]


class _ByFactor(Kronecker):
    """Draws with each factor's own solver, so that a long series needs no matrix."""

    kernel: Separable

    def colour(self, noise: Tensor) -> Tensor:
        tables = pt.as_tensor(noise).reshape((noise.shape[0], -1, self.kernel.space.length()))
        for factor in (self.kernel.space, self.kernel.time):
            solver = _repeat_batch(factor, tables.shape[1]).solver()
            rows = solver.colour(tables.reshape((-1, tables.shape[2])))
            tables = rows.reshape(tables.shape, ndim=3).transpose(0, 2, 1)
        return tables.reshape(noise.shape, ndim=2)


def _repeat_batch(kernel: Kernel, repeats: Tensor) -> Kernel:
    """Return the kernel with its parameters that vary by replicate repeated, once for each row."""
    batched = {id(tensor) for tensor, domain in kernel.declared() if tensor.ndim > domain.core_ndim}

    def repeat(tensor: Tensor) -> Tensor:
        return pt.repeat(tensor, repeats, axis=0) if id(tensor) in batched else tensor

    return kernel.map_tensors(repeat)
