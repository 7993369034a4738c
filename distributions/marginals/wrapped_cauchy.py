"""The wrapped Cauchy marginal."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Guess, Marginal
from circopula.distributions.numerics.angles import TURN, resultant
from circopula.distributions.numerics.normal import NEAREST_GAP, scores_from_tails
from circopula.distributions.parameters import Angle, Interval

STARTING_LENGTHS = (0.05, 0.99)  # Chosen, not measured: a start keeps clear of the bounds, 0 and 1.


@typed_parameters
class WrappedCauchy(Marginal):
    """The wrapped Cauchy distribution, with a sharper peak and heavier tails than the von Mises.

        f(y) = (1 − c²) / (2π (1 + c² − 2c cos(y − mu)))

    Its support is the whole circle.

    Args:
        mu: The mean direction, in radians.
        concentration: The mean resultant length c, in [0, 1). 0 gives the uniform distribution.

    Examples:
        >>> marginal = cc.WrappedCauchy(mu=0.0, concentration=0.5)
        >>> np.exp(marginal.logpdf([0.0, np.pi])).round(2)
        array([0.48, 0.05])
    """

    mu: Tensor
    concentration: Tensor
    parameters = {"mu": Angle(), "concentration": Interval(0, 1, allow_low=True)}
    concentration_name = "concentration"

    def standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # tan(x / 2) is Cauchy with this scale, so a tail is arctan(width / |tan(x / 2)|) / π.
        width = (1 - self.concentration) / (1 + self.concentration)
        sine = pt.sin(x / 2)
        cosine = pt.maximum(pt.cos(x / 2), NEAREST_GAP / 2)
        side = pt.switch(x > 0, 1.0, -1.0)
        tail = pt.arctan2(width * cosine, side * sine) / np.pi
        z = -side * scores_from_tails(pt.log(tail), np.float64(0))  # the 0 is never the smaller
        return z, pt.log(width / TURN / (sine**2 + (width * cosine) ** 2))

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        length = np.clip(abs(resultant(values, cls.period or TURN)), *STARTING_LENGTHS)
        return super().guess(values) | {"concentration": length}
