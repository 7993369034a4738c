"""Where and when angles stand: in series, at sites, at both, or in named columns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from circopula.models.data.sites import Sites, nearest_pairs
from circopula.models.data.times import TimeAxis, lag_pairs
from circopula.models.data.values import Values

# The longest lags that checks compare. Chosen, not measured: misfit shows most at short lags.
LONGEST_LAG = 5
LONGEST_LAG_AT_SITES = 3

type Pairs = dict[str, tuple[np.ndarray, np.ndarray]]
"""For each class of neighbours, such as "lag 1", the kernel's points at the two ends."""


@dataclass(frozen=True)
class Targets:
    """Where to predict: labelled axes, and the points along each in the kernel's terms."""

    axes: dict[str, pd.Index]
    points: list[np.ndarray]
    own: bool = False
    """Whether these are the fitted points themselves."""
    coords: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)
    """The sites' coordinates, as xarray takes them."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The axes of a table of angles. The first holds independent replicates."""

    axes: dict[str, pd.Index]
    single: bool
    """The caller gave one bare series or field."""
    time: TimeAxis | None
    sites: Sites | None

    @property
    def replicate_axis(self) -> str:
        return next(iter(self.axes))

    @property
    def sizes(self) -> dict[str, int]:
        return {name: len(labels) for name, labels in self.axes.items()}

    @property
    def places(self) -> np.ndarray:
        """Where the caller's points lie among the kernel's, which may include the times between."""
        return np.arange(list(self.sizes.values())[-1])

    def labelled(self, table: np.ndarray) -> xr.DataArray:
        """Values in the caller's shape and with the caller's labels."""
        array = xr.DataArray(table.reshape(*self.sizes.values()), self.axes, list(self.axes))
        return array.isel({self.replicate_axis: 0}, drop=True) if self.single else array

    def point_labels(self) -> tuple[str, pd.Index]:
        """The name and labels of the PyMC model's last axis."""
        return next(reversed(self.axes.items()))

    def targets(self, at: Values | None, ahead: int | None) -> Targets:
        """What `predict(at, ahead=ahead)` asks for; without either, the fitted points."""
        raise NotImplementedError

    def neighbour_pairs(self, present: np.ndarray) -> Pairs:
        """Classes of neighbouring points, closest first. `present` marks the table's readings."""
        raise NotImplementedError

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """How far apart points are, for a variogram."""
        return abs(first - second)


@dataclass(frozen=True, eq=False)
class InTime(Layout):
    time: TimeAxis

    @property
    def places(self) -> np.ndarray:
        return self.time.places

    def point_labels(self) -> tuple[str, pd.Index]:
        return "time", self.time.filled()

    def targets(self, at: Values | None, ahead: int | None) -> Targets:
        times = self.time.wanted(at, ahead)
        return Targets({"time": times}, [self.time.points(times)], own=at is None and ahead is None)

    def neighbour_pairs(self, present: np.ndarray) -> Pairs:
        lags = range(1, min(LONGEST_LAG + 1, self.places.size))
        return {f"lag {lag}": tuple(self.places[lag_pairs(present, lag)]) for lag in lags}

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        points = self.time.points(self.time.filled())[:, 0]
        return abs(points[first] - points[second])


@dataclass(frozen=True, eq=False)
class InSpace(Layout):
    sites: Sites

    def targets(self, at: Values | None, ahead: int | None) -> Targets:
        if ahead is not None:
            raise ValueError("A spatial fit has no time to forecast in. Give it new sites.")
        if at is None:
            sites, labels = self.sites, self.axes["site"]
        else:
            sites = Sites.of(at, self.sites.lonlat, like=self.sites)
            labels = sites.labels
        return Targets({"site": labels}, [sites.points], own=at is None, coords=sites.as_coords())

    def neighbour_pairs(self, present: np.ndarray) -> Pairs:
        return nearest_pairs(self.sites.embedded, present.any(axis=0))

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.sites.embedded[first] - self.sites.embedded[second], axis=1)


@dataclass(frozen=True, eq=False)
class InSpaceAndTime(InSpace):
    time: TimeAxis

    def _grid(self, times: np.ndarray, sites: np.ndarray | None = None) -> np.ndarray:
        """The kernel's point for each time at each site, with the site changing fastest."""
        n_sites = len(self.sites.frame)
        if sites is None:
            sites = np.arange(n_sites)
        return (times[:, None] * n_sites + sites).ravel()

    @property
    def places(self) -> np.ndarray:
        return self._grid(self.time.places)

    def point_labels(self) -> tuple[str, pd.Index]:
        return "point", pd.RangeIndex(self.places[-1] + 1)

    def targets(self, at: Values | None, ahead: int | None) -> Targets:
        when, where = at if isinstance(at, tuple) else (None, at)
        times = self.time.wanted(when, ahead)
        space = super().targets(where, None)
        points = [self.time.points(times), *space.points]
        is_own = when is None and ahead is None and space.own
        return Targets({"time": times} | space.axes, points, is_own, space.coords)

    def neighbour_pairs(self, present: np.ndarray) -> Pairs:
        times = self.time.places
        pairs = {
            name: (self._grid(times, first), self._grid(times, second))
            for name, (first, second) in super().neighbour_pairs(present.any(axis=1)).items()
        }
        for lag in range(1, min(LONGEST_LAG_AT_SITES + 1, times.size)):
            earlier, later = times[lag_pairs(present.any(axis=2), lag)]
            pairs[f"lag {lag}"] = self._grid(earlier), self._grid(later)
        return pairs

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """In space, at the same time; NaN for pairs at different times."""
        first_time, first_site = np.divmod(first, len(self.sites.frame))
        second_time, second_site = np.divmod(second, len(self.sites.frame))
        distances = super().distances(first_site, second_site)
        return np.where(first_time == second_time, distances, np.nan)


class InColumns(Layout):
    def targets(self, at: Values | None, ahead: int | None) -> Targets:
        if at is not None or ahead is not None:
            raise ValueError("Use predict(given=rows), with NaN for the values to predict.")
        return Targets({"variable": self.axes["variable"]}, [1.0 * self.places[:, None]], own=True)

    def neighbour_pairs(self, present: np.ndarray) -> Pairs:
        names = self.axes["variable"]
        pairs = np.transpose(np.triu_indices(present.shape[1], 1))
        return {f"{names[i]} and {names[j]}": (i[None], j[None]) for i, j in pairs}
