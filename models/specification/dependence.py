"""A ready model's kernel: which family, with which extras, on which points."""

import re
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor

from circopula.distributions.kernels import AR, AR1, Kernel, Stationary
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.kernels.distances import Chordal
from circopula.distributions.kernels.positions import Positional
from circopula.distributions.kernels.stationary import NUGGET, Neighbours, count_neighbours
from circopula.distributions.parameters import Interval
from circopula.models.data.values import Arguments
from circopula.models.runtime.limits import require_memory
from circopula.models.specification.families import Choice, Family, family_named
from circopula.models.specification.priors import Declarer

ABSTRACT = {"stationary", "markov", "positional", "separable", "fromgp"}


@dataclass(frozen=True)
class Dependence:
    choice: Choice
    """A name such as "matern32" or "ar2", a class, or a function from points to a kernel."""
    nugget: bool = False
    anisotropic: bool = False
    lonlat: bool = False
    neighbours: Neighbours = "auto"
    stride: int = 1
    """On a lattice, the observed angles are multiples of so many steps apart."""

    def __post_init__(self) -> None:
        if (self.nugget or self.anisotropic) and not self.is_a(Stationary):
            raise ValueError(
                'A nugget or anisotropy needs a distance kernel, such as "exponential".'
            )

    @property
    def order(self) -> int | None:
        found = isinstance(self.choice, str) and re.fullmatch(r"ar\(?(\d+)\)?", self.choice.lower())
        return int(found[1]) if found and int(found[1]) > 1 else None

    @property
    def family(self) -> Family:
        family = AR if self.order else family_named(self.choice, Kernel, ABSTRACT)
        if family is AR and not self.order:
            raise ValueError('Give the autoregression its order in its name: kernel="ar2".')
        return family

    def is_a(self, base: type) -> bool:
        return isinstance(self.family, type) and issubclass(self.family, base)

    @property
    def on_lattice(self) -> bool:
        return self.is_a(Positional)

    @property
    def hides_sign(self) -> bool:
        """Even powers of an AR(1) coefficient do not tell its sign."""
        return self.is_a(AR1) and self.stride % 2 == 0

    def count_neighbours(self, size: int) -> int | None:
        return count_neighbours(self.neighbours, size) if self.is_a(Stationary) else None

    def check_size(self, size: int, factorisations: int) -> None:
        """Refuse what cannot fit in memory."""
        if (count := self.count_neighbours(size)) is not None:
            need = size * min(count + 1, size) * (14 * min(count, size) + 16 * factorisations)
            require_memory(
                need, f"{size:,} sites with {count} neighbours", "Take fewer neighbours."
            )
        elif not self.is_a(Markov):
            require_memory(
                8 * size**2 * (10 + factorisations),
                f"The exact likelihood of {size:,} points",
                "Use neighbours=20 with a distance kernel, a Markov kernel, or fewer points.",
            )

    def build(self, points: np.ndarray, declare: Declarer, axis: str, prefix: str = "") -> Kernel:
        """Declare the parameters in the model in context. `axis` is the dimension of the points."""
        family, model = self.family, pm.modelcontext(None)
        if not (isinstance(family, type) and issubclass(family, Kernel)):
            return self.family(points)
        embedded = Chordal.around(points).embed(points) if self.lonlat else points
        values: Arguments = {}
        for name, domain in family.domains(embedded).items():
            dims: tuple[str, ...] = ()
            if domain.core_ndim == 2:
                dims = (axis, f"other_{axis}")
                model.add_coord(dims[1], model.coords[axis])
            elif domain.core_ndim:
                model.add_coord("lag", range(1, (self.order or 1) + 1))
                dims = ("lag",)
            taken, domain = name in declare.roles, Interval(0, 1) if self.hides_sign else domain
            values[name] = declare(prefix + name if taken else name, domain, dims)
        if self.nugget:
            values["nugget"] = declare(prefix + "nugget", NUGGET)
        if self.anisotropic:
            values["ratio"], values["angle"] = declare.anisotropy()
        if self.is_a(Stationary):
            values |= {"lonlat": self.lonlat, "neighbours": self.neighbours}
        shared = pytensor.shared(points if self.is_a(Stationary) else embedded)
        kernel = family.on(shared, len(points), **values)
        if isinstance(kernel, AR):
            declare.derived("phi", kernel.coefficients(), ("lag",))
        return kernel
