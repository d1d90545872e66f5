"""Simulating and fitting observations that share random effects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...solvers.grid import Floats
from ...solvers.runtime.doubts import Cause, Doubt
from ...solvers.runtime.errors import InputError, did_you_mean, listed, located
from ...solvers.spectrum import covariance_from
from ..fitting.accuracy import sharpened, signal_to_noise
from ..fitting.bounds import Bounds
from ..fitting.estimation import CLOSE, STARTS, maximise
from ..fitting.likelihood import Likelihood
from ..fitting.result import Fit
from ..fitting.surface import Surface
from ..interface import Model, Values, Visits
from ..linked import Linked
from ..links import IDENTITY, link_of
from ..parameters import Parameter, Parameters, best_guess, estimated
from ..random_effects import SPREADS, RandomEffects, Sharing
from ..repeat_visits import RepeatFamily
from ..sensitivities import without_round_off
from .diagnosis import diagnosed, robust
from .intervals import corrected
from .marginal import Marginal
from .search import VARIANCE, Position, Search
from .working import expected_information

# On a logarithm or a logit, a larger sd spans more than seventeen powers of ten: a mistaken unit.
LARGEST_SPREAD = 10.0
# A search that is reported in full ends within a thousandth of a standard error of the summit.
_TOLERANCE = 5e-7


@dataclass(frozen=True, eq=False)
class Mixed:
    """The `Inference` for observations that share random `effects`, by maximum likelihood.

    Parameters
    ----------
    model, parameters
        What gives the means, and what is known or to be estimated.
    effects
        What the observations share. Its settings may name parameters.
    quadrature
        Whether one kind of effect alone is integrated out by quadrature, which is all but exact.
        Otherwise that is done by Laplace's approximation, as it always is for several kinds.
    bounds, starts, seed, workers
        As for `fit`.
    refused
        The tables that the study does not take, so that no warning advises them.
    """

    model: Model
    parameters: Parameters
    effects: RandomEffects
    quadrature: bool = True
    bounds: Bounds = None
    starts: int = STARTS
    seed: int = 0
    workers: int | None = None
    refused: tuple[str, ...] = ()

    def require_suitable(self, visits: Visits, values: Values | None = None) -> None:
        """Refuse effects that cannot act on these `visits`, at the best guess or at `values`."""
        if not self.effects.settings:
            raise InputError("expected an effect of `site` or of `time`, or a field")
        for family, _ in self.model.families(visits):
            if isinstance(family, RepeatFamily):
                raise InputError(
                    f"{self.effects.words} cannot act on {family.name} observations, whose visits "
                    "share a hidden state"
                )
        linear = {link_of(family) is IDENTITY for family, _ in self.model.families(visits)}
        if len(linear) > 1:
            raise InputError(
                "an effect has the unit of Gaussian observations, and no unit for counts or "
                "presences, so one effect cannot act on both"
            )
        for key, given in self.effects.settings.items():
            if isinstance(given, str) and given not in self.parameters:
                hint = did_you_mean(given, self.parameters)
                raise InputError(f"`{key}`: {given!r} is not in [parameters]{hint}")
        numbers = self.effects.numbers(values or best_guess(self.parameters))
        for key in numbers.keys() & set(SPREADS):
            if not 0 <= numbers[key] < np.inf:
                raise InputError(f"`{key}`: expected an sd of 0 or more; found {numbers[key]:g}")
            if linear == {False} and numbers[key] > LARGEST_SPREAD:
                raise InputError(
                    f"`{key}`: for counts and presences an effect's sd has no unit (0.3 is about "
                    f"30 %); expected at most {LARGEST_SPREAD:g}, found {numbers[key]:g}"
                )
        if self.effects.field is not None:
            self.effects.unit_field(numbers)

    def linked(self, values: Values, visits: Visits) -> Linked:
        """The families of these `visits` on their link scales."""
        return Linked(self.model.families(visits), values, self.effects.field is not None)

    def _sharing(self, values: Values, visits: Visits) -> Sharing:
        self.require_suitable(visits, values)
        sharing = Sharing(self.effects, values, visits)
        sharing.require_size()
        return sharing

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Floats:
        """One draw of the effects, and then of an observation for each of the `visits`."""
        sharing = self._sharing(values, visits)
        prediction = self.model.predict(values, visits)
        finer = sharpened(self.model, signal_to_noise(self.model, visits, prediction.mean, values))
        prediction = prediction if finer is self.model else finer.predict(values, visits)
        linked = self.linked(values, visits)
        prior, _ = sharing.covariance(values)
        offsets = linked.offsets(linked.linearised(prediction).mean, sharing.field_variances(prior))
        return linked.simulate(offsets.value + prior.draw(generator)[:, 0], generator)

    def covariance(self, values: Values, visits: Visits) -> Floats:
        """What theory promises for the estimates; NaN for one that cannot be estimated."""
        names = estimated(self.parameters)
        sharing = self._sharing(values, visits)
        solved = self.model.predict(values, visits, names)
        prediction = without_round_off(solved, self.parameters, values)
        linked = self.linked(values, visits)
        return covariance_from(expected_information(sharing, linked, prediction, names))

    def fit(self, visits: Visits, data: Any, *, thorough: bool = True) -> Fit:
        """`data` is a value for each visit, or `Observations`, whose rows then name errors."""
        observed = getattr(data, "values", data)
        rows = getattr(data, "rows", ())
        likelihood = Likelihood(self.model, self.parameters, visits, observed, rows)
        sharing = self._sharing(best_guess(self.parameters), visits)
        surface = Surface.of(likelihood, self.bounds)
        start = self._start(likelihood, self.starts if thorough else 1)
        marginal = Marginal(sharing, likelihood.observed, surface.names, self.quadrature)
        search = Search(surface.sharpened(start), marginal)
        with located("with the random effects"):
            here, hessian, end = search.summit(
                search.start(start), _TOLERANCE if thorough else CLOSE
            )
        fit = _fit_at(search, here, covariance_from(hessian), end.converged or end.promise < CLOSE)
        fit = robust(fit, search, here)
        return diagnosed(fit, search, here, self.seed, self.refused) if thorough else fit

    def _start(self, likelihood: Likelihood, starts: int) -> Floats:
        """The fit that ignores the effects, which is cheap enough to try from several starts."""
        guess = best_guess(self.parameters)
        held = {name: guess[name] for name in self.effects.settings.values() if name in guess}
        parameters = {**self.parameters, **held}
        bounds = self.bounds
        if bounds is not None and not isinstance(bounds, str):
            bounds = {name: pair for name, pair in bounds.items() if name not in held}
        if any(isinstance(given, Parameter) for given in parameters.values()):
            plain = replace(likelihood, parameters=parameters)
            options = {"starts": starts, "seed": self.seed, "workers": self.workers}
            guess |= maximise(plain, bounds, thorough=False, scrutiny=False, **options).estimates
        return np.array([guess[name] for name in estimated(self.parameters)])


def _fit_at(search: Search, here: Position, covariance: Floats, converged: bool) -> Fit:
    """The fit at a summit, given the `covariance` of the search's coordinates."""
    surface = search.surface
    names = surface.names
    is_variance = search.coordinates.powers == VARIANCE
    at_floor = here.point <= search.box[0]
    held = at_floor | (here.point >= search.box[1])
    lower = np.where(is_variance, surface.lower.clip(0), search.limits[0])
    upper = search.limits[1]
    estimates = np.where(at_floor, lower, here.parameters)
    # Near zero the slope of a square root has no limit, so it is taken where the error reaches.
    reached = np.fmax(here.parameters, covariance.diagonal().clip(0) ** 0.25 / 2)
    chain = search.coordinates.slopes(np.where(is_variance, reached, here.parameters))
    natural = np.outer(chain, chain)
    better = corrected(search, here, covariance)
    ends = better.ends | {k: np.array([-np.inf, np.inf]) for k in np.flatnonzero(better.endless)}
    warnings = []
    if endless := [name for name, flag in zip(names, better.endless, strict=True) if flag]:
        text = (
            f"too few sites or dates to tell {listed(endless)} from the random effects, so the "
            "intervals have no limit; give the effects' sd as a number."
        )
        warnings.append(Doubt(text, Cause.WEAK_SURVEY))
    values = surface.values(estimates)
    linked = here.height.linked
    way = "quadrature" if search.marginal.uses_quadrature(linked) else "Laplace's approximation"
    method = f"maximum likelihood with {search.marginal.sharing.effects.words}"
    return Fit(
        estimates={name: values[name] for name in names},
        known={name: value for name, value in values.items() if name not in names},
        covariance=better.covariance * natural,
        model_covariance=covariance * natural,
        covariance_errors=[each * natural for each in better.errors],
        log_likelihood=here.height.log_likelihood,
        converged=converged,
        observations=len(search.marginal.observed),
        bounds=dict(zip(names, zip(lower.tolist(), upper.tolist(), strict=True), strict=True)),
        on_bound=tuple(name for name, flag in zip(names, held, strict=True) if flag),
        given_intervals={
            names[k]: tuple(pair.clip(lower[k], upper[k]).tolist()) for k, pair in ends.items()
        },
        interval_method="Wald, corrected for few sites and dates",
        fitted=linked.means(here.height.summit.latent),
        method=method if linked.is_linear else f"{method} ({way})",
        warnings=warnings,
    )
