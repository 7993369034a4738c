"""Whatever PyMC can evaluate stands beside a `CircularCopula`, with PyMC's own density."""

import warnings

import numpy as np
import oracles
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import z_score
from pytensor.conditional.op import ifelse
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.link.numba.dispatch.basic import numba_njit

import circopula as cc
from circopula.models.inference.density import Density, Objective

pytestmark = pytest.mark.filterwarnings("ignore:.*pymc.dims.*")

Y = oracles.ar1_series(0, (6, 4), 1.0, 3.0, 0.3)
MEAN_DIRECTION = np.angle(np.exp(1j * Y).mean())
X = np.linspace(0, 1, 5)[:, None]
QUICK = {"tune": 100, "chains": 1, "random_seed": 1, "compute_convergence_checks": False}


class Cube(Op):
    """A user's operation in Python alone."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, storage):
        storage[0][0] = np.asarray(inputs[0] ** 3)

    def pullback(self, inputs, outputs, cotangents):
        return [3 * inputs[0] ** 2 * cotangents[0]]


class NumbaCube(Cube):
    """The same, in Numba alone."""

    def perform(self, node, inputs, storage):
        raise NotImplementedError


@numba_funcify.register(NumbaCube)
def _(op, **options):
    return numba_njit(lambda x: np.asarray(x.item() ** 3))


def recursion():
    shocks = pm.Normal("a", shape=4)
    return pytensor.scan(
        lambda shock, last: 0.5 * pt.tanh(last) + shock,
        sequences=[shocks],
        outputs_info=[pt.zeros(())],
        return_updates=False,
    )[::-1]


def branch_that_would_fail():
    a = pm.Normal("a")
    return ifelse(a < 50, a, pt.arange(3.0)[pt.cast(a + 100, "int64")])


def saturated_logit():
    """Finite only after PyMC's rewrites."""
    a = pm.Normal("a")
    pm.Bernoulli("hit", logit_p=60 + a, observed=[1, 0])
    return a


def with_potential():
    a = pm.Normal("a")
    pm.Potential("penalty", -pt.log1p(pt.exp(800 + a)))
    return a


def with_censored_readings():
    a = pm.Normal("a")
    return pm.Censored("c", pm.Normal.dist(a), -1, 1, observed=[1.0, 0.2])[0] * a


def branch():
    a = pm.Normal("a")
    return ifelse(a > 0, a, 2 * a)


def with_observed_parent():
    return pm.Normal("speed", pm.Normal("a"), observed=[0.4]) * pm.Normal("b")


def with_named_dimensions():
    pm.modelcontext(None).add_coord("arm", range(3))
    return (pmd.ZeroSumNormal("a", core_dims="arm") * pmd.HalfNormal("b")).values


def covariance():
    return pm.gp.cov.Matern32(1, ls=pm.LogNormal("length"))


CONSTRUCTS = {
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("a", shape=3),
    "Dirichlet": lambda: pm.Dirichlet("a", np.ones(3)),
    "ordered": lambda: pm.Normal(
        "a", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1]
    ),
    "Truncated": lambda: pm.Truncated("a", pm.Gamma.dist(2, 2), upper=3),
    "Censored": with_censored_readings,
    "Mixture": lambda: pm.NormalMixture("a", pm.Dirichlet("w", [2, 2]), [-1, 1], 1),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("a", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0],
    "LKJCorr": lambda: pm.LKJCorr("a", n=3, eta=2)[1],
    "MvStudentT": lambda: pm.MvStudentT("a", 4, mu=[0, 0], scale=np.eye(2) * pm.LogNormal("s")),
    "ICAR": lambda: pm.ICAR("a", W=1 - np.eye(3, dtype=int)),
    "AR": lambda: pm.AR("a", [0.5], init_dist=pm.Normal.dist(shape=1), steps=3),
    "GaussianRandomWalk": lambda: pm.GaussianRandomWalk("a", init_dist=pm.Normal.dist(), steps=3),
    "GARCH11": lambda: pm.GARCH11("a", pm.LogNormal("omega"), 0.2, 0.3, 1.0, steps=3),
    "gp.Latent": lambda: pm.gp.Latent(cov_func=covariance()).prior("a", X),
    "HSGP": lambda: pm.gp.HSGP([6], c=2, cov_func=covariance()).prior("a", X),
    "scan": recursion,
    "ifelse": branch,
    "ifelse, lazily": branch_that_would_fail,
    "CustomDist, logp": lambda: pm.CustomDist("a", logp=lambda value: -(value**4)),
    "CustomDist, dist": lambda: pm.CustomDist(
        "a", 0.5, dist=lambda scale, size: pt.exp(pm.Laplace.dist(0, scale, size=size))
    ),
    "Potential": with_potential,
    "saturated logit": saturated_logit,
    "observed parent": with_observed_parent,
    "random start": lambda: pm.Normal("a", initval="prior"),
    "pymc.dims": with_named_dimensions,
    "Op in Python": lambda: Cube()(pm.Normal("a", 0, 0.5)),
    "Op in Numba": lambda: NumbaCube()(pm.Normal("a", 0, 0.5)),
}


def beside_copula(construct):
    with pm.Model() as model:
        kappa = pt.exp(construct().ravel()[0])
        marginal = cc.VonMises(pm.VonMises("mu", 0, 0.1), kappa)
        cc.CircularCopula("y", marginal, cc.AR1(0.3, 4), observed=Y)
    return model


def pymcs_density(model):
    """PyMC's own value and gradient, with all its rewrites. Only the machine code is spared."""
    mode = pytensor.Mode("vm", "fast_run").excluding("fusion")
    with pytensor.config.change_flags(cxx=""):
        function = model.logp_dlogp_function(ravel_inputs=True, mode=mode)
    function.set_extra_values({})
    return function


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_the_density_and_its_gradient_are_pymcs(name):
    model = beside_copula(CONSTRUCTS[name])
    density = Density(model)
    x = density.start + np.random.default_rng(1).uniform(0.1, 0.4, density.start.size)
    # PyMC would compile the whole model for an operation in Numba, so it gets the Python twin.
    reference = beside_copula(CONSTRUCTS["Op in Python"]) if name == "Op in Numba" else model
    expected_value, expected_gradient = pymcs_density(reference)(x)
    value, gradient = Objective(density, "posterior", {})(x)
    assert np.isfinite(expected_value)
    assert value == pytest.approx(expected_value, rel=1e-10)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-8, atol=1e-10)


SAMPLED = {
    "ZeroSumNormal": {"compile": True},
    "Op in Python": {"compile": True},
    "scan": {"compile": False},
    # Its own variables ask for long trajectories, which the mean that is checked does not need.
    "LKJCholeskyCov": {"compile": False, "max_treedepth": 4},
    "observed parent": {"compile": False},
    "pymc.dims": {"compile": False},
}


@pytest.fixture(scope="module", params=SAMPLED)
def sampled(request):
    """A model and its posterior. A RuntimeWarning would mean that it could not be compiled."""
    model = beside_copula(CONSTRUCTS[request.param])
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return model, cc.sample(60, model=model, **QUICK, **SAMPLED[request.param])


def test_it_is_sampled(sampled):
    _, idata = sampled
    assert abs(idata.posterior["mu"].mean() - MEAN_DIRECTION) < 0.4


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_it_is_predicted_from(sampled):
    model, idata = sampled
    with model:
        forecast = cc.predict(idata, ahead=30).isel(time=-1)
    assert (abs(forecast["median"] - MEAN_DIRECTION) < 0.4).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_each_angle_has_a_log_likelihood(sampled):
    model, idata = sampled
    with model:
        pointwise = cc.log_likelihood(idata, by="angle")
    assert pointwise.shape == (1, 60, *Y.shape)
    assert np.isfinite(pointwise).all()


def test_an_operation_without_a_gradient_is_sampled_exactly():
    double = pytensor.wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: np.array(2 * x))
    with pm.Model(), pytest.warns(RuntimeWarning, match="could not be compiled"):
        pm.Normal("seen", double(pm.Normal("a")), observed=1.0)
        draws = cc.sample(1000, **QUICK).posterior["a"]
    assert abs(z_score(draws, 2 / 5)) < 4 and abs(z_score((draws - 2 / 5) ** 2, 1 / 5)) < 4


def test_a_deterministic_may_draw_noise_of_its_own():
    with pm.Model():
        pm.Deterministic("noisy", pm.Normal.dist(pm.Normal("a"), 10))
        draws = cc.sample(300, **QUICK, compile=False).posterior
    assert 8 < (draws["noisy"] - draws["a"]).std() < 12


def test_a_centred_hierarchy_does_not_start_in_the_neck_of_its_funnel():
    beach = np.repeat([0, 1, 2, 3], 6)
    truth = np.array([-0.5, -0.15, 0.1, 0.55])
    angles = oracles.ar1_series(0, (24, 5), 3.0, 4.0, 0.5) + truth[beach, None]
    with pm.Model():
        effect = pm.ZeroSumNormal("effect", pm.HalfNormal("spread", 0.5), shape=4)
        mean = pm.VonMises("centre", 0, 0.01) + effect[beach, None]
        marginal = cc.VonMises(mean, pm.LogNormal("kappa", 0, 2))
        kernel = cc.AR1(pm.Uniform("rho", -1, 1), 5)
        cc.CircularCopula("y", marginal, kernel, copula=cc.Projected(), observed=angles)
        draws = cc.sample(80, **QUICK, max_treedepth=5, compile=False).posterior
    assert draws["spread"].min() > 0.1
    assert abs(draws["effect"].mean(("chain", "draw")) - truth).max() < 0.3
