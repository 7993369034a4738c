"""The closest pairs of angles, and the correlation that a fit gives them."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import Function
from circopula.models.specification.specification import Specification


class Neighbours(NamedTuple):
    """Pairs of points, by their indices."""

    first: np.ndarray
    second: np.ndarray
    correlations: np.ndarray


def fitted_neighbours(spec: Specification, values: list[np.ndarray]) -> Neighbours:
    """The nearest neighbours in space and in time, or all pairs of variables, at these values."""
    graph = spec.graph
    closest = [
        pairs
        for name, pairs in spec.angles.neighbour_pairs().items()
        if name.endswith(" 1") or " and " in name  # "lag 1", "neighbour 1", or "a and b"
    ]
    first, second = np.concatenate([np.empty((2, 0), int), *closest], axis=1)
    if not first.size:
        return Neighbours(first, second, np.empty(0))

    def build() -> Function:
        indices = pt.lvectors(2)
        return Function(indices, [graph.joint.kernel.between(*indices)], graph.model.free_RVs)

    (correlations,) = graph.density.cached("correlations", build).bind(*values)(first, second)
    return Neighbours(first, second, correlations)
