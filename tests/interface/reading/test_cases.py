"""Simulated files in the layouts of real ones, each with its right answer."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from expectations import expecting
from scipy.stats import circmean

import circopula as cc
from circopula.cli import main
from circopula.reading import ReadError

FILES = Path(__file__).parents[2] / "reference" / "cases"
ROLES = json.loads((FILES.parent / "cases.json").read_text(encoding="utf-8"))
CALMS = {"n_used": 57, "left_out": {"calm": 3}, "direction": "from"}
GAPS = {"n_used": 57, "left_out": {"missing": 3}}
WIND_FIELD = {"n_used": 80, "mean": 221, "direction": "from", "sites": 4, "step": "1h"}
HOURLY = {"step": "1h"}

# Unless its row says otherwise, a file has 60 readings whose mean is 220° ± 5°.
RIGHT = {
    "tens.csv": HOURLY,
    "daily_calms.txt": CALMS | {"step": "1D"},
    "station_hourly.txt": CALMS | HOURLY,
    "reanalysis.nc": WIND_FIELD,
    "reanalysis.nc.gz": WIND_FIELD,
    "two_versions.nc": WIND_FIELD,
    "standing_still.csv": CALMS | {"mean": 40, "direction": "towards"},
    "valid_range.nc": GAPS,
    "default_fill.nc": GAPS,
    "no_leap.nc": {},
    "buoy_drift.txt": HOURLY | {"first": 184},
    "serial_times.csv": HOURLY,
    "monthly.csv": {},
    "merged.xlsx": {"groups": [6] * 10},
    "packed_wind.csv": CALMS | HOURLY,
    "buoy_2000.txt": HOURLY | {"n_used": 57},
    "buoy_profile.txt": HOURLY | {"direction": "towards"},
    "typical_year.csv": HOURLY | {"direction": "from"},
    "building.epw": CALMS | HOURLY,
    "dihedral.xvg": {"mean": 300},
    "radar.ruv": {"sites": 60, "direction": "towards"},
    "table.parquet": HOURLY,
    "records.json": HOURLY,
    "dates.parquet": {"step": "1D"},
    "both_date_lines.nc": {"n_used": 36, "sites": 36, "mean": None},
    "flagged_bad.nc": {"n_used": 40, "left_out": {"flagged bad": 20}, "exactly": [88.1]},
    "movebank_outliers.csv": {"n_used": 45, "left_out": {"flagged bad": 15}, "exactly": [87.2]},
    "speed_says_calm_zero.csv": {"n_used": 48, "left_out": {"calm": 12}, "exactly": [202.7]},
    "speed_named_sp.csv": {"n_used": 35, "left_out": {"calm": 5}, "exactly": [129.9]},
    "no_wave_zero.wls": {"n_used": 23, "mean": 125},
    "torsions_360.csv": {"n_used": 40, "exactly": [360 - 63.6, 360 - 43.4]},
    "ais.csv": {"n_used": 45, "exactly": [119.4]},
    "course_minus_one.csv": {"n_used": 40, "exactly": [97.1]},
    "nsrdb_typical_year.csv": {"n_used": 1460, "mean": None, "step": "6h"},
    "eleventh_field.epw": {"n_used": 24, "mean": None, "time_zone": "-08:00"},
    "om_offset.csv": {"mean": None, "time_zone": "+10:00"},
    "dwd_zero_moving.txt": {"n_used": 24, "mean": None},
    "spaced_dates.csv": HOURLY | {"exactly": [58.1]},
    "year_doy_hhmm.csv": {"mean": None, "step": "10min"},
    "try_stars.dat": {"n_used": 24, "mean": None},
    "rama_no_header.xvg": {"mean": None, "first": -31.19},
    "range_cells.wls": {"n_used": 40, "exactly": [129.1]},
    "isd_lite_full.txt": HOURLY | {"mean": None},
    "era5_no_flags.nc": {"n_used": 20, "mean": 270, "direction": "from", "sites": 4},
    "stacked_velocity.nc": HOURLY | {"mean": 90},
}
REFUSED = {
    "formulas.xlsx": "formula",
    "one_conflict.csv": 'conflicts="first"',
    "depths.nc": "'depth'.*where=\"depth=2\" .*group='depth'",
    "n2k_na.csv": "Line 7.*missing=",
    "hours_past_24.csv": 'units="degrees", "radians" or "hours"',
    "points_0_15.csv": "points16",
    "track.gpx": "GPX",
}


def read(name, **options):
    return cc.read(FILES / name, **ROLES[name] | options)


def fit(name, **options):
    return cc.fit(FILES / name, **ROLES[name] | options)


def measure(observations, fact):
    """Return the value of one of the keys in `RIGHT`. Most are attributes."""
    frame = observations.frame
    if fact == "step":
        (step,) = set(frame[observations.time].drop_duplicates().diff().dropna())
        return step
    if fact == "sites":
        return len(frame[list(observations.coords)].drop_duplicates())
    if fact == "groups":
        return list(frame.groupby(observations.group).size())
    if fact == "first":
        return frame[observations.angles[0]][0]
    return getattr(observations, fact)


@pytest.mark.parametrize("name", RIGHT)
def test_each_file_gives_its_right_answer(name):
    observations = read(name)
    right = {"n_used": 60, "mean": 220, "units": "degrees"} | RIGHT[name]
    means = [circmean(observations.frame[angle].dropna(), 360) for angle in observations.angles]
    rough_mean = right.pop("mean")
    exact_means = right.pop("exactly", None)
    if exact_means:
        assert means == pytest.approx(exact_means, abs=0.051)
    elif rough_mean is not None:
        assert means[0] == pytest.approx(rough_mean, abs=5)
    if "step" in right:
        right["step"] = pd.Timedelta(right["step"])
    assert {fact: measure(observations, fact) for fact in right} == right


def test_no_file_lacks_a_test():
    tested = {*RIGHT, *REFUSED, "axes.csv", "tracks.csv"}
    assert {path.name for path in FILES.iterdir()} == set(ROLES) == tested


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause(name):
    with pytest.raises(ReadError, match=REFUSED[name]):
        read(name)


@pytest.mark.parametrize(
    ("name", "flag"),
    [("one_conflict.csv", "--conflicts=first"), ("depths.nc", "--where=depth=2")],
)
def test_the_flag_that_is_named_leads_to_a_fit(name, flag, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(FILES / name), "--angle=dir", "--time=time", "--json", flag])
    assert json.loads(capsys.readouterr().out)["n_used"] == 60


def test_a_level_is_picked_or_grouped_by():
    grouped = read("depths.nc", group="depth").frame
    assert grouped.groupby("depth").size().to_dict() == {"2": 60, "6": 60, "10": 60}
    picked = read("depths.nc", where={"depth": 6}).frame
    assert list(picked["dir"]) == list(grouped["dir"][grouped["depth"] == "6"])


def test_the_first_of_march_follows_the_last_of_february():
    days = list(read("no_leap.nc").frame["time"].dt.strftime("%F"))
    assert days[days.index("2024-02-28") + 1] == "2024-03-01"


def test_axis_labels_are_names():
    by_label = read("dihedral.xvg", angle="Angle (degrees)", time="Time (ps)").frame
    assert by_label.equals(read("dihedral.xvg").frame)


def test_dates_in_arrow_columns():
    frame = pd.read_parquet(FILES / "dates.parquet", dtype_backend="pyarrow")
    days = cc.read(frame, angle="dir", time="date").frame["date"]
    assert len(days) == 60 and set(days.diff()[1:]) == {pd.Timedelta("1D")}


@pytest.mark.parametrize("name", ["monthly.csv", "serial_times.csv", "no_leap.nc"])
def test_even_times_give_the_fit_of_rows_in_order(name):
    timed = fit(name)
    in_order = cc.fit(read(name).frame["dir"])
    assert timed.estimates == pytest.approx(in_order.estimates)


def test_axes_are_pointed_to_the_axial_marginal():
    with expecting('marginal="axial"'):
        fit("axes.csv")


def test_the_axial_marginal_finds_the_axis():
    axis = fit("axes.csv", marginal="axial").estimates["mu"]
    assert np.mod(axis, 180) == pytest.approx(40, abs=5)


def test_tracks_are_a_series_for_each_animal():
    model = fit("tracks.csv").model
    assert isinstance(model, cc.TimeSeriesModel)
    assert list(model.axes["series"]) == ["a", "b"]


def test_hours_past_24_are_read_once_the_units_are_given():
    hours = read("hours_past_24.csv", units="hours").frame["L5TIME_num"]
    assert circmean(hours, 24) == pytest.approx(2.96, abs=0.005)


def test_numbered_compass_points_are_read_once_the_units_are_given():
    assert list(read("points_0_15.csv", units="points16").frame["wind_dir"][:2]) == [337.5, 315]


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("flagged_bad.nc", {"flagged": "keep"}),
        ("movebank_outliers.csv", {"flagged": "keep"}),
        ("speed_says_calm_zero.csv", {"calm": "none"}),
        ("ais.csv", {"missing": "none"}),
    ],
)
def test_a_flag_keeps_what_was_left_out(name, flag):
    assert read(name, **flag).n_used == 60


def test_components_along_a_dimension_can_be_named():
    usual = read("stacked_velocity.nc").frame["direction"]
    swapped = read("stacked_velocity.nc", u="vel[dir=N]", v="vel[E]").frame["direction"]
    np.testing.assert_allclose(swapped, (90 - usual) % 360)


def test_outliers_are_no_part_of_a_track():
    positions = {"lon": "location-long", "lat": "location-lat", "time": "timestamp"}
    observations = cc.read(FILES / "movebank_outliers.csv", track="heading", **positions)
    assert observations.n_used == 30
