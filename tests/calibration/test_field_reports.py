"""Real files go from their unedited form to a fit and a report, on the command line."""

import json

import numpy as np
import pytest
from helpers import gap
from scipy.stats import circmean

import circopula as cc
from circopula.cli import main

pytestmark = pytest.mark.calibration

NETWORK = {"angle": "drct", "time": "valid", "lon": "lon", "lat": "lat", "group": "station"}


@pytest.mark.parametrize(
    ("name", "roles"),
    [("703165TY.csv", {}), ("SFC_obs.csv", NETWORK), ("s08010.json", {"angle": "d"})],
)
def test_from_the_file_to_a_report(data_dir, tmp_path, capsys, name, roles):
    path, saved = data_dir / "field" / name, tmp_path / "fit.nc"
    flags = [f"--{role}={column}" for role, column in roles.items()]
    for command in (["fit", path, *flags, "--json", "--out", saved], ["report", saved]):
        with pytest.raises(SystemExit, match="0"):
            main(list(map(str, command)))
    result = json.JSONDecoder().raw_decode(capsys.readouterr().out)[0]
    readings = cc.read(path, **roles)
    own = circmean(readings.frame[readings.angles[0]].dropna(), 360)
    assert result["converged"] and gap(*np.radians([result["estimates"]["mu"], own])) < 0.01
    assert saved.with_suffix(".html").read_text("utf-8").count("<img") >= 6
