"""The models that `select` compares."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from circopula.distributions.copulas.windings_dense import LARGEST_SIZE
from circopula.models.base import CopulaModel

MARGINALS = ("vonmises", "wrappedcauchy", "mixture")
MIXTURE_MINIMUM = 60  # angles
# The projected copula is sampled with a latent radius for each angle, so beyond these it is slow.
PROJECTED_SITES, PROJECTED_ANGLES = 500, 3000

type Choice = dict[str, Any]


def _listed(value: Any) -> list:
    return list(value) if isinstance(value, list | tuple) else [value]


def _kernels(model: Any, wanted: Mapping[str, Any], copula: str) -> list[Choice]:
    """Rough and smooth; for sites, with and without anisotropy."""
    if "kernel" in wanted:
        kernels = [{"kernel": kernel} for kernel in _listed(wanted["kernel"])]
    elif "site" in model.axes:
        kernels = [{"kernel": "exponential"}, {"kernel": "matern32", "nugget": True}]
        kernels += [{"kernel": "exponential", "nugget": True}] * (copula == "gaussian")
    elif "time" in model.axes and model.time.lattice and copula == "gaussian":
        kernels = [{"kernel": "ar1"}, {"kernel": "ar2"}][: 1 + (model.sizes["time"] > 2)]
    else:
        kernels = [{}]
    if "site" not in model.axes or model.points.shape[1] < 2:
        return kernels
    # Its prior shrinks anisotropy enough that the sampled models need no twin without it.
    stretches = [True] if copula == "projected" else [False, True]
    return [kernel | {"anisotropic": each} for kernel in kernels for each in stretches]


def _copulas(model: CopulaModel) -> list[str]:
    sites, copulas = model.sizes.get("site", 0), ["gaussian"]
    if "site" not in model.axes and model.sizes.get("variable", 0) <= LARGEST_SIZE:
        copulas.append("wrapped")
    if (
        sites <= PROJECTED_SITES
        and model.angles.size <= PROJECTED_ANGLES
        and "variable" not in model.axes
    ):
        copulas.append("projected")
    return copulas


def candidates(model: Any, wanted: Mapping[str, Any]) -> list[Choice]:
    """Arguments that replace the model's. `wanted` fixes an argument, or lists its values."""
    found: list[Choice] = []
    plain = not model.design.columns and model.n_used >= MIXTURE_MINIMUM
    for copula in _listed(wanted.get("copula", _copulas(model))):
        # Sampling is dear, and the projected copula gives heavy tails of its own.
        defaults = MARGINALS[: 1 if copula == "projected" else 3 if plain else 2]
        marginals, kernels = (
            _listed(wanted.get("marginal", defaults)),
            _kernels(model, wanted, copula),
        )
        for marginal, kernel in itertools.product(marginals, kernels):
            if model.periods.ndim:
                marginal = list(
                    np.where(np.isnan(model.periods), model.arguments["marginal"], marginal)
                )
            choice = {"marginal": marginal, "copula": copula} | kernel
            choice |= {name: wanted[name] for name in ("nugget", "anisotropic") if name in wanted}
            found += [choice] * (choice not in found)
    return found
