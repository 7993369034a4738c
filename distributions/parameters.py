"""Where a parameter lives. Models take transforms, default priors and starts from these."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pytensor.tensor import TensorVariable

type Elements = np.ndarray | TensorVariable

# Chosen, not measured: they let rounding error pass, and catch a wrong entry.
UNIT_TOLERANCE = 1e-6  # of a sum of weights, or a correlation matrix's diagonal, from 1
SYMMETRY_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Domain:
    """The set of a parameter's valid values."""

    core_ndim: ClassVar[int] = 0
    rule: ClassVar[str] = "finite"

    def holds(self, value: Elements) -> Elements:
        """Return which elements of an array or a tensor are valid."""
        return abs(value) < np.inf

    def describe(self) -> str:
        return self.rule


@dataclass(frozen=True)
class Real(Domain):
    """The domain of a parameter that can be any number, for a marginal or kernel of your own.

    The ready models give it the prior Normal(start, spread).

    Args:
        start: The prior's mean, and where a fit starts. Set it to a typical value.
        spread: The prior's standard deviation. Raise it if values far from `start` are plausible.

    Examples:
        >>> cc.Real(start=1.0, spread=0.5).holds(np.array([-3.0, np.inf]))
        array([ True, False])
    """

    start: float = 0.0
    spread: float = 2.0


@dataclass(frozen=True)
class Angle(Domain):
    """The domain of a direction in radians, for a marginal or kernel of your own.

    It takes no arguments. Any finite number is valid, and the ready models give it a prior that is
    uniform on the circle.

    Examples:
        >>> cc.Angle().holds(np.array([-1.0, 7.0, np.nan]))
        array([ True,  True, False])
    """


@dataclass(frozen=True)
class Positive(Domain):
    """The domain of a parameter above zero, for a marginal or kernel of your own.

    The ready models give its logarithm the prior Normal(log start, spread).

    Args:
        start: The prior's median, and where a fit starts. Set it to a typical value.
        spread: The prior's standard deviation, on the log scale. With 1 in place of 2, 95% of the
            prior lies within a factor of 7 of `start` in place of 50.
        allow_zero: Accept exactly 0 too, as for a concentration whose 0 is the uniform law.
        most: An upper limit for the ready models. Set one if large values are slow to compute.

    Examples:
        >>> cc.Positive().holds(np.array([0.0, 2.0]))
        array([False,  True])
        >>> cc.Positive(allow_zero=True).holds(np.array([0.0, 2.0]))
        array([ True,  True])
    """

    start: float = 1.0
    spread: float = 2.0
    allow_zero: bool = False
    most: float | None = None
    """Where a ready model's search and default prior stop."""

    def holds(self, value: Elements) -> Elements:
        return (value >= 0 if self.allow_zero else value > 0) & (value < np.inf)

    def describe(self) -> str:
        return "finite and " + ("at least 0" if self.allow_zero else "above 0")


@dataclass(frozen=True)
class Interval(Domain):
    """The domain of a bounded parameter, for a marginal or kernel of your own.

    The ready models give it a uniform prior.

    Args:
        low: The lower bound, which is itself excluded.
        high: The upper bound, which is itself excluded.
        allow_low: Accept `low` too, as for a share that may be exactly 0.

    Examples:
        >>> cc.Interval(0, 1, allow_low=True).holds(np.array([0.0, 0.5, 1.0]))
        array([ True,  True, False])
    """

    low: float
    high: float
    allow_low: bool = False

    def holds(self, value: Elements) -> Elements:
        return (value >= self.low if self.allow_low else value > self.low) & (value < self.high)

    def describe(self) -> str:
        bracket = "[" if self.allow_low else "("
        return f"in {bracket}{self.low:g}, {self.high:g})"


@dataclass(frozen=True)
class Weights(Domain):
    """Shares of a whole. Default prior: Dirichlet(2)."""

    core_ndim = 1
    rule = "above 0 and sum to 1"

    def holds(self, value: Elements) -> Elements:
        return (value.min(axis=-1) > 0) & (abs(value.sum(axis=-1) - 1) < UNIT_TOLERANCE)


@dataclass(frozen=True)
class Correlation(Domain):
    """A correlation matrix. Default prior: LKJ(2)."""

    core_ndim = 2
    rule = "a symmetric matrix with ones on its diagonal"

    def holds(self, value: Elements) -> Elements:
        diagonal_error = abs(value.diagonal(axis1=-2, axis2=-1) - 1).max(axis=-1)
        asymmetry = abs(value - value.swapaxes(-1, -2)).max(axis=(-1, -2))
        return (diagonal_error < UNIT_TOLERANCE) & (asymmetry < SYMMETRY_TOLERANCE)
