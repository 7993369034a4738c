"""Pointwise log-likelihoods, for ready and hand-written models alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.copulas.base import LEAVE_ONE_OUT
from circopula.distributions.joint import Joint
from circopula.models.data.values import Arrays
from circopula.models.estimation.result import Draws
from circopula.models.prediction.sampled import Sampled
from circopula.models.runtime.limits import require_memory
from circopula.models.runtime.parallel import blas_threads
from circopula.models.runtime.progress import track


class Observed(NamedTuple):
    """Angles and their distribution, as graphs of the parameters."""

    joint: Joint
    angles: Tensor
    parameters: Sequence[Tensor]
    data: Arrays


def _by_replicate(observed: Observed, present: np.ndarray) -> Callable[..., np.ndarray]:
    """A function from the parameters' values to the log-density of each series or field."""
    logp = observed.joint.without_latent(present).logp(observed.angles)
    function = Function(observed.parameters, [logp]).load(observed.data).bind()
    return lambda *values: function(*values)[0]


def _by_angle(observed: Observed) -> Callable[..., np.ndarray]:
    """A function from the parameters' values to each angle's log-density given all the others."""
    joint, y = observed.joint, observed.angles
    outputs = [*joint.transform(y)[:2], *joint.law(y, LEAVE_ONE_OUT)]
    function = Function(observed.parameters, outputs).load(observed.data).bind()

    def log_densities(*values: np.ndarray) -> np.ndarray:
        z, marginal_log_density, *law = function(*values)
        return marginal_log_density + joint.copula.law_type(*law).log_ratio(z)

    return log_densities


def pointwise(
    observed: Observed,
    values: Draws,
    posterior: xr.DataTree | xr.DataArray,
    by: str | None,
    name: str,
) -> xr.DataArray:
    """The log-likelihoods (chain, draw, observation) of the observations that are not missing.

    The default for `by` follows from the data alone, so that any two models of them compare.
    """
    (angles,) = Function([], [observed.angles]).load(observed.data).bind()()
    present = ~np.isnan(angles)
    has_replicates = present.size > present.shape[-1]
    by = by or ("replicate" if has_replicates else "angle")
    if by not in ("angle", "replicate"):
        raise ValueError(f'by must be "angle" or "replicate", not {by!r}.')
    used = present if by == "angle" else present.any(axis=-1)
    require_memory(8.0 * len(values) * used.sum(), "The pointwise likelihood", "Take fewer draws.")
    log_densities = _by_angle(observed) if by == "angle" else _by_replicate(observed, present)
    table = np.empty((len(values), used.sum()))
    with track("Pointwise likelihood", len(values)) as progress:
        for row, draw in zip(table, values, strict=True):
            row[:] = np.asarray(log_densities(*draw))[used]
            progress.advance()
    coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    coords["observation"] = np.flatnonzero(used)
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(table.reshape(shape), coords, list(coords), name=name, attrs={"by": by})


def _in_the_shape_of_the_data(flat: xr.DataArray, idata: xr.DataTree) -> xr.DataArray:
    """The values on the observed variable's dimensions, if nothing is missing.

    That is how PyMC has them, and `az.compare` subtracts one model's values from another's.
    """
    if "observed_data" not in idata.children or flat.name not in idata["observed_data"]:
        return flat
    like = idata["observed_data"].dataset[flat.name]
    if flat.attrs["by"] == "replicate":
        like = like.isel({like.dims[-1]: 0}, drop=True)
    if not like.ndim or like.size != flat.sizes["observation"]:
        return flat
    like = like.expand_dims({dim: flat[dim].to_numpy() for dim in ("chain", "draw")})
    return like.copy(data=flat.to_numpy().reshape(like.shape)).assign_attrs(flat.attrs)


def log_likelihood(
    idata: xr.DataTree,
    by: str | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> xr.DataArray:
    """Pointwise values for `az.loo` from a hand-written model, as `Fit.log_likelihood` gives them.

    Put them in the tree by `idata["log_likelihood"] = values.to_dataset()`.

    Args:
        idata: From `circopula.sample` or `pm.sample`.
        by: "angle", for each angle's density given all the others: use it to compare with a model
            that has no copula. Or "replicate", the default if there are several series or fields.
        model: By default the one in context.
        var_name: Which observed `CircularCopula`, if there are several.

    Returns:
        An array (chain, draw, ...) with the variable's name and dimensions. If angles are missing,
        the others lie along one dimension, `observation`.

    Examples:
        >>> with pm.Model():
        ...     kernel = cc.AR1(pm.Uniform("rho", 0.7, 0.9))
        ...     y = cc.CircularCopula("y", cc.VonMises(1.0, 4.0), kernel, observed=[1.2, 1.6, 2.0])
        ...     idata = cc.sample(20, tune=20, chains=1, compile=False, random_seed=0)
        ...     values = cc.log_likelihood(idata, by="angle")
        >>> values.shape
        (1, 20, 3)
    """
    sampled = Sampled.of(idata, model, var_name)
    joint = sampled.in_values(sampled.joint)
    parameters = sampled.parameters_of(joint)
    observed = Observed(joint, sampled.angles, parameters, {})
    values = sampled.draws(parameters, None)
    with blas_threads(1):
        flat = pointwise(observed, values, idata["posterior"], by, sampled.variable.name)
    return _in_the_shape_of_the_data(flat, idata)
