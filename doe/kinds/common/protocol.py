"""What a study asks of the crew that carries out its survey."""

from collections.abc import Iterator

import numpy as np

from ....models.model import Visits, population_of
from ....models.observation.families import Binomial, Family
from ....models.observation.repeat_visits import Occupancy
from ....models.observation.samplers import Observation
from ....models.observation.survey import SurveyModel
from ....models.particles.survey import ParticleSurvey, Record
from ....models.populations.dispersal import Dispersal
from ....models.populations.finite_volumes import FiniteVolumes
from ....solvers.formulas.expression import evaluate
from ....solvers.formulas.parser import parse
from ...report.protocol import PlannedRelease, Protocol
from ..study import BaseStudy


def protocol_of(study: BaseStudy, visits: Visits) -> Protocol:
    """The protocol for these `visits`, and for any other design among the candidates."""
    model = study.model
    families = {
        str(name): family
        for each in filter(len, (study.visits, visits))
        for family, rows in model.families(each)
        for name in np.unique(each.sites.samplers[each.site[rows]])
    }
    records = {name: _record(family) for name, family in sorted(families.items())}
    if isinstance(model, ParticleSurvey):
        records = {name: _in_window(model.record_of(name), text) for name, text in records.items()}
    given = model.observation if isinstance(model, SurveyModel) else {}
    observations = [given] if isinstance(given, Observation) else given.values()
    return Protocol(
        records=records,
        trials={
            k: f.trials for k, f in families.items() if isinstance(f, Binomial) and f.trials > 1
        },
        labels=sorted({name for each in observations for name in _labels(each)}),
        releases=[*_releases(study, float(visits.end.max()))],
    )


def _record(family: Family) -> str:
    if isinstance(family, Binomial) and family.trials > 1:
        return f"test {family.trials:,}, and write how many of them are positive"
    if isinstance(family, Binomial | Occupancy):
        return "write 1 if you found it, and 0 if you did not"
    if family.is_count:
        return "write how many you found, and 0 for none"
    if family.limits[0] == 0 and family.possible(np.zeros(1))[0]:
        return "write the amount that you found, and 0 for none"
    return "write what you measured"


def _in_window(record: Record, text: str) -> str:
    if record.kind == "locations":
        text = "give each particle a line with the value 1 and its place, or write 0 for none"
    square = "" if record.size is None else f" in a square of side {record.size:g} about the site"
    return f"{text} ({record.state} particles{square})"


def _labels(observation: Observation) -> Iterator[str]:
    """The classes that tell apart the rows of a period that is listed more than once."""
    periods = [*observation.times, *observation.windows]
    for name, covariate in observation.covariates.items():
        planned = np.ravel(np.array(covariate.planned, object)).tolist()
        is_class = covariate.levels or {*planned} == {0, 1}
        rows = {*zip(periods, planned, strict=True)} if len(planned) == len(periods) else ()
        if is_class and len(rows) > len({*periods}):
            yield name


def _releases(study: BaseStudy, end: float) -> Iterator[PlannedRelease]:
    """Those whose place and number are known. Any other is an origin that the survey estimates."""
    population = population_of(study.model)
    if isinstance(population, FiniteVolumes):
        by_state = {name: own.releases for name, own in population.equations().states.items()}
    elif isinstance(population, Dispersal):
        by_state = {"u": population.releases}
    else:
        return
    for state, releases in by_state.items():
        for release in releases:
            if release.parameter_names & {*study.estimate}:
                continue
            formulas = [parse(each) for each in (release.x, release.y, release.amount)]
            alike: dict[tuple[float, ...], list[float]] = {}
            for time in release.occasions(population.start_time, end):
                if time <= end:
                    found = evaluate(formulas, {**study.values, "t": time})
                    alike.setdefault(tuple(map(float, found)), []).append(time)
            for (x, y, amount), times in alike.items():
                yield PlannedRelease("" if state == "u" else state, x, y, amount, times)
