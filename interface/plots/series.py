"""Angles against time, on a cylinder cut open: lines leave at one edge and return opposite."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from numpy.typing import ArrayLike

from circopula.distributions.numerics.angles import wrap, wrap_positive
from circopula.models.data.units import Units
from circopula.models.fit import Fit
from circopula.plots.style import (
    ACCENT,
    INK,
    MODEL,
    angle_axis,
    angle_name,
    axes,
    cut_opposite,
    escaped,
    lowest_angle,
    tick_label,
)


def _unwrap_with_shifts(
    values: np.ndarray, period: float, low: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values joined by shortest steps, and the shifts that bring each part into view.

    The shifts are whole periods. One more at each end serves a band that is wider than its line.
    """
    unwrapped = np.array(values, dtype=float)
    known = ~np.isnan(values)
    if not known.any():
        return unwrapped, np.empty(0)
    unwrapped[known] = np.unwrap(unwrapped[known], period=period)
    lowest_turn = np.floor((np.nanmin(unwrapped) - low) / period)
    highest_turn = np.floor((np.nanmax(unwrapped) - low) / period)
    return unwrapped, -period * np.arange(lowest_turn - 1, highest_turn + 2)


def line(
    ax: Axes, x: ArrayLike, angles: ArrayLike, period: float, low: float = 0.0, **style: Any
) -> Axes:
    """Join angles by their shortest steps, for a plot of your own.

    The line leaves at one edge and returns at the other, with no jump between them.

    Args:
        ax: The axes to draw in. Their vertical range is set to one period.
        x: The times, or other positions.
        angles: One for each position. A missing one leaves a gap.
        period: A full turn in the angles' units, such as 360; half of it for axes.
        low: The bottom of the range shown. Take `-period / 2` for angles around zero.
        **style: For Matplotlib's `plot`. Give a `color`, or each pass takes another.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib import pyplot as plt
        >>> ax = cc.plots.line(plt.figure().gca(), [0, 1, 2], [340, 355, 20], 360, color="black")
    """
    unwrapped, shifts = _unwrap_with_shifts(np.asarray(angles, dtype=float), period, low)
    for shift in shifts:
        ax.plot(x, unwrapped + shift, **style)
        style["label"] = None  # the legend needs only the first copy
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
    """Draw the median of a prediction and shade its arc, across the wrap, for a plot of your own.

    Args:
        ax: The axes to draw in. Their vertical range is set to one period.
        x: The times, or other positions.
        arc: `median`, `lower` and `arc_length` at each position, as `fit.predict` gives them for
            one series.
        period: A full turn in the angles' units, such as 360; half of it for axes.
        low: The bottom of the range shown. Take `-period / 2` for angles around zero.
        label: For a legend.
        color: Of the line and the shade, to tell several predictions apart.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib import pyplot as plt
        >>> arc = {"median": [350, 10], "lower": [330, 340], "arc_length": [40, 60]}
        >>> ax = cc.plots.band(plt.figure().gca(), [0, 1], arc, period=360, low=-180)
    """
    median, lower, length = (np.asarray(arc[name]) for name in ("median", "lower", "arc_length"))
    unwrapped, shifts = _unwrap_with_shifts(median, period, low)
    median_above_middle = wrap(median - lower - length / 2, period)
    start = unwrapped - length / 2 - median_above_middle
    for shift in shifts:
        ax.fill_between(
            x, start + shift, start + length + shift, color=color, alpha=0.2, lw=0, label=label
        )
        label = None  # the legend needs only the first copy
    return line(ax, x, median, period, low, color=color, lw=1.8)


def _one_series[Data: (xr.DataArray, xr.Dataset)](data: Data, which: int) -> Data:
    """Select the series or site at position `which`, and the first along any further dimension."""
    data = data.isel(variable=0, missing_dims="ignore")
    others = [dim for dim in data.dims if dim not in ("time", "draw")]
    return data.isel({dim: which if dim == others[-1] else 0 for dim in others})


def _format_dates(ax: Axes, times: np.ndarray | xr.DataArray) -> None:
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _horizon_text(ahead: str | int) -> str:
    if isinstance(ahead, str):
        return escaped(ahead)
    return f"{ahead} step" if ahead == 1 else f"{ahead} steps"


def series(
    fit: Fit,
    prediction: xr.Dataset | None = None,
    *,
    which: int = 0,
    last: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The last angles of a series against time, with a prediction's median and arc.

    Args:
        fit: With a time axis.
        prediction: What `fit.predict` returns, for a forecast or for gaps.
        which: The position of the series or site, where there are several.
        last: How many times to show. Fewer leave more room for a short forecast.
        ax: Axes to draw in, to place the plot in a figure of your own.

    Returns:
        The axes.

    Examples:
        >>> angles = np.random.default_rng(0).vonmises(1, 4, 40)
        >>> fit = cc.TimeSeriesModel(angles).fit_mle()
        >>> ax = cc.plots.series(fit, fit.predict(ahead=5, draws=0))
    """
    angles = fit.result.spec.angles
    ax = axes(ax, (8, 3.4))
    if "time" not in angles.layout.axes:
        raise ValueError("A series plot needs a fit with a time axis.")
    period = float(angles.units.length(angles.periods))
    low = lowest_angle(angles.units, period)
    observed = _one_series(angles.labelled(), which).isel(time=slice(-last, None))
    style = {"color": INK, "lw": 0.7, "marker": "o", "ms": 2.2, "label": "Observed"}
    line(ax, observed["time"].to_numpy(), observed, period, low, **style)
    if prediction is not None:
        label = f"Median and {prediction.attrs['prob']:.0%} arc"
        band(ax, prediction["time"].to_numpy(), _one_series(prediction, which), period, low, label)
        ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    angle_axis(ax.yaxis, angles.units, period)
    _format_dates(ax, observed["time"])
    ax.set(xlabel="Time", ylabel=angle_name(fit))
    return ax


def backtest(
    result: xr.Dataset, *, which: int = 0, last: int = 300, ax: Axes | None = None
) -> Axes:
    """The forecasts of a backtest, with the readings that followed.

    Readings outside their arc are red. The circle is cut opposite the prevailing direction.

    Args:
        result: What `fit.backtest` returns.
        which: The position of the series or site, where there are several.
        last: How many forecasts to show. Take fewer to see single ones.
        ax: Axes to draw in, to place the plot in a figure of your own.

    Returns:
        The axes.

    Examples:
        >>> angles = np.random.default_rng(0).vonmises(1, 4, 40)
        >>> fit = cc.TimeSeriesModel(angles).fit_mle()
        >>> later = np.random.default_rng(1).vonmises(1, 4, 10)
        >>> ax = cc.plots.backtest(fit.backtest(later, draws=0))
    """
    if "persistence_crps" not in result:
        raise ValueError("This plot takes what fit.backtest returns.")
    ax = axes(ax, (9, 3.6))
    period = result.attrs["period"]
    shown = _one_series(result, which).sortby("time").isel(time=slice(-last, None))
    times = shown["time"].to_numpy()
    observed = shown["observed"].to_numpy()
    low = cut_opposite(observed, period)
    horizon = _horizon_text(result.attrs["ahead"])
    label = f"{result.attrs['prob']:.0%} arc and median, {horizon} ahead"
    band(ax, times, shown, period, low, label)

    past_lower_end = wrap_positive(observed - shown["lower"].to_numpy(), period)
    outside = past_lower_end > shown["arc_length"].to_numpy()
    for chosen, color, label in (~outside, INK, "Observed"), (outside, ACCENT, "Outside the arc"):
        heights = low + wrap_positive(observed[chosen] - low, period)
        ax.scatter(times[chosen], heights, s=8, color=color, lw=0, zorder=3, label=label)

    units = Units.of(result.attrs["units"], np.zeros(1))
    angle_axis(ax.yaxis, units, period)
    ax.yaxis.set_major_formatter(lambda value, _: tick_label(value % period, units))
    _format_dates(ax, times)
    ax.legend(
        frameon=False,
        ncols=3,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        fontsize="small",
        columnspacing=0.6,
        handlelength=1,
        handletextpad=0.4,
        borderpad=0,
    )
    ax.margins(x=0.005)
    ax.set(xlabel="Time", ylabel="Angle")
    return ax
