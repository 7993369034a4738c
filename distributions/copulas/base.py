"""The interface of a copula, and of the conditional laws that it predicts with."""

from typing import Any, ClassVar, Protocol

import numpy as np

from circopula.distributions.component import Component
from circopula.distributions.kernels import Kernel
from circopula.distributions.ops import Tensor
from circopula.distributions.solvers.base import Scores, Solver

LEAVE_ONE_OUT, SEQUENTIAL = "leave-one-out", "sequential"

type Target = Any
"""New points; or the own ones, given the others (`LEAVE_ONE_OUT`) or the earlier (`SEQUENTIAL`)."""


class Law(Protocol):
    """The conditional distributions of normal scores, as arrays."""

    @property
    def sd(self) -> np.ndarray:
        """The spread of the Gaussian values behind each score."""

    def cdf(self, z: np.ndarray) -> np.ndarray: ...

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        """The log of the conditional density over the marginal one."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws along a new first axis."""


class Copula(Component):
    """Binds normal scores (replicate, point) together through a kernel."""

    has_seam: ClassVar[bool] = False
    law_type: ClassVar[Any]

    def check(self, kernel: Kernel) -> None:
        """Raise if this copula cannot take the kernel."""

    def check_observed(self, angles: Tensor) -> None:
        """Raise if this copula has no density for angles of this shape."""

    def advice_on_walls(self, angles: np.ndarray | None) -> str | None:
        """What to do about the walls that a free mean meets on these angles; None if none."""
        return None

    def log_density(self, kernel: Kernel, scores: Scores) -> Tensor:
        """The log copula density of each replicate."""
        raise NotImplementedError

    def from_noise(self, kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
        """Scores drawn from the copula, given two tables of independent standard normals."""
        raise NotImplementedError

    def law(self, kernel: Kernel, scores: Scores, target: Target) -> list[Tensor]:
        """The arguments of `law_type`, each of shape (replicate, point, ...)."""
        raise NotImplementedError

    def simulate(
        self, kernel: Kernel, scores: Scores, new: Any, seed: Tensor, count: Tensor
    ) -> Tensor:
        """Joint conditional draws (count, replicate, point) of the scores at new points."""
        raise NotImplementedError


def moments(solver: Solver, scores: Scores, target: Target) -> tuple[Tensor, Tensor]:
    """Conditional means and standard deviations of Gaussian values."""
    if target is LEAVE_ONE_OUT:
        mean, variance = solver.leave_one_out(scores)
    elif target is SEQUENTIAL:
        mean, variance = solver.sequential(scores)
    else:
        mean, variance = solver.condition(scores, target)
    return mean, spread(variance)


def spread(variance: Tensor) -> Tensor:
    """The standard deviation, kept above zero at points that were observed."""
    return variance.clip(1e-20, np.inf) ** 0.5
