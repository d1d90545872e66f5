"""Setting up a choice of traps for detection, and setting its plan beside the agencies' designs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .....models.arrivals.outcome import Judge
from .....models.sampling import cell_weights
from .....models.sites import Sites
from .....solvers.grid import Floats, Indices
from .....solvers.runtime.errors import InfeasibleError, InputError
from ....criteria.criterion import Criterion
from ....information.matrices import Information
from ....outputs.detection.plan import Detection, Founders
from ....outputs.plan import Plan
from ....results.designs import Alternative
from ....results.plan import Options, Rivals
from ....search.comparison import ranked_design
from ....search.exchange import Exchange
from ....search.feasibility import feasible_rules
from ....search.optimize import Design
from ...settings.source import PathLike
from ...study_data import Run, StudyData
from ..comparison import Comparison, comparison_of
from ..designs import with_designs
from ..logistics import constraints_of, travel_of
from ..probability import with_sample
from .choice import DetectionChoice
from .invasion import on_cells_of, scenarios_of, setup_of
from .objective import LOSSES, objective_of

HIGHEST_RISK = "highest risk"
# The curve against cost goes to this many times the plan's own cost, and to this many traps.
_CURVE_REACH = 2
_SHORTEST_CURVE = 10
# So many points of that curve, and of the front, are worked out for individuals.
_JUDGED_SIZES = 8
_FRONT_POINTS = 16


def detection_choice(
    study: StudyData, given: Mapping[str, PathLike | Sites], run: Run
) -> DetectionChoice:
    """The choice among the study's candidates and the sites of the designs that are `given`."""
    choosable = len(study.candidates)
    whole, designs = with_designs(study, given)
    with study.document.at("design"):
        if not len(whole.candidates):
            raise InputError("there are no sites to choose from; add a [candidates] table")
        if study.settings.chance is not None and study.settings.criterion in LOSSES:
            raise InputError('`chance` goes with the criterion "detection"')
    travel = travel_of(whole)
    constraints = constraints_of(whole, travel, choosable or None)
    constraints, sample = with_sample(whole, constraints) if choosable else (constraints, None)
    setup = setup_of(study, run, whole.visits)
    study = on_cells_of(whole, setup.invasion)
    objective, sampled = objective_of(study, setup.invasion)
    forward = objective.name == "detection-area"
    # Nothing is estimated, so no site has information; the search takes only their ids from it.
    ids = study.candidates.ids
    nothing = Information.from_jacobians(np.zeros((len(ids), 1)), ids=ids)
    return DetectionChoice(
        *(study, run, nothing, nothing, Criterion("D"), constraints, travel, choosable, designs),
        sample=sample,
        objective=objective,
        sampled=sampled,
        judge=Judge(setup.misses(study, study.visits, forward=forward), with_areas=forward),
    ).damped()


@comparison_of.register
def _comparison(choice: DetectionChoice, indices: Indices) -> Comparison:
    return DetectionComparison(choice, indices)


class DetectionComparison(Comparison):
    """The usual rivals and the highest-risk cells, each scored as the plan itself is."""

    choice: DetectionChoice
    # The front asks about a few moves at a time, which costs this objective the most per move.
    front_effort = 0.2

    def efficiency(self, indices: Indices) -> float:
        """That of the search, which is quick. `finish` puts that of individuals in its place."""
        aim = self.choice.aim
        return float(np.exp(aim.exact(indices) - aim.exact(self.indices)))

    def _risk(self) -> Floats:
        choice = self.choice
        every = scenarios_of(choice.study, choice.invasion)
        shape = choice.invasion.model.population.landscape.grid.shape
        return np.mean([each.on_map(each.weight, shape) for each in every], axis=0)

    def _indices(self, design: Alternative) -> Indices:
        return self.choice.study.candidates.index(design.sites.ids).repeat(design.replicates)

    def rivals(self) -> Rivals:
        usual = super().rivals()
        choice = self.choice
        rivals = [rival for rival in usual.rivals if rival.name != "clustered"]
        weights = cell_weights(choice.study.candidates, choice.invasion.model.population.landscape)
        risk = weights @ self._risk().ravel() / weights.sum(axis=1)
        options = {"constraints": choice.constraints, "seed": choice.study.settings.seed}
        with suppress(InfeasibleError):
            ranked = ranked_design(choice.travel, len(self.indices), risk, **options)
            rivals.append(self.named(HIGHEST_RISK, ranked))
        return replace(usual, rivals=rivals)

    def front(self, best: Design) -> list[Alternative]:
        return super().front(replace(best, criterion=self.choice.quick))

    def options(self, best: Design | None) -> Options | None:
        replacements = self.replacements() if best else {}
        return Options(information=self.choice.aim.gains(self.indices), replacements=replacements)

    def finish(self, plan: Plan, best: Design | None) -> Plan:
        choice = self.choice
        misses = choice.judge.misses
        designs = plan.compared
        outcomes = choice.outcomes([self._indices(design) for design in designs])
        judged = self._judged(designs[1:])
        cloud = plan.cloud
        for searched, rival in zip(designs[1:], judged, strict=True):
            if rival.name == "random" and cloud is not None and searched.efficiency:
                cloud = cloud * (1, (rival.efficiency or 0) / searched.efficiency)
        front = (
            self._front(plan.pareto, [replace(plan.design, efficiency=1.0), *judged])
            if plan.pareto
            else ()
        )
        optimum = judged.pop(0) if plan.optimum else None
        plan = replace(plan, rivals=judged, optimum=optimum, pareto=front, cloud=cloud)
        wanted = choice.study.settings.chance
        detection = Detection(
            plan=plan,
            outcomes=dict(zip((design.name for design in designs), outcomes, strict=True)),
            rounds=choice.judge.rounds,
            risk=self._risk(),
            curve=self._curve() if best else None,
            cost=choice.cost(self.indices),
            has_costs=choice.constraints.costs is not None,
            wanted=wanted,
            needed=self._needed(plan),
            foci=choice.invasion.introduction.foci,
            searched_on=choice.sampled,
            judged_on=sum(each.sampled for each in misses.draws),
        )
        amount = choice.invasion.introduction.founders(choice.study.values)
        return plan.with_parts(detection, Founders.of(misses, amount, outcomes[0].chance.value))

    def _judged(self, designs: Sequence[Alternative]) -> list[Alternative]:
        """The `designs` with their efficiencies for individuals."""
        indices = [self._indices(design) for design in designs]
        self.choice.values(indices)  # together, since they share the work on each draw
        return [
            replace(design, efficiency=Comparison.efficiency(self, own))
            for design, own in zip(designs, indices, strict=True)
        ]

    def _front(self, found: Sequence[Alternative], rivals: list[Alternative]) -> list[Alternative]:
        """The points that none beats, among those `found` and the `rivals` that are allowed."""
        choice = self.choice
        settings = choice.study.settings
        shares = np.maximum.accumulate([point.efficiency or 0.0 for point in found])
        kept = np.searchsorted(shares, np.linspace(shares[0], shares[-1], _FRONT_POINTS))
        if len(found) > _FRONT_POINTS:
            found = [found[place] for place in np.unique(kept.clip(max=len(found) - 1))]
        points = self._judged(found)
        for rival in rivals:
            own = self._indices(rival)
            fits = len(own) == len(self.indices) or (settings.sites is None and settings.budget)
            if fits and rival.tours and not (choice.is_own(own) or choice.violations(own)):
                points.append(replace(rival, name="", covariance=None))
        front: list[Alternative] = []
        for point in sorted(points, key=lambda p: (p.tour_length or 0, -(p.efficiency or 0))):
            if not front or (point.efficiency or 0) > (front[-1].efficiency or 0):
                front.append(point)
        return front

    def _needed(self, plan: Plan) -> float | None:
        """The least cost found for the `chance` that the study asks for; None if it is not met."""
        choice = self.choice
        settings = choice.study.settings
        if settings.chance is None or not choice.choosable:
            return None
        if settings.sites is None and plan.optimum is None:
            return choice.cost(self.indices)
        try:
            return choice.cost(choice.fewest().indices)
        except InfeasibleError:
            return None

    def _curve(self) -> Floats:
        """Cost and value, as traps are added one by one where each does most for its cost."""
        choice = self.choice
        unlimited = {"budget": None, "max_tour": None, "crews": 1, "at_least": None}
        constraints = replace(choice.constraints, **unlimited)
        rules = feasible_rules(constraints, choice.aim.candidates, None)
        pick = Exchange(choice.aim, rules).greedy()
        design = rules.fixed
        designs = [design]
        while (allowed := rules.can_add(design)).any():
            far_enough = choice.cost(design) >= _CURVE_REACH * choice.cost(self.indices)
            if far_enough and len(design) >= _SHORTEST_CURVE:
                break
            designs.append(design := np.append(design, pick(design, allowed)))
        # The search's values are bent to pass through those of individuals.
        scores = np.array([choice.aim.value(choice.aim.score(each)) for each in designs])
        sizes = np.unique(np.rint((len(designs) - 1) * np.linspace(0, 1, _JUDGED_SIZES + 1) ** 1.5))
        sizes = sizes.astype(np.intp)
        judged = choice.values([designs[size] for size in sizes])
        order = np.argsort(scores[sizes])
        values = np.interp(scores, scores[sizes][order], judged[order])
        values[sizes] = judged
        return np.c_[[choice.cost(each) for each in designs], values]
