"""A goodness-of-fit test, calibrated by parametric bootstrap."""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from circopula.distributions.backend.evaluate import Function
from circopula.models.checks.replicates import rosenblatt, simulate_angles
from circopula.models.estimation.methods import POINT_ESTIMATORS
from circopula.models.estimation.result import Result
from circopula.models.runtime.parallel import run_tasks, seeds
from circopula.models.specification.specification import Specification

BATCH = 10  # refits in a task, which share one built model


class GoodnessOfFit(NamedTuple):
    p_value: float
    """Of the whole test: the smallest of the three p-values, calibrated in its turn."""
    table: pd.DataFrame
    """Each statistic with its own p-value, to show what is wrong."""


def _watson(uniform: np.ndarray) -> float:
    """Watson's U², which does not depend on the origin."""
    ordered = np.sort(uniform[~np.isnan(uniform)])
    return float(np.var(ordered - (np.arange(ordered.size) + 0.5) / ordered.size) * ordered.size)


def _anderson_darling(normal: np.ndarray) -> float:
    z = np.sort(normal[~np.isnan(normal)])
    return float(
        -z.size - np.mean((2 * np.arange(z.size) + 1) * (log_ndtr(z) + log_ndtr(-z[::-1])))
    )


def _statistics(spec: Specification, values: list[np.ndarray]) -> dict[str, float]:
    graph, residuals = spec.graph, rosenblatt(spec, values)
    scores = graph.density.cached(
        "scores", lambda: Function(graph.model.free_RVs, graph.joint.transform(graph.observed)[:1])
    )
    uniform = np.where(
        np.isnan(spec.angles.radians), np.nan, ndtr(scores.load(spec.data).bind()(*values)[0])
    )
    products = [
        residuals[:, i] * residuals[:, j] for i, j in spec.angles.neighbour_pairs().values()
    ]
    return {
        "marginal (Watson U²)": sum(
            map(_watson, uniform.T if spec.angles.periods.ndim else [uniform])
        ),
        "residuals (Anderson–Darling)": _anderson_darling(residuals),
        "dependence (portmanteau)": sum(
            np.nansum(p) ** 2 / max(np.isfinite(p).sum(), 1) for p in products
        ),
    }


def _refit(
    spec: Specification, method: str, values: list[np.ndarray], batch: list[int]
) -> list[dict]:
    density, found = spec.graph.density, []
    for seed in batch:
        angles = simulate_angles(spec, [values], 1, np.random.default_rng(seed))[0]
        table = spec.angles.from_radians(angles[:, spec.angles.layout.places])
        again = spec.with_angles(table.reshape(spec.angles.table.shape))
        estimate = density.expand(POINT_ESTIMATORS[method].search(again)[1][0].x[None], again.data)
        found.append(_statistics(again, [estimate[rv.name][0] for rv in density.variables]))
    return found


def goodness_of_fit(
    result: Result, replicates: int, random_seed: int | None, executor: Executor | None
) -> GoodnessOfFit:
    """Each replicate has the data's gaps and rounding, and is fitted as the data were."""
    if replicates < 19:
        raise ValueError("Take at least 19 replicates; the whole test needs 59 to reach 5%.")
    values, chosen = result.typical_draw(), seeds(random_seed, replicates)
    tasks = [(chosen[i : i + BATCH],) for i in range(0, replicates, BATCH)]
    refit = partial(_refit, result.spec, result.method, values)
    simulated = [row for rows in run_tasks(refit, tasks, executor, "Bootstrap") for row in rows]
    table = pd.DataFrame([_statistics(result.spec, values), *simulated])
    p_values = table.rank(ascending=False, method="max") / len(table)
    # The next smallest breaks ties, which few replicates make common.
    extremeness = np.sort(p_values, axis=1) @ [1, 1e-4, 1e-8]
    own = pd.DataFrame({"statistic": table.iloc[0], "p_value": p_values.iloc[0]})
    return GoodnessOfFit(float((extremeness <= extremeness[0]).mean()), own)
