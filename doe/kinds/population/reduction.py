"""The `[reduction]` table: designs over many draws by a reduced model."""

from dataclasses import replace
from typing import Annotated, cast

from pydantic import Field

from ....models.interface import Model
from ....models.survey import SurveyModel
from ....solvers.runtime.errors import InputError, warn
from ....solvers.runtime.work import limited_work
from ...studyfile.document import Document
from ...verbs.settings.fields import Table, up_to
from ...verbs.study_data import Run, StudyData

# Making the modes costs about so many full solves. A reduced solve then takes about as long as so
# many updates of a cell. `benchmarks/identification.py` shows both sides of the line.
_SOLVES_FOR_MODES = 60
_UPDATES_FOR_A_DRAW = 1e8


class ReductionTable(Table):
    tolerance: float = Field(0.01, gt=0, lt=1)
    modes: Annotated[int, up_to(1000)] | None = None
    snapshots: Annotated[int, up_to(10_000)] = 25
    always: bool = False


def reduction_of(document: Document, model: Model) -> ReductionTable | None:
    """The study's `[reduction]`, if it has one. Nothing is solved until a design asks."""
    if "reduction" not in document.data:
        return None
    from ....models.identification.reduction import require_reducible

    table = document.table(ReductionTable, "reduction")
    with document.at("reduction"):
        require_reducible(model)
        for name in sorted(document.data.keys() & {"random_effects", "random_field"}):
            raise InputError(f"a study with a [{name}] cannot be reduced; remove one table")
    return table


def reduced(study: StudyData, table: ReductionTable, run: Run) -> StudyData:
    """The study with its model reduced for its draws, and the error of that in its plans."""
    from ....models.identification.reduction import ReducedModel, reduce_model

    full = cast(SurveyModel, study.model)
    with study.document.at("reduction"):
        if table.always or _would_pay(study, full):
            options = table.model_dump(exclude={"always"})
            parts = full, study.parameters, study.draws, study.visits
            model = reduce_model(*parts, workers=run.workers, **options)
            if not model.modes:
                warn(f"there is no reduced model: {model.reason}")
        else:
            reason = "on this map, and for so few draws, a reduced one would take longer"
            model = ReducedModel(full.population, full.observation, reason=reason)
    facts = {name: getattr(model, name) for name in ("modes", "error", "snapshots", "checked")}
    statements = [*study.statements, str(model)]
    return replace(
        study, model=model, statements=statements, extra={**study.extra, "reduction": facts}
    )


def _would_pay(study: StudyData, model: SurveyModel) -> bool:
    """It goes by counted work and not by the clock, so that every run decides alike."""
    with limited_work() as work:
        model.predict(study.values, study.visits, study.estimate)
    updates = work.done * model.population.landscape.grid.size * (1 + len(study.estimate))
    draws = len(study.draws)
    return _SOLVES_FOR_MODES * updates + draws * _UPDATES_FOR_A_DRAW < draws * updates
