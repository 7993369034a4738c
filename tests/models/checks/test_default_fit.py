"""The default fit, and the findings on which it rests."""

import json
import re
from functools import cache

import numpy as np
import oracles
import pandas as pd
import pytest
from expectations import expecting, tolerating
from helpers import gap
from scipy import signal, stats

import circopula as cc
from circopula.cli import main
from circopula.describing import as_json
from circopula.models.checks import crossings, cycles, default_fit
from circopula.models.estimation import seams
from circopula.models.runtime.progress import Pace, time_left

SHORT_CHAINS = "chains have not fully converged"


def wandering(rho, size, seed=0):
    """Degrees that go round the circle, as the projected copula's do."""
    noise = np.random.default_rng(seed).normal(size=(2, size + 1000))
    first, second = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 1000:]
    return np.degrees(np.arctan2(first, second + 0.4)) % 360


def fit_of(degrees, **options):
    return cc.fit(pd.DataFrame({"dir": degrees}), angle="dir", units="degrees", **options)


def test_the_papers_copula_is_chosen_for_its_own_data():
    degrees = np.degrees(oracles.ar1_series(0, (1, 300), 1.0, 1.5, 0.6))[0] % 360
    fit, direct = fit_of(degrees), cc.TimeSeriesModel(degrees, units="degrees").fit_ifm()
    assert (fit.method, fit.model.copula) == ("ifm", "gaussian")
    assert fit.estimates == pytest.approx(direct.estimates)
    assert "paper's Gaussian copula" in fit.metadata["choice"]
    assert not any(finding.topic == "marginal" for finding in fit.findings)


@pytest.fixture(scope="module")
def wandering_fit():
    return fit_of(wandering(0.9, 1500))


def test_a_wandering_series_gets_the_projected_copula(wandering_fit):
    estimates = wandering_fit.estimates
    assert (wandering_fit.method, wandering_fit.model.copula) == ("ifm", "projected")
    assert gap(estimates["mu"], stats.circmean(wandering(0.9, 1500), 360), 360) < 1e-3
    assert abs(estimates["rho"] - 0.9) < 0.03 and {"nugget", "offset_along"} < {*estimates}


def test_a_saved_fit_keeps_the_reason_for_its_choice(wandering_fit, tmp_path):
    wandering_fit.save(tmp_path / "fit.nc")
    summary = cc.load(tmp_path / "fit.nc").summary()
    assert "projected copula" in summary.notes[0] and "wald_misleads" in summary


def test_noise_on_a_slow_series_gets_a_nugget():
    noise = np.random.default_rng(1).normal(size=(2, 500))
    fit = fit_of(180 + 4 * signal.lfilter([1], [1, -0.98], noise[0]) + 12 * noise[1])
    assert "BIC" in fit.metadata["choice"] and fit.estimates["nugget"] > 0.1


def test_a_large_network_does_without_the_gaussian_copula(monkeypatch):
    monkeypatch.setattr(default_fit, "LARGEST_FACTOR", 10)
    table = pd.DataFrame({"t": np.tile(np.arange(20), 3), "x": np.repeat([0, 1, 3], 20), "y": 0})
    table["dir"] = wandering(0.7, 60)
    with expecting("flat in log_decay"):  # the three sites are uncorrelated
        fit = cc.fit(table, angle="dir", time="t", x="x", y="y", offset=False, nugget=False)
    assert fit.model.copula == "projected" and "of 3 models" in fit.metadata["choice"]
    assert not {"nugget", "offset_along"} & {*fit.estimates}


SITES = np.random.default_rng(0).random((40, 2))
SCATTER = np.degrees(np.random.default_rng(3).vonmises(1, 3, 40)) % 360


ROLES = {
    "rows": {"angle": "dir"},
    "uneven": {"angle": "dir", "time": "x"},
    "series": {"angle": "dir", "time": "t", "group": "site"},
    "field": {"angle": "dir", "x": "x", "y": "y"},
    "space-time": {"angle": "dir", "time": "t", "x": "site", "y": "row"},
    "variables": {"angle": ["dir", "other"]},
}
QUESTIONS = {
    "series": {"ahead": 2},
    "field": {"at": [[0.5, 0.5]]},
    "space-time": {"ahead": 1},
    "variables": {"given": [[10, np.nan]]},
}
SWITCHED_OFF = {  # the parameter, and its kernel
    "rows": ("rho", "ar1"),
    "uneven": ("decay", "car1"),
    "field": ("decay", "exponential"),
}


@cache
def scatter_fit(layout):
    """The default fit of independent angles, laid out in one of the `ROLES`."""
    table = pd.DataFrame({"dir": SCATTER, "other": np.roll(SCATTER, 7), "row": 0})
    table[["x", "y"]] = SITES
    table["site"], table["t"] = np.divmod(np.arange(40), 10)
    return cc.fit(table, units="degrees", **ROLES[layout])


@pytest.fixture(scope="module", params=SWITCHED_OFF)
def reloaded(request, tmp_path_factory):
    """A fit without dependence from its file, with the parameter and the kernel that are off."""
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    scatter_fit(request.param).save(path)
    return cc.load(path), *SWITCHED_OFF[request.param]


def test_no_dependence_keeps_the_parameter_at_its_null_value(reloaded):
    fit, name, kernel = reloaded
    values = {key: fit.estimates[key] for key in ("mu", "kappa", name)}
    law = stats.vonmises(values["kappa"], np.radians(values["mu"]))
    independent = law.logpdf(np.radians(SCATTER)).sum()
    assert fit.loglik == pytest.approx(independent) and fit.n_parameters == 2
    assert fit.model.replace(kernel=kernel).loglik(values) == pytest.approx(independent)
    assert fit.model.loglik(values) == pytest.approx(independent)
    assert fit.profile(name, [values[name]]).item() == pytest.approx(independent)


def test_a_summary_without_dependence_says_nothing_of_the_seam(reloaded):
    fit, *_ = reloaded
    assert not re.search("wall|origin|seam|NaN", str(fit.summary()))


def test_no_dependence_refuses_another_value_of_its_parameter(reloaded):
    fit, name, _ = reloaded
    values = {key: fit.estimates[key] for key in ("mu", "kappa")}
    with pytest.raises(ValueError, match="no dependence"):
        fit.model.loglik(values | {name: 0.5})


def last_mean(fit):
    return np.ravel(fit.estimates["mu"])[-1]


@pytest.mark.parametrize("layout", QUESTIONS)
class TestAFitWithoutDependence:
    def test_is_chosen_for_independent_angles(self, layout):
        assert "no dependence" in scatter_fit(layout).metadata["choice"]

    def test_predicts_its_mean(self, layout):
        fit = scatter_fit(layout)
        median = fit.predict(**QUESTIONS[layout])["median"].values.flat[-1]
        assert gap(median, last_mean(fit), 360) < 1e-3

    def test_has_one_maximum_at_its_estimates(self, layout):
        fit = scatter_fit(layout)
        assert fit.model.loglik(fit.estimates) == pytest.approx(fit.loglik)
        assert len(fit.modes) == 1

    def test_passes_the_goodness_of_fit(self, layout):
        assert scatter_fit(layout).goodness_of_fit(19, random_seed=0).p_value > 0.05

    def test_lists_the_dependence_in_json(self, layout):
        estimates = json.loads(as_json(scatter_fit(layout)))["estimates"]
        assert estimates.keys() & {"rho", "decay", "corr"}

    @tolerating(SHORT_CHAINS)
    def test_can_be_sampled(self, layout):
        fit = scatter_fit(layout)
        posterior = fit.model.sample(40, tune=40, chains=1, compile=False, random_seed=1)
        assert gap(last_mean(posterior), last_mean(fit), 360) < 10


@pytest.mark.parametrize("order", ["rising", "falling", "within groups"])
def test_sorting_changes_no_interval(order):
    rows = np.argsort(SCATTER)
    if order == "falling":
        rows = rows[::-1]
    if order == "within groups":
        rows = np.concatenate([rows[k::4] for k in range(4)])
    pd.testing.assert_frame_equal(scatter_fit("rows").summary(), fit_of(SCATTER[rows]).summary())


@pytest.mark.parametrize("method", ["mle", "ifm"])
@pytest.mark.parametrize("marginal", ["vonmises", "mixture"])
def test_independent_angles_lose_no_error_to_a_wall(marginal, method):
    degrees = np.append(SCATTER, (SCATTER[:25] + 170) % 360)
    fit = fit_of(degrees, kernel="independent", marginal=marginal, method=method)
    assert np.isfinite(np.hstack(list(fit.std_errors.values()))).all()
    assert not re.search("wall|origin|seam", str(fit.summary()))


def test_a_saved_mixture_of_independent_angles_keeps_the_origin_that_it_had(tmp_path):
    model = cc.TimeSeriesModel(np.radians(SCATTER), kernel="independent", marginal="mixture")
    with expecting("flat in origin"):  # independent angles say nothing of it
        old = model.replace(origin="auto").fit_map()
    old.model.specification.arguments["origin"] = None  # as such a fit was written
    old.save(tmp_path / "fit.nc")
    assert cc.load(tmp_path / "fit.nc").estimates["origin"] == old.estimates["origin"]


def test_copied_rows_of_a_field_count_once_but_repeated_readings_stay():
    table = pd.DataFrame({"dir": SCATTER, "x": SITES[:, 0], "y": SITES[:, 1]})
    copied = cc.read(pd.concat([table, table[:5]]), angle="dir", x="x", y="y")
    assert copied.n_used == 40 and any("count once" in note for note in copied.assumptions)
    again = table.assign(dir=np.where(np.arange(40) < 3, SCATTER, SCATTER[::-1]))
    assert cc.read(pd.concat([table, again]), angle="dir", x="x", y="y").n_used == 80


@pytest.mark.parametrize(("sense", "phase"), [(-1, 70), (1, 200), (-1, 310)])
def test_angles_that_go_round_together_predict_each_other(sense, phase):
    rng = np.random.default_rng(phase)
    first = rng.uniform(0, 360, 200)
    second = (phase + sense * first + np.degrees(rng.vonmises(0, 20, 200))) % 360
    with tolerating("flat in corr_partial"):  # the correlation may run to ±1
        fit = cc.fit(pd.DataFrame({"a": first, "b": second}), angle=["a", "b"], units="degrees")
    known = np.arange(5, 360, 45.0)
    predicted = fit.predict(given=np.c_[known, np.full(8, np.nan)], draws=0).sel(variable="b")
    assert 45 < predicted["arc_length"].mean() < 60  # 51° hold 95% of the noise
    assert gap(predicted["median"], phase + sense * known, 360).max() < 15


@pytest.fixture(scope="module")
def flat_rose():
    even = 360 * stats.rankdata(wandering(0.95, 1500)) / 1500
    return fit_of((even + 2 * np.sin(np.radians(even))) % 360)


def test_a_flat_rose_may_have_any_direction_and_a_known_dependence(flat_rose):
    summary = flat_rose.summary()
    assert summary.loc["mu", ["lower", "upper"]].tolist() == [0, 360]
    assert summary.loc["kappa", "lower"] == 0 and summary.loc["kappa", "upper"] < 1
    assert 0.92 < summary.loc["rho", "lower"] < summary.loc["rho", "upper"] < 0.98


def test_every_output_of_a_flat_rose_says_any_direction(flat_rose):
    assert "any direction" in str(flat_rose.summary())
    assert "any direction" in str(flat_rose).splitlines()[0]
    assert json.loads(as_json(flat_rose))["summary"]["mu"]["upper"] == 360


def test_evenly_spread_angles_are_no_fault():
    summary = fit_of(np.random.default_rng(0).permutation(np.arange(5, 360, 10))).summary()
    assert summary.loc["mu", ["lower", "upper"]].tolist() == [0, 360]
    assert summary.loc["kappa", "lower"] == 0 and 0.4 < summary.loc["kappa", "upper"] < 0.6


def test_the_summary_has_the_samples_own_spread():
    text = " ".join(fit_of(SCATTER, kernel="independent").summary().notes)
    radians = np.radians(SCATTER)
    length = stats.directional_stats(np.c_[np.cos(radians), np.sin(radians)])
    assert f"resultant length is {length.mean_resultant_length:.3f}" in text
    assert f"circular sd {stats.circstd(SCATTER, 360):.4g}°" in text


def test_a_large_joint_fit_has_the_ends_of_its_intervals():
    sites = np.random.default_rng(0).random((900, 2))
    fit = cc.SpatialModel(oracles.field(1, sites, 1.0, 3.0, 8), sites, origin=4.0).fit_mle()
    summary = fit.summary()
    assert (summary["lower"] < summary["estimate"]).all()
    assert (summary["estimate"] < summary["upper"]).all()


def notes_on(degrees, **options):
    return " ".join(fit_of(degrees % 360, kernel="independent", **options).summary().notes)


def test_axes_get_a_hint():
    assert 'marginal="axial"' in notes_on(np.random.default_rng(0).normal(160, 30, 100) % 180)


def test_a_missed_rose_gets_a_remedy_that_works():
    rng = np.random.default_rng(0)
    peaked = np.append(rng.normal(0, 8, 250), rng.normal(250, 70, 750))
    assert 'marginal="fourier"' in notes_on(peaked)
    assert "rose" not in notes_on(peaked, marginal="fourier", components=8)


@pytest.mark.parametrize(
    ("kappa", "step"), [(0.5, 45), (3, 22.5), (30, 10), (3, 1e-6), (5000, 1e-6)]
)
def test_a_rounded_von_mises_rose_gets_no_hint(kappa, step):
    degrees = np.degrees(np.random.default_rng(0).vonmises(2, kappa, 1000))
    assert not re.search("axial|fourier", notes_on(np.round(degrees / step) * step))


def test_crossings_match_a_count_at_every_place():
    angles = np.radians(wandering(0.9, 2000))
    steps = (np.diff(angles) + np.pi) % (2 * np.pi) - np.pi
    before = (angles[:-1] - angles[:, None] + np.pi) % (2 * np.pi) - np.pi
    crossed = (before * (before + steps) < -1e-12) & (abs(steps) < seams.SHORT_STEP)
    assert crossings._fewest_crossings(angles[:-1], angles[1:]) == crossed.sum(axis=1).min() > 5


def test_swell_keeps_its_concentration(data_dir):
    path = data_dir / "series" / "buoy_swell.csv"
    kappa = stats.vonmises.fit(np.radians(pd.read_csv(path)["direction"]), fscale=1)[0]
    fit = cc.fit(path, angle="direction", time="time")
    assert fit.estimates["kappa"] == pytest.approx(kappa, rel=1e-3)
    assert not any(finding.serious for finding in fit.findings)


def test_the_joint_fit_of_swell_says_that_it_lost_the_concentration(data_dir):
    path = data_dir / "series" / "buoy_swell.csv"
    with expecting(r"kappa is 0\.5\d+, against 4\.3"):
        cc.fit(path, angle="direction", time="time", copula="gaussian")


def has_rounding_finding(degrees):
    fit = fit_of(degrees, copula="projected", method="ifm")
    return any(finding.topic == "rounding" for finding in fit.findings)


def test_many_ties_are_no_fault_while_the_steps_outweigh_the_rounding():
    rounded = np.round(wandering(0.982, 1500), -1) % 360
    assert np.mean(np.diff(rounded) == 0) > 0.35 and not has_rounding_finding(rounded)


def test_ties_that_bias_the_steps_are_a_warning():
    with expecting("neighbours tie"):
        assert has_rounding_finding(np.round(wandering(0.997, 1500), -1) % 360)


def run_on_axes(tmp_path, capsys, *flags):
    """What `circopula fit` prints for angles with two opposite modes."""
    degrees = np.random.default_rng(0).normal(40, 10, 60) + 180 * (np.arange(60) % 4 < 2)
    pd.DataFrame({"dir": degrees % 360}).to_csv(tmp_path / "axes.csv", index=False)
    with pytest.raises(SystemExit):
        main(["fit", str(tmp_path / "axes.csv"), "--angle", "dir", *flags])
    return capsys.readouterr()


printing_the_warning = pytest.mark.filterwarnings("always:The angles gather at two opposite")


@printing_the_warning
def test_the_command_leads_with_the_answer_and_points_once_to_axial(tmp_path, capsys):
    out, err = run_on_axes(tmp_path, capsys)
    assert out.startswith("The mean direction of dir") and "axial" not in out
    assert err.count("--marginal axial") == 1


@printing_the_warning
def test_the_commands_json_has_the_choice_and_leaves_the_warning_apart(tmp_path, capsys):
    out, err = run_on_axes(tmp_path, capsys, "--json")
    assert "BIC" in json.loads(out)["choice"]
    assert err.count("--marginal axial") == 1


def compass_points(seed, kappa):
    """Independent angles with two lobes, rounded to 16 points."""
    rng = np.random.default_rng(seed)
    angles = np.degrees(rng.vonmises(1.0, kappa, 400))
    angles = np.where(rng.random(400) < 0.25, rng.normal(250, 20, 400), angles)
    return np.round(angles / 22.5) * 22.5 % 360


@pytest.mark.parametrize(("seed", "kappa"), [(0, 2.0), (3, 3.0)])
def test_rounding_error_is_not_taken_for_a_correlation_of_one(seed, kappa):
    assert cc.fit(compass_points(seed, kappa), units="degrees").estimates["rho"] == 0


def test_a_fit_that_ends_at_the_false_summit_warns():
    options = {"copula": "projected", "nugget": True, "offset": True, "method": "ifm"}
    with expecting("artefact of how rounding", "flat in rho"):
        cc.fit(compass_points(0, 2.0), units="degrees", **options)


def test_compilation_does_not_count_towards_the_time_left():
    pace = Pace(total=101)
    pace.record(1, now=60.0)
    assert pace.time_left(60.5) == ""
    pace.record(50, now=70.0)
    assert pace.time_left(70.1) == "about 10 s left"
    assert pace.time_left(80.0) == ""


def test_the_time_left_follows_the_pace():
    assert time_left(25, 100, 10.0) == "about 30 s left"
    assert time_left(1, 11, 60.0) == "about 10 min left"
    assert time_left(3, None, 5.0) == time_left(12, 10, 5.0) == ""


def cycling(hours, strength, size=1200, seed=0, rho=0.9):
    """Simulated: a vector that swings along an axis, plus one that wanders."""
    rng, steps = np.random.default_rng(seed), np.arange(size)
    east, north = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(2, size)))
    degrees = np.degrees(np.arctan2(east, north + strength * np.cos(2 * np.pi * steps / hours)))
    return pd.Series(degrees % 360, pd.date_range("2024-01-01", periods=size, freq="h"))


def missed(series):
    return cycles.missed_cycle(cc.TimeSeriesModel(series, units="degrees").specification)


TIDE = cycling(12.42, 3)
TWO_MODES = "two opposite directions"  # the flood and the ebb


@pytest.fixture(scope="module")
def tidal_fit():
    with expecting(TWO_MODES, "flat in log_decay_2"):  # this tide never fades
        return cc.fit(TIDE[:900])


@pytest.fixture(scope="module")
def fading_fit():
    with expecting(TWO_MODES, r'kernel="ar1\+cycle\(12.42h\)"'):
        return cc.fit(TIDE[:900], kernel="ar1")


def test_the_default_follows_a_tide(tidal_fit):
    assert "come back every 12.42 hours" in tidal_fit.metadata["choice"]


def test_the_cycle_forecasts_a_tide_far_better_than_a_fading_kernel(tidal_fit, fading_fit):
    with_cycle = tidal_fit.backtest(TIDE[900:], "6h", draws=0).attrs
    without = fading_fit.backtest(TIDE[900:], "6h", draws=0).attrs
    assert with_cycle["crps"] < without["crps"] / 2 and with_cycle["coverage"] > 0.9


def test_a_cycle_is_found_in_any_direction_and_at_any_times():
    daily = cycling(24, 3)
    assert missed(daily) == missed((daily + 100) % 360) == (24, "ar1+cycle(24h)")
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(0, 50, len(daily)), "min")
    assert missed(daily.set_axis(daily.index + jitter)).kernel == "car1+cycle(24h)"


def test_no_cycle_is_found_in_a_series_that_only_wanders():
    for seed, rho in enumerate([0, 0.5, 0.9, 0.99] * 3):
        assert missed(cycling(24, 0, size=250, seed=seed, rho=rho)) is None
