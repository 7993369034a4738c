"""The sine-skewed von Mises marginal."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Guess, Marginal
from circopula.distributions.marginals.von_mises import VonMises
from circopula.distributions.parameters import Angle, Interval, Positive

STARTING_SKEW = 0.3  # Chosen, not measured: clear of 0, and of the bounds at ±1.


@typed_parameters
class SineSkewed(Marginal):
    """The sine-skewed von Mises distribution, for directions that lean to one side.

        f(y) = exp(kappa cos(y − mu)) (1 + skew sin(y − mu)) / (2π I₀(kappa))

    Its support is the whole circle.

    Args:
        mu: The location, in radians. With a skew it is no longer the mean direction.
        kappa: The concentration, at least 0.
        skew: In (−1, 1). A positive value moves probability anticlockwise of `mu`, and 0 gives
            the von Mises.

    Examples:
        >>> round(float(cc.SineSkewed(mu=0.0, kappa=2.0, skew=0.5).cdf(0.0)), 2)
        0.37
    """

    mu: Tensor
    kappa: Tensor
    skew: Tensor
    parameters = {"mu": Angle(), "kappa": Positive(allow_zero=True), "skew": Interval(-1, 1)}

    def log_density(self, x: Tensor) -> Tensor:
        return self.kappa * pt.cos(x) + pt.log1p(self.skew * pt.sin(x))

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        start = VonMises.guess(values)
        # Zero skew is a stationary point whatever the data, so start to one side of it.
        lean = np.nanmean(np.sin(2 * (values - start["mu"])))
        return start | {"skew": np.copysign(STARTING_SKEW, -lean)}
