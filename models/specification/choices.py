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
    """`CopulaModel` says what each means."""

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
    """Classes in place of names, and radians."""

    family: Family | list[Family]
    components: int
    copula: type[Copula]
    origin: np.ndarray | str | None
    resolution: float | None
    priors: Priors
    offset: bool

    @property
    def families(self) -> list[Family]:
        return self.family if isinstance(self.family, list) else [self.family]

    @classmethod
    def of(
        cls, choices: Choices, family: Family | list[Family], units: Units, structure: Structure
    ) -> "Parts":
        copula, origin, step = copula_named(choices.copula), choices.origin, choices.resolution
        copula = copula.exact() if choices.exact else copula
        if choices.offset and not copula.takes_offset:
            raise ValueError(f'The {copula.name} copula has no offset. Use copula="projected".')
        if isinstance(origin, str) and origin != "auto":
            raise ValueError(f'origin must be None, an angle or "auto", not {origin!r}.')
        # Between several variables, the origins say which directions go together.
        several = isinstance(family, list) and copula.needs_origin
        if isinstance(origin, str) and not (copula.has_seam or several or structure.independent):
            raise ValueError(f'The {copula.name} copula has no seam to place: drop origin="auto".')
        step = None if step is None else float(units.to_radians(step))
        parts = cls(
            family, choices.components, copula, "auto", step, choices.priors, choices.offset
        )
        for each in [f for f in parts.families if not has_mean(f)] or parts.families:
            check_components(each, choices.components)
        if origin is None:
            meanless = not all(map(has_mean, parts.families))
            needed = meanless and copula.needs_origin and not structure.independent
            return parts if needed else parts._replace(origin=None)
        return parts if isinstance(origin, str) else parts._replace(origin=units.to_radians(origin))
