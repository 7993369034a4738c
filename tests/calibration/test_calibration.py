"""Long checks against known truth, for `make calibrate`. Each prints what it measured."""

import json

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from expectations import whatever_the_warnings
from helpers import REFERENCE, moment_z_scores, paper_models, quadrature_z_scores, reference
from scipy import stats

import circopula as cc

pytestmark = pytest.mark.calibration
REPLICATES = 200
SITES = np.random.default_rng(0).random((16, 2))


@pytest.fixture
def many_replicates():
    with whatever_the_warnings():
        yield


def simulated_series(seed, mu, kappa, correlation):
    y = oracles.ar1_series(seed, (6, 6), mu, kappa, correlation)
    return y[:, :5], y[:1, 5:], {"ahead": 1}


def simulated_field(seed, mu, kappa, correlation):
    y = oracles.field(seed, SITES, mu, kappa, np.exp(correlation))
    return y[:15], y[15:], {"at": SITES[15:]}


@pytest.mark.parametrize("name", ["rho", "log_decay"])
def test_simulation_based_calibration(name, many_replicates):
    rng, ranks, covered, divergences = np.random.default_rng(1), [], [], 0
    if name == "rho":
        model, simulate = cc.TimeSeriesModel(np.zeros((6, 5))), simulated_series
    else:
        priors = {"log_decay": pm.Normal.dist(1, 1)}
        model, simulate = cc.SpatialModel(np.zeros(15), SITES[:15], priors=priors), simulated_field
    for seed in range(REPLICATES):
        correlation = rng.uniform(-1, 1) if name == "rho" else rng.normal(1, 1)
        truth = {"mu": rng.uniform(0, 2 * np.pi), "log_kappa": rng.normal(0, 2), name: correlation}
        y, held_out, where = simulate(seed, truth["mu"], np.exp(truth["log_kappa"]), correlation)
        fit = model.with_angles(y).sample(990, tune=300, chains=1, random_seed=seed)
        divergences += int(fit.tree["sample_stats"]["diverging"].sum())
        thinned = fit.tree.isel(draw=slice(None, None, 10), missing_dims="ignore")
        fit = type(fit)(fit.model, thinned)
        draws = {key: fit.tree["posterior"][key].values.ravel() for key in truth}
        # Any function of parameters and data must rank uniformly; this one has no cut.
        centre = np.angle(np.exp(1j * y).mean())
        draws["mu"], truth["mu"] = (np.sin(each["mu"] - centre + 0.5) for each in (draws, truth))
        ranks.append({key: (draws[key] < truth[key]).sum() for key in truth})
        arc = fit.predict(**where, draws=0)
        lower, length = (arc[key].values.flat[0] for key in ("lower", "arc_length"))
        covered.append((held_out.item() - lower) % (2 * np.pi) <= length)
    counts = {
        key: np.bincount(rank // 10, minlength=10) for key, rank in pd.DataFrame(ranks).items()
    }
    p_values = {
        key: round(float(stats.chisquare(count).pvalue), 3) for key, count in counts.items()
    }
    print(f"uniformity of ranks {p_values}, coverage {np.mean(covered)}, divergences {divergences}")
    assert min(p_values.values()) > 0.01
    assert stats.binomtest(int(np.sum(covered)), REPLICATES, 0.95).pvalue > 0.01


@pytest.mark.real_data
@pytest.mark.parametrize("study", ["adriatic", "sandhoppers", "many cells"])
def test_reference_posteriors_on_five_seeds(study, request):
    many = json.loads((REFERENCE / "many_cells.json").read_text(encoding="utf-8"))
    if study == "many cells":
        model, expected = (
            cc.TimeSeriesModel(pd.read_csv(REFERENCE / "many_cells.csv")),
            many["posterior_mean_sd"],
        )
    else:
        request.getfixturevalue("data_dir")
        model, expected = paper_models()[study], reference(study, "posterior")
    rows = []
    for seed in range(1, 6):
        fit = model.sample(random_seed=seed)
        errors, table = list(moment_z_scores(fit, expected).values()), fit.summary()
        if study == "many cells":
            errors += list(
                (fit.cells["mass"][:5] - many["largest_cell_masses"]) / fit.cells["mcse"][:5]
            )
        rows.append(
            [
                table["r_hat"].max(),
                -table["ess_bulk"].min(),
                fit.tree["sample_stats"]["diverging"].sum(),
                np.abs(errors).max(),
            ]
        )
    r_hat, ess, divergences, error = abs(np.max(rows, axis=0))
    print(
        f"R̂ ≤ {r_hat:.4f}, ESS ≥ {ess:.0f}, {divergences:.0f} diverged, errors ≤ {error:.1f} MCSE"
    )
    assert r_hat <= 1.01 and ess >= 400 and divergences == 0 and error < 3.5


def test_twenty_simulated_sets_against_quadrature(many_replicates):
    model, errors, margins = cc.TimeSeriesModel(np.zeros((8, 5))), [], []
    for seed in range(20):
        rho, kappa = [0.1, 0.3, 0.9, -0.5, -0.85][seed % 5], [0.3, 0.7, 1.2, 2.0][seed % 4]
        y = oracles.ar1_series(100 + seed, (8, 5), seed, kappa, rho)
        (*expected, best), again = oracles.ar1_posterior(y), model.with_angles(y)
        errors.extend(quadrature_z_scores(again.sample(random_seed=seed), *expected))
        margins.append(again.fit_mle().loglik - best)
    print(
        f"{len(errors)} errors: rms {np.std(errors):.2f}, largest {np.abs(errors).max():.1f} MCSE"
    )
    print(f"fit_mle minus the quadrature grid's best: {min(margins):.4f} to {max(margins):.4f}")
    assert np.abs(errors).max() < 4 and np.std(errors) < 1.25 and min(margins) > -1e-6


@pytest.mark.parametrize("kappa", [2.0, 20.0])
def test_rounded_series_are_recovered(kappa, many_replicates):
    sets = [
        np.round(np.degrees(oracles.ar1_series(seed, (30, 30), 1.0, kappa, 0.9)), -1)
        for seed in range(12)
    ]
    model = cc.TimeSeriesModel(sets[0], units="degrees", resolution=10)
    mean = pd.DataFrame([model.with_angles(y).fit_mle().estimates for y in sets]).mean()
    print(f"rho {mean['rho']:.3f}, kappa {mean['kappa']:.2f}")
    assert mean["rho"] == pytest.approx(0.9, abs=0.03)
    assert mean["kappa"] == pytest.approx(kappa, rel=0.1)


def test_the_goodness_of_fit_test_holds_its_size(many_replicates):
    model, p_values = cc.TimeSeriesModel(np.zeros((10, 8)), origin=4.1), []
    truth = cc.CircularCopula.dist(cc.VonMises(1, 2), cc.AR1(0.5, 8), origin=4.1, size=(60, 10))
    for seed, y in enumerate(pm.draw(truth, random_seed=1, mode="FAST_COMPILE")):
        p_values.append(
            model.with_angles(y).fit_mle().goodness_of_fit(19, random_seed=seed).p_value
        )
    rejected = {level: int((np.array(p_values) <= level).sum()) for level in (0.05, 0.2, 0.5)}
    print(f"rejections of 60 true models by level: {rejected}")
    assert all(stats.binomtest(count, 60, level).pvalue > 0.01 for level, count in rejected.items())


def test_vecchia_is_within_half_a_standard_error_at_2000_sites():
    sites = np.random.default_rng(1).random((2000, 2))
    y = oracles.field(1, sites, 1.0, 3.0, 10.0)
    dense, vecchia = (cc.SpatialModel(y, sites, neighbours=n).fit_mle() for n in ("exact", 20))
    names = ("mu", "log_kappa", "log_decay")
    gaps = {
        n: round(abs(vecchia.estimates[n] - dense.estimates[n]) / dense.std_errors[n], 3)
        for n in names
    }
    print(f"gaps in standard errors: {gaps}")
    assert all(gap < 0.5 for gap in gaps.values())
