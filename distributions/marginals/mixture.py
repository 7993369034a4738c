"""Mixtures of von Mises distributions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Components, Guess, Marginal, wrap_tensor
from circopula.distributions.marginals.von_mises import guess_kappa, standardise_von_mises
from circopula.distributions.numerics.angles import circular_mean, resultant
from circopula.distributions.numerics.normal import arc_tails, scores_from_tails
from circopula.distributions.parameters import Angle, Positive, Weights

# Rounding must not carry an angle beside the origin to its other side, so angles keep this far from
# it. Chosen, not measured: far above the rounding error, and far below any instrument's step.
ORIGIN_MARGIN = 1e-9
# For the guess. Chosen, not measured: a rough start is enough, since the fit refines it.
GUESS_SAMPLE_SIZE = 2000  # larger samples are thinned to between this and twice this
EM_STEPS = 40
START_SHIFTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # where each mean starts, within its share of the angles
SMALLEST_DENSITY = 1e-300  # so that an angle far from every component still has shares


@dataclass(frozen=True)
class _Angles(Angle):
    core_ndim = 1


@dataclass(frozen=True)
class _Positives(Positive):
    core_ndim = 1


def _log_sum(terms: Tensor) -> Tensor:
    """Return log Σ exp(terms) over the first axis."""
    largest = disconnected_grad(terms).max(axis=0)
    return largest + pt.log(pt.exp(terms - largest).sum(axis=0))


@typed_parameters
class VonMisesMixture(Marginal):
    """A mixture of von Mises distributions, for directions with several modes.

        f(y) = Σ weights[j] exp(kappas[j] cos(y − means[j])) / (2π I₀(kappas[j]))

    Its support is the whole circle. It has no single mean, so its cdf starts at π; the ready
    models choose a better origin by likelihood.

    Args:
        means: The components' mean directions in radians, on the last axis.
        kappas: Their concentrations, each above 0.
        weights: Their probabilities, which are above 0 and sum to 1.

    Examples:
        >>> marginal = cc.VonMisesMixture(means=[-1.5, 1.5], kappas=[8.0, 8.0], weights=[0.7, 0.3])
        >>> round(float(marginal.cdf(0.0)), 2)
        0.7
    """

    means: Tensor
    kappas: Tensor
    weights: Tensor
    parameters = {"means": _Angles(), "kappas": _Positives(start=3.0), "weights": Weights()}
    concentration_name = None
    components = Components()

    def centre(self) -> Tensor:
        return pt.constant(np.float64(0))

    def standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        ndim = max(x.ndim, *(batch.ndim for batch in self.batches()))

        def components_first(parameter: Tensor) -> Tensor:
            return pt.moveaxis(pt.atleast_Nd(parameter, n=ndim + 1), -1, 0)

        means = components_first(self.means)
        kappas = components_first(self.kappas)
        log_weights = components_first(pt.log(self.weights))
        # Each component's tails are counted from the mixture's origin, π.
        origin_scores, _ = standardise_von_mises(wrap_tensor(np.pi - means), kappas)
        x = pt.clip(x, -np.pi + ORIGIN_MARGIN, np.pi - ORIGIN_MARGIN)
        scores, log_densities = standardise_von_mises(wrap_tensor(x - means), kappas)
        lower, upper = arc_tails(scores, origin_scores)
        z = scores_from_tails(_log_sum(log_weights + lower), _log_sum(log_weights + upper))
        return z, _log_sum(log_weights + log_densities)

    @classmethod
    def guess(cls, values: np.ndarray, components: int = 2) -> Guess:
        """The best of a few runs of expectation–maximisation, largest component first."""
        values = values[~np.isnan(values)].ravel()
        values = values[:: max(values.size // GUESS_SAMPLE_SIZE, 1)]
        mean = circular_mean(values)
        about_mean = np.angle(np.exp(1j * (values - mean)))
        runs = []
        for shift in START_SHIFTS:
            means = mean + np.quantile(about_mean, (np.arange(components) + shift) / components)
            runs.append(_expectation_maximisation(values, means))
        best = max(runs, key=lambda run: run.loglik)
        order = np.argsort(-best.weights)
        return {
            "means": best.means[order],
            "kappas": best.kappas[order],
            "weights": best.weights[order],
        }


class _Run(NamedTuple):
    loglik: float
    means: np.ndarray
    kappas: np.ndarray
    weights: np.ndarray


def _expectation_maximisation(angles: np.ndarray, means: np.ndarray) -> _Run:
    """Fit a mixture to independent angles, starting from these means."""
    # The components start equal, and sharper than the whole sample.
    kappas = np.full(means.size, 2 * guess_kappa(float(abs(resultant(angles)))) + 2)
    weights = np.full(means.size, 1 / means.size)
    unit_vectors = np.exp(1j * angles)
    for _ in range(EM_STEPS):
        deviations = np.angle(unit_vectors * np.exp(-1j * means[:, None]))
        _, log_densities = standardise_von_mises.run(deviations, kappas[:, None])
        joint = weights[:, None] * np.exp(log_densities) + SMALLEST_DENSITY
        shares = joint / joint.sum(axis=0)
        counts = shares.sum(axis=1) + 1  # one notional angle stops a collapse onto ties
        resultants = shares @ unit_vectors / counts
        means = np.angle(resultants)
        weights = counts / counts.sum()
        kappas = np.array([guess_kappa(length) for length in abs(resultants)])
    return _Run(float(np.log(joint.sum(axis=0)).sum()), means, kappas, weights)
