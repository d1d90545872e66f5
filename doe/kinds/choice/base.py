"""A study as a choice among candidates: its search, its rivals, and the plan that comes of it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ....models.fitting.weighted import shares_of
from ....models.io.files import PathLike
from ....models.model import Visits
from ....models.space.sites import Sites
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import Cause, InfeasibleError, InputError, warn
from ...criteria.criterion import Criterion
from ...criteria.information import Information
from ...criteria.objective import Objective
from ...report.style import percent
from ...report.survey import OWN, Alternative, Spare, Walk
from ...results.plan import Plan
from ...results.sample import ProbabilitySample
from ...routes.travel import Tour, Travel
from ...search.check import violations
from ...search.constraints import Constraints
from ...search.evaluation import criterion_value, replacements
from ...search.front import pareto_front
from ...search.optimize import Design, optimize
from ...search.samples import (
    balanced_designs,
    clustered_design,
    random_designs,
    regular_design,
    stratified_designs,
)
from ..common.protocol import protocol_of
from ..study import BaseStudy, Run
from .constraints import base_camp_of, travel_unit_of

RANDOM_DESIGNS = 100
_TIE = 1e-9  # Efficiencies that differ by less are equal but for round-off.
# The balanced rival, and the stratified one, is the median of so many.
_BALANCED_DESIGNS = 7
# Keys of `[design]` that do nothing without one of some others.
_PARTNERS = {
    "common_times": ["visits"],
    "inclusion": ["probability_share"],
    "cost": ["budget", "chance", "per_year"],
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice(ABC):
    """What a kind of model searches for, and how it sets a design beside others.

    A subclass gives the `aim` and a design's `score`. A design is an array of positions among the
    candidates, in which a replicate repeats; `own` is always the one that the plan is of.

    Parameters
    ----------
    information
        What each candidate would tell, where the aim is a criterion of that.
    choosable
        How many of the study's candidates may be chosen. Any others are sites of a `given` design.
    given
        The user's own designs, by name.
    sample
        The probability sample that the `constraints` hold fixed, if there is one.
    has_robust_form
        Whether the model has means that could be wrong, site by site.
    """

    # How many random designs to compare with, and the share of the usual search for the front.
    random_count: ClassVar[int] = RANDOM_DESIGNS
    front_effort: ClassVar[float] = 1.0

    study: BaseStudy
    run: Run
    constraints: Constraints
    travel: Travel
    choosable: int
    given: Mapping[str, Indices]
    information: Information | None = None
    sample: ProbabilitySample | None = None
    has_robust_form: bool = False
    _own_scores: dict[bytes, float] = field(default_factory=dict, init=False)
    _random: dict[int, list[Indices]] = field(default_factory=dict, init=False)

    @property
    @abstractmethod
    def aim(self) -> Criterion | Objective:
        """What designs are searched by."""

    @abstractmethod
    def score(self, indices: Indices) -> float:
        """A design's log efficiency, but for a constant; -inf if it cannot do what is asked."""

    @abstractmethod
    def search(self, like: Indices | None = None) -> tuple["Choice", Design]:
        """The choice as it was searched, and the best design: as asked, or as big as `like`."""

    @abstractmethod
    def fewest(self) -> Design:
        """The smallest design that achieves what the study asks for."""

    @abstractmethod
    def gains(self, own: Indices) -> Floats | None:
        """What each candidate would add to a design, on any scale."""

    def qualified(self, best: Design) -> Design:
        """A search's `best` design, without the claims that this choice cannot stand behind."""
        return best

    def settled(self, indices: Indices) -> Self:
        """The choice whose `information` is exact for this design, if it was not for all."""
        return self

    def best(self, like: Indices | None = None) -> Design:
        """The best design by the `aim`: as the study asks, or as big as `like`."""
        settings = self.study.settings
        sites = settings.sites if like is None else len(like)
        if sites is None and settings.standard_errors:
            sites = len(self.fewest().indices)
        with self.study.document.at("design"):
            if sites is None and (settings.budget, settings.max_tour) == (None, None):
                raise InputError(
                    "expected `sites`, or else a `budget`, `max_tour` or `standard_errors`"
                )
            return optimize(
                self.information,
                sites,
                self.aim,
                constraints=self.constraints,
                seed=settings.seed,
                starts=settings.starts,
                prove=settings.prove,
                time_limit=settings.time_limit,
                workers=self.run.workers,
            )

    def value(self, indices: Indices) -> float:
        """The criterion's value for a design, as the user reads it."""
        return criterion_value(self.information, indices, self.aim)

    def is_own(self, indices: Indices) -> bool:
        """Whether a design has a site that is none of the study's own options."""
        return bool(indices.max() >= self.choosable)

    def violations(self, indices: Indices) -> list[str]:
        """A sentence for each way in which a design breaks the study's constraints."""
        if self.is_own(indices):
            return []
        return violations(self.constraints, indices, ids=self.study.candidates.ids)

    def visits(self, design: Alternative) -> Visits:
        """A row for each line of the design's field sheet, so with a row for each replicate."""
        visits = self.study.visits
        places = self.study.candidates.index(design.sites.ids)
        rows = [
            np.flatnonzero(visits.site == place).repeat(count)
            for place, count in zip(places, design.replicates, strict=True)
        ]
        planned = visits.take(np.concatenate(rows))
        site = np.arange(len(rows)).repeat([len(part) for part in rows])
        return replace(planned, sites=design.sites, site=site)

    def covariance(self, indices: ArrayLike) -> Floats:
        """That of the estimates, with NaN for what is not estimable; empty if there are none."""
        return np.zeros((0, 0))

    def tours(self, indices: ArrayLike) -> Sequence[Tour]:
        """The design's tours: one for each crew if they can share it, or else a single one."""
        limits = self.constraints.max_tour
        crews = self.constraints.crews
        if limits is not None and crews > 1:
            try:
                return self.travel.crews(indices, np.broadcast_to(limits, crews).tolist())
            except InfeasibleError:
                pass
        return (self.travel.tour(indices),)

    def alternative(
        self, indices: ArrayLike, tours: Sequence[Tour] = (), **details: Any
    ) -> Alternative:
        """A design with its tours and covariance."""
        matrix = self.covariance(indices)
        routed = in_visiting_order(self.study, indices, tours or self.tours(indices), **details)
        return replace(routed, covariance=None if np.isnan(matrix).all() else matrix)

    def plan(self, own: Indices, tours: Sequence[Tour] = ()) -> Plan:
        """The bare plan of a design: its route, its visits and its covariance."""
        study = self.study
        document = study.document
        design = self.alternative(own, tours)
        return Plan(
            sites=design.sites,
            replicates=design.replicates,
            visits=self.visits(design),
            own_sites=self.is_own(own),
            tours=design.tours,
            base_camp=base_camp_of(study),
            criterion=self.aim.name,
            criterion_value=self.value(own),
            draws=len(study.draws),
            parameters={name: study.values[name] for name in study.estimate},
            known={k: value for k, value in study.values.items() if k not in study.estimate},
            interest=study.interest,
            covariance=design.covariance,
            landscape=study.landscape,
            candidates=study.candidates.take(np.arange(self.choosable or len(study.candidates))),
            calendar=study.calendar,
            length_unit=document.label("landscape.unit"),
            time_unit=document.label("time.unit"),
            travel_unit=travel_unit_of(study),
            protocol=protocol_of(study, self.visits(design)),
            statements=study.statements,
            extra=study.extra,
            seed=study.settings.seed,
        )

    def plan_of_best(self, best: Design) -> Plan:
        """The bare plan of the search's own design, with what is proven of it."""
        return replace(
            self.plan(best.indices, best.tours),
            efficiency_bound=best.efficiency_bound,
            proven_optimal=best.proven_optimal,
            extra={**self.study.extra, "proof": best.proof, "maximin": self.is_maximin},
        ).with_parts(self.sample)

    @property
    def shares(self) -> Floats | None:
        """The weight that a fit will give each candidate, where the sample's chances differ."""
        if self.sample is None or self.study.inference is not None:
            return None
        known = {site.id: site.chance for site in (*self.sample.sites, *self.sample.fixed)}
        return shares_of(np.array([known.get(name, np.nan) for name in self.study.candidates.ids]))

    @property
    def is_maximin(self) -> bool:
        """Whether the worst draw is guarded, and not their average."""
        return False

    def with_rivals(self, plan: Plan, own: Indices, best: Design | None) -> Plan:
        """The `plan` beside the user's designs and, after a search, the usual rivals and front."""
        named = [self.named(name, each, own) for name, each in self.given.items() if name != OWN]
        gains = self.gains(own)
        plan = replace(plan, information=None if gains is None else gains[: self.choosable or None])
        if best is None:
            return replace(plan, rivals=named)
        rivals, cloud = self.rivals(own)
        # A site that was drawn gives way only to a spare that was drawn too.
        drawn = {site.id for site in self.sample.sites} if self.sample else set()
        front = []
        if self.study.settings.pareto:
            itself = replace(plan.design, origin=(own, best.tours if own is best.indices else ()))
            front = self.unbeaten(self.front(best, own), [itself, *rivals, *named], own)
        return replace(
            plan,
            rivals=[*rivals, *named],
            cloud=cloud,
            pareto=front,
            replacements={k: v for k, v in self.replacements(own).items() if k not in drawn},
        )

    def finish(self, plan: Plan, own: Indices, best: Design | None) -> Plan:
        """The `plan` with what this choice promises of it."""
        return plan

    def efficiency(self, indices: Indices, own: Indices) -> float:
        """That of another design against the plan's; 0 if it cannot do what is asked."""
        if (key := own.tobytes()) not in self._own_scores:
            self._own_scores[key] = self.score(own)
        score = self.score(indices)
        return 0.0 if score == -np.inf else float(np.exp(score - self._own_scores[key]))

    def named(
        self, name: str, indices: Indices, own: Indices, tours: Sequence[Tour] = ()
    ) -> Alternative:
        """Another design, with its tour, its covariance and its efficiency."""
        share = self.efficiency(indices, own)
        return self.alternative(
            indices, tours, name=name, efficiency=share, origin=(indices, tours)
        )

    def rivals(self, own: Indices) -> tuple[list[Alternative], Floats | None]:
        """The median random design, the other usual ones, and the cloud of random designs."""
        size = len(own)
        options = {"constraints": self.constraints, "seed": self.study.settings.seed}
        rivals = []
        cloud = None
        if designs := self.random(size):
            shares = [self.efficiency(design, own) for design in designs]
            cloud = np.column_stack([self.travel.tour_lengths(designs), shares])
            rivals.append(self.named("random", designs[np.argsort(shares)[len(shares) // 2]], own))
        for name, pick in ("regular", regular_design), ("clustered", clustered_design):
            with suppress(InfeasibleError):
                rivals.append(self.named(name, pick(self.travel, size, **options), own))
        samples = [("balanced", balanced_designs), ("stratified", stratified_designs)]
        for name, draw in samples[: 1 if self.constraints.strata is None else 2]:
            with suppress(InfeasibleError):
                drawn = draw(self.travel, size, _BALANCED_DESIGNS, **options)
                ranked = sorted(drawn, key=lambda design: self.efficiency(design, own))
                rivals.append(self.named(name, ranked[_BALANCED_DESIGNS // 2], own))
        return rivals, cloud

    def random(self, size: int) -> list[Indices]:
        """Random designs of one `size`; none if the constraints allow none."""
        if size not in self._random:
            options = {"constraints": self.constraints, "seed": self.study.settings.seed}
            try:
                designs = list(random_designs(self.travel, size, self.random_count, **options))
            except InfeasibleError:
                designs = []
            self._random[size] = designs
        return self._random[size]

    def front(self, best: Design, own: Indices) -> list[Alternative]:
        """The best design for each length of tour."""
        settings = self.study.settings
        size = None if settings.sites is None and settings.budget else len(best.indices)
        options = {"constraints": self.constraints, "best": best, "seed": settings.seed}
        points = pareto_front(
            self.information, self.travel, size, effort=self.front_effort, **options
        )
        return [self.named("", point.indices, own, point.tours) for point in points]

    def unbeaten(
        self, found: Sequence[Alternative], rivals: Sequence[Alternative], own: Indices
    ) -> list[Alternative]:
        """The points that none beats, among those `found` and the `rivals` that are allowed."""
        points = list(found)
        for rival in rivals:
            if rival.origin and rival.tours and self.could_replace(rival.origin[0], own):
                points.append(replace(rival, name=""))
        front: list[Alternative] = []
        for point in sorted(points, key=lambda p: (p.tour_length or 0, -(p.efficiency or 0))):
            if not front or (point.efficiency or 0) > (front[-1].efficiency or 0) + _TIE:
                front.append(point)
        return front

    def could_replace(self, indices: Indices, own: Indices) -> bool:
        """Whether the study allows a design in the place of the plan's."""
        settings = self.study.settings
        fits = len(indices) == len(own) or (settings.sites is None and bool(settings.budget))
        return fits and not (self.is_own(indices) or self.violations(indices))

    def on_front(self, best: Design, tour: int) -> tuple[Self, Design]:
        """The design with this number on the front, as if the search had ended on it."""
        front = self.with_rivals(self.plan_of_best(best), best.indices, best).pareto
        if not 1 <= tour <= len(front):
            expected = (
                f"expected 1 to {len(front)}" if front else "this study has no `pareto` front"
            )
            raise InputError(f"found tour {tour}; {expected}")
        point = front[tour - 1]
        assert point.origin, "`named` made it"
        indices, tours = point.origin
        share = point.efficiency or 0.0
        said = f"This is tour {tour} of the front, with {percent(share)} of the best's efficiency."
        study = replace(
            self.study,
            settings=self.study.settings.model_copy(update={"pareto": False}),
            statements=[*self.study.statements, said],
        )
        claims = {"efficiency_bound": None, "proven_optimal": False, "proof": said}
        taken = replace(best, indices=indices, tours=tours, value=self.value(indices), **claims)
        return replace(self, study=study).settled(indices), taken

    def replacements(self, own: Indices) -> dict[str, list[Spare]]:
        """The best stand-ins for each site."""
        ids = self.study.candidates.ids
        stand_ins = replacements(self.information, own, self.aim, constraints=self.constraints)
        return {
            ids[site]: [Spare(site=ids[one.index], efficiency=one.efficiency) for one in ones]
            for site, ones in stand_ins.items()
        }


def in_visiting_order(
    study: BaseStudy, indices: ArrayLike, tours: Sequence[Tour], **details: Any
) -> Alternative:
    """The candidates at `indices` (a replicate repeats) along their `tours`."""
    ids = study.candidates.ids
    order = np.concatenate([tour.order for tour in tours]).astype(np.intp)
    walks = [
        Walk(
            order=[ids[int(site)] for site in tour.order],
            length=tour.length,
            path=tour.path,
            backwards=[
                ids[int(site)] for site in np.asarray(tour.order)[np.flatnonzero(tour.backwards)]
            ],
        )
        for tour in tours
        if len(tour.order)
    ]
    replicates = np.bincount(np.asarray(indices))[order]
    sites = study.candidates.take(order)
    return Alternative(sites=sites, tours=walks, replicates=replicates, **details)


def compared_designs(study: BaseStudy) -> dict[str, PathLike | Sites]:
    """The files of the designs that the study asks to see beside its plan, by name."""
    with study.document.at("design.compare"):
        return {name: study.document.file(file) for name, file in study.settings.compare.items()}


def choice_of(study: BaseStudy, given: Mapping[str, PathLike | Sites], run: Run) -> Choice:
    """The choice of the study's kind, once it is seen to use what the study asks for."""
    choice = study.kind.choice(study, given, run)
    _warn_of_lone_keys(study)
    unused = [] if choice.has_robust_form else ["robust", "pilot", "misfit"]
    unused += [] if choice.sample else ["probability_share"]
    for key in unused if choice.choosable else ():
        if key in study.settings.model_fields_set and getattr(study.settings, key):
            with study.document.at(f"design.{key}"):
                raise InputError(f"`{key}` does not go with this study's model and criterion")
    return choice


def _warn_of_lone_keys(study: BaseStudy) -> None:
    settings = study.settings
    for key, partners in _PARTNERS.items():
        is_given = getattr(settings, key) != type(settings).model_fields[key].default
        if is_given and not any(getattr(settings, partner, None) for partner in partners):
            warn(f"`{key}` has no effect without `{partners[0]}`", Cause.IGNORED_INPUT)
