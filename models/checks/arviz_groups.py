"""The groups that ArviZ's checks need beside a posterior: its prior density and its predictive."""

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

TURNS = np.arange(-8, 9)  # over which a direction's prior is summed
LARGEST_LIKELIHOOD = 50_000_000  # values in the group that `idata` adds unasked
MOST_RADII = 5_000_000  # values, or 40 MB, that `idata` adds to the posterior unasked
LARGEST_PREDICTIVE = 10_000_000  # values in the posterior predictive, beyond which it is thinned
BATCH = 100  # draws whose conditional laws are held at once


def _log_prior(result: Result) -> xr.Dataset:
    """Each parameter's prior density. A direction's is summed over whole turns.

    Its draws lie around their mean, which may take them outside the range of a prior on the line.
    """
    spec, values, posterior = result.spec, result.draws(), result.tree["posterior"].to_dataset()
    graph, terms, periodic = spec.graph, {}, set()
    free = graph.model.free_RVs
    for rv in free:
        if rv.name == spec.parts.copula.latent:  # its density is part of the copula, and no belief
            continue
        value = rv
        if period := graph.declared.roles.get(rv.name, Role()).period:
            value = rv + pt.constant(period * TURNS.reshape(-1, *[1] * rv.ndim))
            periodic.add(rv.name)
        terms[rv.name] = pm.logp(rv, value, warn_rvs=False)
    function = Function(free, list(terms.values())).load(spec.data).bind()
    group = xr.Dataset()
    for name, column in zip(terms, zip(*(function(*v) for v in values), strict=True), strict=True):
        table = logsumexp(column, axis=1) if name in periodic else np.array(column)
        like = posterior[name]
        like = like.isel(dict.fromkeys(like.dims[table.ndim + 1 :], 0), drop=True)  # a simplex
        group[name] = like.copy(data=table.reshape(like.shape))
    return group


def _given_others(spec: Specification, values: Draws, rng: np.random.Generator) -> np.ndarray:
    """For each draw of the parameters, each angle drawn given all the other observed ones."""
    graph, drawn = spec.graph, []
    for first in range(0, len(values), BATCH):
        batch, free = values[first : first + BATCH], graph.model.free_RVs
        parts = parts_of(graph.joint, graph.observed, LEAVE_ONE_OUT, None, free, batch, spec.data)
        drawn += [part.inverse(part.law.draw(rng, 1))[0] for part in parts]
    angles = np.concatenate(drawn)
    if spec.parts.resolution is None:
        return angles
    rounded = np.rint(angles / spec.parts.resolution) * spec.parts.resolution
    return np.where(np.isnan(spec.angles.periods), angles, rounded)


def _in_range(spec: Specification, angles: np.ndarray) -> np.ndarray:
    """In the range of the observed angles: around zero, or from zero up."""
    periods, circular = spec.angles.periods, ~np.isnan(spec.angles.periods)
    low = -periods / 2 * spec.graph.joint.signed
    if spec.parts.resolution is None:
        moved = low + wrap_positive(angles - low, periods)
    else:  # a tie with an observed angle must be exact, for ArviZ to break it at random
        moved = np.round(low + wrap_positive(angles - low + 1e-9, periods) - 1e-9, 8)
    return np.where(circular, moved, angles)


def _predictive_groups(
    result: Result, with_likelihood: bool, given_others: bool, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """The observed and predicted angles, and their likelihood, on the same axes without gaps."""
    spec, values = result.spec, result.draws()
    if given_others:
        drawn = _given_others(spec, values, rng)
    else:
        drawn = simulate_angles(spec, values, len(values), rng)
    present = ~np.isnan(spec.angles.radians)
    observed = spec.angles.labelled(
        _in_range(spec, spec.angles.radians)[:, spec.angles.layout.places]
    )
    if not (there := observed.notnull().to_numpy()).all():
        indices = zip(observed.dims, there.nonzero(), strict=True)
        observed = observed.isel({dim: xr.Variable("observation", at) for dim, at in indices})
    chains = {dim: result.tree["posterior"][dim].to_numpy() for dim in ("chain", "draw")}
    like = observed.expand_dims(chains)
    tables = {"posterior_predictive": _in_range(spec, drawn)[:, present]}
    if with_likelihood:
        tables["log_likelihood"] = log_likelihood(result, "angle").to_numpy()
    groups = {name: like.copy(data=table.reshape(like.shape)) for name, table in tables.items()}
    return {
        name: array.to_dataset(name="y")
        for name, array in ({"observed_data": observed} | groups).items()
    }


def _with_integrated(result: Result) -> xr.Dataset:
    """The posterior, and with each of its draws one of whatever the copula integrated out."""
    spec, posterior, seed = result.spec, result.tree["posterior"].to_dataset(), pt.lscalar()
    graph, like = spec.graph, result.tree["observed_data"].dataset["y"]
    variables = graph.joint.integrated(graph.observed, seed)
    if variables.keys() <= set(posterior):
        return posterior
    function = Function([seed, *graph.model.free_RVs], list(variables.values()))
    draw, rng = function.load(spec.data).bind(), np.random.default_rng(result.seed("fit"))
    draws = result.draws()
    tables = np.empty((len(variables), len(draws), *like.shape))
    with track("Drawing the radii", len(draws)) as progress:
        for i, values in enumerate(draws):
            tables[:, i] = draw(rng.integers(2**62), *values)
            progress.advance()
    for name, table in zip(variables, tables, strict=True):
        by_chain = table.reshape(posterior.sizes["chain"], -1, *like.shape)
        posterior[name] = xr.DataArray(by_chain, like.coords, ("chain", "draw", *like.dims))
    return posterior


def completed(result: Result) -> xr.DataTree:
    """The result's tree, to which `log_likelihood`, `log_prior` and the radii are added once."""
    tree, angles = result.tree, result.spec.angles
    draws = tree["sample_stats"]["lp"].size
    with blas_threads(1):
        is_wanted = not result.is_cut and draws * angles.n_used <= LARGEST_LIKELIHOOD
        if is_wanted and "log_likelihood" not in tree:
            with extra("The group log_likelihood"):
                tree["log_likelihood"] = log_likelihood(result, None).to_dataset()
        if "log_prior" not in tree:
            with extra("The group log_prior"):
                tree["log_prior"] = _log_prior(result)
        if draws * angles.radians.size <= MOST_RADII:
            with extra("The radii"):
                tree["posterior"] = _with_integrated(result)
    return tree


def posterior_predictive(result: Result, given_others: bool, seed: int | None) -> xr.DataTree:
    spec, tree = result.spec, result.tree
    size = tree["sample_stats"]["lp"].size * spec.angles.radians.size
    kept = slice(None, None, -(-size // LARGEST_PREDICTIVE))
    groups = {g: tree[g].to_dataset().isel(draw=kept) for g in ("posterior", "sample_stats")}
    thinned = Result(spec, xr.DataTree.from_dict(groups))
    with blas_threads(1):
        rng = np.random.default_rng(seed)
        groups |= _predictive_groups(thinned, not result.is_cut, given_others, rng)
    return xr.DataTree.from_dict(groups | {"log_prior": _log_prior(thinned)})
