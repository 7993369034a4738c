"""A contrast's interval over simulated experiments with animal effects and serial correlation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from expectations import whatever_the_warnings

import circopula as cc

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


@pytest.fixture(scope="module")
def model():
    data = pd.DataFrame(
        {"animal": np.arange(ANIMALS), "treatment": np.where(TREATED, "treated", "control")}
    )
    formula, angles = "treatment + (1|animal)", experiments(0, 0)[0]
    return cc.TimeSeriesModel(angles, copula="projected", mean=formula, data=data, units="degrees")


@pytest.mark.parametrize(("effect", "seed"), [(0, 1), (40, 2)])
def test_the_95_percent_interval_covers_the_true_turn(model, effect, seed):
    rows = []
    for number, angles in enumerate(experiments(effect, seed)):
        with whatever_the_warnings():
            fit = model.with_angles(angles).sample(400, tune=100, chains=1, random_seed=number)
            rows.append(fit.contrasts("treatment").iloc[0])
    table = pd.DataFrame(rows)
    coverage = ((table["lower"] <= effect) & (effect <= table["upper"])).mean()
    widths = table["upper"] - table["lower"]
    print(
        f"effect {effect}°: coverage {coverage:.3f}, mean {table['estimate'].mean():.1f}°, "
        f"median width {widths.median():.1f}°, whole circles {(widths > 359).sum()}"
    )
    assert 0.92 <= coverage <= 0.98
    assert abs(table["estimate"].mean() - effect) < 3 * table["estimate"].sem()
