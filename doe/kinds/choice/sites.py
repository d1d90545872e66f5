"""The usual choice among sites, and its form for traps that compete for their catch."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ....models.io.files import PathLike
from ....models.io.sheets.observations import pooled
from ....models.observation.survey import SurveyModel, TrapGroups
from ....models.space.sites import Sites
from ....solvers.grid import Indices
from ....solvers.runtime.errors import Cause, InfeasibleError, InputError, warn
from ...criteria.criterion import exact_score
from ...criteria.information import Information
from ...report.survey import OWN, Alternative, EffortCurve, Spare
from ...search.evaluation import replacements
from ...search.optimize import Design
from ...search.samples import regular_design
from ...search.sizes import precision_curve
from ..common.designs import with_designs
from ..common.information import information_of
from ..common.prior import pilot_of
from ..common.programme import as_programme, in_panels
from ..common.removal import after_traps, competes
from ..common.species import unweighted
from ..study import BaseStudy, Run, require_question
from .base import Choice
from .constraints import constraints_of, travel_of
from .criterion import criterion_of
from .estimation import CriterionChoice
from .promise import Promise
from .robust import RobustChoice, wants_robust
from .sample import with_sample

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


def in_groups(study: BaseStudy, given: Sequence[Indices]) -> BaseStudy:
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


@dataclass(frozen=True, eq=False, kw_only=True)
class CompetingChoice(CriterionChoice):
    """A choice whose `information` is an approximation, while each design is scored exactly."""

    # Each design costs a solve for every draw, so there are fewer random ones.
    random_count = 15

    _solved: dict[object, tuple[Promise, Information]] = field(default_factory=dict, init=False)

    def search(self, like: Indices | None = None) -> tuple[Self, Design]:
        """The approximation's best design, improved by swaps that are solved exactly."""
        settings = self.study.settings
        if settings.prove and "prove" in settings.model_fields_set:
            warn(f"`prove` is not used. {_NO_PROOF}", Cause.IGNORED_INPUT)
        unproven = replace(self.study, settings=settings.model_copy(update={"prove": False}))
        rough, best = CriterionChoice.search(replace(self, study=unproven), like)
        model = self._groups.for_visits(rough.study.visits)
        study = replace(rough.study, model=model, settings=settings)
        choice = replace(cast(Self, rough), study=study)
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

    def replacements(self, own: Indices) -> dict[str, list[Spare]]:
        index = self.study.candidates.index

        def rescored(lost: str, offer: Spare) -> Spare:
            old, new = index([lost, offer.site])
            design = np.where(own == old, new, own)
            return replace(offer, efficiency=self.efficiency(design, own))

        return {
            site: sorted((rescored(site, each) for each in offers), key=lambda r: -r.efficiency)
            for site, offers in super().replacements(own).items()
        }

    def effort_curve(self, own: Indices) -> EffortCurve:
        settings = self.study.settings
        options = {"constraints": self.constraints, "seed": settings.seed}
        sizes = super().effort_curve(own).sites
        best = precision_curve(self.information, sizes, self.criterion, **options)
        designs = [own if len(d.indices) == len(own) else d.indices for d in best]
        errors = np.array([list(self.errors(design).values()) for design in designs])
        enough = [len(d) for d in designs if settings.standard_errors and self._is_precise(d)]
        return EffortCurve(
            sites=[len(design) for design in designs],
            standard_errors=np.where(np.isfinite(errors), errors, np.nan),
            wanted=settings.standard_errors,
            fewest=min(enough, default=None),
        )


def choice_of_sites(
    study: BaseStudy,
    given: Mapping[str, PathLike | Sites],
    run: Run,
    species: Sequence[BaseStudy] = (),
    first: Choice | None = None,
) -> CriterionChoice:
    """The choice among sites. Cheap checks come first.

    The studies of several `species` all have the travel, constraints and sample of the `first`.
    """
    choosable = len(study.candidates)
    pilot = pilot_of(study)
    study, designs = with_designs(unweighted(study), given)
    study = as_programme(study)
    require_question(study)
    timed = study.settings.visits is not None
    if timed and study.settings.criterion == "DT":
        with study.document.at("design.visits"):
            raise InputError("visit times cannot be chosen under the criterion DT")
    if first is None:
        travel = travel_of(study)
        constraints, sample = constraints_of(study, travel, choosable or None), None
        if choosable:
            constraints, sample = with_sample(study, constraints, run, species)
    else:
        travel, constraints, sample = first.travel, first.constraints, first.sample
    study = in_panels(study, designs.get(OWN, constraints.fixed))
    criterion = criterion_of(study, run)
    kind = CriterionChoice
    if competes(study):
        study = in_groups(study, list(designs.values()))
        kind = CompetingChoice
    informed = information_of(_allowing_repeats(study, designs), run, per_visit=timed)
    choice = kind(
        study=study,
        run=run,
        constraints=constraints,
        travel=travel,
        choosable=choosable,
        given=designs,
        sample=sample,
        information=informed.draws,
        local=informed.local,
        criterion=criterion,
        is_per_visit=timed,
        pilot=pilot,
        has_robust_form=bool(choosable) and "design.robust" not in study.kind.refused,
    )
    return RobustChoice.of(choice) if choosable and wants_robust(choice) else choice


def _allowing_repeats(study: BaseStudy, designs: Mapping[str, Indices]) -> BaseStudy:
    """Replicates share a site's effect, so the information must know if any design has some."""
    if all(len(set(design.tolist())) == len(design) for design in designs.values()):
        return study
    return replace(study, settings=study.settings.model_copy(update={"replicates": 2}))
