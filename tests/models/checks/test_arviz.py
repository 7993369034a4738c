"""ArviZ's predictive and sensitivity checks on our fits."""

import arviz as az
import numpy as np
import oracles
import pymc as pm
import pytest
from arviz_base import from_dict
from matplotlib import pyplot as plt
from scipy import stats

import circopula as cc
from circopula.models.checks import arviz_groups
from circopula.models.posterior_fit import PosteriorFit

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
Y = oracles.ar1_series(1, (12, 8), np.pi, 4.0, 0.7) % (2 * np.pi)


@pytest.fixture(scope="module")
def fit():
    return cc.TimeSeriesModel(Y).sample(300, tune=150, chains=2, compile=False, random_seed=1)


def around(model, draws=1000, **values):
    """A fit whose draws all but coincide, so that its predictive is known."""
    rng = np.random.default_rng(0)
    posterior = {k: v + 1e-4 * rng.normal(size=(2, draws, *np.shape(v))) for k, v in values.items()}
    tree = from_dict({"posterior": posterior, "sample_stats": {"lp": np.zeros((2, draws))}})
    return PosteriorFit(model, tree)


@pytest.fixture(scope="module")
def predictive(fit):
    return fit.posterior_predictive(random_seed=1)


def test_the_predictive_has_the_shape_and_the_spread_of_the_data(predictive):
    drawn = predictive["posterior_predictive"]["y"]
    assert drawn.dims == ("chain", "draw", "series", "time")
    np.testing.assert_allclose(predictive["observed_data"]["y"], Y, atol=1e-12)
    assert abs(drawn.mean() - Y.mean()) < 0.1 and abs(drawn.std() - Y.std()) < 0.1


def test_arviz_plots_the_predictive(predictive):
    az.plot_ppc_dist(predictive, num_samples=3)
    assert len(plt.gcf().axes[0].lines) == 4
    plt.close("all")


def test_loo_pit_of_new_data_sets_is_the_marginal_cdf(fit, predictive):
    cdf = stats.vonmises.cdf(Y, fit.estimates["kappa"], fit.estimates["mu"])
    assert abs(az.loo_pit(predictive)["y"] - cdf).max() < 0.1


@pytest.mark.usefixtures("predictive")
def test_the_predictive_leaves_loo_by_series(fit):
    assert az.loo(fit.idata).n_data_points == 12


def test_psense_is_finite_with_a_mean_beside_pi(fit):
    mu = fit.idata["posterior"]["mu"]
    assert mu.min() < np.pi < mu.max()
    np.testing.assert_allclose(fit.idata["log_prior"]["mu"], -np.log(2 * np.pi))
    prior, data = (az.psense(fit.idata, group=group) for group in ("prior", "likelihood"))
    for name in ("mu", "kappa", "rho"):
        assert 0 <= prior[name] < 0.05 < data[name] < 1


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (pm.Normal.dist(-1, 0.3), stats.norm(-1, 0.3)),
        (pm.VonMises.dist(-1, 3), stats.vonmises(3, -1)),
    ],
)
def test_a_directions_own_prior_is_found_a_turn_away(prior, law):
    model = cc.TimeSeriesModel(Y, priors={"mu": prior})
    idata = around(model, 3, mu=2 * np.pi - 0.8, log_kappa=1.0, rho=0.5).idata
    expected = law.logpdf(idata["posterior"]["mu"] - 2 * np.pi)
    np.testing.assert_allclose(idata["log_prior"]["mu"], expected, atol=1e-6)


def test_loo_pit_given_the_others_is_that_of_a_dense_solver_and_skips_gaps():
    y = oracles.ar1_series(2, (1, 15), np.pi, 4.0, 0.8)[0] % (2 * np.pi)
    kept = np.arange(15) != 4
    model = cc.TimeSeriesModel(np.where(kept, y, np.nan))
    known = around(model, mu=np.pi, log_kappa=np.log(4), rho=0.8)
    pit = az.loo_pit(known.posterior_predictive(1, given_others=True))["y"]
    times, z = np.flatnonzero(kept), stats.norm.ppf(stats.vonmises.cdf(y[kept], 4, np.pi))
    precision = np.linalg.inv(0.8 ** abs(times[:, None] - times))
    expected = stats.norm.cdf(precision @ z / np.sqrt(precision.diagonal()))
    assert list(pit["time"]) == list(times) and abs(pit - expected).max() < 0.04


@pytest.mark.parametrize("low", [0, -np.pi])
def test_the_predictive_lies_in_the_observed_range_and_a_large_one_is_thinned(low, monkeypatch):
    monkeypatch.setattr(arviz_groups, "LARGEST_PREDICTIVE", 20 * Y.size)
    y = low + (Y + np.pi) % (2 * np.pi)  # across the ends of the range
    known = around(cc.TimeSeriesModel(y), 20, mu=low, log_kappa=1.0, rho=0.5)
    tree = known.posterior_predictive(1)
    drawn = tree["posterior_predictive"]["y"]
    np.testing.assert_allclose(tree["observed_data"]["y"], y, atol=1e-12)
    assert low <= drawn.min() < low + 0.1 and low + 6.2 < drawn.max() < low + 2 * np.pi
    assert drawn.sizes["draw"] == tree["posterior"].sizes["draw"] == 10


def test_rounded_draws_tie_exactly_with_the_observed_angles():
    degrees = np.rint(np.degrees(Y + np.pi) % 360 / 10) * 10
    model = cc.TimeSeriesModel(degrees, units="degrees", resolution=10)
    for given_others in (False, True):
        known = around(model, 10, mu=0.0, log_kappa=0.0, rho=0.5)
        tree = known.posterior_predictive(1, given_others=given_others)
        drawn = np.unique(tree["posterior_predictive"]["y"])
        assert len(drawn) <= 36 and np.isin(tree["observed_data"]["y"], drawn).all()
