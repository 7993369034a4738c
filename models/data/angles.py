"""A table of angles with its layout and its units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from circopula.models.data.layouts import Layout, Pairs
from circopula.models.data.units import Units


@dataclass(frozen=True, eq=False)
class Angles:
    """The observed data, and their conversion between the caller's form and the model's.

    The caller's points are the times, sites or variables of `table`. The kernel's points may also
    include times between those, which count as missing. `layout.places` indexes the former among
    the latter.
    """

    table: np.ndarray
    """On the layout's axes, replicates first, in the caller's units, with NaN where missing."""
    layout: Layout
    units: Units
    periods: np.ndarray
    """In radians, and NaN for a linear variable: 0-d for one variable, else one for each."""

    @cached_property
    def radians(self) -> np.ndarray:
        """The angles (replicate, point), on the kernel's points."""
        return self.placed(self.to_radians(self.table.reshape(len(self.table), -1)), np.nan)

    @property
    def period_in_units(self) -> float:
        """The period of a single variable in the caller's units; NaN if it is linear."""
        return float(self.units.length(self.periods))

    @property
    def n_used(self) -> int:
        """The number of values that are not missing."""
        return int((~np.isnan(self.table)).sum())

    def to_radians(self, values: np.ndarray) -> np.ndarray:
        """Convert values (..., point) from the caller's units. Linear columns are left alone."""
        return np.where(np.isnan(self.periods), values, self.units.to_radians(values))

    def from_radians(self, values: np.ndarray, length: bool = False) -> np.ndarray:
        """The inverse of `to_radians`. A `length`, such as an arc's, is not wrapped."""
        angles = self.units.length(values) if length else self.units.direction(values, self.periods)
        return np.where(np.isnan(self.periods), values, angles)

    def placed(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Move values (replicate, point, ...) from the caller's points to the kernel's.

        The kernel's points between the caller's get `fill`.
        """
        places = self.layout.places
        if values.shape[1] == 1 and places.size > 1:  # one value for all points still broadcasts
            return values
        placed = np.full((len(values), places[-1] + 1, *values.shape[2:]), fill, values.dtype)
        placed[:, places] = values
        return placed

    def labelled(self, table: np.ndarray | None = None) -> xr.DataArray:
        """These values, or the angles, in the caller's shape and with the caller's labels."""
        return self.layout.labelled(self.table if table is None else table)

    def neighbour_pairs(self) -> Pairs:
        """The kernel's points at the ends of neighbouring pairs, by class, such as "lag 1"."""
        return self.layout.neighbour_pairs(~np.isnan(self.table))
