"""What `circopula.sample` returns is a draw of the model as written, and is checked in full."""

import arviz as az
import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from arviz_base import from_dict
from helpers import gap
from scipy import stats

import circopula as cc
from circopula.models.inference.diagnostics import sampler_findings

QUICK = {"tune": 100, "chains": 1, "random_seed": 1, "compile": False}
X = np.random.default_rng(0).normal(size=60)


def headings(mean, slope=0.0):
    y = np.random.default_rng(1).vonmises(slope * X, 8)
    return y - np.angle(np.exp(1j * (y - slope * X)).mean()) + mean


def observe(mean, y, kappa=8.0):
    cc.CircularCopula("y", cc.VonMises(mean, kappa), cc.AR1(0.1, y.size), observed=y)


@pytest.mark.parametrize(
    ("prior", "mean"),
    [
        (lambda: pm.VonMises("mu", 0, 0.1), np.pi),
        (lambda: pm.VonMises("mu", 0, 0.1), -1.0),
        (lambda: pm.Uniform("mu", -np.pi, np.pi), -1.0),
    ],
)
def test_pymcs_own_logp_at_each_draw_is_the_samplers(prior, mean):
    with pm.Model() as model:
        line = pm.Deterministic("line", prior() + pm.Uniform("slope", -np.pi, np.pi) * X)
        observe(line, headings(mean, -0.3), pm.LogNormal("kappa", 2, 1))
        idata = cc.sample(60, **QUICK)
    mu, slope, kappa, line = (
        idata.posterior[n].values[0] for n in ("mu", "slope", "kappa", "line")
    )
    assert gap(mu.mean(), mean) < 0.1 and abs(slope.mean() + 0.3) < 0.1
    np.testing.assert_allclose(line, mu[:, None] + slope[:, None] * X)
    logp = model.compile_logp(mode="FAST_COMPILE")
    values = {
        model.rvs_to_values[rv].name: model.rvs_to_transforms[rv]
        .forward(pt.constant(draws), *rv.owner.inputs)
        .eval(mode="FAST_COMPILE")
        for rv, draws in zip(model.free_RVs, (mu, slope, kappa), strict=True)
    }
    theirs = [logp({name: draws[i] for name, draws in values.items()}) for i in range(60)]
    np.testing.assert_allclose(idata.sample_stats["lp"][0], theirs, atol=1e-7)


def test_in_one_vector_the_angle_is_turned_and_the_slope_is_not():
    with pm.Model():
        # The last has no data but a fraction of it, so its draws fill its range.
        coef = pm.Uniform("coef", -np.pi, np.pi, shape=2, initval=[3.0, 0.0])
        pm.Deterministic("degrees", coef[0] * 180 / np.pi)
        pm.Potential("ends", 5 * (coef[1] / np.pi) ** 2)
        observe(coef[0] + 1e-3 * coef[1] * X, headings(np.pi))
        found = cc.sample(200, **QUICK).posterior
    angle, slope = found["coef"].values[0].T
    assert gap(angle.mean(), np.pi) < 0.05 and angle.std() < 0.1 and abs(angle).max() > np.pi
    assert -np.pi < slope.min() < -2.5 and 2.5 < slope.max() < np.pi
    np.testing.assert_allclose(found["degrees"][0], np.degrees(angle))


def test_an_angle_is_left_alone_if_a_turn_would_change_what_is_derived_from_it():
    with pm.Model():
        mu = pm.VonMises("mu", 0, 0.1)
        pm.Deterministic("leftwards", mu > 0)
        observe(mu, headings(np.pi))
        found = cc.sample(200, **QUICK).posterior
    assert 0.1 < found["leftwards"].mean() < 0.9 and abs(found["mu"]).max() <= np.pi


def tree(draws, energy=None):
    shape, rng = draws.shape[:2], np.random.default_rng(0)
    sample_stats = {"diverging": np.zeros(shape, bool), "n_steps": np.ones(shape, int)}
    sample_stats["energy"] = rng.normal(size=shape) if energy is None else energy
    return from_dict({"posterior": {"x": draws}, "sample_stats": sample_stats})


@pytest.mark.parametrize("stuck", [(0, 1), (7, 13), (14, 19)])
def test_one_stuck_element_among_many_is_named(stuck):
    draws = np.random.default_rng(1).normal(size=(2, 200, 15, 20))
    draws[0, :, *stuck] += 10
    (finding,) = sampler_findings(tree(draws), ["x"])
    assert finding.serious and f"for x{list(stuck)}" in finding.text


def test_a_low_bfmi_is_reported_as_arviz_computes_it():
    rng = np.random.default_rng(1)
    idata = tree(rng.normal(size=(2, 2000)), rng.normal(size=(2, 2000)).cumsum(axis=1))
    (finding,) = sampler_findings(idata, ["x"])
    assert f"BFMI is {float(az.bfmi(idata)['energy'].min()):.2f}" in finding.text
    assert not sampler_findings(tree(rng.normal(size=(2, 2000))), ["x"])


@pytest.mark.parametrize("given", [{"max_treedepth": 1}, {"nuts": {"max_treedepth": 1}}])
def test_the_tree_depth_is_obeyed_and_its_saturation_reported(given):
    with pm.Model(), pytest.warns(cc.FitWarning) as caught:
        pm.Normal("x", shape=20)
        stats = cc.sample(50, **QUICK, **given).sample_stats
    assert stats["n_steps"].max() == 1
    assert any("maximum tree depth" in str(warning.message) for warning in caught)


def test_a_failing_extra_does_not_cost_the_draws():
    with pm.Model(), pytest.warns(cc.FitWarning, match="log_likelihood could not be computed"):
        pm.Normal("y", pm.Normal("x"), observed=0.0)
        wanted = {"log_likelihood": ["z"], "log_prior": True}
        idata = cc.sample(20, **QUICK, idata_kwargs=wanted, compute_convergence_checks=False)
    assert idata.posterior["x"].size == 20 and "log_prior" in idata


def test_each_angle_given_the_others_is_a_ratio_of_joint_densities():
    y = oracles.ar1_series(0, (5, 4), 1.0, 3.0, 0.5)
    y[2, 1] = np.nan
    with pm.Model():
        cc.CircularCopula("y", cc.VonMises(1, 3), cc.AR1(pm.Uniform("rho", -1, 1), 4), observed=y)
        idata = from_dict({"posterior": {"rho": np.array([[0.2, 0.6]])}})
        by_angle, by_series = cc.log_likelihood(idata, by="angle"), cc.log_likelihood(idata)

    def joint(row, rho):
        at, law = np.flatnonzero(~np.isnan(row)), stats.vonmises(3, 1)
        centred = 1 + (row[at] - 1 + np.pi) % (2 * np.pi) - np.pi
        z, matrix = stats.norm.ppf(law.cdf(centred)), rho ** abs(at - at[:, None])
        copula = stats.multivariate_normal(cov=matrix).logpdf(z) - stats.norm.logpdf(z).sum()
        return copula + law.logpdf(centred).sum()

    for draw, rho in enumerate((0.2, 0.6)):
        expected = [
            joint(y[i], rho) - joint(np.where(np.arange(4) == k, np.nan, y[i]), rho)
            for i, k in np.argwhere(~np.isnan(y))
        ]
        np.testing.assert_allclose(by_angle[0, draw], expected, atol=1e-7)
        np.testing.assert_allclose(by_series[0, draw], [joint(row, rho) for row in y], atol=1e-7)
