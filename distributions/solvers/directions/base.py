"""The interface of a solver for the projected copula, whose radii it integrates out."""

from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.solvers.base import Points

# `Directions` and `Vectors` as they stand in the signature of an operation.
DIRECTIONS = "f2 b2 f2 f1"
VECTORS = "f2 f2 f2 f2 f2"

# The least cube root of a drawn radius over its mean. Chosen, not measured: it keeps the radius
# positive, and changes only draws below a thousandth of the mean.
LEAST_CUBE_ROOT = 0.1


class Directions(NamedTuple):
    """The angles of X = offset + (A, B), with A and B independent N(0, Ω + diag(blur))."""

    theta: Tensor
    """(replicate, point). Ignored where not `present`, but finite."""
    present: Tensor
    blur: Tensor
    """(replicate, point), or `NO_BLUR`."""
    offset: Tensor
    """(2,): the mean of X."""


class Vectors(NamedTuple):
    """Normal laws of X, offset included. Each part is (replicate, point)."""

    first: Tensor
    second: Tensor
    first_variance: Tensor
    covariance: Tensor
    second_variance: Tensor


class DirectionSolver[K, P: Points]:
    """Computes with `Directions` by expectation propagation. Absent ones are integrated out.

    The laws of the own points include their blur; those of new points have none.
    """

    def __init__(self, kernel: K) -> None:
        self.kernel = kernel

    def logp(self, directions: Directions) -> Tensor:
        """log p(theta) for each replicate, constants and all; −∞ if Ω is not positive definite."""
        raise NotImplementedError

    def error(self, directions: Directions) -> Tensor:
        """For each replicate, about how far `logp` is from exact; ∞ if it did not converge."""
        raise NotImplementedError

    def condition(self, directions: Directions, new: P) -> Vectors:
        """The law of each new point, given the directions."""
        raise NotImplementedError

    def simulate(self, directions: Directions, new: P, seed: Tensor, count: Tensor) -> Tensor:
        """Joint draws (2, count, replicate, point) of X at new points, given the directions."""
        raise NotImplementedError

    def sequential(self, directions: Directions) -> Vectors:
        """The law of each own point given those before it, in the solver's order."""
        raise NotImplementedError

    def leave_one_out(self, directions: Directions) -> Vectors:
        """The law of each own point given all the others."""
        raise NotImplementedError

    def radii(self, directions: Directions, seed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The radii's normal law: means, variances and one joint draw, each (replicate, point).

        Where a direction is absent they are arbitrary, but finite.
        """
        raise NotImplementedError

    def seconds(self, size: int) -> float:
        """The rough time of one `logp` with its gradient, for a replicate of so many angles."""
        raise NotImplementedError


def skewed(mean: np.ndarray, variance: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """Transform normal draws of radii to gamma marginals of the same moments (Wilson–Hilferty).

    A negative radius would turn its direction round.
    """
    cube_root = 1 - variance / (3 * mean) ** 2 + (draw - mean) / (3 * mean)
    return mean * np.maximum(cube_root, LEAST_CUBE_ROOT) ** 3
