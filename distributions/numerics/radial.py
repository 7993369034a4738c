"""A normal density along a ray, weighted by the radius: the core of every projected normal.

docs/mathematics.md, "The moments of a radius", has the formulas.
"""

import math

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import Pointwise
from circopula.distributions.numerics.normal import Arrays, log_cdf, log_pdf

# Below this d, the closed form dΦ(d) + φ(d) is a difference of terms over 18 times its own size.
CLOSED_FORM_FROM = -4.0
# From this d on, Φ(d) rounds to 1, and φ(d) is lost beside d.
UNTRUNCATED_FROM = 8.5
# Where the continued fraction starts. It converges slowest at `CLOSED_FORM_FROM`, and there this
# depth gives double precision.
FRACTION_DEPTH = 44


@jit
def _moment_ratios(d: float) -> tuple[float, float, float]:
    """Return rₖ = E x₊ᵏ / E x₊ᵏ⁻¹ for k = 1, 2, 3, by the fraction rₖ = k / (rₖ₊₁ − d)."""
    third = 0.0
    for k in range(FRACTION_DEPTH, 2, -1):
        third = k / (third - d)
    second = 2 / (third - d)
    return 1 / (second - d), second, third


@jit
def tilted(d: float) -> tuple[float, float, float]:
    """Return the mass, the mean and the variance of x ~ N(d, 1) weighted by x · 1[x > 0].

    The mass underflows below d = −38; `log_mass` does not.
    """
    if d < CLOSED_FORM_FROM:
        first, second, third = _moment_ratios(d)
        return math.erfc(-d / math.sqrt(2)) / 2 * first, second, second * (third - second)
    if d < UNTRUNCATED_FROM:
        cdf = math.erfc(-d / math.sqrt(2)) / 2
        mass = d * cdf + math.exp(log_pdf(d))
    else:
        cdf = 1.0
        mass = d
    slope = cdf / mass  # of the log mass
    return mass, d + slope, 2 - slope * (d + slope)


@jit
def log_mass(d: float) -> float:
    if d < CLOSED_FORM_FROM:
        first, _, _ = _moment_ratios(d)
        return log_cdf(d) + math.log(first)
    mass, _, _ = tilted(d)
    return math.log(mass)


@jit
def _log_density(along: np.ndarray, across: np.ndarray) -> Arrays:
    log_f = np.empty(along.size)
    by_along = np.empty(along.size)
    by_across = np.empty(along.size)
    for i in range(along.size):
        aside = across[min(i, across.size - 1)]
        log_f[i] = log_pdf(aside) + log_mass(along[i])
        _, mean_radius, _ = tilted(along[i])
        by_along[i] = mean_radius - along[i]
        by_across[i] = -aside
    return log_f, by_along, by_across


projected_log_density = Pointwise(_log_density, values=1)
"""The log-density of a direction of N(m, I), from m's parts `along` and `across` that direction."""
