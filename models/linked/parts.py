"""A fitted linked model: the results of its parts."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from circopula.models.estimation.result import Result
from circopula.models.linked.harmonics import DIRECTION
from circopula.models.linked.links import Link
from circopula.models.linked.recipe import Recipe, Table
from circopula.models.linked.speeds import Speed, pace_of


@dataclass(frozen=True, eq=False)
class Linked:
    """The joint law is the lead's own, times that of each later variable given its leader."""

    recipe: Recipe
    own: dict[str, Result]
    """The result for each angle alone."""
    speeds: dict[str, Speed]
    """The law of each speed, given the lead."""
    links: dict[str, Link]
    """What predicts each variable from its neighbours in time or space.

    A speed's link knows the time of day, and ignores the lead if it is untied. The lead may have a
    link too, to a later angle, which only fills its gaps.
    """

    @property
    def lead(self) -> Result:
        return self.own[self.recipe.lead]

    @property
    def is_paced(self) -> bool:
        """Whether the lead wanders faster after a low value of the first speed."""
        return "pace" in self.lead.spec.arguments

    @property
    def shown(self) -> dict[str, Result]:
        """For each variable, the result whose parameters describe it."""
        return {name: self.own.get(name) or self.speeds[name].result for name in self.recipe.table}

    def is_untied(self, speed: str) -> bool:
        """Whether its law varies with the direction, and its link does not."""
        law, link = self.speeds[speed], self.links[speed]
        return isinstance(link, Speed) and link.harmonics()[DIRECTION] < law.harmonics()[DIRECTION]

    def paired(self, name: str, draws: np.ndarray, leading: np.ndarray) -> np.ndarray:
        """The draws of a variable's link, in the order in which they go with its leader's."""
        if name in self.speeds and self.is_untied(name):
            return self.speeds[name].paired(draws, leading)
        return draws

    def link_of(self, name: str) -> Link | None:
        """The variable's link in the joint law; None if it is modelled alone, as the lead is."""
        if name == self.recipe.lead:
            return None
        return self.speeds.get(name) or self.links.get(name)

    @property
    def factors(self) -> dict[str, Result]:
        """For each variable, the result that is its factor in the joint law."""
        links = {name: self.link_of(name) for name in self.recipe.table}
        return {name: link.result if link else self.own[name] for name, link in links.items()}

    @property
    def periods(self) -> np.ndarray:
        """Each variable's period in radians; NaN for a speed."""
        return np.array([result.spec.angles.periods for result in self.shown.values()])

    def angle_given(self, name: str, table: Table) -> Result:
        """An angle's own result, conditioned on the table's readings."""
        if name == self.recipe.lead:
            return self.lead_given(table[name], table)
        result = self.own[name]
        return result.with_spec(result.spec.restated(table[name]))

    def speeds_given(self, table: Table) -> Result:
        """The first speed's result, conditioned on the table's readings."""
        name = self.recipe.speeds[0]
        return self.links[name].given(table[name], table[self.recipe.lead])

    def lead_given(self, angles: xr.DataArray, table: Table) -> Result:
        """The lead's result, conditioned on these angles, at the pace of the table's speeds."""
        changes = {"pace": pace_of(self.speeds_given(table))} if self.is_paced else {}
        return self.lead.with_spec(self.lead.spec.restated(angles, **changes))
