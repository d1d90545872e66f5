"""A Tweedie regression with a lasting and a yearly field, and its totals, beside mgcv.

The small survey is the Pacific cod's, if `../shared` has it. mgcv fits a level for each year and a
surface, and then one surface for each year as well. The large survey is simulated.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from fieldplan.doe import load_study
from fieldplan.models import write_table
from measure import QUICK, in_fresh_process, peak_megabytes, show, timed

COD = Path(__file__).parents[2] / "shared" / "data" / "cod"
STUDY = """format = 1
[model]
kind = "regression"
terms = ["factor(t)"]
[observation]
family = "tweedie"
[candidates]
file = "grid.csv"
[abundance]
area = 4
[random_field]
changes = "yearly"
lasting = true
"""
MGCV = """
suppressMessages(library(mgcv))
d <- read.csv("tows.csv"); d$year <- factor(d$time); grid <- read.csv("grid.csv")
cat(system.time({{
  m <- gam(value ~ year + {surfaces}, family = tw(), data = d, method = "REML")
  for (each in levels(d$year)) sum(predict(m, cbind(grid, year = each), type = "response"))
}})[["elapsed"]])
"""
SURFACES = {
    "one surface": "s(x, y, k = 100)",
    "yearly surfaces too": "s(x, y, k = 100) + s(x, y, by = year, k = 20, id = 1)",
}


def simulate(folder: Path, rows: int, years: int = 10) -> np.ndarray:
    """Write tows and a grid on a square of side 200, and return the true totals."""
    generator = np.random.default_rng(0)
    # Sums of random waves have the Matérn covariance of smoothness 1, here with a range of 50.
    sizes = 3.2143 / 50 * np.sqrt(1 / generator.random((years + 1, 300)) - 1)
    waves = sizes * np.exp(2j * np.pi * generator.random(sizes.shape))
    phases = 2 * np.pi * generator.random(sizes.shape)

    def mean(xy: np.ndarray, year: int) -> np.ndarray:
        angles = (xy @ [waves[k].real, waves[k].imag] + phases[k] for k in (years, year))
        lasting, yearly = (np.cos(each).sum(axis=1) / np.sqrt(150) for each in angles)
        return np.exp(3 + lasting + 0.5 * yearly)

    xy = generator.uniform(0, 200, (years, rows // years, 2))
    means = np.concatenate([mean(xy[year], year) for year in range(years)])
    values = generator.gamma(generator.poisson(np.sqrt(means) / 4), 4 * np.sqrt(means))
    x, y = xy.reshape(-1, 2).T
    times = np.arange(years).repeat(rows // years)
    write_table(folder / "tows.csv", {"time": times, "x": x, "y": y, "value": values})
    cells = np.mgrid[1:200:2, 1:200:2].reshape(2, -1).T
    write_table(folder / "grid.csv", {"x": cells[:, 0], "y": cells[:, 1]})
    return np.array([4 * mean(cells, year).sum() for year in range(years)])


def fitted(folder: Path) -> tuple[list[float], float, float]:
    """The totals, the seconds that they took, and the peak megabytes."""
    (folder / "study.toml").write_text(STUDY, "utf-8")
    result, seconds = timed(lambda: load_study(folder / "study.toml").fit(folder / "tows.csv"))
    return [each["estimate"] for each in result.document()["abundance"]], seconds, peak_megabytes()


def beside_mgcv(folder: Path) -> None:
    if COD.exists() and not QUICK:
        for name in ("tows.csv", "grid.csv"):
            shutil.copy(COD / name, folder)
    else:
        simulate(folder, 600 if QUICK else 2000, 3 if QUICK else 9)
    seconds = in_fresh_process(fitted, folder)[1]
    show("a trawl survey with two fields, and its totals", seconds, "s", "mgcv's")
    probe = ["Rscript", "-e", "library(mgcv)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return
    for name, surfaces in list(SURFACES.items())[: 1 if QUICK else None]:
        (folder / "fit.R").write_text(MGCV.format(surfaces=surfaces), "utf-8")
        run = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, check=True)
        show(f"  mgcv, with {name}", float(run.stdout), "s")


def large(folder: Path) -> None:
    rows = 3000 if QUICK else 50_000
    truth = simulate(folder, rows, 3 if QUICK else 10)
    totals, seconds, megabytes = in_fresh_process(fitted, folder)
    show(f"{rows:,} tows with two fields, and their totals", seconds, "s", "about 60")
    show("  peak memory", megabytes, "MB", "under 2000")
    show("  largest error of a total", 100 * abs(totals / truth - 1).max(), "%")


if __name__ == "__main__":
    for part in (beside_mgcv, large):
        with tempfile.TemporaryDirectory() as place:
            part(Path(place))
