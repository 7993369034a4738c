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
    """The direction of a standard normal vector whose mean has direction mu and this `length`."""

    mu: Tensor
    length: Tensor
    parameters = {"mu": Angle(), "length": Positive(spread=1.5, allow_zero=True)}
    concentration_name = "length"

    def log_density(self, x: Tensor) -> Tensor:
        return projected_log_density(self.length * pt.cos(x), self.length * pt.sin(x))[0]

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        start = VonMises.guess(values)
        return {"mu": start["mu"], "length": np.sqrt(start["kappa"])}
