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
from circopula.models.data.values import Values

RANKS = (1, 2, 4, 8)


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
        known = None if like is None else list(like.frame.columns)
        frame = coords if isinstance(coords, pd.DataFrame) else None
        if frame is not None and known and set(known) <= set(frame.columns):
            coords = frame = frame[known]
        if known and len(known) > 1 and np.shape(coords) == (len(known),):
            coords = [coords]
        points = as_points(np.asarray(coords, dtype=float)).data
        count = points.shape[1]
        if known and count != len(known):
            raise ValueError(f"New sites need {len(known)} coordinates each, not {count}.")
        names = ["lon", "lat"] if lonlat else ["x", "y", "z"][:count]
        if frame is not None and all(isinstance(name, str) for name in frame.columns):
            names = list(frame.columns)
            if lonlat and names[0].lower().startswith("lat"):
                raise ValueError("lonlat=True needs the columns in the order longitude, latitude.")
        names = known or (names if len(names) == count else [f"x{i}" for i in range(count)])
        index = None if frame is None else frame.index
        return cls(pd.DataFrame(points, index=index, columns=names), lonlat)

    @property
    def points(self) -> np.ndarray:
        return self.frame.to_numpy(dtype=float, copy=True)

    @property
    def labels(self) -> pd.Index:
        return (
            self.frame.index.rename(None)
            if self.frame.index.nlevels == 1
            else pd.RangeIndex(len(self.frame))
        )

    @cached_property
    def embedded(self) -> np.ndarray:
        """The points, where distances are straight lines."""
        return Chordal.around(self.points).embed(self.points) if self.lonlat else self.points

    def contiguous(self, points: np.ndarray | None = None) -> np.ndarray:
        """These or the own points, with longitudes that no date line splits."""
        points = self.points if points is None else points
        if not self.lonlat:
            return points
        centre = wrap(circular_mean(self.points[:, 0], 360), 360)
        return np.column_stack([centre + wrap(points[:, 0] - centre, 360), points[:, 1]])

    def as_coords(self) -> dict[str, tuple[str, np.ndarray]]:
        return {name: ("site", column.to_numpy()) for name, column in self.frame.items()}


def nearest_pairs(
    points: np.ndarray, usable: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each usable site with its nearest usable neighbour, with its second nearest, and so on."""
    sites = np.flatnonzero(usable)
    ranks = [rank for rank in RANKS if rank < sites.size]
    if not ranks:
        return {}
    found = sites[KDTree(points[sites]).query(points[sites], [rank + 1 for rank in ranks])[1]]
    pairs = {}
    for rank, others in zip(ranks, found.T, strict=True):
        both = np.sort(np.column_stack([sites, others])[sites != others], axis=1)
        first, second = np.unique(both, axis=0).T
        pairs[f"neighbour {rank}"] = first, second
    return pairs
