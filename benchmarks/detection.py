"""Early detection on a large map, and how much harder a few founders are to catch than many."""

import json
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from fieldplan import load_study
from measure import QUICK, command, show
from rasterio.transform import from_origin
from scipy.ndimage import gaussian_filter

LARGE = """\
format = 1

[landscape]
layers = {{ host = "host.tif", traffic = "traffic.tif" }}

[model]
diffusion = "4000 * exp(-0.5 * host)"
reaction = "0.05 * (1 + host) * u"

[introduction]
risk = "exp(2 * traffic)"
amount = 100

[observation]
family = "poisson"
mean = "400 * u"
windows = [[0, 10], [10, 20]]

[candidates]
spacing = {spacing}

[design]
criterion = "detection"
sites = {sites}
"""
FOUNDERS = """\
format = 1

[landscape]
extent = [0, 0, 20, 20]
cell_size = 0.5

[model]
diffusion = 0.1
reaction = "0.1 * u"

[introduction]
amount = {amount}
mortality = {mortality}

[observation]
family = "poisson"
mean = "{capture} * u"
windows = [[0, 20]]

[candidates]
spacing = 4

[design]
criterion = "detection"
sites = 25
"""
CELL_METRES = 100


def _write_map(path: Path, cells: int, rng: np.random.Generator) -> None:
    patches = gaussian_filter(rng.standard_normal((cells, cells)), 8)
    corner = from_origin(500_000, 5_000_000, CELL_METRES, CELL_METRES)
    layout = {"width": cells, "height": cells, "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", crs="EPSG:32632", transform=corner, **layout) as raster:
        raster.write((patches / patches.std()).clip(-2, 2), 1)


def large(folder: Path) -> None:
    cells, sites = (100, 10) if QUICK else (500, 200)
    rng = np.random.default_rng(0)
    for name in ("host", "traffic"):
        _write_map(folder / f"{name}.tif", cells, rng)
    (folder / "study.toml").write_text(LARGE.format(spacing=700, sites=sites), "utf-8")
    seconds, megabytes = command("design", folder / "study.toml", "--out", folder / "plan")
    result = json.loads((folder / "plan" / "result.json").read_text("utf-8"))
    candidates = len(load_study(folder / "study.toml").candidates)
    show(f"{cells**2:,} cells, {candidates:,} candidates, {sites} traps", seconds, "s", "120")
    show("  peak memory", megabytes, "MB", "4000")
    for stage, taken in result["seconds"].items():
        show(f"  {stage}", taken, "s")
    show("  chance of a catch", result["criterion"]["value"])
    show("  bound on its efficiency", result["efficiency_bound"])


def founders(folder: Path) -> None:
    """The expected catch is held steady, so that only the number who share it changes."""
    for mortality in (0, 0.3):
        for amount in (1, 2, 5, 10, 30, 100, 10_000):
            text = FOUNDERS.format(amount=amount, mortality=mortality, capture=0.6 / amount)
            (folder / "founders.toml").write_text(text, "utf-8")
            document = load_study(folder / "founders.toml").design().document()
            name = f"{amount} founders, mortality {mortality}: chance of a catch"
            show(name, document["detection"]["chance"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        large(Path(name))
        founders(Path(name))
