import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.models import Grid, write_raster, write_table
from scipy.linalg import expm

PATCHES = """\
format = 1

[landscape.layers]
host = "host.tif"

[model]
diffusion = "20 + 60 * host"
movement = "fick"
reaction = "(0.3 * host - 0.1) * u"

[introduction]
risk = "1 + x / 20 + 4 * host"
amount = 3e7

[observation]
family = "poisson"
mean = "1.5e-6 * u"
windows = [[0, 2], [2, 5]]

[candidates]
file = "traps.csv"

[design]
criterion = "detection"
sites = 3
pareto = false
refine = false
"""


class Patches:
    """A small patchy map with a lake, and its equations as one dense matrix.

    So many founders arrive that they are caught as their density is. They are counted in millions.
    """

    SIDE = 10.0
    AMOUNT = 30
    CAPTURE = 1.5

    def __init__(self, folder):
        self.folder = folder
        self.grid = Grid(7, 9, self.SIDE, self.SIDE)
        host = np.random.default_rng(3).choice([0, 0.3, 1], self.grid.shape)
        host[2:4, 4] = np.nan
        write_raster(folder / "host.tif", host, self.grid)
        self.inside = np.isfinite(host).ravel()
        self.host = np.nan_to_num(host).ravel()
        self.x, self.y = (each.ravel() for each in self.grid.centres())
        self.cells = np.flatnonzero(self.inside)[2::5]
        self.ids = [f"T{cell}" for cell in self.cells]
        columns = {"id": self.ids, "x": self.x[self.cells], "y": self.y[self.cells]}
        write_table(folder / "traps.csv", columns | {"cost": 1 + self.cells % 3})
        risk = (1 + self.x / 20 + 4 * self.host) * self.inside
        self.risk = risk / risk.sum()

    def study(self, more="", *edits):
        text = PATCHES
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        (self.folder / "study.toml").write_text(text + more, "utf-8")
        return load_study(self.folder / "study.toml")

    def matrix(self, movement="fick", growth=None):
        diffusion = 20 + 60 * self.host
        gaps = np.hypot(self.x[:, None] - self.x, self.y[:, None] - self.y)
        touching = np.isclose(gaps, self.SIDE) & self.inside & self.inside[:, None]
        harmonic = 2 / (1 / diffusion + 1 / diffusion[:, None])
        flows = touching * (harmonic if movement == "fick" else diffusion) / self.SIDE**2
        growth = 0.3 * self.host - 0.1 if growth is None else growth
        return flows + np.diag(growth * self.inside - flows.sum(axis=0))

    def exposure(self, matrix, duration):
        """The integral of the matrix exponential, by Van Loan's larger matrix."""
        size = len(matrix)
        larger = np.block([[matrix, np.eye(size)], [np.zeros((size, 2 * size))]])
        return expm(larger * duration)[:size, size : 2 * size]

    def means(self, duration=5, movement="fick"):
        """Each trap's expected catch (rows) for an arrival in each cell."""
        return self.caught(self.exposure(self.matrix(movement), duration))

    def caught(self, exposure):
        return self.CAPTURE * self.AMOUNT / self.SIDE**2 * exposure[self.cells]

    def chance(self, means, traps):
        return self.risk @ -np.expm1(-means[list(traps)].sum(axis=0))

    def chosen(self, plan):
        return np.repeat([self.ids.index(name) for name in plan.sites.ids], plan.replicates)

    def sheet(self, name, counts):
        """A field sheet with one count for the whole season at each of some traps."""
        rows = {"id": [self.ids[trap] for trap in counts], "value": list(counts.values())}
        write_table(
            self.folder / name, rows | {"start": [0] * len(counts), "end": [5] * len(counts)}
        )
        return self.folder / name


@pytest.fixture
def patches(tmp_path):
    return Patches(tmp_path)
