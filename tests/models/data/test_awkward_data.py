"""Rounding, gaps, uneven times, and input that must give a right result or a clear error."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from expectations import expecting, tolerating
from helpers import gap

import circopula as cc

Y = oracles.ar1_series(0, (10, 6), 1.0, 3.0, 0.6)
SITES = np.random.default_rng(0).random((40, 2)) * 10
FIELD = oracles.field(1, SITES, 1.0, 3.0, 0.4)
VALUES = {"mu": 1.1, "kappa": 2.5}
MARGINAL_IS_OFF = "fitted marginal is further from the angles' own"


def rounded(seed, kappa):
    return np.round(np.degrees(oracles.ar1_series(seed, (600,), 1.0, kappa, 0.9)), -1) % 360


@pytest.mark.short_calibration
@pytest.mark.parametrize("kappa", [2.0, 40.0])
def test_resolution_removes_the_bias_of_rounding(kappa):
    model = cc.TimeSeriesModel(rounded(0, kappa), units="degrees", resolution=10)
    estimates = pd.DataFrame(
        [model.with_angles(rounded(seed, kappa)).fit_mle().estimates for seed in range(5)]
    )
    assert estimates["rho"].mean() == pytest.approx(0.9, abs=0.03)
    assert estimates["kappa"].mean() == pytest.approx(kappa, rel=0.2)


def test_rounding_is_detected_and_no_spike_is_returned():
    y = rounded(1, 0.8)
    with pytest.warns(cc.FitWarning, match="rounded to 10°.*resolution=10"):
        fit = cc.TimeSeriesModel(y, units="degrees").fit_mle()
    assert not fit.converged or gap(y, fit.estimates["mu"] + 180, 360).min() > 1e-3


TIED = np.array(
    [[10] * 8, [200, 190, 170, 160, 150, 170, 180, 200], [80, 100, 120, 130, 110, 90, 70, 60]]
)


def test_ties_that_make_the_posterior_improper_are_refused():
    model = cc.TimeSeriesModel(TIED, units="degrees")
    with pytest.raises(ValueError, match="resolution="):
        model.sample(100, tune=100, compile=False, random_seed=1)


def test_with_a_resolution_those_ties_have_a_posterior():
    model = cc.TimeSeriesModel(TIED, units="degrees", resolution=10)
    posterior = model.sample(200, tune=150, chains=2, compile=False, random_seed=1)
    assert 0.8 < posterior.estimates["rho"] < 1


@pytest.fixture(scope="module")
def year_at_jfk(data_dir):
    table = pd.read_csv(data_dir / "field" / "nyc_weather.csv").query("origin == 'JFK'")
    angles = table["wind_dir"].where(table["wind_dir"] > 0)
    model = cc.TimeSeriesModel(angles, table["time_hour"], units="degrees", resolution=10)
    with expecting(MARGINAL_IS_OFF):  # the joint maximum gives up the marginal for the copula
        return model.fit_mle()


@pytest.mark.short_calibration
def test_a_year_of_rounded_wind_with_gaps_fits(year_at_jfk):
    assert year_at_jfk.converged and 0.7 < year_at_jfk.estimates["rho"] < 0.95


def test_wind_that_goes_all_round_is_pointed_to_the_wrapped_copula(year_at_jfk):
    findings = year_at_jfk.findings
    assert any(finding.topic == "seam" and "wrapped" in finding.text for finding in findings)


@pytest.mark.short_calibration
def test_rounding_errors_in_a_long_sum_do_not_stop_convergence(data_dir):
    fit = cc.fit(data_dir / "field" / "46097h201908qc.txt", angle="WDIR", copula="wrapped")
    assert fit.converged and not any(finding.serious for finding in fit.findings)


@pytest.fixture(scope="module")
def alternate_steps():
    """Fits to two series: one on the even steps and one on the odd; and both without the gaps."""
    dense = oracles.ar1_series(1, (2, 60), 1.0, 2.0, 0.8)
    spread = np.full((2, 120), np.nan)
    spread[0, ::2], spread[1, 1::2] = dense
    # It starts as a model without gaps, whose kernel `with_angles` must then change.
    model = cc.TimeSeriesModel(np.tile(dense, 2)).with_angles(spread)
    return model.fit_mle(), cc.TimeSeriesModel(dense).fit_mle()


def test_series_on_alternate_steps_get_the_positive_root_of_rho(alternate_steps):
    fit, dense = alternate_steps
    assert fit.estimates["rho"] == pytest.approx(np.sqrt(dense.estimates["rho"]), abs=1e-5)
    assert (fit.modes["rho"] > 0).all() and "sign of rho" in str(fit.summary())


def test_series_on_alternate_steps_are_checked_on_successive_readings(alternate_steps):
    observed, expected = (fit.predictive_check(20)["observed"] for fit in alternate_steps)
    assert observed.to_dict() == pytest.approx(expected.to_dict())


def test_an_ar2_on_alternate_steps_is_said_to_be_ambiguous(alternate_steps):
    fit, _ = alternate_steps
    with expecting("several autoregressions"):
        fit.model.replace(kernel="ar2", origin=4.0).fit_mle()


def test_an_hourly_column_in_a_ten_minute_table_is_an_hourly_series():
    hourly = oracles.ar1_series(1, (1, 40), 1.0, 2.0, 0.8)[0] % (2 * np.pi)
    hourly[7] = np.nan
    table = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=240, freq="10min")})
    table["a"], table["x"] = pd.Series(hourly, range(1, 240, 6)), np.cos(np.arange(240))
    fit = cc.fit(table, angle="a", time="t", units="radians", concentration="x")
    model = cc.TimeSeriesModel(hourly, concentration="x", data=table[1::6])
    direct = model.fit_ifm()
    assert fit.loglik == pytest.approx(direct.loglik) and fit.metadata["n_missing"] == 201
    assert fit.estimates["rho"] == pytest.approx(direct.estimates["rho"], abs=1e-5)


def test_gaps_give_one_likelihood_however_the_times_are_given():
    kept = np.array([0, 1, 3, 5])
    holed = np.where(np.isin(np.arange(6), kept), Y, np.nan)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(kept * 2, "h")
    expected = cc.TimeSeriesModel(holed).loglik(VALUES | {"rho": 0.6})
    for model, kernel in [
        (cc.TimeSeriesModel(Y[:, kept], kept), {"rho": 0.6}),
        (cc.TimeSeriesModel(pd.DataFrame(Y[:, kept].T, dates)), {"rho": 0.6}),
        (
            cc.TimeSeriesModel(xr.DataArray(Y[:, kept].T, {"time": dates}, ("time", "id"))),
            {"rho": 0.6},
        ),
        (cc.TimeSeriesModel(list(Y[:, kept]), [kept] * 10, kernel="car1"), {"decay": -np.log(0.6)}),
        (cc.TimeSeriesModel(Y[:, kept], dates, kernel="car1"), {"decay": -np.log(0.6) / 2}),
    ]:
        assert model.loglik(VALUES | kernel) == pytest.approx(expected)


def test_series_of_unequal_lengths_add_their_likelihoods():
    ragged = cc.TimeSeriesModel([Y[0], Y[1, :3]]).loglik(VALUES | {"rho": 0.6})
    assert ragged == pytest.approx(
        sum(cc.TimeSeriesModel(y).loglik(VALUES | {"rho": 0.6}) for y in (Y[0], Y[1, :3]))
    )


def test_uneven_times_get_a_kernel_in_continuous_time():
    assert "decay" in cc.TimeSeriesModel(Y, [0, 1, 2.3, np.pi, 5, 7]).fit_mle().estimates


@pytest.fixture(scope="module")
def imputation():
    """Whole series, which of their angles were hidden, and the prediction with 80% arcs."""
    whole = oracles.ar1_series(5, (60, 12), 6.0, 2.0, 0.8)
    hidden = np.random.default_rng(1).random(whole.shape) < 0.3
    fit = cc.TimeSeriesModel(np.where(hidden, np.nan, whole)).fit_mle()
    return whole, hidden, fit.predict(prob=0.8)


def test_gaps_are_imputed_with_arcs_that_cover(imputation):
    whole, hidden, prediction = imputation
    inside = ((whole - prediction["lower"]) % (2 * np.pi) <= prediction["arc_length"]).to_numpy()
    assert inside[hidden].mean() == pytest.approx(0.8, abs=0.08)


def test_imputation_keeps_the_observed_angles_exactly(imputation):
    whole, hidden, prediction = imputation
    assert gap(prediction["median"], whole)[~hidden].max() < 1e-12
    assert not prediction["arc_length"].values[~hidden].any()


@pytest.mark.short_calibration
@pytest.mark.parametrize(("kappa", "rho"), [(1e4, 0.5), (1e-3, 0.7), (3.0, 0.9995), (3.0, -0.999)])
def test_extreme_parameters_are_recovered(kappa, rho):
    with tolerating("flat in log_kappa"):  # as it is for angles that are all but uniform
        fit = cc.TimeSeriesModel(oracles.ar1_series(2, (150, 5), 2.0, kappa, rho)).fit_mle()
    assert fit.converged
    assert np.arctanh(fit.estimates["rho"]) == pytest.approx(np.arctanh(rho), abs=0.2)
    assert fit.estimates["kappa"] == pytest.approx(kappa, rel=0.3, abs=0.25)


def test_metres_and_kilometres_give_the_same_posterior_mode():
    km, metres = (cc.SpatialModel(FIELD, SITES * scale).fit_map().estimates for scale in (1, 1000))
    assert (metres["decay"] * 1000, metres["mu"]) == pytest.approx(
        (km["decay"], km["mu"]), rel=1e-4
    )


def test_repeated_sites_fit_with_a_nugget():
    noisy = np.tile(FIELD, 2) + np.random.default_rng(2).normal(0, 0.2, 80)
    fit = cc.SpatialModel(noisy, np.tile(SITES, (2, 1)), nugget=True).fit_mle()
    assert 0.03 < fit.estimates["nugget"] < 0.4


def test_a_nearly_singular_matrix_is_reported():
    smooth = 1 + 0.05 * SITES[:, 0] + 0.002 * SITES[:, 1] ** 2
    with tolerating(MARGINAL_IS_OFF, "flat in"), expecting("nearly singular|did not converge"):
        cc.SpatialModel(smooth, SITES, kernel="squaredexponential").fit_mle()


def test_a_fit_without_a_maximum_says_so():
    with expecting("did not converge|flat in|nearly singular", "pairs of neighbours tie"):
        cc.TimeSeriesModel(np.repeat(Y[:, :1], 4, axis=1)).fit_mle()


def test_one_observation_has_a_posterior():
    model = cc.TimeSeriesModel([2.0])
    # One angle makes a funnel: the larger kappa, the more tightly mu is held to it.
    with tolerating("transitions diverged"):
        fit = model.sample(300, tune=100, chains=2, compile=False, random_seed=1)
    assert gap(fit.estimates["mu"], 2.0) < 0.4
    assert fit.summary().loc["rho", "sd"] == pytest.approx(0.577, abs=0.06)  # its uniform prior's


def test_three_angles_give_their_mean_in_the_callers_units():
    fit = cc.TimeSeriesModel([190, 198, 206], units="degrees").fit_mle()
    assert fit.estimates["mu"] == pytest.approx(198, abs=1e-3)


def test_an_interval_without_an_end_shows_infinity():
    table = cc.TimeSeriesModel(oracles.ar1_series(0, (30,), 1.0, 1e-3, 0.0)).fit_mle().intervals()
    assert (table.loc["kappa", "lower"], table.loc["log_kappa", "lower"]) == (0, -np.inf)


def test_radians_that_have_wound_round_are_accepted():
    wound = Y + 2 * np.pi * np.random.default_rng(0).integers(-4, 5, Y.shape)
    with pytest.warns(cc.FitWarning, match="look like degrees"):
        model = cc.TimeSeriesModel(wound)
    assert model.fit_mle().loglik == pytest.approx(cc.TimeSeriesModel(Y).fit_mle().loglik)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: cc.TimeSeriesModel(np.degrees(Y)), 'units="degrees"'),
        (lambda: cc.TimeSeriesModel([10, 12, 9, 11]), 'units="degrees"'),
        (lambda: cc.TimeSeriesModel([10, 999, 30], units="degrees"), "999"),
        (lambda: cc.TimeSeriesModel([1.0, np.inf]), "infinite"),
        (lambda: cc.TimeSeriesModel([np.nan, np.nan]), "every angle is missing"),
        (lambda: cc.TimeSeriesModel(np.ones((2, 2, 2))), "shape"),
        (lambda: cc.TimeSeriesModel(np.ones(20)).fit_mle(), "All the angles are equal"),
        (lambda: cc.TimeSeriesModel(np.ones(20)).sample(), "All the angles are equal"),
        (lambda: cc.TimeSeriesModel([1.0]).fit_mle(), "1 observation"),
        (lambda: cc.TimeSeriesModel(Y[:, :1]).fit_mle(), "transposing"),
        (lambda: cc.TimeSeriesModel(Y, [0, 1, 2]), "3 times for 6"),
        (lambda: cc.TimeSeriesModel(Y, [0, 1, 1, 2, 3, 4]), "increase strictly"),
        (lambda: cc.TimeSeriesModel(Y, [0, 1, 2.3, np.pi, 5, 7], kernel="ar2"), "car1"),
        (lambda: cc.TimeSeriesModel(Y, origin=Y[0, 0]), "lie on the origin"),
        (lambda: cc.TimeSeriesModel(Y, marginal="vonmoses"), "Choose from"),
        (lambda: cc.TimeSeriesModel(Y, marginal=cc.VonMises(0, 1)), "estimates its parameters"),
        (lambda: cc.TimeSeriesModel(Y, resolution=10), "resolution"),
        (lambda: cc.TimeSeriesModel(Y, priors={"kapa": pm.Normal.dist()}), "priors names kapa"),
        (lambda: cc.TimeSeriesModel(Y, priors="flat").sample(), "improper"),
        (lambda: cc.TimeSeriesModel(Y).fit_mle(start={"rho": 2}), "outside"),
        (lambda: cc.TimeSeriesModel(Y, copula="projected", exact=True).fit_mle(), "joint mode"),
        (
            lambda: cc.TimeSeriesModel(
                Y, copula="wrapped", kernel="ar2", times=range(0, 12, 2)
            ).replace(angles=np.ones((2, 20)), times=None),
            "projected",
        ),
        (lambda: cc.SpatialModel(FIELD, SITES, copula="wrapped"), "projected"),
        (lambda: cc.SpatialModel(FIELD, SITES[:5]), "coords has 5 sites"),
        (lambda: cc.SpatialModel(FIELD, np.tile(SITES[:20], (2, 1))), "nugget"),
        (lambda: cc.SpatialModel(FIELD, SITES).fit_mle().predict([[1, 2, 3]]), "2 coordinates"),
    ],
)
def test_errors_name_the_cause(act, message):
    with pytest.raises((ValueError, TypeError), match=message):
        act()


@pytest.fixture(scope="module")
def many_sites():
    return np.random.default_rng(0).random((400_000, 2))


def test_a_model_that_cannot_fit_in_memory_is_refused_with_its_size(many_sites):
    with pytest.raises(MemoryError, match=r"400,000 points would need about .* GB.*neighbours=20"):
        cc.SpatialModel(np.zeros(len(many_sites)), many_sites, neighbours="exact")


def test_a_prediction_that_cannot_fit_in_memory_is_refused(many_sites):
    with pytest.raises(MemoryError, match="Lower draws"):
        cc.SpatialModel(FIELD, SITES).fit_mle().predict(many_sites, draws=10**7)
