"""The joint density of two angles, on the torus."""

import math

import numpy as np
import pytensor.tensor as pt
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.distribution import joint_of
from circopula.distributions.joint import Joint
from circopula.distributions.numerics.angles import TURN
from circopula.models.data.units import Units
from circopula.models.fit import Fit
from circopula.models.linked_fit import LinkedFit
from circopula.plots.style import INK, MODEL, angle_axis, axes, escaped, lowest_angle

_FIGURE_SIZE = (4.6, 4.4)
# All are chosen, not measured. They balance a smooth picture against the time to draw it.
_GRID_SIZE = 240  # points along a side of the torus
_SMOOTHING = 2  # the Gaussian filter's standard deviation, in steps of the grid
_SIMULATED_PAIRS = 400_000
_MAX_SIMULATED_RECORDS = 500
_POSTERIOR_DRAWS = 10
_MAX_DOTS = 2000
_MAX_ANGLES_IN_A_ROW = 50  # the density is evaluated on a whole row at each point of the grid


def _grid(lows: np.ndarray) -> np.ndarray:
    """Return each angle's points in radians, over a turn from its low. The shape is (2, size)."""
    return lows[:, None] + (np.arange(_GRID_SIZE) + 0.5) / _GRID_SIZE * TURN


def _draw_contours(
    ax: Axes, density: np.ndarray, lows: np.ndarray, units: Units, levels: int
) -> None:
    """Draw contours that enclose equal steps of probability.

    `density` is on `_grid(lows)`, with a row for each value of the second angle.
    """
    ordered = np.sort(density.ravel())
    shares = (np.arange(levels) + 0.5) / levels
    heights = np.unique(np.interp(shares, ordered.cumsum() / ordered.sum(), ordered))
    first, second = units.length(_grid(lows))
    shades = plt.get_cmap("Blues")(np.linspace(0, 0.85, heights.size + 1))
    above_the_peak = ordered[-1] * 1.01
    ax.contourf(first, second, density, levels=[0, *heights, above_the_peak], colors=shades)
    ax.contour(first, second, density, levels=heights, colors=MODEL, linewidths=0.5)
    xlim, ylim = units.length(lows[:, None] + [0, TURN])
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    angle_axis(ax.xaxis, units)
    angle_axis(ax.yaxis, units)


def _require_circular(periods: np.ndarray, pair: list[int]) -> None:
    if np.isnan(periods[pair]).any():
        raise ValueError("A torus plot needs two circular variables.")


def _checked_row_length(joint: Joint, pair: list[int], has_covariates: bool) -> int:
    """Return the number of angles in a row, or refuse a model whose density cannot be drawn."""
    length = int(evaluate(joint.kernel.length())[0])
    if length > _MAX_ANGLES_IN_A_ROW or has_covariates:
        raise ValueError(
            f"A torus plot needs at most {_MAX_ANGLES_IN_A_ROW} angles in a row, and no covariates."
        )
    _require_circular(np.broadcast_to(joint.marginal.periods(), length), pair)
    if joint.copula.latent:
        raise ValueError(
            f"The {joint.copula.name} copula has no closed density; leave out exact=True."
        )
    return length


def _logp_on_grid(
    joint: Joint, length: int, pair: list[int], lows: np.ndarray
) -> pt.TensorVariable:
    """Return the pair's log density on the flattened grid. The row's other angles are missing."""
    rows = np.full((_GRID_SIZE**2, length), np.nan)
    rows[:, pair] = np.stack(np.meshgrid(*_grid(lows)), axis=-1).reshape(-1, 2)
    return joint.replace(resolution=None).logp(pt.constant(rows))


def _torus_of_distribution(ax: Axes, dist: pt.TensorVariable, pair: list[int], levels: int) -> None:
    joint = joint_of(dist)
    units = Units()
    length = _checked_row_length(joint, pair, has_covariates=False)
    lows = np.full(2, lowest_angle(units, TURN))
    if joint.has_seam:  # cut along the seam, where the density is singular
        lows = np.broadcast_to(evaluate(joint.seam())[0], length)[pair] - TURN
    logp = Function([], [_logp_on_grid(joint, length, pair, lows)]).bind()
    density = np.exp(logp()[0])
    _draw_contours(ax, density.reshape(_GRID_SIZE, _GRID_SIZE), lows, units, levels)
    ax.set(xlabel=f"Angle {pair[0] + 1}", ylabel=f"Angle {pair[1] + 1}")


def _torus_of_fit(ax: Axes, fit: Fit, pair: list[int], levels: int) -> None:
    """Draw the density, averaged over draws of the parameters, and the data over it."""
    spec = fit.result.spec
    joint = spec.graph.joint
    units = spec.angles.units
    length = _checked_row_length(joint, pair, bool(spec.covariates.design.columns))
    lows = np.full(2, lowest_angle(units, TURN))
    logp = Function(spec.graph.model.free_RVs, [_logp_on_grid(joint, length, pair, lows)]).bind()
    densities = [np.exp(logp(*draw)[0]) for draw in fit.result.draws(_POSTERIOR_DRAWS)]
    density = np.mean(densities, axis=0)
    _draw_contours(ax, density.reshape(_GRID_SIZE, _GRID_SIZE), lows, units, levels)
    first, second = units.direction(spec.angles.radians[:, pair]).T
    ax.scatter(first, second, s=5, color=INK, lw=0)
    if "variable" in spec.angles.layout.axes:
        names = [escaped(spec.angles.layout.axes["variable"][k]) for k in pair]
    else:
        names = [f"Angle {k + 1}" for k in pair]
    ax.set(xlabel=names[0], ylabel=names[1])


def _torus_by_simulation(ax: Axes, fit: LinkedFit, pair: list[int], levels: int) -> None:
    """Draw a smoothed histogram of simulated records, for linked angles in time."""
    _require_circular(fit.linked.periods, pair)
    units = fit.model.units
    observed = fit.model.table[..., pair].reshape(-1, 2)
    n_records = min(math.ceil(_SIMULATED_PAIRS / len(observed)), _MAX_SIMULATED_RECORDS)
    records = fit.simulate(n_records, 0).isel(variable=pair)
    lows = np.full(2, lowest_angle(units, TURN))
    turns = (units.to_radians(records.to_numpy().reshape(-1, 2)) - lows) / TURN % 1
    complete = turns[~np.isnan(turns).any(axis=1)]
    counts, _ = np.histogramdd(complete, _GRID_SIZE, [(0, 1), (0, 1)])
    _draw_contours(ax, gaussian_filter(counts.T, _SMOOTHING, mode="wrap"), lows, units, levels)
    thinned = observed[:: math.ceil(len(observed) / _MAX_DOTS)]
    first, second = units.direction(units.to_radians(thinned)).T
    ax.scatter(first, second, s=3, color=INK, lw=0)
    xlabel, ylabel = map(escaped, records["variable"].to_numpy())
    ax.set(xlabel=xlabel, ylabel=ylabel)


def torus(
    source: Fit | pt.TensorVariable,
    pair: tuple[int, int] = (0, 1),
    *,
    levels: int = 9,
    ax: Axes | None = None,
) -> Axes:
    """Contours of the joint density of two angles, on the torus cut open.

    The contours enclose equal steps of probability.

    Args:
        source: A fit without covariates, whose data are drawn too; or a `CircularCopula.dist`.
        pair: The positions of the two angles, where there are more.
        levels: How many contours. Take fewer for a small figure.
        ax: Axes to draw in, to place the plot in a figure of your own.

    Returns:
        The axes.

    Examples:
        >>> pair = cc.CircularCopula.dist(cc.VonMises(3, 2), cc.AR1(0.6, 2))
        >>> ax = cc.plots.torus(pair)
    """
    ax = axes(ax, _FIGURE_SIZE)
    if isinstance(source, LinkedFit):
        _torus_by_simulation(ax, source, list(pair), levels)
    elif isinstance(source, Fit):
        _torus_of_fit(ax, source, list(pair), levels)
    else:
        _torus_of_distribution(ax, source, list(pair), levels)
    return ax
