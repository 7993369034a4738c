"""A contrast's interval over simulated experiments with animal effects and serial correlation."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import circopula as cc
from circopula.models.estimation import starts
from circopula.models.inference.posterior import Settings, draw_posterior
from circopula.models.inference.search import Search
from circopula.models.posterior_fit import PosteriorFit

pytestmark = pytest.mark.calibration
EXPERIMENTS, ANIMALS, TRIALS = 200, 16, 4
TREATED = np.arange(ANIMALS) % 2
CONTROL_MEAN, ANIMAL_SD = 340, 15  # degrees


def experiments(effect, seed):
    noise = cc.CircularCopula.dist(
        cc.VonMises(0, 6), cc.AR1(0.5, TRIALS), copula="projected", size=EXPERIMENTS * ANIMALS
    )
    trials = np.degrees(pm.draw(noise, random_seed=seed, mode="FAST_COMPILE"))
    own = np.random.default_rng([seed, 1]).normal(0, ANIMAL_SD, (EXPERIMENTS, ANIMALS))
    means = CONTROL_MEAN + effect * TREATED + own
    return (means[..., None] + trials.reshape(EXPERIMENTS, ANIMALS, TRIALS)) % 360


def short_chain(model, start, seed):
    """`sample`, less the radii's draws, which no contrast uses."""
    spec, settings = model.specification, Settings(400, 100, 1, random_seed=seed, progressbar=False)
    tree = draw_posterior(spec.graph.density, spec.data, start, settings, {})
    return PosteriorFit(model, tree)


@pytest.fixture(scope="module")
def model():
    data = pd.DataFrame(
        {"animal": np.arange(ANIMALS), "treatment": np.where(TREATED, "treated", "control")}
    )
    formula, angles = "treatment + (1|animal)", experiments(0, 0)[0]
    return cc.TimeSeriesModel(angles, copula="projected", mean=formula, data=data, units="degrees")


@pytest.mark.parametrize(("effect", "seed"), [(0, 1), (40, 2)])
def test_the_95_percent_interval_covers_the_true_turn(model, effect, seed, monkeypatch):
    # Looking for other modes takes longer than the chain, and these posteriors have one.
    monkeypatch.setattr(Search, "_restart", lambda *_: None)
    tables = experiments(effect, seed)
    first = model.with_angles(tables[0]).specification
    start = starts.from_margins(first, first.objective("posterior"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.FitWarning)
        rows = [
            short_chain(model.with_angles(angles), start, i).contrasts("treatment").iloc[0]
            for i, angles in enumerate(tables)
        ]
    table = pd.DataFrame(rows)
    coverage = ((table["lower"] <= effect) & (effect <= table["upper"])).mean()
    widths = table["upper"] - table["lower"]
    print(
        f"effect {effect}°: coverage {coverage:.3f}, mean {table['estimate'].mean():.1f}°, "
        f"median width {widths.median():.1f}°, whole circles {(widths > 359).sum()}"
    )
    assert 0.92 <= coverage <= 0.98
    assert abs(table["estimate"].mean() - effect) < 3 * table["estimate"].sem()
