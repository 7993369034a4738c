"""An adapter for PyMC's covariance functions."""

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Covariance

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Numbers
from circopula.distributions.kernels.base import Kernel, as_points


class FromGP(Kernel):
    """The correlation of any `pm.gp.cov` function at `coords`: its variances are divided out."""

    def __init__(self, coords: Numbers, cov: Covariance) -> None:
        self.points, self.cov = as_points(coords), cov
        self.size = self.points.type.shape[0]
        # Held as a tensor, so that PyMC sees which random variables the kernel depends on.
        self.covariance = cov(self.points)

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        sd = pt.sqrt(pt.diagonal(self.covariance))
        return (self.covariance[first, second] / (sd[first] * sd[second]))[None]

    def among(self, first: Tensor, second: Tensor, new: np.ndarray | None = None) -> Tensor:
        joined = self if new is None else FromGP(pt.concatenate([self.points, new]), self.cov)
        return joined.between(first, second)

    def packed(self, new: np.ndarray | None = None) -> Tensor:
        return super().packed() if new is None else FromGP(new, self.cov).packed()

    def cross(self, new: np.ndarray) -> Tensor:
        variances = pt.outer(self.cov(new, diag=True), pt.diagonal(self.covariance))
        return (self.cov(new, self.points) / pt.sqrt(variances))[None]
