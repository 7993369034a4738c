"""A copula, a marginal and a kernel that the package has never heard of."""

import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import circopula as cc
from circopula.distributions.copulas.base import COPULAS, Copula, moments
from circopula.distributions.copulas.gaussian import GaussianLaw
from circopula.distributions.solvers.base import Scores, standard_noise


class Shrunk(Copula):
    """z ~ N(0, share Ω + (1 − share) I)."""

    parameters = {"share": cc.Interval(0, 1)}
    has_seam = True
    law_type = GaussianLaw

    def _blurred(self, scores):
        blur = pt.zeros_like(scores.z) + (1 - self.share) / self.share
        return Scores(scores.z / self.share**0.5, scores.present, blur)

    def _mix(self, field, noise):
        return self.share**0.5 * field + (1 - self.share) ** 0.5 * noise

    def log_density(self, kernel, scores):
        alone = pt.switch(scores.present, scores.z**2 - pt.log(self.share), 0)
        return kernel.solver().logp(self._blurred(scores)) + alone.sum(axis=1) / 2

    def from_noise(self, kernel, first, second):
        return self._mix(kernel.solver().colour(first), second)

    def law(self, kernel, scores, target):
        mean, sd = moments(kernel.solver(), self._blurred(scores), target)
        variance = self.share * sd**2 + (0 if isinstance(target, str) else 1 - self.share)
        return [self.share**0.5 * mean, variance**0.5, pt.ones_like(sd)]

    def simulate(self, kernel, scores, new, seed, count):
        field = kernel.solver().simulate(self._blurred(scores), new, seed, count)
        return self._mix(field, standard_noise(seed + 1, count, field[0]))


del COPULAS["shrunk"]  # defining it registered it, and other tests must not meet it


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(COPULAS, "shrunk", Shrunk)
        yield


def correlation(size, rho, share):
    lags = abs(np.arange(size)[:, None] - np.arange(size))
    return share * rho**lags + (1 - share) * np.eye(size)


def scores(y, mu, kappa):
    return stats.norm.ppf(stats.vonmises.cdf(np.angle(np.exp(1j * (y - mu))), kappa))


def loglik(y, mu, kappa, rho, share):
    z = scores(y, mu, kappa)
    joint = stats.multivariate_normal.logpdf(z, cov=correlation(y.size, rho, share))
    return joint + (stats.vonmises.logpdf(y - mu, kappa) - stats.norm.logpdf(z)).sum()


Z = np.linalg.cholesky(correlation(120, 0.85, 0.7)) @ np.random.default_rng(1).normal(size=120)
Y = 1 + stats.vonmises.ppf(stats.norm.cdf(Z), 6)


@pytest.fixture(scope="module")
def fit(registered):
    return cc.TimeSeriesModel(Y, copula="shrunk").fit_mle()


def estimates_of(fit):
    return [float(fit.estimates[name]) for name in ("mu", "kappa", "rho", "share")]


def assert_forecast_is_exact(fit):
    mu, kappa, rho, share = estimates_of(fit)
    omega = correlation(Y.size + 1, rho, share)
    weights = np.linalg.solve(omega[:-1, :-1], omega[-1, :-1])
    law = stats.norm(weights @ scores(Y, mu, kappa), np.sqrt(1 - weights @ omega[-1, :-1]))
    ends = mu + stats.vonmises.ppf(stats.norm.cdf(law.ppf([0.025, 0.975])), kappa)
    forecast = fit.predict(ahead=1)
    np.testing.assert_allclose(np.ravel([forecast["lower"], forecast["upper"]]), ends, atol=1e-3)


def test_a_ready_model_maximises_its_likelihood(fit):
    assert fit.loglik == pytest.approx(loglik(Y, *estimates_of(fit)), abs=1e-6)
    assert fit.loglik > loglik(Y, 1, 6, 0.85, 0.7)


def test_a_ready_model_predicts_with_it(fit):
    assert_forecast_is_exact(fit)


def test_a_fit_with_it_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = cc.load(tmp_path / "fit.nc")
    assert loaded.loglik == fit.loglik
    assert estimates_of(loaded) == estimates_of(fit)
    assert_forecast_is_exact(loaded)


def test_a_hand_written_model_takes_it_by_name():
    with pm.Model() as model:
        cc.CircularCopula("y", cc.VonMises(1, 6), cc.AR1(0.85), copula="shrunk", observed=Y)
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")({"y_share_interval__": np.log(1.5)})
    assert logp == pytest.approx(loglik(Y, 1, 6, 0.85, 0.6), abs=1e-6)


def test_declared_parameters_are_the_signature():
    class Skewed(cc.VonMises):
        parameters = cc.VonMises.parameters | {"nu": cc.Real()}

    class Powered(cc.Exponential):
        parameters = cc.Exponential.parameters | {"power": cc.Positive()}

    def names(cls):
        return " ".join(inspect.signature(cls).parameters)

    assert names(Shrunk) == "share"
    assert names(cc.VonMises) == "mu kappa"
    assert names(Skewed) == "mu kappa nu"
    assert names(cc.AR1) == "rho size"
    assert names(Powered) == "coords decay power nugget ratio angle lonlat neighbours"
    assert Skewed(0, 1, nu=2).nu.data == Powered([0, 1], 1, 2).power.data == 2
