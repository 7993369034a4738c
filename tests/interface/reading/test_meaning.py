"""What names, units and neighbouring columns say of the angles."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose

from circopula.reading import ReadError, read_observations

DEGREES = np.array([10.0, 90, 180, 220, 350])
PER_DEGREE = {
    0.1: [
        "Wind Dir (10s deg)",
        "dir (10's Deg)",
        "Dir [tens of degrees]",
        "dir_10s_deg",
        "Dir (10°)",
        "dir_10deg",
        "dir (deg/10)",
        "dir (x10 deg)",
        "Dir. du vent (10s deg)",
        "dir (dizaines de degrés)",
    ],
    10: ["dir (0.1 deg)", "dir (0,1°)", "dir [deg*10]", "dir_deg_x10", "dir (tenths of a degree)"],
    100: ["yaw_cdeg", "dir (0.01°)", "dir [centidegrees]", "dir (deg×100)"],
    400 / 360: ["bearing (gon)", "bearing [gradians]", "bearing_gon"],
    1 / 360: ["phase (turns)", "phase [cycles]"],
    1 / 180: ["phase (π rad)", "phase (rad/pi)"],
    1000 * np.pi / 180: ["tilt (mrad)"],
    60: ["angle (arcmin)"],
    1: ["dir (deg)", "dir10 (°)", "dir 10 m (deg)", "dir_10_deg", "Richtung (Grad)", "dir (mean)"],
}


def read(columns, **options):
    if "u" not in options:
        options.setdefault("angle", next(iter(columns)))
    return read_observations(pd.DataFrame(columns), **options)


def angles(observations):
    return observations.frame[observations.angles[0]]


@pytest.mark.parametrize(
    ("name", "scale"), [(name, scale) for scale, names in PER_DEGREE.items() for name in names]
)
@pytest.mark.parametrize("units", [None, "degrees"])
def test_a_unit_in_the_name_is_honoured(name, scale, units):
    observations = read({name: DEGREES * scale}, units=units)
    assert_allclose(angles(observations), DEGREES)
    assert observations.units == "degrees"


def test_a_unit_in_a_row_of_its_own(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("n,dir\n(-),(10s deg)\n1,18\n2,22\n3,36\n", encoding="utf-8")
    assert list(angles(read_observations(path, angle="dir"))) == [180, 220, 360]


@pytest.mark.parametrize(
    "name",
    [
        "dir (mils)",
        "dir (grad)",
        "dir (16 points)",
        "dir (10s deg)",
        "dir (deg x10)",
        "turn (deg/s)",
        "air (°C)",
        "wind (m/s)",
        "rh (%)",
        "peak (minutes)",
    ],
)
def test_other_units_are_refused_until_the_flag_overrules_them(name):
    with pytest.raises(ReadError, match=r"is said to be in.*units="):
        read({name: DEGREES})
    assert_allclose(angles(read({name: DEGREES}, units="degrees")), DEGREES)


@pytest.mark.parametrize(
    ("name", "values"),
    [("dir (0.1°)", DEGREES + 0.5), ("dir (10°)", DEGREES), ("Heading (M)", DEGREES)],
)
def test_a_resolution_is_no_scale_and_magnetic_is_no_length(name, values):
    assert_allclose(angles(read({name: values})), values)


def test_an_unknown_unit_is_mentioned():
    assert any("'bam'" in note for note in read({"dir (BAM)": DEGREES}).assumptions)


def test_codes_lie_beyond_a_turn_of_the_stored_unit():
    assert_allclose(angles(read({"d (10s deg)": [18, 99, 36]})), [180, nan, 360])
    assert_allclose(angles(read({"d (0.1 deg)": [999, 9999, 3000]})), [99.9, nan, 300])


@pytest.mark.parametrize(("units", "scale"), [("tens", 0.1), ("tenths", 10)])
def test_unnamed_scales_have_a_flag(units, scale):
    with pytest.raises(ReadError, match=f"units=.*{units}"):
        read({"d": DEGREES * scale})
    assert_allclose(angles(read({"d": DEGREES * scale}, units=units)), DEGREES)


def test_components_are_brought_to_one_unit():
    observations = read({"u (m/s)": [1.0], "v (cm/s)": [100.0]}, u="u", v="v")
    assert_allclose(angles(observations), 45)


def test_a_longitude_in_radians_becomes_degrees():
    observations = read({"d": [100], "lon (rad)": [np.pi / 2], "lat": [0.5]}, lon="lon", lat="lat")
    assert list(observations.frame.iloc[0, :2]) == [90, 0.5]


def test_a_name_may_state_the_convention():
    assert read({"dir (deg CCW from east)": DEGREES}).convention == "math"
    assert read({"dir (rad clockwise from north)": [0.5, 3.1]}).convention == "compass"


DIRECTIONS = [200, 0, 210, 0, 220, 230, 0, 240]
SPEEDS = [1.5, 0, 2.5, 0, 3.5, 4.5, 0, 5.5]


@pytest.mark.parametrize(
    "speed",
    ["F", "FH", "WS10m", "Vitesse du vent", "Windgeschwindigkeit", "风速", "vv (kt)", "tuuli"],
)
def test_calms_are_found_whatever_the_speed_is_called(speed):
    columns = {"d": DIRECTIONS, "flag": "A", "n": 1, "m": 2, speed: SPEEDS}
    assert read(columns).left_out == {"calm": 3}


@pytest.mark.parametrize(
    "columns",
    [
        {"d": DIRECTIONS, "rain": [0, 0, 0, 0, 0, 0.5, 0, 0]},
        {"d": DIRECTIONS, "temperature": [-1.5, 0, 2.5, 0, 3.5, 4.5, 0, 5.5]},
        {"d": DIRECTIONS, "step": SPEEDS},
        {"wind_dir": DEGREES, "wind_speed": 0},
        {"d": DIRECTIONS, "other_dir": DIRECTIONS},
        {"wave_dir": DIRECTIONS, "wind_speed": SPEEDS},
        {"heading": [d or 250 for d in DIRECTIONS], "speed": SPEEDS},
    ],
    ids=" ".join,
)
def test_other_zeros_are_no_calms(columns):
    assert read(columns).left_out == {}


@pytest.mark.parametrize(
    ("angle", "speed"), [("wind_dir", "wind_speed"), ("WD10m", "WS10m"), ("DIR01", "SPD01")]
)
def test_a_vane_at_rest_has_no_direction(angle, speed):
    columns = {angle: [d or 360 for d in DIRECTIONS], speed: SPEEDS, "WS80m": [0, *[9] * 7]}
    assert read(columns).left_out == {"calm": 3}
    assert read(columns, calm="none").left_out == {}


@given(st.integers(-12, 12))
def test_standing_still_does_not_depend_on_the_unit(power):
    velocities = np.array([[1, 1], [1e-16, -1e-16], [1e-3, 0], [0, 2]]) * 10.0**power
    observations = read(dict(zip("uv", velocities.T, strict=True)), u="u", v="v")
    assert_allclose(angles(observations), [45, nan, 90, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("u", "v", "direction"),
    [
        ("u10", "v10", "from"),
        ("U50M", "V50M", "from"),
        ("uas", "vas", "from"),
        ("UGRD_10m", "VGRD_10m", "from"),
        ("uwnd", "vwnd", "from"),
        ("eastward_wind", "northward_wind", "from"),
        ("uo", "vo", "towards"),
        ("u", "v", "towards"),
    ],
)
def test_wind_from_components(u, v, direction):
    observations = read({u: [1.0], v: [0.0]}, u=u, v=v)
    assert observations.direction == direction
    assert angles(observations)[0] == (270 if direction == "from" else 90)
    assert any("180° off" in note for note in observations.assumptions) == (direction == "towards")


@pytest.mark.parametrize(
    ("name", "direction", "quantity"),
    [
        ("wind_to_direction", "towards", "wind"),
        ("Wave direction (towards)", "towards", "waves"),
        ("current_dir_from", "from", "current"),
        ("current dir (degrees from north)", "towards", "current"),
        ("Wind dir (relative to north)", "from", "wind"),
        ("drct", "from", "wind"),
        ("風向", "from", "wind"),
        ("winding", "towards", None),
    ],
)
def test_from_or_towards_by_name(name, direction, quantity):
    observations = read({name: DEGREES})
    assert (observations.direction, observations.quantity) == (direction, quantity)


@pytest.mark.parametrize(
    ("name", "options", "described"),
    [
        ("from_direction (clockwise from north)", {}, True),
        ("from_direction (clockwise from north)", {"units": "degrees"}, False),
        ("dir (clockwise from north)", {}, False),
        ("from_direction", {}, False),
    ],
)
def test_the_reader_records_whether_its_notes_describe_the_angles(name, options, described):
    assert read({name: DEGREES}, **options)._assumptions_describe_angles == described
