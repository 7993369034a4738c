"""A model owns its inputs, a fit its seed, and neither is lost to an extra."""

import arviz as az
import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from expectations import expecting, tolerating

import circopula as cc
from circopula.models import fit as fits
from circopula.models.checks import arviz_groups

QUICK = {"tune": 40, "chains": 1, "random_seed": 1, "compile": False}
SHORT_CHAIN = "have not fully converged"
Y = oracles.ar1_series(0, (6, 5), 1.0, 4.0, 0.5)


def spoil(value):
    """Change a value in place."""
    if isinstance(value, dict | list):
        value.clear()
    elif isinstance(value, pd.DataFrame):
        value.iloc[:] = value.to_numpy()[::-1] * 3
    elif isinstance(value, np.ndarray | xr.DataArray):
        value[...] = np.flip(np.array(value)) * 2 + 1


def series_arguments(centre):
    return cc.TimeSeriesModel, {
        "angles": Y.copy(),
        "times": np.array([0.0, 1.1, 2.5, 3.2, 4.9]),
        "origin": np.array(4.0),
        "groups": np.array([0, 0, 0, 1, 1, 1]),
        "concentration": "x",
        "data": pd.DataFrame({"x": np.linspace(0, 1, 6)}),
        "priors": {"log_kappa": pm.Normal.dist(centre, 0.1)},
    }


def field_arguments(centre):
    return cc.SpatialModel, {
        "angles": xr.DataArray(Y.copy(), dims=("replicate", "site")),
        "coords": np.random.default_rng(0).random((5, 2)),
        "priors": {"log_kappa": pm.Normal.dist(centre, 0.1)},
    }


def column_arguments(centre):
    return cc.MultivariateModel, {
        "angles": pd.DataFrame(Y.reshape(-1, 2), columns=["a", "b"]),
        "marginal": ["vonmises", "vonmises"],
        "priors": {"log_kappa": pm.Normal.dist(centre, 0.1)},
    }


@pytest.mark.parametrize("make", [series_arguments, field_arguments, column_arguments])
def test_later_changes_to_the_inputs_change_nothing(make, tmp_path):
    centre = np.array(1.0)
    kind, arguments = make(centre)
    model = kind(**arguments)
    fit = model.fit_map()
    for value in [*arguments.values(), centre, model.table, model.angles]:
        spoil(value)
    fit.save(tmp_path / "fit.nc")
    for again in (model, model.replace(), cc.load(tmp_path / "fit.nc").model):
        assert again.fit_map().loglik == pytest.approx(fit.loglik, abs=1e-6)


QUESTIONS = {
    "predict": lambda fit: fit.predict(ahead=1),
    "backtest": lambda fit: fit.backtest(Y[:3, :1]),
}


def draws_of(fit, question):
    return QUESTIONS[question](fit)["draws"].values[0, 0]


@pytest.fixture(scope="module")
def first_fit():
    return cc.TimeSeriesModel(Y[:3], origin=4.0).fit_mle()


@pytest.fixture(scope="module")
def first_fit_loaded(first_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "fit.nc"
    first_fit.save(path)
    return cc.load(path)


@pytest.fixture(scope="module")
def second_fit():
    return cc.TimeSeriesModel(Y[3:], origin=4.0).fit_mle()


@pytest.mark.parametrize("question", QUESTIONS)
def test_one_fit_repeats_its_draws_even_from_a_file(question, first_fit, first_fit_loaded):
    np.testing.assert_array_equal(
        draws_of(first_fit, question), draws_of(first_fit_loaded, question)
    )


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_draws_of_two_fits_are_uncorrelated(question, first_fit, second_fit):
    first, second = (np.sin(draws_of(fit, question) - 1) for fit in (first_fit, second_fit))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.12


def test_without_a_seed_one_fit_draws_anew(first_fit):
    once = first_fit.predict(ahead=1, random_seed=None)
    assert not once.equals(first_fit.predict(ahead=1, random_seed=None))


@pytest.fixture(scope="module")
def posteriors():
    choices = {
        "gaussian": {},
        "integrated": {"copula": "projected"},
        "exact": {"copula": "projected", "exact": True},
    }
    with tolerating(SHORT_CHAIN):
        return {
            name: cc.TimeSeriesModel(Y, **choice).sample(150, **QUICK).idata
            for name, choice in choices.items()
        }


def test_any_two_copulas_of_the_same_series_compare(posteriors):
    assert len(az.compare(posteriors)) == 3


def test_the_log_likelihood_is_the_same_with_latent_radii_as_without(posteriors):
    integrated = posteriors["integrated"]["log_likelihood"]["y"]
    exact = posteriors["exact"]["log_likelihood"]["y"]
    assert integrated.shape == (1, 150, 6)
    np.testing.assert_allclose(exact.mean("draw"), integrated.mean("draw"), atol=0.3)


@tolerating(SHORT_CHAIN)
def test_radii_are_drawn_only_on_request_and_within_their_limit(monkeypatch):
    fit = cc.TimeSeriesModel(Y, copula="projected").sample(20, **QUICK)
    assert "radius" not in fit.tree["posterior"]
    with monkeypatch.context() as patch:
        patch.setattr(arviz_groups, "MOST_RADII", 20 * Y.size - 1)
        assert "radius" not in fit.idata["posterior"]
    assert fit.idata["posterior"]["radius"].shape == (1, 20, *Y.shape)


def test_a_fit_outlives_the_failure_of_its_checks_and_extras(monkeypatch, tmp_path):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(fits, "findings_of", fail)
    monkeypatch.setattr(arviz_groups, "log_likelihood", fail)
    with expecting("checks of this fit could not be computed"):
        fit = cc.TimeSeriesModel(Y).sample(20, **QUICK)
    with expecting("log_likelihood could not be computed"):
        fit.save(tmp_path / "fit.nc")
    assert cc.load(tmp_path / "fit.nc").estimates == fit.estimates
