"""What every estimator returns: a specification, and a tree of draws from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from circopula.models.estimation.summary import Summary, elements
from circopula.models.findings import Finding
from circopula.models.runtime.parallel import PredictionSeed, seed_for
from circopula.models.specification.priors import Role
from circopula.models.specification.specification import Specification

type Draws = list[list[np.ndarray]]  # for each draw, the value of each variable
type Estimates = dict[str, Any]  # a number or an array, as the parameter's name decides


class TableRow(NamedTuple):
    """One element of a parameter, as a summary lists it."""

    label: str
    name: str
    role: Role
    element: tuple
    """Its index in the parameter."""


def spaced_draws(tree: xr.DataTree, names: Sequence[str], count: int | None) -> Draws:
    """Up to `count` evenly spaced draws of these variables from the tree's posterior."""
    posterior = tree["posterior"]
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    arrays = [posterior[name].to_numpy() for name in names]
    flat = [array.reshape(total, *array.shape[2:]) for array in arrays]
    chosen = np.linspace(0, total, min(count or total, total), endpoint=False).astype(int)
    return [[array[i] for array in flat] for i in chosen]


@dataclass(frozen=True, eq=False)
class Result:
    """The base of `Point`, whose tree has the estimate as its one draw, and of `Posterior`."""

    spec: Specification
    tree: xr.DataTree
    in_stages: ClassVar[bool] = False
    """Whether the marginal was estimated without the copula."""

    @property
    def is_cut(self) -> bool:
        """Whether it has draws that are not from prior × likelihood, and cannot be reweighted."""
        return False

    @property
    def method(self) -> str:
        return self.tree.attrs["method"]

    @property
    def converged(self) -> bool:
        """Whether it is an estimate at all. Doubts go into the findings."""
        return True

    @property
    def estimates(self) -> Estimates:
        """The value of each reported parameter, in the user's units."""
        raise NotImplementedError

    def findings(self) -> list[Finding]:
        """What the estimator has to say of its own work. The layer of checks adds the rest."""
        raise NotImplementedError

    def summary(self, prob: float) -> Summary:
        raise NotImplementedError

    def draws(self, count: int | None = None) -> Draws:
        """Up to `count` evenly spaced draws of the free variables."""
        names = [rv.name for rv in self.spec.graph.model.free_RVs]
        return spaced_draws(self.tree, names, count)

    def with_spec(self, spec: Specification) -> "Result":
        """The same draws, for a specification with other readings."""
        return type(self)(spec, self.tree)

    def typical_draw(self) -> list[np.ndarray]:
        """The estimate, or the draw that stands for the posterior where one must."""
        return self.draws(1)[0]

    def seed(self, random_seed: PredictionSeed) -> int | None:
        """The caller's seed, or this result's own."""
        return seed_for(random_seed, [self.spec.angles.table, *self.draws(1)[0]])

    def reported(self) -> Iterator[tuple[str, Role, xr.DataArray]]:
        """Yields the name, the role and the draws of each parameter that tables show."""
        declared = self.spec.graph.declared
        free = [rv.name for rv in self.spec.graph.model.free_RVs if rv.name not in declared.hidden]
        for name in dict.fromkeys([*declared.roles, *free]):
            yield name, declared.roles.get(name, Role()), self.tree["posterior"].dataset[name]

    def rows(self) -> Iterator[TableRow]:
        """Yields each element of each reported parameter."""
        for name, role, variable in self.reported():
            for label, element in elements(variable):
                yield TableRow(label, name, role, element)

    def in_units(self, role: Role, radians: ArrayLike, length: bool = False) -> np.ndarray:
        """A parameter's values in the user's units. A `length`, like an error, is not wrapped."""
        units = self.spec.angles.units
        if role.period and not length:
            return units.direction(radians, role.period)
        return units.length(radians) if role.angular else np.asarray(radians)
