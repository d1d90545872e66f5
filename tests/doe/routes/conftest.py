import re

import numpy as np
import pytest
from scipy.spatial.distance import cdist


@pytest.fixture
def tsplib(shared):
    """Reads a TSPLIB or OPLib file: its rounded distances, and its nodes' scores if it has any."""

    def read(name):
        text = (shared / "data" / name).read_text()
        found = dict(re.findall(r"NODE_(\w+)_SECTION([^A-Z]*)", text))
        xy = np.array(found["COORD"].split(), float).reshape(-1, 3)[:, 1:]
        return np.floor(cdist(xy, xy) + 0.5), np.array(found.get("SCORE", "").split(), float)[1::2]

    return read
