"""What the plots draw."""

import numpy as np
import oracles
import pytest
from matplotlib import pyplot as plt

import circopula as cc

Y = oracles.ar1_series(0, (4, 40), 0.1, 3.0, 0.6)


@pytest.fixture(scope="module")
def fit():
    return cc.TimeSeriesModel(np.degrees(Y), units="degrees").fit_mle()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_series_has_no_false_line_at_the_wrap(fit):
    ax = cc.plots.series(fit, fit.predict(ahead=5))
    assert abs(np.diff(np.degrees(Y[0]))).max() > 300  # the data do wrap
    assert max(abs(np.diff(line.get_ydata())).max() for line in ax.lines) < 180
    assert ax.get_ylim() == (0, 360) and len(ax.collections) >= 2


@pytest.mark.parametrize(
    ("convention", "sense", "zero"), [("math", 1, 0), ("compass", -1, np.pi / 2)]
)
def test_a_rose_has_unit_areas_in_either_convention(fit, convention, sense, zero):
    ax = cc.plots.rose(fit, convention=convention)
    assert (ax.get_theta_direction(), ax.get_theta_offset()) == (sense, pytest.approx(zero))
    assert sum(bar.get_height() ** 2 * bar.get_width() for bar in ax.patches) == pytest.approx(1)
    assert np.trapezoid(ax.lines[0].get_ydata() ** 2, ax.lines[0].get_xdata()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "vector"),
    [
        ({}, (0, 1)),
        ({"convention": "compass"}, (1, 0)),
        ({"convention": "compass", "direction": "from"}, (-1, 0)),
    ],
)
def test_arrows_point_the_right_way(options, vector):
    (drawn,) = cc.plots.arrows([[0, 0], [1, 1]], [90, 90], units="degrees", **options).collections
    np.testing.assert_allclose([drawn.U[0], drawn.V[0]], vector, atol=1e-12)


def test_the_qq_plot_of_a_true_model_is_straight(fit):
    normal, residual = cc.plots.qq(fit).collections[-1].get_offsets().T
    assert np.corrcoef(normal, residual)[0, 1] > 0.99


def test_the_autocorrelation_of_a_true_model_is_small(fit):
    _, correlations = cc.plots.autocorrelation(fit, 6).containers
    assert max(abs(bar.get_height()) for bar in correlations) < 0.25


def test_the_variogram_of_a_true_model_is_flat_at_one(fit):
    assert np.nanmean(cc.plots.variogram(fit).lines[1].get_ydata()) == pytest.approx(1, abs=0.15)


def test_torus_contours_surround_the_mode():
    dist = cc.CircularCopula.dist([cc.VonMises(2, 4), cc.VonMises(4, 4)], cc.AR1(0.5, 2))
    innermost = cc.plots.torus(dist).collections[-1].get_paths()[-1]
    assert innermost.contains_point((2, 4)) and not innermost.contains_point((4, 2))
