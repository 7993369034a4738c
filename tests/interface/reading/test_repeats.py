"""Rows that share a time or a place. Each refusal's own advice is followed."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from circopula.reading import ReadError, read_observations

LOGGER = pd.DataFrame({"t": [1, 2, 3, 4, 2, 5, 6], "a": [100, 150, 120, 130, 110, 140, 160]})
PROFILE = pd.DataFrame(
    {"t": np.repeat(np.arange(8), 2), "bin depth": [2.5, 10] * 8, "a": np.arange(100, 116)}
)


def advice(source, **options):
    """Return each keyword that the refusal offers, with its value."""
    with pytest.raises(ReadError) as caught:
        read_observations(source, **options)
    flags = re.findall(r"""(where|group)=('[^']*'|"[^"]*")""", str(caught.value))
    return [{flag: shlex.split(value)[0]} for flag, value in flags]


@pytest.mark.parametrize(("conflicts", "kept"), [("first", [150]), ("last", [110]), ("drop", [])])
def test_a_conflict_is_settled_in_the_order_of_the_source(conflicts, kept):
    with pytest.raises(ReadError, match=f"(?s)Rows 2 and 5.*conflicts=.*{conflicts}"):
        read_observations(LOGGER, angle="a", time="t")
    observations = read_observations(LOGGER, angle="a", time="t", conflicts=conflicts)
    assert list(observations.frame["a"]) == [100, *kept, 120, 130, 140, 160]
    assert observations.left_out == {"conflicting report": 2 - len(kept)}


@given(
    st.lists(st.tuples(st.integers(0, 4), st.sampled_from([100, 200, np.nan])), min_size=1),
    st.sampled_from(["first", "last", "drop"]),
)
def test_settling_against_a_plain_loop(rows, conflicts):
    rows = [*rows, (9, 300)]
    reports = {}
    for time, angle in rows:
        if not np.isnan(angle):
            reports.setdefault(time, []).append(angle)
    right = {
        time: angles[-1 if conflicts == "last" else 0]
        for time, angles in reports.items()
        if conflicts != "drop" or len(set(angles)) == 1
    }
    frame = pd.DataFrame(rows, columns=["t", "a"])
    observations = read_observations(frame, angle="a", time="t", conflicts=conflicts)
    assert dict(observations.frame.dropna().to_numpy()) == right
    assert observations.frame["t"].is_unique
    assert observations.n_used == len(right)


def test_a_blank_contradicts_nothing():
    observations = read_observations(
        pd.DataFrame({"t": [1, 1, 2], "a": [np.nan, 100, 200]}), angle="a", time="t"
    )
    assert (list(observations.frame["a"]), observations.left_out) == (
        [100, 200],
        {"repeated row": 1},
    )


def test_the_column_that_tells_rows_apart_is_named():
    pick, group = advice(PROFILE, angle="a", time="t")
    picked = read_observations(PROFILE, angle="a", time="t", **pick)
    assert list(picked.frame["a"]) == list(range(100, 116, 2))
    assert read_observations(PROFILE, angle="a", time="t", **group).n_used == 16


def test_levels_of_a_field_are_not_pooled():
    field = xr.DataArray(
        np.arange(100.0, 108).reshape(2, 2, 2),
        {"depth": np.float32([0.494025, 5.1]), "lat": [1, 2], "lon": [3, 4]},
        name="a",
    )
    pick, group = advice(field, lon="lon", lat="lat")
    picked = read_observations(field, lon="lon", lat="lat", **pick)
    assert sorted(picked.frame["a"]) == [100, 101, 102, 103]
    assert read_observations(field, lon="lon", lat="lat", **group).n_used == 8


@pytest.mark.parametrize(
    ("where", "message"),
    [("bin depth=3", "never '3'.*'2.5', '10'"), ("bin depth", "like depth=10"), ("z=1", "'z'")],
)
def test_a_wrong_pick_is_refused(where, message):
    with pytest.raises(ReadError, match=message):
        read_observations(PROFILE, angle="a", where=where)


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("times", [[], ["t"]])
def test_a_global_grid_holds_each_place_once(west, times):
    lon, lat = map(np.ravel, np.meshgrid(np.arange(west, west + 361, 90), [-90, 0, 45, 90]))
    grid = pd.DataFrame({"lon": lon, "lat": lat, "t": 1, "a": 200 + 50 * np.sin(np.radians(lon))})
    observations = read_observations(grid, angle="a", lon="lon", lat="lat", time=times)
    assert (observations.n_used, observations.left_out) == (8, {"no site": 10, "repeated row": 2})
