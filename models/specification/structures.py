"""The four kinds of ready model: how each lays out its angles, and what correlates them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.copulas import Copula
from circopula.distributions.kernels import Independent, Kernel, Separable
from circopula.distributions.kernels.stationary import Neighbours
from circopula.distributions.observed import as_array
from circopula.models.data.labels import holds_tuples, respelled
from circopula.models.data.layouts import InColumns, InSpace, InSpaceAndTime, InTime, Layout
from circopula.models.data.sites import Sites
from circopula.models.data.tables import (
    arrange_series,
    axis_labels,
    check_nested_site_order,
    site_labels,
)
from circopula.models.data.times import Spacing, TimeAxis, as_times, has_zone, zone_of
from circopula.models.data.values import Arguments, Values
from circopula.models.runtime.limits import require_memory
from circopula.models.specification.dependence import Dependence, Pace
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Declarer
from circopula.models.specification.terms import HOURS

type Marginals = Choice | list[Choice] | tuple[Choice, ...] | Mapping[str, Choice]


@dataclass(frozen=True, eq=False)
class Structure:
    """How a model's angles are laid out, and the kernel along each axis.

    Each subclass has a class method `of`, which takes the constructor's arguments and returns the
    table of angles, with the replicates on its first axis, and the structure.
    """

    name: ClassVar[str]
    """The name of the model's class, as a saved fit has it."""
    layout: Layout
    arguments: Arguments
    """The arguments of `of`, but for the angles and what their labels say."""
    in_time: Dependence | None
    across: Dependence | None
    """The dependence across sites or variables."""

    @property
    def _dependences(self) -> list[Dependence]:
        return [dependence for dependence in (self.in_time, self.across) if dependence]

    @property
    def independent(self) -> bool:
        return all(dependence.is_a(Independent) for dependence in self._dependences)

    def kernel(self, declare: Declarer) -> Kernel:
        """Declare the kernel's parameters in the model in context, and return the kernel."""
        raise NotImplementedError

    def check_size(self, table: np.ndarray, copula: type[Copula]) -> None:
        """Refuse what cannot fit in memory."""
        for dependence in self._dependences:
            dependence.check_size(self.layout.places[-1] + 1, len(table))

    def marginal(self, choice: Marginals) -> Marginals:
        """Return one choice for all the angles, or a list with one for each column."""
        return choice

    def suits(self, table: np.ndarray) -> bool:
        """Whether a table with other gaps would get the same kernel."""
        time = self.layout.time
        if not (time and self.in_time):
            return True
        present = ~np.isnan(table).reshape(*table.shape[:2], -1).all(axis=2)
        return time.stride(present) == self.in_time.stride

    def for_other(self, angles: Values) -> Arguments:
        """Return the arguments for other angles under which the parameters mean the same."""
        _, labels = self.layout.point_labels()
        angles = _with_tuples_as_in(labels, angles)
        if isinstance(angles, pd.Series | pd.DataFrame) and labels.isin(angles.axes[-1]).all():
            angles = angles[labels]
        return {"angles": angles}


def _with_tuples_as_in(names: pd.Index, angles: Values) -> Values:
    """Return the angles with the tuples on their last axis as text, as a fit's `names` have it."""
    if not isinstance(angles, pd.Series | pd.DataFrame) or not holds_tuples(angles.axes[-1]):
        return angles
    labels = [respelled(label, names) for label in angles.axes[-1]]
    return angles.set_axis(labels, axis=angles.ndim - 1)


def _step_length(time: TimeAxis) -> float:
    """Return one unit of the kernel's points in the times' own unit: for dates, in hours."""
    if not time.lattice:
        return 1.0
    step = time.grid.step
    if isinstance(step, pd.DateOffset):
        return step.kwds["months"] * HOURS["y"] / 12
    if isinstance(step, pd.Timedelta):
        return step / pd.Timedelta(hours=1)
    return float(step)


def _time_axis_and_kernel(
    labels: pd.Index,
    zone: ZoneInfo | None,
    spacing: Spacing,
    present: np.ndarray,
    kernel: Choice | None,
) -> tuple[TimeAxis, Dependence]:
    """Return the time axis and its kernel: by default AR(1), in continuous time if it must be.

    `present` (replicate, time) marks the times at which something was observed.
    """
    needs_lattice = Dependence(kernel).on_lattice if kernel else None
    time = TimeAxis.of(labels, spacing, zone, needs_lattice)
    if needs_lattice and not time.lattice:
        raise ValueError(
            f'The times are uneven, which kernel={kernel!r} cannot take. Use kernel="car1", '
            "the AR(1) in continuous time."
        )
    choice = kernel or ("ar1" if time.lattice else "car1")
    dated = isinstance(labels, pd.DatetimeIndex)
    in_time = Dependence(choice, stride=time.stride(present), step=_step_length(time), dated=dated)
    return time, in_time


def _spatial_arguments(sites: Sites, across: Dependence) -> Arguments:
    return {
        "coords": sites.frame,
        "lonlat": sites.lonlat,
        "kernel": across.choice,
        "nugget": across.nugget,
        "anisotropic": across.anisotropic,
    }


def _with_axes_last(angles: Values, *axes: str) -> Values:
    """Move these dimensions of a labelled array to the end. Other angles are left as they are."""
    if isinstance(angles, xr.DataArray) and set(axes) <= set(angles.dims):
        return angles.transpose(..., *axes)
    return angles


def _table_at_sites(angles: Values, sites: Sites, *axes: str) -> np.ndarray:
    """Return the angles as an array that ends in `axes`, with or without replicates before them."""
    table = as_array(angles)
    if table.ndim - len(axes) not in (0, 1) or table.shape[-1] != len(sites.frame):
        names = ", ".join(f"{axis}s" for axis in axes)
        one_replicate = f"({names},)" if len(axes) == 1 else f"({names})"
        raise ValueError(
            f"coords has {len(sites.frame)} sites, so angles must have the shape "
            f"{one_replicate} or (replicates, {names}), not {table.shape}."
        )
    return table


@dataclass(frozen=True, eq=False)
class Series(Structure):
    """Series that share their times: a table (series, time)."""

    name = "TimeSeriesModel"
    layout: InTime
    in_time: Dependence

    @classmethod
    def of(
        cls,
        angles: Values,
        times: Values | None = None,
        kernel: Choice | None = None,
        nugget: bool = False,
        spacing: Spacing = "auto",
        utc: bool = False,
        pace: xr.DataArray | None = None,
    ) -> tuple[np.ndarray, Self]:
        """`pace` (series, time) has the normal scores of speeds, which set the kernel's clock."""
        table, series, labels, zone, single, zoned = arrange_series(angles, times)
        time, in_time = _time_axis_and_kernel(labels, zone, spacing, ~np.isnan(table), kernel)
        in_time = replace(in_time, nugget=nugget)
        axes = {"series": pd.Index(range(len(table)) if series is None else series), "time": labels}
        arguments: Arguments = {"kernel": kernel, "nugget": nugget, "spacing": time.spacing}
        if utc or zoned:
            arguments["utc"] = True
        if pace is not None:
            arguments["pace"] = pace
        return table, cls(InTime(axes, single, time, None), arguments, in_time, across=None)

    def kernel(self, declare: Declarer) -> Kernel:
        time = self.layout.time
        in_time = self.in_time
        pace = self.arguments.get("pace")
        if pace is not None:
            knots = time.points(pace.indexes["time"])[:, 0]
            in_time = replace(in_time, pace=Pace(knots, pace.to_numpy()))
        return in_time.build(time.points(time.filled()), declare, "time")

    def marginal(self, choice: Marginals) -> Marginals:
        if isinstance(choice, list | tuple):
            raise ValueError(
                'For a mean at each time use groups="time"; for a marginal, MultivariateModel.'
            )
        return choice

    def for_other(self, angles: Values) -> Arguments:
        other = arrange_series(angles, None)
        timing = self.layout.time.for_other(other.times, other.zone)
        return {"angles": angles, "kernel": self.in_time.choice} | timing


@dataclass(frozen=True, eq=False)
class Field(Structure):
    """Fields that share their sites: a table (replicate, site)."""

    name = "SpatialModel"
    layout: InSpace
    across: Dependence

    @classmethod
    def of(
        cls,
        angles: Values,
        coords: Values,
        lonlat: bool = False,
        kernel: Choice = "exponential",
        nugget: bool = False,
        anisotropic: bool = False,
        neighbours: Neighbours = "auto",
    ) -> tuple[np.ndarray, Self]:
        sites = Sites.of(coords, lonlat)
        angles = _with_axes_last(angles, "site")
        table = _table_at_sites(angles, sites, "site")
        single = table.ndim == 1
        table = np.atleast_2d(table)
        across = Dependence(kernel, nugget, anisotropic, lonlat, neighbours)
        check_nested_site_order(angles, coords)
        replicates, site_names = axis_labels(angles, 2)
        axes = {"replicate": replicates, "site": site_labels(site_names, sites)}
        arguments = _spatial_arguments(sites, across) | {"neighbours": neighbours}
        layout = InSpace(axes, single, None, sites)
        return table, cls(layout, arguments, in_time=None, across=across)

    def kernel(self, declare: Declarer) -> Kernel:
        return self.across.build(self.layout.sites.points, declare, "site")


@dataclass(frozen=True, eq=False)
class SpaceTime(Structure):
    """Fields in time, under a separable kernel: a table (replicate, time, site)."""

    name = "SpaceTimeModel"
    layout: InSpaceAndTime
    in_time: Dependence
    across: Dependence

    @classmethod
    def of(
        cls,
        angles: Values,
        coords: Values,
        times: Values | None = None,
        lonlat: bool = False,
        kernel: Choice = "exponential",
        time_kernel: Choice | None = None,
        nugget: bool = False,
        anisotropic: bool = False,
        spacing: Spacing = "auto",
        utc: bool = False,
    ) -> tuple[np.ndarray, Self]:
        sites = Sites.of(coords, lonlat)
        angles = _with_axes_last(angles, "time", "site")
        table = _table_at_sites(angles, sites, "time", "site")
        check_nested_site_order(angles, coords)
        replicates, times_of_angles, site_names = axis_labels(angles, 3)
        if times is None:
            times = times_of_angles
        labels = as_times(times)
        if len(labels) != table.shape[-2]:
            raise ValueError(f"There are {len(labels)} times for {table.shape[-2]} rows of angles.")
        single = table.ndim == 2
        table = table.reshape(-1, *table.shape[-2:])
        present = ~np.isnan(table).all(axis=2)
        time, in_time = _time_axis_and_kernel(labels, zone_of(times), spacing, present, time_kernel)
        across = Dependence(kernel, nugget, anisotropic, lonlat, neighbours="exact")
        axes = {"replicate": replicates, "time": labels, "site": site_labels(site_names, sites)}
        arguments = _spatial_arguments(sites, across)
        arguments |= {"time_kernel": time_kernel, "spacing": time.spacing}
        if utc or has_zone(times):
            arguments["utc"] = True
        layout = InSpaceAndTime(axes, single, time, sites)
        return table, cls(layout, arguments, replace(in_time, neighbours="exact"), across)

    def kernel(self, declare: Declarer) -> Kernel:
        # Space goes first, and so keeps the plain names where the two kernels' names clash.
        in_space = self.across.build(self.layout.sites.points, declare, "site")
        time = self.layout.time
        in_time = self.in_time.build(time.points(time.filled()), declare, "time", prefix="time_")
        return Separable(in_time, in_space)

    def for_other(self, angles: Values) -> Arguments:
        _, times, _ = axis_labels(angles, 3)
        timing = self.layout.time.for_other(as_times(times), zone_of(times))
        return {"angles": angles, "time_kernel": self.in_time.choice} | timing

    def check_size(self, table: np.ndarray, copula: type[Copula]) -> None:
        """Refuse what cannot fit in memory. The bytes are rough allowances."""
        remedy = "Thin the times or the sites, or fit one time with SpatialModel."
        replicates = len(table)
        missing = np.isnan(table)
        if copula.in_blocks:
            readings = int((~missing).any(axis=0).sum())
            bytes_per_reading = 6e3 + 1.5e3 * replicates
            require_memory(
                bytes_per_reading * readings + 100.0 * table.size,
                f"A space × time model of {readings:,} readings in a table of {table.size:,}",
                remedy,
            )
            return
        # A whole missing site or time leaves a Kronecker product. Other gaps need a dense matrix.
        missing_sites = missing.all(axis=1, keepdims=True)
        missing_times = missing.all(axis=2, keepdims=True)
        gaps = (missing & ~missing_sites & ~missing_times).sum(axis=(1, 2)).max()
        times = self.layout.time.places[-1] + 1
        sites = table.shape[2]
        require_memory(
            8.0 * (10 + replicates) * (times**2 + sites**2) + 8.0 * 3 * gaps**2,
            f"A space × time model of {times:,} times, {sites:,} sites and {gaps:,} scattered gaps",
            remedy,
        )


@dataclass(frozen=True, eq=False)
class Variables(Structure):
    """Independent rows of several correlated variables: a table (row, variable)."""

    name = "MultivariateModel"
    across: Dependence

    @classmethod
    def of(cls, angles: Values, kernel: Choice = "unstructured") -> tuple[np.ndarray, Self]:
        table = as_array(angles)
        if table.ndim != 2 or table.shape[1] < 2:
            raise ValueError(f"angles must have the shape (rows, 2 or more), not {table.shape}.")
        axes = dict(zip(("row", "variable"), axis_labels(angles, 2), strict=True))
        layout = InColumns(axes, False, None, None)
        return table, cls(layout, {"kernel": kernel}, in_time=None, across=Dependence(kernel))

    def kernel(self, declare: Declarer) -> Kernel:
        positions = self.layout.places[:, None].astype(float)
        return self.across.build(positions, declare, "variable")

    def marginal(self, choice: Marginals) -> Marginals:
        names = self.layout.axes["variable"]
        if isinstance(choice, Mapping):
            by_name = {respelled(name, names): marginal for name, marginal in choice.items()}
            if unknown := set(by_name) - set(names):
                raise ValueError(f"marginal names {unknown}, but the columns are {list(names)}.")
            return [by_name.get(name, "vonmises") for name in names]
        if not isinstance(choice, list | tuple):
            return [choice] * len(names)
        if len(choice) != len(names):
            raise ValueError(f"There are {len(choice)} marginals for {len(names)} columns.")
        return list(choice)

    def for_other(self, angles: Values) -> Arguments:
        names = self.layout.axes["variable"]
        is_nested = isinstance(angles, pd.DataFrame) and angles.columns.nlevels > 1
        if is_nested and pd.api.types.is_integer_dtype(names):
            raise ValueError(
                "The fit knows its variables by position, so give a plain array in their order. "
                "To match them by name, fit a table whose columns are `columns.to_flat_index()`."
            )
        angles = _with_tuples_as_in(names, angles)
        if isinstance(angles, pd.DataFrame) and angles.columns.isin(names).any():
            return {"angles": angles.reindex(columns=names)}  # what is left out is unknown
        if np.shape(angles)[-1:] != names.shape:
            raise ValueError(f"Other rows need the fit's {names.size} columns: {list(names)}.")
        return {"angles": pd.DataFrame(np.atleast_2d(as_array(angles)), columns=names)}


type Kind = type[Series | Field | SpaceTime | Variables]
KINDS: dict[str, Kind] = {kind.name: kind for kind in (Series, Field, SpaceTime, Variables)}
