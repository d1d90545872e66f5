import re

import numpy as np
import pytest
from fieldplan.doe import load_study
from fieldplan.models import Grid, write_raster, write_table

MEADOW = """\
format = 1

[landscape.layers]
habitat = "habitat.tif"

[model]
diffusion = "D"
reaction = "r * u * (1 - u / 50)"
initial = "40 * exp(-(x + y) / 60)"

[model.by_class.r]
layer = "habitat"
1 = "r_open"
2 = "r_wood"

[parameters]
r_open = { value = 0.3, min = 0.2, max = 0.4 }
r_wood = { value = 0.1, min = 0.05, max = 0.2 }
D = { value = 60, min = 40, max = 90 }

[observation]
family = "poisson"
mean = "0.5 * u"
times = [2, 5, 9]

[candidates]
file = "candidates.csv"

[design]
sites = 4
base_camp = [0, 0]
"""
# The classical optimum for the best guess, on the study's own cells, can be checked by enumeration.
CLASSICAL = {"robust": "false", "draws": "0", "refine": "false"}


@pytest.fixture
def meadow_file(tmp_path):
    """Writes a small study, after the given (old, new) edits and with `more` lines at its end.

    It asks for the classical optimum, but for keys that it states or is to leave at `defaults`.
    """
    grid = Grid(12, 16, 10, 10)
    write_raster(tmp_path / "habitat.tif", np.where(grid.centres()[0] < 80, 1.0, 2.0), grid)
    x, y = (part.ravel() for part in np.mgrid[15:160:40, 15:120:40])
    columns = {"id": [f"S{n}" for n in range(12)], "x": x, "y": y, "cost": 1 + (x < 80)}
    write_table(tmp_path / "candidates.csv", columns | {"bank": np.where(y < 60, "south", "north")})

    def write(more="", *edits, defaults=()):
        text = MEADOW
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        text += more
        design = text.partition("[design]\n")[2].partition("\n[")[0]
        for key, off in CLASSICAL.items():
            if key not in defaults and not re.search(rf"^{key} =", design, re.MULTILINE):
                text = text.replace("[design]\n", f"[design]\n{key} = {off}\n")
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return tmp_path / "study.toml"

    return write


@pytest.fixture
def meadow(meadow_file):
    return lambda *changes, **options: load_study(meadow_file(*changes, **options))
