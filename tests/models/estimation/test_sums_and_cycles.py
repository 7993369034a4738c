"""Nuggets, sums and cycles in ready models, on angles simulated without the package."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import circopula as cc
from circopula.distributions.backend.evaluate import Function

SITES = np.random.default_rng(0).random((12, 2))


def simulate(correlation, rows, seed=1):
    noise = np.random.default_rng(seed).normal(size=(rows, len(correlation)))
    z = noise @ np.linalg.cholesky(correlation).T
    grid = np.linspace(-np.pi, np.pi, 4001)
    return 1.0 + np.interp(stats.norm.cdf(z), stats.vonmises.cdf(grid, 8.0), grid)


def assert_recovers(fit, **truth):
    for name, value in truth.items():
        estimate, error = np.asarray(fit.estimates[name]), np.asarray(fit.std_errors[name])
        assert (abs(estimate - value) < 3.5 * error).all(), (name, estimate, error)
        assert (error < 0.5 * np.abs(value)).all(), (name, error)


@pytest.fixture(scope="module")
def three_parts():
    """The fit of two time scales, a daily cycle and a nugget, to series with a gap."""
    times = pd.date_range("2024-01-01", periods=300, freq="2h")
    lag = abs(np.arange(300)[:, None] - np.arange(300))
    daily = np.exp(-0.005 * 2 * lag) * np.cos(2 * np.pi * lag / 12)
    whole = 0.85 * (0.4 * 0.6**lag + 0.35 * 0.97**lag + 0.25 * daily) + 0.15 * np.eye(300)
    angles = simulate(whole, 30)
    angles[:, 40:45] = np.nan
    return cc.TimeSeriesModel(angles, times, kernel="ar1+ar1+cycle(1d)", nugget=True).fit_mle()


@pytest.mark.short_calibration
def test_two_scales_a_cycle_and_a_nugget_are_recovered(three_parts):
    truth = {"rho": 0.6, "rho_2": 0.97, "decay_3": 0.005, "nugget": 0.15}
    assert_recovers(three_parts, **truth, shares=[0.4, 0.35, 0.25])


@pytest.mark.short_calibration
def test_a_fit_names_the_parts_of_its_sum(three_parts):
    assert "AR1 + AR1 + Cycle + nugget" in repr(three_parts)


@pytest.mark.short_calibration
def test_a_saved_sum_predicts_as_before(three_parts, tmp_path):
    three_parts.save(tmp_path / "fit.nc")
    loaded = cc.load(tmp_path / "fit.nc")
    expected = three_parts.predict(ahead=2)["median"]
    np.testing.assert_allclose(loaded.predict(ahead=2)["median"], expected)


@pytest.mark.short_calibration
def test_a_tide_at_uneven_times_is_recovered():
    times = np.sort(np.random.default_rng(2).random(200)) * 300
    lag = abs(times[:, None] - times)
    whole = 0.6 * np.exp(-0.5 * lag) + 0.4 * np.exp(-0.02 * lag) * np.cos(2 * np.pi * lag / 12.42)
    fit = cc.TimeSeriesModel(simulate(whole, 15), times, kernel="car1+cycle(12.42)").fit_mle()
    assert_recovers(fit, decay=0.5, decay_2=0.02, shares=[0.6, 0.4])


INDEPENDENT = simulate(np.eye(12), 5)


@pytest.fixture(scope="module")
def independent_fit():
    return cc.SpatialModel(INDEPENDENT, SITES, lonlat=True, kernel="independent").fit_mle()


def test_independent_angles_have_the_marginal_estimates(independent_fit):
    kappa, mu, _ = stats.vonmises.fit(INDEPENDENT.ravel(), fscale=1)
    estimates = independent_fit.estimates
    np.testing.assert_allclose([estimates["mu"], estimates["kappa"]], [mu, kappa], 1e-3)


def test_independent_angles_have_the_marginal_predictions(independent_fit):
    _, mu, _ = stats.vonmises.fit(INDEPENDENT.ravel(), fscale=1)
    np.testing.assert_allclose(independent_fit.predict([[0.5, 0.5]])["median"], mu, 1e-3)


def correlations(model, **values):
    graph = model.specification.graph
    function = Function([graph.model[name] for name in values], [graph.joint.kernel.full()])
    return function.bind()(*map(np.asarray, values.values()))[0][0]


def test_a_year_is_twelve_steps_of_a_monthly_series():
    months = pd.date_range("2020-01-01", periods=14, freq="MS")
    model = cc.TimeSeriesModel(simulate(np.eye(14), 1), months, kernel="ar1+cycle(1y)")
    by_lag = correlations(model, rho=0.0, decay_2=1 / 8765.82, shares=[0.5, 0.5])[0]
    expected = [0, -np.exp(-0.5) / 2, np.exp(-1) / 2]
    np.testing.assert_allclose(by_lag[[3, 6, 12]], expected, atol=1e-9)


def test_a_sum_in_space_shares_one_nugget_and_takes_repeated_sites():
    sites = np.vstack([SITES, SITES[:1]])
    kernel = "exponential+squaredexponential"
    model = cc.SpatialModel(simulate(np.eye(13), 1), sites, kernel=kernel, nugget=True)
    matrix = correlations(model, decay=3.0, decay_2=1.0, shares=[0.3, 0.7], nugget=0.2)
    gap = cdist(sites, sites)
    expected = 0.8 * (0.3 * np.exp(-3 * gap) + 0.7 * np.exp(-(gap**2) / 2)) + 0.2 * np.eye(13)
    np.testing.assert_allclose(matrix, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "cycle"}, "its period"),
        ({"kernel": "cycle(0)"}, "above zero"),
        ({"kernel": "cycle(24h)"}, "dates"),
        ({"kernel": "ar1+cycle(1.5)"}, "two steps"),
        ({"kernel": "ar1+"}, "Unknown kernel"),
        ({"kernel": "ar1+matern32"}, "car1"),
        ({"kernel": "ar2+ar2"}, "like parts"),
        ({"kernel": "ar1+independent"}, "nugget=True"),
        ({"kernel": "+".join(["ar1"] * 7)}, "6 parts"),
        ({"kernel": "ar401"}, "more lags"),
        ({"kernel": "ar33", "nugget": True}, "32 lags"),
        ({"kernel": "independent", "nugget": True}, "A nugget needs"),
        ({"kernel": "ar1+ar1", "copula": "wrapped"}, 'copula="projected"'),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_a_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        cc.TimeSeriesModel(simulate(np.eye(100), 1), **options)
