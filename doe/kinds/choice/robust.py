"""Sites that still serve when the model is somewhat wrong, and what other designs would lose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ....models.fitting.likelihood import roughened
from ....models.limits import require_count, require_memory
from ....models.parameters import latin_hypercube
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import Cause, InputError, warn
from ...criteria.criterion import Criterion
from ...criteria.misfit import (
    MODES,
    Exposure,
    correlated_pulls,
    link_slopes,
    membership,
    shared_features,
    time_modes,
)
from ...criteria.objective import Objective
from ...criteria.robust import Census, Risk
from ...criteria.shared import CorrelatedInformation
from ...report.style import percent
from ...report.survey import OWN, Alternative
from ...results.plan import Plan
from ...results.plan_parts import Fragility, FreshDraws, Standing
from ...search.optimize import Design
from ...search.samples import imbalance
from ..common.draws import predictions
from ..common.information import factors_of, information_of
from ..common.prior import misfit_of
from ..common.shared import site_pulls
from ..study import BaseStudy, Run, effects_of
from .base import Choice
from .criterion import criterion_of
from .estimation import CriterionChoice
from .promise import Promise

# Copies of the pulls that are held at once: the census's, and each objective's aims and workspace.
_COPIES = 5


def risk_of(choice: CriterionChoice, most_draws: int | None = None) -> Risk:
    """The risk under the study's criterion, over its draws or the first `most_draws` of them."""
    study = choice.study
    run = choice.run._replace(cache=True)  # the information has just solved these draws
    criterion = Criterion() if choice.criterion.name == "DT" else choice.criterion
    draws = np.arange(choice.information.draws)[:most_draws]
    census = _census(choice, criterion, draws, run)
    misfit, size, pilot_sites, balance = misfit_of(study, run, choice.pilot)
    places = np.unique(study.candidates.xy @ [1, 1j], return_inverse=True)[1]
    shared = None
    if isinstance(choice.local, CorrelatedInformation):
        mean = next(predictions(study, run, [study.values], study.visits)).mean
        slopes = link_slopes(study.model, study.visits, mean, study.values)
        shared = shared_features(choice.local, slopes[:, None] * time_modes(study.visits))
    return Risk(
        census,
        replace(misfit, places=places),
        size,
        pilot_sites,
        shared,
        f"robust {criterion.name}",
        replace(criterion, maximin=False, local_optima=None).pooling,
        np.zeros(len(draws)),
        lambda design: choice.score(design) > -np.inf,
        balance and balance._replace(pattern=replace(balance.pattern, places=places)),
    )


def _census(choice: CriterionChoice, criterion: Criterion, draws: Indices, run: Run) -> Census:
    study = choice.study
    visits = study.visits
    count = len(study.candidates)
    shape = (count, MODES, len(draws), len(study.estimate))
    require_memory(8 * _COPIES * np.prod(shape, dtype=float), "the misfit of every site and draw")
    pulls = np.empty(shape)
    information = choice.information
    members = membership(visits.site, count)
    every = (list(study.draws) or [study.values])[: len(draws)]
    for draw, prediction in enumerate(factors_of(study, run, every, visits)):
        if effects_of(study) is not None or isinstance(information, CorrelatedInformation):
            slopes = link_slopes(study.model, visits, prediction.mean, every[draw])
            modes = slopes[:, None] * time_modes(visits)
            if isinstance(information, CorrelatedInformation):
                pulls[:, :, draw] = correlated_pulls(information.at_draw(draw), modes)
            else:
                pulls[:, :, draw] = site_pulls(study, every[draw], prediction, modes)
        else:
            exposure = Exposure.of(study.model, visits, prediction, every[draw])
            pulls[:, :, draw] = exposure.pulls(members)
    goal = criterion.goals(choice.information)[0]
    return Census.of(goal, draws, pulls, np.arange(count) < choice.choosable)


# The name of the best design for a true model, among a robust plan's rivals.
CLASSICAL = "classical optimum"


def wants_robust(choice: CriterionChoice) -> bool:
    """Whether the study says so or, by default, whether the `choice` has a robust form."""
    asked = choice.study.settings.robust
    return choice.has_robust_form and choice.criterion.name != "DT" if asked is None else asked


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustChoice(CriterionChoice):
    """A choice by the expected error under misfit.

    Parameters
    ----------
    plain, plain_design
        The same choice for a true model, and its best design once that has been sought.
    """

    plain: CriterionChoice
    plain_design: Indices | None = None

    @classmethod
    def of(cls, plain: CriterionChoice, plain_design: Indices | None = None) -> Self:
        """Return the robust form of a `plain` choice; the arguments are as in the class."""
        if plain.criterion.name == "DT":
            with plain.study.document.at("design.robust"):
                raise InputError(
                    "`robust` does not go with the criterion DT, which designs for the one way of "
                    "being wrong that [rival] describes"
                )
        return cls(
            study=plain.study,
            run=plain.run,
            constraints=plain.constraints,
            travel=plain.travel,
            choosable=plain.choosable,
            given=plain.given,
            sample=plain.sample,
            information=plain.information,
            local=plain.local,
            criterion=plain.criterion,
            pilot=plain.pilot,
            has_robust_form=plain.has_robust_form,
            plain=plain,
            plain_design=plain_design,
        )

    def search(self, like: Indices | None = None) -> tuple[CriterionChoice, Design]:
        """The plain search comes first. It chooses any visit times, and names what is amiss.

        Unless the study insists, the plain choice stands in where no robust design can be had:
        the misfit does not fit in memory, or only the classical optimum is precise enough.
        """
        settings = self.study.settings
        unproven = replace(self.study, settings=settings.model_copy(update={"prove": False}))
        plain, design = replace(self.plain, study=unproven).search(like)
        searched = self.of(plain, design.indices)
        searched = replace(searched, study=replace(plain.study, settings=settings))
        is_sized = settings.sites is None and settings.standard_errors and like is None
        try:
            best = searched.best(like)
            # The search's information is only approximate for traps that compete.
            while is_sized and searched._lacks_precision(best.indices):
                best = searched.best(np.append(best.indices, 0))
        except InputError:
            if settings.robust:
                raise
            return self.plain.search(like)
        if is_sized:
            # A robust design may need more sites, and its rival for a true model gets as many.
            plain, design = plain.search(best.indices)
            searched = replace(searched, plain=plain, plain_design=design.indices)
        return searched, plain.qualified(best)

    def settled(self, indices: Indices) -> Self:
        if (plain := self.plain.settled(indices)) is self.plain:
            return self
        study = replace(plain.study, settings=self.study.settings)
        return replace(self.of(plain, self.plain_design), study=study)

    def promise(self, indices: ArrayLike) -> tuple[Promise, Indices]:
        return self.plain.promise(indices)

    def _lacks_precision(self, indices: Indices) -> bool:
        promise, design = self.promise(indices)
        return bool(promise.lack(design))

    @cached_property
    def risk(self) -> Risk:
        """What a wrong model would do. Under maximin each draw has its best design's yardstick."""
        risk = risk_of(self.plain)
        if not self.criterion.maximin or self.plain_design is None:
            return risk
        draws = map(risk.whole.at_draw, range(self.information.draws))
        optima = [each.exact(self.improved(self.plain_design, each)) for each in draws]
        return replace(risk, pooling=np.inf, yardsticks=np.array(optima))

    @property
    def aim(self) -> Objective:
        return self.risk.aim

    def score(self, indices: Indices) -> float:
        return self.aim.exact(indices)

    def rivals(self, own: Indices) -> tuple[list[Alternative], Floats | None]:
        rivals, cloud = super().rivals(own)
        if self.plain_design is not None:
            rivals.append(self.named(CLASSICAL, self.plain_design, own))
        return rivals, cloud


# Multiples of the misfit at which each design's error is given, and for which designs are sought.
_STRENGTHS = np.linspace(0, 1.5, 13)
_WHOLE = _STRENGTHS.tolist().index(1)
_TRADED = (0.125, 0.25, 0.5)
# Passes of the search for each of those. More would gain 1 or 2 %, and double a small plan's time.
_PASSES = 2
# A plan that is not robust is judged on so many draws, and on fewer if they and the candidates
# would make more pairs than this.
_MOST_DRAWS = 10
_MOST_PAIRS = 50_000
# The imbalance is measured on at most so many candidates, which gives it two digits.
_MOST_POINTS = 5000
ROBUST = "robust"


def fragility_of(choice: Choice, plan: Plan, own: Indices, best: Design | None) -> Fragility | None:
    """What a wrong model would cost the `plan` and its rivals; None if the choice cannot say."""
    if not (isinstance(choice, CriterionChoice) and choice.has_robust_form):
        return None
    designs = {OWN if OWN in choice.given else "this plan": own}
    for rival in plan.rivals:
        designs[rival.name] = choice.study.candidates.index(rival.sites.ids).repeat(
            rival.replicates
        )
    if "random" not in choice.given:  # the median of each figure stands for them
        designs.pop("random", None)
    if best is None:
        return _fragility(choice, designs, [], None)
    return _fragility(choice, designs, choice.random(len(own)), best.indices)


def _fragility(
    choice: CriterionChoice,
    designs: Mapping[str, Indices],
    random: Sequence[Indices],
    best: Indices | None,
) -> Fragility | None:
    """The standing of the `designs`, of which the first is the plan's, and of `random` ones.

    `best` is the best design by the study's own aim, if one was found.
    """
    robust = isinstance(choice, RobustChoice)
    try:
        draws = np.clip(_MOST_PAIRS // len(choice.study.candidates), 1, _MOST_DRAWS)
        risk = choice.risk if robust else risk_of(choice, int(draws))
    except InputError as error:
        if choice.pilot is not None:
            raise
        warn(f"the plan cannot say what a wrong model would cost: {error}", Cause.FRAGILE)
        return None
    judge = _Judge(choice.plain if robust else choice, risk, next(iter(designs.values())))
    plan, *rivals = (judge.standing(name, design) for name, design in designs.items())
    trade_off = [] if best is None else _trade_off(choice, risk, best)
    return Fragility(
        robust=robust,
        misfit=risk.size.sd,
        variances=risk.size._asdict(),
        pilot_sites=risk.pilot_sites,
        balance=risk.balance.share if risk.balance else 0.0,
        misfits=risk.size.sd * _STRENGTHS,
        plan=plan,
        rivals=rivals,
        random=_median([judge.standing("random", design) for design in random]),
        trade_off=[judge.standing(name, design) for name, design in trade_off],
    )


class _Judge:
    """Measures designs against the `plan`, by a `plain` choice and under a `risk`."""

    def __init__(self, plain: CriterionChoice, risk: Risk, plan: Indices) -> None:
        self.plain = plain
        self.risk = risk
        self.score = plain.score(plan)
        self.error = risk.errors(plan, np.zeros(1))[0]
        region = plain.study.candidates.xy[: plain.choosable]
        self.region = np.random.default_rng(0).permutation(region)[:_MOST_POINTS]

    def standing(self, name: str, design: Indices) -> Standing:
        candidates = self.plain.study.candidates
        efficiency = float(np.exp(self.plain.score(design) - self.score))
        errors = np.full(len(_STRENGTHS), np.inf)
        if efficiency > 0:
            errors = self.risk.errors(design, _STRENGTHS) / self.error
        return Standing(
            name=name,
            sites=[candidates.ids[int(site)] for site in design],
            efficiency_if_true=efficiency,
            errors=errors,
            error=float(errors[_WHOLE]),
            imbalance=imbalance(self.region, candidates.xy[design]),
        )


def _median(standings: Sequence[Standing]) -> Standing | None:
    if not standings:
        return None
    figures = {
        name: np.median([getattr(each, name) for each in standings], axis=0)
        for name in ("efficiency_if_true", "errors", "error", "imbalance")
    }
    return replace(standings[0], sites=(), **figures)


def _trade_off(choice: CriterionChoice, risk: Risk, best: Indices) -> list[tuple[str, Indices]]:
    """Designs for ever larger misfits, each from a brief search that starts at the one before."""
    plain = choice.plain_design if isinstance(choice, RobustChoice) else None
    designs = [(CLASSICAL, best if plain is None else plain)]
    for strength in _TRADED:
        design = choice.improved(designs[-1][1], risk.objective(strength), _PASSES)
        designs.append((f"for {strength:g} of the misfit", design))
    robust = choice.improved(designs[-1][1], risk.aim, _PASSES) if plain is None else best
    return [*designs, (ROBUST, robust)]


# A design is worth seeking again with more draws if it is thought to lose more than this.
_ENOUGH = 0.97
# The advice aims at this efficiency, so that it need not be given twice.
_AIM = 0.99
_MOST_FACTOR = 10
# Added to the seed, so that the fresh draws are not those of the next seed that a user would try.
_OTHER_SEED = 7919
# So many draws stand for a prior, when a table of draws is held against it.
_REFERENCE_DRAWS = 200


def fresh_draws_of(study: BaseStudy) -> list[dict[str, float]]:
    """Further draws like the study's own; none if those do not come from `[parameters]`."""
    settings = study.settings
    if not settings.fresh_draws:
        return []
    is_table = isinstance(settings.draws, str)
    is_own = study.draws and settings.draws and study.known is None
    if not is_own or (is_table and not _from_priors(study)):
        if "fresh_draws" in settings.model_fields_set:
            text = "`fresh_draws` has no effect without `draws` from the priors in [parameters]"
            warn(text, Cause.IGNORED_INPUT)
        return []
    with study.document.at("design.fresh_draws"):
        require_count(settings.fresh_draws, "draws")
        return latin_hypercube(study.parameters, settings.fresh_draws, settings.seed + _OTHER_SEED)


def _from_priors(study: BaseStudy) -> bool:
    """Whether each parameter of a table of draws follows its prior, by Kolmogorov's distance."""
    try:
        usual = latin_hypercube(study.parameters, _REFERENCE_DRAWS, 0)
    except InputError:
        return False
    for name in study.parameters:
        own = np.array([draw[name] for draw in study.draws])
        prior = np.sort([draw[name] for draw in usual])
        if prior[0] == prior[-1]:
            if np.ptp(own):
                return False
            continue
        shares = np.searchsorted(prior, np.sort(own)) / len(prior)
        if np.abs(shares - (np.arange(len(own)) + 0.5) / len(own)).max() > len(own) ** -0.5:
            return False
    return True


def fresh_score(choice: Choice, design: Indices) -> FreshDraws | None:
    """The `design` beside the best for other draws, where the study can make any."""
    if not (isinstance(choice, CriterionChoice) and choice.has_robust_form):
        if "fresh_draws" in choice.study.settings.model_fields_set:
            warn("`fresh_draws` has no effect for this kind of model", Cause.IGNORED_INPUT)
        return None
    study = choice.study
    draws = fresh_draws_of(study)
    if not draws:
        return None
    plain = choice.plain if isinstance(choice, RobustChoice) else choice
    other = replace(study, draws=draws, model=roughened(study.model))
    try:
        information = information_of(other, choice.run).draws
        criterion = criterion_of(other, choice.run)
        fresh = replace(plain, study=other, information=information, criterion=criterion)
        quick = {"prove": False, "starts": 1}
        unproven = replace(other, settings=other.settings.model_copy(update=quick))
        # The times of the visits are chosen already, so the search is among sites alone.
        fresh, best = CriterionChoice.search(replace(fresh, study=unproven), design)
        if isinstance(choice, RobustChoice):
            fresh = RobustChoice.of(fresh, best.indices)
            best = fresh.best(design)
    except InputError as error:
        warn(f"the design could not be scored on fresh draws: {error}", Cause.FEW_DRAWS)
        return None
    efficiency = min(1.0, float(np.exp(fresh.score(design) - fresh.score(best.indices))))
    score = FreshDraws(draws=len(draws), efficiency=efficiency, own_draws=len(study.draws))
    if (expected := score.expected_efficiency) < _ENOUGH:
        factor = min(np.log(expected or 1e-9) / np.log(_AIM), _MOST_FACTOR)
        advised = 10 * int(np.ceil(factor * len(study.draws) / 10))
        warn(
            f"{len(study.draws)} draws are too few: over the whole prior this design is only about "
            f"{percent(expected)} efficient. Try draws = {advised}.",
            Cause.FEW_DRAWS,
        )
    return score
