import json
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from arviz_stats.base import array_stats

import circopula as cc
from circopula.distributions.backend.evaluate import Function

REFERENCE = Path(__file__).parent / "reference"
PAPER = json.loads((REFERENCE / "paper.json").read_text(encoding="utf-8"))


@cache
def _listeners():
    """Added at first use, since a hook cannot be removed and slows every `id()` and stack walk."""
    listeners = []
    sys.addaudithook(lambda event, args: listeners and listeners[0](event, args))
    return listeners


@contextmanager
def audited(*names):
    """Python's audit events while the block runs, or those of some names, with their arguments."""
    events = []

    def note(event, args):
        if not names or event in names:
            events.append((event, args))

    _listeners().append(note)
    try:
        yield events
    finally:
        _listeners().clear()


def gap(a, b, period=2 * np.pi):
    """The distance between angles, the short way round."""
    return np.abs((np.asarray(a) - np.asarray(b) + period / 2) % period - period / 2)


def assert_gradient(build, *values, rtol=2e-6):
    """The gradient of a random sum of `build(*tensors)` equals central differences."""
    values = [np.array(value, dtype=float) for value in values]
    inputs = [pt.tensor(shape=value.shape) for value in values]
    output = build(*inputs)
    function = Function(inputs, [output]).bind()
    weights = np.random.default_rng(0).normal(size=np.shape(function(*values)[0]))
    gradient = pt.grad((output * weights).sum(), inputs)
    for value, exact in zip(values, Function(inputs, gradient).bind()(*values), strict=True):
        expected = np.empty(value.shape)
        for index in np.ndindex(value.shape):
            middle, sides = value[index], []
            for step in (1e-6, -1e-6):
                value[index] = middle + step
                sides.append((function(*values)[0] * weights).sum())
            value[index] = middle
            expected[index] = (sides[0] - sides[1]) / 2e-6
        np.testing.assert_allclose(
            exact, expected, rtol=rtol, atol=rtol * (1 + abs(expected).max())
        )


def z_score(draws, expected):
    """How many Monte Carlo errors the mean of draws (chain, draw) is from `expected`."""
    draws = np.asarray(draws, dtype=float)
    return float((draws.mean() - expected) / array_stats.mcse(draws, method="mean"))


def moment_z_scores(fit, expected):
    """Of each parameter's mean and variance, against pairs (mean, sd)."""
    scores = {}
    for name, (mean, sd) in expected.items():
        offsets = fit.tree["posterior"][name].to_numpy() - mean
        if name == "mu":
            offsets = (offsets + np.pi) % (2 * np.pi) - np.pi
            scores[name] = z_score(np.sin(offsets), 0)
        else:
            scores[name] = z_score(offsets, 0)
        scores[f"sd of {name}"] = z_score(offsets**2, sd**2)
    return scores


def quadrature_z_scores(fit, means, masses):
    """Of a posterior's moments and three largest cells, against `oracles.ar1_posterior`."""
    mu, log_kappa, rho = (fit.tree["posterior"][n].to_numpy() for n in ("mu", "log_kappa", "rho"))
    moments = [np.cos(mu), np.sin(mu), log_kappa, rho, rho**2]
    scores = [z_score(draws, mean) for draws, mean in zip(moments, means.values(), strict=True)]
    walls, masses = np.array(list(masses)), np.array(list(masses.values()))
    cells = (np.searchsorted(walls, mu % (2 * np.pi)) - 1) % walls.size
    largest = [cell for cell in np.argsort(-masses)[:3] if 0.02 < masses[cell] < 0.98]
    return np.array(scores + [z_score(cells == cell, masses[cell]) for cell in largest])


def paper_models():
    """Both case studies' models on the real data, with the reference posteriors' priors."""
    from circopula.case_studies import data

    hoppers, currents = data.sandhoppers(), data.currents()
    assert not hoppers.simulated and not currents.simulated
    sites = (currents.sites - currents.sites.mean(axis=0)) / currents.sites.std(axis=0, ddof=1)
    return {
        "sandhoppers": cc.TimeSeriesModel(hoppers.angles),
        "adriatic": cc.SpatialModel(
            currents.angles, sites, priors={"log_decay": pm.Normal.dist(0, 2)}
        ),
    }


def reference(study, entry):
    """The parameters in an entry of paper.json, under the library's names."""
    rho = "decay" if study == "adriatic" else "rho"
    names = {"rho": rho, "mu": "mu", "log_kappa": "log_kappa"}
    return {own: PAPER[study][entry][name] for name, own in names.items()}
