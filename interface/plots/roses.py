"""The wind rose: how often each sector blows, how hard, and what it holds of the energy."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from circopula.distributions.numerics.angles import TURN
from circopula.models.fit import Fit
from circopula.models.linked.sectors import observed_sectors
from circopula.models.linked_fit import LinkedFit
from circopula.plots.style import ACCENT, INK, axes, convention_of, dial, escaped

_SPEED_CLASSES = 5  # at most
_TOP_QUANTILE = 0.97  # of the speeds. Chosen, not measured: one gale must not stretch the classes
_BAR_SHARE = 0.9  # of a sector's width
_POINTS_ON_A_SECTOR = 9
_MIN_CALMS_MENTIONED = 5e-4  # a smaller share would be written as 0.0%


def _draw_bars_by_speed(ax: Axes, fit: LinkedFit, centres: np.ndarray) -> None:
    """Draw the observed share of time in each sector, stacked by classes of speed."""
    sectors, speeds = observed_sectors(fit.linked, centres.size, centres[0])
    ticks = MaxNLocator(_SPEED_CLASSES).tick_values(0, np.quantile(speeds, _TOP_QUANTILE))
    edges = np.array(ticks[:-1])  # the last class has no upper end
    classes = np.searchsorted(edges, speeds, side="right") - 1
    width = _BAR_SHARE * TURN / centres.size
    bottoms = np.zeros(centres.size)
    for i, colour in enumerate(colormaps["Blues"](np.linspace(0.2, 0.9, edges.size))):
        shares = np.bincount(sectors[classes == i], minlength=centres.size) / speeds.size
        label = f"{edges[i]:g} to {edges[i + 1]:g}" if i + 1 < edges.size else f"{edges[i]:g} up"
        ax.bar(centres, shares, width, bottoms, color=colour, label=label, zorder=2)
        bottoms += shares


def _draw_outline(ax: Axes, centres: np.ndarray, shares: np.ndarray) -> None:
    """Draw the fitted shares as one closed line, with an arc over each sector."""
    across_sector = np.linspace(-0.5, 0.5, _POINTS_ON_A_SECTOR) * TURN / centres.size
    angles = (centres[:, None] + across_sector).ravel()
    radii = shares.repeat(_POINTS_ON_A_SECTOR)
    angles = np.append(angles, angles[0])
    radii = np.append(radii, radii[0])
    ax.plot(angles, radii, color=ACCENT, lw=1.8, label="Fit", zorder=3)


def wind_rose(
    fit: Fit,
    sectors: int = 12,
    *,
    of: str = "time",
    convention: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A wind rose: the data as bars, with the shares of `fit.sectors` as a line over them.

    Args:
        fit: Of a direction with its speed, as `linear=` gives.
        sectors: How many. With rounded directions, take a width that is a multiple of their step.
        of: "time", with the bars split by speed; or "energy", for shares of the speed cubed.
        convention: By default "compass", unless the fit's file was read as "math".
        ax: Polar axes to draw in, to place the plot in a figure of your own.

    Returns:
        The polar axes.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> wind = pd.DataFrame({"angle": rng.vonmises(1, 4, 40), "speed": rng.gamma(4, 2, 40)})
        >>> fit = cc.fit(wind, angle="angle", linear="speed", units="radians", kernel="independent")
        >>> ax = cc.plots.wind_rose(fit, sectors=8)
    """
    if not isinstance(fit, LinkedFit):
        raise ValueError("A wind rose needs a speed: fit with linear=. For angles alone use rose.")
    if of not in ("time", "energy"):
        raise ValueError(f'of must be "time" or "energy", not {of!r}.')
    table = fit.sectors(sectors)
    ax = axes(ax, (6.4, 4.8), polar=True)
    centres = fit.model.units.to_radians(table.index.to_numpy())
    if of == "time":
        _draw_bars_by_speed(ax, fit, centres)
    else:
        width = _BAR_SHARE * TURN / sectors
        colour = colormaps["Blues"](0.55)
        ax.bar(centres, table["observed_energy"], width, color=colour, label="Observed", zorder=2)
    _draw_outline(ax, centres, table[of].to_numpy())

    convention = convention or fit.metadata.get("convention", "compass")
    dial(ax, fit.result.spec.angles.units, convention_of(fit, convention))
    ax.yaxis.set(major_locator=MaxNLocator(4), major_formatter=PercentFormatter(1, decimals=0))
    ax.tick_params(axis="y", colors=INK, labelsize="small")
    emptiest_sector = centres[table[of].argmin()]
    ax.set_rlabel_position(np.degrees(emptiest_sector))  # type: ignore[attr-defined]

    speed_name = fit.linked.recipe.speeds[0]
    speeds = fit.linked.recipe.table[speed_name]
    calm_share = float((speeds == 0).sum() / speeds.count())
    title = f"Share of the {of}"
    if calm_share >= _MIN_CALMS_MENTIONED:
        title += f", apart from {calm_share:.1%} calm"
    ax.set_title(title)
    legend_title = escaped(speed_name) if of == "time" else None
    ax.legend(title=legend_title, frameon=False, loc="center left", bbox_to_anchor=(1.12, 0.5))
    return ax
