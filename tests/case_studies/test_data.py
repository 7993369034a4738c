"""The readers of the studies' data, on small files that the tests write."""

import numpy as np
import pytest
import rdata
import shapefile
from matplotlib import pyplot as plt

from circopula.case_studies import adriatic, data

ANGLES = np.array([0.5, 1.5])
SITES = np.array([[500.0, 50.0], [510.0, 60.0]])


@pytest.fixture
def currents(tmp_path, monkeypatch):
    rdata.write_rda(tmp_path / "seacurrent.RData", {"yobs": ANGLES, "coord2_utm": SITES})
    with shapefile.Writer(str(tmp_path / "iho")) as file:
        file.field("name")
        file.poly([[(9, 0), (9, 1), (10, 1), (10, 0), (9, 0)]])
        file.record("sea")
    monkeypatch.setattr(data, "locate", tmp_path.joinpath)
    return data.currents()


def test_currents_are_read(currents):
    np.testing.assert_array_equal(currents.angles, ANGLES)
    np.testing.assert_array_equal(currents.sites, SITES)


def test_the_sea_is_projected_as_the_sites_are(currents):
    # Zone 32 has its false easting of 500 km at 9° east, and a degree there is about 111 km.
    np.testing.assert_allclose(currents.sea.bounds, [500, 0, 611.3, 110.5], atol=0.1)


def test_the_coast_is_drawn(currents):
    figure, ax = adriatic.chart(currents.sea, np.array([490, -10]), np.array([620, 120]), "Sea")
    assert len(ax.patches) == 1
    plt.close(figure)
