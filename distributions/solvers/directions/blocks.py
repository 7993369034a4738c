"""Compact groups of points, and the points that each group is conditioned on.

A point is an index, and its place is its row of coordinates.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from circopula.distributions.solvers.neighbours import max_min_order

# The most points that a block owns. Chosen, not measured: more of them share one factorisation, but
# its cost is cubic. docs/mathematics.md, "Integrating the radii out", gives the resulting error.
BLOCK_SIZE = 32
# So many of a group's places, at most, choose its neighbours. Chosen, not measured: they bound the
# cost of the search, and places of one compact group mostly choose the same ones.
MOST_CHOOSERS_OF_EARLIER = 64
MOST_CHOOSERS_OF_SURROUNDINGS = 32
# Targets share their neighbours within a tile of known places, and so many tiles make up those.
# Chosen, not measured: larger tiles mean fewer factorisations, but targets nearer to the edge.
TILES_IN_A_NEIGHBOURHOOD = 6

NO_POINTS = np.empty(0, np.int64)


class Blocks(NamedTuple):
    members: np.ndarray
    """Block after block: the points that it is given, then its own."""
    sizes: np.ndarray
    """(block, 2): how many it is given, and how many members it has in all."""

    @classmethod
    def of(cls, given: Sequence[np.ndarray], owned: Sequence[np.ndarray]) -> "Blocks":
        """Join each block's given points and its own."""
        members, sizes = [NO_POINTS], []
        for given_points, own_points in zip(given, owned, strict=True):
            members += [given_points, own_points]
            sizes.append((len(given_points), len(given_points) + len(own_points)))
        flat_members = np.concatenate(members).astype(np.int32)
        return cls(flat_members, np.array(sizes, np.int32).reshape(-1, 2))

    def split(self) -> Iterator[tuple[np.ndarray, int]]:
        """Yield each block's members, and how many of them are given."""
        for end, (n_given, width) in zip(self.sizes[:, 1].cumsum(), self.sizes, strict=True):
            yield self.members[end - width : end], int(n_given)

    def pairs(self, among_own: bool = True) -> np.ndarray:
        """Return (2, pair): each block's members above the diagonal, row by row.

        Without `among_own` only the rows of the given members are listed.
        """
        pairs = [np.empty((2, 0), np.int32)]
        for members, n_given in self.split():
            rows = members.size if among_own else n_given
            pairs.append(members[triangle(members.size, rows)])
        return np.concatenate(pairs, axis=1)


@lru_cache(maxsize=64)
def triangle(size: int, rows: int) -> np.ndarray:
    """Return (2, pair): the indices above the diagonal in a square's first rows."""
    return np.array(np.triu_indices(rows, 1, size), np.int32)


def partition(places: np.ndarray, largest: int) -> list[np.ndarray]:
    """Cut the points across their widest axis, into compact groups of nearly equal size."""
    if not len(places):
        return []
    groups, waiting = [], [np.arange(len(places))]
    while waiting:
        group = waiting.pop()
        parts = math.ceil(group.size / largest)
        if parts == 1:
            groups.append(np.sort(group))
            continue
        coordinates = places[group]
        widest_last = np.argsort(np.ptp(coordinates, axis=0))
        group = group[np.lexsort(coordinates.T[widest_last])]
        cut = group.size * (parts // 2) // parts
        waiting += [group[cut:], group[:cut]]
    return groups


def _chosen_in_turns(nearest: np.ndarray, count: int) -> np.ndarray:
    """Return the first distinct choices when each row of (chooser, rank) chooses, turn about."""
    choices = nearest.T.ravel()
    _, first_choices = np.unique(choices, return_index=True)
    return choices[np.sort(first_choices)[:count]]


def _candidates(tree: KDTree, group_places: np.ndarray, n_earlier: int, count: int) -> np.ndarray:
    """Return those of the tree's first points that lie around a group: twice `count`, or all."""
    asked = 4 * (count + len(group_places))
    while asked < n_earlier:
        _, around = tree.query(group_places.mean(axis=0), asked)
        candidates = around[around < n_earlier]
        if candidates.size >= 2 * count:
            return candidates
        asked *= 2
    return np.arange(n_earlier)


def nearest_earlier(
    places: np.ndarray, groups: Sequence[np.ndarray], count: int
) -> list[np.ndarray]:
    """Return, for each group, its `count` nearest points among those of the groups before it."""
    order = np.concatenate([NO_POINTS, *groups])
    ordered_places = places[order]
    neighbours = []
    n_earlier, n_in_tree = 0, 0
    for group in groups:
        if n_earlier == 0:
            neighbours.append(NO_POINTS)
        else:
            if n_earlier > n_in_tree:  # a quarter ahead, so that the tree is seldom built again
                n_in_tree = min(n_earlier + n_earlier // 4 + count, order.size)
                tree = KDTree(ordered_places[:n_in_tree])
            candidates = _candidates(tree, places[group], n_earlier, count)
            choosers = group[:: 1 + group.size // MOST_CHOOSERS_OF_EARLIER]
            distances = cdist(places[choosers], ordered_places[candidates])
            nearest = np.argsort(distances, axis=1, kind="stable")[:, :count]
            neighbours.append(order[candidates[_chosen_in_turns(nearest, count)]])
        n_earlier += group.size
    return neighbours


def chain(places: np.ndarray, count: int, in_turn: bool = False) -> Blocks:
    """Return blocks that are each given `count` points of earlier ones.

    They come in max-min order, or `in_turn` along the first axis.
    """
    if len(places) <= count + 1:
        return Blocks.of([NO_POINTS], [np.arange(len(places))])
    groups = partition(places, min(BLOCK_SIZE, count))
    centres = np.array([places[group].mean(axis=0) for group in groups])
    order = np.argsort(centres[:, 0], kind="stable") if in_turn else max_min_order(centres)
    groups = [groups[k] for k in order]
    return Blocks.of(nearest_earlier(places, groups, count), groups)


def surroundings(
    known: np.ndarray, targets: np.ndarray, count: int, largest: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Group the targets that can share their `count` nearest known places.

    Returns each group's known points, and the groups, none of which is larger than `largest`.
    """
    if len(known) <= count:
        groups = partition(targets, largest)
        return [np.arange(len(known))] * len(groups), groups

    # A target belongs to the tile of the nearest known place.
    tile_of_known = np.empty(len(known), np.int64)
    for k, tile in enumerate(partition(known, max(count // TILES_IN_A_NEIGHBOURHOOD, 1))):
        tile_of_known[tile] = k
    tree = KDTree(known)
    _, nearest_known = tree.query(targets)
    tile_of_target = tile_of_known[nearest_known]

    order = np.argsort(tile_of_target, kind="stable")
    groups = []
    for in_tile in np.split(order, np.flatnonzero(np.diff(tile_of_target[order])) + 1):
        groups += [in_tile[part] for part in partition(targets[in_tile], largest)]

    neighbours = []
    for group in groups:
        choosers = group[:: 1 + group.size // MOST_CHOOSERS_OF_SURROUNDINGS]
        _, nearest = tree.query(targets[choosers], np.arange(1, count + 1))
        neighbours.append(_chosen_in_turns(nearest, count))
    return neighbours, groups
