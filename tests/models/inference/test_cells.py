"""Inference when many cells, several means or a chosen origin matter."""

import json

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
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


def test_many_cells_posterior_and_masses(many):
    fit = many.sample(random_seed=1)
    assert max(map(abs, moment_z_scores(fit, MANY["posterior_mean_sd"]).values())) < 3.5
    cells = fit.cells[:5]
    assert (abs(cells["mass"] - MANY["largest_cell_masses"]) < 3.5 * cells["mcse"]).all()
    assert fit.mass_left_out < 0.005 and not fit.idata.sample_stats["diverging"].any()


def test_many_cells_maximum_says_that_it_is_against_a_wall(many):
    fit = many.fit_mle()
    assert fit.loglik >= MANY["best_loglik"] and np.isnan(fit.std_errors["mu"])
    assert "against a wall" in repr(fit.summary())
    lower, upper = fit.intervals().loc["mu", ["lower", "upper"]]
    assert upper - lower > 1  # it spans many cells


@pytest.mark.parametrize(("seed", "kappa", "rho"), [(1, 0.7, -0.6), (2, 1.0, 0.85)])
def test_posterior_and_maximum_match_quadrature(many, seed, kappa, rho):
    y = oracles.ar1_series(seed, (8, 5), 2.0, kappa, rho)
    (*expected, best), model = oracles.ar1_posterior(y), cc.TimeSeriesModel(y)
    assert abs(quadrature_z_scores(model.sample(random_seed=seed), *expected)).max() < 4
    assert model.fit_mle().loglik >= best - 1e-6


def test_the_compiled_density_is_the_interpreted_one_and_serves_new_data(many):
    other = many.with_angles(many.table[::-1] + 0.3)
    for model in (many, other):
        objective, x, gradient = (
            model.specification.objective("posterior"),
            np.array([3.0, 0.2, 0.4]),
            np.empty(3),
        )
        value, expected = objective(x)
        assert objective.compiled()(x, gradient) == pytest.approx(value, rel=1e-12)
        np.testing.assert_allclose(gradient, expected, rtol=1e-9)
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
    fit, scale = (
        cc.TimeSeriesModel(SERIES * turn / (2 * np.pi), units=units).fit_mle(),
        turn / (2 * np.pi),
    )
    assert fit.loglik == pytest.approx(base.loglik)
    assert fit.estimates["mu"] == pytest.approx(base.estimates["mu"] * scale, rel=1e-5)
    assert fit.std_errors["mu"] == pytest.approx(base.std_errors["mu"] * scale, rel=1e-3)
    assert fit.idata.posterior["mu"].item() == pytest.approx(base.estimates["mu"], rel=1e-5)
    np.testing.assert_allclose(
        fit.predict(ahead=1)["upper"], base.predict(ahead=1)["upper"] * scale, rtol=1e-4
    )


@pytest.mark.parametrize("turn", [0, np.pi])
def test_angles_either_side_of_the_cut_have_one_mean(turn):
    y = np.array([3.1, -3.1, 3.0, -3.05, 3.12, -3.0]) + turn
    model = cc.TimeSeriesModel(y)
    assert gap(model.fit_mle().estimates["mu"], np.pi + turn) < 0.02
    # Six angles leave a funnel, in which the default draws err by as much as is allowed below.
    fit = model.sample(10_000, random_seed=1)
    *expected, _ = oracles.ar1_posterior(y[None], most_log_kappa=6.5, most_atanh_rho=5)
    assert abs(quadrature_z_scores(fit, *expected)).max() < 4
    row = fit.summary().loc["mu"]
    assert gap(row["mean"], np.pi + turn) < 0.03 and row["r_hat"] < 1.02
    assert (gap(fit.tree["posterior"]["mu"], np.pi + turn) < 0.5).mean() > 0.85


def test_several_means_match_the_product_of_their_quadratures():
    # With kappa and rho pinned by their priors the groups are independent, each over many cells.
    parts = [
        oracles.ar1_series(seed, (6, 4), mu, 0.8, 0.4) for seed, mu in enumerate([0.2, 3.0, 5.0])
    ]
    priors = {
        "log_kappa": pm.Normal.dist(np.log(0.8), 1e-3),
        "rho": pm.Uniform.dist(0.3999, 0.4001),
    }
    model = cc.TimeSeriesModel(
        np.vstack(parts), groups=np.repeat(["a", "b", "c"], 6), priors=priors
    )
    draws, grid = (
        model.sample(random_seed=1).tree["posterior"]["mu"],
        np.linspace(0, 2 * np.pi, 30_001)[1:],
    )
    mode = model.fit_map()
    heights = [
        oracles.ar1_log_likelihoods(y, grid, np.array([0.8]), np.array([0.4])).ravel()
        for y in parts
    ]
    for label, height in zip("abc", heights, strict=True):
        for function in (np.cos, np.sin):
            assert (
                abs(
                    z_score(
                        function(draws.sel(group=label)), special.softmax(height) @ function(grid)
                    )
                )
                < 4
            )
    assert mode.loglik > sum(height.max() for height in heights) - 0.02


def test_a_mean_for_each_column():
    means = np.array([0.5, 2.5, 4.5])
    fit = cc.TimeSeriesModel(
        oracles.ar1_series(2, (150, 3), means, 3.0, 0.5), groups="column"
    ).fit_mle()
    assert gap(fit.estimates["mu"], means).max() < 0.15


def test_a_fixed_origin_is_used_in_predictions_and_draws():
    truth = cc.CircularCopula.dist(cc.VonMises(1, 1), cc.AR1(0.9, 6), origin=2.5, size=80)
    y = pm.draw(truth, random_seed=1, mode="FAST_COMPILE")
    fixed, auto = (cc.TimeSeriesModel(y, origin=origin).fit_mle() for origin in (2.5, "auto"))
    assert gap(auto.estimates["origin"], 2.5) < 0.05 and auto.loglik >= fixed.loglik
    assert auto.n_parameters == fixed.n_parameters + 1
    for fit, origin in ((fixed, 2.5), (auto, auto.estimates["origin"])):
        arcs = fit.predict(ahead=1)
        assert ((arcs["lower"] - origin) % (2 * np.pi) + arcs["arc_length"] < 2 * np.pi).all()
        steps = np.diff((fit.simulate(20, random_seed=1) - origin) % (2 * np.pi), axis=-1)
        assert (abs(steps) > 5.5).mean() < 1e-3  # no series crosses it
