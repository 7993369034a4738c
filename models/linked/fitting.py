"""Fit a linked model part by part: the speeds, then each angle, then each angle given another."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from circopula.distributions.copulas import Projected
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.marginals.calms import WITH_CALMS
from circopula.distributions.numerics.angles import TURN
from circopula.models.checks.cycles import DAY, could_show_cycle, first_order, missed_cycle
from circopula.models.checks.default_fit import (
    IMPLYING_COPULA,
    Candidates,
    choose,
    default_fit,
    default_posterior,
    with_dependence,
)
from circopula.models.data.values import Arguments, given
from circopula.models.estimation.identification import needs_sampling
from circopula.models.estimation.methods import estimate
from circopula.models.estimation.result import Result
from circopula.models.estimation.two_stage_posterior import stage_settings
from circopula.models.estimation.two_stages import first_stage
from circopula.models.linked.harmonics import DIRECTION, Counts, Harmonics
from circopula.models.linked.links import Leader, Link
from circopula.models.linked.partners import Partner, Trend
from circopula.models.linked.parts import Linked
from circopula.models.linked.recipe import Recipe
from circopula.models.linked.speeds import Speed, pace_of
from circopula.models.runtime.parallel import Seed, seeds
from circopula.models.specification.margins import marginal_family
from circopula.models.specification.specification import Specification

IN_STAGES = ("ifm", "bayes")
DEPARTURE_MARGINALS = ("vonmises", "wrappedcauchy", "jonespewsey")  # tails: light, heavy, between

# The limits below are chosen, not measured.
# Fewer speeds than this can hardly tell a scale, a shape and a correlation.
FEWEST_SPEEDS = 5
# Each candidate kernel costs a fit, so it is tried only on records that could show what it adds.
FEWEST_FOR_TWO_SCALES = 200
FEWEST_FOR_A_DAILY_CYCLE = 2000
# An angle that misses its trend by less than this, in radians, is a copy up to rounding.
LEAST_TREND_ERROR = 1e-6


class Method(NamedTuple):
    name: str
    seed: int | None
    options: Arguments
    """The sampler's."""


def _fit_best(
    spec: Specification, fixed: Arguments, in_order: bool, candidates: Candidates, method: Method
) -> Result:
    """Choose the candidate of least BIC, and fit it by this method."""
    chosen = choose(spec, fixed, in_order, candidates)
    if method.name == "bayes":
        settings = stage_settings(method.options | {"random_seed": method.seed})
        return default_posterior(chosen, fixed, settings)
    if method.name == "ifm":
        return default_fit(chosen)
    return estimate(chosen.draft.spec, *method)


def _speed_candidates(
    lead: Specification, spec: Specification, fixed: Arguments
) -> Iterator[tuple[str, Specification]]:
    """The models of a speed's dependence to choose from, each with its description.

    In a series they add gusts (a nugget), fast and slow weather, a daily cycle that comes and
    goes, and the tide.
    """
    if spec.angles.layout.sites is not None or "kernel" in fixed:
        yield from with_dependence(spec, fixed)
        return
    ar1 = first_order(spec.angles)
    yield ar1, spec
    kernels = [ar1]
    if spec.angles.n_used >= FEWEST_FOR_TWO_SCALES:
        kernels.append(f"{ar1}+{ar1}")
    if spec.angles.n_used >= FEWEST_FOR_A_DAILY_CYCLE and could_show_cycle(spec.angles, DAY):
        kernels.append(f"{ar1}+{ar1}+cycle({DAY:g}h)")
    if cycle := missed_cycle(lead):  # a current is fastest on the flood, and again on the ebb
        kernels += [f"{ar1}+cycle({hours:g}h)" for hours in (cycle.hours, cycle.hours / 2)]
    for kernel in kernels:
        yield f"{kernel} with a nugget", spec.changed({"kernel": kernel, "nugget": True})


def _speed_dependence(recipe: Recipe, lead: Specification) -> tuple[Arguments, Arguments]:
    """The arguments for a speed's kernel, and those of them that the caller has decided."""
    layout = lead.angles.layout
    decided = given({"kernel": recipe.arguments.get("speed_kernel")})
    if layout.sites is not None or lead.structure.independent:
        decided = given(recipe.arguments, "kernel", "time_kernel", "nugget") | decided
    defaults = {}
    if layout.time is not None:
        argument = "kernel" if layout.sites is None else "time_kernel"
        defaults[argument] = first_order(lead.angles)
    return defaults | decided, decided


def _usable_speeds(recipe: Recipe, name: str) -> xr.DataArray:
    """The calms, and the speeds that have a direction. Too few of those are an error."""
    speeds = recipe.table[name]
    speeds = speeds.where(recipe.table[recipe.lead].notnull() | (speeds == 0))
    moving = speeds.to_numpy()[speeds > 0]
    if moving.size < FEWEST_SPEEDS or np.ptp(moving) == 0:
        raise ValueError(
            f"{name} needs {FEWEST_SPEEDS} values above 0 that have a direction, and not all "
            "equal. Fit the angles alone."
        )
    return speeds


def _require_same_time_unit(speed: Specification, lead: Specification) -> None:
    if speed.angles.layout.time and first_order(speed.angles) != first_order(lead.angles):
        raise ValueError(
            "The kernels of direction and speed must both count steps, or both measure time. "
            f'Give speed_kernel="{first_order(lead.angles)}".'
        )


def _fit_speed(
    recipe: Recipe, name: str, lead: Specification, method: Method
) -> tuple[Speed, Speed]:
    """The speed's entries in `Linked.speeds` and `Linked.links`. They may be one object."""
    leader = Leader(recipe.lead, lead.angles)
    speeds = _usable_speeds(recipe, name)
    family = marginal_family(recipe.marginals[name])
    arguments, decided = _speed_dependence(recipe, lead)
    arguments["marginal"] = WITH_CALMS[family] if (speeds == 0).any() else family
    arguments["priors"] = recipe.priors(of_speed=True)
    harmonics = Harmonics(leader, speeds)
    candidates = partial(_speed_candidates, lead)

    def fit_with(counts: Counts) -> Speed:
        spec = recipe.beside(speeds, arguments | harmonics.formulas(counts))
        _require_same_time_unit(spec, lead)
        return Speed(leader, _fit_best(spec, decided, recipe.in_order, candidates, method))

    asked = recipe.arguments.get("harmonics")
    count = harmonics.of_direction() if asked is None else asked
    law = fit_with({DIRECTION: count})
    clocks = harmonics.of_clocks()
    is_tied = (
        asked is not None
        or law.result.spec.structure.independent
        or harmonics.follows_between_neighbours(count)
    )
    if not is_tied:
        return law, fit_with(clocks)
    if clocks:
        return law, fit_with({DIRECTION: count, **clocks})
    return law, law


def _pace(recipe: Recipe, lead: Specification, links: dict[str, Link]) -> xr.DataArray | None:
    """The speeds' scores, if they can pace the direction: in a series with a Markov kernel."""
    if not recipe.is_vector or lead.angles.layout.sites is not None:
        return None
    (speed,) = recipe.speeds
    if not isinstance(links[speed].result.spec.graph.joint.kernel, Markov):
        return None
    return pace_of(links[speed].given(recipe.table[speed], recipe.table[recipe.lead]))


def _takes_pace(spec: Specification) -> bool:
    in_time = spec.structure.in_time
    if in_time is None or spec.angles.layout.sites is not None:
        return False
    return in_time.takes_pace and spec.parts.copula is Projected


def _angle_candidates(
    pace: xr.DataArray | None, spec: Specification, fixed: Arguments
) -> Iterator[tuple[str, Specification]]:
    """The default fit's candidates, and each of them at the speed's pace if it can be."""
    is_decided = any(fixed.get(name, False) is not False for name in IMPLYING_COPULA)
    unpaced = [("its own", spec)] if is_decided else with_dependence(spec, fixed)
    for description, candidate in unpaced:
        yield description, candidate
        if pace is not None and _takes_pace(candidate):
            yield f"{description}, paced", candidate.changed({"pace": pace})


def _fit_angle(
    recipe: Recipe, spec: Specification, pace: xr.DataArray | None, method: Method
) -> Result:
    if method.name in IN_STAGES:
        fixed = recipe.arguments | {"priors": spec.parts.priors}
        return _fit_best(spec, fixed, recipe.in_order, partial(_angle_candidates, pace), method)
    if pace is not None and _takes_pace(spec):
        spec = spec.changed({"pace": pace})
    return estimate(spec, *method)


def _best_leader(
    recipe: Recipe, name: str, alone: dict[str, Result]
) -> tuple[Leader, Trend] | None:
    """The angle that predicts this one best: among those before it or, for the lead, after it."""
    position = recipe.angles.index(name)
    others = recipe.angles[1:] if position == 0 else recipe.angles[:position]
    trends = {}
    for other in others:
        leader = Leader(other, alone[other].spec.angles)
        if trend := Trend.between(leader, alone[name].spec.angles):
            trends[leader] = trend
    if not trends:
        return None
    best = min(trends, key=lambda leader: trends[leader].error)
    return best, trends[best]


def _marginal_evidence(spec: Specification) -> float:
    """Minus half the BIC, were the angles independent."""
    maximum = first_stage(spec)
    return maximum.value - np.log(spec.angles.n_used) * maximum.u.size / 2


def _fit_partner(recipe: Recipe, name: str, alone: dict[str, Result]) -> Partner | None:
    """An angle's link to another, if there is one that is often read with it."""
    best = _best_leader(recipe, name, alone)
    if best is None:
        return None
    leader, trend = best
    if trend.error < LEAST_TREND_ERROR:
        raise ValueError(f"{name} only repeats {leader.name}. Leave one of them out.")
    spec, table = alone[name].spec, recipe.table
    period = spec.angles.period_in_units
    departures = trend.departures(leader, table[name], table[leader.name], period)
    shared = given(spec.arguments, "resolution") | {"units": spec.angles.units.name}
    marginals = DEPARTURE_MARGINALS if spec.angles.periods == TURN else [recipe.marginals[name]]
    models = [recipe.beside(departures, shared | {"marginal": marginal}) for marginal in marginals]
    model = max(models, key=_marginal_evidence)
    result = _fit_best(model, {}, recipe.in_order, with_dependence, Method("ifm", None, {}))
    return Partner(leader, result, trend)


def fit_linked(recipe: Recipe, method: str, seed: Seed, options: Arguments) -> Linked:
    """`options` are the sampler's. An angle's link to another is always a point estimate."""
    if options and method not in ("bayes", "nuts"):
        raise TypeError(f'{", ".join(options)} applies to method="bayes" and "nuts" alone.')
    specs = {name: recipe.specification(name) for name in recipe.angles}
    lead = specs[recipe.lead]
    seed_of = dict(zip(recipe.table, seeds(seed, len(recipe.table)), strict=True))

    speeds: dict[str, Speed] = {}
    links: dict[str, Link] = {}
    for name in recipe.speeds:
        # Only the angles have the random effects that call for NUTS.
        speed_method = "bayes" if method == "nuts" and needs_sampling(lead) else method
        speeds[name], links[name] = _fit_speed(
            recipe, name, lead, Method(speed_method, seed_of[name], options)
        )
    pace = _pace(recipe, lead, links)
    alone = {
        name: _fit_angle(recipe, spec, pace, Method(method, seed_of[name], options))
        for name, spec in specs.items()
    }
    for name in recipe.angles:
        if partner := _fit_partner(recipe, name, alone):
            links[name] = partner
    return Linked(recipe, alone, speeds, links)
