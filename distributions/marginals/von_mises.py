"""The von Mises marginal, and its axial form.

docs/mathematics.md, "The von Mises cdf", has the formulas. For a deviation x, `gap` is π − |x|, the
`tail` is the probability beyond |x|, and `y_by_x` is the derivative of y by x.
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
    log_pdf,
    quantile,
    quantile_of_log,
    six_vectors,
)
from circopula.distributions.parameters import Angle, Positive

LARGEST_SERIES_KAPPA = 1000.0  # above it the Fourier series is slower than quadrature
# The series has FEWEST_TERMS + TERMS_PER_ROOT_KAPPA · √κ terms. For a large κ its coefficients fall
# as exp(−n² / 2κ), which at n = 8.7 √κ is e⁻³⁸, below rounding error. The rest serve a small κ.
FEWEST_TERMS = 9
TERMS_PER_ROOT_KAPPA = 8.7
MOST_TERMS = FEWEST_TERMS + int(TERMS_PER_ROOT_KAPPA * math.sqrt(LARGEST_SERIES_KAPPA))
# The series gives a tail as the uniform one less a sum. Below this share of the uniform one, four
# digits have cancelled, and quadrature takes over.
SMALLEST_SERIES_TAIL = 1e-4
NEGLIGIBLE_LOG_DROP = 38  # quadrature stops where the density has fallen by e⁻³⁸ = 3e-17
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)
BLOCK = 256  # angles summed side by side. Chosen, not measured: their work arrays fit in the cache.
SINE_TERMS = 11  # on [0, π/2] the first term left out is 1e-18
SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(SINE_TERMS)])
STARTING_KAPPAS = (0.05, 1e10)  # Chosen, not measured: a start needs a finite log κ.
SMALLEST_SPREAD = 1e-12  # of 1 − length², which is 0 for equal angles

# The rows of the array `series`, whose columns are n.
COEFFICIENT, COEFFICIENT_BY_KAPPA, BESSEL_RATIO = range(3)
# The rows of the array `work`, whose columns are the angles of a block.
VERSINE, SINE_OF_X, TWICE_COSINE, SUM, SUM_BEFORE, SUM_BY_KAPPA, SUM_BY_KAPPA_BEFORE = range(7)


@jit
def _sine(x: float) -> float:
    """Return sin x on [0, π/2]. Unlike the library's, it vectorises."""
    square = x * x
    total = 0.0
    for k in range(SINE_TERMS - 1, -1, -1):
        total = total * square + SINE[k]
    return x * total


@jit
def _mills_ratio(x: float, gap: float, kappa: float) -> tuple[float, float]:
    """Return the tail beyond x ≥ 0 over the density at x, and the mean of cos x − cos t in it."""
    # The integral ends at π, or at the t where sin²(t / 2) reaches this.
    end_square = _sine(x / 2) ** 2 + NEGLIGIBLE_LOG_DROP / 2 / kappa
    length = gap if end_square >= 1 else 2 * math.asin(math.sqrt(end_square)) - x
    total = moment = 0.0
    for k in range(NODES.size):
        half = length * (1 + NODES[k]) / 4  # (t − x) / 2
        drop = 2 * _sine(min(x + half, gap - half)) * _sine(half)  # cos x − cos t
        term = WEIGHTS[k] * math.exp(-kappa * drop)
        total += term
        moment += term * drop
    return total * length / 2, moment / total


@jit
def _fill_series(kappa: float, series: np.ndarray) -> tuple[int, float, float]:
    """Fill `series` with the cdf's Fourier coefficients and their derivatives by κ.

    Returns their number, the log-density at the mode, and the circular variance. The number is 0
    if κ is too large for the series, or NaN.
    """
    if not kappa <= LARGEST_SERIES_KAPPA:
        ratio, variance = _mills_ratio(0.0, math.pi, kappa)
        return 0, -math.log(2 * ratio), variance
    terms = FEWEST_TERMS + int(TERMS_PER_ROOT_KAPPA * math.sqrt(max(kappa, 0.0)))

    # Downwards `rho` gets Iₙ / Iₙ₋₁, and upwards their products, ρₙ = Iₙ(κ) / I₀(κ).
    rho = series[BESSEL_RATIO]
    rho[0] = 1.0
    rho[terms + 2] = 0.0
    for n in range(terms + 1, 0, -1):
        rho[n] = kappa / (2 * n + kappa * rho[n + 1])
    total = 1.0
    for n in range(1, terms + 2):
        rho[n] *= rho[n - 1]
        total += 2 * rho[n]

    for n in range(1, terms + 1):
        scale = 1 / (math.pi * n)
        series[COEFFICIENT, n] = rho[n] * scale
        series[COEFFICIENT_BY_KAPPA, n] = ((rho[n - 1] + rho[n + 1]) / 2 - rho[n] * rho[1]) * scale
    return terms, math.log(total / TURN), 1 - rho[1]


@jit
def _sum_series(x: np.ndarray, series: np.ndarray, terms: int, work: np.ndarray) -> None:
    """Fill `work` for a block of angles by Clenshaw's recurrence, in loops that vectorise.

    The series is then sin |x| times the row `SUM`, and likewise for its derivative by κ.
    """
    versine, sine, twice_cosine = work[VERSINE], work[SINE_OF_X], work[TWICE_COSINE]
    u, u_before = work[SUM], work[SUM_BEFORE]
    slope, slope_before = work[SUM_BY_KAPPA], work[SUM_BY_KAPPA_BEFORE]
    for i in range(x.size):
        half_sine = _sine(abs(x[i]) / 2)
        versine[i] = 2 * half_sine * half_sine  # 1 − cos x
        sine[i] = 2 * half_sine * _sine(max(math.pi - abs(x[i]), NEAREST_GAP) / 2)
    for i in range(x.size):
        twice_cosine[i] = 2 - 2 * versine[i]
    work[SUM:, : x.size] = 0.0
    for n in range(terms, 0, -1):
        a, b = series[COEFFICIENT, n], series[COEFFICIENT_BY_KAPPA, n]
        for i in range(x.size):
            u[i], u_before[i] = a + twice_cosine[i] * u[i] - u_before[i], u[i]
        for i in range(x.size):
            slope[i], slope_before[i] = b + twice_cosine[i] * slope[i] - slope_before[i], slope[i]


@jit
def _standardise(x: np.ndarray, kappas: np.ndarray) -> Arrays:
    z, log_f, z_by_x, z_by_kappa, log_f_by_x, log_f_by_kappa = six_vectors(x.size)
    series = np.empty((3, MOST_TERMS + 3))
    work = np.empty((7, BLOCK))
    kappa = np.nan  # equal to none, so that the first block fills `series`
    terms, log_f_at_mode, variance = 0, 0.0, 0.0
    start = 0
    while start < x.size:
        # A block is a run of angles with one κ.
        if kappas[min(start, kappas.size - 1)] != kappa:
            kappa = kappas[min(start, kappas.size - 1)]
            terms, log_f_at_mode, variance = _fill_series(kappa, series)
        limit = min(start + BLOCK, x.size)
        stop = limit if kappas.size == 1 else start + 1
        while stop < limit and kappas[stop] == kappa:
            stop += 1
        _sum_series(x[start:stop], series, terms, work)

        for i in range(start, stop):
            versine = work[VERSINE, i - start]
            sine = work[SINE_OF_X, i - start]
            side = 1.0 if x[i] > 0 else -1.0
            gap = max(math.pi - abs(x[i]), NEAREST_GAP)
            log_f[i] = log_f_at_mode - kappa * versine
            log_f_by_x[i] = -side * kappa * sine
            log_f_by_kappa[i] = variance - versine
            tail = gap / TURN - sine * work[SUM, i - start]
            if terms and tail > SMALLEST_SERIES_TAIL * gap / TURN:
                z[i] = -side * quantile(tail)
                z_by_cdf = math.exp(-log_pdf(z[i]))
                z_by_x[i] = math.exp(log_f[i]) * z_by_cdf
                z_by_kappa[i] = side * sine * work[SUM_BY_KAPPA, i - start] * z_by_cdf
            else:
                ratio, mean_drop = _mills_ratio(abs(x[i]), gap, kappa)
                z[i] = -side * quantile_of_log(log_f[i] + math.log(ratio))
                z_by_x[i] = math.exp(log_f[i] - log_pdf(z[i]))
                z_by_kappa[i] = side * (mean_drop - log_f_by_kappa[i]) * ratio * z_by_x[i]
        start = stop
    return z, log_f, z_by_x, z_by_kappa, log_f_by_x, log_f_by_kappa


standardise_von_mises = Pointwise(_standardise, values=2)
"""The scores and log-densities of deviations in [−π, π], at a concentration."""


def guess_kappa(length: float) -> float:
    """Return roughly the concentration whose mean resultant has this length."""
    kappa = length * (2 - length**2) / max(1 - length**2, SMALLEST_SPREAD)
    return float(np.clip(kappa, *STARTING_KAPPAS))


@typed_parameters
class VonMises(Marginal):
    """The von Mises distribution: symmetric with one mode, and the ready models' default.

        f(y) = exp(kappa cos(y − mu)) / (2π I₀(kappa))

    Its support is the whole circle.

    Args:
        mu: The mean direction, in radians.
        kappa: The concentration, at least 0. 0 gives the uniform distribution, and a large value
            nearly a normal with variance 1 / kappa.

    Examples:
        >>> marginal = cc.VonMises(mu=1.0, kappa=4.0)
        >>> marginal.quantile([0.025, 0.5, 0.975]).round(1)
        array([-0.1,  1. ,  2.1])
    """

    mu: Tensor
    kappa: Tensor
    parameters = {"mu": Angle(), "kappa": Positive(allow_zero=True)}

    def standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, log_density = standardise_von_mises(x, self.kappa)
        return z, log_density

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        length = float(abs(resultant(values, cls.period or TURN)))
        return super().guess(values) | {"kappa": guess_kappa(length)}


class Axial(VonMises):
    """The von Mises distribution for axes, such as fibres or faults, where y and y + π are one.

        f(y) = exp(kappa cos 2(y − mu)) / (π I₀(kappa))

    Its support is any half of the circle.

    Args:
        mu: The mean axis, in radians.
        kappa: The concentration of the doubled angles, at least 0.

    Examples:
        >>> marginal = cc.Axial(mu=0.0, kappa=2.0)
        >>> np.exp(marginal.logpdf([0.0, np.pi / 2, np.pi])).round(2)
        array([1.03, 0.02, 1.03])
    """

    period = np.pi
