"""A design that the user already has."""

import numpy as np

from ...solvers.grid import Indices
from ..landscape import Landscape
from ..sites import Sites
from .crs import stated_crs
from .geometry import read_each_way
from .matching import match_sites
from .sites import Rows, feature_rows, require_rows
from .table import read_table
from .text import PathLike
from .vectors import is_vector


def read_design(
    path: PathLike,
    candidates: Sites | None = None,
    landscape: Landscape | None = None,
    *,
    width: float | None = None,
    crs: str | int | None = None,
    layer: str | None = None,
) -> tuple[Sites, Indices]:
    """The sites of a design, and how many samplers stand at each.

    A row gives the id of one of the `candidates`, or coordinates, or both. A site is replicated
    by repeating its row or by a column ``replicates``. In a field sheet, rows that differ in
    their times are visits to one sampler. The options are those of `read_sites`.
    """
    if is_vector(path):
        readings = [feature_rows(path, landscape, crs, layer)]
        table = readings[0].table
    else:
        table = require_rows(read_table(path, sheet=layer), "candidates")
        readings = [Rows(table, *way) for way in read_each_way(table, landscape, stated_crs(crs))]
    wanted = np.ones(len(table), bool)
    sites, site = match_sites(
        table, readings, candidates, landscape, width=width, wanted=wanted, strict=False
    )
    copies = np.ones(len(table))
    if table.has("replicates"):
        copies = np.nan_to_num(table.numbers("replicates", missing=True), nan=1)
        whole = (copies >= 1) & (copies <= 1e6) & (copies == copies.round())
        table.require(whole, "replicates", "a whole number, 1 or more")
    times = [
        table.text(name) for name in ("time", "start", "date", "start_date") if table.has(name)
    ]
    at_once: dict[tuple[object, ...], float] = {}
    for visit, count in zip(zip(site.tolist(), *times, strict=True), copies, strict=True):
        at_once[visit] = at_once.get(visit, 0) + count
    counts = np.zeros(len(sites), np.intp)
    np.maximum.at(counts, [visit[0] for visit in at_once], list(map(int, at_once.values())))  # type: ignore
    return sites, counts
