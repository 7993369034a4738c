"""Effects on the circle, and their section of the report."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import circopula as cc

LEVELS = ["<b>a</b>", r"b $\nonsense$"]
WHICH = np.tile([0, 1], 40)
ANGLES = np.degrees(np.random.default_rng(0).vonmises(WHICH * np.pi / 3, 12)) % 360


@pytest.fixture(scope="module")
def fit():
    data = pd.DataFrame({"_arm": np.take(LEVELS, WHICH)})
    options = {"units": "degrees", "kernel": "independent", "mean": "_arm", "data": data}
    return cc.TimeSeriesModel(ANGLES, **options).fit_mle()


@pytest.fixture(scope="module")
def ax(fit):
    ax = cc.plots.effects(fit, "_arm", convention="compass")
    ax.figure.canvas.draw()  # a label read as mathematics would raise
    plt.close(ax.figure)
    return ax


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("effects") / "report.html"
    cc.report(fit, path)
    return path.read_text(encoding="utf-8")


def effects_section(page):
    return page.split("<h2>Effects</h2>")[1].split("<h2>")[0]


def test_the_dial_follows_the_convention(ax):
    assert ax.get_theta_direction() == -1


def test_the_legend_has_each_level_though_its_name_starts_with_an_underscore(ax):
    assert len(ax.get_legend().get_texts()) == 2


def test_arcs_cross_north_the_short_way_over_their_own_data(ax):
    for level, (arc, dots) in enumerate(zip(ax.lines[::2], ax.collections, strict=True)):
        vectors = np.exp(1j * np.radians(ANGLES[level == WHICH]))
        assert np.exp(1j * np.asarray(dots.get_offsets())[:, 0]) == pytest.approx(vectors)
        ends = np.degrees(np.angle(np.exp(1j * arc.get_xdata()[[0, -1]]) / vectors.mean()))
        assert -10 < ends[0] < -2 and 2 < ends[1] < 10
        assert np.degrees(np.ptp(arc.get_xdata())) == pytest.approx(np.ptp(ends))


def test_the_report_has_the_effects_as_text_and_picture(fit, page):
    assert f"{fit.contrasts('_arm')['estimate'].iloc[0]:.4g}" in effects_section(page)
    assert "<img" in effects_section(page)


def test_the_report_escapes_the_levels(page):
    assert "&lt;b&gt;a" in effects_section(page)
    assert "<b>" not in effects_section(page)


def test_the_report_has_roses_and_no_curve_for_a_factor(page):
    assert "(line), by _arm." in page
    assert "The angles against" not in page


def test_the_report_of_trials_has_no_backtest(page):
    assert "Backtest" not in page


def test_the_report_survives_effects_that_do_not_apply(fit, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("No mean here.")

    monkeypatch.setattr(cc.Fit, "means", refuse)
    cc.report(fit, tmp_path / "report.html")
    assert "not available. No mean here." in (tmp_path / "report.html").read_text(encoding="utf-8")
