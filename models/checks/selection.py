"""Choosing and stacking models by their predictions of the training data."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.distributions.marginals import VonMises
from circopula.models.checks import trials as scoring
from circopula.models.checks.candidates import Candidate, candidates
from circopula.models.checks.stacking import stacking_weights
from circopula.models.checks.trials import Trial
from circopula.models.data.values import Arguments
from circopula.models.estimation.identification import needs_sampling
from circopula.models.estimation.methods import estimate
from circopula.models.estimation.point import Point
from circopula.models.estimation.result import Result
from circopula.models.findings import FitWarning, warn
from circopula.models.inference.effort import effort_for
from circopula.models.runtime.parallel import run_tasks, seeds
from circopula.models.specification.specification import Specification

SAMPLING = {"draws": 400, "tune": 250, "chains": 2, "target_accept": 0.8}
BUDGET = 45.0  # seconds for the fits, as foreseen from sizes, so that the choice repeats
WALLED_BUDGET = 8.0  # of them, for a search among walls, if another candidate has none
EVALUATIONS, SAMPLED_EVALUATIONS = 150, 10_000  # roughly, in a fit


class Selection(NamedTuple):
    stack: list[tuple[float, Result]]
    """By falling weight."""
    comparison: pd.DataFrame


class Protocol(NamedTuple):
    """How every candidate is scored: by leave-one-out, if there are no horizons."""

    horizons: Sequence[int] = ()
    filtered: bool = False

    def trial(self, result: Result, seed: int) -> Trial:
        if not self.horizons:
            return scoring.leave_one_out(result, np.random.default_rng(seed))
        return scoring.forecasts(result, self.horizons, self.filtered)


def _protocol(spec: Specification, specs: Sequence[Specification], ahead: int | None) -> Protocol:
    angles, layout = spec.angles, spec.angles.layout
    if layout.sites or not layout.time:
        if ahead:
            warn("ahead= is for series. These candidates are scored by leave-one-out.")
        return Protocol()
    if not ahead and (not layout.time.lattice or spec.covariates.design.columns):
        return Protocol()
    horizons = [ahead] if ahead else scoring.default_horizons(angles)
    filtered = all(map(scoring.has_filter, specs))
    return Protocol(horizons if filtered else horizons[:1], filtered)


def _meets_walls(spec: Specification) -> bool:
    return bool(spec.parts.copula.has_seam or spec.parts.copula.limit)


def _seconds(spec: Specification) -> float:
    effort = effort_for(spec.graph.density)
    if needs_sampling(spec):
        return SAMPLED_EVALUATIONS * effort.seconds
    return EVALUATIONS * (1 + effort.refinements * _meets_walls(spec)) * effort.seconds


def _label(changes: Arguments) -> str:
    return ", ".join(name if value is True else str(value) for name, value in changes.items())


def _describe(spec: Specification) -> str:
    """With the periods of its cycles, in which alone two candidates may differ."""
    text, in_time = spec.describe(), spec.structure.in_time
    if in_time is None or not (periods := [term.period for term in in_time.terms if term.period]):
        return text
    return f"{text}, period {' and '.join(f'{p:g}' + ' h' * in_time.dated for p in periods)}"


def _affordable(
    spec: Specification, listed: Sequence[Candidate]
) -> tuple[list[Specification], dict[str, str]]:
    """The candidates that the budget allows, and why any other could not be built."""
    specs, refused, left = list[Specification](), {}, BUDGET
    for changes, required in listed:
        if specs and not required and left < min(map(_seconds, specs)):
            break
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                candidate = spec.changed(changes)
        except ValueError as error:
            refused[_label(changes)] = str(error)
            continue
        seconds = _seconds(candidate)
        aside = _meets_walls(candidate) and not all(map(_meets_walls, specs))
        if required or not specs or seconds <= (min(left, WALLED_BUDGET) if aside else left):
            specs.append(candidate)
            left -= seconds
    return specs, refused


def _method(spec: Specification) -> str:
    """An offset frees the steps from the marginal, which can then be fitted alone."""
    if needs_sampling(spec):
        return "nuts"
    return "ifm" if spec.parts.offset and not spec.parts.priors else "map"


def _try(
    spec: Specification, method: str, protocol: Protocol, seed: int, settings: Arguments
) -> Trial | str:
    """The candidate's trial, or why it has none."""
    try:
        result = estimate(spec, method, seed, settings if method == "nuts" else {})
        if not result.converged:
            return "did not converge"
        trial = protocol.trial(result, seed)
    except (ValueError, FloatingPointError) as error:
        return str(error)
    if not np.isfinite(trial.errors).all():
        return "gave no finite predictions"
    if method == "nuts" and not protocol.horizons:
        return trial
    # The parameters have seen these angles, so charge for them (Akaike's final prediction error).
    latent = spec.angles.radians.size if spec.parts.copula.latent else 0
    share = (spec.graph.density.start.size - latent) / spec.angles.n_used
    return Trial(result, trial.errors * np.sqrt(1 + 2 * share), trial.log_density - share)


def _can_be_sampled(result: Result) -> bool:
    edge = result.spec.parts.copula.edge(result.estimates)
    return result.method != "nuts" and not (edge and edge.at_limit)  # chains crawl along walls


def _anchor(trials: Mapping[int, Trial]) -> int | None:
    """The default fit's choice: the least BIC among the isotropic von Mises models."""
    scores = {}
    for i, (result, *_) in trials.items():
        spec = result.spec
        plain = VonMises in spec.parts.families and not spec.arguments.get("anisotropic")
        if plain and isinstance(result, Point):
            scores[i] = result.bic
    return min(scores, key=scores.__getitem__, default=None)


def _comparison(trials: Sequence[Trial], weights: Sequence[float], block: int) -> pd.DataFrame:
    scores = np.array([(abs(trial.errors) ** 2 / 2).mean(axis=0) for trial in trials])
    gaps = scores - scores[scores.mean(axis=1).argmin()]
    gaps -= gaps.mean(axis=1, keepdims=True)
    sums = np.add.reduceat(gaps, np.arange(0, gaps.shape[1], block), axis=1)
    table = {
        "crps": scores.mean(axis=1),
        "se_of_gap": np.sqrt((sums**2).sum(axis=1)) / gaps.shape[1],
        "log_score": [-trial.log_density.mean() for trial in trials],
        "weight": weights,
        "method": [trial.result.method for trial in trials],
    }
    return pd.DataFrame(table, [_describe(trial.result.spec) for trial in trials]).sort_values(
        ["weight", "crps"], ascending=[False, True]
    )


def select(
    spec: Specification,
    wanted: Arguments,
    ahead: int | None,
    random_seed: int | None,
    executor: Executor | None,
    options: Arguments,
) -> Selection:
    """Fit the candidates, score them on the training data alone, and stack them."""
    if ahead is not None and (not isinstance(ahead, int | np.integer) or ahead < 1):
        raise ValueError(f"ahead must be a whole number of steps from 1 up, not {ahead!r}.")
    specs, refused = _affordable(spec, candidates(spec, wanted))
    if not specs:
        reason = next(iter(refused.values()), "a list of candidates is empty.")
        raise ValueError(f"No candidate could be fitted: {reason}")
    protocol, rng = _protocol(spec, specs, ahead), np.random.default_rng(random_seed or 0)
    block = max(protocol.horizons) if protocol.filtered else 1  # forecasts that overlap err alike

    def run(methods: dict[int, str], settings: Arguments, title: str) -> dict[int, Trial | str]:
        each = zip(methods.items(), seeds(rng, len(methods)), strict=True)
        tasks = [(specs[i], method, protocol, seed, settings) for (i, method), seed in each]
        return dict(zip(methods, run_tasks(_try, tasks, executor, title), strict=True))

    def weigh(indices: Sequence[int]) -> dict[int, float]:
        errors = np.array([trials[i].errors for i in indices])
        place = indices.index(anchor) if anchor in indices else None
        found = stacking_weights(errors, rng, block, place)
        return {i: float(weight) for i, weight in zip(indices, found, strict=True) if weight}

    results = run(dict(enumerate(map(_method, specs))), SAMPLING | options, "Comparing models")
    trials = {i: result for i, result in results.items() if isinstance(result, Trial)}
    if not trials:
        raise ValueError(f"No candidate could be fitted: {results[0]}")
    anchor = _anchor(trials)
    weights = weigh(list(trials))
    if options.keys() & SAMPLING.keys():
        # With few parameters it would be over before a compiler had finished.
        settings = SAMPLING | {"compile": False, "tune": 100} | options
        finalists = {i: "nuts" for i in weights if _can_be_sampled(trials[i].result)}
        again = run(finalists, settings, "Sampling the members")
        trials |= {i: result for i, result in again.items() if isinstance(result, Trial)}
        weights = weigh(list(weights))

    comparison = _comparison(list(trials.values()), [weights.get(i, 0.0) for i in trials], block)
    refused |= {_describe(specs[i]): why for i, why in results.items() if isinstance(why, str)}
    for label, reason in refused.items():
        comparison.loc[f"{label} (left out: {reason})"] = np.nan
    members = sorted(weights, key=weights.__getitem__, reverse=True)
    return Selection([(weights[i], trials[i].result) for i in members], comparison)
