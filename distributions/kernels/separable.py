"""The separable space × time kernel."""

import numpy as np
from numpy.typing import ArrayLike

from circopula.distributions.kernels.base import Kernel
from circopula.distributions.ops import Tensor
from circopula.distributions.solvers.base import Solver
from circopula.distributions.solvers.kronecker import Kronecker


class Separable(Kernel):
    """Ω = Ω_time ⊗ Ω_space. A row of angles is a (time, site) table, flattened.

    New points are a pair (times, sites), and stand for every combination of the two.
    """

    def __init__(self, time: Kernel, space: Kernel) -> None:
        self.time, self.space = time, space
        times, sites = time.size, space.size
        self.size = times * sites if isinstance(times, int) and isinstance(sites, int) else None

    def describe(self) -> str:
        return f"{self.time.describe()} × {self.space.describe()}"

    def solver(self) -> Solver:
        return Kronecker(self)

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
