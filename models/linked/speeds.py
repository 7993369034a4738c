"""A speed given its direction: log scale and log shape are short Fourier series."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.copulas.base import SEQUENTIAL, Ahead
from circopula.distributions.marginals import Marginal
from circopula.distributions.numerics.angles import TURN
from circopula.models.estimation.result import Result
from circopula.models.linked.harmonics import Counts, counts_in, waves_at
from circopula.models.linked.links import Link
from circopula.models.linked.trends import GRID_DIRECTIONS

# Values that go through a marginal at a time. Chosen, not measured: each temporary array is 8 MB.
BATCH_SIZE = 1_000_000


class _ScoreFunctions(NamedTuple):
    """Both take a shape and a scale before their values."""

    from_speeds: Function
    """Gives the normal scores and the log-densities."""
    to_speeds: Function


@dataclass(frozen=True, eq=False)
class Speed(Link):
    """A speed given its direction. Its ready model is a regression on the waves of `harmonics`."""

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_functions"}

    def response(self, values: xr.DataArray, leading: xr.DataArray) -> xr.DataArray:
        if "calm" in self.result.spec.graph.declared.roles:
            return values
        # A fit that has seen no calm takes one for its lightest wind.
        return values.where(values != 0, np.nanmin(self.result.spec.angles.table))

    def covariates(self, leading: xr.DataArray) -> pd.DataFrame | None:
        columns = self.result.spec.covariates.design.columns
        return waves_at(self.leader, leading, columns) if columns else None

    def harmonics(self, predictor: str = "mean") -> Counts:
        """How many the scale has ("mean"), or the shape ("concentration")."""
        predictors = self.result.spec.covariates.design.predictors
        columns_of = {formula.name: formula.columns for formula in predictors}
        return counts_in(columns_of.get(predictor, []))

    def shape_and_scale(self, leading: xr.DataArray, draw: list[np.ndarray]) -> np.ndarray:
        """Both (2, ...) at each value of `leading`, for this draw of the parameters."""
        spec, frame = self.result.spec, self.covariates(leading)
        rows = np.arange(leading.size)[None]
        arrays = {} if frame is None else spec.covariates.design.arrays(frame, rows)[0]
        marginal = spec.graph.margins.build(arrays)
        function = Function(spec.graph.model.free_RVs, [marginal.shape, marginal.scale])
        both = [np.broadcast_to(values, rows.shape) for values in function.bind()(*draw)]
        return np.array(both).reshape(2, *leading.shape)

    def moving(self, leading: xr.DataArray, draw: list[np.ndarray]) -> Marginal:
        """The law of the speeds above zero, at each value of `leading`."""
        family = self.result.spec.graph.joint.marginal.moving_family()
        return family(*self.shape_and_scale(leading, draw))

    @cached_property
    def _tabulated_effects(self) -> np.ndarray:
        """The factors (2, direction + 1) by which a direction changes the shape and the scale.

        The last column is for an unknown direction, and is 1.
        """
        grid = np.arange(GRID_DIRECTIONS) * self.leader.angles.period_in_units / GRID_DIRECTIONS
        laws = self.shape_and_scale(
            xr.DataArray(np.append(grid, np.nan)), self.result.typical_draw()
        )
        return laws / laws[:, -1:]

    def _effects_of(self, directions: np.ndarray) -> np.ndarray:
        """The factors (2, ...) on the shape and the scale, at the nearest tabulated direction."""
        places = (
            np.rint(self.leader.phases(directions) * (GRID_DIRECTIONS / TURN)) % GRID_DIRECTIONS
        )
        return self._tabulated_effects[:, np.nan_to_num(places, nan=GRID_DIRECTIONS).astype(int)]

    def _law_without_direction(self, like: xr.DataArray) -> np.ndarray:
        """The shape and scale (2, ..., 1) at the times of `like`, for an unknown direction."""
        return self.shape_and_scale(like * np.nan, self.result.typical_draw())[..., None]

    @cached_property
    def _functions(self) -> _ScoreFunctions:
        graph = self.result.spec.graph
        shape, scale, values = pt.matrices(3)
        marginal = graph.joint.marginal.replace(shape=shape, scale=scale)
        inputs, parameters = [shape, scale, values], graph.model.free_RVs
        return _ScoreFunctions(
            from_speeds=Function(inputs, marginal.transform(values), parameters),
            to_speeds=Function(inputs, [marginal.from_scores(values)], parameters),
        )

    def _in_batches(self, function: Function, law: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The function's outputs (output, ...) for a shape and scale (2, ...) and values (...)."""
        bound = function.bind(*self.result.typical_draw())
        columns = [array.reshape(-1, 1) for array in np.broadcast_arrays(*law, values)]
        batches = [
            bound(*(column[first : first + BATCH_SIZE] for column in columns))
            for first in range(0, len(columns[0]), BATCH_SIZE)
        ]
        shape = np.broadcast_shapes(law.shape[1:], values.shape)
        return np.concatenate(batches, axis=1).reshape(-1, *shape)

    def values(self, responses: np.ndarray, stated: xr.DataArray, drawn: np.ndarray) -> np.ndarray:
        """Move each speed from the stated direction's law to the drawn one's, at the same score."""
        base = self._law_without_direction(stated)
        stated_law = base * self._effects_of(stated.to_numpy()[..., None])
        drawn_law = base * self._effects_of(drawn)
        scores, _ = self._in_batches(self._functions.from_speeds, stated_law, responses)
        (speeds,) = self._in_batches(self._functions.to_speeds, drawn_law, scores)
        return np.where(np.isnan(responses), np.nan, speeds)

    def paired(self, speeds: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Reorder untied draws (..., draw), so that the faster go with the windier directions.

        Near a reading all the drawn directions are alike, and little changes. Far from any, the
        pairs come close to this law.
        """
        _, on_scale = self._effects_of(drawn)
        ranks = (speeds * on_scale).argsort(axis=-1).argsort(axis=-1)
        return np.take_along_axis(np.sort(speeds, axis=-1), ranks, axis=-1)

    def log_density(self, speeds: xr.DataArray, drawn: np.ndarray) -> np.ndarray:
        """The log-density of each speed (...), given each of its directions (..., draw)."""
        law = self._law_without_direction(speeds) * self._effects_of(drawn)
        values = self.response(speeds, speeds).to_numpy()[..., None]
        _, log_densities = self._in_batches(self._functions.from_speeds, law, values)
        return log_densities


def expected_scores(result: Result, origins: np.ndarray | None = None) -> np.ndarray:
    """The speeds' normal scores (replicate, point) or, where one is missing, its forecast.

    With `origins`, one for each point, they are all forecasts from there.
    """
    spec, graph = result.spec, result.spec.graph
    joint, speeds = graph.joint, graph.observed
    if origins is not None:
        scores = joint.law(speeds, Ahead(origins))[0]
    else:
        forecasts = joint.law(speeds, SEQUENTIAL)[0]
        scores = pt.switch(pt.isnan(speeds), forecasts, joint.transform(speeds)[0])
    function = Function(graph.model.free_RVs, [scores]).load(spec.data).bind()
    return function(*result.typical_draw())[0]


def pace_of(result: Result) -> xr.DataArray:
    """The `expected_scores` (series, time) of speeds, as a direction's `Series` takes them."""
    layout = result.spec.angles.layout
    _, times = layout.point_labels()
    axes = {"series": layout.axes["series"], "time": times}
    return xr.DataArray(expected_scores(result), axes, list(axes))
