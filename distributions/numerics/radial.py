"""A normal density along a ray, weighted by the radius: the core of every projected normal."""

import math

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import Pointwise
from circopula.distributions.numerics.normal import Arrays, log_cdf, log_pdf

CANCELS, UNTRUNCATED = -4.0, 8.5


@jit
def _ratios(d: float) -> tuple[float, float, float]:
    """E x₊ᵏ / E x₊ᵏ⁻¹ for k = 1, 2, 3 by their continued fraction, where closed forms cancel."""
    third = 0.0
    for k in range(44, 2, -1):
        third = k / (third - d)
    second = 2 / (third - d)
    return 1 / (second - d), second, third


@jit
def tilted(d: float) -> tuple[float, float, float]:
    """For x ~ N(d, 1) weighted by x · 1[x > 0]: the mass, the mean and the variance.

    The mass underflows below d = −38; `log_mass` does not.
    """
    mass, cdf = d, 1.0
    if d < CANCELS:
        first, second, third = _ratios(d)
        return math.erfc(-d / math.sqrt(2)) / 2 * first, second, second * (third - second)
    if d < UNTRUNCATED:
        cdf = math.erfc(-d / math.sqrt(2)) / 2
        mass = d * cdf + math.exp(log_pdf(d))
    pull = cdf / mass  # the slope of the log mass
    return mass, d + pull, 2 - pull * (d + pull)


@jit
def log_mass(d: float) -> float:
    return log_cdf(d) + math.log(_ratios(d)[0]) if d < CANCELS else math.log(tilted(d)[0])


@jit
def _log_density(along: np.ndarray, across: np.ndarray) -> Arrays:
    log_f, by_along, by_across = np.empty(along.size), np.empty(along.size), np.empty(along.size)
    for i in range(along.size):
        aside = across[min(i, across.size - 1)]
        log_f[i] = log_pdf(aside) + log_mass(along[i])
        by_along[i], by_across[i] = tilted(along[i])[1] - along[i], -aside
    return log_f, by_along, by_across


projected_log_density = Pointwise(_log_density, values=1)
"""Of a direction of a standard normal vector, from its mean `along` and `across` that direction."""
