"""Fitted densities: on the circle, and for two angles on the torus."""

from collections.abc import Hashable

import numpy as np
import pytensor.tensor as pt
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.distribution import joint_of
from circopula.distributions.numerics.angles import TURN
from circopula.models.data.units import Units
from circopula.models.fit import Fit
from circopula.plots.style import (
    INK,
    MODEL,
    PALE,
    angle_axis,
    axes,
    dial,
    plain,
)


def _marginal_density(fit: Fit, grid: np.ndarray, column: int | None) -> np.ndarray:
    """Averaged over the posterior, and over the observed angles' covariates."""
    spec, graph = fit.result.spec, fit.result.spec.graph
    rows, points = np.nonzero(~np.isnan(spec.angles.radians[:, spec.angles.layout.places]))
    chosen = np.linspace(0, rows.size - 1, min(rows.size, 200)).astype(int)
    arrays = {
        name: values[rows[chosen] % len(values), points[chosen] % values.shape[1]][:, None]
        for name, values in spec.covariates.arrays()[0].items()
    }
    marginal = graph.margins.build(arrays)
    marginal = marginal if column is None else marginal.marginals[column]
    at = grid.reshape(-1, 1, 1) if column is None else grid[:, None]
    function = Function(graph.model.free_RVs, marginal.transform(pt.constant(at))[1:]).bind()
    densities = [np.exp(function(*draw)[0]).reshape(grid.size, -1) for draw in fit.result.draws(40)]
    return np.mean(densities, axis=(0, 2))


def rose(
    fit: Fit,
    variable: Hashable = None,
    *,
    bins: int = 36,
    convention: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A rose of the angles, with areas in proportion to counts, and the fitted marginal density.

    `variable` names a column of a multivariate fit.
    """
    data, ax, column = fit.result.spec.angles, axes(ax, (4.4, 4.4), polar=True), None
    angles, period = data.radians, data.periods
    if period.ndim:
        names = data.layout.axes["variable"]
        column = int(np.argmax(period > 0)) if variable is None else names.get_loc(variable)
        angles, period = angles[:, column], period[column]
        ax.set_title(plain(names[column]))
    if np.isnan(period):
        raise ValueError("A rose needs a circular variable.")
    angles, copies = angles[~np.isnan(angles)], round(TURN / float(period))
    angles = np.concatenate([angles + k * period for k in range(copies)])
    # Bins centred on the round values, which rounded angles would otherwise split unevenly.
    width = TURN / bins
    counts = np.bincount(np.rint(angles / width + 1e-9).astype(int) % bins, minlength=bins)
    heights = np.sqrt(counts / angles.size / width)
    ax.bar(np.arange(bins) * width, heights, width, color=PALE, edgecolor="white", zorder=2)
    grid = np.linspace(0, TURN, 361)
    ax.plot(
        grid, np.sqrt(_marginal_density(fit, grid, column) / copies), color=MODEL, lw=2, zorder=3
    )
    dial(ax, fit, convention)
    return ax


def torus(
    source: Fit | pt.TensorVariable,
    pair: tuple[int, int] = (0, 1),
    *,
    levels: int = 9,
    ax: Axes | None = None,
) -> Axes:
    """Contours of the joint density of two angles, on the torus cut open.

    `source` is a fit, whose data are drawn too, or a `CircularCopula.dist`. `pair` has the two
    angles' positions. Contours enclose equal steps of probability.
    """
    ax = axes(ax, (4.6, 4.4))
    spec = source.result.spec if isinstance(source, Fit) else None
    joint = spec.graph.joint if spec else joint_of(source)
    units = spec.angles.units if spec else Units()
    size = int(evaluate(joint.kernel.length())[0])
    if size > 50 or (spec and spec.covariates.design.columns):
        raise ValueError("A torus plot needs at most 50 angles in a row, and no covariates.")
    if np.isnan(np.broadcast_to(joint.marginal.periods(), size)[list(pair)]).any():
        raise ValueError("A torus plot needs two circular variables.")
    if joint.copula.latent:
        raise ValueError(
            f"The {joint.copula.name} copula has no closed density; leave out exact=True."
        )
    lows = np.full(2, -np.pi * units.signed)
    if not spec and joint.has_seam:  # cut along the seam, where the density is singular
        lows = np.broadcast_to(evaluate(joint.seam())[0], size)[list(pair)] - TURN
    first, second = lows[:, None] + (np.arange(240) + 0.5) / 240 * TURN
    y = np.full((first.size**2, size), np.nan)
    y[:, list(pair)] = np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)
    parameters = spec.graph.model.free_RVs if spec else []
    logp = Function(parameters, [joint.replace(resolution=None).logp(pt.constant(y))]).bind()
    draws = source.result.draws(10) if isinstance(source, Fit) else [[]]
    density = np.mean([np.exp(logp(*draw)[0]) for draw in draws], axis=0)
    ordered = np.sort(density)
    heights = np.interp(
        (np.arange(levels) + 0.5) / levels, ordered.cumsum() / ordered.sum(), ordered
    )
    grid = units.length(first), units.length(second), density.reshape(first.size, -1)
    shades = plt.get_cmap("Blues")(np.linspace(0, 0.85, levels + 1))
    ax.contourf(*grid, levels=[0, *heights, ordered[-1] * 1.01], colors=shades)
    ax.contour(*grid, levels=heights, colors=MODEL, linewidths=0.5)
    names = [f"Angle {k + 1}" for k in pair]
    if spec:
        across, up = units.direction(spec.angles.radians[:, list(pair)]).T
        ax.scatter(across, up, s=5, color=INK, lw=0)
        if "variable" in spec.angles.layout.axes:
            names = [plain(spec.angles.layout.axes["variable"][k]) for k in pair]
    xlim, ylim = units.length(lows[:, None] + [0, TURN])
    ax.set(xlabel=names[0], ylabel=names[1], xlim=xlim, ylim=ylim, aspect="equal")
    for each in (ax.xaxis, ax.yaxis):
        angle_axis(each, units)
    return ax
