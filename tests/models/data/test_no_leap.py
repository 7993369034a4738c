"""Times in a calendar without 29 February, against cftime's."""

import cftime
import numpy as np
import pandas as pd
import pytest

from circopula.models.data.times import TimeAxis

AROUND_LEAP_DAY = pd.DatetimeIndex(["2024-02-27", "2024-02-28", "2024-03-01"])


@pytest.mark.parametrize("hours", [6, 24, 120])
def test_years_without_leap_days_are_even(hours):
    dates = cftime.num2date(np.arange(2000) * hours, "hours since 2023-12-30", "noleap")
    times = pd.DatetimeIndex([date.isoformat() for date in dates])
    axis = TimeAxis.of(times[:20], "noleap", None, None)
    assert axis.after(times[0], range(2000)).equals(times)
    again = TimeAxis.of(times, axis.spacing, None, None)
    assert list(again.places) == list(range(2000))


def test_a_real_leap_day_is_a_gap():
    assert list(TimeAxis.of(AROUND_LEAP_DAY, "auto", None, None).places) == [0, 1, 3]


def test_a_calendar_without_leap_days_cannot_be_asked_for_one():
    with pytest.raises(ValueError, match="lies between"):
        TimeAxis.of(AROUND_LEAP_DAY, "noleap", None, None).wanted(["2024-02-29"], None)
