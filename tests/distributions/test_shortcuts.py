"""Without any one of the optional inner interfaces, the fit is the same."""

import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Each process compiles anew, so those that act at the same stage go together.
OF_FUNCTIONS = ("the NumPy interpreter", "the lean dispatcher", "Numba's cache on disk")
OF_GRAPHS = ("plain loops", "PyTensor's cache keys", "calls by name")


@cache
def fit_without(*arguments):
    command = [sys.executable, Path(__file__).with_name("removals.py"), *arguments]
    return json.loads(subprocess.check_output(command, encoding="utf-8"))


def test_the_tested_versions_need_no_fallback():
    usual = fit_without("compiled")
    assert usual["given_up"] == [] and usual["cached"]


@pytest.mark.parametrize("name", OF_FUNCTIONS + OF_GRAPHS)
def test_the_fit_is_the_same(name):
    found = fit_without(*OF_FUNCTIONS if name in OF_FUNCTIONS else ("compiled", *OF_GRAPHS))
    usual = fit_without("compiled")["numbers"][: len(found["numbers"])]
    assert name in found["given_up"] and found["numbers"] == pytest.approx(usual, rel=1e-5)


def test_a_cache_whose_key_cannot_be_set_is_off():
    assert not fit_without(*OF_FUNCTIONS)["cached"]


def test_the_table_has_every_shortcut():
    sources = (path.read_text("utf-8") for path in ROOT.glob("distributions/backend/*.py"))
    assert set(re.findall(r'shortcut\("(.+)"\)', "".join(sources))) == {*OF_FUNCTIONS, *OF_GRAPHS}
