"""A typical year takes each month from another year. Its times are laid on one."""

from typing import cast

import numpy as np
import pandas as pd

from circopula.reading.cells.dates import Dates
from circopula.reading.tables.table import Table

_COMMON_YEAR = 2001
_LEAP_YEAR = 2000


def on_one_year(table: Table, times: Dates, ending: bool) -> Dates | None:
    """Return the times moved to one year, or None if they are a true record of several years.

    With `ending`, each time marks the end of its period, so midnight belongs to the day before.
    """
    known = ~np.isnat(times)
    shift = np.timedelta64(1 if ending else 0, "s")
    stamps = pd.DatetimeIndex(times[known] - shift)
    year, month, day = (part.to_numpy(int) for part in (stamps.year, stamps.month, stamps.day))
    if len(set(year)) < 2:
        return None

    is_leap_day = (month == 2) & (day == 29)
    if is_leap_day.sum() > 1:
        new_year = _LEAP_YEAR
    else:
        # A lone reading on 29 February is the midnight that ends the month, stamped 1 March.
        new_year = _COMMON_YEAR
        day = np.where(is_leap_day, 28, day)
    month_starts = np.datetime64(f"{new_year}-01") + (month - 1).astype("timedelta64[M]")
    time_of_day = (stamps - stamps.normalize()).to_numpy()
    moved = month_starts + (day - 1).astype("timedelta64[D]") + time_of_day

    source_months = np.unique(year * 12 + month)
    one_year_for_each_month = len(source_months) == len(set(month))
    are_scattered = one_year_for_each_month and np.ptp(source_months) >= 12
    are_now_in_order = (moved[1:] >= moved[:-1]).all()
    if not (are_scattered or are_now_in_order):
        return None
    table.note(
        f"The months come from different years ({year.min()} to {year.max()}), as in a typical "
        f"year, and were laid in order on {new_year}."
    )
    new_times = times.copy()
    new_times[known] = moved + shift
    return new_times


def as_typical_year[T: np.ndarray](table: Table, times: T) -> T:
    """Move any source's times to one year if they look like a typical year's, else return them.

    They do if they are twelve months in calendar order, each of one year, whose years jump back.
    """
    if times.dtype.kind != "M" or not (times[1:] < times[:-1]).any():
        return times
    months = pd.unique(times[~np.isnat(times)].astype("datetime64[M]").astype(int))
    if not np.array_equal(months % 12, np.arange(12)) or (np.diff(months) > 0).all():
        return times
    moved = on_one_year(table, times, ending=False)
    return times if moved is None else cast(T, moved)
