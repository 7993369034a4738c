"""Roses: histograms on the circle, alone or side by side, with a fit's density."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, overload

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN
from circopula.models.data.design import GROUP
from circopula.models.data.levels import codes_of, levels_of
from circopula.models.data.units import Units
from circopula.models.fit import Fit
from circopula.models.linked_fit import LinkedFit
from circopula.models.prediction.marginal import marginal_density
from circopula.plots.style import MODEL, PALE, axes, convention_of, dial, escaped, panel_grid

_GRID = np.linspace(0, TURN, 361)
_MAX_PANELS = 24  # chosen, not measured: one for each hour of the day
# Chosen, not measured: they balance the noise in a group's density against the time it takes.
_MAX_ROWS_AVERAGED = 100
_POSTERIOR_DRAWS = 40

type Panels = Sequence[Axes] | np.ndarray


class _Rose(NamedTuple):
    """What one panel shows."""

    radians: np.ndarray
    title: str | None = None
    density: np.ndarray | None = None  # on `_GRID`
    period: float = TURN


def _positions_by_title(labels: pd.Series) -> dict[str, np.ndarray]:
    """Return the title of each level's panel, with the positions of the labels that have it."""
    known = labels.reset_index(drop=True).dropna()
    if not 0 < known.nunique() <= _MAX_PANELS:
        raise ValueError(
            f"by= makes {known.nunique()} groups, and roses can show 1 to {_MAX_PANELS}. "
            "Cut a number into classes, or use regression."
        )
    prefix = "" if labels.name is None else f"{labels.name} "
    levels = levels_of(known)
    codes = codes_of(known, levels)
    groups = {}
    for code, level in enumerate(levels):
        positions = known.index[codes == code].to_numpy()
        if positions.size:
            groups[f"{prefix}{level}\nn = {positions.size:,}"] = positions
    return groups


def _roses_of_angles(
    values: ArrayLike, unit_name: str, by: ArrayLike | None
) -> tuple[list[_Rose], Units]:
    try:
        angles = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise TypeError("A rose needs a fit, or angles as an array of numbers.") from None
    observed = ~np.isnan(angles)
    if not observed.any() or np.isinf(angles).any():
        raise ValueError("A rose needs at least one angle, and none that is infinite.")
    units = Units.of(unit_name, angles)
    radians = units.to_radians(angles[observed])
    if by is None:
        return [_Rose(radians)], units
    if np.shape(by) != angles.shape:
        raise ValueError(
            f"With plain angles, by= needs a label for each of them: shape {angles.shape}, "
            f"not {np.shape(by)}."
        )
    labels = pd.Series(by if np.ndim(by) == 1 else np.ravel(by))[observed.ravel()]
    groups = _positions_by_title(labels)
    return [_Rose(radians[positions], title) for title, positions in groups.items()], units


def _thinned(rows: np.ndarray) -> np.ndarray:
    count = min(rows.size, _MAX_ROWS_AVERAGED)
    return rows[np.linspace(0, rows.size - 1, count).astype(int)]


def _group_densities(fit: Fit, groups: list[np.ndarray], column: int | None) -> list[np.ndarray]:
    """Return the fitted density on `_GRID`, averaged over each group's rows of the covariates.

    `column` is the variable's position in a multivariate fit. All groups share one graph.
    """
    spec = fit.result.spec
    groups = [_thinned(rows) for rows in groups]
    all_rows = np.concatenate(groups)
    arrays = spec.covariates.design.arrays(spec.covariates.frame, all_rows[:, None])[0]
    marginal = spec.graph.margins.build(arrays)
    if column is None:
        grid = _GRID[:, None, None]
    else:
        marginal = marginal.marginals[column]
        grid = _GRID[:, None]
    _, log_density = marginal.transform(pt.constant(grid))
    logpdf = Function(spec.graph.model.free_RVs, [log_density]).bind()
    draws = list(fit.result.draws(_POSTERIOR_DRAWS))
    total = sum(np.exp(logpdf(*draw)[0]).reshape(_GRID.size, -1) for draw in draws)
    by_row = np.broadcast_to(total, (_GRID.size, all_rows.size)) / len(draws)
    ends = np.cumsum([rows.size for rows in groups])
    return [densities.mean(axis=1) for densities in np.split(by_row, ends[:-1], axis=1)]


def _grouping_column(fit: Fit, by: object) -> str:
    """Return the column of the fit's covariates that `by` names."""
    design = fit.result.spec.covariates.design
    if isinstance(by, str):
        if by in design.columns:
            return by
        # The fit keeps its groups as GROUP, whatever their column was called.
        if design.groups is not None and by == fit.metadata.get("group"):
            return GROUP
    raise ValueError(f"With a fit, by= names one of its columns: {', '.join(design.columns)}.")


def _roses_of_fit(fit: Fit, variable: Hashable, by: ArrayLike | None) -> list[_Rose]:
    data = fit.result.spec.angles
    angles = data.to_radians(data.table.reshape(len(data.table), -1))
    shown = ~np.isnan(angles)
    period = data.periods
    column = None
    title = None
    if period.ndim:  # there are several variables, and a linear one's period is NaN
        names = data.layout.axes["variable"]
        column = int(np.argmax(period > 0)) if variable is None else names.get_loc(variable)
        period = period[column]
        title = str(names[column])
        shown &= np.arange(len(names)) == column
    if np.isnan(period):
        raise ValueError("A rose needs a circular variable.")
    radians = angles[shown]
    if by is None:
        density = marginal_density(fit.result, _GRID, column)
        return [_Rose(radians, title, density, float(period))]

    design, frame, rows = fit.result.spec.covariates
    if frame is None or rows is None or not design.columns:
        raise ValueError(
            "This fit has no factors or groups. Give rose the plain angles, with labels as by=."
        )
    rows = np.broadcast_to(rows, shown.shape)[shown]  # of the covariates, for each angle
    groups = _positions_by_title(frame[_grouping_column(fit, by)].iloc[rows].rename(by))
    densities = _group_densities(fit, [rows[positions] for positions in groups.values()], column)
    return [
        _Rose(radians[positions], group_title, density, float(period))
        for (group_title, positions), density in zip(groups.items(), densities, strict=True)
    ]


def _draw_rose(ax: Axes, shown: _Rose, bins: int) -> None:
    n_copies = round(TURN / shown.period)  # an axis is drawn at both of its ends
    angles = np.concatenate([shown.radians + k * shown.period for k in range(n_copies)])
    width = TURN / bins
    # Bins are centred on the round values, which rounded angles would otherwise split unevenly.
    # The nudge sends every angle that lies on an edge the same way.
    counts = np.bincount(np.rint(angles / width + 1e-9).astype(int) % bins, minlength=bins)
    heights = np.sqrt(counts / angles.size / width)
    # The bars are pale only behind a density.
    colour = MODEL if shown.density is None else PALE
    ax.bar(np.arange(bins) * width, heights, width, color=colour, edgecolor="white", zorder=2)
    if shown.density is not None:
        ax.plot(_GRID, np.sqrt(shown.density / n_copies), color=MODEL, lw=2, zorder=3)
    if shown.title is not None:
        ax.set_title(escaped(shown.title))


def _polar_panels(ax: Axes | Panels | None, count: int) -> np.ndarray:
    """Return a flat array of so many polar axes: the caller's, or those of a new figure."""
    if ax is None:
        rows, columns = panel_grid(count)
        figure = plt.figure(figsize=(3.2 * columns, 3.6 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1, polar=True) for k in range(count)]
    panels = np.array(ax, dtype=object).ravel()
    if panels.size != count or any(panel.name != "polar" for panel in panels):
        raise ValueError(f"ax= needs polar axes, one for each rose: {count} here.")
    return panels


@overload
def rose(
    fit: Fit | ArrayLike,
    variable: Hashable = None,
    *,
    by: None = None,
    units: str = "radians",
    bins: int = 36,
    convention: str | None = None,
    ax: Axes | None = None,
) -> Axes: ...


@overload
def rose(
    fit: Fit | ArrayLike,
    variable: Hashable = None,
    *,
    by: ArrayLike,
    units: str = "radians",
    bins: int = 36,
    convention: str | None = None,
    ax: Panels | None = None,
) -> np.ndarray: ...


def rose(
    fit: Fit | ArrayLike,
    variable: Hashable = None,
    *,
    by: ArrayLike | None = None,
    units: str = "radians",
    bins: int = 36,
    convention: str | None = None,
    ax: Axes | Panels | None = None,
) -> Axes | np.ndarray:
    """A histogram on the circle, of plain angles or of a fit's angles with its density.

    Areas are in proportion to shares of the angles, so a radius is the root of a density. The
    fitted density is averaged over the covariates, and over the posterior if there is one.

    Args:
        fit: A fit; or plain angles, as an array or a Series. Missing ones are left out.
        variable: The column of a multivariate fit. By default its first angle.
        by: Draws groups side by side, on one radial scale. For plain angles, a label for each,
            matched by position. For a fit, the name of a factor of its formulas, or "group"; each
            panel then has the density fitted to its own group.
        units: Of plain angles: "radians", "degrees" or "hours". A fit has its own.
        bins: How many bars. Take fewer for a small sample, and for rounded angles a width that is a
            multiple of their step.
        convention: "math" (anticlockwise from east) or "compass" (clockwise from north). By default
            the one that the fit's file was read with, and otherwise "math".
        ax: Polar axes to draw in, to place the plot in a figure of your own. With `by`, one for
            each group.

    Returns:
        The polar axes; with `by`, a flat array of them in the order of the levels.

    Examples:
        >>> angles = np.random.default_rng(0).vonmises(1, 4, 40)
        >>> fit = cc.TimeSeriesModel(angles).fit_mle()
        >>> ax = cc.plots.rose(fit)
        >>> ax = cc.plots.rose([350, 10, 25, 80], units="degrees", convention="compass")
        >>> left, right = cc.plots.rose(angles, by=["day", "night"] * 20, bins=12)
    """
    if isinstance(fit, LinkedFit):
        convention = convention_of(fit, convention)
        fit = fit.parts[str(variable or fit.linked.recipe.lead)]
    if isinstance(fit, Fit):
        convention = convention_of(fit, convention)
        dial_units = fit.result.spec.angles.units
        if units not in ("radians", dial_units.name):
            raise ValueError(f"This fit is in {dial_units.name}; units= is for plain angles.")
        roses = _roses_of_fit(fit, variable, by)
    elif variable is not None:
        raise ValueError("variable is for a fit. Give plain angles their units= or by= by name.")
    else:
        roses, dial_units = _roses_of_angles(fit, units, by)
        convention = convention_of(None, convention)
    if by is None and ax is None:
        ax = axes(None, (4.4, 4.4), polar=True)
    panels = _polar_panels(ax, len(roses))
    for panel, shown in zip(panels, roses, strict=True):
        _draw_rose(panel, shown, bins)
        dial(panel, dial_units, convention)
    if by is None:
        return panels[0]
    radius = max(panel.get_ylim()[1] for panel in panels)
    for panel in panels:
        panel.set_ylim(0, radius)
    return panels
