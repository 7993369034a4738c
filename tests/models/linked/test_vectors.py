"""A direction with its speed, on simulated wind, through the calls that users make."""

import json
import pickle
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from expectations import tolerating
from scipy import stats
from vectors import Wind, ar1

import circopula as cc

WIND = Wind(daily=0.2)
READING = {"angle": "dir", "linear": "speed", "units": "degrees"}
# Each kernel that a fit tries costs a graph. Tests of something else name the true one.
TRUE_SPEED_KERNEL = {"speed_kernel": "ar1"}
INDEPENDENT = {"kernel": "independent"}


@pytest.fixture(scope="module")
def record():
    return WIND.series(np.random.default_rng(1), 2600)


@pytest.fixture(scope="module")
def fit(record):
    return cc.fit(record[:1800], time="time", **READING)


@pytest.fixture(scope="module")
def in_rows():
    return cc.fit(Wind().rows(np.random.default_rng(2), 1500), **READING)


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.predict(ahead=2, draws=5)


def test_a_direction_with_its_speed_gets_a_point_fit_of_the_vector_model(fit):
    assert isinstance(fit.model, cc.VectorModel) and isinstance(fit, cc.PointFit)


def test_the_parameters_are_recovered(fit):
    truth = {"kappa[dir]": 1.0, "rho[dir]": 0.9, "wander[dir]": 0.8, "calm[speed]": 0.05}
    truth |= {"mu[dir]": np.degrees(4.0), "scale[speed]": 6.0}
    table = fit.summary().loc[list(truth)]
    assert (abs(table["estimate"] - pd.Series(truth)) < 3 * table["std_error"]).all()


def test_a_speed_does_not_narrow_the_mean_direction(fit, record):
    alone = cc.fit(record[:1800], angle="dir", time="time", units="degrees")
    assert fit.std_errors["mu"][0] == pytest.approx(alone.std_errors["mu"], rel=0.25)


def test_estimates_keep_the_shapes_of_a_multivariate_fit(in_rows):
    shapes = {name: np.shape(in_rows.estimates[name]) for name in ("mu", "scale", "corr")}
    assert shapes == {"mu": (1,), "scale": (1,), "corr": (2, 2)}


def test_records_and_residuals_of_rows_have_a_variable_axis(in_rows):
    assert in_rows.simulate(3).dims == ("draw", "row", "variable")
    assert in_rows.residuals().dims == ("row", "variable")


def test_the_likelihood_of_rows_is_the_product_of_known_densities(in_rows):
    degrees, speeds = in_rows.model.table.T
    direction, speed = in_rows.parts["dir"].estimates, in_rows.parts["speed"].estimates
    moving, radians = speeds > 0, np.radians(degrees[speeds > 0])
    terms = in_rows.parts["speed"].idata["posterior"]["mean_term"].to_numpy()
    assert "concentration_coef" not in speed and terms[0] == "cos(1 direction)"
    waves = [f(k * radians) for k in range(1, len(terms) // 2 + 1) for f in (np.cos, np.sin)]
    scale = speed["scale"] * np.exp(speed["mean_coef"] @ waves)
    expected = stats.vonmises.logpdf(radians, direction["kappa"], np.radians(direction["mu"])).sum()
    expected += stats.weibull_min.logpdf(speeds[moving], speed["shape"], scale=scale).sum()
    expected += stats.bernoulli.logpmf(~moving, speed["calm"]).sum()
    assert in_rows.loglik == pytest.approx(expected, abs=1e-5)
    assert in_rows.log_likelihood().sum() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("which", ["fit", "in_rows"])
def test_a_given_direction_tells_its_speed(which, request):
    prediction = request.getfixturevalue(which).predict(
        given=[[330, np.nan], [150, np.nan]], prob=0.8
    )
    for end, level in ("lower", 0.1), ("median", 0.5), ("upper", 0.9):
        scale = WIND.scale_at(np.radians([330, 150]))
        expected = stats.weibull_min.ppf((level - 0.05) / 0.95, 2.5, scale=scale)
        np.testing.assert_allclose(prediction[end].sel(variable="speed"), expected, rtol=0.25)
    assert prediction["median"].dims == ("row", "variable")
    np.testing.assert_array_equal(prediction["median"].sel(variable="dir"), [330, 150])


def test_a_given_speed_tells_its_direction_by_bayes_rule(in_rows):
    draws = in_rows.predict(given=[[np.nan, 13.0]], draws=4000)["draws"].sel(variable="dir")
    grid = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    weights = stats.vonmises.pdf(grid, 1.0, 4.0)
    weights *= stats.weibull_min.pdf(13.0, 2.5, scale=WIND.scale_at(grid))
    expected = np.average(np.exp(1j * grid), weights=weights)
    assert abs(np.exp(1j * np.radians(draws)).mean() - expected) < 0.08


@pytest.fixture(scope="module")
def rose(fit):
    return fit.sectors(8)


def test_sectors_have_the_true_shares_of_the_energy(rose):
    grid = np.radians(np.arange(360) - 22.5 + 0.5)
    density = stats.vonmises.pdf(grid, 1.0, 4.0)
    energy = (density * WIND.scale_at(grid) ** 3).reshape(8, -1).sum(axis=1)
    np.testing.assert_allclose(rose["energy"], energy / energy.sum(), atol=0.05)


def test_sectors_are_centred_from_north_on(rose):
    np.testing.assert_array_equal(rose.index, np.arange(8) * 45)


def test_observed_sectors_match_the_readings(rose, record):
    read = record[:1800].dropna()
    by_sector = read["speed"].groupby((read["dir"] + 22.5) // 45 % 8)
    np.testing.assert_allclose(rose["observed_time"], by_sector.size() / len(read))
    np.testing.assert_allclose(rose["observed_speed"], by_sector.mean())


def test_the_shares_of_the_sectors_sum_to_one(rose):
    np.testing.assert_allclose(rose[["time", "energy", "observed_energy"]].sum(), 1)


def test_backtests_cover_both_variables(fit, record):
    result = fit.backtest(record[1800:], "3h", draws=20)
    assert result["draws"].dims == ("time", "variable", "draw")
    assert 0.92 < result.attrs["coverage"] < 0.98 and 0.92 < result.attrs["speed_coverage"] < 0.98
    assert result.attrs["crps"] < result.attrs["persistence_crps"]


def test_a_backtest_knows_nothing_after_its_origins(fit, record):
    later = record[1800:1830].set_index("time").dropna()
    changed = later.copy()
    changed.iloc[-4:] = [[10.0, 25.0]]
    first, second = (fit.backtest(readings, 4, draws=0) for readings in (later, changed))
    for name in ("median", "arc_length"):
        np.testing.assert_allclose(first[name], second[name], rtol=1e-9)


def test_a_forecast_is_the_backtest_from_the_last_reading(fit, record):
    forecast = fit.predict(ahead=3, draws=0).isel(time=-1)
    result = fit.backtest(record[1800:1803], 3, draws=0).isel(time=-1)
    np.testing.assert_allclose(forecast["median"], result["median"], rtol=0.03)
    np.testing.assert_allclose(forecast["arc_length"], result["arc_length"], rtol=0.06)


def test_the_direction_is_less_certain_after_light_wind(fit, record):
    recent = record[:48].set_index("time").assign(dir=230.0)
    light, strong = (
        fit.predict(ahead=1, given=recent.assign(speed=speed))["arc_length"].sel(variable="dir")
        for speed in (1.5, 11.0)
    )
    assert light > 2 * strong


def test_draws_of_speed_go_with_their_directions(fit):
    draws = fit.predict(ahead=100, draws=2000, joint=True)["draws"].isel(time=-1)
    radians, speeds = np.radians(draws.sel(variable="dir")), draws.sel(variable="speed")
    assert np.corrcoef(WIND.scale_at(radians), speeds)[0, 1] > 0.3
    assert 0.02 < (speeds == 0).mean() < 0.09


@pytest.fixture(scope="module")
def with_gaps(record):
    """500 hours of which some are hidden, their fit, and the whole truth (time, variable)."""
    hidden = record[:500].copy()
    hidden.loc[5::10, ["dir", "speed"]] = np.nan
    hidden.loc[2::50, "dir"] = np.nan
    fit = cc.fit(hidden, time="time", **READING, **TRUE_SPEED_KERNEL)
    return SimpleNamespace(
        fit=fit,
        medians=fit.predict()["median"].to_numpy(),
        truth=record[:500][["dir", "speed"]].to_numpy(),
        is_known=hidden[["dir", "speed"]].notna().to_numpy(),
    )


def test_readings_are_kept_when_gaps_are_filled(with_gaps):
    known = with_gaps.is_known
    np.testing.assert_array_equal(with_gaps.medians[known], with_gaps.truth[known])


def test_intervals_in_gaps_cover_the_hidden_readings(with_gaps):
    scores = with_gaps.fit.score(with_gaps.truth)
    assert scores["coverage"] > 0.87 and scores["count"] > 90


def test_filled_speeds_follow_the_hidden_ones(with_gaps):
    assert np.corrcoef(with_gaps.medians[5::10, 1], with_gaps.truth[5::10, 1])[0, 1] > 0.7


@pytest.fixture(scope="module")
def year(fit):
    hours = pd.date_range("2030", periods=8760, freq="h")
    return fit.simulate(1, 3, at=hours)[0].to_pandas()


@pytest.fixture(scope="module")
def long_record():
    return WIND.series(np.random.default_rng(5), 30_000).set_index("time")


def test_a_synthetic_year_lacks_only_the_directions_of_its_calms(year):
    assert year["speed"].notna().all() and (year["dir"].isna() == (year["speed"] == 0)).all()


def test_a_synthetic_year_keeps_the_persistence(year, long_record):
    assert year["speed"].autocorr() == pytest.approx(long_record["speed"].autocorr(), abs=0.05)


@pytest.mark.parametrize(
    "quarter",
    [lambda wind: wind.index.hour // 6, lambda wind: wind["dir"] // 90],
    ids=["of the day", "of the compass"],
)
def test_a_synthetic_year_keeps_the_mean_speed_in_each_quarter(year, long_record, quarter):
    means, expected = (wind["speed"].groupby(quarter(wind)).mean() for wind in (year, long_record))
    np.testing.assert_allclose(means, expected, rtol=0.13)


@pytest.fixture(scope="module")
def untied():
    """The vane jitters about a slow direction, and the speed follows only that."""
    rng, n = np.random.default_rng(3), 1900
    slow = np.angle(0.5 + ar1(rng, 0.95, n) + 1j * ar1(rng, 0.95, n))
    speeds = np.exp(1.5 + 0.5 * np.cos(slow) + 0.3 * ar1(rng, 0.97, n))
    times = pd.date_range("2024", periods=n, freq="D")
    model = cc.VectorModel(slow + rng.normal(0, 0.5, n), speeds, times, speed_marginal="lognormal")
    fit = model.fit_ifm()
    radians, drawn = fit.simulate(10, 0).transpose("variable", ...).to_numpy()
    return SimpleNamespace(fit=fit, speeds=speeds, drawn_radians=radians, drawn_speeds=drawn)


def test_a_speed_that_ignores_the_vanes_jitter_is_untied(untied):
    assert "does not follow the direction" in " ".join(untied.fit.summary().notes)


def test_records_of_an_untied_speed_keep_its_persistence(untied):
    lagged = np.mean([pd.Series(speeds).autocorr() for speeds in untied.drawn_speeds])
    assert lagged == pytest.approx(pd.Series(untied.speeds).autocorr(), abs=0.03)


def test_records_of_an_untied_speed_keep_its_rose(untied):
    sectors = np.rint(untied.drawn_radians / (np.pi / 2)).astype(int).ravel() % 4
    means = pd.Series(untied.drawn_speeds.ravel()).groupby(sectors).mean()
    np.testing.assert_allclose(means, untied.fit.sectors(4)["speed"], rtol=0.1)


def test_far_ahead_an_untied_speed_goes_with_its_direction(untied):
    radians, speeds = untied.fit.predict(ahead=300)["draws"].isel(time=-1)
    assert np.corrcoef(np.cos(radians), speeds)[0, 1] > 0.3


def test_checks_see_a_tie_that_the_model_lacks(record):
    without_tie = cc.fit(record[:600], time="time", harmonics=0, **READING, **TRUE_SPEED_KERNEL)
    check = without_tie.predictive_check(60, 0)["p_value"]
    assert check["tie to harmonic 1 of the direction of speed"] < 0.05


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "wind.nc"
    fit.save(path)
    return path


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_a_copy_is_the_same_fit(way, fit, saved, forecast):
    copy = cc.load(saved) if way == "file" else pickle.loads(pickle.dumps(fit))
    assert isinstance(copy.model, cc.VectorModel) and copy.metadata == fit.metadata
    pd.testing.assert_frame_equal(pd.DataFrame(copy.summary()), pd.DataFrame(fit.summary()))
    xr.testing.assert_allclose(copy.predict(ahead=2, draws=5), forecast)


def test_arviz_reads_a_saved_fit(saved):
    assert az.from_netcdf(saved)["posterior"]["scale"].size == 1


def test_a_forecast_is_exported_with_a_unit_for_each_variable(forecast, tmp_path):
    cc.export(forecast, tmp_path / "forecast.nc")
    with xr.open_dataset(tmp_path / "forecast.nc") as written:
        assert written["dir_median"].attrs["units"] == "degree"
        assert written["speed_draws"].shape == (2, 5)


def test_the_report_has_the_rose(fit, tmp_path):
    cc.report(fit, tmp_path / "wind.html")
    page = (tmp_path / "wind.html").read_text(encoding="utf-8")
    assert "share of the energy" in page and "energy score" in page and "scale[speed]" in page


def test_the_wind_rose_draws_the_table_of_sectors(fit, rose):
    ax = cc.plots.wind_rose(fit, 8)
    heights = np.array([bar.get_height() for bar in ax.patches]).reshape(-1, 8)
    np.testing.assert_allclose(heights.sum(axis=0), rose["observed_time"])
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:-1:9], rose["time"])


@pytest.fixture(scope="module")
def short_model(record):
    wind = record[:400].set_index("time")
    return cc.VectorModel(wind["dir"], wind["speed"], units="degrees", **TRUE_SPEED_KERNEL)


@pytest.fixture(scope="module")
def posterior(short_model):
    with tolerating("chains have not fully converged"):  # 120 draws
        return short_model.sample(60, chains=2, cores=1, random_seed=1)


def test_the_posterior_agrees_with_the_point_fit(short_model, posterior):
    rows = ["kappa[dir]", "wander[dir]", "scale[speed]", "rho[speed]"]
    point = short_model.fit_ifm().summary().loc[rows]
    table = posterior.summary().loc[rows]
    assert (abs(table["mean"] - point["estimate"]) < table["sd"]).all()


def test_arviz_summarises_the_posterior_by_variable(posterior):
    assert "scale[speed]" in az.summary(posterior.idata).index


def test_the_posterior_forecasts_both_variables(posterior):
    assert posterior.predict(ahead=2, draws=30)["draws"].notnull().all()


def test_the_posterior_records_the_callers_seed(posterior):
    assert json.loads(cc.describing.as_json(posterior))["random_seed"] == 1


def test_a_field_is_kriged_in_both_variables():
    table = Wind(calm=0.0).field(np.random.default_rng(4), 260)
    fit = cc.fit(table[:160], x="x", y="y", **READING)
    held_out = table[160:]
    kriged = fit.predict(held_out[["x", "y"]])
    assert kriged["median"].dims == ("site", "variable")
    assert np.corrcoef(kriged["median"][:, 1], held_out["speed"])[0, 1] > 0.6
    assert fit.score(held_out[["dir", "speed"]], held_out[["x", "y"]])["coverage"] > 0.87


def test_groups_of_series_are_each_forecast():
    rng = np.random.default_rng(6)
    table = pd.concat(
        Wind().series(rng, n).assign(mast=name) for name, n in [("a", 250), ("b", 200)]
    )
    fit = cc.fit(table, time="time", group="mast", **READING, **TRUE_SPEED_KERNEL)
    assert fit.predict(ahead=2)["median"].sizes == {"series": 2, "time": 2, "variable": 2}
    assert (fit.simulate(2, 0).sel(variable="speed").count("time") == [250, 200]).all()


def test_components_give_the_speed(in_rows):
    degrees, speeds = np.nan_to_num(in_rows.model.table.T)
    table = pd.DataFrame({"u": np.sin(np.radians(degrees)), "v": np.cos(np.radians(degrees))})
    fit = cc.fit(table.mul(speeds, axis=0), u="u", v="v", linear="speed", **INDEPENDENT)
    assert fit.loglik == pytest.approx(in_rows.loglik)


def test_turning_the_compass_and_changing_the_unit_change_nothing_else(in_rows):
    degrees, speeds = in_rows.model.table.T
    turned = cc.VectorModel(np.radians(degrees + 90), 3.6 * speeds, **INDEPENDENT).fit_ifm()
    expected = in_rows.sectors(4) * [1, 1, 3.6, 1, 1, 3.6]
    np.testing.assert_allclose(np.roll(turned.sectors(4), -1, axis=0), expected, rtol=2e-3)


def test_a_narrow_rose_gives_sane_speeds_all_round():
    rng = np.random.default_rng(7)
    radians = np.append(rng.vonmises(0, 40, 800), 3.0)
    speeds = np.exp(2 * np.sin(radians)) * rng.weibull(4, 801)
    fit = cc.VectorModel(radians, speeds, **INDEPENDENT).fit_ifm()
    prediction = fit.predict(given=[[direction, np.nan] for direction in range(7)])
    assert (abs(np.log(prediction["median"].sel(variable="speed"))) < 2).all()


@pytest.mark.parametrize(
    ("speeds", "message"),
    [
        (np.r_[-9.0, np.arange(1, 30)], "must be 0 or more"),
        (np.full(30, 2.0), "not all equal"),
        (np.ones(29), "the shape and the labels of the angles"),
    ],
)
def test_speeds_that_cannot_be_fitted_are_named(speeds, message):
    with pytest.raises(ValueError, match=message):
        cc.VectorModel(np.linspace(0, 2, 30), speeds).fit_ifm()


def test_joint_methods_on_plain_rows_stay_multivariate():
    table = Wind(calm=0.0).rows(np.random.default_rng(8), 80)
    assert isinstance(cc.fit(table, method="mle", **READING).model, cc.MultivariateModel)


def test_uneven_times_are_paced_too(record):
    kept = record[:700].sample(frac=0.6, random_state=0).sort_index()
    jitter = pd.to_timedelta(np.random.default_rng(9).uniform(0, 600, len(kept)), "s")
    fit = cc.fit(kept.assign(time=kept["time"] + jitter), time="time", **READING)
    assert fit.estimates["wander"][0] == pytest.approx(0.8, abs=0.35)
    assert fit.predict(ahead=2)["median"].notnull().all()
