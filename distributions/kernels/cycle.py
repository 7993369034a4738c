"""A damped cycle, such as the day's or the tide's."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component, Numbers
from circopula.distributions.kernels.autoregressive import (
    Continuous,
    Markov,
    first_coordinate_as_score,
)
from circopula.distributions.kernels.positions import Positional
from circopula.distributions.numerics.angles import TURN
from circopula.distributions.parameters import Positive
from circopula.distributions.solvers.base import Solver

QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class _Oscillation(Markov):
    """A kernel whose state is a point in the plane that turns and shrinks."""

    parameters = {"decay": Positive(), "period": Positive()}
    first_order = False

    def describe(self) -> str:
        return "Cycle"

    def solver(self) -> Solver:
        return self.filter()

    def gaps(self) -> Tensor:
        """The times between successive points; the last repeats."""
        raise NotImplementedError

    def _damped_cosine_and_sine(self, lag: Tensor) -> tuple[Tensor, Tensor]:
        damping = pt.exp(-self.decay[..., None] * lag)
        phase = TURN * lag / self.period[..., None]
        return damping * pt.cos(phase), damping * pt.sin(phase)

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        cosine, _ = self._damped_cosine_and_sine(abs(a - b)[:, 0])
        return cosine

    def state_space(self) -> tuple[Tensor, Tensor, Tensor]:
        cosine, sine = self._damped_cosine_and_sine(self.gaps())
        cosine = pt.atleast_2d(cosine)[:, :, None, None]
        sine = pt.atleast_2d(sine)[:, :, None, None]
        return first_coordinate_as_score(cosine * np.eye(2) + sine * QUARTER_TURN, 2)


class Cycle(_Oscillation, Continuous):
    """A damped cycle, such as the day's or the tide's, for times with any spacing.

        Ω[h, k] = exp(−decay · |τ|) cos(2πτ / period), with τ = t[h] − t[k]

    Args:
        times: The times t, as strictly increasing numbers.
        decay: The rate at which the cycle loses its phase, per unit of time, above 0.
        period: The length of one cycle in the unit of `times`, above 0.

    Examples:
        >>> cc.Cycle(times=[0.0, 12.0, 24.0], decay=0.01, period=24.0).matrix()[0].round(2)
        array([ 1.  , -0.89,  0.79])
    """

    def __init__(self, times: Numbers, decay: Tensor, period: Tensor) -> None:
        super().__init__(times, decay, period)

    def gaps(self) -> Tensor:
        return self.points[1:, 0] - self.points[:-1, 0]


class LatticeCycle(Positional, _Oscillation):
    """A `Cycle` that counts in steps, so that one transition serves them all."""

    def __init__(self, decay: Tensor, period: Tensor, size: int | None = None) -> None:
        Component.__init__(self, decay, period)
        self._set_size(size)

    def gaps(self) -> Tensor:
        return pt.constant(np.ones(1))
