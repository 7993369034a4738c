"""Roses of plain angles and of groups, and the mean along a covariate."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import circopula as cc

ARMS = np.tile(["a", r"b $\nonsense$"], 60)
DOSE = np.linspace(0, 10, 120)
NOISE = np.degrees(np.random.default_rng(0).vonmises(0, 20, 120))


def fitted(angles, mean):
    data = pd.DataFrame({"arm": ARMS, "dose": DOSE})
    options = {"units": "degrees", "kernel": "independent", "mean": mean, "data": data}
    return cc.TimeSeriesModel(angles % 360, **options).fit_mle()


@pytest.fixture(scope="module")
def arms():
    return fitted(np.where(ARMS == "a", 0, 120) + NOISE, "arm")


@pytest.fixture(scope="module")
def winding():
    return fitted(300 + 45 * DOSE + NOISE, "dose")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def shares(ax):
    """Return the share of the angles in each bar, by its centre in degrees."""
    return {
        round(np.degrees(bar.get_center()[0])): bar.get_height() ** 2 * bar.get_width()
        for bar in ax.patches
        if bar.get_height()
    }


def test_plain_angles_fall_in_their_bins():
    ax = cc.plots.rose(pd.Series([358, 2, 90, None, 1], dtype="Float64"), units="degrees")
    assert shares(ax) == pytest.approx({0: 0.75, 90: 0.25}) and not ax.lines


def test_degrees_are_not_taken_for_radians():
    with pytest.raises(ValueError, match='units="degrees"'):
        cc.plots.rose([10, 200, 350])


def test_groups_of_plain_angles_share_a_scale():
    labels = pd.Categorical(["x", "x", "y", "y", None], ["y", "unused", "x"])
    first, second = cc.plots.rose([0, 0, 6, 12, 18], units="hours", by=labels)
    assert [first.get_title(), second.get_title()] == ["y\nn = 2", "x\nn = 2"]
    assert shares(first) == pytest.approx({90: 0.5, 180: 0.5})
    assert shares(second) == pytest.approx({0: 1})
    assert first.get_ylim() == second.get_ylim()
    assert first.get_ylim()[1] >= second.patches[0].get_height()


def test_groups_of_plain_angles_need_a_label_for_each():
    with pytest.raises(ValueError, match="a label for each"):
        cc.plots.rose([0, 1, 2], by=["x", "y"])


def test_each_group_of_a_fit_has_its_own_density(arms):
    panels = cc.plots.rose(fit=arms, by="arm")
    panels[0].figure.canvas.draw()  # a label read as mathematics would raise
    for ax, mean in zip(panels, arms.means("arm")["estimate"], strict=True):
        around, radius = ax.lines[0].get_data()
        assert np.trapezoid(radius**2, around) == pytest.approx(1)
        assert np.cos(around[radius.argmax()] - np.radians(mean)) > np.cos(np.radians(1))
        cosines = [share * np.cos(np.radians(at - mean)) for at, share in shares(ax).items()]
        assert sum(cosines) > 0.9


def test_a_fit_is_grouped_only_by_its_own_columns(arms):
    with pytest.raises(ValueError, match="one of its columns: arm"):
        cc.plots.rose(arms, by="sex")


@pytest.fixture(scope="module")
def regression(winding):
    return cc.plots.regression(winding)


def test_a_regression_shows_each_angle_within_one_turn(regression):
    low, high = regression.get_ylim()
    doses, heights = np.asarray(regression.collections[0].get_offsets()).T
    assert doses == pytest.approx(DOSE)
    assert low <= heights.min() and heights.max() <= high == low + 360
    assert heights % 360 == pytest.approx((300 + 45 * DOSE + NOISE) % 360)


def test_a_regression_winds_without_a_jump(regression):
    low, high = regression.get_ylim()
    doses = regression.lines[0].get_xdata()
    curves = np.array([line.get_ydata() for line in regression.lines])
    assert np.diff(curves) / np.diff(doses) == pytest.approx(45, abs=1.5)
    assert (((low <= curves) & (curves < high)).sum(axis=0) == 1).all()  # always one in view


def test_a_regressions_band_is_the_interval_of_the_mean(regression, winding):
    edge = regression.collections[1].get_paths()[0].vertices
    ends = winding.means("dose", at={"dose": [0]}).iloc[0]
    assert np.unique(edge[edge[:, 0] == 0, 1]) % 360 == pytest.approx(ends[["lower", "upper"]])


def test_a_regression_needs_a_number(arms):
    with pytest.raises(ValueError, match="For a factor"):
        cc.plots.regression(arms)


def test_a_regression_on_another_column_names_the_numbers(winding):
    with pytest.raises(ValueError, match="are: dose"):
        cc.plots.regression(winding, "arm")


def test_the_report_has_a_curve_for_a_number(winding, tmp_path):
    cc.report(winding, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The angles against" in page
    assert "(line), by arm." not in page
