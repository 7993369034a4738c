"""Max-min ordering and nearest-neighbour sets for the Vecchia solver."""

import heapq
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable
from scipy.spatial import KDTree

from circopula.distributions.backend.native import jit

type Indices = np.ndarray | TensorVariable


class Neighbourhoods(NamedTuple):
    """Sites with the neighbours that each is conditioned on. Nearby sites have nearby rows."""

    members: Indices
    """(row, neighbours + 1): the neighbours, padded with −1, then the site itself."""
    pairs: Indices
    """(row, pair): for the members' lower triangle, positions in `first` and `second`."""
    first: Indices
    second: Indices
    order: Indices
    """The rows in an order that puts every site after its neighbours."""


@jit
def _max_min(points: np.ndarray, start: int) -> np.ndarray:
    """The points come sorted by their first coordinate, so an update scans a narrow strip."""
    gap, order = np.full(len(points), np.inf), np.empty(len(points), np.int64)
    heap, count = [(-np.inf, start)], 0
    for i in range(len(points)):
        if i != start:
            heapq.heappush(heap, (-1e300, i))
    while heap:
        recorded, i = heapq.heappop(heap)
        if gap[i] < -recorded:
            heapq.heappush(heap, (-gap[i], i))
            continue
        order[count] = i
        count += 1
        reach = gap[i]
        for step in (-1, 1):
            j = i + step
            while 0 <= j < len(points) and (points[j, 0] - points[i, 0]) ** 2 < reach:
                square = 0.0
                for axis in range(points.shape[1]):
                    square += (points[j, axis] - points[i, axis]) ** 2
                gap[j] = min(gap[j], square)
                j += step
    return order


def max_min_order(points: np.ndarray) -> np.ndarray:
    """From the centre on, each point is the farthest from all those before it."""
    if not len(points):
        return np.empty(0, np.int64)
    widest_first = points[:, np.argsort(-np.ptp(points, axis=0))]
    by_position = np.lexsort(widest_first.T[::-1])
    ordered = np.ascontiguousarray(widest_first[by_position])
    centre = int(np.argmin(((ordered - ordered.mean(axis=0)) ** 2).sum(axis=1)))
    return by_position[_max_min(ordered, centre)]


def _nearest_before(points: np.ndarray, first: int, count: int) -> np.ndarray:
    """For each point from `first` on, its nearest among those before it."""
    found = np.full((len(points) - first, count), -1)
    start = max(first, 1)
    while start < len(points):
        stop = min(start + start // 4 + 1, len(points))
        tree, waiting, asked = KDTree(points[:stop]), np.arange(start, stop), count * 3 // 2 + 2
        while waiting.size:
            asked = min(asked, stop)
            near = tree.query(points[waiting], np.arange(1, asked + 1))[1]
            earlier = near < waiting[:, None]
            done = earlier.sum(axis=1) >= np.minimum(count, waiting)
            rank = earlier.cumsum(axis=1) - 1
            rows, columns = np.nonzero(earlier & (rank < count) & done[:, None])
            found[waiting[rows] - first, rank[rows, columns]] = near[rows, columns]
            waiting, asked = waiting[~done], asked * 2
        start = stop
    return found


@jit
def _pair_keys(members: np.ndarray, size: int) -> np.ndarray:
    width = members.shape[1]
    keys = np.empty((len(members), width * (width - 1) // 2), np.int64)
    for row in range(len(members)):
        pair = 0
        for i in range(width):
            for j in range(i):
                a, b = members[row, i], members[row, j]
                keys[row, pair] = 0 if min(a, b) < 0 else min(a, b) * size + max(a, b)
                pair += 1
    return keys


def _assemble(points: np.ndarray, sites: np.ndarray, neighbours: np.ndarray) -> Neighbourhoods:
    local = KDTree(points[sites]).indices  # for the processor's cache
    members = np.column_stack([neighbours, sites])[local]
    # Neighbourhoods overlap, so a pair's correlation is computed once for all of them.
    keys = _pair_keys(members, len(points))
    pairs, distinct = pd.factorize(keys.ravel())
    first, second = np.divmod(distinct, len(points))
    parts = members, pairs.reshape(keys.shape), first, second, np.argsort(local)
    return Neighbourhoods(*(part.astype(np.int32) for part in parts))


def sequential(points: np.ndarray, given: np.ndarray, groups: list, count: int) -> Neighbourhoods:
    """Each of the groups of sites in max-min order, conditioned on `given` and on earlier ones."""
    sites = np.concatenate([group[max_min_order(points[group])] for group in groups])
    ranked = np.concatenate([given, sites])
    near = _nearest_before(points[ranked], len(given), min(count, len(ranked) - 1))
    return _assemble(points, sites, np.where(near < 0, -1, ranked[near]))


def separate(
    points: np.ndarray, given: np.ndarray, sites: np.ndarray, count: int
) -> Neighbourhoods:
    """Each site conditioned on `given` alone."""
    ranks = np.arange(1, min(count, len(given)) + 1)
    return _assemble(points, sites, given[KDTree(points[given]).query(points[sites], ranks)[1]])
