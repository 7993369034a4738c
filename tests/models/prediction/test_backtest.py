"""Backtests against one prediction for each time, from the readings that were known then."""

import copy
import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from expectations import expecting

import circopula as cc
from circopula.cli import main
from circopula.models.prediction.backtest import Forecaster, mean_vectors

CUT = 40


def wander(shape, seed=0):
    steps = np.random.default_rng(seed).normal(0, 0.5, shape)
    return np.angle(np.exp(1j * steps.cumsum(axis=0)) + 0.9, deg=True) % 360


WIND = pd.Series(wander(52), pd.date_range("2020-01-01", periods=52, freq="h"))
WIND.iloc[[7, 43, 46]] = np.nan
UNEVEN = WIND.set_axis(WIND.index + pd.to_timedelta(np.arange(52) ** 2 % 47 * 61, "s"))
CASES = {
    "gaussian": (WIND, {}),
    "rounded": (WIND.round(-1), {"kernel": "ar2", "resolution": 10}),
    "projected": (WIND, {"copula": "projected", "nugget": True, "offset": True}),
    "rounded projected": (WIND.round(-1), {"copula": "projected", "resolution": 10}),
    "wrapped": (WIND, {"copula": "wrapped"}),
    "uneven": (UNEVEN, {"copula": "projected"}),
    "windows": (WIND, {"kernel": "spherical", "nugget": True}),
    "projected windows": (WIND, {"kernel": "spherical", "copula": "projected"}),
}


def apart(a, b):
    """The largest distance between pairs of angles in degrees."""
    return abs((np.asarray(a) - np.asarray(b) + 180) % 360 - 180).max()


@pytest.fixture(scope="module")
def fit():
    return cc.TimeSeriesModel(WIND[:CUT], units="degrees").fit_ifm()


class Case(NamedTuple):
    wind: pd.Series
    options: dict
    fit: cc.PointFit
    backtest: xr.Dataset


@pytest.fixture(scope="module", params=CASES)
def case(request):
    wind, options = CASES[request.param]
    fit = cc.TimeSeriesModel(wind[:CUT], units="degrees", **options).fit_ifm()
    return Case(wind, options, fit, fit.backtest(wind[CUT:], "3h", draws=0))


def predicted_three_hours_before(case, time, draws):
    known = case.wind[: time - pd.Timedelta("3h")]
    return case.fit.predict([time], given=known, draws=draws)


def test_the_later_readings_are_returned(case):
    np.testing.assert_array_equal(case.backtest["observed"], case.wind[CUT:])


def test_each_forecast_is_the_prediction_from_what_was_known(case):
    # The projected filter and smoother are two approximations.
    tolerance = 1.5 if "copula" in case.options else 1e-3
    for time in case.wind.index[[CUT, 46, 49]]:
        forecast = case.backtest.sel(time=time)
        prediction = predicted_three_hours_before(case, time, draws=0)
        for name in ("median", "lower", "upper"):
            assert apart(forecast[name], prediction[name]) < tolerance


def test_a_forecasts_crps_is_that_of_the_predictions_draws(case):
    time = case.wind.index[49]
    draws = predicted_three_hours_before(case, time, draws=40_000)["draws"].data
    mean = np.exp(1j * np.radians(draws)).mean()
    crps = abs(mean - np.exp(1j * np.radians(case.wind[time]))) ** 2 / 2
    assert case.backtest["crps"].sel(time=time) == pytest.approx(crps, abs=0.02)


def test_a_reading_moves_only_the_forecasts_that_start_after_it(case):
    changed = case.wind[CUT:].copy()
    changed.iloc[5:] += 90
    before, after = case.backtest["median"], case.fit.backtest(changed, "3h", draws=0)["median"]
    assert apart(after[:8], before[:8]) < 1e-4
    assert apart(after[9:], before[9:]) > 1


VECTORS = pd.Series(np.exp(1j * np.radians(WIND.to_numpy())))


@pytest.fixture(scope="module")
def two_steps(fit):
    return fit.backtest(WIND[CUT:].to_numpy(), 2)


def test_bare_readings_and_steps_mean_the_same_as_dates_and_a_duration(fit, two_steps):
    xr.testing.assert_equal(two_steps, fit.backtest(WIND[CUT:], "2h"))


def test_each_forecast_has_a_thousand_draws_by_default(two_steps):
    assert two_steps["draws"].shape == (12, 1000)


def test_the_model_and_persistence_are_scored_on_the_same_readings(two_steps):
    mean_change = (VECTORS / VECTORS.shift(2))[:CUT].mean()
    misses = (abs(mean_change * VECTORS.shift(2) - VECTORS) ** 2 / 2)[CUT:]
    assert two_steps.attrs["scored"] == misses.count() == 8
    assert two_steps.attrs["persistence_crps"] == pytest.approx(misses.mean())
    assert two_steps.attrs["crps"] == pytest.approx(two_steps["crps"].data[misses.notna()].mean())


def test_a_forecaster_with_few_nodes_gives_the_same_crps(fit, two_steps):
    whole = replace(fit.result, spec=fit.result.spec.with_angles(WIND))
    parts = list(Forecaster.of(1.0, whole, whole.spec, 2).parts(np.arange(len(WIND))))
    means = mean_vectors(parts, 2 * np.pi, 32)[0]
    np.testing.assert_allclose(abs(means - VECTORS)[CUT:] ** 2 / 2, two_steps["crps"], atol=2e-3)


def test_fitted_readings_are_forecast_but_not_scored(fit):
    with expecting("left out of the scores"):
        whole = fit.backtest(WIND, draws=0)
    assert whole.sizes["time"] == 52
    assert whole.attrs == pytest.approx(fit.backtest(WIND[CUT:], draws=0).attrs)


@expecting("flatter")
def test_fitted_readings_alone_are_scored_in_sample(fit):
    assert fit.backtest(WIND[:CUT], draws=0).attrs["in_sample"]


@pytest.fixture(scope="module")
def with_radii():
    """A posterior that has the projected copula's radii, and its backtest."""
    model = cc.TimeSeriesModel(WIND[:CUT], units="degrees", copula="projected", exact=True)
    with expecting("not fully converged"):
        sampled = model.sample(draws=10, tune=20, chains=1, compile=False, random_seed=0)
    return sampled, sampled.backtest(WIND[CUT:], draws=0)


def test_a_posterior_with_radii_starts_as_its_prediction_does(with_radii):
    sampled, backtest = with_radii
    assert apart(backtest["median"][0], sampled.predict(ahead=1, draws=0)["median"]) < 5


def test_a_stack_mixes_its_models_forecasts(fit, with_radii):
    sampled, alone = with_radii
    stacked = copy.copy(sampled)
    stacked.stack = [(0.5, sampled), (0.5, fit)]
    both = stacked.backtest(WIND[CUT:], draws=0)
    assert apart(both["median"][0], stacked.predict(ahead=1, draws=0)["median"]) < 5
    assert apart(both["lower"], alone["lower"]) > 0.1


@pytest.mark.parametrize("copula", ["gaussian", "projected"])
def test_a_forecast_in_space_and_time_is_the_prediction_from_what_was_known(copula):
    angles = (wander((8, 1)) + 0.3 * wander((8, 3), 1)) % 360
    model = cc.SpaceTimeModel(angles[:5], [[0, 0], [1, 0], [0, 2]], units="degrees", copula=copula)
    with expecting("flat in log_decay"):  # three sites say little of a range
        fit = model.fit_ifm()
    forecast = fit.backtest(angles[5:], 3, draws=0).isel(time=1)
    alone = fit.predict(([6], None), given=angles[:4], draws=0).isel(time=0)
    assert apart(forecast["lower"], alone["lower"]) < 0.1


MASTS = pd.DataFrame(
    {
        "when": WIND.index.repeat(2),
        "mast": ["a", "b"] * 52,
        "bearing": wander((52, 2)).ravel(),
        "heat": np.sin(np.arange(104.0)),
    }
)


@pytest.fixture(scope="module")
def masts_fit():
    columns = {"angle": "bearing", "time": "when", "group": "mast", "units": "degrees"}
    return cc.fit(MASTS[:80], **columns, covariates="heat", mean_by_group=True, method="ifm")


@pytest.fixture(scope="module")
def masts_backtest(masts_fit):
    return masts_fit.backtest(MASTS[80:], draws=0)


def test_a_later_table_brings_its_groups_and_covariates(masts_fit, masts_backtest):
    first = masts_fit.predict(ahead=1, data=MASTS[80:82].assign(group=["a", "b"]), draws=0)
    assert apart(masts_backtest["median"][:, 0], first["median"][:, 0]) < 1e-3


def test_a_later_table_may_hold_one_group_alone(masts_fit, masts_backtest):
    only_b = masts_fit.backtest(MASTS[81::2], draws=0)
    xr.testing.assert_allclose(only_b, masts_backtest.sel(series=["b"]))


def test_a_later_table_without_a_covariate_is_refused(masts_fit):
    with pytest.raises(ValueError, match="heat at the later times"):
        masts_fit.backtest(MASTS[80:].drop(columns="heat"))


def test_the_command_gives_what_the_method_gives(masts_fit, masts_backtest, tmp_path, capsys):
    saved, later, out = (str(tmp_path / name) for name in ("fit.nc", "later.csv", "out.csv"))
    masts_fit.save(saved)
    MASTS[80:].to_csv(later, index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["backtest", saved, later, "--ahead", "1h", "--json", "--out", out])
    printed = json.loads(capsys.readouterr().out)
    assert printed["crps"] == pytest.approx(masts_backtest.attrs["crps"])
    np.testing.assert_allclose(pd.read_csv(out)["median"], masts_backtest["median"].data.ravel())


def test_the_report_forecasts_readings_that_it_did_not_fit(fit, tmp_path):
    cc.report(fit, tmp_path / "report.html")
    early = cc.TimeSeriesModel(WIND[:26], units="degrees").fit_ifm()
    expected = early.backtest(WIND[26:CUT], draws=0).attrs["crps"]
    assert f"the CRPS is {expected:.4g} " in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("later", "ahead", "message"),
    [
        *[(WIND[CUT:], ahead, "whole number of steps") for ahead in (0, 1.5, "-1h", "soon", "1.5")],
        (WIND[CUT:].shift(20, "min"), 1, "lies between"),
        (np.ones((2, 5)), 1, "The fit has 1 series"),
        (WIND.iloc[[45, 45]], 1, "repeat a time"),
    ],
)
def test_bad_horizons_and_readings_are_refused(fit, later, ahead, message):
    with pytest.raises(ValueError, match=message):
        fit.backtest(later, ahead)


def test_a_later_file_is_read_with_the_fits_own_missing_codes(tmp_path):
    angles = np.round(200 + np.random.default_rng(0).normal(0, 10, 60), 2)
    angles[[5, 50]] = 77
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=60, freq="h"), "dir": angles})
    table[40:].to_csv(tmp_path / "later.csv", index=False)
    fit = cc.fit(table[:40], angle="dir", time="time", missing=np.array([77]), copula="gaussian")
    fit.save(tmp_path / "fit.nc")
    backtest = cc.load(tmp_path / "fit.nc").backtest(tmp_path / "later.csv", ahead=1)
    assert np.flatnonzero(backtest["observed"].isnull()).tolist() == [10]
