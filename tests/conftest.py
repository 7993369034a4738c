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

# The workers take files in this order, so that neither is left with a long one at the end.
LONGEST_FIRST = (
    "test_docs.py",
    "distributions/test_markov_directions.py",
    "models/estimation/test_recovery.py",
    "case_studies/test_maze.py",
    "models/checks/test_prediction_and_checks.py",
    "models/data/test_awkward_data.py",
    "models/inference/test_cells.py",
    "interface/cli/test_cli.py",
    "models/inference/test_hand_written.py",
    "models/prediction/test_hand_written_prediction.py",
    "distributions/test_shortcuts.py",
    "models/inference/test_any_model.py",
    "models/runtime/test_executors.py",
    "models/inference/test_compiled.py",
    "models/inference/test_drop_in.py",
    "case_studies/test_studies.py",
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


@pytest.hookimpl(tryfirst=True)  # before -m reads the marks
def pytest_collection_modifyitems(items):
    for item in items:
        if "data_dir" in item.fixturenames:
            item.add_marker("real_data")
    folder = Path(__file__).parent
    ranks = {folder / name: rank for rank, name in enumerate(LONGEST_FIRST, -len(LONGEST_FIRST))}
    ranks |= {folder / name: 1 for name in LAST}
    items.sort(key=lambda item: ranks.get(item.path, 0))


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data. Without it a test skips, or fails in CI."""
    if DATA and Path(DATA).is_dir():
        return Path(DATA)
    reason = "real data not found: set CIRCOPULA_DATA (see docs/studies.md)"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)
