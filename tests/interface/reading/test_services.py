"""The text formats of weather services and instruments. All files here are simulated."""

import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from circopula.reading import ReadError, limits, read, read_table

nan = np.nan
HOUR = pd.Timedelta(hours=1)


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def text(*lines):
    return "\n".join(lines) + "\n"


def angles(observations):
    return observations.frame[observations.angles[0]].to_numpy()


def times(observations):
    return list(observations.frame[observations.time].dt.strftime("%F %R"))


def noted(observations, words):
    return any(words in sentence for sentence in observations.assumptions)


def epw(rows, per_hour=1, zone="-9.0"):
    """Rows of (year, month, day, hour, minute, direction, speed)."""
    return text(
        f"LOCATION,Ödland,-,XXX,simulated,000000,10.0,10.0,{zone},5.0",
        "DESIGN CONDITIONS,0",
        "COMMENTS 1,simulated, with a comma",
        f"DATA PERIODS,1,{per_hour},Data,Sunday, 1/ 1,12/31",
        *(
            ",".join(map(str, [*row[:5], "?9", 99.9, *[1] * 13, *row[5:], *[5] * 13]))
            for row in rows
        ),
    )


def tmy3(rows):
    return text(
        '000000,"NOWHERE, EAST",XX,5.5,10.0,10.0,7',
        "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),Wdir (degrees),Wspd (m/s),Wspd source",
        *(f"{m:02}/{d:02}/{y},{h:02}:00,0,{wd},{ws},E" for y, m, d, h, _, wd, ws in rows),
    )


def pvgis(rows):
    return text(
        "Latitude (decimal degrees): 10.000",
        "month,year",
        *(f"{month},2010" for month in range(1, 13)),
        "time(UTC),G(h),WS10m,WD10m",
        *(f"{y}{m:02}{d:02}:{h - 1:02}00,0.0,{ws},{wd}" for y, m, d, h, _, wd, ws in rows),
        "",
        "WD10m: simulated, in degrees (0 = N, 90 = E)",
        "Simulated, 2001-2020",
    )


def isd(*reports):
    return text(
        '"STATION","DATE","REPORT_TYPE","WND","TMP"',
        *(f'"1","2024-03-01T{at}:00","{kind}","{wind}","-0012,1"' for at, kind, wind in reports),
    )


def raw_isd(clock, wind):
    start = f"00009999991234520240301{clock}4+10000-020500FM-15+0005XXXX V020"
    return f"{start}{wind}220001CN0160931N1-00121+99999101325"


WINDS = [(2024, 3, 1, 1, 60, 200, 3.5), (2024, 3, 1, 2, 60, 0, 0.0), (2024, 3, 1, 3, 60, 99, 2.5)]
RADAR = text(
    "%CTF: 1.00",
    '%FileType: LLUV rdls "RadialMap"',
    "%TimeStamp: 2024 03 01  06 00 00",
    '%TimeZone: "XST" -3.500 0',
    "%TableType: LLUV RDL9",
    "%TableColumnTypes: LOND LATD VELU VELV VFLG VELO HEAD ",
    "%TableRows: 4",
    "%TableStart:",
    "%%  Longitude  Latitude",
    "  -60.100  30.100   -3.000  -3.000    0    4.243   225.0",
    "  -60.200  30.100    0.000   2.000    2   -2.000   180.0",
    "  -60.300  30.100    1.000   0.000  130   -1.000   270.0",
    "  -60.400  30.100  999.000 999.000    0  999.000  1080.0",
    "%TableEnd:",
    "%TableColumnTypes: TIME AMP1",
    "%TableStart: 2",
    "%  -1800  0.5",
    "%TableEnd: 2",
    "%End:",
)
XVG = ("# simulated", '@    title "Angles"', '@    xaxis  label "Time (ps)"', "@TYPE xy")
DEGREES = '@    yaxis  label "Angle (degrees)"'
BUOY = ("#YY  MM DD hh mm WDIR WSPD WVHT MWD", "#yr  mo dy hr mn degT m/s     m degT")
# Each with the directions that it holds, when no column is named.
SAMPLES = {
    "epw": (epw(WINDS), [200, nan, 99]),
    "tmy3": (tmy3(WINDS), [200, nan, 99]),
    "pvgis": (pvgis(WINDS), [200, nan, 99]),
    "isd": (
        isd(("01:00", "FM-15", "200,1,N,0035,1"), ("02:00", "FM-15", "999,9,C,0000,1")),
        [200, nan],
    ),
    "raw isd": (text(raw_isd("0100", "2001N00351"), raw_isd("0200", "9999C00001")), [200, nan]),
    "isd lite": (
        text(
            "2024 03 01 01   -12 -9999 10132   200    35     0 -9999 -9999",
            "2024 03 01 02   -12 -9999 10132     0     0     0    -1 -9999",
        ),
        [200, nan],
    ),
    "ndbc": (
        text(*BUOY, "2024 03 01 02 00   0  0.0  1.2 100", "2024 03 01 01 00 200  3.5   MM  MM"),
        [200, nan],
    ),
    "ndbc profile": (
        text(
            "#YY  MM DD hh mm DEP01 DIR01 SPD01 DEP02 DIR02 SPD02",
            "2024 03 01 01 00     2   200    99     4   210     5",
            "2024 03 01 02 00     2    99     7",
        ),
        [200, 99],
    ),
    "codar": (RADAR, [nan, nan, 0, 225]),
    "xvg": (text(*XVG, DEGREES, "  0.000  -60.500", "  2.000    5.250"), [-60.5, 5.25]),
    "knmi": (
        text(
            "SOURCE: simulated, like this legend",
            "DD = direction (360=north, 90=east, 0=calm, 990=variable)",
            "",
            "# STN,YYYYMMDD,   HH,   DD,   FH,   FF,    T",
            "",
            "  999,20240301,   22,  200,    0,   30,     ",
            "  999,20240301,   23,    0,   10,    0,   15",
            "  999,20240301,   24,  990,   10,   10,   15",
            "  999,20240302,    1,  360,   10,   10,   15",
        ),
        [200, nan, nan, 360],
    ),
    "dwd": (
        text(
            "STATIONS_ID;MESS_DATUM;QN_3;   F;   D;eor",
            "          1;2024030101;   10;   3.5; 200;eor",
            "          1;2024030102;   10;   0.4;   0;eor",
            "          1;2024030103;   10;-999; 990;eor",
            "          1;2024030104;   10;   1.0;-999;eor",
        ),
        [200, nan, nan, nan],
    ),
}
SPELLINGS = {
    "plain": str.encode,
    "windows": lambda saved: saved.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda saved: saved.replace("\n", "\r\n").encode("utf-16"),
    "latin-1": lambda saved: saved.encode("latin-1"),
    "gzip": lambda saved: gzip.compress(saved.encode()),
    "padded": lambda saved: saved.replace("\n", ";;\n" if ";" in saved else ",,\n").encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("name", SAMPLES)
def test_no_flags_are_needed_however_the_file_was_saved(save, name, spelling):
    content, expected = SAMPLES[name]
    observations = read(save(SPELLINGS[spelling](content)))
    assert_allclose(angles(observations), expected)
    assert observations.units == "degrees"
    assert (observations.time is None) == (name == "codar")
    if name == "xvg":
        assert (observations.quantity, observations.convention) == (None, "math")
    elif name in ("codar", "ndbc profile"):
        assert (observations.quantity, observations.direction) == ("current", "towards")
    else:
        assert (observations.quantity, observations.direction) == ("wind", "from")


@pytest.mark.parametrize("name", ["codar", "xvg"])
def test_a_header_split_into_cells_is_refused(save, name):
    saved = io.StringIO()
    csv.writer(saved).writerows(map(str.split, SAMPLES[name][0].splitlines()))
    with pytest.raises(ReadError, match="spreadsheet has split"):
        read(save(saved.getvalue()))


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_only_read_errors(save, name):
    rng, content, n_refused = random.Random(1), SAMPLES[name][0], 0
    for _ in range(15):
        start = rng.randrange(len(content))
        insert = rng.choice(["", "\n", " ", ",", '"', "x", "-", "9" * 30, "&\n"])
        try:
            read(save(content[:start] + insert + content[start + rng.choice([0, 1, 9, 999]) :]))
        except ReadError as error:
            assert str(error).count("\n") <= 1
            n_refused += 1
    assert n_refused


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS", "MAX_LINE_LENGTH"])
@pytest.mark.parametrize("name", sorted(SAMPLES.keys() - {"isd", "dwd"}))
def test_limits_apply_to_every_layout(save, monkeypatch, name, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(ReadError, match="over the limit of 1 "):
        read(save(SAMPLES[name][0]))


@pytest.mark.parametrize(
    ("name", "end"), [("epw", ",9"), ("tmy3", ",9"), ("knmi", ",  36"), ("ndbc", " 20")]
)
def test_a_line_that_ends_within_a_direction_is_skipped(save, name, end):
    content, whole = SAMPLES[name]
    observations = read(save(content[: content.rindex(end) + len(end)]), calm="none")
    assert observations.n_rows == len(whole) - 1
    assert noted(observations, "in the middle of which the file ends")


def test_a_last_line_shorter_than_all_the_others_is_skipped(save):
    content = text(*XVG, DEGREES, *(f"{time:8.3f} -160.500" for time in range(12)))
    assert_array_equal(angles(read(save(content[:-6]))), [-160.5] * 11)


def test_a_last_line_that_may_be_cut_short_gets_a_note(save):
    assert noted(read(save(SAMPLES["xvg"][0][:-3])), "may be cut short")


def test_a_dwd_row_without_its_end_mark_is_skipped(save):
    assert read(save(SAMPLES["dwd"][0] + "1;2024030105;10;2.0; 26")).n_rows == 4


def hours_of(years, february=28):
    days = pd.date_range("2000-01-01", "2000-12-31")
    days = days[(days.month != 2) | (days.day <= february)]
    return [
        (years[day.month - 1], day.month, day.day, hour, 0, 1 + (24 * i + hour) % 359, 2)
        for i, day in enumerate(days)
        for hour in range(1, 25)
    ]


YEARS = [2005, 1996, 2004, 1991, 1991, 1999, 2000, 2003, 1992, 1998, 2005, 1993]


@pytest.mark.parametrize(
    ("write", "named", "february", "first"),
    [
        (epw, None, 28, "2001-01-01 01:00"),
        (epw, ["year", "month", "day", "hour"], 29, "2000-01-01 01:00"),
        (tmy3, ["Date", "Time"], 28, "2001-01-01 01:00"),
        (pvgis, "time(UTC)", 28, "2001-01-01 00:00"),
    ],
)
def test_a_typical_year_is_laid_on_one(save, write, named, february, first):
    rows = hours_of(YEARS, february)
    observations = read(save(write(rows)), time=named)
    assert_array_equal(
        observations.frame[observations.time], pd.date_range(first, periods=len(rows), freq="h")
    )
    assert_array_equal(angles(observations), [row[5] for row in rows])
    assert noted(observations, "different years (1991 to 2005)")


def test_a_typical_year_whose_months_end_at_midnight_of_the_next(save):
    rows = [(1996, 2, 28, 23), (1996, 3, 1, 0), (1991, 3, 1, 1), (1991, 3, 1, 2)]
    observations = read(save(tmy3([(*row, 0, 200, 2) for row in rows])))
    assert times(observations) == ["2001-02-28 23:00", *(f"2001-03-01 0{h}:00" for h in range(3))]


@pytest.mark.parametrize("write", [epw, tmy3, pvgis])
@pytest.mark.parametrize("days", [[(2019, 12, 31), (2020, 1, 1)], [(2018, 1, 2), (2020, 1, 2)]])
def test_true_records_keep_their_dates(save, write, days):
    observations = read(save(write([(*day, h, 0, 200, 2) for day in days for h in (2, 3)])))
    assert [(t.year, t.month, t.day) for t in observations.frame[observations.time][::2]] == days


def test_a_real_typical_year_matches_the_prepared_series(data_dir):
    observations = read(data_dir / "field" / "703165TY.csv")
    laid = pd.read_csv(data_dir / "series" / "sand_point.csv", parse_dates=["time"])
    assert_array_equal(
        observations.frame["time"], laid["time"] + HOUR
    )  # which stamps the hour's start
    assert_array_equal(angles(observations) % 360, laid["direction"] % 360)


@pytest.mark.parametrize("minutes", [(30, 60), (30, 0), (0, 0), (60, 60)])
def test_epw_minutes_become_clock_times(save, minutes):
    rows = [(2024, 3, 1, hour, minute, 200, 2) for hour in (23, 24) for minute in minutes]
    assert times(read(save(epw(rows, per_hour=2)))) == [
        *(f"2024-03-01 {clock}" for clock in ("22:30", "23:00", "23:30")),
        "2024-03-02 00:00",
    ]


def test_epw_codes_are_missing_in_an_old_file_with_short_rows(save):
    content = epw([*WINDS, (2024, 3, 1, 4, 60, 999, 999)]).replace(",5" * 13, "")
    observations = read(save(content), linear=["wind_speed", "temp_air"])
    assert observations.left_out == {"calm": 1, "missing": 1}
    assert_array_equal(observations.frame["wind_speed"], [3.5, 0, 2.5, nan])
    assert observations.frame["temp_air"].isna().all()


def test_epw_values_beyond_a_code_are_missing(save):
    content = epw([*WINDS, (2024, 3, 1, 4, 60, 9999, 999.9)]).replace(",99.9,", ",999,")
    content = content.replace(",1,1,1,1,200,", ",999900,1,1,1,200,")
    content = content.replace(",1,1,1,1,99,", ",999999,1,1,1,99,")
    observations = read(save(content), linear=["wind_speed", "temp_air", "global_hor_illum"])
    assert_array_equal(angles(observations), [200, nan, 99, nan])
    assert_array_equal(observations.frame["wind_speed"], [3.5, 0, 2.5, nan])
    assert_array_equal(observations.frame["global_hor_illum"], [nan, 1, nan, 1])
    assert observations.frame["temp_air"].isna().all()


def test_a_flag_mask_without_values_holds_for_any_of_its_bits():
    meanings = {"flag_masks": [1, 6], "flag_meanings": "rain_detected bad_tilt"}
    variables = {"u": ("time", np.ones(5)), "v": ("time", np.ones(5))}
    variables["u_qc"] = ("time", [0, 1, 2, 4, 6], meanings)
    data = xr.Dataset(variables, {"time": pd.date_range("2024", periods=5)})
    assert read(data, u="u", v="v").left_out == {"flagged bad": 3}


def test_each_format_gives_its_zone(save):
    zones = {"epw": "-09:00", "tmy3": "+05:30", "codar": "-03:30", "ndbc": "UTC", "dwd": "UTC"}
    assert {name: read_table(save(SAMPLES[name][0])).clock.zone for name in zones} == zones


@pytest.fixture
def flagged_isd(save):
    winds = ["090,1,N,0051,1", "999,9,V,0015,1", "100,1,V,0020,1", "999,9,9,0000,1"]
    winds += ["110,3,N,0030,1", "120,6,N,0040,1", "130,1,N,0900,7", "999,9,9,9999,9"]
    return save(isd(*((f"0{i}:00", "FM-15", wind) for i, wind in enumerate(winds))))


def test_isd_codes_give_calms_variable_winds_and_gaps(flagged_isd):
    observations = read(flagged_isd, linear=["wind_speed", "TMP"])
    assert_array_equal(angles(observations), [90, nan, 100, nan, nan, 120, 130, nan])
    assert_array_equal(observations.frame["wind_speed"], [5.1, 1.5, 2, 0, 3, 4, nan, nan])
    assert set(observations.frame["TMP"]) == {-1.2}
    assert observations.left_out == {"calm": 1, "flagged bad": 1, "missing": 1, "variable": 1}


def test_isd_quality_flags_are_noted(flagged_isd):
    observations = read(flagged_isd, linear=["wind_speed", "TMP"])
    assert noted(observations, "suspect in 1 report")
    assert noted(observations, "1 value of 'WND', marked")
    assert noted(observations, "1 value of 'wind_speed', marked")


def test_an_erroneous_isd_direction_can_be_kept(flagged_isd):
    assert angles(read(flagged_isd, flagged="keep"))[4] == 110


@pytest.fixture
def simultaneous_isd(save):
    return save(
        isd(
            ("00:00", "FM-12", "210,1,N,0030,1"),
            ("00:00", "FM-15", "200,1,N,0030,1"),
            ("03:00", "FM-15", "999,9,9,9999,9"),
            ("03:00", "FM-12", "220,1,N,0030,1"),
            ("04:59", "SOD  ", "999,9,9,9999,9"),
        )
    )


def test_of_isd_reports_at_one_time_a_wind_and_then_the_routine_one_is_kept(simultaneous_isd):
    assert_array_equal(angles(read(simultaneous_isd)), [200, 220])


def test_where_picks_a_kind_of_isd_report_first(simultaneous_isd):
    assert_array_equal(angles(read(simultaneous_isd, where="REPORT_TYPE=FM-12")), [210, 220])


@pytest.mark.parametrize(("name", "air"), [("raw isd", "TMP"), ("isd lite", "temp_air")])
def test_fixed_width_isd_gives_times_and_readings_in_whole_units(save, name, air):
    observations = read(save(SAMPLES[name][0]), linear=["wind_speed", air])
    assert times(observations) == ["2024-03-01 01:00", "2024-03-01 02:00"]
    assert_array_equal(observations.frame[["wind_speed", air]], [[3.5, -1.2], [0, -1.2]])


def test_buoy_years_of_different_layouts_are_joined(save):
    content = text(
        "YY MM DD hh WD WSPD BAR VIS",
        "98 01 01 00 210 3.0 999.0 99.0",
        "YYYY MM DD hh WD WSPD BAR VIS",
        "2000 01 01 00 220 3.0 9999.0 99.0",
        "2000 08 01 00 230 3.0 1000.0 99.0 1.50",
        "2000 08 01 01 240 3.0 1001.0 99.0 99.00",
        "#YY MM DD hh mm WDIR WSPD PRES VIS TIDE",
        "#yr mo dy hr mn degT m/s hPa nmi ft",
        "2007 01 01 00 50 250 3.0 1002.0 99.0 2.50",
    )
    observations = read(save(content), angle="WDIR", linear=["PRES", "TIDE"])
    assert times(observations)[::4] == ["1998-01-01 00:00", "2007-01-01 00:50"]
    assert_array_equal(
        observations.frame.iloc[:, 1:].T,
        [[210, 220, 230, 240, 250], [999, nan, 1000, 1001, 1002], [nan, nan, 1.5, nan, 2.5]],
    )


@pytest.mark.parametrize(
    "rows",
    [
        ["2004 12 31 23 200 3.0", "2005 01 01 00 50 210 3.0", "2005 01 01 01 50 210 3.0"],
        ["2004 12 31 22 200 3.0", "2004 12 31 23 3.0"],
    ],
)
def test_buoy_cells_that_would_slip_are_refused(save, rows):
    with pytest.raises(ReadError, match=r"Line 3 has \d cells for 6 columns"):
        read(save(text("YYYY MM DD hh WD WSPD", *rows)))


@pytest.mark.parametrize(
    ("names", "rows", "angle", "expected"),
    [
        ("WDIR WSPD WVHT MWD", ["0 0.0 1.5 0", "99 3.0 1.5 999"], "MWD", [0, nan]),
        ("WDIR WSPD MWD", ["0 0.0 0", "99 3.0 200"], "MWD", [0, 200]),
        ("WDIR WSPD WVHT MWD", ["999 99.0 1.5 12", "999 99.0 1.5 20"], None, [12, 20]),
        ("WDIR WSPD GDR GST GTIME", ["0 0.0 999 99.0 9999", "0 0.0 0 4.0 0155"], "GDR", [nan, 0]),
        ("DIR SPD GDR GSP GMN", ["0 0.0 999 99.0 99", "10 2.0 20 4.0 55"], None, [nan, 10]),
        ("SwH SwD STEEPNESS MWD", ["1.0 WNW N/A 290", "1.0 MM SWELL 9"], "SwD", [292.5, nan]),
        ("PRES PTIME WSPD WDIR WTIME", ["MM MM 3 20 0055", "MM MM 0 0 0155"], None, [20, nan]),
        ("Bin Dir Speed ErrVl Flags", ["1 9 9.0 0 393333330", "1 8 9 0 191333330"], None, [9, nan]),
        ("DEP01 DIR01 SPD01", ["2 0 0.4", "2 360 5.0"], None, [nan, 360]),
        (".0200 .0325", ["999 12", "200 20"], "0.0325", [12, 20]),
        (
            "alpha1_1 (freq_1) alpha1_2 (freq_2) ... >",
            ["999.0 (0.033) 12.0 (0.038)", "20.0 (0.038) 8.0 (0.043)"],
            "0.038",
            [12, 20],
        ),
    ],
)
def test_each_buoy_product_gives_its_directions(save, names, rows, angle, expected):
    lines = (f"2024 03 01 0{hour} 00 {row}" for hour, row in enumerate(rows))
    observations = read(save(text(f"#YY  MM DD hh mm {names}", *lines)), angle=angle)
    assert_array_equal(angles(observations), expected)
    assert times(observations) == ["2024-03-01 00:00", "2024-03-01 01:00"]
    assert observations.direction == ("towards" if "Bin" in names or "DEP01" in names else "from")


def test_drifting_buoy_just_after_midnight(save):
    content = text("#YY MM DD hhmm WDIR", "2024 03 01 0020 210", "2024 03 01 0010 200")
    assert times(read(save(content))) == ["2024-03-01 00:10", "2024-03-01 00:20"]


def test_latest_reports_are_a_map(save):
    content = text(
        "#STN   LAT    LON  YYYY MM DD hh mm WDIR WSPD",
        "#text  deg    deg   yr mo day hr mn degT  m/s",
        "00001 10.0  -20.5  2024 03 01 00 50  200  3.0",
        "XXXX1 11.0  -19.5  2024 03 01 01 00   MM   MM",
    )
    observations = read(save(content))
    assert observations.time is None and observations.lonlat
    assert_array_equal(observations.frame, [[-20.5, 10, 200], [-19.5, 11, nan]])


def test_radials_point_with_the_flow_and_flagged_ones_are_left_out(save):
    observations = read(save(RADAR), angle="HEAD")
    assert_array_equal(angles(observations), [nan, nan, 0, 225])
    assert noted(observations, "bad by 'VFLG'")


def test_radials_get_a_note_and_totals_do_not(save):
    assert noted(read(save(RADAR), angle="HEAD"), "only towards or away from the radar")
    assert not noted(read(save(RADAR.replace("rdls", "tots").replace("RDL9", "TOT4"))), "radials")


def test_a_radar_file_with_fewer_rows_than_announced_gets_a_note(save):
    assert noted(read(save(RADAR[: RADAR.index("  -60.300")])), "announces 4 rows, but 2 follow")


def test_joined_radar_files_keep_their_own_times(save):
    observations = read(save(RADAR + RADAR.replace("  06 00", "  07 00")))
    assert times(observations) == ["2024-03-01 06:00"] * 4 + ["2024-03-01 07:00"] * 4


def test_radar_waves_have_times_and_missing_codes(save):
    content = text(
        "%CTF: 1.00",
        "%TableColumnTypes: TIME MWHT WAVB WNDB TYRS TMON TDAY THRS TMIN TSEC",
        "%TableStart:",
        "    0   0.70   20.5  31.0  2024 03 01  00 00 00",
        "  600 999.00 1080.0  31.0  2024 03 01  00 10 00",
        "%TableEnd:",
    )
    observations = read(save(content), linear="MWHT")
    assert times(observations) == ["2024-03-01 00:00", "2024-03-01 00:10"]
    assert_array_equal(observations.frame.iloc[:, 1:], [[20.5, 0.7], [nan, nan]])


@pytest.mark.parametrize(
    "body",
    [
        ["200001 10 -5", "200002 11 -6"],
        ["200001 10", "200002 11", "&", "200001 -5", "200002 -6", "&"],
    ],
)
def test_xvg_legends_are_names(save, body):
    legends = [r'@ s0 legend "\xf\f{}"', r'@ s1 legend "\8c\4\s1\N"']
    observations = read(
        save(text(*XVG, DEGREES, *legends, *body)), angle=["phi", "chi1"], time="time"
    )
    assert_array_equal(observations.frame, [[200001, 10, -5], [200002, 11, -6]])
    assert observations.units == "degrees"


def test_xvg_sets_at_other_times_follow_each_other(save):
    observations = read(save(text(*XVG, DEGREES, "0 10", "1 11", "&", "0 -5", "2 -6")), group="set")
    assert observations.frame.to_numpy().tolist()[1:3] == [["s0", 1, 11], ["s1", 0, -5]]


def test_a_ramachandran_plot_is_grouped_by_residue(save):
    head = ['@ title "Ramachandran Plot"', '@ xaxis label "Phi"', '@ yaxis label "Psi"']
    content = text(*head, "-60.5 -4 ALA-2", "-70 14 GLY-3", "-61.5 -5 ALA-2")
    observations = read(save(content), angle=["phi", "psi"], group="residue")
    assert observations.time is None and observations.units == "degrees"
    assert observations.frame.to_numpy().tolist()[:2] == [
        ["ALA-2", -60.5, -4],
        ["ALA-2", -61.5, -5],
    ]


def test_a_distribution_is_no_series(save):
    content = text('@ xaxis label "Degrees"', '@ yaxis label ""', "-61 0.1", "-60 0.5", "-59 0.4")
    with pytest.raises(ReadError, match="distribution or curve over 'Degrees'"):
        read(save(content), angle="column1")


def test_knmi_hour_24_is_the_next_midnight(save):
    assert times(read(save(SAMPLES["knmi"][0])))[2:] == ["2024-03-02 00:00", "2024-03-02 01:00"]


def test_knmi_codes_are_calm_and_variable(save):
    assert read(save(SAMPLES["knmi"][0])).left_out == {"calm": 1, "variable": 1}


def test_knmi_calms_can_be_kept_as_north(save):
    assert angles(read(save(SAMPLES["knmi"][0]), calm="none"))[1] == 0


@pytest.mark.parametrize(
    ("names", "rows", "expected"),
    [
        ("FF_10;DD_10", ["202403010000;5.0;0", "202403010100;0.0;0"], [0, nan]),
        ("DK_TER;FK_TER", ["2024030100;24;3", "2024030101;0;1"], [270, nan]),
        ("F;D", ["2024030100:00;1.0;20", "2024030101:00;1.0;10"], [20, 10]),
    ],
)
def test_each_dwd_product_gives_its_directions(save, names, rows, expected):
    observations = read(
        save(text(f"STATIONS_ID;MESS_DATUM;{names};eor", *(f"1;{r};eor" for r in rows)))
    )
    assert_array_equal(angles(observations), expected)
    assert times(observations) == ["2024-03-01 00:00", "2024-03-01 01:00"]


@pytest.mark.parametrize("backend", ["numpy", "numpy_nullable"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tmy3", {"skiprows": 1}),
        ("pvgis", {"skiprows": 14, "nrows": 3}),
        ("isd", {}),
        ("knmi", {"skiprows": 3}),
        ("dwd", {"sep": ";"}),
        ("ndbc", {"sep": r"\s+", "skiprows": [1]}),
    ],
)
def test_data_frames_mean_the_same_and_stay_unchanged(save, name, options, backend):
    content, expected = SAMPLES[name]
    typed = {} if backend == "numpy" else {"dtype_backend": backend}
    frame = pd.read_csv(save(content), **options, **typed)
    before = frame.copy()
    assert_array_equal(angles(read(frame)), expected)
    pd.testing.assert_frame_equal(frame, before)


def test_like_names_in_another_table_are_left_alone():
    names = ["time", "WND", "DATE", "D", "F", "DD", "STN", "HEAD", "VELO", "WD10m", "year"]
    frame = pd.DataFrame(dict.fromkeys(names, (0, 990, -1)))
    table = read_table(frame)
    assert_array_equal(table.cells, frame)
    assert not (table.assumptions or table.defaults.time or table.declared)
