"""A plan's margins by simulation, where a survey is too small for large-sample theory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ....models.fitting.inference import Independent
from ....models.fitting.likelihood import Evaluation, Likelihood, evaluation
from ....models.fitting.search import Search, guide_at
from ....models.fitting.surface import Surface
from ....models.interface import Values, Visits
from ....models.sensitivities import cache_key
from ....models.survey import SurveyModel
from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError
from ....solvers.runtime.storage import Arrays, cached
from ....solvers.runtime.work import limited_work
from ....solvers.spectrum import Spectrum
from ..settings.fits import FitTable
from ..study_data import Run, StudyData, settings_of
from .criterion import Target
from .prior import centred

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
# A margin that is this many times theory's comes from fits that ran away, and promises nothing.
_RUNAWAY = 10


@dataclass(frozen=True, eq=False)
class SmallSurvey:
    """Some planned `visits`, as a fit of them alone would fare under each of the `draws`.

    The quantities are the parameters to estimate and then any `target`. Their `gradients` have the
    shape (draws, quantities, parameters).
    """

    study: StudyData
    visits: Visits
    draws: Sequence[Values]
    gradients: Floats
    target: Target | None

    def corrections(self, run: Run) -> Floats:
        """What to add to each large-sample variance for its 95 % margin to hold.

        That is 0 where theory holds, and infinite where no margin can be promised.
        """
        study = self.study
        bounds = settings_of(study, FitTable, "fit").bounds
        inference = Independent(study.model, study.parameters, bounds, guided=False)
        asked = inference, self.draws, self.gradients, study.settings.target, study.settings.seed
        key = cache_key(("small survey", *asked), self.visits)

        def measure() -> Arrays:
            return {"corrections": self._corrections(inference)}

        return (cached(key, measure, refresh=not run.cache) if key else measure())["corrections"]

    def _corrections(self, inference: Independent) -> Floats:
        model = self.study.model
        with limited_work() as work:
            first = self._at(self.draws[0])
        cells = model.population.landscape.grid.size if isinstance(model, SurveyModel) else 1
        is_cheap = work.done * cells * (1 + len(self.study.estimate)) <= _MOST_WORK
        # A dear model is tried under one draw alone.
        solved = [first, *(map(self._at, self.draws[1:]) if is_cheap else ())]
        each = np.array([_variances(at, g) for at, g in zip(solved, self.gradients, strict=False)])
        variances = each.mean(axis=0)
        usable = np.isfinite(variances) & (variances > 0)
        corrections = np.zeros(len(variances))
        if not usable.any():
            return corrections
        typical = int(np.argsort(np.log(each[:, usable]).sum(axis=1))[len(each) // 2])
        held = self._held(typical, solved[typical])[usable]
        if not is_cheap:
            corrections[usable] = np.where(held < _LEAST_HELD, np.inf, 0)
            return corrections
        counted = np.median([self._counted(at) for at in solved])
        if counted >= _FEW_COUNTED and _HOLDS[0] <= held.min() and held.max() <= _HOLDS[1]:
            return corrections
        errors = self._simulated_errors(inference)[:, usable]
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

    def _held(self, draw: int, at: Evaluation) -> Floats:
        """The share of surveys in which each margin seems to hold, under one `draw`.

        An estimate is nearly normal on the scale that makes its standard error constant. The
        distance to each end of the margin on that scale comes from the information at that end.
        """
        names = self.study.estimate
        values = self.draws[draw]
        centre = np.array([values[name] for name in names])
        root = Spectrum.of(at.information).root
        gradients = self.gradients[draw]
        held = np.full(len(gradients), 0.95)
        for k, variance in enumerate(_variances(at, gradients)):
            gradient = gradients[k]
            if not (_SMALL_ERROR * gradient @ centre) ** 2 < variance < np.inf:
                continue
            step = _Z95 * root @ (root.T @ gradient) / np.sqrt(variance)
            for end in centre - step, centre + step:
                try:
                    there = self._at({**values, **dict(zip(names, end.tolist(), strict=True))})
                    ratio = np.sqrt(variance / _variances(there, gradient[None])[0])
                except InputError:
                    ratio = np.inf  # no estimate lies where the model is not defined
                held[k] += 0.025 - special.ndtr(-_Z95 * (1 + ratio) / 2)
        return held

    def _simulated_errors(self, inference: Independent) -> Floats:
        """How far each estimate is from the truth in each survey; infinite if there is none."""
        study = self.study
        each = np.eye(len(study.estimate))
        errors = []
        for draw, truth in enumerate(self.draws):
            repetition = inference.repetition(truth, self.visits)
            generator = np.random.default_rng([study.settings.seed, draw])
            surveys = [
                repetition.simulate(generator) for _ in range(_SURVEYS // len(self.draws) + 1)
            ]
            parameters = centred(study.parameters, truth)
            likelihood = Likelihood(study.model, parameters, self.visits, surveys[0])
            surface = Surface.of(likelihood, inference.bounds)
            start = surface.guess.clip(surface.lower, surface.upper)
            guide = guide_at(surface, start)
            wanted = self._quantities(truth)
            usual = _variances(self._at(truth), each)
            for observed in surveys:
                try:
                    search = Search(surface.of_data(observed), guide)
                    summit, there = search.descend(start, _NEAR_SUMMIT)
                    error = abs(self._quantities(surface.values(summit.point)) - wanted)
                    # An estimate that runs away stops anywhere, but has all but no information.
                    is_lost = _variances(there, each) > _RUNAWAY**2 * usual
                    is_lost &= np.isinf(surface.upper - surface.lower) & (
                        summit.point > surface.lower
                    )
                    error[: len(each)][is_lost] = np.inf
                    errors.append(error)
                except (InputError, np.linalg.LinAlgError):
                    errors.append(np.full(len(wanted), np.inf))
        return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)

    def _quantities(self, values: Values) -> Floats:
        target = [] if self.target is None else [self.target.value(values)]
        return np.array([*(values[name] for name in self.study.estimate), *target])


def _variances(at: Evaluation, gradients: Floats) -> Floats:
    spectrum = Spectrum.of(at.information)
    variances = ((gradients @ spectrum.root) ** 2).sum(axis=1)
    return np.where(spectrum.estimable(gradients.T), variances, np.inf)
