"""An adapter for PyMC's covariance functions."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.kernels.base import Kernel, as_points
from circopula.distributions.ops import Tensor
from circopula.distributions.solvers.dense import pair_indices


class FromGP(Kernel):
    """The correlation of any `pm.gp.cov` function at `coords`: its variances are divided out."""

    def __init__(self, coords: Any, cov: Any) -> None:
        self.points, self.cov = as_points(coords), cov
        self.size = self.points.type.shape[0]
        # Held as a tensor, so that PyMC sees which random variables the kernel depends on.
        self.covariance = cov(self.points)

    def packed(self, new: Any = None) -> Tensor:
        covariance = self.covariance if new is None else self.cov(new)
        first, second = pair_indices(covariance.shape[0])
        sd = pt.sqrt(pt.diagonal(covariance))
        return (covariance[first, second] / (sd[first] * sd[second]))[None]

    def cross(self, new: np.ndarray) -> Tensor:
        variances = pt.outer(self.cov(new, diag=True), pt.diagonal(self.covariance))
        return (self.cov(new, self.points) / pt.sqrt(variances))[None]
