import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# No test may reach the authors' server: nothing listens on this loopback port.
os.environ["CIRCOPULA_URL"] = "http://127.0.0.1:9/"
os.environ["no_proxy"] = "127.0.0.1"

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data. Without it a test skips, or fails in CI."""
    folder = os.environ.get("CIRCOPULA_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder)
    reason = "real data not found: set CIRCOPULA_DATA (see docs/studies.md)"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)
