"""The array functions behind `BlockDirections`: laws and draws, a block at a time.

Each public one takes the parts of `Directions`, then packed correlations, then the `members` and
`sizes` of the `Blocks` that those belong to. New points are numbered on from the replicate's own.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve

from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.base import matrix_root
from circopula.distributions.solvers.directions.base import skewed
from circopula.distributions.solvers.directions.blocks import Blocks, triangle
from circopula.distributions.solvers.directions.laws import (
    Neighbourhood,
    Replicate,
    replicates,
    stacked,
)

# The share of each variance that is added before a solve, since a target may lie on a reading.
# Chosen, not measured: far above rounding error, and far below what a draw could show.
JITTER = 1e-10


def _unpacked(
    packed: np.ndarray, blocks: Blocks, among_own: bool = True
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Yield each block's members, how many are given, and its matrix of correlations.

    Without `among_own` the matrix has only the rows of the given members, as in `Blocks.pairs`.
    """
    start = 0
    for points, n_given in blocks.split():
        rows = points.size if among_own else n_given
        first, second = triangle(points.size, rows)
        matrix = np.zeros((rows, points.size))
        matrix[first, second] = packed[start : start + first.size]
        matrix[:, :rows] += matrix[:, :rows].T + np.eye(rows)
        start += first.size
        yield points, n_given, matrix


def condition(*arrays: np.ndarray) -> Arrays:
    """Return the laws at new points, which are the blocks' own, given their given points."""
    *data, members, sizes = arrays
    n_targets = np.diff(sizes).sum()
    rows = []
    for replicate, packed in replicates(data):
        laws = np.empty((5, n_targets))
        for points, n_given, matrix in _unpacked(packed, Blocks(members, sizes), among_own=False):
            near = Neighbourhood(replicate, points[:n_given], matrix[:, :n_given])
            targets = points[n_given:] - replicate.theta.size
            laws[:, targets] = near.condition(matrix[:, n_given:].T)
        rows.append(laws)
    return stacked(rows)


def own_laws(*arrays: np.ndarray) -> Arrays:
    """Return the law of each block's own points, given its other members.

    If the last argument is true, they are given only the members before them.
    """
    *data, members, sizes, sequential = arrays
    rows = []
    for replicate, packed in replicates(data):
        prior = [*replicate.offset, 1, 0, 1]  # for the points that no block owns
        laws = np.outer(prior, np.ones(replicate.theta.size))
        for points, n_given, matrix in _unpacked(packed, Blocks(members, sizes)):
            near = Neighbourhood(replicate, points, matrix)
            block_laws = near.sequential() if sequential else near.leave_one_out()
            laws[:, points[n_given:]] = block_laws[:, n_given:]
        rows.append(laws)
    return stacked(rows)


def _conditional_draws(
    covariance: np.ndarray,
    known: np.ndarray,
    new: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Draw a centred normal's `new` elements, given the `values` of the `known` ones."""
    among_known = covariance[np.ix_(known, known)]
    among_known += JITTER * np.diag(np.diag(among_known))
    cross = covariance[np.ix_(known, new)]
    weights = solve(among_known, cross, assume_a="gen", check_finite=False)
    root = matrix_root(covariance[np.ix_(new, new)] - cross.T @ weights)
    return values @ weights + noise @ root.T


def _draw_radii(
    replicate: Replicate, packed: np.ndarray, blocks: Blocks, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the radii's means, variances and normal draws (count, point).

    Each block's radii are drawn given those of its members that have been drawn already.
    """
    size = replicate.theta.size
    means, variances, draws = np.ones(size), np.ones(size), np.ones((count, size))
    is_drawn = np.zeros(size, bool)
    for points, n_given, matrix in _unpacked(packed, blocks):
        near = Neighbourhood(replicate, points, matrix)
        mean, covariance = near.radii()
        known = is_drawn[near.points]
        new = np.flatnonzero(near.present) >= n_given
        new_points = near.points[new]
        deviations = draws[:, near.points[known]] - mean[known]
        noise = rng.normal(size=(count, new_points.size))
        new_deviations = _conditional_draws(covariance, known, new, deviations, noise)
        draws[:, new_points] = mean[new] + new_deviations
        means[new_points] = mean[new]
        variances[new_points] = np.diag(covariance)[new]
        is_drawn[new_points] = True
    return means, variances, draws


def radii(*arrays: np.ndarray) -> Arrays:
    """Return the radii's means, variances and one normal draw. The last argument is the seed."""
    *data, members, sizes, seed = arrays
    rng = np.random.default_rng(int(seed))
    blocks = Blocks(members, sizes)
    rows = [
        np.vstack(_draw_radii(replicate, packed, blocks, rng, 1))
        for replicate, packed in replicates(data)
    ]
    return stacked(rows)


def simulate(*arrays: np.ndarray) -> np.ndarray:
    """Return joint draws (2, count, replicate, target) of X at new points.

    It takes two sets of blocks: the first draws the radii, and the second the new points.
    """
    *data, members, sizes, new_members, new_sizes, seed, count = arrays
    rng = np.random.default_rng(int(seed))
    blocks, new_blocks = Blocks(members, sizes), Blocks(new_members, new_sizes)
    n_targets = np.diff(new_sizes).sum()
    draws = []
    for replicate, packed, new_packed in replicates(data):
        lengths = skewed(*_draw_radii(replicate, packed, blocks, rng, int(count)))
        unit_vectors = np.array([np.cos(replicate.theta), np.sin(replicate.theta)])
        offset = replicate.offset[:, None, None]
        # The fields A and B, with room for the targets after the replicate's own points.
        fields = np.pad(lengths * unit_vectors[:, None] - offset, [(0, 0), (0, 0), (0, n_targets)])
        blur = np.pad(replicate.blur, (0, n_targets))
        usable = np.pad(replicate.present, (0, n_targets), constant_values=True)
        for points, n_given, matrix in _unpacked(new_packed, new_blocks):
            new = np.arange(points.size) >= n_given
            known = usable[points] & ~new
            noise = rng.normal(size=(2, count, new.sum()))
            fields[..., points[new]] = _conditional_draws(
                matrix + np.diag(blur[points]), known, new, fields[..., points[known]], noise
            )
        draws.append(fields[..., replicate.theta.size :] + offset)
    return np.stack(draws, axis=2)
