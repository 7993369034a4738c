"""Simulated files in the layouts of real ones, each with its right answer."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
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
}
REFUSED = {
    "formulas.xlsx": "formula",
    "one_conflict.csv": "--conflicts first",
    "depths.nc": "'depth'.*--where depth=2 .*--group depth",
}


def read(name, **options):
    return cc.read(FILES / name, **ROLES[name] | options)


def fit(name, **options):
    return cc.fit(FILES / name, **ROLES[name] | options)


@pytest.mark.parametrize("name", RIGHT)
def test_each_file_gives_its_right_answer(name):
    found = read(name)
    frame, right = found.frame, {"n_used": 60, "mean": 220, "units": "degrees"} | RIGHT[name]
    angles = frame[found.angles[0]]
    if (mean := right.pop("mean")) is not None:
        assert circmean(angles.dropna(), 360) == pytest.approx(mean, abs=5)
    measures = {
        "step": lambda: set(frame[found.time].drop_duplicates().diff().dropna()),
        "sites": lambda: len(frame[list(found.coords)].drop_duplicates()),
        "groups": lambda: list(frame.groupby(found.group).size()),
        "first": lambda: angles[0],
    }
    if "step" in right:
        right["step"] = {pd.Timedelta(right["step"])}
    assert {k: measures[k]() if k in measures else getattr(found, k) for k in right} == right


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
    timed, in_order = fit(name), cc.fit(read(name).frame["dir"])
    assert timed.estimates == pytest.approx(in_order.estimates)


def test_axes_are_pointed_to_the_axial_marginal():
    with pytest.warns(UserWarning, match='marginal="axial"'):
        fit("axes.csv")
    axis = fit("axes.csv", marginal="axial").estimates["mu"]
    assert np.mod(axis, 180) == pytest.approx(40, abs=5)


def test_tracks_are_a_series_for_each_animal():
    model = fit("tracks.csv").model
    assert isinstance(model, cc.TimeSeriesModel)
    assert list(model.axes["series"]) == ["a", "b"]
