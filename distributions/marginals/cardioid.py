"""The cardioid marginal."""

import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Marginal
from circopula.distributions.parameters import Angle, Interval


@typed_parameters
class Cardioid(Marginal):
    """f(y) = (1 + 2c cos(y − mu)) / 2π, with c the `concentration`, below ½."""

    mu: Tensor
    concentration: Tensor
    parameters = {"mu": Angle(), "concentration": Interval(0, 0.5, allow_low=True)}
    concentration_name = "concentration"

    def log_density(self, x: Tensor) -> Tensor:
        return pt.log1p(2 * self.concentration * pt.cos(x))
