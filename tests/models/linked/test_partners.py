"""Several angles in time."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from vectors import turn, vanes

import circopula as cc

READING = {"angle": ["high", "low"], "time": "time", "units": "degrees"}
WITH, AGAINST = 1, -1  # how the second vane turns when the first does


@cache
def fitted(winding):
    """900 hours of two vanes, and a fit to the first 800 with a gap in each vane and in both."""
    truth = vanes(np.random.default_rng(1), 900, winding)
    seen = truth[:800].copy()
    seen.loc[100:219, "high"] = np.nan
    seen.loc[400:519, "low"] = np.nan
    seen.loc[600:602, ["high", "low"]] = np.nan
    return truth, cc.fit(seen, **READING)


@cache
def filled_gaps(winding):
    _, fit = fitted(winding)
    return fit.predict(draws=0)


@cache
def backtest(winding):
    truth, fit = fitted(winding)
    return fit.backtest(truth[800:], draws=5)


@pytest.fixture(params=[WITH, AGAINST], ids=["with", "against"])
def winding(request):
    return request.param


def test_each_interval_is_that_of_the_angle_alone():
    _, fit = fitted(WITH)
    table = xr.Dataset(fit.linked.recipe.table).to_dataframe().reset_index()
    alone = cc.fit(table, **READING | {"angle": "low"}).summary().loc["mu"]
    assert fit.summary().loc["mu[low]"].equals(alone)


@pytest.mark.parametrize(("name", "gap"), [("high", slice(100, 220)), ("low", slice(400, 520))])
def test_one_vane_fills_the_others_gaps(winding, name, gap):
    truth, _ = fitted(winding)
    filled = filled_gaps(winding).sel(variable=name).isel(time=gap)
    assert (filled["time"] == truth["time"][gap]).all()
    assert abs(turn(filled["median"] - truth[name][gap])).mean() < 4
    assert filled["arc_length"].mean() == pytest.approx(2 * 1.96 * 4, rel=0.2)


def test_where_both_are_missing_their_draws_still_go_together(winding):
    truth, fit = fitted(winding)
    high, low = fit.predict(truth["time"][601:602])["draws"].isel(time=0).to_numpy()
    apart = turn(low - winding * high - 20).std()
    assert apart < 6 and turn(high - high[0]).std() > 8


def test_records_keep_the_tie(winding):
    _, fit = fitted(winding)
    check = fit.predictive_check(20, 0).filter(like="high of low", axis=0)
    assert abs(check["observed"].max() - check["lower"].max()) < 0.005


def test_a_saved_fit_backtests_as_it_did(tmp_path):
    truth, fit = fitted(AGAINST)
    fit.save(tmp_path / "vanes.nc")
    loaded = cc.load(tmp_path / "vanes.nc")
    xr.testing.assert_allclose(loaded.backtest(truth[800:], draws=5), backtest(AGAINST))


def test_backtests_cover_both_vanes(winding):
    result = backtest(winding)
    covered = (result["observed"] - result["lower"]) % 360 <= result["arc_length"]
    assert (covered.mean("time") > 0.87).all()


def test_rows_without_a_time_stay_multivariate():
    table = vanes(np.random.default_rng(2), 60).drop(columns="time")
    assert isinstance(cc.fit(table, angle=["high", "low"]).model, cc.MultivariateModel)
