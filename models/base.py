"""What the ready models share: one PyMC model behind maximum likelihood, MAP and NUTS."""

from concurrent.futures import Executor
from typing import ClassVar, Self, TypedDict, Unpack

import numpy as np
import pandas as pd
import pymc as pm

from circopula.distributions.kernels.stationary import Neighbours
from circopula.models.checks.cross_validation import cross_validate
from circopula.models.data.units import Units
from circopula.models.data.values import Arguments, Values, given
from circopula.models.estimation.coordinates import Parameters
from circopula.models.estimation.maximum import find_maximum, loglik_at
from circopula.models.estimation.methods import estimate
from circopula.models.estimation.point import Point
from circopula.models.estimation.posterior import sample_posterior
from circopula.models.estimation.result import Result
from circopula.models.estimation.two_stage_posterior import sample_in_stages, stage_settings
from circopula.models.estimation.two_stages import fit_in_stages
from circopula.models.fit import Fit
from circopula.models.inference.posterior import Settings
from circopula.models.point_fit import PointFit
from circopula.models.posterior_fit import PosteriorFit
from circopula.models.runtime.parallel import Seed
from circopula.models.sampler_options import SamplerOptions, with_sampler_options
from circopula.models.specification.choices import Origin
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Priors
from circopula.models.specification.specification import Specification
from circopula.models.specification.structures import Kind, Marginals


def arguments_in(scope: Arguments) -> Arguments:
    """A method's arguments, from the `locals()` of its first line."""
    implicit = ("self", "cls", "__class__")
    return {name: value for name, value in scope.items() if name not in implicit}


def _counted(count: int, noun: str) -> str:
    """Such as "1 site", "1,200 sites" or "3 series"."""
    if count != 1 and not noun.endswith("s"):
        noun += "s"
    return f"{count:,} {noun}"


class Changes(TypedDict, total=False):
    """Any argument of a ready model."""

    angles: Values
    times: Values | None
    coords: Values
    lonlat: bool
    kernel: Choice | None
    time_kernel: Choice | None
    nugget: bool
    anisotropic: bool
    neighbours: Neighbours
    spacing: str
    marginal: Marginals
    copula: str
    origin: Origin
    units: str
    resolution: float | None
    priors: Priors
    groups: Values | None
    mean: str | None
    concentration: str | None
    data: pd.DataFrame | None
    components: int
    offset: bool
    exact: bool


class CopulaModel:
    """The base class of the ready models, which hold data and estimate every parameter.

    Build a `TimeSeriesModel`, `SpatialModel`, `SpaceTimeModel`, `MultivariateModel` or
    `VectorModel`, not this class. They share its methods, and the first four take all of these
    arguments beside their own.

    Args:
        marginal: A family's name or class. Change "vonmises" to "wrappedcauchy" for heavy tails,
            "sineskewed" for skew, "mixture" or "fourier" for several modes, or "axial" for axes.
        copula: "gaussian" cuts the circle open at `origin`, and suits angles that keep to one
            side. If they pass all round it, take "projected" or, for a series, "wrapped".
        origin: Where the cdf starts. None puts it opposite the mean, "auto" estimates it, and an
            angle fixes it, which makes the Gaussian copula's likelihood smooth in the mean.
        units: "radians", "degrees" or "hours": of the angles, `origin`, `resolution` and results.
        resolution: The step to which the angles were rounded, such as 10 for tens of degrees.
            Give it if many of them tie.
        priors: PyMC `.dist(...)` objects by parameter name, in radians, to replace the default
            priors; or "flat".
        groups: Labels, for a separate `mu` in each group: one for each angle or along one axis;
            or the name of an axis.
        mean: A formula for the mean direction, such as "depth + circular(tide) + (1|animal)".
        concentration: A formula for the concentration, on its log or logit scale.
        data: The formulas' DataFrame, with a row for each angle or along one axis.
        components: The number of components of a mixture, or of harmonics of "fourier". Raise it
            for more than two modes.
        offset: For the projected copula, let steps be shorter on one side of the circle.
        exact: For the projected copula, sample a radius for each angle in place of integrating
            them out. It is a slow check of the approximation, and works with `sample` alone.

    Examples:
        >>> model = cc.TimeSeriesModel([350, 355, 10, 20, 15, 5], units="degrees")
        >>> model.replace(marginal="wrappedcauchy")
        TimeSeriesModel(6 times; WrappedCauchy, AR1, gaussian copula)
        >>> round(model.loglik({"mu": 5.0, "kappa": 20.0, "rho": 0.5}), 1)
        2.3
    """

    kind: ClassVar[Kind]

    def __init__(self, arguments: Arguments) -> None:
        self.specification = Specification.of(self.kind, arguments)

    @classmethod
    def holding(cls, specification: Specification) -> Self:
        """A model of this class around a specification that is already made."""
        model = object.__new__(cls)
        model.specification = specification
        return model

    @classmethod
    def fit_of(cls, result: Result) -> Fit[Self]:
        """The fit that users hold, for a result of this kind of model."""
        fit_class = PointFit if isinstance(result, Point) else PosteriorFit
        return fit_class(cls.holding(result.spec), result.tree)

    def _fit_by(self, method: str | None, seed: int | None, options: Arguments) -> Fit[Self]:
        """Fit by the named method, with the sampler's `options`, and raise no warnings yet."""
        result = estimate(self.specification, method, seed, options)
        fit = self.fit_of(result)
        fit.model = self._as_fitted(result)
        return fit

    def _as_fitted(self, result: Result) -> Self:
        """This model; or a copy with the `origin` that a fit in two stages has added to it."""
        return self if result.spec is self.specification else self.holding(result.spec)

    @property
    def table(self) -> np.ndarray:
        """The angles in the caller's units, with replicates on the first axis."""
        return self.specification.angles.table.copy()

    @property
    def angles(self) -> np.ndarray:
        """(replicate, point), in radians, as the PyMC model has them."""
        return self.specification.angles.radians.copy()

    @property
    def axes(self) -> dict[str, pd.Index]:
        return dict(self.specification.angles.layout.axes)

    @property
    def units(self) -> Units:
        return self.specification.angles.units

    @property
    def n_used(self) -> int:
        return self.specification.angles.n_used

    @property
    def copula(self) -> str:
        return self.specification.parts.copula.name

    @property
    def pymc_model(self) -> pm.Model:
        """The PyMC model, in radians. Its observed variable is `y`."""
        return self.specification.pymc_model

    def _sizes_in_words(self) -> str:
        """Such as "3 series × 40 times". A lone series or field is not counted."""
        layout = self.specification.angles.layout
        sizes = [_counted(size, axis) for axis, size in layout.sizes.items()]
        if layout.single:
            sizes = sizes[1:]
        return " × ".join(sizes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._sizes_in_words()}; {self.specification.describe()})"

    def replace(self, **changes: Unpack[Changes]) -> Self:
        """The same model with some of its arguments changed.

        Args:
            **changes: Any arguments of the model's constructor, such as `copula="projected"`.

        Returns:
            A new model. This one is left as it is.
        """
        return self.holding(self.specification.changed(dict(changes)))

    def with_angles(self, angles: Values) -> Self:
        """The same model for other angles, as in a simulation study.

        Args:
            angles: In this model's units. A plain array of the same shape is taken to be at the
                same times or sites, and reuses the compiled likelihood.

        Returns:
            A new model. This one is left as it is.
        """
        return self.holding(self.specification.with_angles(angles))

    def loglik(self, values: Parameters) -> float:
        """The log-likelihood at parameter values of your choice.

        Args:
            values: Every parameter by name, in the model's units, as in a fit's `estimates`.

        Returns:
            The log-likelihood, as a density per radian whatever the units.
        """
        return loglik_at(self.specification, values)

    def fit_ifm(self) -> PointFit[Self]:
        """Fit in two stages, by inference functions for margins (IFM).

        The marginal is fitted alone, and then the dependence with the marginal held fixed. So a
        wrong copula or kernel cannot bias the marginal, as it can in a joint fit. Priors play no
        part, beyond their bounds.

        Returns:
            A `PointFit`, whose standard errors allow for the dependence. If the Gaussian copula's
            origin was moved within the mean's interval, the fit's model has that `origin`.
        """
        result = fit_in_stages(self.specification)
        return PointFit(self._as_fitted(result), result.tree).warned()

    def fit_mle(self, start: Parameters | None = None) -> PointFit[Self]:
        """Fit all the parameters jointly, by maximum likelihood.

        Args:
            start: Values by parameter name, in the model's units. Give them to get the local
                maximum from there. By default the search is for the highest of all the maxima.

        Returns:
            A `PointFit`.
        """
        return PointFit(self, find_maximum(self.specification, "likelihood", start).tree).warned()

    def fit_map(self, start: Parameters | None = None) -> PointFit[Self]:
        """Fit at the posterior's mode, without a Jacobian: with flat priors it equals `fit_mle`.

        Args:
            start: Values by parameter name, in the model's units. Give them to get the local mode
                from there. By default the search is for the highest of all the modes.

        Returns:
            A `PointFit`.
        """
        return PointFit(self, find_maximum(self.specification, "map", start).tree).warned()

    def sample(
        self,
        draws: int | None = None,
        *,
        two_stage: bool = False,
        tune: int = 500,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float = 0.9,
        random_seed: Seed = None,
        progressbar: bool | None = None,
        compile: bool = True,
        max_treedepth: int = 10,
    ) -> PosteriorFit[Self]:
        """Draw from the posterior: jointly, as `circopula.sample` does, or in two stages.

        Args:
            draws: For each chain. By default 1,000; in two stages, 1,000 over all the chains.
            two_stage: Draw the marginal from a likelihood that allows for the dependence, and
                then the dependence given each draw. Choose it for real data: a joint posterior
                distorts the marginal to suit a copula that is slightly wrong. It uses no NUTS, so
                `tune`, `target_accept`, `max_treedepth` and `compile` play no part. Under the
                Gaussian copula the fit's model gains an `origin`, which is estimated if angles
                lie near it.
            tune: Warm-up iterations for each chain. Raise it if the chains disagree.
            chains: The number of chains.
            cores: How many chains run at once; by default one for each core.
            target_accept: Raise it to 0.95 or 0.99 if there are divergences.
            random_seed: An integer, to make the draws repeatable.
            progressbar: False hides it.
            compile: False starts at once and runs slower, which suits a short run.
            max_treedepth: The most doublings of a NUTS trajectory. Raise it if many reach it.

        Returns:
            A `PosteriorFit`.
        """
        options = given(locals(), *Settings._fields)
        result: Result
        if two_stage:
            result = sample_in_stages(self.specification, stage_settings(options))
        else:
            result = sample_posterior(self.specification, Settings(**options))
        return PosteriorFit(self._as_fitted(result), result.tree).warned()

    @with_sampler_options
    def cross_validate(
        self,
        scheme: str = "kfold",
        *,
        folds: int = 5,
        ahead: int = 1,
        method: str | None = None,
        random_seed: int | None = 0,
        executor: Executor | None = None,
        **sampler: Unpack[SamplerOptions],
    ) -> pd.DataFrame:
        """Refit the model without each fold, and score its predictions of that fold's angles.

        Args:
            scheme: "kfold" hides random angles or sites, to test interpolation. "block" hides
                compact blocks of sites or stretches of time, to test longer gaps. "rolling" hides
                everything from a time in the second half onwards, to test forecasts.
            folds: The number of folds, at least 2. Each costs one fit.
            ahead: How many steps a rolling fold scores.
            method: "ifm", "mle", "map", "bayes" or "nuts". By default "mle", or "nuts" for random
                effects and for the projected copula.
            random_seed: Of the folds, the fits and the scores. Keep it the same to compare models.
            executor: A `concurrent.futures` executor or a Dask client, to fit folds in parallel.
            **sampler: Options of `sample`, such as `draws`; only for "bayes" and "nuts".

        Returns:
            A row for each fold and a pooled row "all", with `crps`, `angular_error` and
            `log_score` (lower is better), the `coverage` of 95% arcs, `count` and `converged`.
        """
        options = given(dict(sampler))
        return cross_validate(
            self.specification, scheme, folds, ahead, method, random_seed, executor, options
        )
