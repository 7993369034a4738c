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
from circopula.case_studies.output import (
    INK,
    Output,
    point_column,
    posterior_column,
    published_column,
)

# The paper's estimates and standard errors.
PUBLISHED = {"decay": (0.559, 0.110), "mu": (0.430, 0.019), "log_kappa": (1.313, 0.170)}
NAMES = list(PUBLISHED)
MAP_MARGIN = 7.0  # km around the sites
GRID_SPACING = 1.9  # km between the kriged arrows


def run(folder: Path) -> None:
    currents = data.currents()
    out = Output(folder, currents.simulated)

    sites = standardised(currents.sites, by=currents.sites)
    model = cc.SpatialModel(currents.angles, sites, priors={"log_decay": pm.Normal.dist(0, 2)})
    best = model.fit_mle()
    posterior = model.sample(random_seed=1)

    print_estimates(out, model, best, posterior)
    out.illustration()
    draw_maps(out, currents, posterior)
    out.diagnostics(posterior, NAMES)


def standardised(points: np.ndarray, by: np.ndarray) -> np.ndarray:
    """The paper's decay is per standard deviation of each coordinate of the sites."""
    return (points - by.mean(axis=0)) / by.std(axis=0, ddof=1)


def print_estimates(
    out: Output, model: cc.SpatialModel, best: cc.PointFit, posterior: cc.PosteriorFit
) -> None:
    columns = {}
    if not out.simulated:
        columns["published"] = published_column(model, PUBLISHED)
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
    if not out.simulated:
        out.say(
            """The published fit is the best maximum; the paper calls decay rho. The map's arcs come
            from the conditional variance, as the paper's text describes, averaged over the
            posterior."""
        )


def grid_at_sea(sea: shapely.Geometry, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The points (point, 2) of a square grid between two corners that lie in the sea."""
    eastings = np.arange(low[0] + GRID_SPACING / 2, high[0], GRID_SPACING)
    northings = np.arange(low[1] + GRID_SPACING / 2, high[1], GRID_SPACING)
    grid = np.stack(np.meshgrid(eastings, northings), axis=-1).reshape(-1, 2)
    return grid[shapely.contains_xy(sea, *grid.T)]


def draw_maps(out: Output, currents: data.Currents, posterior: cc.PosteriorFit) -> None:
    sites, sea = currents.sites, currents.sea
    low, high = sites.min(axis=0) - MAP_MARGIN, sites.max(axis=0) + MAP_MARGIN

    figure, ax = chart(sea, low, high, "Observed surface currents")
    cc.plots.arrows(sites, currents.angles, ax=ax)
    out.figure("currents", figure)

    grid = grid_at_sea(sea, low, high)
    kriged = posterior.predict(standardised(grid, by=sites), draws=0)
    figure, ax = chart(sea, low, high, "Posterior predictive kriging; dots are the radar sites")
    median, arc = np.degrees(kriged["median"]), np.degrees(kriged["arc_length"])
    cc.plots.arrows(grid, median, arc, units="degrees", label="Length of the 95% arc", ax=ax)
    ax.scatter(sites[:, 0], sites[:, 1], s=2.5, color=INK, lw=0)
    out.figure("kriging", figure)


def chart(
    sea: shapely.Geometry, low: np.ndarray, high: np.ndarray, title: str
) -> tuple[Figure, Axes]:
    """An empty map with the coast, between the corners `low` and `high`."""
    figure, ax = plt.subplots(figsize=(7.6, 6.6), layout="compressed")
    land = shapely.box(*(low - 5), *(high + 5)).difference(shapely.make_valid(sea))
    plot_polygon(
        land, ax, add_points=False, facecolor="#ece6d6", edgecolor="#8c8468", linewidth=0.6
    )
    ax.grid(False)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title=title)
    ax.set(xlabel="Easting (km)", ylabel="Northing (km)")
    return figure, ax
