"""Angles in space and time."""

import pandas as pd

from circopula.models.base import CopulaModel, arguments_in
from circopula.models.data.values import Values
from circopula.models.specification.choices import Origin
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Priors
from circopula.models.specification.structures import SpaceTime


class SpaceTimeModel(CopulaModel):
    """A field of angles observed again and again, with a separable correlation.

    `fit.predict` takes new sites, `ahead=`, or a pair (times, sites) in which None means the own.

    Args:
        angles: (time, site) or (replicate, time, site), with NaN where missing.
        coords: (site, dimension).
        times: Numbers or dates; by default the labels of `angles`.
        time_kernel: As `kernel` in `TimeSeriesModel`.
        spacing: As in `TimeSeriesModel`.
        lonlat, kernel, nugget, anisotropic: As in `SpatialModel`. The nugget belongs to the site,
            and is correlated in time as the rest is.

    `CopulaModel` describes the other arguments.
    """

    kind = SpaceTime

    def __init__(
        self,
        angles: Values,
        coords: Values,
        times: Values | None = None,
        lonlat: bool = False,
        *,
        kernel: Choice = "exponential",
        time_kernel: Choice | None = None,
        nugget: bool = False,
        anisotropic: bool = False,
        spacing: str = "auto",
        marginal: Choice = "vonmises",
        copula: str = "gaussian",
        origin: Origin = None,
        units: str = "radians",
        resolution: float | None = None,
        priors: Priors = None,
        groups: Values | None = None,
        mean: str | None = None,
        concentration: str | None = None,
        data: pd.DataFrame | None = None,
        components: int = 2,
        offset: bool = False,
        exact: bool = False,
    ) -> None:
        super().__init__(arguments_in(locals()))
