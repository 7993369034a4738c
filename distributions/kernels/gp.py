"""An adapter for PyMC's covariance functions."""

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Covariance

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Numbers
from circopula.distributions.kernels.base import Kernel, as_points


class FromGP(Kernel):
    """A covariance function of PyMC as a kernel, with its variances divided out.

        Ω[h, k] = cov(x[h], x[k]) / √(cov(x[h], x[h]) cov(x[k], x[k]))

    It always forms the whole matrix, so prefer a `Stationary` kernel for thousands of sites.

    Args:
        coords: The points x: (sites, dimensions), or a vector of points on a line.
        cov: Any `pm.gp.cov` function, or a sum or product of them. Its parameters may be variables
            of your model.

    Examples:
        >>> cov = 9.0 * pm.gp.cov.ExpQuad(1, ls=1.0)
        >>> cc.FromGP([0.0, 1.0, 2.0], cov).matrix()[0].round(2)
        array([1.  , 0.61, 0.14])
    """

    def __init__(self, coords: Numbers, cov: Covariance) -> None:
        self.points = as_points(coords)
        self.cov = cov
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
