"""`CircularCopula` as a member of PyMC."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import PAPER, gap
from hypothesis import given
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

import circopula as cc
from circopula.distributions.backend.evaluate import evaluate

Y = np.random.default_rng(0).vonmises(1, 2, size=(4, 3))
WITH_GAPS = np.where([[0, 1, 0], [0, 0, 0], [1, 0, 1], [0, 0, 1]], np.nan, Y)
MUS = np.array([0.5, 1, 1.5, 2])
RHOS = np.array([0.1, -0.4, 0.7, 0.9])


def logp(y, *parts, **options):
    return evaluate(pm.logp(cc.CircularCopula.dist(*parts, **options), y))[0]


def textbook(y, mu, kappa, rho):
    known = np.flatnonzero(~np.isnan(y))
    x = (y[known] - mu + np.pi) % (2 * np.pi) - np.pi
    z = stats.norm.ppf(stats.vonmises.cdf(x, kappa))
    joint = stats.multivariate_normal(cov=rho ** abs(known[:, None] - known)).logpdf(z)
    return joint - stats.norm.logpdf(z).sum() + stats.vonmises.logpdf(x, kappa).sum()


def test_logp_is_the_textbook_formula_with_parameters_for_each_row():
    expected = [textbook(y, mu, 2, rho) for y, mu, rho in zip(Y, MUS, RHOS, strict=True)]
    np.testing.assert_allclose(logp(Y, cc.VonMises(MUS[:, None], 2), cc.AR1(RHOS, 3)), expected)


def test_one_row_of_angles_is_broadcast_against_a_batch_of_means():
    expected = [textbook(Y[0], mu, 2, 0.5) for mu in MUS]
    np.testing.assert_allclose(logp(Y[0], cc.VonMises(MUS[:, None], 2), cc.AR1(0.5, 3)), expected)


def test_a_batch_of_kernels_follows_the_last_axis_of_the_replicates():
    nested = logp(Y.reshape(2, 2, 3), cc.VonMises(1, 2), cc.AR1(RHOS[:2], 3))
    assert nested[1, 0] == pytest.approx(textbook(Y[2], 1, 2, RHOS[0]))


@given(st.floats(-20, 20), st.integers(-50, 50))
def test_rotation_and_periodicity(turn, windings):
    moved = logp(Y + turn + 2 * np.pi * windings, cc.VonMises(1 + turn, 2), cc.AR1(0.6, 3))
    np.testing.assert_allclose(moved, logp(Y, cc.VonMises(1, 2), cc.AR1(0.6, 3)), atol=1e-9)


@pytest.mark.parametrize(
    ("mu", "options", "shape"),
    [
        (1.0, {}, (3,)),
        (np.ones((4, 1)), {}, (4, 3)),
        (np.ones(3), {"size": (2, 5)}, (2, 5, 3)),
        (1.0, {"shape": (7, 3)}, (7, 3)),
    ],
)
def test_shapes_of_draws_and_support_point(mu, options, shape):
    dist = cc.CircularCopula.dist(cc.VonMises(mu, 2), cc.AR1(0.5, 3), **options)
    assert pm.draw(dist, mode="FAST_COMPILE").shape == shape
    np.testing.assert_array_equal(evaluate(support_point(dist))[0], np.ones(shape))
    expanded = change_dist_size(dist, (2,), expand=True)
    assert pm.draw(expanded, mode="FAST_COMPILE").shape == (2, *shape)


MARGINALS = [cc.WrappedCauchy(2, 0.3), cc.VonMises(2, 2), cc.Weibull(2, 3)]
CORR = np.array([[1, -0.8, 0.3], [-0.8, 1, 0], [0.3, 0, 1]])


def draw_mixed_marginals():
    """By PyMC's default backend, Numba, which must call back into Python for the quantiles."""
    dist = cc.CircularCopula.dist(MARGINALS, cc.Unstructured(CORR), size=5000)
    return pm.draw(dist, random_seed=1)


@pytest.fixture(scope="module")
def mixed_draws():
    return draw_mixed_marginals()


@pytest.fixture(scope="module")
def mixed_scores(mixed_draws):
    columns = zip(MARGINALS, mixed_draws.T, strict=True)
    return np.array([marginal.scores(y) for marginal, y in columns])


def test_draws_are_seeded(mixed_draws):
    np.testing.assert_array_equal(mixed_draws, draw_mixed_marginals())


def test_draws_have_the_marginals(mixed_scores):
    assert stats.kstest(mixed_scores.T, "norm").pvalue.min() > 0.01


def test_draws_have_the_correlation(mixed_scores):
    np.testing.assert_allclose(np.corrcoef(mixed_scores), CORR, atol=0.04)


@pytest.mark.parametrize(
    "wrap",
    [np.asarray, np.ma.masked_invalid, lambda y: cc.Data("angles", y)],
    ids=["nan", "masked", "data"],
)
def test_gaps_are_integrated_out_and_not_imputed(wrap):
    with pm.Model() as model:
        cc.CircularCopula("y", cc.VonMises(1, 2), cc.AR1(0.6), observed=wrap(WITH_GAPS))
    assert not model.free_RVs
    expected = sum(textbook(y, 1, 2, 0.6) for y in WITH_GAPS)
    assert evaluate(model.logp())[0] == pytest.approx(expected)


def test_gaps_in_data_that_are_set_later_are_integrated_out():
    with pm.Model() as model:
        data = pm.Data("angles", Y[:2])
        cc.CircularCopula("y", cc.VonMises(1, 2), cc.AR1(0.6, 3), observed=data)
    data.set_value(WITH_GAPS)
    expected = sum(textbook(y, 1, 2, 0.6) for y in WITH_GAPS)
    assert evaluate(model.logp())[0] == pytest.approx(expected)


@pytest.fixture(scope="module")
def model_with_dims():
    truth = cc.CircularCopula.dist(cc.VonMises(1, 2), cc.AR1(0.6, 5), origin=4.0, size=150)
    y = pm.draw(truth, random_seed=2, mode="FAST_COMPILE")
    with pm.Model(coords={"animal": range(150), "release": range(5)}) as model:
        marginal = cc.VonMises(pm.Normal("mu", 1, 1), pm.LogNormal("kappa", 0, 2))
        kernel = cc.AR1(pm.Uniform("rho", -1, 1), 5)
        data = pm.Data("angles", y)
        cc.CircularCopula(
            "y", marginal, kernel, origin=4.0, observed=data, dims=("animal", "release")
        )
    return model


@pytest.fixture(scope="module")
def sampled_by_nutpie(model_with_dims):
    """It fails if the density calls back into Python, or if a fixed origin is taken for walls."""
    with model_with_dims, warnings.catch_warnings():
        warnings.filterwarnings("error", "Numba will use object mode")
        warnings.filterwarnings("error", category=cc.WallWarning)
        return pm.sample(200, tune=200, nuts_sampler="nutpie", random_seed=1, progressbar=False)


def test_nutpie_runs_it_compiled_and_recovers_the_parameters(sampled_by_nutpie):
    posterior = sampled_by_nutpie.posterior
    for name, value in {"mu": 1, "kappa": 2, "rho": 0.6}.items():
        assert abs(posterior[name].mean() - value) < 3.5 * posterior[name].std()


UNCOMPILED = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}


@pytest.mark.filterwarnings("error::circopula.WallWarning")
def test_prior_predictive_draws_have_the_dims(model_with_dims):
    prior = pm.sample_prior_predictive(5, model=model_with_dims, **UNCOMPILED)
    assert prior.prior_predictive["y"].dims == ("chain", "draw", "animal", "release")


@pytest.mark.filterwarnings("error::circopula.WallWarning")
def test_posterior_predictive_draws_have_the_resultant_length(model_with_dims, sampled_by_nutpie):
    few = sampled_by_nutpie.sel(draw=slice(0, 9))
    again = pm.sample_posterior_predictive(
        few, model=model_with_dims, progressbar=False, **UNCOMPILED
    )
    assert np.cos(again.posterior_predictive["y"] - 1).mean() == pytest.approx(0.698, abs=0.04)


@pytest.mark.parametrize("low", [-np.pi, 0])
def test_predictive_draws_lie_in_the_range_of_the_observed_angles(low):
    with pm.Model():
        observed = low + (Y + 2 - low) % (2 * np.pi)
        y = cc.CircularCopula("y", cc.VonMises(3, 1), cc.AR1(0.6, 3), observed=observed)
    draws = pm.draw(y, 50, random_seed=1, mode="FAST_COMPILE") - low
    assert 0 <= draws.min() < 0.5 and 5.8 < draws.max() < 2 * np.pi


def test_a_latent_variable_has_a_finite_start():
    with pm.Model() as model:
        cc.CircularCopula("heading", cc.VonMises(3, 2), cc.AR1(0.6, 3))
    value = model.rvs_to_values[model["heading"]]
    at_start = model.logp().eval({value: np.full(3, 3.0)}, mode="FAST_COMPILE")
    assert at_start == pytest.approx(textbook(np.full(3, 3.0), 3, 2, 0.6))


def test_plain_sampling_of_a_free_mean_warns_once():
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cc.CircularCopula("y", cc.VonMises(pm.Normal("mu"), 2), cc.AR1(0.5, 3), observed=Y)
        pm.modelcontext(None).logp()
        assert not [w for w in caught if w.category is cc.WallWarning]
        options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "compute_convergence_checks": False}
        pm.sample(2, tune=2, chains=1, nuts_sampler="pymc", quiet=True, **options)
    (warning,) = [w for w in caught if w.category is cc.WallWarning]
    assert "circopula.sample" in str(warning.message) and warning.filename == __file__


def test_bands_given_the_previous_release_match_the_reference():
    published = {name: value for name, (value, _) in PAPER["sandhoppers"]["published"].items()}
    marginal = cc.VonMises(published["mu"], np.exp(published["log_kappa"]))
    dist = cc.CircularCopula.dist(marginal, cc.AR1(published["rho"], 2))
    for band in PAPER["sandhoppers"]["band_at_published"]:
        arc = cc.conditional(dist, [band["previous"], np.nan]).arc()
        assert max(gap(arc[end][1], band[end]) for end in ("lower", "median", "upper")) < 1e-5


def test_a_parameter_outside_its_domain_gives_minus_infinity():
    kappa = pt.dscalar()
    graph = pm.logp(cc.CircularCopula.dist(cc.VonMises(0, kappa), cc.AR1(0.5, 3)), Y[0])
    assert pm.pytensorf.compile([kappa], graph, mode="FAST_COMPILE")(-1.0) == -np.inf


@pytest.mark.parametrize(
    ("marginal", "kernel", "observed", "message"),
    [
        (cc.VonMises(0, 1), cc.AR1(0.5, 4), Y, "kernel is for 4 angles"),
        ([cc.VonMises(0, 1)] * 2, cc.AR1(0.5, 3), Y, "kernel is for 3 angles"),
        (cc.VonMises(np.zeros(4), 1), cc.AR1(0.5, 3), Y, "last axis"),
        (cc.VonMises(0, 1), cc.AR1(0.5, 2), [0, np.inf], "infinite"),
        (pm.VonMises.dist(0, 1), cc.AR1(0.5, 3), Y, "circopula's VonMises"),
        (cc.VonMises(0, 1), np.eye(3), Y, "Expected a kernel"),
    ],
)
def test_mismatches_are_named(marginal, kernel, observed, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        cc.CircularCopula("y", marginal, kernel, observed=observed)
