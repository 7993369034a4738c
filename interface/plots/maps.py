"""Directions as arrows on a map."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.ticker import AutoLocator, ScalarFormatter
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from circopula.distributions.numerics.angles import TURN
from circopula.models.data.angles import Angles
from circopula.models.data.units import Units
from circopula.models.fit import Fit
from circopula.plots.style import ACCENT, INK, axes, convention_of, escaped

# The limits are chosen, not measured. They keep a map of the default size legible.
_MAX_ARROWS = 1500
_MAX_OVERLAID_ARROWS = 300  # observed ones, beyond which they would hide a prediction
_MIN_SIDE_RATIO = 0.45  # of a map's short side to its long one
_MIN_COSINE = 0.1  # of the latitude, so that a map near a pole is not stretched without bound
_MAX_TICK_INTERVALS = 7
_POINTS_PER_LETTER = 7  # in a tick's label
# Viridis without its yellow end, which is lost on white.
_SHADES = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))


class _RoomyTicks(AutoLocator):
    """Places as many ticks as their labels have room for, since coordinates can be long numbers."""

    def __call__(self) -> Any:
        ax: Any = self.axis.axes  # type: ignore[union-attr]
        width_in_points = ax.bbox.width * 72 / ax.figure.dpi
        for count in range(_MAX_TICK_INTERVALS, 0, -1):
            self.set_params(nbins=count, min_n_ticks=1)
            ticks = super().__call__()
            n_letters = max(len(f"{round(tick, 9):.12g}") for tick in ticks)
            spacing = width_in_points * (ticks[1] - ticks[0]) / np.ptp(ax.get_xlim())
            if spacing > _POINTS_PER_LETTER * (n_letters + 2):  # with two letters between labels
                break
        return ticks


def _map_axes(ax: Axes | None, points: np.ndarray, aspect: float = 1.0) -> Axes:
    """Return axes that hold the points, and are wide and tall enough for their labels.

    `aspect` is the length on the page of a unit of y, relative to a unit of x.
    """
    if points.shape[1:] != (2,):
        raise ValueError("A map needs two coordinates.")
    points = points[np.isfinite(points).all(axis=1)]
    sides = np.ptp(points, axis=0) * [1, aspect]
    sides = np.maximum(sides, _MIN_SIDE_RATIO * (sides.max() or 1))
    width, height = sides * min(5.6 / sides[0], 4.4 / sides[1])  # inches
    if ax is None:  # the compressed layout keeps the labels of a fixed shape within the figure
        ax = plt.figure(figsize=(width + 2.2, height + 1.3), layout="compressed").add_subplot()
    ax = axes(ax)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    half_sides = sides / [2, 2 * aspect]
    ax.update_datalim([middle - half_sides, middle + half_sides])
    ax.set_aspect(aspect)
    if type(ax.xaxis.get_major_locator()) is AutoLocator:  # not one that the caller chose
        ax.xaxis.set_major_locator(_RoomyTicks())
    for name, axis in ("x", ax.xaxis), ("y", ax.yaxis):
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            # An offset such as 1e6 would stand where the title goes.
            ax.ticklabel_format(axis=name, style="plain", useOffset=False)  # type: ignore[arg-type]
    return ax


def _mark_sites(ax: Axes, points: np.ndarray) -> None:
    """Draw dots that scale with the map as arrows do, so that they hide no more of a small one."""
    size = np.ptp(points, axis=0).max() / max(100, 5 * np.sqrt(len(points)))
    place: dict[str, Any] = {"units": "x", "offsets": points, "offset_transform": ax.transData}
    dots = EllipseCollection(size, size, 0, facecolor=ACCENT, zorder=3, **place)
    ax.add_collection(dots, autolim=False)


def _add_legend(ax: Axes, marker: str, size: float, label: str) -> None:
    """Explain the red marks below the axis label, which leaves the top to a title."""
    below = offset_copy(ax.transAxes, ax.figure, y=-32, units="points")  # type: ignore[arg-type]
    ax.legend(
        [Line2D([], [], color=ACCENT, marker=marker, ms=size, ls="")],
        [label],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        handletextpad=0.2,
        frameon=False,
        fontsize="small",
    )


def _arrow_length(points: np.ndarray) -> float:
    """Return about the distance between neighbours, within 2% to 8% of the map's extent."""
    extent = np.ptp(points, axis=0).max() or 1
    spacing = extent
    if len(points) > 1:
        distances, _ = KDTree(points).query(points, 2)
        to_neighbour = distances[:, 1]  # each point's nearest is itself
        spacing = np.quantile(to_neighbour, 0.7)
    return float(np.clip(0.95 * spacing, 0.02 * extent, 0.08 * extent))


def _flow_angles(angles: ArrayLike, units: str, convention: str, direction: str) -> np.ndarray:
    """Return where the flow goes, in radians anticlockwise from east."""
    if direction not in ("from", "towards"):
        raise ValueError(f'direction must be "from" or "towards", not {direction!r}.')
    radians = Units(units).to_radians(np.asarray(angles, dtype=float))
    if direction == "from":
        radians = radians + np.pi
    if convention_of(None, convention) == "compass":
        radians = np.pi / 2 - radians
    return radians


def _draw_arrows(
    ax: Axes,
    points: np.ndarray,
    angles: ArrayLike,
    arc_length: ArrayLike | None = None,
    label: str = "",
    /,
    *,
    units: str,
    convention: str,
    direction: str,
    **style: Any,
) -> None:
    """Draw arrows of one length. With `arc_length` they are coloured, and `label` names the bar."""
    radians = _flow_angles(angles, units, convention, direction)
    shown = np.flatnonzero(~np.isnan(radians))
    if not shown.size:
        raise ValueError("A map needs at least one angle that is not missing.")
    if shown.size > _MAX_ARROWS:
        shown = np.sort(np.random.default_rng(0).choice(shown, _MAX_ARROWS, replace=False))
    points, radians = points[shown], radians[shown]
    length = _arrow_length(points)
    defaults: dict[str, Any] = {
        "pivot": "middle",
        "units": "x",
        "scale": 1 / length,
        "width": length / 9,
        "headwidth": 3.5,
    }
    style = defaults | style
    vectors = *points.T, np.cos(radians), np.sin(radians)
    if arc_length is None:
        style.setdefault("color", INK)
        ax.quiver(*vectors, **style)
    else:
        style.setdefault("cmap", _SHADES)
        drawn = ax.quiver(*vectors, np.asarray(arc_length)[shown], **style)
        # An inset keeps to the height of the map, whatever its shape.
        bar = ax.inset_axes((1.03, 0, 0.035, 1))
        ax.figure.colorbar(drawn, cax=bar, label=f"{escaped(label)}\n({units})")


def arrows(
    coords: ArrayLike,
    angles: ArrayLike,
    arc_length: ArrayLike | None = None,
    *,
    units: str = "radians",
    convention: str = "math",
    direction: str = "towards",
    label: str = "Length of the arc",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Directions as arrows of one length on a map, without a fit.

    Of more than 1,500 arrows, a random 1,500 are drawn.

    Args:
        coords: The sites, with shape (site, 2), both coordinates in the same unit.
        angles: One for each site. Missing ones are left out.
        arc_length: An uncertainty for each site, in `units`, to colour the arrows by.
        units: "radians", "degrees" or "hours".
        convention: "math" (anticlockwise from east) or "compass" (clockwise from north).
        direction: "towards"; or "from", as for winds. Either way an arrow points where the flow
            goes.
        label: Of the colour bar, if `arc_length` holds something else.
        ax: Axes to draw in, such as ones that already have a coast.
        **style: For Matplotlib's `quiver`, such as `color` or `cmap`.

    Returns:
        The axes.

    Examples:
        >>> sites = [[0, 0], [1, 0], [0, 1]]
        >>> ax = cc.plots.arrows(sites, [0, 45, 90], units="degrees", convention="compass")
    """
    points = np.asarray(coords, dtype=float)
    ax = _map_axes(ax, points)
    style |= {"units": units, "convention": convention, "direction": direction}
    _draw_arrows(ax, points, angles, arc_length, label, **style)
    return ax


def _last_field[Data: (xr.DataArray, xr.Dataset)](data: Data) -> Data:
    """Select the first variable, at the last time and replicate."""
    data = data.isel(variable=0, missing_dims="ignore")
    return data.isel({dim: -1 for dim in data.dims if dim not in ("site", "draw")})


def _site_coordinates(prediction: xr.Dataset) -> np.ndarray:
    """Return the coordinates of a prediction's sites, with a row for each."""
    columns = [
        coord
        for name, coord in prediction.coords.items()
        if coord.dims == ("site",) and name != "site"
    ]
    return np.column_stack(columns)


def _overlay_observations(
    ax: Axes, angles: Angles, points: np.ndarray, options: dict[str, Any]
) -> None:
    """Draw the observations in red: as arrows if they are few, and otherwise as dots."""
    readings = _last_field(angles.labelled())
    if not 0 < readings.count() <= _MAX_OVERLAID_ARROWS:
        _mark_sites(ax, points)
        _add_legend(ax, "o", 4, "Observed sites")
        return
    length = 0.85 * _arrow_length(points)
    style: dict = {"scale": 1 / length, "width": length / 10, "color": ACCENT, "zorder": 3}
    _draw_arrows(ax, points, readings, **options | style)
    marker = "_" if angles.periods < TURN else r"$\rightarrow$"
    _add_legend(ax, marker, 13, "Last observed" if "time" in angles.layout.axes else "Observed")


def field(
    fit: Fit,
    prediction: xr.Dataset | None = None,
    *,
    convention: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A map of the observed directions, or of a prediction with the observations over it.

    A prediction's medians are coloured by the length of their arcs. The observations are then red:
    arrows for up to 300, and otherwise dots at the sites. Of several times or replicates the last
    is shown.

    Args:
        fit: With sites in two coordinates.
        prediction: What `fit.predict` returns, usually for a grid.
        convention: "math" (anticlockwise from east) or "compass" (clockwise from north). By default
            the one that the fit's file was read with, and otherwise "math".
        ax: Axes to draw in, such as ones that already have a coast.
        **style: For Matplotlib's `quiver`, such as `cmap`.

    Returns:
        The axes.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> sites = rng.uniform(size=(20, 2))
        >>> angles = rng.vonmises(1 + sites[:, 0], 20)
        >>> fit = cc.SpatialModel(angles, sites).fit_mle()
        >>> ax = cc.plots.field(fit)
        >>> ax = cc.plots.field(fit, fit.predict(rng.uniform(size=(30, 2)), draws=0))
    """
    angles = fit.result.spec.angles
    sites = angles.layout.sites
    if sites is None:
        raise ValueError("A map needs a fit with sites.")
    if angles.periods < TURN:  # an axis has no head
        style = {"headlength": 0, "headaxislength": 0, "headwidth": 1} | style
    options = {
        "units": angles.units.name,
        "convention": convention_of(fit, convention),
        "direction": fit.metadata.get("direction", "towards"),
    } | style
    observed_at = sites.contiguous()
    aspect = 1.0
    if sites.lonlat:  # a degree of longitude shrinks with the cosine of the latitude
        aspect = 1 / max(np.cos(np.radians(observed_at[:, 1].mean())), _MIN_COSINE)

    if prediction is None:
        ax = _map_axes(ax, observed_at, aspect)
        _draw_arrows(ax, observed_at, _last_field(angles.labelled()), **options)
    else:
        shown = _last_field(prediction)
        label = options.pop("label", f"Length of the {prediction.attrs['prob']:.0%} arc")
        predicted_at = sites.contiguous(_site_coordinates(shown))
        ax = _map_axes(ax, np.concatenate([predicted_at, observed_at]), aspect)
        _draw_arrows(ax, predicted_at, shown["median"], shown["arc_length"], label, **options)
        _overlay_observations(ax, angles, observed_at, options)
    names = list(sites.frame)
    ax.set(xlabel=escaped(names[0]), ylabel=escaped(names[1]))
    return ax
