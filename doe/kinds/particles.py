"""The kind `particles`: its candidates are looks, each a window at one of its times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np
import shapely
from pydantic import NonNegativeFloat, PositiveFloat
from scipy.sparse import csr_array

from ...models.fitting.result import Fit
from ...models.fitting.totals import WHOLE, Totals
from ...models.io.files import PathLike
from ...models.io.sheets.columns import renamed_table
from ...models.io.sheets.observations import Observations
from ...models.io.tables.dates import Calendar
from ...models.io.tables.table import read_table
from ...models.io.vectors.layers import is_vector
from ...models.limits import require_count, require_memory
from ...models.model import Visits
from ...models.observation.families import Values
from ...models.parameters import Parameters, best_guess
from ...models.particles.flight import Particles
from ...models.particles.likelihood import ParticleInference
from ...models.particles.resighting import common_scores
from ...models.particles.sheets import COLUMNS, read_sightings
from ...models.particles.survey import ParticleSurvey, Record, Sightings
from ...models.populations.events import Release
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites, join_sites
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats, Indices
from ...solvers.rank import covariance_from
from ...solvers.runtime.errors import Cause, InputError, SolverError, located, warn
from ..criteria.information import Information
from ..criteria.shared import SandwichInformation
from ..report.maps import FittedMap
from ..report.survey import Alternative
from ..results.abundance import Abundance, Measure
from ..results.fit import FitResult
from ..results.plan import Plan
from ..results.simulation import Simulation
from ..studyfile.document import Document
from ..studyfile.samplers import candidates_of
from ..studyfile.schema import (
    CandidatesTable,
    Formula,
    FormulaPair,
    ReleaseTable,
    Time,
    Times,
    TomlTable,
    Window,
    model_time,
)
from ..studyfile.setting import calendar_of, landscape_of, parameters_of, sheet_options
from .base import SPECIAL_TABLES, Kind
from .common.abundance import UNKNOWN_DETECTION, states_detection
from .common.draws import promised_draws
from .common.information import informed
from .common.maps import forecast_times
from .common.observations import filled_sheet
from .study import BaseStudy, Informed, Run

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_WHEN = re.compile(rf"@({_NUMBER})(?:\.\.({_NUMBER}))?(?: \(\w+\))?$")
# The share of the smallest window's side by which windows that only touch are parted.
_SLIVER = 1e-5


def planned_looks(survey: ParticleSurvey, sites: Sites) -> Visits:
    """A site whose id ends in ``@3`` or ``@1..3`` is seen then, and any other at all its times."""
    rows = []
    for site, (name, sampler) in enumerate(zip(sites.ids, sites.samplers.tolist(), strict=True)):
        if when := _WHEN.search(name):
            rows.append((site, float(when[1]), float(when[2] or when[1])))
        elif "@" in name or not len(schedule := survey.record_of(sampler).schedule):
            raise InputError(f"site {name}: expected its time after the id, as in A@3 or A@1..3")
        else:
            rows += [(site, start, end) for start, end in schedule]
    return Visits(sites, *np.reshape(rows, (-1, 3)).T)


def separation(study: BaseStudy, survey: ParticleSurvey) -> tuple[float, Sites]:
    """Windows that would hold the same particles at once may not overlap, or be too close.

    Looks that can hold the same particles share a copy of the map; the copies lie far apart.
    """
    looks = survey.looks(study.visits)
    visits = study.visits
    copies = {}
    closes = -np.inf
    periods = 0
    for first, last in sorted({(look.first, look.last) for look in looks if look.deposited}):
        periods = periods + (first >= closes)
        closes = max(closes, last)
        copies[True, first, last] = -periods
    for last in {look.last for look in looks if not look.deposited}:
        copies[False, 0.0, last] = len(copies)
    own = [looks[row] for row in np.unique(visits.site, return_index=True)[1]]
    outlines = np.array([look.outline for look in own])
    least = study.settings.min_distance
    if not least:  # windows may share an edge
        least = _SLIVER * float(np.sqrt(shapely.area(outlines).min()))
        outlines = shapely.buffer(outlines, -least, join_style="mitre")
    west, _, east, _ = shapely.total_bounds(outlines)
    shifts = np.array([copies[look.deposited, look.first, look.last] for look in own])
    xy, owner = shapely.get_coordinates(outlines, return_index=True)
    xy[:, 0] += 2 * (east - west + least) * shifts[owner]
    return least, Sites(study.candidates.ids, shapely.set_coordinates(outlines.copy(), xy))


def require_times_in_ids(path: PathLike, encoding: str | None) -> None:
    """A column of times in a design would otherwise be passed over without a word."""
    table = read_table(path, encoding=encoding)
    if any(table.has(name) for name in ("time", "start", "date", "start_date")):
        if not table.has("id"):
            raise InputError(f"{table.name}: expected ids that end in their times, as in A@3")
        timed = [bool(_WHEN.search(name)) for name in table.text("id")]
        table.require(timed, "id", "the look's time after it, as in A@3 or A@1..3")


class ParticlesTable(TomlTable):
    kind: str
    release: ReleaseTable
    sigma: Formula
    alpha: Formula = 2
    drift: FormulaPair = [0, 0]
    lifetime: Formula | None = None
    start_time: Time = 0


class RecordTable(TomlTable):
    record: Literal["locations", "counts", "presence"]
    state: Literal["flying", "deposited"] = "flying"
    times: Times = []
    windows: list[Window] = []
    size: PositiveFloat | None = None
    detection: Formula = 1
    cost: NonNegativeFloat | None = None
    columns: dict[str, str] = {}
    blank: Literal["zero", "missed"] | None = None


class WindowsTable(TomlTable):
    observation: RecordTable
    candidates: CandidatesTable | None = None


def read_particles(kind: Kind, document: Document) -> BaseStudy:
    """A study of particles from one release."""
    calendar = calendar_of(document)
    landscape = landscape_of(document, calendar)
    parameters = parameters_of(document, landscape.layers)
    particles = _particles(document, parameters, calendar)
    records = {}
    groups = []
    for name, (key, table) in _samplers(document).items():
        with document.at(f"{key}observation.detection"):
            parse(table.observation.detection, parameters)
        with document.at(f"{key}observation"):
            records[name] = _record(table.observation, particles, calendar)
        if table.candidates is not None:
            groups.append(_looks(document, key, table, name, records[name], landscape, parameters))
    survey = ParticleSurvey(particles, records.get("", records))
    with document.at("candidates"):
        visits = planned_looks(survey, join_sites(*groups) if groups else Sites([], []))
    return kind.study_of(
        document,
        model=survey,
        parameters=parameters,
        visits=visits,
        landscape=landscape,
        calendar=calendar,
        inference=ParticleInference(survey, parameters),
    )


def _particles(document: Document, parameters: Parameters, calendar: Calendar | None) -> Particles:
    table = document.table(ParticlesTable, "model")
    formulas = table.model_dump(include={"sigma", "alpha", "lifetime"}, exclude_none=True)
    release = table.release.model_dump()
    lists = {"release": release.values(), "drift": table.drift} | {
        k: [v] for k, v in formulas.items()
    }
    for key, given in lists.items():
        with document.at(f"model.{key}"):
            for formula in given:
                parse(formula, parameters)
    with document.at("model.start_time"):
        start = model_time(table.start_time, calendar)
    with document.at("model"):
        particles = Particles(Release(**release), drift=table.drift, start_time=start, **formulas)
        particles.cloud(best_guess(parameters))
    return particles


def _samplers(document: Document) -> dict[str, tuple[str, WindowsTable]]:
    """Each sampler's tables, and what stands before their keys in the file."""
    plain = {
        key: document.data[key] for key in ("observation", "candidates") if key in document.data
    }
    if "samplers" not in document.data:
        return {"": ("", document.check(WindowsTable, plain, ""))}
    with document.at("samplers"):
        if plain or not document.data["samplers"] or "" in document.data["samplers"]:
            raise InputError("expected either [samplers.NAME] tables, or [observation] alone")
    return {
        name: (f"samplers.{name}.", document.check(WindowsTable, data, f"samplers.{name}"))
        for name, data in document.data["samplers"].items()
    }


def _record(table: RecordTable, particles: Particles, calendar: Calendar | None) -> Record:
    record = Record(
        table.record,
        table.state,
        times=[model_time(time, calendar) for time in table.times],
        windows=[(model_time(a, calendar), model_time(b, calendar)) for a, b in table.windows],
        size=table.size,
        detection=table.detection,
    )
    for _, end in record.schedule:
        particles.age(end, record.state == "deposited")
    return record


def _looks(
    document: Document,
    key: str,
    table: WindowsTable,
    name: str,
    record: Record,
    landscape: Landscape,
    parameters: Parameters,
) -> Sites:
    """A sampler's windows, once for each of its times, with ids such as ``map-C7@3``."""
    assert table.candidates is not None, "the caller has seen to that"
    sites = candidates_of(document, table.candidates, f"{key}candidates", landscape, parameters)
    columns = dict(sites.attributes)
    with document.at(f"{key}observation"):
        if not len(record.schedule):
            raise InputError("the observation needs `times` or `windows`")
        require_count(len(sites) * len(record.schedule), "candidates")
        if sites.is_trap.any():
            record.outline(sites, int(sites.is_trap.argmax()))
            columns["window_size"] = np.where(sites.is_trap, record.size or 0.0, np.nan)
        if table.observation.cost is not None:
            if "cost" in columns:
                raise InputError("found `cost` both here and in the candidates' file")
            columns["cost"] = np.full(len(sites), table.observation.cost)
    groups = []
    prefix = f"{name}-" if name else ""
    for start, end in record.schedule:
        when = f"{end:.15g}" if start == end else f"{start:.15g}..{end:.15g}"
        groups.append(replace(sites.affixed(prefix, f"@{when}"), samplers=name, attributes=columns))
    return join_sites(*groups)


# The ratio of true standard errors to the search's beyond which its efficiencies mislead.
_FLATTERED = 1.1


def with_own_errors(study: BaseStudy, survey: ParticleSurvey, plan: Plan) -> Plan:
    """The plan with errors from paths through its own windows, which beat the search's."""
    inference = replace(cast(ParticleInference, study.inference), parameters=study.parameters)
    known = 0 if study.known is None else study.known

    draws = promised_draws(study)

    def averaged(by: ParticleInference, visits: Visits) -> Floats:
        return np.mean([covariance_from(by.information(d, visits) + known) for d in draws], axis=0)

    def covariance(visits: Visits) -> Floats | None:
        matrix = averaged(inference, visits)
        return None if np.isnan(matrix).all() else matrix

    def refined(other: Alternative) -> Alternative:
        return replace(other, covariance=covariance(planned_looks(survey, other.sites)))

    own = covariance(plan.visits)
    statements = list(plan.statements)
    if own is not None and plan.covariance is not None:
        plain = averaged(replace(inference, samples=0), plan.visits)
        rise = np.sqrt(np.nanmax(np.diag(own) / np.diag(plain))) - 1
        amount = f"up to {100 * rise:.0f}" if rise >= 0.01 else "less than 1"
        statements.append(
            "The standard errors allow for particles that are seen more than once, which "
            f"raises them by {amount} %."
        )
        if np.nanmax(np.diag(own) / np.diag(plan.covariance)) > _FLATTERED**2:
            warn(
                "these looks share more particles than the search could see, so the "
                "efficiencies flatter them; offer times or windows that are further apart."
            )
    looks = survey.looks(plan.visits)
    for sampler in np.unique(plan.sites.samplers[plan.sites.is_trap]).tolist():
        statements.append(
            f"Each {f'{sampler} window'.strip()} is a square of side "
            f"{survey.record_of(sampler).size:g}, centred on its site and facing north."
        )
    located = any(look.record.kind == "locations" for look in looks)
    if located:
        statements.append(
            "Where locations are recorded, repeat the field sheet's row for each particle, "
            "with the value 1 and its place; write one row with 0 for an empty window."
        )
    return replace(
        plan,
        covariance=own,
        rivals=[refined(rival) for rival in plan.rivals],
        optimum=plan.optimum and refined(plan.optimum),
        statements=statements,
        sheet_columns=COLUMNS if located else (),
    )


# The scores kept for all draws together. More would only polish what the search compares.
_ENTRIES = 6e6


def sandwich_information(
    study: BaseStudy, survey: ParticleSurvey, every: Sequence[Values]
) -> Informed:
    """The information over the draws, and at the best guess, which is the first of `every`."""
    names = study.estimate
    count = len(study.candidates)
    size = 200.0 * len(every) * len(study.visits) * (len(names) ** 2 + 10)
    require_memory(size, "the information of every candidate and draw")
    parts = []
    for number, values in enumerate(every):
        label = f"draw {number}" if number else "the best guess"
        listing = ", ".join(f"{name} = {values[name]:.4g}" for name in names)
        with study.document.at(""), located(f"{label} ({listing})"):
            parts.append(_at(survey, study.visits, values, names, count, _ENTRIES / len(every)))

    def over(draws: slice) -> Information:
        matrices, shared, rest = zip(*parts[draws], strict=True)
        alone = Information(matrices, parameters=names, prior=study.known, ids=study.candidates.ids)
        return SandwichInformation(alone, shared, np.array(rest))

    return informed(over, len(every))


def _at(
    survey: ParticleSurvey,
    visits: Visits,
    values: Values,
    names: Sequence[str],
    count: int,
    entries: float,
) -> tuple[Floats, csr_array, Floats]:
    cloud, expected = survey.expected(values, visits, names)
    shared = common_scores(cloud, expected, entries)
    p = len(names)
    matrices, rest = np.zeros((2, count, p, p))
    for site, each, (_, scores) in zip(visits.site, expected, shared, strict=True):
        matrices[site] += each.information
        rest[site] += each.information - scores.T @ scores
    paths, scores = (np.concatenate(part) for part in zip(*shared, strict=True))
    rows = visits.site.repeat([len(part[0]) for part in shared])[:, None] * p + np.arange(p)
    places = rows.ravel().astype(np.int32), paths.astype(np.int32).repeat(p)
    shape = count * p, int(paths.max(initial=0)) + 1
    return matrices, csr_array((scores.ravel(), places), shape), rest


def intensity_maps(
    study: BaseStudy, survey: ParticleSurvey, fit: Fit, visits: Visits
) -> list[FittedMap]:
    """The fitted density of flying and of deposited particles, with its standard error."""
    if (landscape := study.landscape) is None:
        return []
    xy = np.stack(landscape.grid.centres(), axis=-1)[landscape.inside]
    maps = []
    particles = survey.particles
    names = list(fit.estimates)
    for when in forecast_times(study, visits):
        with study.document.at("forecast.times"):
            particles.age(when)
        time = f"on {study.calendar.text(when)}" if study.calendar else f"at time {when:.12g}"
        for state in ("flying", "deposited")[: 1 + (particles.lifetime is not None)]:
            try:
                density, slopes = particles.intensity_with_slopes(
                    fit.values, xy, when, state == "deposited", names
                )
            except SolverError as error:
                warn(f"there is no map of {state} particles: {error}")
                continue
            values, errors = np.full((2, *landscape.grid.shape), np.nan)
            values[landscape.inside] = density
            errors[landscape.inside] = np.sqrt(fit.variance_of(slopes))
            name = f"{state}_{when:.12g}"
            title = f"{state.capitalize()} particles {time}"
            maps.append(FittedMap(name=name, title=title, values=values, standard_errors=errors))
    return maps


def particle_totals(
    study: BaseStudy, survey: ParticleSurvey, fit: Fit, visits: Visits, forecasts: Sequence[float]
) -> Abundance:
    """The number of particles on the whole plane and, if they settle, those in each state."""
    particles = survey.particles
    observed = np.unique(visits.end).tolist()
    times = sorted({*observed, *forecasts})

    def totals(share: str) -> Totals:
        shares = (share.replace("@", repr(time - particles.start_time)) for time in times)
        found = [fit.linearised(f"({particles.release.amount}) * {each}") for each in shares]
        values, gradients = map(np.array, zip(*found, strict=True))
        return Totals(fit=fit, times=times, regions=[WHOLE], values=values, gradients=gradients)

    flying = f"exp(-@ / ({particles.lifetime}))"
    states = {"flying": flying, "deposited": f"(1 - {flying})"} if particles.lifetime else {}
    is_counted = states_detection(study)
    return Abundance(
        totals=totals("1"),
        measure=Measure.TOTAL if is_counted else Measure.INDEX,
        observed=observed,
        basis=["It is the mean number released.", *[UNKNOWN_DETECTION] * (not is_counted)],
        calendar=study.calendar,
        states={name: totals(share) for name, share in states.items()},
    )


_REFUSED = SPECIAL_TABLES | {
    "abundance": "the plane has no edge, so the total is the number released",
    "rival": "particles have no rival model, and so no criterion DT",
    "design.visits": "each candidate is a window at one time, so the search chooses the times",
    "design.replicates": "a second look at the same time and place sees the same particles",
    "design.earlier": "fit the earlier release, and give its fit.json as `prior`",
    "design.refine": "particles are not solved on a grid",
    **dict.fromkeys(
        ("design.robust", "design.pilot", "design.misfit"),
        "looks share their particles, so they have no separate means that could be wrong",
    ),
    "fit.earlier": "a fit of particles is of one release; put all its rows in one sheet",
}
_NO_AIC = "The log-likelihood treats the looks as independent, so do not rank models by AIC."


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ParticleSimulation(Simulation):
    """A simulated sheet with the `sightings` that it lists."""

    sightings: Sightings


def _survey(study: BaseStudy) -> ParticleSurvey:
    return cast(ParticleSurvey, study.model)


class ParticleKind(Kind):
    """The model is a `ParticleSurvey`, and the inference a `ParticleInference`."""

    refused = _REFUSED

    def read(self, document: Document) -> BaseStudy:
        return read_particles(self, document)

    def require(self, study: BaseStudy, verb: str) -> None:
        with study.document.at(""):
            if verb == "identify":
                raise InputError(f"{_REFUSED['identify']}; for particles use `fit`")
            if verb == "power":
                raise InputError("`power` follows a population over the years, not one release")
        with study.document.at("design.criterion"):
            if study.settings.criterion == "DT":
                raise InputError(_REFUSED["rival"])

    def visits_to(self, study: BaseStudy, sites: Sites) -> Visits:
        return planned_looks(_survey(study), sites)

    def design_in(self, study: BaseStudy, path: PathLike) -> tuple[Sites, Indices]:
        if not is_vector(path):
            require_times_in_ids(path, study.document.encoding)
        return super().design_in(study, path)

    def spacing(self, study: BaseStudy) -> tuple[float, Sites]:
        return separation(study, _survey(study))

    def information(
        self, study: BaseStudy, every: Sequence[Values], run: Run, per_visit: bool
    ) -> Informed:
        if run.scheduler:
            text = "the looks are worked out on this machine, so `scheduler` is not used"
            warn(text, Cause.IGNORED_INPUT)
        return sandwich_information(study, _survey(study), every)

    def finish_plan(self, study: BaseStudy, plan: Plan) -> Plan:
        return with_own_errors(study, _survey(study), plan)

    def simulate(self, study: BaseStudy, visits: Visits, seed: int) -> ParticleSimulation:
        """A look that records locations has a row of the sheet for each particle."""
        seen = _survey(study).simulate(study.values, visits, seed)
        sheet = filled_sheet(study, visits, np.arange(len(visits), dtype=float))
        rows = []
        for line, visit in enumerate(map(int, sheet["value"])):
            if (points := seen.points[visit]) is not None and len(points):
                rows += [(line, 1.0, x, y) for x, y in points.tolist()]
            else:
                rows.append((line, seen.values[visit], None, None))
        lines, values, *places = zip(*rows, strict=True)
        columns = {name: [column[line] for line in lines] for name, column in sheet.items()}
        columns["value"] = list(values)
        if any(points is not None for points in seen.points):
            columns |= dict(zip(COLUMNS, map(list, places), strict=True))
        return ParticleSimulation(
            visits=visits, values=seen.values, columns=columns, seed=seed, sightings=seen
        )

    def observations(self, study: BaseStudy, given: PathLike | Simulation) -> Sightings:
        if isinstance(given, ParticleSimulation):
            return given.sightings
        if isinstance(given, Simulation):
            raise InputError("this simulation is not of a study of particles")
        places = study.candidates, study.landscape
        options = sheet_options(study.document)
        table = renamed_table(given, options.columns, encoding=study.document.encoding)
        return read_sightings(
            table, _survey(study), *places, calendar=study.calendar, blank=options.blank
        )

    def abundance(
        self, study: BaseStudy, fit: Fit, seen: Observations, forecasts: Sequence[float]
    ) -> Abundance:
        return particle_totals(study, _survey(study), fit, seen.visits, forecasts)

    def finish_fit(self, study: BaseStudy, result: FitResult) -> FitResult:
        assert result.observations is not None, "the fit is of a field sheet"
        maps = intensity_maps(study, _survey(study), result.fit, result.observations.visits)
        return replace(result, maps=maps, statements=[*result.statements, _NO_AIC])


KIND = ParticleKind()
