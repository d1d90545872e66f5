"""One network for thirty species on 5,000 candidates, with every default.

Each species is a regression on two covariates, fitted to a pilot of 150 sites in two years.
"""

import tempfile
from pathlib import Path

import numpy as np
from fieldplan.doe import load_study
from fieldplan.models import write_table
from measure import QUICK, peak_megabytes, show, timed

SPECIES, CANDIDATES, SITES = (4, 400, 15) if QUICK else (30, 5000, 40)
PILOT = 150


def tables(folder: Path, species: int, candidates: int) -> dict:
    """The study, whose two files are written to the `folder`."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 100, (2, candidates))
    height = np.sin(x / 20) + y / 50 - 1 + rng.normal(0, 0.3, candidates)
    forest = rng.uniform(-1, 1, candidates)
    ids = [f"S{k}" for k in range(candidates)]
    write_table(
        folder / "sites.csv", {"id": ids, "x": x, "y": y, "height": height, "forest": forest}
    )
    names = [f"species {k + 1}" for k in range(species)]
    rows = []
    for name in names:
        level, optimum, liking = rng.normal([1.2, 0, 0], 0.6)
        logs = level - 0.4 * (height - optimum) ** 2 + liking * forest
        means = np.exp(logs[:PILOT] + rng.normal(0, 0.4, PILOT))
        rows += [
            (ids[k], year, name, n) for year in (1, 2) for k, n in enumerate(rng.poisson(means))
        ]
    columns = zip(["id", "time", "species", "value"], zip(*rows, strict=True), strict=True)
    write_table(folder / "pilot.csv", dict(columns))
    return {
        "model": {"kind": "regression", "terms": ["height", "height^2", "forest"]},
        "observation": {"family": "poisson", "times": [3, 4, 5], "species": names},
        "candidates": {"file": folder / "sites.csv"},
        "design": {"sites": SITES, "pilot": folder / "pilot.csv"},
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        study = load_study(tables(Path(scratch), SPECIES, CANDIDATES))
        plan, seconds = timed(lambda: study.design(cache=False))
    name = f"{SPECIES} species on {CANDIDATES:,} candidates"
    show(f"{name}: design", seconds, "s", "" if QUICK else "about 60")
    show(f"{name}: peak memory", peak_megabytes(), "MB")
    kept = [each["efficiency"] for each in plan.document()["species"].values()]
    show(f"{name}: least efficiency kept", min(kept))
