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
    own = kernel.own_points()[:, 0]
    if ahead is not None:
        if at is not None or not isinstance(ahead, int | np.integer) or ahead < 1:
            raise ValueError("Give either the times or ahead=, a whole number of steps from 1 up.")
        step = np.median(np.diff(np.unique(own))) if own.size > 1 else 1.0
        at = own.max() + step * np.arange(1, ahead + 1)
    elif at is not None and np.ndim(at) == 0:
        raise ValueError(f"For {at} steps beyond the end use ahead={at}; for times, a list.")
    times = np.asarray(own if at is None else at)
    if times.dtype.kind not in "iuf" or times.size != len(times):
        raise ValueError("The times must be a list of numbers, on the scale of the kernel's own.")
    if not times.size:
        raise ValueError("There are no points to predict at.")
    points = kernel.locate(times)
    return pd.Index(points[:, 0].astype(int if isinstance(kernel, Positional) else float)), points


def _sites(kernel: Kernel, at: Values | None) -> tuple[Targets, dict[str, object]]:
    own, lonlat = kernel.own_points(), isinstance(kernel, Stationary) and kernel.globe is not None
    if at is None:  # on a globe the kernel keeps no longitudes and latitudes
        coords = {} if lonlat else Sites.of(own, lonlat).as_coords()
        return Targets({"site": pd.RangeIndex(len(own))}, [own], True, coords), {}
    count = 2 if lonlat else own.shape[1]
    if not np.size(at):
        raise ValueError("There are no points to predict at.")
    sites = Sites.of([at] if count > 1 and np.shape(at) == (count,) else at, lonlat)
    targets = Targets(
        {"site": sites.labels}, [kernel.locate(sites.points)], False, sites.as_coords()
    )
    return targets, {"lonlat": 1} if lonlat else {}


def targets_of(kernel: Kernel, at: Values | None, ahead: int | None, labels: pd.Index) -> Located:
    """Named as by the ready models. `labels` are those of the angles' last axis."""
    if isinstance(kernel, Separable):
        when, where = at if isinstance(at, tuple) else (None, at)
        times, points = _times(kernel.time, when, ahead)
        space, attributes = _sites(kernel.space, where)
        own = space.own and when is None and ahead is None
        both = Targets({"time": times} | space.axes, [points, *space.points], own, space.coords)
        return Located(both, "replicate", attributes)
    own = at is None and ahead is None
    if isinstance(kernel, Positional | Markov):
        times, points = _times(kernel, at, ahead)
        named = own and not labels.equals(pd.RangeIndex(len(labels)))
        axis, replicate = (
            ("variable", "replicate") if isinstance(kernel, Unstructured) else ("time", "series")
        )
        return Located(Targets({axis: labels if named else times}, [points], own), replicate, {})
    if ahead is not None:
        raise ValueError(
            f"{type(kernel).__name__} has no steps to forecast by. Give the new points as at=."
        )
    targets, attributes = _sites(kernel, at)
    if own:
        targets.axes["site"] = labels
    return Located(targets, "replicate", attributes)
