"""The projected copula's posterior without its radii, against the exact one with them."""

import numpy as np
import pymc as pm
import pytest

import circopula as cc

pytestmark = pytest.mark.calibration
SITES = np.random.default_rng(0).random((40, 2))
SETS = {
    "one series": (cc.AR1(0.9, 200), None, cc.TimeSeriesModel),
    "short series": (cc.AR1(0.6, 6), 30, cc.TimeSeriesModel),
    "field": (cc.Exponential(SITES, 3.0), None, lambda y, **kw: cc.SpatialModel(y, SITES, **kw)),
}


@pytest.mark.parametrize("name", SETS)
def test_means_and_sds_are_within_a_fifth_of_an_sd_of_the_exact_samplers(name):
    kernel, size, build = SETS[name]
    truth = cc.CircularCopula.dist(cc.VonMises(3, 1.5), kernel, copula="projected", size=size)
    y = pm.draw(truth, random_seed=1, mode="FAST_COMPILE")
    fast, exact = (
        build(y, copula="projected", exact=exact).sample(2000, chains=2, random_seed=1).summary()
        for exact in (False, True)
    )
    rows = [row for row in exact.index if f"log_{row}" not in exact.index]
    gaps = abs(fast - exact).loc[rows, ["mean", "sd"]].div(exact["sd"][rows], axis=0)
    print(f"{name}: largest gap {gaps.max().max():.3f} sd")
    assert gaps.max().max() < 0.2
