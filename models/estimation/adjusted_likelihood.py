"""The first stage of a posterior in two: the marginal's priors, and an adjusted likelihood.

The log-likelihood ℓ of independent angles is far too sharp. In each direction from its maximum, its
fall is scaled so that its curvature becomes the inverse of the sandwich. This is the vertical
adjustment of Chandler and Bate (2007). It keeps ℓ's own skew, and its flat limit as κ goes to 0.

The derivation and the symbols are in docs/mathematics.md, "The adjusted likelihood".
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri, stdtrit

from circopula.distributions.backend.evaluate import Function
from circopula.models.estimation.sandwich import Sandwich, information, skew
from circopula.models.inference.optimise import maximise, restricted
from circopula.models.inference.student import Student, offsets
from circopula.models.specification.specification import Specification

# Degrees of freedom of the sampler's proposal. Chosen, not measured: its tails must reach down the
# funnel of a small κ.
PROPOSAL_FREEDOM = 3.0
# The allowance for an estimated sandwich matches Student's t at the end of a 95% interval.
MATCHED_QUANTILE = 0.975
# Keeps the ratio of two quadratic forms defined where both vanish.
RATIO_GUARD = 1e-10


def _satterthwaite_freedom(unexplained: np.ndarray, errors: Sandwich) -> np.ndarray:
    """The degrees of freedom of a variance, if this share of it rests on the data's contrasts."""
    return errors.contrasts / np.maximum(unexplained**2, 1e-6)


def _widening_factors(
    errors: Sandwich, is_direction: np.ndarray, is_concentration: np.ndarray
) -> np.ndarray:
    """Factors (2, coordinate) on each error, upwards and downwards, as the sandwich is estimated.

    A true t law will not do. With many means on their circles, its tails outweigh its centre.
    """
    upwards = stdtrit(_satterthwaite_freedom(errors.unexplained, errors), MATCHED_QUANTILE)
    # An unknown κ widens a direction's posterior by itself, but nothing widens κ's own.
    # With fewer effective angles than contrasts, ℓ's own long tail does more than a t would.
    for_concentration = stdtrit(np.maximum(errors.freedom, errors.contrasts), MATCHED_QUANTILE)
    upwards = np.where(is_concentration, np.maximum(upwards, for_concentration), upwards)

    # Slow swings show best in the directions. One of many would be large by chance.
    typical_share = errors.unexplained[is_direction].mean() if is_direction.any() else 0.0
    slow_share = np.maximum(errors.unexplained, typical_share)
    further_down = skew(slow_share, _satterthwaite_freedom(slow_share, errors), upwards)
    downwards = np.where(is_concentration, upwards + further_down, upwards)
    return np.array([upwards, downwards]) / ndtri(MATCHED_QUANTILE)


class Adjustment:
    """Turns the fall of ℓ from its maximum, ℓ(θ̂) − ℓ(θ), into that of the adjusted ℓ*."""

    def __init__(self, spec: Specification, x: np.ndarray, errors: Sandwich) -> None:
        density = spec.graph.density
        of_marginal = density.of_marginal
        has_error = of_marginal & (np.diag(errors.covariance) > 0)
        block = np.ix_(has_error, has_error)
        self.maximum = x[of_marginal]  # θ̂
        self.periods = spec.graph.periods[of_marginal]
        self.has_error = has_error[of_marginal]
        self.information = information(spec, x)[block]  # H
        self.precision = np.linalg.inv(errors.covariance[block])  # V⁻¹
        # The ratio in a direction without curvature, as at an even rose.
        self.flat_ratio = min(errors.effective_size / spec.angles.n_used, 1.0)
        is_direction = has_error & density.mask(density.is_angle)
        factors = _widening_factors(errors, is_direction, spec.graph.of_concentration)
        self.upwards, self.downwards = factors[:, has_error]

    def __call__(self, fall: float, theta: np.ndarray) -> float:
        step = offsets(theta, self.maximum, self.periods)[self.has_error]
        shrunk = step / np.where(step > 0, self.upwards, self.downwards)
        adjusted_form = shrunk @ self.precision @ shrunk + RATIO_GUARD * self.flat_ratio
        independent_form = step @ self.information @ step + RATIO_GUARD
        return fall * adjusted_form / independent_form


def _prior_and_loglik(spec: Specification) -> Callable:
    """A function from the unconstrained values to the log prior and ℓ."""
    density = spec.graph.density
    angles = spec.angles.radians
    counts = ~np.isnan(angles)
    share_one_marginal = not (spec.covariates.design.columns or spec.angles.periods.ndim)
    if share_one_marginal:  # then equal angles are evaluated once
        distinct, repeats = np.unique(angles[counts], return_counts=True)
        angles, counts = distinct[None], repeats[None]

    def build() -> Function:
        y, weights = pt.matrices(2)
        log_density = spec.graph.joint.transform(y)[1]
        terms = pt.switch(weights > 0, weights * log_density, 0)
        outputs = [density.logp("prior"), *density.in_values([terms.sum()])]
        return Function(density.values, outputs, [y, weights])

    return density.cached("prior and loglik", build).load(spec.data).bind(angles, counts)


class MarginalPosterior:
    """The log-density of p₁(θ | y), up to a constant. θ holds the marginal's coordinates alone."""

    def __init__(self, spec: Specification, x: np.ndarray, errors: Sandwich | None) -> None:
        """x holds ℓ's maximum. Without `errors` the angles are independent, and ℓ is as it is."""
        self.spec = spec
        self.x = x
        self.errors = errors
        self.of_marginal = spec.graph.density.of_marginal
        self._prior_and_loglik = _prior_and_loglik(spec)
        _, highest_loglik = self._prior_and_loglik(*spec.graph.density.split(x))
        self._highest_loglik = float(highest_loglik)
        self._adjustment = None if errors is None else Adjustment(spec, x, errors)

    def prior_and_fall(self, theta: np.ndarray) -> tuple[float, float]:
        """The log prior at θ, and how far ℓ* lies below its maximum there."""
        density = self.spec.graph.density
        x = density.start.copy()
        x[self.of_marginal] = theta
        prior, loglik = self._prior_and_loglik(*density.split(x))
        fall = self._highest_loglik - float(loglik)
        if self._adjustment is not None:
            fall = self._adjustment(fall, theta)
        return float(prior), fall

    def __call__(self, theta: np.ndarray) -> float:
        prior, fall = self.prior_and_fall(theta)
        return prior - fall

    def proposal(self) -> Student:
        """A Student t at the mode of the priors times a normal approximation of the likelihood."""
        spec, of_marginal = self.spec, self.of_marginal
        default_start = spec.graph.density.start
        maximum = self.x[of_marginal]
        periods = spec.graph.periods[of_marginal]
        prior = restricted(spec.objective("prior"), default_start, of_marginal)
        block = np.ix_(of_marginal, of_marginal)
        if self.errors is None:
            precision = information(spec, self.x)[block]
        else:
            precision = np.linalg.pinv(self.errors.covariance[block], hermitian=True)

        def approximation(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = prior(theta)
            step = offsets(theta, maximum, periods)
            return value - step @ precision @ step / 2, gradient - precision @ step

        start = max([maximum, default_start[of_marginal]], key=lambda at: approximation(at)[0])
        mode = maximise(approximation, start, tolerance=1e-4).u
        return Student.at_mode(approximation, mode, periods, PROPOSAL_FREEDOM)
