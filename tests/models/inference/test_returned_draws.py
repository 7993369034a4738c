"""What `circopula.sample` returns is a draw of the model as written, and is checked in full."""

import arviz as az
import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from arviz_base import from_dict
from expectations import expecting, tolerating
from helpers import gap
from scipy import stats

import circopula as cc
from circopula.models.inference.diagnostics import sampler_findings

QUICK = {"tune": 100, "chains": 1, "random_seed": 1, "compile": False}
FEW_DRAWS = "not fully converged"
X = np.random.default_rng(0).normal(size=60)


def headings(mean, slope=0.0):
    """Angles along `X`, whose residuals about the slope have exactly this mean direction."""
    y = np.random.default_rng(1).vonmises(slope * X, 8)
    return y - np.angle(np.exp(1j * (y - slope * X)).mean()) + mean


def observe(mean, y, kappa=8.0):
    cc.CircularCopula("y", cc.VonMises(mean, kappa), cc.AR1(0.1, y.size), observed=y)


REGRESSIONS = {
    "von Mises prior, at its cut": (lambda: pm.VonMises("mu", 0, 0.1), np.pi),
    "von Mises prior": (lambda: pm.VonMises("mu", 0, 0.1), -1.0),
    "uniform prior": (lambda: pm.Uniform("mu", -np.pi, np.pi), -1.0),
}


@pytest.fixture(scope="module", params=REGRESSIONS)
def regression(request):
    """The true intercept, a model of a line whose true slope is −0.3, and its tree."""
    prior, mean = REGRESSIONS[request.param]
    with pm.Model() as model, expecting(FEW_DRAWS):
        line = pm.Deterministic("line", prior() + pm.Uniform("slope", -np.pi, np.pi) * X)
        observe(line, headings(mean, -0.3), pm.LogNormal("kappa", 2, 1))
        return mean, model, cc.sample(60, **QUICK)


def first_chain(idata, name):
    return idata.posterior[name].values[0]


def test_a_line_is_recovered(regression):
    mean, _, idata = regression
    assert gap(first_chain(idata, "mu").mean(), mean) < 0.1
    assert abs(first_chain(idata, "slope").mean() + 0.3) < 0.1


def test_a_deterministic_follows_from_the_returned_draws(regression):
    _, _, idata = regression
    mu, slope, line = (first_chain(idata, name) for name in ("mu", "slope", "line"))
    np.testing.assert_allclose(line, mu[:, None] + slope[:, None] * X)


def test_pymcs_own_logp_at_each_draw_is_the_samplers(regression):
    _, model, idata = regression
    unconstrained = {}
    for rv in model.free_RVs:
        draws = pt.constant(first_chain(idata, rv.name))
        graph = model.rvs_to_transforms[rv].forward(draws, *rv.owner.inputs)
        unconstrained[model.rvs_to_values[rv].name] = graph.eval(mode="FAST_COMPILE")
    logp = model.compile_logp(mode="FAST_COMPILE")
    theirs = [logp({name: draws[i] for name, draws in unconstrained.items()}) for i in range(60)]
    np.testing.assert_allclose(idata.sample_stats["lp"][0], theirs, atol=1e-7)


@pytest.fixture(scope="module")
def angle_and_slope():
    """The posterior of one vector, which holds an angle at the prior's cut and then a slope."""
    with pm.Model(), tolerating(FEW_DRAWS):
        coef = pm.Uniform("coef", -np.pi, np.pi, shape=2, initval=[3.0, 0.0])
        pm.Deterministic("degrees", coef[0] * 180 / np.pi)
        # The data hardly bear on the slope, so its draws fill its range, and crowd at both ends.
        pm.Potential("ends", 5 * (coef[1] / np.pi) ** 2)
        observe(coef[0] + 1e-3 * coef[1] * X, headings(np.pi))
        return cc.sample(200, **QUICK).posterior


def test_in_one_vector_the_angle_is_turned(angle_and_slope):
    angle = angle_and_slope["coef"].values[0, :, 0]
    assert gap(angle.mean(), np.pi) < 0.05
    assert angle.std() < 0.1
    assert abs(angle).max() > np.pi


def test_in_one_vector_the_slope_is_not_turned(angle_and_slope):
    slope = angle_and_slope["coef"].values[0, :, 1]
    assert -np.pi < slope.min() < -2.5
    assert 2.5 < slope.max() < np.pi


def test_a_deterministic_is_turned_with_its_angle(angle_and_slope):
    angle = angle_and_slope["coef"].values[0, :, 0]
    np.testing.assert_allclose(angle_and_slope["degrees"][0], np.degrees(angle))


def test_an_angle_is_left_alone_if_a_turn_would_change_what_is_derived_from_it():
    with pm.Model():
        mu = pm.VonMises("mu", 0, 0.1)
        pm.Deterministic("leftwards", mu > 0)
        observe(mu, headings(np.pi))
        draws = cc.sample(200, **QUICK).posterior
    assert 0.1 < draws["leftwards"].mean() < 0.9
    assert abs(draws["mu"]).max() <= np.pi


def tree(draws, energy=None):
    shape = draws.shape[:2]
    rng = np.random.default_rng(0)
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


def test_independent_draws_have_no_finding():
    rng = np.random.default_rng(1)
    assert not sampler_findings(tree(rng.normal(size=(2, 2000))), ["x"])


@pytest.mark.parametrize("options", [{"max_treedepth": 1}, {"nuts": {"max_treedepth": 1}}])
def test_the_tree_depth_is_obeyed_and_its_saturation_reported(options):
    with pm.Model(), expecting("maximum tree depth", FEW_DRAWS):
        pm.Normal("x", shape=20)
        sample_stats = cc.sample(50, **QUICK, **options).sample_stats
    assert sample_stats["n_steps"].max() == 1


def test_a_failing_extra_does_not_cost_the_draws():
    with pm.Model(), expecting("log_likelihood could not be computed"):
        pm.Normal("y", pm.Normal("x"), observed=0.0)
        wanted = {"log_likelihood": ["z"], "log_prior": True}
        idata = cc.sample(20, **QUICK, idata_kwargs=wanted, compute_convergence_checks=False)
    assert idata.posterior["x"].size == 20 and "log_prior" in idata


GAPPY = oracles.ar1_series(0, (5, 4), 1.0, 3.0, 0.5)
GAPPY[2, 1] = np.nan
RHOS = (0.2, 0.6)


def log_likelihood_at_rhos(**options):
    """Of `GAPPY`, with a draw for each of `RHOS`."""
    with pm.Model():
        kernel = cc.AR1(pm.Uniform("rho", -1, 1), 4)
        cc.CircularCopula("y", cc.VonMises(1, 3), kernel, observed=GAPPY)
        idata = from_dict({"posterior": {"rho": np.array([RHOS])}})
        return cc.log_likelihood(idata, **options)[0]


def joint_log_density(series, rho):
    times = np.flatnonzero(~np.isnan(series))
    marginal = stats.vonmises(3, 1)
    centred = 1 + (series[times] - 1 + np.pi) % (2 * np.pi) - np.pi
    z = stats.norm.ppf(marginal.cdf(centred))
    correlations = rho ** abs(times - times[:, None])
    copula = stats.multivariate_normal(cov=correlations).logpdf(z) - stats.norm.logpdf(z).sum()
    return copula + marginal.logpdf(centred).sum()


def test_each_series_has_its_joint_density():
    expected = [[joint_log_density(series, rho) for series in GAPPY] for rho in RHOS]
    np.testing.assert_allclose(log_likelihood_at_rhos(), expected, atol=1e-7)


def test_each_angle_given_the_others_is_a_ratio_of_joint_densities():
    def conditional(series, time, rho):
        others = series.copy()
        others[time] = np.nan
        return joint_log_density(series, rho) - joint_log_density(others, rho)

    observed = np.argwhere(~np.isnan(GAPPY))
    expected = [[conditional(GAPPY[i], time, rho) for i, time in observed] for rho in RHOS]
    np.testing.assert_allclose(log_likelihood_at_rhos(by="angle"), expected, atol=1e-7)
