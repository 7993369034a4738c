"""A ready model's PyMC model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.untraced import untraced
from circopula.distributions.distribution import CircularCopula, joint_of
from circopula.distributions.joint import Joint
from circopula.distributions.numerics.angles import TURN
from circopula.distributions.observed import Data
from circopula.distributions.parameters import Angle
from circopula.models.data.angles import Angles
from circopula.models.data.design import Covariates
from circopula.models.inference.density import Density
from circopula.models.specification.choices import Parts
from circopula.models.specification.margins import Margins
from circopula.models.specification.priors import Declarer
from circopula.models.specification.structures import Structure

DATA_NAME = "angles"


@dataclass(frozen=True)
class Graph:
    """The PyMC model and its parts. Specifications that differ only in their angles share one."""

    model: pm.Model
    margins: Margins
    declared: Declarer
    angles: Angles
    """The angles that the model was built with."""

    @property
    def joint(self) -> Joint:
        return joint_of(self.model["y"])

    @property
    def observed(self) -> Tensor:
        return self.model[DATA_NAME]

    @cached_property
    def density(self) -> Density:
        return Density(self.model, stabilise=False)

    @property
    def period_by_name(self) -> dict[str, float]:
        return {name: role.period for name, role in self.declared.roles.items() if role.period}

    @cached_property
    def of_concentration(self) -> np.ndarray:
        """A mask of the density's coordinates that are a concentration, or its logarithm."""
        names = self.margins.concentrations()
        return self.density.mask(lambda rv: rv.name.removeprefix("log_") in names)

    @cached_property
    def periods(self) -> np.ndarray:
        """The period of each of the density's coordinates: half a turn for an axial mean."""
        density = self.density
        periods = density.periods.copy()
        for rv, part in zip(density.variables, density.slices, strict=True):
            if density.is_angle(rv):
                periods[part] = self.period_by_name.get(rv.name, TURN)
        return periods


@untraced
def build(angles: Angles, covariates: Covariates, structure: Structure, parts: Parts) -> Graph:
    """Build the PyMC model. The order in which parameters are declared is that of its draws."""
    layout = angles.layout
    observed = angles.radians
    point_axis, point_labels = layout.point_labels()
    coords = layout.axes | {point_axis: point_labels}
    dims = (layout.replicate_axis, point_axis)
    # Transforms keep default priors in bounds, so only the user's own need checking.
    has_own_priors = isinstance(parts.priors, Mapping)
    with pm.Model(coords=coords, model=None, check_bounds=has_own_priors) as model:
        declare = Declarer(parts.priors)
        if parts.copula.latent:
            declare.hidden.add(parts.copula.latent)
        margins = Margins(parts.family, covariates.design, parts.components, declare)
        arrays, _ = covariates.arrays()
        marginal = margins.build({name: angles.placed(array, 0) for name, array in arrays.items()})
        kernel = structure.kernel(declare)
        copula = parts.copula.in_model(declare, "", observed.shape, dims)
        if parts.offset:
            copula = copula.with_offset(declare)
        origin = _free_origin(angles, declare) if isinstance(parts.origin, str) else parts.origin
        CircularCopula(
            "y",
            marginal,
            kernel,
            copula=copula,
            origin=origin,
            resolution=parts.resolution,
            observed=Data(DATA_NAME, observed, dims=dims),
            dims=dims,
        )
        declare.finish()
    return Graph(model, margins, declare, angles)


def _free_origin(angles: Angles, declare: Declarer) -> Tensor:
    """Declare the origin as a parameter: a single one, or one for each circular column."""
    if not angles.periods.ndim:
        return declare("origin", Angle(), period=float(angles.periods))
    circular = ~np.isnan(angles.periods)
    pm.modelcontext(None).add_coord("circular_variable", angles.layout.axes["variable"][circular])
    origins = declare("origin", Angle(), ("circular_variable",))
    # A linear column gets a neighbour's origin, and ignores it.
    origin_of_column = np.maximum(circular.cumsum() - 1, 0)
    return origins[origin_of_column]
