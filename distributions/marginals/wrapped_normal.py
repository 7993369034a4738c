"""The wrapped normal marginal, whose scores and quantiles the wrapped copula needs too.

docs/mathematics.md, "The wrapped normal cdf", has the formulas. For a deviation x, `gap` is
π − |x|, and `by_x` and `by_scale` are derivatives of the log-density.
"""

import math

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import Pointwise, Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.marginals.base import Guess, Marginal
from circopula.distributions.numerics.angles import TURN, resultant
from circopula.distributions.numerics.normal import (
    NEAREST_GAP,
    Arrays,
    log_cdf,
    log_pdf,
    quantile,
    quantile_of_log,
    six_vectors,
)
from circopula.distributions.parameters import Angle, Positive

# Below this scale two windings give every digit, since a third is exp(−2π² / scale²) < 4e-18 of
# them. From it on, the Fourier series needs at most 13 terms.
SMALLEST_SERIES_SCALE = 0.7
# The series stops after n · scale passes this, where a term is exp(−9² / 2) = 3e-18.
SERIES_REACH = 9
# Where π · gap / scale² is below this, the difference of the two windings' tails would lose five
# digits. The density is then flat over the gap, to the square of this.
FLAT_TAIL = 1e-5
# For a quantile. Chosen, not measured: the relative error in the score is well above its rounding
# error, and bisection alone would use up a double's 53 bits within the steps.
SCORE_TOLERANCE = 1e-12
MOST_STEPS = 60
NARROWEST_BRACKET = 4 * NEAREST_GAP  # about two doubles near π
STARTING_LENGTHS = (0.05, 1 - 1e-12)  # lengths of 0 and 1 would give scales of ∞ and 0


@jit
def _by_windings(x: float, gap: float, scale: float) -> tuple[float, float, float, float]:
    """Do as `_standardise_one` for x ≥ 0, from the two nearest windings."""
    near = x / scale
    far = (math.pi + gap) / scale
    odds = math.exp(-2 * math.pi * gap / scale**2)  # φ(far) / φ(near)
    log_f = log_pdf(near) + math.log((1 + odds) / scale)
    if math.pi * gap < FLAT_TAIL * scale**2:
        log_tail = log_f + math.log(gap)
    else:
        log_tail = log_cdf(-near)
        log_tail += math.log(-math.expm1(log_cdf(-far) - log_tail))
    by_x = (odds * far - near) / (1 + odds) / scale
    by_scale = ((near**2 + odds * far**2) / (1 + odds) - 1) / scale
    return -quantile_of_log(log_tail), log_f, by_x, by_scale


@jit
def _by_series(gap: float, scale: float) -> tuple[float, float, float, float]:
    """Do as `_standardise_one` for x ≥ 0, from the Fourier series about the antimode."""
    first_sine, first_cosine = math.sin(gap), math.cos(gap)
    q = math.exp(-(scale**2) / 2)
    # Four sums, each π times what it is named for. The last two differentiate the density itself.
    tail = gap / 2
    density = 0.5
    by_x = by_scale = 0.0
    sine, cosine = 0.0, 1.0  # of n · gap
    coefficient = 1.0  # aₙ = (−1)ⁿ q^(n²)
    ratio = -q  # aₙ₊₁ / aₙ
    for n in range(1, int(SERIES_REACH / scale) + 2):
        sine, cosine = (
            sine * first_cosine + cosine * first_sine,
            cosine * first_cosine - sine * first_sine,
        )
        coefficient *= ratio
        ratio *= q**2
        tail += coefficient * sine / n
        density += coefficient * cosine
        by_x += coefficient * sine * n
        by_scale -= coefficient * cosine * n * n * scale
    log_f = math.log(density / math.pi)
    return -quantile(tail / math.pi), log_f, by_x / density, by_scale / density


@jit
def _standardise_one(x: float, scale: float) -> tuple[float, float, float, float]:
    """Return the score, the log-density, and the latter's derivatives by x and by the scale."""
    side = 1.0 if x > 0 else -1.0
    gap = max(math.pi - abs(x), NEAREST_GAP)
    if scale >= SMALLEST_SERIES_SCALE:
        z, log_f, by_x, by_scale = _by_series(gap, scale)
    else:
        z, log_f, by_x, by_scale = _by_windings(abs(x), gap, scale)
    return side * z, log_f, side * by_x, by_scale


@jit
def _standardise(x: np.ndarray, scales: np.ndarray) -> Arrays:
    z, log_f, z_by_x, z_by_scale, log_f_by_x, log_f_by_scale = six_vectors(x.size)
    for i in range(x.size):
        scale = scales[min(i, scales.size - 1)]
        z[i], log_f[i], log_f_by_x[i], log_f_by_scale[i] = _standardise_one(x[i], scale)
        z_by_x[i] = math.exp(log_f[i] - log_pdf(z[i]))
        z_by_scale[i] = scale * log_f_by_x[i] * z_by_x[i]  # the heat equation
    return z, log_f, z_by_x, z_by_scale, log_f_by_x, log_f_by_scale


@jit
def _invert_one(target: float, scale: float) -> tuple[float, float, float, float]:
    """Return the x whose score is `target` ≥ 0, the log-density there, and its two derivatives.

    It takes Newton's steps, and bisects wherever one leaves the bracket.
    """
    # Wrapping only thins the tails, so the normal and the uniform quantile bound the root.
    low = 0.0
    high = min(scale * target, math.pi * math.erf(target / math.sqrt(2)))
    x = high
    log_f = by_x = by_scale = 0.0
    for _ in range(MOST_STEPS):
        score, log_f, by_x, by_scale = _standardise_one(x, scale)
        if score > target:
            high = x
        else:
            low = x
        is_off = abs(score - target) > SCORE_TOLERANCE * (1 + target)  # never true for NaN
        if not (is_off and high - low > NARROWEST_BRACKET):
            break
        x -= (score - target) * math.exp(log_pdf(score) - log_f)
        if not low < x < high:
            x = (low + high) / 2
    return x, log_f, by_x, by_scale


@jit
def _invert(z: np.ndarray, scales: np.ndarray) -> Arrays:
    x, log_f, x_by_z, x_by_scale, log_f_by_z, log_f_by_scale = six_vectors(z.size)
    for i in range(z.size):
        scale = scales[min(i, scales.size - 1)]
        side = 1.0 if z[i] > 0 else -1.0
        x[i], log_f[i], by_x, by_scale = _invert_one(abs(z[i]), scale)
        x[i] *= side
        by_x *= side
        x_by_z[i] = math.exp(log_pdf(z[i]) - log_f[i])
        x_by_scale[i] = -scale * by_x
        log_f_by_z[i] = by_x * x_by_z[i]
        log_f_by_scale[i] = by_scale + by_x * x_by_scale[i]
    return x, log_f, x_by_z, x_by_scale, log_f_by_z, log_f_by_scale


standardise_wrapped_normal = Pointwise(_standardise, values=2)
"""The scores and log-densities of deviations in [−π, π], at a scale."""

invert_wrapped_normal = Pointwise(_invert, values=2)
"""The deviations whose scores are given, and the log-densities there."""


@typed_parameters
class WrappedNormal(Marginal):
    """The normal distribution wrapped round the circle.

        f(y) = Σ φ((y − mu + 2πk) / scale) / scale, over all integers k

    φ is the standard normal density. The support is the whole circle.

    Args:
        mu: The mean direction, in radians.
        scale: The standard deviation before wrapping, in radians, above 0. The mean resultant
            length is exp(−scale² / 2).

    Examples:
        >>> round(float(cc.WrappedNormal(mu=0.0, scale=0.5).cdf(0.5)), 2)
        0.84
    """

    mu: Tensor
    scale: Tensor
    parameters = {"mu": Angle(), "scale": Positive(spread=1.0)}
    concentration_name = "scale"

    def standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, log_density = standardise_wrapped_normal(x, self.scale)
        return z, log_density

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        length = np.clip(abs(resultant(values, cls.period or TURN)), *STARTING_LENGTHS)
        return super().guess(values) | {"scale": np.sqrt(-2 * np.log(length))}
