"""What the distribution cannot do is refused, and methods that ignore the walls are warned."""

import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import nutpie
import oracles
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.differentiate import jacobian

import circopula as cc
from circopula.distributions import wall_warning
from circopula.distributions.backend.evaluate import Function
from circopula.distributions.wall_warning import SMOOTH_METHODS

Y = oracles.ar1_series(0, (30, 6), 1.0, 4.0, 0.7)
SITES = np.random.default_rng(0).random((6, 2))
FAST = {"mode": "FAST_COMPILE"}

ONE_FREE_PARAMETER = {
    "von Mises": lambda p: (cc.VonMises(1, p), cc.AR1(0.5, 6), {}),
    "quadrature": lambda p: (cc.Cardioid(1, p / 2), cc.AR1(0.5, 6), {}),
    "closed form": lambda p: (cc.WrappedCauchy(1, p), cc.AR1(0.5, 6), {}),
    "origin": lambda p: (cc.VonMises(1, 2), cc.AR1(0.5, 6), {"origin": p}),
    "banded": lambda p: (cc.VonMises(1, 2), cc.AR1(p, 6), {}),
    "dense": lambda p: (cc.VonMises(1, 2), cc.Exponential(SITES, p), {}),
    "Vecchia": lambda p: (cc.VonMises(1, 2), cc.Exponential(SITES, p, neighbours=2), {}),
    "Kronecker": lambda p: (cc.VonMises(1, 2), cc.Separable(cc.AR1(p, 2), cc.AR1(0.3, 3)), {}),
    "rounded": lambda p: (cc.VonMises(1, 2), cc.AR1(p, 6), {"resolution": 0.1}),
    "projected": lambda p: (cc.VonMises(1, 2), cc.AR1(p, 6), {"copula": cc.Projected()}),
    "wrapped": lambda p: (cc.VonMises(1, 2), cc.AR1(p, 6), {"copula": cc.Wrapped(2)}),
}


@pytest.mark.parametrize("name", ONE_FREE_PARAMETER)
def test_second_derivatives_are_refused_with_a_remedy(name):
    free = pt.dscalar()
    *parts, options = ONE_FREE_PARAMETER[name](free)
    slope = pt.grad(pm.logp(cc.CircularCopula.dist(*parts, **options), Y).sum(), free)
    with pytest.raises(NotImplementedError, match="difference the gradient"):
        pt.grad(slope, free)


def free_mean(y=Y, **options):
    with pm.Model() as model:
        marginal = cc.VonMises(pm.Normal("mu", 1), 4)
        kernel = cc.AR1(pm.Uniform("rho", -1, 1), y.shape[-1])
        cc.CircularCopula("y", marginal, kernel, observed=y, **options)
    return model


def test_pymcs_hessians_are_refused():
    model = free_mean(origin=-2.0)
    with pytest.raises(NotImplementedError, match="no second"):
        model.compile_d2logp(negate_output=False)
    with pytest.raises(NotImplementedError, match="no second"):
        pm.find_hessian(model.initial_point(), model=model, negate_output=False)


def test_differencing_the_gradient_gives_the_curvature():
    model = free_mean(origin=-2.0)
    logp = Function(model.value_vars, [model.logp()]).bind()
    slope = Function(model.value_vars, [model.dlogp()]).bind()
    hessian = jacobian(lambda x: np.apply_along_axis(lambda v: slope(*v)[0], 0, x), [1.0, 1.5]).df
    up, middle, down = (logp(1.0 + step, 1.5)[0] for step in (1e-4, 0, -1e-4))
    assert hessian[0, 0] == pytest.approx((up - 2 * middle + down) / 1e-8, rel=1e-4)


def test_float32_is_refused():
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="floatX"):
        free_mean()


def test_jax_is_refused():
    with pytest.raises(NotImplementedError, match="not on JAX"):
        free_mean(origin=-2.0).compile_logp(mode="JAX")


def test_observing_a_projected_copula_integrates_its_radii_out():
    parts = cc.VonMises(1, 2), cc.AR1(0.5, 6)
    with pm.Model() as unobserved:
        cc.CircularCopula("y", *parts, copula="projected", size=30)
    expected = pm.logp(cc.CircularCopula.dist(*parts, copula=cc.Projected()), Y).sum()
    logp, expected = Function([], [pm.observe(unobserved, {"y": Y}).logp(), expected]).bind()()
    assert logp == pytest.approx(expected)


def wall_warnings(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [str(warning.message) for warning in caught if warning.category is cc.WallWarning]


def test_variational_inference_is_warned():
    with free_mean():
        (text,) = wall_warnings(lambda: pm.fit(1, progressbar=False, compile_kwargs=FAST))
    assert "Variational inference" in text


def test_variational_inference_is_not_warned_with_a_fixed_origin():
    with free_mean(origin=-2.0):
        assert not wall_warnings(lambda: pm.fit(1, progressbar=False, compile_kwargs=FAST))


CALLERS = {
    "pymc.sampling.mcmc.": lambda: pm.sample(nuts_sampler="pymc", quiet=True),
    "pymc.step_methods.hmc.": lambda: pm.NUTS(compile_kwargs=FAST),
    "nutpie.": lambda: nutpie.compile_pymc_model(pm.modelcontext(None)),
    "pymc.tuning.starting.": lambda: pm.find_MAP(progressbar=False),
    "pymc.variational.": lambda: pm.fit(1, progressbar=False),
}


@pytest.mark.parametrize(
    "path", [path for path in SMOOTH_METHODS if not path.startswith("pymc_extras")]
)
def test_each_caller_is_still_where_the_warning_looks_for_it(path, monkeypatch):
    monkeypatch.setattr(wall_warning, "SMOOTH_METHODS", {path: SMOOTH_METHODS[path]})
    with (
        free_mean(),
        warnings.catch_warnings(),
        pytest.raises(cc.WallWarning, match=SMOOTH_METHODS[path]),
    ):
        warnings.simplefilter("error", cc.WallWarning)
        CALLERS[path]()


@pytest.mark.parametrize(
    ("module", "method"),
    [("laplace_approx.laplace", "Laplace"), ("pathfinder.pathfinder", "Pathfinder")],
)
def test_the_approximations_of_pymc_extras_are_warned(module, method):
    """That package pins an older PyMC, so a function under its module's name stands in for it."""
    scope = {"__name__": f"pymc_extras.inference.{module}"}
    exec("def fit(model): return model.logp()", scope)
    (text,) = wall_warnings(lambda: scope["fit"](free_mean()))
    assert method in text


@cache
def wrapped_series(sigma):
    truth = cc.CircularCopula.dist(cc.VonMises(1, 4), cc.AR1(0.9, 200), copula=cc.Wrapped(sigma))
    return pm.draw(truth, random_seed=1, **FAST)


def warnings_of_nuts(sigma, sigma_is_known):
    with free_mean(
        wrapped_series(sigma), copula=cc.Wrapped(sigma) if sigma_is_known else "wrapped"
    ):
        return wall_warnings(lambda: pm.NUTS(compile_kwargs=FAST))


@pytest.mark.parametrize("sigma_is_known", [False, True])
def test_the_wrapped_copula_warns_where_nothing_winds(sigma_is_known):
    (text,) = warnings_of_nuts(0.3, sigma_is_known)
    assert "wind round" in text


@pytest.mark.parametrize("sigma_is_known", [False, True])
def test_the_wrapped_copula_does_not_warn_where_the_angles_wind(sigma_is_known):
    assert not warnings_of_nuts(3.0, sigma_is_known)


def test_cached_code_follows_a_change_in_a_function_that_it_calls(tmp_path):
    header = "from circopula.distributions.backend.native import jit\n"
    package = tmp_path / "sample"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(
        f"{header}from sample.inner import inner\n@jit\ndef outer():\n    return inner()\n",
        encoding="utf-8",
    )
    script = "from sample.outer import outer; print(outer(), len(outer.stats.cache_hits))"

    def result_and_cache_hits(inner_returns):
        (package / "inner.py").write_text(
            f"{header}@jit\ndef inner():\n    return {inner_returns}\n", encoding="utf-8"
        )
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, text=True, encoding="utf-8").split()

    assert result_and_cache_hits(1) == ["1", "0"]
    assert result_and_cache_hits(1) == ["1", "1"]
    assert result_and_cache_hits(22) == ["22", "0"]
