"""The marginal with calms, and the paced kernel, against SciPy and a dense matrix."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import circopula as cc
from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.kernels.paced import Paced
from circopula.distributions.marginals.calms import WITH_CALMS

SCIPY = {cc.Weibull: stats.weibull_min, cc.Gamma: stats.gamma, cc.LogNormal: stats.lognorm}
SPEEDS = np.array([0.01, 2.0, 11.0])
CALM = 0.1

every_family = pytest.mark.parametrize("family", SCIPY)


def with_calms(family):
    return WITH_CALMS[family](1.7, 3.0, CALM)


def without_calms(family):
    return SCIPY[family](1.7, scale=3.0)


@every_family
def test_the_cdf_starts_at_the_share_of_calms(family):
    expected = CALM + (1 - CALM) * without_calms(family).cdf(SPEEDS)
    np.testing.assert_allclose(with_calms(family).cdf(SPEEDS), expected)


@every_family
def test_a_calm_is_a_mass_at_zero(family):
    expected = [CALM, *(1 - CALM) * without_calms(family).pdf(SPEEDS)]
    np.testing.assert_allclose(np.exp(with_calms(family).logpdf([0, *SPEEDS])), expected)


@every_family
def test_quantiles_are_zero_among_the_calms_and_invert_the_cdf_above(family):
    marginal = with_calms(family)
    quantiles = marginal.quantile([0.09, *marginal.cdf(SPEEDS)])
    np.testing.assert_allclose(quantiles, [0, *SPEEDS], rtol=1e-6)


@every_family
def test_a_calm_has_the_mean_score_of_all_calms(family):
    expected = stats.truncnorm.mean(-np.inf, stats.norm.ppf(CALM))
    assert with_calms(family).scores(0.0) == pytest.approx(expected)


RNG = np.random.default_rng(0)
SCORES = RNG.normal(size=12)
ANGLES = RNG.vonmises(0, 3, 12)


@pytest.fixture
def paced():
    return Paced(cc.AR1(0.8, 12), np.arange(12.0), 0.7, SCORES)


@pytest.fixture
def exponential():
    """The same kernel, written on the paced one's clock."""
    clock = np.append(0, np.exp(-0.7 * SCORES[:-1]).cumsum())
    return cc.Exponential(clock, -np.log(0.8))


def test_a_paced_kernel_is_an_exponential_one_on_its_own_clock(paced, exponential):
    np.testing.assert_allclose(paced.matrix(), exponential.matrix())


@pytest.mark.parametrize("copula", ["gaussian", "projected"])
def test_a_paced_kernel_has_the_likelihood_of_that_exponential_one(paced, exponential, copula):
    def logp(kernel):
        dist = cc.CircularCopula.dist(cc.VonMises(0, 2), kernel, copula=copula)
        return evaluate(pm.logp(dist, ANGLES))[0]

    assert logp(paced) == pytest.approx(logp(exponential), abs=1e-5)
