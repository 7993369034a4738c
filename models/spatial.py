"""Angles in space."""

from concurrent.futures import Executor
from typing import Self, Unpack

import pandas as pd

from circopula.distributions.kernels.stationary import Neighbours
from circopula.models.base import CopulaModel, arguments_in
from circopula.models.data.values import Values
from circopula.models.fit import Fit
from circopula.models.sampler_options import SamplerOptions, with_sampler_options
from circopula.models.selection import Several, select
from circopula.models.specification.choices import Origin
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Priors
from circopula.models.specification.structures import Field


class SpatialModel(CopulaModel):
    """A field of angles at fixed sites, or independent replicates of it, for kriging.

    `CopulaModel` describes the other arguments, and the methods that fit the model.

    Args:
        angles: (site,) or (replicate, site), with NaN where missing.
        coords: The sites' coordinates, (site, dimension).
        lonlat: Set it if `coords` are longitude and latitude in degrees. `decay` is then per km.
        kernel: From rough fields to smooth ones: "exponential", "matern32", "matern52" or
            "squaredexponential". It may also be "spherical" or a class.
        nugget: Estimate a share of the variance that no other site explains. Set it for noisy
            readings or repeated sites.
        anisotropic: Estimate the `ratio` of the longest range to the shortest, and its `angle`.
            Set it if the correlation reaches further in one direction, as along a coast.
        neighbours: A count selects the Vecchia approximation, and "exact" the dense likelihood.
            "auto" takes 20 neighbours above 2,000 sites, and says so in the summary.

    Examples:
        >>> sites = np.random.default_rng(0).uniform(0, 10, size=(20, 2))
        >>> angles = 90 + 30 * np.sin(sites[:, 0] / 2) + 20 * np.cos(sites[:, 1])
        >>> fit = cc.SpatialModel(angles, sites, units="degrees").fit_ifm()
        >>> round(fit.predict([[3.0, 5.0]], draws=10)["median"].item(), -1)
        110.0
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
    @with_sampler_options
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
        **sampler: Unpack[SamplerOptions],
    ) -> Fit[Self]:
        """Compare marginals, kernels and copulas by leave-one-out prediction, and stack the best.

        The arguments that are not listed here are those of the constructor.

        Args:
            kernel: One kernel to fix it, or a list of candidates. None tries default candidates.
            marginal: The same for the marginal.
            copula: The same for the copula.
            nugget: True or False fixes it. None leaves it to the candidates.
            anisotropic: The same for anisotropy.
            ahead: For series only. Here it is ignored, with a warning.
            random_seed: Of the scores, the weights and any sampling.
            executor: A `concurrent.futures` executor or a Dask client, to fit in parallel.
            **sampler: Options of `sample`. Give `draws`, `tune`, `chains` or `target_accept` to
                have the members of the stack sampled.

        Returns:
            The fit with the largest weight. It predicts with the whole stack, and its `comparison`
            has every candidate's scores and weight.
        """
        arguments = arguments_in(locals())
        del arguments["sampler"]
        return select(cls, arguments | dict(sampler))
