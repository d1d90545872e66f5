"""A plan's margins by simulation, where a survey is too small for large-sample theory."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ....models.fitting.likelihood import Evaluation, Likelihood, evaluation, roughened
from ....models.fitting.refinement import doubled, gridded_population, on_landscape
from ....models.fitting.result import DATE, OBSERVATION, SITE, VISIT
from ....models.fitting.search import Search, guide_at
from ....models.fitting.simulation import REPLICATE_TOLERANCE, Independent
from ....models.fitting.surface import Surface
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.observation.repeat_visits import multiplied
from ....models.observation.sensitivities import cache_key
from ....models.observation.survey import SurveyModel
from ....models.parameters import Parameter
from ....solvers.grid import Floats, Indices
from ....solvers.rank import Spectrum
from ....solvers.runtime.errors import Cause, InfeasibleError, InputError, listed, warn
from ....solvers.runtime.parallel import run_each
from ....solvers.runtime.storage import Arrays, cached
from ....solvers.runtime.work import limited_work
from ...criteria.criterion import Criterion
from ...criteria.information import Information, well_conditioned
from ...criteria.misfit import Exposure, link_slopes, membership
from ...criteria.objective import Objective
from ...report.style import joined
from ...results.abundance import moment
from ...results.plan import Plan
from ...results.plan_parts import Promised, TargetPrecision
from ...search.constraints import Constraints
from ...search.optimize import Design
from ...search.sizes import missed_errors, require_reachable, smallest_design
from ...studyfile.schema import FitTable
from ..common.draws import has_independent_means, promised_draws
from ..common.information import earlier_visits, factors_of
from ..common.prior import PEARSON, centred
from ..study import BaseStudy, Run, settings_of
from .targets import Target, targets_of

_Z95 = 1.959964
# Theory is doubted where a parameter rests on fewer individuals than this,
_FEW_COUNTED = 20
# or where its margin seems to hold in a share of the surveys that is outside these.
_HOLDS = (0.935, 0.975)
# Without a simulation, a margin is withdrawn only if it seems to hold in fewer than this share.
_LEAST_HELD = 0.92
# A margin stands if it holds in a share of the simulated surveys between these. Chance alone takes
# a sound one outside them about once in a hundred times.
_FEWEST_HELD = 0.925
_MOST_HELD = 0.98
# A standard error under this share of the value leaves the information all but constant.
_SMALL_ERROR = 0.1
# The share that a margin holds in is then known to within about 1 %.
_SURVEYS = 400
# A search that can gain no more log-likelihood than this is within 0.03 standard errors of its end.
_NEAR_SUMMIT = 5e-4
# The most work of one solve, in cells times fields times evaluations of the rates, for the fits of
# so many surveys to take under a minute. It is counted so that every machine decides alike.
_MOST_WORK = 3e6
# With less work than this, Python takes most of a fit's time and threads gain nothing.
_WORTH_THREADS = 1e6
# A solve of more work takes over a tenth of a second. Larger cells then stand in for its own, while
# they change no variance by more than this share.
_LONG_WORK = 1e8
_ALIKE = 0.25
# A margin that is this many times theory's comes from fits that ran away, and promises nothing.
_RUNAWAY = 10


@dataclass(frozen=True, eq=False)
class SmallSurvey:
    """Some planned `visits`, as a fit of them alone would fare under each of the `draws`.

    The quantities are the parameters to estimate and then any `targets`. Their `gradients` have the
    shape (draws, quantities, parameters).
    """

    study: BaseStudy
    visits: Visits
    draws: Sequence[Values]
    gradients: Floats
    targets: Sequence[Target]

    def corrections(self, run: Run) -> Floats:
        """What to add to each large-sample variance for its 95 % margin to hold.

        That is 0 where theory holds, and infinite where no margin can be promised.
        """
        study = self.study
        bounds = settings_of(study, FitTable, "fit").bounds
        inference = Independent(study.model, study.parameters, bounds, guided=False)
        words = [target.words for target in self.targets]
        asked = inference, self.draws, self.gradients, words, study.settings.seed
        key = cache_key(("small survey", *asked), self.visits)

        def measure() -> Arrays:
            return {"corrections": self._corrections(replace(inference, workers=run.workers))}

        return (cached(key, measure, refresh=not run.cache) if key else measure())["corrections"]

    def _corrections(self, inference: Independent) -> Floats:
        first, work = self._with_work(self.draws[0])
        is_cheap = work <= _MOST_WORK
        # A dear model is tried under one draw alone.
        solved = [first, *(map(self._at, self.draws[1:]) if is_cheap else ())]
        each = np.array([_variances(at, g) for at, g in zip(solved, self.gradients, strict=False)])
        variances = each.mean(axis=0)
        usable = np.isfinite(variances) & (variances > 0)
        corrections = np.zeros(len(variances))
        if not usable.any():
            return corrections
        typical = int(np.argsort(np.log(each[:, usable]).sum(axis=1))[len(each) // 2])
        survey, centre = (self, solved[typical]) if is_cheap else self._roughly(first, work)
        held = survey._held(typical, centre, inference.workers)[usable]
        if not is_cheap:
            corrections[usable] = np.where(held < _LEAST_HELD, np.inf, 0)
            return corrections
        counted = np.median([self._counted(at) for at in solved])
        if counted >= _FEW_COUNTED and _HOLDS[0] <= held.min() and held.max() <= _HOLDS[1]:
            return corrections
        inference = inference if work > _WORTH_THREADS else replace(inference, workers=1)
        drawn = [self._simulated_errors(inference, draw) for draw in range(len(self.draws))]
        errors = np.concatenate(drawn)[:, usable]
        theory = np.sqrt(variances[usable])
        # Counts give errors that tie, and a tie at the margin itself is within it.
        found = np.quantile(errors, 0.95, axis=0, method="higher") * (1 + 1e-4) / _Z95
        found[found > _RUNAWAY * theory] = np.inf
        held = (errors <= _Z95 * theory).mean(axis=0)
        # Bounds that the study sets are no precision of the survey's, so they narrow no margin.
        may_narrow = (held > _MOST_HELD) & (found > theory / 2) & (inference.bounds is None)
        stands = (held >= _FEWEST_HELD) & ~may_narrow
        corrections[usable] = np.where(stands, 0, found**2 - theory**2)
        return corrections

    def _at(self, values: Values) -> Evaluation:
        return evaluation(self.study.model, self.study.parameters, self.visits, values)

    def _with_work(self, values: Values) -> tuple[Evaluation, int]:
        model = self.study.model
        with limited_work() as work:
            at = self._at(values)
        cells = model.population.landscape.grid.size if isinstance(model, SurveyModel) else 1
        return at, work.done * cells * (1 + len(self.study.estimate))

    def _roughly(self, at: Evaluation, work: int) -> tuple["SmallSurvey", Evaluation]:
        """The survey by a cheaper model that promises much the same, and `at` by that model."""
        values, gradients = self.draws[0], self.gradients[0]
        promised = _variances(at, gradients)
        survey = replace(self, study=replace(self.study, model=roughened(self.study.model)))
        while work > _LONG_WORK and (population := gridded_population(survey.study.model, values)):
            model = on_landscape(survey.study.model, doubled(population.landscape))
            coarser = replace(self, study=replace(self.study, model=model))
            try:
                there, less = coarser._with_work(values)
            except InputError:
                break
            if less >= work or not np.allclose(_variances(there, gradients), promised, _ALIKE, 0):
                break
            survey, at, work = coarser, there, less
        return survey, at

    def _counted(self, at: Evaluation) -> float:
        """How many individuals, or failures, each direction rests on: a harmonic mean."""
        room = np.full(len(at.mean), np.inf)
        for family, rows in self.study.model.families(self.visits):
            room[rows] = np.minimum(
                at.mean[rows] - family.limits[0], family.limits[1] - at.mean[rows]
            )
        variances = ((at.jacobian @ Spectrum.of(at.information).root) ** 2).sum(axis=1)
        leverages = at.weights * variances
        noise = leverages @ (variances / room**2)
        return float(leverages.sum() / noise) if noise > 0 else np.inf

    def _held(self, draw: int, at: Evaluation, workers: int | None) -> Floats:
        """The share of surveys in which each margin seems to hold, under one `draw`.

        An estimate is nearly normal on the scale that makes its standard error constant. The
        distance to each end of the margin on that scale comes from the information at that end.
        """
        names = self.study.estimate
        values = self.draws[draw]
        centre = np.array([values[name] for name in names])
        root = Spectrum.of(at.information).root
        gradients = self.gradients[draw]
        variances = _variances(at, gradients)
        is_wide = ((_SMALL_ERROR * gradients @ centre) ** 2 < variances) & (variances < np.inf)

        def beyond(end: tuple[int, int]) -> float:
            k, side = end
            step = side * _Z95 * root @ (root.T @ gradients[k]) / np.sqrt(variances[k])
            moved = dict(zip(names, (centre + step).tolist(), strict=True))
            try:
                there = _variances(self._at({**values, **moved}), gradients[k, None])[0]
            except InputError:
                return 0.0  # no estimate lies where the model is not defined
            return float(special.ndtr(-_Z95 * (1 + np.sqrt(variances[k] / there)) / 2))

        ends = [(k, side) for k in np.flatnonzero(is_wide).tolist() for side in (-1, 1)]
        held = np.full(len(gradients), 0.95)
        held[is_wide] = 1 - np.reshape([*run_each(beyond, ends, workers=workers)], (-1, 2)).sum(1)
        return held

    def _simulated_errors(self, inference: Independent, draw: int) -> Floats:
        """How far each estimate is from the truth under a `draw`; infinite if there is none."""
        study, truth = self.study, self.draws[draw]
        each = np.eye(len(study.estimate))
        repetition = inference.repetition(truth, self.visits)
        generator = np.random.default_rng([study.settings.seed, draw])
        surveys = [repetition.simulate(generator) for _ in range(_SURVEYS // len(self.draws) + 1)]
        model = roughened(study.model, REPLICATE_TOLERANCE)
        likelihood = Likelihood(model, centred(study.parameters, truth), self.visits, surveys[0])
        surface = Surface.of(likelihood, inference.bounds)
        start = surface.guess.clip(surface.lower, surface.upper)
        guide = guide_at(surface, start)
        wanted = self._quantities(truth)
        usual = _variances(self._at(truth), each)

        def errors(observed: Floats) -> Floats:
            try:
                summit, there = Search(surface.of_data(observed), guide).descend(
                    start, _NEAR_SUMMIT
                )
                error = abs(self._quantities(surface.values(summit.point)) - wanted)
            except (InputError, np.linalg.LinAlgError):
                return np.full(len(wanted), np.inf)
            # An estimate that runs away stops anywhere, but has all but no information.
            is_lost = _variances(there, each) > _RUNAWAY**2 * usual
            is_lost &= np.isinf(surface.upper - surface.lower) & (summit.point > surface.lower)
            error[: len(each)][is_lost] = np.inf
            return error

        found = list(run_each(errors, surveys, workers=inference.workers))
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf)

    def _quantities(self, values: Values) -> Floats:
        targets = [target.value(values) for target in self.targets]
        return np.array([*(values[name] for name in self.study.estimate), *targets])


def _variances(at: Evaluation, gradients: Floats) -> Floats:
    spectrum = Spectrum.of(at.information)
    variances = ((gradients @ spectrum.root) ** 2).sum(axis=1)
    return np.where(spectrum.estimable(gradients.T), variances, np.inf)


_SHOWN = {
    PEARSON: "overdispersion",
    OBSERVATION: "overdispersion",
    VISIT: "differences between visits",
    SITE: "differences between sites",
    DATE: "differences between dates",
}
_SOURCES = (OBSERVATION, VISIT, SITE, DATE)
# However much of its variance an observation shares with others, it keeps this share to itself.
_LEAST_OWN = 0.02


@dataclass(frozen=True, eq=False)
class Promise:
    """What designs among a study's candidates would achieve, given their `information` at `draws`.

    Variances are averaged over the draws. Where an earlier fit or a pilot has shown more variance
    than the model has, they are those of the sandwich M⁻¹ V M⁻¹, with V the variance of the score.
    So they are where the fit will weigh the candidates by their `shares`.
    """

    study: BaseStudy
    run: Run
    information: Information
    draws: Sequence[Values]
    shares: Floats | None = None
    _corrected: dict[bytes, Floats] = field(default_factory=dict, init=False)
    _predictions: dict[object, tuple[float, float]] = field(default_factory=dict, init=False)

    def to_state(self, local: Information) -> "Promise":
        """The promise that a plan states, given the `local` information at the best guess."""
        draws = promised_draws(self.study)
        is_same = draws is self.study.draws or not self.study.draws
        return self if is_same else Promise(self.study, self.run, local, draws, self.shares)

    def covariance(self, indices: ArrayLike, gradients: Floats | None = None) -> Floats:
        """That of the estimates, or of the quantities with these `gradients`, (draws, count, p).

        One that the design cannot estimate under some draw has NaN.
        """
        centred, basis = well_conditioned(self.information)
        targets = basis.mT if gradients is None else basis.mT @ gradients.mT
        totals = centred.total(indices)
        noise = totals
        if self.shares is not None:
            own, shares = centred.matrices[:, np.asarray(indices)], self.shares[np.asarray(indices)]
            totals, noise = (totals + np.einsum("c,dcij->dij", shares**k - 1, own) for k in (1, 2))
        if self.study.extra_variances:
            totals = self._discounted(totals, noise, basis, np.asarray(indices))
        elif self.shares is not None:
            root = totals @ Spectrum.of(noise).root
            totals = root @ root.mT
        spectrum = Spectrum.of(totals)
        lost = ~spectrum.estimable(targets).all(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            root = targets.mT @ spectrum.root
            matrix = (root @ root.mT).mean(axis=0)
        matrix[lost] = matrix[:, lost] = np.nan
        return np.where(np.isfinite(matrix), matrix, np.nan)

    def errors(self, indices: ArrayLike) -> dict[str, float]:
        """The standard error of each parameter; infinite for one that cannot be estimated."""
        errors = np.sqrt(np.nan_to_num(self.covariance(indices).diagonal(), nan=np.inf))
        return dict(zip(self.study.estimate, errors.tolist(), strict=True))

    def corrections(self, indices: Indices) -> Floats:
        """What a small survey adds to the variance of each parameter, and then of any target.

        With earlier surveys the estimates rest on those too, so large-sample theory stands.
        """
        study = self.study
        targets, gradients = self._quantities
        if study.known is not None or study.settings.earlier or not has_independent_means(study):
            return np.zeros(gradients.shape[1])
        key = np.sort(indices).tobytes()
        if key not in self._corrected:
            parts = self._visits(indices), self.draws, gradients, [*targets.values()]
            survey = SmallSurvey(study, *parts)
            self._corrected[key] = survey.corrections(self.run)
        return self._corrected[key]

    def kept_errors(self, indices: Indices) -> Floats:
        """The standard errors whose 95 % margins hold: of each parameter, then of any target."""
        return np.sqrt(self._variances(indices) + self.corrections(indices))

    def _variances(self, indices: Indices) -> Floats:
        """Those of large samples: of each parameter, and then of any target."""
        targets, gradients = self._quantities
        variances = self.covariance(indices, gradients).diagonal().copy()
        for place, target in enumerate(targets.values(), len(self.study.estimate)):
            if target.feels_effects(self.study):
                variances[place] = self._predicted(target, indices)[1]
        return variances

    def _predicted(self, target: Target, indices: Indices) -> tuple[float, float]:
        key = target, np.sort(indices).tobytes()
        if key not in self._predictions:
            parts = self._visits(indices), self.covariance(indices)
            self._predictions[key] = target.with_effects(self.study, *parts)
        return self._predictions[key]

    def _visits(self, indices: Indices) -> Visits:
        visits = self.study.visits
        copies = np.bincount(indices, minlength=len(visits.sites))[visits.site]
        return visits.take(np.arange(len(copies)).repeat(copies))

    def _named(self, errors: Floats) -> dict[str, float]:
        names = [*self.study.estimate, *self._quantities[0]]
        return dict(
            zip(names, np.nan_to_num(errors, nan=np.inf, posinf=np.inf).tolist(), strict=True)
        )

    def every_error(self, indices: Indices) -> dict[str, float]:
        """As `errors`, and then those of the targets."""
        return self._named(np.sqrt(self._variances(indices)))

    def lack(self, indices: Indices) -> str:
        """The study's wanted `standard_errors` that a design misses, in words; empty if none."""
        wanted = self.study.settings.standard_errors
        missed = missed_errors(self.every_error(indices), wanted)
        return missed or missed_errors(self._named(self.kept_errors(indices)), wanted)

    def fewest(self, aim: Criterion | Objective, constraints: Constraints) -> Design:
        """The smallest best design for an `aim` that lacks nothing."""
        settings = self.study.settings
        targets, gradients = self._quantities
        of_targets = dict(zip(targets, gradients.swapaxes(0, 1)[-len(targets) :], strict=False))
        # Effects that the sites see can make a total surer than the parameters are.
        unbounded = {name for name, target in targets.items() if target.feels_effects(self.study)}
        if wanted := {k: v for k, v in settings.standard_errors.items() if k not in unbounded}:
            require_reachable(self.information, wanted, aim, constraints, of_targets)

        def progress(design: Design) -> float:
            errors = self.every_error(design.indices)
            return min(most / errors[name] for name, most in settings.standard_errors.items()) ** 2

        options = {"constraints": constraints, "seed": settings.seed, "progress": progress}
        try:
            return smallest_design(self.information, aim, lambda d: self.lack(d.indices), **options)
        except InfeasibleError as error:
            raise InfeasibleError(". ".join([str(error), *_allowed_for(self.study)])) from None

    def stated_in(self, plan: Plan, indices: Indices) -> Plan:
        """The `plan` of a design, with the margins that hold and its target's precision."""
        study = self.study
        plan = replace(plan, averaged=promised_draws(study) is study.draws)
        if not has_independent_means(study):
            return plan
        errors = self.kept_errors(indices).tolist()
        changed = zip(study.estimate, errors, self.corrections(indices), strict=False)
        small = {name: error for name, error, correction in changed if correction}
        statements = [*plan.statements, *_allowed_for(study)]
        plan = replace(plan, small_sample_errors=small, statements=statements)
        stated = []
        for place, (name, target) in enumerate(self._quantities[0].items(), len(study.estimate)):
            is_felt = target.feels_effects(study)
            value = self._predicted(target, indices)[0] if is_felt else target.value(study.values)
            when = moment(target.time, study.calendar, study.document.label("time.unit"))
            time = " ".join(when) if target.totals and (study.calendar or target.time) else ""
            stated.append(Promised(name, value, errors[place], target.words, time))
        if not stated:
            return plan
        gradient = self._quantities[1][:, len(study.estimate)].mean(axis=0)
        return plan.with_parts(TargetPrecision(stated, gradient, plan.covariance))

    @cached_property
    def _quantities(self) -> tuple[dict[str, Target], Floats]:
        """The targets by name, and under each draw the gradients of the parameters and of those."""
        study = self.study
        each = np.tile(np.eye(len(study.estimate)), (len(self.draws), 1, 1))
        targets = targets_of(study)
        run = self.run._replace(cache=True)
        further = [t.gradients(study, self.draws, run)[:, None] for t in targets.values()]
        return targets, np.concatenate([each, *further], axis=1)

    def _discounted(self, totals: Floats, noise: Floats, basis: Floats, indices: Indices) -> Floats:
        """The `totals` with Godambe's information M V⁻¹ M in place of the surveys' own M."""
        study = self.study
        known = 0.0 if study.known is None else basis.mT @ study.known @ basis
        copies = np.ones(len(self._groups[SITE]))
        counts = np.bincount(indices, minlength=len(study.candidates))
        copies[: len(study.visits)] = counts[study.visits.site]
        used = np.flatnonzero(copies)
        copies = copies[used, None]
        scores, levels, variances = (each[:, used] for each in self._exposure)
        scores = scores @ basis
        if self.shares is not None:
            weights = np.ones(len(self._groups[SITE]))
            weights[: len(study.visits)] = self.shares[study.visits.site]
            scores = scores * weights[used, None]
        own = (variances[..., 0] * levels**2).clip(_LEAST_OWN - 1)
        excess = scores.mT @ (copies * own[..., None] * scores)
        for k, source in enumerate(_SOURCES[1:], 1):
            pulls = copies * scores * (levels * np.sqrt(variances[..., k].clip(0)))[..., None]
            groups = np.unique(self._groups[source][used], return_inverse=True)[1]
            members = membership(groups, groups.max() + 1)
            summed = np.array([members @ each for each in pulls])
            excess += summed.mT @ summed
        surveyed = totals - known
        if study.inference is not None:
            # Shared effects leave less information than the scores have, and dilute the excess too.
            plain = Spectrum.of(scores.mT @ (copies * scores)).root
            excess = surveyed @ plain @ (plain.mT @ excess @ plain) @ plain.mT @ surveyed
        ratio = 1 + sum(e.variance for e in study.extra_variances if e.source == PEARSON)
        root = surveyed @ Spectrum.of(ratio * (noise - known) + excess).root
        return known + root @ root.mT

    @cached_property
    def _parts(self) -> list[Visits]:
        return [self.study.visits, *earlier_visits(self.study)]

    @cached_property
    def _groups(self) -> dict[str, Indices]:
        """For each source, the number of the effect that each visit feels, earlier ones last."""
        places = np.concatenate([part.sites.xy[part.site] @ [1, 1j] for part in self._parts])
        times = np.concatenate([part.start + 1j * part.end for part in self._parts])
        site, date = (np.unique(each, return_inverse=True)[1] for each in (places, times))
        return {SITE: site, DATE: date, VISIT: site * (date.max() + 1) + date}

    @cached_property
    def _exposure(self) -> tuple[Floats, ...]:
        """By draw and visit: the scores, the response to an effect, and each source's variance."""
        study = self.study
        run = self.run._replace(cache=True)  # the information has just solved these draws
        found = []
        for visits in self._parts:
            families = study.model.families(visits)
            variances = np.zeros((len(visits), len(_SOURCES)))
            for family, rows in families:
                for each in study.extra_variances:
                    if each.family == family.name and each.source in _SOURCES:
                        variances[rows, _SOURCES.index(each.source)] = each.variance
            drawn = []
            solved = factors_of(study, run, self.draws, visits)
            for values, factors in zip(self.draws, solved, strict=True):
                exposure = Exposure.of(study.model, visits, factors, values)
                levels = exposure.modes[:, 0].copy()
                slopes = link_slopes(
                    study.model, visits, multiplied(factors, families).mean, values
                )
                for family, rows in families:
                    if np.isinf(family.limits).all():  # a measurement's effects are in its units
                        levels[rows] /= slopes[rows]
                drawn.append((exposure.jacobian, levels, variances))
            found.append([np.array(each) for each in zip(*drawn, strict=True)])
        return tuple(np.concatenate(each, axis=1) for each in zip(*found, strict=True))


def _allowed_for(study: BaseStudy) -> list[str]:
    shown = [_SHOWN[each.source] for each in study.extra_variances if each.variance > 0]
    text = f"The precision allows for the {joined([*dict.fromkeys(shown)])} in the earlier data."
    return [text] * bool(shown)


# A normal prior's range is its central 95 %, which reaches so many standard deviations each way.
_REACH = 1.96


def warn_if_weak(study: BaseStudy, covariance: Floats | None) -> None:
    """Name each parameter of interest whose standard error is wider than its prior's range."""
    if covariance is None:
        return
    wanted = study.interest
    weak = []
    for name, error in zip(study.estimate, np.sqrt(covariance.diagonal()), strict=True):
        prior = study.parameters[name]
        if name in wanted and isinstance(prior, Parameter) and error > (width := _width(prior)):
            weak.append(f"{name} ({error:.2g} against {width:.2g})")
    if weak:
        warn(
            f"the standard error is wider than the prior's whole range for {listed(weak, 8)}, so "
            "this survey teaches little there. Survey more, or treat such a parameter as known; if "
            "you are less sure than the range says, widen it.",
            Cause.WEAK_SURVEY,
        )


def _width(prior: Parameter) -> float:
    low = prior.min
    high = prior.max
    if prior.sd:
        steps = _REACH * prior.sd * np.array([-1, 1])
        ends = prior.value * np.exp(steps) if prior.prior == "log-normal" else prior.value + steps
        low, high = ends.clip(low, high)
    return float(high - low)
