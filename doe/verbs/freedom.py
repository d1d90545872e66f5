"""The verb `freedom`."""

from collections.abc import Sequence

import numpy as np

from ...models.arrivals.misses import freedom_after
from ...models.io.sheets.observations import Observations
from ...solvers.runtime.errors import InputError, collected_warnings, warn
from ..kinds.common.observations import Data, observations_of
from ..kinds.introduction.invasion import seasons_of, setup_of, with_ranges_drawn
from ..kinds.study import BaseStudy, Run, settings_of
from ..results.freedom import FreedomResult
from ..studyfile.schema import FreedomTable
from .running import Stopwatch, opened, recorded


def freedom_of_study(study: BaseStudy, sheets: Sequence[Data], run: Run) -> FreedomResult:
    """The chance that the pest is absent, after these `sheets` of empty traps."""
    clock = Stopwatch()
    study = opened(study, "freedom")
    document = study.document
    table = settings_of(study, FreedomTable, "freedom")
    with collected_warnings() as doubts:
        study = with_ranges_drawn(study, run)
        seasons = seasons_of(study, _empty_sheets(study, sheets), table.season)
        setup = setup_of(study, run, max(seasons, key=len))
        invasion = setup.invasion
        misses = [setup.misses(study, made, season=k) for k, made in enumerate(seasons)]
        with document.at("freedom"):
            chain = freedom_after(misses, table.present, table.new_arrival)
        if len(seasons) > 1 and "new_arrival" not in table.model_fields_set:
            warn("no pest is taken to arrive between the seasons; set `new_arrival` in [freedom]")
    result = FreedomResult(
        sensitivity=chain.sensitivity,
        before=chain.before,
        after=chain.after,
        hidden=chain.hidden,
        visits=seasons,
        landscape=invasion.model.population.landscape,
        amount=invasion.introduction.founders(study.values),
        sampled=sum(each.sampled for each in misses[0].draws),
        statements=study.statements,
    )
    return recorded(result, study, doubts, clock)


def _empty_sheets(study: BaseStudy, sheets: Sequence[Data]) -> list[Observations]:
    if not sheets:
        raise InputError("expected a field sheet for each season")
    seen = []
    for sheet in sheets:
        observations, hashes = observations_of(study, sheet)
        for row in np.flatnonzero(observations.values)[:1]:
            raise InputError(
                f"{observations.visits.where(row)}: found the value {observations.values[row]:g}, "
                "so the pest is not absent; use `delimit` to find its extent"
            )
        for name in (k for k, digest in hashes.items() if study.document.inputs.get(k) == digest):
            warn(f"{name} is given twice, and counts as two seasons")
        study.document.inputs.update(hashes)
        seen.append(observations)
    return seen
