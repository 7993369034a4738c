"""What the ready models share: one PyMC model behind maximum likelihood, MAP and NUTS."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from circopula.distributions.angles import wrap
from circopula.distributions.copulas import COPULAS, Copula, Gaussian, Projected, Wrapped
from circopula.distributions.distribution import CircularCopula, joint_of, rayleigh
from circopula.distributions.joint import Joint
from circopula.distributions.kernels import Kernel
from circopula.distributions.observed import Data, as_array
from circopula.distributions.ops import Tensor
from circopula.distributions.parameters import Angle
from circopula.models.design import GROUP, Arrays, Design, gather_covariates
from circopula.models.inference.density import Density
from circopula.models.margins import Margins, marginal_family, period_of
from circopula.models.priors import Declarer, Priors
from circopula.models.units import Units

if TYPE_CHECKING:
    from circopula.models.point_fit import PointFit
    from circopula.models.posterior_fit import PosteriorFit

DATA_NAME = "angles"

type Pairs = tuple[np.ndarray, np.ndarray]


def _is_rectangular(values: Any) -> bool:
    return not isinstance(values, list | tuple) or len({np.shape(row) for row in values}) < 2


@dataclass
class Graph:
    """The PyMC model and its parts. Models that differ only in their angles share one."""

    model: pm.Model
    margins: Margins
    declared: Declarer

    @property
    def joint(self) -> Joint:
        return joint_of(self.model["y"])

    @property
    def observed(self) -> Tensor:
        return self.model[DATA_NAME]

    @cached_property
    def density(self) -> Density:
        return Density(self.model)


@dataclass
class Targets:
    """Where to predict: labelled axes, and the points along each in the kernel's terms."""

    axes: dict[str, pd.Index]
    points: list[np.ndarray]
    own: bool = False
    coords: dict[str, Any] = field(default_factory=dict)


class CopulaModel:
    """A ready model. Subclasses arrange the angles and choose the kernel.

    Args:
        marginal: A family's name, such as "vonmises", "wrappedcauchy" or "mixture", or its class.
        copula: "gaussian" (the paper's), "wrapped" or "projected".
        origin: Where the cdf starts: opposite the mean (None), at an angle, or estimated ("auto").
        units: "radians", "degrees" or "hours": of the angles, `origin`, `resolution` and results.
        resolution: The step to which the angles were rounded.
        priors: PyMC `.dist(...)` objects by parameter name, in radians; or "flat".
        groups: A label for each angle or along one axis, or an axis's name; each has its own `mu`.
        mean: A formula for the mean direction, such as "depth + circular(tide) + (1|animal)".
        concentration: A formula for the concentration, on its log or logit scale.
        data: The formulas' DataFrame, with a row for each angle or along one axis.
        components: The number of components of a mixture.
    """

    replicate_axis: ClassVar[str] = "replicate"

    def __init__(
        self,
        table: np.ndarray,
        axes: dict[str, pd.Index],
        single: bool,
        arguments: dict[str, Any],
        places: np.ndarray | None = None,
        *,
        marginal: Any = "vonmises",
        copula: str = "gaussian",
        origin: float | str | None = None,
        units: str = "radians",
        resolution: float | None = None,
        priors: Priors = None,
        groups: Any = None,
        mean: str | None = None,
        concentration: str | None = None,
        data: pd.DataFrame | None = None,
        components: int = 2,
    ) -> None:
        self.axes, self.single, self.table = axes, single, table
        self.copula, self.priors, self.components = str(copula), priors, components
        self.frame, self.rows = gather_covariates(data, groups, self.sizes)
        self.arguments = arguments | {
            "marginal": marginal,
            "copula": copula,
            "origin": origin,
            "units": units,
            "resolution": resolution,
            "priors": priors,
            "groups": None if groups is None else GROUP,
            "mean": mean,
            "concentration": concentration,
            "data": self.frame,
            "components": components,
        }
        if copula not in COPULAS:
            raise ValueError(f"copula must be one of {', '.join(COPULAS)}, not {copula!r}.")
        if components < 2:
            raise ValueError("A mixture needs at least two components.")
        if (mean or concentration) and self.frame is None:
            raise ValueError("A formula needs data=, the DataFrame that holds its columns.")
        several = isinstance(marginal, list)
        self.family = [*map(marginal_family, marginal)] if several else marginal_family(marginal)
        self.periods = np.array(
            [*map(period_of, self.family)] if several else period_of(self.family)
        )
        self.places = np.arange(self._flat(table).shape[1]) if places is None else places
        self.units = Units.of(units, np.where(np.isnan(self.periods), np.nan, self._flat(table)))
        self.resolution = None if resolution is None else float(self.units.to_radians(resolution))
        self.origin = self._resolve_origin(origin)
        self.angles = self._internal(table)
        formulas = {"mean": mean, "concentration": concentration}
        frame = pd.DataFrame() if self.frame is None else self.frame
        self.design = Design.learn(frame, formulas, groups is not None, self.units)
        if self.frame is not None:
            self.frame = self.arguments["data"] = self.frame[self.design.columns]
        self._validate()
        self._owns_graph = True
        self.graph = self._build()  # now, so that a wrong choice is reported at once

    # What subclasses provide

    def _kernel(self, declare: Declarer) -> Kernel:
        raise NotImplementedError

    def _point_labels(self) -> tuple[str, Any]:
        """The name and labels of the PyMC model's last axis."""
        return next(reversed(self.axes.items()))

    def _kernel_suits(self, table: np.ndarray) -> bool:
        """Whether a table with other gaps would get the same kernel."""
        return True

    def targets(self, at: Any, ahead: int | None) -> Targets:
        raise NotImplementedError

    def neighbour_pairs(self) -> dict[str, Pairs]:
        """Classes of neighbouring points, closest first, for the checks."""
        raise NotImplementedError

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """How far apart points are, for a variogram."""
        return abs(first - second)

    # The data

    @property
    def sizes(self) -> dict[str, int]:
        return {name: len(labels) for name, labels in self.axes.items()}

    @property
    def n_used(self) -> int:
        return int((~np.isnan(self.angles)).sum())

    @property
    def data(self) -> dict[str, np.ndarray]:
        return {DATA_NAME: self.angles}

    @staticmethod
    def _flat(table: np.ndarray) -> np.ndarray:
        return table.reshape(len(table), -1)

    def to_radians(self, values: np.ndarray) -> np.ndarray:
        """Values (..., point) in the caller's units, with linear columns left alone."""
        return np.where(np.isnan(self.periods), values, self.units.to_radians(values))

    def from_radians(self, values: np.ndarray, length: bool = False) -> np.ndarray:
        found = self.units.length(values) if length else self.units.direction(values, self.periods)
        return np.where(np.isnan(self.periods), values, found)

    def _placed(self, values: np.ndarray, fill: float) -> np.ndarray:
        """(replicate, point, ...) on the kernel's points, which may include the times between."""
        if values.shape[1] == 1 and self.places.size > 1:
            return values
        shape = (len(values), self.places[-1] + 1, *values.shape[2:])
        placed = np.full(shape, fill, values.dtype)
        placed[:, self.places] = values
        return placed

    def _internal(self, table: np.ndarray) -> np.ndarray:
        return self._placed(self.to_radians(self._flat(table)), np.nan)

    def _resolve_origin(self, origin: Any) -> Any:
        if isinstance(origin, str) and origin != "auto":
            raise ValueError(f'origin must be None, an angle or "auto", not {origin!r}.')
        if self.copula != "gaussian" and isinstance(origin, str):
            raise ValueError(f'The {self.copula} copula has no seam to place: drop origin="auto".')
        families = self.family if isinstance(self.family, list) else [self.family]
        meanless = any("means" in getattr(family, "parameters", {}) for family in families)
        if origin is None:
            return "auto" if meanless and self.copula != "projected" else None
        return origin if isinstance(origin, str) else self.units.to_radians(origin)

    def covariates(self) -> tuple[Arrays, np.ndarray]:
        """The design's arrays at the caller's points, and where they are known."""
        if self.frame is None or not self.design.columns:
            return {}, np.ones((1, 1), bool)
        return self.design.arrays(self.frame, self.rows)

    def _validate(self) -> None:
        known = ~np.isnan(self.angles)
        if not known.any():
            raise ValueError("There is nothing to fit: every angle is missing.")
        if (lacking := known[:, self.places] & ~self.covariates()[1]).any():
            raise ValueError(
                f"{lacking.sum()} observed angles lack a covariate or a group. "
                "Fill those in, or set the angles to NaN."
            )
        fixed = self.origin is not None and not isinstance(self.origin, str)
        if fixed and self.copula == "gaussian" and self.resolution is None:
            hits = (abs(wrap(self.angles - self.origin, self.periods)) < 1e-9).sum()
            if hits:
                raise ValueError(
                    f"{hits} angles lie on the origin, where a normal score is infinite. "
                    'Move the origin between two observed values, or use origin="auto".'
                )

    # The PyMC model

    def _copula(self, declare: Declarer, dims: tuple[str, str]) -> Copula:
        if self.copula == "wrapped":
            return Wrapped(declare("sigma", Wrapped.parameters["sigma"]))
        if self.copula == "projected":
            return Projected(rayleigh("radius", self.angles.shape, dims))
        return Gaussian()

    def _build(self) -> Graph:
        axis, labels = self._point_labels()
        coords, dims = self.axes | {axis: labels}, (self.replicate_axis, axis)
        # Transforms keep default priors in bounds, so only the user's own need checking.
        with pm.Model(
            coords=coords, model=None, check_bounds=isinstance(self.priors, Mapping)
        ) as model:
            declare = Declarer(self.priors)
            margins = Margins(self.family, self.design, self.components, declare)
            arrays = {name: self._placed(a, 0) for name, a in self.covariates()[0].items()}
            marginal, kernel = margins.build(arrays), self._kernel(declare)
            CircularCopula(
                "y",
                marginal,
                kernel,
                copula=self._copula(declare, dims),
                origin=self._origin(declare),
                resolution=self.resolution,
                observed=Data(DATA_NAME, self.angles, dims=dims),
                dims=dims,
            )
            declare.finish()
        return Graph(model, margins, declare)

    def _origin(self, declare: Declarer) -> Any:
        if not isinstance(self.origin, str):
            return self.origin
        if not self.periods.ndim:
            return declare("origin", Angle(), period=float(self.periods))
        circular = ~np.isnan(self.periods)
        pm.modelcontext(None).add_coord("circular_variable", self.axes["variable"][circular])
        origins = declare("origin", Angle(), ("circular_variable",))
        return origins[np.maximum(circular.cumsum() - 1, 0)]  # linear columns ignore theirs

    @cached_property
    def graph(self) -> Graph:
        return self._build()

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The PyMC model, in radians. Its observed variable is `y`."""
        return self.graph.model if self._owns_graph else self._build().model

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in ("graph", "pymc_model")}
        return state | {"_owns_graph": True}

    def __repr__(self) -> str:
        axes = list(self.sizes.items())[self.single :]
        sizes = " × ".join(f"{n:,} {a}{'s' * (n != 1 and a[-1] != 's')}" for a, n in axes)
        return f"{type(self).__name__}({sizes}; {self.describe()})"

    def describe(self) -> str:
        """The marginal, kernel and copula in words."""
        families = self.family if isinstance(self.family, list) else [self.family]
        kernel: Any = self.graph.joint.kernel
        factors = [kernel.time, kernel.space] if hasattr(kernel, "space") else [kernel]
        words = [" × ".join(type(f).__name__ + str(getattr(f, "order", "")) for f in factors)]
        words += [n for n in ("nugget", "anisotropic") if self.arguments.get(n)]
        marginal = "/".join(dict.fromkeys(family.__name__ for family in families))
        return f"{marginal}, {' + '.join(words)}, {self.copula} copula"

    # Variants

    def labelled(self, table: np.ndarray) -> Any:
        """Angles in the shape of the caller's, with their labels."""
        array = xr.DataArray(
            table.reshape(tuple(self.sizes.values())), dims=list(self.axes), coords=self.axes
        )
        return array.isel({self.replicate_axis: 0}, drop=True) if self.single else array

    def replace(self, **changes: Any) -> Self:
        """The same model with some of its arguments changed."""
        build: Any = type(self)
        return build(**({"angles": self.labelled(self.table)} | self.arguments | changes))

    def with_angles(self, angles: Any) -> Self:
        """This model for other angles, in the same units.

        A plain array of the same shape rebuilds nothing, and stands at the same times or sites.
        """
        labelled = isinstance(angles, pd.Series | pd.DataFrame | xr.DataArray)
        table = None if labelled or not _is_rectangular(angles) else as_array(angles)
        if (
            table is None
            or table.size != self.table.size
            or table.shape[-1] != self.table.shape[-1]
            or not self._kernel_suits(table.reshape(self.table.shape))
        ):
            other = self._rebuilt_for(angles)
            if self.design.columns and other.table.shape != self.table.shape:
                raise ValueError("With covariates or groups, other angles need the same shape.")
            other.units = self.units
            return other
        other = copy.copy(self)
        other.table = table.reshape(self.table.shape)
        other.angles = self._internal(other.table)
        other._validate()
        moved = (np.isnan(other.angles).all(axis=0) != np.isnan(self.angles).all(axis=0)).any()
        if not (moved and getattr(self.graph.joint.kernel, "neighbours", None)):
            other.graph, other._owns_graph = self.graph, False
        return other

    def _rebuilt_for(self, angles: Any) -> Self:
        """A new model whose parameters mean the same. Named columns are put in the fit's order."""
        own = self.axes[list(self.axes)[-1]]
        if isinstance(angles, pd.Series | pd.DataFrame) and own.isin(angles.axes[-1]).all():
            angles = angles[own]
        return self.replace(angles=angles)

    # Fitting

    def loglik(self, values: Mapping[str, Any]) -> float:
        """The log-likelihood at these values of all the parameters, in the caller's units."""
        from circopula.models.maximum import loglik_at

        return loglik_at(self, values)

    def fit_mle(self, start: Mapping[str, Any] | None = None) -> "PointFit":
        """The highest maximum of the likelihood; or, from `start`, the local one in its cell."""
        from circopula.models.point_fit import maximise_model

        return maximise_model(self, "likelihood", start)

    def fit_map(self, start: Mapping[str, Any] | None = None) -> "PointFit":
        """The highest mode of the posterior, without a Jacobian: with flat priors, `fit_mle`."""
        from circopula.models.point_fit import maximise_model

        return maximise_model(self, "map", start)

    def sample(self, draws: int = 1000, **settings: Any) -> "PosteriorFit":
        """The posterior, by NUTS with jumps across the walls. See `circopula.sample`."""
        from circopula.models.posterior_fit import sample_model

        return sample_model(self, draws=draws, **settings)

    def cross_validate(self, scheme: str = "kfold", **options: Any) -> pd.DataFrame:
        """Held-out scores by fold; see `circopula.models.validation.cross_validate`."""
        from circopula.models.validation import cross_validate

        return cross_validate(self, scheme, **options)
