"""One design for several species, and what each gives up for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ....models.io.files import PathLike
from ....models.space.sites import Sites
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InputError, located
from ...criteria.objective import Objective
from ...criteria.scorer import Scorer
from ...criteria.species import SpeciesObjective
from ...results.plan import Plan
from ...results.species import Compromise, SpeciesShare, of_species
from ...routes.travel import Tour
from ...search.constraints import tour_limit_of
from ...search.optimize import Design, improve, prepare, search
from ..common.removal import competes
from ..common.species import for_each
from ..study import BaseStudy, Run
from .base import Choice
from .estimation import CriterionChoice
from .robust import RobustChoice, risk_of
from .sites import choice_of_sites

# The species' draws together: with many species, a few draws of each average out as well.
_MOST_DRAWS = 60
_FEWEST_DRAWS = 2
# Up to so many species each get a whole search for a design of their own.
_FULL_SEARCHES = 8
# No single swap helps two species that tie for the worst, so that search first rounds the corner.
_SOFT_WORST = 30.0


@dataclass(frozen=True, eq=False, kw_only=True)
class SpeciesChoice(Choice):
    """A choice by all the `species`' own aims together, under the same constraints.

    Parameters
    ----------
    weights, left_out
        How much each of the study's species counts, and why some take no part.
    terms
        Each species' aim.
    optima
        Its score under a design of its own, once those have been sought.
    """

    species: Mapping[str, CriterionChoice]
    weights: Mapping[str, float]
    left_out: Mapping[str, str]
    terms: Mapping[str, Objective]
    optima: Floats | None = None

    @classmethod
    def of(
        cls,
        study: BaseStudy,
        species: Mapping[str, CriterionChoice],
        weights: Mapping[str, float],
        left_out: Mapping[str, str],
    ) -> Self:
        """Join the choices that the `species` of a `study` would have alone."""
        first = next(iter(species.values()))
        settings = first.study.settings.model_copy(update={"maximin": study.settings.maximin})
        share = max(_MOST_DRAWS // len(species), _FEWEST_DRAWS)
        draws = share if study.settings.draws is None else None
        terms = {}
        for name, own in species.items():
            with located(name):
                terms[name] = _aim_of(own, draws)
        return cls(
            study=replace(first.study, settings=settings, statements=study.statements),
            run=first.run,
            constraints=first.constraints,
            travel=first.travel,
            choosable=first.choosable,
            given=first.given,
            sample=first.sample,
            has_robust_form=first.has_robust_form,
            species=species,
            weights=weights,
            left_out=left_out,
            terms=terms,
        )

    @cached_property
    def aim(self) -> SpeciesObjective:
        """The mean, until there are optima to measure the worst species from."""
        terms = list(self.terms.values())
        weights = np.array([self.weights[name] for name in self.terms])
        if self.optima is None:
            return SpeciesObjective(terms, weights, np.zeros(len(terms)))
        return SpeciesObjective(terms, weights, self.optima, np.inf if self.is_maximin else 0.0)

    @property
    def is_maximin(self) -> bool:
        return self.study.settings.maximin

    @property
    def front_effort(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Each small step of that search calls every species' term, so it takes fewer."""
        return 1 / len(self.terms)

    def score(self, indices: Indices) -> float:
        return self.aim.exact(indices)

    def search(self, like: Indices | None = None) -> tuple[Self, Design]:
        """The best on average, then each species' own design, then any guard of the worst."""
        best = self.best(like)
        size = self.study.settings.sites if like is None else len(like)
        optima = [self._optimum(term, best.indices, size) for term in self.terms.values()]
        choice = replace(self, optima=np.array(optima))
        if self.is_maximin:
            best = choice._guarding(best, like, size)
        return choice, replace(best, criterion=choice.aim, value=choice.value(best.indices))

    def chosen(self, like: Indices | None = None) -> Indices:
        """The best design alone, without the species' own designs unless it needs them."""
        return (self.search(like)[1] if self.is_maximin else self.best(like)).indices

    def _optimum(self, term: Objective, joint: Indices, size: int | None) -> float:
        """The score of one species' own design, which is never less than the `joint` one's."""
        problem = prepare(None, size, term, self.constraints)
        designs = [joint]
        if not tour_limit_of(self.constraints):
            designs.append(improve(term, problem.rules, joint))
        if len(designs) == 1 or len(self.terms) <= _FULL_SEARCHES:
            effort = min(1.0, 2 / len(self.terms))
            designs.append(
                search(problem, seed=self.study.settings.seed, starts=2, effort=effort)[0]
            )
        return max(map(term.exact, designs))

    def _guarding(self, average: Design, like: Indices | None, size: int | None) -> Design:
        """The best design for the worst species; at least as good as the best on `average`."""
        found = self.best(like)
        designs = [found, replace(average, proven_optimal=False, efficiency_bound=None)]
        if not (found.proven_optimal or tour_limit_of(self.constraints)):
            rules = prepare(None, size, self.aim, self.constraints).rules
            soft = improve(replace(self.aim, pooling=_SOFT_WORST), rules, average.indices)
            designs.append(replace(found, indices=improve(self.aim, rules, soft)))
        return max(designs, key=lambda design: self.score(design.indices))

    def fewest(self) -> Design:
        raise InputError("`standard_errors` takes one species")

    def gains(self, own: Indices) -> Floats | None:
        each = [choice.gains(own) for choice in self.species.values()]
        return np.average(np.array(each), axis=0, weights=self.aim.weights)

    def covariance(self, indices: ArrayLike) -> Floats:
        """That of all the estimates, species by species, which are fitted apart."""
        return np.asarray(block_diag(*(each.covariance(indices) for each in self.species.values())))

    def plan(self, own: Indices, tours: Sequence[Tour] = ()) -> Plan:
        """The bare plan, in which each parameter bears the name of its species."""
        studies = {name: choice.study for name, choice in self.species.items()}
        first = next(iter(self.species.values()))
        return replace(
            (first.plain if isinstance(first, RobustChoice) else first).plan(own, tours),
            criterion=self.aim.name,
            criterion_value=self.value(own),
            covariance=self.alternative(own, tours).covariance,
            statements=self.study.statements,
            species=list(self.weights),
            parameters=of_species({name: _estimated(study) for name, study in studies.items()}),
            known=of_species({name: _known(study) for name, study in studies.items()}),
        )

    def finish(self, plan: Plan, own: Indices, best: Design | None) -> Plan:
        """The `plan` with what each species is promised, and what it gives up."""

        def promised(_: str, choice: CriterionChoice) -> Plan:
            study = choice.study
            bare = replace(
                plan,
                parameters=_estimated(study),
                covariance=choice.covariance(own),
                statements=study.statements,
                rivals=(),
                optimum=None,
                pareto=(),
                parts=(),
            )
            return study.kind.finish_plan(study, choice.finish(bare, own, None))

        plans = for_each(self.species, promised)[0]
        scores = np.array([term.exact(own) for term in self.terms.values()])
        kept = np.nan if self.optima is None else np.exp(np.minimum(scores - self.optima, 0))
        efficiencies = dict(
            zip(self.terms, np.broadcast_to(kept, len(scores)).tolist(), strict=True)
        )
        first, *others = plans.values()
        common = [s for s in first.statements if all(s in each.statements for each in others)]
        shares = {}
        for name, each in plans.items():
            alone = replace(each, statements=[s for s in each.statements if s not in common])
            shares[name] = SpeciesShare(self.weights[name], efficiencies[name], alone)
        return replace(
            plan,
            averaged=any(each.averaged for each in plans.values()),
            small_sample_errors=of_species({k: p.small_sample_errors for k, p in plans.items()}),
            statements=list(dict.fromkeys([*common, *plan.statements])),
        ).with_parts(Compromise(shares, self.left_out, self.is_maximin))


def choices_of(
    studies: Mapping[str, BaseStudy], given: Mapping[str, PathLike | Sites], run: Run
) -> tuple[dict[str, CriterionChoice], dict[str, str]]:
    """The choice of each species, all under the same constraints, and why any has none."""
    study = next(iter(studies.values()))
    for key in ("visits", "standard_errors", "effort_curve"):
        if getattr(study.settings, key):
            with study.document.at(f"design.{key}"):
                raise InputError(f"`{key}` takes one species; remove it, or name one `species`")
    if competes(study):
        with study.document.at("observation.species"):
            raise InputError("traps that remove their catch are placed for one `species`")
    made: list[CriterionChoice] = []

    def choice(_: str, one: BaseStudy) -> CriterionChoice:
        made.append(choice_of_sites(one, given, run, [*studies.values()], next(iter(made), None)))
        return made[-1]

    return for_each(studies, choice)


def _known(study: BaseStudy) -> dict[str, float]:
    return {name: value for name, value in study.values.items() if name not in study.estimate}


def _estimated(study: BaseStudy) -> dict[str, float]:
    return {name: study.values[name] for name in study.estimate}


def _aim_of(choice: CriterionChoice, most_draws: int | None) -> Objective:
    """What one species' own search would go by. `NotIdentifiableError` if no design serves it."""
    usable = np.ones(len(choice.study.candidates), bool)
    usable[np.asarray(choice.constraints.excluded, np.intp)] = False
    scorer = Scorer(choice.information, choice.criterion)
    if not isinstance(choice, RobustChoice):
        return scorer.objective(usable)
    scorer.require_estimable(usable)
    return risk_of(choice.plain, most_draws).aim
