"""Forecasts of readings that are at hand, each from what was known some time before it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.copulas.base import Ahead, Windows
from circopula.distributions.numerics.angles import TURN, wrap_positive
from circopula.distributions.predictive import Conditional, Part, parts_of
from circopula.models.data.angles import Angles
from circopula.models.data.values import Arrays
from circopula.models.estimation.result import Draws, Result, spaced_draws
from circopula.models.findings import warn
from circopula.models.prediction.continuation import Joined, Later, join, time_axis
from circopula.models.prediction.labels import dataset, kinds, on_axes
from circopula.models.prediction.new_rows import at_points
from circopula.models.prediction.origins import Horizon, Origins, horizon, origins_of, windows
from circopula.models.prediction.ready import Stack, leading_spec
from circopula.models.prediction.scores import crps_of_mean
from circopula.models.prediction.tiles import Request, count_draws
from circopula.models.runtime.limits import require_memory
from circopula.models.specification.specification import Specification

# These are chosen, not measured: they balance the scores' accuracy against time and memory. Where
# the kernel allows no single pass, each forecast is made from a window, which costs more.
PARAMETER_DRAWS, WINDOWED_DRAWS = 24, 8  # of a posterior, shared out over a stack
FEWEST_MEMBER_DRAWS = 4  # for a model of a stack, however light
NODES = 256  # of a quadrature, over all parts: a concentrated marginal is steep at its antipode
FEW_NODES = 32  # the least for one part
TILE, WINDOWED_TILE = 2000, 1000  # forecasts at a time


def mean_vectors(parts: Sequence[Part], period: float, nodes: int) -> np.ndarray:
    """E exp(2πi · angle / period) under a mixture of laws, by quadrature."""
    total = np.zeros(parts[0].law.sd.shape, complex)
    for part in parts:
        scores, weights = part.law.nodes(nodes)
        vectors = np.exp(1j * TURN / period * part.inverse(scores)[0])
        total += part.weight * (weights * vectors).sum(axis=0)
    return total


class Forecaster(NamedTuple):
    """One model of a stack, on all the readings."""

    weight: float
    spec: Specification
    values: Draws
    origins: Origins
    covariates: Arrays
    one_pass: bool
    """Whether one pass of a filter gives every forecast; if not, each has a window."""
    leaps: Tensor | None = None
    """As in `Ahead`."""

    @classmethod
    def of(
        cls, weight: float, result: Result, spec: Specification, ahead: int | pd.Timedelta
    ) -> "Forecaster":
        """With the parameters of `result`, and the readings of `spec`."""
        graph = spec.graph
        origins = origins_of(time_axis(spec.angles.layout), ahead)
        one_pass = graph.joint.copula.in_one_pass(graph.joint.kernel)
        stack_draws = PARAMETER_DRAWS if one_pass else WINDOWED_DRAWS
        count = max(round(weight * stack_draws), FEWEST_MEMBER_DRAWS)
        values = spaced_draws(result.tree, [rv.name for rv in graph.model.free_RVs], count)
        covariates, _ = spec.covariates.arrays()
        return cls(weight, spec, values, origins, covariates, one_pass)

    def parts(self, times: np.ndarray) -> Iterator[Part]:
        """The laws (replicate, time × site) at these positions among the table's times."""
        angles, graph = self.spec.angles, self.spec.graph
        replicates, _, sites = np.atleast_3d(angles.table).shape
        columns = (times[:, None] * sites + np.arange(sites)).ravel()
        points = angles.layout.places[columns]
        target: Ahead | Windows
        if self.one_pass:
            target = Ahead(self.origins.last, points, self.leaps)
        else:
            present = ~np.isnan(angles.radians).reshape(replicates, -1, sites)
            kernel_times = points[::sites] // sites
            last_known = self.origins.last[kernel_times]
            target = Windows(windows(present, last_known, angles.layout.sites), points)
        marginal = graph.margins.build(at_points(self.covariates, columns))
        at_targets = graph.joint.replace(marginal=marginal)
        parameters = graph.model.free_RVs
        for part in parts_of(
            graph.joint, graph.observed, target, at_targets, parameters, self.values, self.spec.data
        ):
            yield part._replace(weight=part.weight * self.weight)


type Revision = Callable[[Forecaster], Forecaster]
"""A linked model's change to a forecaster, such as a covariate that is itself a forecast."""


def _forecasts(members: Sequence[Forecaster], times: np.ndarray, request: Request) -> Arrays:
    """The arcs, draws and mean vectors, as arrays (..., replicate, time, site) in radians."""
    angles = members[0].spec.angles
    period = float(angles.periods)
    replicates, _, sites = np.atleast_3d(angles.table).shape
    total = replicates * len(times) * sites
    draws = count_draws(request.draws, total)
    require_memory(
        32.0 * total * (draws + 8), f"{draws:,} draws of {total:,} forecasts", "Lower draws=."
    )
    tile_size = TILE if all(member.one_pass for member in members) else WINDOWED_TILE
    tile_count = min(math.ceil(total / tile_size), len(times))

    rng = np.random.default_rng(request.random_seed)
    tiles = []
    for tile_times in np.array_split(times, tile_count):
        parts = [part for member in members for part in member.parts(tile_times)]
        law = Conditional(parts, angles.periods, stacked=len(members) > 1)
        tile = law.arc(request.prob) | {"draws": law.draw(draws, rng)}
        if np.isfinite(period):
            tile["mean"] = mean_vectors(parts, period, max(NODES // len(parts), FEW_NODES))
        tiles.append(tile)

    forecasts = {}
    for name in tiles[0]:
        values = np.concatenate([tile[name] for tile in tiles], axis=-1)
        forecasts[name] = values.reshape(*values.shape[:-1], len(times), sites)
    return forecasts


def _persistence(joined: Joined, origins: Origins) -> np.ndarray:
    """The mean vectors (replicate, time, site) of the forecast by persistence.

    Each is the reading at the forecast's origin as a unit complex number, times the mean change
    over that horizon in the fitted readings. It is NaN if the origin has no reading.
    """
    angles = joined.spec.angles
    replicates, _, sites = joined.was_fitted.shape
    places = time_axis(angles.layout).places  # of the table's times among the kernel's
    last, fresh = origins.last[places], origins.fresh[places, None]

    vectors = np.exp(1j * TURN / angles.periods * angles.radians).reshape(replicates, -1, sites)
    at_origin = np.where(fresh, vectors[:, last], np.nan)

    was_fitted = np.zeros(vectors.shape, bool)  # on the kernel's times
    was_fitted[:, places] = joined.was_fitted
    both_fitted = joined.was_fitted & was_fitted[:, last] & fresh
    changes = (vectors[:, places] * at_origin.conj())[both_fitted]
    return at_origin * (changes.mean() if changes.size else 1.0)


def _mean_scores(forecasts: Arrays, was_fitted: np.ndarray, period: float) -> dict[str, object]:
    """The scores over the readings that both the model and persistence forecast.

    Readings that were fitted are left out, unless there are no others.
    """
    scored = np.isfinite(forecasts["crps"] + forecasts["persistence_crps"])
    fitted_count = int((scored & was_fitted).sum())
    in_sample = fitted_count > 0 and fitted_count == scored.sum()
    if in_sample:
        warn("The parameters were fitted to these very readings, so the scores may flatter them.")
    elif fitted_count:
        warn(
            f"{fitted_count:,} of the readings were fitted. They are forecast, but left out of the "
            "scores."
        )
        scored &= ~was_fitted
    elif not scored.any():
        warn("No reading has another at its forecast's origin, so there are no mean scores.")

    def mean(values: np.ndarray) -> float:
        return float(values[scored].mean()) if scored.any() else np.nan

    past_lower = wrap_positive(forecasts["observed"] - forecasts["lower"], period)
    return {
        "crps": mean(forecasts["crps"]),
        "persistence_crps": mean(forecasts["persistence_crps"]),
        "coverage": mean(past_lower <= forecasts["arc_length"]),
        "scored": int(scored.sum()),
        "in_sample": int(in_sample),
    }


def labelled(angles: Angles, later: Later, forecasts: Arrays) -> xr.Dataset:
    """The forecasts as a dataset in the caller's units, on the axes of the later readings."""
    layout = angles.layout
    axes, coords = {}, {}
    if not layout.single:
        axes[layout.replicate_axis] = layout.axes[layout.replicate_axis][later.replicates]
    axes["time"] = later.times
    if layout.sites is not None:
        axes["site"] = layout.axes["site"][later.sites]
        for name, (dim, values) in layout.sites.as_coords().items():
            coords[name] = dim, values[later.sites]
    variables = {}
    for name, values in forecasts.items():
        if name == "observed":
            values = later.table
        elif not name.endswith("crps"):
            values = angles.from_radians(values, name == "arc_length")
        variables[name] = on_axes(name, values, axes)
    return dataset(variables, axes, coords).assign_attrs(kinds(angles.periods, axes))


def forecast_later(
    stack: Stack, later: Later, ahead: Horizon, request: Request, revise: Revision | None = None
) -> tuple[Arrays, Joined]:
    """The forecasts (..., replicate, time, site) of the later readings, in radians.

    Also returns the first model's readings, joined with the later ones.
    """
    lead = horizon(ahead, time_axis(leading_spec(stack).angles.layout))
    all_joined = [join(result.spec, later, request.data) for _, result in stack]
    members = [
        Forecaster.of(weight, result, joined.spec, lead)
        for (weight, result), joined in zip(stack, all_joined, strict=True)
    ]
    if revise:
        members = [revise(member) for member in members]

    spec, later_positions, was_fitted = all_joined[0]
    _, has_covariates = spec.covariates.arrays()
    flat_shape = len(was_fitted), was_fitted[0].size
    has_covariates = np.broadcast_to(has_covariates, flat_shape).flat[later_positions]
    times = spec.angles.layout.axes["time"].get_indexer(later.times)
    forecasts = {}
    for name, values in _forecasts(members, times, request).items():
        wanted = values[..., later.replicates, :, :][..., later.sites]
        forecasts[name] = np.where(has_covariates, wanted, np.nan)
    return forecasts, all_joined[0]


def backtest(
    stack: Stack, later: Later, ahead: Horizon, request: Request, revise: Revision | None = None
) -> xr.Dataset:
    """See `Fit.backtest`."""
    period = float(leading_spec(stack).angles.periods)
    if np.isnan(period):
        raise ValueError("A backtest scores angles, and this fit's marginal is linear.")
    forecasts, joined = forecast_later(stack, later, ahead, request, revise)
    spec, later_positions, was_fitted = joined
    time = time_axis(spec.angles.layout)
    lead = horizon(ahead, time)

    forecasts["observed"] = spec.angles.to_radians(later.table)
    phases = forecasts["observed"] * TURN / period
    forecasts["crps"] = crps_of_mean(forecasts.pop("mean"), phases)
    persistence = _persistence(joined, origins_of(time, lead)).flat[later_positions]
    forecasts["persistence_crps"] = crps_of_mean(persistence, phases)

    attributes: dict[str, object] = {
        "prob": request.prob,
        "units": spec.angles.units.name,
        "period": float(spec.angles.units.length(period)),
        "ahead": lead if isinstance(lead, int) else str(ahead),
    }
    if spec.arguments.get("lonlat"):
        attributes["lonlat"] = 1
    attributes |= _mean_scores(forecasts, was_fitted.flat[later_positions], period)
    return labelled(spec.angles, later, forecasts).assign_attrs(attributes)
