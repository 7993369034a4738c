"""A refusal's flag, typed as the message has it, gets past that refusal."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

import circopula as cc
from circopula import reading
from circopula.cli import app, main
from circopula.spelling import command_line, for_caller

FIT = get_command(app).commands["fit"]
DIR = "--angle dir"
TIME = "--angle dir --time t"
TWO_DEPTHS = "t,z,dir\n" + "".join(f"{i // 2},{i % 2},{100 + i}\n" for i in range(8))
# The file, the flags that it is refused with, and flags that the refusal names.
ADVICE = [
    ("a,dir\n1,100\n", "", "--angle dir"),
    ("dir\n9\n18\n36\n", "", "--units tens"),
    ("dir\n1.5\n13\n22\n", "", "--units hours"),
    ("dir\n900\n1805\n3600\n", "", "--units tenths"),
    ("dir\n100\n400\n200\n", "", "--units degrees"),
    ("dir\n100\n5555\n200\n", "", "--missing 5555"),
    ("dir\n100\nbroken\n200\n", "", "--missing broken"),
    ("dir\n100\n1e999\n200\n", "", "--missing 1e999"),
    ("dir (mils)\n100\n200\n", "", "--units degrees"),
    ("dir (grad)\n100\n200\n", "", "--units gon"),
    ("a,b\n100,1.5\n200,2.5\n", "--angle a --angle b", "--units degrees"),
    ("n;dir\n1;1,234\n2;2,500\n", DIR, "--decimal comma"),
    ("t,dir\n01/02/2024,100\n03/02/2024,200\n", TIME, "--dayfirst"),
    ("t,dir\n01/02/2024,100\n03/02/2024,200\n", TIME, "--monthfirst"),
    ("t,dir\n01-02-24,100\n03-02-24,200\n", TIME, "--dayfirst"),
    ("t,dir\n1,100\n1,110\n2,120\n3,130\n4,140\n", TIME, "--conflicts last"),
    ("t,dir\n1,100\n1,110\n", TIME, "--conflicts first"),
    (TWO_DEPTHS, TIME, "--where z=0"),
    (TWO_DEPTHS, TIME, "--group z"),
    ("t,h,dir\n2024-01-01,1,100\n2024-01-01,2,200\n", TIME, "--time h"),
    ("g,dir\n北京,100\n".encode("gbk"), DIR + " --group g", "--encoding gb18030"),
    ("g,dir\nÅre,100\n".encode("cp1252"), DIR + " --encoding utf-8", "--encoding cp1252"),
    ('{"a": [{"dir": 100}], "b": [{"dir": 200}]}', DIR + " --sheet c", "--sheet b"),
    ("z,dir\n1,100\n2,200\n", DIR + " --where z=3", "--where z=2"),
]


def read(path, flags):
    """Read a file as the verb `fit` would, with the command line's own parser."""
    options = FIT.make_context("fit", [str(path), *flags.split()]).params
    if any(flag.startswith("--where") for flag in flags.split()):
        options["where"] = options["where"][-1]
    named = {flag[2:].replace("month", "day") for flag in flags.split() if flag.startswith("--")}
    return cc.read(path, **{name: options[name] for name in named})


@pytest.mark.parametrize(("content", "flags", "advice"), ADVICE, ids=[row[2] for row in ADVICE])
def test_the_flag_that_a_refusal_names_works(tmp_path, content, flags, advice):
    path = tmp_path / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(reading.ReadError) as refusal:
        read(path, flags)
    flag = advice.split()[0]
    assert for_caller(flag) in str(refusal.value) and "--" not in str(refusal.value)
    with command_line():
        assert flag in str(refusal.value)
    assert read(path, f"{flags} {advice}").n_used


def test_every_flag_that_a_reader_mentions_exists():
    flags = {flag for option in FIT.params for flag in (*option.opts, *option.secondary_opts)}
    source = "".join(path.read_text("utf-8") for path in Path(reading.__path__[0]).rglob("*.py"))
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", source)) <= flags


@pytest.mark.parametrize("roles", [{"time": "a"}, {"x": "a", "y": "b"}, {"lon": "a", "lat": "b"}])
def test_missing_is_not_offered_where_it_does_not_apply(roles):
    table = pd.DataFrame({"a": ["1", "2", "x"], "b": 1, "dir": 100})
    with pytest.raises(reading.ReadError, match="Correct it, or leave it blank"):
        cc.read(table, angle="dir", **roles)


@pytest.fixture(scope="module")
def alaskan():
    """A simulated series on a clock nine hours behind UTC."""
    times = pd.date_range("2024-03-01", periods=40, freq="h")
    angles = np.random.default_rng(0).normal(220, 20, 40)
    table = pd.DataFrame({"time (UTC-9)": times, "dir": angles})
    return cc.fit(table, angle="dir", time="time (UTC-9)", method="ifm")


def test_a_backtest_has_the_flags_that_its_refusals_name(alaskan, tmp_path, capsys):
    saved = tmp_path / "fit.nc"
    alaskan.save(saved)
    rows = ["16:00,200", "17:00,210", "17:00,215", "18:00,broken", "19:00,230", "20:00,220"]
    later = tmp_path / "later.csv"
    later.write_text(
        "time (UTC-9),dir\n" + "".join(f"2024-03-02 {row}\n" for row in rows), encoding="utf-8"
    )

    def backtest(flags, exit_code):
        with pytest.raises(SystemExit, match=exit_code):
            main(["backtest", str(saved), str(later), *flags.split()])
        return capsys.readouterr()

    assert "--missing" in backtest("", "1").err
    assert "--conflicts" in backtest("--missing broken", "1").err
    assert "of 3 readings" in backtest("--missing broken --conflicts last", "0").out


def test_times_with_another_zone_are_put_on_the_fits_clock(alaskan):
    utc = pd.date_range("2024-03-03 01:00", periods=2, freq="h", tz="UTC")
    local = list(pd.date_range("2024-03-02 16:00", periods=2, freq="h"))
    later = pd.Series([200.0, 210.0], utc)
    for result in (
        alaskan.predict(utc, draws=0),
        alaskan.predict(["2024-03-03T01:00Z", "2024-03-03T02:00Z"], draws=0),
        alaskan.backtest(later, ahead=1, draws=0),
        alaskan.backtest(pd.DataFrame({"time (UTC-9)": utc, "dir": [200, 210]}), 1, draws=0),
    ):
        assert list(result["time"].to_index()) == local
