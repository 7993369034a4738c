"""The readers of the studies' data, on small files that the tests write."""

import numpy as np
import rdata
import shapefile
from matplotlib import pyplot as plt

from circopula.case_studies import adriatic, data


def test_currents_are_read_and_their_sea_is_projected_and_drawn(tmp_path, monkeypatch):
    angles, sites = np.array([0.5, 1.5]), np.array([[500.0, 50.0], [510.0, 60.0]])
    rdata.write_rda(tmp_path / "seacurrent.RData", {"yobs": angles, "coord2_utm": sites})
    with shapefile.Writer(str(tmp_path / "iho")) as file:
        file.field("name")
        file.poly([[(9, 0), (9, 1), (10, 1), (10, 0), (9, 0)]])
        file.record("sea")
    monkeypatch.setattr(data, "locate", tmp_path.joinpath)
    found = data.currents()
    np.testing.assert_array_equal(found.angles, angles)
    np.testing.assert_array_equal(found.sites, sites)
    # Zone 32 has its false easting of 500 km at 9° east, and a degree there is about 111 km.
    np.testing.assert_allclose(found.sea.bounds, [500, 0, 611.3, 110.5], atol=0.1)
    figure, ax = adriatic.chart(found.sea, np.array([490, -10]), np.array([620, 120]), "Sea")
    assert len(ax.patches) == 1
    plt.close(figure)
