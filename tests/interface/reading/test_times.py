"""Times from one column or several."""

import numpy as np
import pandas as pd
import pytest

from circopula.reading import ReadError, read_table
from circopula.reading.columns.times import read_times


def times(dayfirst=None, **columns):
    return read_times(read_table(pd.DataFrame(columns)), list(columns), dayfirst)


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-01-31 18:30",
        "2024-01-31T18:30:00.000Z",
        "2024-01-31T20:00:00+01:30",
        "2024-01-31 13:30 -0500",
        "2024-01-31 18:30 CET",
        "2024/1/31 18:30",
        "31/01/2024 18:30",
        "1/31/2024 6:30 PM",
        "31.01.24 18:30",
        "31 Jan 2024 18:30",
        "31-Jan-24 18h30",
        "Wednesday, January 31st, 2024, 6:30 p.m.",
        "20240131T1830Z",
        "202401311830",
        202401311830,
    ],
)
def test_spellings_of_a_time(spelling):
    dates = times(time=[spelling, None])
    assert dates[0] == np.datetime64("2024-01-31T18:30")
    assert np.isnat(dates[1])


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": "2024-01-31", "hour": "18:30"},
        {"time": "6:30 pm", "date": "31.1.2024"},
        {"day": "2024-01-31", "clock": "18:30"},
        {"date": 20240131, "time": 1830},
        {"date": 45322, "time": 18.5 / 24},
        {"date": "2024-01-31", "hh": 18, "mm": 30},
        {"date": 45322 + 18.5 / 24},
        {"minute": 30, "hour": 18, "day": 31, "month": "Jan", "year": 2024},
        {"Jahr": 2024, "Monat": 1, "Tag": 31, "Stunde": 18.5},
        {"year": 2024, "doy": 31, "hour": 1830},
    ],
    ids=",".join,
)
def test_times_from_parts(columns):
    dates = times(**{name: [value, None] for name, value in columns.items()})
    assert dates[0] == np.datetime64("2024-01-31T18:30")
    assert np.isnat(dates[1])


def test_midnight_and_noon():
    dates = times(t=["2024-01-31 24:00", "2024-01-31 12:00 AM", "2024-01-31 12:00 PM"])
    assert list(dates.astype("datetime64[h]").astype(str)) == [
        "2024-02-01T00",
        "2024-01-31T00",
        "2024-01-31T12",
    ]


DOUBTFUL = ["01/02/2024", "03/02/2024"]


def test_day_and_month_are_never_guessed():
    with pytest.raises(ReadError, match=r"Row 1.*01/02/2024.*dayfirst=True or dayfirst=False"):
        times(t=DOUBTFUL)


def test_the_flag_settles_day_and_month():
    assert times(dayfirst=True, t=DOUBTFUL)[0] == np.datetime64("2024-02-01")
    assert times(dayfirst=False, t=DOUBTFUL)[0] == np.datetime64("2024-01-02")


def test_a_day_above_12_settles_day_and_month():
    assert times(t=[*DOUBTFUL, "13/02/2024"])[0] == np.datetime64("2024-02-01")
    assert times(t=[*DOUBTFUL, "02/13/2024"])[0] == np.datetime64("2024-01-02")


def test_numbers_stay_numbers():
    assert list(times(t=["1", "2.5", "999"])) == [1, 2.5, 999]
    assert list(times(t=[1700000000, 1700000600])) == [1700000000, 1700000600]


def test_a_day_and_a_clock_time_count_days():
    assert list(times(day=[1, 2], hour=["06:00", "12:00"])) == [1.25, 2.5]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": ["13/02/2024", "02/13/2024"]}, "month first"),
        ({"t": ["24-03-01"]}, "year in full"),
        ({"t": ["2024-01-01", "2024-02-30"]}, "Row 2"),
        ({"t": ["2024-01-01", "soon"]}, "Row 2"),
        ({"t": ["2024-01-01 06:00+01:00", "2024-01-01 07:00"]}, "offset"),
        ({"t": ["2024-03-31 01:00 CET", "2024-03-31 03:00 CEST"]}, "offset"),
        ({"year": [2023], "month": [2], "day": [29]}, "not a day of that month"),
        ({"year": [2023], "month": [13], "day": [1]}, "is no month"),
        ({"year": [2023], "day": [3]}, "Cannot make a time"),
        ({"date": ["2024-01-01 06:00"], "hour": [6]}, "already has a time"),
    ],
)
def test_a_refusal_names_its_cause(columns, message):
    with pytest.raises(ReadError, match=message):
        times(**columns)


@pytest.mark.parametrize("freq", ["W", "M", "Q"])
def test_a_period_stands_for_its_first_day(freq):
    periods = pd.period_range("2024-01-01", periods=3, freq=freq)
    assert list(times(t=periods)) == list(periods.to_timestamp())
