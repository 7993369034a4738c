"""Adriatic surface currents: one field of directions, kriged over the sea."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import shapely
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from shapely.plotting import plot_polygon

import circopula as cc
from circopula.case_studies import data
from circopula.case_studies.output import INK, Output, point_column, posterior_column, with_errors

PUBLISHED = {"decay": (0.559, 0.110), "mu": (0.430, 0.019), "log_kappa": (1.313, 0.170)}
NAMES = list(PUBLISHED)
MARGIN, SPACING = 7.0, 1.9  # km


def run(folder: Path) -> None:
    angles, sites, sea, simulated = data.currents()
    out = Output(folder, simulated)

    # The paper's decay is per standard deviation of each coordinate. New sites are scaled alike.
    centre, scale = sites.mean(axis=0), sites.std(axis=0, ddof=1)
    model = cc.SpatialModel(
        angles, (sites - centre) / scale, priors={"log_decay": pm.Normal.dist(0, 2)}
    )
    best = model.fit_mle()
    posterior = model.sample(random_seed=1)

    columns = {}
    if not simulated:
        published = {name: value for name, (value, _) in PUBLISHED.items()}
        columns["published"] = with_errors(PUBLISHED, model.loglik(published))
    columns["MLE"] = point_column(best, NAMES)
    columns["MAP, flat priors"] = point_column(model.replace(priors="flat").fit_map(), NAMES)
    columns["MAP"] = point_column(model.fit_map(), NAMES)
    columns["posterior"] = posterior_column(posterior, NAMES)
    out.table(
        "Adriatic currents: estimates (standard errors), posterior means (sds)",
        pd.DataFrame(columns),
    )
    out.table("The posterior", pd.DataFrame(posterior.summary()).round(4))
    for finding in best.findings:
        out.say(finding.text)
    if not simulated:
        out.say(
            """The published fit is the best maximum; the paper calls decay rho. The map's arcs come
            from the conditional variance, as the paper's text describes, averaged over the
            posterior."""
        )

    low, high = sites.min(axis=0) - MARGIN, sites.max(axis=0) + MARGIN
    axes = [np.arange(a + SPACING / 2, b, SPACING) for a, b in zip(low, high, strict=True)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    grid = grid[shapely.contains_xy(sea, *grid.T)]
    kriged = posterior.predict((grid - centre) / scale, draws=0)

    out.illustration()
    figure, ax = chart(sea, low, high, "Observed surface currents")
    cc.plots.arrows(sites, angles, ax=ax)
    out.figure("currents", figure)

    figure, ax = chart(sea, low, high, "Posterior predictive kriging; dots are the radar sites")
    median, arc = np.degrees(kriged["median"]), np.degrees(kriged["arc_length"])
    cc.plots.arrows(grid, median, arc, units="degrees", label="Length of the 95% arc", ax=ax)
    ax.scatter(sites[:, 0], sites[:, 1], s=2.5, color=INK, lw=0)
    out.figure("kriging", figure)
    out.diagnostics(posterior, NAMES)


def chart(
    sea: shapely.Geometry, low: np.ndarray, high: np.ndarray, title: str
) -> tuple[Figure, Axes]:
    """Axes with the coast."""
    figure, ax = plt.subplots(figsize=(7.6, 6.6), layout="compressed")
    land = shapely.box(*(low - 5), *(high + 5)).difference(shapely.make_valid(sea))
    plot_polygon(
        land, ax, add_points=False, facecolor="#ece6d6", edgecolor="#8c8468", linewidth=0.6
    )
    ax.grid(False)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title=title)
    ax.set(xlabel="Easting (km)", ylabel="Northing (km)")
    return figure, ax
