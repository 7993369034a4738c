"""Kriging, forecasts and imputation from the posterior of a hand-written model."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.pymc_internals import in_values
from circopula.distributions.component import as_float
from circopula.distributions.joint import Joint
from circopula.distributions.kernels import Kernel
from circopula.distributions.kernels.base import UnknownTargetError
from circopula.distributions.marginals import Marginal
from circopula.distributions.marginals.columns import as_marginal
from circopula.distributions.numerics.angles import wrap_positive
from circopula.models.data.layouts import Targets
from circopula.models.prediction import tiles
from circopula.models.prediction.kernel_targets import Located, targets_of
from circopula.models.prediction.sampled import Sampled
from circopula.models.prediction.tiles import Display, Graphs, Member, Request
from circopula.models.runtime.parallel import PredictionSeed, seed_for


class _HandWritten(NamedTuple):
    """A hand-written model as a `tiles.Source`."""

    joint: Joint
    observed: Tensor
    points: list[np.ndarray]
    at_targets: Joint
    parameters: list[Tensor]
    target_axes: dict[Tensor, int]
    """The tensors of `at_targets` that have a value for each target, and on which axis."""

    @property
    def kernel(self) -> Kernel:
        return self.joint.kernel

    def narrowed(self, columns: slice, flat: np.ndarray) -> "_HandWritten":
        def narrow(tensor: Tensor) -> Tensor:
            if tensor not in self.target_axes:
                return tensor
            leading_axes = [slice(None)] * self.target_axes[tensor]
            return tensor[*leading_axes, flat]

        points = [*self.points[:-1], self.points[-1][columns]]
        at_targets = self.at_targets.map_tensors(narrow)
        return self._replace(points=points, at_targets=at_targets, target_axes={})

    def graphs(self) -> Graphs:
        targets = tiles.kernel_points(self.points)
        return Graphs(self.joint, self.observed, targets, self.at_targets, self.parameters, {})


def _batch_shapes(
    joint: Joint, parameters: list[Tensor], draw: Sequence[np.ndarray]
) -> dict[Tensor, tuple[int, ...]]:
    """The shape in which the origin, and each parameter of the marginal, meets the angles."""
    core_ndims = {} if joint.origin is None else {joint.origin: 0}
    if not joint.marginal.periods().ndim:  # a column's parameters never reach the last axis
        core_ndims |= {tensor: domain.core_ndim for tensor, domain in joint.marginal.declared()}
    values = Function(parameters, list(core_ndims)).bind()(*draw)
    return {
        tensor: np.shape(value)[: tensor.ndim - core_ndim]
        for (tensor, core_ndim), value in zip(core_ndims.items(), values, strict=True)
    }


def _require_known_marginal(
    joint: Joint, at_targets: Joint, shapes: dict[Tensor, tuple[int, ...]]
) -> None:
    """Raise if the targets would take a marginal or origin that varies over the observed points.

    It says nothing of new points, even if they are as many.
    """
    varying = {tensor for tensor, shape in shapes.items() if shape and shape[-1] != 1}
    marginal_varies = joint.marginal.periods().ndim or varying & set(joint.marginal.tensors())
    if at_targets.marginal is joint.marginal and marginal_varies:
        raise UnknownTargetError(
            "The marginal varies from point to point. Give marginal= at the new points, built "
            "from the model's variables, such as VonMises(mu + slope * new_depths, kappa)."
        )
    if at_targets.origin is joint.origin and joint.origin in varying:
        raise UnknownTargetError(
            "The origin varies from point to point. Give origin= at the new points."
        )


def _require_broadcastable(shapes: list[tuple[int, ...]], wanted: tuple[int, ...]) -> None:
    for shape in shapes:
        pairs = zip(shape[::-1], wanted[::-1], strict=False)
        if len(shape) > len(wanted) or any(length not in (1, size) for length, size in pairs):
            raise ValueError(
                f"The marginal or the origin has the shape {shape}, which does not broadcast to "
                f"the predictions' {wanted}. The points go on the last axis."
            )


def _member(
    sampled: Sampled,
    joint: Joint,
    at_targets: Joint,
    targets: Targets,
    replicate_shape: tuple[int, ...],
) -> Member:
    """The model with its posterior draws, once its marginal is seen to suit the targets."""
    parameters = sampled.parameters_of(joint, at_targets)
    values = sampled.draws(parameters, tiles.PARAMETER_DRAWS)
    shapes = _batch_shapes(at_targets, parameters, values[0])
    if not targets.own:
        _require_known_marginal(joint, at_targets, shapes)
    periods = at_targets.marginal.periods()
    target_count = math.prod(len(points) for points in targets.points)
    _require_broadcastable([*shapes.values(), periods.shape], (*replicate_shape, target_count))

    target_axes = {}
    if not periods.ndim:  # with a marginal for each column there is one tile, and none is narrowed
        for tensor, shape in shapes.items():
            if shape and shape[-1] > 1:
                target_axes[tensor] = len(shape) - 1
    source = _HandWritten(
        joint, sampled.angles, targets.points, at_targets, parameters, target_axes
    )
    return Member(1.0, source, values)


def _replicate_axes(
    dims: Sequence[str | None], labels: Sequence[pd.Index], located: Located
) -> dict[str, pd.Index]:
    """The angles' leading axes, by the model's names where it has some that are not taken."""
    axes = {}
    for k, dim in enumerate(dims):
        if dim is None or dim in located.targets.axes:
            dim = located.replicate if len(dims) == 1 else f"{located.replicate}_{k}"
        axes[dim] = labels[k]
    return axes


def _wrapped(periods: np.ndarray, values: np.ndarray, is_length: bool) -> np.ndarray:
    """Directions in [0, period). Lengths of arcs and linear values stay as they are."""
    return np.where(np.isnan(periods) | is_length, values, wrap_positive(values, periods))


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
    random_seed: PredictionSeed = "fit",
) -> xr.Dataset:
    """Krige, forecast or fill in gaps from the posterior of a hand-written model, in radians.

    Like `Fit.predict`, it mixes the conditional distributions at up to 500 evenly spaced
    posterior draws.

    Args:
        idata: From `circopula.sample` or `pm.sample`.
        at: New sites or times in the kernel's terms: positions from 0 for `AR1`, and a pair
            (times, sites) for `Separable`. With neither this nor `ahead`, the gaps are filled in.
        prob: The probability of the equal-tailed arc.
        ahead: Forecast this many steps beyond the last time. If the times are uneven, a step has
            their median spacing.
        model: By default the one whose `with` block this is.
        var_name: Which observed `CircularCopula`, if there are several.
        marginal: The marginal at the new points, built from the model's variables. It is needed
            if the model's own varies from point to point.
        origin: The same for the origin.
        draws: How many predictive draws; by default 1,000, or fewer to keep them within 80 MB.
        joint: Draw whole fields or paths, not each point on its own. Set it to study a quantity
            that depends on several points.
        random_seed: Of the draws; by default derived from the posterior. The median and the arc
            are exact, and do not depend on it.

    Returns:
        A dataset with `median`, `lower`, `upper`, `arc_length` (anticlockwise from `lower`) and
        `draws`.

    Examples:
        >>> with pm.Model():
        ...     kernel = cc.AR1(pm.Uniform("rho", 0.7, 0.9))
        ...     y = cc.CircularCopula("y", cc.VonMises(1.0, 4.0), kernel, observed=[1.2, 1.6, 2.0])
        ...     idata = cc.sample(20, tune=20, chains=1, compile=False, random_seed=0)
        ...     forecast = cc.predict(idata, ahead=2, draws=10)
        >>> first, second = forecast["median"].values.ravel()
        >>> bool(2.0 > first > second > 1.0)  # from the last angle back towards the mean
        True
    """
    sampled = Sampled.of(idata, model, var_name)
    at_observed = sampled.in_values(sampled.joint)
    angles = evaluate(sampled.angles)[0]
    dims = sampled.model.named_vars_to_dims.get(sampled.variable.name) or [None] * angles.ndim
    labels = [
        pd.Index(sampled.model.coords.get(dim) or range(size))
        for dim, size in zip(dims, angles.shape, strict=True)
    ]
    located = targets_of(at_observed.kernel, at, ahead, labels[-1])

    if located.targets.own and (marginal is not None or origin is not None):
        raise ValueError("marginal= and origin= are for new points: give at= or ahead= too.")
    at_targets = at_observed
    if marginal is not None:
        at_targets = at_targets.replace(marginal=sampled.in_values(as_marginal(marginal)))
    if origin is not None:
        at_targets = at_targets.replace(origin=in_values(sampled.plain, [as_float(origin)])[0])
    member = _member(sampled, at_observed, at_targets, located.targets, angles.shape[:-1])

    periods = at_targets.marginal.periods()
    display = Display(
        replicates=_replicate_axes(dims[:-1], labels[:-1], located),
        targets=located.targets,
        angles=angles,
        known=np.array(True),
        periods=periods,
        from_radians=partial(_wrapped, periods),
        attributes={"units": "radians"} | located.attributes,
    )
    seed = seed_for(random_seed, [angles, *member.values[0]])
    request = Request(prob=prob, draws=draws, joint=joint, random_seed=seed)
    return tiles.predict_tiles([member], display, request, None)
