"""Angles against time, on a cylinder cut open: lines leave at one edge and return opposite."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from numpy.typing import ArrayLike

from circopula.distributions.angles import wrap
from circopula.models.fit import Fit
from circopula.plots.style import INK, MODEL, angle_axis, angle_name, axes


def _copies(values: np.ndarray, period: float, low: float) -> tuple[np.ndarray, np.ndarray]:
    """The values by shortest steps, and the shifts by whole periods that bring them into view."""
    unwrapped, known = np.array(values, dtype=float), ~np.isnan(values)
    if not known.any():
        return unwrapped, np.empty(0)
    unwrapped[known] = np.unwrap(unwrapped[known], period=period)
    first, last = np.floor((np.array([np.nanmin(unwrapped), np.nanmax(unwrapped)]) - low) / period)
    return unwrapped, -period * np.arange(first - 1, last + 2)


def line(
    ax: Axes, x: ArrayLike, angles: ArrayLike, period: float, low: float = 0.0, **style: Any
) -> Axes:
    """Join angles by their shortest steps, showing the range from `low` up."""
    unwrapped, shifts = _copies(np.asarray(angles, dtype=float), period, low)
    for i, shift in enumerate(shifts):
        ax.plot(x, unwrapped + shift, **(style if i == 0 else style | {"label": None}))
    ax.set_ylim(low, low + period)
    return ax


def band(
    ax: Axes,
    x: ArrayLike,
    arc: xr.Dataset | Mapping[str, ArrayLike],
    period: float,
    low: float = 0.0,
    label: str | None = None,
    color: str = MODEL,
) -> Axes:
    """Draw the `median` of a prediction, and shade its arc."""
    median, lower, length = (np.asarray(arc[name]) for name in ("median", "lower", "arc_length"))
    unwrapped, shifts = _copies(median, period, low)
    start = unwrapped - length / 2 - wrap(median - lower - length / 2, period)
    for i, shift in enumerate(shifts):
        name = label if i == 0 else None
        ax.fill_between(
            x, start + shift, start + length + shift, color=color, alpha=0.2, lw=0, label=name
        )
    return line(ax, x, median, period, low, color=color, lw=1.8)


def series(
    fit: Fit,
    prediction: xr.Dataset | None = None,
    *,
    which: int = 0,
    last: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The `last` angles of the series (or site) at position `which`, with a prediction's band."""
    angles, ax = fit.result.spec.angles, axes(ax, (8, 3.4))
    if "time" not in angles.layout.axes:
        raise ValueError("A series plot needs a fit with a time axis.")
    period = float(angles.units.length(angles.periods))
    low = -period / 2 * angles.units.signed

    def one[Data: (xr.DataArray, xr.Dataset)](data: Data) -> Data:
        others = [dim for dim in data.dims if dim not in ("time", "draw")]
        return data.isel({dim: which if dim == others[-1] else 0 for dim in others})

    observed = one(angles.labelled()).isel(time=slice(-last, None))
    style = {"color": INK, "lw": 0.7, "marker": "o", "ms": 2.2, "label": "Observed"}
    line(ax, observed["time"].to_numpy(), observed, period, low, **style)
    if prediction is not None:
        label = f"Median and {prediction.attrs['prob']:.0%} arc"
        band(ax, prediction["time"].to_numpy(), one(prediction), period, low, label)
        ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    angle_axis(ax.yaxis, angles.units, period)
    if observed["time"].dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel="Time", ylabel=angle_name(fit))
    return ax
