"""Regression on the circle: slopes that wind, effects that are turns, and new covariates."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import regressions
from designs import scores
from expectations import expecting, tolerating
from helpers import gap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import circopula as cc
from circopula.cli import main
from circopula.models.estimation.periodogram import Periodogram

BRIEF = {"draws": 100, "tune": 100, "chains": 1, "compile": False, "random_seed": 1}
SHORT_CHAINS = "chains have not fully converged"


def fit_of(table, mean, **options):
    options = {"kernel": "independent"} | options
    return cc.fit(table, angle="dir", units="degrees", calm="none", mean=mean, **options)


def noisy(rng, means, kappa=10):
    return (means + np.degrees(rng.vonmises(0, kappa, len(means)))) % 360


def topics(fit):
    return [finding.topic for finding in fit.findings]


@pytest.fixture(scope="module")
def line():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 80)
    return pd.DataFrame({"x": x, "dir": noisy(rng, 40 + 14 * x)})


@pytest.mark.parametrize("seed", [1046, 1058, 2000, 2001, 2002])
def test_designs_drawn_at_random_are_recovered(seed):
    design = regressions.fixed(seed)
    fit, _ = regressions.fitted(design, kernel="independent")
    assert regressions.errors(design, fit)["z"].max() < 4


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mle"},
        {"method": "map"},
        {"method": "bayes", "draws": 20},
        {"method": "nuts"} | BRIEF,
    ],
    ids=lambda options: options["method"],
)
@tolerating(SHORT_CHAINS)
def test_every_method_starts_from_the_right_peak(line, options):
    fit = fit_of(line, "x", **options)
    assert abs(fit.estimates["mean_coef"][0] - 14) < 0.2 and "slope" not in topics(fit)


def test_a_joint_fit_scans_its_slopes_once(line, monkeypatch):
    search, scans = Periodogram.search, []

    def counted(periodogram):
        scans.append(periodogram)
        return search(periodogram)

    monkeypatch.setattr(Periodogram, "search", counted)
    fit_of(line, "x", method="mle")
    assert len(scans) == 1


def test_a_rotary_tide_is_found_and_a_wandering_wind_has_no_wild_trend():
    rng, hours = np.random.default_rng(1), np.arange(720)
    wandering = np.degrees(scores(rng, 720, 0.97))
    for slope in (29, 0):
        table = pd.DataFrame(
            {"time": hours, "hour": hours, "dir": (slope * hours + wandering) % 360}
        )
        fit = fit_of(table, "hour", time="time", kernel=None)
        assert abs(fit.estimates["mean_coef"][0] - slope) < 0.5


def test_a_rival_peak_is_named():
    rng = np.random.default_rng(2)
    x = np.repeat([0, 10, 20], 10) + rng.normal(0, 0.01, 30)
    with pytest.warns(cc.FitWarning, match="slope of x .* rival") as caught:
        fit = fit_of(pd.DataFrame({"x": x, "dir": noisy(rng, 2 * x)}), "x")
    rival = float(re.search(r"higher, at (\S+)\. ", str(caught[0].message))[1])
    assert abs(fit.estimates["mean_coef"][0] - 2) < 1.5 and gap(rival, 2, 36) < 1.5  # an alias


@tolerating(SHORT_CHAINS)
def test_an_effect_is_the_shorter_turn_whatever_its_prior_calls_it():
    rng, arm = np.random.default_rng(3), np.tile(["a", "b"], 20)
    table = pd.DataFrame({"arm": arm, "dir": noisy(rng, 100 - 60.0 * (arm == "b"), 2)})
    prior = {"mean_coef": pm.Normal.dist(np.radians(320), 0.02)}
    for options in ({"method": "map"}, {"draws": 20, "random_seed": 1}):
        assert abs(fit_of(table, "arm", priors=prior, **options).estimates["mean_coef"][0] + 40) < 2


def test_an_effect_of_half_a_turn_has_one_posterior():
    rng, arm = np.random.default_rng(3), np.tile(["a", "b"], 20)
    table = pd.DataFrame({"arm": arm, "dir": noisy(rng, 180.0 * (arm == "b"), 3)})
    row = fit_of(table, "arm", method="nuts", **BRIEF | {"chains": 2}).summary().iloc[-1]
    assert gap(row["mean"], 180, 360) < 25 and abs(row["mean"]) <= 180 and row["sd"] < 20


@settings(max_examples=3)
@given(st.floats(0, 360), st.floats(-3000, 3000), st.sampled_from([-0.01, 7.0, 900.0]))
def test_turning_reordering_and_rescaling_change_no_prediction(turn, shift, scale):
    rng, arm = np.random.default_rng(4), np.tile(["a", "b", "c"], 30)
    x = rng.uniform(0, 10, 90)
    table = pd.DataFrame(
        {"arm": arm, "x": x, "dir": noisy(rng, np.tile([100, -20, 0], 30) * (1 + x))}
    )
    moved = table.assign(dir=(table["dir"] + turn) % 360, x=scale * (x + shift))
    plain = fit_of(table, "arm * x").predict(data=table[:6], draws=0)
    other = fit_of(moved.sample(frac=1, random_state=0), "arm * x").predict(data=moved[:6], draws=0)
    assert gap(other["median"], plain["median"] + turn, 360).max() < 0.05
    assert np.allclose(other["arc_length"], plain["arc_length"], rtol=1e-3)


@pytest.fixture(scope="module")
def line_fit(line):
    return fit_of(line, "x", kernel=None)


def test_new_rows_get_the_marginal_at_their_covariates(line, line_fit):
    half = np.degrees(stats.vonmises(line_fit.estimates["kappa"]).ppf(0.975))
    for rows in (line, line[:1], line[5:8]):
        predicted = line_fit.predict(data=rows, draws=0)
        assert list(predicted["row"]) == list(rows.index)
        assert np.allclose(predicted["arc_length"], 2 * half)
        assert gap(predicted["median"], 40 + 14 * rows["x"], 360).max() < 10


def test_the_command_predicts_at_new_covariates(line_fit, tmp_path, capsys):
    line_fit.save(tmp_path / "fit.nc")
    (tmp_path / "new.csv").write_text("x\n10\n20\n", encoding="utf-8")
    with pytest.raises(SystemExit, match="0"):
        main(["predict", str(tmp_path / "fit.nc"), "--at", str(tmp_path / "new.csv")])
    medians = [float(row.split(",")[1]) for row in capsys.readouterr().out.split()[1:]]
    assert gap(medians, [180, 320], 360).max() < 10


@tolerating(SHORT_CHAINS)
def test_a_new_or_omitted_animal_gets_the_populations_arc():
    rng, animal = np.random.default_rng(5), np.repeat(np.arange(12), 6)
    table = pd.DataFrame({"animal": animal, "arm": np.tile(["a", "b"], 36)})
    table["dir"] = noisy(rng, rng.normal(0, 30, 12)[animal] + 40 * (table["arm"] == "b"), 30)
    fit = fit_of(table, "arm + (1|animal)", **BRIEF)
    assert "mean_by_animal[11]" in fit.summary().index
    posterior = fit.tree["posterior"]
    names = ("mu", "mean_coef", "mean_by_animal_sd", "kappa")
    mu, effect, sd, kappa = (np.repeat(posterior[name].to_numpy().ravel(), 500) for name in names)
    simulated = np.angle(np.exp(1j * rng.vonmises(rng.normal(mu + effect, sd), kappa)))
    expected = np.degrees(np.ptp(np.quantile(simulated, [0.025, 0.975])))
    old, new = fit.predict(data=pd.DataFrame({"animal": [3, 99], "arm": "b"}))["arc_length"]
    omitted = fit.predict(data=pd.DataFrame({"arm": ["b"]}))["arc_length"].item()
    assert old < expected / 2 and [new, omitted] == pytest.approx([expected] * 2, rel=0.12)
    with pytest.raises(ValueError, match="has not seen"):
        fit.predict(data=pd.DataFrame({"animal": [3], "arm": ["c"]}))


@pytest.fixture(scope="module")
def with_empty_cell():
    """A fit of three arms and two doses with one cell empty, and the other cells' own means."""
    cells = {
        ("a", "low"): 10,
        ("a", "high"): 40,
        ("b", "low"): 350,
        ("b", "high"): 80,
        ("c", "low"): 30,
    }
    table = pd.DataFrame(list(cells) * 12, columns=["arm", "dose"])
    table["dir"] = noisy(np.random.default_rng(6), np.array(list(cells.values()) * 12))
    cell_means = table.groupby(["arm", "dose"])["dir"].agg(stats.circmean, high=360)
    return fit_of(table, "arm * dose"), cell_means


def test_an_empty_cell_is_named(with_empty_cell):
    fit, _ = with_empty_cell
    assert "no readings of arm c with dose high" in " ".join(fit.summary().notes)


def test_an_empty_cell_has_no_mean_and_the_others_have_their_own(with_empty_cell):
    fit, cell_means = with_empty_cell
    with expecting("no estimate for c, high"):
        means = fit.means(["arm", "dose"])["estimate"]
    assert gap(means.loc[cell_means.index], cell_means, 360).max() < 1e-3
    assert np.isnan(means["c", "high"])


def test_an_empty_cell_is_not_predicted(with_empty_cell):
    fit, cell_means = with_empty_cell
    with expecting("arm c with dose high"):
        medians = fit.predict(data=pd.DataFrame({"arm": "c", "dose": ["high", "low"]}))["median"]
    assert np.isnan(medians[0]) and gap(medians[1], cell_means["c", "low"], 360) < 1e-3


def test_an_empty_cell_costs_the_interaction_a_degree_of_freedom(with_empty_cell):
    fit, _ = with_empty_cell
    assert fit.tests().loc["arm:dose", "df"] == 1


def test_collinear_terms_are_named(line):
    table = line.assign(w=np.arange(80) % 7, both=lambda t: t["x"] - 2 * t["w"])
    with pytest.raises(ValueError, match="both follows from x, w"):
        fit_of(table, "x + w + both")


def test_numbered_groups_are_mentioned_and_print_as_integers(line):
    table = line.assign(g=1 + np.arange(80) % 3)
    assert "C(g)" in " ".join(fit_of(table, "x + g").summary().notes)
    coded = fit_of(table, "x + C(g)")
    assert "mean_coef[C(g)[T.2]]" in coded.summary().index and "design" not in topics(coded)


def test_a_scattered_group_is_found_among_the_pigeons(data_dir):
    (path,) = data_dir.rglob("pigeons.csv")
    fit = cc.fit(path, angle="bearing", mean="treatment", concentration="treatment")
    group_means = pd.read_csv(path).groupby("treatment")["bearing"].agg(stats.circmean, high=360)
    with expecting("no preferred direction for on"):
        means = fit.means("treatment")["estimate"]
    assert fit.converged and gap(means, group_means, 360).max() < 1e-3
    contrasts = fit.contrasts("treatment", of="concentration")
    assert list(contrasts["lower"] * contrasts["upper"] > 0) == [True, False, True]


@pytest.mark.parametrize("mean", [None, "x"])
def test_data_still_fills_the_gaps_of_several_variables(line, mean):
    angles = np.random.default_rng(7).vonmises(1, 5, (80, 2))
    angles[3, 1] = np.nan
    fit = cc.MultivariateModel(angles, mean=mean, data=line if mean else None).fit_ifm()
    assert fit.predict(data=line, draws=0).equals(fit.predict(draws=0))
