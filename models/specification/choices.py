"""What a caller chooses for any ready model, and those choices resolved."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.distributions.copulas import Copula, copula_named
from circopula.models.data.units import Units
from circopula.models.data.values import Values
from circopula.models.specification.families import Family
from circopula.models.specification.margins import check_components, has_mean
from circopula.models.specification.priors import Priors
from circopula.models.specification.structures import Marginals, Structure

type Origin = Values | None


class Choices(NamedTuple):
    """The arguments that all ready models share, as given. `CopulaModel` documents each."""

    marginal: Marginals = "vonmises"
    copula: str = "gaussian"
    origin: Origin = None
    units: str = "radians"
    resolution: float | None = None
    priors: Priors = None
    groups: Values | None = None
    mean: str | None = None
    concentration: str | None = None
    data: pd.DataFrame | None = None
    components: int = 2
    offset: bool = False
    exact: bool = False


class Parts(NamedTuple):
    """The `Choices` resolved: classes in place of names, and radians in place of the units."""

    family: Family | list[Family]
    """The marginal of all the angles, or a list with one for each column."""
    components: int
    copula: type[Copula]
    origin: np.ndarray | str | None
    """An angle; "auto" if it is a parameter; None if it lies opposite the mean."""
    resolution: float | None
    priors: Priors
    offset: bool

    @property
    def families(self) -> list[Family]:
        return _as_list(self.family)

    @classmethod
    def of(
        cls, choices: Choices, family: Family | list[Family], units: Units, structure: Structure
    ) -> "Parts":
        copula = _copula_of(choices)
        if isinstance(choices.origin, str):
            _check_auto_origin(choices.origin, family, copula, structure)
        resolution = None
        if choices.resolution is not None:
            resolution = float(units.to_radians(choices.resolution))

        # The families without a mean, such as mixtures, are the ones that have components.
        meanless = [marginal for marginal in _as_list(family) if not has_mean(marginal)]
        for marginal in meanless or _as_list(family):
            check_components(marginal, choices.components)

        origin: np.ndarray | str | None
        if isinstance(choices.origin, str):
            origin = "auto"
        elif choices.origin is not None:
            origin = units.to_radians(choices.origin)
        elif meanless and copula.needs_origin and not structure.independent:
            origin = "auto"  # there is no mean for it to lie opposite
        else:
            origin = None
        return cls(
            family, choices.components, copula, origin, resolution, choices.priors, choices.offset
        )


def _as_list(family: Family | list[Family]) -> list[Family]:
    return family if isinstance(family, list) else [family]


def _copula_of(choices: Choices) -> type[Copula]:
    copula = copula_named(choices.copula)
    if choices.exact:
        copula = copula.exact()
    if choices.offset and not copula.takes_offset:
        raise ValueError(f'The {copula.name} copula has no offset. Use copula="projected".')
    return copula


def _check_auto_origin(
    origin: str, family: Family | list[Family], copula: type[Copula], structure: Structure
) -> None:
    """Refuse any text but "auto", and "auto" itself where the copula has no use for an origin."""
    if origin != "auto":
        raise ValueError(f'origin must be None, an angle or "auto", not {origin!r}.')
    # Between several variables, the origins say which directions go together.
    aligns_variables = isinstance(family, list) and copula.needs_origin
    if not (copula.has_seam or aligns_variables or structure.independent):
        raise ValueError(f'The {copula.name} copula has no seam to place: drop origin="auto".')
