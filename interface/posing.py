"""From a source and `circopula.fit`'s arguments to a model's class and arguments."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.arranging import arrange, in_columns
from circopula.gridding import each_variable
from circopula.models.base import CopulaModel
from circopula.models.checks.rounding_findings import rounding_that_matters
from circopula.models.data.design import GROUP, formula_columns, formula_groupings
from circopula.models.data.values import Arguments, given
from circopula.models.findings import warn
from circopula.models.linked.recipe import FOR_SPEEDS, Recipe, is_speed
from circopula.models.series import TimeSeriesModel
from circopula.models.spacetime import SpaceTimeModel
from circopula.models.specification.families import Choice
from circopula.models.specification.structures import Marginals
from circopula.models.vector import LinkedModel
from circopula.reading import Observations, ReadError, Source, read_observations
from circopula.reading.roles.assigning import Names
from circopula.reading.sources import as_frame

LINEAR_DEFAULT = "weibull"
KERNELS_ACROSS_VARIABLES = ("unstructured", "exchangeable")
# With no argument beyond these, a direction and a speed in plain rows make a `VectorModel`.
VECTOR_ARGUMENTS = {"marginal", "components", "resolution", "kernel", "speed_marginal", *FOR_SPEEDS}
LARGEST_EXACT_INTEGER = 2**53  # of a float


class Shape(NamedTuple):
    """`circopula.fit`'s own arguments on how rows become a model."""

    covariates: list[str]
    mean_by_group: bool
    series_length: int | None
    in_stages: bool
    """Whether the method is one in two stages, as the default is."""


def as_list(value: Marginals | Names) -> list:
    """An argument that takes none, one or several names or classes, as a list of them."""
    if value is None:
        return []
    if isinstance(value, str) or callable(value):
        return [value]
    return list(value)


@dataclass(frozen=True)
class Problem:
    """What was read, and all that is needed to build a model of it."""

    observations: Observations
    model_class: type[CopulaModel]
    arguments: Arguments
    """All of the model's."""
    chosen: Arguments
    """Those that the caller gave or implied, which a choice of model must keep."""
    groupings: list[str]
    """The columns that the random effects vary by."""
    in_order: bool
    """False for a series with no time, whose rows may be in any order."""
    notes: list[str]
    """What was assumed in posing and fitting it. The methods below add to them."""
    variables: Arguments
    """A linked model's readings by name; `model_class` and `arguments` are then of the first."""

    def linked_model(self, changes: Arguments) -> LinkedModel:
        """The model of all the `variables`, with some arguments changed."""
        # A resolution of 0 is passed on, so that the model does not look for rounding itself.
        arguments = self.arguments | given(self.chosen, "resolution") | changes
        marginals = dict(zip(self.variables, arguments.pop("marginal"), strict=True))
        del arguments["angles"]
        recipe = Recipe.of(
            self.model_class.kind, self.variables, marginals, arguments, self.in_order
        )
        return LinkedModel.of(recipe)

    def model(self, changes: Arguments | None = None) -> CopulaModel:
        """The model, with some arguments changed.

        Coarsely rounded angles get their resolution, unless the caller gave one.
        """
        build: Callable[..., CopulaModel] = self.model_class
        arguments = self.arguments | (changes or {})
        model = build(**arguments)
        families = model.specification.parts.families
        has_components = any(getattr(family, "components", None) for family in families)
        if "components" in self.chosen and not has_components:
            warn('components= has no effect here: it is for marginal="mixture" or "fourier".')
        if "resolution" in self.chosen:
            return model
        step = rounding_that_matters(model.specification.angles)
        if not step:
            return model
        shown = model.units.show(step)
        self.notes.append(f"The model allows for rounding to {shown} (--resolution).")
        arguments["resolution"] = float(np.round(model.units.length(step), 12))
        return build(**arguments)

    def note_row_order(self, independent: bool) -> None:
        """Add a note on how rows without a time were taken by the model that was fitted."""
        if self.in_order:
            return
        if independent and self.groupings:
            self.notes.append(
                "With no --time or --group, rows were taken as independent trials, given the "
                f"effects of {' and '.join(self.groupings)}. For a series in row order within "
                "each, name it as --group."
            )
        elif independent:
            self.notes.append("With no --time, rows were taken as independent.")
        else:
            self.notes.append("With no --time, rows were taken as evenly spaced and in order.")
            may_be_trials = self.observations.covariates and not self.observations.group
            if may_be_trials and "kernel" not in self.chosen:
                self.notes.append(
                    "So they are one series, each row correlated with the last. If they are "
                    'separate trials, give --kernel "independent".'
                )


def _with_columns(source: Source, data: pd.DataFrame, wanted: list[str]) -> Source:
    """The source with the wanted columns of `data`, which take the place of any namesakes."""
    data = pd.DataFrame(data)
    table = as_frame(source)
    names = [name for name in wanted if name in data]
    if not names:
        raise ValueError("No formula, nor groups=, names a column of data=. Drop it.")
    if table is None or len(table) != len(data):
        raise ValueError(
            "data= needs a table or an array as the source, and a row for each of its rows. "
            "Or put the columns in the source itself."
        )
    return table.assign(**{name: data[name].array for name in names})


def _marginals(observations: Observations, chosen: Arguments) -> list[Choice]:
    """A family for each variable: the angles first, and then the linear ones.

    The caller may give one for all the angles, one for each angle, one for each variable, or
    some by name.
    """
    defaults = dict.fromkeys(observations.angles, "vonmises")
    for name in observations.linear:
        defaults[name] = chosen.get("speed_marginal", LINEAR_DEFAULT)
    marginal = chosen.get("marginal")
    if isinstance(marginal, Mapping):
        if unknown := marginal.keys() - defaults.keys():
            raise ValueError(f"marginal names {unknown}, but the columns are {list(defaults)}.")
        return [marginal.get(name, family) for name, family in defaults.items()]
    families = as_list(marginal)
    if len(families) == 1:
        families *= len(observations.angles)
    if len(families) not in (0, len(observations.angles), len(defaults)):
        if len(defaults) == 1:
            raise ValueError("There is one variable, so give one marginal.")
        raise ValueError(f"There are {len(families)} marginals for {len(defaults)} columns.")
    return families + list(defaults.values())[len(families) :]


def _count_calms(observations: Observations) -> int:
    """The zeros of the first linear variable."""
    if not observations.linear:
        return 0
    return int((observations.frame[observations.linear[0]] == 0).sum())


def _asks_for_multivariate(chosen: Arguments) -> bool:
    """Whether the caller asks for something that only a `MultivariateModel` has."""
    priors = chosen.get("priors")
    if isinstance(priors, Mapping) and "corr" in priors:
        return True
    return chosen.get("kernel") in KERNELS_ACROSS_VARIABLES or bool(chosen.get("exact"))


def _are_linked(observations: Observations, chosen: Arguments, shape: Shape) -> bool:
    """Whether several variables make a `LinkedModel`, and not a `MultivariateModel`."""
    marginals = _marginals(observations, chosen)
    if len(marginals) == 1 or _asks_for_multivariate(chosen):
        return False
    of_linear_variables = marginals[len(observations.angles) :]
    if not all(is_speed(family) for family in of_linear_variables):
        return False
    if observations.time or observations.track:
        return True
    if len(marginals) > 2 or not observations.linear:
        return False
    # One direction with one speed, and no time. Only a linked model has these:
    if observations.coords or shape.series_length or _count_calms(observations):
        return True
    if chosen.keys() & FOR_SPEEDS:
        return True
    return shape.in_stages and not observations.covariates and chosen.keys() <= VECTOR_ARGUMENTS


def _quotable(column: str) -> str:
    """A column's name as a formula can hold it: a backtick cannot be quoted."""
    return column.replace("`", "'")


def _mean_formula(formula: str | None, covariates: list[str]) -> str | None:
    """The caller's formula with a term for each of the covariates; None if there is no term."""
    terms = [formula] if formula else []
    terms += [f"`{_quotable(name)}`" for name in covariates]
    return " + ".join(terms) or None


def _with_integers(column: pd.Series) -> pd.Series:
    """A column of whole numbers as integers, so that its levels print as they were written."""
    is_whole = column.dtype.kind == "f" and (column.dropna() % 1 == 0).all()
    if is_whole and column.abs().max() < LARGEST_EXACT_INTEGER:
        return column.astype("Int64")
    return column


def _design_arguments(
    observations: Observations,
    names: list[str],
    rows: np.ndarray,
    chosen: Arguments,
    shape: Shape,
) -> Arguments:
    """The model's `data`, `mean` and `groups`, if it has covariates or a mean for each group.

    `names` are the covariates as the caller spelt them. `rows` has each angle's row of the frame.
    """
    if len(names) != len(observations.covariates):
        raise ValueError("Two covariates name the same column. Spell it one way.")
    columns = {
        _quotable(name): observations.frame[column]
        for name, column in zip(names, observations.covariates, strict=True)
    }
    arguments: Arguments = {}
    if shape.mean_by_group:
        if observations.group is None or "groups" in chosen:
            raise ReadError("--mean-by-group needs --group, and takes the place of groups=.")
        columns[GROUP] = observations.frame[observations.group]
        arguments["groups"] = GROUP
    if not columns:
        return {}
    table = pd.DataFrame({name: _with_integers(column) for name, column in columns.items()})
    arguments["data"] = table.reset_index(drop=True).reindex(rows.ravel())
    arguments["mean"] = _mean_formula(chosen.get("mean"), shape.covariates)
    return arguments


def _with_covariates(source: Source, chosen: Arguments, shape: Shape) -> tuple[Source, list[str]]:
    """The source to read, and the names of the covariates to read from it.

    The caller's `data` is taken out of `chosen`, and its columns join the source.
    """
    names = formula_columns(chosen.get("mean"), chosen.get("concentration")) + shape.covariates
    groups = chosen.get("groups")
    # With no formula, data= serves groups= alone, and goes to the model as it is.
    is_for_groups_alone = isinstance(groups, str) and not names
    if "data" in chosen and not is_for_groups_alone:
        data = chosen.pop("data")
        if isinstance(groups, str) and groups in data:
            names.append(groups)
        source = _with_columns(source, data, names)
    return source, list(dict.fromkeys(names))


def _check_arguments(chosen: Arguments, model_class: type[CopulaModel], is_linked: bool) -> None:
    """Refuse the caller's arguments that the model of these data does not take."""
    accepted = set(inspect.signature(model_class).parameters)
    if is_linked:
        accepted.update(FOR_SPEEDS)
    if unknown := sorted(chosen.keys() - accepted):
        raise ValueError(
            f"These data make a {model_class.__name__}, which has no {', '.join(unknown)}."
        )


def pose(source: Source, reading: Arguments, chosen: Arguments, shape: Shape) -> Problem:
    """Read the source with the options in `reading`, and settle which model it calls for.

    `chosen` has the arguments that the caller gave for the model.
    """
    chosen = dict(chosen)
    formulas = chosen.get("mean"), chosen.get("concentration")
    source, covariates = _with_covariates(source, chosen, shape)
    observations = read_observations(source, covariates=covariates, **reading)

    notes: list[str] = []
    is_alone = len(observations.angles + observations.linear) == 1
    is_linked = _are_linked(observations, chosen, shape)
    lay_out = arrange if is_alone or is_linked else in_columns
    arranged = lay_out(observations, shape.series_length, notes)
    model_class = arranged.model_class
    variables: Arguments = {}
    if is_linked:
        rows = arranged.arguments["angles"].copy(data=arranged.rows)
        variables = each_variable(observations, rows)
    if is_linked and (calms := _count_calms(observations)):
        speed = observations.linear[0]
        notes.append(f"The model of {speed} counts its zeros ({calms:,}) as calms.")

    if not is_alone:
        chosen["marginal"] = _marginals(observations, chosen)
        chosen.pop("speed_marginal", None)
    elif "marginal" in chosen:
        (chosen["marginal"],) = _marginals(observations, chosen)
    _check_arguments(chosen, model_class, is_linked)
    chosen |= _design_arguments(observations, covariates, arranged.rows, chosen, shape)

    has_times = bool(observations.time or observations.track) or "times" in chosen
    in_order = has_times or model_class is not TimeSeriesModel
    groupings = formula_groupings(*formulas)
    are_series = in_order or observations.group or shape.series_length or chosen.get("nugget")
    if groupings and not are_series:  # trials, which only their random effects tie together
        chosen.setdefault("kernel", "independent")

    arguments = arranged.arguments | chosen | {"units": observations.units}
    if observations.no_leap and model_class in (TimeSeriesModel, SpaceTimeModel):
        arguments.setdefault("spacing", "noleap")
    if chosen.get("resolution") == 0:
        arguments["resolution"] = None
    return Problem(
        observations, model_class, arguments, chosen, groupings, in_order, notes, variables
    )
