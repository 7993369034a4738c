"""Every fit that a released version saved opens, and says what it said then."""

import json

import numpy as np
import pandas as pd
import pytest
from expectations import expecting
from helpers import REFERENCE

import circopula as cc

SITES = [[12.5, 44.5], [13.5, 44.2]]
LATER = pd.DataFrame({"x": [0.5], "tide": [30.0], "odd name": [2.0]})
QUESTIONS = {
    "series_mle": {"ahead": 2},
    "series_formula": {"ahead": 1, "data": LATER},
    "series_random_intercepts": {"ahead": 1},
    "series_wrapped_map": {"ahead": 2},
    "series_projected": {"ahead": 2},
    "series_selected": {"ahead": 1},
    "from_table": {"ahead": 2},
    "field_nuts": {"at": SITES},
    "field_projected": {"at": SITES},
    "space_time": {"at": SITES, "ahead": 1},
    "multivariate": {"given": [[180, np.nan]]},
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_released_fit_predicts_what_it_did(name):
    path = REFERENCE / "released" / "0.1.0" / f"{name}.nc"
    fit = cc.load(path)
    predicted = fit.predict(**QUESTIONS[name], random_seed=1)
    for key, then in json.loads(path.with_suffix(".json").read_text(encoding="utf-8")).items():
        if key in predicted:
            now, tolerance = predicted[key], 0.01
        else:
            now, tolerance = fit.estimates[key], 1e-9
        np.testing.assert_allclose(np.ravel(now), then, tolerance, tolerance, err_msg=key)


def test_a_caret_saved_as_exclusive_or_stays_one_and_says_so(tmp_path):
    with expecting("exclusive or"):
        fit = cc.load(REFERENCE / "format1_caret.nc")
    fit.save(tmp_path / "again.nc")
    then = pd.read_csv(REFERENCE / "format1_caret.csv")
    for loaded in (fit, cc.load(tmp_path / "again.nc")):
        now = loaded.predict(ahead=3, data={"day": [1, 2, 8]})
        for part in ("median", "lower", "upper"):
            np.testing.assert_allclose(now[part], then[part], atol=1e-4)
