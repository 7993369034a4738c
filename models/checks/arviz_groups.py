"""The groups that ArviZ's checks need beside a posterior: its prior density and its predictive."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import logsumexp

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.copulas.base import LEAVE_ONE_OUT
from circopula.distributions.numerics.angles import wrap_positive
from circopula.distributions.predictive import parts_of
from circopula.models.checks.replicates import log_likelihood, simulate_angles
from circopula.models.estimation.result import Draws, Result
from circopula.models.findings import extra
from circopula.models.runtime.parallel import blas_threads
from circopula.models.runtime.progress import track
from circopula.models.specification.priors import Role
from circopula.models.specification.specification import Specification

# All are chosen, not measured. The sizes are numbers of values, of 8 bytes each.
PRIOR_TURNS = np.arange(-8, 9)  # over which a direction's prior is summed: enough for an sd of 10
LARGEST_LIKELIHOOD = 50_000_000  # 400 MB, in the group that `idata` adds unasked
MOST_RADII = 5_000_000  # 40 MB, that `idata` adds to the posterior unasked
LARGEST_PREDICTIVE = 10_000_000  # 80 MB in the posterior predictive, beyond which it is thinned
DRAWS_PER_BATCH = 100  # whose conditional laws are held in memory at once


def _log_prior(result: Result) -> xr.Dataset:
    """Each parameter's log prior density at each draw. A direction's is summed over whole turns.

    Its draws lie around their mean, which may take them outside the range of a prior on the line.
    """
    spec, graph = result.spec, result.spec.graph
    terms = {}
    periodic = set()
    for rv in graph.model.free_RVs:
        if rv.name == spec.parts.copula.latent:  # its density is part of the copula, and no belief
            continue
        value = rv
        if period := graph.declared.roles.get(rv.name, Role()).period:
            value = rv + pt.constant(period * PRIOR_TURNS.reshape(-1, *[1] * rv.ndim))
            periodic.add(rv.name)
        terms[rv.name] = pm.logp(rv, value, warn_rvs=False)
    function = Function(graph.model.free_RVs, list(terms.values())).load(spec.data).bind()
    by_draw = [function(*values) for values in result.draws()]

    posterior = result.tree["posterior"].to_dataset()
    group = xr.Dataset()
    for position, name in enumerate(terms):
        table = np.array([outputs[position] for outputs in by_draw])
        if name in periodic:
            table = logsumexp(table, axis=1)
        like = posterior[name]
        # A multivariate prior, as on a simplex, has one density for its last dimensions.
        like = like.isel(dict.fromkeys(like.dims[table.ndim + 1 :], 0), drop=True)
        group[name] = like.copy(data=table.reshape(like.shape))
    return group


def _draw_given_others(spec: Specification, values: Draws, rng: np.random.Generator) -> np.ndarray:
    """For each draw of the parameters, each angle drawn given all the other observed ones."""
    graph = spec.graph
    free = graph.model.free_RVs
    drawn = []
    for first in range(0, len(values), DRAWS_PER_BATCH):
        batch = values[first : first + DRAWS_PER_BATCH]
        parts = parts_of(graph.joint, graph.observed, LEAVE_ONE_OUT, None, free, batch, spec.data)
        drawn += [part.inverse(part.law.draw(rng, 1))[0] for part in parts]
    angles = np.concatenate(drawn)
    if spec.parts.resolution is None:
        return angles
    rounded = np.rint(angles / spec.parts.resolution) * spec.parts.resolution
    return np.where(np.isnan(spec.angles.periods), angles, rounded)


def _in_observed_range(spec: Specification, angles: np.ndarray) -> np.ndarray:
    """The angles wrapped as the observed ones are: around zero, or from zero up."""
    periods = spec.angles.periods
    low = np.where(spec.graph.joint.signed, -periods / 2, 0.0)
    if spec.parts.resolution is None:
        wrapped = low + wrap_positive(angles - low, periods)
    else:  # a tie with an observed angle must be exact, for ArviZ to break it at random
        wrapped = np.round(low + wrap_positive(angles - low + 1e-9, periods) - 1e-9, 8)
    return np.where(np.isnan(periods), angles, wrapped)


def _observed_without_gaps(spec: Specification) -> xr.DataArray:
    """The labelled angles in radians. If some are missing, the rest lie along `observation`."""
    angles = spec.angles
    observed = angles.labelled(_in_observed_range(spec, angles.radians)[:, angles.layout.places])
    present = observed.notnull().to_numpy()
    if present.all():
        return observed
    indices = zip(observed.dims, present.nonzero(), strict=True)
    return observed.isel({dim: xr.Variable("observation", at) for dim, at in indices})


def _predictive_groups(
    result: Result, with_likelihood: bool, given_others: bool, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """The observed and predicted angles, and their likelihood, on the same axes without gaps."""
    spec = result.spec
    values = result.draws()
    if given_others:
        drawn = _draw_given_others(spec, values, rng)
    else:
        drawn = simulate_angles(spec, values, len(values), rng)
    present = ~np.isnan(spec.angles.radians)
    tables = {"posterior_predictive": _in_observed_range(spec, drawn)[:, present]}
    if with_likelihood:
        tables["log_likelihood"] = log_likelihood(result, "angle").to_numpy()

    observed = _observed_without_gaps(spec)
    chains = {dim: result.tree["posterior"][dim].to_numpy() for dim in ("chain", "draw")}
    like = observed.expand_dims(chains)
    groups = {"observed_data": observed.to_dataset(name="y")}
    for name, table in tables.items():
        groups[name] = like.copy(data=table.reshape(like.shape)).to_dataset(name="y")
    return groups


def _with_integrated(result: Result) -> xr.Dataset:
    """The posterior, and with each of its draws one of whatever the copula integrated out."""
    spec, graph = result.spec, result.spec.graph
    posterior = result.tree["posterior"].to_dataset()
    seed = pt.lscalar()
    variables = graph.joint.integrated(graph.observed, seed)
    if variables.keys() <= set(posterior):
        return posterior
    like = result.tree["observed_data"].dataset["y"]
    function = Function([seed, *graph.model.free_RVs], list(variables.values()))
    draw_variables = function.load(spec.data).bind()
    rng = np.random.default_rng(result.seed("fit"))
    draws = result.draws()
    tables = np.empty((len(variables), len(draws), *like.shape))
    with track("Drawing the radii", len(draws)) as progress:
        for i, values in enumerate(draws):
            tables[:, i] = draw_variables(rng.integers(2**62), *values)
            progress.advance()
    for name, table in zip(variables, tables, strict=True):
        by_chain = table.reshape(posterior.sizes["chain"], -1, *like.shape)
        posterior[name] = xr.DataArray(by_chain, like.coords, ("chain", "draw", *like.dims))
    return posterior


def completed(result: Result) -> xr.DataTree:
    """The result's tree, to which `log_likelihood`, `log_prior` and the radii are added once."""
    tree, angles = result.tree, result.spec.angles
    n_draws = tree["sample_stats"]["lp"].size
    wants_likelihood = not result.is_cut and n_draws * angles.n_used <= LARGEST_LIKELIHOOD
    with blas_threads(1):
        if wants_likelihood and "log_likelihood" not in tree:
            with extra("The group log_likelihood"):
                tree["log_likelihood"] = log_likelihood(result, None).to_dataset()
        if "log_prior" not in tree:
            with extra("The group log_prior"):
                tree["log_prior"] = _log_prior(result)
        if n_draws * angles.radians.size <= MOST_RADII:
            with extra("The radii"):
                tree["posterior"] = _with_integrated(result)
    return tree


def posterior_predictive(result: Result, given_others: bool, seed: int | None) -> xr.DataTree:
    """A new tree for ArviZ's predictive checks, with the draws thinned if it would be large."""
    spec, tree = result.spec, result.tree
    size = tree["sample_stats"]["lp"].size * spec.angles.radians.size
    kept = slice(None, None, math.ceil(size / LARGEST_PREDICTIVE))
    groups = {
        name: tree[name].to_dataset().isel(draw=kept) for name in ("posterior", "sample_stats")
    }
    thinned = Result(spec, xr.DataTree.from_dict(groups))
    with blas_threads(1):
        rng = np.random.default_rng(seed)
        groups |= _predictive_groups(thinned, not result.is_cut, given_others, rng)
    return xr.DataTree.from_dict(groups | {"log_prior": _log_prior(thinned)})
