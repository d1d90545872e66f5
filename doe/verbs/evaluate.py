"""The verb `evaluate`."""

from dataclasses import replace

import numpy as np

from ...models.io.frames import Input, held
from ...models.space.sites import Sites
from ...solvers.grid import Indices
from ...solvers.runtime.errors import InputError, collected_warnings, listed, warn
from ..kinds.choice.base import Choice, choice_of, compared_designs
from ..kinds.choice.robust import fragility_of
from ..kinds.common.inference import spreads_of
from ..kinds.study import BaseStudy, Run
from ..report.survey import OWN
from ..results.plan import Plan
from ..search.optimize import Design
from .running import Stopwatch, opened, recorded

# Efficiencies that differ by less are equal but for round-off.
_TIE = 1e-9


def evaluate_study(study: BaseStudy, sites: "Input | Sites", run: Run) -> Plan:
    """The user's own design, beside the optimal one of its size."""
    clock = Stopwatch()
    study = opened(study, "evaluate")
    if study.settings.visits is not None:
        raise InputError(
            "a design is scored at all its planned times; remove `visits` from [design]"
        )
    with collected_warnings() as caveats:
        given = compared_designs(study) | {OWN: held(sites)}
        prepared = study.kind.prepare(study, run)
        choice = choice_of(prepared, given, run)
        clock.lap("sensitivities")
        own = choice.given[OWN]
        choice, best = _searched_like(choice, own)
        choice = choice.settled(own)
        clock.lap("search")
        with study.document.at("design"):
            plan = _beside_the_best(choice, own, best)
            if choice.score(own) > -np.inf:  # nothing can be measured against a singular design
                plan = choice.with_rivals(plan, own, best)
                plan = plan.with_parts(fragility_of(choice, plan, own, best))
            plan = choice.finish(plan, own, best)
        plan = study.kind.finish_plan(prepared, plan)
        plan = plan.with_parts(spreads_of(study, prepared, plan))
    return recorded(plan, prepared, caveats, clock)


def _searched_like(choice: Choice, own: Indices) -> tuple[Choice, Design | None]:
    """The best design of the same size among the study's own candidates, if there is one."""
    if not choice.choosable:
        warn("the study has no candidates, so there is no optimal design to compare with")
        return choice, None
    try:
        return choice.search(like=own)
    except InputError as error:
        warn(f"there is no optimal design of {len(own)} sites to compare with: {error}")
        return choice, None


def _beside_the_best(choice: Choice, own: Indices, best: Design | None) -> Plan:
    """The bare plan of the user's design, with the `best` one as its optimum."""
    plan = choice.plan(own)
    variances = np.diag(choice.covariance(own))
    if lost := np.array(list(plan.parameters))[np.isnan(variances)].tolist():
        warn(f"your design cannot estimate {listed(lost)}")
    if broken := choice.violations(own):
        warn(f"your design breaks the study's constraints: {listed(broken, 4)}")
    if best is None:
        return plan
    share = Choice.efficiency(choice, own, best.indices)
    gain = 1 / share if share else np.inf
    bound = best.efficiency_bound
    return replace(
        plan,
        optimum=choice.alternative(best.indices, best.tours, name="optimal", efficiency=gain),
        efficiency_bound=None if bound is None else min(1.0, share * bound),
        proven_optimal=best.proven_optimal and not broken and abs(share - 1) < _TIE,
    )
