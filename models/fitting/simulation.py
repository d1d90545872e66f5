"""Simulating a survey and fitting it, once or many times."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import special

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import covariance_from
from ...solvers.runtime.errors import InputError, located
from ...solvers.runtime.parallel import run_resumable
from ...solvers.runtime.storage import Arrays, fingerprint
from ..model import Model, Visits
from ..observation.families import Family, Values
from ..observation.repeat_visits import Seasons, seasons_at
from ..observation.sensitivities import cache_key
from ..parameters import Parameters
from .bounds import Bounds
from .estimation import STARTS, maximise
from .likelihood import (
    Likelihood,
    evaluation,
    roughened,
    sharpened,
    signal_to_noise,
    values_and_rows,
)
from .result import Fit
from .search import guide_at
from .surface import Surface, Surrogate

# A replicate is solved this finely, unless its data need more. With less, some fits that would not
# converge pass for having done so.
REPLICATE_TOLERANCE = 2.5e-4


class Inference(Protocol):
    """A simulator with its estimator.

    Implement it as a frozen dataclass of plain data, so that it can be hashed for the cache and
    sent to workers. Its fits estimate the study's parameters, in their order. They give their
    doubts in `Fit.warnings`, since they run in threads.
    """

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Any:
        """Random data from the `visits`: usually an array with one value for each."""
        ...

    def fit(self, visits: Visits, data: Any, *, thorough: bool = True) -> Fit:
        """The estimates. One of many replicates is not `thorough`: one start, no diagnostics."""
        ...

    def covariance(self, values: Values, visits: Visits) -> Floats:
        """What theory promises for the estimates; NaN for a parameter that cannot be estimated."""
        ...


class Repetition(Protocol):
    """One survey at one truth, ready to be simulated and fitted many times."""

    def simulate(self, generator: np.random.Generator) -> Any:
        """Random data, as from `Inference.simulate`."""
        ...

    def fit(self, data: Any) -> Fit:
        """The estimates, as from `Inference.fit` when it is not thorough."""
        ...


@runtime_checkable
class Repeatable(Protocol):
    """An optional method of an `Inference`: to do once what all the replicates share."""

    def repetition(self, values: Values, visits: Visits) -> Repetition:
        """The `visits` at these true `values`."""
        ...


@runtime_checkable
class Calibrated(Protocol):
    """An `Inference` whose intervals vary in width so much that a promise of power must know it."""

    def critical_values(
        self, values: Values, visits: Visits, gradient: Floats, error: float
    ) -> Floats:
        """In many surveys, how many times its true `error` a quantity must be to count as found."""
        ...


@dataclass(frozen=True, eq=False)
class Independent:
    """The `Inference` for observations that are independent, given their means.

    Parameters
    ----------
    model, parameters
        What gives the means, and what is known or to be estimated.
    bounds, starts, profile, seed, workers
        As for `fit`.
    guided
        Whether a surrogate of the model may guide the search, which saves most of the solves.
    refused
        The tables that the study does not take, so that no warning advises them.
    """

    model: Model
    parameters: Parameters
    bounds: Bounds = None
    starts: int = STARTS
    profile: bool = True
    seed: int = 0
    workers: int | None = None
    guided: bool = True
    refused: tuple[str, ...] = ()

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Floats:
        return simulate(self.model, values, visits, generator)

    def fit(self, visits: Visits, data: Any, *, thorough: bool = True) -> Fit:
        """`data` is a value for each visit, or `Observations`, whose rows then name errors."""
        observed, rows = values_and_rows(data)
        return maximise(
            Likelihood(self.model, self.parameters, visits, observed, rows),
            self.bounds,
            starts=self.starts if thorough else 1,
            profile=self.profile,
            thorough=thorough,
            refused=self.refused,
            guide=self.guided,
            seed=self.seed,
            workers=self.workers,
        )

    def covariance(self, values: Values, visits: Visits) -> Floats:
        return covariance_from(evaluation(self.model, self.parameters, visits, values).information)

    def repetition(self, values: Values, visits: Visits) -> Repetition:
        """The `visits` at these true `values`, with their means and one guide for every fit."""
        truth = _Truth.of(self.model, values, visits)
        guide = None
        if self.guided:
            # Any data will do: they set only how finely the model is solved at first.
            typical = truth.draw(np.random.default_rng(0))
            model = roughened(self.model, REPLICATE_TOLERANCE)
            likelihood = Likelihood(model, self.parameters, visits, typical)
            surface = Surface.of(likelihood, self.bounds)
            guide = guide_at(surface, surface.guess.clip(surface.lower, surface.upper))
        return _Repeated(self, visits, truth, guide)


@dataclass(frozen=True, eq=False)
class _Truth:
    """All that a simulation needs of the model."""

    values: Values
    mean: Floats
    families: list[tuple[Family, Indices]]
    seasons: list[Seasons]

    @classmethod
    def of(cls, model: Model, values: Values, visits: Visits) -> "_Truth":
        mean = model.predict(values, visits).mean
        if (finer := sharpened(model, signal_to_noise(model, visits, mean, values))) is not model:
            mean = finer.predict(values, visits).mean
        return cls(values, mean, model.families(visits), list(seasons_at(finer, values, visits)))

    def draw(self, generator: np.random.Generator) -> Floats:
        observed = np.zeros(len(self.mean))
        for family, rows in self.families:
            observed[rows] = family.simulate(self.mean[rows], self.values, generator)
        for seasons in self.seasons:
            observed[seasons.rows[seasons.rows >= 0]] = seasons.simulate(generator)
        return observed


@dataclass(frozen=True, eq=False)
class _Repeated:
    """The `Repetition` of an `Independent`."""

    inference: Independent
    visits: Visits
    truth: _Truth
    guide: Surrogate | None

    def simulate(self, generator: np.random.Generator) -> Floats:
        return self.truth.draw(generator)

    def fit(self, data: Floats) -> Fit:
        inference = self.inference
        return maximise(
            Likelihood(inference.model, inference.parameters, self.visits, data),
            inference.bounds,
            profile=inference.profile,
            thorough=False,
            guide=self.guide or False,
            workers=inference.workers,
        )


def simulate(
    model: Model, values: Values, visits: Visits, seed: int | np.random.Generator = 0
) -> Floats:
    """One random observation for each of the `visits`; only repeat visits share anything."""
    return _Truth.of(model, values, visits).draw(np.random.default_rng(seed))


@dataclass(frozen=True, eq=False, kw_only=True)
class Power:
    """The chance of finding, at the 5 % level, that an effect of this `size` is not zero."""

    formula: str
    size: float
    promised: float
    found: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Replicates:
    """The fits of many simulated surveys, beside the `promise` of the Fisher information.

    A failed fit has NaN `estimates`. It is left out of `bias` and `spread`, and counts as a miss
    in `coverage` and `power`.

    Parameters
    ----------
    promise
        The true values, with the covariance that theory gives their estimates.
    estimates, standard_errors, covered
        Of shape (replicates, parameters); the last says whether the 95 % interval held the truth.
    failures
        Why fits failed, and how many for each reason.
    on_bound
        How many of the other fits ended on a bound.
    """

    promise: Fit
    estimates: Floats
    standard_errors: Floats
    covered: Flags
    failures: Mapping[str, int] = field(default_factory=dict)
    on_bound: int = 0
    power: Mapping[str, Power] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.estimates)

    def __repr__(self) -> str:
        return f"<{len(self)} replicates, {self.failed} failed>"

    def _named(self, numbers: Floats) -> dict[str, float]:
        return dict(zip(self.promise.estimates, numbers.tolist(), strict=True))

    @property
    def failed(self) -> int:
        """The number of fits that failed."""
        return sum(self.failures.values())

    @property
    def _errors(self) -> Floats:
        """Estimate less truth for the fits that worked; NaN if there are too few of them."""
        errors = self.estimates - np.array(list(self.promise.estimates.values()))
        errors = errors[np.isfinite(errors).all(axis=1)]
        return errors if len(errors) > 1 else np.full((2, errors.shape[1]), np.nan)

    @property
    def bias(self) -> dict[str, float]:
        """The mean estimate less the truth."""
        return self._named(self._errors.mean(axis=0))

    @property
    def spread(self) -> dict[str, float]:
        """The standard deviation of the estimates."""
        return self._named(self._errors.std(axis=0, ddof=1))

    @property
    def coverage(self) -> dict[str, float]:
        """The share of surveys whose 95 % interval held the truth."""
        return self._named(self.covered.mean(axis=0))

    @property
    def log_generalised_variance(self) -> float:
        """The log determinant of the covariance of the estimates, which D-optimality minimises."""
        errors = self._errors
        if len(errors) <= errors.shape[1] or np.isnan(errors).any():
            return np.nan
        return float(np.linalg.slogdet(np.atleast_2d(np.cov(errors.T)))[1])

    @property
    def _half_freedoms(self) -> Floats:
        """Half the degrees of freedom of each χ² in that determinant, by Wishart's law."""
        count, size = self._errors.shape
        return (count - 1 - np.arange(size)) / 2 if count > size else np.full(1, np.nan)

    @property
    def log_generalised_variance_bias(self) -> float:
        """The bias that so few fits give `log_generalised_variance`."""
        halves = self._half_freedoms
        return float((special.digamma(halves) - np.log(halves[0])).sum())

    @property
    def log_generalised_variance_error(self) -> float:
        """The standard error of `log_generalised_variance`."""
        return float(np.sqrt(special.polygamma(1, self._half_freedoms).sum()))

    @property
    def coverage_error(self) -> dict[str, float]:
        """The standard error of each `coverage`, which is not zero even if no interval missed."""
        share = (self.covered.sum(axis=0) + 2) / (len(self) + 4)
        return self._named(np.sqrt(share * (1 - share) / (len(self) + 4)))


# If so many of so many first fits fail, it is all but sure that over a fifth of all would.
_PLAINLY_FAILING = 8
_FIRST_FITS = 20


def replicate(
    inference: Inference,
    truth: Values,
    estimate: tuple[str, ...],
    visits: Visits,
    count: int = 200,
    *,
    effects: Mapping[str, str] | None = None,
    seed: int = 0,
    cache: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    may_give_up: bool = False,
) -> Replicates:
    """Simulate the `visits` `count` times at the `truth`, and fit the parameters in `estimate`.

    `effects` are named formulas of the parameters, each to be told from zero. Every replicate has
    its own stream of random numbers and is cached by itself, so the result is the same on any
    `workers` or Dask `scheduler`, and an interrupted run resumes. If it `may_give_up`, a survey
    whose first fits plainly fail gets no more.
    """
    if count < 2:
        raise InputError(f"expected 2 or more replicates; found {count}")
    effects = dict(effects or {})
    promise = Fit(
        estimates={name: truth[name] for name in estimate},
        known={name: value for name, value in truth.items() if name not in estimate},
        covariance=inference.covariance(truth, visits),
    )
    sizes = {}
    for name, formula in effects.items():
        with located(f"effect {name!r}"):
            sizes[name] = promise.derived(formula)
            if sizes[name].standard_error == 0:
                raise InputError(f"{formula!r} does not depend on any parameter to estimate")
    formulas = tuple(effects.values())
    key = cache_key((inference, dict(truth), estimate, formulas, seed), visits)
    repetition: Repetition = _Afresh(inference, promise.values, visits)
    # A subclass may simulate or fit in a way of its own, which its parent's repetition would skip.
    if isinstance(inference, Repeatable) and "repetition" in vars(type(inference)):
        repetition = inference.repetition(promise.values, visits)

    def trials_of(numbers: range) -> list[Arrays]:
        return list(
            run_resumable(
                partial(_trial, repetition, promise, formulas, seed),
                numbers,
                [fingerprint(key, number) for number in numbers] if key else None,
                refresh=not cache,
                workers=workers,
                scheduler=scheduler,
                processes=count > 20,
                label="replicates",
            )
        )

    trials = trials_of(range(min(count, _FIRST_FITS) if may_give_up else count))
    if sum(bool(trial["failure"]) for trial in trials) < _PLAINLY_FAILING:
        trials += trials_of(range(len(trials), count))
    found = {name: np.array([trial[name] for trial in trials]) for name in trials[0]}
    power = {}
    for (name, (size, error)), detected in zip(sizes.items(), found["detected"].T, strict=True):
        critical = np.array([promise.critical_value])
        if isinstance(inference, Calibrated):
            gradient = promise.linearised(effects[name])[1]
            critical = inference.critical_values(truth, visits, gradient, error)
        promised = special.ndtr(np.array([[size], [-size]]) / error - critical).sum(axis=0).mean()
        power[name] = Power(
            formula=effects[name], size=size, promised=float(promised), found=detected.mean()
        )
    return Replicates(
        promise=promise,
        estimates=found["estimates"],
        standard_errors=found["errors"],
        covered=found["covered"],
        failures=dict(Counter(reason for reason in found["failure"].tolist() if reason)),
        on_bound=int(found["on_bound"].sum()),
        power=power,
    )


@dataclass(frozen=True, eq=False)
class _Afresh:
    """The `Repetition` of an inference whose replicates share nothing."""

    inference: Inference
    values: Values
    visits: Visits

    def simulate(self, generator: np.random.Generator) -> Any:
        return self.inference.simulate(self.values, self.visits, generator)

    def fit(self, data: Any) -> Fit:
        return self.inference.fit(self.visits, data, thorough=False)


def _trial(
    repetition: Repetition, promise: Fit, formulas: tuple[str, ...], seed: int, number: int
) -> Arrays:
    truth = promise.estimates
    blank = np.full(len(promise.estimates), np.nan)
    data = repetition.simulate(np.random.default_rng([seed, number]))
    outcome = {"estimates": blank, "errors": blank, "covered": blank > 0, "on_bound": False}
    outcome["detected"] = np.zeros(len(formulas), bool)
    try:
        fit = repetition.fit(data)
    except (InputError, np.linalg.LinAlgError) as error:
        return outcome | {"failure": np.array(f"stopped: {str(error)[:200]}")}
    if not fit.converged or fit.not_identifiable:
        reason = "not identifiable" if fit.not_identifiable else "did not converge"
        return outcome | {"failure": np.array(reason)}
    intervals = fit.intervals
    effects = [fit.linearised(formula) for formula in formulas]
    detected = [abs(v) > fit.critical_values(g) * np.sqrt(fit.variance_of(g)) for v, g in effects]
    return {
        "estimates": np.array([fit.estimates[name] for name in truth]),
        "errors": np.array([fit.standard_errors[name] for name in truth]),
        "covered": np.array([intervals[k][0] <= v <= intervals[k][1] for k, v in truth.items()]),
        "on_bound": np.array(bool(fit.on_bound)),
        "detected": np.array(detected, bool),
        "failure": np.array(""),
    }
