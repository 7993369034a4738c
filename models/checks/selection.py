"""Choosing and stacking models by their predictions of the training data.

docs/checks.md, "Choosing a model", describes the steps.
"""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.distributions.marginals import VonMises
from circopula.models.checks import trials as scoring
from circopula.models.checks.candidates import Candidate, candidates
from circopula.models.checks.stacking import block_sums, stacking_weights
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

# All are chosen, not measured: they balance the breadth of the comparison against the wait.
SAMPLING = {"draws": 400, "tune": 250, "chains": 2, "target_accept": 0.8}
# For the members of the stack. With few parameters, sampling ends before a compiler would.
MEMBER_SAMPLING = SAMPLING | {"compile": False, "tune": 100}
BUDGET = 45.0  # seconds for the fits, as foreseen from sizes, so that the choice repeats
WALLED_BUDGET = 8.0  # of them, for a search among walls, if another candidate has none
EVALUATIONS_TO_MAXIMISE = 150  # roughly, in one local search
EVALUATIONS_TO_SAMPLE = 10_000


class Selection(NamedTuple):
    stack: list[tuple[float, Result]]
    """The members with their weights, the heaviest first."""
    comparison: pd.DataFrame


class Protocol(NamedTuple):
    """How every candidate is scored: by forecasts, or by leave-one-out if there are no horizons."""

    horizons: Sequence[int] = ()
    filtered: bool = False
    """Whether every candidate has a filter, which forecasts all the angles in one pass."""

    @property
    def block(self) -> int:
        """How many successive angles have errors alike, because their forecasts overlap."""
        return max(self.horizons) if self.filtered else 1

    def trial(self, result: Result, seed: int) -> Trial:
        if not self.horizons:
            return scoring.leave_one_out(result, np.random.default_rng(seed))
        return scoring.forecasts(result, self.horizons, self.filtered)


def _protocol(spec: Specification, specs: Sequence[Specification], ahead: int | None) -> Protocol:
    """Forecasts for an even series without covariates, or if asked; otherwise leave-one-out."""
    layout = spec.angles.layout
    if layout.sites or not layout.time:
        if ahead:
            warn("ahead= is for series. These candidates are scored by leave-one-out.")
        return Protocol()
    if not ahead and (not layout.time.lattice or spec.covariates.design.columns):
        return Protocol()
    horizons = [ahead] if ahead else scoring.default_horizons(spec.angles)
    filtered = all(map(scoring.has_filter, specs))
    return Protocol(horizons if filtered else horizons[:1], filtered)


def _meets_walls(spec: Specification) -> bool:
    """Whether its copula has walls, or tends to one that has."""
    return bool(spec.parts.copula.has_seam or spec.parts.copula.limit)


def _foreseen_seconds(spec: Specification) -> float:
    effort = effort_for(spec.graph.density)
    if needs_sampling(spec):
        return EVALUATIONS_TO_SAMPLE * effort.seconds
    n_searches = 1 + effort.refinements if _meets_walls(spec) else 1
    return EVALUATIONS_TO_MAXIMISE * n_searches * effort.seconds


def _describe_changes(changes: Arguments) -> str:
    """The label of a candidate that could not be built."""
    return ", ".join(name if value is True else str(value) for name, value in changes.items())


def _describe(spec: Specification) -> str:
    """The model in words, with the periods of its cycles, in which alone two may differ."""
    in_time = spec.structure.in_time
    if in_time is None:
        return spec.describe()
    unit = " h" if in_time.dated else ""
    periods = [f"{term.period:g}{unit}" for term in in_time.terms if term.period]
    if not periods:
        return spec.describe()
    return f"{spec.describe()}, period {' and '.join(periods)}"


def _affordable(
    spec: Specification, listed: Sequence[Candidate]
) -> tuple[list[Specification], dict[str, str]]:
    """The candidates that the budget allows, and why any other could not be built."""
    specs: list[Specification] = []
    refusals = {}
    seconds_left = BUDGET
    for changes, required in listed:
        if specs and not required and seconds_left < min(map(_foreseen_seconds, specs)):
            break
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                candidate = spec.changed(changes)
        except ValueError as error:
            refusals[_describe_changes(changes)] = str(error)
            continue
        allowed = seconds_left
        if _meets_walls(candidate) and not all(map(_meets_walls, specs)):
            allowed = min(seconds_left, WALLED_BUDGET)
        seconds = _foreseen_seconds(candidate)
        if required or not specs or seconds <= allowed:
            specs.append(candidate)
            seconds_left -= seconds
    return specs, refusals


def _method(spec: Specification) -> str:
    """The estimator for a candidate."""
    if needs_sampling(spec):
        return "nuts"
    # An offset frees the steps from the marginal, which can then be fitted alone.
    return "ifm" if spec.parts.offset and not spec.parts.priors else "map"


def _fit_and_score(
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
    if method == "nuts" and not protocol.horizons:  # its draws were reweighted to forget each angle
        return trial
    # The parameters have seen these angles, so charge for them (Akaike's final prediction error).
    n_latent = spec.angles.radians.size if spec.parts.copula.latent else 0
    per_angle = (spec.graph.density.start.size - n_latent) / spec.angles.n_used
    return Trial(result, trial.errors * np.sqrt(1 + 2 * per_angle), trial.log_density - per_angle)


class _Contest(NamedTuple):
    """The candidates, and what all their trials share. A candidate goes by its index."""

    specs: Sequence[Specification]
    protocol: Protocol
    rng: np.random.Generator
    executor: Executor | None

    def run(
        self, methods: Mapping[int, str], settings: Arguments, title: str
    ) -> tuple[dict[int, Trial], dict[int, str]]:
        """Fits and scores candidates by their methods. Returns the trials, and why any failed."""
        tasks = [
            (self.specs[index], methods[index], self.protocol, seed, settings)
            for index, seed in zip(methods, seeds(self.rng, len(methods)), strict=True)
        ]
        outcomes = run_tasks(_fit_and_score, tasks, self.executor, title)
        trials, failures = {}, {}
        for index, outcome in zip(methods, outcomes, strict=True):
            if isinstance(outcome, Trial):
                trials[index] = outcome
            else:
                failures[index] = outcome
        return trials, failures

    def weigh(self, trials: Mapping[int, Trial], anchor: int | None) -> dict[int, float]:
        """The stacking weights of those candidates that get any."""
        indices = list(trials)
        errors = np.array([trial.errors for trial in trials.values()])
        anchor_row = indices.index(anchor) if anchor in indices else None
        weights = stacking_weights(errors, self.rng, self.protocol.block, anchor_row)
        pairs = zip(indices, weights, strict=True)
        return {index: float(weight) for index, weight in pairs if weight}


def _can_be_sampled(result: Result) -> bool:
    """Whether it is a point estimate, and not at the limit where chains crawl along walls."""
    edge = result.spec.parts.copula.edge(result.estimates)
    return result.method != "nuts" and not (edge and edge.at_limit)


def _anchor(trials: Mapping[int, Trial]) -> int | None:
    """The default fit's choice: the candidate of least BIC among the isotropic von Mises ones."""
    bics = {}
    for index, trial in trials.items():
        spec = trial.result.spec
        is_plain = VonMises in spec.parts.families and not spec.arguments.get("anisotropic")
        if is_plain and isinstance(trial.result, Point):
            bics[index] = trial.result.bic
    return min(bics, key=lambda index: bics[index], default=None)


def _comparison(
    trials: Mapping[int, Trial], weights: Mapping[int, float], block: int
) -> pd.DataFrame:
    """A row for each candidate: its scores, the error of its gap to the best, and its weight."""
    crps = np.array([(abs(trial.errors) ** 2 / 2).mean(axis=0) for trial in trials.values()])
    gaps = crps - crps[crps.mean(axis=1).argmin()]  # (candidate, angle)
    gaps -= gaps.mean(axis=1, keepdims=True)
    columns = {
        "crps": crps.mean(axis=1),
        "se_of_gap": np.sqrt((block_sums(gaps, block, axis=1) ** 2).sum(axis=1)) / gaps.shape[1],
        "log_score": [-trial.log_density.mean() for trial in trials.values()],
        "weight": [weights.get(index, 0.0) for index in trials],
        "method": [trial.result.method for trial in trials.values()],
    }
    table = pd.DataFrame(columns, [_describe(trial.result.spec) for trial in trials.values()])
    return table.sort_values(["weight", "crps"], ascending=[False, True])


def select(
    spec: Specification,
    wanted: Arguments,
    ahead: int | None,
    random_seed: int | None,
    executor: Executor | None,
    options: Arguments,
) -> Selection:
    """Fits the candidates, scores them on the training data alone, and stacks them.

    If `options` has settings for the sampler, the members are then sampled and weighed again.
    """
    if ahead is not None and (not isinstance(ahead, int | np.integer) or ahead < 1):
        raise ValueError(f"ahead must be a whole number of steps from 1 up, not {ahead!r}.")
    specs, refusals = _affordable(spec, candidates(spec, wanted))
    if not specs:
        reason = next(iter(refusals.values()), "a list of candidates is empty.")
        raise ValueError(f"No candidate could be fitted: {reason}")
    protocol = _protocol(spec, specs, ahead)
    contest = _Contest(specs, protocol, np.random.default_rng(random_seed or 0), executor)

    methods = {index: _method(candidate) for index, candidate in enumerate(specs)}
    trials, failures = contest.run(methods, SAMPLING | options, "Comparing models")
    if not trials:
        raise ValueError(f"No candidate could be fitted: {failures[0]}")
    anchor = _anchor(trials)
    weights = contest.weigh(trials, anchor)
    if options.keys() & SAMPLING.keys():
        methods = {index: "nuts" for index in weights if _can_be_sampled(trials[index].result)}
        sampled, _ = contest.run(methods, MEMBER_SAMPLING | options, "Sampling the members")
        trials |= sampled
        weights = contest.weigh({index: trials[index] for index in weights}, anchor)

    comparison = _comparison(trials, weights, protocol.block)
    refusals |= {_describe(specs[index]): reason for index, reason in failures.items()}
    for label, reason in refusals.items():
        comparison.loc[f"{label} (left out: {reason})"] = np.nan
    members = sorted(weights, key=lambda index: weights[index], reverse=True)
    return Selection([(weights[index], trials[index].result) for index in members], comparison)
