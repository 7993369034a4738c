"""The models that `select` compares."""

import itertools

import numpy as np

from circopula.distributions.copulas import COPULAS, Copula, copula_named
from circopula.distributions.copulas.base import Size
from circopula.models.data.angles import Angles
from circopula.models.data.values import Arguments
from circopula.models.specification.families import is_ours
from circopula.models.specification.specification import Specification

MARGINALS = ("vonmises", "wrappedcauchy", "mixture")
MIXTURE_MINIMUM = 60  # angles


def _listed(value: object) -> list:
    return list(value) if isinstance(value, list | tuple) else [value]


def _kernels(spec: Specification, wanted: Arguments, copula: type[Copula]) -> list[Arguments]:
    """Rough and smooth; for sites, with and without anisotropy."""
    layout = spec.angles.layout
    if "kernel" in wanted:
        kernels = [{"kernel": kernel} for kernel in _listed(wanted["kernel"])]
    elif "site" in layout.axes:
        kernels = [{"kernel": "exponential"}, {"kernel": "matern32", "nugget": True}]
        kernels += [{"kernel": "exponential", "nugget": True}] * copula.has_seam
    elif layout.time and layout.time.lattice and copula.has_seam:
        kernels = [{"kernel": "ar1"}, {"kernel": "ar2"}][: 1 + (layout.sizes["time"] > 2)]
    else:
        kernels = [{}]
    if not layout.sites or layout.sites.embedded.shape[1] < 2:
        return kernels
    # Its prior shrinks anisotropy enough that the sampled models need no twin without it.
    stretches = [True] if copula.latent else [False, True]
    return [kernel | {"anisotropic": each} for kernel in kernels for each in stretches]


def _copulas(angles: Angles) -> list[str]:
    sizes = angles.layout.sizes
    size = Size(angles.radians.size, sizes.get("site", 0), sizes.get("variable", 0))
    suited = [copula for copula in COPULAS.values() if is_ours(copula) and copula.suits(size)]
    return [copula.name for copula in sorted(suited, key=lambda copula: bool(copula.latent))]


def candidates(spec: Specification, wanted: Arguments) -> list[Arguments]:
    """Arguments that replace the model's. `wanted` fixes an argument, or lists its values."""
    found: list[Arguments] = []
    plain = not spec.covariates.design.columns and spec.angles.n_used >= MIXTURE_MINIMUM
    for copula in map(copula_named, _listed(wanted.get("copula", _copulas(spec.angles)))):
        # Sampling is dear, and the projected copula gives heavy tails of its own.
        defaults = MARGINALS[: 1 if copula.latent else 3 if plain else 2]
        marginals, kernels = (
            _listed(wanted.get("marginal", defaults)),
            _kernels(spec, wanted, copula),
        )
        for marginal, kernel in itertools.product(marginals, kernels):
            if spec.angles.periods.ndim:
                marginal = list(
                    np.where(np.isnan(spec.angles.periods), spec.arguments["marginal"], marginal)
                )
            choice = {"marginal": marginal, "copula": copula.name} | kernel
            choice |= {name: wanted[name] for name in ("nugget", "anisotropic") if name in wanted}
            found += [choice] * (choice not in found)
    return found
