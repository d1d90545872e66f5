"""The tables of a study of particles: its candidates are windows, each at one of its times."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from ....models.dispersal.particle_survey import ParticleSurvey
from ....models.dispersal.particles import Particles
from ....models.dispersal.pseudo_likelihood import ParticleInference
from ....models.dispersal.records import Record
from ....models.landscape import Landscape
from ....models.limits import require_count
from ....models.parameters import Parameters, best_guess
from ....models.readers.dates import Calendar
from ....models.sites import Sites, join_sites
from ....models.start import Release
from ....solvers.formula import parse
from ....solvers.runtime.errors import InputError
from ...studyfile.document import Document
from ...studyfile.samplers import candidates_of
from ...studyfile.schema import CandidatesTable, ReleaseTable
from ...studyfile.setting import calendar_of, landscape_of, parameters_of
from ...verbs.settings.fields import Formula, FormulaPair, Table, Time, Times, Window, model_time
from ...verbs.study_data import StudyData
from ..usual import Usual
from .looks import planned_looks


class ModelTable(Table):
    kind: str
    release: ReleaseTable
    sigma: Formula
    alpha: Formula = 2
    drift: FormulaPair = [0, 0]
    lifetime: Formula | None = None
    start_time: Time = 0


class RecordTable(Table):
    record: Literal["locations", "counts", "presence"]
    state: Literal["flying", "deposited"] = "flying"
    times: Times = []
    windows: list[Window] = []
    size: PositiveFloat | None = None
    detection: Formula = 1
    cost: NonNegativeFloat | None = None
    columns: dict[str, str] = {}
    blank: Literal["zero", "missed"] | None = None


class SamplerTable(Table):
    observation: RecordTable
    candidates: CandidatesTable | None = None


def read_particles(kind: Usual, document: Document) -> StudyData:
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
    table = document.table(ModelTable, "model")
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


def _samplers(document: Document) -> dict[str, tuple[str, SamplerTable]]:
    """Each sampler's tables, and what stands before their keys in the file."""
    plain = {
        key: document.data[key] for key in ("observation", "candidates") if key in document.data
    }
    if "samplers" not in document.data:
        return {"": ("", document.check(SamplerTable, plain, ""))}
    with document.at("samplers"):
        if plain or not document.data["samplers"] or "" in document.data["samplers"]:
            raise InputError("expected either [samplers.NAME] tables, or [observation] alone")
    return {
        name: (f"samplers.{name}.", document.check(SamplerTable, data, f"samplers.{name}"))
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
    table: SamplerTable,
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
