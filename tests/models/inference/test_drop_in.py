"""`circopula.sample` takes what `pm.sample` takes, and Ctrl-C ends it well."""

import _thread
import ctypes
import signal

import numba.core.serialize
import numpy as np
import oracles
import pymc as pm
import pytest
from expectations import expecting, tolerating
from scipy import stats

import circopula as cc
from circopula.distributions.backend.interrupts import clean_interrupts
from circopula.models.inference import posterior
from circopula.models.inference.density import Density, Objective
from circopula.models.runtime.parallel import run_tasks

Y = oracles.ar1_series(3, (2, 6), np.pi, 3.0, 0.4)
QUICK = {"tune": 10, "chains": 2, "random_seed": 1, "compile": False}
FEW_DRAWS = "not fully converged"


@pytest.fixture(scope="module")
def walled():
    with pm.Model() as model:
        marginal = cc.VonMises(pm.VonMises("mu", 3, 0.5), 3.0)
        cc.CircularCopula("y", marginal, cc.AR1(0.4, 6), observed=Y)
    return model


@pytest.fixture(scope="module")
def plain():
    with pm.Model() as model:
        pm.Deterministic("twice", 2 * pm.Normal("x", shape=2))
        pm.LogNormal("s")
    return model


@expecting(FEW_DRAWS)
def test_draws_or_the_model_may_come_first(plain):
    with plain:
        draws = cc.sample(12, **QUICK).posterior
    assert draws["x"].shape == (2, 12, 2)
    assert draws.equals(cc.sample(plain, draws=12, **QUICK).posterior)
    assert draws.equals(cc.sample(12, model=plain, **QUICK).posterior)


@expecting(FEW_DRAWS)
def test_options_at_their_defaults_change_nothing(plain):
    spelled_out = cc.sample(12, model=plain, **QUICK, init="auto", nuts={"target_accept": 0.9})
    assert spelled_out.posterior.equals(cc.sample(12, model=plain, **QUICK).posterior)


@expecting(FEW_DRAWS)
def test_a_random_state_seeds_it(plain):
    one, same, other = (
        cc.sample(5, model=plain, **QUICK | {"random_seed": np.random.RandomState(seed)}).posterior
        for seed in (1, 1, 2)
    )
    assert one.equals(same) and not one.equals(other)


@expecting(FEW_DRAWS)
def test_chains_start_at_their_initvals():
    with pm.Model() as model:
        x = pm.Uniform("x", -60, 60)  # two peaks, too far apart for NUTS alone
        pm.Potential("peaks", -((abs(x) - 30) ** 2) * 8)
        pm.Normal("crowd", shape=posterior.MODE_JUMP_LIMIT)
    initvals = [{"x": -30.0}, {x: 30.0}, {"x_interval__": -np.log(3)}]
    idata = cc.sample(5, model=model, initvals=initvals, **QUICK | {"chains": 3, "tune": 0})
    np.testing.assert_allclose(idata.posterior["x"].mean("draw"), [-30, 30, -30], atol=1)


@pytest.fixture(scope="module")
def chosen_and_labelled(plain):
    labels = {"coords": {"side": ["left", "right"]}, "dims": {"twice": ["side"]}}
    with expecting(FEW_DRAWS):
        idata = cc.sample(5, model=plain, var_names=["twice"], idata_kwargs=labels, **QUICK)
    return idata.posterior


def test_only_var_names_are_kept(chosen_and_labelled):
    assert list(chosen_and_labelled.data_vars) == ["twice"]


def test_the_length_of_the_warm_up_is_recorded(chosen_and_labelled):
    assert chosen_and_labelled.attrs["tuning_steps"] == 10


@expecting(FEW_DRAWS)
def test_idata_kwargs_label_the_draws(plain, chosen_and_labelled):
    whole = cc.sample(5, model=plain, **QUICK).posterior
    labelled = chosen_and_labelled["twice"].sel(side="right")
    np.testing.assert_array_equal(labelled, 2 * whole["x"][..., 1])


@pytest.fixture(scope="module")
def across_the_cut(walled):
    """A tree with log-densities, and its draws of the mean, of which some were turned past ±π."""
    wanted = {"log_likelihood": True, "log_prior": True}
    with expecting(FEW_DRAWS):
        idata = cc.sample(40, model=walled, idata_kwargs=wanted, initvals={"mu": 3.0}, **QUICK)
    mu = idata.posterior["mu"].to_numpy().ravel()
    assert abs(mu).max() > np.pi
    return idata, mu


def test_the_log_likelihood_is_right_across_the_cut(across_the_cut):
    idata, mu = across_the_cut
    expected = oracles.ar1_log_likelihoods(Y, mu, np.array([3.0]), np.array([0.4])).ravel()
    log_likelihood = idata.log_likelihood["y"].to_numpy().sum(axis=-1).ravel()
    np.testing.assert_allclose(log_likelihood, expected, atol=1e-5)


def test_the_log_prior_is_right_across_the_cut(across_the_cut):
    idata, mu = across_the_cut
    log_prior = idata.log_prior["mu"].to_numpy().ravel()
    np.testing.assert_allclose(log_prior, stats.vonmises.logpdf(mu, 0.5, 3), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuts_sampler": "nutpie"}, "walls that nutpie"),
        ({"nuts_sampler": "pymc"}, "walls that pymc"),
        ({"nuts_sampler": "numpyro"}, "JAX"),
        ({"init": "advi"}, "cannot honour init="),
        ({"callback": print}, "cannot honour callback="),
        ({"discard_tuned_samples": False}, "cannot honour discard"),
        ({"nuts": {"early_max_treedepth": 6}}, "no argument 'early_max_treedepth'"),
        ({"max_treedepth": 0}, "from 1 to 30"),
        ({"nuts": {"target_accept": 0.8}, "target_accept": 0.8}, "twice"),
        ({"idata_kwargs": {"include_transformed": True}}, "not include_transformed"),
        ({"var_names": ["nu"]}, "some of mu"),
        ({"initvals": {"nu": 1}}, "free variables are mu"),
        ({"initvals": {"mu": [1.0, 2.0]}}, "shape"),
        ({"initvals": {"mu": np.nan}}, "zero at initvals"),
        ({"initvals": [{"mu": 1.0}]}, "4 chains"),
        ({"draws": 1e3}, "whole number"),
        ({"drawz": 5}, "no argument 'drawz'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(walled, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cc.sample(walled, **options)


def test_a_model_without_walls_is_handed_over():
    with pm.Model():
        marginal = cc.VonMises(pm.VonMises("mu", 3, 0.5), 3.0)
        cc.CircularCopula("y", marginal, cc.AR1(0.4, 6), origin=0.0, observed=Y)
        draws = cc.sample(
            60,
            tune=40,
            chains=1,
            nuts_sampler="pymc",
            random_seed=np.random.RandomState(1),
            quiet=True,
            compile_kwargs={"mode": "FAST_COMPILE"},
        ).posterior
    assert draws.attrs["inference_library"] == "pymc"
    assert draws["mu"].shape == (1, 60)
    # They lie across the prior's cut, so these hold only if they were turned to their mean.
    assert abs(abs(draws["mu"].mean()) - np.pi) < 0.6
    assert draws["mu"].std() < 0.6


@pytest.fixture
def keyboard():
    """Python's own handler, which a test runner in the background may lack."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.fixture
def press_after(monkeypatch, keyboard):
    """A function that arranges for Ctrl-C, once the chains have made so many iterations in all."""
    run_chain = posterior.run_chain

    def arm(iterations):
        class InterruptingProgress:
            done = 0

            def advance(self, steps):
                self.done += steps
                if self.done >= iterations and not self.stop.is_set():
                    _thread.interrupt_main()
                    assert self.stop.wait(60)

        def watched(plan, start, rng, _, stop):
            progress.stop = stop
            return run_chain(plan._replace(block=5), start, rng, progress, stop)

        progress = InterruptingProgress()
        monkeypatch.setattr(posterior, "run_chain", watched)

    return arm


@pytest.mark.parametrize(("after", "chains", "draws"), [(30, 1, 20), (65, 1, 40), (90, 2, 30)])
@tolerating(FEW_DRAWS, "maximum tree depth")  # ten iterations can leave the step size too small
def test_ctrl_c_returns_the_draws_so_far(plain, press_after, after, chains, draws):
    whole = cc.sample(40, model=plain, **QUICK).posterior["x"]
    press_after(after)
    with expecting("interrupted"):
        so_far = cc.sample(40, model=plain, **QUICK).posterior["x"]
    np.testing.assert_array_equal(so_far, whole[:chains, :draws])


def test_ctrl_c_is_raised_while_tuning(plain, press_after):
    press_after(5)
    with pytest.raises(KeyboardInterrupt, match="no draws"):
        cc.sample(40, model=plain, **QUICK)


def test_ctrl_c_is_raised_inside_a_larger_job(plain, press_after):
    press_after(30)
    with pytest.raises(KeyboardInterrupt):
        run_tasks(lambda: cc.sample(40, model=plain, **QUICK), [()], None, "Folds")


def test_a_ready_model_takes_a_random_state_and_ctrl_c(press_after):
    press_after(30)
    model = cc.TimeSeriesModel(Y, origin=0.0)
    with expecting("interrupted", FEW_DRAWS):
        fit = model.sample(40, **QUICK | {"random_seed": np.random.RandomState(1), "cores": 1})
    assert fit.tree["posterior"]["mu"].shape == (1, 20) and len(fit.summary())


@pytest.mark.parametrize("job", ["fit_mle", "sample", "hand-written", "evaluate"])
def test_ctrl_c_inside_numba_is_a_keyboard_interrupt(walled, monkeypatch, keyboard, job):
    """Numba looks up an array's type in Python as it returns one, so the signal lands there."""
    density = Density(walled)
    objective = Objective(density, "posterior", {})
    objective(density.start)
    model = cc.TimeSeriesModel(Y)
    pressed = []

    class Memo(dict):
        def __getitem__(self, key):
            if not pressed:
                pressed.append(True)
                signal.raise_signal(signal.SIGINT)
            return super().__getitem__(key)

    monkeypatch.setattr(numba.core.serialize, "_unpickled_memo", Memo())
    jobs = {
        "fit_mle": model.fit_mle,
        "sample": lambda: model.sample(5, **QUICK),
        "hand-written": lambda: cc.sample(5, model=walled, **QUICK),
        "evaluate": lambda: objective(density.start),
    }
    with pytest.raises(KeyboardInterrupt):
        jobs[job]()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_that_a_ctypes_callback_swallows_is_not_lost(keyboard):
    callback = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt), clean_interrupts:
        callback()
