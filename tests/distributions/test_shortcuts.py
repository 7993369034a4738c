"""Without any one of the optional inner interfaces, the fit is the same."""

import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Whether it acts where a whole graph is compiled.
SHORTCUTS = {
    "the NumPy interpreter": False,
    "plain loops": True,
    "PyTensor's cache keys": True,
    "calls by name": True,
    "the lean dispatcher": False,
    "Numba's cache on disk": False,
}


@cache
def fit_without(name, compiled):
    command = [sys.executable, Path(__file__).with_name("removals.py"), name]
    printed = subprocess.check_output(command + ["compiled"] * compiled, encoding="utf-8")
    return json.loads(printed)


def test_the_tested_versions_need_no_fallback():
    usual = fit_without("nothing", True)
    assert usual["given_up"] == [] and usual["cached"]


@pytest.mark.parametrize("name", SHORTCUTS)
def test_the_fit_is_the_same(name):
    found, usual = fit_without(name, SHORTCUTS[name]), fit_without("nothing", True)
    assert found["given_up"] == [name]
    assert found["numbers"] == pytest.approx(usual["numbers"][: len(found["numbers"])], rel=1e-5)
    assert found["cached"] == (name != "Numba's cache on disk")


def test_the_table_has_every_shortcut():
    sources = (path.read_text("utf-8") for path in ROOT.glob("distributions/backend/*.py"))
    assert set(re.findall(r'shortcut\("(.+)"\)', "".join(sources))) == set(SHORTCUTS)
