"""Parquet, Feather and every kind of pandas column. All data are made up."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from circopula.reading import ReadError, limits, read, read_table

ANGLES = [190.1, 200.5, 350.0]
DAYS = pd.date_range("2024-03-01", periods=3)
DATES = list(DAYS.date)


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


@pytest.fixture(params=["frame", "parquet", "feather"])
def carry(request, tmp_path):
    """Pass a DataFrame on as it is, or as a file."""

    def carry(frame):
        if request.param == "frame":
            return frame
        getattr(frame, f"to_{request.param}")(tmp_path / "data")
        return tmp_path / "data"

    return carry


@pytest.fixture
def save(tmp_path):
    def save(columns, **options):
        pq.write_table(pa.table(columns), tmp_path / "data", **options)
        return tmp_path / "data"

    return save


TIMES = {
    "dates": DATES,
    "date32": arrow(DATES, pa.date32()),
    "date64": arrow(DATES, pa.date64()),
    "zoned": DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "arrow zoned": arrow(DAYS.tz_localize("UTC"), pa.timestamp("ms", "Asia/Tokyo")),
    "arrow nanoseconds": arrow(DAYS, pa.timestamp("ns")),
    "periods": DAYS.to_period("D"),
    "categories": pd.Categorical(DAYS),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_as_a_column(carry, kind):
    frame = pd.DataFrame({"t": TIMES[kind], "dir": ANGLES})
    assert_array_equal(read(carry(frame), angle="dir", time="t").frame["t"], DAYS)


@pytest.mark.parametrize("kind", TIMES)
def test_times_as_the_index(carry, kind):
    frame = pd.DataFrame({"t": TIMES[kind], "dir": ANGLES})
    indexed = frame.set_index("t").rename_axis(None)
    assert_array_equal(read(carry(indexed)).frame["time"], DAYS)


NUMBERS = {
    "masked": pd.array([190.1, None, 350.5], "Float32"),
    "arrow": arrow([190.1, None, 350.5], pa.float32()),
    "decimal": arrow([decimal.Decimal("190.1"), None, decimal.Decimal("350.5")]),
    "categories": pd.Categorical([190.1, None, 350.5]),
    "text": pd.array(["190.1", None, "350.5"], "string"),
    "arrow text": arrow(["190.1", None, "350.5"]),
}


@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers_keep_their_digits(carry, kind):
    table = read_table(carry(pd.DataFrame({"a": NUMBERS[kind]})))
    assert_array_equal(table.numbers("a"), [190.1, np.nan, 350.5])
    assert list(table.labels("a")) == ["190.1", None, "350.5"]


def test_long_identifiers_stay_apart_beside_a_null(carry):
    frame = pd.DataFrame({"id": pd.array([2**60, None, 2**60 + 1], "Int64")})
    assert list(read_table(carry(frame)).labels("id")) == [str(2**60), None, str(2**60 + 1)]


@pytest.fixture
def mixed():
    clock = arrow([datetime.time(hour, 30) for hour in (1, 2, 3)], pa.time64("ns"))
    spans = arrow([0, 60, 120], pa.duration("s"))
    return pd.DataFrame({"clock": clock, "span": spans, "site": list("aab"), "dir": ANGLES})


def test_clock_times_are_angles_in_hours(carry, mixed):
    assert list(read(carry(mixed), angle="clock").frame["clock"]) == [1.5, 2.5, 3.5]


def test_durations_are_times_in_seconds(carry, mixed):
    assert list(read(carry(mixed), angle="dir", time="span").frame["span"]) == [0, 60, 120]


def test_digits_are_numbers_unless_saved_as_categories(carry, mixed):
    digits = ["1", "2", "1"]
    assert list(read_table(carry(mixed.assign(n=digits))).covariate("n")) == [1, 2, 1]
    assert list(read_table(carry(mixed.assign(n=pd.Categorical(digits)))).covariate("n")) == digits


ODD = {
    "lists": [[1], [2, 3], []],
    "dicts": [{"a": 1}, {}, None],
    "arrays": [np.ones(2), np.ones(3), None],
    "complex": np.array([100 + 1j, 200, 300]),
    "huge": pd.Series([10**5000, 1, 2], dtype=object),
    "intervals": pd.interval_range(0, 3),
    "quarters": pd.period_range("2024Q1", periods=3, freq="Q"),
    "booleans": pd.array([True, None, False]),
    "half": np.array([1, 2, 3], "float16"),
    "sparse": pd.arrays.SparseArray([0, 0, 100]),
    "nulls": arrow([None] * 3),
    "arrow lists": arrow([[1], [2, 3], None]),
    "structs": arrow([{"a": 1}, {"a": 2}, None]),
    "bytes": arrow([b"\xff", b"a", None]),
    "dictionary": pd.arrays.ArrowExtensionArray(pa.array(["a", None, "b"]).dictionary_encode()),
    "far times": np.array([2**60, 0, 1], "datetime64[s]"),
    "far zoned times": arrow([2**60, 0, 1], pa.timestamp("s", "UTC")),
    "far dates": arrow([2**31 - 1, 0, 1], pa.date32()),
}


@pytest.mark.parametrize("kind", ODD)
def test_any_column_gives_a_result_or_a_refusal_and_is_not_changed(kind):
    frame = pd.DataFrame({"odd": ODD[kind], "dir": [0, 200.5, 350]})
    dtypes = frame.dtypes.copy()
    assert list(read(frame, angle="dir").frame["dir"].iloc[1:]) == [200.5, 350]
    for role in ("angle", "time", "group", "covariates", "linear"):
        try:
            assert read(frame, **{"angle": "dir", role: "odd"}).n_rows == 3
        except ReadError as error:
            assert str(error).count("\n") <= 1
    assert frame.dtypes.equals(dtypes)


@pytest.mark.parametrize("kind", ["lists", "arrow lists", "complex", "huge"])
def test_cells_that_are_no_single_number_are_refused(kind):
    with pytest.raises(ReadError, match="Row 1, column 'a'"):
        read(pd.DataFrame({"a": ODD[kind]}))


def test_a_named_range_index_is_a_column(carry):
    frame = pd.DataFrame({"dir": ANGLES}, pd.RangeIndex(10, 40, 10, name="step"))
    assert list(read(carry(frame), time="step").frame["step"]) == [10, 20, 30]


def test_the_levels_of_an_index_are_columns(carry):
    index = pd.MultiIndex.from_arrays([list("aab"), DAYS], names=["site", "day"])
    observations = read(carry(pd.DataFrame({"dir": ANGLES}, index)), group="site")
    assert (observations.time, list(observations.frame["site"])) == ("day", list("aab"))


@pytest.fixture
def nested_file(save):
    wind = [{"dir": angle, "gust": {"top": 2.0}, "log": [1]} for angle in ANGLES]
    return save({"wind": wind, "tags": [["a"], [], None]})


def test_structs_are_flattened(nested_file):
    assert read_table(nested_file).columns == ("wind.dir", "wind.gust.top", "wind.log", "tags")
    assert list(read(nested_file, angle="dir").frame["wind.dir"]) == ANGLES


def test_a_column_of_lists_is_no_angle(nested_file):
    with pytest.raises(ReadError, match="several values"):
        read(nested_file, angle="tags")


@pytest.fixture
def oversized_file(save, monkeypatch):
    """Only three of its 62 columns fit within the limit."""
    monkeypatch.setattr(limits, "MAX_CELLS", 9)
    others = {f"c{i}": [1, 2, 3] for i in range(60)}
    return save(others | {"dir": [0, 200, 350], "speed": [0, 2, 3]})


def test_a_file_over_the_limit_gives_the_named_column_and_its_speed(oversized_file):
    assert read(oversized_file, angle="dir").left_out == {"calm": 1}


def test_a_file_over_the_limit_lists_all_its_columns_for_a_wrong_name(oversized_file):
    with pytest.raises(ReadError, match=r"No column 'd'.*'c19' and 42 more"):
        read(oversized_file, angle="d")


def test_named_columns_over_the_limit_are_refused(oversized_file):
    with pytest.raises(ReadError, match="limit of 9 cells"):
        read(oversized_file, angle="c*")


@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_text_is_measured_as_it_would_expand(save, monkeypatch, encoding):
    options = {"use_dictionary": False, "column_encoding": encoding} if encoding else {}
    path = save({"a": ["x" * 100] * 100}, **options)
    assert set(read_table(path).labels("a")) == {"x" * 100}
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 5000)
    with pytest.raises(ReadError, match="unpacks"):
        read_table(path)


@pytest.mark.parametrize("form", ["parquet", "feather"])
@pytest.mark.parametrize(
    "limit", ["MAX_ROWS", "MAX_CELLS", "MAX_CELL_LENGTH", "MAX_UNPACKED_BYTES"]
)
def test_limits_apply_to_parquet_and_feather(tmp_path, monkeypatch, form, limit):
    getattr(pd.DataFrame({"a": ["north"] * 3}), f"to_{form}")(tmp_path / "data")
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ReadError, match="over the limit"):
        read_table(tmp_path / "data")


def test_a_file_cut_short_is_called_damaged(tmp_path):
    content = io.BytesIO()
    pd.DataFrame({"dir": ANGLES}).to_parquet(content)
    path = tmp_path / "data"
    path.write_bytes(content.getvalue()[:-20])
    with pytest.raises(ReadError, match="damaged or incomplete Parquet"):
        read(path)


@pytest.mark.parametrize("name", ["PAR1", "PARENT"])
def test_a_text_table_is_not_taken_for_parquet(tmp_path, name):
    path = tmp_path / "data"
    path.write_text(f"{name},dir\n5,100\n6,200\n", encoding="utf-8")
    assert list(read(path, angle="dir").frame["dir"]) == [100, 200]
