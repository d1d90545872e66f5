"""The spotted lanternfly's records, as the maps and sheets that its study reads."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ..doe import Study, ValidationResult, load_study, new_figure, save_figure, write_case
from ..models import Fit, Grid, read_table, write_raster, write_table
from ..solvers import InputError
from .common import scores_of

CRS = "EPSG:5070"  # Albers equal-area for the United States, in metres
WESTERN_LIMIT = -90
FIRST = 2014
LAST_FITTED = 2021
LAST = 2023
_MARGIN = 100e3
_METRES_IN_KM = 1000


@dataclass(frozen=True)
class Records:
    """For each record: its `cell`, its `year`, and whether the pest was `established`.

    `xy` holds each cell's centre.
    """

    xy: np.ndarray
    cell: np.ndarray
    year: np.ndarray
    established: np.ndarray

    @property
    def ids(self) -> np.ndarray:
        """A name for each cell."""
        return np.array([f"L{number + 1}" for number in range(len(self.xy))])

    def known_before(self, year: int) -> np.ndarray:
        """The cells in which it was established in an earlier year."""
        return np.unique(self.cell[self.established & (self.year < year)])

    def distances(self, year: int) -> np.ndarray:
        """The kilometres from each cell to the nearest that is known before a `year`."""
        return (
            np.asarray(KDTree(self.xy[self.known_before(year)]).query(self.xy)[0]) / _METRES_IN_KM
        )


def read_records(data: Path | None) -> Records:
    """The records east of 90° W, up to 2023, whose outcome is known."""
    from pyproj import Transformer

    if data is None or not (data / "cells.csv").is_file():
        raise InputError("this case needs --data, a folder with the lanternfly's cells.csv")
    table = read_table(data / "cells.csv")
    lon, lat, year = map(table.numbers, ("lon", "lat", "year"))
    outcome = np.array(table.text("established"))
    kept = (lon > WESTERN_LIMIT) & (year <= LAST) & np.isin(outcome, ["0", "1"])
    places, cell = np.unique(np.c_[lon, lat][kept], axis=0, return_inverse=True)
    project = Transformer.from_crs("EPSG:4326", CRS, always_xy=True).transform
    xy = np.column_stack(project(*places.T))
    return Records(xy, cell.ravel(), year[kept].astype(int), outcome[kept] == "1")


def write_inputs(folder: Path, records: Records, side: float) -> None:
    """Write known.tif on cells of this `side`, with a band for each year; cells.csv; records.csv.

    A record is read in the middle of its year. It carries the distance that the rival needs, and
    whether its own cell was known to be infested.
    """
    corner = records.xy.min(axis=0) - _MARGIN
    columns, rows = np.ceil((np.ptp(records.xy, axis=0) + 2 * _MARGIN) / side).astype(int).tolist()
    grid = Grid(rows, columns, side, side, *corner.tolist())
    years = range(FIRST + 1, LAST + 1)
    known = np.zeros((len(years), *grid.shape))
    distance = np.zeros(len(records.year))
    for band, year in zip(known, years, strict=True):
        np.add.at(band, grid.cell_of(*records.xy[records.known_before(year)].T), 1)
        distance[records.year == year] = records.distances(year)[records.cell[records.year == year]]
    # A band is the share of the ground that is infested; the records' own cells are of 100 km².
    write_raster(folder / "known.tif", known * (10e3 / side) ** 2, grid, crs=CRS)
    x, y = records.xy.T
    write_table(folder / "cells.csv", {"id": records.ids, "x": x, "y": y})
    sheet = {
        "id": records.ids[records.cell],
        "time": records.year + 0.5,
        "km": distance,
        "value": records.established,
    }
    later = records.year > FIRST
    write_table(folder / "records.csv", {name: column[later] for name, column in sheet.items()})


CHOSEN = 200
# Distances that differ by less than this many kilometres are between equal steps of the grid.
_SAME_DISTANCE = 0.5

STUDY = """\
# Each year the pest spreads afresh from the cells in which it is known to be established.
format = 1
title = "The spotted lanternfly"

[time]
unit = "year"

[landscape.layers]
known = {{ file = "known.tif", times = {years}, kind = "quantity" }}

[model]
start_time = {start}
diffusion = "1e6 * D"     # D is in km² a year
initial = "known"

[[model.event]]
time = {second}
every = 1
set = {{ u = "known" }}

[parameters]
D = {{ value = 500, min = 10, max = 50000, prior = "log-uniform" }}
level = {{ value = 0, min = -10, max = 20 }}
slope = {{ value = 1, min = 0, max = 10 }}
stray = {{ value = 1e-3, min = 1e-7, max = 1, prior = "log-uniform" }}   # carried far by traffic
again = {{ value = 0, min = -5, max = 5 }}                               # in a cell that had it

[observation]             # established or not, in the middle of a year from May to April
family = "bernoulli"
mean = "logistic(level + slope * log(u + stray) + again * (km == 0))"
times = [{last}.5]
covariates = {{ km = 0 }}   # to the nearest cell that is known from an earlier year

[candidates]
file = "cells.csv"

[validate]
split = {split}
regression = ["log(1 + km)"]
"""


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Fit up to 2021, score 2022 and 2023 one year ahead, and backtest a choice of 200 cells."""
    folder = out / "study"
    records = read_records(data)
    write_inputs(folder, records, 20e3 if quick else 10e3)
    years = list(range(FIRST + 1, LAST + 1))
    text = STUDY.format(
        years=years, start=years[0], second=years[1], last=LAST, split=LAST_FITTED + 1
    )
    (folder / "study.toml").write_text(text, "utf-8")
    study = load_study(folder / "study.toml")
    validation = study.validate(folder / "records.csv")
    validation.write(out / "validation")
    (fit,) = validation.fits
    figures = {"converged": fit.converged, "records": len(validation.held_out)}
    for name, value in fit.estimates.items():
        figures |= {name: value, f"{name}_se": fit.standard_errors[name]}

    later = records.year > LAST_FITTED
    free = np.setdiff1d(records.cell[later], records.known_before(LAST_FITTED + 1))
    newly = np.isin(free, records.cell[later & records.established])
    distance = records.distances(LAST_FITTED + 1)[free]
    chance = _forecast(study, fit, folder, records.ids[free], distance)
    chosen = np.argsort(-chance, kind="stable")[:CHOSEN]
    figures |= {
        "free_cells": len(free),
        "newly_established": newly.sum(),
        "found_by_model": newly[chosen].sum(),
        "found_by_nearest": _found_nearest(distance, newly),
        "found_at_random": CHOSEN * newly.mean(),
    }
    write_case(out, figures | scores_of(validation), warnings=validation.warnings)
    _draw(records, free[chosen], free[newly], validation, out)


def _forecast(
    study: Study, fit: Fit, folder: Path, ids: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """The chance of establishment in the first held-out year, from what was known before it."""
    visits = {"id": ids, "time": np.full(len(ids), LAST_FITTED + 1.5), "km": distance}
    write_table(folder / "free_cells.csv", visits)
    return study.predict(fit, folder / "free_cells.csv").mean


def _found_nearest(distance: np.ndarray, newly: np.ndarray) -> float:
    """What the nearest cells hold, on average over the ways to choose among the last, tied ones."""
    edge = np.sort(distance)[CHOSEN - 1]
    tied = abs(distance - edge) < _SAME_DISTANCE
    nearer = (distance < edge) & ~tied
    return newly[nearer].sum() + (CHOSEN - nearer.sum()) * newly[tied].mean()


def _draw(
    records: Records, chosen: np.ndarray, newly: np.ndarray, validation: ValidationResult, out: Path
) -> None:
    figure, (left, right) = new_figure(1, 2, size=(11, 5), width_ratios=[3, 2])
    kilometres = records.xy / 1000
    groups = {
        f"established by {LAST_FITTED}": (records.known_before(LAST_FITTED + 1), "#999999"),
        "newly established": (newly, "#d55e00"),
    }
    for label, (cells, colour) in groups.items():
        left.scatter(*kilometres[cells].T, s=7, c=colour, marker="s", lw=0, label=label)
    left.scatter(*kilometres[chosen].T, s=14, fc="none", ec="#0072b2", lw=0.7, label="chosen")
    left.set(aspect="equal", xlabel="km", title=f"(a) {CHOSEN} cells, chosen in {LAST_FITTED}")
    left.legend(loc="lower right")
    validation.plot(right).set_title("(b) calibration")
    save_figure(figure, out / "lanternfly.png", dpi=100)
