"""Where to predict, for a bare kernel: labelled axes, and points in the kernel's own form."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.distributions.kernels import Kernel, Separable, Stationary, Unstructured
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.kernels.positions import Positional
from circopula.models.data.layouts import Targets
from circopula.models.data.sites import Sites
from circopula.models.data.values import Values


class Located(NamedTuple):
    targets: Targets
    replicate: str
    """What a ready model would call the leading axis."""
    attributes: dict[str, object]


def _times(kernel: Kernel, at: Values | None, ahead: int | None) -> tuple[pd.Index, np.ndarray]:
    """The labels and the kernel's points for the times wanted; by default, the observed ones."""
    observed = kernel.own_points()[:, 0]
    if ahead is not None:
        if at is not None or not isinstance(ahead, int | np.integer) or ahead < 1:
            raise ValueError("Give either the times or ahead=, a whole number of steps from 1 up.")
        step = np.median(np.diff(np.unique(observed))) if observed.size > 1 else 1.0
        at = observed.max() + step * np.arange(1, ahead + 1)
    elif at is not None and np.ndim(at) == 0:
        raise ValueError(f"For {at} steps beyond the end use ahead={at}; for times, a list.")
    times = np.asarray(observed if at is None else at)
    if times.dtype.kind not in "iuf" or times.size != len(times):
        raise ValueError("The times must be a list of numbers, on the scale of the kernel's own.")
    if not times.size:
        raise ValueError("There are no points to predict at.")
    points = kernel.locate(times)
    return pd.Index(points[:, 0].astype(int if isinstance(kernel, Positional) else float)), points


def _sites(kernel: Kernel, at: Values | None) -> tuple[Targets, dict[str, object]]:
    """The sites wanted, by default the observed ones, and the prediction's attributes."""
    observed = kernel.own_points()
    lonlat = isinstance(kernel, Stationary) and kernel.globe is not None
    if at is None:  # on a globe the kernel keeps no longitudes and latitudes
        coords = {} if lonlat else Sites.of(observed, lonlat).as_coords()
        axes = {"site": pd.RangeIndex(len(observed))}
        return Targets(axes, [observed], own=True, coords=coords), {}
    if not np.size(at):
        raise ValueError("There are no points to predict at.")
    dimensions = 2 if lonlat else observed.shape[1]
    is_one_site = dimensions > 1 and np.shape(at) == (dimensions,)
    sites = Sites.of([at] if is_one_site else at, lonlat)
    points = [kernel.locate(sites.points)]
    targets = Targets({"site": sites.labels}, points, own=False, coords=sites.as_coords())
    return targets, {"lonlat": 1} if lonlat else {}


def _in_space_and_time(kernel: Separable, at: Values | None, ahead: int | None) -> Located:
    when, where = at if isinstance(at, tuple) else (None, at)
    times, time_points = _times(kernel.time, when, ahead)
    space, attributes = _sites(kernel.space, where)
    targets = Targets(
        {"time": times} | space.axes,
        [time_points, *space.points],
        own=space.own and when is None and ahead is None,
        coords=space.coords,
    )
    return Located(targets, "replicate", attributes)


def _in_series(kernel: Kernel, at: Values | None, ahead: int | None, labels: pd.Index) -> Located:
    times, points = _times(kernel, at, ahead)
    fills_gaps = at is None and ahead is None
    if fills_gaps and not labels.equals(pd.RangeIndex(len(labels))):
        times = labels
    if isinstance(kernel, Unstructured):
        return Located(Targets({"variable": times}, [points], own=fills_gaps), "replicate", {})
    return Located(Targets({"time": times}, [points], own=fills_gaps), "series", {})


def targets_of(kernel: Kernel, at: Values | None, ahead: int | None, labels: pd.Index) -> Located:
    """The targets, with axes named as by the ready models. `labels` are of the angles' last."""
    if isinstance(kernel, Separable):
        return _in_space_and_time(kernel, at, ahead)
    if isinstance(kernel, Positional | Markov):
        return _in_series(kernel, at, ahead, labels)
    if ahead is not None:
        raise ValueError(
            f"{type(kernel).__name__} has no steps to forecast by. Give the new points as at=."
        )
    targets, attributes = _sites(kernel, at)
    if at is None:
        targets.axes["site"] = labels
    return Located(targets, "replicate", attributes)
