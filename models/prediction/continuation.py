"""A fit's readings joined with later ones, as one specification with the same parameters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.copulas.base import copula_named
from circopula.distributions.kernels.base import UnknownTargetError
from circopula.distributions.observed import as_array
from circopula.models.data.design import Covariates, row_index
from circopula.models.data.layouts import Layout
from circopula.models.data.tables import arrange_series, axis_labels
from circopula.models.data.times import TimeAxis, as_times
from circopula.models.data.values import Values
from circopula.models.runtime.limits import require_memory
from circopula.models.specification.specification import Specification


class Later(NamedTuple):
    """Readings on a fit's axes."""

    table: np.ndarray
    """(replicate, time, site), in the caller's units; a series has one site."""
    times: pd.Index
    replicates: np.ndarray
    """Their positions among the fit's."""
    sites: np.ndarray
    """Likewise."""


def time_axis(layout: Layout) -> TimeAxis:
    if layout.time is None:
        raise ValueError("A backtest needs a fit with times. For held-out sites use score().")
    return layout.time


def _unlabelled(labels: pd.Index) -> bool:
    """Whether these are the 0, 1, 2, ... that an axis gets for want of labels."""
    return isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.step == 1


def _positions(fitted: pd.Index, later: pd.Index, what: str) -> np.ndarray:
    """Where each later label is among the fitted ones. `what` names them in messages."""
    if _unlabelled(later) or len(fitted) == len(later) == 1:
        if len(later) != len(fitted):
            raise ValueError(
                f"The fit has {len(fitted)} {what}, and the later readings {len(later)}."
            )
        return np.arange(len(fitted))
    positions = fitted.astype(str).get_indexer(later.astype(str))
    if positions.min() < 0:
        raise ValueError(f"{later[positions < 0][0]!r} is none of the fit's {what}. Leave it out.")
    if not later.is_unique:
        raise ValueError(f"The later readings name one of the {what} twice.")
    return positions


def _later_series(time: TimeAxis, readings: Values) -> tuple[np.ndarray, pd.Index, pd.Index]:
    """The table (replicate, time, 1), and the labels of its replicates and times."""
    table, labels, times, *_ = arrange_series(readings, None)
    if labels is None:
        labels = pd.RangeIndex(len(table))
    # If the fit's times are numbers such as years, so are the integers that index a Series.
    times_are_numbers = time.labels.dtype.kind in "iuf" and not _unlabelled(time.labels)
    if times_are_numbers and isinstance(readings, pd.Series) and readings.index.dtype.kind in "iu":
        times = readings.index
    return table[..., None], labels, times


def _later_fields(readings: Values) -> tuple[np.ndarray, pd.Index, pd.Index, pd.Index]:
    """The table (replicate, time, site), and the labels of its three axes."""
    if isinstance(readings, xr.DataArray) and {"time", "site"} <= set(readings.dims):
        readings = readings.transpose(..., "time", "site")
    table = as_array(readings)
    if table.ndim not in (2, 3):
        raise ValueError(f"Later readings need the shape (times, sites), not {table.shape}.")
    labels, times, site_labels = axis_labels(readings, 3)
    return table.reshape(-1, *table.shape[-2:]), labels, as_times(times), site_labels


def arrange_later(layout: Layout, readings: Values) -> Later:
    """The readings on the fit's axes. Those without times continue the series."""
    time = time_axis(layout)
    if layout.sites is None:
        table, labels, times = _later_series(time, readings)
        sites = np.zeros(1, int)
    else:
        table, labels, times, site_labels = _later_fields(readings)
        sites = _positions(layout.axes["site"], site_labels, "sites")
    if np.isinf(table).any():
        raise ValueError("Some later readings are infinite. Use NaN for those that are missing.")
    times = time.wanted(None, len(times)) if _unlabelled(times) else time.wanted(times, None)
    time.points(times)  # refuses dates for numbers, and numbers for dates
    if not times.is_unique:
        raise ValueError("The later readings repeat a time. Keep one reading for each.")
    replicates = _positions(layout.axes[layout.replicate_axis], labels, "series")
    return Later(table, times, replicates, sites)


def _constant_rows(name: str, values: pd.Series, rows: np.ndarray) -> np.ndarray:
    """(replicate, 1, site): a row for all times, of a covariate that must be constant in time.

    `rows` is (replicate, time, site), and has positions in `values`, or −1.
    """
    codes = np.append(pd.factorize(values)[0], -1)[rows]
    differs = (codes != codes.max(axis=1, keepdims=True)) & (codes >= 0)
    if differs.any():
        raise UnknownTargetError(f"Give data= with {name} at the later times.")
    return np.take_along_axis(rows, codes.argmax(axis=1, keepdims=True), axis=1)


def _joined_covariates(
    covariates: Covariates,
    data: pd.DataFrame | None,
    fitted: np.ndarray,
    later: np.ndarray,
    shape: tuple[int, int, int],
) -> Covariates:
    """The fit's covariates and those in `data`, with a row for each entry of the joined table.

    `fitted` and `later` are (replicate, time, site), and hold flat positions in that table.
    """
    design = covariates.design
    if covariates.frame is None or covariates.rows is None or not design.columns:
        return Covariates(design, None, None)
    data = pd.DataFrame(data)
    columns = {}
    for name in design.columns:
        values = covariates.frame[name].reset_index(drop=True)
        rows = np.full(shape, -1)  # each entry's position in `values`; −1 if it has none
        rows.flat[fitted] = np.broadcast_to(covariates.rows, (len(fitted), fitted[0].size)).ravel()
        if name in data:
            sizes = dict(zip(("series", "time", "site"), later.shape, strict=True))
            data_rows = row_index(len(data), sizes)
            data_rows = np.broadcast_to(data_rows, (len(later), later[0].size)).ravel()
            usable = data[name].notna().to_numpy()[data_rows]
            rows.flat[later.ravel()[usable]] = len(values) + data_rows[usable]
            values = pd.concat([values, data[name]], ignore_index=True)
        elif (rows.flat[later] < 0).any():
            rows = _constant_rows(name, values, rows)
        columns[name] = values.reindex(np.broadcast_to(rows, shape).ravel()).reset_index(drop=True)
    every_entry = np.arange(np.prod(shape)).reshape(shape[0], -1)
    return Covariates(design, pd.DataFrame(columns), every_entry)


class Joined(NamedTuple):
    spec: Specification
    """Of all the readings, with any latent variable integrated out: it would know the future."""
    later_positions: np.ndarray
    """The flat position in its table of each later reading."""
    was_fitted: np.ndarray
    """(replicate, time, site): where the fit had a reading."""


def _require_reachable(spec: Specification, times: pd.Index) -> None:
    """Raise if the kernel cannot be extended to these times, as an unstructured one cannot."""
    layout = spec.angles.layout
    time = time_axis(layout)
    points = time.points(times[times >= time.labels[0]])
    if points.size:
        kernel = spec.graph.joint.kernel
        kernel.locate(points if layout.sites is None else (points, layout.sites.points))


def join(spec: Specification, later: Later, data: pd.DataFrame | None) -> Joined:
    """The fitted and the later readings in one table. Where both have one, the later stands."""
    _require_reachable(spec, later.times)
    layout = spec.angles.layout
    time = time_axis(layout)
    all_times = replace(time, labels=time.labels.union(later.times).sort_values())
    fitted_table = np.atleast_3d(spec.angles.table)
    replicates, _, sites = fitted_table.shape
    steps = all_times.places[-1] + 1
    require_memory(
        500.0 * steps * replicates * sites,
        f"A backtest over {steps:,} steps from the fit's first time",
        "Check the later times, or fit more recent readings.",
    )

    shape = replicates, len(all_times.labels), sites
    positions = np.arange(np.prod(shape)).reshape(shape)
    fitted_positions = positions[:, all_times.labels.get_indexer(time.labels)]
    later_times = all_times.labels.get_indexer(later.times)
    later_positions = positions[np.ix_(later.replicates, later_times, later.sites)]
    table = np.full(shape, np.nan)
    table.flat[fitted_positions] = fitted_table.ravel()
    was_fitted = ~np.isnan(table)
    was_read = ~np.isnan(later.table)
    table.flat[later_positions[was_read]] = later.table[was_read]

    layout = replace(layout, axes=layout.axes | {"time": all_times.labels}, time=all_times)
    covariates = _joined_covariates(spec.covariates, data, fitted_positions, later_positions, shape)
    joined = replace(
        spec,
        angles=replace(spec.angles, table=table.reshape(*layout.sizes.values()), layout=layout),
        covariates=covariates,
        structure=replace(spec.structure, layout=layout),
        parts=spec.parts._replace(copula=copula_named(spec.parts.copula.name)),
    )
    return Joined(joined, later_positions, was_fitted)
