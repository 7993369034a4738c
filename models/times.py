"""A time axis: numbers or dates, on a lattice or not."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from circopula.models.dependence import Dependence

SPARSEST = 50  # lattice points for each observed time


def as_times(times: Any) -> pd.Index:
    """Numbers, or dates in UTC without a zone."""
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not pd.api.types.is_numeric_dtype(index):
        try:
            index = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601", utc=True)).tz_localize(
                None
            )
        except (ValueError, TypeError):
            raise ValueError("Times must be numbers, datetimes or ISO 8601 dates.") from None
    if index.hasnans:
        raise ValueError("Some times are missing. Drop those angles.")
    return index.rename(None)


def _successive(present: np.ndarray, lag: int) -> np.ndarray:
    """(2, pair): the times of each observed angle and of the `lag`-th after it in its row."""
    rows, times = np.nonzero(present)
    return np.stack([times[:-lag], times[lag:]])[:, rows[:-lag] == rows[lag:]]


def lag_pairs(present: np.ndarray, lag: int) -> np.ndarray:
    """(2, pair): times `lag` apart; or, if rows (row, time) seldom have both, observed ones."""
    if 4 * (present[:, 1:] & present[:, :-1]).sum() < present.sum():
        return np.unique(_successive(present, lag), axis=1)
    return np.arange(present.shape[1] - lag) + np.array([[0], [lag]])


@dataclass(frozen=True)
class TimeAxis:
    """Dates count in hours. A lattice kernel counts in steps, the smallest spacing."""

    labels: pd.Index
    lattice: bool
    """Whether the kernel works on the lattice."""

    @classmethod
    def of(
        cls, labels: pd.Index, present: np.ndarray, kernel: Any, **options: Any
    ) -> tuple["TimeAxis", Dependence]:
        """The axis and its kernel: by default AR(1), in continuous time if it must be."""
        if not (labels.is_monotonic_increasing and labels.is_unique):
            raise ValueError(
                "Times must increase strictly. Sort them; repeated times suggest several series."
            )
        steps = cls(labels, True).numbers(labels)
        regular = np.allclose(steps, np.rint(steps), atol=1e-6, rtol=0)
        regular = regular and steps[-1] < SPARSEST * len(labels)
        dependence = Dependence(kernel or ("ar1" if regular else "car1"), **options)
        if dependence.on_lattice and not regular:
            raise ValueError(
                f'The times are uneven, which kernel={kernel!r} cannot take. Use kernel="car1", '
                "the AR(1) in continuous time."
            )
        axis = cls(labels, dependence.on_lattice)
        return axis, replace(dependence, stride=axis.stride(present))

    @property
    def step(self) -> Any:
        if len(self.labels) < 2:
            return pd.Timedelta(hours=1) if self._dated else 1
        gaps = self.labels[1:] - self.labels[:-1]
        return gaps.min() if self.lattice else gaps.sort_values()[len(gaps) // 2]

    @property
    def _dated(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex)

    def numbers(self, times: pd.Index) -> np.ndarray:
        if isinstance(times, pd.DatetimeIndex) != self._dated:
            raise ValueError(
                f"The fit's times are {'dates' if self._dated else 'numbers'}; give the same."
            )
        unit = self.step if self.lattice else pd.Timedelta(hours=1) if self._dated else 1
        return np.asarray((times - self.labels[0]) / unit, dtype=float)

    def points(self, times: pd.Index) -> np.ndarray:
        """Times as the kernel's points."""
        numbers = self.numbers(times)
        near = self.lattice & (abs(numbers - np.rint(numbers)) < 1e-6)
        return np.where(near, np.rint(numbers), numbers)[:, None]

    @property
    def places(self) -> np.ndarray:
        """Where the labels lie among the kernel's own points."""
        return (
            self.points(self.labels)[:, 0].astype(int)
            if self.lattice
            else np.arange(len(self.labels))
        )

    def stride(self, present: np.ndarray) -> int:
        """The most steps of which every gap within a row (row, time) is a multiple."""
        gaps = np.diff(self.places[_successive(present, 1)], axis=0)
        return max(int(np.gcd.reduce(gaps, axis=None, initial=0)), 1) if self.lattice else 1

    def filled(self) -> pd.Index:
        """The labels of the kernel's own points."""
        if self.places[-1] + 1 == len(self.labels):
            return self.labels
        return self.labels[0] + pd.Index(np.arange(self.places[-1] + 1)) * self.step

    def for_other(self, labels: pd.Index) -> pd.Index:
        """Times for other angles: theirs if they have any, else the own or the next few steps."""
        if not labels.equals(pd.RangeIndex(len(labels))):
            other = TimeAxis(labels, self.lattice)
            if other._dated != self._dated or (
                self.lattice and len(labels) > 1 and other.step != self.step
            ):
                raise ValueError(f"The other angles need times like the fit's, {self.step} apart.")
            return labels
        if len(labels) == len(self.labels):
            return self.labels
        return self.labels[0] + pd.Index(np.arange(len(labels))) * self.step

    def wanted(self, at: Any, ahead: int | None) -> pd.Index:
        if ahead is None:
            if np.ndim(at) == 0 and at is not None:
                raise ValueError(
                    f"For {at} steps beyond the end use ahead={at}; for times, a list."
                )
            return self.labels if at is None else as_times(at)
        if at is not None or not isinstance(ahead, int | np.integer) or ahead < 1:
            raise ValueError("Give either the times or ahead=, a whole number of steps from 1 up.")
        return self.labels[-1] + pd.Index(np.arange(1, ahead + 1)) * self.step
