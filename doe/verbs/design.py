"""The verb `design`."""

from ...solvers.runtime.errors import collected_warnings
from ..kinds.choice.base import choice_of, compared_designs
from ..kinds.choice.robust import fragility_of, fresh_score
from ..kinds.common.inference import spreads_of
from ..kinds.study import BaseStudy, Run
from ..results.plan import Plan
from .running import Stopwatch, opened, recorded


def design_study(study: BaseStudy, run: Run, tour: int | None = None) -> Plan:
    """The best design for the study, or else that `tour` of its front, and what it promises."""
    clock = Stopwatch()
    study = opened(study, "design")
    with collected_warnings() as caveats:
        given = compared_designs(study)
        prepared = study.kind.prepare(study, run)  # the pilot, the draws and the grid
        choice = choice_of(prepared, given, run)  # the constraints, the information and the aim
        clock.lap("sensitivities")
        choice, best = choice.search()
        choice = choice.settled(own := best.indices)
        if tour is not None:
            choice, best = choice.on_front(best, tour)
            own = best.indices
        clock.lap("search")
        with study.document.at("design"):
            plan = choice.with_rivals(choice.plan_of_best(best), own, best)
            plan = plan.with_parts(fragility_of(choice, plan, own, best), fresh_score(choice, own))
            plan = choice.finish(plan, own, best)
        plan = study.kind.finish_plan(prepared, plan)
        plan = plan.with_parts(spreads_of(study, prepared, plan))
    return recorded(plan, prepared, caveats, clock)
