"""Cross-validation."""

from concurrent.futures import Executor
from functools import partial

import numpy as np
import pandas as pd

from circopula.models.data.layouts import Layout
from circopula.models.data.values import Arguments
from circopula.models.estimation.methods import estimate
from circopula.models.prediction.scores import score
from circopula.models.prediction.tiles import Request
from circopula.models.runtime.parallel import run_tasks, seeds
from circopula.models.specification.specification import Specification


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


def _splits(layout: Layout, scheme: str, folds: int, ahead: int, seed: int) -> list[tuple]:
    """For each fold, which angles are hidden from the fit, and which of those are scored."""
    shape, axes, rng = tuple(layout.sizes.values()), list(layout.axes), np.random.default_rng(seed)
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
        labels = _blocks(
            layout.sites.embedded if layout.sites else np.arange(shape[-1])[:, None], folds
        )
    else:
        raise ValueError('scheme must be "kfold" or, for sites or times, "block" or "rolling".')
    return [(np.broadcast_to(labels == k, shape),) * 2 for k in range(folds)]


def _score_fold(
    spec: Specification,
    method: str | None,
    settings: Arguments,
    hidden: np.ndarray,
    scored: np.ndarray,
    seed: int,
) -> dict:
    table = spec.angles.table
    result = estimate(spec.with_angles(np.where(hidden, np.nan, table)), method, seed, settings)
    request = Request(truth=np.where(scored, table, np.nan), random_seed=seed)
    scores = score([(1.0, result)], request, None)
    doubtful = any(f.serious and f.topic == "convergence" for f in result.findings())
    return scores.to_dict() | {"converged": not doubtful}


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
    if folds < 2 or ahead < 1:
        raise ValueError("Cross-validation needs folds of at least 2, and ahead of at least 1.")
    split_seed, *fold_seeds = seeds(random_seed, folds + 1)
    splits = [
        s
        for s in _splits(spec.angles.layout, scheme, folds, ahead, split_seed)
        if np.isfinite(spec.angles.table[s[1]]).any()
    ]
    tasks = [(*split, seed) for split, seed in zip(splits, fold_seeds, strict=False)]
    score_fold = partial(_score_fold, spec, method, settings)
    table = pd.DataFrame(run_tasks(score_fold, tasks, executor, "Cross-validating"))
    means = (
        table.drop(columns=["count", "converged"]).mul(table["count"], axis=0).sum()
        / table["count"].sum()
    )
    table.loc["all"] = means.to_dict() | {
        "count": table["count"].sum(),
        "converged": table["converged"].all(),
    }
    return table.astype({"count": int}).rename_axis("fold")
