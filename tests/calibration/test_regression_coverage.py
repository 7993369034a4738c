"""Regressions drawn at random, through `cc.fit`. The seeds from 1,000 on served for tuning."""

import pytest
import regressions
from default_trials import measured

pytestmark = pytest.mark.calibration


def test_fixed_effects_are_found_and_covered():
    table = measured(regressions.judge_fixed, range(200), None)
    print(coverage := table["covered"].sum() / table["coefficients"].sum(), table["warned"].mean())
    assert table.query("worst > 5 and not warned").empty and 0.92 <= coverage <= 0.98


def test_random_effects_converge_with_the_defaults():
    table = measured(regressions.judge_mixed, range(20), 3)
    assert table["r_hat"].max() <= 1.01 and table["ess"].min() >= 400
    assert not table["divergences"].any() and table["worst"].max() < 5
