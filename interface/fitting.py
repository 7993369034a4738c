"""From a file or a table to a fit, in one call."""

import inspect
import json
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from circopula.arranging import arrange, kernel_for_trials
from circopula.distributions.kernels.stationary import Neighbours
from circopula.models.base import CopulaModel
from circopula.models.checks.data_findings import rounding_that_matters
from circopula.models.checks.soundness import beyond_gaussian, sound_fit
from circopula.models.data.design import GROUP, formula_columns, formula_groupings
from circopula.models.data.values import Arguments, Values, given
from circopula.models.estimation.identification import needs_sampling
from circopula.models.fit import Fit
from circopula.models.inference.posterior import Settings
from circopula.models.multivariate import MultivariateModel
from circopula.models.selection import select as select_model
from circopula.models.series import TimeSeriesModel
from circopula.models.spacetime import SpaceTimeModel
from circopula.models.specification.choices import Origin
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Priors
from circopula.models.specification.structures import Marginals
from circopula.models.validation import fit_by
from circopula.reading import Observations, Source, read_observations
from circopula.reading.observations import Names
from circopula.reading.picking import Where, parse_where
from circopula.reading.table import Missing

READING = set(inspect.signature(read_observations).parameters) - {"source", "covariates"}
OWN = {"source", "method", "select", "covariates", "mean_by_group", "series_length", "random_seed"}
LINEAR_DEFAULT = "weibull"
DECIDING = {
    "copula",
    "origin",
    "offset",
    "exact",
}  # each implies a copula
SEAMLESS = (
    "Chose the projected copula, by sampling, because random effects mix slowly between the "
    "Gaussian copula's walls; copula=\"gaussian\" gives the paper's model."
)


def _listed(value: Marginals | Names) -> list:
    return (
        [value]
        if isinstance(value, str) or callable(value)
        else []
        if value is None
        else list(value)
    )


def _marginals(found: Observations, marginal: Marginals | None) -> list[Choice]:
    """For several variables: one for all the angles, one for each angle, or one for each column."""
    chosen = _listed(marginal) or ["vonmises"]
    chosen = chosen * len(found.angles) if len(chosen) == 1 else chosen
    return chosen + [LINEAR_DEFAULT] * len(found.linear) * (len(chosen) == len(found.angles))


def _formula(formula: str | None, covariates: list[str]) -> str | None:
    """A backtick cannot be quoted, so in a name it becomes an apostrophe."""
    terms = [formula] if formula else []
    return " + ".join(terms + [f"`{name.replace('`', "'")}`" for name in covariates]) or None


def _check_options(kind: type[CopulaModel], options: Arguments) -> None:
    accepted = set(inspect.signature(kind).parameters)
    if unknown := sorted(set(options) - accepted):
        raise ValueError(f"These data make a {kind.__name__}, which has no {', '.join(unknown)}.")


def _plain(value: Iterable | np.generic) -> object:
    """What JSON cannot hold by itself: a NumPy number, or any collection of codes or names."""
    return value.item() if isinstance(value, np.generic) else list(value)


def _metadata(
    source: Source, found: Observations, asked: Arguments, notes: list[str]
) -> dict[str, object]:
    times = [str(name) for name in _listed(asked.get("time"))] or _listed(found.time)
    return {
        "source": Path(source).name
        if isinstance(source, str | PathLike)
        else type(source).__name__,
        "label": ", ".join(map(str, found.angles)),
        "convention": found.convention,
        "direction": found.direction,
        "quantity": found.quantity,
        "time_zone": found.time_zone,
        "reading": json.loads(json.dumps(asked, default=_plain)),
        "time_columns": times,
        "group": found.group,
        "n_rows": found.n_rows,
        "n_used": found.n_used,
        "n_missing": found.n_missing,
        "left_out": found.left_out,
        "assumptions": [*found.assumptions, *notes],
    }


def fit(
    source: Source,
    *,
    method: str | None = None,
    select: bool = False,
    covariates: str | Sequence[str] = (),
    mean_by_group: bool = False,
    series_length: int | None = None,
    random_seed: int | None = None,
    angle: Names = None,
    u: str | None = None,
    v: str | None = None,
    time: Names = None,
    group: str | None = None,
    x: str | None = None,
    y: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    linear: Names = None,
    wide: bool | None = None,
    units: str | None = None,
    convention: str | None = None,
    direction: str | None = None,
    calm: str | None = None,
    speed: str | None = None,
    missing: Missing | float | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    where: Where = None,
    conflicts: str | None = None,
    marginal: Marginals | None = None,
    components: int | None = None,
    kernel: Choice | None = None,
    time_kernel: Choice | None = None,
    nugget: bool | None = None,
    anisotropic: bool | None = None,
    neighbours: Neighbours | None = None,
    spacing: str | None = None,
    copula: str | None = None,
    offset: bool | None = None,
    exact: bool | None = None,
    origin: Origin = None,
    resolution: float | None = None,
    priors: Priors = None,
    groups: Values | None = None,
    mean: str | None = None,
    concentration: str | None = None,
    data: pd.DataFrame | None = None,
    angles: Values | None = None,
    times: Values | None = None,
    coords: Values | None = None,
    lonlat: bool | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    max_treedepth: int | None = None,
    progressbar: bool | None = None,
    compile: bool | None = None,
) -> Fit[CopulaModel]:
    """Read a file, a DataFrame or an xarray object, choose the model that suits it, and fit it.

    Several `angle` or `linear` columns make a `MultivariateModel`; sites a `SpatialModel`, or with
    times a `SpaceTimeModel`; anything else a `TimeSeriesModel`. What was read and assumed is in
    `fit.metadata`. Coarsely rounded angles get their `resolution`; 0 declines it.

    The arguments from `angle` to `conflicts` are those of `circopula.read`; from `marginal` to
    `lonlat`, the model's; from `draws` on, the sampler's. None leaves each at its default there.

    Args:
        method: "mle", "ifm", "map" or "nuts". With no method, `copula` or `origin`, the fit is
            the paper's model where that is sound for these data, and otherwise the projected
            copula in two stages; `fit.metadata["choice"]` says which and why. With a `copula` or
            an `origin` the default is "mle", where the model has one. Random effects are sampled,
            with the projected copula unless a `copula` or an `origin` is given.
        select: Choose the marginal, kernel and copula by cross-validation.
        covariates: Columns to add to the formula `mean`.
        mean_by_group: Give each `group` a mean direction of its own.
        series_length: Cut one long column into series of this many rows.
    """
    options = {name: value for name, value in given(locals()).items() if name not in OWN}
    asked = {name: options.pop(name) for name in READING & set(options)}
    if where is not None:
        asked["where"] = parse_where(where)  # as text, which a saved fit can hold
    settings = {name: options.pop(name) for name in set(Settings._fields) & set(options)}
    extra, notes = _listed(covariates), list[str]()
    columns = formula_columns(mean, concentration) + extra
    columns = list(dict.fromkeys(columns))
    found = read_observations(source, covariates=columns, **asked)
    kind, arguments, rows = arrange(found, series_length, notes)
    if found.no_leap and kind in (TimeSeriesModel, SpaceTimeModel):
        arguments["spacing"] = "noleap"

    if len(columns) != len(found.covariates):
        raise ValueError("Two covariates name the same column. Spell it one way.")
    table = {
        name.replace("`", "'"): found.frame[own]
        for name, own in zip(columns, found.covariates, strict=True)
    }
    if mean_by_group:
        if found.group is None:
            raise ValueError("--mean-by-group needs --group.")
        table[GROUP], options["groups"] = found.frame[found.group], GROUP
    if table:
        options["data"] = pd.DataFrame(table).reset_index(drop=True).reindex(rows.ravel())
        options["mean"] = _formula(mean, extra)
    if kind is MultivariateModel:
        options["marginal"] = _marginals(found, marginal)
    elif marginal is not None:
        options["marginal"], *others = _listed(marginal)
        if others:
            raise ValueError("There is one variable, so give one marginal.")
    _check_options(kind, options)
    groupings = formula_groupings(mean, concentration)
    if kernel is None and times is None and not nugget:
        options |= kernel_for_trials(found, groupings, notes)

    arguments |= (
        options | {"units": found.units} | ({"resolution": None} if resolution == 0 else {})
    )
    build: Callable[..., CopulaModel] = kind
    asked_for = {name for name, value in options.items() if value is not False}
    automatic = not (method or select or settings or DECIDING & asked_for)
    large = kind is SpaceTimeModel and beyond_gaussian(np.asarray(arguments["angles"]))
    seamless = bool(groupings) and not (select or found.linear or DECIDING & asked_for)
    if seamless or (automatic and large):
        arguments["copula"] = "projected"
    model = build(**arguments)
    if resolution is None and (step := rounding_that_matters(model.specification.angles)):
        arguments["resolution"] = float(np.round(model.units.length(step), 12))
        notes.append(f"The model allows for rounding to {model.units.show(step)} (--resolution).")
        model = build(**arguments)
    if select and method:
        raise ValueError("--select fits each candidate in its own way, so leave out --method.")
    if select:
        result = select_model(kind, arguments | settings | {"random_seed": random_seed})
    elif automatic and not needs_sampling(model.specification):
        chosen = sound_fit(model.specification, options)
        result = model.fit_of(chosen.result).warned()
        result.metadata["choice"] = chosen.sentence
    else:
        result = fit_by(model, method, random_seed, settings).warned()
        if seamless:
            result.metadata["choice"] = SEAMLESS
    result.metadata |= _metadata(source, found, asked, notes)
    return result
