"""Angles in space."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.kernels import Kernel
from circopula.distributions.kernels.stationary import Neighbours
from circopula.distributions.observed import as_array
from circopula.models.base import CopulaModel, Pairs, Targets
from circopula.models.dependence import Dependence
from circopula.models.priors import Declarer
from circopula.models.sites import Sites, nearest_pairs

if TYPE_CHECKING:
    from circopula.models.fit import Fit


def axis_labels(angles: Any, ndim: int) -> list[pd.Index]:
    """The labels of each axis of a pandas or xarray object, or positions; padded to `ndim`."""
    shape = np.shape(angles)
    found = (
        list(angles.axes) if isinstance(angles, pd.Series | pd.DataFrame) else [None] * len(shape)
    )
    if isinstance(angles, xr.DataArray):
        found = [angles.indexes.get(dim) for dim in angles.dims]
    plain = [index if index is not None and index.nlevels == 1 else None for index in found]
    labels = [
        pd.RangeIndex(n) if i is None else i.rename(None) for i, n in zip(plain, shape, strict=True)
    ]
    return [pd.RangeIndex(1)] * (ndim - len(shape)) + labels


def site_labels(angles: pd.Index, sites: Sites) -> pd.Index:
    """The labels that either has. The same labels in two orders would silently mismatch."""
    named = not any(isinstance(index, pd.RangeIndex) for index in (angles, sites.labels))
    if named and not angles.equals(sites.labels) and set(angles) == set(sites.labels):
        raise ValueError("The angles and the coordinates list the sites in different orders.")
    return sites.labels if angles.equals(pd.RangeIndex(len(angles))) else angles


class SpatialModel(CopulaModel):
    """One field of angles, or independent replicates of it.

    Args:
        angles: (site,) or (replicate, site), with NaN where missing.
        coords: (site, dimension).
        lonlat: The coordinates are longitude and latitude in degrees; `decay` is then per km.
        kernel: "exponential", "matern32", "matern52", "squaredexponential", "spherical" or a class.
        nugget: Estimate a share of the variance that no other site explains.
        anisotropic: Estimate the `ratio` of the longest range to the shortest, and its `angle`.
        neighbours: A count selects the Vecchia approximation, and "exact" the dense likelihood.
            "auto" takes 20 neighbours above 2,000 sites, and says so in the summary.
        options: See `CopulaModel`.
    """

    def __init__(
        self,
        angles: Any,
        coords: Any,
        lonlat: bool = False,
        *,
        kernel: Any = "exponential",
        nugget: bool = False,
        anisotropic: bool = False,
        neighbours: Neighbours = "auto",
        **options: Any,
    ) -> None:
        if isinstance(angles, xr.DataArray) and "site" in angles.dims:
            angles = angles.transpose(..., "site")
        table, self.sites = as_array(angles), Sites.of(coords, lonlat)
        if table.ndim not in (1, 2) or table.shape[-1] != len(self.sites.frame):
            raise ValueError(
                f"coords has {len(self.sites.frame)} sites, so angles must have the shape (sites,) "
                f"or (replicates, sites), not {table.shape}."
            )
        self.dependence = Dependence(kernel, nugget, anisotropic, lonlat, neighbours)
        self.dependence.check_size(table.shape[-1], len(np.atleast_2d(table)))
        replicates, own = axis_labels(angles, 2)
        axes = {"replicate": replicates, "site": site_labels(own, self.sites)}
        arguments = {
            "coords": self.sites.frame,
            "lonlat": lonlat,
            "kernel": kernel,
            "nugget": nugget,
            "anisotropic": anisotropic,
            "neighbours": neighbours,
        }
        super().__init__(np.atleast_2d(table), axes, table.ndim == 1, arguments, **options)

    @property
    def points(self) -> np.ndarray:
        """The sites, where distances are straight lines."""
        return self.dependence.embed(self.sites.points)

    def _kernel(self, declare: Declarer) -> Kernel:
        return self.dependence.build(self.sites.points, declare, "site")

    def targets(self, at: Any, ahead: int | None) -> Targets:
        if ahead is not None:
            raise ValueError("A spatial fit has no time to forecast in. Give it new sites.")
        sites = self.sites if at is None else Sites.of(at, self.dependence.lonlat, self.sites)
        labels = self.axes["site"] if at is None else sites.labels
        return Targets({"site": labels}, [sites.points], at is None, sites.as_coords())

    def neighbour_pairs(self) -> dict[str, Pairs]:
        return nearest_pairs(self.points, ~np.isnan(self.angles).all(axis=0))

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.points[first] - self.points[second], axis=1)

    @classmethod
    def select(cls, angles: Any, coords: Any, lonlat: bool = False, **options: Any) -> "Fit":
        """Compare marginals, kernels and copulas by leave-one-out prediction, and stack the best.

        The fit has the table as `comparison`. See `circopula.models.selection.select`.
        """
        from circopula.models.selection import select

        return select(cls, {"angles": angles, "coords": coords, "lonlat": lonlat}, **options)
