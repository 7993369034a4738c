"""Codes that hide among angles, and readings that a file flags."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import circopula as cc

REAL = {
    "46097.txt": {"angle": ["WDIR", "MWD"]},
    "46097h201908qc.txt": {"angle": ["WDIR", "MWD"]},
    "703165TY.csv": {},
    "SFC_obs.csv": {"angle": "drct"},
    "adriatic_waves_2010-04-02.csv": {"angle": "Dm"},
    "col_de_la_roa_wind.csv": {"angle": "x"},
    "s08010.json": {"angle": "d"},
    "mast.csv": {"angle": "dir*"},
    "maze_errors.csv": {"angle": "Error"},
    "nyc_weather.csv": {"angle": "wind_dir"},
    "pigeons.csv": {"angle": "bearing"},
    "tim8_dihedrals.csv": {"angle": ["phi", "psi"]},
}


def speaks_of_a_code(source, **options):
    return any("stands apart" in note for note in cc.read(source, **options).assumptions)


def rounded_sample(rng):
    """Draw degrees in (−180, 180], in [0, 360) or in (0, 360], rounded to some step."""
    step = rng.choice([0.1, 1, 5, 10, 22.5, 45])
    size = int(10 ** rng.uniform(1.2, 3.5))
    mean = rng.choice([0, rng.uniform(0, 7)])
    kappa = 10 ** rng.uniform(-1, 2.5)
    angles = np.rint(np.degrees(rng.vonmises(mean, kappa, size)) / step) * step
    return rng.choice([angles, angles % 360, 360 - -angles % 360])


def test_rounded_von_mises_angles_show_no_code():
    rng = np.random.default_rng(24)
    alarms = sum(speaks_of_a_code(rounded_sample(rng), units="degrees") for _ in range(1000))
    assert alarms <= 10


def test_real_files_show_no_code(data_dir):
    sources = {data_dir / "field" / name: options for name, options in REAL.items()}
    for folder in ("series", "vectors"):
        sources |= {path: {"angle": "direction"} for path in (data_dir / folder).glob("*.csv")}
    for path in (data_dir / "splits").glob("*.csv"):
        sources[path] = {"angle": "direction" if "stations" in path.name else "angle_rad"}
    alarms = [path.name for path, options in sources.items() if speaks_of_a_code(path, **options)]
    assert alarms == []


@pytest.mark.parametrize("code", [360, -1, 511, -5])
@pytest.mark.parametrize("kappa", [0, 8])
def test_a_code_at_an_end_of_the_scale_is_left_out(code, kappa):
    angles = np.degrees(np.random.default_rng(0).vonmises(2, kappa, 300)).round(1) % 360
    angles[::10] = code
    assert cc.read(angles).left_out == {"missing": 30}


def test_one_undefined_torsion_is_left_out():
    phi = np.append(360, np.random.default_rng(1).normal(-65, 30, 50).round(1))
    assert cc.read(phi).n_used == 50


def test_a_stuck_vane_is_named_and_kept():
    angles = np.degrees(np.random.default_rng(2).vonmises(1, 3, 200)).round() % 360
    angles[50:80] = 237
    observations = cc.read(angles)
    assert observations.n_used == 200
    assert "237 in 'angle' (30 rows) stands apart" in observations.assumptions[1]


@pytest.mark.parametrize(
    ("attributes", "flags"),
    [
        ({"flag_values": [1, 3, 4], "flag_meanings": "PASS SUSPECT FAIL"}, [4, 3, 1, 1]),
        ({"flag_values": "0, 7", "flag_meanings": "good data, bad data"}, [7, 0, 0, 0]),
        ({"flag_masks": [1, 2], "flag_meanings": "rain_detected bad_tilt"}, [3, 1, 0, np.nan]),
    ],
)
def test_flags_hold_for_a_component_however_they_are_written(attributes, flags):
    east = xr.Variable("time", [9.0, 1, 1, 1], {"ancillary_variables": "error quality"})
    variables = {"u": east, "v": ("time", np.zeros(4)), "quality": ("time", flags, attributes)}
    data = xr.Dataset(variables, {"time": pd.date_range("2024", periods=4)})
    assert cc.read(data, u="u", v="v").left_out == {"flagged bad": 1}
