"""What one direction says about a normal vector X in the plane, in expectation propagation.

With e along the direction and n across it, X·n = 0 exactly, and the radius r = X·e has a site
exp(ν r − τ r² / 2). The log of their expectation has slope v and curvature −F by X's mean.
docs/mathematics.md, "The sweeps for a Markov kernel", derives these formulas in the same symbols.
"""

import math
from typing import NamedTuple

from circopula.distributions.backend.native import jit
from circopula.distributions.numerics.normal import LOG_ROOT_TURN
from circopula.distributions.numerics.radial import log_mass, tilted

type Pair = tuple[float, float]
type Symmetric = tuple[float, float, float]  # a 2 × 2 matrix as xx, xy, yy

# For `skewness_and_kurtosis`. Chosen, not measured: below this standardised mean its formulas
# cancel more and more, while the law is already close to its limit, a gamma of shape 2.
GAMMA_LIMIT = -30.0


class Ray(NamedTuple):
    """The law of X given the earlier readings, in the frame of its own direction."""

    across: float
    """The mean of X·n."""
    precision: float
    """The precision of X·n."""
    ex: float
    ey: float
    """ẽ = e − shear · n, with the shear that makes X·ẽ independent of X·n."""
    mean: float
    variance: float
    """The moments of r given X·n = 0."""


class Site(NamedTuple):
    """A site, and the moments of r that it last matched."""

    tau: float
    nu: float
    mean: float
    variance: float


class Reading(NamedTuple):
    """A direction with its site, and its effect on the filter."""

    ray: Ray
    tau: float
    nu: float
    weight: Symmetric
    """F."""
    pull: Pair
    """v."""
    shrinkage: float
    """The share of r's variance that its site leaves."""


class Future(NamedTuple):
    """What the later readings say about X."""

    slope: Pair
    """y = Gᵀλ."""
    curvature: Symmetric
    """Y = GᵀNG."""


class Radius(NamedTuple):
    """The moments of r given all the readings: with its own site, and without it (the cavity)."""

    mean: float
    variance: float
    cavity_mean: float
    cavity_variance: float


@jit
def times(matrix: Symmetric, x: float, y: float) -> Pair:
    xx, xy, yy = matrix
    return xx * x + xy * y, xy * x + yy * y


@jit
def on_ray(cos: float, sin: float, x: float, y: float, covariance: Symmetric) -> Ray:
    """Express X ~ N((x, y), covariance) in the frame of the direction e = (cos, sin)."""
    xx, xy, yy = covariance
    with_x, with_y = times(covariance, -sin, cos)  # Cov(X, X·n)
    precision = 1 / (cos * with_y - sin * with_x)
    shear = (cos * with_x + sin * with_y) * precision
    ex, ey = cos + shear * sin, sin - shear * cos
    variance = (xx * yy - xy * xy) * precision
    return Ray(cos * y - sin * x, precision, ex, ey, ex * x + ey * y, variance)


@jit
def weigh(cos: float, sin: float, ray: Ray, tau: float, nu: float) -> Reading:
    """Compute F and v for a direction whose site is (τ, ν)."""
    across, precision, ex, ey, mean, variance = ray
    shrinkage = 1 / (1 + tau * variance)
    weight_along = tau * shrinkage
    pull_along = (nu - tau * mean) * shrinkage
    weight = (
        precision * sin * sin + weight_along * ex * ex,
        weight_along * ex * ey - precision * sin * cos,
        precision * cos * cos + weight_along * ey * ey,
    )
    pull = pull_along * ex + precision * across * sin, pull_along * ey - precision * across * cos
    return Reading(ray, tau, nu, weight, pull, shrinkage)


@jit
def match(cavity_mean: float, cavity_variance: float) -> Site:
    """Return the site that gives r the moments of the cavity times r₊."""
    sd = math.sqrt(cavity_variance)
    inverse_sd = 1 / sd
    _, mean, variance = tilted(cavity_mean * inverse_sd)  # in units of the cavity's sd
    precision = 1 / variance
    tau = max(precision - 1, 0.0) * inverse_sd * inverse_sd
    nu = (mean * precision - cavity_mean * inverse_sd) * inverse_sd
    return Site(tau, nu, mean * sd, variance * cavity_variance)


@jit
def explained_variance(reading: Reading, future: Future) -> float:
    """Return w, the part of `ray.variance` that the later readings explain."""
    ex, ey = reading.ray.ex, reading.ray.ey
    curved_x, curved_y = times(future.curvature, ex, ey)
    return reading.shrinkage * (ex * curved_x + ey * curved_y)


@jit
def smoothed_radius(reading: Reading, future: Future, explained: float) -> Radius:
    """Combine the earlier and the later readings. `explained` is from `explained_variance`."""
    ray, tau, nu = reading.ray, reading.tau, reading.nu
    slope_x, slope_y = future.slope
    shifted = ray.mean + ray.ex * slope_x + ray.ey * slope_y
    remaining = ray.variance - explained
    without_site = 1 / (1 + tau * explained)
    return Radius(
        reading.shrinkage * (shifted + nu * ray.variance),
        reading.shrinkage * remaining,
        (shifted + nu * explained) * without_site,
        remaining * without_site,
    )


@jit
def derivatives_by_mean(reading: Reading, future: Future) -> tuple[Pair, Symmetric]:
    """Return g = v − F y and Λ = F + F Y F.

    They are the slope of the whole log-density by this X's own mean, and minus its curvature.
    """
    weight = reading.weight
    fxx, fxy, fyy = weight
    vx, vy = reading.pull
    slope_x, slope_y = future.slope
    weighed_x, weighed_y = times(weight, slope_x, slope_y)
    first, second = times(future.curvature, fxx, fxy)
    xx, xy = times(weight, 1 + first, second)
    first, second = times(future.curvature, fxy, fyy)
    _, yy = times(weight, first, 1 + second)
    return (vx - weighed_x, vy - weighed_y), (xx, xy, yy)


@jit
def _site_exponent(mean: float, variance: float, tau: float, nu: float) -> float:
    """Return log E site(r) for a normal r, but for its term −½ log(1 + τ variance)."""
    return (nu * mean + (nu * nu * variance - tau * mean * mean) / 2) / (1 + tau * variance)


@jit
def log_density_term(reading: Reading, radius: Radius) -> float:
    """Return this reading's term of log p(θ)."""
    ray, tau, nu = reading.ray, reading.tau, reading.nu
    mean, variance = radius.cavity_mean, radius.cavity_variance
    # The squares of four normalising constants, under one logarithm.
    scale = ray.precision * reading.shrinkage * variance * (1 + tau * variance)
    return (
        log_mass(mean / math.sqrt(variance))
        + (math.log(scale) - ray.precision * ray.across * ray.across) / 2
        - LOG_ROOT_TURN
        + _site_exponent(ray.mean, ray.variance, tau, nu)
        - _site_exponent(mean, variance, tau, nu)
    )


@jit
def skewness_and_kurtosis(d: float) -> Pair:
    """Return the skewness and the excess kurtosis of N(d, 1) weighted by x₊.

    The third and fourth cumulants are the first and second derivatives of its variance by d.
    """
    _, mean, variance = tilted(d)
    excess = mean - d
    third = (1 - variance) * mean - excess * variance
    fourth = 2 * variance * (1 - variance) - third * (mean + excess)
    return third / (variance * math.sqrt(variance)), fourth / (variance * variance)
