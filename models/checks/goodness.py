"""A goodness-of-fit test, calibrated by parametric bootstrap."""

from concurrent.futures import Executor
from functools import partial
from itertools import batched
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from circopula.distributions.backend.evaluate import Function
from circopula.models.checks.replicates import rosenblatt, simulate_angles
from circopula.models.estimation.coordinates import free_values_at
from circopula.models.estimation.methods import POINT_ESTIMATORS
from circopula.models.estimation.result import Result
from circopula.models.runtime.parallel import run_tasks, seeds
from circopula.models.specification.specification import Specification

# Chosen, not measured: a task's refits share one built model, yet tasks must be many to share out.
REFITS_PER_TASK = 10
# With the data as the twentieth, the least p-value of one statistic is 5%.
FEWEST_REPLICATES = 19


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
    """The Anderson–Darling A² against the standard normal law."""
    z = np.sort(normal[~np.isnan(normal)])
    weights = 2 * np.arange(z.size) + 1
    return float(-z.size - np.mean(weights * (log_ndtr(z) + log_ndtr(-z[::-1]))))


def _portmanteau(spec: Specification, residuals: np.ndarray) -> float:
    """The residuals' squared correlation times its number of pairs, summed over the lags."""
    total = 0.0
    for first, second in spec.angles.neighbour_pairs().values():
        products = residuals[:, first] * residuals[:, second]
        total += np.nansum(products) ** 2 / max(np.isfinite(products).sum(), 1)
    return total


def _statistics(spec: Specification, values: list[np.ndarray]) -> dict[str, float]:
    """The three statistics at these values of the parameters. Each is large for a poor fit."""
    graph = spec.graph
    residuals = rosenblatt(spec, values)
    to_scores = graph.density.cached(
        "scores", lambda: Function(graph.model.free_RVs, graph.joint.transform(graph.observed)[:1])
    )
    (scores,) = to_scores.load(spec.data).bind()(*values)
    uniform = np.where(np.isnan(spec.angles.radians), np.nan, ndtr(scores))
    by_variable = uniform.T if spec.angles.periods.ndim else [uniform]
    return {
        "marginal (Watson U²)": sum(map(_watson, by_variable)),
        "residuals (Anderson–Darling)": _anderson_darling(residuals),
        "dependence (portmanteau)": _portmanteau(spec, residuals),
    }


def _bootstrap_statistics(
    spec: Specification, method: str, values: list[np.ndarray], replicate_seeds: list[int]
) -> list[dict[str, float]]:
    """For each seed, the statistics of a data set that is simulated at `values` and refitted."""
    angles = spec.angles
    rows = []
    for seed in replicate_seeds:
        (radians,) = simulate_angles(spec, [values], 1, np.random.default_rng(seed))
        table = angles.from_radians(radians[:, angles.layout.places])
        replicate = spec.with_angles(table.reshape(angles.table.shape))
        _, modes = POINT_ESTIMATORS[method].search(replicate)
        rows.append(_statistics(replicate, free_values_at(replicate, modes[0].x)))
    return rows


def goodness_of_fit(
    result: Result, replicates: int, random_seed: int | None, executor: Executor | None
) -> GoodnessOfFit:
    """Tests a point fit. Each replicate has the data's gaps and rounding, and is fitted alike."""
    if replicates < FEWEST_REPLICATES:
        raise ValueError(
            f"Take at least {FEWEST_REPLICATES} replicates; the whole test needs 59 to reach 5%."
        )
    values = result.typical_draw()
    all_seeds = seeds(random_seed, replicates)
    tasks = [(list(batch),) for batch in batched(all_seeds, REFITS_PER_TASK)]
    bootstrap = partial(_bootstrap_statistics, result.spec, result.method, values)
    simulated = [row for rows in run_tasks(bootstrap, tasks, executor, "Bootstrap") for row in rows]

    table = pd.DataFrame([_statistics(result.spec, values), *simulated])  # the data come first
    p_values = table.rank(ascending=False, method="max") / len(table)
    # A row's least p-value. The next ones break ties, which few replicates make common.
    least_p = np.sort(p_values, axis=1) @ [1, 1e-4, 1e-8]
    of_data = pd.DataFrame({"statistic": table.iloc[0], "p_value": p_values.iloc[0]})
    return GoodnessOfFit(float((least_p <= least_p[0]).mean()), of_data)
