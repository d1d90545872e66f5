"""The precision that a design promises: over what is unknown, and with the variance seen so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ....models.fitting.result import DATE, OBSERVATION, SITE, VISIT
from ....models.interface import Values, Visits
from ....models.seasons import multiplied
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InfeasibleError
from ....solvers.spectrum import Spectrum
from ...criteria.criterion import Criterion
from ...criteria.objective import Objective
from ...criteria.robust.exposure import Exposure, link_slopes, membership
from ...information.matrices import Information, well_conditioned
from ...outputs.plan import Plan
from ...outputs.style import joined
from ...outputs.target import TargetPrecision
from ...search.constraints import Constraints
from ...search.optimize import Design
from ...search.sizes import missed_errors, require_reachable, smallest_design
from ..study_data import Run, StudyData
from .criterion import Target
from .draws import has_independent_means, promised_draws
from .predictions import earlier_visits, factors_of
from .prior import PEARSON
from .small_surveys import SmallSurvey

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
    """

    study: StudyData
    run: Run
    information: Information
    draws: Sequence[Values]
    _corrected: dict[bytes, Floats] = field(default_factory=dict, init=False)

    def to_state(self, local: Information) -> "Promise":
        """The promise that a plan states, given the `local` information at the best guess."""
        draws = promised_draws(self.study)
        is_same = draws is self.study.draws or not self.study.draws
        return self if is_same else Promise(self.study, self.run, local, draws)

    def covariance(self, indices: ArrayLike, gradients: Floats | None = None) -> Floats:
        """That of the estimates, or of the quantities with these `gradients`, (draws, count, p).

        One that the design cannot estimate under some draw has NaN.
        """
        centred, basis = well_conditioned(self.information)
        targets = basis.mT if gradients is None else basis.mT @ gradients.mT
        totals = centred.total(indices)
        if self.study.extra_variances:
            totals = self._discounted(totals, basis, np.asarray(indices))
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
        target, gradients = self._quantities
        if study.known is not None or study.settings.earlier or not has_independent_means(study):
            return np.zeros(gradients.shape[1])
        key = np.sort(indices).tobytes()
        if key not in self._corrected:
            copies = np.bincount(indices, minlength=len(study.candidates))[study.visits.site]
            visits = study.visits.take(np.arange(len(copies)).repeat(copies))
            survey = SmallSurvey(study, visits, self.draws, gradients, target)
            self._corrected[key] = survey.corrections(self.run)
        return self._corrected[key]

    def kept_errors(self, indices: Indices) -> Floats:
        """The standard errors whose 95 % margins hold: of each parameter, then of any target."""
        variances = self.covariance(indices, self._quantities[1]).diagonal()
        return np.sqrt(variances + self.corrections(indices))

    def lack(self, indices: Indices) -> str:
        """The study's wanted `standard_errors` that a design misses, in words; empty if none."""
        wanted = self.study.settings.standard_errors
        if missed := missed_errors(self.errors(indices), wanted):
            return missed
        kept = self.kept_errors(indices).tolist()
        return missed_errors(dict(zip(self.study.estimate, kept, strict=False)), wanted)

    def fewest(self, aim: Criterion | Objective, constraints: Constraints) -> Design:
        """The smallest best design for an `aim` that lacks nothing."""
        settings = self.study.settings
        require_reachable(self.information, settings.standard_errors, aim, constraints)

        def progress(design: Design) -> float:
            errors = self.errors(design.indices)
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
        if (target := self._quantities[0]) is None:
            return plan
        name = str(study.settings.target)
        value = target.value(study.values)
        return plan.with_parts(TargetPrecision(name=name, value=value, standard_error=errors[-1]))

    @cached_property
    def _quantities(self) -> tuple[Target | None, Floats]:
        """Any target, and under each draw the gradients of the parameters and of that."""
        study = self.study
        each = np.tile(np.eye(len(study.estimate)), (len(self.draws), 1, 1))
        if study.settings.criterion != "c" or not has_independent_means(study):
            return None, each
        target = Target.of(study)
        gradients = target.gradients(study, self.draws, self.run._replace(cache=True))
        return target, np.concatenate([each, gradients[:, None]], axis=1)

    def _discounted(self, totals: Floats, basis: Floats, indices: Indices) -> Floats:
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
        root = surveyed @ Spectrum.of(ratio * surveyed + excess).root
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


def _allowed_for(study: StudyData) -> list[str]:
    shown = [_SHOWN[each.source] for each in study.extra_variances if each.variance > 0]
    text = f"The precision allows for the {joined([*dict.fromkeys(shown)])} in the earlier data."
    return [text] * bool(shown)
