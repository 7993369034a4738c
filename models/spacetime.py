"""Angles in space and time."""

from typing import Any, Self

import numpy as np
import xarray as xr

from circopula.distributions.kernels import Kernel, Separable
from circopula.distributions.observed import as_array
from circopula.models.base import CopulaModel, Pairs, Targets
from circopula.models.dependence import Dependence
from circopula.models.limits import require_memory
from circopula.models.priors import Declarer
from circopula.models.sites import Sites, nearest_pairs
from circopula.models.spatial import axis_labels, site_labels
from circopula.models.times import Spacing, TimeAxis, as_times, lag_pairs, zone_of


class SpaceTimeModel(CopulaModel):
    """A field of angles observed again and again, with a separable correlation.

    `fit.predict` takes new sites, `ahead=`, or a pair (times, sites) in which None means the own.

    Args:
        angles: (time, site) or (replicate, time, site), with NaN where missing.
        coords: (site, dimension).
        times: Numbers or dates; by default the labels of `angles`.
        time_kernel: As `kernel` in `TimeSeriesModel`.
        spacing: As in `TimeSeriesModel`.
        lonlat, kernel, nugget, anisotropic: As in `SpatialModel`. The nugget belongs to the site,
            and is correlated in time as the rest is.
        options: See `CopulaModel`.
    """

    def __init__(
        self,
        angles: Any,
        coords: Any,
        times: Any = None,
        lonlat: bool = False,
        *,
        kernel: Any = "exponential",
        time_kernel: Any = None,
        nugget: bool = False,
        anisotropic: bool = False,
        spacing: Spacing = "auto",
        **options: Any,
    ) -> None:
        if isinstance(angles, xr.DataArray) and {"time", "site"} <= set(angles.dims):
            angles = angles.transpose(..., "time", "site")
        table, self.sites = as_array(angles), Sites.of(coords, lonlat)
        if table.ndim not in (2, 3) or table.shape[-1] != len(self.sites.frame):
            raise ValueError(
                f"coords has {len(self.sites.frame)} sites, so angles must have the shape "
                f"(times, sites) or (replicates, times, sites), not {table.shape}."
            )
        replicates, own_times, own_sites = axis_labels(angles, 3)
        times = own_times if times is None else times
        labels = as_times(times)
        if len(labels) != table.shape[-2]:
            raise ValueError(f"There are {len(labels)} times for {table.shape[-2]} rows of angles.")
        single, table = table.ndim == 2, table.reshape(-1, *table.shape[-2:])
        present = ~np.isnan(table).all(axis=2)
        self.time, self.in_time = TimeAxis.of(
            labels, present, time_kernel, spacing, zone_of(times), neighbours="exact"
        )
        self.dependence = Dependence(kernel, nugget, anisotropic, lonlat, neighbours="exact")
        self._check_size(table)
        axes = {"replicate": replicates, "time": labels, "site": site_labels(own_sites, self.sites)}
        arguments = {
            "coords": self.sites.frame,
            "lonlat": lonlat,
            "kernel": kernel,
            "time_kernel": time_kernel,
            "nugget": nugget,
            "anisotropic": anisotropic,
            "spacing": self.time.spacing,
        }
        super().__init__(table, axes, single, arguments, self._grid(self.time.places), **options)

    def _check_size(self, table: np.ndarray) -> None:
        missing = np.isnan(table)
        holes = missing & ~missing.all(axis=1, keepdims=True) & ~missing.all(axis=2, keepdims=True)
        sizes = np.array([self.time.places[-1] + 1, table.shape[2], holes.sum(axis=(1, 2)).max()])
        require_memory(
            8.0 * sizes**2 @ [10 + len(table), 10 + len(table), 3],
            "A space × time model of {:,} times, {:,} sites and {:,} scattered gaps".format(*sizes),
            "Thin the times or the sites, or fit one time with SpatialModel.",
        )

    def _grid(self, times: np.ndarray, sites: np.ndarray | None = None) -> np.ndarray:
        count = len(self.sites.frame)
        return (times[:, None] * count + (np.arange(count) if sites is None else sites)).ravel()

    @property
    def points(self) -> np.ndarray:
        return self.dependence.embed(self.sites.points)

    def _point_labels(self) -> tuple[str, Any]:
        return "point", range(self.places[-1] + 1)

    def _kernel(self, declare: Declarer) -> Kernel:
        space = self.dependence.build(self.sites.points, declare, "site")
        times = self.time.points(self.time.filled())
        return Separable(self.in_time.build(times, declare, "time", prefix="time_"), space)

    def _kernel_suits(self, table: np.ndarray) -> bool:
        return self.time.stride(~np.isnan(table).all(axis=2)) == self.in_time.stride

    def _rebuilt_for(self, angles: Any) -> Self:
        times = axis_labels(angles, 3)[1]
        timing = self.time.for_other(as_times(times), zone_of(times))
        return self.replace(angles=angles, time_kernel=self.in_time.choice, **timing)

    def targets(self, at: Any, ahead: int | None) -> Targets:
        when, where = at if isinstance(at, tuple) else (None, at)
        times = self.time.wanted(when, ahead)
        sites = self.sites if where is None else Sites.of(where, self.dependence.lonlat, self.sites)
        axes = {"time": times, "site": self.axes["site"] if where is None else sites.labels}
        own = when is None and where is None and ahead is None
        return Targets(axes, [self.time.points(times), sites.points], own, sites.as_coords())

    def neighbour_pairs(self) -> dict[str, Pairs]:
        times, usable = self.time.places, ~np.isnan(self.table).all(axis=(0, 1))
        pairs = {
            name: (self._grid(times, first), self._grid(times, second))
            for name, (first, second) in nearest_pairs(self.points, usable).items()
        }
        for lag in range(1, min(4, times.size)):
            earlier, later = times[lag_pairs(~np.isnan(self.table).all(axis=2), lag)]
            pairs[f"lag {lag}"] = self._grid(earlier), self._grid(later)
        return pairs

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """In space, at the same time; NaN for pairs at different times."""
        (now, here), (then, there) = (np.divmod(k, len(self.points)) for k in (first, second))
        apart = np.linalg.norm(self.points[here] - self.points[there], axis=1)
        return np.where(now == then, apart, np.nan)
