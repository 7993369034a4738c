"""Means and contrasts, against the cells' own means, known truth and textbook intervals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from expectations import expecting, tolerating
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import circopula as cc
from circopula.models.posterior_fit import PosteriorFit

RNG = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "arm": np.tile(["control", "shifted"], 80),
        "male": np.repeat([0, 1], 80),
        "dose": RNG.uniform(0, 10, 160),
    }
)
SHIFTED = (DATA["arm"] == "shifted").to_numpy()
NOISE = np.degrees(RNG.vonmises(0, 8, 160))
ANGLES = (358 + SHIFTED * (40 - 70 * DATA["male"].to_numpy()) + NOISE) % 360
PLAIN = {"kernel": "independent", "copula": "projected", "units": "degrees"}


def short(degrees):
    return (np.asarray(degrees) + 180) % 360 - 180


def own_mean(degrees):
    return stats.circmean(degrees, 360)


@pytest.fixture(scope="module")
def model():
    return cc.TimeSeriesModel(ANGLES, mean="arm * male", data=DATA, **PLAIN)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit_mle()


@pytest.fixture(scope="module", params=["mle", "map", "ifm", "nuts"])
def tables(request, model):
    """A method's name, and the means and contrasts of its fit."""
    method = request.param
    if method == "nuts":
        with tolerating("not fully converged"):
            fit = model.sample(300, tune=60, chains=1, compile=False, random_seed=1)
    else:
        fit = getattr(model, f"fit_{method}")()
    return method, fit.means(["male", "arm"]), fit.contrasts("arm", by="male")


CELL_MEANS = pd.Series(ANGLES).groupby([DATA["male"], DATA["arm"]]).apply(own_mean)


def test_cells_have_the_means_of_their_own_readings(tables):
    method, means, _ = tables
    tolerance = 1 if method in ("map", "nuts") else 0.01
    assert list(means.index) == list(CELL_MEANS.index)
    assert abs(short(means["estimate"] - CELL_MEANS)).max() < tolerance


def test_contrasts_are_the_differences_of_those_means(tables):
    _, _, contrasts = tables
    assert list(contrasts.index) == [(0, "shifted - control"), (1, "shifted - control")]
    assert contrasts["estimate"].to_numpy() == pytest.approx(short(np.diff(CELL_MEANS))[::2], abs=1)


def test_intervals_have_the_textbook_widths(tables):
    method, means, contrasts = tables
    kappa = stats.vonmises.fit(np.radians(NOISE), fscale=1)[0]
    resultant_length = abs(np.exp(1j * np.radians(NOISE)).mean())
    width = 2 * 1.96 * np.degrees((40 * kappa * resultant_length) ** -0.5)
    tolerance = 0.3 if method in ("ifm", "nuts") else 0.04
    of_means = ((means["upper"] - means["lower"]) % 360).to_numpy()
    of_contrasts = (contrasts["upper"] - contrasts["lower"]).to_numpy()
    assert of_means == pytest.approx(width, rel=tolerance)
    assert of_contrasts == pytest.approx(width * 2**0.5, rel=tolerance)


def test_an_interval_may_cross_north(tables):
    _, means, _ = tables
    assert means["lower"].iloc[0] > 340
    assert means["upper"].iloc[0] < 20


def test_other_covariates_are_averaged_on_the_circle(fit):
    cells = fit.means(["arm", "male"])["estimate"]
    expected = cells.groupby("arm").apply(own_mean)
    assert short(fit.means("arm")["estimate"] - expected) == pytest.approx(0, abs=1e-6)


def test_another_covariate_is_held_by_at(fit):
    cells = fit.means(["arm", "male"])["estimate"]
    held = fit.means("arm", at={"male": 1})["estimate"]
    assert held.to_numpy() == pytest.approx(cells.xs(1, level="male").to_numpy())


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(0, 360))
def test_rotation_turns_the_means_and_leaves_the_contrasts(model, fit, turn):
    turned = model.with_angles((ANGLES + turn) % 360).fit_mle()
    assert short(turned.means("arm") - fit.means("arm") - turn) == pytest.approx(0, abs=0.02)
    before = fit.contrasts("arm", by="male").to_numpy()
    after = turned.contrasts("arm", by="male").to_numpy()
    assert after == pytest.approx(before, abs=0.02)


@pytest.fixture(scope="module")
def dose_fit():
    angles = (340 + 36 * DATA["dose"].to_numpy() + NOISE) % 360
    model = cc.TimeSeriesModel(angles, mean="dose", data=DATA, **PLAIN)
    return model.fit_mle({"mu": 160, "mean_coef": [36], "kappa": 8})  # at the mean dose


def test_chosen_values_of_a_number_follow_its_slope_all_the_way_round(dose_fit):
    row = dose_fit.contrasts("dose", at={"dose": [2, 9]}).loc["9 - 2"]
    assert row["estimate"] == pytest.approx(short(7 * dose_fit.estimates["mean_coef"][0]))
    assert -125 < row["lower"] < short(7 * 36) < row["upper"] < -90


def test_a_number_with_many_values_needs_some_to_be_chosen(dose_fit):
    with pytest.raises(ValueError, match="Choose some"):
        dose_fit.means("dose")


UNEQUAL = np.random.default_rng(0).vonmises(np.where(SHIFTED, 1.0, 0.0), np.where(SHIFTED, 2, 9))


@pytest.fixture(scope="module")
def unequal_fit():
    angles = np.degrees(UNEQUAL)
    model = cc.TimeSeriesModel(angles, groups="arm", concentration="arm", data=DATA, **PLAIN)
    return model.fit_mle()


@pytest.mark.parametrize("name", ["group", "arm"])
def test_groups_have_their_own_means_and_concentrations_by_either_name(unequal_fit, name):
    separately = [stats.vonmises.fit(UNEQUAL[arm], fscale=1) for arm in (~SHIFTED, SHIFTED)]
    kappas, mus, _ = np.transpose(separately)
    means = unequal_fit.means(name)["estimate"].to_numpy()
    concentrations = unequal_fit.means(name, of="concentration")["estimate"].to_numpy()
    assert means == pytest.approx(np.degrees(mus), abs=0.01)
    assert concentrations == pytest.approx(kappas, rel=1e-3)


def test_a_contrast_of_concentrations_holds_the_truth_and_not_zero(unequal_fit):
    row = unequal_fit.contrasts("arm", of="concentration").iloc[0]
    assert row["lower"] < 2 - 9 < row["upper"] < 0


def test_a_scattered_group_gets_the_whole_circle_although_kappa_is_shared(model):
    scattered = SHIFTED & (DATA["male"] == 1)
    angles = np.where(scattered, np.random.default_rng(1).uniform(0, 360, 160), ANGLES)
    fit = model.with_angles(angles).fit_mle()
    with expecting("no preferred direction for 1, shifted:"):
        means, contrasts = fit.means(["male", "arm"]), fit.contrasts("arm", by="male")
    assert means.iloc[3, 1:].tolist() == pytest.approx([0, 360])
    assert contrasts.iloc[1, 1:].tolist() == pytest.approx([-180, 180])
    assert 0 < contrasts["lower"].iloc[0] < 40 < contrasts["upper"].iloc[0] < 90


def test_walls_are_owned_up_to():
    model = cc.TimeSeriesModel(ANGLES[:24], mean="arm", data=DATA[:24], units="degrees")
    with expecting("has walls"):
        model.fit_mle({"mu": 0, "mean_coef": [40], "kappa": 8}).contrasts("arm")


@pytest.fixture
def loaded(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return cc.load(tmp_path / "fit.nc")


def test_a_saved_fit_keeps_its_intervals(fit, loaded):
    pd.testing.assert_frame_equal(loaded.contrasts("arm", "male"), fit.contrasts("arm", "male"))


def test_a_fit_saved_without_its_covariance_says_what_to_do(loaded):
    del loaded.tree["modes"]["covariance"]
    with pytest.raises(ValueError, match=r"fit\.model\.fit_mle\(\)"):
        loaded.means("arm")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "sex"}, "not in this model.*arm, male"),
        ({"column": "arm", "by": "arm"}, "each of them once"),
        ({"column": "arm", "of": "median"}, "of must be"),
        ({"column": "arm", "of": "concentration"}, "does not depend on arm"),
        ({"column": "arm", "at": {"arm": ["sham"]}}, "has not seen"),
        ({"column": "arm", "at": {"arm": "control"}}, "two values"),
        ({"column": "male", "at": {"male": ["a", "b"]}}, "finite numbers"),
        ({"column": "arm", "prob": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests_are_explained(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.contrasts(**arguments)


def with_values(model, **values):
    """A posterior of one draw: these values in radians, and 0.7 for every other."""
    shapes = model.specification.graph.model.initial_point().values()
    arrays = {
        rv.name: np.full((1, 1, *start.shape), values.get(rv.name, 0.7))
        for rv, start in zip(model.specification.graph.model.free_RVs, shapes, strict=True)
    }
    posterior = {
        name: (("chain", "draw", *(f"{name}_{i}" for i in range(2, array.ndim))), array)
        for name, array in arrays.items()
    }
    groups = {"posterior": posterior, "sample_stats": {"lp": (("chain", "draw"), [[0.0]])}}
    return PosteriorFit(model, xr.DataTree.from_dict({k: xr.Dataset(v) for k, v in groups.items()}))


@pytest.fixture(scope="module")
def with_random_effects():
    data = DATA.assign(animal=np.arange(160) // 8)
    model = cc.TimeSeriesModel(ANGLES, mean="arm + (1 + dose|animal)", data=data, **PLAIN)
    return with_values(model, mu=0.1, mean_coef=-0.3)


def test_random_intercepts_and_slopes_are_set_to_zero(with_random_effects):
    estimates = with_random_effects.means("arm")["estimate"].to_numpy()
    assert estimates == pytest.approx(np.degrees([0.1, -0.2]) % 360)


def test_a_column_with_only_random_effects_has_no_means(with_random_effects):
    with pytest.raises(ValueError, match="only random effects"):
        with_random_effects.means("animal")


def test_a_marginal_without_one_mean_direction_is_refused():
    model = cc.TimeSeriesModel(ANGLES, marginal="fourier", **PLAIN)
    with pytest.raises(ValueError, match="no single mean direction"):
        PosteriorFit(model, xr.DataTree()).means("arm")


def test_several_variables_are_refused():
    model = cc.MultivariateModel(np.radians(ANGLES).reshape(-1, 2))
    with pytest.raises(ValueError, match="for one variable"):
        PosteriorFit(model, xr.DataTree()).means("arm")
