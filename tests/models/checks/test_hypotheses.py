"""`fit.tests()`, against the textbook tests that it extends."""

import designs
import numpy as np
import pandas as pd
import pytest
from expectations import expecting
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import circopula as cc

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"arm": np.repeat(["a", "b", "c"], 20), "x": RNG.normal(size=60)})
Y = RNG.vonmises(0.4 * (DATA["arm"] == "b") + 0.1 * DATA["x"], 3)


def independent(y, **options):
    return cc.TimeSeriesModel(y, kernel="independent", **options).fit_mle()


def best(mean, concentration=None):
    """The highest von Mises likelihood for these columns, which include the intercepts."""
    scatter = np.ones((60, 1)) if concentration is None else concentration

    def cost(b):
        kappa = np.exp(scatter @ b[mean.shape[1] :])
        return -stats.vonmises.logpdf(Y, kappa, mean @ b[: mean.shape[1]]).sum()

    return -optimize.minimize(cost, np.zeros(mean.shape[1] + scatter.shape[1])).fun


@pytest.fixture(scope="module")
def by_arm():
    return independent(Y, groups=DATA["arm"]).tests()


def test_uniformity_of_independent_angles_is_rayleighs_test():
    y = np.random.default_rng(1).vonmises(0, 0.6, 20)
    row, total = independent(y).tests().loc["uniform"], abs(np.exp(1j * y).sum())
    # Kluyver's exact law of the length of a walk of unit steps.
    below = total * integrate.quad(lambda t: special.j1(total * t) * special.j0(t) ** 20, 0, 9)[0]
    assert row["statistic"] == pytest.approx(2 * total**2 / 20) and row["df"] == 2
    assert row["p"] == pytest.approx(1 - below, rel=0.02)


def test_terms_of_independent_angles_get_likelihood_ratio_tests(by_arm):
    arms, x = pd.get_dummies(DATA["arm"]).to_numpy(float), DATA[["x"]].to_numpy()
    line, both = np.c_[np.ones(60), x], np.c_[arms, x]
    of_mean = independent(Y, mean="arm * x", data=DATA).tests()
    of_concentration = independent(Y, concentration="x", data=DATA).tests()
    tests = pd.concat([of_mean, by_arm[1:], of_concentration[1:]])
    expected = {
        "arm": (best(both) - best(line), 2),
        "x": (best(both) - best(arms), 1),
        "arm:x": (best(np.c_[arms, arms * x]) - best(both), 2),
        "group": (best(arms) - best(line[:, :1]), 2),
        "concentration: x": (best(line[:, :1], line) - best(line[:, :1]), 1),
    }
    assert list(tests.index) == ["uniform", *expected]
    for name, (gain, df) in expected.items():
        row = [2 * gain, df, stats.chi2.sf(2 * gain, df)]
        np.testing.assert_allclose(tests.loc[name], row, atol=1e-3, err_msg=name)


@settings(max_examples=4)
@given(turn=st.floats(0, 6.28), seed=st.integers(0, 99))
def test_a_turn_or_another_order_changes_no_test(by_arm, turn, seed):
    rows = np.random.default_rng(seed).permutation(60)
    tests = independent((Y[rows] + turn) % (2 * np.pi), groups=DATA["arm"].to_numpy()[rows]).tests()
    np.testing.assert_allclose(tests, by_arm, atol=1e-4)


def test_dependence_takes_away_a_false_direction_and_leaves_a_true_one():
    rng = np.random.default_rng(1)
    uniform, biased = (designs.projected_series(rng, 1000, 0.95, offset) for offset in (0, 1))
    model = cc.TimeSeriesModel(uniform, copula="projected")
    assert independent(uniform).tests()["p"].item() < 1e-3
    assert model.fit_ifm().tests()["p"].item() > 0.05
    with expecting("marginal is further from the angles' own"):  # the model lacks the offset
        joint = model.with_angles(biased).fit_mle()
    assert joint.tests()["p"].item() < 1e-3


def test_each_of_several_angles_has_a_row_and_a_speed_has_none():
    table = pd.DataFrame({"a": Y, "b": RNG.uniform(0, 6.28, 60), "speed": RNG.weibull(2, 60)})
    tests = cc.MultivariateModel(table, marginal={"speed": "weibull"}).fit_ifm().tests()
    assert list(tests.index) == ["uniform[a]", "uniform[b]"]
    assert tests["p"].iloc[0] < 1e-9 < 0.01 < tests["p"].iloc[1]
