"""Speeds that may be exactly zero."""

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.marginals.base import Guess
from circopula.distributions.marginals.linear import (
    Gamma,
    LogNormal,
    Weibull,
    _PositiveMarginal,
    in_python,
)
from circopula.distributions.numerics.normal import LOG_ROOT_TURN, scores_from_tails
from circopula.distributions.parameters import Interval

FARTHEST_SCORE = 30.0  # safely short of 38, near which the normal tail underflows


def _among_moving(z: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """Turn a score among all speeds into one among those above zero; −∞ for a calm."""
    return -ndtri(np.minimum(ndtr(-z) / (1 - calm), 1.0))


class _WithCalms(_PositiveMarginal):
    """F(y) = calm + (1 − calm) G(y), where G is the family's own cdf.

    A calm says only that the normal score is below Φ⁻¹(calm). The mean of such scores stands in.
    """

    parameters = _PositiveMarginal.parameters | {"calm": Interval(0, 1)}

    def transform(self, y: Tensor, origin: Tensor | None = None) -> tuple[Tensor, Tensor]:
        z, log_density = super().transform(y)
        x = z.clip(-FARTHEST_SCORE, FARTHEST_SCORE) / np.sqrt(2)  # so that G = erfc(−x) / 2
        log_calm = pt.log(self.calm)
        log_moving = pt.log1p(-self.calm)
        lower = pt.log(self.calm + (1 - self.calm) * pt.erfc(-x) / 2)
        upper = log_moving + pt.log(pt.erfc(x) / 2)
        threshold = scores_from_tails(log_calm, log_moving)
        mean_below = -pt.exp(-(threshold**2) / 2 - LOG_ROOT_TURN - log_calm)
        return (
            pt.switch(y > 0, scores_from_tails(lower, upper), mean_below),
            pt.switch(y > 0, log_moving + log_density, log_calm),
        )

    def from_scores(self, z: Tensor, origin: Tensor | None = None) -> Tensor:
        return super().from_scores(in_python(_among_moving, z, self.calm))

    @classmethod
    def moving_family(cls) -> type[_PositiveMarginal]:
        return cls.__bases__[-1]

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        # Half a calm and half a speed are added, so that the share is neither 0 nor 1.
        calm = ((values == 0).sum() + 0.5) / (np.isfinite(values).sum() + 1)
        return super().guess(values[values != 0]) | {"calm": calm}


class WeibullWithCalms(_WithCalms, Weibull):
    pass


class GammaWithCalms(_WithCalms, Gamma):
    pass


class LogNormalWithCalms(_WithCalms, LogNormal):
    pass


WITH_CALMS: dict[object, type[_WithCalms]] = {
    Weibull: WeibullWithCalms,
    Gamma: GammaWithCalms,
    LogNormal: LogNormalWithCalms,
}
