"""What lies on top in a map, and whether its labels have room."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot as plt

import circopula as cc

RNG = np.random.default_rng(0)
SITES = RNG.uniform(size=(20, 2))
ANGLES = RNG.vonmises(1 + SITES[:, 0], 20)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def assert_labels_have_room(ax):
    ax.set_title("Currents")
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    ticks = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
    parts = [*ticks, ax.title, ax.xaxis.label, *ax.child_axes, ax.get_legend()]
    boxes = [part.get_tightbbox() for part in parts if part]
    boxes = [box for box in boxes if box and box.width > 0]
    assert ticks
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert not ax.xaxis.get_offset_text().get_text() + ax.yaxis.get_offset_text().get_text()
    assert all(ax.figure.bbox.count_contains(box.corners()) == 4 for box in boxes)


@pytest.fixture(scope="module")
def fit():
    return cc.SpatialModel(ANGLES, SITES).fit_mle()


@pytest.fixture
def predicted_map(fit):
    return cc.plots.field(fit, fit.predict(SITES[:9] + 0.03, draws=0))


def test_observations_lie_over_the_prediction(predicted_map):
    predicted, observed = predicted_map.collections
    assert predicted.zorder < observed.zorder
    np.testing.assert_allclose(observed.get_offsets(), SITES)
    np.testing.assert_allclose(np.arctan2(observed.V, observed.U), ANGLES)


def test_labels_have_room_beside_a_colour_bar_and_a_legend(predicted_map):
    assert_labels_have_room(predicted_map)


@pytest.mark.parametrize(
    ("corner", "sides"),
    [
        ((512_000, 5_012_000), (900, 4000)),
        ((-118.73, 34.7), (0.02, 0.02)),
        ((-125, 25), (58, 24)),
        ((0, 0), (100, 0)),
    ],
)
def test_labels_have_room_whatever_the_shape(corner, sides):
    assert_labels_have_room(cc.plots.arrows(corner + SITES * sides, ANGLES, SITES[:, 0]))
