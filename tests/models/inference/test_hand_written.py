"""`circopula.sample` on models that users write themselves."""

import warnings

import numpy as np
import oracles
import pymc as pm
import pytest
from expectations import tolerating
from helpers import gap, z_score
from scipy import special, stats

import circopula as cc

Y = oracles.ar1_series(3, (8, 5), 6.1, 0.7, 0.4)
GRID = np.linspace(-np.pi, np.pi, 40_001)[1:]
LOGLIK = oracles.ar1_log_likelihoods(Y, GRID, np.array([0.7]), np.array([0.4])).ravel()
QUICK = {"draws": 700, "tune": 200, "chains": 2, "random_seed": 1, "compile": False}
# For checks against the posterior's own sd, to which Monte Carlo error adds little.
ONE_SHORT_CHAIN = QUICK | {"tune": 100, "chains": 1}

MEANS = {
    "circular": (lambda: pm.VonMises("m", 1, 0.5), 0.5 * np.cos(GRID - 1)),
    "cut at zero": (lambda: pm.Uniform("m", 0, 2 * np.pi), 0 * GRID),
    "part of the circle": (
        lambda: pm.Uniform("m", -0.3, 1),
        np.where(abs(GRID - 0.35) < 0.65, 0, -np.inf),
    ),
    "shifted normal": (lambda: pm.Normal("m", -1, 0.5) + 1, stats.norm.logpdf(GRID, 0, 0.5)),
    "oblique": (
        lambda: pm.Normal("a", 0, 0.3) + 0.4 * pm.Normal("b"),
        stats.norm.logpdf(GRID, 0, 0.5),
    ),
}


@pytest.mark.parametrize("name", MEANS)
def test_any_way_of_writing_the_mean_gives_the_exact_posterior(name):
    declare, log_prior = MEANS[name]
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("error", cc.WallWarning)
        mu = pm.Deterministic("mu", declare() + 0)
        cc.CircularCopula("y", cc.VonMises(mu, 0.7), cc.AR1(0.4, 5), observed=Y)
        draws = cc.sample(**QUICK).posterior["mu"]
    for function in (np.cos, np.sin):
        expected = special.softmax(LOGLIK + log_prior) @ function(GRID)
        assert abs(z_score(function(draws), expected)) < 4


def test_the_sampler_is_exact_on_a_posterior_without_walls():
    covariance = np.array([[4, 1.9, 0], [1.9, 1, 0], [0, 0, 1e-4]])
    with pm.Model():
        x = pm.Flat("x", shape=3)
        pm.Potential("normal", -x @ np.linalg.inv(covariance) @ x / 2)
        pm.Gamma("g", 2, 3, shape=14)  # enough coordinates that NUTS works alone
        draws = cc.sample(**QUICK).posterior
    x = draws["x"].to_numpy()
    for i, j in zip(*np.triu_indices(3), strict=True):
        assert abs(z_score(x[..., i] * x[..., j], covariance[i, j])) < 4
    assert abs(z_score(np.log(draws["g"]).mean("g_dim_0"), special.digamma(2) - np.log(3))) < 4


SITE_MEANS = np.random.default_rng(0).vonmises(3.0, 6, size=6)


@pytest.fixture(scope="module")
def hierarchy():
    y = np.vstack(
        [oracles.ar1_series(k, (8, 5), mean, 3, 0.5) for k, mean in enumerate(SITE_MEANS)]
    )
    site = np.repeat(range(6), 8)
    with pm.Model(coords={"site": list("abcdef")}), tolerating("not fully converged"):
        centre = pm.VonMises("centre", 0, 1e-6)
        mu = pm.VonMises("mu", centre, pm.LogNormal("agreement", 1, 1), dims="site")
        marginal = cc.VonMises(mu[site, None], pm.LogNormal("kappa", 0, 2))
        cc.CircularCopula("y", marginal, cc.AR1(pm.Uniform("rho", -1, 1), 5), observed=y)
        return cc.sample(**ONE_SHORT_CHAIN | {"draws": 250})


def test_a_hierarchy_of_means_is_recovered(hierarchy):
    draws = hierarchy.posterior.to_dataset()
    mean, sd = draws.mean(("chain", "draw")), draws.std(("chain", "draw"))
    assert (gap(mean["mu"], SITE_MEANS) < 3.5 * sd["mu"]).all()
    assert gap(mean["centre"], 3) < 0.5


def test_each_mean_of_a_hierarchy_has_its_cells(hierarchy):
    assert set(hierarchy["cells"]["parameter"].values) == {f"mu[{k}]" for k in range(6)}


@pytest.fixture(scope="module", params=["wrapped", "projected"])
def seamless(request):
    """A copula's name, and its posterior for series that were drawn from it with rho = 0.8."""
    name = request.param
    copula = cc.Wrapped(1.5) if name == "wrapped" else name
    truth = cc.CircularCopula.dist(cc.VonMises(1, 1), cc.AR1(0.8, 5), copula=copula, size=30)
    y = pm.draw(truth, random_seed=1, mode="FAST_COMPILE")
    with pm.Model(), tolerating("not fully converged"):
        kernel = cc.AR1(pm.Uniform("rho", -1, 1), 5)
        marginal = cc.VonMises(pm.VonMises("mu", 0, 0.1), 1)
        cc.CircularCopula("y", marginal, kernel, copula=name, observed=y)
        return name, cc.sample(**ONE_SHORT_CHAIN | {"draws": 150}).posterior


def test_seamless_copulas_add_their_variables(seamless):
    name, draws = seamless
    assert {"wrapped": "y_sigma", "projected": "y_radius"}[name] in draws


def test_seamless_copulas_recover_the_correlation(seamless):
    _, draws = seamless
    assert abs(draws["rho"].mean() - 0.8) < 3.5 * draws["rho"].std() < 0.3
