"""Inference when many cells, several means or a chosen origin matter."""

import json

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from expectations import expecting
from helpers import REFERENCE, gap, moment_z_scores, quadrature_z_scores, z_score
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import circopula as cc

MANY = json.loads((REFERENCE / "many_cells.json").read_text(encoding="utf-8"))
SERIES = oracles.ar1_series(1, (15, 5), 1.0, 1.5, 0.6)


@pytest.fixture(scope="module")
def many():
    return cc.TimeSeriesModel(pd.read_csv(REFERENCE / "many_cells.csv"))


@pytest.fixture(scope="module")
def base():
    return cc.TimeSeriesModel(SERIES).fit_mle()


@pytest.fixture(scope="module")
def many_posterior(many):
    return many.sample(random_seed=1)


@pytest.fixture(scope="module")
def many_maximum(many):
    return many.fit_mle()


@pytest.mark.short_calibration
def test_many_cells_posterior_has_the_reference_moments(many_posterior):
    z_scores = moment_z_scores(many_posterior, MANY["posterior_mean_sd"])
    assert max(map(abs, z_scores.values())) < 3.5


@pytest.mark.short_calibration
def test_many_cells_posterior_has_the_reference_masses(many_posterior):
    cells = many_posterior.cells[:5]
    assert (abs(cells["mass"] - MANY["largest_cell_masses"]) < 3.5 * cells["mcse"]).all()
    assert many_posterior.mass_left_out < 0.005


@pytest.mark.short_calibration
def test_many_cells_are_sampled_without_divergences(many_posterior):
    assert not many_posterior.idata.sample_stats["diverging"].any()


def test_many_cells_maximum_is_the_highest(many_maximum):
    assert many_maximum.loglik >= MANY["best_loglik"]


def test_many_cells_maximum_says_that_it_is_against_a_wall(many_maximum):
    assert np.isnan(many_maximum.std_errors["mu"])
    assert "against a wall" in repr(many_maximum.summary())


def test_the_interval_of_the_mean_spans_many_cells(many_maximum):
    lower, upper = many_maximum.intervals().loc["mu", ["lower", "upper"]]
    assert upper - lower > 1


@pytest.fixture(scope="module", params=[(1, 0.7, -0.6), (2, 1.0, 0.85)], ids=["weak", "strong"])
def integrated(request):
    """A seed, a model of simulated series, and what `oracles.ar1_posterior` says of them."""
    seed, kappa, rho = request.param
    y = oracles.ar1_series(seed, (8, 5), 2.0, kappa, rho)
    return seed, cc.TimeSeriesModel(y), oracles.ar1_posterior(y)


def test_the_posterior_matches_quadrature(integrated):
    seed, model, (means, masses, _) = integrated
    assert abs(quadrature_z_scores(model.sample(random_seed=seed), means, masses)).max() < 4


def test_the_maximum_is_as_high_as_any_node_of_the_quadrature(integrated):
    _, model, (_, _, highest) = integrated
    assert model.fit_mle().loglik >= highest - 1e-6


@pytest.mark.parametrize("new_data", [False, True])
def test_the_compiled_density_is_the_interpreted_one(many, new_data):
    model = many.with_angles(many.table[::-1] + 0.3) if new_data else many
    objective = model.specification.objective("posterior")
    x = np.array([3.0, 0.2, 0.4])
    expected_value, expected_gradient = objective(x)
    gradient = np.empty(3)
    assert objective.compiled()(x, gradient) == pytest.approx(expected_value, rel=1e-12)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-9)


def test_the_pymc_model_of_new_angles_holds_them(many):
    other = many.with_angles(many.table[::-1] + 0.3)
    assert other.pymc_model["angles"].get_value()[0, 0] == many.table[-1, 0] + 0.3


def test_seeds_repeat_whatever_the_number_of_cores(many):
    one, two = (
        many.sample(50, tune=50, cores=cores, random_seed=3).tree["posterior"] for cores in (1, 2)
    )
    assert one.equals(two)


@settings(max_examples=5)
@given(st.floats(-7, 7))
def test_rotation_turns_the_mean_and_the_predictions_alone(base, turn):
    fit = base.model.with_angles(SERIES + turn).fit_mle()
    assert fit.loglik == pytest.approx(base.loglik, abs=1e-7)
    assert gap(fit.estimates["mu"], base.estimates["mu"] + turn) < 1e-5
    assert fit.estimates["rho"] == pytest.approx(base.estimates["rho"], abs=1e-5)
    turned, plain = fit.predict(ahead=2, draws=0), base.predict(ahead=2, draws=0)
    assert gap(turned["lower"], plain["lower"] + turn).max() < 1e-4
    np.testing.assert_allclose(turned["arc_length"], plain["arc_length"], atol=1e-4)


@pytest.mark.parametrize(("units", "turn"), [("degrees", 360), ("hours", 24)])
def test_units_scale_the_answers(base, units, turn):
    scale = turn / (2 * np.pi)
    fit = cc.TimeSeriesModel(SERIES * scale, units=units).fit_mle()
    assert fit.loglik == pytest.approx(base.loglik)
    assert fit.estimates["mu"] == pytest.approx(base.estimates["mu"] * scale, rel=1e-5)
    assert fit.std_errors["mu"] == pytest.approx(base.std_errors["mu"] * scale, rel=1e-3)
    assert fit.idata.posterior["mu"].item() == pytest.approx(base.estimates["mu"], rel=1e-5)
    np.testing.assert_allclose(
        fit.predict(ahead=1)["upper"], base.predict(ahead=1)["upper"] * scale, rtol=1e-4
    )


AROUND_PI = np.array([3.1, -3.1, 3.0, -3.05, 3.12, -3.0])


@pytest.fixture(scope="module")
def quadrature_around_pi():
    means, masses, _ = oracles.ar1_posterior(AROUND_PI[None], most_log_kappa=6.5, most_atanh_rho=5)
    return means, masses


def rotated(means, masses, turn):
    """The quadrature's results for angles that are rotated by `turn`."""
    vector = (means["cos"] + 1j * means["sin"]) * np.exp(1j * turn)
    by_wall = {(wall + turn) % (2 * np.pi): mass for wall, mass in masses.items()}
    return means | {"cos": vector.real, "sin": vector.imag}, dict(sorted(by_wall.items()))


@pytest.fixture(scope="module", params=[0, np.pi], ids=["at pi", "at zero"])
def across_the_cut(request):
    """A rotation, and the posterior of angles that it leaves on both sides of ±π, or of 0."""
    # Six angles leave a funnel, in which the default draws err by as much as the tests allow.
    with expecting("transitions diverged"):
        fit = cc.TimeSeriesModel(AROUND_PI + request.param).sample(10_000, random_seed=1)
    return request.param, fit


@pytest.mark.parametrize("turn", [0, np.pi])
def test_angles_either_side_of_the_cut_have_their_maximum_there(turn):
    fit = cc.TimeSeriesModel(AROUND_PI + turn).fit_mle()
    assert gap(fit.estimates["mu"], np.pi + turn) < 0.02


@pytest.mark.short_calibration
def test_a_posterior_across_the_cut_matches_quadrature(across_the_cut, quadrature_around_pi):
    turn, fit = across_the_cut
    assert abs(quadrature_z_scores(fit, *rotated(*quadrature_around_pi, turn))).max() < 4


@pytest.mark.short_calibration
def test_a_posterior_across_the_cut_is_summarised_by_one_mean(across_the_cut):
    turn, fit = across_the_cut
    row = fit.summary().loc["mu"]
    assert gap(row["mean"], np.pi + turn) < 0.03
    assert row["r_hat"] < 1.02
    assert (gap(fit.tree["posterior"]["mu"], np.pi + turn) < 0.5).mean() > 0.85


MEAN_GRID = np.linspace(0, 2 * np.pi, 30_001)[1:]


@pytest.fixture(scope="module")
def three_groups():
    """A model, and each group's log-likelihood on `MEAN_GRID`.

    With kappa and rho pinned by their priors the groups are independent, each over many cells.
    """
    groups = {
        "a": oracles.ar1_series(0, (6, 4), 0.2, 0.8, 0.4),
        "b": oracles.ar1_series(1, (6, 4), 3.0, 0.8, 0.4),
        "c": oracles.ar1_series(2, (6, 4), 5.0, 0.8, 0.4),
    }
    priors = {
        "log_kappa": pm.Normal.dist(np.log(0.8), 1e-3),
        "rho": pm.Uniform.dist(0.3999, 0.4001),
    }
    model = cc.TimeSeriesModel(
        np.vstack(list(groups.values())), groups=np.repeat(list(groups), 6), priors=priors
    )
    logliks = {
        label: oracles.ar1_log_likelihoods(y, MEAN_GRID, np.array([0.8]), np.array([0.4])).ravel()
        for label, y in groups.items()
    }
    return model, logliks


@pytest.mark.short_calibration
def test_several_means_match_the_product_of_their_quadratures(three_groups):
    model, logliks = three_groups
    draws = model.sample(random_seed=1).tree["posterior"]["mu"]
    for label, loglik in logliks.items():
        for function in (np.cos, np.sin):
            expected = special.softmax(loglik) @ function(MEAN_GRID)
            assert abs(z_score(function(draws.sel(group=label)), expected)) < 4


@pytest.mark.short_calibration
@expecting("flat in rho")  # its prior is so narrow
def test_several_means_each_reach_their_highest_cell(three_groups):
    model, logliks = three_groups
    assert model.fit_map().loglik > sum(loglik.max() for loglik in logliks.values()) - 0.02


def test_a_mean_for_each_column():
    means = np.array([0.5, 2.5, 4.5])
    fit = cc.TimeSeriesModel(
        oracles.ar1_series(2, (150, 3), means, 3.0, 0.5), groups="column"
    ).fit_mle()
    assert gap(fit.estimates["mu"], means).max() < 0.15


@pytest.fixture(scope="module")
def origin_fits():
    """Fits with the true origin, 2.5, and with an estimated one."""
    truth = cc.CircularCopula.dist(cc.VonMises(1, 1), cc.AR1(0.9, 6), origin=2.5, size=80)
    y = pm.draw(truth, random_seed=1, mode="FAST_COMPILE")
    return {
        "fixed": cc.TimeSeriesModel(y, origin=2.5).fit_mle(),
        "auto": cc.TimeSeriesModel(y, origin="auto").fit_mle(),
    }


@pytest.fixture(params=["fixed", "auto"])
def fit_and_origin(request, origin_fits):
    fit = origin_fits[request.param]
    return fit, 2.5 if request.param == "fixed" else fit.estimates["origin"]


def test_an_origin_is_estimated_as_one_more_parameter(origin_fits):
    fixed, auto = origin_fits["fixed"], origin_fits["auto"]
    assert gap(auto.estimates["origin"], 2.5) < 0.05
    assert auto.loglik >= fixed.loglik
    assert auto.n_parameters == fixed.n_parameters + 1


def test_no_arc_crosses_the_origin(fit_and_origin):
    fit, origin = fit_and_origin
    arcs = fit.predict(ahead=1)
    assert ((arcs["lower"] - origin) % (2 * np.pi) + arcs["arc_length"] < 2 * np.pi).all()


def test_no_simulated_series_crosses_the_origin(fit_and_origin):
    fit, origin = fit_and_origin
    steps = np.diff((fit.simulate(20, random_seed=1) - origin) % (2 * np.pi), axis=-1)
    assert (abs(steps) > 5.5).mean() < 1e-3
