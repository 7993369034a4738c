"""All that defines a ready model, as one immutable value."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from circopula.distributions.numerics.angles import wrap
from circopula.models.data.angles import Angles
from circopula.models.data.design import GROUP, Covariates
from circopula.models.data.tables import plain_table
from circopula.models.data.units import Units
from circopula.models.data.values import Arguments, Arrays, Values, owned
from circopula.models.inference.density import Kind as DensityKind
from circopula.models.inference.density import Objective
from circopula.models.specification.choices import Choices, Parts
from circopula.models.specification.families import Family
from circopula.models.specification.graph import DATA_NAME, Graph, build
from circopula.models.specification.margins import marginal_family, period_of
from circopula.models.specification.structures import KINDS, Kind, Structure

# Radians. Chosen, not measured: above the rounding of a change of units, below any instrument's.
ON_ORIGIN = 1e-9


@dataclass(frozen=True, eq=False)
class Specification:
    angles: Angles
    covariates: Covariates
    structure: Structure
    parts: Parts
    arguments: Arguments
    """The arguments from which `of` rebuilds this, once `angles.labelled()` is added to them."""

    @classmethod
    def of(cls, kind: Kind, arguments: Arguments) -> "Specification":
        """Check and resolve the arguments of a ready model's constructor, and build its graph."""
        arguments = owned(arguments)
        common: Arguments = {
            name: value for name, value in arguments.items() if name in Choices._fields
        }
        particular = {name: value for name, value in arguments.items() if name not in common}
        table, structure = kind.of(**particular)
        choices = Choices(**common)

        marginal = structure.marginal(choices.marginal)
        family, periods = _family_and_periods(marginal)
        units = Units.of(choices.units, np.where(np.isnan(periods), np.nan, table))
        parts = Parts.of(choices, family, units, structure)
        structure.check_size(table, parts.copula)

        layout = structure.layout
        formulas = {"mean": choices.mean, "concentration": choices.concentration}
        covariates = Covariates.of(choices.data, choices.groups, formulas, layout.sizes, units)
        # The covariates' frame now holds the groups too, in the column GROUP.
        groups = None if choices.groups is None else GROUP
        kept = choices._replace(marginal=marginal, groups=groups, data=covariates.frame)
        angles = Angles(table, layout, units, periods)
        spec = cls(angles, covariates, structure, parts, structure.arguments | kept._asdict())
        _ = spec.graph  # built now, so that a wrong choice is reported at once
        return spec

    def __post_init__(self) -> None:
        observed = ~np.isnan(self.angles.table).reshape(len(self.angles.table), -1)
        if not observed.any():
            raise ValueError("There is nothing to fit: every angle is missing.")
        self._check_covariates(observed)
        self._check_origin()

    def _check_covariates(self, observed: np.ndarray) -> None:
        """Require covariates for every angle in the mask `observed` (replicate, point)."""
        rows = self.covariates.rows
        vary_by_column = rows is not None and rows.shape[1] > 1 and self.covariates.design.columns
        if vary_by_column and "variable" in self.angles.layout.axes:
            raise ValueError("Covariates and groups need one row for each row of angles.")
        _, complete = self.covariates.arrays()
        lacking = observed & ~complete
        if lacking.any():
            raise ValueError(
                f"{lacking.sum()} observed angles lack a covariate or a group. "
                "Fill those in, or set the angles to NaN."
            )

    def _check_origin(self) -> None:
        """Refuse a fixed origin that lies on an observed angle, unless the angles are rounded."""
        origin = self.parts.origin
        if origin is None or isinstance(origin, str) or self.parts.resolution is not None:
            return
        distances = abs(wrap(self.angles.radians - origin, self.angles.periods))
        hits = (distances < ON_ORIGIN).sum()
        if hits and self.parts.copula.has_seam and not self.structure.independent:
            raise ValueError(
                f"{hits} angles lie on the origin, where a normal score is infinite. "
                'Move the origin between two observed values, or use origin="auto".'
            )

    @cached_property
    def graph(self) -> Graph:
        return build(self.angles, self.covariates, self.structure, self.parts)

    @cached_property
    def pymc_model(self) -> pm.Model:
        """A PyMC model that holds these very angles. A shared graph's holds those of another."""
        if self.graph.angles is self.angles:
            return self.graph.model
        return build(self.angles, self.covariates, self.structure, self.parts).model

    def __getstate__(self) -> dict[str, object]:
        """Leave the graphs out of a pickle: the other process builds its own."""
        graphs = ("graph", "pymc_model")
        return {name: value for name, value in vars(self).items() if name not in graphs}

    @property
    def data(self) -> Arrays:
        """The data to load the graph's functions with, since the graph may hold other angles."""
        return {DATA_NAME: self.angles.radians}

    def objective(self, kind: DensityKind) -> Objective:
        return Objective(self.graph.density, kind, self.data)

    def describe(self) -> str:
        """Return the marginal, kernel and copula in words."""
        words = [self.graph.joint.kernel.describe()]
        words += [name for name in ("nugget", "anisotropic", "offset") if self.arguments.get(name)]
        marginal = "/".join(dict.fromkeys(family.__name__ for family in self.parts.families))
        if self.structure.independent:
            return f"{marginal}, {' + '.join(words)}"
        return f"{marginal}, {' + '.join(words)}, {self.parts.copula.name} copula"

    def changed(self, changes: Arguments) -> "Specification":
        """Return a specification built anew, with some of the constructor's arguments changed."""
        arguments = {"angles": self.angles.labelled()} | self.arguments | changes
        return Specification.of(KINDS[self.structure.name], arguments)

    def with_angles(self, angles: Values) -> "Specification":
        """Return this model for other angles in the same units.

        A plain array of the same shape shares the graph, if it would get the same kernel.
        """
        table = self._as_own_table(angles)
        if table is None:
            other = self.changed(self.structure.for_other(angles))
            self._check_same_shape(other.angles.table)
            return other._sharing_graph(replace(other.angles, units=self.angles.units))
        new_angles = replace(self.angles, table=table)
        empty_now = np.isnan(new_angles.radians).all(axis=0)
        empty_before = np.isnan(self.angles.radians).all(axis=0)
        if self.graph.joint.kernel.neighbours and (empty_now != empty_before).any():
            return replace(self, angles=new_angles)  # the neighbours are chosen among the observed
        return self._sharing_graph(new_angles)

    def _as_own_table(self, angles: Values) -> np.ndarray | None:
        """Return plain angles in the shape of this model's table, or None if they do not suit."""
        table = plain_table(angles)
        current = self.angles.table
        if table is None or table.size != current.size or table.shape[-1:] != current.shape[-1:]:
            return None
        table = table.reshape(current.shape)
        return table if self.structure.suits(table) else None

    def _check_same_shape(self, table: np.ndarray) -> None:
        if self.covariates.design.columns and table.shape != self.angles.table.shape:
            raise ValueError("With covariates or groups, other angles need the same shape.")

    def restated(
        self, values: Values, frame: pd.DataFrame | None = None, **changes: object
    ) -> "Specification":
        """Return this model for other values, with its parameters and coding meaning the same.

        `frame` has a row of covariates for each value. `changes` are the structure's arguments.
        """
        arguments: Arguments = self.structure.arguments | self.structure.for_other(values) | changes
        table, structure = KINDS[self.structure.name].of(**arguments)
        covariates = self.covariates
        if frame is None:
            self._check_same_shape(table)
        else:
            rows = np.arange(table.size).reshape(len(table), -1)
            covariates = Covariates(covariates.design, frame, rows)
        angles = replace(self.angles, table=table, layout=structure.layout)
        return replace(self, angles=angles, structure=structure, covariates=covariates)

    def _sharing_graph(self, angles: Angles) -> "Specification":
        other = replace(self, angles=angles)
        vars(other)["graph"] = self.graph  # fills the cached property
        return other


def _family_and_periods(marginal: Any) -> tuple[Family | list[Family], np.ndarray]:
    """Resolve one choice of marginal, or a list of them. A family on the line has a NaN period."""
    if isinstance(marginal, list):
        families = [marginal_family(choice) for choice in marginal]
        return families, np.array([period_of(family) for family in families])
    family = marginal_family(marginal)
    return family, np.array(period_of(family))
