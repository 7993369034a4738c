"""One table that every marginal passes. A new family needs one row."""

from itertools import pairwise

import mpmath as mp
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import REFERENCE, assert_gradient, gap
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from circopula.distributions import marginals as m
from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.marginals.wrapped_normal import invert_wrapped_normal


def wrapped_normal(y, mu, scale):
    return sum(mp.npdf(y + 2 * mp.pi * j, mu, scale) for j in range(-8, 9))


def jones_pewsey(y, mu, kappa, psi):
    psi = mp.mpf(psi or 1e-12)
    return (mp.cosh(kappa * psi) + mp.sinh(kappa * psi) * mp.cos(y - mu)) ** (1 / psi)


def projected_normal(y, mu, length):
    along = length * mp.cos(y - mu)
    return 1 + along * mp.ncdf(along) / mp.npdf(along)


def mixture(y, means, kappas, weights):
    parts = zip(means, kappas, weights, strict=True)
    return sum(w * mp.exp(k * mp.cos(y - mu)) / mp.besseli(0, k) for mu, k, w in parts)


def fourier(y, cosines, sines):
    pairs = enumerate(zip(cosines, sines, strict=True), 1)
    return mp.exp(sum(a * mp.cos(k * y) + b * mp.sin(k * y) for k, (a, b) in pairs))


# Family, parameters, and its density up to a constant, written independently.
CIRCULAR = [
    (m.VonMises, (2.0, 1.7), lambda y, mu, k: mp.exp(k * mp.cos(y - mu))),
    (m.VonMises, (-1.0, 30.0), lambda y, mu, k: mp.exp(k * mp.cos(y - mu))),
    (m.Axial, (0.4, 2.0), lambda y, mu, k: mp.exp(k * mp.cos(2 * (y - mu)))),
    (m.WrappedCauchy, (2.0, 0.8), lambda y, mu, c: 1 / (1 + c * c - 2 * c * mp.cos(y - mu))),
    (m.WrappedNormal, (1.0, 0.4), wrapped_normal),
    (m.WrappedNormal, (5.0, 1.3), wrapped_normal),
    (m.Cardioid, (3.0, 0.4), lambda y, mu, c: 1 + 2 * c * mp.cos(y - mu)),
    (m.JonesPewsey, (1.0, 2.5, -1.2), jones_pewsey),
    (m.JonesPewsey, (1.0, 2.0, 0.0), jones_pewsey),
    (m.JonesPewsey, (1.0, 1.5, 0.7), jones_pewsey),
    (
        m.SineSkewed,
        (0.5, 2.0, 0.7),
        lambda y, mu, k, s: mp.exp(k * mp.cos(y - mu)) * (1 + s * mp.sin(y - mu)),
    ),
    (m.ProjectedNormal, (4.0, 2.5), projected_normal),
    (m.VonMisesMixture, ([1.0, 4.0], [8.0, 2.0], [0.3, 0.7]), mixture),
    (m.Fourier, ([0.8, -1.1, 0.3], [-0.5, 0.4, 0.6]), fourier),
]
WITH_MEAN = [row for row in CIRCULAR if row[0].has_mean()]
LINEAR = [
    (m.Weibull, (1.8, 3.0), stats.weibull_min(1.8, scale=3)),
    (m.Gamma, (2.5, 0.7), stats.gamma(2.5, scale=0.7)),
    (m.LogNormal, (0.6, 2.0), stats.lognorm(0.6, scale=2)),
    (lambda a, b: m.Linear(pm.Gumbel.dist(a, b)), (2.0, 0.9), stats.gumbel_r(2, 0.9)),
    (lambda a, b: m.Linear(pm.Weibull.dist(a, b)), (1.8, 3.0), stats.weibull_min(1.8, scale=3)),
]


def names(rows):
    return [f"{family.__name__}{i}" for i, (family, _, _) in enumerate(rows)]


def table(rows):
    return pytest.mark.parametrize(("family", "values", "oracle"), rows, ids=names(rows))


def support(marginal):
    if marginal.period is None:
        return marginal.quantile([1e-13, 1 - 1e-13])
    return evaluate(marginal.centre())[0] + marginal.period * np.array([-0.5, 0.5])


def test_every_family_is_in_the_table():
    listed = {row[0] for row in CIRCULAR + LINEAR} | {m.Marginal, m.Linear}
    assert listed >= {getattr(m, name) for name in m.__all__}


@table(CIRCULAR + LINEAR)
def test_density_integrates_to_one(family, values, oracle):
    marginal = family(*values)
    y = np.linspace(*support(marginal), 200_001)
    assert integrate.simpson(np.exp(marginal.logpdf(y)), x=y) == pytest.approx(1, abs=1e-7)


@pytest.fixture(scope="module", params=CIRCULAR, ids=names(CIRCULAR))
def by_mpmath(request):
    """A marginal, angles that reach into both its tails, and their log-densities and scores."""
    family, values, oracle = request.param
    marginal = family(*values)
    low, high = support(marginal)
    ys = low + (high - low) * np.array([1e-4, 0.2, 0.47, 0.9])
    with mp.workdps(25):
        # Each stretch between the angles is integrated once, and a tail is a sum of stretches.
        stretches = [
            mp.quad(lambda y: oracle(y, *values), mp.linspace(a, b, 3), method="gauss-legendre")
            for a, b in pairwise([low, *ys, high])
        ]
        total = sum(stretches)
        log_densities = [float(mp.log(oracle(y, *values) / total)) for y in ys]
        below = np.array([float(sum(stretches[: i + 1]) / total) for i in range(ys.size)])
        above = np.array([float(sum(stretches[i + 1 :]) / total) for i in range(ys.size)])
    scores = np.where(below < 0.5, stats.norm.ppf(below), stats.norm.isf(above))
    return marginal, ys, log_densities, scores


def test_density_matches_mpmath(by_mpmath):
    marginal, ys, log_densities, _ = by_mpmath
    np.testing.assert_allclose(marginal.logpdf(ys), log_densities, atol=1e-9)


def test_scores_match_mpmath_in_both_tails(by_mpmath):
    marginal, ys, _, scores = by_mpmath
    np.testing.assert_allclose(marginal.scores(ys), scores, rtol=1e-8)


INTO_BOTH_TAILS = np.array([1e-9, 0.1, 0.6, 1 - 1e-7])


@table(LINEAR)
def test_linear_densities_match_scipy(family, values, oracle):
    y = oracle.ppf(INTO_BOTH_TAILS)
    np.testing.assert_allclose(family(*values).logpdf(y), oracle.logpdf(y), rtol=1e-9)


@table(LINEAR)
def test_linear_scores_match_scipy(family, values, oracle):
    scores = family(*values).scores(oracle.ppf(INTO_BOTH_TAILS))
    np.testing.assert_allclose(scores, stats.norm.ppf(INTO_BOTH_TAILS), rtol=1e-7)


@pytest.mark.parametrize("origin", [None, 0.3])
@table(CIRCULAR + LINEAR)
def test_cdf_and_quantile_invert(family, values, oracle, origin):
    marginal, p = family(*values), np.array([1e-6, 0.01, 0.3, 0.5, 0.8, 1 - 1e-6])
    np.testing.assert_allclose(marginal.cdf(marginal.quantile(p, origin), origin), p, rtol=1e-6)


@pytest.mark.parametrize("origin", [None, -0.8])
@table(CIRCULAR + LINEAR)
def test_gradients_equal_differences(family, values, oracle, origin):
    def outputs(y, *parameters):
        start = None if origin is None else pt.constant(np.float64(origin))
        return pt.stack(family(*parameters).transform(y, start))

    assert_gradient(outputs, [0.2, 1.0, 2.0, 3.5, 5.9], *values)


@table(CIRCULAR + LINEAR)
def test_draws_follow_the_density(family, values, oracle):
    marginal = family(*values)
    draws = marginal.quantile(np.random.default_rng(1).random(4000))
    y = np.linspace(*support(marginal), 20_001)
    cdf = integrate.cumulative_trapezoid(np.exp(marginal.logpdf(y)), y, initial=0)
    assert stats.kstest(draws, lambda at: np.interp(at, y, cdf)).pvalue > 0.01


Y_TABLE = np.array([[0.3, 1.2, 2.0], [4.0, 0.9, 5.5]])
FACTORS = np.linspace(0.6, 1, 6)
# The second parameter varies by column, by row, or both. The entries index FACTORS.
LAYOUTS = [np.array([0, 3, 5]), np.array([[0], [5]]), np.arange(6).reshape(2, 3)]


def with_second_scaled(family, values, factor):
    first, second, *others = values
    return family(first, second * factor, *others)


@table(WITH_MEAN + LINEAR[:3])
def test_parameters_broadcast_in_scores(family, values, oracle):
    by_factor = [with_second_scaled(family, values, factor).scores(Y_TABLE) for factor in FACTORS]
    for layout in LAYOUTS:
        scores = with_second_scaled(family, values, FACTORS[layout]).scores(Y_TABLE)
        np.testing.assert_allclose(scores, np.choose(layout, by_factor), rtol=1e-10)


@table(WITH_MEAN + LINEAR[:3])
def test_parameters_broadcast_in_quantiles(family, values, oracle):
    p = Y_TABLE / 6
    for layout in LAYOUTS:
        marginal = with_second_scaled(family, values, FACTORS[layout])
        np.testing.assert_allclose(marginal.cdf(marginal.quantile(p)), p, rtol=1e-8)


@table(WITH_MEAN)
def test_scores_follow_a_rotation_and_ignore_whole_periods(family, values, oracle):
    y = np.array([0.1, 2.2, 4.5])
    marginal = family(*values)
    expected = marginal.scores(y)
    # One graph serves all the examples.
    mu, angles = pt.dscalar(), pt.dvector()
    z, _ = family(mu, *values[1:]).transform(angles)
    scores = Function([mu, angles], [z]).bind()

    @given(turn=st.floats(-7, 7), windings=st.integers(-3, 3))
    def check(turn, windings):
        moved = y + turn + windings * marginal.period
        (rotated,) = scores(np.array(values[0] + turn), moved)
        np.testing.assert_allclose(rotated, expected, atol=1e-9)

    check()


@pytest.fixture(scope="module")
def fifty_digits():
    """The reference table, with our scores and their derivatives by kappa beside it."""
    reference = pd.read_csv(REFERENCE / "vonmises_scores.csv")
    kappa = pt.as_tensor(reference["kappa"].to_numpy())
    z, _ = m.VonMises(0.0, kappa + 0).transform(pt.as_tensor(reference["y_minus_mu"].to_numpy()))
    z, slope = evaluate(z, pt.grad(z.sum(), kappa))
    return reference.assign(our_z=z, our_slope=slope)


def test_von_mises_scores_match_fifty_digit_values(fifty_digits):
    np.testing.assert_allclose(fifty_digits["our_z"], fifty_digits["z"], rtol=1e-9)


def test_von_mises_slopes_match_fifty_digit_values(fifty_digits):
    np.testing.assert_allclose(fifty_digits["our_slope"], fifty_digits["dz_dkappa"], rtol=1e-6)


@pytest.mark.parametrize("kappa", [0.3, 4.0, 9.0, 120.0, 999.0, 1001.0])
def test_von_mises_series_and_quadrature_join_smoothly(kappa):
    x = np.linspace(0, min(3.1, 8 / np.sqrt(kappa)), 25)[1:]

    def density(t):
        return np.exp(kappa * (np.cos(t) - 1))

    def tail(start):
        end = min(np.pi, 20 / np.sqrt(kappa))
        return integrate.quad(density, start, end, epsabs=0, epsrel=1e-12)[0]

    expected = stats.norm.isf(np.array([tail(start) for start in x]) / 2 / tail(0))
    np.testing.assert_allclose(m.VonMises(0, kappa).scores(x), expected, rtol=1e-9)


SCORES = np.array([-5.0, -1.0, 0.0, 0.3, 2.5])
by_windings_and_by_series = pytest.mark.parametrize("scale", [0.05, 0.6, 0.8, 3.0])


@by_windings_and_by_series
def test_wrapped_normal_quantiles_invert_its_scores(scale):
    x, _ = invert_wrapped_normal.run(SCORES, scale)
    np.testing.assert_allclose(m.WrappedNormal(0, scale).scores(x), SCORES, atol=1e-8)


@by_windings_and_by_series
def test_gradient_of_the_wrapped_normal_quantiles(scale):
    assert_gradient(lambda *at: pt.stack(invert_wrapped_normal(*at)), SCORES, scale, rtol=2e-5)


ANGLES = np.array([0.2, 0.6, 3.0, 5.0])
FROM_ORIGIN = (stats.vonmises.cdf(ANGLES, 2, 1) - stats.vonmises.cdf(0.5, 2, 1)) % 1


def test_the_cdf_counts_from_a_fixed_origin():
    np.testing.assert_allclose(m.VonMises(1, 2).cdf(ANGLES, origin=0.5), FROM_ORIGIN, rtol=1e-10)


def test_quantiles_count_from_a_fixed_origin():
    assert gap(m.VonMises(1, 2).quantile(FROM_ORIGIN, origin=0.5), ANGLES).max() < 1e-9


def test_a_peak_too_sharp_for_the_quadrature_is_noticed():
    class OffCentre(m.SineSkewed):
        def log_density(self, x):
            return self.kappa * pt.cos(x - 1)

    assert evaluate(OffCentre(0, 50, 0).quadrature_error())[0] < 1e-9
    assert evaluate(OffCentre(0, 1e5, 0).quadrature_error())[0] > 1e-3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: m.VonMises(0, -1), "kappa must be finite and at least 0"),
        (lambda: m.VonMises(np.nan, 1), "mu must be finite"),
        (lambda: m.WrappedCauchy(0, 1), r"in \[0, 1\)"),
        (lambda: m.VonMisesMixture([0, 1], [1, 1], [0.5, 0.6]), "sum to 1"),
        (lambda: m.Fourier([1, 2], [1]).logpdf(0.0), "as many sines"),
        (lambda: m.VonMises(0), "takes mu, kappa"),
        (lambda: m.Linear(pm.Poisson.dist(2)), "continuous"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
