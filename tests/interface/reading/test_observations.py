"""From columns to tidy observations: units, codes, calms, order and wide tables."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from circopula.reading import ReadError, read_observations


def read(columns, **options):
    if not isinstance(columns, dict):
        columns = {"a": columns}
    if "u" not in options:
        options.setdefault("angle", "a")
    return read_observations(pd.DataFrame(columns), **options)


def says(observations, words):
    return any(words in sentence for sentence in observations.assumptions)


@pytest.mark.parametrize(
    ("cells", "values", "units"),
    [
        ([190, 198, -162], [190, 198, -162], "degrees"),
        (["3°", "4,5 deg", "1°30′"], [3, 4.5, 1.5], "degrees"),
        (["NNE", "s", "North-West", "N30W", "S 10 E"], [22.5, 180, 315, 330, 170], "degrees"),
        (["06:30", "11:15 pm"], [6.5, 23.25], "hours"),
        ([0.1, 3.3, 6.28], [0.1, 3.3, 6.28], "radians"),
        ([99, 999, -9999, 999.9, 9.96921e36, 200], [99, nan, nan, nan, nan, 200], "degrees"),
        ([-999, 0.5, 3.1], [nan, 0.5, 3.1], "radians"),
        (["NA", "MM", "", "---", "100"], [nan, nan, nan, nan, 100], "degrees"),
        ([-99, 10, 350], [nan, 10, 350], "degrees"),
        ([-99, -20, 170], [-99, -20, 170], "degrees"),
    ],
)
def test_angles_and_their_units(cells, values, units):
    observations = read(cells)
    assert_allclose(observations.frame["a"], values)
    assert observations.units == units
    assert says(observations, f"in {units}")


@pytest.mark.parametrize(
    "cells",
    [[1.5, 13, 22], [1, 2, 5], [0.1, 0.9], [9, 18, 27, 36], [0.5, 3.1, 99], [1.5] * 20 + [88]],
    ids=["hours", "whole", "turns", "tens of degrees", "99 among radians", "88 among radians"],
)
def test_doubtful_units_are_asked_for(cells):
    with pytest.raises(ReadError, match="units="):
        read(cells)
    assert list(read(cells, units="degrees").frame["a"]) == cells


def test_a_name_gives_the_units():
    assert read({"dir_deg": [1.5, 2.5]}, angle="dir_deg").units == "degrees"


def test_units_that_the_values_contradict_get_a_note():
    assert says(read([1.5, 2.5], units="degrees"), "appear to be radians")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ([10, 200], {"units": "radians"}, "beyond a full turn"),
        ([10, 555], {}, "Row 2.*missing="),
        ([100, np.inf], {}, "finite"),
        (["N", "E"], {"units": "radians"}, "in degrees"),
        (["N", "E"], {"convention": "math"}, "clockwise"),
        (["N", "O"], {}, "English compass point"),
        ([999, nan], {}, "Every value"),
        ([100], {"units": "grads"}, "units= must be"),
        ([100], {"lon": "a"}, "lon= and lat="),
        ([100], {"time": "a"}, "no other role"),
        ({"a": [100, 200], "b": [1.5, 2.5]}, {"angle": ["a", "b"]}, "degrees and radians"),
        ({"a": [100] * 3, "c": ["1", "2", "3x"]}, {"covariates": "c"}, "Row 3"),
    ],
)
def test_a_refusal_names_its_cause(columns, options, message):
    with pytest.raises(ReadError, match=message):
        read(columns, **options)


def test_every_row_is_accounted_for():
    columns = {
        "a": ["100", "100", "VRB", "calm", "555", "50", "60", "70"],
        "t": [1, 1, 2, 3, 4, nan, 6, 7],
        "c": [1, 1, 1, 1, 1, 1, nan, 1],
    }
    observations = read(columns, time="t", covariates="c", missing=["555"])
    reasons = ["repeated row", "variable", "calm", "missing", "no time", "no covariate"]
    assert observations.left_out == dict.fromkeys(reasons, 1)
    assert (observations.n_rows, observations.n_used, observations.n_missing) == (8, 2, 4)
    assert_array_equal(observations.frame["a"], [100, nan, nan, nan, nan, 70])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [90, 0, 225]),
        ({"direction": "from"}, [270, 180, 45]),
        ({"convention": "math"}, [0, 90, 225]),
        ({"units": "radians"}, [0, np.pi / 2, 1.25 * np.pi]),
        ({"calm": "zero"}, [90, 0, 225]),
    ],
)
def test_components_give_a_direction(options, expected):
    observations = read({"u": [2, 0, -1, 0, -9999], "v": [0, 3, -1, 0, 1]}, u="u", v="v", **options)
    assert_allclose(observations.frame["direction"], [*expected, nan, nan], atol=1e-12)
    assert observations.left_out == {"calm": 1, "missing": 1}


ROSE = list(range(10, 361, 10)) * 5


@pytest.mark.parametrize(
    ("columns", "options", "n_calm"),
    [
        ({"a": [0, 0, 360, 90], "wind_speed": [0, 2, 3, 4]}, {}, 1),
        ({"a": [0, 0, 360, 90], "wind_speed": [0, 0, 3, 4]}, {"calm": "none"}, 0),
        ({"a": [0, 50, 360, 90], "f": [0, 0, 3, 4]}, {"speed": "f"}, 2),
        (ROSE + [0] * 30, {}, 30),
        (ROSE + [0] * 5, {}, 0),
        (ROSE + [0] * 5, {"calm": "zero"}, 5),
        ({"a": ROSE + [0] * 30, "speed": 3}, {}, 0),
        ([0] * 100 + [45, 315] * 20 + [360], {}, 0),
    ],
)
def test_calms_are_told_from_north(columns, options, n_calm):
    observations = read(columns, **options)
    assert observations.left_out.get("calm", 0) == observations.n_missing == n_calm
    assert says(observations, 'calm="zero" or "none"') == ("calm" not in options)


def test_other_columns_lose_only_codes_far_from_their_values():
    columns = {
        "a": 100,
        "pressure": [1013, 999, 1005],
        "height": [1, 999, -9999],
        "sex": list("MFM"),
    }
    observations = read(columns, linear="height", covariates=["pressure", "sex"])
    assert list(observations.frame["pressure"]) == [1013, 999, 1005]
    assert_array_equal(observations.frame["height"], [1, nan, nan])
    assert list(observations.frame["sex"]) == ["M", "F", "M"]


def test_order_does_not_depend_on_the_source():
    frame = pd.DataFrame(
        {"g": ["s10", "s2", "s2", "s2"], "x": [0, 1, 1, 0], "y": 0, "a": [40, 90, 70, 50]}
    )
    for rows in (frame, frame[::-1]):
        observations = read_observations(rows, angle="a", group="g", x="x", y="y")
        assert list(observations.frame["a"]) == [50, 70, 90, 40]


def test_groups_without_times_keep_their_order():
    observations = read({"g": [2, 1, 2, 1], "a": [90, 80, 70, 60]}, group="g")
    assert list(observations.frame["a"]) == [80, 60, 90, 70]


@pytest.mark.parametrize("other", ["PIER", "pier.", "ｐｉｅｒ"])
def test_groups_that_look_alike_are_mentioned(other):
    assert says(read({"g": ["pier", other], "a": 100}, group="g"), "were kept apart")


def test_conflicting_rows_are_refused():
    with pytest.raises(ReadError, match=r"(?s)Rows 1 and 3.*group="):
        read({"t": [1, 2, 1], "a": [100, 150, 200]}, time="t")


def test_wide_with_a_series_in_each_row():
    columns = {"id": ["b", "a"], "day7": [3, 4], "day0": [100, nan], "sex": ["f", "m"]}
    observations = read(columns, angle="day*", group="id", covariates="sex", wide=True)
    assert observations.frame.fillna(-1).to_numpy().tolist() == [
        ["a", 0, -1, "m"],
        ["a", 7, 4, "m"],
        ["b", 0, 100, "f"],
        ["b", 7, 3, "f"],
    ]
    assert (observations.n_rows, observations.n_used, observations.angles) == (4, 3, ("angle",))


def test_wide_without_names_numbers_its_series_and_times():
    unnamed = read({"am": [10, 20], "pm": [30, 40]}, angle=["am", "pm"], wide=True)
    assert unnamed.frame.to_numpy().tolist() == [
        ["1", 1, 10],
        ["1", 2, 30],
        ["2", 1, 20],
        ["2", 2, 40],
    ]


def test_wide_with_a_station_in_each_column():
    observations = read(
        {"t": [2, 1], "B": [10, 20], "A": [30, 40]}, angle=["B", "A"], time="t", wide=True
    )
    assert (observations.group, observations.time) == ("series", "t")
    assert observations.frame.to_numpy().tolist() == [
        ["A", 1, 40],
        ["A", 2, 30],
        ["B", 1, 20],
        ["B", 2, 10],
    ]


@pytest.mark.parametrize(
    ("name", "options", "n_rows", "left_out", "units"),
    [
        ("46097.txt", {"angle": "WDIR"}, 6490, {"missing": 20}, "degrees"),
        ("46097h201908qc.txt", {"angle": "WDIR"}, 4464, {}, "degrees"),
        ("46097h201908qc.txt", {"angle": "MWD"}, 4464, {"missing": 3720}, "degrees"),
        (
            "nyc_weather.csv",
            {"angle": "wind_dir", "time": "time_hour", "group": "origin"},
            26115,
            {"missing": 460, "calm": 1256},
            "degrees",
        ),
        ("703165TY.csv", {}, 8760, {"calm": 669}, "degrees"),
        ("s08010.json", {"angle": "d"}, 18890, {}, "degrees"),
        ("col_de_la_roa_wind.csv", {"angle": "x"}, 310, {}, "radians"),
        ("tim8_dihedrals.csv", {"angle": ["phi", "psi"]}, 490, {}, "radians"),
        (
            "adriatic_waves_2010-04-02.csv",
            {"angle": "Dm", "lon": "Lon", "lat": "Lat", "time": ["Date", "hour"]},
            1494 * 24,
            {},
            "degrees",
        ),
    ],
)
def test_real_files_have_the_right_counts_and_units(
    data_dir, name, options, n_rows, left_out, units
):
    observations = read_observations(data_dir / "field" / name, **options)
    assert (observations.n_rows, observations.left_out, observations.units) == (
        n_rows,
        left_out,
        units,
    )
    assert observations.n_missing == observations.frame[observations.angles[0]].isna().sum()
    if observations.time and not observations.group:
        assert observations.frame[observations.time].is_monotonic_increasing
