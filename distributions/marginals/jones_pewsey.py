"""The Jones–Pewsey marginal."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Guess, Marginal
from circopula.distributions.marginals.von_mises import VonMises
from circopula.distributions.parameters import Angle, Positive, Real

# Below this |rate| the series is used. The first term that it leaves out is of order rate³, and the
# closed form's rounding error is 1e-16 / rate: here both are about 1e-12.
LARGEST_SERIES_RATE = 1e-4
SMALLEST_DENSITY = 1e-300  # keeps the logarithm finite where both terms underflow


@typed_parameters
class JonesPewsey(Marginal):
    """The Jones–Pewsey distribution: symmetric, with a parameter for the shape of its peak.

        f(y) ∝ (cosh(kappa psi) + sinh(kappa psi) cos(y − mu))^(1/psi)

    Its support is the whole circle.

    Args:
        mu: The mean direction, in radians.
        kappa: The concentration, above 0.
        psi: The shape, any real number. −1, 0 and 1 give the wrapped Cauchy, the von Mises and the
            cardioid; the lower it is, the sharper the peak.

    Examples:
        >>> marginal = cc.JonesPewsey(mu=0.0, kappa=2.0, psi=[-1.0, 0.0, 1.0])
        >>> np.exp(marginal.logpdf(0.0)).round(2)
        array([1.18, 0.52, 0.31])
    """

    mu: Tensor
    kappa: Tensor
    psi: Tensor
    parameters = {"mu": Angle(), "kappa": Positive(), "psi": Real(spread=1.0)}

    def log_density(self, x: Tensor) -> Tensor:
        # Up to a constant, log f = log(near + far · exp(−rate)) / psi.
        near = pt.cos(x / 2) ** 2
        far = pt.sin(x / 2) ** 2
        rate = 2 * self.kappa * self.psi
        # That is 0/0 at psi = 0, where its series takes over.
        small = abs(rate) < LARGEST_SERIES_RATE
        series = -far + rate * near * far * (1 / 2 - rate * (near - far) / 6)
        # The larger exponential is factored out, so that neither overflows.
        safe_rate = pt.switch(small, 1.0, rate)
        positive_part = pt.maximum(safe_rate, 0)
        negative_part = positive_part - safe_rate
        scaled = near * pt.exp(-negative_part) + far * pt.exp(-positive_part) + SMALLEST_DENSITY
        exact = (pt.log(scaled) + negative_part) / safe_rate
        return 2 * self.kappa * pt.switch(small, series, exact)

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        return VonMises.guess(values)
