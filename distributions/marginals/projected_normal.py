"""The projected normal marginal."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Guess, Marginal
from circopula.distributions.marginals.von_mises import VonMises
from circopula.distributions.numerics.radial import projected_log_density
from circopula.distributions.parameters import Angle, Positive


@typed_parameters
class ProjectedNormal(Marginal):
    """The direction of a bivariate normal vector whose covariance is the identity.

        f(y) = φ(b) (φ(a) + a Φ(a)), with a = length cos(y − mu) and b = length sin(y − mu)

    φ and Φ are the standard normal density and cdf. The support is the whole circle.

    Args:
        mu: The direction of the vector's mean, in radians.
        length: The length of the vector's mean, at least 0. It acts as a concentration, and 0
            gives the uniform distribution.

    Examples:
        >>> marginal = cc.ProjectedNormal(mu=0.0, length=1.0)
        >>> np.exp(marginal.logpdf([0.0, np.pi])).round(2)
        array([0.43, 0.03])
    """

    mu: Tensor
    length: Tensor
    parameters = {"mu": Angle(), "length": Positive(spread=1.5, allow_zero=True)}
    concentration_name = "length"

    def log_density(self, x: Tensor) -> Tensor:
        (log_density,) = projected_log_density(self.length * pt.cos(x), self.length * pt.sin(x))
        return log_density

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        start = VonMises.guess(values)
        return {"mu": start["mu"], "length": np.sqrt(start["kappa"])}
