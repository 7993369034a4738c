"""Angles, steps and speeds from positions."""

import numpy as np
import pandas as pd
import pytest

import circopula as cc
from circopula.reading import ReadError

NAN = np.nan
SQUARE = pd.DataFrame({"x": [0, 0, 3, 3, 3, 0], "y": [0, 4, 4, 4, 0, 0]})
PLANE = {"x": "x", "y": "y"}


def test_headings_are_clockwise_from_north_and_a_halt_has_none():
    track = cc.read(SQUARE, track="heading", **PLANE)
    np.testing.assert_allclose(track.frame["heading"], [0, 90, NAN, 180, 270, NAN])
    np.testing.assert_allclose(track.frame["step"], [4, 3, 0, 4, 3, NAN])
    assert track.left_out == {"no movement": 1, "no step": 1}
    assert track.n_used == 4


@pytest.mark.parametrize(("convention", "right"), [("compass", 90), ("math", -90)])
def test_turns_have_the_sense_of_the_convention(convention, right):
    track = cc.read(SQUARE, track="turn", convention=convention, **PLANE)
    np.testing.assert_allclose(track.frame["turn"], [NAN, right, NAN, NAN, right, NAN])


def test_no_step_crosses_a_gap_a_lost_fix_or_two_animals():
    hours = pd.to_datetime("2024") + pd.to_timedelta([0, 1, 2, 7, 8, 9, 10, 0, 1], "h")
    table = pd.DataFrame({"t": hours, "id": list("aaaaaaabb"), "x": 1800.0 * np.arange(9), "y": 0})
    table.loc[5, "x"] = NAN
    track = cc.read(table[::-1], track="heading", time="t", group="id", **PLANE)
    np.testing.assert_allclose(track.frame["speed"], [0.5, 0.5, NAN, 0.5, NAN, NAN, NAN, 0.5, NAN])


def test_longitudes_and_latitudes_lie_on_the_ellipsoid():
    """A degree of the equator is 111,319.49 m, and the meridian's first is 110,574.39 m."""
    table = pd.DataFrame({"lon": [179.5, -179.5, -179.5], "lat": [0, 0, 1]})
    frame = cc.read(table, track="heading", lon="lon", lat="lat").frame
    np.testing.assert_allclose(frame["step"][:2], [111_319.49, 110_574.39], atol=0.01)
    np.testing.assert_allclose(frame["heading"][:2], [90, 0], atol=1e-9)


def test_a_geodesic_does_not_turn_though_its_heading_does():
    table = pd.DataFrame(
        {"lon": [-30, 0, 30], "lat": np.degrees(np.arctan([0.75**0.5, 1, 0.75**0.5]))}
    )
    turns = cc.read(table, track="turn", lon="lon", lat="lat").frame["turn"]
    assert abs(turns[1]) < 0.1


def test_steps_are_fitted_with_their_turns():
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.weibull(2, 400) * np.exp(1j * np.cumsum(rng.vonmises(0.3, 4, 400))))
    table = pd.DataFrame({"x": path.real, "y": path.imag})
    fit = cc.fit(table, track="turn", linear="step", convention="math", **PLANE)
    assert fit.estimates["mu"][0] == pytest.approx(np.degrees(0.3), abs=4)
    assert fit.estimates["shape"][0] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "needs x= and y="), (PLANE | {"angle": "x"}, "leave out angle=")],
)
def test_a_track_needs_positions_and_no_angle(options, message):
    with pytest.raises(ReadError, match=message):
        cc.read(SQUARE, track="turn", **options)
