"""The second model of a DT design, fitted to what the first one predicts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....models.model import Model, Prediction, Visits
from ....models.observation.families import Gaussian, Values
from ....models.observation.samplers import Observation
from ....models.observation.sensitivities import observation_weights, without_round_off
from ....models.observation.survey import SurveyModel
from ....models.parameters import Parameter
from ....models.populations.finite_volumes import state_names
from ....models.space.landscape import Landscape
from ....models.space.sites import Sites, plots, traps
from ....solvers.formulas.expression import Node, derivative, evaluate
from ....solvers.formulas.parser import parse
from ....solvers.grid import Floats
from ....solvers.optimiser import Local, minimise
from ....solvers.runtime.errors import Cause, InputError, warn
from ....solvers.runtime.parallel import run_each
from ...criteria.criterion import Criterion
from ...studyfile.schema import model_time
from ..common.draws import predictions
from ..common.information import by_candidate
from ..study import BaseStudy, Run

# As shares of the weighted sum of squared means: when a fit has ended, and the solver's own error.
_TOLERANCE = 1e-12
_NOISE = 1e-7


def discrimination(study: BaseStudy, draws: Sequence[Values], run: Run) -> dict[str, Floats]:
    """The `discrepancy`, `rival_jacobian` and `weights` that `Criterion` needs for DT.

    The rival is fitted by weighted least squares over all candidates; the criterion then refits it,
    linearised, to each design.
    """
    if study.rival is None:
        with study.document.at("design.criterion"):
            raise InputError("DT tells two models apart, so it needs a [rival] table")
    rival = study.rival()
    visits = study.visits
    names = rival.estimate
    free = [given for given in rival.parameters.values() if isinstance(given, Parameter)]
    start, lower, upper = np.array([(p.value, p.min, p.max) for p in free]).reshape(-1, 3).T

    def predict(point: Floats) -> Prediction:
        values = rival.values | dict(zip(names, point.tolist(), strict=True))
        return without_round_off(
            rival.model.predict(values, visits, names), rival.parameters, values
        )

    def compare(job: tuple[Values, Prediction]) -> list[Floats]:
        values, (truth, _) = job
        weights = observation_weights(study.model, visits, truth, values)

        def misfit(point: Floats) -> Local:
            mean, jacobian = predict(point)
            gap = mean - truth
            weighted = jacobian.T * weights
            return Local(float(weights @ gap**2) / 2, weighted @ gap, weighted @ jacobian)

        point = start
        if names:
            size = float(weights @ truth**2)
            best = minimise(
                misfit, start, lower, upper, tolerance=_TOLERANCE * size, noise=_NOISE * size
            )
            point = best.point
            if not best.converged:
                warn("the rival model's best fit was not found, so it may be told apart less well")
        mean, jacobian = predict(point)
        parts = truth - mean, jacobian if names else np.zeros((len(mean), 1)), weights
        return [by_candidate(part, visits.site, len(visits.sites)) for part in parts]

    jobs = list(zip(draws, predictions(study, run, draws, visits), strict=True))
    with study.document.at("rival"):
        gaps = list(run_each(compare, jobs, workers=run.workers, label="rival model"))
    keys = ("discrepancy", "rival_jacobian", "weights")
    return {key: np.array([parts[i] for parts in gaps]) for i, key in enumerate(keys)}


# The criteria that each optional key belongs to.
_KEYS = {
    "parameters": ("Ds", "A", "E"),
    "relative": ("A", "E"),
    "target": ("c",),
    "forecast_time": ("c", "I", "G"),
    "forecast_of": ("c", "I", "G"),
    "balance": ("DT",),
}
_EVEN_BALANCE = 0.5
# The cells that stand for the map. G keeps a Jacobian for each, where I needs only their sum.
_MOST_CELLS = {"I": 40_000, "G": 1_000}


def criterion_of(study: BaseStudy, run: Run) -> Criterion:
    """The study's criterion, with the gradients or predictions that it needs."""
    settings = study.settings
    name = study.settings.criterion
    draws = list(study.draws) or [study.values]
    for key, criteria in _KEYS.items():
        if key in settings.model_fields_set and name not in criteria:
            with study.document.at(f"design.{key}"):
                raise InputError(
                    f"this key is for the criterion {' or '.join(criteria)}, not {name}"
                )
    if study.rival is not None and name != "DT":
        warn(
            f"the [rival] table is for the criterion DT, so {name} does not use it",
            Cause.IGNORED_INPUT,
        )
    options: dict[str, Any] = {"maximin": settings.maximin, "parameters": settings.parameters}
    if settings.relative:
        options["scales"] = np.array([[abs(draw[key]) for key in study.estimate] for draw in draws])
    if name == "c":
        with study.document.at("design.target"):
            options["gradient"] = Target.of(study).gradients(study, draws, run)
    elif name in _MOST_CELLS:
        with study.document.at("design.criterion"):
            options["predictions"] = _lattice_jacobians(study, draws, run)
    elif name == "DT":
        options |= discrimination(study, draws, run)
        options["balance"] = _EVEN_BALANCE if settings.balance is None else settings.balance
    with study.document.at("design"):
        return Criterion(name, **options)


def _states(study: BaseStudy) -> tuple[str, ...]:
    return state_names(study.model.population) if isinstance(study.model, SurveyModel) else ()


def _forecast_formula(study: BaseStudy) -> str:
    """What is to be predicted: `forecast_of`, or else the sum of the states."""
    states = _states(study)
    if (formula := study.settings.forecast_of) is not None:
        with study.document.at("design.forecast_of"):
            parse(formula, {*states, *study.parameters})
        return formula
    if len(states) > 1:
        warn(f"the design is for {' + '.join(states)}; choose another formula with `forecast_of`")
    return " + ".join(states)


def _reading(study: BaseStudy, formula: str, sites: Sites) -> tuple[Model, Visits]:
    """A `formula` of the states at `sites`, at the forecast time: by default the last visit's."""
    model = study.model
    time = study.settings.forecast_time
    if not isinstance(model, SurveyModel):
        raise InputError("this kind of model has no population map to predict")
    time = study.visits.end.max() if time is None else model_time(time, study.calendar)
    visits = Visits(sites, np.arange(len(sites)), time, time)
    return replace(model, observation=Observation(Gaussian(), formula)), visits


def _landscape(study: BaseStudy) -> Landscape:
    if study.landscape is None:
        raise InputError("predictions need a landscape")
    return study.landscape


@dataclass(frozen=True, eq=False)
class Target:
    """The `formula` of the criterion c. Each of its `totals` is a model's reading of the map."""

    formula: Node
    totals: Mapping[str, tuple[Model, Visits]]

    @classmethod
    def of(cls, study: BaseStudy) -> "Target":
        """That of a study whose criterion is c."""
        if study.settings.target is None:
            raise InputError('the criterion c needs a target, such as "r - mu" or "abundance"')
        states = [state for state in _states(study) if state != "u"]
        formula = parse(study.settings.target, {*study.parameters, *states, "abundance"})
        names = sorted(formula.names - study.parameters.keys())
        if study.settings.forecast_of is not None and "abundance" not in names:
            raise InputError(
                "`forecast_of` says what `abundance` is, and the target does not use that"
            )
        totals = {}
        for name in names:
            west, south, east, north = _landscape(study).grid.bounds
            whole = plots([[(west, south), (east, south), (east, north), (west, north)]])
            summed = name if name in states else _forecast_formula(study)
            totals[name] = _reading(study, summed, whole)
        return cls(formula, totals)

    def value(self, values: Values) -> float:
        """The target at these `values` of the parameters."""
        totals = {k: model.predict(values, at).mean[0] for k, (model, at) in self.totals.items()}
        return float(evaluate([self.formula], {**values, **totals})[0])

    def gradients(self, study: BaseStudy, draws: Sequence[Values], run: Run) -> Floats:
        """Its derivatives by the study's parameters to estimate, a row for each of the `draws`."""
        slopes = [derivative(self.formula, name) for name in study.estimate]
        solved = {
            name: list(predictions(study, run, draws, visits, model))
            for name, (model, visits) in self.totals.items()
        }
        gradients = []
        for number, draw in enumerate(draws):
            known = {**draw, **{name: each[number].mean[0] for name, each in solved.items()}}
            gradient = np.array(evaluate(slopes, known), float)
            for name, each in solved.items():
                through = evaluate([derivative(self.formula, name)], known)[0]
                gradient += through * each[number].jacobian[0]
            gradients.append(gradient)
        return np.array(gradients)


def _lattice_jacobians(study: BaseStudy, draws: list[Values], run: Run) -> Floats:
    """The Jacobian of the density on an even lattice of cells."""
    landscape = _landscape(study)
    name = study.settings.criterion
    stride = int(np.ceil(np.sqrt(landscape.inside.sum() / _MOST_CELLS[name])))
    lattice = (slice(stride // 2, None, stride),) * 2
    xy = np.stack(landscape.grid.centres(), axis=-1)[lattice][landscape.inside[lattice]]
    model, visits = _reading(study, _forecast_formula(study), traps(xy))
    forecasts = predictions(study, run, draws, visits, model)
    jacobians = np.array([each.jacobian for each in forecasts])
    if name == "G":
        return jacobians
    # The mean variance depends on the points only through JᵀJ, so p rows can stand for them all.
    factors = np.asarray(np.linalg.qr(jacobians, mode="r"))
    return factors * np.sqrt(factors.shape[1] / len(xy))
