"""Advice names keywords in Python, and flags on the command line."""

import pandas as pd
import pytest

import circopula as cc
from circopula.spelling import command_line, for_caller


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("Give --angle (or --u and --v).", "Give angle= (or u= and v=)."),
        ("(or --direction from).", '(or direction="from").'),
        ("--units says otherwise.", "units= says otherwise."),
        ("Give --where depth=10.5 to pick one.", 'Give where="depth=10.5" to pick one.'),
        ("or --group 'a b' for them all.", "or group='a b' for them all."),
        ("give --dayfirst or --monthfirst", "give dayfirst=True or dayfirst=False"),
        ("--series-length is for series", "series_length= is for series"),
        ("The file's cell '--wide' isn't for --time.", "The file's cell '--wide' isn't for time=."),
    ],
)
def test_flags_become_keywords(flags, keywords):
    assert for_caller(flags) == keywords
    with command_line():
        assert for_caller(flags) == flags


DATED = pd.DataFrame({"date": ["2024-01-01"] * 3, "dir": [10, 200, 350]})


def test_python_s_errors_name_no_flag():
    with pytest.raises(cc.ReadError, match="No column 'bearing' for angle="):
        cc.read(DATED, angle="bearing")


def test_python_s_notes_name_no_flag():
    observations = cc.read(DATED, angle="dir")
    assert "--" not in " ".join(observations.assumptions)
    assert [doubt for doubt in observations.doubts if "give time='date'" in doubt]


def test_one_illegible_speed_does_not_hide_the_calms():
    table = pd.DataFrame({"wind_dir": [10, 200, 350, 90], "wind_speed": ["0", "3.5", "x1", "2"]})
    assert cc.read(table, angle="wind_dir").left_out == {"calm": 1}
