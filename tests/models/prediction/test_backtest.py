"""Backtests against one prediction for each time, from the readings that were known then."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import circopula as cc
from circopula.cli import main
from circopula.models.prediction.backtest import Forecaster, mean_vectors

pytestmark = pytest.mark.filterwarnings("ignore::circopula.FitWarning")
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
    return abs((np.asarray(a) - np.asarray(b) + 180) % 360 - 180).max()


@pytest.fixture(scope="module")
def fit():
    return cc.TimeSeriesModel(WIND[:CUT], units="degrees").fit_ifm()


@pytest.mark.parametrize("case", CASES)
def test_each_forecast_is_the_prediction_from_what_was_known(case):
    wind, options = CASES[case]
    fit = cc.TimeSeriesModel(wind[:CUT], units="degrees", **options).fit_ifm()
    result = fit.backtest(wind[CUT:], "3h", draws=0)
    np.testing.assert_array_equal(result["observed"], wind[CUT:])
    for time in wind.index[[CUT, 46, 49]]:
        known = wind[: time - pd.Timedelta("3h")]
        alone, found = fit.predict([time], given=known, draws=40_000), result.sel(time=time)
        for name in ("median", "lower", "upper"):
            # The projected filter and smoother are two approximations.
            assert apart(found[name], alone[name]) < (1.5 if "copula" in options else 1e-3)
    mean = np.exp(1j * np.radians(alone["draws"].data)).mean()
    crps = abs(mean - np.exp(1j * np.radians(wind[time]))) ** 2 / 2
    assert found["crps"] == pytest.approx(crps, abs=0.02)

    changed = wind[CUT:].copy()
    changed.iloc[5:] += 90
    moved = fit.backtest(changed, "3h", draws=0)["median"]
    assert (
        apart(moved[:8], result["median"][:8]) < 1e-4 < 1 < apart(moved[9:], result["median"][9:])
    )


def test_scores_beside_persistence(fit):
    result = fit.backtest(WIND[CUT:].to_numpy(), 2)
    xr.testing.assert_equal(result, fit.backtest(WIND[CUT:], "2h"))
    y = pd.Series(np.exp(1j * np.radians(WIND.to_numpy())))
    factor = (y / y.shift(2))[:CUT].mean()
    misses = (abs(factor * y.shift(2) - y) ** 2 / 2)[CUT:]
    assert result.attrs["scored"] == misses.count() == 8
    assert result.attrs["persistence_crps"] == pytest.approx(misses.mean())
    assert result.attrs["crps"] == pytest.approx(result["crps"].data[misses.notna()].mean())
    assert result["draws"].shape == (12, 1000)
    whole = replace(fit.result, spec=fit.result.spec.with_angles(WIND))
    parts = list(Forecaster.of(1.0, whole, whole.spec, 2).parts(np.arange(len(WIND))))
    means = mean_vectors(parts, 2 * np.pi, 32)[0]
    np.testing.assert_allclose(abs(means - y)[CUT:] ** 2 / 2, result["crps"], atol=2e-3)


def test_fitted_readings_are_forecast_but_not_scored(fit):
    with pytest.warns(cc.FitWarning, match="left out of the scores"):
        whole = fit.backtest(WIND, draws=0)
    assert whole.sizes["time"] == 52
    assert whole.attrs == pytest.approx(fit.backtest(WIND[CUT:], draws=0).attrs)
    with pytest.warns(cc.FitWarning, match="flatter"):
        assert fit.backtest(WIND[:CUT], draws=0).attrs["in_sample"]


def test_a_posterior_with_radii_and_a_stack(fit):
    model = cc.TimeSeriesModel(WIND[:CUT], units="degrees", copula="projected", exact=True)
    sampled = model.sample(draws=10, tune=20, chains=1, compile=False, random_seed=0)
    one = sampled.backtest(WIND[CUT:], draws=0)
    assert apart(one["median"][0], sampled.predict(ahead=1, draws=0)["median"]) < 5
    sampled.stack = [(0.5, sampled), (0.5, fit)]
    both = sampled.backtest(WIND[CUT:], draws=0)
    assert apart(both["median"][0], sampled.predict(ahead=1, draws=0)["median"]) < 5
    assert apart(both["lower"], one["lower"]) > 0.1


@pytest.mark.parametrize("copula", ["gaussian", "projected"])
def test_space_and_time(copula):
    angles = (wander((8, 1)) + 0.3 * wander((8, 3), 1)) % 360
    model = cc.SpaceTimeModel(angles[:5], [[0, 0], [1, 0], [0, 2]], units="degrees", copula=copula)
    fit = model.fit_ifm()
    found = fit.backtest(angles[5:], 3, draws=0).isel(time=1)
    alone = fit.predict(([6], None), given=angles[:4], draws=0).isel(time=0)
    assert apart(found["lower"], alone["lower"]) < 0.1


def test_files_with_groups_and_covariates_and_the_verb(tmp_path, capsys):
    table = pd.DataFrame(
        {"when": WIND.index.repeat(2), "mast": ["a", "b"] * 52, "bearing": wander((52, 2)).ravel()}
    ).assign(heat=np.sin(np.arange(104.0)))
    columns = {"angle": "bearing", "time": "when", "group": "mast", "units": "degrees"}
    fit = cc.fit(table[:80], **columns, covariates="heat", mean_by_group=True, method="ifm")
    result = fit.backtest(table[80:], draws=0)
    first = fit.predict(ahead=1, data=table[80:82].assign(group=["a", "b"]), draws=0)
    assert apart(result["median"][:, 0], first["median"][:, 0]) < 1e-3
    only = fit.backtest(table[81::2], draws=0)
    xr.testing.assert_allclose(only, result.sel(series=["b"]))
    with pytest.raises(ValueError, match="heat at the later times"):
        fit.backtest(table[80:].drop(columns="heat"))

    saved, file, out = (str(tmp_path / name) for name in ("fit.nc", "later.csv", "out.csv"))
    fit.save(saved)
    table[80:].to_csv(file, index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["backtest", saved, file, "--ahead", "1h", "--json", "--out", out])
    assert json.loads(capsys.readouterr().out)["crps"] == pytest.approx(result.attrs["crps"])
    np.testing.assert_allclose(pd.read_csv(out)["median"], result["median"].data.ravel())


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
def test_refusals(fit, later, ahead, message):
    with pytest.raises(ValueError, match=message):
        fit.backtest(later, ahead)


def test_a_later_file_is_read_with_the_fits_own_missing_codes(tmp_path):
    angles = np.round(200 + np.random.default_rng(0).normal(0, 10, 60), 2)
    angles[[5, 50]] = 77
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=60, freq="h"), "dir": angles})
    table[40:].to_csv(tmp_path / "later.csv", index=False)
    fit = cc.fit(table[:40], angle="dir", time="time", missing=np.array([77]), copula="gaussian")
    fit.save(tmp_path / "fit.nc")
    found = cc.load(tmp_path / "fit.nc").backtest(tmp_path / "later.csv", ahead=1)
    assert np.flatnonzero(found["observed"].isnull()).tolist() == [10]
