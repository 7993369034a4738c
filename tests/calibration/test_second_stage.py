"""The projected copula's second stage against long exact runs, at fixed marginals."""

import designs
import numpy as np
import pymc as pm
import pytest

import circopula as cc

pytestmark = pytest.mark.calibration
NAMES = ["rho", "nugget", "offset_along", "offset_across"]


@pytest.mark.parametrize(("mu", "log_kappa"), [(0.0, 0.3), (0.7, -0.7)])
def test_it_matches_the_sampler_with_radii(mu, log_kappa):
    rng = np.random.default_rng(0)
    angles = designs.projected_series(rng, 80, 0.8, 1.0) + rng.normal(0, 0.15, 80)
    fixed = {"mu": pm.Normal.dist(mu, 1e-3), "log_kappa": pm.Normal.dist(log_kappa, 1e-3)}
    model = cc.TimeSeriesModel(angles, copula="projected", nugget=True, offset=True, priors=fixed)
    ours = model.sample(two_stage=True, random_seed=1).tree["posterior"].to_dataset()[NAMES]
    exact = model.replace(exact=True).sample(2000, target_accept=0.95, random_seed=1)
    expected = exact.tree["posterior"].to_dataset()[NAMES]
    errors = [ours.mean() - expected.mean(), ours.std() - expected.std()]
    errors = np.array([(each / expected.std()).to_dataarray() for each in errors])
    print("errors of the means and the sds, in sds:", errors.round(3))
    assert abs(errors).max() < 0.15
