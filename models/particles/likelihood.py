"""Fitting particle records: by pseudo-likelihood with honest errors, or exactly for a few."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from shapely.geometry.base import BaseGeometry

from ...solvers.grid import Floats, Indices
from ...solvers.rank import Spectrum, covariance_from
from ...solvers.runtime.errors import Cause, InputError, has_cause
from ..fitting.bounds import Bounds
from ..fitting.estimation import STARTS, maximise
from ..fitting.likelihood import Evaluation, Likelihood, evaluation, values_and_rows
from ..fitting.result import Fit
from ..model import Prediction, Visits
from ..observation.families import Family, Values
from ..parameters import Parameters, estimated
from .flight import Cloud, Particles
from .survey import ParticleSurvey, Sightings, predictions, quadrilaterals


@dataclass(frozen=True)
class _Tallies:
    """A model whose means are known already, with only the rows that hold no locations."""

    prediction: Prediction
    groups: list[tuple[Family, Indices]]

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        return self.prediction

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        return self.groups


@dataclass(frozen=True, eq=False)
class PseudoLikelihood(Likelihood):
    """The product over looks of equation 29 for locations, 30 for counts, or a Bernoulli term.

    Equation 29 is without its constant factor exp(area), which would depend on the unit of length.
    """

    points: Sequence[Floats | None] = ()

    def at(self, values: Values) -> Evaluation:
        from ...solvers.spectral.stable import log_density

        survey = cast(ParticleSurvey, self.model)
        names = estimated(self.parameters)
        cloud, expected = survey.expected(values, self.visits, names)
        plain = np.array([points is None for points in self.points])
        groups = [(family, rows[plain[rows]]) for family, rows in survey.families(self.visits)]
        tallies = _Tallies(predictions(expected, len(names)), groups)
        tallied = evaluation(tallies, self.parameters, self.visits, values, self.observed)
        total = tallied.log_likelihood
        information = tallied.information
        for row, (each, points) in enumerate(zip(expected, self.points, strict=True)):
            if points is not None:
                logs, scores = log_density(points, cloud.plume, each.ages, cloud.table)
                total += logs.sum() + len(logs) * np.log(cloud.amount * each.detection) - each.count
                tallied.scores[row] = scores.sum(axis=0) @ each.chain - each.gradient
                information = information + each.located
        return tallied._replace(log_likelihood=float(total), information=information)


@dataclass(frozen=True, eq=False)
class ParticleInference:
    """The `Inference` of a `ParticleSurvey`: maximum pseudo-likelihood, with sandwich errors.

    Parameters
    ----------
    model, parameters
        The survey, and the known values and `Parameter` priors.
    bounds, starts, seed, workers
        As for `fit`.
    samples
        The paths followed from each look to find how often its particles are seen again. With 0
        the errors are those of independent looks.

    >>> from fieldplan.models import Parameter, Particles, Record, Release, traps
    >>> spores = Particles(Release(0, 0, 1e4), sigma="sigma")
    >>> survey = ParticleSurvey(spores, Record("locations", times=[1, 2], size=20))
    >>> inference = ParticleInference(survey, {"sigma": Parameter(2, 0.1, 9)})
    >>> visits = survey.visits(traps([[0, 0]]))
    >>> round(inference.fit(visits, survey.simulate({"sigma": 1}, visits)).estimates["sigma"], 1)
    1.0
    """

    model: ParticleSurvey
    parameters: Parameters
    bounds: Bounds = None
    starts: int = STARTS
    seed: int = 0
    workers: int | None = None
    samples: int = 40_000

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Sightings:
        """The records of one release.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.
        generator
            The source of random numbers.
        """
        return self.model.simulate(values, visits, generator)

    def information(self, values: Values, visits: Visits) -> Floats:
        """Godambe's HV⁻¹H: H is the looks' summed information, V their total score's variance.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.

        Returns
        -------
        ndarray
            With a row and a column for each parameter to estimate.
        """
        from .resighting import shared_variance

        cloud, expected = self.model.expected(values, visits, estimated(self.parameters))
        summed = np.sum([each.information for each in expected], axis=0)
        if not self.samples:
            return summed
        # Many looks average each other's sampling error away.
        samples = max(self.samples // max(1, len(visits) // 10), min(self.samples, 2000))
        root = summed @ Spectrum.of(summed + shared_variance(cloud, expected, samples)).root
        return root @ root.T

    def covariance(self, values: Values, visits: Visits) -> Floats:
        """The sandwich H⁻¹VH⁻¹; NaN for a parameter that cannot be estimated.

        Parameters
        ----------
        values
            A number for every parameter.
        visits
            Where and when to look.

        Returns
        -------
        ndarray
            With a row and a column for each parameter to estimate.
        """
        return covariance_from(self.information(values, visits))

    def likelihood(self, visits: Visits, data: Sightings | ArrayLike) -> PseudoLikelihood:
        """That of `Sightings`, or of a value for each visit where none records locations.

        Parameters
        ----------
        visits
            Where and when to look.
        data
            `Sightings`, or a value for each visit where none records locations.

        Raises
        ------
        InputError
            If a value is impossible, or the locations do not match the count or the window.
        """
        looks = self.model.looks(visits)
        observed, rows = values_and_rows(data)
        given = getattr(data, "points", ()) or [None] * len(looks)
        likelihood = PseudoLikelihood(self.model, self.parameters, visits, observed, rows)
        points: list[Floats | None] = [None] * len(looks)
        for row, look in enumerate(looks):
            if look.record.kind == "locations":
                xy = (
                    np.zeros((0, 2))
                    if given[row] is None
                    else np.array(given[row], float, order="C")
                )
                if xy.shape != (likelihood.observed[row], 2):
                    raise InputError(
                        f"{likelihood.where(row)}: expected the locations of "
                        f"{likelihood.observed[row]:g} particles; found {len(xy)}"
                    )
                if (stray := look.strays(xy)).size:
                    place = tuple(xy[stray[0]].tolist())
                    raise InputError(f"{likelihood.where(row)}: {place} is outside the window")
                points[row] = xy
        return replace(likelihood, points=points)

    def fit(self, visits: Visits, data: Sightings | ArrayLike, *, thorough: bool = True) -> Fit:
        """The estimates. A fit that is not `thorough` has one start and rougher errors.

        Parameters
        ----------
        visits
            Where and when to look.
        data
            `Sightings`, or a value for each visit where none records locations.
        thorough
            Whether to use every start and every sample.

        Raises
        ------
        InputError
            If a value is impossible, or the locations do not match the count or the window.
        """
        starts = self.starts if thorough else 1
        fit = maximise(
            self.likelihood(visits, data),
            self.bounds,
            starts=starts,
            thorough=thorough,
            scrutiny=False,
            seed=self.seed,
            workers=self.workers,
        )
        if self.samples:
            errors = self if thorough else replace(self, samples=max(self.samples // 20, 1))
            fit = replace(fit, covariance=errors.covariance(fit.values, visits))
        if has_cause(fit.warnings, Cause.OVERDISPERSION):
            scaled = fit.covariance * (fit.overdispersion or 1)
            fit = replace(fit, covariance=scaled, model_covariance=fit.covariance)
        return replace(
            fit,
            method="maximum pseudo-likelihood" + ", with sandwich errors" * bool(self.samples),
        )


MOST_PARTICLES = 18


def exact_log_likelihood(
    particles: Particles,
    values: Values,
    times: Sequence[float],
    patterns: Sequence[ArrayLike],
    *,
    last_window: BaseGeometry | None = None,
) -> float:
    """Equations 26 to 28 of Roques et al. (2022), for checking the pseudo-likelihood.

    `patterns` holds the places of all flying particles at each of the increasing `times`, in any
    order. The last may cover only the shapely polygon `last_window`. The sum over the ways to match
    one pattern with the next doubles in cost with each particle, so 18 are the most.

    Parameters
    ----------
    particles
        The model.
    values
        A number for every parameter.
    times
        When the particles were seen.
    patterns
        For each time, the places, of shape (particles, 2).
    last_window
        All that the last look covered; by default the plane.

    Examples
    --------
    >>> from fieldplan.models import Release
    >>> one = Particles(Release(0, 0, 1), sigma=1)
    >>> round(exact_log_likelihood(one, {}, [1, 2], [[[0, 0]], [[0, 0]]]), 4)  # −1 − 2 log 2π
    -4.6758
    """
    ages = np.array([0.0, *map(particles.age, times)])
    seen = [np.array(pattern, float).reshape(-1, 2) for pattern in patterns]
    if not (seen and len(seen) == len(times) and (np.diff(ages) > 0).all()):
        raise InputError(f"expected increasing times, one for each of {len(seen)} patterns")
    if (most := max(map(len, seen[1:]), default=0)) > MOST_PARTICLES:
        raise InputError(f"found {most} particles; expected at most {MOST_PARTICLES}")
    cloud = particles.cloud(values)
    total = 0.0
    for index, (xy, lag) in enumerate(zip(seen, np.diff(ages), strict=True)):
        window = last_window if index == len(seen) - 1 else None
        if index == 0:
            logs, chance = _step(cloud, cloud.plume[:2], xy, lag, window)
            total += logs.sum() + len(xy) * np.log(cloud.amount) - cloud.amount * chance
        else:
            total += _matchings(
                [_step(cloud, a, xy, lag, window) for a in seen[index - 1]], len(xy)
            )
    return float(total)


def _step(
    cloud: Cloud, start: Floats, xy: Floats, lag: float, window: BaseGeometry | None
) -> tuple[Floats, float]:
    """The log density of flying from `start` to each point, and the chance of being seen at all."""
    from ...solvers.spectral.stable import cells_of, log_density, moments

    plume = np.r_[start, cloud.plume[2:]]
    ages = cloud.ages(0, lag, False)
    chance = np.exp(-plume[6] * lag)
    if window is not None:
        cells = cells_of(quadrilaterals(window), plume, ages)
        chance = moments(cells, plume, ages, cloud.table)[0][0, 0]
    return log_density(xy, plume, ages, cloud.table)[0], float(chance)


def _matchings(sources: Sequence[tuple[Floats, float]], targets: int) -> float:
    """The log of the sum over ways that each target comes from its own source, the rest unseen.

    The state has an axis for each target, which says whether a source so far has taken it.
    """
    state = np.full(2**targets, -np.inf)
    state[0] = 0.0
    for logs, chance in sources:
        with np.errstate(divide="ignore"):
            new = state + np.log1p(-min(chance, 1.0))
        for target, log in enumerate(logs):
            taken = new.reshape(2**target, 2, -1)[:, 1]
            free = state.reshape(2**target, 2, -1)[:, 0]
            np.logaddexp(taken, free + log, out=taken)
        state = new
    return float(state[-1])
