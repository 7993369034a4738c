"""How parameters map to the unconstrained values that optimisers and samplers move."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform, Transform

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.numerics.angles import TURN


class Folded(Transform):
    """For a bounded mean: the angle itself, brought into its bounds by whole turns."""

    name, ndim_supp = "folded", 0

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high

    @property
    def is_whole_turn(self) -> bool:
        return bool(np.all(abs(self.high - self.low - TURN) < 1e-6))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        folded = self.low + (value - self.low) % TURN
        return pt.switch(self.high - self.low <= TURN + 1e-6, folded, value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value)


class ShortSteps(CircularTransform):
    """An angle in small units. `pm.find_MAP` opens with a unit step, which must not leap a wall."""

    UNIT = 1 / 32

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().forward(value) / self.UNIT

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().backward(value * self.UNIT)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.full_like(value, np.log(self.UNIT))


class Scaled(Transform):
    """Puts coefficients of covariates in any unit on one scale for the optimiser."""

    name, ndim_supp = "scaled", 0

    def __init__(self, scale: Tensor, periods: np.ndarray) -> None:
        """`periods` are those of the coordinates, and infinite for any that is no angle."""
        self.scale, self.periods = scale, periods

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self.scale

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + pt.log(self.scale)


class Pooled(Transform):
    """A normal random effect, in units of its posterior's width given the effects' `sd`.

    `error` is roughly how well its own angles fix it. Where sd is far below that, this is the
    non-centred form, which has no funnel; far above, the centred one, which then mixes better.
    """

    name, ndim_supp = "pooled", 0

    def __init__(self, error: Tensor) -> None:
        self.error = error

    def width(self, sd: Tensor) -> Tensor:
        return sd / pt.sqrt(1 + (sd / self.error) ** 2)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.width(inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self.width(inputs[-1])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + pt.log(self.width(inputs[-1]))
