import os
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Other versions of the libraries round differently, so each environment has a cache of its own.
CACHE = ROOT / ".pytest_cache" / "fieldplan" / Path(sys.prefix).name
os.environ.setdefault("FIELDPLAN_CACHE", str(CACHE))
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


class Luck:
    """How far chance alone takes a statistic of `count` replicates, in all but 1 run of 370."""

    ERRORS = 3

    def spread(self, count):
        """For a standard deviation, as a share of it."""
        return self.ERRORS / (2 * (count - 1)) ** 0.5

    def mean(self, deviation, count=1):
        """For the mean of values with this standard `deviation`."""
        return self.ERRORS * deviation / count**0.5

    def share(self, chance, count):
        """For the share of replicates in which an event of this `chance` happens."""
        return self.mean((chance * (1 - chance)) ** 0.5, count)

    def least_coverage(self, count):
        """The lowest coverage that honest 95 % intervals would show."""
        return 0.95 - self.share(0.95, count)


@pytest.fixture(scope="session")
def luck():
    """Tolerances that come from sampling error."""
    return Luck()
