"""The quantities that a design may be for, beyond the parameters: totals, and formulas of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....models.fitting.kriging import unseen
from ....models.fitting.result import Fit, FittedEffects
from ....models.fitting.totals import Census
from ....models.model import Visits
from ....models.observation.families import Values
from ....models.observation.links import Linked
from ....models.observation.random_effects import RandomEffects, Sharing
from ....models.observation.survey import SurveyModel
from ....models.populations.finite_volumes import state_names
from ....solvers.formulas.expression import Node, derivative, evaluate, substitute
from ....solvers.formulas.parser import parse
from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError, did_you_mean, warn
from ...studyfile.schema import FitTable, model_time
from ..common.abundance import density_of, derived_formulas, require_coverage, state_density
from ..common.draws import predictions
from ..study import BaseStudy, Run, effects_of, settings_of

ABUNDANCE = "abundance"


def states_of(study: BaseStudy) -> tuple[str, ...]:
    """The names of the population's states; none for a model that has no population."""
    return state_names(study.model.population) if isinstance(study.model, SurveyModel) else ()


def forecast_time(study: BaseStudy) -> float:
    """The time that a design predicts for: by default that of the last visit."""
    time = study.settings.forecast_time
    return float(study.visits.end.max()) if time is None else model_time(time, study.calendar)


def warn_if_summed(study: BaseStudy) -> None:
    """Say so where a design adds several states together without being asked to."""
    if len(states := states_of(study)) > 1 and study.settings.forecast_of is None:
        warn(f"the design is for {' + '.join(states)}; choose another formula with `forecast_of`")


def main_target(study: BaseStudy) -> str | None:
    """The `target`, or else the one thing that `standard_errors` names, if that is no parameter."""
    settings = study.settings
    if settings.target is not None or len(settings.standard_errors) != 1:
        return settings.target
    (name,) = settings.standard_errors
    return None if name in study.parameters else name


def targets_of(study: BaseStudy) -> dict[str, "Target"]:
    """The `target`, and then what `standard_errors` names besides parameters."""
    targets = {}
    if (formula := study.settings.target) is not None:
        with study.document.at("design.target"):
            targets[formula] = Target.of(study, formula)
    derived = settings_of(study, FitTable, "fit").derived
    names = {ABUNDANCE, *derived, *states_of(study), *targets} - {"u"}
    for name in study.settings.standard_errors:
        with study.document.at("design.standard_errors"):
            if name in study.parameters or name in targets:
                continue
            if name not in names:
                hint = did_you_mean(name, [*study.estimate, *sorted(names)])
                raise InputError(f"no parameter is called {name!r}, nor any derived quantity{hint}")
            targets[name] = Target.of(study, name)
    return targets


@dataclass(frozen=True, eq=False)
class Target:
    """A `formula` of the parameters and of some `totals` at a `time`, with its name in `words`."""

    formula: Node
    totals: Mapping[str, Census]
    time: float
    words: str

    @classmethod
    def of(cls, study: BaseStudy, text: str) -> "Target":
        """That of a formula, which may name `abundance`, the states and derived quantities."""
        derived = {k: parse(v) for k, v in derived_formulas(study, parse(text).names).items()}
        states = [state for state in states_of(study) if state != "u"]
        formula = parse(text, {*study.parameters, *derived, *states, ABUNDANCE})
        formula = substitute(formula, derived)
        totals = {}
        words = text
        for name in sorted(formula.names - study.parameters.keys()):
            if name in states and isinstance(study.model, SurveyModel):
                density = state_density(study, study.model, name, None)
            else:
                warn_if_summed(study)
                density = density_of(study)
            totals[name], measure, _ = require_coverage(study, density)
            words = f"the {measure.words}" if text.strip() == ABUNDANCE else words
        return cls(formula, totals, forecast_time(study) if totals else 0.0, words)

    def value(self, values: Values) -> float:
        """The target at these `values` of the parameters."""
        totals = {
            name: census.predict(values, census.at(self.time)).mean[0]
            for name, census in self.totals.items()
        }
        return float(evaluate([self.formula], {**values, **totals})[0])

    def gradients(self, study: BaseStudy, draws: Sequence[Values], run: Run) -> Floats:
        """Its derivatives by the study's parameters to estimate, a row for each of the `draws`."""
        solved = {
            name: list(predictions(study, run, draws, census.at(self.time), census))
            for name, census in self.totals.items()
        }
        gradients = []
        for number, draw in enumerate(draws):
            known = {**draw, **{name: each[number].mean[0] for name, each in solved.items()}}
            slopes = {name: each[number].jacobian[0] for name, each in solved.items()}
            gradients.append(self._chained(known, study.estimate, slopes))
        return np.array(gradients)

    def _chained(self, known: Values, names: Sequence[str], slopes: Mapping[str, Floats]) -> Floats:
        """The derivatives by these `names`, given the `slopes` of each total."""
        direct = np.array(
            evaluate([derivative(self.formula, name) for name in names], known), float
        )
        return direct + sum(self._gain(name, known) * each for name, each in slopes.items())

    def _gain(self, name: str, known: Values) -> float:
        return float(evaluate([derivative(self.formula, name)], known)[0])

    def feels_effects(self, study: BaseStudy) -> bool:
        """Whether it holds a total that is to be predicted along with the study's effects."""
        return effects_of(study) is not None and any(c.family for c in self.totals.values())

    def with_effects(
        self, study: BaseStudy, visits: Visits, covariance: Floats
    ) -> tuple[float, float]:
        """Its value at the best guess, and the variance of its prediction from these `visits`.

        The effects that they see make up for part of the error in estimates of this `covariance`,
        and those that they miss add to it.
        """
        effects = effects_of(study)
        assert effects is not None, "the target feels effects"
        values = study.values
        planned = _planned(effects, study, visits)
        estimates = {name: values[name] for name in study.estimate}
        fit = Fit(estimates=estimates, known=values, covariance=covariance, effects=planned)
        before = replace(fit, effects=unseen(effects, visits, len(estimates)))
        starts = study.visits.start[study.visits.end == self.time]
        span = np.array([[starts[0] if len(starts) else self.time, self.time]])
        known = dict(values)
        slopes = {}
        spreads = {}
        for name, census in self.totals.items():
            known[name] = float(census.totals(before, span).values[0])
            after = census.totals(fit, span)
            # Data that happen to equal their means lower a total a little, and its error with it.
            scale = 1.0 if after.signed else known[name] / after.values[0]
            slopes[name] = scale * after.gradients[0]
            spreads[name] = scale * np.sqrt(0 if after.shared is None else after.shared[0, 0])
        inherited = fit.variance_of(self._chained(known, study.estimate, slopes))
        own = sum(self._gain(name, known) * each for name, each in spreads.items()) ** 2
        return float(evaluate([self.formula], known)[0]), float(inherited + own)


def _planned(effects: RandomEffects, study: BaseStudy, visits: Visits) -> FittedEffects:
    """What these `visits` are expected to tell of the `effects`, at the best guess."""
    values = study.values
    linked = Linked(study.model.families(visits), values, effects.field is not None)
    plain = linked.linearised(study.model.predict(values, visits, study.estimate))
    sharing = Sharing(effects, values, visits)
    offsets = linked.offsets(plain.mean, sharing.field_variances(sharing.covariance(values)[0]))
    weights = linked.weights(offsets.value)
    slopes = plain.jacobian * (offsets.by_plain * weights)[:, None]
    return FittedEffects(effects, visits, weights, np.zeros(len(visits)), slopes)
