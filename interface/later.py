"""Later readings for a backtest: read as the fitted ones were, and laid on the fit's axes.

`Fit.backtest` imports this module, so this one must not import `Fit` or any model class.
"""

from os import PathLike
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from circopula.gridding import each_variable
from circopula.models.data.design import GROUP
from circopula.models.data.sites import Sites
from circopula.models.data.times import as_times, on_clock
from circopula.models.data.values import Arguments, Values, given
from circopula.models.estimation.result import Result
from circopula.models.findings import warn
from circopula.models.linked.recipe import Recipe
from circopula.models.prediction.continuation import time_axis
from circopula.reading import Observations, Source, read_observations, read_table
from circopula.reading.sources import ForFit
from circopula.reading.tables.table import Table

OPENING_OPTIONS = ("decimal", "encoding", "sheet", "where")


class Fitted(Protocol):
    """What this module needs of a `Fit`."""

    result: Result
    model: Any
    metadata: dict[str, Any]


def _recipe(fit: Fitted) -> Recipe | None:
    """The description of a linked model's variables; None for any other model."""
    return getattr(fit.model, "recipe", None)


def _fitted_columns(fit: Fitted, table: Table, options: Arguments) -> Arguments:
    """The columns of a long table that have the times, angles and groups, as the fit names them.

    None leaves a column to the defaults of the table's format.
    """
    metadata = fit.metadata
    times = metadata.get("time_columns", ["time"])
    columns: Arguments = {
        "time": times if all(name in table for name in times) else None,
        "angle": metadata.get("label"),
        "group": metadata.get("group"),
    }
    has_only_components = table.defaults.components and metadata.get("label", "") not in table
    if "u" in options or "track" in options or has_only_components:
        columns["angle"] = None  # the reader makes the angles
    recipe = _recipe(fit)
    if recipe and not metadata.get("reading"):  # no table was read: the model named its variables
        columns |= {"angle": recipe.angles, "linear": recipe.speeds}
    return columns


def _observations(fit: Fitted, source: Source, changes: Arguments) -> Observations:
    """Read a source with the options of the fit's own reading, and these changes to them."""
    spec, metadata = fit.result.spec, fit.metadata
    units = spec.angles.units.name
    options = metadata.get("reading", {}) | given(changes)
    has_dates = isinstance(time_axis(spec.angles.layout).labels, pd.DatetimeIndex)
    table = read_table(ForFit(source, has_dates), **given(options, *OPENING_OPTIONS))

    as_fitted: Arguments = {
        "units": units,
        "convention": metadata.get("convention"),
        "direction": metadata.get("direction"),
    }
    if not options.get("wide"):
        as_fitted |= _fitted_columns(fit, table, options)
    sites = spec.angles.layout.sites
    if sites is not None:
        keywords = ("lon", "lat") if sites.lonlat else ("x", "y")
        as_fitted |= dict(zip(keywords, sites.frame, strict=False))
    covariates = [name for name in spec.covariates.design.columns if name != GROUP]
    options["covariates"] = [name for name in covariates if name in table]
    observations = read_observations(ForFit(source, has_dates, table), **as_fitted | options)

    if observations.time is None and metadata.get("time_columns"):
        needed = ", ".join(metadata["time_columns"])
        raise ValueError(f"The later readings need the column {needed}.")
    if observations.units != units:
        raise ValueError(f"The fit is in {units}, so the later readings must be.")
    return observations


def _site_of_rows(observations: Observations, sites: Sites) -> np.ndarray:
    """Each row's position among the fit's sites, or −1 if it is at none of them."""
    distinct = sites.frame.reset_index(drop=True).drop_duplicates()
    places = pd.MultiIndex.from_frame(observations.frame[list(observations.coords)])
    matches = pd.MultiIndex.from_frame(distinct).get_indexer(places)
    positions = np.where(matches >= 0, distinct.index.to_numpy()[matches], -1)
    if (positions < 0).all():
        raise ValueError("None of the later readings is at one of the fit's sites.")
    if elsewhere := int((positions < 0).sum()):
        warn(f"{elsewhere:,} later readings are at sites that the fit lacks, and were left out.")
    return positions


def _time_of_rows(fit: Fitted, observations: Observations) -> np.ndarray:
    """Each row's time on the fit's clock. Rows without one continue the fit, a step each."""
    frame = observations.frame
    if observations.time:
        times = frame[observations.time]
        zone = fit.metadata.get("time_zone")
        if observations.time_zone and zone:
            times = on_clock(times.dt.tz_localize(observations.time_zone), zone)
        return as_times(times).to_numpy()
    if observations.group:
        steps = frame.groupby(observations.group).cumcount().to_numpy()
    else:
        steps = np.arange(len(frame))
    axis = time_axis(fit.result.spec.angles.layout)
    return axis.after(axis.labels[-1], steps + 1).to_numpy()


def _rows_on_grid(fit: Fitted, observations: Observations) -> xr.DataArray:
    """For each (replicate, time, site) of the later readings, its row of their frame, or −1."""
    layout, frame = fit.result.spec.angles.layout, observations.frame
    labels_of_rows = {}
    is_kept = np.ones(len(frame), bool)
    groups_are_stations = layout.sites is not None and layout.single
    if observations.group and not groups_are_stations:
        labels_of_rows[layout.replicate_axis] = frame[observations.group].to_numpy()
    labels_of_rows["time"] = _time_of_rows(fit, observations)
    time = time_axis(layout)
    if observations.time and time.lattice:
        # A file may have rows for other instruments between the angles.
        is_on_a_step = time.points(pd.Index(labels_of_rows["time"]))[:, 0] % 1 == 0
        is_kept = is_on_a_step | frame[observations.angles[0]].notna().to_numpy()
    if layout.sites is not None:
        positions = _site_of_rows(observations, layout.sites)
        labels_of_rows["site"] = layout.axes["site"].to_numpy()[positions]
        is_kept = is_kept & (positions >= 0)

    codes, coords = {}, {}
    for axis, labels in labels_of_rows.items():
        codes[axis], coords[axis] = pd.factorize(labels[is_kept], sort=axis == "time")
    rows = np.full([len(labels) for labels in coords.values()], -1)
    rows[tuple(codes.values())] = np.flatnonzero(is_kept)
    return xr.DataArray(rows, coords, list(coords))


def from_table(
    fit: Fitted, source: Source, options: Arguments
) -> tuple[xr.DataArray, pd.DataFrame | None]:
    """The readings of a file or a table on the fit's axes, and a row of covariates for each.

    `options` are those of `circopula.read`, where they differ from the fit's own.
    """
    observations = _observations(fit, source, options)
    frame = observations.frame.reset_index(drop=True)
    rows = _rows_on_grid(fit, observations)
    variables = each_variable(observations, rows)
    if _recipe(fit):
        readings = xr.Dataset(variables).to_dataarray("variable")
    else:
        readings = variables[observations.angles[0]]
    if not observations.covariates:
        return readings, None
    return readings, frame[list(observations.covariates)].reindex(rows.data.ravel())


def _needs_reading(fit: Fitted, source: Values) -> bool:
    """Whether the source is a file, or a table like the one that `circopula.fit` read."""
    if not isinstance(source, pd.DataFrame):
        return isinstance(source, str | PathLike | xr.Dataset)
    axes = fit.model.axes
    columns_are_series = set(map(str, source)) <= set(map(str, axes.get("series", [])))
    columns_are_variables = "variable" in axes and isinstance(source.index, pd.DatetimeIndex)
    return "source" in fit.metadata and not (columns_are_series or columns_are_variables)


def later_readings(fit: Fitted, source: Any) -> tuple[Values, pd.DataFrame | None]:
    """The readings and covariates in what `Fit.backtest` was given. Arrays pass as they are."""
    if _needs_reading(fit, source):
        return from_table(fit, source, {})
    return source, None
