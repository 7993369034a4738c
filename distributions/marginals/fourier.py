"""A flexible marginal, whose log-density is a short Fourier series."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp, softmax

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Components, Guess, Marginal
from circopula.distributions.marginals.quadrature import GRID, LOG_WEIGHTS
from circopula.distributions.numerics.angles import harmonics
from circopula.distributions.parameters import Domain, Real

# The prior's sd for the first harmonic. Chosen, not measured: it covers a von Mises' usual κ.
FIRST_SPREAD = 3.0
MOST_HARMONICS = 24  # the quadrature has two panels for each of their waves
RIDGE = 1e-4  # keeps the guess finite when there are few distinct angles
# For the guess. Chosen, not measured: ample for what is only the start of a fit.
NEGLIGIBLE_DECREMENT = 1e-8  # twice the gain in log-likelihood that a Newton step promises
MOST_NEWTON_STEPS = 100
MOST_HALVINGS = 30


@dataclass(frozen=True)
class _Coefficients(Real):
    spread: float | np.ndarray = FIRST_SPREAD  # type: ignore[assignment]
    core_ndim = 1
    rule = "finite, with one value for each harmonic"


@typed_parameters
class Fourier(Marginal):
    """A flexible distribution of directions, whose log-density is a Fourier series.

        f(y) ∝ exp(Σ cosines[k − 1] cos ky + sines[k − 1] sin ky), over harmonics k = 1, 2, …

    Its support is the whole circle. One harmonic gives the von Mises, and k harmonics allow up to
    k modes. It has no mean parameter, so its cdf starts at π; the ready models choose a better
    origin by likelihood. Their default prior for harmonic k is Normal(0, 3 / k).

    Args:
        cosines: The coefficients of cos y, cos 2y, …, on the last axis. Any real numbers.
        sines: The coefficients of sin y, sin 2y, …, as many as `cosines`.

    Examples:
        A second harmonic alone gives two opposite modes.

        >>> marginal = cc.Fourier(cosines=[0.0, 1.0], sines=[0.0, 0.0])
        >>> np.exp(marginal.logpdf([0.0, np.pi / 2, np.pi])).round(2)
        array([0.34, 0.05, 0.34])
    """

    cosines: Tensor
    sines: Tensor
    parameters = {"cosines": _Coefficients(), "sines": _Coefficients()}
    concentration_name = None
    components = Components("harmonic", first=1, fewest=1, most=MOST_HARMONICS)

    @classmethod
    def has_mean(cls) -> bool:
        return False

    @classmethod
    def domains(cls, components: int) -> dict[str, Domain]:
        spread = FIRST_SPREAD / np.arange(1, components + 1)
        return cls.parameters | dict.fromkeys(Fourier.parameters, _Coefficients(spread=spread))

    def centre(self) -> Tensor:
        return pt.constant(np.float64(0))

    def log_density(self, x: Tensor) -> Tensor:
        counts = {self.cosines.type.shape[-1], self.sines.type.shape[-1]} - {None}
        if len(counts) > 1:
            raise ValueError("Fourier: give as many sines as cosines, one for each harmonic.")
        count = counts.pop() if counts else self.cosines.shape[-1]
        phases = x[..., None] * pt.arange(1, count + 1, dtype="float64")
        return (self.cosines * pt.cos(phases) + self.sines * pt.sin(phases)).sum(axis=-1)

    @classmethod
    def guess(cls, values: np.ndarray, components: int = 2) -> Guess:
        """The maximum likelihood estimate for independent angles."""
        coefficients = _fit_independent(values[~np.isnan(values)], components)
        return {"cosines": coefficients[:components], "sines": coefficients[components:]}


def _fit_independent(angles: np.ndarray, count: int) -> np.ndarray:
    """Return the coefficients of `count` cosines and then sines, by Newton's method.

    This is an exponential family, so the log-likelihood is concave. Its gradient is the harmonics'
    observed less their expected totals, and its information comes from their covariance.
    """
    on_grid = harmonics(GRID, count)
    totals = harmonics(angles, count).sum(axis=0)

    def penalised_loglik(coefficients: np.ndarray) -> float:
        log_constant = logsumexp(on_grid @ coefficients + LOG_WEIGHTS)
        penalty = RIDGE * coefficients @ coefficients
        return totals @ coefficients - angles.size * log_constant - penalty

    coefficients = np.zeros(2 * count)
    for _ in range(MOST_NEWTON_STEPS):
        probabilities = softmax(on_grid @ coefficients + LOG_WEIGHTS)
        mean = probabilities @ on_grid
        centred = on_grid - mean
        gradient = totals - angles.size * mean - 2 * RIDGE * coefficients
        information = angles.size * (centred.T * probabilities) @ centred
        step = np.linalg.solve(information + 2 * RIDGE * np.eye(2 * count), gradient)
        if gradient @ step < NEGLIGIBLE_DECREMENT:
            break
        current = penalised_loglik(coefficients)
        for halvings in range(MOST_HALVINGS):
            trial = coefficients + step / 2**halvings
            if penalised_loglik(trial) > current:
                coefficients = trial
                break
    return coefficients
