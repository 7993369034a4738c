"""The projected copula's offset and its predictive law."""

import mpmath
import numpy as np
import pytensor.tensor as pt
import pytest
from helpers import assert_gradient
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import circopula as cc
from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.copulas.projected import offset as offset_cdf
from circopula.distributions.copulas.projected.law import ProjectedLaw
from circopula.distributions.joint import Joint
from circopula.distributions.numerics import radial

OFFSET = np.array([0.9, -0.6])
MARGINAL = cc.VonMises(1, 1.5)


@pytest.mark.parametrize("d", [-30, -4.1, -3.9, 0, 2, 8.4, 8.6, 300])
def test_the_tilted_moments_match_mpmath(d):
    with mpmath.workdps(30):
        ends = [0, 1 / -d, 60 / -d] if d < 0 else [max(d - 12, 0), d + 1, d + 12]
        top = mpmath.npdf(min(d, 0))
        m1, m2, m3 = (
            mpmath.quad(lambda x, k=k: x**k * mpmath.npdf(x - d) / top, ends) for k in (1, 2, 3)
        )
        expected = [mpmath.log(m1 * top), m2 / m1, m3 / m1 - (m2 / m1) ** 2]
    moments = [radial.log_mass(float(d)), *radial.tilted(float(d))[1:]]
    np.testing.assert_allclose(moments, np.array(expected, float), rtol=1e-8)


OFFSETS = np.array([(0.0, 0.0), (0.9, -0.6), (-3.0, 2.0)])
SHARES = np.array([0.02, 0.3, 0.9])


@pytest.mark.parametrize("offset", OFFSETS)
def test_the_offsets_quantiles_and_cdf_match_a_double_integral(offset):
    theta = offset_cdf.quantile.run(SHARES, offset)[0]

    def density(r, t):
        return r * np.exp(-(abs(r * np.exp(1j * t) - complex(*offset)) ** 2) / 2) / (2 * np.pi)

    expected = [integrate.dblquad(density, -np.pi, end, 0, 14)[0] for end in theta]
    np.testing.assert_allclose([SHARES, offset_cdf.cdf.run(theta, offset)], [expected] * 2, 1e-6)


@pytest.mark.parametrize("offset", OFFSETS)
def test_the_gradient_of_the_offsets_quantiles(offset):
    assert_gradient(lambda u, m: offset_cdf.quantile(u, m)[0], SHARES, offset, rtol=1e-5)


@pytest.fixture
def law():
    """With unequal variances and a covariance."""
    parts = [np.array([value]) for value in (-1.0, 0.3, 0.5, 0.8, 0.9, 1.0)]
    return ProjectedLaw(*parts, OFFSET[None])


def test_a_laws_density_integrates_to_its_cdf(law):
    z = np.linspace(-6, 6, 4001)[:, None]
    density = np.exp(law.log_ratio(z)) * stats.norm.pdf(z)
    integral = integrate.cumulative_trapezoid(density, z, axis=0)
    np.testing.assert_allclose(integral, law.cdf(z)[1:], atol=1e-5)


def test_a_laws_draws_have_its_cdf(law):
    draws = law.draw(np.random.default_rng(0), 5000)
    assert stats.kstest(law.cdf(draws).ravel(), "uniform").pvalue > 0.01


def pair(radius=None, mu=1.0):
    return Joint(cc.VonMises(mu, 1.5), cc.AR1(0.8, 2), cc.Projected(radius, offset=OFFSET))


def test_with_an_offset_the_density_is_the_integral_over_radii():
    y, radius = np.array([[0.3, 1.0], [2.0, -2.5], [1.0, np.nan]]), pt.dvector()
    exact = Function([radius], [pair(pt.tile(radius, (3, 1))).logp(pt.constant(y))]).bind()
    nodes, weights = np.polynomial.legendre.leggauss(24)
    radii, total = 3.5 * (nodes + 1), 0.0
    weights = 3.5 * weights * stats.rayleigh.pdf(radii)
    for i, j in np.ndindex(24, 24):
        total += weights[i] * weights[j] * np.exp(exact(radii[[i, j]])[0])
    np.testing.assert_allclose(evaluate(pair().logp(pt.constant(y)))[0], np.log(total), atol=0.01)


def test_with_an_offset_one_angle_keeps_its_marginal():
    (logp,) = evaluate(pair().logp(pt.constant(np.array([1.0, np.nan]))))
    assert logp == pytest.approx(MARGINAL.logpdf(1.0))


def test_draws_with_an_offset_have_the_marginal_and_the_conditional_law():
    noise = pt.constant(np.random.default_rng(0).normal(size=(2, 4000, 2)))
    y = evaluate(pair().from_noise(noise))[0]
    dist = cc.CircularCopula.dist(MARGINAL, cc.AR1(0.8, 2), copula=cc.Projected(offset=OFFSET))
    later = cc.conditional(dist, y * [1, np.nan], at=[1]).cdf(y[:, 1:])
    for uniform in (MARGINAL.cdf(y[:, 0]), later.ravel()):
        assert stats.kstest(uniform, "uniform").pvalue > 0.01


@given(st.floats(-10, 10))
def test_rotation_leaves_the_likelihood_alone(turn):
    y = np.array([[0.3, 1.0], [2.0, -2.5]])
    turned, plain = evaluate(
        pair(mu=1 + turn).logp(pt.constant(y + turn)), pair().logp(pt.constant(y))
    )
    np.testing.assert_allclose(turned, plain, atol=1e-7)


def test_the_gradient_with_an_offset_and_rounding():
    y = np.array([[0.3, 0.3, np.nan, 0.9, -2.4]])

    def logp(mu, kappa, rho, offset):
        copula = cc.Projected(offset=offset)
        return Joint(cc.VonMises(mu, kappa), cc.AR1(rho, 5), copula, None, 0.3).logp(pt.constant(y))

    assert_gradient(logp, 0.5, 1.2, 0.8, OFFSET, rtol=1e-4)
