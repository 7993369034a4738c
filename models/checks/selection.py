"""Choosing and stacking models by their predictions of the training data."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.special import logsumexp

from circopula.distributions.angles import TURN
from circopula.distributions.copulas.base import LEAVE_ONE_OUT
from circopula.distributions.predictive import parts_of
from circopula.models.checks.candidates import candidates
from circopula.models.data.values import Arguments
from circopula.models.estimation.identification import needs_sampling
from circopula.models.estimation.methods import estimate
from circopula.models.estimation.result import Result
from circopula.models.findings import FitWarning
from circopula.models.inference.effort import effort_for
from circopula.models.prediction.ready import predict
from circopula.models.prediction.tiles import Request
from circopula.models.runtime.parallel import run_tasks, seeds
from circopula.models.specification.specification import Specification

SAMPLING = {"draws": 400, "tune": 250, "chains": 2, "target_accept": 0.8}
FINAL = {"tune": 100}
FINAL_SECONDS = 2e-3  # for an evaluation; dearer models have so much data that a mode will do
WINDOW, FORECASTS = 16, 600  # past steps behind each trial forecast, and the most trials
RESAMPLES, LEAST_WEIGHT = 200, 0.03


class Selection(NamedTuple):
    stack: list[tuple[float, Result]]
    """By falling weight."""
    comparison: pd.DataFrame


class Trial(NamedTuple):
    """A candidate's predictions of angles that it was not shown."""

    result: Result
    errors: np.ndarray
    """E exp(iY) − exp(iy). Half its squared modulus is the circular CRPS."""
    log_density: np.ndarray


def _leave_one_out(result: Result, rng: np.random.Generator) -> Trial:
    """Each angle given the others. Posterior draws are reweighted to forget it too."""
    spec, graph, values = result.spec, result.spec.graph, result.draws(400)
    used = ~np.isnan(spec.angles.radians + spec.angles.periods)
    parts = parts_of(
        graph.joint, graph.observed, LEAVE_ONE_OUT, None, graph.model.free_RVs, values, spec.data
    )
    count, turns = max(int(min(4000, 4e6 / used.size)) // len(parts), 1), TURN / spec.angles.periods
    moments, logs = [], []
    for part in parts:
        z, log_density = part.transform(spec.angles.radians[None])
        logs.append((log_density + part.law.log_ratio(z))[0][used])
        moments.append(
            np.exp(1j * turns * part.inverse(part.law.draw(rng, count))[0]).mean(0)[used]
        )
    # Truncated importance sampling (Ionides 2008).
    weights = np.minimum(
        -np.array(logs), logsumexp(-np.array(logs), axis=0) - np.log(len(parts)) / 2
    )
    weights -= logsumexp(weights, axis=0)
    errors = (np.exp(weights) * moments).sum(axis=0) - np.exp(1j * turns * spec.angles.radians)[
        used
    ]
    return Trial(result, errors, logsumexp(weights + logs, axis=0))


def _forecasts(result: Result, ahead: int) -> Trial:
    """Angles given only those at least `ahead` steps before them."""
    spec, time = result.spec, result.spec.angles.layout.time
    assert time
    angles = np.pad(
        spec.angles.units.length(spec.angles.radians),
        ((0, 0), (WINDOW - 1, 0)),
        constant_values=np.nan,
    )
    rows, ends = np.nonzero(np.isfinite(angles[:, :-ahead] + angles[:, ahead:]))
    if rows.size < 5:
        raise ValueError(f"Too few angles lie {ahead} steps after another to compare forecasts.")
    chosen = np.linspace(0, rows.size - 1, min(rows.size, FORECASTS)).astype(int)
    rows, ends = rows[chosen], ends[chosen]
    windows = angles[rows[:, None], ends[:, None] + np.arange(1 - WINDOW, 1)]
    truth, when = (
        angles[rows, ends + ahead],
        time.after(time.labels[0], [WINDOW - 1 + ahead]),
    )
    found = predict([(1.0, result)], Request(when, given=windows, truth=truth, draws=2000), None)
    phases = (
        np.exp(1j * spec.angles.units.to_radians(found[k].to_numpy()) * TURN / spec.angles.periods)
        for k in ("draws", "observed")
    )
    return Trial(
        result,
        (next(phases).mean(axis=-1) - next(phases)).ravel(),
        found["log_density"].to_numpy().ravel(),
    )


def _try(
    spec: Specification, choice: dict, finalist: bool, ahead: int | None, seed: int, settings: dict
) -> Trial | str:
    """The candidate's trial, or why it has none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            candidate = spec.changed(choice)
        if needs_sampling(candidate):
            result = estimate(candidate, "nuts", seed, settings)
        elif finalist:  # few parameters: it would be over before a compiler had finished
            result = estimate(candidate, "nuts", seed, {"compile": False} | settings | FINAL)
        else:
            result = estimate(candidate, "map", seed, {})
        if not result.converged:
            return "did not converge"
        rng = np.random.default_rng(seed)
        trial = _forecasts(result, ahead) if ahead else _leave_one_out(result, rng)
    except (ValueError, FloatingPointError) as error:
        return str(error)
    return trial if np.isfinite(trial.errors).all() else "gave no finite predictions"


def _worth_sampling(result: Result) -> bool:
    edge = result.spec.parts.copula.edge(result.estimates)
    if edge and edge.at_limit:  # its chains would crawl along the walls
        return False
    return result.method != "nuts" and effort_for(result.spec.graph.density).seconds < FINAL_SECONDS


def stacking_weights(errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The mixture of least CRPS, averaged over Bayesian bootstraps of the angles.

    A few hard angles dominate a CRPS, so the plain optimum would overfit them.
    """
    errors = errors / np.sqrt((abs(errors) ** 2).sum(axis=1).min())
    total = np.zeros(len(errors))
    for _ in range(RESAMPLES):
        scaled = errors * np.sqrt(rng.exponential(size=errors.shape[1]))
        rows = np.concatenate([scaled.real.T, scaled.imag.T, np.ones((1, len(errors)))])
        # Least squares towards (0, …, 0, 1) finds the best point of the simplex, up to its scale.
        weights = nnls(rows, np.arange(len(rows)) == len(rows) - 1, maxiter=100 * len(errors))[0]
        total += weights / weights.sum() / RESAMPLES
    kept = np.where(total >= min(LEAST_WEIGHT, total.max()), total, 0)
    return kept / kept.sum()


def _comparison(trials: Sequence[Trial], weights: Sequence[float]) -> pd.DataFrame:
    scores = np.array([abs(trial.errors) ** 2 / 2 for trial in trials])
    gaps = scores - scores[scores.mean(axis=1).argmin()]
    table = {
        "crps": scores.mean(axis=1),
        "se_of_gap": gaps.std(axis=1) / np.sqrt(gaps.shape[1]),
        "log_score": [-trial.log_density.mean() for trial in trials],
        "weight": weights,
        "method": [trial.result.method for trial in trials],
    }
    return pd.DataFrame(table, [trial.result.spec.describe() for trial in trials]).sort_values(
        ["weight", "crps"], ascending=[False, True]
    )


def select(
    spec: Specification,
    wanted: Arguments,
    ahead: int,
    random_seed: int | None,
    executor: Executor | None,
    options: Arguments,
) -> Selection:
    """Fit the candidates, score them on the training data alone, and stack them."""
    layout, settings = spec.angles.layout, SAMPLING | options
    evenly = layout.time is not None and layout.time.lattice and not layout.sites
    by_forecasts = evenly and not spec.covariates.design.columns
    choices, rng = candidates(spec, wanted), np.random.default_rng(random_seed or 0)

    def run(indices: Sequence[int], finalists: bool, title: str) -> dict[int, Trial | str]:
        each, horizon = (
            zip(indices, seeds(rng, len(indices)), strict=True),
            ahead if by_forecasts else None,
        )
        tasks = [(spec, choices[i], finalists, horizon, seed, settings) for i, seed in each]
        return dict(zip(indices, run_tasks(_try, tasks, executor, title), strict=True))

    def weigh(indices: Sequence[int]) -> dict[int, float]:
        found = stacking_weights(np.array([trials[i].errors for i in indices]), rng)
        return dict(zip(indices, found, strict=True))

    results = run(range(len(choices)), False, "Comparing models")
    trials = {i: result for i, result in results.items() if isinstance(result, Trial)}
    if not trials:
        raise ValueError(f"No candidate could be fitted: {results[0]}")
    # A mode ignores the parameters' uncertainty, which flatters flexible models and narrows their
    # arcs. So the finalists are sampled, and weighed again.
    weights, likeliest = weigh(list(trials)), max(trials, key=lambda i: trials[i].log_density.sum())
    finalists = [
        i for i in trials if weights[i] or i == likeliest or trials[i].result.method == "nuts"
    ]
    again = run(
        [i for i in finalists if _worth_sampling(trials[i].result)], True, "Sampling the finalists"
    )
    trials |= {i: result for i, result in again.items() if isinstance(result, Trial)}
    weights = weigh(finalists)

    members = sorted((i for i in weights if weights[i]), key=weights.__getitem__, reverse=True)
    comparison = _comparison(list(trials.values()), [weights.get(i, 0.0) for i in trials])
    for i in sorted(results.keys() - trials.keys()):
        label = f"{', '.join(map(str, choices[i].values()))} (left out: {results[i]})"
        comparison.loc[label] = np.nan
    return Selection([(float(weights[i]), trials[i].result) for i in members], comparison)
