"""From a tidy table of observations to the model that suits its shape."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from circopula.models.base import CopulaModel
from circopula.models.data.times import find_lattice
from circopula.models.data.values import Arguments
from circopula.models.multivariate import MultivariateModel
from circopula.models.runtime.limits import require_memory
from circopula.models.series import TimeSeriesModel
from circopula.models.spacetime import SpaceTimeModel
from circopula.models.spatial import SpatialModel
from circopula.reading import Observations, ReadError

# All four were chosen, not measured.
BYTES_PER_CELL = 400.0  # fifty arrays of the table's size, for the model and its gradient
TOO_FEW_TIMES = 10  # up to this many show neither a regular step nor a path
MOST_REVISITS = 0.9  # share of rows at a place seen before; with more, the places are stations
LONGEST_STEP = 0.3  # a path's median step over the sd of its places; about 1.3 for a survey


class Axis(NamedTuple):
    positions: np.ndarray
    """Of each row of the frame along this axis; −1 leaves the row out."""
    labels: np.ndarray | pd.Index


class Arranged(NamedTuple):
    model_class: type[CopulaModel]
    arguments: Arguments
    """Those of the class that hold the data."""
    rows: np.ndarray
    """For each angle, its row of the frame, or −1 where there is none."""


def _on_grid(observations: Observations, axes: dict[str, Axis]) -> tuple[xr.DataArray, np.ndarray]:
    """The first angle column laid out on these axes, and the frame's row for each cell."""
    shape = [len(axis.labels) for axis in axes.values()]
    sizes = " × ".join(f"{size:,} {name}" for name, size in zip(axes, shape, strict=True))
    remedy = "Fit the groups one by one, or leave out the time if every row has its own site."
    require_memory(BYTES_PER_CELL * np.prod(shape, dtype=float), f"A table of {sizes}", remedy)
    positions = np.array([axis.positions for axis in axes.values()])
    kept = np.flatnonzero((positions >= 0).all(axis=0))
    rows = np.full(shape, -1)
    rows[tuple(positions[:, kept])] = kept
    column = observations.frame[observations.angles[0]].to_numpy()
    angles = np.where(rows >= 0, column[rows], np.nan)
    coords = {name: axis.labels for name, axis in axes.items()}
    return xr.DataArray(angles, coords, list(axes)), rows


def _group_axis(observations: Observations) -> Axis:
    return Axis(*pd.factorize(observations.frame[observations.group]))


def _time_axis(observations: Observations, notes: list[str]) -> Axis:
    """The distinct times, in order.

    If angles are logged at a regular step, rows between those steps are left out.
    """
    frame = observations.frame
    times = frame[observations.time]
    with_angle = pd.Index(times[frame[observations.angles[0]].notna()]).unique().sort_values()
    if len(with_angle) > TOO_FEW_TIMES and (lattice := find_lattice(with_angle)):
        is_between = lattice.steps(with_angle[0], pd.Index(times)) % 1 > 0
        if is_between.any():
            notes.append(f"Angles come {lattice} apart, so that is the step of the series.")
            times = times[~is_between]
    labels = pd.Index(times).unique().sort_values().rename(None)
    return Axis(labels.get_indexer(frame[observations.time]), labels)


def _row_order_axis(observations: Observations) -> Axis:
    """Without a time, the rows of each group are steps 0, 1, 2 and so on."""
    if observations.group:
        steps = observations.frame.groupby(observations.group).cumcount().to_numpy()
    else:
        steps = np.arange(len(observations.frame))
    return Axis(steps, np.arange(steps.max() + 1))


def _cut_axes(observations: Observations, length: int) -> dict[str, Axis]:
    """The axes of one long column that is cut into series of this length."""
    count = len(observations.frame)
    if observations.group or observations.time or length < 2 or count % length:
        raise ReadError(
            f"--series-length excludes --group and --time, and divides the {count} rows."
        )
    series, steps = np.divmod(np.arange(count), length)
    return {"series": Axis(series, np.unique(series)), "time": Axis(steps, np.arange(length))}


def _as_series(observations: Observations, length: int | None, notes: list[str]) -> Arranged:
    axes = {}
    if observations.group:
        axes["series"] = _group_axis(observations)
    if length is not None:
        axes = _cut_axes(observations, length)
    elif observations.time:
        axes["time"] = _time_axis(observations, notes)
    else:
        axes["time"] = _row_order_axis(observations)
    angles, rows = _on_grid(observations, axes)
    return Arranged(TimeSeriesModel, {"angles": angles}, rows)


def _group_and_time(observations: Observations) -> list[str]:
    """Whichever of these two columns there are."""
    return [name for name in (observations.group, observations.time) if name]


def _are_tracks(observations: Observations) -> bool:
    """Whether the coordinates are those of movers, each in one place at a time."""
    frame, coords = observations.frame, list(observations.coords)
    if not observations.time or frame.duplicated(_group_and_time(observations)).any():
        return False
    if frame.duplicated(coords).mean() > MOST_REVISITS:
        return False
    if observations.group:
        places_visited = frame.groupby(observations.group)[coords].nunique().max(axis=1)
        return places_visited.median() > 1
    # Without labels, only short steps tell a track from a survey of scattered sites.
    path = frame.sort_values(observations.time)[coords].to_numpy(dtype=float)
    if len(path) <= TOO_FEW_TIMES:
        return False
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    return np.median(steps) < LONGEST_STEP * np.linalg.norm(path.std(axis=0))


def _groups_are_stations(observations: Observations) -> bool:
    """Whether each group stays at one place throughout, and there are several places."""
    if not observations.group or not observations.time:
        return False
    coords = list(observations.coords)
    stations = observations.frame[[observations.group, *coords]].drop_duplicates()
    names = stations[observations.group]
    return names.is_unique and names.notna().all() and len(stations.drop_duplicates(coords)) > 1


def _sites(observations: Observations, are_stations: bool) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's site, numbered from 0, and the sites' coordinates.

    A place that is measured twice at one time counts as two sites. Stations label their sites.
    """
    frame, coords = observations.frame, list(observations.coords)
    columns = [*coords, observations.group] if are_stations else coords
    repeat = frame.groupby([*coords, *_group_and_time(observations)]).cumcount()
    site_of_rows = frame.groupby([*columns, repeat], sort=False).ngroup().to_numpy()
    _, first_rows = np.unique(site_of_rows, return_index=True)
    sites = frame[columns].iloc[first_rows].reset_index(drop=True)
    if are_stations:
        names = pd.Index(sites.pop(observations.group).to_numpy())
        if names.is_unique:
            sites.index = names
    return site_of_rows, sites


def _as_fields(observations: Observations, notes: list[str]) -> Arranged:
    are_stations = _groups_are_stations(observations)
    site_of_rows, sites = _sites(observations, are_stations)
    axes = {}
    if are_stations:
        notes.append("Each group stays at one place, so the groups are the sites of one network.")
    elif observations.group:
        axes["replicate"] = _group_axis(observations)
    if observations.time and observations.frame[observations.time].nunique() > 1:
        axes["time"] = _time_axis(observations, notes)
    axes["site"] = Axis(site_of_rows, sites.index)
    angles, rows = _on_grid(observations, axes)
    arguments = {"angles": angles, "coords": sites, "lonlat": observations.lonlat}
    if sites.duplicated().any():
        notes.append("Some sites are repeated, so the model has a nugget.")
        arguments["nugget"] = True
    return Arranged(SpaceTimeModel if "time" in axes else SpatialModel, arguments, rows)


def arrange(observations: Observations, series_length: int | None, notes: list[str]) -> Arranged:
    """Lay out the first angle: as a field if it has fixed sites, and otherwise as series.

    What had to be decided is added to `notes`.
    """
    if not observations.coords:
        return _as_series(observations, series_length, notes)
    if series_length is not None:
        raise ReadError("--series-length is for series, not for sites.")
    if _are_tracks(observations):
        notes.append("The positions move with time, so each track is a series and they are unused.")
        return _as_series(observations, None, notes)
    return _as_fields(observations, notes)


def in_columns(observations: Observations, series_length: int | None, notes: list[str]) -> Arranged:
    """Lay out several variables as the columns of independent rows."""
    if series_length is not None:
        raise ReadError("--series-length is for one variable, not for several.")
    if observations.coords or observations.time or observations.group:
        notes.append("With several variables, rows are independent: times and sites are unused.")
    columns = observations.frame[[*observations.angles, *observations.linear]]
    return Arranged(MultivariateModel, {"angles": columns}, np.arange(len(columns)))
