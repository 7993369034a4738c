"""The report's forecast, kriged map or joint density."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from circopula import plots
from circopula.distributions.kernels.base import UnknownTargetError
from circopula.models.data.sites import Sites
from circopula.models.fit import Fit
from circopula.reporting.pictures import PAGE_WIDTH, Picture, map_picture, picture
from circopula.targets import grid

# Chosen so that a picture stays legible.
NODES_A_SIDE = 28
MOST_STEPS_AHEAD = 24
TIMES_SHOWN = 96


def of_first_series(fit: Fit) -> str:
    """For a caption: " of series a", if there are several to tell apart."""
    series = fit.result.spec.angles.layout.axes["series"]
    return f" of series {series[0]}" if len(series) > 1 else ""


def _joint_density(fit: Fit) -> Iterator[Picture]:
    """Of the first two angles, where the model has one density for all the rows."""
    spec = fit.result.spec
    circular = np.flatnonzero(spec.angles.periods > 0)
    if circular.size < 2 or spec.covariates.design.columns or spec.parts.copula.latent:
        return
    caption = "The fitted joint density, with the data."
    yield picture(partial(plots.torus, fit, tuple(circular[:2])), caption, (6.5, 5.5))


def _forecast(fit: Fit) -> xr.Dataset | None:
    """None where a forecast needs what the fit lacks: future covariates, or unknown positions."""
    a_third = len(fit.model.axes["time"]) // 3
    try:
        return fit.predict(ahead=int(np.clip(a_third, 1, MOST_STEPS_AHEAD)), draws=0)
    except UnknownTargetError:
        return None


def _series(fit: Fit) -> Picture:
    forecast = _forecast(fit)
    ending = "." if forecast is None else ", and the forecast."
    caption = f"The last angles{of_first_series(fit)}{ending}"
    draw = partial(plots.series, fit, forecast, last=TIMES_SHOWN)
    return picture(draw, caption, (PAGE_WIDTH, 3.6))


def _nodes_near_sites(fit: Fit, sites: Sites) -> pd.DataFrame:
    """The nodes of a grid within two typical site spacings, or one of its own, of some site."""
    nodes, points = grid(fit, NODES_A_SIDE), sites.contiguous()
    tree = KDTree(points)
    to_two_nearest, _ = tree.query(points, 2)  # the nearest is the site itself
    site_spacing = np.median(to_two_nearest[:, 1])
    node_spacing = np.ptp(points, axis=0).max() / (NODES_A_SIDE - 1)
    to_nearest_site, _ = tree.query(nodes)
    return nodes[to_nearest_site <= max(2 * site_spacing, node_spacing)]


def _maps(fit: Fit, sites: Sites) -> Iterator[Picture]:
    spec = fit.result.spec
    times = spec.angles.layout.axes.get("time")
    when = "" if times is None else " at the last time"
    yield map_picture(fit, None, f"The observed field{when}.")
    if spec.covariates.design.columns:  # which are unknown between the sites
        return
    nodes = _nodes_near_sites(fit, sites)
    kriged = fit.predict(nodes if times is None else (times[-1:], nodes), draws=0)
    caption = f"The kriged field{when}, coloured by its uncertainty; the data are red."
    yield map_picture(fit, kriged, caption)


def prediction_pictures(fit: Fit) -> list[Picture]:
    layout = fit.result.spec.angles.layout
    if "variable" in layout.axes:
        return list(_joint_density(fit))
    if layout.sites is None:
        return [_series(fit)]
    if layout.sites.points.shape[1] == 2:
        return list(_maps(fit, layout.sites))
    return []
