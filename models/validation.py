"""Cross-validation, and fits of many models at once."""

import warnings
from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from circopula.models.base import CopulaModel
from circopula.models.findings import FitWarning
from circopula.models.fit import Fit
from circopula.models.parallel import run_tasks, seeds

METHODS = ("mle", "map", "nuts")


def needs_sampling(model: CopulaModel) -> bool:
    """Whether it has latent variables, and so no meaningful mode."""
    return model.copula == "projected" or any(each.levels for each in model.design.predictors)


def fit_by(
    model: CopulaModel, method: str | None, seed: int | None, settings: Mapping[str, Any]
) -> Fit:
    """Fit by name. None means maximum likelihood where the model has one, and else NUTS."""
    method = method or ("nuts" if needs_sampling(model) else "mle")
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    if method == "nuts":
        return model.sample(random_seed=seed, **settings)
    if settings:
        raise TypeError(f'{", ".join(settings)} applies to method="nuts" alone.')
    return model.fit_mle() if method == "mle" else model.fit_map()


def fit_quietly(
    model: CopulaModel, method: str | None, seed: int, settings: Mapping[str, Any]
) -> Fit:
    """For a task: its findings stay with the fit, and reach the caller from there."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return fit_by(model, method, seed, settings)


def fit_each[Key: Hashable](
    models: Mapping[Key, CopulaModel],
    method: str | None = None,
    *,
    random_seed: int | None = None,
    executor: Executor | None = None,
    **settings: Any,
) -> dict[Key, Fit]:
    """Fit several models, one for each station or species, say, by "mle", "map" or "nuts"."""
    pairs = zip(models.values(), seeds(random_seed, len(models)), strict=True)
    tasks = [(model, method, seed, settings) for model, seed in pairs]
    fits = dict(zip(models, run_tasks(fit_quietly, tasks, executor, "Fitting"), strict=True))
    for key, fit in fits.items():
        for finding in fit.findings:
            if finding.serious:
                warnings.warn(f"{key}: {finding.text}", FitWarning, stacklevel=2)
    return fits


def _blocks(points: np.ndarray, count: int) -> np.ndarray:
    """Compact blocks of equal size, by cutting the widest axis again and again."""
    if count == 1:
        return np.zeros(len(points), int)
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    left, right = np.split(order, [len(points) * (count // 2) // count])
    labels = np.empty(len(points), int)
    labels[left] = _blocks(points[left], count // 2)
    labels[right] = count // 2 + _blocks(points[right], count - count // 2)
    return labels


def _splits(model: CopulaModel, scheme: str, folds: int, ahead: int, seed: int) -> list[tuple]:
    """For each fold, which angles are hidden from the fit, and which of those are scored."""
    shape, axes, rng = model.table.shape, list(model.axes), np.random.default_rng(seed)
    if scheme == "rolling":
        if "time" not in axes:
            raise ValueError('Rolling cross-validation needs a time axis; use "kfold" or "block".')
        time = np.indices(shape)[axes.index("time")]
        origins = np.unique(
            np.linspace((time.max() + 2) // 2, time.max() + 1 - ahead, folds).astype(int)
        )
        return [(time >= t, (time >= t) & (time < t + ahead)) for t in origins]
    if scheme == "kfold":
        # Whole sites, where there are any: that is what kriging must predict.
        drawn = shape[-1:] if "site" in axes else shape
        labels = rng.permutation(int(np.prod(drawn))).reshape(drawn) % folds
    elif scheme == "block" and "variable" not in axes:
        labels = _blocks(getattr(model, "points", np.arange(shape[-1])[:, None]), folds)
    else:
        raise ValueError('scheme must be "kfold" or, for sites or times, "block" or "rolling".')
    return [(np.broadcast_to(labels == k, shape),) * 2 for k in range(folds)]


def _score_fold(
    model: CopulaModel, hidden: Any, scored: Any, method: Any, seed: int, settings: dict
) -> dict:
    fit = fit_quietly(
        model.with_angles(np.where(hidden, np.nan, model.table)), method, seed, settings
    )
    scores = fit.score(np.where(scored, model.table, np.nan), random_seed=seed)
    doubtful = any(f.serious and f.topic == "convergence" for f in fit.findings)
    return scores.to_dict() | {"converged": not doubtful}


def cross_validate(
    model: CopulaModel,
    scheme: str = "kfold",
    *,
    folds: int = 5,
    ahead: int = 1,
    method: str | None = None,
    random_seed: int | None = 0,
    executor: Executor | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Refit without each fold and score its angles. The last row pools the folds.

    Args:
        scheme: "kfold" hides random angles or sites; "block", compact blocks of sites or stretches
            of time; "rolling", all from each of `folds` times in the second half on.
        ahead: How many steps a rolling fold scores.
        method: "mle", "map" or "nuts", with `settings` for the sampler.
    """
    if folds < 2 or ahead < 1:
        raise ValueError("Cross-validation needs folds of at least 2, and ahead of at least 1.")
    split_seed, *fold_seeds = seeds(random_seed, folds + 1)
    splits = [
        s
        for s in _splits(model, scheme, folds, ahead, split_seed)
        if np.isfinite(model.table[s[1]]).any()
    ]
    tasks = [
        (model, *split, method, seed, settings)
        for split, seed in zip(splits, fold_seeds, strict=False)
    ]
    table = pd.DataFrame(run_tasks(_score_fold, tasks, executor, "Cross-validating"))
    means = (
        table.drop(columns=["count", "converged"]).mul(table["count"], axis=0).sum()
        / table["count"].sum()
    )
    table.loc["all"] = means.to_dict() | {
        "count": table["count"].sum(),
        "converged": table["converged"].all(),
    }
    return table.astype({"count": int}).rename_axis("fold")
