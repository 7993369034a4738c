"""Forecasts of a series' own readings, each from what was known some time before it."""

from collections.abc import Sequence

import numpy as np

from circopula.distributions.angles import TURN
from circopula.distributions.copulas.base import Ahead
from circopula.distributions.predictive import Part, parts_of
from circopula.models.estimation.result import Result

PARAMETER_DRAWS = 24  # of a posterior


def _mean_vectors(parts: Sequence[Part], period: float) -> np.ndarray:
    total = np.zeros(parts[0].law.sd.shape, complex)
    for part in parts:
        scores, weights = part.law.nodes()
        total += part.weight * (weights * np.exp(1j * TURN / period * part.inverse(scores)[0])).sum(
            0
        )
    return total


def mean_vectors(result: Result, steps: int) -> np.ndarray:
    """(replicate, point): E exp(2πi · angle / period), forecast from `steps` points before.

    The points are the kernel's, as in `Angles.radians`, and the kernel must be Markov.
    """
    spec, graph = result.spec, result.spec.graph
    target = Ahead(np.maximum(np.arange(spec.angles.radians.shape[1]) - steps, -1))
    free, values = graph.model.free_RVs, result.draws(PARAMETER_DRAWS)
    parts = parts_of(graph.joint, graph.observed, target, None, free, values, spec.data)
    return _mean_vectors(parts, float(spec.angles.periods))
