"""Each argument of `circopula.fit` is used or refused."""

import inspect
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import circopula as cc
from circopula import fitting

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"dir": np.degrees(RNG.vonmises(1, 3, 24)) % 360, "x": RNG.normal(size=24)})
NAMES = list(inspect.signature(cc.fit).parameters)[1:]
# What each accepts, where any value would do.
WELL_FORMED = {"where": "x=1", "covariates": ["x"], "progressbar": False}


class ReachedError(Exception):
    """The call got as far as its hand-over."""


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("select", "progressbar")])
def test_each_argument_is_handed_on(name, monkeypatch):
    seen = []

    def pose(source, reading, of_model, shape):
        seen.extend([reading.get(name), of_model.get(name), getattr(shape, name, None)])
        return SimpleNamespace(variables={})

    def fitted(problem, method, seed, of_sampler):
        seen.extend([method, seed, of_sampler.get(name)])
        raise ReachedError

    monkeypatch.setattr(fitting, "pose", pose)
    monkeypatch.setattr(fitting, "_fit_one_model", fitted)
    with pytest.raises(ReachedError):
        cc.fit(TABLE, **{name: WELL_FORMED.get(name, "given")})
    assert sum(value not in (None, [], False) for value in seen) == 1


@pytest.mark.parametrize(
    "options",
    [
        *({name: 2} for name in ("draws", "tune", "chains", "cores", "max_treedepth")),
        {"target_accept": 0.8},
        {"compile": False},
        {"time_kernel": "ar1"},
        {"anisotropic": True},
        {"neighbours": 5},
        {"coords": np.zeros((24, 2))},
        {"lonlat": True},
        {"offset": True},
        {"mean_by_group": True},
        {"series_length": 5},
        {"data": TABLE},
        {"data": TABLE[:5], "mean": "x"},
        {"select": True, "method": "mle"},
    ],
    ids=lambda options: "+".join(options),
)
def test_what_does_not_apply_is_refused_by_name(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options)).replace("_", "[_-]")):
        cc.fit(TABLE, angle="dir", **options)


@pytest.mark.parametrize(
    "options", [{"components": 3}, {"priors": {"rho": pm.Beta.dist(2, 2)}, "method": "ifm"}]
)
def test_what_has_no_effect_is_mentioned(options):
    with pytest.warns(cc.FitWarning, match=next(iter(options))):
        cc.fit(TABLE, angle="dir", **options)


def test_data_takes_the_place_of_a_column_and_follows_the_rows():
    x, time = RNG.normal(size=24), RNG.permutation(24)
    table = TABLE.assign(dir=(100 + 30 * x + RNG.normal(0, 2, 24)) % 360, time=time)
    fit = cc.fit(table, angle="dir", time="time", mean="x", data=pd.DataFrame({"x": x}))
    assert fit.estimates["mean_coef"][0] == pytest.approx(30, abs=2)


def test_priors_are_used():
    fit = cc.fit(TABLE, angle="dir", priors={"mu": pm.VonMises.dist(2, 1000)})
    assert fit.estimates["mu"] > 100


@pytest.mark.parametrize("source", [TABLE["dir"].to_numpy(), TABLE["dir"].tolist()])
def test_an_array_is_a_column_of_angles(source):
    fit = cc.fit(source, units="degrees", kernel="independent")
    assert fit.estimates["mu"] == pytest.approx(
        np.angle(np.exp(1j * np.radians(source)).sum(), deg=True)
    )


def test_progressbar_false_draws_no_bar(monkeypatch):
    monkeypatch.setattr("circopula.models.runtime.progress._Bar", pytest.fail)
    assert cc.fit(TABLE, angle="dir", kernel="independent", progressbar=False).converged


PASSING_ON = [
    cc.fit,
    cc.fit_each,
    cc.TimeSeriesModel.select,
    cc.SpatialModel.select,
    cc.CopulaModel.cross_validate,
]


@pytest.mark.parametrize("function", PASSING_ON, ids=lambda function: function.__qualname__)
def test_help_lists_the_samplers_options(function):
    options = {"draws", "tune", "chains", "cores", "target_accept", "progressbar", "compile"}
    assert options <= inspect.signature(function).parameters.keys()


@pytest.mark.parametrize("function", PASSING_ON, ids=lambda function: function.__qualname__)
def test_a_misspelt_option_is_refused_by_name(function):
    with pytest.raises(TypeError, match="unexpected keyword argument 'darws'"):
        function(TABLE, darws=10)
