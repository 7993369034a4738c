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


def test_arcs_cross_north_the_short_way_over_their_own_data(fit):
    ax = cc.plots.effects(fit, "_arm", convention="compass")
    ax.figure.canvas.draw()  # a label read as mathematics would raise
    plt.close(ax.figure)
    assert ax.get_theta_direction() == -1 and len(ax.get_legend().get_texts()) == 2
    for k, (arc, dots) in enumerate(zip(ax.lines[::2], ax.collections, strict=True)):
        own = np.exp(1j * np.radians(ANGLES[k == WHICH]))
        assert np.exp(1j * np.asarray(dots.get_offsets())[:, 0]) == pytest.approx(own)
        ends = np.degrees(np.angle(np.exp(1j * arc.get_xdata()[[0, -1]]) / own.mean()))
        assert -10 < ends[0] < -2 and 2 < ends[1] < 10
        assert np.degrees(np.ptp(arc.get_xdata())) == pytest.approx(np.ptp(ends))


def test_the_report_has_the_effects_as_text(fit, tmp_path):
    cc.report(fit, tmp_path / "report.html")
    section = (
        (tmp_path / "report.html")
        .read_text(encoding="utf-8")
        .split("<h2>Effects</h2>")[1]
        .split("<h2>")[0]
    )
    assert f"{fit.contrasts('_arm')['estimate'].iloc[0]:.4g}" in section and "<img" in section
    assert "&lt;b&gt;a" in section and "<b>" not in section
    assert "Backtest" not in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )  # trials are no series


def test_the_report_survives_effects_that_do_not_apply(fit, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("No mean here.")

    monkeypatch.setattr(cc.Fit, "means", refuse)
    cc.report(fit, tmp_path / "report.html")
    assert "not available. No mean here." in (tmp_path / "report.html").read_text(encoding="utf-8")
