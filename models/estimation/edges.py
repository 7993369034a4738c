"""Starts beside the copula that another tends to, whose walls a smooth search cannot cross."""

import numpy as np

from circopula.models.data.values import Arrays
from circopula.models.estimation import starts
from circopula.models.inference.search import Search
from circopula.models.inference.walls import Terrain
from circopula.models.specification.specification import Specification


def _estimates_under(spec: Specification, copula: str) -> Arrays:
    changes = {"copula": copula, "priors": None}
    twin = spec.graph.density.cached("twin", lambda: spec.changed(changes))
    twin = twin.with_angles(spec.angles.table)
    density, objective = twin.graph.density, twin.objective("map")
    search = Search(objective, Terrain(density, twin.data), ~starts.held(twin))
    modes = search.run(starts.from_margins(twin, objective), starts.turning(twin))
    best = next((mode for mode in modes if not mode.pinned.any()), modes[0])
    found = density.expand(best.x[None], twin.data)
    return {rv.name: found[rv.name][0] for rv in density.variables}


def starts_beside_limit(spec: Specification, x: np.ndarray) -> list[np.ndarray]:
    """In the limiting copula's best cell, unless the point x is too far from it to need them."""
    copula = spec.parts.copula
    if not copula.limit or not (
        near := copula.beside_limit(spec.graph.density.expand(x[None], spec.data))
    ):
        return []
    try:
        values = _estimates_under(spec, copula.limit.name)
    except ValueError:  # as for an angle on a fixed origin, which only that copula refuses
        return []
    moved = (starts.with_values(spec, {**values, **own}, x) for own in near)
    return [np.where(np.isfinite(each), each, x) for each in moved]  # a prior may exclude a value
