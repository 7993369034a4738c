"""From a file or a table to a fit, in one call."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from circopula.distributions.kernels.stationary import Neighbours
from circopula.models.base import CopulaModel
from circopula.models.checks.default_fit import (
    IMPLYING_COPULA,
    choose,
    default_fit,
    default_posterior,
    too_large_for_gaussian,
)
from circopula.models.data.values import Arguments, Values, given
from circopula.models.estimation.methods import SAMPLER_OPTIONS
from circopula.models.estimation.two_stage_posterior import stage_settings
from circopula.models.findings import warn
from circopula.models.fit import Fit
from circopula.models.inference.posterior import Settings
from circopula.models.runtime.progress import hidden
from circopula.models.sampler_options import SamplerOptions, with_sampler_options
from circopula.models.selection import select as select_model
from circopula.models.spacetime import SpaceTimeModel
from circopula.models.specification.choices import Origin
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Priors
from circopula.models.specification.structures import Marginals
from circopula.models.validation import fit_by
from circopula.posing import Problem, Shape, as_list, pose
from circopula.reading import Source
from circopula.reading.roles.assigning import Names
from circopula.reading.tables.picking import Where, parse_where
from circopula.reading.tables.table import Missing
from circopula.spelling import for_caller

PROJECTED: Arguments = {"copula": "projected"}
PROJECTED_FOR_EFFECTS = (
    "Chose the projected copula, by sampling, because random effects mix slowly between the "
    "Gaussian copula's walls; copula=\"gaussian\" gives the paper's model."
)
IN_STAGES = "Its posterior was drawn in two stages, the marginal first."
JOINTLY = "Random effects cannot be split in two stages, so this posterior is the joint one."


def _is_too_large_for_gaussian(problem: Problem) -> bool:
    table = np.asarray(problem.arguments["angles"])
    return problem.model_class is SpaceTimeModel and too_large_for_gaussian(table)


def _copula_is_chosen(problem: Problem) -> bool:
    """Whether the caller named a copula, or gave an argument that only one copula has."""
    return any(problem.chosen.get(name, False) is not False for name in IMPLYING_COPULA)


def _method_for(priors: Priors) -> str | None:
    """The method that priors imply: "bayes"; or "map" if one is flat, and leaves no posterior."""
    if not isinstance(priors, Mapping) or not priors:
        return None
    has_flat = any(isinstance(prior, str) for prior in priors.values())
    return "map" if has_flat else "bayes"


def _fit_by_selection(problem: Problem, options: Arguments) -> Fit[CopulaModel]:
    """The stack of candidates that cross-validation prefers."""
    model = problem.model()  # which detects any rounding
    rounding = given(model.specification.arguments, "resolution")
    problem.note_row_order(independent=False)
    return select_model(problem.model_class, problem.arguments | rounding | options)


def _fit_linked(
    problem: Problem, method: str | None, seed: int | None, of_sampler: Arguments
) -> Fit[CopulaModel]:
    """Several variables, each with a model of its own."""
    needs_projected = problem.groupings or _is_too_large_for_gaussian(problem)
    changes = PROJECTED if needs_projected and not _copula_is_chosen(problem) else {}
    model: CopulaModel = problem.linked_model(changes)
    method = method or _method_for(problem.chosen.get("priors"))
    fitted = fit_by(model, method, seed, of_sampler)
    fitted.metadata["choice"] = "Each variable has its own model, which the summary names."
    problem.note_row_order(fitted.result.spec.structure.independent)
    return fitted.warned()


def _fit_by_default(problem: Problem, settings: Settings | None) -> Fit[CopulaModel]:
    """The dependence with the least BIC, in two stages: a point, or with `settings` a posterior."""
    model = problem.model(PROJECTED if _is_too_large_for_gaussian(problem) else {})
    choice = choose(model.specification, problem.chosen, problem.in_order)
    if settings is None:
        fitted = model.fit_of(default_fit(choice))
        fitted.metadata["choice"] = choice.sentence
    else:
        fitted = model.fit_of(default_posterior(choice, problem.chosen, settings))
        fitted.metadata["choice"] = f"{choice.sentence} {IN_STAGES}"
    return fitted.warned()


def _fit_as_asked(
    problem: Problem, method: str | None, seed: int | None, of_sampler: Arguments
) -> Fit[CopulaModel]:
    """The model as the caller gave it, but for what random effects need."""
    changes: Arguments = {}
    reasons = []
    if problem.groupings:
        if not (_copula_is_chosen(problem) or problem.observations.linear):
            changes = PROJECTED
            reasons.append(PROJECTED_FOR_EFFECTS)
        if method == "bayes":
            method = "nuts"
            reasons.append(JOINTLY)
    fitted = fit_by(problem.model(changes), method, seed, of_sampler).warned()
    if reasons:
        fitted.metadata["choice"] = " ".join(reasons)
    return fitted


def _fit_one_model(
    problem: Problem, method: str | None, seed: int | None, of_sampler: Arguments
) -> Fit[CopulaModel]:
    """One ready model: the default one where the caller leaves the choice open."""
    implied = _method_for(problem.chosen.get("priors"))
    if method in ("mle", "ifm") and implied:
        warn(f'With method="{method}" priors play no part, beyond their bounds.')
    if not (method or problem.groupings or problem.chosen.get("exact")):
        method = implied

    is_open = not (problem.groupings or _copula_is_chosen(problem))
    if is_open and method == "bayes":
        fitted = _fit_by_default(problem, stage_settings(of_sampler | {"random_seed": seed}))
    elif is_open and not method and not of_sampler:
        fitted = _fit_by_default(problem, None)
    else:
        fitted = _fit_as_asked(problem, method, seed, of_sampler)
    problem.note_row_order(fitted.result.spec.structure.independent)
    return fitted


def _for_json(value: Iterable | np.generic) -> object:
    """A NumPy number as a plain one, and any other collection of codes or names as a list."""
    return value.item() if isinstance(value, np.generic) else list(value)


def _metadata(source: Source, problem: Problem, reading: Arguments) -> dict[str, object]:
    """What was read and assumed, in a form that is saved with the fit."""
    observations = problem.observations
    notes = [for_caller(note) for note in problem.notes]
    name = Path(source).name if isinstance(source, str | PathLike) else type(source).__name__
    named_times = [str(column) for column in as_list(reading.get("time"))]
    return {
        "source": name,
        "label": ", ".join(map(str, observations.angles)),
        "convention": observations.convention,
        "direction": observations.direction,
        "quantity": observations.quantity,
        "time_zone": observations.time_zone,
        "reading": json.loads(json.dumps(reading, default=_for_json)),
        "time_columns": named_times or as_list(observations.time),
        "group": observations.group,
        "n_rows": observations.n_rows,
        "n_used": observations.n_used,
        "n_missing": observations.n_missing,
        "left_out": observations.left_out,
        "assumptions": [*observations.assumptions, *notes],
        "assumptions_describe_angles": observations._assumptions_describe_angles,
        "doubts": [*observations.doubts, *notes],
    }


@with_sampler_options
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
    track: str | None = None,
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
    flagged: str | None = None,
    marginal: Marginals | None = None,
    components: int | None = None,
    speed_marginal: Choice | None = None,
    speed_kernel: Choice | None = None,
    harmonics: int | None = None,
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
    max_treedepth: int | None = None,
    **sampler: Unpack[SamplerOptions],
) -> Fit[CopulaModel]:
    """Read a file, a table or an array, choose the model that suits it, and fit it.

    Sites make a `SpatialModel`, or with times a `SpaceTimeModel`; anything else a
    `TimeSeriesModel`. An angle with one `linear` column makes a `VectorModel`. More variables are
    linked in the same way if they have a time, and otherwise make a `MultivariateModel`. What was
    read and assumed is in `fit.metadata`. Coarsely rounded angles get their `resolution`; 0
    declines it.

    The arguments from `angle` to `flagged` are those of `circopula.read`; from `marginal` to
    `lonlat`, the model's; from `max_treedepth` on, the sampler's. None leaves each at its default
    there. `data` holds further columns for the formulas, with a row for each row of a table or
    array.

    Args:
        source: A path, a pandas or xarray object, or an array of angles.
        method: By default the marginal is fitted first and the dependence is chosen by BIC;
            `fit.metadata["choice"]` names it. "bayes" draws that model's posterior in two stages,
            and is the default with `priors`. "ifm" is the estimate in two stages; "mle", "map"
            and "nuts" are joint, and take the paper's copula unless another is given. With a
            `copula` or an `origin` the default is "mle", but "nuts" under the projected copula.
            Random effects are sampled jointly, and by default with the projected copula.
        select: Choose the marginal, kernel and copula by cross-validation.
        covariates: Columns to add to the formula `mean`.
        mean_by_group: Give each `group` a mean direction of its own.
        series_length: Cut one long column into series of this many rows.
        random_seed: For the same posterior, or the same folds of `select`, again.
        **sampler: Options of `CopulaModel.sample`, such as `draws` and `chains`.

    Returns:
        A `Fit`. Print it, or leave it last in a notebook's cell, for the answer at a glance.

    Examples:
        >>> headings = np.random.default_rng(0).normal(200, 15, 60)
        >>> fit = cc.fit(headings, units="degrees", kernel="independent")
        >>> round(fit.estimates["mu"], -1)
        np.float64(200.0)
    """
    # fmt: off
    reading = given({
        "angle": angle, "u": u, "v": v, "time": time, "group": group, "x": x, "y": y, "lon": lon,
        "lat": lat, "linear": linear, "wide": wide, "units": units, "convention": convention,
        "direction": direction, "calm": calm, "speed": speed, "missing": missing,
        "dayfirst": dayfirst, "decimal": decimal, "encoding": encoding, "sheet": sheet,
        "where": None if where is None else parse_where(where),  # as text, which can be saved
        "conflicts": conflicts, "flagged": flagged, "track": track,
    })
    of_model = given({
        "marginal": marginal, "components": components, "kernel": kernel,
        "time_kernel": time_kernel, "nugget": nugget, "anisotropic": anisotropic,
        "neighbours": neighbours, "spacing": spacing, "copula": copula, "offset": offset,
        "exact": exact, "origin": origin, "resolution": resolution, "priors": priors,
        "groups": groups, "mean": mean, "concentration": concentration, "data": data,
        "angles": angles, "times": times, "coords": coords, "lonlat": lonlat,
        "speed_marginal": speed_marginal, "speed_kernel": speed_kernel, "harmonics": harmonics,
    })
    # fmt: on
    of_sampler = given({**sampler, "max_treedepth": max_treedepth}, *SAMPLER_OPTIONS)
    is_quiet = of_sampler.pop("progressbar", None) is False
    if select and method:
        raise ValueError(
            for_caller("--select fits each candidate in its own way, so leave out --method.")
        )
    is_ifm = method in (None, "ifm") and not of_sampler
    in_stages = not select and (is_ifm or method == "bayes")
    shape = Shape(as_list(covariates), mean_by_group, series_length, in_stages)
    problem = pose(source, reading, of_model, shape)
    with hidden() if is_quiet else nullcontext():
        if problem.variables:
            if select:
                warn("With several variables, select= plays no part: each model is chosen by BIC.")
            fitted = _fit_linked(problem, method, random_seed, of_sampler)
        elif select:
            fitted = _fit_by_selection(problem, of_sampler | {"random_seed": random_seed})
        else:
            fitted = _fit_one_model(problem, method, random_seed, of_sampler)
    fitted.metadata |= _metadata(source, problem, reading)
    return fitted
