"""How parameters map to the unconstrained values that optimisers and samplers move."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform, IntervalTransform, Transform

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.kernels.base import known_value
from circopula.distributions.numerics.angles import TURN

# Radians by which bounds may miss a whole turn. Chosen, not measured: it admits π in single
# precision or to six decimals, and no range that is meant to be shorter.
TURN_TOLERANCE = 1e-6


def spans_one_turn(low: np.ndarray, high: np.ndarray) -> bool:
    return bool(np.all(abs(high - low - TURN) < TURN_TOLERANCE))


def known_bounds(rv: Tensor, transform: Transform | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The two ends of a variable's interval transform, if it has both and they are numbers."""
    if not isinstance(transform, IntervalTransform):
        return None
    ends = transform.args_fn(*rv.owner.inputs)
    low, high = (None if end is None else known_value(pt.as_tensor(end)) for end in ends)
    if low is None or high is None:
        return None
    return low, high


class Folded(Transform):
    """For a bounded mean: the angle itself, brought into its bounds by whole turns."""

    name, ndim_supp = "folded", 0

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high

    @property
    def is_whole_turn(self) -> bool:
        return spans_one_turn(self.low, self.high)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        folded = self.low + (value - self.low) % TURN
        return pt.switch(self.high - self.low <= TURN + TURN_TOLERANCE, folded, value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value)


class ShortSteps(CircularTransform):
    """An angle in small units. `pm.find_MAP` opens with a unit step, which must not leap a wall."""

    UNIT = 1 / 32  # radians. Chosen, not measured: under 2°, which seldom reaches a wall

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
        """The sd of an effect's posterior: (sd⁻² + error⁻²)^−½. A normal's last input is its sd."""
        return sd / pt.sqrt(1 + (sd / self.error) ** 2)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.width(inputs[-1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self.width(inputs[-1])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + pt.log(self.width(inputs[-1]))
