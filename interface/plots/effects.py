"""An experiment's mean directions on the circle, over its data."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from circopula.distributions.numerics.angles import TURN
from circopula.models.data.units import Units
from circopula.models.fit import Fit
from circopula.models.prediction.cells import Chosen, readings
from circopula.plots.style import ACCENT, INK, MODEL, axes, convention_of, dial, escaped, level_name

COLOURS = (MODEL, ACCENT, "#3f8f5b", "#8a5fb0", "#c2981f", INK)
_RIM = 1.12  # the radius of the angles at no level, beyond the outermost ring
_POINTS_ON_AN_ARC = 181
_SAME_ANGLE = 1e-9  # radians: the rounding of a conversion between units


def _has_value(column: pd.Series, value: Hashable) -> np.ndarray:
    """Mark the rows that have this value, which may be the column's own or the text of one."""
    same = column.astype(str) == str(value)
    if pd.api.types.is_numeric_dtype(column):
        same |= column == pd.to_numeric(str(value), errors="coerce")
    return same.to_numpy(bool, na_value=False)


def _is_at_level(
    covariates: pd.DataFrame, names: Sequence[Hashable], level: Hashable
) -> np.ndarray:
    values = level if isinstance(level, tuple) else (level,)
    pairs = zip(names, values, strict=True)
    return np.all([_has_value(covariates[name], value) for name, value in pairs], axis=0)


def _arc_length(lower: float, upper: float, period: float) -> float:
    """Return the angle from `lower` up to `upper`. Ends that meet have gone all the way round."""
    length = (upper - lower) % period
    return period if length < _SAME_ANGLE else length


def _angle_text(value: float, units: Units) -> str:
    rounded = round(value, 1 if units.name == "degrees" else 2)
    return units.show(float(units.to_radians(rounded))).replace("-", "−")


def _estimate_text(values: np.ndarray, arc_length: float, period: float, units: Units) -> str:
    """Write an estimate and the two ends of its interval, which are `values`, for the legend."""
    estimate, lower, upper = (_angle_text(value, units) for value in values)
    if np.isnan(arc_length):
        return f"{estimate} (no interval)"
    if arc_length > period - _SAME_ANGLE:
        return "no preferred direction"
    return f"{estimate} ({lower} to {upper})"


def _draw_mean(
    ax: Axes, mean: float, lower: float, arc_length: float, radius: float, colour: Any
) -> Line2D:
    """Draw a spoke to the mean and its interval along the ring. Return the interval's line."""
    arc = lower + np.linspace(0, arc_length, _POINTS_ON_AN_ARC)
    (line,) = ax.plot(arc, np.full(arc.size, radius), color=colour, lw=3, solid_capstyle="butt")
    ax.plot([mean, mean], [0, radius], "-o", color=colour, lw=1, markevery=[1], ms=6)
    return line


def effects(
    fit: Fit,
    columns: str | Sequence[str],
    *,
    at: Chosen | None = None,
    prob: float = 0.95,
    convention: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean directions of `fit.means`, with their intervals as arcs, over the data.

    Each level has a ring, the first innermost, with its angles as dots. Angles at none of the
    levels, as between the chosen values of a number, are grey on the rim.

    Args:
        fit: With a `mean` formula, or with groups.
        columns: A factor, or several for their combinations; "group" for `groups`.
        at: Chosen values, such as `{"dose": [0, 10]}`. A number with more than ten values needs
            them.
        prob: The probability of the intervals.
        convention: "math" (anticlockwise from east) or "compass" (clockwise from north). By default
            the one that the fit's file was read with, and otherwise "math".
        ax: Polar axes to draw in, to place the plot in a figure of your own.

    Returns:
        The polar axes, whose legend has the estimates.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"dose": np.linspace(0, 2, 40), "arm": ["a", "b"] * 20})
        >>> angles = rng.vonmises(data["dose"], 8)
        >>> model = cc.TimeSeriesModel(angles, kernel="independent", mean="dose + arm", data=data)
        >>> ax = cc.plots.effects(model.fit_mle(), "arm")
    """
    means = fit.means(columns, at=at, prob=prob)
    units = fit.result.spec.angles.units
    period = float(fit.result.spec.angles.periods)
    ax = axes(ax, (6, 5.6), polar=True)
    angles, covariates = readings(fit.result.spec)
    shifts = np.arange(round(TURN / period)) * period  # an axis is drawn at both of its ends

    n_levels = len(means)
    ring_width = 0.6 / n_levels
    radii = 0.95 - ring_width * np.arange(n_levels)[::-1]
    colours: Any = COLOURS
    if n_levels > len(COLOURS):
        colours = colormaps["viridis"](np.linspace(0, 0.9, n_levels))
    # Staggered by the golden ratio, so that equal angles do not hide each other.
    stagger = min(ring_width, 0.2) * (0.25 + 0.4 * (np.arange(angles.size) * 0.618 % 1))

    def draw_dots(chosen: np.ndarray, radius: float, colour: object) -> None:
        dot_angles = np.add.outer(shifts, angles[chosen]).ravel()
        dot_radii = np.tile(radius - stagger[chosen], shifts.size)
        ax.scatter(dot_angles, dot_radii, s=11, color=colour, alpha=0.55, lw=0, zorder=2)

    handles = []
    labels = []
    at_no_level = np.ones(angles.size, bool)
    for (level, row), radius, colour in zip(means.iterrows(), radii, colours, strict=False):
        at_level = _is_at_level(covariates, means.index.names, level)
        draw_dots(at_level, radius, colour)
        at_no_level &= ~at_level
        values = row[["estimate", "lower", "upper"]].to_numpy(float)
        mean, lower, upper = units.to_radians(values)
        arc_length = _arc_length(lower, upper, period)
        for shift in shifts:
            line = _draw_mean(ax, shift + mean, shift + lower, arc_length, radius, colour)
        handles.append(line)
        text = _estimate_text(values, arc_length, period, units)
        # The space keeps Matplotlib from dropping a label that starts with an underscore.
        labels.append(escaped(f" {level_name(means.index.names, level)}: {text}"))
    if at_no_level.any():
        draw_dots(at_no_level, _RIM, "grey")

    dial(ax, units, convention_of(fit, convention))
    ax.set_ylim(0, _RIM if at_no_level.any() else 1)
    ax.set_yticks(radii, [""] * n_levels)
    ax.legend(
        handles,
        labels,
        title=f"Mean direction ({100 * prob:g}% interval)",
        loc="upper center",
        bbox_to_anchor=(0.5, -0.08),
        frameon=False,
        fontsize="small",
        alignment="left",
    )
    return ax
