"""Prediction from a ready model's result, or from a stack of them."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.kernels import Kernel
from circopula.distributions.kernels.base import UnknownTargetError
from circopula.distributions.observed import as_array
from circopula.models.data.design import row_index
from circopula.models.data.labels import labels_or_positions
from circopula.models.data.layouts import Targets
from circopula.models.data.values import Arrays, Values
from circopula.models.estimation.result import Draws, Result
from circopula.models.findings import warn
from circopula.models.prediction import tiles
from circopula.models.prediction.new_rows import NewLevels, NewRows, at_points
from circopula.models.prediction.tiles import Display, Graphs, Member, Request
from circopula.models.specification.specification import Specification

# Posterior draws in a mixture. Chosen, not measured: more steady the arcs, and cost time.
LATENT_DRAWS = 200  # where each needs new latent values
FEWEST_MEMBER_DRAWS = 50  # for a model of a stack, however light

type Stack = Sequence[tuple[float, Result]]
"""Results for the same angles, each after its weight."""


def leading_spec(stack: Stack) -> Specification:
    """The first model's specification, which gives the units and labels of all."""
    _, result = stack[0]
    return result.spec


class _Ready(NamedTuple):
    """A ready model as a `Source`. It holds no graph, so it can be sent to other processes."""

    spec: Specification
    points: list[np.ndarray]
    covariates: Arrays
    levels: NewLevels

    @property
    def kernel(self) -> Kernel:
        return self.spec.graph.joint.kernel

    def narrowed(self, columns: slice, flat: np.ndarray) -> "_Ready":
        points = [*self.points[:-1], self.points[-1][columns]]
        return self._replace(points=points, covariates=at_points(self.covariates, flat))

    def graphs(self) -> Graphs:
        graph, joint = self.spec.graph, self.spec.graph.joint
        targets = joint.kernel.locate(tiles.kernel_points(self.points))
        marginal, parameters = self.levels.marginal(self.spec, self.covariates)
        at_targets = joint.replace(marginal=marginal)
        return Graphs(joint, graph.observed, targets, at_targets, parameters, self.spec.data)


def _covariates(
    spec: Specification, targets: Targets, data: pd.DataFrame | None
) -> tuple[Arrays, np.ndarray]:
    """The design at the targets, and where it is known."""
    if not spec.covariates.design.columns or (targets.own and data is None):
        return spec.covariates.arrays()
    if data is None:
        return _carried_over(spec)
    sizes = {spec.angles.layout.replicate_axis: len(spec.angles.table)}
    sizes |= {name: len(labels) for name, labels in targets.axes.items()}
    frame = pd.DataFrame(data)
    return spec.covariates.design.arrays(frame, row_index(len(frame), sizes), allow_new=True)


def _carried_over(spec: Specification) -> tuple[Arrays, np.ndarray]:
    """Each replicate's own design, and where it is known. It must not vary within a replicate."""
    arrays, known = spec.covariates.arrays()
    constants = {}
    for name, values in arrays.items():
        usable = np.broadcast_to(known, values.shape[:2])
        first_usable = values[np.arange(len(values)), usable.argmax(axis=1)][:, None]
        if (values != first_usable)[usable].any():
            raise UnknownTargetError(
                f"Give data= with {', '.join(spec.covariates.design.columns)} at the new points."
            )
        constants[name] = first_usable
    return constants, known.any(axis=1, keepdims=True)


def _with_new_latent(spec: Specification, values: Draws) -> Draws:
    """The draws, with latent values for the angles of `spec` in place of the fitted angles'."""
    free = spec.graph.model.free_RVs
    latent = [rv.name for rv in free].index(spec.parts.copula.latent)
    draw_latent = spec.graph.joint.latent_sampler(spec.angles.radians, free)
    rng = np.random.default_rng(0)
    return [[*draw[:latent], draw_latent(draw, rng), *draw[latent + 1 :]] for draw in values]


def are_new_rows(spec: Specification, request: Request) -> bool:
    """Whether `data` alone is given, and not as the covariates of gaps to be filled in."""
    asks_otherwise = any(value is not None for value in (request.at, request.ahead, request.given))
    if request.data is None or asks_otherwise or not spec.covariates.design.columns:
        return False
    fitted_lengths = spec.angles.table.size, len(pd.DataFrame(spec.covariates.frame))
    has_fitted_length = len(pd.DataFrame(request.data)) in fitted_lengths
    fills_gaps = has_fitted_length and np.isnan(spec.angles.table).any()
    has_one_variable = not spec.angles.periods.ndim
    if has_one_variable:
        return spec.structure.independent or not fills_gaps
    if fills_gaps:
        return False
    raise ValueError(
        "With several variables, data= goes with given=, which has NaN for what to predict."
    )


def _at_new_rows(
    weight: float, spec: Specification, values: Draws, request: Request
) -> tuple[Member, Display]:
    frame = pd.DataFrame(request.data)
    rows = np.arange(len(frame))[None]
    covariates, known = spec.covariates.design.arrays(frame, rows, allow_new=True)
    labels = labels_or_positions(frame.index, len(frame))
    display = Display(
        replicates={},
        targets=Targets({"row": labels}, []),
        angles=np.full((1, 1), np.nan),
        known=known,
        periods=spec.angles.periods,
        from_radians=spec.angles.from_radians,
        attributes={"units": spec.angles.units.name},
    )
    levels = NewLevels.among(spec, covariates)
    source = NewRows(spec, covariates, len(frame), levels)
    return Member(weight, source, levels.added_to(values)), display


def _member(weight: float, result: Result, request: Request) -> tuple[Member, Display]:
    spec = result.spec
    values = result.draws(max(int(tiles.PARAMETER_DRAWS * weight), FEWEST_MEMBER_DRAWS))
    if request.new_rows or are_new_rows(spec, request):
        return _at_new_rows(weight, spec, values, request)
    if request.given is not None:
        spec = spec.with_angles(request.given)
        if spec.parts.copula.latent:
            values = _with_new_latent(spec, result.draws(LATENT_DRAWS))

    angles, layout = spec.angles, spec.angles.layout
    targets = layout.targets(request.at, request.ahead)
    covariates, known = _covariates(spec, targets, request.data)
    attributes: dict[str, object] = {"units": angles.units.name}
    if spec.arguments.get("lonlat"):
        attributes["lonlat"] = 1
    axis = layout.replicate_axis
    display = Display(
        replicates={} if layout.single else {axis: layout.axes[axis]},
        targets=targets,
        angles=angles.radians[:, layout.places],
        known=known,
        periods=angles.periods,
        from_radians=angles.from_radians,
        attributes=attributes,
    )
    levels = NewLevels.among(spec, covariates)
    source = _Ready(spec, targets.points, covariates, levels)
    return Member(weight, source, levels.added_to(values)), display


def _truth_in_radians(spec: Specification, display: Display, truth: Values) -> np.ndarray:
    """The held-out angles as (replicate, target)."""
    replicates = len(display.angles)
    total = replicates * math.prod(len(labels) for labels in display.targets.axes.values())
    angles = as_array(truth)
    if angles.size != total:
        raise ValueError(f"There are {angles.size} held-out angles for {total} predictions.")
    return spec.angles.to_radians(angles.reshape(replicates, -1))


def predict(stack: Stack, request: Request, executor: Executor | None) -> xr.Dataset:
    """See `Fit.predict`."""
    pairs = [_member(weight, result, request) for weight, result in stack]
    members, displays = zip(*pairs, strict=True)
    spec, display = leading_spec(stack), displays[0]
    empty = spec.covariates.design.empty_cells
    if empty and request.data is not None and not display.known.all():
        warn(f"There are no readings of {'; '.join(empty[:5])}, so predictions there are NaN.")
    truth = None if request.truth is None else _truth_in_radians(spec, display, request.truth)
    return tiles.predict_tiles(members, display, request, executor, truth)
