"""Compact groups of points, and the points that each group is conditioned on."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from circopula.distributions.solvers.neighbours import max_min_order

BLOCK = 32
NOBODY = np.empty(0, np.int64)


class Blocks(NamedTuple):
    members: np.ndarray
    """Block after block: the points that it is given, then its own."""
    sizes: np.ndarray
    """(block, 2): how many it is given, and how many members it has in all."""

    @classmethod
    def of(cls, given: Sequence[np.ndarray], own: Sequence[np.ndarray]) -> "Blocks":
        both = list(zip(given, own, strict=True))
        members = np.concatenate([NOBODY, *(part for parts in both for part in parts)])
        sizes = np.array([(len(a), len(a) + len(b)) for a, b in both], np.int32)
        return cls(members.astype(np.int32), sizes.reshape(-1, 2))

    def each(self) -> Iterator[tuple[np.ndarray, int]]:
        """A block's members, and how many of them are given."""
        for end, (given, width) in zip(self.sizes[:, 1].cumsum(), self.sizes, strict=True):
            yield self.members[end - width : end], int(given)

    def pairs(self, among_own: bool = True) -> np.ndarray:
        """(2, pair): each block's members above the diagonal, row by row."""
        found = [
            members[triangle(members.size, members.size if among_own else given)]
            for members, given in self.each()
        ]
        return np.concatenate([np.empty((2, 0), np.int32), *found], axis=1)


@lru_cache(maxsize=64)
def triangle(size: int, rows: int) -> np.ndarray:
    """(2, pair): the places above the diagonal in a square's first rows."""
    return np.array(np.triu_indices(rows, 1, size), np.int32)


def partition(places: np.ndarray, most: int) -> list[np.ndarray]:
    """Compact groups of nearly equal size, by cuts across the widest axis."""
    groups, waiting = [], [np.arange(len(places))] if len(places) else []
    while waiting:
        group = waiting.pop()
        if (parts := -(-group.size // most)) == 1:
            groups.append(np.sort(group))
            continue
        here = places[group]
        group = group[np.lexsort(here.T[np.argsort(np.ptp(here, axis=0))])]
        cut = group.size * (parts // 2) // parts
        waiting += [group[cut:], group[:cut]]
    return groups


def _in_turns(own: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """Which candidates are chosen if the own places each take their nearest, turn about."""
    distances = cdist(own[:: 1 + len(own) // 64], candidates)
    ranked = np.argsort(distances, axis=1, kind="stable")[:, :count].T.ravel()
    return _first_distinct(ranked, count)


def earlier(
    places: np.ndarray, groups: Sequence[np.ndarray], count: int, known: np.ndarray = NOBODY
) -> list[np.ndarray]:
    """For each group, its nearest among the `known` points and those of the groups before it."""
    ranked = np.concatenate([known, *groups])
    ordered, found, start, stop = places[ranked], [], known.size, 0
    for group in groups:
        if start > stop:
            stop = min(start + start // 4 + count, ranked.size)
            tree = KDTree(ordered[:stop])
        own, near, asked = places[group], np.arange(start), 4 * (count + group.size)
        while asked < start:
            around = tree.query(own.mean(axis=0), asked)[1]
            if (around < start).sum() >= 2 * count:
                near = around[around < start]
                break
            asked *= 2
        found.append(ranked[near[_in_turns(own, ordered[near], count)]] if start else NOBODY)
        start += group.size
    return found


def chain(places: np.ndarray, count: int, in_turn: bool = False) -> Blocks:
    """Blocks that are each given `count` points of earlier ones.

    They come in max-min order, or `in_turn` along the first axis.
    """
    if len(places) <= count + 1:
        return Blocks.of([NOBODY], [np.arange(len(places))])
    groups = partition(places, min(BLOCK, count))
    centres = np.array([places[group].mean(axis=0) for group in groups])
    order = np.argsort(centres[:, 0], kind="stable") if in_turn else max_min_order(centres)
    groups = [groups[k] for k in order]
    return Blocks.of(earlier(places, groups, count), groups)


def surroundings(
    known: np.ndarray, targets: np.ndarray, count: int, most: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Groups of up to `most` targets that can share their nearest known places: those, and them."""
    if len(known) <= count:
        groups = partition(targets, most)
        return [np.arange(len(known))] * len(groups), groups
    tree, cell = KDTree(known), np.empty(len(known), np.int64)
    for k, group in enumerate(partition(known, max(count // 6, 1))):
        cell[group] = k
    cells = cell[tree.query(targets)[1]]
    order = np.argsort(cells, kind="stable")
    shared = np.split(order, np.flatnonzero(np.diff(cells[order])) + 1)
    groups = [each[part] for each in shared for part in partition(targets[each], most)]
    near = []
    for group in groups:
        own = targets[group[:: 1 + group.size // 32]]
        ranked = tree.query(own, np.arange(1, count + 1))[1].T.ravel()
        near.append(_first_distinct(ranked, count))
    return near, groups


def _first_distinct(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.sort(np.unique(values, return_index=True)[1])[:count]]
