"""Prediction over draws of the parameters, tile by tile in bounded memory."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.copulas.base import Points
from circopula.distributions.joint import Joint
from circopula.distributions.kernels import Kernel, Separable
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.predictive import Conditional, parts_of, share_out
from circopula.models.data.layouts import Targets
from circopula.models.data.values import Arrays, Values
from circopula.models.estimation.result import Draws
from circopula.models.prediction.labels import dataset, kinds, on_axes
from circopula.models.runtime.limits import require_memory
from circopula.models.runtime.parallel import run_tasks, seeds

# These are chosen, not measured.
PARAMETER_DRAWS = 500  # in a predictive mixture: more steady the arcs, and each costs a solve
TILE = 4_000_000  # elements of the largest array that a tile needs: 32 MB
DEFAULT_DRAWS, DEFAULT_VALUES = 1000, 10_000_000  # for each target, and for all of them: 80 MB
LEAST_VALUES_PER_TARGET = 100  # even without draws, as an arc is solved for from pilot draws


class Request(NamedTuple):
    """The arguments of `Fit.predict`."""

    at: Values | None = None
    ahead: int | None = None
    data: pd.DataFrame | None = None
    given: Values | None = None
    prob: float = 0.95
    draws: int | None = None
    joint: bool = False
    random_seed: int | None = 0
    truth: Values | None = None
    """Held-out angles at the targets, whose log-density is wanted."""
    new_rows: bool = False
    """Each row of `data` is a reading at no time or site, even if it has no columns."""


class Graphs(NamedTuple):
    """Observed angles and targets, as functions of the parameters."""

    joint: Joint
    observed: Tensor
    targets: Points
    at_targets: Joint
    """`joint`, with the targets' own marginal and origin."""
    parameters: Sequence[Tensor]
    data: Arrays


class Source(Protocol):
    """A model with the points to predict at."""

    @property
    def kernel(self) -> Kernel: ...

    def narrowed(self, columns: slice, flat: np.ndarray) -> "Source":
        """This source at some `columns` of the last axis, whose targets are at `flat` among all."""

    def graphs(self) -> Graphs: ...


class Member(NamedTuple):
    """One model's share of a prediction."""

    weight: float
    source: Source
    values: Draws
    """Of the source's parameters."""


class Display(NamedTuple):
    """How a prediction is shown."""

    replicates: dict[str, pd.Index]
    """The leading axes; none for one bare series or field."""
    targets: Targets
    angles: np.ndarray
    """The observed ones, (..., point), in radians."""
    known: np.ndarray
    """Where there is anything to predict from."""
    periods: np.ndarray
    from_radians: Callable[[np.ndarray, bool], np.ndarray]
    """Converts values to the caller's units. The flag says that they are lengths of arcs."""
    attributes: dict[str, object]


def kernel_points(points: Sequence[np.ndarray]) -> Points:
    """The points of each axis as a kernel takes them: alone, or as a pair (times, sites)."""
    if len(points) == 1:
        return points[0]
    times, sites = points
    return times, sites


def count_draws(asked: int | None, targets: int) -> int:
    if asked is None:
        return int(np.clip(DEFAULT_VALUES // max(targets, 1), 1, DEFAULT_DRAWS))
    if asked < 0:
        raise ValueError(f"draws must be 0 or more, not {asked}.")
    return asked


def _predict_tile(
    members: Sequence[Member],
    prob: float,
    draws: int,
    columns: slice,
    flat: np.ndarray,
    seed: int,
    truth: np.ndarray | None,
) -> Arrays:
    """The arcs, draws and any log-densities at one tile's targets, which are on the last axis."""
    parts = []
    for weight, source, values in members:
        graphs = source.narrowed(columns, flat).graphs()
        joint, observed, targets, at_targets, parameters, data = graphs
        for part in parts_of(joint, observed, targets, at_targets, parameters, values, data):
            parts.append(part._replace(weight=part.weight * weight))
    conditional = Conditional(parts, at_targets.marginal.periods(), stacked=len(members) > 1)
    arrays = conditional.arc(prob) | {"draws": conditional.draw(draws, seed)}
    if truth is not None:
        arrays["log_density"] = conditional.logpdf(truth)
    return arrays


def _joint_draws(
    members: Sequence[Member], longest_axis: int, draws: int, random_seed: int
) -> np.ndarray:
    """Draws (draw, ..., target) of whole fields or paths, shared out over models and parameters."""
    rng = np.random.default_rng(random_seed)
    shares = share_out(draws, [member.weight for member in members])
    fields = []
    for member, share in zip(members, shares, strict=True):
        joint, observed, targets, at_targets, parameters, data = member.source.graphs()
        if not isinstance(joint.kernel, Markov) and not joint.kernel.neighbours:
            require_memory(
                100.0 * longest_axis**2,
                "Joint draws at so many points",
                "Take fewer, or use neighbours=20.",
            )
        seed, size = pt.lscalars(2)
        scores = joint.simulate(observed, targets, seed, size)
        angles = at_targets.marginal.from_scores(scores, at_targets.origin)
        simulate = Function([seed, size], [angles], parameters).load(data)
        counts = share_out(share, [1] * len(member.values))
        for values, count in zip(member.values, counts, strict=True):
            if count:
                fields.append(simulate.bind(*values)(rng.integers(2**62), count)[0])
    return rng.permutation(np.concatenate(fields))


def _tile_width(members: Sequence[Member], targets_per_column: int, draws: int) -> int:
    """How many columns of the last axis a tile takes, for its arrays to stay within `TILE`."""
    kernel = members[0].source.kernel
    if isinstance(kernel, Separable):
        kernel = kernel.space
    # The correlations that the solver needs for one column.
    if isinstance(kernel, Markov):
        correlations = 1
    elif kernel.neighbours:
        correlations = kernel.neighbours**2
    else:
        correlations = len(kernel.own_points())
    parameter_draws = sum(len(member.values) for member in members)
    values = targets_per_column * max(parameter_draws, draws, LEAST_VALUES_PER_TARGET)
    return max(TILE // max(correlations, values), 1)


def _joined(tiles: list[Arrays], positions: list[np.ndarray], points: int) -> Arrays:
    """The tiles' arrays, each put at its `positions`. The tiles are emptied, to save memory."""
    arrays = {}
    for name in list(tiles[0]):
        arrays[name] = np.empty((*tiles[0][name].shape[:-1], points))
        for tile, flat in zip(tiles, positions, strict=True):
            arrays[name][..., flat] = tile.pop(name)
    return arrays


def predict_tiles(
    members: Sequence[Member],
    display: Display,
    request: Request,
    executor: Executor | None,
    truth: np.ndarray | None = None,
) -> xr.Dataset:
    """The members' mixture at the display's targets. `truth` is in radians."""
    sizes = [len(labels) for labels in display.targets.axes.values()]
    points, column_count = math.prod(sizes), sizes[-1]
    if not points:
        raise ValueError("There are no points to predict at.")
    total = math.prod(display.angles.shape[:-1]) * points
    draws = count_draws(request.draws, total)
    require_memory(
        24.0 * total * (draws + 6), f"{draws:,} draws at {total:,} points", "Lower draws=."
    )

    pointwise_draws = 0 if request.joint else draws
    if display.periods.ndim:  # with a marginal for each column, the columns stay together
        width = column_count
    else:
        width = _tile_width(members, total // column_count, pointwise_draws)
    tile_columns = [slice(first, first + width) for first in range(0, column_count, width)]
    grid = np.arange(points).reshape(sizes)
    positions = [grid[..., columns].ravel() for columns in tile_columns]
    *tile_seeds, joint_seed = seeds(request.random_seed, len(tile_columns) + 1)
    tasks = [
        (columns, flat, seed, None if truth is None else truth[:, flat])
        for columns, flat, seed in zip(tile_columns, positions, tile_seeds, strict=True)
    ]
    predict_tile = partial(_predict_tile, members, request.prob, pointwise_draws)
    arrays = _joined(run_tasks(predict_tile, tasks, executor, "Predicting"), positions, points)

    if request.joint and draws:
        arrays["draws"] = _joint_draws(members, max(sizes), draws, joint_seed)
    if truth is not None:
        arrays["observed"] = truth
    return _labelled(display, arrays).assign_attrs({"prob": request.prob} | display.attributes)


def _with_readings(name: str, values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """A variable with each observed angle as certain, which a nugget or rounding would blur."""
    is_gap = np.isnan(angles)
    if name == "arc_length":
        return np.where(is_gap, values, 0.0)
    if name == "log_density":
        return np.where(is_gap, values, np.nan)
    return np.where(is_gap, values, angles)


def _labelled(display: Display, arrays: Arrays) -> xr.Dataset:
    """The arrays as a dataset in the caller's units. `arrays` is emptied, to save memory."""
    targets = display.targets
    axes = display.replicates | targets.axes
    variables = {}
    for name in list(arrays):
        values = arrays.pop(name)
        if targets.own and name != "observed":
            values = _with_readings(name, values, display.angles)
        if not display.known.all():
            values = np.where(display.known, values, np.nan)
        if name != "log_density":
            values = display.from_radians(values, name == "arc_length")
        variables[name] = on_axes(name, values, axes)
    return dataset(variables, axes, targets.coords).assign_attrs(kinds(display.periods, axes))
