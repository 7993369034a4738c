"""Choosing and stacking models by their predictions of the training data."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.special import logsumexp

from circopula.distributions.angles import TURN
from circopula.distributions.copulas.base import LEAVE_ONE_OUT
from circopula.distributions.predictive import parts_of
from circopula.models.base import CopulaModel
from circopula.models.candidates import candidates
from circopula.models.findings import FitWarning
from circopula.models.fit import Fit
from circopula.models.inference.effort import effort_for
from circopula.models.inference.sampler import Settings
from circopula.models.parallel import run_tasks, seeds
from circopula.models.prediction import Request, predict
from circopula.models.validation import fit_quietly, needs_sampling
from circopula.models.windings import is_nearly_gaussian

SAMPLING = {"draws": 400, "tune": 250, "chains": 2, "target_accept": 0.8}
FINAL = {"tune": 100}
FINAL_SECONDS = 2e-3  # for an evaluation; dearer models have so much data that a mode will do
WINDOW, FORECASTS = 16, 600  # past steps behind each trial forecast, and the most trials
RESAMPLES, LEAST_WEIGHT = 200, 0.03


class Trial(NamedTuple):
    """A candidate's predictions of angles that it was not shown."""

    fit: Fit
    errors: np.ndarray
    """E exp(iY) − exp(iy). Half its squared modulus is the circular CRPS."""
    log_density: np.ndarray


def _leave_one_out(fit: Fit, rng: np.random.Generator) -> Trial:
    """Each angle given the others. Posterior draws are reweighted to forget it too."""
    model, graph, values = fit.model, fit.model.graph, fit.draws(400)
    used = ~np.isnan(model.angles + model.periods)
    parts = parts_of(
        graph.joint, graph.observed, LEAVE_ONE_OUT, None, graph.model.free_RVs, values, model.data
    )
    count, turns = max(int(min(4000, 4e6 / used.size)) // len(parts), 1), TURN / model.periods
    moments, logs = [], []
    for part in parts:
        z, log_density = part.transform(model.angles[None])
        logs.append((log_density + part.law.log_ratio(z))[0][used])
        moments.append(
            np.exp(1j * turns * part.inverse(part.law.draw(rng, count))[0]).mean(0)[used]
        )
    # Truncated importance sampling (Ionides 2008).
    weights = np.minimum(
        -np.array(logs), logsumexp(-np.array(logs), axis=0) - np.log(len(parts)) / 2
    )
    weights -= logsumexp(weights, axis=0)
    errors = (np.exp(weights) * moments).sum(axis=0) - np.exp(1j * turns * model.angles)[used]
    return Trial(fit, errors, logsumexp(weights + logs, axis=0))


def _forecasts(fit: Fit, ahead: int) -> Trial:
    """Angles given only those at least `ahead` steps before them."""
    model: Any = fit.model
    angles = np.pad(
        model.units.length(model.angles), ((0, 0), (WINDOW - 1, 0)), constant_values=np.nan
    )
    rows, ends = np.nonzero(np.isfinite(angles[:, :-ahead] + angles[:, ahead:]))
    if rows.size < 5:
        raise ValueError(f"Too few angles lie {ahead} steps after another to compare forecasts.")
    chosen = np.linspace(0, rows.size - 1, min(rows.size, FORECASTS)).astype(int)
    rows, ends = rows[chosen], ends[chosen]
    windows = angles[rows[:, None], ends[:, None] + np.arange(1 - WINDOW, 1)]
    truth, when = (
        angles[rows, ends + ahead],
        model.time.after(model.time.labels[0], [WINDOW - 1 + ahead]),
    )
    found = predict([(1.0, fit)], Request(when, given=windows, truth=truth, draws=2000), None)
    phases = (
        np.exp(1j * model.units.to_radians(found[k].to_numpy()) * TURN / model.periods)
        for k in ("draws", "observed")
    )
    return Trial(
        fit,
        (next(phases).mean(axis=-1) - next(phases)).ravel(),
        found["log_density"].to_numpy().ravel(),
    )


def _try(
    model: CopulaModel, choice: dict, finalist: bool, ahead: int | None, seed: int, settings: dict
) -> Trial | str:
    """The candidate's trial, or why it has none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            candidate = model.replace(**choice)
            if needs_sampling(candidate):
                fit = fit_quietly(candidate, "nuts", seed, settings)
            elif finalist:  # few parameters: it would be over before a compiler had finished
                fit = fit_quietly(candidate, "nuts", seed, {"compile": False} | settings | FINAL)
            else:
                fit = fit_quietly(candidate, "map", seed, {})
            if not getattr(fit, "converged", True):
                return "did not converge"
            trial = (
                _forecasts(fit, ahead)
                if ahead
                else _leave_one_out(fit, np.random.default_rng(seed))
            )
    except (ValueError, FloatingPointError) as error:
        return str(error)
    return trial if np.isfinite(trial.errors).all() else "gave no finite predictions"


def _worth_sampling(fit: Fit) -> bool:
    if is_nearly_gaussian(fit.model, fit.estimates):  # its chains would crawl along the walls
        return False
    return fit.method != "nuts" and effort_for(fit.model.graph.density).seconds < FINAL_SECONDS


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
        "method": [trial.fit.method for trial in trials],
    }
    return pd.DataFrame(table, [trial.fit.model.describe() for trial in trials]).sort_values(
        ["weight", "crps"], ascending=[False, True]
    )


def select(
    kind: Any,
    arguments: Mapping[str, Any],
    *,
    ahead: int = 1,
    random_seed: int | None = 0,
    executor: Executor | None = None,
    **options: Any,
) -> Fit:
    """Fit the candidates, score them on the training data alone, and stack them.

    Evenly spaced series without covariates are scored by forecasts `ahead` steps on; all else by
    leave-one-out. The result is the fit of most weight. It predicts with the whole stack, and its
    `comparison` has every candidate.

    Args:
        options: The model's and the sampler's. `marginal`, `kernel` and `copula` may be lists of
            the candidates to try.
    """
    given = {name: value for name, value in {**arguments, **options}.items() if value is not None}
    settings = SAMPLING | {name: given.pop(name) for name in set(Settings._fields) & set(given)}
    wanted: dict[str, Any] = {
        name: given[name] for name in ("nugget", "anisotropic") if name in given
    }
    several = kind.replicate_axis == "row"  # its list of marginals is by column
    wanted |= {
        name: given.pop(name)
        for name in ["copula", "kernel", "marginal"][: 3 - several]
        if name in given
    }
    first = {"marginal": np.ravel([wanted["marginal"]])[0]} if "marginal" in wanted else {}
    model = kind(**given, **first)
    by_forecasts = (
        set(model.axes) == {"series", "time"} and model.time.lattice and not model.design.columns
    )
    choices, rng = candidates(model, wanted), np.random.default_rng(random_seed or 0)

    def run(indices: Sequence[int], finalists: bool, title: str) -> dict[int, Trial | str]:
        each, horizon = (
            zip(indices, seeds(rng, len(indices)), strict=True),
            ahead if by_forecasts else None,
        )
        tasks = [(model, choices[i], finalists, horizon, seed, settings) for i, seed in each]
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
        i for i in trials if weights[i] or i == likeliest or trials[i].fit.method == "nuts"
    ]
    again = run(
        [i for i in finalists if _worth_sampling(trials[i].fit)], True, "Sampling the finalists"
    )
    trials |= {i: result for i, result in again.items() if isinstance(result, Trial)}
    weights = weigh(finalists)

    members = sorted((i for i in weights if weights[i]), key=weights.__getitem__, reverse=True)
    best = trials[members[0]].fit
    best.stack = [(float(weights[i]), trials[i].fit) for i in members]
    best.comparison = _comparison(list(trials.values()), [weights.get(i, 0.0) for i in trials])
    for i in sorted(results.keys() - trials.keys()):
        best.comparison.loc[
            f"{', '.join(map(str, choices[i].values()))} (left out: {results[i]})"
        ] = np.nan
    best.warn()
    return best
