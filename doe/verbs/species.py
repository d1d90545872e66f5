"""Running a verb once for each species of a study."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec, TypeAlias, TypeVar, cast

from ...models.io.sheets.observations import Observations
from ...solvers.runtime.errors import InputError, NotIdentifiableError, collected_warnings, warn
from ..kinds.common.observations import Data, observations_of
from ..kinds.common.species import require_enough, require_enough_in_pilot
from ..kinds.species import SeveralSpecies
from ..kinds.study import BaseStudy, settings_of
from ..results.base import Result
from ..results.power import PowerResult
from ..results.simulation import Simulation
from ..results.species import JointProgramme, SpeciesResults, SpeciesSimulation
from ..studyfile.schema import FitTable
from .running import Stopwatch, recorded

Options = ParamSpec("Options")
SomeResult = TypeVar("SomeResult", bound=Result)
Verb: TypeAlias = Callable[Concatenate[BaseStudy, Options], SomeResult]
VerbOfData: TypeAlias = Callable[Concatenate[BaseStudy, Data, Options], SomeResult]


def by_species(verb: Verb[Options, SomeResult]) -> Verb[Options, SomeResult]:
    """The `verb`, which for a study of several species gives `SpeciesResults`."""

    @wraps(verb)
    def run(study: BaseStudy, *given: Options.args, **named: Options.kwargs) -> SomeResult:
        def of_one(_: str, one: BaseStudy) -> Result:
            require_enough_in_pilot(one)
            return verb(one, *given, **named)

        if isinstance(study.kind, SeveralSpecies):
            return cast(SomeResult, _gathered(study, study.kind, of_one))
        return verb(study, *given, **named)

    return run


def fitted_by_species(verb: VerbOfData[Options, SomeResult]) -> VerbOfData[Options, SomeResult]:
    """As `by_species`, for a `verb` that is given observations."""

    @wraps(verb)
    def run(
        study: BaseStudy, data: Data, *given: Options.args, **named: Options.kwargs
    ) -> SomeResult:
        def of_one(name: str, one: BaseStudy) -> Result:
            own = data_of(data, name)
            earlier = settings_of(one, FitTable, "fit").earlier
            require_enough(one, observations_of(one, own, earlier)[0])
            return verb(one, own, *given, **named)

        if isinstance(study.kind, SeveralSpecies):
            # A fit owes nothing to the prior, so a species that the prior lacks is fitted too.
            kind = replace(study.kind, priors=None)
            return cast(SomeResult, _gathered(study, kind, of_one))
        return verb(study, data, *given, **named)

    return run


def data_of(data: Data, name: str) -> Data:
    """What holds the observations of one species."""
    if isinstance(data, SpeciesSimulation):
        if name not in data.species:
            raise NotIdentifiableError("it was not simulated")
        return data.species[name]
    if isinstance(data, Observations | Simulation):
        raise InputError(
            "these observations are of one species; give a sheet with a column `species`"
        )
    return data


def _gathered(
    study: BaseStudy, kind: SeveralSpecies, work: Callable[[str, BaseStudy], Result]
) -> SpeciesResults:
    def with_doubts(name: str, one: BaseStudy) -> Result:
        result = work(name, one)
        for doubt in result.warnings:
            warn(doubt)
        return result

    clock = Stopwatch()
    study = replace(study, document=study.document.copy())
    with collected_warnings() as caveats:
        results, left_out = kind.each(study, with_doubts)
    for result in results.values():
        study.document.inputs.update(result._sources())
    gathered = SpeciesResults(species=results, left_out=left_out, seed=study.settings.seed)
    if powers := {name: each for name, each in results.items() if isinstance(each, PowerResult)}:
        gathered = gathered.with_parts(JointProgramme(powers))
    return recorded(gathered, study, caveats, clock)
