"""Starts for a copula that tends to another one, as the wrapped copula does to the Gaussian.

Near that limit the other copula's walls return as steep valleys, which a smooth search cannot
cross. So the search also starts in the best cell of the limiting copula.
"""

import numpy as np

from circopula.models.data.values import Arrays
from circopula.models.estimation import starts
from circopula.models.estimation.coordinates import free_values_at, with_allowed_values
from circopula.models.inference.search import Search
from circopula.models.inference.walls import Terrain
from circopula.models.specification.specification import Specification


def _estimates_under(spec: Specification, copula: str) -> Arrays:
    """The posterior mode for the same angles under this copula, with the default priors."""
    changes = {"copula": copula, "priors": None}
    twin = spec.graph.density.cached("twin", lambda: spec.changed(changes))
    twin = twin.with_angles(spec.angles.table)
    density = twin.graph.density
    objective = twin.objective("map")
    search = Search(objective, Terrain(density, twin.data), ~starts.collapsing_mask(twin))
    modes = search.run(starts.from_margins(twin, objective), starts.turning_mask(twin))
    clear_of_walls = [mode for mode in modes if not mode.pinned.any()]
    best = clear_of_walls[0] if clear_of_walls else modes[0]
    names = [rv.name for rv in density.variables]
    return dict(zip(names, free_values_at(twin, best.x), strict=True))


def starts_beside_limit(spec: Specification, x: np.ndarray) -> list[np.ndarray]:
    """Starts in the limiting copula's best cell. There are none if x is far from the limit."""
    copula = spec.parts.copula
    if not copula.limit:
        return []
    near_limit = copula.beside_limit(spec.graph.density.expand(x[None], spec.data))
    if not near_limit:
        return []
    try:
        estimates = _estimates_under(spec, copula.limit.name)
    except ValueError:  # as for an angle on a fixed origin, which only that copula refuses
        return []
    return [with_allowed_values(spec, {**estimates, **values}, x) for values in near_limit]
