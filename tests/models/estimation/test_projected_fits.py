"""All that the projected copula's likelihood gives a ready model, on simulated data."""

import numpy as np
import pymc as pm
import pytest
from expectations import tolerating
from helpers import gap
from scipy import stats

import circopula as cc
from circopula.distributions.copulas import Projected

TRUTH = {"mu": 6.0, "kappa": 1.0, "rho": 0.9, "offset_along": 0.7, "offset_across": -0.4}


def simulate(shape, offset=None, rho=0.9):
    parts = cc.VonMises(6.0, 1.0), cc.AR1(rho, shape[-1])
    dist = cc.CircularCopula.dist(*parts, copula=cc.Projected(offset=offset), shape=shape)
    return pm.draw(dist, random_seed=1, mode="FAST_COMPILE")


@pytest.fixture(scope="module")
def fit():
    y = simulate((20, 60), offset=[0.7, -0.4])
    y[:, 10:13] = np.nan
    return cc.TimeSeriesModel(y, copula="projected", offset=True).fit_mle()


def test_a_maximum_recovers_the_truth(fit):
    assert fit.converged and fit.n_parameters == 5
    assert not any(finding.serious for finding in fit.findings)
    for name, value in TRUTH.items():
        assert gap(fit.estimates[name], value) < 3.5 * fit.std_errors[name] < 1


def test_the_residuals_are_standard_normal(fit):
    residuals = fit.residuals().to_numpy()
    assert stats.kstest(residuals[~np.isnan(residuals)], "norm").pvalue > 0.01


def test_the_profile_falls_by_a_half_at_one_standard_error(fit):
    step = np.array([0, 1]) * fit.std_errors["rho"]
    profile = fit.profile("rho", fit.estimates["rho"] + step).to_numpy()
    np.testing.assert_allclose(profile - fit.loglik, [0, -0.5], atol=0.1)


def test_forecasts_and_filled_gaps_cover(fit):
    other = simulate((600, 12), offset=[0.7, -0.4])
    hidden = np.arange(12) == 5
    forecast = fit.score(other[:, 11], ahead=1, given=other[:, :11], draws=50)
    filled = fit.score(
        np.where(hidden, other, np.nan), given=np.where(hidden, np.nan, other), draws=50
    )
    assert 0.92 < forecast["coverage"] < 0.98 and 0.92 < filled["coverage"] < 0.98
    assert filled["log_score"] < forecast["log_score"]


def test_forecasts_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert cc.load(tmp_path / "fit.nc").predict(ahead=2).identical(fit.predict(ahead=2))


def test_angles_rounded_to_ten_degrees_give_the_unrounded_fit():
    y = np.degrees(simulate((10, 200), rho=0.98))
    plain = cc.TimeSeriesModel(y, units="degrees", copula="projected")
    fits = [plain.fit_mle(), plain.replace(angles=y.round(-1), resolution=10).fit_mle()]
    ranges = [np.log(1 - fit.estimates["rho"]) for fit in fits]
    assert ranges[1] == pytest.approx(ranges[0], abs=0.15)


@tolerating("The chains have not fully converged")  # one chain of 100 draws
def test_a_posterior_keeps_its_radii():
    rng, kernel = np.random.default_rng(0), cc.AR1(0.95, 60)
    a, b = rng.multivariate_normal(np.zeros(60), kernel.matrix(), size=(2, 3))
    fit = cc.TimeSeriesModel(np.arctan2(b, a), copula="projected").sample(
        100, tune=60, chains=1, compile=False, random_seed=1
    )
    radius = fit.idata.posterior["radius"]
    assert radius.dims == ("chain", "draw", "series", "time") and (radius > 0).all()
    low, high = radius.quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
    assert ((low < np.hypot(a, b)) & (np.hypot(a, b) < high)).mean() > 0.7
    assert np.corrcoef((low + high).ravel(), np.hypot(a, b).ravel())[0, 1] > 0.6


@pytest.mark.parametrize(("error", "said"), [(np.inf, "did not converge"), (50.0, "off by 50")])
def test_a_poor_approximation_is_reported(error, said, monkeypatch):
    monkeypatch.setattr(Projected, "error", lambda self, kernel, scores: scores.z[:, 0] * 0 + error)
    with pytest.warns(cc.FitWarning, match=said):
        cc.TimeSeriesModel(simulate((1, 60)), copula="projected").fit_map()
