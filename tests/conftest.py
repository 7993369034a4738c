import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# No test may reach the authors' server: nothing listens on this loopback port.
os.environ["CIRCOPULA_URL"] = "http://127.0.0.1:9/"
os.environ["no_proxy"] = "127.0.0.1"
os.environ["CIRCOPULA_CACHE"] = str(Path(__file__).parent / "no-downloads")
DATA = os.environ.get("CIRCOPULA_DATA")

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# The compilers make millions of objects that live on, which the collector would keep revisiting.
gc.set_threshold(100_000, 20, 20)

# The workers take these first, in this order. On a cold cache the manual compiles what most tests
# need, so meanwhile the other worker reads files. The long ones follow, lest one be left last.
FIRST = (
    "test_docs.py",
    "interface/reading",
    "distributions/test_markov_directions.py",
    "distributions/test_shortcuts.py",
    "calibration",
    "models/estimation/test_recovery.py",
    "models/inference",
    "models/linked",
    "models/prediction",
    "case_studies",
    "interface/cli",
    "models/checks",
    "models/runtime",
)
# `helpers.audited` slows the rest of a process.
LAST = ("models/archive/test_untrusted_files.py", "models/data/test_formulas.py")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Only tests with the mark see the real data, so the mark finds all that could need them."""
    if DATA and item.get_closest_marker("real_data"):
        os.environ["CIRCOPULA_DATA"] = DATA
    else:
        os.environ.pop("CIRCOPULA_DATA", None)


def turn_of(path):
    if path.as_posix() in LAST:
        return len(FIRST) + 1
    turns = (turn for turn, first in enumerate(FIRST) if path.is_relative_to(first))
    return next(turns, len(FIRST))


@pytest.hookimpl(tryfirst=True)  # before -m reads the marks
def pytest_collection_modifyitems(items):
    for item in items:
        if "data_dir" in item.fixturenames:
            item.add_marker("real_data")
    items.sort(key=lambda item: turn_of(item.path.relative_to(Path(__file__).parent)))


def pytest_sessionfinish():
    gc.freeze()  # or the collections at exit would take seconds


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data. Without it a test skips, or fails in CI."""
    if DATA and Path(DATA).is_dir():
        return Path(DATA)
    reason = "real data not found: set CIRCOPULA_DATA (see docs/studies.md)"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)
