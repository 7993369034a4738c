"""The compiled density, which is what `circopula.sample` runs by default, on every shape."""

import numpy as np
import oracles
import pymc as pm
import pytest

import circopula as cc
from circopula.distributions.backend.pointers import agrees, interpreted
from circopula.models.inference.density import Density, Objective

SITES = np.random.default_rng(0).random((6, 2)) * 5
BATCH = oracles.ar1_series(0, (6, 6), 1.0, 4.0, 0.5).reshape(2, 3, 6)


def every_shape():
    """One model, since each compilation is dear. Scalars meet one series and one field alone."""
    with pm.Model() as model:
        lone = cc.VonMises(pm.Normal("mu", 1, 1), pm.LogNormal("kappa"))
        cc.CircularCopula("series", lone, cc.AR1(pm.Uniform("rho", -1, 1), 6), observed=BATCH[0, 0])
        kernel = cc.Exponential(SITES, pm.LogNormal("decay"))
        cc.CircularCopula("field", lone, kernel, observed=pm.Data("readings", BATCH[0, 1]))
        fixed = cc.AR1(0.5, 6)
        by_column = cc.VonMises(pm.Normal("vector", 1, 1, shape=6), 2.0)
        cc.CircularCopula("replicates", by_column, fixed, copula="wrapped", observed=BATCH[1])
        by_series = cc.VonMises(pm.Normal("matrix", 1, 1, shape=(3, 2)).T[..., None], 2.0)
        cc.CircularCopula("batch", by_series, fixed, copula="projected", observed=BATCH)
        pm.Flat("unused")
        pm.Potential("linear", pm.Flat("single", shape=1).sum() * pm.Data("slope", 0.3))
    return model


@pytest.fixture(scope="module")
def density():
    return Density(every_shape())


@pytest.fixture(scope="module")
def x(density):
    return density.start + np.random.default_rng(1).uniform(-0.2, 0.2, density.start.size)


@pytest.fixture(
    params=[{}, {"readings": BATCH[0, 2], "slope": np.array(2.0)}], ids=["own data", "new data"]
)
def objective(request, density):
    return Objective(density, "posterior", request.param)


def test_the_compiled_density_is_the_interpreted_one_on_every_shape(objective, x):
    expected_value, expected_gradient = objective(x)
    gradient = np.full(x.size, np.nan)
    assert objective.compiled()(x, gradient) == pytest.approx(expected_value, abs=1e-9)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-9)


def test_the_compiled_gradient_matches_finite_differences_on_every_shape(objective, x):
    pointer = objective.compiled()
    gradient, unused = np.full(x.size, np.nan), np.empty(x.size)
    pointer(x, gradient)
    steps = 1e-6 * np.eye(x.size)
    slopes = [(pointer(x + step, unused) - pointer(x - step, unused)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, slopes, atol=1e-5)


def test_the_samplers_own_check_passes_right_machine_code(objective, x):
    assert agrees(objective.compiled(), x, *objective(x))


@pytest.mark.parametrize(("shift", "factor"), [(0.1, 1), (0, 0), (0, np.nan), (0, 1.1)])
def test_the_sampler_notices_wrong_machine_code_and_does_without(monkeypatch, shift, factor):
    def faulty(objective):
        return interpreted(lambda x: (objective(x)[0] + shift, objective(x)[1] * factor), 1)

    monkeypatch.setattr(Objective, "compiled", faulty)
    quick = {"tune": 10, "chains": 1, "random_seed": 1, "compute_convergence_checks": False}
    with pm.Model():
        pm.Normal("x")
        with pytest.warns(RuntimeWarning, match="differs from the interpreted"):
            fallen_back = cc.sample(10, **quick)
        uncompiled = cc.sample(10, compile=False, **quick)
    assert fallen_back["sample_stats"].equals(uncompiled["sample_stats"])
