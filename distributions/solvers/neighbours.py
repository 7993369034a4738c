"""Max-min ordering and nearest-neighbour sets for the Vecchia solver."""

import heapq
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable
from scipy.spatial import KDTree

from circopula.distributions.backend.native import jit

UNMEASURED_GAP = 1e300  # wider than any real gap, yet finite, so that the start comes first

type Indices = np.ndarray | TensorVariable


class Neighbourhoods(NamedTuple):
    """Sites with the neighbours that each is conditioned on. Nearby sites have nearby rows."""

    members: Indices
    """(row, neighbours + 1): the neighbours, padded with −1, then the site itself."""
    pairs: Indices
    """(row, pair): for the members' lower triangle, positions in `first` and `second`."""
    first: Indices
    second: Indices
    """With `first`, the two sites of each distinct pair."""
    order: Indices
    """The rows in an order that puts every site after its neighbours."""


@jit
def _max_min(points: np.ndarray, start: int) -> np.ndarray:
    """Return the max-min order from `start`, for points sorted by their first coordinate.

    A point's gap is its squared distance from the nearest point that is already in the order. The
    heap holds negated gaps, widest first. Gaps only shrink, so an entry is renewed when it is met.
    """
    gap = np.full(len(points), np.inf)
    order = np.empty(len(points), np.int64)
    heap = [(-np.inf, start)]
    for i in range(len(points)):
        if i != start:
            heapq.heappush(heap, (-UNMEASURED_GAP, i))
    count = 0
    while heap:
        negated_gap, i = heapq.heappop(heap)
        if gap[i] < -negated_gap:
            heapq.heappush(heap, (-gap[i], i))
            continue
        order[count] = i
        count += 1
        # No gap is wider than this one, so only a narrow strip of points can come closer.
        widest = gap[i]
        for step in (-1, 1):
            j = i + step
            while 0 <= j < len(points) and (points[j, 0] - points[i, 0]) ** 2 < widest:
                squared_distance = 0.0
                for axis in range(points.shape[1]):
                    squared_distance += (points[j, axis] - points[i, axis]) ** 2
                gap[j] = min(gap[j], squared_distance)
                j += step
    return order


def max_min_order(points: np.ndarray) -> np.ndarray:
    """Return the order that starts at the centre, and always goes to the farthest point left."""
    if not len(points):
        return np.empty(0, np.int64)
    widest_axis_first = points[:, np.argsort(-np.ptp(points, axis=0))]
    by_position = np.lexsort(widest_axis_first.T[::-1])
    ordered = np.ascontiguousarray(widest_axis_first[by_position])
    centre = int(np.argmin(((ordered - ordered.mean(axis=0)) ** 2).sum(axis=1)))
    return by_position[_max_min(ordered, centre)]


def _nearest_earlier(points: np.ndarray, first: int, count: int) -> np.ndarray:
    """Return, for each point from `first` on, its `count` nearest earlier ones, padded with −1.

    The points are taken in batches, each a quarter as many as came before it. So most of a tree
    that ends with the batch is earlier, and a few spare neighbours usually suffice.
    """
    neighbours = np.full((len(points) - first, count), -1)
    start = max(first, 1)
    while start < len(points):
        stop = min(start + start // 4 + 1, len(points))
        tree = KDTree(points[:stop])
        waiting = np.arange(start, stop)
        candidates = count * 3 // 2 + 2
        while waiting.size:
            candidates = min(candidates, stop)
            _, nearest = tree.query(points[waiting], np.arange(1, candidates + 1))
            is_earlier = nearest < waiting[:, None]
            has_enough = is_earlier.sum(axis=1) >= np.minimum(count, waiting)
            rank = is_earlier.cumsum(axis=1) - 1
            rows, columns = np.nonzero(is_earlier & (rank < count) & has_enough[:, None])
            neighbours[waiting[rows] - first, rank[rows, columns]] = nearest[rows, columns]
            waiting = waiting[~has_enough]
            candidates *= 2
        start = stop
    return neighbours


@jit
def _pair_keys(members: np.ndarray, size: int) -> np.ndarray:
    """Return a number (row, pair) that names each pair of a row's members; 0 with padding."""
    width = members.shape[1]
    keys = np.empty((len(members), width * (width - 1) // 2), np.int64)
    for row in range(len(members)):
        pair = 0
        for i in range(width):
            for j in range(i):
                low = min(members[row, i], members[row, j])
                high = max(members[row, i], members[row, j])
                keys[row, pair] = 0 if low < 0 else low * size + high
                pair += 1
    return keys


def _assemble(points: np.ndarray, sites: np.ndarray, neighbours: np.ndarray) -> Neighbourhoods:
    """Return the neighbourhoods of `sites`, which come in the order of their conditioning."""
    nearby_together = KDTree(points[sites]).indices  # for the processor's cache
    members = np.column_stack([neighbours, sites])[nearby_together]
    # Neighbourhoods overlap, so a pair's correlation is computed once for all of them.
    keys = _pair_keys(members, len(points))
    pairs, distinct_keys = pd.factorize(keys.ravel())
    first, second = np.divmod(distinct_keys, len(points))
    parts = members, pairs.reshape(keys.shape), first, second, np.argsort(nearby_together)
    return Neighbourhoods(*(part.astype(np.int32) for part in parts))


def sequential(
    points: np.ndarray, known: np.ndarray, groups: list[np.ndarray], count: int
) -> Neighbourhoods:
    """Condition each site on `count` of the `known` sites and of those before it.

    The sites come group after group, each group in max-min order.
    """
    sites = np.concatenate([group[max_min_order(points[group])] for group in groups])
    ordered = np.concatenate([known, sites])
    nearest = _nearest_earlier(points[ordered], len(known), min(count, len(ordered) - 1))
    return _assemble(points, sites, np.where(nearest < 0, -1, ordered[nearest]))


def separate(
    points: np.ndarray, known: np.ndarray, sites: np.ndarray, count: int
) -> Neighbourhoods:
    """Condition each site on `count` of the `known` sites alone."""
    ranks = np.arange(1, min(count, len(known)) + 1)
    _, nearest = KDTree(points[known]).query(points[sites], ranks)
    return _assemble(points, sites, known[nearest])
