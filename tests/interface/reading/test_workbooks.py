"""Merged cells, formulas, dates and archives that are no workbook. All data are made up."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from openpyxl.utils.datetime import MAC_EPOCH

from circopula.reading import ReadError, limits, read, read_table


@pytest.fixture
def save(tmp_path):
    def save(rows, merged=(), edits=(), prepare=lambda sheet: None):
        """`edits` replace XML, to give what openpyxl does not write."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        prepare(book.active)
        path = tmp_path / "data.xlsx"
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                text = text.replace(" />", "/>").replace("<v></v>", "<v/>")
                for old, new in edits:
                    text = text.replace(old, new)
                archive.writestr(name, text)
        return path

    return save


def test_labels_fill_their_range_under_a_merged_title(save):
    rows = [["Trial of 2024"], [], ["animal", "dose", "dir"]]
    rows += [["a", 5, 100], [None, None, 110], ["b", 7, 120], [None, None, 130]]
    path = save(rows, ["A1:C2", "A4:A5", "A6:A7", "B4:B5", "B6:B7"])
    assert read_table(path).columns == ("animal", "dose", "dir")
    frame = read(path, angle="dir", group="animal", covariates="dose").frame
    assert frame.to_numpy().tolist() == [["a", 100, 5], ["a", 110, 5], ["b", 120, 7], ["b", 130, 7]]


def test_a_merged_angle_is_one_reading(save):
    rows = [["id", "a", "b"], [1, 100, 50], [2, None, 60], [3, 200], [4, 300, 70]]
    path = save(rows, ["B2:B3", "B4:C4"])
    observations = read(path, angle=["a", "b"])
    assert_array_equal(observations.frame.T, [[100, np.nan, 200, 300], [50, 60, np.nan, 70]])
    assert any("'a' is one reading" in note for note in observations.assumptions)
    assert list(read_table(path).numbers("b")) == [50, 60, 200, 70]


def test_a_merged_heading_tells_like_names_apart(save):
    rows = [["site", "Wind", None, "Wave"], [None, "dir", "speed", "dir", "height"]]
    rows += [["a", 100, 1, 200, 2], ["b", 110, 1, 210, 2], ["c", 120, 1, 220, 2]]
    table = read_table(save(rows, ["A1:A2", "B1:C1", "D1:E1"]))
    assert table.columns == ("site", "Wind dir", "speed", "Wave dir", "height")
    assert table.find("wave height") == "height"


def test_a_heading_over_several_columns_names_them_all(save):
    path = save([["id", "dir"], [1, 100, 110], [2, 200, 210]], ["B1:C1"])
    assert read(path, angle="dir*", wide=True).n_used == 4
    with pytest.raises(ReadError, match="several columns"):
        read(path, angle="dir")


def test_a_column_that_is_merged_in_every_row_stays_one(save):
    path = save([["dir", None, "id"], [100, None, 1], [200, None, 2]], ["A1:B1", "A2:B2", "A3:B3"])
    assert read(path, angle="dir").n_used == 2


def test_a_range_over_the_whole_sheet_fills_only_the_table(save):
    rows = [["dir", "site"], [100, "a"], [200]]
    path = save(rows, ["B2:B3"], [("B2:B3", "B2:XFD1048576")])
    assert list(read_table(path).labels("site")) == ["a", "a"]


FORMULAS = [["raw", "dir"], [100, "=A2*2"], [110, "=A3*2"], [120, 240]]
NO_REQUEST_TO_CALCULATE = (' fullCalcOnLoad="1"', "")


@pytest.mark.parametrize("saved", ["<v/>", "", "<v>0</v>"])
def test_uncalculated_formulas_are_refused_where_they_are_read(save, saved):
    path = save(FORMULAS, edits=[("<v/>", saved)])
    assert read(path, angle="raw").n_used == 3
    for roles in (
        {"angle": "dir"},
        {"angle": "raw", "group": "dir"},
        {"angle": "raw", "time": "dir"},
    ):
        with pytest.raises(ReadError, match=r"'=A2\*2' \(cell B2\).*formulas.*recalculate"):
            read(path, **roles)


def test_calculated_formulas_give_their_saved_values(save):
    edits = [("A2*2</f><v/>", "A2*2</f><v>0</v>"), ("<v/>", "<v>33</v>")]
    assert list(read_table(save(FORMULAS, edits=edits)).numbers("dir")) == [0, 33, 240]


def test_zeros_are_values_in_a_workbook_that_awaits_no_calculation(save):
    edits = [("<v/>", "<v>0</v>"), NO_REQUEST_TO_CALCULATE]
    assert list(read_table(save(FORMULAS, edits=edits)).numbers("dir")) == [0, 0, 240]


def test_a_formula_that_gave_empty_text_is_missing(save):
    path = save(FORMULAS, edits=[("><f>", ' t="str"><f>'), NO_REQUEST_TO_CALCULATE])
    assert read(path, angle="dir").left_out == {"missing": 2}


def test_an_array_formula_covers_its_range(save):
    edits = [("<f>", '<f t="array" ref="B2:C3">')]
    path = save([["raw", "u", "v"], [100, "=A2:A3"], [110]], edits=edits)
    with pytest.raises(ReadError, match="never calculated"):
        read(path, angle="v")


def test_dates_from_1904_and_times_of_day(save):
    def prepare(sheet):
        sheet.parent.epoch = MAC_EPOCH
        sheet["C3"].number_format = "h:mm"

    day = datetime.date(2024, 3, 1)
    serial = (day - datetime.date(1904, 1, 1)).days
    rows = [["day", "date", "clock", "dir"], [day, serial, datetime.time(6, 30), 100]]
    path = save([*rows, [day, serial, 1, 200]], prepare=prepare)
    for date in ("day", "date"):
        times = read(path, angle="dir", time=[date, "clock"]).frame["time"]
        assert list(map(str, times)) == ["2024-03-01 06:30:00", "2024-03-02 00:00:00"]


def test_hidden_rows_are_read_with_a_note(save):
    path = save([["dir"], [100], [200]], edits=[('<row r="3"', '<row r="3" hidden="1"')])
    observations = read(path)
    assert observations.n_used == 2
    assert any("1 hidden row" in note for note in observations.assumptions)


def test_shared_rich_text_without_its_phonetic_guide(save):
    path = save([["dir"], [100], [200]], edits=[('t="n"><v>200', 't="s"><v>0')])
    text = "<si><r><t>north</t></r><r><t>-east</t></r><rPh><t>aid</t></rPh></si>"
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/sharedStrings.xml"] = f"<sst>{text}</sst>"
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    assert list(read(path).frame.iloc[:, 0]) == [100, 45]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["mimetype", "content.xml"], r"\.ods"),
        (["[Content_Types].xml", "xl/workbook.bin"], r"\.xlsb"),
        (["[Content_Types].xml", "word/document.xml"], "Word"),
        (["wind.csv"], "'wind.csv'.*Unpack"),
        (["xl/workbook.xml"], "damaged"),
    ],
)
def test_other_archives_are_named_in_the_refusal(tmp_path, names, message):
    with zipfile.ZipFile(tmp_path / "data", "w") as archive:
        for name in names:
            archive.writestr(name, "text")
    with pytest.raises(ReadError, match=message):
        read(tmp_path / "data")


def test_entities_are_never_expanded(save):
    edits = [("<worksheet ", '<!DOCTYPE w [<!ENTITY a "100">]><worksheet '), (">100<", ">&a;<")]
    with pytest.raises(ReadError, match="damaged"):
        read(save([["dir"], [100], [200]], edits=edits))


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS", "MAX_CELL_LENGTH"])
def test_limits_apply_before_the_sheet_is_parsed_to_its_end(save, monkeypatch, limit):
    path = save([["direction"], [100], [200]], edits=[("</sheetData>", "<broken")])
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ReadError, match="over the limit"):
        read(path)
