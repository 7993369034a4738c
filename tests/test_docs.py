"""The manual's examples give the right answers, and its reference has every public name.

Each page is run once, by the fixture of its name. The answers are checked against the truth that
the page simulated, or against the data's own statistics.
"""

import re

import arviz as az
import numpy as np
import pandas as pd
import pytest
from expectations import expecting, tolerating
from helpers import gap
from manual import PAGES, ROOT, run_page
from scipy import stats

import circopula as cc
from circopula.models.inference.density import Objective

pytestmark = [
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
    pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated"),
]
SHORT_CHAINS = "The chains have not fully converged"


def covers(row, truth, period=None):
    """Whether a summary's row has the truth in its interval, which on a circle runs upwards."""
    if period is None:
        return row["lower"] <= truth <= row["upper"]
    return (truth - row["lower"]) % period <= (row["upper"] - row["lower"]) % period


def is_near(row, truth):
    """Whether a summary's estimate is within three of its standard errors or sds of the truth."""
    estimate, spread = row.iloc[:2]
    return abs(estimate - truth) < 3 * spread


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return lambda page: run_page(page, tmp_path_factory.mktemp(page))


def test_every_page_with_examples_has_a_fixture_here():
    names = {page.lower().replace("-", "_") for page in PAGES}
    assert names <= globals().keys()


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in cc.__all__ if not re.search(rf"\.{name}\b", text)] == []


def test_every_public_name_loads():
    assert all(getattr(cc, name) for name in cc.__all__)


@pytest.fixture(scope="module")
def readme(run):
    (example,) = run("README")
    return example


def test_the_readme_finds_the_wind_in_the_south_west(readme):
    mu = readme.fit.summary().loc["mu"]
    own = stats.circmean(readme.wind["wind_dir"], 360)
    assert is_near(mu, 220) and mu["mean"] == pytest.approx(own, abs=0.5)
    assert readme.printed.startswith(f"The mean direction of wind_dir is {mu['mean']:.1f}°")


def test_the_readmes_uncertainty_allows_for_the_correlation(readme):
    """Sums of six gusts: 4.6°, where independent readings would give 1.9°."""
    true_error = 6 * 12 / np.sqrt(240)
    assert readme.fit.summary().loc["mu", "sd"] == pytest.approx(true_error, rel=0.3)


def test_the_readmes_forecast_starts_at_the_last_reading_and_widens(readme):
    forecast, last = readme.forecast, readme.wind["wind_dir"].iloc[-1]
    assert gap(forecast["median"][0], last, 360) < 15
    assert forecast["arc_length"][-1] > 1.5 * forecast["arc_length"][0]


@pytest.fixture(scope="module")
def checks(run):
    with tolerating(SHORT_CHAINS):
        return run("checks")


def test_the_right_models_residuals_are_standard(checks):
    assert float(checks[0].fit.residuals().std()) == pytest.approx(1, abs=0.1)


def test_loo_is_close_to_what_aic_estimates(checks):
    elpd = az.loo(checks[1].posterior.idata).elpd
    assert elpd == pytest.approx(-checks[0].fit.aic / 2, abs=2)


def test_select_prefers_the_true_kernel(checks):
    assert "AR1" in repr(checks[2].chosen.model)


@pytest.fixture(scope="module")
def experiments(run):
    with expecting(SHORT_CHAINS):
        (example,) = run("experiments")
    return example


def test_the_treatment_turns_the_animals_by_forty_degrees(experiments):
    contrast = experiments.fit.contrasts("treatment").loc["shifted - control"]
    assert covers(contrast, 40) and contrast["upper"] - contrast["lower"] < 20


def test_each_treatments_mean_is_that_of_its_trials(experiments):
    own = experiments.trials.groupby("treatment")["heading"].agg(stats.circmean, 360)
    assert gap(experiments.fit.means("treatment")["estimate"], own, 360).max() < 5


@pytest.fixture(scope="module")
def extending(run):
    return run("extending")


def test_a_new_marginal_recovers_its_parameters(extending):
    summary = extending[0].fit.summary()
    truth = {"mu": 1.0, "kappa": 3.0, "nu": -0.5, "rho": 0.6}
    assert all(is_near(summary.loc[name], value) for name, value in truth.items())


def test_a_new_kernel_recovers_its_parameters(extending):
    summary = extending[1].fit.summary()
    assert is_near(summary.loc["decay"], 1.0) and is_near(summary.loc["alpha"], 0.7)


@pytest.fixture(scope="module")
def gallery(run):
    return run("gallery")


def test_the_gallerys_densities_on_the_circle_integrate_to_one(gallery):
    y = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    for family in gallery[0].marginals[:9]:
        masses = [2 * np.pi * np.exp(marginal.logpdf(y)).mean() for marginal in family]
        assert masses == pytest.approx([1, 1, 1], abs=1e-3)


def test_the_gallerys_regression_recovers_both_effects(gallery):
    assert gallery[2].fit.estimates["mean_coef"] == pytest.approx([40, 20], rel=0.15)


@pytest.fixture(scope="module")
def kriging(run):
    return run("kriging")


def test_a_kriged_angle_is_closer_to_its_nearest_site_than_the_mean_is(kriging):
    page = kriging[0]
    nearest = page.angles[np.linalg.norm(page.new[:, None] - page.sites, axis=2).argmin(axis=1)]
    from_the_mean = gap(stats.circmean(page.angles), nearest).mean()
    assert gap(page.kriged["median"], nearest).mean() < from_the_mean / 2


def test_a_moving_field_recovers_both_correlations(kriging):
    summary = kriging[1].moving.summary()
    assert is_near(summary.loc["rho"], 0.8) and is_near(summary.loc["decay"], 0.02)


@pytest.fixture(scope="module")
def own_data(run):
    return run("own-data")


def test_the_command_prints_the_readings_own_mean(own_data):
    own = stats.circmean(own_data[0].table["dir"], 360)
    printed = re.match(r"The mean direction of dir is ([\d.]+)°", own_data[1].printed)
    assert float(printed[1]) == pytest.approx(own, abs=0.5)


def test_stations_that_share_a_wind_are_not_told_apart(own_data):
    p_values = {line.split()[0]: line.split()[-1] for line in own_data[2].printed.splitlines()}
    assert float(p_values["uniform"]) < 0.001 and float(p_values["station"]) > 0.05


def test_the_exported_forecast_starts_at_each_stations_last_reading(own_data):
    forecast = pd.read_csv(own_data[3].folder / "forecast.csv").groupby("series")["median"]
    last = own_data[0].table.groupby("station")["dir"].last()
    assert list(forecast.size()) == [6, 6]
    assert gap(forecast.first(), last, 360).max() < 15


def test_a_speed_that_ignores_the_direction_is_predicted_at_its_median(own_data):
    median = own_data[0].table["speed"].median()
    assert own_data[4].speed["median"].item() == pytest.approx(median, rel=0.15)


@pytest.fixture(scope="module")
def reading(own_data):
    """It reads the file that the other page writes."""
    (example,) = run_page("reading", own_data[0].folder)
    return example


def test_every_row_of_the_manuals_file_is_read(reading, own_data):
    assert reading.wind.left_out == {}
    np.testing.assert_allclose(reading.wind.frame["dir"], own_data[0].table["dir"])


@pytest.fixture(scope="module")
def compiled():
    """The densities that the page on PyMC compiles."""
    return set()


@pytest.fixture(scope="module")
def pymc(run, compiled):
    compile_it = Objective.compiled

    def watched(objective):
        compiled.add(objective)
        return compile_it(objective)

    with pytest.MonkeyPatch.context() as patch, expecting(SHORT_CHAINS):
        patch.setattr(Objective, "compiled", watched)
        return run("pymc")


def test_the_hand_written_model_is_sampled_compiled(pymc, compiled):
    assert len(compiled) == sum(code.count("= cc.sample(") for _, code in PAGES["pymc"])


def test_the_hand_written_model_recovers_its_parameters(pymc):
    posterior = pymc[0].idata["posterior"]
    assert gap(stats.circmean(posterior["mu"]), 3) < 0.3
    for name, truth in {"kappa": 4, "rho": 0.6}.items():
        assert abs(posterior[name].mean() - truth) < 3 * posterior[name].std()


def test_its_forecasts_lie_between_the_last_release_and_the_mean(pymc):
    page = pymc[2]
    from_the_mean = page.angles[:, -1] - stats.circmean(page.angles)
    forecast = page.forecast["median"][:, 0].to_numpy() - stats.circmean(page.angles)
    assert 0.3 < np.polyfit(np.sin(from_the_mean), np.sin(forecast), 1)[0] < 0.9


def test_the_conditional_median_is_that_of_the_normal_scores(pymc):
    score = stats.norm.ppf(stats.wrapcauchy.cdf(2 * np.pi - 1, 0.3) - 0.5)
    expected = stats.vonmises.ppf(stats.norm.cdf(0.8 * score), 2, loc=2)
    assert gap(np.ravel(pymc[3].law.arc(0.95)["median"])[-1], expected) < 1e-6


@pytest.fixture(scope="module")
def time_series(run):
    return run("time-series")


def test_a_series_recovers_its_parameters(time_series):
    summary = time_series[0].fit.summary()
    truth = {"mu": 3.0, "kappa": 4.0, "rho": 0.7}
    assert all(is_near(summary.loc[name], value) for name, value in truth.items())


def test_the_gap_is_filled_between_its_neighbours(time_series):
    page = time_series[1]
    assert gap(page.filled["median"][0, 3], page.angles[0, [2, 4]].mean()) < 0.1


def test_the_backtest_scores_every_later_reading_and_covers_them(time_series):
    scores = time_series[2].result.attrs
    assert scores["scored"] == 30 and scores["coverage"] > 0.8


def test_covariates_without_an_effect_show_none(time_series):
    summary = time_series[3].regression.fit_ifm().summary()
    effects = summary.filter(like="_coef", axis=0)
    assert len(effects) == 3 and all(is_near(row, 0) for _, row in effects.iterrows())


@pytest.fixture(scope="module")
def two_stages(run):
    with tolerating(SHORT_CHAINS):
        return run("two-stages")


@pytest.mark.parametrize("block", [0, 1], ids=["point", "posterior"])
def test_two_stages_keep_the_readings_own_mean(two_stages, block):
    own = stats.circmean(two_stages[0].model.table, 360)
    estimate, spread = re.search(r"^mu +(\S+) +(\S+)", two_stages[block].printed, re.M).groups()
    assert abs(float(estimate) - own) < float(spread) / 2


@pytest.fixture(scope="module")
def vectors(run):
    return run("vectors")


def test_a_west_wind_is_stronger_than_an_east_wind(vectors):
    """In truth 1.8 times as strong, but four weeks hold few independent storms."""
    speeds = vectors[0].fit.predict(given=[[270, np.nan], [90, np.nan]], draws=0)["median"]
    west, east = speeds.sel(variable="speed").to_numpy()
    assert 1.1 < west / east < 3


def test_the_wind_rose_follows_the_observed_one(vectors):
    sectors = vectors[1].fit.sectors(12)
    assert (sectors["time"] - sectors["observed_time"]).abs().max() < 0.05


def test_the_synthetic_year_has_the_records_mean_speed(vectors):
    page = vectors[1]
    assert len(page.year) == 8760
    assert page.year["speed"].mean() == pytest.approx(page.wind["speed"].mean(), rel=0.1)


def test_a_walk_with_a_drift_tends_straight_on(vectors):
    assert covers(vectors[2].walk.parts["turn"].summary().loc["mu"], 0, 360)
