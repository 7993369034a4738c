"""Means and contrasts, against the cells' own means, known truth and textbook intervals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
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


@pytest.mark.filterwarnings("ignore::circopula.FitWarning")  # one short chain
@pytest.mark.parametrize("method", ["mle", "map", "ifm", "nuts"])
def test_cells_have_their_own_means_and_the_textbook_intervals(model, method):
    fit = {
        "mle": model.fit_mle,
        "map": model.fit_map,
        "ifm": model.fit_ifm,
        "nuts": lambda: model.sample(300, tune=60, chains=1, compile=False, random_seed=1),
    }[method]()
    means, contrasts = fit.means(["male", "arm"]), fit.contrasts("arm", by="male")
    own = pd.Series(ANGLES).groupby([DATA["male"], DATA["arm"]]).apply(own_mean)
    assert list(means.index) == list(own.index)
    assert list(contrasts.index) == [(0, "shifted - control"), (1, "shifted - control")]
    assert abs(short(means["estimate"] - own)).max() < (1 if method in ("map", "nuts") else 0.01)
    assert contrasts["estimate"].to_numpy() == pytest.approx(short(np.diff(own))[::2], abs=1)
    kappa = stats.vonmises.fit(np.radians(NOISE), fscale=1)[0]
    width = 2 * 1.96 * np.degrees((40 * kappa * abs(np.exp(1j * np.radians(NOISE)).mean())) ** -0.5)
    close = 0.3 if method in ("ifm", "nuts") else 0.04
    assert ((means["upper"] - means["lower"]) % 360).to_numpy() == pytest.approx(width, rel=close)
    widths = (contrasts["upper"] - contrasts["lower"]).to_numpy()
    assert widths == pytest.approx(width * 2**0.5, rel=close)
    assert means["lower"].iloc[0] > 340
    assert means["upper"].iloc[0] < 20


def test_other_covariates_are_averaged_on_the_circle(fit):
    cells = fit.means(["arm", "male"])["estimate"]
    expected = cells.groupby("arm").apply(own_mean)
    assert short(fit.means("arm")["estimate"] - expected) == pytest.approx(0, abs=1e-6)
    held = fit.means("arm", at={"male": 1})["estimate"]
    assert held.to_numpy() == pytest.approx(cells.xs(1, level="male").to_numpy())


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(0, 360))
def test_rotation_turns_the_means_and_leaves_the_contrasts(model, fit, turn):
    turned = model.with_angles((ANGLES + turn) % 360).fit_mle()
    assert short(turned.means("arm") - fit.means("arm") - turn) == pytest.approx(0, abs=0.02)
    before, after = (each.contrasts("arm", by="male").to_numpy() for each in (fit, turned))
    assert after == pytest.approx(before, abs=0.02)


def test_chosen_values_of_a_number_follow_its_slope_all_the_way_round():
    angles = (340 + 36 * DATA["dose"].to_numpy() + NOISE) % 360
    model = cc.TimeSeriesModel(angles, mean="dose", data=DATA, **PLAIN)
    fit = model.fit_mle({"mu": 160, "mean_coef": [36], "kappa": 8})  # at the mean dose
    row = fit.contrasts("dose", at={"dose": [2, 9]}).loc["9 - 2"]
    assert row["estimate"] == pytest.approx(short(7 * fit.estimates["mean_coef"][0]))
    assert -125 < row["lower"] < short(7 * 36) < row["upper"] < -90
    with pytest.raises(ValueError, match="Choose some"):
        fit.means("dose")


def test_groups_with_their_own_concentrations():
    angles = np.degrees(np.random.default_rng(0).vonmises(SHIFTED * 1.0, np.where(SHIFTED, 2, 9)))
    fit = cc.TimeSeriesModel(
        angles, groups="arm", concentration="arm", data=DATA, **PLAIN
    ).fit_mle()
    own = np.array(
        [stats.vonmises.fit(np.radians(angles[s]), fscale=1) for s in (~SHIFTED, SHIFTED)]
    )
    for name in ("group", "arm"):
        assert fit.means(name)["estimate"].to_numpy() == pytest.approx(
            np.degrees(own[:, 1]), abs=0.01
        )
        kappas = fit.means(name, of="concentration")["estimate"].to_numpy()
        assert kappas == pytest.approx(own[:, 0], rel=1e-3)
    row = fit.contrasts("arm", of="concentration").iloc[0]
    assert row["lower"] < 2 - 9 < row["upper"] < 0


def test_a_scattered_group_gets_the_whole_circle_although_kappa_is_shared(model):
    scattered = SHIFTED & (DATA["male"] == 1)
    angles = np.where(scattered, np.random.default_rng(1).uniform(0, 360, 160), ANGLES)
    fit = model.with_angles(angles).fit_mle()
    with pytest.warns(cc.FitWarning, match="no preferred direction for 1, shifted:"):
        means, contrasts = fit.means(["male", "arm"]), fit.contrasts("arm", by="male")
    assert means.iloc[3, 1:].tolist() == pytest.approx([0, 360])
    assert contrasts.iloc[1, 1:].tolist() == pytest.approx([-180, 180])
    assert 0 < contrasts["lower"].iloc[0] < 40 < contrasts["upper"].iloc[0] < 90


def test_walls_are_owned_up_to():
    model = cc.TimeSeriesModel(ANGLES[:24], mean="arm", data=DATA[:24], units="degrees")
    with pytest.warns(cc.FitWarning, match="has walls"):
        model.fit_mle({"mu": 0, "mean_coef": [40], "kappa": 8}).contrasts("arm")


def test_a_saved_fit_keeps_its_intervals_and_an_older_one_says_what_to_do(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = cc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.contrasts("arm", "male"), fit.contrasts("arm", "male"))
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


def test_random_intercepts_and_slopes_are_set_to_zero():
    data = DATA.assign(animal=np.arange(160) // 8)
    model = cc.TimeSeriesModel(ANGLES, mean="arm + (1 + dose|animal)", data=data, **PLAIN)
    fit = with_values(model, mu=0.1, mean_coef=-0.3)
    assert fit.means("arm")["estimate"].to_numpy() == pytest.approx(np.degrees([0.1, -0.2]) % 360)
    with pytest.raises(ValueError, match="only random effects"):
        fit.means("animal")


def test_models_without_one_mean_direction_are_refused():
    empty = xr.DataTree()
    with pytest.raises(ValueError, match="no single mean direction"):
        PosteriorFit(cc.TimeSeriesModel(ANGLES, marginal="fourier", **PLAIN), empty).means("arm")
    with pytest.raises(ValueError, match="for one variable"):
        PosteriorFit(cc.MultivariateModel(np.radians(ANGLES).reshape(-1, 2)), empty).means("arm")
