"""What a fit has learnt of its random effects and its field."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from ...solvers.grid import Floats, Indices
from ...solvers.optimiser import Local, minimise
from ...solvers.rank import Spectrum, covariance_from
from ...solvers.runtime.errors import Cause, Caveat, InputError, SolverError
from ..limits import require_memory
from ..model import Model, Visits
from ..observation.families import Binomial, Family, Gaussian, Values
from ..observation.links import Linked, slopes_of
from ..observation.random_effects import FieldSettings, RandomEffects, Sharing
from ..observation.random_field import LARGEST_SD, Mixture, RandomField
from ..parameters import Parameters, estimated
from .bounds import Bounds
from .covariance import Scores, allowing_for_extra_variance
from .estimation import STARTS, maximise
from .integral import summit_of
from .kriging import fitted_effects
from .likelihood import (
    Evaluation,
    Likelihood,
    evaluation,
    sharpened,
    signal_to_noise,
    values_and_rows,
)
from .mixed import Mixed
from .refinement import GridBias
from .residuals import NOTABLE_RATIO, SIGNIFICANCE
from .result import Fit, FittedEffects
from .surface import CLOSE, Surface


def effects_at(
    effects: RandomEffects, likelihood: Likelihood, values: Values
) -> FittedEffects | None:
    """The same for known `effects`, at `values`; None if they have no mode."""
    visits = likelihood.visits
    sharing = Sharing(effects, values, visits)
    linked = Linked(likelihood.model.families(visits), values, effects.field is not None)
    prediction = likelihood.model.predict(values, visits, estimated(likelihood.parameters))
    plain = linked.linearised(prediction)
    prior, _ = sharing.covariance(values)
    offsets = linked.offsets(plain.mean, sharing.field_variances(prior))
    try:
        with np.errstate(all="ignore"):
            summit = summit_of(linked, likelihood.observed, prior, offsets.value)
    except SolverError:
        return None
    return fitted_effects(sharing, visits, summit, plain.jacobian * offsets.by_plain[:, None])


# The simulated surveys against which a fit's residuals are judged.
_SURVEYS = 999
# Least squares take the cube of the observations, which is seconds at this many.
_MOST_OBSERVATIONS = 2500


@dataclass(frozen=True, eq=False)
class Correlated:
    """The `Inference` for observations that share a known `field`: generalised least squares.

    For Gaussian observations that is maximum likelihood. For the others the covariance follows
    the means, which makes it quasi-likelihood. Intervals are Wald's. Thousands of observations
    are fitted as `Mixed` does it.

    Parameters
    ----------
    model, parameters
        What gives the means, and what is known or to be estimated.
    field
        What the observations share.
    bounds, starts, seed, workers
        As for `fit`.
    """

    model: Model
    parameters: Parameters
    field: RandomField
    bounds: Bounds = None
    starts: int = STARTS
    seed: int = 0
    workers: int | None = None

    @property
    def effects(self) -> RandomEffects:
        """The field, as predictions take it."""
        return RandomEffects(field=FieldSettings(**asdict(self.field)))

    def require_suitable(self, visits: Visits) -> None:
        """Refuse observations on which the field cannot act."""
        families = self.model.families(visits)
        Mixture(families, np.zeros((1, len(visits))), np.zeros(len(visits)))
        for family, _ in families:
            if family.dispersion in estimated(self.parameters):
                raise InputError(
                    "with a known random field the observations' spread is taken as known, so "
                    f"{family.dispersion} cannot be estimated; give it a plain value, or estimate "
                    "the field's sd too"
                )
            if not isinstance(family, Gaussian) and self.field.sd > LARGEST_SD:
                raise InputError(
                    f"for {family.name} observations the field's sd has no unit (0.3 is about "
                    f"30 %); expected at most {LARGEST_SD:g}, found {self.field.sd:g}"
                )

    def suits(self, visits: Visits) -> bool:
        """Whether least squares can take these observations. `Mixed` takes any."""
        try:
            self.require_suitable(visits)
        except InputError:
            return False
        return len(visits) > 0

    def _felt(self, visits: Visits) -> Floats:
        self.require_suitable(visits)
        require_memory(64.0 * len(visits) ** 2, "the covariance of the observations")
        return self.field.felt_by(visits).between(*[np.arange(len(visits))] * 2)

    def _whitener(self, visits: Visits, felt: Floats, at: Evaluation, values: Values) -> Floats:
        """W such that WᵀW is the inverse of the observations' covariance."""
        mixture = Mixture(self.model.families(visits), at.mean[None], felt.diagonal())
        rows = np.arange(len(visits))
        # A mean at its limit has no weight, as in the likelihood of independent observations.
        roots = np.sqrt(mixture.weights(at.weights[None], [values])[0])
        matrix = mixture.shared(felt, rows, rows)[0] * np.outer(roots, roots) + np.eye(len(rows))
        try:
            return linalg.solve_triangular(np.linalg.cholesky(matrix), np.diag(roots), lower=True)
        except np.linalg.LinAlgError:
            raise SolverError("the observations' own noise is too small beside the field") from None

    def _drawn(
        self,
        visits: Visits,
        felt: Floats,
        mean: Floats,
        values: Values,
        count: int,
        generator: np.random.Generator,
    ) -> Floats:
        sizes, axes = np.linalg.eigh(felt)
        # The symmetric root is the same whichever eigenvectors the library picks.
        fields = (
            generator.normal(size=(count, len(felt))) @ (axes * np.sqrt(sizes.clip(0))) @ axes.T
        )
        mixture = Mixture(self.model.families(visits), mean[None], felt.diagonal())
        return mixture.simulate(fields, values, generator)

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Floats:
        mean = self.model.predict(values, visits).mean
        finer = sharpened(self.model, signal_to_noise(self.model, visits, mean, values))
        mean = mean if finer is self.model else finer.predict(values, visits).mean
        return self._drawn(visits, self._felt(visits), mean, values, 1, generator)[0]

    def whitener(self, values: Values, visits: Visits, at: Evaluation) -> Floats:
        """W such that WᵀW is the inverse covariance of the `visits`, whose means are `at`."""
        return self._whitener(visits, self._felt(visits), at, values)

    def covariance(self, values: Values, visits: Visits) -> Floats:
        """What theory promises for the estimates; NaN for one that cannot be estimated."""
        at = evaluation(self.model, self.parameters, visits, values)
        seen = self.whitener(values, visits, at) @ at.jacobian
        return covariance_from(seen.T @ seen)

    def fit(self, visits: Visits, data: Any, *, thorough: bool = True) -> Fit:
        """`data` is a value for each visit, or `Observations`, whose rows then name errors."""
        if len(visits) > _MOST_OBSERVATIONS:
            options = {"bounds": self.bounds, "starts": self.starts, "seed": self.seed}
            mixed = Mixed(
                self.model, self.parameters, self.effects, workers=self.workers, **options
            )
            return mixed.fit(visits, data, thorough=thorough)
        observed, rows = values_and_rows(data)
        likelihood = Likelihood(self.model, self.parameters, visits, observed, rows)
        felt = self._felt(visits)
        families = self.model.families(visits)
        # The fit that ignores the field aims true, and has a likelihood to choose a start by.
        starts = self.starts if thorough else 1
        plain = maximise(
            likelihood,
            self.bounds,
            starts=starts,
            thorough=False,
            scrutiny=False,
            seed=self.seed,
            workers=self.workers,
        )
        point = np.array(list(plain.estimates.values()))
        surface = Surface.of(likelihood, self.bounds).sharpened(point)
        shares = likelihood.observed / _trials(families, len(visits))
        point, at, whitener, converged = self._solved(surface, point, felt, shares, thorough)
        seen = whitener @ at.jacobian
        left = whitener @ (shares - at.mean)
        exact = isinstance(families[0][0], Gaussian)
        held = point == (surface.lower, surface.upper)
        constant = np.log(whitener.diagonal()).sum() if exact else 0.0
        result = Fit(
            estimates=dict(zip(surface.names, point.tolist(), strict=True)),
            known=plain.known,
            covariance=covariance_from(seen.T @ seen),
            log_likelihood=constant - (left**2 + np.log(2 * np.pi)).sum() / 2 if exact else None,
            converged=converged,
            observations=len(visits),
            bounds=plain.bounds,
            on_bound=[name for name, flag in zip(surface.names, held.any(0), strict=True) if flag],
            fitted=at.mean,
            method="maximum likelihood" if exact else "quasi-likelihood",
        )
        result = replace(result, method=f"{result.method} with a known random field")
        if converged:
            gains = slopes_of(families, at.mean)
            on_link = whitener * gains
            scores = Scores(
                on_link.T @ left,
                at.weights * gains**2,
                lambda columns: on_link.T @ (on_link @ columns),
                on_link.T @ seen,
                np.arange(len(visits)),
            )
            root = Spectrum.of(seen.T @ seen).root
            result = allowing_for_extra_variance(result, likelihood, scores, root)
        if not thorough:
            return result
        bias = GridBias(self.model, result.values, visits, at, whitener)
        result = replace(result, warnings=[*result.warnings, *bias.doubts(result.standard_errors)])
        result = replace(
            result, effects=effects_at(self.effects, surface.likelihood, result.values)
        )
        return self._diagnosed(result, likelihood, felt, whitener, seen)

    def _solved(
        self, surface: Surface, point: Floats, felt: Floats, shares: Floats, thorough: bool
    ) -> tuple[Floats, Evaluation, Floats, bool]:
        """Least squares with the covariance held, then the covariance anew, until both agree."""
        latest = {point.tobytes(): surface.at(point)}
        tolerance = 1e-10 if thorough else CLOSE

        def at(point: Floats) -> Evaluation:
            if (key := point.tobytes()) not in latest:
                latest.clear()
                latest[key] = surface.at(point)
            return latest[key]

        def squares(point: Floats) -> Local:
            left = whitener @ (shares - at(point).mean)
            seen = whitener @ at(point).jacobian
            return Local(float(left @ left) / 2, -seen.T @ left, seen.T @ seen)

        limits = (surface.lower, surface.upper)
        turn = 0
        while True:
            visits = surface.likelihood.visits
            turn = turn + 1
            whitener = self._whitener(visits, felt, at(point), surface.values(point))
            gap = minimise(squares, point, *limits, max_evaluations=1).promise
            if gap <= tolerance or turn == 40 or (turn > 8 and gap < CLOSE):
                return point, at(point), whitener, gap < CLOSE
            close = max(tolerance, gap / 100)
            end = minimise(squares, point, *limits, tolerance=close, noise=surface.noise).point
            # Full steps can swing to and fro, so late ones go half way, except on to a bound.
            bounded = (end == surface.lower) | (end == surface.upper)
            point = end if turn < 5 else np.where(bounded, end, (point + end) / 2)

    def _diagnosed(
        self, fit: Fit, likelihood: Likelihood, felt: Floats, whitener: Floats, seen: Floats
    ) -> Fit:
        """The fit with residuals and overdispersion, both judged against simulated surveys."""
        visits = likelihood.visits
        generator = np.random.default_rng(self.seed)
        mean: Any = fit.fitted
        drawn = self._drawn(visits, felt, mean, fit.values, _SURVEYS, generator)
        surveys = np.vstack([likelihood.observed, drawn])
        below = (drawn < surveys[0]).sum(axis=0)
        level = (surveys == surveys[0]).sum(axis=0)
        residuals = special.ndtri((below + level * generator.random(len(mean))) / len(surveys))
        left = (surveys / _trials(self.model.families(visits), len(mean)) - mean) @ whitener.T
        fitted = left @ (seen @ Spectrum.of(seen.T @ seen).root)
        misfits = (left**2).sum(axis=1) - (fitted**2).sum(axis=1)
        warnings = list(fit.warnings)
        if len(mean) < len(fit.estimates) + 2 or not misfits[1:].mean() > 0:
            return replace(fit, residuals=residuals)
        ratio = float(misfits[0] / misfits[1:].mean())
        if ratio > NOTABLE_RATIO and (misfits >= misfits[0]).mean() < SIGNIFICANCE:
            text = (
                f"overdispersion: the observations vary {ratio:.3g} times as much as the model and "
                "its random field allow. The standard errors allow for that, unless neighbours "
                "share it; if they may, estimate the field's sd."
            )
            warnings.append(Caveat(text, Cause.OVERDISPERSION))
        return replace(fit, residuals=residuals, overdispersion=ratio, warnings=warnings)


def _trials(families: list[tuple[Family, Indices]], count: int) -> Floats:
    """What each observation is divided by to be on the scale of its mean."""
    trials = np.ones(count)
    for family, rows in families:
        trials[rows] = family.trials if isinstance(family, Binomial) else 1
    return trials
