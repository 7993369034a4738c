"""A set of sites: labels, coordinates and near neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from circopula.distributions.kernels.base import as_points
from circopula.distributions.kernels.distances import Chordal
from circopula.distributions.numerics.angles import circular_mean, wrap
from circopula.models.data.labels import plain_labels
from circopula.models.data.values import Values

# Checks pair each site with its nearest neighbour, its second nearest, and so on. Chosen, not
# measured: doubling covers a range of distances with few classes.
NEIGHBOUR_RANKS = (1, 2, 4, 8)


@dataclass(frozen=True)
class Sites:
    frame: pd.DataFrame
    """A row for each site and a column for each coordinate."""
    lonlat: bool

    @classmethod
    def of(cls, coords: Values, lonlat: bool, like: "Sites | None" = None) -> "Sites":
        """New sites take their columns by name from those of the sites that they are `like`."""
        if isinstance(coords, xr.DataArray):
            coords = coords.to_pandas()
        fitted_names = [] if like is None else list(like.frame.columns)
        if fitted_names:
            coords = _in_order_of(fitted_names, coords)
        points = as_points(np.asarray(coords, dtype=float)).data
        count = points.shape[1]
        if fitted_names and count != len(fitted_names):
            raise ValueError(f"New sites need {len(fitted_names)} coordinates each, not {count}.")
        frame = coords if isinstance(coords, pd.DataFrame) else None
        names = _coordinate_names(frame, count, lonlat)
        index = None
        if frame is not None and frame.index.nlevels == 1:
            index = plain_labels(frame.index)
        return cls(pd.DataFrame(points, index=index, columns=fitted_names or names), lonlat)

    @property
    def points(self) -> np.ndarray:
        return self.frame.to_numpy(dtype=float, copy=True)

    @property
    def labels(self) -> pd.Index:
        return self.frame.index.rename(None)

    @cached_property
    def embedded(self) -> np.ndarray:
        """The points in a space where distances are straight lines: 3-D, if on the globe."""
        return Chordal.around(self.points).embed(self.points) if self.lonlat else self.points

    def contiguous(self, points: np.ndarray | None = None) -> np.ndarray:
        """The points, by default the sites', with longitudes that no date line splits."""
        points = self.points if points is None else points
        if not self.lonlat:
            return points
        centre = wrap(circular_mean(self.points[:, 0], 360), 360)
        return np.column_stack([centre + wrap(points[:, 0] - centre, 360), points[:, 1]])

    def as_coords(self) -> dict[str, tuple[str, np.ndarray]]:
        return {name: ("site", column.to_numpy()) for name, column in self.frame.items()}


def _coordinate_names(frame: pd.DataFrame | None, count: int, lonlat: bool) -> list[str]:
    """The frame's column names if they are text, and otherwise the usual ones."""
    if frame is not None and all(isinstance(name, str) for name in frame.columns):
        if lonlat and frame.columns[0].lower().startswith("lat"):
            raise ValueError("lonlat=True needs the columns in the order longitude, latitude.")
        return list(frame.columns)
    usual = ["lon", "lat"] if lonlat else ["x", "y", "z"][:count]
    return usual if len(usual) == count else [f"x{i}" for i in range(count)]


def _in_order_of(names: list[str], coords: Values) -> Values:
    """New coordinates as rows, with their columns in the order of `names` if they have those."""
    if isinstance(coords, pd.DataFrame) and set(names) <= set(coords.columns):
        return coords[names]
    is_one_site = len(names) > 1 and np.shape(coords) == (len(names),)
    return [coords] if is_one_site else coords


def nearest_pairs(
    points: np.ndarray, usable: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each usable site with its nearest usable neighbour, with its second nearest, and so on."""
    sites = np.flatnonzero(usable)
    ranks = [rank for rank in NEIGHBOUR_RANKS if rank < sites.size]
    if not ranks:
        return {}
    # The tree counts each site as its own nearest neighbour.
    _, nearest = KDTree(points[sites]).query(points[sites], [rank + 1 for rank in ranks])
    pairs = {}
    for rank, neighbours in zip(ranks, sites[nearest].T, strict=True):
        ends = np.column_stack([sites, neighbours])[sites != neighbours]
        first, second = np.unique(np.sort(ends, axis=1), axis=0).T
        pairs[f"neighbour {rank}"] = first, second
    return pairs
