"""Tuples as labels: a fit knows each by its text, before it is saved and after."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import circopula as cc
from circopula.models.data.design import group_column
from circopula.models.data.levels import codes_of, levels_of

# As text, 10 sorts before 2.
TUPLES = [("a", 2), ("a", 10), ("b", 1)]
TEXTS = ["('a', 2)", "('a', 10)", "('b', 1)"]
MULTI = pd.MultiIndex.from_tuples(TUPLES, names=["plot", "number"])
FLAT = MULTI.to_flat_index()

rng = np.random.default_rng(0)
DAYS = pd.date_range("2024", periods=20)
ANGLES = rng.vonmises(1, 3, (3, 20))
SPEEDS = rng.weibull(2, (3, 20))
SITES = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
MEANS = np.array([1.0, 2.0, 3.0])
BY_GROUP = rng.vonmises(MEANS[:, None], 50, (3, 20))

either_index = pytest.mark.parametrize("index", [MULTI, FLAT], ids=["MultiIndex", "tuples"])


def surviving_prediction(fit, tmp_path, **request):
    """The fit's prediction, once its saved copy has given the same, and the same summary."""
    fit.save(tmp_path / "fit.nc")
    loaded = cc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.summary()), pd.DataFrame(fit.summary()))
    prediction = fit.predict(draws=0, **request)
    xr.testing.assert_allclose(loaded.predict(draws=0, **request), prediction)
    return prediction


def labels_of(model, axis):
    return list(model.axes[axis])


@either_index
def test_series_take_tuples_as_text(index):
    assert labels_of(cc.TimeSeriesModel(pd.DataFrame(ANGLES, index)), "series") == TEXTS
    assert labels_of(cc.TimeSeriesModel(pd.DataFrame(ANGLES.T, DAYS, index)), "series") == TEXTS


with_labels = pytest.mark.parametrize(
    ("index", "labels"), [(MULTI, [0, 1, 2]), (FLAT, TEXTS)], ids=["MultiIndex", "tuples"]
)


@with_labels
def test_sites_and_variables_take_tuples_as_text_and_a_multiindex_as_positions(index, labels):
    in_columns = pd.DataFrame(ANGLES.T, DAYS, index)
    assert labels_of(cc.SpatialModel(ANGLES.T, pd.DataFrame(SITES, index)), "site") == labels
    assert labels_of(cc.SpaceTimeModel(in_columns, SITES), "site") == labels
    assert labels_of(cc.MultivariateModel(in_columns), "variable") == labels


def test_series_are_fitted_saved_and_forecast(tmp_path):
    fit = cc.TimeSeriesModel(pd.DataFrame(ANGLES.T, DAYS, MULTI)).fit_mle()
    assert list(surviving_prediction(fit, tmp_path, ahead=1)["series"]) == TEXTS


@with_labels
def test_sites_are_fitted_saved_and_kriged(index, labels, tmp_path):
    replicates = pd.Index([("day", day) for day in range(20)], tupleize_cols=False)
    angles = pd.DataFrame(ANGLES.T, replicates, index)
    fit = cc.SpatialModel(angles, pd.DataFrame(SITES, index)).fit_map()
    kriged = surviving_prediction(fit, tmp_path, at=pd.DataFrame(SITES + 0.1, index))
    assert list(kriged["site"]) == labels


@either_index
def test_sites_in_two_orders_are_refused(index):
    with pytest.raises(ValueError, match="different orders"):
        cc.SpatialModel(pd.DataFrame(ANGLES.T, columns=index), pd.DataFrame(SITES, index[::-1]))


def test_variables_are_fitted_saved_and_predicted(tmp_path):
    fit = cc.MultivariateModel(pd.DataFrame(ANGLES.T, columns=FLAT)).fit_mle()
    assert fit.summary().index[0] == "mu[('a', 2)]"
    assert list(surviving_prediction(fit, tmp_path, given=[[1, np.nan, 2]])["variable"]) == TEXTS


@pytest.mark.parametrize("groups", [TUPLES, MULTI, FLAT, pd.Series(TUPLES, dtype="category")])
def test_groups_are_read_from_any_container(groups):
    assert levels_of(group_column(groups, (3, 20))) == TEXTS


@pytest.mark.parametrize(
    ("groups", "shape"),
    [
        ([("p", "q"), ("q", "p")], (2, 2)),
        ([("p", "q"), ("q", "p")], (5, 2, 2)),
        ([("p", "q", "q", "p")], (5, 4)),
        ([("p",), ("q",), ("q",), ("p",)], (4, 5)),
    ],
    ids=["each angle", "each time and site", "one row", "one column"],
)
def test_tuples_that_line_up_with_the_angles_are_a_table(groups, shape):
    assert list(group_column(groups, shape)) == list("pqqp")


def test_a_tuple_of_numpy_scalars_is_the_same_level():
    column = pd.Series([(np.str_(plot), np.int64(number)) for plot, number in TUPLES])
    assert list(codes_of(column, TEXTS)) == [0, 1, 2]


def test_each_group_keeps_its_own_mean_when_saved(tmp_path):
    table = pd.DataFrame({"angle": BY_GROUP.ravel()})
    groups = list(FLAT.repeat(20))
    fit = cc.fit(table, angle="angle", units="radians", groups=groups, kernel="independent")
    prediction = surviving_prediction(fit, tmp_path, data={"group": TUPLES})
    np.testing.assert_allclose(prediction["median"], MEANS, atol=0.1)


def test_each_level_of_a_formula_keeps_its_own_mean_when_saved(tmp_path):
    data = pd.DataFrame({("plot", "id"): TUPLES}, MULTI)
    model = cc.TimeSeriesModel(BY_GROUP, mean="`plot id`", data=data, kernel="independent")
    prediction = surviving_prediction(model.fit_mle(), tmp_path, ahead=1, data=data)
    np.testing.assert_allclose(np.ravel(prediction["median"]), MEANS, atol=0.1)


def test_a_direction_with_its_speed_is_fitted_saved_and_predicted(tmp_path):
    columns = {("wind", "from"): BY_GROUP.ravel(), ("wind", "speed"): SPEEDS.ravel()}
    table = pd.DataFrame(columns)
    model = cc.VectorModel(
        *(table[name] for name in table), groups=MULTI.repeat(20), harmonics=0, kernel="independent"
    )
    speeds = pd.DataFrame({("wind", "speed"): [1.0, 2.0, 3.0]})
    medians = surviving_prediction(model.fit_ifm(), tmp_path, given=speeds, data={"group": TUPLES})[
        "median"
    ]
    np.testing.assert_allclose(medians.sel(variable="('wind', 'from')"), MEANS, atol=0.1)
    np.testing.assert_array_equal(medians.sel(variable="('wind', 'speed')"), [1, 2, 3])


@either_index
def test_other_rows_are_matched_to_the_variables_by_their_tuples(index):
    model = cc.MultivariateModel(pd.DataFrame(ANGLES.T, columns=FLAT))
    other = model.with_angles(pd.DataFrame(ANGLES.T, columns=index).iloc[:, ::-1])
    np.testing.assert_array_equal(other.table, ANGLES.T)


def test_variables_that_are_known_by_position_are_not_matched_to_a_multiindex():
    table = pd.DataFrame(ANGLES.T, columns=MULTI)
    with pytest.raises(ValueError, match="to_flat_index"):
        cc.MultivariateModel(table).with_angles(table)


def test_other_fields_are_matched_to_the_sites_by_their_tuples():
    table = pd.DataFrame(ANGLES.T, columns=FLAT)
    other = cc.SpatialModel(table, SITES).with_angles(table.iloc[:, ::-1])
    np.testing.assert_array_equal(other.table, ANGLES.T)


def test_a_marginal_is_chosen_by_its_variables_tuple():
    table = pd.DataFrame(ANGLES.T, columns=FLAT)
    model = cc.MultivariateModel(table, marginal={TUPLES[1]: "wrappedcauchy"})
    assert model.specification.arguments["marginal"] == ["vonmises", "wrappedcauchy", "vonmises"]
