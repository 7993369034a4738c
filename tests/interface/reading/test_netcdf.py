"""NetCDF files and xarray objects in the layouts of real ones. All data are simulated."""

import base64
import gzip
import zlib
from itertools import pairwise

import cftime
import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from circopula.models.data.times import find_lattice
from circopula.reading import ReadError, limits, read, read_table

NAN = np.nan
FROM = {"units": "degree", "standard_name": "wind_from_direction"}
HOURS = {"units": "hours since 2024-03-01"}
START = pd.Timestamp("2024-03-01")
# Written by the netCDF library: 200, a fill and 220 as unsigned shorts, in three hourly records.
CDF5 = (
    "eNpzdnFjZYAAZiDmgrIZoTRLSWZuKgN2wA2lmbCoZURSx4Mmxlqal1lSjKpXLCO/tKhYoTgzLzlVwcjAyETXwFjXwB"
    "AsB3MTB5T+AHNvSmYRAxb7kAFMDwuU/gGXOfH/P0zv//9wNhPDnf//ASjCGgM="
)


def hours(*counts):
    return [START + pd.Timedelta(hours=count) for count in counts]


@pytest.fixture
def write(tmp_path):
    """Save variables, given as (dims, values, attributes), just as they are."""

    def write(group="/", **variables):
        with h5netcdf.File(tmp_path / "data.nc", "a") as file:
            place = file if group == "/" else file.create_group(group)
            for name, (dims, values, *attributes) in variables.items():
                dims, values, attrs = dims.split(), np.asarray(values), dict(*attributes)
                for dim, size in zip(dims, values.shape, strict=True):
                    if dim not in {*file.dimensions, *place.dimensions}:
                        place.dimensions[dim] = size
                fill = attrs.pop("_FillValue", None)
                place.create_variable(name, dims, data=values, fillvalue=fill).attrs.update(attrs)
        return tmp_path / "data.nc"

    return write


@pytest.fixture(params=["file", "decoded", "raw"])
def source(request, write):
    """The same variables as a file, and as xarray opens it in either way."""

    def source(**variables):
        path = write(**variables)
        if request.param == "file":
            return path
        return xr.load_dataset(path, engine="h5netcdf", decode_cf=request.param == "decoded")

    return source


def noted(observations, words):
    return any(words in sentence for sentence in observations.assumptions)


def characters(*words):
    return np.array(words, "S19").view("S1").reshape(len(words), 19)


@pytest.fixture
def stations():
    return xr.Dataset(
        {
            "dir": (("time", "station"), np.int16([[200, 210], [220, 230], [240, 250]]), FROM),
            "flag": ("time", np.int8([1, 2, 3])),
        },
        {"time": hours(0, 1, 2), "name": ("station", ["Pier", "Île"])},
    )


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_container_gives_the_same_stations(stations, tmp_path, form, unlimited, pack):
    engine = "h5netcdf" if form == "NETCDF4" else "scipy"
    data = stations.to_netcdf(format=form, engine=engine, unlimited_dims=unlimited)
    (tmp_path / "data").write_bytes(pack(bytes(data)))
    observations = read(tmp_path / "data", group="name", covariates="flag")
    assert list(observations.frame["dir"]) == [200, 220, 240, 210, 230, 250]
    assert list(observations.frame["flag"]) == [1, 2, 3] * 2
    assert list(observations.frame["name"].unique()) == ["Pier", "Île"]
    assert list(observations.frame["time"]) == hours(0, 1, 2) * 2
    assert observations.time_zone == "UTC"


def assert_has_three_hours_with_a_gap(path):
    frame = read(path).frame
    assert_array_equal(frame["dir"], [200, NAN, 220])
    assert list(frame["time"]) == hours(0, 1, 2)


def test_version_five_is_read(tmp_path):
    (tmp_path / "five.nc").write_bytes(zlib.decompress(base64.b64decode(CDF5)))
    assert_has_three_hours_with_a_gap(tmp_path / "five.nc")


def test_a_user_block_is_skipped(tmp_path, write):
    plain = write(dir=("time", [200, NAN, 220]), time=("time", [0, 1, 2], HOURS))
    (tmp_path / "block.nc").write_bytes(b"notes".ljust(1024) + plain.read_bytes())
    assert_has_three_hours_with_a_gap(tmp_path / "block.nc")


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"GRIB\0\0\0\x02", "GRIB file"),
        (b"HTXA50 EGRR 010000\r\r\nGRIB\0\x01\0\x01", "GRIB file"),
        (b"\x0e\x03\x13\x01", "HDF4 file"),
        (b"CDF\x01\0\0\0\0\0\0\0\x0a\x7f\xff\xff\xff", "damaged"),
        (b"\x89HDF\r\n\x1a\n", "damaged"),
    ],
)
def test_other_content_is_named(tmp_path, start, message):
    (tmp_path / "data").write_bytes(start + bytes(200))
    with pytest.raises(ReadError, match=message):
        read(tmp_path / "data")


@pytest.fixture
def grouped_file(write):
    write(time=("time", [0, 1], HOURS))
    write("mast", dir=("time", [200, 210]))
    return write("place", height=("time", [3.0, 4.0]))


def test_variables_are_gathered_from_their_groups(grouped_file):
    observations = read(grouped_file, angle="dir", covariates="height")
    assert observations.frame.to_numpy().tolist() == [[START, 200, 3], [*hours(1), 210, 4]]


def test_a_name_in_several_groups_needs_its_path(grouped_file, write):
    path = write("buoy", dir=("time", [100, 110]))
    with pytest.raises(ReadError, match=r"Name one of .*'buoy/dir'"):
        read(path, angle="dir")
    assert list(read(path, angle="buoy/dir").frame["buoy/dir"]) == [100, 110]


TENTHS = {"scale_factor": 0.1}
MASKED = {
    "both codes": (np.int16([50, -5, -6, -7]), {"_FillValue": -5, "missing_value": [-6, -7]}),
    "a code as text": ([50.0, -5, -5, -5], {"missing_value": "-5"}),
    "a double for singles": (np.float32([50, -5.1, -5.1, -5.1]), {"missing_value": -5.1}),
    "default short": (np.int16([500, -32767, -32767, -32767]), TENTHS),
    "default int": (np.int32([500, *[-2147483647] * 3]), TENTHS),
    "default float": (np.float32([50, *[9.96921e36] * 3]), {}),
    "range": ([50.0, -50, 361, 400], {"valid_range": [0.0, 360.0]}),
    "bounds": ([50.0, -50, 361, 400], {"valid_min": 0, "valid_max": 360}),
    "packed range": (np.int16([500, -1, 601, 602]), TENTHS | {"valid_range": np.int16([0, 600])}),
    "unpacked range": (np.int16([500, -9, 609, 700]), TENTHS | {"valid_range": [0.0, 60.0]}),
    "unsigned": (
        np.uint8([200, 255, 251, 252]).view("i1"),
        {"_Unsigned": "true", "scale_factor": 0.25, "_FillValue": -1}
        | {"valid_range": np.int8([0, -6])},
    ),
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("case", MASKED)
def test_fills_and_valid_ranges(source, case):
    data = source(x=("i", *MASKED[case]))
    before = data.copy(deep=True) if isinstance(data, xr.Dataset) else None
    assert_allclose(read_table(data).cells["x"], [50, NAN, NAN, NAN])
    if before is not None:
        xr.testing.assert_identical(data, before)


def test_the_default_fill_holds_neither_for_bytes_nor_beside_a_declared_one(source):
    data = source(b=("i", np.int8([-127, 1])), s=("i", np.int16([-32767, 1]), {"_FillValue": 1}))
    assert_array_equal(read_table(data).cells[["b", "s"]], [[-127, -32767], [1, NAN]])


SIGNED = np.arange(-170.0, 180, 20)


@pytest.fixture
def wrong_ranges(source):
    turn = {"valid_range": [0.0, 360.0]}
    return source(
        dir=("site", SIGNED, FROM | turn),
        lon=("site", SIGNED, {"units": "degrees_east"} | turn),
        lat=("site", [*range(17), -999], {"units": "degrees_north", "valid_min": -90}),
        depth=("site", SIGNED, {"valid_max": -500.0}),
    )


def test_signed_directions_and_longitudes_overrule_their_range(wrong_ranges):
    observations = read(wrong_ranges)
    assert list(observations.frame["lon"]) == list(observations.frame["dir"]) == list(SIGNED[:-1])
    assert noted(observations, "'lon' contradicts its valid range")


def test_a_range_that_excludes_every_value_is_refused(wrong_ranges):
    with pytest.raises(ReadError, match="18 of the 18 values of 'depth' lie outside"):
        read(wrong_ranges, angle="dir", covariates="depth")


def test_a_packed_range_outlives_arithmetic():
    stale = {"valid_range": np.int16([-32765, -8765])}
    assert read(xr.DataArray(np.arange(100.0, 110), attrs=stale)).n_used == 10


def packed(values, scale, offset, **attrs):
    stored = np.rint((np.array(values) - offset) / scale).astype("i2")
    return "i", stored, {"scale_factor": scale, "add_offset": offset, **attrs}


@pytest.fixture
def packed_winds(source):
    return source(
        u=packed([0, 3, 0], 0.013, 1.1, units="m s-1"),
        v=packed([0, 3, -4], 0.017, 0.3, units="m s-1"),
        dir=packed([100, 360, 200], 0.7, 180.0, **FROM),
        ff=packed([0, 3, 4], 0.013, 1.1, standard_name="wind_speed"),
    )


def test_packed_components_keep_their_calms(packed_winds):
    observations = read(packed_winds, u="u", v="v", direction="towards")
    assert_allclose(observations.frame["direction"], [NAN, 45, 180], atol=0.2)


def test_a_packed_speed_keeps_its_calms(packed_winds):
    assert read(packed_winds).left_out == {"calm": 1}


def test_a_packed_direction_keeps_its_north(packed_winds):
    assert read(packed_winds).frame["dir"][1] == 360


def times_of(write, values, units, calendar="standard"):
    time = ("time", values, {"units": units, "calendar": calendar})
    other = ("time", np.ones(len(values)), {"units": "days since launch"})
    return read_table(write(dir=("time", np.ones(len(values))), time=time, other=other))


@pytest.mark.parametrize(
    ("values", "units", "calendar", "expected"),
    [
        ([27, 28], "days since 2024-02-01", "noleap", "2024-02-28 2024-03-01"),
        ([0, 1], "days since 2023-03-30", "all_leap", "2023-03-30 2023-03-31"),
        ([15, 45, 75], "days since 2001-1-1", "360_day", "2001-01-16 2001-02-16 2001-03-16"),
        ([29, 59, 89], "days since 2001-1-1", "360_day", "2001-01-31 2001-02-28 2001-03-31"),
        ([0, 1], "days since 2000-02-28", "julian", "2000-02-28 2000-02-29"),
        ([0, 1], "days since 1900-02-28", "julian", "1900-03-12 1900-03-13"),
        ([0, 1], "days since 2300-01-01", "standard", "2300-01-01 2300-01-02"),
        ([0, 1], "days since 0850-01-01", "gregorian", "0850-01-01 0850-01-02"),
        ([17067072], "hours since 1-1-1 00:00:0.0", "standard", "1948-01-01"),
        ([0, 13], "months since 1960-01-01", "360", "1960-01-01 1961-02-01"),
        ([0.5, 1.5], "months since 1961-01-01", "standard", "1961-01-16T12 1961-02-15"),
        ([0, 2], "years since 1990-07-01", "standard", "1990-07-01 1992-07-01"),
        ([0], "seconds since 1992-10-8 15:15:42.5 -6:00", "standard", "1992-10-08T21:15:42.5"),
        ([0], "Hours since 2024-03-01T00:00:00+05:30", "standard", "2024-02-29T18:30"),
        ([0, 9.969209968386869e36], "days since 2024-03-01", "standard", "2024-03-01 NaT"),
        ([0, -1e15], "days since 2024-03-01", "noleap", "2024-03-01 NaT"),
        (np.float32([27088 + 1 / 24]), "days since 1950-01-01", "standard", "2024-03-01T01"),
    ],
)
def test_counts_in_any_calendar_become_dates(write, values, units, calendar, expected):
    table = times_of(write, values, units, calendar)
    assert_array_equal(table.cells["time"], np.array(expected.split(), "datetime64[us]"))
    assert (table.defaults.time, table.clock.zone) == (("time",), "UTC")


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_fractions_of_a_day_are_even(source, dtype):
    days = (27088 + np.arange(30) / 24).astype(dtype)
    data = source(
        dir=("time", np.full(30, 200)), time=("time", days, {"units": "days since 1950-1-1"})
    )
    assert list(read(data).frame["time"]) == hours(*range(30))


@pytest.mark.parametrize("calendar", ["360_day", "all_leap"])
def test_days_that_do_not_exist_are_counted(write, calendar):
    table = times_of(write, np.arange(70) * 24, "hours since 2023-01-01", calendar)
    assert list(table.cells["time"]) == list(range(70))
    assert noted(table, "plain days")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "all_leap", "360_day", "julian"])
def test_the_middles_of_months_are_a_month_apart(calendar):
    edges = [cftime.datetime(2023 + i // 12, i % 12 + 1, 1, calendar=calendar) for i in range(26)]
    middles = [start + (end - start) / 2 for start, end in pairwise(edges)]
    times = pd.Index(read(xr.DataArray(np.full(25, 200), {"time": middles})).frame["time"])
    assert [(t.year, t.month) for t in times] == [(t.year, t.month) for t in middles]
    assert str(find_lattice(times)) == "1 month"


REFERENCE = HOURS | {"standard_name": "forecast_reference_time"}
LEAD = {"units": "hours", "standard_name": "forecast_period"}
STAMPS = characters("2024-03-01_06:00:00", "2024-03-01_12:00:00")


@pytest.mark.parametrize(
    ("name", "variables"),
    [
        ("t", {"t": ("obs", [6, 12], HOURS)}),
        ("XTIME", {"XTIME": ("obs", np.float32([360, 720]), {"units": "minutes since 2024-3-1"})}),
        ("Times", {"Times": ("obs DateStrLen", STAMPS)}),
        ("valid_time", {"time": ("obs", [0, 6], REFERENCE), "valid_time": ("obs", [6, 12], HOURS)}),
        ("valid_time", {"time": ("", 0, REFERENCE), "step": ("obs", [6, 12], LEAD)}),
    ],
)
def test_a_time_need_not_be_a_dimension(source, name, variables):
    data = source(dir=("obs", [200, 210]), **variables)
    for observations in (read(data, angle="dir"), read(data, angle="dir", time=name)):
        assert (observations.time, list(observations.frame[name])) == (name, hours(6, 12))


def test_dates_of_birth_are_no_time():
    data = xr.Dataset({"dir": ("i", [200, 210, 220]), "born": ("i", hours(0, 0, 1))})
    assert read(data).time is None


def test_coordinates_in_the_types_of_pandas():
    local = pd.date_range("2024-03-01 01:00", periods=2, freq="h", tz="Europe/Rome")
    data = xr.DataArray([200, 210], {"time": local})
    data = data.assign_coords(kind=("time", pd.Categorical(["a", "b"])))
    assert list(read(data).frame["time"]) == hours(0, 1)
    assert list(read(data, where="kind=b").frame["time"]) == hours(1)


def test_a_scalar_time_dates_a_field():
    grid = xr.DataArray(np.full((2, 2), 200), {"lat": [1, 2], "lon": [3, 4]})
    observations = read(grid.assign_coords(time=START))
    assert (observations.time, observations.coords, observations.n_used) == (
        "time",
        ("lon", "lat"),
        4,
    )


def test_a_scalar_time_does_not_make_a_series_one_reading():
    assert read(xr.DataArray([200, 210], {"time": START}, "obs")).n_used == 2


LINKS = {
    "contiguous": ("station", [2, 3], {"sample_dimension": "obs"}),
    "indexed": ("obs", [0, 0, 1, 1, 1, -9], {"instance_dimension": "station", "_FillValue": -9}),
}


@pytest.fixture(params=LINKS)
def ragged(request, source):
    """Two stations, with two and three samples, and room for a sixth."""
    return source(
        link=LINKS[request.param],
        name=("station n", characters("a", "b"), {"cf_role": "timeseries_id"}),
        lon=("station", [4.0, 5.0], {"standard_name": "longitude"}),
        lat=("station", [50.0, 51.0], {"standard_name": "latitude"}),
        time=("obs", [0, 1, 0, 1, 2, 3], HOURS),
        dir=("obs", [100, 110, 200, 210, 220, 0], FROM),
    )


def test_ragged_samples_belong_to_their_stations(ragged):
    frame = read(ragged, group="name").frame
    assert (list(frame["name"]), list(frame["dir"])) == (list("aabbb"), [100, 110, 200, 210, 220])


def test_ragged_samples_lie_at_their_stations_positions(ragged):
    assert list(read(ragged).frame["lon"]) == [4, 5, 4, 5, 5]


def test_where_picks_a_station_of_a_ragged_array(ragged):
    assert list(read(ragged, where="name=b").frame["dir"]) == [200, 210, 220]


def test_the_names_of_ragged_stations_tell_rows_apart(ragged):
    assert "name" in read_table(ragged).dimensions


@pytest.fixture
def profiles(write):
    return xr.load_dataset(
        write(
            count=("profile", [1, 2, 1], {"sample_dimension": "obs"}),
            owner=("profile", [1, 0, 1], {"instance_dimension": "station"}),
            code=("station", [7, 8]),
            dir=("obs", [100, 110, 120, 130], FROM),
        )
    )


def test_samples_belong_to_stations_through_their_profiles(profiles):
    assert list(read_table(profiles).cells["code"]) == [8, 7, 7, 8]


def test_counts_beyond_the_samples_are_refused(profiles):
    with pytest.raises(ReadError, match="'count' does not share out 'obs'"):
        read(profiles.isel(obs=[0, 1]))


VERSIONS_AS_DIMENSION = xr.DataArray(
    [[NAN, 110, 120], [200, 210, NAN]], {"expver": [5, 1], "time": hours(0, 1, 2)}
)
VERSIONS_AS_LABELS = xr.DataArray(
    [200, 110, 210, 120], {"valid_time": hours(0, 1, 1, 2)}
).assign_coords(expver=("valid_time", ["0001", "0005"] * 2), number=0)


@pytest.mark.parametrize("data", [VERSIONS_AS_DIMENSION, VERSIONS_AS_LABELS], ids=["old", "new"])
def test_versions_of_a_reanalysis_are_merged(data):
    observations = read(data, time="time")
    assert list(observations.frame["angle"]) == [200, 210, 120]
    assert noted(observations, "Merged the versions")


def test_an_expver_that_is_no_coordinate_is_not_merged():
    dims = ("expver", "obs")
    data = xr.Dataset({"dir": (dims, [[200, 210], [220, 230]]), "expver": (dims, [[5, 5], [1, 1]])})
    assert list(read_table(data, columns=["dir"]).cells["dir"]) == [200, 210, 220, 230]


def test_where_picks_one_version():
    observations = read(VERSIONS_AS_DIMENSION, where="expver=5")
    assert_array_equal(observations.frame["angle"], [NAN, 110, 120])


ENSEMBLE_ANGLES = np.arange(100, 124).reshape(2, 3, 2, 2)


@pytest.fixture
def ensemble(source):
    return source(
        dir=("time depth member station", ENSEMBLE_ANGLES, FROM),
        time=("time", [0, 1], HOURS),
        depth=("depth", np.float32([0.49, 1.54, 2.65])),
        name=("station n", characters("a", "b")),
    )


def test_every_dimension_tells_rows_apart(ensemble):
    assert read_table(ensemble).dimensions == ("time", "depth", "member", "station")


def test_picking_comes_before_the_limits(ensemble, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 4)
    observations = read(ensemble, where={"depth": 1.54, "member": 1, "name": "b"})
    assert list(observations.frame["dir"]) == list(ENSEMBLE_ANGLES[:, 1, 1, 1])


def test_a_wrong_pick_is_refused_with_the_choices(ensemble, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 4)
    for where, message in (("depth=9", "'0.49', '1.54'"), ("member=2", "0 to 1"), ("z=1", "No v")):
        with pytest.raises(ReadError, match=message):
            read(ensemble, where=where)


@pytest.fixture
def mooring():
    def variable(standard_name, **attrs):
        return "time", [100.0, 200.0], {"standard_name": standard_name, **attrs}

    return xr.Dataset(
        {
            "a": variable("sea_water_velocity_to_direction", long_name="Set"),
            "b": variable("sea_water_speed"),
            "c": variable("wind_speed"),
            "d": variable("sea_surface_wave_directional_spread"),
            "e": variable("eastward_wind"),
            "f": variable("northward_wind"),
            "x": variable("x_wind"),
            "y": variable("y_wind"),
        },
        {"time": hours(0, 1), "lon": ("time", [4.0, 4.001]), "lat": ("time", [50.0, 50.0])},
    )


def test_standard_names_give_the_default_angle_and_its_speed(mooring):
    table = read_table(mooring)
    assert table.defaults.angle == "a"
    assert table.declared["a"].speed == "b"
    assert table.declared["a"].description == "sea_water_velocity_to_direction Set"


def test_the_positions_of_a_swinging_buoy_are_no_sites(mooring):
    assert read_table(mooring).defaults.lonlat is None


def test_without_a_direction_the_components_are_the_default(mooring):
    assert read_table(mooring.drop_vars("a")).defaults.components == ("e", "f")


def test_only_components_along_the_grid_get_a_note(mooring):
    assert noted(read(mooring, u="x", v="y"), "not east and north")
    assert not noted(read(mooring, u="e", v="f"), "not east and north")


def test_other_variables_do_not_count_towards_the_limit(stations, monkeypatch):
    many = stations.assign({f"x{i}": stations["dir"].drop_attrs() for i in range(200)})
    many["speed"] = many["x0"] * 0 + [0, 1]
    monkeypatch.setattr(limits, "MAX_CELLS", 50)
    assert "speed" in read_table(many, columns=["dir"]).columns
    assert list(read(many, angle="x199", where="name=Pier").frame["x199"]) == [200, 220, 240]


@pytest.mark.parametrize(
    "declared",
    [
        {"shape": (10**12,), "dtype": "f4", "chunks": (1000,)},
        {"shape": (10**6, 10**6), "dtype": "f4", "chunks": (10, 10)},
        {"shape": (2,), "dtype": "f8", "maxshape": (None,), "chunks": (400_000_000,)},
        {"shape": (2,), "dtype": "S200000"},
        {"shape": (100_000,), "dtype": "S9000", "chunks": (100,)},
        {"data": ["a", "b" * 200_000], "dtype": h5py.string_dtype()},
        {"name": "g/" * 100 + "dir", "data": [1.0]},
    ],
)
def test_small_files_that_declare_much_are_refused(tmp_path, declared):
    with h5py.File(tmp_path / "data.nc", "w") as file:
        file.create_dataset(**{"name": "dir"} | declared)
    with pytest.raises(ReadError, match="over the limit"):
        read(tmp_path / "data.nc", angle="dir")


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_other_files_are_not_read(write, tmp_path, kind):
    other = str(write(dir=("i", [200.0, 210.0])))
    with h5py.File(tmp_path / "outer.nc", "w") as file:
        if kind == "link":
            file["dir"] = h5py.ExternalLink(other, "dir")
        elif kind == "storage":
            file.create_dataset("dir", (2,), "u1", external=[(other, 0, 2)])
        else:
            layout = h5py.VirtualLayout((2,), "f8")
            layout[:] = h5py.VirtualSource(other, "dir", (2,))
            file.create_virtual_dataset("dir", layout)
    with pytest.raises(ReadError, match="kept in another file"):
        read(tmp_path / "outer.nc", angle="dir")


def test_a_heap_on_which_the_library_hangs_is_refused(write):
    path = write(dir=("time", [200, 210]), time=("time", [0, 1], HOURS))
    data = bytearray(path.read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 16] = bytes(16)
    path.write_bytes(data)
    with pytest.raises(ReadError, match="damaged"):
        read(path)


def test_degrees_from_north_count_no_time():
    angles = xr.DataArray([100.0, 200], dims="n", attrs={"units": "degrees from north"})
    observations = read(angles)
    assert observations.direction == "towards"
    assert not any("calendar" in note for note in observations.assumptions)
