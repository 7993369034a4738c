"""The first stage of a posterior in two: the marginal's priors, and an adjusted likelihood.

The log-likelihood ℓ of independent angles is far too sharp. In each direction from its maximum, its
fall is scaled so that its curvature becomes the inverse of the sandwich. This is the vertical
adjustment of Chandler and Bate (2007). It keeps ℓ's own skew, and its flat limit as κ goes to 0.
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

FREEDOM = 3.0  # of the sampler's guide, whose tails must reach down the funnel of a small κ
TINY = 1e-10
QUANTILE = 0.975  # at which the allowance for an estimated sandwich is matched to Student's t


def _freedom(unexplained: np.ndarray, errors: Sandwich) -> np.ndarray:
    """Of a variance, if this share of it rests on the data's few contrasts (Satterthwaite)."""
    return errors.contrasts / np.maximum(unexplained**2, 1e-6)


def _stretches(errors: Sandwich, directions: np.ndarray, concentrations: np.ndarray) -> np.ndarray:
    """Factors on each error, upwards and downwards, since the sandwich is itself estimated.

    A true t law will not do. With many means on their circles, its tails outweigh its centre.
    """
    quantile = stdtrit(_freedom(errors.unexplained, errors), QUANTILE)
    # An unknown κ widens a direction's posterior by itself, but nothing widens κ's own.
    # With fewer effective angles than contrasts, ℓ's own long tail does more than a t would.
    own = stdtrit(np.maximum(errors.freedom, errors.contrasts), QUANTILE)
    upwards = np.maximum(quantile, concentrations * own)
    # Slow swings show best in the directions. One of many would be large by chance.
    typical = errors.unexplained[directions].mean() if directions.any() else 0.0
    slow = np.maximum(errors.unexplained, typical)
    downwards = upwards + concentrations * skew(slow, _freedom(slow, errors), upwards)
    return np.array([upwards, downwards]) / ndtri(QUANTILE)


class Adjustment:
    """From the fall of ℓ at a point to that of the adjusted likelihood."""

    def __init__(self, spec: Specification, x: np.ndarray, errors: Sandwich) -> None:
        density = spec.graph.density
        own = density.of_marginal
        known = own & (np.diag(errors.covariance) > 0)
        directions = known & density.mask(density.is_angle)
        self.summit, self.periods, self.known = x[own], spec.graph.periods[own], known[own]
        self.curvature = information(spec, x)[np.ix_(known, known)]
        self.precision = np.linalg.inv(errors.covariance[np.ix_(known, known)])
        # For a direction without curvature, as at an even rose.
        self.least_ratio = min(errors.effective_size / spec.angles.n_used, 1.0)
        self.stretches = _stretches(errors, directions, spec.graph.of_concentration)[:, known]

    def __call__(self, fall: float, theta: np.ndarray) -> float:
        step = offsets(theta, self.summit, self.periods)[self.known]
        shrunk = step / np.where(step > 0, *self.stretches)
        wanted = shrunk @ self.precision @ shrunk + TINY * self.least_ratio
        return fall * wanted / (step @ self.curvature @ step + TINY)


def _prior_and_loglik(spec: Specification) -> Callable:
    """Both from the free values. Where all share a marginal, equal angles are evaluated once."""
    density, angles = spec.graph.density, spec.angles.radians
    counts = ~np.isnan(angles)
    if not (spec.covariates.design.columns or spec.angles.periods.ndim):
        angles, counts = (part[None] for part in np.unique(angles[counts], return_counts=True))

    def build() -> Function:
        y, weights = pt.matrices(2)
        each = pt.switch(weights > 0, weights * spec.graph.joint.transform(y)[1], 0)
        outputs = [density.logp("prior"), *density.in_values([each.sum()])]
        return Function(density.values, outputs, [y, weights])

    return density.cached("prior and loglik", build).load(spec.data).bind(angles, counts)


class MarginalPosterior:
    """A log-density of the marginal's own coordinates, θ."""

    def __init__(self, spec: Specification, x: np.ndarray, errors: Sandwich | None) -> None:
        """x holds ℓ's maximum. Without `errors` the angles are independent, and ℓ is as it is."""
        density = spec.graph.density
        self.spec, self.x, self.errors, self.own = spec, x, errors, density.of_marginal
        self._terms = _prior_and_loglik(spec)
        self._height = float(self._terms(*density.split(x))[1])
        self._adjust = None if errors is None else Adjustment(spec, x, errors)

    def prior_and_fall(self, theta: np.ndarray) -> tuple[float, float]:
        density = self.spec.graph.density
        x = density.start.copy()
        x[self.own] = theta
        prior, loglik = self._terms(*density.split(x))
        fall = self._height - float(loglik)
        return float(prior), self._adjust(fall, theta) if self._adjust else fall

    def __call__(self, theta: np.ndarray) -> float:
        prior, fall = self.prior_and_fall(theta)
        return prior - fall

    def guide(self) -> Student:
        """At the mode of the priors times a normal likelihood."""
        spec, own, usual = self.spec, self.own, self.spec.graph.density.start
        summit, periods = self.x[own], spec.graph.periods[own]
        prior = restricted(spec.objective("prior"), usual, own)
        if self.errors is None:
            precision = information(spec, self.x)[np.ix_(own, own)]
        else:
            precision = np.linalg.pinv(self.errors.covariance[np.ix_(own, own)], hermitian=True)

        def approximation(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = prior(theta)
            step = offsets(theta, summit, periods)
            return value - step @ precision @ step / 2, gradient - precision @ step

        start = max([summit, usual[own]], key=lambda theta: approximation(theta)[0])
        mode = maximise(approximation, start, tolerance=1e-4).u
        return Student.at_summit(approximation, mode, periods, FREEDOM)
