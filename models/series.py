"""Angles in time."""

from typing import TYPE_CHECKING, Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.kernels import Kernel
from circopula.distributions.observed import as_array
from circopula.models.base import CopulaModel, Pairs, Targets
from circopula.models.priors import Declarer
from circopula.models.times import Spacing, TimeAxis, as_times, lag_pairs, zone_of

if TYPE_CHECKING:
    from circopula.models.fit import Fit

LAGS = 5


def _is_ragged(values: Any) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) == 1


def _is_time(index: pd.Index) -> bool:
    return pd.api.types.is_numeric_dtype(index) or isinstance(
        index, pd.DatetimeIndex | pd.PeriodIndex
    )


def _arrange(angles: Any, times: Any) -> tuple[np.ndarray, Any, pd.Index, ZoneInfo | None, bool]:
    """A (series, time) table, any labels of its rows, its times, their zone, and if it was 1-D."""
    if _is_ragged(angles):
        clocks = times if _is_ragged(times) else [times] * len(angles)
        each, zone = [], None
        for values, clock in zip(angles, clocks, strict=True):
            row, _, own, own_zone, _ = _arrange(
                values, clock if clock is None or _is_ragged(times) else clock[: len(values)]
            )
            each.append(pd.Series(row[0], index=own))
            zone = zone or own_zone
        frame = pd.concat(each, axis=1, sort=True)
        return frame.to_numpy().T, None, frame.index, zone, False
    series = own = None
    if isinstance(angles, xr.DataArray):
        angles = angles.transpose(..., "time") if "time" in angles.dims else angles
        own = angles.indexes.get(angles.dims[-1])
        series = angles.indexes.get(angles.dims[0]) if angles.ndim == 2 else None
    elif isinstance(angles, pd.DataFrame):
        angles = angles.T if isinstance(angles.index, pd.DatetimeIndex | pd.PeriodIndex) else angles
        series, own = angles.index, angles.columns
    elif isinstance(angles, pd.Series) and not pd.api.types.is_integer_dtype(angles.index):
        own = angles.index  # whole numbers are more often row numbers left by a filter than times
    table = as_array(angles)
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(
            f"angles must have the shape (series, time) or (time,), not {table.shape}."
        )
    if times is None:
        times = own if own is not None and _is_time(own) else range(table.shape[-1])
    if len(times) != table.shape[-1]:
        raise ValueError(f"There are {len(times)} times for {table.shape[-1]} angles in a series.")
    return np.atleast_2d(table), series, as_times(times), zone_of(times), table.ndim == 1


class TimeSeriesModel(CopulaModel):
    """Independent series of angles with one marginal and one kernel.

    Args:
        angles: (series, time) or (time,), with NaN where missing; or a list of series of unequal
            lengths. pandas and xarray labels are kept, and dates in an index are the times.
        times: Numbers or dates, evenly spaced or not; or a list of them, one for each series.
        kernel: "ar1", "ar2", …, "car1", "exchangeable", "unstructured", a distance kernel such as
            "matern32", or a class. The default is "ar1", or "car1" if the times are uneven.
        nugget: For a distance kernel, add noise that no other time explains.
        spacing: With "auto", times count as even if they are so up to their rounding or by the
            calendar. "exact" goes by elapsed time alone. A time zone's name gives the calendar of
            dates that are in UTC.
        options: See `CopulaModel`.
    """

    replicate_axis = "series"

    def __init__(
        self,
        angles: Any,
        times: Any = None,
        *,
        kernel: Any = None,
        nugget: bool = False,
        spacing: Spacing = "auto",
        **options: Any,
    ) -> None:
        table, series, labels, zone, single = _arrange(angles, times)
        self.time, self.dependence = TimeAxis.of(
            labels, ~np.isnan(table), kernel, spacing, zone, nugget=nugget
        )
        if isinstance(options.get("marginal"), list | tuple):
            raise ValueError(
                'For a mean at each time use groups="time"; for a marginal, MultivariateModel.'
            )
        self.in_time = self.dependence
        self.dependence.check_size(self.time.places[-1] + 1, len(table))
        axes = {"series": pd.Index(range(len(table)) if series is None else series), "time": labels}
        arguments = {"kernel": kernel, "nugget": nugget, "spacing": self.time.spacing}
        super().__init__(table, axes, single, arguments, self.time.places, **options)

    def _point_labels(self) -> tuple[str, Any]:
        return "time", self.time.filled()

    def _kernel(self, declare: Declarer) -> Kernel:
        return self.dependence.build(self.time.points(self.time.filled()), declare, "time")

    def _kernel_suits(self, table: np.ndarray) -> bool:
        return self.time.stride(~np.isnan(table)) == self.in_time.stride

    def _rebuilt_for(self, angles: Any) -> Self:
        timing = self.time.for_other(*_arrange(angles, None)[2:4])
        return self.replace(angles=angles, kernel=self.dependence.choice, **timing)

    def targets(self, at: Any, ahead: int | None) -> Targets:
        times = self.time.wanted(at, ahead)
        return Targets({"time": times}, [self.time.points(times)], own=at is None and ahead is None)

    def neighbour_pairs(self) -> dict[str, Pairs]:
        lags, present = range(1, min(LAGS + 1, self.places.size)), ~np.isnan(self.table)
        return {f"lag {lag}": tuple(self.places[lag_pairs(present, lag)]) for lag in lags}

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        points = self.time.points(self.time.filled())[:, 0]
        return abs(points[first] - points[second])

    @classmethod
    def select(cls, angles: Any, times: Any = None, **options: Any) -> "Fit":
        """Compare marginals, kernels and copulas by one-step-ahead prediction, and stack the best.

        The fit has the table as `comparison`. See `circopula.models.selection.select`.
        """
        from circopula.models.selection import select

        return select(cls, {"angles": angles, "times": times}, **options)
