"""The fitted density of one angle, whatever its covariates."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import Function
from circopula.models.estimation.result import Result

# Of a posterior, and of the readings' covariates. Chosen, not measured: enough for a smooth curve,
# whose cost is their product.
MOST_DRAWS, MOST_READINGS = 40, 200


def marginal_density(result: Result, grid: np.ndarray, column: int | None = None) -> np.ndarray:
    """The density on a grid, averaged over the posterior and over the readings' covariates.

    `column` chooses one of several variables.
    """
    spec, graph = result.spec, result.spec.graph
    replicates, points = np.nonzero(~np.isnan(spec.angles.radians[:, spec.angles.layout.places]))
    chosen = np.linspace(0, points.size - 1, min(points.size, MOST_READINGS)).astype(int)
    replicates, points = replicates[chosen], points[chosen]
    design, _ = spec.covariates.arrays()
    # Each reading becomes a replicate. The remainders serve an axis of length 1, which all share.
    at_readings = {
        name: values[replicates % len(values), points % values.shape[1]][:, None]
        for name, values in design.items()
    }
    marginal = graph.margins.build(at_readings)
    if column is None:
        angles = grid.reshape(-1, 1, 1)
    else:
        marginal = marginal.marginals[column]
        angles = grid[:, None]
    _, log_density = marginal.transform(pt.constant(angles))
    function = Function(graph.model.free_RVs, [log_density]).bind()
    densities = [
        np.exp(function(*draw)[0]).reshape(grid.size, -1) for draw in result.draws(MOST_DRAWS)
    ]
    return np.mean(densities, axis=(0, 2))
