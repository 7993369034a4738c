"""The interface of a marginal."""

from typing import ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import disconnected_grad
from scipy.special import ndtr, ndtri

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component, as_float
from circopula.distributions.marginals import quadrature
from circopula.distributions.marginals.inverse import invert
from circopula.distributions.numerics.angles import TURN, circular_mean
from circopula.distributions.numerics.normal import arc_tails, rebase
from circopula.distributions.parameters import Domain

type Guess = dict[str, float | np.ndarray]

ANY_ANGLE = 1.0  # stands in for NaN, which would spread through the gradient


class Components(NamedTuple):
    """The axis of a family's vector parameters, whose length a ready model's caller chooses."""

    axis: str = "component"
    first: int = 0
    """The label of the first entry."""
    fewest: int = 2
    most: int = 1000


def wrap_tensor(angle: Tensor) -> Tensor:
    """The equivalent angle in [−π, π]."""
    return angle - TURN * pt.floor(disconnected_grad(angle) / TURN + 0.5)


class Marginal(Component):
    """The distribution of one angle, and the base class for a family of your own.

    A subclass declares its `parameters`, with the mean direction as `mu`, and overrides
    `log_density`. Its normalising constant, cdf, quantiles and gradients then follow by
    quadrature.

    Args:
        *values: The parameters, in the order of `parameters`. Each is a number, an array that
            broadcasts against the angles, or a PyMC variable. Angles are in radians.
        **named: The same, by name.

    Examples:
        >>> class Peaked(cc.Marginal):
        ...     parameters = {"mu": cc.Angle(), "kappa": cc.Positive()}
        ...
        ...     def log_density(self, x):
        ...         return -self.kappa * pm.math.sqrt(1.1 - pm.math.cos(x))
        >>> round(float(Peaked(mu=1.0, kappa=2.0).cdf(1.0)), 2)
        0.5
    """

    period: ClassVar[float | None] = TURN
    """2π for directions, π for axes, None for values on a line."""
    concentration_name: ClassVar[str | None] = "kappa"
    """The parameter that covariates on the concentration act on."""
    components: ClassVar[Components | None] = None
    """If it has any, `guess` takes their number too."""

    @classmethod
    def has_mean(cls) -> bool:
        """Whether there is one direction for the origin to lie opposite."""
        return "means" not in cls.parameters

    @classmethod
    def domains(cls, components: int) -> dict[str, Domain]:
        """The parameters that a ready model estimates, with priors for so many components."""
        return cls.parameters

    def log_density(self, x: Tensor) -> Tensor:
        """The log-density, up to a constant. Override it to define a family.

        Args:
            x: A tensor of deviations y − mu, in [−π, π]. Where the period is π, they are doubled.

        Returns:
            A tensor, built from `x` and the parameters by PyTensor operations.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density(x).")

    def standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The normal score and the normalised log-density of a deviation."""
        return quadrature.standardise(self.log_density, x)

    def quadrature_error(self) -> Tensor:
        """The estimated error of the log normalising constant; 0 in closed form."""
        has_closed_form = type(self).standardise is not Marginal.standardise
        if has_closed_form or self.period is None:
            return pt.zeros(())
        return quadrature.error(self.log_density, max(part.ndim for part in self.tensors()))

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        """Starting values for a fit. Override it if the default ones are poor for your family.

        Args:
            values: A sample, with angles in radians and NaN where missing.

        Returns:
            Values by parameter name; by default, the circular mean as `mu`. A parameter that is
            left out starts where its domain says.
        """
        return {"mu": circular_mean(values, cls.period)} if cls.period else {}

    def centre(self) -> Tensor:
        """The direction opposite the marginal's own origin."""
        return self.mu

    def periods(self) -> np.ndarray:
        """The period, with NaN for a linear value; one for each column if they differ."""
        return np.asarray(self.period or np.nan)

    def deviation(self, y: Tensor) -> Tensor:
        """y less the centre, in [−π, π], on the scale where a period is one whole turn."""
        stretch = TURN / self.periods()
        difference = y - self.centre()
        return wrap_tensor(difference if stretch == 1 else difference * stretch)

    def _origin_score(self, origin: Tensor) -> Tensor:
        """Return the score of another origin, counted from the marginal's own."""
        z, _ = self.standardise(self.deviation(origin))
        return z

    def transform(self, y: Tensor, origin: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Normal scores and log-densities of angles. What it gives for NaN is arbitrary."""
        z, log_density = self.standardise(self.deviation(pt.switch(pt.isnan(y), ANY_ANGLE, y)))
        if origin is not None:
            z = rebase(z, self._origin_score(origin))
        stretch = TURN / self.periods()
        if stretch != 1:
            log_density = log_density + np.log(stretch)
        return z, log_density

    def past(self, y: Tensor, origin: Tensor) -> Tensor:
        """How far y lies beyond the origin, the short way."""
        stretch = TURN / self.periods()
        return wrap_tensor((y - origin) * stretch) / stretch

    def transform_rounded(
        self, y: Tensor, origin: Tensor | None, resolution: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For angles known to ±resolution/2: scores, mean log-densities and the scores' blur.

        The blur is the variance that rounding adds to a score: (resolution · ∂z/∂y)² / 12, with
        ∂z/∂y = f(y) / φ(z). See docs/mathematics.md, "Rounding".
        """
        y = pt.switch(pt.isnan(y), ANY_ANGLE, y)
        half = resolution / 2
        seam = self.centre() + self.periods() / 2 if origin is None else origin
        gap = self.past(y, seam)
        # Push an interval that holds the origin, smoothly, to the side of its recorded value.
        side = pt.switch(gap >= 0, 1.0, -1.0)
        z, log_density = self.transform(y + side * half * pt.exp(-side * gap / half), origin)
        blur = resolution**2 / 12 * TURN * pt.exp(2 * log_density + z**2)
        end, _ = self.transform(y + half)
        start, _ = self.transform(y - half)
        log_mass, _ = arc_tails(end, start)
        return z, log_mass - np.log(resolution), blur

    def from_scores(self, z: Tensor, origin: Tensor | None = None) -> Tensor:
        """The inverse of `transform`: values within half a period of the centre."""
        if origin is not None:
            z = rebase(z, -self._origin_score(origin))
        return self.centre() + invert(self, z) * (self.periods() / TURN)

    def logpdf(self, y: ArrayLike) -> np.ndarray:
        """The normalised log-density.

        Args:
            y: Angles in radians, or values for a marginal on the line.

        Returns:
            An array with `y` broadcast against the parameters, and NaN where `y` is NaN.
        """
        _, log_density = self.transform(as_float(y))
        return np.where(np.isnan(y), np.nan, evaluate(log_density)[0])

    def scores(self, y: ArrayLike, origin: float | None = None) -> np.ndarray:
        """The normal scores Φ⁻¹(F(y)), which are standard normal if `y` has this distribution.

        Args:
            y: Angles in radians, or values for a marginal on the line.
            origin: The angle at which the cdf F starts; by default opposite the mean.

        Returns:
            An array of scores, with NaN where `y` is NaN.
        """
        z, _ = self.transform(as_float(y), None if origin is None else as_float(origin))
        return np.where(np.isnan(y), np.nan, evaluate(z)[0])

    def cdf(self, y: ArrayLike, origin: float | None = None) -> np.ndarray:
        """The probability of the anticlockwise arc from the origin to `y`.

        Args:
            y: Angles in radians. A marginal on the line takes values, and gives the usual cdf.
            origin: The angle at which the arc starts; by default opposite the mean.

        Returns:
            An array of probabilities, with NaN where `y` is NaN.
        """
        return ndtr(self.scores(y, origin))

    def quantile(self, probability: ArrayLike, origin: float | None = None) -> np.ndarray:
        """The inverse of `cdf`.

        Args:
            probability: One or more numbers between 0 and 1.
            origin: The angle at which the cdf starts; by default opposite the mean.

        Returns:
            An array of angles in radians, within half a period of `mu` (of 0, if the family has no
            `mu`); or of values, for a marginal on the line.
        """
        start = None if origin is None else as_float(origin)
        return evaluate(self.from_scores(as_float(ndtri(probability)), start))[0]
