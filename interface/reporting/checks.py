"""The report's pictures of how well the model suits the data."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from circopula import plots
from circopula.models.fit import Fit
from circopula.models.linked_fit import LinkedFit
from circopula.reporting.pictures import SMALL, Picture, picture

# Chosen so that the page stays short, and is written in seconds.
MOST_ROSES = 6
MOST_SIMULATED_ANGLES = 4e6
FEWEST_DATA_SETS, MOST_DATA_SETS = 20, 300


def _angle_variables(fit: Fit) -> list[str] | list[None]:
    """The names of the variables that are angles. A lone one has no name."""
    if isinstance(fit, LinkedFit):
        return list(fit.linked.own)
    angles = fit.result.spec.angles
    if "variable" in angles.layout.axes:
        return list(angles.layout.axes["variable"][angles.periods > 0])
    return [None]


def _of_marginals(fit: Fit) -> Iterator[Picture]:
    if isinstance(fit, LinkedFit) and fit.linked.speeds:
        for share in ("time", "energy"):
            caption = f"Each sector's share of the {share}: the data (bars) and the fit (line)."
            yield picture(partial(plots.wind_rose, fit, of=share), caption, (6, 4.4), polar=True)
    for name in _angle_variables(fit)[:MOST_ROSES]:
        caption = "The angles (bars) and the fitted marginal density (line)."
        yield picture(partial(plots.rose, fit, name), caption, polar=True)


def _of_residuals(fit: Fit) -> Iterator[Picture]:
    axes = fit.result.spec.angles.layout.axes
    caption = "Residuals against the normal distribution; a right model keeps them near the band."
    yield picture(partial(plots.qq, fit), caption)
    if "time" in axes:
        caption = "Correlation in time that the model leaves unexplained; grey is chance."
        yield picture(partial(plots.autocorrelation, fit), caption)
    if "site" in axes:
        caption = "Residual semivariance. It is flat at 1 if the kernel explains the dependence."
        yield picture(partial(plots.variogram, fit), caption)


def _against_simulations(fit: Fit) -> Picture:
    affordable = MOST_SIMULATED_ANGLES // fit.result.spec.angles.radians.size
    draws = int(np.clip(affordable, FEWEST_DATA_SETS, MOST_DATA_SETS))
    caption = f"The data (dots) against {draws} data sets simulated from the fit; red lies outside."
    size = (7, 5) if isinstance(fit, LinkedFit) else SMALL
    return picture(partial(plots.predictive_check, fit, draws=draws), caption, size)


def check_pictures(fit: Fit) -> list[Picture]:
    return [*_of_marginals(fit), *_of_residuals(fit), _against_simulations(fit)]
