"""One table, saved in the many ways that people save it."""

import datetime
import gzip
import importlib
import pkgutil
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from circopula.reading import ReadError, Table, formats, limits, read_observations, read_table

CLEAN = """site,time,dir,speed
León,2024-03-01 06:00,190.5,3.25
León,2024-03-14 18:30,,1250.5
Åre,2024-03-01 06:00,99,2.5
Åre,2024-03-02 00:00,350,4
"""
HEADER, *LINES = CLEAN.splitlines()
BODY = "\n".join(LINES) + "\n"
ROLES = {"angle": "dir", "time": "time", "group": "site", "linear": "speed"}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
CYRILLIC = "site,dir\nМосква,100\n".encode("cp1251")


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def assert_is_clean(observations):
    site, time, angle, speed = (column for _, column in observations.frame.items())
    assert list(site) == ["León", "León", "Åre", "Åre"]
    times = ["2024-03-01T06:00", "2024-03-14T18:30", "2024-03-01T06:00", "2024-03-02"]
    assert_array_equal(time, np.array(times, "datetime64[us]"))
    assert_array_equal(angle, [190.5, np.nan, 99, 350])
    assert_array_equal(speed, [3.25, 1250.5, 2.5, 4])
    assert (observations.n_rows, observations.left_out) == (4, {"missing": 1})


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "stray byte": CLEAN.encode().replace("ó".encode(), b"\xf3", 1),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1250,5", "1.250,5"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "separator line": "sep=;\n" + SEMICOLONS,
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "spaces and decimal commas": SEMICOLONS.replace(";;", ";NA;").replace(";", " "),
    "padded": CLEAN.replace(",", " , "),
    "titles": "Wind survey, 2024\nExported,2024-05-01\n\n" + CLEAN,
    "comments": "# one\n# two, too\n# three\n" + CLEAN + "# end\n",
    "commented header": "# a note\n# " + CLEAN,
    "units row": f"{HEADER}\n,UTC,deg,m/s\n{BODY}",
    "units row of metres": f"{HEADER}\n,,,m\n{BODY}",
    "units row of millimetres": f"{HEADER}\n,,,mm\n{BODY}",
    "units row of dashes": f"{HEADER}\n,,-,-\n{BODY}",
    "logger": f"TOA5,mast,CR1000,1234,Std.32\n{HEADER}\n,TS,Deg,m/s\n,,WVc,Avg\n{BODY}",
    "ruled": f"{HEADER}\n----,----,---,-----\n{BODY}",
    "group names above": "where,when,wind,wind\n" + CLEAN,
    "names with units": "SITE,Time,Dir (°),Speed [m/s]\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "footers": CLEAN + "Total,,639.5,1260.25\nSource: our mast\n",
    "joined files": "\n".join([HEADER, *LINES[:2], HEADER, *LINES[2:]]),
    "reversed": "\n".join([HEADER, *LINES[::-1]]),
    "row numbers": "\n".join([HEADER, *(f"{i},{line}" for i, line in enumerate(LINES, 1))]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_result(save, spelling):
    assert_is_clean(read_observations(save(SPELLINGS[spelling]), **ROLES))


@pytest.mark.parametrize("spelling", sorted(set(SPELLINGS) - {"logger", "reversed"}))
def test_the_header_is_found_without_knowing_its_names(save, spelling):
    assert_array_equal(
        read_table(save(SPELLINGS[spelling])).numbers("DIR"), [190.5, np.nan, 99, 350]
    )


def test_a_named_encoding_is_used(save):
    assert list(read_table(save(CYRILLIC), encoding="cp1251").labels("site")) == ["Москва"]


def test_a_wrongly_named_encoding_is_refused(save):
    with pytest.raises(ReadError, match="encoding="):
        read_table(save(CYRILLIC), encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("dir\n12,5\n200,25\n", [12.5, 200.25]),
        ("wind direction\n100\n\n200\n300\n", [100, np.nan, 200, 300]),
        ("dir\n\n100\n200\n300\n\n\n", [np.nan, 100, 200, 300]),
        ("dir\n\n100\n\n200\n\n300\n", [100, 200, 300]),
        ("dir\nM\n100\n200\n", [np.nan, 100, 200]),
        ("100\n200\n300\n", [100, 200, 300]),
        ("dir\ns\nn\n", [180, 0]),
        ("dir\nNE\n100\n200\n300\n", [45, 100, 200, 300]),
        ("dir\n100 °\n200 °\n", [100, 200]),
        ("peak\n6:45 PM\n7:15 AM\n", [18.75, 7.25]),
        ("N\nSW\nE\n", [0, 225, 90]),
    ],
)
def test_a_lone_column_is_read_with_or_without_a_header(save, content, expected):
    assert_array_equal(read_observations(save(content)).frame.iloc[:, 0], expected)


@pytest.mark.parametrize(
    "content", ["dir,a,b\n100\n200\n300,1,2\n50\n", "100,,\n200,,\n300,1,2\n50,1,2\n"]
)
def test_sparse_rows_are_data(save, content):
    table = read_table(save(content))
    assert list(table.numbers(table.columns[0])) == [100, 200, 300, 50]


def test_a_first_row_of_words_is_data(save):
    observations = read_observations(save("sex,dir\nm,S\nf,NE\n"), angle="dir")
    assert list(observations.frame["dir"]) == [180, 45]


def test_an_ambiguous_decimal_mark_needs_the_flag(save):
    path = save("a;b\n1,234;7\n2,500;8\n")
    with pytest.raises(ReadError, match=r"Line 2.*1,234.*decimal="):
        read_table(path).numbers("a")
    assert list(read_table(path, decimal="comma").numbers("a")) == [1.234, 2.5]
    assert list(read_table(path, decimal="point").numbers("a")) == [1234, 2500]


def test_another_column_settles_only_the_decimal_mark_that_it_shows(save):
    path = save("a;b;c\n1,234;7,5;1.234\n2,500;8;2.500\n")
    assert list(read_table(path).numbers("a")) == [1.234, 2.5]
    with pytest.raises(ReadError, match="decimal="):
        read_table(path).numbers("c")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,dir\n", "no rows"),
        ("id,heading\na,100\n", "No column 'dir' for angle=.*'heading'"),
        ("dir,dir\n100,200\n", "several columns"),
        ("id,dir\na,100\nb,200,5\nc,50\n", "Line 3 has 3 cells"),
        ("id dir n\na 100 1\nb 2\nc 50 3\nd 60 4\n", "Line 3 has 2 cells"),
        ('id,dir\na,100\n"b,200\nc,50\n', "Line 3.*quotation"),
        ("id,dir\na,100\nb,about 200\n", "Line 3.*'about 200'.*missing="),
        ("id,dir\na,100\nb,__import__('os')\n", "is not an angle"),
        (bytes(range(128)), "not a text table"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x89HDF broken", "damaged"),
        (b"CDF\x01 broken", "damaged"),
        (b"\x1f\x8b broken", "damaged"),
        (b"\xd0\xcf\x11\xe0", "xls"),
    ],
)
def test_refusals_name_the_cause(save, content, message):
    with pytest.raises(ReadError, match=message) as caught:
        read_observations(save(content), angle="dir")
    assert str(caught.value).count("\n") <= 1


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(ReadError, match="Cannot open"):
            read_table(path)


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this survey"])
    sheet = book.create_sheet("Wind")
    sheet.append(["Survey"])
    sheet.append([])
    sheet.append([None, *HEADER.split(",")])
    sheet.append([None, "León", datetime.datetime(2024, 3, 1, 6), "190,5", 3.25])
    sheet.append([None, "León", "2024-03-14 18:30", "#N/A", 1250.5])
    sheet.append([None, "Åre", datetime.datetime(2024, 3, 1, 6), 99, 2.5])
    sheet.append([None, "Åre", datetime.date(2024, 3, 2), 350, 4])
    book.save(tmp_path / "data.xlsx")
    return tmp_path / "data.xlsx"


@pytest.mark.parametrize("sheet", [None, "wind", 2, "2"])
def test_a_sheet_is_chosen_by_its_columns_name_or_position(workbook, sheet):
    assert_is_clean(read_observations(workbook, sheet=sheet, **ROLES))


def test_an_unknown_sheet_is_refused_with_the_choices(workbook):
    with pytest.raises(ReadError, match=r"sheet=.*'Wind'"):
        read_table(workbook, sheet="Waves")


@pytest.fixture
def dataset():
    attributes = {"units": "degree", "standard_name": "sea_surface_wave_from_direction"}
    return xr.Dataset(
        {
            "mwd": (("time", "station"), [[1.5, 2.5], [np.nan, 4.5]], attributes),
            "spectrum": (("time", "frequency"), np.ones((2, 7))),
        },
        coords={
            "time": pd.to_datetime(["2024-01-01", "2024-01-02"]),
            "station": ["a", "b"],
            "lon": ("station", [12.0, 13.0]),
            "lat": ("station", [44.0, 45.0]),
        },
    )


@pytest.mark.parametrize("form", ["h5netcdf", "scipy", "dataset", "array"])
def test_netcdf_and_xarray_give_the_same_observations(dataset, tmp_path, form):
    source = {"dataset": dataset, "array": dataset["mwd"]}.get(form, tmp_path / "data.nc")
    if form in ("h5netcdf", "scipy"):
        dataset.to_netcdf(source, engine=form, encoding={"mwd": {"_FillValue": -5.0}})
    observations = read_observations(source, angle="MWD", group="station", lon="lon", lat="lat")
    assert_array_equal(observations.frame["mwd"], [1.5, np.nan, 2.5, 4.5])
    assert list(observations.frame["station"]) == ["a", "a", "b", "b"]
    assert list(observations.frame["lon"]) == [12, 12, 13, 13]
    assert (observations.time, observations.units, observations.direction) == (
        "time",
        "degrees",
        "from",
    )


@pytest.fixture
def series():
    index = pd.date_range("2024-01-01", periods=3, freq="h", tz="Europe/Rome")
    return pd.Series([100.0, 999.0, 200.0], index)


def test_the_index_of_a_series_is_the_time_in_utc(series):
    assert read_observations(series).frame["time"][0] == pd.Timestamp("2023-12-31 23:00")


def test_a_code_becomes_missing_without_changing_the_series(series):
    assert_array_equal(read_observations(series).frame["angle"], [100, np.nan, 200])
    assert series.iloc[1] == 999


@pytest.mark.parametrize(
    "header",
    [
        "#YY MM DD hh mm WDIR WSPD PRES\n#yr mo dy hr mn degT m/s hPa",
        "YYYY MM DD hh mm WD WSPD BAR",
    ],
)
def test_buoy_codes_differ_by_column(save, header):
    body = "\n2020 01 02 03 20 99 99.0 999.0\n2020 01 02 03 10 999 4.0 9999.0\n"
    angle, _, pressure = header.split()[5:8]
    observations = read_observations(save(header + body), angle=angle, linear=["WSPD", pressure])
    assert list(observations.frame["time"].dt.strftime("%F %R")) == [
        "2020-01-02 03:10",
        "2020-01-02 03:20",
    ]
    assert_array_equal(observations.frame.iloc[:, 1:], [[np.nan, 4, np.nan], [99, np.nan, 999]])
    assert (observations.units, observations.convention, observations.direction) == (
        "degrees",
        "compass",
        "from",
    )


def test_coordinates_may_have_hemispheres_and_minutes(save):
    table = read_table(save("lon,lat\n4.5°W,36°30′N\n−8.25,S 10\n"))
    assert_allclose(table.lonlat("lon", "lat"), [[-4.5, 36.5], [-8.25, -10]])


def test_projected_coordinates_are_refused_as_longitudes(save):
    with pytest.raises(ReadError, match="x= and y="):
        read_table(save("lon,lat\n512000,4800000\n")).lonlat("lon", "lat")


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_ROWS", "MAX_CELLS"])
def test_limits_apply_to_text_workbooks_and_netcdf(
    save, workbook, dataset, tmp_path, monkeypatch, limit
):
    dataset.to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    monkeypatch.setattr(limits, limit, 3)
    for path in (save(CLEAN), workbook, tmp_path / "data.nc"):
        with pytest.raises(ReadError, match="over the limit"):
            read_table(path)


def test_limits_apply_to_unpacked_sizes(save, dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100_000)
    dataset.to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    with zipfile.ZipFile(tmp_path / "data.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 200_000)
    packed = save(gzip.compress(b"1\n" * 100_000))
    for path in (tmp_path / "data.nc", tmp_path / "data.xlsx", packed):
        with pytest.raises(ReadError, match="over the limit"):
            read_table(path)


LONG = limits.MAX_CELL_LENGTH


def test_a_cell_at_the_limit_is_read(save):
    assert len(read_table(save(f"dir,note\n100,{'x' * LONG}\n200,y\n"))) == 2


@pytest.mark.parametrize(
    "cell",
    [
        "x" * (LONG + 1),
        "a" + "\u0301\u0323" * 1_100_000,
        '"' + "x\n" * LONG + '"',
        "x " * 1_100_000,
    ],
    ids=["word", "accents", "quoted lines", "words"],
)
def test_a_cell_over_the_limit_is_refused(save, cell):
    with pytest.raises(ReadError, match=r"over the limit of [\d,]+ characters"):
        read_table(save(f"dir,note\n100,{cell}\n200,y\n"))


def test_wide_rows_far_down_are_counted(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 2000)
    with pytest.raises(ReadError, match="2,000 cells"):
        read_table(save("n dir\n" + "1 100\n" * 600 + "1 " * 2000))


@pytest.mark.parametrize(("function", "listing"), [("read", "READERS"), ("describe", "DESCRIBERS")])
def test_every_format_is_listed_once(function, listing):
    defining = []
    for module in pkgutil.walk_packages(formats.__path__, f"{formats.__name__}."):
        defined = vars(importlib.import_module(module.name)).get(function)
        if getattr(defined, "__module__", None) == module.name:
            defining.append(module.name)
    listed = [entry.__module__ for entry in getattr(formats, listing)]
    assert sorted(listed) == sorted(defining), f"Correct {listing} in formats/__init__.py."


def test_a_listed_reader_is_all_that_a_new_format_needs(save, monkeypatch):
    def read_arrows(file):
        if not file.head.startswith("ARROWS"):
            return None
        arrows = file.text.removeprefix("ARROWS")
        return Table(pd.DataFrame({"dir": [90 * "^>v<".index(arrow) for arrow in arrows]}))

    monkeypatch.setattr(formats, "READERS", (*formats.READERS, read_arrows))
    assert list(read_observations(save("ARROWS>v<")).frame["dir"]) == [90, 180, 270]
