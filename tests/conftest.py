import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

os.environ.setdefault("FIELDPLAN_CACHE", str(ROOT / ".pytest_cache" / "fieldplan"))
os.environ.setdefault("MPLBACKEND", "Agg")
# Every core already runs tests, and BLAS threads that wait for one another would crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the third-party data in ../shared")
    return folder
