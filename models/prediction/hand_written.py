"""Kriging, forecasts and imputation from the posterior of a hand-written model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.logprob.transforms import CircularTransform, IntervalTransform
from pytensor.graph import ancestors

from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import as_float
from circopula.distributions.distribution import joint_of
from circopula.distributions.joint import Joint
from circopula.distributions.kernels import Kernel
from circopula.distributions.kernels.base import UnknownTargetError, known_value
from circopula.distributions.marginals import Marginal
from circopula.distributions.marginals.columns import as_marginal
from circopula.distributions.numerics.angles import TURN, wrap, wrap_positive
from circopula.models.estimation.result import Draws, spaced_draws
from circopula.models.inference.density import copula_variables
from circopula.models.prediction import tiles
from circopula.models.prediction.kernel_targets import targets_of
from circopula.models.prediction.tiles import Display, Graphs, Member, Request


class _HandWritten(NamedTuple):
    """A `tiles.Source`."""

    joint: Joint
    observed: Tensor
    points: list[np.ndarray]
    there: Joint
    parameters: list[Tensor]
    varying: dict[Tensor, int]
    """The tensors of `there` that have a value for each target, and on which axis."""

    @property
    def kernel(self) -> Kernel:
        return self.joint.kernel

    def narrowed(self, columns: slice, flat: np.ndarray) -> "_HandWritten":
        def narrow(tensor: Tensor) -> Tensor:
            if tensor not in self.varying:
                return tensor
            return tensor[(*[slice(None)] * self.varying[tensor], flat)]

        points = [*self.points[:-1], self.points[-1][columns]]
        return self._replace(points=points, there=self.there.map_tensors(narrow), varying={})

    def graphs(self) -> Graphs:
        new = tuple(self.points) if len(self.points) > 1 else self.points[0]
        return Graphs(self.joint, self.observed, new, self.there, self.parameters, {})


def _variable(model: pm.Model, var_name: str | None) -> Tensor:
    found = copula_variables(model)
    if not found:
        raise ValueError("The model has no observed CircularCopula to predict from.")
    chosen = [rv for rv in found if var_name in (None, rv.name)]
    if len(chosen) != 1:
        names = ", ".join(repr(rv.name) for rv in found)
        raise ValueError(f"Give var_name=, one of the observed CircularCopula variables: {names}.")
    return chosen[0]


def _require_sampled_data(idata: xr.DataTree, model: pm.Model, variable: Tensor) -> None:
    """`pm.set_data` is how other PyMC models predict. Here it would move the observations."""
    observed = model.rvs_to_values[variable]
    used = set(ancestors([observed, *joint_of(variable).tensors()], blockers=model.free_RVs))
    data = [("constant_data", v.name, v) for v in model.data_vars if v in used]
    for group, name, tensor in [("observed_data", variable.name, observed), *data]:
        if group in idata.children and name in idata[group].data_vars:
            then, now = (np.squeeze(a) for a in (idata[group][name].data, evaluate(tensor)[0]))
            if not np.array_equal(then, now, equal_nan=True):
                raise ValueError(
                    f"The model's {name!r} is not the one that idata was sampled with. "
                    "Keep the data as they were, and give new points as at= or ahead=."
                )


def _as_sampled(model: pm.Model, rv: Tensor, value: np.ndarray) -> np.ndarray:
    """Undo the whole turns that `circopula.sample` adds, which matter to a multiple of an angle."""
    transform = model.rvs_to_transforms[rv]
    if isinstance(transform, CircularTransform):
        return wrap(value)
    if isinstance(transform, IntervalTransform):
        ends = transform.args_fn(*rv.owner.inputs)
        low, high = (None if end is None else known_value(pt.as_tensor(end)) for end in ends)
        if low is not None and high is not None and np.all(abs(high - low - TURN) < 1e-6):
            return low + wrap_positive(value - low)
    return value


def _draws(idata: xr.DataTree, model: pm.Model, parameters: list[Tensor]) -> Draws:
    posterior, names = idata["posterior"], [rv.name for rv in parameters]
    if lacking := [name for name in names if name not in posterior.data_vars]:
        raise ValueError(
            f"The posterior lacks {', '.join(lacking)}, which the prediction depends on. "
            "Give the tree that was sampled from this model, with all its free variables."
        )
    if not {"chain", "draw"} <= posterior.sizes.keys():
        raise ValueError("The posterior needs its chain and draw axes: select with lists.")
    return [
        [_as_sampled(model, rv, value) for rv, value in zip(parameters, draw, strict=True)]
        for draw in spaced_draws(idata, names, tiles.PARAMETER_DRAWS)
    ]


def _batch_shapes(
    joint: Joint, parameters: list[Tensor], draw: Sequence[np.ndarray]
) -> dict[Tensor, tuple[int, ...]]:
    """The shape in which the origin, and each parameter of the marginal, meets the angles."""
    cores = {} if joint.origin is None else {joint.origin: 0}
    if not joint.marginal.periods().ndim:  # a column's parameters never reach the last axis
        cores |= {tensor: domain.core_ndim for tensor, domain in joint.marginal.declared()}
    values = Function(parameters, list(cores)).bind()(*draw)
    return {
        tensor: np.shape(value)[: tensor.ndim - core]
        for (tensor, core), value in zip(cores.items(), values, strict=True)
    }


def _require_known_marginal(
    joint: Joint, there: Joint, shapes: dict[Tensor, tuple[int, ...]]
) -> None:
    """What varies over the observed points says nothing of new ones, even if they are as many."""
    varying = {tensor for tensor, shape in shapes.items() if shape[-1:] not in ((), (1,))}
    if there.marginal is joint.marginal and (
        joint.marginal.periods().ndim or varying & set(joint.marginal.tensors())
    ):
        raise UnknownTargetError(
            "The marginal varies from point to point. Give marginal= at the new points, built "
            "from the model's variables, such as VonMises(mu + slope * new_depths, kappa)."
        )
    if there.origin is joint.origin and joint.origin in varying:
        raise UnknownTargetError(
            "The origin varies from point to point. Give origin= at the new points."
        )


def _require_fitting(shapes: list[tuple[int, ...]], wanted: tuple[int, ...]) -> None:
    for shape in shapes:
        pairs = zip(shape[::-1], wanted[::-1], strict=False)
        if len(shape) > len(wanted) or any(n not in (1, size) for n, size in pairs):
            raise ValueError(
                f"The marginal or the origin has the shape {shape}, which does not broadcast to "
                f"the predictions' {wanted}. The points go on the last axis."
            )


def predict(
    idata: xr.DataTree,
    at: ArrayLike | tuple[ArrayLike | None, ArrayLike | None] | None = None,
    prob: float = 0.95,
    *,
    ahead: int | None = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    marginal: Marginal | Sequence[Marginal] | None = None,
    origin: Tensor | None = None,
    draws: int | None = None,
    joint: bool = False,
    random_seed: int | None = 0,
) -> xr.Dataset:
    """Posterior predictive kriging, forecasts or imputation for a hand-written model, in radians.

    Like `Fit.predict`, it mixes the conditional laws of 500 evenly spaced posterior draws.

    Args:
        idata: From `circopula.sample` or `pm.sample`.
        at: New sites or times in the kernel's terms: positions from 0 for `AR1`, and a pair
            (times, sites) for `Separable`. With neither this nor `ahead`, the gaps are filled in.
        prob: The probability of the equal-tailed arc.
        ahead: Forecast this many steps beyond the last time; of the median length, if uneven.
        model: By default the one in context.
        var_name: Which observed `CircularCopula`, if there are several.
        marginal: The marginal at the new points, built from the model's variables. It is needed
            if the model's own varies from point to point.
        origin: The same for the origin.
        draws: How many; by default 1,000, or fewer to keep them within 80 MB.
        joint: Draw whole fields or paths, not each point on its own.
        random_seed: Of the draws. The median and the arc are exact, and do not depend on it.

    Returns:
        `median`, `lower`, `upper`, `arc_length` (anticlockwise from `lower`) and `draws`.
    """
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise TypeError(
            "predict takes the tree from circopula.sample or pm.sample, with its posterior. "
            "A ready model's fit has its own method, fit.predict."
        )
    if (model := model or pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("Call predict inside `with model:`, or give it model=.")
    variable = _variable(model, var_name)
    _require_sampled_data(idata, model, variable)
    own, observed = joint_of(variable), as_float(model.rvs_to_values[variable])
    angles = evaluate(observed)[0]
    dims = model.named_vars_to_dims.get(variable.name) or [None] * angles.ndim
    labels = [
        pd.Index(model.coords.get(dim) or range(size))
        for dim, size in zip(dims, angles.shape, strict=True)
    ]
    targets, replicate, attributes = targets_of(own.kernel, at, ahead, labels[-1])
    if targets.own and (marginal is not None or origin is not None):
        raise ValueError("marginal= and origin= are for new points: give at= or ahead= too.")
    there = own.replace(
        marginal=own.marginal if marginal is None else as_marginal(marginal),
        origin=own.origin if origin is None else as_float(origin),
    )

    used = set(ancestors([*own.tensors(), *there.tensors()], blockers=model.free_RVs))
    parameters = [rv for rv in model.free_RVs if rv in used]
    values, periods = _draws(idata, model, parameters), there.marginal.periods()
    shapes = _batch_shapes(there, parameters, values[0])
    if not targets.own:
        _require_known_marginal(own, there, shapes)
    count = int(np.prod([len(points) for points in targets.points]))
    _require_fitting([*shapes.values(), periods.shape], (*angles.shape[:-1], count))
    varying = {t: len(shape) - 1 for t, shape in shapes.items() if shape and shape[-1] > 1}
    source = _HandWritten(
        own, observed, targets.points, there, parameters, {} if periods.ndim else varying
    )

    def from_radians(found: np.ndarray, length: bool) -> np.ndarray:
        return np.where(np.isnan(periods) | length, found, wrap_positive(found, periods))

    replicates = {}
    for k, dim in enumerate(dims[:-1]):
        plain = replicate if len(dims) == 2 else f"{replicate}_{k}"
        replicates[plain if dim is None or dim in targets.axes else dim] = labels[k]
    attributes = {"units": "radians"} | attributes
    display = Display(
        replicates, targets, angles, np.array(True), periods, from_radians, attributes
    )
    request = Request(prob=prob, draws=draws, joint=joint, random_seed=random_seed)
    return tiles.predict_tiles([Member(1.0, source, values)], display, request, None)
