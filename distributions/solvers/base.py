"""The interface of a solver."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import ArrayOp, CompiledOp, Tensor

NO_BLUR = np.empty((0, 0))

type Points = np.ndarray | tuple[np.ndarray, ...]


class Scores(NamedTuple):
    """Standard normal values, one row for each independent replicate."""

    z: Tensor
    """Ignored where not `present`, but finite."""
    present: Tensor
    blur: Tensor = NO_BLUR
    """The variance of independent noise on each value, or `NO_BLUR`."""


class Solver[K, P: Points]:
    """Computes with z ~ N(0, Ω + diag(blur)) for a kernel's Ω. Absent values are integrated out."""

    takes_blur = True

    def __init__(self, kernel: K) -> None:
        self.kernel = kernel

    def logp(self, scores: Scores) -> Tensor:
        """−½ log|Ω| − ½ zᵀΩ⁻¹z for each replicate; −∞ if Ω is not positive definite."""
        raise NotImplementedError

    def condition(self, scores: Scores, new: P) -> tuple[Tensor, Tensor]:
        """Means and variances (replicate, point) at new points, each given the scores."""
        raise NotImplementedError

    def simulate(self, scores: Scores, new: P, seed: Tensor, count: Tensor) -> Tensor:
        """Joint draws (count, replicate, point) at new points, given the scores."""
        raise NotImplementedError

    def colour(self, noise: Tensor) -> Tensor:
        """Turn independent standard normals (replicate, point) into draws from N(0, Ω)."""
        raise NotImplementedError

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        """The mean and variance of each value given those before it, in the solver's order."""
        raise NotImplementedError

    def leave_one_out(self, scores: Scores) -> tuple[Tensor, Tensor]:
        """The mean and variance of each present value given all the others.

        Both follow from the gradient: by z it is −Ω⁻¹z, and by the blur ½((Ω⁻¹z)² − diag Ω⁻¹).
        """
        z = scores.z.copy()  # a variable of its own to differentiate by
        blur = pt.zeros_like(z) + (0 if scores.blur is NO_BLUR else scores.blur)
        logp = self.logp(Scores(z, scores.present, blur)).sum()
        by_z, by_blur = pt.grad(logp, [z, blur])
        variance = 1 / pt.switch(scores.present, by_z**2 - 2 * by_blur, 1.0)
        return z + by_z * variance, variance


@jit
def group_replicates(
    correlations: np.ndarray, present: np.ndarray, blur: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each replicate's group, and each group's first replicate.

    A group shares a factorisation: its replicates have one kernel, no blur and the same gaps.
    """
    replicates, size = present.shape
    may_share = len(correlations) == 1 and blur.size == 0
    group_of = np.empty(replicates, np.int64)
    leaders = np.empty(replicates, np.int64)
    count = 0
    for row in range(replicates):
        group_of[row] = count
        if may_share:
            for group in range(count):
                k = 0
                while k < size and present[row, k] == present[leaders[group], k]:
                    k += 1
                if k == size:
                    group_of[row] = group
                    break
        if group_of[row] == count:
            leaders[count] = row
            count += 1
    return group_of, leaders[:count]


groups = CompiledOp(group_replicates, "f2 b2 f2 -> i1 i1")


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """Return A with AAᵀ = covariance, which may be singular (a new point on an observed one)."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0))


def spread_out(scores: Scores, places: np.ndarray, size: int) -> Scores:
    """Return the scores at their places in a longer series whose other values are absent."""

    def spread(values: Tensor) -> Tensor:
        return pt.zeros((values.shape[0], size), values.dtype)[:, pt.constant(places)].set(values)

    blur = NO_BLUR if scores.blur is NO_BLUR else spread(scores.blur)
    return Scores(spread(scores.z), spread(scores.present), blur)


def _noise(seed: np.ndarray, count: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.random.default_rng(int(seed)).normal(size=(count, *z.shape))


standard_noise = ArrayOp(_noise, "i0 i0 f2 -> f3")
"""From a seed, `count` layers of standard normals in the shape of z."""
