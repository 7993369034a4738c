"""One table that every marginal passes. A new family needs one row."""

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
from circopula.distributions.backend.evaluate import evaluate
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


def table(rows):
    ids = [f"{row[0].__name__}{i}" for i, row in enumerate(rows)]
    return pytest.mark.parametrize(("family", "values", "oracle"), rows, ids=ids)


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


@table(CIRCULAR)
def test_density_and_both_tails_match_mpmath(family, values, oracle):
    marginal = family(*values)
    low, high = support(marginal)
    with mp.workdps(25):

        def mass(a, b):
            return mp.quad(lambda y: oracle(y, *values), mp.linspace(a, b, 5))

        ys = low + (high - low) * np.array([1e-4, 0.2, 0.47, 0.9])
        below, above = zip(*[(mass(low, y), mass(y, high)) for y in ys], strict=True)
        total = below[2] + above[2]
        density = [float(mp.log(oracle(y, *values) / total)) for y in ys]
        below, above = (np.array([float(p / total) for p in tail]) for tail in (below, above))
    expected = np.where(below < 0.5, stats.norm.ppf(below), stats.norm.isf(above))
    np.testing.assert_allclose(marginal.logpdf(ys), density, atol=1e-9)
    np.testing.assert_allclose(marginal.scores(ys), expected, rtol=1e-8)


@table(LINEAR)
def test_linear_families_match_scipy(family, values, oracle):
    p = np.array([1e-9, 0.1, 0.6, 1 - 1e-7])
    marginal, y = family(*values), oracle.ppf(p)
    np.testing.assert_allclose(marginal.logpdf(y), oracle.logpdf(y), rtol=1e-9)
    np.testing.assert_allclose(marginal.scores(y), stats.norm.ppf(p), rtol=1e-7)


@pytest.mark.parametrize("origin", [None, 0.3])
@table(CIRCULAR + LINEAR)
def test_cdf_and_quantile_invert(family, values, oracle, origin):
    marginal, p = family(*values), np.array([1e-6, 0.01, 0.3, 0.5, 0.8, 1 - 1e-6])
    np.testing.assert_allclose(marginal.cdf(marginal.quantile(p, origin), origin), p, rtol=1e-6)


@pytest.mark.parametrize("origin", [None, -0.8])
@table(CIRCULAR + LINEAR)
def test_gradients(family, values, oracle, origin):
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


@table(WITH_MEAN + LINEAR[:3])
def test_parameters_broadcast(family, values, oracle):
    y = np.array([[0.3, 1.2, 2.0], [4.0, 0.9, 5.5]])
    for shape in [(3,), (2, 1), (2, 3)]:
        second = values[1] * np.linspace(0.6, 1, np.prod(shape)).reshape(shape)
        marginal = family(values[0], second, *values[2:])
        each = zip(y.ravel(), np.broadcast_to(second, y.shape).ravel(), strict=True)
        expected = [family(values[0], value, *values[2:]).scores(at) for at, value in each]
        np.testing.assert_allclose(marginal.scores(y).ravel(), expected, rtol=1e-10)
        np.testing.assert_allclose(marginal.cdf(marginal.quantile(y / 6)), y / 6, rtol=1e-8)


@table(WITH_MEAN)
@given(turn=st.floats(-7, 7), windings=st.integers(-3, 3))
def test_rotation_and_periodicity(family, values, oracle, turn, windings):
    y, marginal = np.array([0.1, 2.2, 4.5]), family(*values)
    rotated = family(values[0] + turn, *values[1:])
    moved = y + turn + windings * marginal.period
    np.testing.assert_allclose(rotated.scores(moved), marginal.scores(y), atol=1e-9)


def test_von_mises_scores_match_fifty_digit_values():
    reference = pd.read_csv(REFERENCE / "vonmises_scores.csv")
    kappa = pt.as_tensor(reference["kappa"].to_numpy())
    z = m.VonMises(0.0, kappa + 0).transform(pt.as_tensor(reference["y_minus_mu"].to_numpy()))[0]
    z, slope = evaluate(z, pt.grad(z.sum(), kappa))
    np.testing.assert_allclose(z, reference["z"], rtol=1e-9)
    np.testing.assert_allclose(slope, reference["dz_dkappa"], rtol=1e-6)


@pytest.mark.parametrize("kappa", [0.3, 4.0, 9.0, 120.0, 999.0, 1001.0])
def test_von_mises_series_and_quadrature_join_smoothly(kappa):
    x = np.linspace(0, min(3.1, 8 / np.sqrt(kappa)), 25)[1:]

    def tail(start):
        shape = lambda t: np.exp(kappa * (np.cos(t) - 1))  # noqa: E731
        return integrate.quad(shape, start, min(np.pi, 20 / np.sqrt(kappa)), epsabs=0, epsrel=1e-12)

    expected = stats.norm.isf([tail(at)[0] / 2 / tail(0)[0] for at in x])
    np.testing.assert_allclose(m.VonMises(0, kappa).scores(x), expected, rtol=1e-9)


@pytest.mark.parametrize("scale", [0.05, 0.6, 0.8, 3.0])
def test_wrapped_normal_quantiles_and_their_gradient(scale):
    z = np.array([-5.0, -1.0, 0.0, 0.3, 2.5])
    x = invert_wrapped_normal.run(z, scale)[0]
    np.testing.assert_allclose(m.WrappedNormal(0, scale).scores(x), z, atol=1e-8)
    assert_gradient(lambda *at: pt.stack(invert_wrapped_normal(*at)), z, scale, rtol=2e-5)


def test_fixed_origin_counts_probability_from_it():
    marginal, y = m.VonMises(1.0, 2.0), np.array([0.2, 0.6, 3.0, 5.0])
    expected = (stats.vonmises.cdf(y, 2, 1) - stats.vonmises.cdf(0.5, 2, 1)) % 1
    np.testing.assert_allclose(marginal.cdf(y, origin=0.5), expected, rtol=1e-10)
    assert gap(marginal.quantile(expected, origin=0.5), y).max() < 1e-9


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
