"""The models that `select` compares, the most promising first.

A variant is a set of arguments that suits one copula and the layout of the angles.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from circopula.distributions.copulas import COPULAS, Copula, copula_named
from circopula.distributions.copulas.base import Size
from circopula.models.checks.cycles import DAY, TIDE, could_show_cycle, first_order
from circopula.models.data.angles import Angles
from circopula.models.data.values import Arguments
from circopula.models.specification.dependence import Dependence
from circopula.models.specification.families import Choice, is_ours
from circopula.models.specification.specification import Specification

# The caller may give one value for each of these, which then holds in every candidate.
SINGLE_VALUED = ("nugget", "anisotropic", "offset", "exact", "components")

# Both are chosen, not measured.
HARMONICS = 3  # of the Fourier marginal: up to three lobes, for six parameters
FEWEST_FOR_FLEXIBLE = 60  # angles, for that marginal or a sum of kernels: some ten a parameter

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


def _alternatives(argument: object) -> list:
    """The values that the caller wants compared: those of a list or a tuple, or the one given."""
    return list(argument) if isinstance(argument, list | tuple) else [argument]


def _cycle_term(angles: Angles, hours: float) -> str:
    """The kernel's term for a cycle, or nothing if the times cannot show it."""
    return f"+cycle({hours:g}h)" if could_show_cycle(angles, hours) else ""


def _series_variants(angles: Angles, copula: type[Copula]) -> list[Arguments]:
    is_even = angles.layout.time is not None and angles.layout.time.lattice
    simplest = first_order(angles)
    second_order = "ar2" if is_even and angles.layout.sizes["time"] > 2 else simplest
    if not copula.takes_offset:
        variants: list[Arguments] = [{"kernel": simplest}, {"kernel": simplest} | CAUCHY]
        if copula.has_seam:  # the wrapped copula takes a long series in the first order alone
            variants.append({"kernel": second_order})
        return variants

    daily = _cycle_term(angles, DAY)
    kernels = [simplest]
    if angles.n_used >= FEWEST_FOR_FLEXIBLE:
        kernels += [f"{second_order}+{simplest}{daily}", simplest + _cycle_term(angles, TIDE)]
    kernels.append(second_order)
    variants = [OFFSET | {"kernel": kernel} for kernel in kernels]
    return [*variants, OFFSET | FOURIER | {"kernel": simplest + daily}]


def _field_variants(copula: type[Copula]) -> list[Arguments]:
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
    """The variants for this copula, the most promising first."""
    sites = angles.layout.sites
    if sites is not None:
        unless_said = {"anisotropic": sites.embedded.shape[1] > 1}
        return [unless_said | variant for variant in _field_variants(copula)]
    if angles.layout.time:
        return _series_variants(angles, copula)
    return [{}, CAUCHY, FOURIER]


def _default_copulas(angles: Angles) -> list[str]:
    """The names of our copulas that suit data of this size, with the projected one first."""
    sizes = angles.layout.sizes
    size = Size(angles.radians.size, sizes.get("site", 0), sizes.get("variable", 0))
    suited = [copula for copula in COPULAS.values() if is_ours(copula) and copula.suits(size)]
    return [copula.name for copula in sorted(suited, key=lambda copula: not copula.takes_offset)]


def _takes_nugget(kernel: Choice) -> bool:
    try:
        return Dependence(kernel).takes_nugget
    except ValueError:  # an unknown kernel is reported with its candidate
        return False


def _merged(spec: Specification, variant: Arguments, asked: Arguments) -> Arguments | None:
    """The variant with what the caller asked for, or None if the data cannot bear its marginal."""
    angles = spec.angles
    changes = {"marginal": "vonmises"} | variant
    bears_fourier = not spec.covariates.design.columns and angles.n_used >= FEWEST_FOR_FLEXIBLE
    if "marginal" in asked:
        changes.pop("components", None)
    elif "components" in variant and not bears_fourier:
        return None
    if "kernel" in asked and not _takes_nugget(asked["kernel"]):
        changes.pop("nugget", None)
    changes |= asked
    if angles.periods.ndim:  # linear variables keep their marginals
        is_linear = np.isnan(angles.periods)
        marginals = np.where(is_linear, spec.arguments["marginal"], changes["marginal"])
        changes["marginal"] = list(marginals)
    return {name: value for name, value in changes.items() if value is not False}


def _combinations_asked(wanted: Arguments, copula: type[Copula]) -> Iterator[Arguments]:
    """Yields the caller's arguments with this copula, for each listed kernel and marginal."""
    single = {name: wanted[name] for name in SINGLE_VALUED if name in wanted}
    names = [name for name in ("kernel", "marginal") if name in wanted]
    for values in itertools.product(*(_alternatives(wanted[name]) for name in names)):
        yield {"copula": copula.name} | dict(zip(names, values, strict=True)) | single


def candidates(spec: Specification, wanted: Arguments) -> list[Candidate]:
    """The distinct candidates: the required ones first, and then by copula and by variant.

    `wanted` may list copulas, kernels and marginals, and fix the arguments in `SINGLE_VALUED`.
    """
    copula_names = _alternatives(wanted.get("copula", _default_copulas(spec.angles)))
    ranked = []
    for copula_rank, copula in enumerate(map(copula_named, copula_names)):
        copula_is_required = copula_rank == 0 or "copula" in wanted
        for asked in _combinations_asked(wanted, copula):
            for variant_rank, variant in enumerate(_variants(spec.angles, copula)):
                if changes := _merged(spec, variant, asked):
                    required = copula_is_required and variant_rank == 0
                    rank = (not required, copula_rank, variant_rank)
                    ranked.append((rank, Candidate(changes, required)))
    distinct: list[Candidate] = []
    for _, candidate in sorted(ranked, key=lambda entry: entry[0]):
        if all(candidate.changes != earlier.changes for earlier in distinct):
            distinct.append(candidate)
    return distinct
