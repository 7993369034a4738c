"""Fits in two stages, against closed forms and SciPy; and the Fourier marginal."""

import numpy as np
import oracles
import pandas as pd
import pytest
from helpers import gap
from scipy import optimize, special, stats

import circopula as cc

MU, KAPPA, RHO = 1.0, 2.0, 0.7
SERIES = oracles.ar1_series(0, (2000,), MU, KAPPA, RHO)


@pytest.fixture(scope="module")
def fit():
    return cc.TimeSeriesModel(SERIES).fit_ifm()


def error_of_mean(sums, y, kappa):
    """Of the mean direction, from draws of Σ sin(y − mu)."""
    return np.std(sums) / (y.size * special.i1(kappa) / special.i0(kappa))


def test_each_stage_is_its_own_maximum(fit):
    kappa, mu, _ = stats.vonmises.fit(SERIES, fscale=1)
    best = optimize.minimize_scalar(
        lambda rho: -fit.model.loglik({"mu": mu, "kappa": kappa, "rho": rho}), bounds=(0, 0.99)
    )
    expected = {"mu": mu, "kappa": kappa, "rho": best.x}
    assert {name: fit.estimates[name] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert fit.aic == 2 * 4 - 2 * fit.loglik  # its seam was moved, which counts
    assert fit.converged


def test_errors_are_those_of_repeated_samples(fit):
    kappas, mus, rhos = [], [], []
    for y in oracles.ar1_series(1, (150, SERIES.size), MU, KAPPA, RHO):
        kappa, mu, _ = stats.vonmises.fit(y, fscale=1)
        cdf = stats.vonmises(kappa, mu).cdf
        z = special.ndtri((cdf(y) - cdf(MU + np.pi)) % 1)  # from the true seam
        kappas.append(kappa)
        mus.append(mu)
        rhos.append(z[1:] @ z[:-1] / (z @ z))
    for name, values in {"mu": mus, "kappa": kappas, "rho": rhos}.items():
        assert 0.8 < fit.std_errors[name] / np.std(values) < 1.35, name


def test_intervals_are_wider_than_the_normal_laws(fit):
    table = fit.intervals()
    assert (table["lower"] < table["estimate"]).all()
    assert (table["upper"] - table["lower"] > 2 * 1.959 * table["std_error"]).all()


def test_a_slow_scale_that_the_kernel_misses_widens_the_errors(fit):
    rng = np.random.default_rng(0)
    fast, slow = (oracles.ar1_scores(rng, (200, SERIES.size), rho) for rho in (0, 0.97))
    y = oracles.von_mises_of(np.sqrt(0.7) * fast + np.sqrt(0.3) * slow, MU, KAPPA)
    errors = [fit.model.with_angles(series).fit_ifm().std_errors["mu"] for series in y[:4]]
    expected = error_of_mean(np.sin(y - MU).sum(axis=1), y[0], KAPPA)
    assert np.mean(errors) == pytest.approx(expected, rel=0.3)  # AR(1) alone gives a third


@pytest.mark.parametrize("replicates", [None, 30])
def test_a_field_has_at_least_the_error_that_its_kernel_implies(replicates):
    sites = np.random.default_rng(0).random((50, 2))
    y = oracles.field(1, sites, MU, KAPPA, 8, replicates)
    fit = cc.SpatialModel(y, sites).fit_ifm()
    kappa, decay = fit.estimates["kappa"], fit.estimates["decay"]
    sums = np.sin(oracles.field(2, sites, 0, kappa, decay, 2000)).sum(axis=1)
    expected = error_of_mean(sums * np.sqrt(replicates or 1), y, kappa)
    assert 0.93 < fit.std_errors["mu"] / expected < 1.4


@pytest.fixture(scope="module")
def loaded(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fit.save(path)
    return cc.load(path)


def test_it_survives_saving(fit, loaded):
    assert loaded.method == "ifm"
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


def test_the_profile_holds_the_marginal(fit, loaded):
    rho = fit.estimates["rho"]
    marginal = {name: fit.estimates[name] for name in ("mu", "kappa")}
    expected = [fit.loglik, fit.model.loglik(marginal | {"rho": rho / 2})]
    np.testing.assert_allclose(loaded.profile("rho", [rho, rho / 2]), expected, rtol=1e-8)


def test_it_is_cross_validated(fit):
    assert fit.model.cross_validate(folds=2, method="ifm")["converged"].all()


def test_it_passes_the_goodness_of_fit(fit):
    assert fit.goodness_of_fit(19, random_seed=0).p_value > 0.05


def test_the_papers_own_model_is_recovered_under_a_diffuse_marginal():
    samples = oracles.ar1_series(2, (8, 600), MU, 0.7, 0.9)
    model = cc.TimeSeriesModel(samples[0])
    fits = [model.with_angles(y).fit_ifm() for y in samples]
    assert np.mean([fit.estimates["rho"] for fit in fits]) == pytest.approx(0.9, abs=0.02)
    moved = next(fit for fit in fits if fit.n_parameters == 4)
    assert gap(moved.model.specification.arguments["origin"], MU + np.pi) < 0.3
    assert moved.model.loglik(moved.estimates) == pytest.approx(moved.loglik)


def test_the_seam_keeps_away_from_concentrated_angles():
    fit = cc.TimeSeriesModel(oracles.ar1_series(0, (600,), MU, 20.0, 0.9)).fit_ifm()
    assert fit.model.specification.arguments["origin"] is None and fit.n_parameters == 3


def test_a_seam_that_follows_covariates_cannot_move_and_says_so():
    y, data = oracles.ar1_series(2, (600,), MU, 0.7, 0.9), pd.DataFrame({"x": np.arange(600) % 2})
    with pytest.warns(cc.FitWarning, match="straddle the origin"):
        cc.TimeSeriesModel(y, mean="x", data=data).fit_ifm()


def test_latent_variables_are_refused_by_name():
    with pytest.raises(ValueError, match="latent radius"):
        cc.TimeSeriesModel(SERIES[:20], copula="projected", exact=True).fit_ifm()
    data = pd.DataFrame({"day": np.arange(20) // 5})
    with pytest.raises(ValueError, match="Random intercepts"):
        cc.TimeSeriesModel(SERIES[:20], mean="(1|day)", data=data).fit_ifm()


@pytest.mark.parametrize("method", ["ifm", "mle", "map"])
def test_a_nugget_of_zero_is_a_quiet_note(method):
    sites = np.column_stack([np.linspace(0, 1, 30), np.zeros(30)])
    model = cc.SpatialModel(1 + np.sin(9 * sites[:, 0]) / 2, sites, nugget=True, origin=4.0)
    findings = cc.fit_each({"only": model}, method)["only"].findings
    assert any("nugget is at the end" in finding.text for finding in findings)
    assert not any(finding.serious for finding in findings)


def test_one_harmonic_is_the_von_mises(fit):
    fourier = fit.model.replace(marginal="fourier", components=1, origin=4.0).fit_ifm().estimates
    vector = fourier["cosines"][0] + 1j * fourier["sines"][0]
    assert vector == pytest.approx(fit.estimates["kappa"] * np.exp(1j * fit.estimates["mu"]))


@pytest.mark.parametrize("copula", ["gaussian", "projected"])
def test_a_fourier_fit_matches_moments_and_turns_with_the_angles(copula):
    y, orders, turn = SERIES[:400] + np.sin(3 * SERIES[:400]) / 4, np.arange(1, 4), 2.2
    model = cc.TimeSeriesModel(y, marginal="fourier", components=3, copula=copula)
    fits = [model.with_angles(y + by).fit_ifm() for by in (0, turn)]
    plain, turned = (fit.estimates for fit in fits)
    grid = np.linspace(-np.pi, np.pi, 500, endpoint=False)
    shares = special.softmax(cc.Fourier(plain["cosines"], plain["sines"]).logpdf(grid))
    moments = [np.exp(1j * np.outer(orders, at)) for at in (grid, y)]
    np.testing.assert_allclose(moments[0] @ shares, moments[1].mean(axis=1), atol=1e-6)
    before, after = (each["cosines"] + 1j * each["sines"] for each in (plain, turned))
    np.testing.assert_allclose(after, before * np.exp(1j * orders * turn), atol=1e-4)
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-3)
    if copula == "gaussian":
        assert gap(turned["origin"], plain["origin"] + turn) < 1e-3
