"""The projected normal marginal, whose density the projected copula's predictions need too."""

import math

import numpy as np

from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Guess, Marginal
from circopula.distributions.marginals.von_mises import VonMises
from circopula.distributions.native import jit
from circopula.distributions.normal import Arrays, log_cdf, log_pdf
from circopula.distributions.ops import Pointwise, Tensor
from circopula.distributions.parameters import Angle, Positive


@jit
def _log_density(x: np.ndarray, lengths: np.ndarray) -> Arrays:
    log_f, by_x, by_length = np.empty(x.size), np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        length, sine, cosine = lengths[min(i, lengths.size - 1)], math.sin(x[i]), math.cos(x[i])
        along, across = length * cosine, length * sine
        # The mean radius along the ray: φ(t) + tΦ(t) = Φ(t) · excess.
        log_mass = log_cdf(along)
        if along > -30:
            excess = along + math.exp(log_pdf(along) - log_mass)
        else:  # the sum cancels; this is its continued fraction
            excess = -1 / (along + 2 / (along + 3 / (along + 4 / (along + 5 / along))))
        log_f[i] = log_pdf(across) + log_mass + math.log(excess)
        by_x[i] = -across * (along + 1 / excess)
        by_length[i] = cosine / excess - across * sine
    return log_f, by_x, by_length


projected_log_density = Pointwise(_log_density, values=1)


@typed_parameters
class ProjectedNormal(Marginal):
    """The direction of a standard normal vector whose mean has direction mu and this `length`."""

    mu: Tensor
    length: Tensor
    parameters = {"mu": Angle(), "length": Positive(spread=1.5, allow_zero=True)}
    concentration_name = "length"

    def log_density(self, x: Tensor) -> Tensor:
        return projected_log_density(x, self.length)[0]

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        start = VonMises.guess(values)
        return {"mu": start["mu"], "length": np.sqrt(start["kappa"])}
