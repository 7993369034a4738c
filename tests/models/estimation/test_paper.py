"""The paper's numbers, on its real data."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import PAPER, gap, moment_z_scores, paper_models, reference

import circopula as cc
from circopula.case_studies import data
from circopula.case_studies.sandhoppers import wide_step_errors

both = pytest.mark.parametrize("study", ["sandhoppers", "adriatic"])


@pytest.fixture(scope="module")
def models(data_dir):
    return paper_models()


@pytest.fixture(scope="module")
def maxima(models):
    return {study: model.fit_mle() for study, model in models.items()}


@pytest.fixture(scope="module", params=["sandhoppers", "adriatic"])
def flat_priors(request, models):
    """A study's name, and its model with flat priors."""
    return request.param, models[request.param].replace(priors="flat")


@pytest.fixture(scope="module")
def sandhopper_posterior(models):
    return models["sandhoppers"].sample(random_seed=1)


def published(study):
    return {name: value for name, (value, _) in reference(study, "published").items()}


@both
def test_log_likelihood_at_the_published_values(models, study):
    loglik = models[study].loglik(published(study))
    assert loglik == pytest.approx(PAPER[study]["loglik_at_published"], abs=1e-6)


@both
def test_a_local_fit_gives_the_published_estimates_and_errors(models, study):
    start = {name: value - 0.05 for name, value in published(study).items()}
    fit = models[study].fit_mle(start=start)
    errors = fit.std_errors
    if study == "sandhoppers":
        # The published error of mu comes from differences that reach across a wall.
        assert errors["mu"] == pytest.approx(0.0383, abs=1e-4)
        wide = wide_step_errors(models[study], fit)
        expected = {name: error for name, (_, error) in reference(study, "local_maximum").items()}
        assert wide == pytest.approx(expected, abs=2e-5)
        errors["mu"] = wide["mu"]
    for name, (value, error) in reference(study, "published").items():
        assert (fit.estimates[name], errors[name]) == pytest.approx((value, error), abs=1e-3)


def test_the_search_finds_the_best_sandhopper_maximum_and_the_runners_up(maxima):
    fit, expected = maxima["sandhoppers"], PAPER["sandhoppers"]
    assert {n: fit.estimates[n] for n in published("sandhoppers")} == pytest.approx(
        reference("sandhoppers", "best_maximum"), abs=2e-5
    )
    heights = [expected["best_maximum"]["loglik"], *expected["next_maxima_loglik"]]
    np.testing.assert_allclose(fit.modes["loglik"][:5], heights, atol=1e-4)
    cell = np.degrees(fit.modes.loc[0, ["cell_lower", "cell_upper"]].to_numpy(dtype=float))
    np.testing.assert_allclose(cell, expected["best_maximum"]["cell_deg"], atol=1e-6)


def test_beside_a_wall_the_profile_interval_replaces_walds(maxima):
    fit = maxima["sandhoppers"]
    table = fit.intervals()
    assert table["wald_misleads"].to_dict() == {
        "mu": True,
        "kappa": False,
        "log_kappa": False,
        "rho": False,
    }
    assert fit.profile("mu", [table.loc["mu", "upper"]]).iloc[0] == pytest.approx(
        fit.loglik - 1.9207, abs=2e-3
    )


def test_the_search_finds_both_adriatic_summits_of_one_cell(maxima):
    modes = maxima["adriatic"].modes
    assert modes["loglik"][0] == pytest.approx(
        PAPER["adriatic"]["best_maximum"]["loglik"], abs=1e-6
    )
    assert modes["loglik"][1] == pytest.approx(-6.5, abs=0.05) and gap(modes["mu"][1], -1.4) < 0.05
    assert modes["cell_lower"][0] == pytest.approx(modes["cell_lower"][1])


def test_flat_priors_make_the_map_the_mle(flat_priors):
    _, flat = flat_priors
    assert flat.fit_map().estimates == pytest.approx(flat.fit_mle().estimates, abs=1e-5)


def test_pymcs_own_map_under_flat_priors_is_the_local_mle(flat_priors):
    study, flat = flat_priors
    start = published(study)
    if study == "adriatic":
        start["log_decay"] = np.log(start.pop("decay"))
    with flat.pymc_model, pytest.warns(cc.WallWarning, match="local optimiser"):
        warnings.simplefilter("ignore", FutureWarning)
        of_pymc = pm.find_MAP(
            initvals=start, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    local = flat.fit_mle(start=start).estimates
    assert {name: float(of_pymc[name]) for name in start} == pytest.approx(
        {n: local[n] for n in start}, abs=1e-3
    )


def test_the_sandhopper_posterior_matches_quadrature(sandhopper_posterior):
    z_scores = moment_z_scores(sandhopper_posterior, reference("sandhoppers", "posterior"))
    assert max(map(abs, z_scores.values())) < 3.5


def test_the_sandhopper_chains_converge(sandhopper_posterior):
    table = sandhopper_posterior.summary()
    assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() >= 400
    assert not sandhopper_posterior.idata.sample_stats["diverging"].any()


def test_the_sandhopper_posterior_works_in_arviz(sandhopper_posterior):
    fit = sandhopper_posterior
    table = fit.summary()
    assert float(az.summary(fit.idata, round_to=6).loc["mu", "mean"]) == pytest.approx(
        table.loc["mu", "mean"], abs=1e-4
    )
    assert az.loo(fit.idata).n_data_points == 72


def test_kriging_matches_the_reference(models):
    angles, sites, *_ = data.currents()
    values, expected = published("adriatic"), PAPER["adriatic"]["kriging_at_published"]
    scaled = models["adriatic"].specification.angles.layout.sites.points
    marginal = cc.VonMises(values["mu"], np.exp(values["log_kappa"]))
    dist = cc.CircularCopula.dist(marginal, cc.Exponential(scaled, values["decay"]))
    new = (np.array([row["site_km"] for row in expected]) - sites.mean(axis=0)) / sites.std(
        axis=0, ddof=1
    )
    arc = cc.conditional(dist, angles, at=new).arc()
    for end in ("lower", "median", "upper"):
        assert gap(arc[end], [row[end] for row in expected]).max() < 1e-5


def test_kriging_at_the_sites_returns_the_observations(models, maxima):
    angles, *_ = data.currents()
    scaled = models["adriatic"].specification.angles.layout.sites.points
    again = maxima["adriatic"].predict(scaled, draws=0)
    assert gap(again["median"], angles).max() < 1e-8 and again["arc_length"].max() < 1e-5


def test_a_chosen_origin_reaches_its_maximum(models):
    auto = models["sandhoppers"].replace(origin="auto").fit_mle()
    assert auto.loglik == pytest.approx(-395.3, abs=0.05) and auto.n_parameters == 4


def test_the_wrapped_copula_reaches_its_maximum(models):
    assert models["sandhoppers"].replace(copula="wrapped").fit_mle().loglik >= -348.2
