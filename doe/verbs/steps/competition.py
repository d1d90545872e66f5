"""The choice among traps that remove their catch, and so compete for it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ....models.readers.observations import pooled
from ....models.survey import SurveyModel
from ....models.trap_groups import TrapGroups
from ....solvers.grid import Indices
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import InfeasibleError, InputError, warn
from ...criteria.criterion import exact_score
from ...information.matrices import Information
from ...results.designs import Alternative, EffortCurve, Replacement
from ...search.comparison import regular_design
from ...search.optimize import Design
from ...search.replacements import replacements
from ...search.sizes import precision_curve
from ..study_data import StudyData
from .choice import Choice
from .comparison import Comparison, comparison_of
from .information import information_of
from .promise import Promise
from .traps_set import after_traps
from .visit_times import TimedChoice

# The size of a group where the study does not say how many traps it wants.
_USUAL_SIZE = 10
# Exact trials of a swap may cost this many cells × fields × draws, within these counts of trials.
_SWAP_WORK = 4e7
_SWAP_TRIALS = (10, 300)
# The stand-ins for each site among which swaps are tried.
_STAND_INS = 12
# A swap must gain more than the solver's own error.
_LEAST_GAIN = 1e-4
_NO_PROOF = "The traps compete, so there is no bound on the efficiency and no proof."
_STATEMENT = (
    "The traps remove their catch, and so compete. Sites were sought by an approximation. The "
    "standard errors and the criterion of each design shown are exact for its own traps. The map "
    "of information, and what a wrong model would cost other designs, are approximate."
)


def in_groups(study: StudyData, given: Sequence[Indices]) -> StudyData:
    """The study as a search sees it: each candidate is set among as many as a design has."""
    if study.settings.criterion == "DT":
        with study.document.at("design.criterion"):
            raise InputError("the criterion DT does not go with traps that remove their catch")
    with study.document.at("design.earlier"):
        files = map(study.document.file, study.settings.earlier)
        if sheets := [study.kind.observations(study, file) for file in files]:
            study = after_traps(study, pooled(sheets).visits)
    size = study.settings.sites or max(map(len, given), default=_USUAL_SIZE)
    model = TrapGroups.of(cast(SurveyModel, study.model), study.visits, size)
    return replace(study, model=model, statements=[*study.statements, _STATEMENT])


@dataclass(frozen=True, eq=False)
class CompetingChoice(Choice):
    """A choice whose `information` is an approximation, while each design is scored exactly."""

    _solved: dict[object, tuple[Promise, Information]] = field(default_factory=dict, init=False)

    def search(self, like: Indices | None = None) -> tuple[Self, Design]:
        """The approximation's best design, improved by swaps that are solved exactly."""
        settings = self.study.settings
        if settings.prove and "prove" in settings.model_fields_set:
            warn(f"`prove` is not used. {_NO_PROOF}", Cause.IGNORED_INPUT)
        unproven = replace(self.study, settings=settings.model_copy(update={"prove": False}))
        kind = Choice if settings.visits is None else TimedChoice
        rough, best = kind(**_fields_of(self, unproven)).search(like)
        model = self._groups.for_visits(rough.study.visits)
        study = replace(rough.study, model=model, settings=settings)
        choice = type(self)(**_fields_of(rough, study))
        design = choice._swapped(best.indices)
        sized_by_errors = like is None and settings.sites is None and settings.standard_errors
        while sized_by_errors and not choice._is_precise(design):
            best = rough.best(np.append(design, 0))
            design = choice._swapped(best.indices)
        tours = best.tours if np.array_equal(design, best.indices) else ()
        best = replace(best, indices=design, tours=tours, value=choice.value(design))
        return choice, self.qualified(best)

    def qualified(self, best: Design) -> Design:
        return replace(best, efficiency_bound=None, proven_optimal=False, proof=_NO_PROOF)

    def settled(self, indices: Indices) -> Self:
        study = replace(self.study, model=replace(self._groups, chosen=np.asarray(indices)))
        information, local = information_of(study, self.run)
        choice = replace(self, study=study, information=information, local=local)
        choice._solved.update(self._solved)
        return choice

    def exactly(self, indices: ArrayLike) -> tuple[Promise, Information, Indices]:
        """What a design's traps tell when set alone: over the draws, and at the best guess.

        The last is their positions in both.
        """
        sites, counts = np.unique(indices, return_counts=True)
        key = sites.tobytes(), counts.tobytes()
        if key not in self._solved:
            design = Alternative(sites=self.study.candidates.take(sites), replicates=counts)
            study = replace(self.study, model=self._groups.exact, visits=self.visits(design))
            over_draws, local = information_of(study, self.run)
            self._solved[key] = Promise(study, self.run, over_draws, self.sizing.draws), local
        return *self._solved[key], np.arange(len(sites))

    def score(self, indices: Indices) -> float:
        promise, _, design = self.exactly(indices)
        return exact_score(self.criterion, self.criterion.goals(promise.information), design)

    def value(self, indices: Indices) -> float:
        return self.criterion.value(self.score(indices), self.information)

    def promise(self, indices: ArrayLike) -> tuple[Promise, Indices]:
        promise, local, design = self.exactly(indices)
        return promise.to_state(local), design

    def errors(self, indices: Indices) -> dict[str, float]:
        """A design's standard errors, as the root of the mean variance over the draws."""
        promise, _, design = self.exactly(indices)
        return promise.errors(design)

    @property
    def _groups(self) -> TrapGroups:
        return cast(TrapGroups, self.study.model)

    def _is_precise(self, design: Indices) -> bool:
        promise, _, positions = self.exactly(design)
        return not promise.lack(positions)

    def _swapped(self, design: Indices) -> Indices:
        """Take the first swap that truly gains, in the approximation's order, while work lasts."""
        fields_solved = self._groups.population.landscape.grid.size * (1 + len(self.study.estimate))
        trials = np.clip(_SWAP_WORK / fields_solved / (1 + len(self.study.draws)), *_SWAP_TRIALS)
        limit = len(self._solved) + trials
        # The approximation cannot see that two chosen traps are neighbours, so try a spread too.
        with suppress(InfeasibleError):
            options = {"constraints": self.constraints, "seed": self.study.settings.seed}
            spread = regular_design(self.travel, len(design), **options)
            if not self.violations(spread) and self.score(spread) > self.score(design):
                design = spread
        while True:
            least = self.score(design) + _LEAST_GAIN
            swaps = (each for each in self._swaps(design) if len(self._solved) < limit)
            better = (each for each in swaps if self.score(each) > least)
            if (swap := next((e for e in better if not self.violations(e)), None)) is None:
                return np.sort(design)
            design = swap

    def _swaps(self, design: Indices) -> list[Indices]:
        options = {"constraints": self.constraints, "count": _STAND_INS}
        offers = replacements(self.information, design, self.criterion, **options)
        ranked = sorted(
            (rank, -one.efficiency, site, one.index)
            for site, ones in offers.items()
            if site not in np.asarray(self.constraints.fixed)
            for rank, one in enumerate(ones)
        )
        return [np.where(design == site, other, design) for *_, site, other in ranked]


def _fields_of(choice: Choice, study: StudyData) -> dict[str, Any]:
    held = {each.name: getattr(choice, each.name) for each in fields(Choice)}
    return {**held, "study": study}


class _ExactComparison(Comparison):
    """Each design costs a solve for every draw, so there are fewer random ones."""

    random_count = 15

    def replacements(self) -> dict[str, list[Replacement]]:
        index = self.choice.study.candidates.index

        def rescored(lost: str, offer: Replacement) -> Replacement:
            old, new = index([lost, offer.site])
            design = np.where(self.indices == old, new, self.indices)
            return replace(offer, efficiency=self.efficiency(design))

        return {
            site: sorted((rescored(site, each) for each in offers), key=lambda r: -r.efficiency)
            for site, offers in super().replacements().items()
        }

    def effort_curve(self) -> EffortCurve:
        choice = cast(CompetingChoice, self.choice)
        settings = choice.study.settings
        options = {"constraints": choice.constraints, "seed": settings.seed}
        sizes = super().effort_curve().sites
        best = precision_curve(choice.information, sizes, choice.criterion, **options)
        designs = [self.indices if len(d.indices) == len(self.indices) else d.indices for d in best]
        errors = np.array([list(choice.errors(design).values()) for design in designs])
        enough = [len(d) for d in designs if settings.standard_errors and choice._is_precise(d)]
        return EffortCurve(
            sites=[len(design) for design in designs],
            standard_errors=np.where(np.isfinite(errors), errors, np.nan),
            wanted=settings.standard_errors,
            fewest=min(enough, default=None),
        )


comparison_of.register(CompetingChoice, _ExactComparison)
