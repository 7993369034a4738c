"""A direction with its speed; and, by the same means, several angles in time."""

from collections.abc import Mapping
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.kernels.stationary import Neighbours
from circopula.models.base import Changes, CopulaModel, arguments_in
from circopula.models.data.values import Arguments, Values, given
from circopula.models.estimation.coordinates import Parameters
from circopula.models.estimation.identification import needs_sampling
from circopula.models.estimation.methods import SAMPLER_OPTIONS
from circopula.models.estimation.point import Point
from circopula.models.estimation.posterior import with_seed
from circopula.models.estimation.result import Result
from circopula.models.fit import Fit
from circopula.models.inference.posterior import Settings
from circopula.models.linked.fitting import IN_STAGES, fit_linked
from circopula.models.linked.parts import Linked
from circopula.models.linked.readings import by_variable, stacked
from circopula.models.linked.recipe import Recipe
from circopula.models.linked_fit import LinkedFit, LinkedPointFit, LinkedPosteriorFit
from circopula.models.runtime.parallel import Seed
from circopula.models.series import TimeSeriesModel
from circopula.models.spacetime import SpaceTimeModel
from circopula.models.spatial import SpatialModel
from circopula.models.specification.choices import Origin
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Priors
from circopula.models.specification.structures import KINDS, Field, Kind, Series, SpaceTime

PART_MODELS = {model.kind.name: model for model in (TimeSeriesModel, SpatialModel, SpaceTimeModel)}
OF_ONE_PART = "is for one variable at a time. Fit the model, and use fit.parts[name].model."


class LinkedModel(CopulaModel):
    """Several variables at the same times or sites, each with a ready model of its own.

    The first variable is an angle, and the others are modelled given it. `recipe` describes them
    all, and `specification` the first alone.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.specification = recipe.specification(recipe.lead)

    @staticmethod
    def of(recipe: Recipe, result: Result | None = None) -> "LinkedModel":
        """The model for a recipe. If the first angle has a `result`, that specifies it."""
        model = object.__new__(VectorModel if recipe.is_vector else LinkedModel)
        model.recipe = recipe
        model.specification = result.spec if result else recipe.specification(recipe.lead)
        return model

    @staticmethod
    def holding_fit(linked: Linked) -> LinkedFit:
        """The fit that users hold, for the results of all the variables."""
        fit_class = LinkedPointFit if isinstance(linked.lead, Point) else LinkedPosteriorFit
        return fit_class(LinkedModel.of(linked.recipe, linked.lead), linked)

    def part_of(self, result: Result) -> Fit:
        """One variable's result as an ordinary fit."""
        return PART_MODELS[self.recipe.kind].fit_of(result)

    def _fit_by(self, method: str | None, seed: Seed, options: Arguments) -> LinkedFit:
        if not method:
            method = "bayes" if options else "ifm"
        if needs_sampling(self.specification) and method in IN_STAGES:
            method = "nuts"
        seed = with_seed(Settings(random_seed=seed)).random_seed
        fit = self.holding_fit(fit_linked(self.recipe, method, seed, options))
        if "random_seed" in fit.result.tree.attrs and isinstance(seed, int | np.integer):
            # Record the seed that repeats the whole fit, not the one derived for the first angle.
            fit.result.tree.attrs["random_seed"] = str(seed)
        return fit

    def _labelled(self) -> xr.DataArray:
        return stacked(self.recipe, self.recipe.table)

    @property
    def table(self) -> np.ndarray:
        """The readings in the caller's units, with the variables on the last axis."""
        return self._labelled().to_numpy()

    @property
    def axes(self) -> dict[str, pd.Index]:
        labelled = self._labelled()
        return {str(dim): labelled.indexes[dim] for dim in labelled.dims}

    @property
    def n_used(self) -> int:
        return int(self._labelled().count())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._sizes_in_words()}; {', '.join(self.recipe.table)})"

    def _remade(self, variables: Mapping[str, Values], changes: Arguments) -> Self:
        """A model like this one, of these readings and with these arguments changed."""
        old = self.recipe
        marginals = dict(old.marginals)
        for argument, names in ("marginal", old.angles), ("speed_marginal", old.speeds):
            family = changes.pop(argument, None)
            if family is not None:
                for name in names:
                    marginals[name] = family
        arguments = given(old.arguments | changes)
        recipe = Recipe.of(KINDS[old.kind], variables, marginals, arguments, old.in_order)
        model = object.__new__(type(self))
        LinkedModel.__init__(model, recipe)
        return model

    def replace(self, **changes: Unpack[Changes]) -> Self:
        rest: dict[str, Any] = dict(changes)
        variables: dict[str, Values] = dict(self.recipe.table)
        for name, argument in zip(variables, ("angles", "speeds"), strict=False):
            variables[name] = rest.pop(argument, variables[name])
        return self._remade(variables, rest)

    def with_angles(self, angles: Values) -> Self:
        """This model for other readings, with the variables as columns or on the last axis."""
        return self._remade(by_variable(self.recipe, angles), {})

    def loglik(self, values: Parameters) -> float:
        raise ValueError(f"loglik {OF_ONE_PART}")

    def _point_fit(self, method: str, start: Parameters | None = None) -> LinkedPointFit[Self]:
        if start is not None:
            raise ValueError(f"start= {OF_ONE_PART}")
        fit = self._fit_by(method, None, {}).warned()
        assert isinstance(fit, LinkedPointFit)
        return fit

    def fit_ifm(self) -> LinkedPointFit[Self]:
        """In stages: the speed's marginal and its dependence, and then the direction's."""
        return self._point_fit("ifm")

    def fit_mle(self, start: Parameters | None = None) -> LinkedPointFit[Self]:
        """Each variable by maximum likelihood. The angles have the paper's copula by default."""
        return self._point_fit("mle", start)

    def fit_map(self, start: Parameters | None = None) -> LinkedPointFit[Self]:
        """Each variable at its posterior's mode."""
        return self._point_fit("map", start)

    def sample(
        self,
        draws: int | None = None,
        *,
        two_stage: bool = True,
        tune: int = 500,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float = 0.9,
        random_seed: Seed = None,
        progressbar: bool | None = None,
        compile: bool = True,
        max_treedepth: int = 10,
    ) -> LinkedPosteriorFit[Self]:
        """Each variable's posterior, as `CopulaModel.sample` draws it, but by default in stages."""
        options = given(locals(), *SAMPLER_OPTIONS)
        fit = self._fit_by("bayes" if two_stage else "nuts", random_seed, options).warned()
        assert isinstance(fit, LinkedPosteriorFit)
        return fit


def _name(values: Values, default: str) -> str:
    name = values.name if isinstance(values, pd.Series | xr.DataArray) else None
    return default if name is None else str(name)


def _has_time_dimension(angles: Values) -> bool:
    return "time" in getattr(angles, "dims", ())


def _kind(angles: Values, times: Values | None, coords: Values | None) -> Kind:
    if coords is None:
        return Series
    if times is not None or _has_time_dimension(angles):
        return SpaceTime
    return Field


def _are_in_order(angles: Values) -> bool:
    """Whether the angles are labelled by time, or form several series. A plain vector is not."""
    if isinstance(angles, pd.Series):
        return not pd.api.types.is_integer_dtype(angles.index)
    if _has_time_dimension(angles):
        return True
    first_entry = next(iter(angles), 0)  # type: ignore[arg-type]
    return np.ndim(first_entry) > 0


class VectorModel(LinkedModel):
    """Directions with their speeds, modelled as f(directions) · f(speeds | directions).

    A speed's scale and shape are Fourier series in its direction, and its scale in the time of day
    and of year too. A calm has a probability of its own. In a series, the direction wanders faster
    after light wind. What is left as None is chosen from the data, as `circopula.fit` chooses.

    Arguments that are not listed here apply to the direction, as in `TimeSeriesModel`,
    `SpatialModel` and `CopulaModel`. The fitting methods return a `LinkedFit`.

    Args:
        angles: As for `TimeSeriesModel`; with `coords` as for `SpatialModel`; and with both `times`
            and `coords` as for `SpaceTimeModel`. A plain vector is taken as rows in any order.
        speeds: Speeds, heights or step lengths, in the same shape. 0 is a calm, whose angle is
            ignored. The two variables take their names from pandas or xarray.
        times: Numbers or dates, if the readings form a series.
        coords: The sites' coordinates, if the readings form a field.
        marginal: Of the directions. Keep the von Mises for forecasts. For a wind rose or a
            synthetic year take "fourier", whose `components` are then chosen.
        speed_marginal: "weibull", "gamma" or "lognormal".
        harmonics: How many harmonics of the direction the speed's scale has. 0 makes the speed's
            marginal the same in every direction.
        speed_kernel: The speed's `kernel`, such as "ar1+ar1".
        resolution: The step to which the angles were rounded. By default coarse rounding is
            detected; 0 treats the angles as exact.
        priors: Those of `scale`, `shape` and `calm` are the speed's; the rest, the direction's.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> angles, speeds = rng.normal(240, 30, size=40), 8 * rng.weibull(2.0, size=40)
        >>> fit = cc.VectorModel(angles, speeds, units="degrees", harmonics=0).fit_ifm()
        >>> round(fit.parts["direction"].estimates["mu"], -1).item()
        240.0
    """

    def __init__(
        self,
        angles: Values,
        speeds: Values,
        times: Values | None = None,
        coords: Values | None = None,
        lonlat: bool | None = None,
        *,
        marginal: Choice = "vonmises",
        speed_marginal: Choice = "weibull",
        harmonics: int | None = None,
        components: int | None = None,
        kernel: Choice | None = None,
        time_kernel: Choice | None = None,
        speed_kernel: Choice | None = None,
        nugget: bool | None = None,
        anisotropic: bool | None = None,
        neighbours: Neighbours | None = None,
        spacing: str | None = None,
        copula: str | None = None,
        offset: bool | None = None,
        origin: Origin = None,
        units: str = "radians",
        resolution: float | None = None,
        priors: Priors = None,
        groups: Values | None = None,
        mean: str | None = None,
        concentration: str | None = None,
        data: pd.DataFrame | None = None,
    ) -> None:
        arguments = given(arguments_in(locals()))
        names = _name(angles, "direction"), _name(speeds, "speed")
        if names[0] == names[1]:
            names = "direction", "speed"
        for name in ("angles", "speeds", "marginal", "speed_marginal"):
            del arguments[name]
        variables = dict(zip(names, (angles, speeds), strict=True))
        marginals = dict(zip(names, (marginal, speed_marginal), strict=True))
        in_order = times is not None or coords is not None or _are_in_order(angles)
        kind = _kind(angles, times, coords)
        super().__init__(Recipe.of(kind, variables, marginals, arguments, in_order))
