"""The groups that ArviZ's checks need beside a posterior: its prior density and its predictive."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import logsumexp

from circopula.distributions.angles import wrap_positive
from circopula.distributions.copulas.base import LEAVE_ONE_OUT
from circopula.distributions.evaluate import Function
from circopula.distributions.predictive import parts_of
from circopula.models.base import CopulaModel
from circopula.models.checks import simulate_angles
from circopula.models.prediction import Draws
from circopula.models.priors import Role

TURNS = np.arange(-8, 9)  # over which a direction's prior is summed
BATCH = 100  # draws whose conditional laws are held at once


def log_prior(model: CopulaModel, values: Draws, posterior: xr.Dataset) -> xr.Dataset:
    """Each parameter's prior density. A direction's is summed over whole turns.

    Its draws lie around their mean, which may take them outside the range of a prior on the line.
    """
    graph, terms, periodic = model.graph, {}, set()
    free = graph.model.free_RVs
    for rv in free:
        if rv.name == "radius":  # its Rayleigh factor is part of the copula, and no belief
            continue
        value = rv
        if period := graph.declared.roles.get(rv.name, Role()).period:
            value = rv + pt.constant(period * TURNS.reshape(-1, *[1] * rv.ndim))
            periodic.add(rv.name)
        terms[rv.name] = pm.logp(rv, value, warn_rvs=False)
    function = Function(free, list(terms.values())).load(model.data).bind()
    group = xr.Dataset()
    for name, column in zip(terms, zip(*(function(*v) for v in values), strict=True), strict=True):
        table = logsumexp(column, axis=1) if name in periodic else np.array(column)
        like = posterior[name]
        like = like.isel(dict.fromkeys(like.dims[table.ndim + 1 :], 0), drop=True)  # a simplex
        group[name] = like.copy(data=table.reshape(like.shape))
    return group


def _given_others(model: CopulaModel, values: Draws, rng: np.random.Generator) -> np.ndarray:
    """For each draw of the parameters, each angle drawn given all the other observed ones."""
    graph, drawn = model.graph, []
    for first in range(0, len(values), BATCH):
        batch, free = values[first : first + BATCH], graph.model.free_RVs
        parts = parts_of(graph.joint, graph.observed, LEAVE_ONE_OUT, None, free, batch, model.data)
        drawn += [part.inverse(part.law.draw(rng, 1))[0] for part in parts]
    angles = np.concatenate(drawn)
    if model.resolution is None:
        return angles
    rounded = np.rint(angles / model.resolution) * model.resolution
    return np.where(np.isnan(model.periods), angles, rounded)


def _in_range(model: CopulaModel, angles: np.ndarray) -> np.ndarray:
    """In the range of the observed angles: around zero, or from zero up."""
    periods, circular = model.periods, ~np.isnan(model.periods)
    low = -periods / 2 * model.graph.joint.signed
    if model.resolution is None:
        moved = low + wrap_positive(angles - low, periods)
    else:  # a tie with an observed angle must be exact, for ArviZ to break it at random
        moved = np.round(low + wrap_positive(angles - low + 1e-9, periods) - 1e-9, 8)
    return np.where(circular, moved, angles)


def predictive_groups(
    model: CopulaModel,
    values: Draws,
    likelihood: xr.DataArray,
    given_others: bool,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """Observed, predicted and `likelihood` by angle, on the same axes. Gaps are left out."""
    if given_others:
        drawn = _given_others(model, values, rng)
    else:
        drawn = simulate_angles(model, values, len(values), rng)
    present = ~np.isnan(model.angles)
    observed = model.labelled(_in_range(model, model.angles)[:, model.places])
    if not (there := observed.notnull().to_numpy()).all():
        indices = zip(observed.dims, there.nonzero(), strict=True)
        observed = observed.isel({dim: xr.Variable("observation", at) for dim, at in indices})
    chains = {dim: likelihood[dim].to_numpy() for dim in ("chain", "draw")}
    like = observed.expand_dims(chains)
    tables = {
        "posterior_predictive": _in_range(model, drawn)[:, present],
        "log_likelihood": likelihood.to_numpy(),
    }
    groups = {name: like.copy(data=table.reshape(like.shape)) for name, table in tables.items()}
    return {
        name: array.to_dataset(name="y")
        for name, array in ({"observed_data": observed} | groups).items()
    }
