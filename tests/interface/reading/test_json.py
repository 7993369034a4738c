"""JSON in the layouts that pandas and web services use. All data are made up."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from circopula.exporting import export
from circopula.reading import ReadError, limits, read, read_table

TIMES = pd.date_range("2024-03-01", periods=3, freq="h")
STAMPS = list(TIMES.strftime("%Y-%m-%dT%H:%M"))
ANGLES = [190.5, None, 350.0]
FRAME = pd.DataFrame({"dir": ANGLES, "speed": [1, 2, 3]}, TIMES)
RECORDS = [{"time": time, "dir": angle} for time, angle in zip(STAMPS, ANGLES, strict=True)]
LISTS = {"time": STAMPS, "dir": ANGLES}


@pytest.fixture
def save(tmp_path):
    def save(content):
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return save


def assert_is_the_series(observations):
    assert_array_equal(observations.frame[observations.time], TIMES)
    assert_array_equal(observations.frame[observations.angles[0]], [190.5, np.nan, 350])


def pandas_json(data, orient, dates):
    """`dates` is "iso", or the unit of counts since 1970, which the orient "table" lacks."""
    if dates == "iso" or orient == "table":
        return data.to_json(orient=orient, date_format="iso")
    return data.to_json(orient=orient, date_format="epoch", date_unit=dates)


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
@pytest.mark.parametrize("dates", ["iso", "s", "ms", "us", "ns"])
def test_the_index_of_a_frame_is_the_time(save, orient, dates):
    path = save(pandas_json(FRAME, orient, dates))
    for time in (None, "time", "index"):
        assert_is_the_series(read(path, angle="dir", time=time))
    assert read_table(path).columns == ("dir", "speed", "time")


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("orient", ["index", "split", "table"])
@pytest.mark.parametrize("dates", ["iso", "s", "ms", "us", "ns"])
def test_the_index_of_a_series_is_the_time(save, orient, dates):
    assert_is_the_series(read(save(pandas_json(FRAME["dir"], orient, dates))))


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table", "records", "values"])
def test_rows_keep_their_order_without_times(save, orient):
    angles = list(range(100, 112))
    frame = pd.DataFrame({"dir": angles, "b": "x"})
    observations = read(
        save(frame.to_json(orient=orient)), angle="column1" if orient == "values" else "dir"
    )
    assert (observations.time, list(observations.frame.iloc[:, 0])) == (None, angles)


BY_TIME = dict(zip(STAMPS, ANGLES, strict=True))
ROWS = list(zip(STAMPS, ANGLES, strict=True))
LAYOUTS = {
    "records": RECORDS,
    "lines": "\n".join(map(json.dumps, RECORDS)) + "\n\n",
    "indented": json.dumps(RECORDS, indent=2),
    "byte-order mark": json.dumps(RECORDS).encode("utf-8-sig"),
    "utf-16": json.dumps(RECORDS).encode("utf-16"),
    "gzip": gzip.compress(json.dumps(RECORDS).encode()),
    "NaN": json.dumps(RECORDS).replace("null", "NaN"),
    "absent key": json.dumps(RECORDS).replace(', "dir": null', ""),
    "half a surrogate": [record | {"\ud800": "\udc00"} for record in RECORDS],
    "lists": LISTS | {"station": "a", "position": [1, 2]},
    "header row": [["time", "dir"], *ROWS],
    "numbers as text": {
        "metadata": {"id": "1"},
        "data": [{"time": t, "dir": str(a or "")} for t, a in ROWS],
    },
    "deep envelope": {
        "inputs": {"site": {"lat": 1}},
        "outputs": {"months": [{"m": 1}] * 12, "hours": RECORDS},
    },
    "names and rows": {
        "table": {"columnNames": ["time", "dir"], "columnUnits": ["UTC", None], "rows": ROWS}
    },
    "nested": [{"time": t, "wind": {"dir": a}, "tags": [1, [2]]} for t, a in ROWS],
    "value and unit": [{"time": t, "dir": {"value": a, "unit": "deg"}} for t, a in ROWS],
    "columns and metadata": {"dir": BY_TIME, "metadata": dict.fromkeys("abcde", "x")},
    "days of hours": {"days": [{"dir": 5, "hours": RECORDS[:2]}, {"dir": 6, "hours": RECORDS[2:]}]},
    "beside the latest reading": {
        "latest_units": {"time": "iso8601", "dir": "°"},
        "latest": RECORDS[0],
        "daily_units": {"time": "iso8601"},
        "hourly_units": {"time": "iso8601", "dir": "°"},
        "hourly": LISTS,
    },
    "envelopes with units": [
        {"units": {"time": "iso8601", "dir": "°"}, "hourly": {k: v[part] for k, v in LISTS.items()}}
        for part in (slice(2), slice(2, 3))
    ],
    "list of envelopes": [{"site": 1, "hourly": LISTS}],
    "one feature": {"type": "Feature", "geometry": None, "properties": {"series": RECORDS}},
    "feature of columns": {"type": "Feature", "properties": {"parameter": {"dir": BY_TIME}}},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_series(save, layout):
    assert_is_the_series(read(save(LAYOUTS[layout]), angle="dir", time="time"))


TWO_TABLES = {"daily": {"dir": [100, 110], "sun": [1, 2]}, "hourly": LISTS}


def test_the_table_with_the_named_columns_is_chosen(save):
    assert read(save(TWO_TABLES), angle="dir", linear="sun").n_rows == 2


def test_the_longer_of_two_tables_is_chosen_with_a_note(save):
    observations = read(save(TWO_TABLES), angle="dir")
    assert observations.n_rows == 3
    assert any(
        "'hourly'; sheet=" in note and "'daily'" in note for note in observations.assumptions
    )


def test_sheet_names_a_table(save):
    assert read(save(TWO_TABLES), angle="dir", sheet="daily").n_rows == 2


def test_an_unknown_sheet_is_refused_with_the_choices(save):
    with pytest.raises(ReadError, match="sheet= one of 'daily', 'hourly'"):
        read(save(TWO_TABLES), angle="dir", sheet="monthly")


def test_lists_of_unequal_length_are_refused(save):
    with pytest.raises(ReadError, match="'time' has 2 values, but others have 3"):
        read(save(LISTS | {"time": STAMPS[:2]}), angle="dir", time="time")


@pytest.mark.parametrize("year", [1950, 1971, 1999])
def test_keys_in_milliseconds_of_any_year(save, year):
    days = np.array([f"{year}-01-01", f"{year}-01-02"], "datetime64[ms]")
    content = dict(zip(days.astype(int).tolist(), [100, 200], strict=True))
    assert_array_equal(read(save(content)).frame["time"], days)


def open_meteo(time_unit, times):
    return {
        "utc_offset_seconds": -12_600,
        "hourly_units": {"time": time_unit, "dir": "°"},
        "hourly": {"time": times, "dir": ANGLES},
    }


def test_an_envelope_gives_units_and_zone(save):
    table = read_table(save(open_meteo("iso8601", STAMPS)))
    assert table.clock.zone == "-03:30"
    assert table.declared["dir"].unit == "°"
    assert table.defaults.time == ("time",)


def test_unix_times_are_in_utc_whatever_the_envelopes_offset(save):
    content = open_meteo("unixtime", [1_709_251_200 + 3600 * i for i in range(3)])
    assert_is_the_series(read(save(content), angle="dir"))


def features(kind="Point", **members):
    geometries = ({"type": kind, "coordinates": [10 + i, 50, 7]} for i in range(3))
    listed = [{"type": "Feature", "geometry": g, "properties": {"dir": 100}} for g in geometries]
    return {"type": "FeatureCollection", "features": listed, **members}


def test_points_are_sites(save):
    table = read_table(save(features()))
    assert table.lonlat(*table.defaults.lonlat).tolist() == [[10, 50], [11, 50], [12, 50]]


def test_projected_points_are_x_and_y(save):
    projected = read_table(save(features(crs={"properties": {"name": "EPSG:32633"}})))
    assert (projected.columns, projected.defaults.lonlat) == (("dir", "x", "y"), None)


def test_lines_give_angles_but_no_sites(save):
    assert read(save(features("LineString")), angle="dir").coords == ()
    with pytest.raises(ReadError, match="not a point"):
        read(save(features("LineString")), angle="dir", lon="lon", lat="lat")


def test_an_exported_prediction_reads_back(tmp_path):
    sites = {"site": [0, 1], "lon": ("site", [1.0, 2.0]), "lat": ("site", [3.0, 4.0])}
    attributes = {"lonlat": 1, "units": "degrees", "convention": "compass", "direction": "from"}
    export(
        xr.Dataset({"median": ("site", [3.5, 4.5])}, sites, attributes), tmp_path / "map.geojson"
    )
    observations = read(tmp_path / "map.geojson", angle="median")
    assert observations.frame.to_numpy().tolist() == [[1, 3, 3.5], [2, 4, 4.5]]
    assert (observations.units, observations.direction) == ("degrees", "from")


def test_a_repeated_key_matters_only_in_a_column_that_is_read(save):
    path = save('[{"a": 100, "b": 1, "b": 2}, {"a": 200, "b": 3}]')
    assert read(path, angle="a").n_used == 2
    with pytest.raises(ReadError, match=r"Record 1, column 'b'.*repeats"):
        read(path, angle="b")


@pytest.mark.parametrize(
    "text",
    [
        "[id],dir\n1,100\n2,200\n",
        "{id},dir\n1,100\n2,200\n",
        "[1],dir\n1,100\n2,200\n",
        "[Data]\nid,dir\n1,100\n2,200\n",
        '{"logger": 7}\nid,dir\n1,100\n2,200\n',
        "[0,1);dir\n[0,10);100\n[10,20);200\n",
        "[0,1];dir\n[1,2];100\n[3,4];200\n",
    ],
)
def test_a_text_table_may_begin_with_a_bracket(save, text):
    table = read_table(save(text))
    assert list(table.numbers(table.columns[-1])) == [100, 200]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"dir": 100},\n {"dir": 200,}]', "line 2, column 1[34]"),
        ('{"dir": 100}\n{"dir": 200}\n{"dir" 300}\n', "line 3, column 8"),
        ('{"dir": [100, 200', "ends too soon"),
        ("[" * 100_000, "nested"),
        ('{"dir": [' + "9" * 5000 + "]}", "digits"),
        ('{"dir": [100, ' + "9" * 400 + "]}", "Record 2.*too large"),
        ('{"dir": [100, Infinity]}', "Record 2.*finite"),
        ('{"dir": [100, true]}', "Record 2.*not an angle"),
        ('[{"dir": [100, 200]}, {"dir": 300}]', "several values"),
        ('{"1": {"dir": 100}, "1": {"dir": 200}}', "repeats the key '1'"),
        ('{"columns": ["a", "dir"], "data": [[1, 100], [200]]}', "Record 2.*one length"),
        ('[{"a": {"dir": 100}, "b": {"dir": 200}}]', "'a.dir', 'b.dir'"),
        ("[]", "no table"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(save, content, message):
    with pytest.raises(ReadError, match=message):
        read(save(content), angle="dir")


@pytest.mark.parametrize(
    ("limit", "unit"),
    [("MAX_ROWS", "0,"), ("MAX_ROWS", "[],"), ("MAX_CELLS", "[0,0],"), ("MAX_CELL_LENGTH", "00")],
)
def test_limits_apply_before_parsing(save, monkeypatch, limit, unit):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(ReadError, match="over the limit"):
        read_table(save('{"a": [' + unit * 300_000 + "broken"))


def test_punctuation_within_text_is_not_counted(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    text = '\\", [{' * 1000 + "\\"
    assert list(read_table(save({"a": [text, "b"]})).labels("a")) == [text, "b"]


def test_a_buoy_file_of_pandas_columns(data_dir):
    path = data_dir / "field" / "s08010.json"
    angles = json.loads(path.read_text(encoding="utf-8"))["d"]
    observations = read(path, angle="d")
    assert observations.n_rows == len(angles)
    assert observations.frame["time"][0] == np.datetime64(min(map(int, angles)), "ms")


@pytest.mark.parametrize("per_second", [1, 1000])
def test_counts_since_1970_in_records_are_dates(save, per_second):
    records = [{"t": (1_709_251_200 + 3600 * i) * per_second, "dir": 200 + i} for i in range(3)]
    observations = read(save(records), angle="dir", time="t")
    assert list(observations.frame["t"]) == list(pd.date_range("2024-03-01", periods=3, freq="h"))
    assert observations.time_zone == "UTC"
