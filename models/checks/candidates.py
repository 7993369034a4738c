"""The models that `select` compares, the most promising first."""

import itertools
from typing import NamedTuple

import numpy as np

from circopula.distributions.copulas import COPULAS, Copula, copula_named
from circopula.distributions.copulas.base import Size
from circopula.models.checks.cycles import DAY, TIDE, could_show, first_order
from circopula.models.data.angles import Angles
from circopula.models.data.values import Arguments
from circopula.models.specification.dependence import Dependence
from circopula.models.specification.families import Choice, is_ours
from circopula.models.specification.specification import Specification

FIXED = ("nugget", "anisotropic", "offset", "exact", "components")
FLEXIBLE_MINIMUM = 60  # angles, for a marginal with lobes or a sum of kernels
HARMONICS = 3

FOURIER: Arguments = {"marginal": "fourier", "components": HARMONICS}
CAUCHY: Arguments = {"marginal": "wrappedcauchy"}
SMOOTH: Arguments = {"kernel": "matern32", "nugget": True}
ROUGH: Arguments = {"kernel": "exponential"}
OFFSET: Arguments = {"offset": True, "nugget": True}
ISOTROPIC: Arguments = {"anisotropic": False}


class Candidate(NamedTuple):
    changes: Arguments
    """Arguments that replace the model's."""
    required: bool
    """It is tried whatever it costs: it is the first of all, or the first with a listed value."""


def _listed(value: object) -> list:
    return list(value) if isinstance(value, list | tuple) else [value]


def _in_time(angles: Angles, copula: type[Copula]) -> list[Arguments]:
    lattice = angles.layout.time is not None and angles.layout.time.lattice
    one = first_order(angles)
    lagged = "ar2" if lattice and angles.layout.sizes["time"] > 2 else one
    if not copula.takes_offset:
        return [{"kernel": one}, {"kernel": one} | CAUCHY, *[{"kernel": lagged}] * copula.has_seam]
    daily, tidal = (f"+cycle({hours:g}h)" * could_show(angles, hours) for hours in (DAY, TIDE))
    sums = [f"{lagged}+{one}{daily}", one + tidal] * (angles.n_used >= FLEXIBLE_MINIMUM)
    found = [OFFSET | {"kernel": kernel} for kernel in (one, *sums, lagged)]
    return [*found, OFFSET | FOURIER | {"kernel": one + daily}]


def _in_space(copula: type[Copula]) -> list[Arguments]:
    if not copula.takes_offset:
        return [SMOOTH, ROUGH, ROUGH | CAUCHY, ROUGH | ISOTROPIC]
    return [
        ROUGH | OFFSET | ISOTROPIC,
        SMOOTH | OFFSET | ISOTROPIC,
        SMOOTH | OFFSET,
        SMOOTH | CAUCHY,
        ROUGH | OFFSET,
        SMOOTH,
        SMOOTH | OFFSET | FOURIER,
    ]


def _variants(angles: Angles, copula: type[Copula]) -> list[Arguments]:
    sites = angles.layout.sites
    if sites is None:
        return _in_time(angles, copula) if angles.layout.time else [{}, CAUCHY, FOURIER]
    stretched = {"anisotropic": sites.embedded.shape[1] > 1}
    return [stretched | each for each in _in_space(copula)]


def _copulas(angles: Angles) -> list[str]:
    sizes = angles.layout.sizes
    size = Size(angles.radians.size, sizes.get("site", 0), sizes.get("variable", 0))
    suited = [copula for copula in COPULAS.values() if is_ours(copula) and copula.suits(size)]
    return [copula.name for copula in sorted(suited, key=lambda copula: not copula.takes_offset)]


def _takes_nugget(kernel: Choice) -> bool:
    try:
        return Dependence(kernel).takes_nugget
    except ValueError:  # an unknown kernel is reported with its candidate
        return False


def _completed(spec: Specification, variant: Arguments, asked: Arguments) -> Arguments | None:
    """The variant with what the caller asked for, unless the data cannot bear it."""
    angles, choice = spec.angles, {"marginal": "vonmises"} | variant
    if "marginal" in asked:
        choice.pop("components", None)
    elif "components" in variant and (
        spec.covariates.design.columns or angles.n_used < FLEXIBLE_MINIMUM
    ):
        return None
    if "kernel" in asked and not _takes_nugget(asked["kernel"]):
        choice.pop("nugget", None)
    choice |= asked
    if angles.periods.ndim:
        linear = np.isnan(angles.periods)
        choice["marginal"] = list(np.where(linear, spec.arguments["marginal"], choice["marginal"]))
    return {name: value for name, value in choice.items() if value is not False}


def candidates(spec: Specification, wanted: Arguments) -> list[Candidate]:
    """`wanted` fixes the arguments in `FIXED`, and lists copulas, kernels and marginals."""
    fixed = {name: wanted[name] for name in FIXED if name in wanted}
    names = [name for name in ("kernel", "marginal") if name in wanted]
    lists = [_listed(wanted[name]) for name in names]
    ranked = []
    for place, copula in enumerate(
        map(copula_named, _listed(wanted.get("copula", _copulas(spec.angles))))
    ):
        for values in itertools.product(*lists):
            asked = {"copula": copula.name} | dict(zip(names, values, strict=True)) | fixed
            for rank, variant in enumerate(_variants(spec.angles, copula)):
                if choice := _completed(spec, variant, asked):
                    required = not rank and (not place or "copula" in wanted)
                    ranked.append((not required, (place, rank), Candidate(choice, required)))
    found: list[Candidate] = []
    for *_, candidate in sorted(ranked, key=lambda entry: entry[:2]):
        found += [candidate] * all(candidate.changes != each.changes for each in found)
    return found
