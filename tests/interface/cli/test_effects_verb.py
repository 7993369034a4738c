"""`circopula effects`, from a table to its contrasts."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import circmean

import circopula as cc
from circopula.cli import main

LABELS = ["control", "x=1+1 <b>\u202e"]
ANGLES = (np.degrees(np.random.default_rng(0).vonmises(0, 8, (2, 30))) + np.c_[[340, 20]]) % 360


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    table = pd.DataFrame({"arm": np.repeat(LABELS, 30), "heading": ANGLES.ravel()})
    options = {"kernel": "independent", "copula": "projected", "units": "degrees", "method": "ifm"}
    fit = cc.fit(table, angle="heading", group="arm", mean_by_group=True, **options)
    fit.save(path := tmp_path_factory.mktemp("effects") / "fit.nc")
    return str(path)


def run(capsys, *arguments, status=0):
    with pytest.raises(SystemExit) as stop:
        main(["effects", *arguments])
    out, err = capsys.readouterr()
    assert stop.value.code == status, err
    return err if status else out


def test_json_has_the_groups_own_means_and_their_difference(saved, capsys):
    answer = json.loads(run(capsys, saved, "--of", "arm", "--json"))
    own = circmean(ANGLES, 360, 0, 1)
    assert [row["levels"] for row in answer["means"]] == [{"arm": label} for label in LABELS]
    assert [row["estimate"] for row in answer["means"]] == pytest.approx(own, abs=0.01)
    (contrast,) = answer["contrasts"]
    assert contrast["estimate"] == pytest.approx((own[1] - own[0]) % 360, abs=0.01)
    assert 0 < contrast["lower"] < 40 < contrast["upper"] < 80


def test_labels_cannot_steer_the_terminal(saved, capsys):
    out = run(capsys, saved, "--of", "arm")
    assert r"x=1+1 <b>\u202e - control" in out
    assert "\u202e" not in out


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--of sex", "'sex' is not in this model"),
        ("--of arm --at dose", "as in dose=0,10"),
        ("--of arm --concentration", '--concentration "'),
    ],
)
def test_a_mistake_is_explained(saved, capsys, flags, advice):
    assert advice in run(capsys, saved, *flags.split(), status=1)
