"""Without any one of the optional inner interfaces, the fit is the same."""

import json
import logging
import re
import subprocess
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest

from circopula.distributions.backend.native import jit

ROOT = Path(__file__).parents[2]
# Each process compiles anew, so those that act at the same stage go together.
OF_FUNCTIONS = ("the NumPy interpreter", "the lean dispatcher", "Numba's cache on disk")
OF_GRAPHS = ("plain loops", "PyTensor's cache keys", "calls by name")


def load_script(path):
    spec = spec_from_file_location(path.stem, path)
    script = module_from_spec(spec)
    spec.loader.exec_module(script)
    return script


removals = load_script(Path(__file__).with_name("removals.py"))


def run_without(*arguments):
    command = [sys.executable, removals.__file__, *arguments]
    return json.loads(subprocess.check_output(command, encoding="utf-8"))


@pytest.fixture(scope="module")
def without_those_of_functions():
    return run_without(*OF_FUNCTIONS)


@pytest.fixture(scope="module")
def without_those_of_graphs():
    """These fallbacks treat every operation alike, and an AR(1)'s are far slower to compile."""
    return run_without("independent", *OF_GRAPHS)


@pytest.fixture(scope="module")
def usual_fit():
    return removals.fitted_numbers()


def interpreted_density(kernel):
    objective = removals.small_model(kernel).specification.objective("posterior")
    value, gradient = objective(removals.POINTS[kernel])
    return np.append(value, gradient)


@pytest.fixture
def fallbacks(caplog):
    """A function that lists what the library has logged that it went on without."""
    caplog.set_level(logging.INFO, "circopula")
    return lambda: [record.getMessage() for record in caplog.records if record.name == "circopula"]


def test_the_tested_versions_need_no_fallback_to_compile_a_function(fallbacks):
    cached = jit(lambda: 0).stats.cache_path is not None
    assert fallbacks() == [] and cached


def test_the_tested_versions_need_no_fallback_to_fit(fallbacks):
    removals.fitted_numbers()
    assert fallbacks() == []


def test_the_tested_versions_need_no_fallback_to_compile_a_density(fallbacks):
    assert removals.compiled_density("ar1") == pytest.approx(interpreted_density("ar1"), rel=1e-5)
    assert fallbacks() == []


def test_the_fit_is_the_same_without_the_shortcuts_of_functions(
    without_those_of_functions, usual_fit
):
    assert without_those_of_functions["given_up"] == sorted(OF_FUNCTIONS)
    assert without_those_of_functions["fit"] == pytest.approx(usual_fit, rel=1e-5)


def test_the_fit_is_the_same_without_the_shortcuts_of_graphs(without_those_of_graphs, usual_fit):
    assert without_those_of_graphs["fit"] == pytest.approx(usual_fit, rel=1e-5)


def test_the_compiled_density_is_the_same_without_the_shortcuts_of_graphs(without_those_of_graphs):
    assert without_those_of_graphs["given_up"] == sorted(OF_GRAPHS)
    expected = interpreted_density("independent")
    assert without_those_of_graphs["density"] == pytest.approx(expected, rel=1e-5)


def test_the_librarys_own_functions_are_cached(without_those_of_graphs):
    assert without_those_of_graphs["cached"]


def test_a_cache_whose_key_cannot_be_set_is_off(without_those_of_functions):
    assert not without_those_of_functions["cached"]


def test_a_point_fit_does_not_load_our_numba_dispatch(without_those_of_graphs):
    assert not without_those_of_graphs["dispatch_after_fit"]


def test_an_operation_that_is_unpickled_loads_our_numba_dispatch(without_those_of_functions):
    assert not without_those_of_functions["dispatch_after_fit"]
    assert without_those_of_functions["dispatch_after_unpickling"]


def test_every_shortcut_is_removed_in_one_of_the_runs():
    sources = (path.read_text("utf-8") for path in ROOT.glob("distributions/backend/*.py"))
    assert set(re.findall(r'shortcut\("(.+)"\)', "".join(sources))) == {*OF_FUNCTIONS, *OF_GRAPHS}
