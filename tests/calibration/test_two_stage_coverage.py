"""Coverage of the two-stage intervals, for `make calibrate`. Each prints what it measured."""

import numpy as np
import oracles
import pytest
from expectations import whatever_the_warnings

import circopula as cc

pytestmark = pytest.mark.calibration
MU, KAPPA, SIZE = 1.0, 2.0, 5000
TURN = 2 * np.pi


def coverage(model, samples):
    hits = []
    for y in samples:
        with whatever_the_warnings():
            table = model.with_angles(y).fit_ifm().intervals()
        mu, kappa = table.loc["mu"], table.loc["kappa"]
        length = (mu["upper"] - mu["lower"]) % TURN or TURN  # 0 stands for the whole circle
        inside = (MU - mu["lower"]) % TURN <= length
        hits.append([inside, kappa["lower"] <= KAPPA <= kappa["upper"]])
    shares = np.mean(hits, axis=0)
    print("coverage of mu and kappa:", shares)
    return shares


@pytest.mark.parametrize("rho", [0.5, 0.98])
def test_long_series(rho):
    samples = oracles.ar1_series(0, (200, SIZE), MU, KAPPA, rho)
    shares = coverage(cc.TimeSeriesModel(samples[0]), samples)
    assert ((shares >= 0.9) & (shares <= 0.98)).all()


def test_a_slow_scale_that_the_kernel_misses():
    rng = np.random.default_rng(0)
    fast, slow = (oracles.ar1_scores(rng, (100, SIZE), rho) for rho in (0.3, 0.99))
    samples = oracles.von_mises_of(np.sqrt(0.7) * fast + np.sqrt(0.3) * slow, MU, KAPPA)
    assert (coverage(cc.TimeSeriesModel(samples[0]), samples) >= 0.87).all()
