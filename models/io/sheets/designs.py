"""A design that the user already has."""

from dataclasses import replace

import numpy as np

from ....solvers.grid import Indices
from ....solvers.runtime.errors import Cause, warn
from ...space.landscape import Landscape
from ...space.sites import Sites
from ..crs import stated_crs
from ..frames import Input, held
from ..tables.table import Table, read_table
from ..vectors.geometry import read_each_way
from ..vectors.layers import is_vector
from ..vectors.sites import Rows, feature_rows, require_rows, single_points
from .columns import PLACE_COLUMNS, attribute_headers, corrected, habitat_headers, warn_unused
from .matching import match_sites
from .periods import TIME_COLUMNS

_MOST_REPLICATES = 1e6
# What a field sheet or a table of replacements holds besides, and a design has no need of.
_BESIDES = ("value", "year", "particle_x", "particle_y", "replaces", "rank", "efficiency")


def read_design(
    path: Input,
    candidates: Sites | None = None,
    landscape: Landscape | None = None,
    *,
    width: float | None = None,
    crs: str | int | None = None,
    layer: str | None = None,
    encoding: str | None = None,
) -> tuple[Sites, Indices]:
    """The sites of a design, and how many samplers stand at each.

    A row gives the id of one of the `candidates`, or coordinates, or both. A site is replicated
    by repeating its row or by a column ``replicates``. In a field sheet, rows that differ in
    their times are visits to one sampler.

    Parameters
    ----------
    path
        A table, a vector file or a frame. Its ``effort``, and any column that the candidates have
        too, replace the candidates' values.
    candidates
        The sites that ids refer to.
    landscape, width, crs, layer, encoding
        As for `read_sites`.

    Returns
    -------
    sites : Sites
        The distinct sites.
    counts : numpy.ndarray
        The number of samplers at each.
    """
    if is_vector(path):
        readings = [single_points(feature_rows(held(path), landscape, crs, layer, encoding))]
        table = readings[0].table
    else:
        table = require_rows(read_table(path, sheet=layer, encoding=encoding), "candidates")
        readings = [Rows(table, *way) for way in read_each_way(table, landscape, stated_crs(crs))]
    wanted = np.ones(len(table), bool)
    sites, site = match_sites(
        table, readings, candidates, landscape, width=width, wanted=wanted, strict=False
    )
    sites = _with_effort(corrected(sites, site, table), site, table)
    if candidates and not is_vector(path):
        own = [*attribute_headers(table, candidates).values()]
        own += habitat_headers(table, sites, site, landscape)
        warn_unused(table, [*PLACE_COLUMNS, *TIME_COLUMNS, *_BESIDES, *own, "replicates", "effort"])
    copies = np.ones(len(table))
    if table.has("replicates"):
        copies = np.nan_to_num(table.numbers("replicates", missing=True), nan=1)
        if (empty := table.missing("replicates")).any():
            place = table.where(int(empty.argmax()))
            warn(f"{place}: empty replicates were taken as 1.", Cause.IGNORED_INPUT)
        whole = (copies >= 1) & (copies <= _MOST_REPLICATES) & (copies == copies.round())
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


def _with_effort(sites: Sites, site: Indices, table: Table) -> Sites:
    """The sites with the table's effort as their planned one, where it is another."""
    if not table.has("effort"):
        return sites
    written = table.numbers("effort", missing=True)
    table.require(~(written <= 0), "effort", "a positive effort")
    planned = sites.effort
    if not (np.isfinite(written) & (written != planned[site])).any():
        return sites
    # `corrected` finds an attribute that shares a usual column's name under this header.
    sites = replace(sites, attributes={**sites.attributes, "effort": planned})
    efforts = replace(table, headers=["attribute_effort"], columns=[table.text("effort")])
    return corrected(sites, site, efforts)
