"""Cross-validation: the folds of each scheme, and the scores of a refit for each."""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.models.data.layouts import Layout
from circopula.models.data.values import Arguments
from circopula.models.estimation.methods import estimate
from circopula.models.prediction.scores import score
from circopula.models.prediction.tiles import Request
from circopula.models.runtime.parallel import run_tasks, seeds
from circopula.models.specification.specification import Specification


class Fold(NamedTuple):
    """Two masks in the shape of the table of angles."""

    hidden: np.ndarray
    """The angles that the fit does not see."""
    scored: np.ndarray
    """Those of them that it must predict."""


def _blocks(points: np.ndarray, count: int) -> np.ndarray:
    """Labels the points in compact, equal blocks, by cutting the widest axis again and again."""
    if count == 1:
        return np.zeros(len(points), int)
    widest = np.ptp(points, axis=0).argmax()
    order = np.argsort(points[:, widest], kind="stable")
    left, right = np.split(order, [len(points) * (count // 2) // count])
    labels = np.empty(len(points), int)
    labels[left] = _blocks(points[left], count // 2)
    labels[right] = count // 2 + _blocks(points[right], count - count // 2)
    return labels


def _rolling_folds(layout: Layout, count: int, ahead: int) -> list[Fold]:
    """Each fold hides all from some time in the second half on, and scores `ahead` steps."""
    axes = list(layout.axes)
    if "time" not in axes:
        raise ValueError('Rolling cross-validation needs a time axis; use "kfold" or "block".')
    time = np.indices(tuple(layout.sizes.values()))[axes.index("time")]
    n_times = layout.sizes["time"]
    origins = np.unique(np.linspace((n_times + 1) // 2, n_times - ahead, count).astype(int))
    return [Fold(time >= origin, (time >= origin) & (time < origin + ahead)) for origin in origins]


def _folds(layout: Layout, scheme: str, count: int, ahead: int, seed: int) -> list[Fold]:
    if scheme == "rolling":
        return _rolling_folds(layout, count, ahead)
    shape = tuple(layout.sizes.values())
    if scheme == "kfold":
        # Whole sites, where there are any: that is what kriging must predict.
        units = shape[-1:] if "site" in layout.axes else shape
        labels = np.random.default_rng(seed).permutation(int(np.prod(units))).reshape(units) % count
    elif scheme == "block" and "variable" not in layout.axes:
        points = layout.sites.embedded if layout.sites else np.arange(shape[-1])[:, None]
        labels = _blocks(points, count)
    else:
        raise ValueError('scheme must be "kfold" or, for sites or times, "block" or "rolling".')
    masks = [np.broadcast_to(labels == label, shape) for label in range(count)]
    return [Fold(hidden=mask, scored=mask) for mask in masks]


def _score_fold(
    spec: Specification, method: str | None, settings: Arguments, fold: Fold, seed: int
) -> dict:
    """Refits without the hidden angles. Returns the scores, and whether the fit converged."""
    table = spec.angles.table
    training = spec.with_angles(np.where(fold.hidden, np.nan, table))
    result = estimate(training, method, seed, settings)
    request = Request(truth=np.where(fold.scored, table, np.nan), random_seed=seed)
    scores = score([(1.0, result)], request, None)
    warned_of = {finding.topic for finding in result.findings() if finding.serious}
    return scores.to_dict() | {"converged": "convergence" not in warned_of}


def cross_validate(
    spec: Specification,
    scheme: str,
    folds: int,
    ahead: int,
    method: str | None,
    random_seed: int | None,
    executor: Executor | None,
    settings: Arguments,
) -> pd.DataFrame:
    """A row of scores for each fold that has angles to score, and the row "all" for their mean."""
    if folds < 2 or ahead < 1:
        raise ValueError("Cross-validation needs folds of at least 2, and ahead of at least 1.")
    split_seed, *fold_seeds = seeds(random_seed, folds + 1)
    with_angles = [
        fold
        for fold in _folds(spec.angles.layout, scheme, folds, ahead, split_seed)
        if np.isfinite(spec.angles.table[fold.scored]).any()
    ]
    tasks = list(zip(with_angles, fold_seeds, strict=False))
    score_fold = partial(_score_fold, spec, method, settings)
    table = pd.DataFrame(run_tasks(score_fold, tasks, executor, "Cross-validating"))

    counts = table["count"]
    means = table.drop(columns=["count", "converged"]).mul(counts, axis=0).sum() / counts.sum()
    overall = {"count": counts.sum(), "converged": table["converged"].all()}
    table.loc["all"] = means.to_dict() | overall
    return table.astype({"count": int}).rename_axis("fold")
