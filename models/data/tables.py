"""The caller's lists, frames and arrays as tables with labelled axes."""

from collections.abc import Sequence
from typing import NamedTuple, TypeGuard, cast
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.observed import as_array
from circopula.models.data.labels import labels_or_positions, plain_labels
from circopula.models.data.sites import Sites
from circopula.models.data.times import as_times, has_zone, zone_of
from circopula.models.data.values import Values


class SeriesTable(NamedTuple):
    table: np.ndarray
    """(series, time), with NaN where missing."""
    series: pd.Index | None
    """Their labels, if the caller gave any."""
    times: pd.Index
    zone: ZoneInfo | None
    """The named zone that the caller's dates had."""
    single: bool
    """Whether the caller gave one bare series."""
    utc: bool
    """Whether the dates had a zone or an offset, so that `times` are in true UTC."""


def plain_table(angles: Values) -> np.ndarray | None:
    """The angles as an array, unless they carry labels or are series of unequal lengths."""
    if isinstance(angles, pd.Series | pd.DataFrame | xr.DataArray):
        return None
    is_ragged = isinstance(angles, list | tuple) and len({np.shape(row) for row in angles}) > 1
    return None if is_ragged else as_array(angles)


def _is_list_of_series(values: Values | None) -> TypeGuard[Sequence]:
    return isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) == 1


def _is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def _can_be_times(index: pd.Index | None) -> TypeGuard[pd.Index]:
    return index is not None and (pd.api.types.is_numeric_dtype(index) or _is_dated(index))


def _join_series(angles: Sequence, times: Values | None) -> SeriesTable:
    """Series of any lengths, on the union of their times. `times` is a list for each, or one."""
    times_of_each: Sequence
    if _is_list_of_series(times):
        times_of_each = times
    elif times is None:
        times_of_each = [None] * len(angles)
    else:
        times_of_each = [cast(Sequence, times)[: len(series)] for series in angles]
    parts = [arrange_series(*pair) for pair in zip(angles, times_of_each, strict=True)]
    columns = [pd.Series(part.table[0], index=part.times) for part in parts]
    frame = pd.concat(columns, axis=1, sort=True)
    zone = next((part.zone for part in parts if part.zone), None)
    utc = all(part.utc for part in parts)
    return SeriesTable(frame.to_numpy().T, None, frame.index, zone, single=False, utc=utc)


def _with_time_last(angles: Values) -> tuple[Values, pd.Index | None, pd.Index | None]:
    """The angles as (series, time) or (time,), and the labels that they carry on those two axes."""
    if isinstance(angles, xr.DataArray):
        array = angles.transpose(..., "time") if "time" in angles.dims else angles
        series = array.indexes.get(array.dims[0]) if array.ndim == 2 else None
        return array, series, array.indexes.get(array.dims[-1])
    if isinstance(angles, pd.DataFrame):
        frame = angles.T if _is_dated(angles.index) else angles
        return frame, frame.index, frame.columns
    # In a Series, whole numbers are more often row numbers left by a filter than times.
    if isinstance(angles, pd.Series) and not pd.api.types.is_integer_dtype(angles.index):
        return angles, None, angles.index
    return angles, None, None


def arrange_series(angles: Values, times: Values | None) -> SeriesTable:
    """One or several series as a table. Without `times` they take their labels, or count from 0."""
    if _is_list_of_series(angles):
        return _join_series(angles, times)
    angles, series, time_labels = _with_time_last(angles)
    if series is not None:
        series = plain_labels(series)
    table = as_array(angles)
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(
            f"angles must have the shape (series, time) or (time,), not {table.shape}."
        )
    length = table.shape[-1]
    if times is None:
        times = time_labels if _can_be_times(time_labels) else range(length)
    labels = as_times(times)
    if len(labels) != length:
        raise ValueError(f"There are {len(labels)} times for {length} angles in a series.")
    single = table.ndim == 1
    return SeriesTable(
        np.atleast_2d(table), series, labels, zone_of(times), single, has_zone(times)
    )


def axis_labels(angles: Values, ndim: int) -> list[pd.Index]:
    """The labels of each axis of a pandas or xarray object, or positions.

    Axes of length 1 are put in front, to make `ndim` in all.
    """
    shape = np.shape(angles)
    if isinstance(angles, xr.DataArray):
        indexes = [angles.indexes.get(dim) for dim in angles.dims]
    elif isinstance(angles, pd.Series | pd.DataFrame):
        indexes = list(angles.axes)
    else:
        indexes = [None] * len(shape)
    labels = [labels_or_positions(index, size) for index, size in zip(indexes, shape, strict=True)]
    return [pd.RangeIndex(1)] * (ndim - len(shape)) + labels


def _refuse_other_order(of_angles: pd.Index, of_sites: pd.Index) -> None:
    if not of_angles.equals(of_sites) and set(of_angles) == set(of_sites):
        raise ValueError("The angles and the coordinates list the sites in different orders.")


def check_nested_site_order(angles: Values, coords: Values) -> None:
    """Compare the order of the sites in two MultiIndexes, before positions take their place."""
    if isinstance(angles, pd.Series | pd.DataFrame) and isinstance(coords, pd.DataFrame):
        of_angles, of_sites = angles.axes[-1], coords.index
        if of_angles.nlevels > 1 or of_sites.nlevels > 1:
            _refuse_other_order(plain_labels(of_angles), plain_labels(of_sites))


def site_labels(angles: pd.Index, sites: Sites) -> pd.Index:
    """The angles' labels along their sites or, if those are mere positions, the coordinates'."""
    if not any(isinstance(index, pd.RangeIndex) for index in (angles, sites.labels)):
        _refuse_other_order(angles, sites.labels)
    return sites.labels if angles.equals(pd.RangeIndex(len(angles))) else angles
