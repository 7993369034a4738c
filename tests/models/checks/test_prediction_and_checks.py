"""Predictive distributions, residuals, likelihoods for ArviZ, validation and selection."""

import arviz as az
import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from expectations import expecting, tolerating
from helpers import gap
from scipy import stats

import circopula as cc
from circopula.models.checks import stacking
from circopula.models.checks.stacking import stacking_weights
from circopula.models.prediction import tiles
from circopula.models.prediction.scores import crps

SITES = np.random.default_rng(0).random((30, 2)) * 10
FIELD = oracles.field(1, SITES, 6.0, 3.0, 0.4)
NEW = np.array([[5.0, 5.0], [5.05, 5.0], [30.0, 30.0]])
QUICK = {"draws": 200, "tune": 150, "chains": 2, "compile": False, "random_seed": 1}


@pytest.fixture(scope="module")
def field_model():
    return cc.SpatialModel(FIELD, SITES)


@pytest.fixture(scope="module")
def posterior(field_model):
    with tolerating("chains have not fully converged"):
        return field_model.sample(**QUICK)


def at_draws(fit):
    """Yields mu, kappa and the correlations among the old and new sites, for each draw."""
    distances = oracles.cdist(*[np.vstack([SITES, NEW])] * 2)
    draws = (fit.tree["posterior"][name].values.ravel() for name in ("mu", "kappa", "decay"))
    for mu, kappa, decay in zip(*draws, strict=True):
        yield mu, kappa, np.exp(-decay * distances)


def scores(y, mu, kappa):
    return stats.norm.ppf(stats.vonmises.cdf((y - mu + np.pi) % (2 * np.pi) - np.pi, kappa))


def test_posterior_arcs_are_those_of_the_mixture_over_draws(posterior):
    predicted = posterior.predict(NEW, prob=0.9)
    assert predicted["draws"].dims == ("site", "draw") and predicted["draws"].shape == (3, 1000)
    ends = np.array([predicted[end] for end in ("lower", "median", "upper")])
    inside = []
    for mu, kappa, matrix in at_draws(posterior):
        weights = np.linalg.solve(matrix[:30, :30], matrix[:30, 30:])
        mean = scores(FIELD, mu, kappa) @ weights
        sd = np.sqrt(1 - (weights * matrix[:30, 30:]).sum(0))
        low, middle, high = stats.norm.cdf(scores(ends, mu, kappa), mean, sd)
        inside.append([(middle - low) % 1, (high - middle) % 1])
    np.testing.assert_allclose(np.mean(inside, axis=0), 0.45, atol=1e-6)


def test_joint_draws_keep_neighbours_together(posterior):
    alone, joint = (
        posterior.predict(NEW, joint=j, draws=600)["draws"].values for j in (False, True)
    )
    assert gap(*joint[:2]).mean() < gap(*alone[:2]).mean() / 2
    assert stats.ks_2samp(np.sin(alone - 6), np.sin(joint - 6), axis=1).pvalue.min() > 0.005


def test_tiles_do_not_change_the_arcs(posterior, monkeypatch):
    whole = posterior.predict(NEW, draws=0)
    monkeypatch.setattr(tiles, "TILE", 1)
    np.testing.assert_allclose(posterior.predict(NEW, draws=0)["upper"], whole["upper"], atol=1e-6)


def test_loo_of_one_field_uses_the_conditionals_of_brute_force(posterior):
    mu, kappa, matrix = next(at_draws(posterior))
    z = scores(FIELD, mu, kappa)
    pointwise = posterior.idata.log_likelihood["y"].values[0, 0]
    for i in range(30):
        rest = np.delete(np.arange(30), i)
        weights = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[rest, i])
        law = stats.norm(weights @ z[rest], np.sqrt(1 - weights @ matrix[rest, i]))
        expected = (
            law.logpdf(z[i]) - stats.norm.logpdf(z[i]) + stats.vonmises.logpdf(FIELD[i], kappa, mu)
        )
        assert pointwise[i] == pytest.approx(expected, abs=1e-8)
    assert az.loo(posterior.idata).n_data_points == 30


PANEL = oracles.ar1_series(1, (30, 6), 1.0, 4.0, 0.8)


@pytest.fixture(scope="module")
def panel_posterior():
    return cc.TimeSeriesModel(PANEL, kernel="ar1").sample(**QUICK)


def test_compare_prefers_the_right_kernel(panel_posterior):
    wrong = cc.TimeSeriesModel(PANEL, kernel="exchangeable").sample(**QUICK)
    assert az.compare({"exchangeable": wrong.idata, "ar1": panel_posterior.idata}).index[0] == "ar1"


def test_the_pointwise_likelihood_of_several_series_is_by_series(panel_posterior):
    draws = panel_posterior.tree["posterior"]
    first_draw = {name: draws[name].values[0, 0] for name in ("mu", "kappa", "rho")}
    expected = cc.TimeSeriesModel(PANEL[4]).loglik(first_draw)
    assert panel_posterior.idata.log_likelihood["y"][0, 0, 4] == pytest.approx(expected)


def test_pymc_draws_the_posterior_predictive_of_a_ready_model(panel_posterior):
    drawn = pm.sample_posterior_predictive(
        panel_posterior.idata.isel(draw=[0]),
        panel_posterior.model.pymc_model,
        compile_kwargs={"mode": "FAST_COMPILE"},
        progressbar=False,
    )
    assert drawn.posterior_predictive["y"].dims == ("chain", "draw", "series", "time")


@pytest.fixture(scope="module", params=["gaussian", "wrapped"])
def true_fit(request):
    """The maximum under the model that the angles were drawn from."""
    copula = cc.Wrapped(1.5) if request.param == "wrapped" else request.param
    truth = cc.CircularCopula.dist(cc.VonMises(1, 1), cc.AR1(0.85, 50), copula=copula, size=10)
    y = pm.draw(truth, random_seed=2, mode="FAST_COMPILE")
    return cc.TimeSeriesModel(y, copula=request.param).fit_mle()


def test_the_true_models_residuals_are_white(true_fit):
    residuals = true_fit.residuals().values
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 0.05
    assert abs((residuals[:, 1:] * residuals[:, :-1]).mean()) < 0.12


def test_the_true_model_passes_its_checks(true_fit):
    assert true_fit.predictive_check(200, random_seed=1)["p_value"].min() > 0.02
    assert not any(finding.topic == "seam" for finding in true_fit.findings)


def test_bic_counts_every_angle_of_every_series(true_fit):
    assert true_fit.bic - true_fit.aic == pytest.approx(true_fit.n_parameters * (np.log(500) - 2))


def test_the_seam_check_names_the_remedy():
    truth = cc.CircularCopula.dist(cc.VonMises(1, 0.3), cc.AR1(0.97, 300), copula=cc.Wrapped(3))
    fit = cc.TimeSeriesModel(pm.draw(truth, random_seed=1, mode="FAST_COMPILE")).fit_mle()
    assert 'copula="wrapped"' in " ".join(fit.summary().notes)


def test_a_precision_that_walls_alone_give_is_flagged(data_dir):
    with expecting("marginal is further from the angles' own"):
        fit = cc.fit(data_dir / "field" / "46097h201908qc.txt", angle="WDIR", method="mle")
    assert fit.std_errors["mu"] < 0.1  # degrees, for a wind that boxes the compass
    assert any("only if the seam is real" in finding.text for finding in fit.findings)


def test_a_mean_that_the_seam_drags_away_is_flagged():
    # Winds that linger at 0 and swing out to 280°, but never through the gap beyond.
    rng, swing = np.random.default_rng(1), (1 - np.cos(np.arange(400) / 8)) / 2
    angles = 280 * swing**3 + rng.normal(0, 3, 400)
    with expecting("prevailing direction", "flat in log_kappa"):
        fit = cc.TimeSeriesModel(angles, units="degrees").fit_mle()
    assert gap(np.radians(fit.estimates["mu"]), stats.circmean(np.radians(angles))) > 1


def test_a_field_from_the_model_itself_is_not_flagged(field_model):
    assert not any(finding.serious for finding in field_model.fit_mle().findings)


@pytest.mark.parametrize(("seed", "kappa"), [(1, 8.0), (16, 0.3)])
def test_a_wrapped_fit_to_data_that_never_wind_is_the_gaussian_one(seed, kappa):
    model = cc.TimeSeriesModel(oracles.ar1_series(seed, (20, 6), 1.0, kappa, 0.6))
    fit, expected = model.replace(copula="wrapped").fit_mle(), model.fit_mle()
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-5)
    assert "nothing winds" in fit.findings[0].text and not fit.findings[0].serious
    values = {name: expected.estimates[name] for name in ("mu", "kappa", "rho")}
    assert fit.model.loglik(values | {"sigma": 1e-160}) == pytest.approx(expected.loglik)


def test_a_random_walk_converges_with_sigma_at_its_limit():
    steps = np.random.default_rng(2).normal(0.1, 0.4, 600)  # ten turns in all
    fit = cc.TimeSeriesModel(steps.cumsum() % (2 * np.pi), copula="wrapped").fit_mle()
    assert fit.converged and not any(finding.serious for finding in fit.findings)
    assert "random walk" in fit.findings[0].text
    step = fit.estimates["sigma"] * np.sqrt(1 - fit.estimates["rho"] ** 2)
    assert step == pytest.approx(np.sqrt((steps**2).mean()), rel=0.03)


@pytest.fixture(scope="module")
def tested_model():
    """A von Mises AR(1), whose graphs serve each data set of this shape."""
    return cc.TimeSeriesModel(oracles.ar1_series(0, (12, 20), 1.0, 4.0, 0.5), origin=4.1)


@pytest.mark.short_calibration
@pytest.mark.parametrize(
    ("marginal", "kernel", "failing"),
    [
        (cc.VonMises(1, 4), cc.AR1(0.5, 20), None),
        (cc.WrappedCauchy(1, 0.8), cc.AR1(0.5, 20), "marginal"),
        (cc.VonMises(1, 4), cc.AR([0.3, 0.6], 20), "dependence"),
    ],
)
def test_goodness_of_fit_names_what_is_wrong(tested_model, marginal, kernel, failing):
    truth = cc.CircularCopula.dist(marginal, kernel, origin=4.1, size=12)
    y = pm.draw(truth, random_seed=1, mode="FAST_COMPILE")
    test = tested_model.with_angles(y).fit_mle().goodness_of_fit(59, random_seed=1)
    assert (test.p_value <= 0.05) == (failing is not None)
    assert failing is None or test.table.filter(like=failing, axis=0)["p_value"].item() == 1 / 60


def test_given_angles_go_by_their_labels():
    table = pd.DataFrame(oracles.ar1_series(0, (40, 2), [1.0, 4.0], 3.0, 0.8), columns=["a", "b"])
    fit = cc.MultivariateModel(table).fit_mle()
    expected = fit.predict(given=table.assign(b=np.nan).to_numpy(), draws=0)["median"]
    shuffled = table[["b", "a"]].assign(b=np.nan).set_axis(table.index + 100)
    for given in (shuffled, shuffled[["a"]]):
        medians = fit.predict(given=given, draws=0)["median"]
        np.testing.assert_allclose(medians, expected)
        assert medians["row"][0] == 100


def test_a_given_series_goes_by_its_times():
    angles = oracles.ar1_series(0, (40, 2), [1.0, 4.0], 3.0, 0.8)[:, 0]
    hourly = pd.Series(angles, pd.date_range("2024-01-01", periods=40, freq="h"))
    series = cc.TimeSeriesModel(hourly).fit_mle()
    assert series.predict(ahead=1, given=hourly[:10])["time"] == hourly.index[10].to_datetime64()
    with pytest.raises(ValueError, match="times like the fit's"):
        series.predict(ahead=1, given=hourly[::2])


def test_crps_is_its_definition():
    draws = np.random.default_rng(0).vonmises(1, 2, 300)
    between = (1 - np.cos(draws[:, None] - draws)).sum() / (300 * 299)
    assert crps(draws, 2.0) == pytest.approx((1 - np.cos(draws - 2)).mean() - between / 2)


@pytest.mark.short_calibration
def test_scattered_sites_are_easier_to_predict_than_blocks():
    sites = np.random.default_rng(1).random((80, 2)) * 10
    model = cc.SpatialModel(oracles.field(1, sites, 1.0, 4.0, 0.25), sites)
    scattered = model.cross_validate("kfold", folds=4).loc["all"]
    blocked = model.cross_validate("block", folds=4).loc["all"]
    assert scattered["count"] == blocked["count"] == 80 and scattered["crps"] < blocked["crps"]
    assert scattered["coverage"] > 0.85


def test_rolling_forecasts_are_worse_further_ahead():
    series = cc.TimeSeriesModel(oracles.ar1_series(1, (20, 12), 1.0, 4.0, 0.9))
    near, far = (series.cross_validate("rolling", folds=2, ahead=h).loc["all"] for h in (1, 5))
    assert (near["count"], far["count"]) == (40, 200)
    assert near["angular_error"] < far["angular_error"]


def test_stacking_finds_the_best_mixture():
    rng = np.random.default_rng(0)
    errors = (rng.normal(size=(3, 3000)) + 1j * rng.normal(size=(3, 3000))) * [[1], [2], [30]]
    np.testing.assert_allclose(stacking_weights(errors, rng), [0.8, 0.2, 0], atol=0.02)


def test_select_drops_the_seam_for_a_series_that_goes_round():
    truth = cc.CircularCopula.dist(cc.VonMises(1, 0.3), cc.AR1(0.97, 250), copula=cc.Wrapped(3))
    y = np.degrees(pm.draw(truth, random_seed=1, mode="FAST_COMPILE")) % 360
    fit = cc.TimeSeriesModel.select(
        y, units="degrees", marginal="vonmises", copula=["gaussian", "wrapped"]
    )
    assert fit.model.copula == "wrapped" and "wrapped" in fit.comparison.index[0]
    assert fit.comparison["weight"].sum() == pytest.approx(1)
    assert gap(fit.predict(ahead=1)["median"], y[-1], 360) < 30


@pytest.fixture(scope="module")
def stacked():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stacking, "_credit", lambda *_: 1.0)  # so that no gain is needed to stack
        fit = cc.SpatialModel.select(
            FIELD,
            SITES,
            copula="gaussian",
            marginal=["vonmises", "wrappedcauchy"],
            kernel="exponential",
            nugget=False,
        )
    assert len(fit.comparison) == 4 and len(fit.stack) > 1
    return fit


def test_a_stack_survives_saving(stacked, tmp_path):
    stacked.save(tmp_path / "fit.nc")
    loaded = cc.load(tmp_path / "fit.nc")
    assert loaded.predict(NEW).identical(stacked.predict(NEW))
    assert loaded.comparison.equals(stacked.comparison)


def test_a_stack_predicts_as_the_mixture_of_its_members(stacked, monkeypatch):
    def density(fit):
        return np.exp(-fit.score([5.5], NEW[:1])["log_score"])

    monkeypatch.setattr(tiles, "PARAMETER_DRAWS", 10**6)  # or members are thinned by weight
    of_stack, members = density(stacked), stacked.stack
    monkeypatch.setattr(stacked, "stack", [])  # it is its own first member
    assert of_stack == pytest.approx(sum(weight * density(member) for weight, member in members))
