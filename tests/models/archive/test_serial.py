"""Arguments come back from a file with their types."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from circopula.models.archive.serial import Codec

DAYS = pd.DatetimeIndex(["2024-03-29", "2024-03-30", "2024-03-31", "2024-04-01"])
COLUMNS = {
    "summer time": DAYS.tz_localize("Europe/Rome"),
    "utc": DAYS.tz_localize("UTC"),
    "offset": DAYS.tz_localize("+05:30"),
    "months": pd.period_range("2024-01", periods=4, freq="M"),
    "float32": pd.Index(np.float32([0.1, 0.2, 0.3, 0.4])),
    "float32 with a gap": pd.Index(np.float32([0.1, np.nan, 0.3, 0.4])),
    "whole numbers with a gap": pd.Index([1, None, 2, 3], dtype="Int64"),
    "flags with a gap": pd.Index([True, None, False, True], dtype="boolean"),
    "categories of dates": pd.CategoricalIndex(DAYS.tz_localize("Europe/Rome")),
}


def round_trip(value):
    codec = Codec()
    text = json.dumps(codec.encode(value))
    return Codec(codec.arrays).decode(json.loads(text))


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_keeps_its_type(name):
    index = COLUMNS[name]
    pd.testing.assert_index_equal(round_trip(index), index)
    frame = pd.DataFrame({"c": index}, index=index)
    pd.testing.assert_frame_equal(round_trip(frame), frame, check_freq=False)
    pd.testing.assert_series_equal(round_trip(frame.c), frame.c.rename(None), check_freq=False)
    if not index.hasnans:
        back = round_trip(xr.DataArray(np.arange(4.0), {"time": index})).indexes["time"]
        assert back.equals(index) and back.dtype == index.dtype


def test_a_zone_from_dateutil_is_kept_by_name():
    assert str(round_trip(DAYS.tz_localize("dateutil/Europe/Rome")).tz) == "Europe/Rome"
