"""The observations that a verb is given, with those of earlier seasons."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, cast

import numpy as np

from ....models.fitting.simulation import Independent
from ....models.io.files import PathLike, local_file
from ....models.io.frames import Input, held, sort_of
from ....models.io.sheets.columns import Form, renamed
from ....models.io.sheets.matching import fix_error
from ....models.io.sheets.observations import Observations, Reading, observations_in, pooled, taken
from ....models.io.sheets.periods import TIME_COLUMNS
from ....models.io.sheets.tallies import EXACT
from ....models.io.tables.table import Table, read_table
from ....models.model import Visits
from ....models.observation.repeat_visits import RepeatFamily
from ....models.observation.samplers import FAR, NEAR, Observation, by_sampler
from ....models.populations.regression import Regression
from ....solvers.formulas.parser import parse
from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError, warn
from ...report.sheets import Columns, field_sheet
from ...report.survey import Survey
from ...results.sample import CHANCE, SIZE, STRATUM
from ...results.simulation import Simulation
from ...studyfile.document import file_hashes
from ...studyfile.setting import sheet_options
from ..study import BaseStudy
from .protocol import protocol_of

Data: TypeAlias = "Input | Observations | Simulation"

_FIRST_YEAR = 1000  # a smaller number is no year of the calendar
_SEASON = 183  # days within which repeat visits are plainly of one season
_MANY = 10  # observations that are enough to show how a sheet is kept


def observations_of(
    study: BaseStudy, given: Data, earlier: Sequence[str] = ()
) -> tuple[Observations, dict[str, str]]:
    """The `given` observations with those of the `earlier` files, and the hash of each file."""
    with study.document.at("fit.earlier"):
        files = {name: study.document.file(name) for name in earlier}
    parts = []
    if isinstance(given, Simulation):
        parts.append(study.kind.observations(study, given))
    elif isinstance(given, Observations):
        parts.append(given)
    else:
        source = held(given) if sort_of(given) else local_file(cast(PathLike, given))
        name = os.path.basename(source)
        files = {f"{name} (latest)" if name in files else name: source, **files}
    parts, hashes = read_sheets(study, files, parts)
    seen = parts[0] if len(parts) == 1 else pooled(parts, _reach(study, parts))
    return (seen if isinstance(given, Simulation) else in_seasons(study, seen)), hashes


def read_sheets(
    study: BaseStudy, files: Mapping[str, PathLike], parts: Sequence[Observations] = ()
) -> tuple[list[Observations], dict[str, str]]:
    """The `parts`, then what each file adds to them; and the hash of each file by its name."""
    parts = list(parts)
    hashes = {}
    for name, path in files.items():
        seen = study.kind.observations(study, path)
        digest = file_hashes(path, name)[name]
        for other in parts:
            seen = _beyond(study, seen, other, name) if len(seen) else seen
        if digest in hashes.values() or not len(seen):
            warn(f"{name} under `earlier` is the same as another sheet; it counts once.")
            continue
        parts.append(seen)
        hashes[name] = digest
    return parts, hashes


def _reach(study: BaseStudy, parts: Sequence[Observations]) -> float:
    return fix_error(max((part.visits.sites for part in parts), key=len).xy, study.landscape)


def _beyond(study: BaseStudy, seen: Observations, other: Observations, name: str) -> Observations:
    """What is `seen`, less the visits that the `other` sheet holds too.

    Seasons on one clock share visits as well, but not all their values.
    """
    both = pooled([other, seen], _reach(study, [other, seen]))
    visits = both.visits
    band = np.nan_to_num(visits.covariates.get(NEAR, np.zeros(len(visits))))
    places = np.c_[visits.sites.xy[visits.site], visits.start, visits.end, band].round(6).tolist()
    rows: dict[tuple[object, ...], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for row, place in enumerate(places):
        rows[visits.sites.samplers[visits.site[row]], *place][row >= len(other)].append(row)
    shared = [pair for pair in rows.values() if all(pair)]
    copies, changed, telling = [], [], 0
    for theirs, ours in shared:
        left = both.values[theirs].tolist()
        for row in ours[: len(theirs)]:
            is_copy = both.values[row] in left
            (copies if is_copy else changed).append(row - len(other))
            telling += is_copy and both.values[row] != 0
            if is_copy:
                left.remove(both.values[row])
    is_varied = len(np.unique(seen.values[copies])) > 2
    if changed and is_varied and telling >= _MANY * len(changed):
        raise InputError(
            f"{seen.rows[changed[0]]}: this sheet repeats {len(copies)} observations of another, "
            "but this one differs; keep each visit in one sheet alone"
        )
    if changed or not (telling > 2 or (telling and len(copies) == len(seen))):
        return seen
    if len(copies) < len(seen):
        warn(f"{len(copies)} observations of {name} are in another sheet too; they count once.")
    return taken(seen, np.setdiff1d(np.arange(len(seen)), copies))


def _planned(study: BaseStudy) -> Observation | Mapping[str, Observation] | None:
    return getattr(study.model, "observation", None)


def in_seasons(study: BaseStudy, seen: Observations) -> Observations:
    """The observations with repeat visits at one time, where the sheet numbers or dates them."""
    visits = seen.visits
    times = visits.start.copy()
    planned = _planned(study)
    for each, flags in by_sampler(planned, visits.sites) if planned else ():
        rows = np.flatnonzero(flags[visits.site])
        family = each.family
        if not (isinstance(family, RepeatFamily) and family.season is None and rows.size):
            continue
        site, own = visits.site[rows], times[rows]
        seasons = family.seasons(visits.take(rows))
        lone = seasons[(seasons >= 0).sum(axis=1) == 1, 0]
        revisited = np.bincount(site)[site] > 1
        are_split = revisited[lone].sum() > revisited.sum() / 2
        # Rows without ids are named by their coordinates, which a GPS makes new at each visit.
        are_unnamed = all(visits.sites.ids[int(k)].startswith("(") for k in site.tolist())
        are_scattered = are_unnamed and len(lone) > max(_MANY, len(rows) / 2)
        if each.repeats == 1 or not (are_split or are_scattered):
            continue
        plan = np.array(each.times or [own.min()])
        nearest = abs(own[:, None] - plan).argmin(axis=1)
        season = np.unique(np.c_[site, nearest], axis=0, return_inverse=True)[1].ravel()
        middle = (np.bincount(season, own) / np.bincount(season))[season]
        is_numbered = len(plan) == 1 and np.isin(own, range(each.repeats + 1)).all()
        is_dated = study.calendar and abs(own - middle).max() * study.calendar.days < _SEASON / 2
        if not (
            1 < np.bincount(season).max() <= each.repeats
            and (is_numbered or is_dated)
            and "t" not in parse(each.detection).names
        ):
            with study.document.at("observation"):
                raise InputError(
                    f"the study has {each.repeats} `repeats`, but {len(lone)} of {len(rows)} "
                    "visits are alone at their site and time. Set `season`, the length of time "
                    "over which a site stays as it is, and give a site's visits one id"
                )
        times[rows] = middle if is_dated else plan[nearest]
        warn(
            f"up to {each.repeats} visits to a site at different times were taken as the "
            "`repeats` of one season; set `season` to group them otherwise."
        )
    if (times == visits.start).all():
        return seen
    moved = replace(visits, start=times, end=np.where(times == visits.start, visits.end, times))
    return replace(seen, visits=moved)


def usual_observations(study: BaseStudy, given: PathLike | Simulation) -> Observations:
    """`Kind.observations` where each visit has one value."""
    if not isinstance(given, Simulation):
        return read_sheet(study, given)
    rows = tuple(f"observation {row + 1}" for row in range(len(given.values)))
    ids = np.array(given.visits.sites.ids)[given.visits.site].tolist()
    columns = {}
    for name in given.columns.keys() & {CHANCE, STRATUM, SIZE}:
        by_id = dict(zip(given.columns["id"], given.columns[name], strict=True))
        columns[name] = np.array([by_id[site] or "" for site in ids], object)
    return Observations(given.visits, given.values, rows, columns=columns)


def read_sheet(study: BaseStudy, path: Input, future: bool = False) -> Observations:
    """The field sheet, with the covariates and the bands of distance that its samplers record."""
    options = sheet_options(study.document)
    reading = Reading(
        calendar=study.calendar, planned=_planned(study), future=future, **options.model_dump()
    )
    forms: dict[str, Form] = {}
    for each in reading.samplers:
        forms |= {
            name: "factor" if one.levels else "number" for name, one in each.covariates.items()
        }
        forms |= dict.fromkeys([NEAR, FAR, EXACT] if each.distance else [], "length")
    table = read_table(path, expect=options.columns.values(), encoding=study.document.encoding)
    if isinstance(model := study.model, Regression):
        # The map alone knows its classes, whose names our own sheets repeat.
        classes = study.landscape.classes if study.landscape else ()
        levels = {term.formula for term in model.terms if term.form == "factor"}
        for name in sorted(model.names - {"t", "x", "y", "effort", *classes, *forms}):
            is_text = table.has(name) and table.column(name).dtype == object
            forms[name] = "factor" if is_text or name in levels else "number"
    reading = replace(reading, covariates=forms, anywhere=isinstance(study.model, Regression))
    seen = observations_in(table, study.candidates, study.landscape, reading)
    _require_years_planned(study, renamed(table, options.columns), seen)
    return seen


def _require_years_planned(study: BaseStudy, table: Table, seen: Observations) -> None:
    """Refuse years as times, in a study that counts its time from 0."""
    is_yearly = table.has("year") and not any(map(table.has, TIME_COLUMNS))
    planned = study.visits.end
    is_yearly &= not isinstance(study.model, Regression) or "t" in study.model.names
    if is_yearly and len(planned) and planned.max() < _FIRST_YEAR <= seen.visits.start.min():
        raise InputError(
            f"{table.name}: found years, but the study's times end at {planned.max():g}; write "
            "`times` and `start_time` as years, or give [time] an origin"
        )


def simulated_sheet(study: BaseStudy, visits: Visits, seed: int) -> Simulation:
    """One random value for each of the `visits`, at the study's best guess."""
    inference = study.inference or Independent(study.model, study.parameters)
    values = inference.simulate(study.values, visits, np.random.default_rng(seed))
    columns = filled_sheet(study, visits, values)
    return Simulation(visits=visits, values=values, columns=columns, seed=seed)


def filled_sheet(study: BaseStudy, visits: Visits, values: Floats) -> Columns:
    """The columns of the sheet that holds these `values` of the `visits`."""
    planned = dict(zip(study.candidates.ids, study.candidates.shapes, strict=True))
    sites = zip(visits.sites.ids, visits.sites.shapes, strict=True)
    own_sites = any(planned.get(name) != shape for name, shape in sites)
    survey = Survey(
        sites=visits.sites,
        visits=visits,
        calendar=study.calendar,
        own_sites=own_sites,
        protocol=protocol_of(study, visits),
        landscape=study.landscape,
    )
    return field_sheet(survey, values)
