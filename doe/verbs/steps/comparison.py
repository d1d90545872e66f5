"""What a plan is set beside: other designs, the Pareto front, replacements and other sizes."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, singledispatch
from typing import ClassVar

import numpy as np

from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InfeasibleError
from ...outputs.plan import Plan
from ...results.designs import Alternative, EffortCurve, Replacement
from ...results.plan import Options, Rivals
from ...search.comparison import balanced_designs, clustered_design, random_designs, regular_design
from ...search.front import pareto_front
from ...search.optimize import Design
from ...search.replacements import replacements
from ...search.sizes import precision_curve
from .choice import Choice, in_visiting_order
from .designs import OWN
from .robust import CLASSICAL, RobustChoice

RANDOM_DESIGNS = 100
# The balanced rival is the median of so many.
_BALANCED_DESIGNS = 7
# The number of sizes on the curve of precision against effort.
_CURVE_POINTS = 14
# Eigenvalues below this share of the largest are round-off, and scales below the other are zero.
_ROUND_OFF = 1e-10
_TINY = 1e-150


class Comparison:
    """Other designs, each with its efficiency relative to the design `indices`."""

    random_count = RANDOM_DESIGNS
    front_effort: ClassVar[float] = 1.0

    def __init__(self, choice: Choice, indices: Indices) -> None:
        self.choice = choice
        self.indices = indices
        self._score = choice.score(indices)

    def efficiency(self, indices: Indices) -> float:
        """The efficiency of another design; 0 if it cannot estimate what is asked for."""
        score = self.choice.score(indices)
        return 0.0 if score == -np.inf else float(np.exp(score - self._score))

    def named(self, name: str, indices: Indices) -> Alternative:
        """Another design, with its tour and covariance."""
        return self.choice.alternative(indices, name=name, efficiency=self.efficiency(indices))

    def all_rivals(self, best: Design | None) -> Rivals:
        """The user's designs to compare and, given the `best` one, the usual rivals and front."""
        choice = self.choice
        named = [self.named(name, each) for name, each in choice.given.items() if name != OWN]
        if best is None:
            return Rivals(rivals=named)
        if isinstance(choice, RobustChoice) and choice.plain_design is not None:
            named.insert(0, self.named(CLASSICAL, choice.plain_design))
        usual = self.rivals()
        front = self.front(best) if choice.study.settings.pareto else ()
        return replace(usual, rivals=[*usual.rivals, *named], pareto=front)

    def options(self, best: Design | None) -> Options | None:
        """What other candidates would tell and, given the `best` design, what could be changed."""
        settings = self.choice.study.settings
        options = Options(information=self.leverage())
        if best is None:
            return options
        wants_curve = settings.effort_curve or settings.standard_errors
        curve = self.effort_curve() if wants_curve else None
        return replace(options, replacements=self.replacements(), effort_curve=curve)

    def effort_curve(self) -> EffortCurve:
        """The standard errors of designs of other sizes."""
        return effort_curve(self.choice, len(self.indices))

    def finish(self, plan: Plan, best: Design | None) -> Plan:
        """The `plan` with whatever else this comparison has to say."""
        return plan

    def rivals(self) -> Rivals:
        """The cloud of random designs, its median, and a regular, clustered and balanced one."""
        choice = self.choice
        size = len(self.indices)
        options = {"constraints": choice.constraints, "seed": choice.study.settings.seed}
        rivals = []
        cloud = None
        if designs := self.random:
            shares = [self.efficiency(design) for design in designs]
            cloud = np.column_stack([choice.travel.tour_lengths(designs), shares])
            rivals.append(self.named("random", designs[np.argsort(shares)[len(shares) // 2]]))
        for name, pick in ("regular", regular_design), ("clustered", clustered_design):
            with suppress(InfeasibleError):
                rivals.append(self.named(name, pick(choice.travel, size, **options)))
        with suppress(InfeasibleError):
            balanced = balanced_designs(choice.travel, size, _BALANCED_DESIGNS, **options)
            median = sorted(balanced, key=self.efficiency)[_BALANCED_DESIGNS // 2]
            rivals.append(self.named("balanced", median))
        return Rivals(rivals=rivals, cloud=cloud)

    @cached_property
    def random(self) -> list[Indices]:
        """Random designs of the same size; none if the constraints allow none."""
        choice = self.choice
        options = {"constraints": choice.constraints, "seed": choice.study.settings.seed}
        try:
            size = len(self.indices)
            return list(random_designs(choice.travel, size, self.random_count, **options))
        except InfeasibleError:
            return []

    def front(self, best: Design) -> list[Alternative]:
        """The best design for each length of tour."""
        choice = self.choice
        settings = self.choice.study.settings
        size = None if settings.sites is None and settings.budget else len(best.indices)
        options = {"constraints": choice.constraints, "best": best, "seed": settings.seed}
        points = pareto_front(
            choice.information, choice.travel, size, effort=self.front_effort, **options
        )
        return [
            in_visiting_order(
                choice.study, p.indices, p.tours, efficiency=self.efficiency(p.indices)
            )
            for p in points
        ]

    def replacements(self) -> dict[str, list[Replacement]]:
        """The best stand-ins for each site."""
        choice = self.choice
        ids = self.choice.study.candidates.ids
        stand_ins = replacements(
            choice.information, self.indices, choice.aim, constraints=choice.constraints
        )
        return {
            ids[site]: [Replacement(site=ids[one.index], efficiency=one.efficiency) for one in ones]
            for site, ones in stand_ins.items()
        }

    def leverage(self) -> Floats:
        """trace(M⁻¹A) for each candidate: what it would add to the design, averaged over draws."""
        information = self.choice.information
        totals = information.total(self.indices)
        scale = np.sqrt(np.einsum("dii->di", totals)).clip(_TINY)
        outer = scale[:, :, None] * scale[:, None, :]
        inverses = np.linalg.pinv(totals / outer, _ROUND_OFF, hermitian=True) / outer
        further = information.after(self.indices).alone.matrices
        shares = np.einsum("dcij,dij->c", further, inverses)
        return shares.clip(0) / information.draws


@singledispatch
def comparison_of(choice: Choice, indices: Indices) -> Comparison:
    """The comparison for a design. A subclass of `Choice` may register one of its own."""
    return Comparison(choice, indices)


def effort_curve(choice: Choice, size: int) -> EffortCurve:
    """Standard errors against the number of sites, up to twice `size` or the number needed."""
    settings = choice.study.settings
    needed = None
    if settings.standard_errors and settings.sites is None and OWN not in choice.given:
        needed = size  # the plan was sized by them
    elif settings.standard_errors:
        with suppress(InfeasibleError):
            needed = len(choice.fewest().indices)
    steps = np.geomspace(1, max(2 * size, needed or 0), _CURVE_POINTS).round().astype(int)
    sizes = sorted({*steps.tolist(), size, needed or size})
    options = {"constraints": choice.constraints, "seed": settings.seed}
    designs = precision_curve(choice.information, sizes, choice.aim, **options)
    errors = np.array([list(choice.sizing.errors(d.indices).values()) for d in designs])
    return EffortCurve(
        sites=[len(design.indices) for design in designs],
        standard_errors=np.where(np.isfinite(errors), errors, np.nan),
        wanted=settings.standard_errors,
        fewest=needed,
    )
