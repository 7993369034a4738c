"""Angles in time."""

from concurrent.futures import Executor
from typing import Self, Unpack

import pandas as pd

from circopula.models.base import CopulaModel, arguments_in
from circopula.models.data.values import Values
from circopula.models.fit import Fit
from circopula.models.sampler_options import SamplerOptions, with_sampler_options
from circopula.models.selection import Several, select
from circopula.models.specification.choices import Origin
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Priors
from circopula.models.specification.structures import Series


class TimeSeriesModel(CopulaModel):
    """One series of angles in time, or several independent ones with the same parameters.

    `CopulaModel` describes the other arguments, and the methods that fit the model.

    Args:
        angles: (series, time) or (time,), with NaN where missing; or a list of series of unequal
            lengths. pandas and xarray labels are kept, and dates in an index are the times.
        times: Numbers or dates, evenly spaced or not; or a list of them, one for each series.
        kernel: By default "ar1", or its continuous form "car1" if the times are uneven. For longer
            memory take "ar2", "ar3", … or a sum such as "ar1+ar1"; for a daily or tidal rhythm,
            "cycle(24h)" or "car1+cycle(12.42h)". It may also be "exchangeable", "unstructured",
            "independent", a distance kernel such as "matern32", or a class.
        nugget: Estimate a share of the variance that no other time explains, for noisy readings.
        spacing: With "auto", times count as even if they are so up to their rounding or by the
            calendar. "exact" goes by elapsed time alone. A time zone's name gives the calendar of
            dates that are in UTC. With "noleap", 1 March always follows 28 February.

    Examples:
        >>> angles = [40, 48, 61, 57, 70, 66, 52, 45, 31, 36, 28, 41, 55, 63, 74, 68]
        >>> fit = cc.TimeSeriesModel(angles, units="degrees").fit_ifm()
        >>> round(fit.estimates["mu"]), round(float(fit.estimates["rho"]), 1)
        (52, 0.7)
    """

    kind = Series

    def __init__(
        self,
        angles: Values,
        times: Values | None = None,
        *,
        kernel: Choice | None = None,
        nugget: bool = False,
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

    @classmethod
    @with_sampler_options
    def select(
        cls,
        angles: Values,
        times: Values | None = None,
        *,
        kernel: Several[Choice] = None,
        nugget: bool | None = None,
        spacing: str = "auto",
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
        """Compare marginals, kernels and copulas by their forecasts, and stack the best.

        The arguments that are not listed here are those of the constructor.

        Args:
            kernel: One kernel to fix it, or a list of candidates. None tries default candidates.
            marginal: The same for the marginal.
            copula: The same for the copula.
            nugget: True or False fixes it. None leaves it to the candidates.
            ahead: The horizon that matters to you, in steps. By default a short and a longer one
                are scored; with uneven times or covariates, leave-one-out predictions are.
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
