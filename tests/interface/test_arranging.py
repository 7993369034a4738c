"""Which model a table's shape calls for, on simulated tracks and stations."""

import numpy as np
import pandas as pd
import pytest

import circopula as cc
from circopula.arranging import arrange

COLUMNS = {"angle": "heading", "time": "time", "lon": "lon", "lat": "lat", "units": "degrees"}


def table(places):
    """Three labels, each with the (time, coordinate) places that are given for it."""
    times = pd.date_range("2024-03-01", periods=places.shape[1], freq="h")
    index = pd.MultiIndex.from_product([list("abc"), times], names=["label", "time"])
    frame = pd.DataFrame(places.reshape(-1, 2), index, ["lon", "lat"]).reset_index()
    return frame.assign(heading=np.random.default_rng(1).uniform(1, 359, len(frame)))


def arranged(frame, **options):
    kind, arguments, _ = arrange(cc.read(frame, **COLUMNS, **options), None, [])
    return kind, arguments["angles"]


def test_tracks_are_a_series_for_each_animal():
    tracks = table(40 + 0.01 * np.random.default_rng(0).normal(1, size=(3, 20, 2)).cumsum(axis=1))
    kind, angles = arranged(tracks, group="label")
    assert kind is cc.TimeSeriesModel
    np.testing.assert_array_equal(angles, tracks["heading"].to_numpy().reshape(3, 20))
    assert arranged(tracks[:20])[0] is cc.TimeSeriesModel


def test_a_survey_of_scattered_sites_is_no_track():
    survey = table(np.random.default_rng(0).uniform(30, 50, (3, 20, 2)))[:20]
    assert arranged(survey)[0] is cc.SpaceTimeModel


@pytest.mark.parametrize("group", [None, "label"])
def test_stations_are_the_sites_of_one_network_with_or_without_their_names(group):
    stations = table(np.array([[10.0, 50], [10, 51], [11, 50]])[:, None].repeat(8, axis=1))
    kind, angles = arranged(stations, group=group)
    assert kind is cc.SpaceTimeModel and angles.dims == ("time", "site")
    assert list(angles["site"]) == (list("abc") if group else [0, 1, 2])
    np.testing.assert_array_equal(angles.T, stations["heading"].to_numpy().reshape(3, 8))


def network_with_conflicts(count):
    stations = table(np.array([[10.0, 50], [10, 51], [11, 50]])[:, None].repeat(80, axis=1))
    return pd.concat([stations, stations[:count].assign(heading=5.0)])


def test_a_networks_rare_conflicts_are_left_out():
    observations = cc.read(network_with_conflicts(1), **COLUMNS)
    assert observations.left_out == {"conflicting report": 2} and observations.n_used == 239


def test_a_networks_frequent_conflicts_are_refused():
    with pytest.raises(ValueError, match="different values"):
        cc.read(network_with_conflicts(9), **COLUMNS)
