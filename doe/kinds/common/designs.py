"""Designs that a verb is given: plans, result files, and the user's own tables of sites."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....models.io.files import PathLike
from ....models.model import Visits
from ....models.space.sites import Sites, join_sites
from ....solvers.grid import Indices
from ....solvers.runtime.errors import InputError, did_you_mean, listed, warn
from ...report.survey import OWN, Alternative, Survey
from ...results.plan import Plan
from ...results.plan_file import SavedDesign, read_result
from ...studyfile.document import file_hashes
from ...studyfile.schema import CheckTable
from ..study import BaseStudy, Trial
from .inference import spread_names

# Coordinates that differ by less are the same, written and read again.
_SAME_PLACE = 1e-9


def with_designs(
    study: BaseStudy, given: Mapping[str, PathLike | Sites]
) -> tuple[BaseStudy, dict[str, Indices]]:
    """Add the sites of the user's designs to the candidates, and give each design's positions."""
    sites = study.candidates
    designs = {}
    for name, source in given.items():
        if isinstance(source, Sites):
            own = source
            counts = np.ones(len(source), np.intp)
        else:
            own, counts = study.kind.design_in(study, source)
            if name == OWN:
                study.document.inputs.update(file_hashes(source))
        known = {site: position for position, site in enumerate(sites.ids)}
        places = np.array([known.get(site, -1) for site in own.ids])
        for new in np.flatnonzero(places >= 0).tolist():
            if not sites.shapes[places[new]].equals_exact(own.shapes[new], _SAME_PLACE):
                # The id stays with the user's site, whose plan or comparison this is.
                ids = [f"{s} (candidate)" if s == own.ids[new] else s for s in sites.ids]
                sites = replace(sites, ids=ids)
                places[new] = -1
        fresh = places < 0
        places[fresh] = len(sites) + np.arange(fresh.sum())
        sites = join_sites(sites, own.take(fresh)) if fresh.any() else sites
        designs[name] = np.sort(places.repeat(counts))
    if sites is study.candidates:
        return study, designs
    return replace(study, visits=study.kind.visits_to(study, sites)), designs


def designed(
    study: BaseStudy, design: PathLike | Survey
) -> tuple[Visits, Mapping[str, Alternative]]:
    """The visits of a plan or a result.json, and its rivals by name."""
    if isinstance(design, Plan):
        return design.visits, {other.name: other for other in design.compared[1:]}
    if isinstance(design, Survey):
        return design.visits, {}
    saved = read_result(design)
    _require_same_place(study, saved, design)
    if Path(design).is_file():
        study.document.inputs.update(file_hashes(design))
    if saved.visits is not None:
        return saved.visits, saved.rivals
    own = Alternative(sites=saved.sites, replicates=saved.replicates)
    return visits_of(study, own), saved.rivals


def visits_of(study: BaseStudy, design: Alternative) -> Visits:
    """Every planned visit to a design's sites, with a row for each replicate."""
    visits = study.kind.visits_to(study, design.sites)
    return visits.take(
        [row for row, site in enumerate(visits.site) for _ in range(design.replicates[site])]
    )


def _require_same_place(study: BaseStudy, saved: SavedDesign, path: PathLike) -> None:
    crs = study.landscape and study.landscape.crs
    if crs and saved.crs and crs != saved.crs:
        raise InputError(f"{path} is in another coordinate system than the study; design again")
    wanted = set(study.estimate)
    names = {name.rpartition(": ")[2] for name in saved.parameters}  # without any species
    if names and names not in (wanted, wanted - set(spread_names(study))):
        warn(
            f"{path} was designed for {listed(saved.parameters)}, but the study estimates "
            f"{listed(study.estimate)}."
        )


def usual_trial(study: BaseStudy, design: PathLike | Survey, table: CheckTable) -> Trial:
    """A design and the rivals that `[check]` asks for, each visited as planned."""
    visits, rivals = designed(study, design)
    wanted = list(rivals) if table.rivals is None else table.rivals
    with study.document.at("check.rivals"):
        for name in set(wanted) - rivals.keys():
            raise InputError(f"the design has no rival {name!r}{did_you_mean(name, rivals)}")
        others = {name: visits_of(study, rivals[name]) for name in wanted}
    statements = []
    if study.known is not None or study.settings.earlier:
        statements.append("Both promise and fits are of this survey alone, without earlier ones.")
    if study.settings.visits is not None and others:
        statements.append("Rivals are visited at every planned time, not only at chosen ones.")
    return Trial(visits, others, table.truth, table.effects, statements)
