"""The likelihood of a survey's observations, with its exact gradient and information."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError, SolverError
from ..model import Model, Prediction, Visits, population_of
from ..observation.families import Binomial, Family, Values, further_matrices, started
from ..observation.repeat_visits import (
    RepeatFamily,
    factored,
    multiplied,
    repeated_rows,
    seasons_of,
)
from ..observation.sensitivities import without_round_off
from ..parameters import Parameters, estimated
from ..populations.terms import penalties

# A mean stays this far inside its limits. Nearer than that a solver gives it no correct digit, and
# one stray record would make every parameter value equally impossible.
FLOOR = 1e-13


class Evaluation(NamedTuple):
    """The likelihood at one set of values.

    `scores` holds each observation's share of the gradient of `log_likelihood`, `pulls` the
    derivative by its own `mean`, and `weights` its information about that mean. `information` is
    Fisher's, and `own` the part of its diagonal that parameters have as a family's dispersion.
    """

    log_likelihood: float
    scores: Floats
    information: Floats
    mean: Floats
    jacobian: Floats
    weights: Floats
    pulls: Floats
    own: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The probability of the `observed` value of each of the `visits`, under a `model`.

    Parameters
    ----------
    model, parameters
        What gives the means, and what is known or to be estimated.
    visits, observed, rows
        The visits that were made, the value of each, and its name in messages.
    shares
        How many times each visit counts, if not once: the weights of a probability sample.
    """

    model: Model
    parameters: Parameters
    visits: Visits
    observed: Floats
    rows: Sequence[str] = ()
    shares: Floats | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "observed", observed := np.asarray(self.observed, float))
        if observed.shape != (len(self.visits),) or not observed.size:
            raise InputError(
                f"expected a value for each of {len(self.visits)} visits; "
                f"found shape {observed.shape}"
            )
        families = self.model.families(self.visits)
        for family, rows in families:
            if len(wrong := rows[~family.possible(observed[rows])]):
                more = f" ({len(wrong) - 1} later rows too)" if len(wrong) > 1 else ""
                raise InputError(
                    f"{self.where(wrong[0])}: found the value {observed[wrong[0]]:.10g}; expected "
                    f"{family.expected}, for {family.name} observations{more}"
                )
        object.__setattr__(self, "parameters", started(self.parameters, families, observed))

    def where(self, row: int) -> str:
        """An observation's name in messages."""
        return self.rows[row] if self.rows else f"observation {row + 1}"

    def at(self, values: Values) -> Evaluation:
        """The likelihood at these values, differentiated by the parameters to estimate."""
        return evaluation(
            self.model, self.parameters, self.visits, values, self.observed, self.shares
        )


def evaluation(
    model: Model,
    parameters: Parameters,
    visits: Visits,
    values: Values,
    observed: Floats | None = None,
    shares: Floats | None = None,
) -> Evaluation:
    """Solve the model, and work out the likelihood.

    Parameters
    ----------
    model, parameters, visits
        The survey, and what is to be estimated from it.
    values
        Every parameter's value.
    observed
        A value for each visit. Without them, the log-likelihood and the scores are zero.
    shares
        As for `Likelihood`.

    Raises
    ------
    SolverError
        If the model has no solution at these values.
    """
    names = estimated(parameters)
    shares = np.ones(len(visits)) if shares is None else shares
    families = model.families(visits)
    if not len(repeated_rows(families)):
        prediction = without_round_off(model.predict(values, visits, names), parameters, values)
        found = evaluation_of(prediction, families, names, values, observed, shares=shares)
        return _penalised(found, parameters, values)
    factors = model.predict(values, factored(visits, families), names)
    factors = without_round_off(factors, parameters, values)
    found = _with_seasons(factors, visits, families, names, values, observed, shares)
    return _penalised(found, parameters, values)


def _penalised(found: Evaluation, parameters: Parameters, values: Values) -> Evaluation:
    """The likelihood with the penalty of any smooths, whose pull the observations share evenly."""
    if not (weights := penalties(parameters)).any():
        return found
    point = np.array([values[name] for name in estimated(parameters)])
    return found._replace(
        log_likelihood=found.log_likelihood - float(weights @ point**2) / 2,
        scores=found.scores - weights * point / len(found.scores),
        information=found.information + np.diag(weights),
    )


def _with_seasons(
    factors: Prediction,
    visits: Visits,
    families: Sequence[tuple[Family, Indices]],
    names: Sequence[str],
    values: Values,
    observed: Floats | None,
    shares: Floats,
) -> Evaluation:
    """The likelihood where repeat visits share a state. A season's score is on its first row."""
    prediction = multiplied(factors, families)
    alone = [pair for pair in families if not isinstance(pair[0], RepeatFamily)]
    others = evaluation_of(prediction, alone, names, values, observed, shares=shares)
    total = others.log_likelihood
    information = others.information
    for seasons in seasons_of(factors, visits, families):
        share = shares[first := seasons.rows[:, 0]]
        information = information + np.tensordot(share, seasons.information(summed=True), 1)
        if observed is not None:
            logs, scores = seasons.likelihood(observed)
            others.scores[first] = share[:, None] * scores
            total += float((share * logs).sum())
    margins = [(getattr(family, "marginal", family), rows) for family, rows in families]
    each = evaluation_of(prediction, margins, names, values, observed, shares=shares)
    return each._replace(log_likelihood=total, scores=others.scores, information=information)


def evaluation_of(
    prediction: Prediction,
    families: Sequence[tuple[Family, Indices]],
    names: Sequence[str],
    values: Values,
    observed: Floats | None = None,
    own: Floats | None = None,
    shares: Floats | None = None,
) -> Evaluation:
    """The likelihood of means that are known already.

    Parameters
    ----------
    prediction, families
        The means with their Jacobian, and each family with the rows that follow it.
    names
        The parameters to estimate.
    values, observed, shares
        As for `evaluation`.
    own
        The information about each parameter as a family's dispersion, if it need not be renewed.

    Raises
    ------
    SolverError
        If a mean or a dispersion is impossible.
    """
    mean = prediction.mean.copy()
    jacobian = prediction.jacobian
    weights = np.zeros(len(mean))
    pulls = np.zeros(len(mean))
    scores = np.zeros_like(jacobian)
    total = 0.0
    renewed = np.zeros(len(names))
    further = np.zeros((len(names), len(names)))
    for family, rows in families:
        if isinstance(family, RepeatFamily):
            raise InputError(f"{family.name} observations are not independent given their means")
        low, high = family.limits
        part = mean[rows]
        if ((part < low) | (part > high)).any():
            raise SolverError(f"a {family.name} mean is outside {low:g} to {high:g}")
        inside = (part > low + FLOOR) & (part < high - FLOOR)
        mean[rows] = part = part.clip(low + FLOOR, high - FLOOR)
        share = np.ones(len(rows)) if shares is None else shares[rows]
        weights[rows] = family.weight(part, values) * inside * share
        k = names.index(str(family.dispersion)) if family.dispersion in names else None
        if k is not None and own is None:
            renewed[k] += (share * family.dispersion_weight(part, values)).sum()
        slopes = jacobian[rows] * inside[:, None]
        if (matrices := further_matrices(family, part, slopes, values, names)) is not None:
            further += np.tensordot(share, matrices, 1)
        if observed is None:
            continue
        seen = observed[rows]
        total += (share * family.log_likelihood(seen, part, values)).sum()
        pulls[rows] = family.score(seen, part, values) * inside * share
        if k is not None:
            scores[rows, k] = share * family.dispersion_score(seen, part, values)
        for name, score in family.further_scores(seen, part, values).items():
            if name in names:
                scores[rows, names.index(name)] += share * score
    own = renewed if own is None else own
    scores += jacobian * pulls[:, None]
    information = jacobian.T @ (weights[:, None] * jacobian) + np.diag(own) + further
    return Evaluation(float(total), scores, information, mean, jacobian, weights, pulls, own)


# The solver's error may move an estimate by at most this many standard errors.
ALLOWED = 0.02


def tolerance_of(model: Any) -> float:
    """The relative error of the model's means; 0 for a model that states none."""
    return getattr(getattr(model, "population", model), "tolerance", 0.0)


def with_tolerance(model: Any, tolerance: float) -> Model:
    """The same model solved to another tolerance, if it has one."""
    if tolerance_of(model) in (0, tolerance):
        return model
    if population_of(model):
        return replace(model, population=replace(model.population, tolerance=tolerance))
    return replace(model, tolerance=tolerance)


def roughened(model: Model, tolerance: float = 1e-3) -> Model:
    """The model solved no more finely than this; by default, enough to compare two designs."""
    return with_tolerance(model, max(tolerance_of(model), tolerance))


def signal_to_noise(model: Model, visits: Visits, means: Floats, values: Values) -> float:
    """How many standard errors a relative change of 1 in all the `means` would amount to."""
    total = 0.0
    for family, rows in model.families(visits):
        part = means[rows]
        if not family.is_count:
            total += (part**2 * family.weight(part, values)).sum()
        else:
            total += family.trials * len(part) if isinstance(family, Binomial) else part.sum()
    return float(np.sqrt(max(total, 1.0)))


def sharpened(model: Model, signal: float) -> Model:
    """The model, solved more finely if the data are too precise for its own tolerance."""
    needed = max(2.0 ** np.floor(np.log2(ALLOWED / signal)), 1e-10)
    return with_tolerance(model, float(min(tolerance_of(model), needed)))


def values_and_rows(data: Any) -> tuple[Floats, Sequence[str]]:
    """The values in an array or in `Observations`, and any names of their rows for messages."""
    return getattr(data, "values", data), getattr(data, "rows", ())
