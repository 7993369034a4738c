"""What one direction says about a normal vector X in the plane, in expectation propagation.

With e along the direction and n across it, X·n = 0 exactly, and r = X·e has a site
exp(ν r − τ r² / 2). The log of their mean has slope v and curvature −F by X's mean.
"""

import math

from circopula.distributions.backend.native import jit
from circopula.distributions.numerics.radial import tilted

type Symmetric = tuple[float, float, float]


@jit
def times(matrix: Symmetric, x: float, y: float) -> tuple[float, float]:
    return matrix[0] * x + matrix[1] * y, matrix[1] * x + matrix[2] * y


@jit
def on_ray(cos: float, sin: float, x: float, y: float, spread: Symmetric) -> tuple[float, ...]:
    """For X ~ N((x, y), spread): the mean and precision of X·n, the part ẽ of e that is
    independent of it, and r's mean and variance given X·n = 0."""
    with_x, with_y = times(spread, -sin, cos)
    precision = 1 / (cos * with_y - sin * with_x)
    shear = (cos * with_x + sin * with_y) * precision
    ex, ey = cos + shear * sin, sin - shear * cos
    variance = (spread[0] * spread[2] - spread[1] * spread[1]) * precision
    return cos * y - sin * x, precision, ex, ey, ex * x + ey * y, variance


@jit
def weigh(cos: float, sin: float, ray: tuple, tau: float, nu: float) -> tuple:
    """F, v, and the share of r's variance that its site leaves."""
    aside, precision, ex, ey, mean, variance = ray
    left = 1 / (1 + tau * variance)
    along, pull = tau * left, (nu - tau * mean) * left
    weight = (
        precision * sin * sin + along * ex * ex,
        along * ex * ey - precision * sin * cos,
        precision * cos * cos + along * ey * ey,
    )
    return weight, pull * ex + precision * aside * sin, pull * ey - precision * aside * cos, left


@jit
def match(mean: float, variance: float) -> tuple[float, float, float, float]:
    """For a cavity: τ, ν, and the mean and variance that they give r."""
    sd = math.sqrt(variance)
    inverse = 1 / sd
    _, first, second = tilted(mean * inverse)
    ratio = 1 / second
    tau = max(ratio - 1, 0.0) * inverse * inverse
    return tau, (first * ratio - mean * inverse) * inverse, first * sd, second * variance


@jit
def site_exponent(mean: float, variance: float, tau: float, nu: float) -> float:
    """log E site(r) for a normal r, but for −½ log(1 + τ variance)."""
    return (nu * mean + (nu * nu * variance - tau * mean * mean) / 2) / (1 + tau * variance)
