"""What `select` tries, and how it scores."""

import numpy as np
import pandas as pd
import pytest

import circopula as cc
from circopula.models.checks import selection, trials
from circopula.models.checks.candidates import candidates
from circopula.models.checks.stacking import stacking_weights
from circopula.models.prediction.backtest import Forecaster, mean_vectors

PROJECTED = {"copula": "projected", "marginal": "vonmises"}


def directions(size, rho, daily=0.0):
    """Of a vector autoregression, to which a vector is added that turns once in 24 steps."""
    noise = np.random.default_rng(0).normal(size=(size, 2)) @ [1, 1j]
    for i in range(1, size):
        noise[i] = rho * noise[i - 1] + np.sqrt(1 - rho**2) * noise[i]
    return np.angle(0.5 + noise + daily * np.exp(2j * np.pi * np.arange(size) / 24))


def dated(angles, step):
    return pd.Series(angles, pd.date_range("2024-01-01", periods=len(angles), freq=step))


@pytest.mark.parametrize(
    ("step", "size", "expected"),
    [
        ("h", 300, [True, True]),
        ("h", 150, [False, True]),
        ("6h", 300, [True, False]),
        ("D", 300, [False, False]),
    ],
)
def test_cycles_are_tried_where_the_dates_can_show_them(step, size, expected):
    spec = cc.TimeSeriesModel(dated(directions(size, 0.5), step)).specification
    kernels = " ".join(candidate.changes["kernel"] for candidate in candidates(spec, {}))
    assert ["(24h)" in kernels, "(12.42h)" in kernels] == expected


def test_what_the_caller_lists_is_tried_whatever_the_budget(monkeypatch):
    monkeypatch.setattr(selection, "BUDGET", 0.0)
    spec = cc.TimeSeriesModel(directions(80, 0.5)).specification
    assert len(selection._affordable(spec, candidates(spec, {}))[0]) == 1
    kernels = ["ar1", "exchangeable"]
    specs, refused = selection._affordable(spec, candidates(spec, {"kernel": kernels}))
    assert [kept.arguments["kernel"] for kept in specs] == kernels and not refused


def test_horizons_follow_the_gaps_and_the_memory():
    def horizons(angles):
        return trials.default_horizons(cc.TimeSeriesModel(angles).specification.angles)

    assert horizons(directions(4000, 0.0)) == [1]
    slow = directions(4000, 0.9)  # the directions' correlation is 0.56 at lag 4, and 0.35 at 8
    assert horizons(slow) == [1, 8]
    assert horizons(np.where(np.arange(4000) % 2, np.nan, slow)) == [2, 8]


def test_both_kinds_of_forecast_agree_for_an_autoregression():
    result = cc.TimeSeriesModel(directions(40, 0.7), origin=np.pi).fit_mle().result
    member = Forecaster.of(1.0, result, result.spec, 3)._replace(one_pass=False)
    windowed = mean_vectors(list(member.parts(np.arange(3, 40))), 2 * np.pi, 32)
    errors = windowed - np.exp(1j * result.spec.angles.radians[:, 3:])
    np.testing.assert_allclose(trials.forecasts(result, [3], True).errors, errors, atol=1e-6)


@pytest.mark.parametrize("kernel", ["car1", "matern32"])
@pytest.mark.parametrize("design", ["uneven", "covariate"])
def test_ahead_is_the_horizon_that_is_scored(design, kernel):
    rng, angles = np.random.default_rng(1), directions(90, 0.9)
    inputs = {"times": np.cumsum(rng.uniform(0.6, 1.4, 90))}
    if design == "covariate":
        inputs = {"mean": "x", "data": pd.DataFrame({"x": rng.normal(size=90)})}
    scores = {}
    for ahead in (1, 6):
        fit = cc.TimeSeriesModel.select(angles, ahead=ahead, kernel=kernel, **inputs, **PROJECTED)
        scores[ahead] = fit.comparison["crps"].iloc[0]
    later = pd.Series(angles, inputs.get("times", np.arange(90.0)))
    with pytest.warns(cc.FitWarning, match="these very readings"):
        backtest = fit.backtest(later, 6, data=inputs.get("data"), draws=0)["crps"][
            7:
        ].values.mean()
    charge = 1 + 2 * fit.n_parameters / 90
    assert scores[6] == pytest.approx(backtest * charge, rel=0.1) and scores[6] > 2 * scores[1]


def test_a_field_says_that_it_has_no_use_for_ahead():
    sites = np.random.default_rng(0).random((20, 2))
    with pytest.warns(cc.FitWarning, match="ahead= is for series"):
        cc.SpatialModel.select(directions(20, 0), sites, ahead=2, kernel="exponential", **PROJECTED)


def test_each_horizon_has_an_equal_say_whatever_its_scale():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(2, 2, 4000)) * np.array([[1, 200], [2, 100]])[..., None]
    np.testing.assert_allclose(stacking_weights(errors, rng, 10), [0.5, 0.5], atol=0.03)


def test_select_finds_a_daily_cycle_and_forecasts_better_with_it():
    series = dated(directions(324, 0.7, daily=1.5), "h")
    fit = cc.TimeSeriesModel.select(series[:300], kernel=["ar1", "ar1+cycle(24h)"], **PROJECTED)
    assert fit.result.spec.arguments["kernel"] == "ar1+cycle(24h)" and fit.method == "ifm"
    assert fit.comparison.index[0].endswith("period 24 h")
    plain = cc.TimeSeriesModel(series[:300], offset=True, **PROJECTED).fit_ifm()
    ours, theirs = (f.score(series[300:], series.index[300:])["crps"] for f in (fit, plain))
    assert ours < 0.8 * theirs


@pytest.mark.parametrize(
    ("arguments", "message"), [({"ahead": 0}, "whole number"), ({"kernel": []}, "is empty")]
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cc.TimeSeriesModel.select(directions(30, 0.5), **arguments)


def test_the_anchor_yields_only_to_a_clear_gain():
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=150), rng.normal(size=(2, 150))
    lucky = shared + 0.1 * own
    lucky[0, :2] += 8  # two hard angles, on which the other model happens to do well
    assert stacking_weights(lucky, rng, anchor=0)[0] > 0.6
    assert stacking_weights(np.array([shared, shared / 2]), rng, anchor=0)[1] > 0.9
