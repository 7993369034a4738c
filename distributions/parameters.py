"""Where a parameter lives. Models take transforms, default priors and starts from these."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pytensor.tensor import TensorVariable

type Elements = np.ndarray | TensorVariable


@dataclass(frozen=True)
class Domain:
    """The set of a parameter's valid values."""

    core_ndim: ClassVar[int] = 0
    rule: ClassVar[str] = "finite"

    def holds(self, value: Elements) -> Elements:
        """Which elements of an array or a tensor are valid."""
        return abs(value) < np.inf

    def describe(self) -> str:
        return self.rule


@dataclass(frozen=True)
class Real(Domain):
    """Any number. Default prior: Normal(start, spread)."""

    start: float = 0.0
    spread: float = 2.0


@dataclass(frozen=True)
class Angle(Domain):
    """A direction in radians. Default prior: uniform on the circle."""


@dataclass(frozen=True)
class Positive(Domain):
    """A number above zero. Default prior: its logarithm is Normal(log start, spread)."""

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
    """A number between `low` and `high`. Default prior: uniform."""

    low: float
    high: float
    allow_low: bool = False

    def holds(self, value: Elements) -> Elements:
        return (value >= self.low if self.allow_low else value > self.low) & (value < self.high)

    def describe(self) -> str:
        return f"in {'[' if self.allow_low else '('}{self.low:g}, {self.high:g})"


@dataclass(frozen=True)
class Weights(Domain):
    """Shares of a whole. Default prior: Dirichlet(2)."""

    core_ndim = 1
    rule = "above 0 and sum to 1"

    def holds(self, value: Elements) -> Elements:
        return (value.min(axis=-1) > 0) & (abs(value.sum(axis=-1) - 1) < 1e-6)


@dataclass(frozen=True)
class Correlation(Domain):
    """A correlation matrix. Default prior: LKJ(2)."""

    core_ndim = 2
    rule = "a symmetric matrix with ones on its diagonal"

    def holds(self, value: Elements) -> Elements:
        unit = abs(value.diagonal(axis1=-2, axis2=-1) - 1).max(axis=-1) < 1e-6
        return unit & (abs(value - value.swapaxes(-1, -2)).max(axis=(-1, -2)) < 1e-8)
