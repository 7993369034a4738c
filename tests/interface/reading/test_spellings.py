"""One simulated table in each encoding, separator, letter case and spelling of its dates."""

import numpy as np
import pandas as pd
import pytest
from expectations import expecting
from numpy.testing import assert_array_equal

import circopula as cc
from circopula.reading import ReadError

TIMES = pd.date_range("2024-02-27", periods=120, freq="h", unit="us")
ANGLES = np.round(np.random.default_rng(0).normal(220, 20, len(TIMES)), 1)
SERIALS = (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
LABELS = {
    "gbk": ["天津", "重庆", "三亚", "烟台"],
    "cp932": ["千葉", "静岡", "ソウル", "能登"],  # two of them have a backslash as a second byte
    "cp949": ["수원", "울릉도", "마산", "군산"],
    "big5": ["台東", "宜蘭", "苗栗", "屏東"],
    "cp1251": ["Самара", "Тула", "Курск", "Орёл"],
    "cp1252": ["Gävle", "Århus", "Málaga", "Orléans"],
    "utf-8": ["天津", "Тула", "Gävle", "수원"],
    "utf-8-sig": ["天津", "Тула", "Gävle", "수원"],
    "utf-16": ["天津", "Тула", "Gävle", "수원"],
    "utf-16-be": ["天津", "Тула", "Gävle", "수원"],
}
READ_UNAIDED = ("cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-be")
DATES = {
    form: TIMES.strftime(form)
    for form in [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H%M",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y %H.%M",
        "%d-%b-%Y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%d:%H%M",
        "%Y%m%d %H%M%S",
        "%Y%m%d%H:%M",
        "%Y%m%d%H",
        "%y%m%d%H",
        "%Y年%m月%d日 %H:%M",
    ]
} | {f"serial to {n} places": [f"{day:.{n}f}" for day in SERIALS] for n in (2, 3, 4, 5, 10)}


@pytest.fixture
def save(tmp_path):
    def save(columns, separator=",", encoding="utf-8", decimal="."):
        path = tmp_path / "table.csv"
        frame = pd.DataFrame(columns)
        frame.to_csv(path, sep=separator, encoding=encoding, decimal=decimal, index=False)
        return path

    return save


@pytest.mark.parametrize("encoding", LABELS)
@pytest.mark.parametrize("separator", ",;\t|")
def test_encodings_and_separators(save, encoding, separator):
    """Any few of the labels are read rightly, or the doubt is named and its flag settles it."""
    decimal = "," if separator == ";" else "."
    for n_labels in (1, 2, 4):
        labels = np.repeat(LABELS[encoding][:n_labels], len(TIMES) // n_labels)
        path = save({"site": labels, "time": TIMES, "dir": ANGLES}, separator, encoding, decimal)
        roles = {"angle": "dir", "time": "time", "group": "site"}
        try:
            frame = cc.read(path, **roles).frame
        except ReadError as error:
            assert encoding not in READ_UNAIDED
            assert "encoding=" in str(error) and labels[0] in str(error)
            frame = cc.read(path, encoding=encoding, **roles).frame
        rows = [list(row) for row in zip(labels, TIMES, ANGLES, strict=True)]
        assert frame.sort_values("time").to_numpy().tolist() == rows


def test_doubtful_text_matters_only_where_it_is_read(save):
    path = save({"site": "北京", "dir": ANGLES}, "|", "gbk")
    with pytest.raises(ReadError, match=r"北京.* in gb18030"):
        cc.read(path, angle="dir", group="site")
    assert cc.read(path, angle="dir").n_used == len(ANGLES)


@pytest.mark.parametrize(
    ("name", "encoding"), [("风向", "gbk"), ("風向", "cp932"), ("풍향", "cp949")]
)
def test_a_name_that_is_asked_for_shows_the_encoding(save, name, encoding):
    assert cc.read(save({"n": 1, name: ANGLES}, encoding=encoding), angle=name).angles == (name,)


@pytest.mark.parametrize("spelling", DATES)
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_dates_and_letter_case(save, spelling, case):
    path = save({case("time"): list(map(case, DATES[spelling])), case("dir"): ANGLES})
    time, angle = cc.read(path, angle="Dir", time="Time").frame.T.to_numpy()
    assert list(time) == list(TIMES)
    assert_array_equal(angle.astype(float), ANGLES)


@pytest.mark.parametrize(
    ("name", "form", "step"),
    [
        ("date", "%d%m%Y", "D"),
        ("time", "%m%d%Y", "D"),
        ("time", "%y%m%d", "D"),
        ("time", "%Y%j", "D"),
        ("time", "%Y.%m", "MS"),
        ("time", "%m.%Y", "MS"),
        ("time", "%m/%Y", "MS"),
        ("Date (DD/MM/YYYY)", "%d/%m/%Y", "YS-FEB"),
        ("Date (MM/DD/YYYY)", "%m/%d/%Y", "YS-FEB"),
    ],
)
def test_days_in_other_orders(save, name, form, step):
    days = pd.date_range("2023-12-20", periods=40, freq=step)
    path = save({name: days.strftime(form), "dir": ANGLES[:40]})
    assert list(cc.read(path, angle="dir", time=name).frame[name]) == list(days)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("unix_time", TIMES.astype("int64") // 10**6),
        ("epoch (ms)", TIMES.astype("int64") // 10**3),
        ("time (hours since 2024-02-27)", np.arange(len(TIMES))),
        ("days since 2024-02-01 00:00", np.round(26 + np.arange(len(TIMES)) / 24, 4)),
    ],
)
def test_a_name_may_say_what_the_numbers_count(save, name, values):
    observations = cc.read(save({name: values, "dir": ANGLES}), angle="dir", time=name)
    assert list(observations.frame[name]) == list(TIMES)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("time", 45_000 + 10.0 * np.arange(120)),
        ("time", np.round(45_000 + 0.04 * np.arange(120), 2)),
        ("time", np.round(45_000 + 0.0125 * np.arange(120), 4)),
        ("time (s)", np.round(SERIALS, 5)),
        ("MJD", np.round(SERIALS, 5)),
        ("frame", 240_101 + np.arange(120)),
    ],
)
def test_elapsed_times_stay_numbers(save, name, values):
    observations = cc.read(save({name: values, "dir": ANGLES}), angle="dir", time=name)
    assert_array_equal(observations.frame[name], values)


@pytest.mark.parametrize(("form", "unit"), [("%H%M", "hhmm"), ("%H%M%S", "hhmmss")])
class TestClockTimesWithoutAColon:
    CLOCK = pd.date_range("2024-01-01", periods=120, freq="10min")

    def test_they_are_refused_alone(self, save, form, unit):
        path = save({"date": "2024-01-01", "time": self.CLOCK.strftime(form), "dir": ANGLES})
        with pytest.raises(ReadError, match=rf"time=.*\({unit}\)"):
            cc.read(path, angle="dir", time="time")

    def test_they_are_added_to_a_date(self, save, form, unit):
        path = save({"date": "2024-01-01", "time": self.CLOCK.strftime(form), "dir": ANGLES})
        times = cc.read(path, angle="dir", time=["date", "time"]).frame["time"]
        assert list(times) == list(self.CLOCK)

    def test_they_are_hours_if_the_name_says_so(self, save, form, unit):
        path = save({f"time ({unit})": self.CLOCK.strftime(form), "dir": ANGLES})
        hours = cc.read(path, angle="dir", time="time").frame.iloc[:, 0]
        assert list(hours) == pytest.approx(np.arange(120) / 6)


@pytest.mark.parametrize(
    ("cells", "message"),
    [(TIMES.strftime("%y/%m/%d %H:%M"), "year in full"), ([10101, 10103, 10104], r"\(ddmmyy\)")],
)
def test_doubtful_dates_are_refused(save, cells, message):
    with pytest.raises(ReadError, match=message):
        cc.read(save({"date": cells, "dir": 200}), angle="dir", time="date")


@pytest.mark.parametrize(
    ("name", "form", "zone"),
    [
        ("time", "%FT%TZ", "UTC"),
        ("time", "%FT%T+01:00", "UTC"),
        ("time (UTC)", "%F %T", "UTC"),
        ("Date Time GMT-05:00", "%F %T", "-05:00"),
        ("time", "%F %T", None),
    ],
)
def test_the_zone_is_kept_where_it_is_known(save, name, form, zone):
    path = save({name: TIMES.strftime(form), "dir": ANGLES})
    assert cc.read(path, angle="dir", time=name).time_zone == zone


@pytest.mark.parametrize("name", ["time", "time (s)"])
def test_later_readings_count_time_as_the_fit_does(save, name):
    """Three rows alone would not show whether they are dates."""
    table = pd.DataFrame({name: np.round(SERIALS, 5), "dir (10s deg)": np.round(ANGLES / 10)})
    with expecting("look rounded to 10°"):
        fit = cc.fit(save(table[:-3]), angle="dir", time=name, method="ifm", resolution=0)
    result = fit.backtest(save(table[-3:]), ahead=1)
    assert (result["time"].dtype.kind == "M") == (name == "time")
    assert list(result["observed"]) == list(np.round(ANGLES[-3:], -1))


def test_a_last_line_with_only_a_quoted_space_is_refused_by_its_number(tmp_path):
    path = tmp_path / "table.txt"
    path.write_text('n dir\n1 100\n2 200\n3 210\n4 220\n" "\n', encoding="utf-8")
    with pytest.raises(ReadError, match="Line 6 has 1 cell for 2 columns"):
        cc.read(path, angle="dir")
