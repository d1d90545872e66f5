"""How a kind of data is simulated and fitted: all that `simulate`, `fit` and `check` need."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ...solvers.grid import Floats, Indices
from ...solvers.spectrum import covariance_from
from ..families import Family
from ..interface import Model, Values, Visits
from ..parameters import Parameters
from ..seasons import Seasons, seasons_at
from .accuracy import sharpened, signal_to_noise
from .bounds import Bounds
from .estimation import STARTS, maximise
from .likelihood import Likelihood, evaluation
from .result import Fit
from .search import guide_at
from .surface import Surface
from .surrogate import Surrogate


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
        observed = getattr(data, "values", data)
        rows = getattr(data, "rows", ())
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
            likelihood = Likelihood(self.model, self.parameters, visits, typical)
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
