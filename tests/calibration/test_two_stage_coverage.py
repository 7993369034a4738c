"""Coverage of the two-stage intervals, for `make calibrate`. Each prints what it measured."""

import numpy as np
import oracles
import pytest

import circopula as cc

pytestmark = [pytest.mark.calibration, pytest.mark.filterwarnings("ignore::circopula.FitWarning")]
MU, KAPPA, SIZE = 1.0, 2.0, 5000


def coverage(model, samples):
    hits = []
    for y in samples:
        table = model.with_angles(y).fit_ifm().intervals()
        mu, kappa = table.loc["mu"], table.loc["kappa"]
        inside = (MU - mu["lower"]) % (2 * np.pi) <= (
            (mu["upper"] - mu["lower"]) % (2 * np.pi) or 7
        )
        hits.append([inside, kappa["lower"] <= KAPPA <= kappa["upper"]])
    print("coverage of mu and kappa:", found := np.mean(hits, axis=0))
    return found


@pytest.mark.parametrize("rho", [0.5, 0.98])
def test_long_series(rho):
    samples = oracles.ar1_series(0, (200, SIZE), MU, KAPPA, rho)
    found = coverage(cc.TimeSeriesModel(samples[0]), samples)
    assert ((found >= 0.9) & (found <= 0.98)).all()


def test_a_slow_scale_that_the_kernel_misses():
    rng = np.random.default_rng(0)
    fast, slow = (oracles.ar1_scores(rng, (100, SIZE), rho) for rho in (0.3, 0.99))
    samples = oracles.von_mises_of(np.sqrt(0.7) * fast + np.sqrt(0.3) * slow, MU, KAPPA)
    assert (coverage(cc.TimeSeriesModel(samples[0]), samples) >= 0.87).all()
