"""Times that are even to their user: rounded numbers, months, and days across summer time."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import circopula as cc
from circopula.models.checks.trials import forecasts
from circopula.models.data.times import as_times, find_lattice

REFERENCE = Path(__file__).parents[2] / "reference"
ANGLES = oracles.ar1_series(0, (3, 40), 2.0, 4.0, 0.7)
K = np.arange(48)


def dates(start, freq, tz=None):
    return pd.date_range(start, periods=K.size, freq=freq, tz=tz)


def middles(freq):
    edges = pd.date_range("2019-01-01", periods=K.size + 1, freq=freq)
    return edges[:-1] + (edges[1:] - edges[:-1]) / 2


EVEN = {
    "float32": (K / 10 + 100).astype("float32"),
    "float32 arithmetic": K.astype("float32") * np.float32(0.1),
    "float32 widened": (K / 12 + 2020).astype("float32").astype(float),
    "float32 seconds": (1.7e9 + 3600 * K).astype("float32"),
    "thirds": (K / 3).round(2),
    "decimal years": (2020 + (K + 0.5) / 12).round(3),
    "coarse decimal years": (2020 + K / 12).round(2),
    "Julian minutes": 2460000.5 + K / 1440,
    "month starts": dates("2020-01-01", "MS"),
    "month ends": dates("2020-01-31", "ME"),
    "fifteenths": dates("2020-01-01", "MS") + pd.Timedelta(days=14, hours=12),
    "thirtieths": [pd.Timestamp("2020-01-30") + pd.DateOffset(months=k) for k in range(48)],
    "mid-months": middles("MS"),
    "mid-month days": middles("MS").floor("D"),
    "mid-years": middles("YS"),
    "quarters": dates("2020-03-31", "QE"),
    "years": dates("1980-01-01", "YS"),
    "periods": pd.period_range("2020-01", periods=48, freq="M"),
    "quarter periods": pd.period_range("2020Q1", periods=48, freq="Q"),
    "local months": dates("2020-01-01", "MS", "Europe/Rome"),
    "local days": dates("2024-03-10", "D", "Europe/Rome"),
    "a change among the forecasts": dates("2024-09-15", "D", "Europe/Rome"),
    "local weeks": dates("2024-01-07", "W", "Australia/Sydney"),
    "hours": dates("2024-10-26", "h", "Europe/Rome"),
    "six hours on the clock": dates("2024-03-28", "6h").tz_localize("Europe/Rome"),
    "six hours elapsed": dates("2024-03-28", "6h", "Europe/Rome"),
    "offsets": [t.isoformat() for t in dates("2024-03-01", "D", "America/Denver")],
}


def axis_of(times, kernel=None):
    return cc.TimeSeriesModel.kind.of(np.zeros(len(times)), times, kernel)[1].layout.time


def next_times(model, count):
    return model.specification.angles.layout.time.wanted(None, count)


def assert_same_times(times, expected):
    if isinstance(times, pd.DatetimeIndex):
        assert list(times) == list(expected)
    else:  # to the last bit or two of the numbers' own precision
        np.testing.assert_allclose(times, expected, rtol=2e-7)


@pytest.mark.parametrize("kept", [K[:40], np.r_[0, 2:9, 11, 25:40]], ids=["whole", "gaps"])
@pytest.mark.parametrize("name", EVEN)
def test_even_times_count_in_steps_and_go_on_as_they_began(name, kept):
    times = pd.Index(EVEN[name])
    axis, labels = axis_of(times[kept]), as_times(times)
    assert axis.lattice and list(axis.places) == list(kept)
    assert list(axis.points(labels)[:, 0]) == list(K)
    assert_same_times(axis.filled(), labels[:40])
    assert_same_times(axis.wanted(None, 8), labels[40:])
    assert_same_times(axis_of(times[kept], "car1").wanted(None, 8), labels[40:])


def test_a_zone_from_dateutil_is_followed_too():
    times = dates("2024-09-15", "D", "dateutil/Europe/Rome")
    assert_same_times(axis_of(times[:40]).wanted(None, 8), as_times(times[40:]))


@given(st.integers(0, 2**32), st.floats(0.1, 50), st.sampled_from([2, 3, 5]), st.booleans())
def test_any_step_survives_rounding_and_gaps(seed, step, decimals, single):
    rng = np.random.default_rng(seed)
    kept = np.r_[0:5, 5 + np.flatnonzero(rng.random(300) < 0.5), 900:950]
    times = (rng.uniform(-100, 100) + kept * step).round(decimals)
    assert list(axis_of(times.astype("float32") if single else times).places) == list(kept)


JITTER = np.random.default_rng(0).uniform(-1, 1, K.size)
UNEVEN = {
    "jitter": K + 0.01 * JITTER,
    "rounded jitter": (K + 0.1 * JITTER).round(2),
    "float32 jitter": (K + 0.01 * JITTER).astype("float32"),
    "one late": np.where(K == 20, 20.3, K),
    "a drift": (K + 1e-4 * K**2).round(3),
    "too few to tell": [0, 1, 2.1],
    "whole numbers": np.rint(K * 10.5),
    "any day of the month": dates("2020-01-01", "MS") + pd.to_timedelta(K % 5, "D"),
    "two or three months": dates("2020-01-01", "MS")[[0, 2, 5, 7, 10, 12]],
    "an hour late at times": dates("2024-03-10", "D") + pd.to_timedelta(1 * (JITTER > 0), "h"),
    "an hour late from June": dates("2024-05-10", "D") + pd.to_timedelta(1 * (K > 25), "h"),
}


@pytest.mark.parametrize("name", UNEVEN)
def test_uneven_times_stay_uneven(name):
    assert find_lattice(as_times(UNEVEN[name])) is None
    with pytest.raises(ValueError, match="uneven"):
        axis_of(UNEVEN[name], "ar1")


@pytest.fixture(scope="module")
def counted():
    return cc.TimeSeriesModel(ANGLES).fit_mle()


@pytest.fixture(scope="module", params=["float32", "month ends", "a change among the forecasts"])
def timed(request, tmp_path_factory):
    """A fit to the first 40 of some even times, and its saved copy."""
    times = EVEN[request.param]
    fit = cc.TimeSeriesModel(ANGLES, times[:40]).fit_mle()
    path = tmp_path_factory.mktemp("timed") / "fit.nc"
    fit.save(path)
    return SimpleNamespace(times=times, labels=as_times(times), fit=fit, loaded=cc.load(path))


def test_a_fit_is_that_of_counted_steps(timed, counted):
    assert timed.fit.estimates == pytest.approx(counted.estimates)


@pytest.mark.parametrize("filtered", [True, False])
def test_trial_forecasts_are_those_of_counted_steps(timed, counted, filtered):
    trial, expected = (forecasts(fit.result, [2], filtered) for fit in (timed.fit, counted))
    np.testing.assert_allclose(trial.log_density, expected.log_density)


def test_a_saved_fit_keeps_its_steps_under_another_kernel(timed):
    model = timed.loaded.model.replace(kernel="ar2")
    assert_same_times(next_times(model, 8), timed.labels[40:])


def test_a_saved_fit_forecasts_as_counted_steps_do(timed, counted):
    times, labels = timed.times, timed.labels
    later = pd.Series(ANGLES[0, :2], times[41:43])
    for request, in_steps, expected_times in [
        ({"at": times[40:]}, {"ahead": 8}, labels[40:]),
        ({"ahead": 2, "given": later}, {"ahead": 2, "given": ANGLES[0, :2]}, labels[43:45]),
        ({"ahead": 2, "given": ANGLES[0, :1]}, {"ahead": 2, "given": ANGLES[0, :1]}, labels[1:3]),
    ]:
        forecast = timed.loaded.predict(draws=0, **request)
        assert_same_times(forecast.indexes["time"], expected_times)
        np.testing.assert_allclose(forecast["upper"], counted.predict(draws=0, **in_steps)["upper"])


def test_other_angles_at_another_step_are_refused(timed):
    with pytest.raises(ValueError, match="times like the fit's"):
        timed.fit.model.with_angles(pd.Series(ANGLES[0, :20], timed.times[:40:2]))


def test_a_time_between_the_steps_is_refused(timed):
    before, after = timed.labels[41], timed.labels[42]
    with pytest.raises(ValueError, match=r"between the fit's times.*car1"):
        timed.fit.predict([before + (after - before) / 2])


def test_space_and_time_follow_the_calendar():
    times, sites = EVEN["local months"], [[0, 0], [1, 0], [0, 2]]
    model = cc.SpaceTimeModel(pd.DataFrame(ANGLES.T, times[:40]), sites)
    values = {"mu": 2.0, "kappa": 3.0, "rho": 0.6, "decay": 1.0}
    assert model.loglik(values) == pytest.approx(cc.SpaceTimeModel(ANGLES.T, sites).loglik(values))
    shorter = model.with_angles(ANGLES.T[:2]).replace(nugget=True)
    assert list(shorter.specification.angles.layout.targets(None, 6).axes["time"]) == list(
        as_times(times[2:8])
    )


@pytest.mark.parametrize(("name", "rows"), [("month starts", "D"), ("local days", None)])
def test_a_table_is_fitted_at_the_step_of_its_angles(name, rows, counted):
    table = pd.DataFrame(ANGLES.T, EVEN[name][:40].rename("time"))
    table = (table.asfreq(rows) if rows else table).reset_index()
    table = table.melt("time", var_name="buoy", value_name="angle")
    fit = cc.fit(table, angle="angle", time="time", group="buoy", units="radians", method="mle")
    assert fit.estimates["rho"] == pytest.approx(counted.estimates["rho"], abs=1e-4)
    assert_same_times(next_times(fit.model, 8), as_times(EVEN[name])[40:])


def test_spacing_can_name_a_zone():
    utc = as_times(EVEN["a change among the forecasts"])
    model = cc.TimeSeriesModel(ANGLES, utc[:40], spacing="Europe/Rome")
    assert_same_times(next_times(model, 8), utc[40:])


def test_exact_spacing_ignores_the_calendar():
    model = cc.TimeSeriesModel(ANGLES, EVEN["years"][:40], spacing="exact")
    assert not model.specification.angles.layout.time.lattice


def test_an_unknown_spacing_is_refused():
    with pytest.raises(ValueError, match="spacing must be"):
        cc.TimeSeriesModel(ANGLES, spacing="monthly")


@pytest.mark.parametrize("name", ["months", "float32", "local_days"])
def test_fits_that_were_saved_as_uneven_predict_as_they_did(name):
    fit = cc.load(REFERENCE / f"format1_uneven_{name}.nc")
    expected = json.loads((REFERENCE / "format1_uneven.json").read_text(encoding="utf-8"))[name]
    forecast = fit.predict(ahead=3, draws=0)
    assert list(forecast.indexes["time"].astype(str)) == expected["time"]
    np.testing.assert_allclose(forecast["upper"], expected["upper"], rtol=1e-7)
