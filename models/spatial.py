"""Angles in space."""

from concurrent.futures import Executor
from typing import Self

import pandas as pd

from circopula.distributions.kernels.stationary import Neighbours
from circopula.models.base import CopulaModel, arguments_in
from circopula.models.data.values import Values
from circopula.models.fit import Fit
from circopula.models.selection import Several, select
from circopula.models.specification.choices import Origin
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Priors
from circopula.models.specification.structures import Field


class SpatialModel(CopulaModel):
    """One field of angles, or independent replicates of it.

    Args:
        angles: (site,) or (replicate, site), with NaN where missing.
        coords: (site, dimension).
        lonlat: The coordinates are longitude and latitude in degrees; `decay` is then per km.
        kernel: "exponential", "matern32", "matern52", "squaredexponential", "spherical" or a class.
        nugget: Estimate a share of the variance that no other site explains.
        anisotropic: Estimate the `ratio` of the longest range to the shortest, and its `angle`.
        neighbours: A count selects the Vecchia approximation, and "exact" the dense likelihood.
            "auto" takes 20 neighbours above 2,000 sites, and says so in the summary.

    `CopulaModel` describes the other arguments.
    """

    kind = Field

    def __init__(
        self,
        angles: Values,
        coords: Values,
        lonlat: bool = False,
        *,
        kernel: Choice = "exponential",
        nugget: bool = False,
        anisotropic: bool = False,
        neighbours: Neighbours = "auto",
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

    @classmethod
    def select(
        cls,
        angles: Values,
        coords: Values,
        lonlat: bool = False,
        *,
        kernel: Several[Choice] = None,
        nugget: bool | None = None,
        anisotropic: bool | None = None,
        neighbours: Neighbours = "auto",
        marginal: Several[Choice] = None,
        copula: Several[str] = None,
        origin: Origin = None,
        units: str = "radians",
        resolution: float | None = None,
        priors: Priors = None,
        groups: Values | None = None,
        mean: str | None = None,
        concentration: str | None = None,
        data: pd.DataFrame | None = None,
        components: int = 2,
        ahead: int | None = None,
        random_seed: int | None = 0,
        executor: Executor | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        target_accept: float | None = None,
        progressbar: bool | None = None,
        compile: bool | None = None,
    ) -> Fit[Self]:
        """Compare marginals, kernels and copulas by leave-one-out prediction, and stack the best.

        `marginal`, `kernel` and `copula` may list candidates. The last arguments are `sample`'s:
        with `draws`, `tune`, `chains` or `target_accept` the stack's members are sampled.
        The fit of most weight is returned. It predicts with the whole stack, and has `comparison`.
        """
        return select(cls, arguments_in(locals()))
