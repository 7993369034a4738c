"""`circopula.sample` on models that users write themselves."""

import warnings

import numpy as np
import oracles
import pymc as pm
import pytest
from helpers import gap, z_score
from scipy import special, stats

import circopula as cc

Y = oracles.ar1_series(3, (8, 5), 6.1, 0.7, 0.4)
GRID = np.linspace(-np.pi, np.pi, 40_001)[1:]
LOGLIK = oracles.ar1_log_likelihoods(Y, GRID, np.array([0.7]), np.array([0.4])).ravel()
QUICK = {"draws": 700, "tune": 200, "chains": 2, "random_seed": 1, "compile": False}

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
        assert (
            abs(z_score(function(draws), special.softmax(LOGLIK + log_prior) @ function(GRID))) < 4
        )


def test_the_sampler_is_exact_on_a_posterior_without_walls():
    covariance = np.array([[4, 1.9, 0], [1.9, 1, 0], [0, 0, 1e-4]])
    with pm.Model():
        x = pm.Flat("x", shape=3)
        pm.Potential("normal", -x @ np.linalg.inv(covariance) @ x / 2)
        pm.Gamma("g", 2, 3, shape=14)  # enough coordinates that NUTS works alone
        found = cc.sample(**QUICK).posterior
    x = found["x"].to_numpy()
    for i, j in zip(*np.triu_indices(3), strict=True):
        assert abs(z_score(x[..., i] * x[..., j], covariance[i, j])) < 4
    assert abs(z_score(np.log(found["g"]).mean("g_dim_0"), special.digamma(2) - np.log(3))) < 4


def test_a_hierarchy_of_means_is_recovered():
    means = np.random.default_rng(0).vonmises(3.0, 6, size=6)
    y, site = (
        np.vstack([oracles.ar1_series(k, (8, 5), m, 3, 0.5) for k, m in enumerate(means)]),
        np.repeat(range(6), 8),
    )
    with pm.Model(coords={"site": list("abcdef")}):
        mu = pm.VonMises(
            "mu", pm.VonMises("centre", 0, 1e-6), pm.LogNormal("agreement", 1, 1), dims="site"
        )
        marginal = cc.VonMises(mu[site, None], pm.LogNormal("kappa", 0, 2))
        cc.CircularCopula("y", marginal, cc.AR1(pm.Uniform("rho", -1, 1), 5), observed=y)
        idata = cc.sample(**QUICK | {"draws": 250})
    found = idata.posterior.to_dataset()
    mean, sd = found.mean(("chain", "draw")), found.std(("chain", "draw"))
    assert (gap(mean["mu"], means) < 3.5 * sd["mu"]).all() and gap(mean["centre"], 3) < 0.5
    assert set(idata["cells"]["parameter"].values) == {f"mu[{k}]" for k in range(6)}


@pytest.mark.parametrize(("copula", "added"), [("wrapped", "y_sigma"), ("projected", "y_radius")])
def test_seamless_copulas_add_their_variables_and_recover_the_correlation(copula, added):
    own = cc.Wrapped(1.5) if copula == "wrapped" else copula
    truth = cc.CircularCopula.dist(cc.VonMises(1, 1), cc.AR1(0.8, 5), copula=own, size=30)
    with pm.Model():
        kernel, y = (
            cc.AR1(pm.Uniform("rho", -1, 1), 5),
            pm.draw(truth, random_seed=1, mode="FAST_COMPILE"),
        )
        cc.CircularCopula(
            "y", cc.VonMises(pm.VonMises("mu", 0, 0.1), 1), kernel, copula=copula, observed=y
        )
        found = cc.sample(**QUICK | {"draws": 150, "tune": 100}).posterior
    assert added in found and abs(found["rho"].mean() - 0.8) < 3.5 * found["rho"].std() < 0.3
