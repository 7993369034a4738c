"""Repeated measures converge by `cc.fit` with its defaults."""

import numpy as np
import pandas as pd
import pytest

import circopula as cc

pytestmark = pytest.mark.calibration


def assert_converged(fit):
    table = fit.summary()
    assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() >= 400
    assert not fit.idata["sample_stats"]["diverging"].any()


@pytest.mark.parametrize("group", [None, "animal"])
@pytest.mark.parametrize("seed", range(5))
def test_thirty_animals_with_six_trials_each(seed, group):
    rng, animal = np.random.default_rng(seed), np.repeat(np.arange(30), 6)
    treated = animal % 2 if seed % 2 else np.tile([0, 1], 90)  # between animals, or within
    y = rng.vonmises(-0.3 + 0.7 * treated + rng.normal(0, 0.4, 30)[animal], 4)
    table = pd.DataFrame(
        {"animal": animal, "treatment": np.array(["c", "t"])[treated], "y": np.degrees(y) % 360}
    )
    mean = "treatment + (1|animal)"
    assert_converged(
        cc.fit(table, angle="y", units="degrees", group=group, mean=mean, random_seed=1)
    )


def test_the_maze(data_dir):
    path, mean = data_dir / "field" / "maze_errors.csv", "Maze * Trial.type + (1|Subject)"
    assert_converged(cc.fit(path, angle="Error", units="degrees", mean=mean, random_seed=1))
