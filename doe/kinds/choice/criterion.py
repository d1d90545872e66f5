"""A study's criterion, with the gradients, predictions or rival model that it needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....models.model import Prediction, Visits
from ....models.observation.families import Values
from ....models.observation.sensitivities import observation_weights, without_round_off
from ....models.parameters import Parameter
from ....solvers.formulas.parser import parse
from ....solvers.grid import Floats
from ....solvers.optimiser import Local, minimise
from ....solvers.runtime.errors import Cause, InputError, warn
from ....solvers.runtime.parallel import run_each
from ...criteria.criterion import Criterion
from ..common.abundance import cell_centres, density_of, require_coverage, unmapped_names
from ..common.draws import predictions
from ..common.information import by_candidate
from ..study import BaseStudy, Run
from .targets import ABUNDANCE, forecast_time, main_target, targets_of, warn_if_summed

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
    name = settings.criterion
    target = main_target(study)
    if target is not None and "criterion" not in settings.model_fields_set:
        name = "c"
    draws = list(study.draws) or [study.values]
    targets = targets_of(study)
    is_summed = any(each.totals for each in targets.values())
    for key, criteria in _KEYS.items():
        is_used = name in criteria or (is_summed and key.startswith("forecast"))
        if key in settings.model_fields_set and not is_used:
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
            if target is None:
                raise InputError('the criterion c needs a target, such as "r - mu" or "abundance"')
            if settings.forecast_of is not None and ABUNDANCE not in parse(target).names:
                raise InputError(
                    "`forecast_of` says what `abundance` is, and the target does not use that"
                )
            options["gradient"] = targets[target].gradients(study, draws, run)
    elif name in _MOST_CELLS:
        with study.document.at("design.criterion"):
            options["predictions"] = _lattice_jacobians(study, name, draws, run)
    elif name == "DT":
        options |= discrimination(study, draws, run)
        options["balance"] = _EVEN_BALANCE if settings.balance is None else settings.balance
    with study.document.at("design"):
        return Criterion(name, **options)


def _lattice_jacobians(study: BaseStudy, name: str, draws: list[Values], run: Run) -> Floats:
    """For the criterion so named, the Jacobian of the density on an even lattice of its places."""
    if (density := density_of(study)) is None:
        raise InputError("this kind of model has no population map to predict")
    warn_if_summed(study)
    if (landscape := study.landscape) is not None and not unmapped_names(density):
        stride = int(np.ceil(np.sqrt(landscape.inside.sum() / _MOST_CELLS[name])))
        places = cell_centres(landscape, density.planned, stride)
    else:
        places = require_coverage(study, density).census.places
        places = places.take(np.arange(len(places))[:: -(-len(places) // _MOST_CELLS[name])])
    time = forecast_time(study)
    visits = Visits(places, np.arange(len(places)), time, time)
    forecasts = predictions(study, run, draws, visits, density.model)
    jacobians = np.array([each.jacobian for each in forecasts])
    if name == "G":
        return jacobians
    # The mean variance depends on the points only through JᵀJ, so p rows can stand for them all.
    factors = np.asarray(np.linalg.qr(jacobians, mode="r"))
    return factors * np.sqrt(factors.shape[1] / len(places))
