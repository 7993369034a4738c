"""The ends of the wrapped copula's range: the Gaussian copula with its walls, and a random walk."""

from typing import Any

import numpy as np

from circopula.distributions.copulas.wrapped import LARGEST_SIGMA, SMALL_SIGMA
from circopula.models import starts
from circopula.models.base import CopulaModel
from circopula.models.findings import Finding
from circopula.models.inference.density import Objective
from circopula.models.inference.search import Search
from circopula.models.inference.walls import Terrain

NEARLY_GAUSSIAN = Finding(
    "method",
    "sigma is small: next to nothing winds, so this is in effect the Gaussian copula, whose walls "
    'hinder this fit. Use copula="gaussian", which searches and samples across them.',
)
RANDOM_WALK = Finding(
    "method",
    f"sigma is at its limit of {LARGEST_SIGMA:g}: the angles wander round the circle much as a "
    "random walk does, and the data tell only the size of its steps. Read the correlation and the "
    "standard errors as those for this sigma.",
)


def is_nearly_gaussian(model: CopulaModel, estimates: Any) -> bool:
    return model.copula == "wrapped" and np.mean(estimates["sigma"]) < SMALL_SIGMA


def is_random_walk(model: CopulaModel, estimates: Any) -> bool:
    return model.copula == "wrapped" and abs(np.mean(estimates["sigma"]) - LARGEST_SIGMA) < 1e-2


def _gaussian_estimates(model: CopulaModel) -> dict[str, np.ndarray]:
    twin = model.graph.density.cached("twin", lambda: model.replace(copula="gaussian", priors=None))
    twin = twin.with_angles(model.table)
    density = twin.graph.density
    objective = Objective(density, "map", twin.data)
    search = Search(objective, Terrain(density, twin.data), ~starts.held(twin))
    modes = search.run(starts.from_margins(twin, objective), starts.turning(twin))
    best = next((mode for mode in modes if not mode.pinned.any()), modes[0])
    found = density.expand(best.x[None], twin.data)
    return {rv.name: found[rv.name][0] for rv in density.variables}


def gaussian_starts(model: CopulaModel, x: np.ndarray) -> list[np.ndarray]:
    """Starts in the Gaussian copula's best cell, unless the point x winds too much to need them."""
    if model.copula != "wrapped" or model.graph.density.expand(x[None], model.data)["sigma"] > 2:
        return []
    try:
        values = _gaussian_estimates(model)
    except ValueError:  # as for an angle on a fixed origin, which only that copula refuses
        return []
    moved = (starts.with_values(model, values | {"sigma": sigma}, x) for sigma in (0.6, 1.0))
    return [np.where(np.isfinite(each), each, x) for each in moved]  # a prior may exclude a value
