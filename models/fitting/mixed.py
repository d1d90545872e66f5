"""95 % intervals that allow for variances being estimated from few sites or dates.

Maximum likelihood makes a variance too small, since the mean bends towards the effects, and leaves
it uncertain. One step of restricted likelihood undoes the first, and Satterthwaite's degrees of
freedom allow for the second. In a balanced Gaussian survey that gives Student's exact interval.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from ...solvers.grid import Flags, Floats
from ...solvers.latent.search import VARIANCE
from ...solvers.rank import Spectrum, covariance_from
from ...solvers.runtime.errors import Cause, Caveat, InputError, did_you_mean, listed, located
from ..model import Model, Visits
from ..observation.families import Unstated, Values
from ..observation.field_mesh import MeshSharing, needs_mesh, resolution_for
from ..observation.hidden_states import Observed
from ..observation.links import IDENTITY, Linked, link_of
from ..observation.random_effects import SPREADS, RandomEffects, Sharing, date_numbers
from ..observation.repeat_visits import RepeatFamily, factored
from ..observation.sensitivities import without_round_off
from ..parameters import Parameter, Parameters, best_guess, estimated
from ..populations.terms import penalties
from .bounds import Bounds
from .covariance import Scores, allowing_for_clusters, allowing_for_extra_variance, sandwich
from .estimation import STARTS, maximise
from .kriging import fitted_effects
from .likelihood import Likelihood, sharpened, signal_to_noise, values_and_rows
from .marginal import (
    Marginal,
    MarginalSearch,
    MixedPosition,
    extents,
)
from .prediction import Predictive
from .refinement import GridBias
from .residuals import (
    TIME,
    covariate_patterns,
    covariates_of,
    diagnose,
    group_pattern,
    pattern_doubts,
)
from .result import DATE, LEVEL, SITE, Fit, Pattern
from .smoothing import smoothed
from .surface import CLOSE, Surface
from .working import expected_information

_TAILS = np.array([(1 - LEVEL) / 2, (1 + LEVEL) / 2])
# The degrees of freedom of a variance that has no count of its own, such as a field's, at least.
_FEWEST_LEVELS = 4
# A field's sd and range trade off along a curve, on which linear steps go far astray; so its
# correction at most doubles a variance.
_LEAST_KEPT = 0.5
# Below so many degrees of freedom the data set no limit worth the name.
_LEAST_FREEDOM = 0.5


class Corrected(NamedTuple):
    """The `covariance` of the search's coordinates and its `errors`, as a `Fit` has them.

    `ends` holds the interval of each variance by its place, on the parameter's own scale, and
    `endless` marks the estimates that too few sites or dates leave without any limit.
    """

    covariance: Floats
    errors: list[Floats]
    ends: dict[int, Floats]
    endless: Flags


def corrected(search: MarginalSearch, here: MixedPosition, covariance: Floats) -> Corrected:
    """Correct the `covariance` of the search's coordinates at its summit, `here`."""
    height = here.height
    names = search.surface.names
    powers = search.coordinates.powers
    known = np.nan_to_num(covariance)
    of_mean = powers == 1
    block = known * np.outer(of_mean, of_mean)
    weighed = height.summit.posterior.precision_times(height.latent.mean_slopes)
    chain = search.coordinates.slopes(here.parameters)
    # For each spread: how the estimates' variances rise with it, and restricted likelihood's pull.
    rises = np.zeros((len(names),) * 3)
    pulls = np.zeros(len(names))
    used, moved = height.latent.moved(weighed)
    for k, each in zip(used, np.moveaxis(moved, 1, 0), strict=True):
        lost = chain[k] * weighed.T @ each
        rises[k] = block @ lost @ block
        pulls[k] = np.vdot(block, lost) / 2
    shifts = known @ pulls
    variances = covariance.diagonal()
    has_field = search.marginal.sharing.felt is not None
    # Each of these matrices is one independent standard error of the covariance.
    errors = np.tensordot(known @ Spectrum.of(known).root, rises, (0, 0))
    with np.errstate(all="ignore"):
        kept = (1 - shifts @ np.einsum("kii->ki", rises) / variances).clip(0, 1)
        freedom = 2 * kept * variances**2 / (np.einsum("kii->ki", errors) ** 2).sum(axis=0)
    # Near a variance of zero the curvature is a poor guide, but the levels can still be counted.
    levels = min(search.marginal.sharing.levels.values(), default=_FEWEST_LEVELS)
    spare = _FEWEST_LEVELS if has_field else max(levels - of_mean.sum(), _LEAST_FREEDOM)
    endless = ((freedom < _LEAST_FREEDOM) | (kept == 0)) & (spare < 1)

    root = Spectrum.of(block).root
    lost, axes = np.linalg.eigh(root.T @ np.tensordot(shifts, rises, 1) @ root)
    shares = (1 - lost).clip(_LEAST_KEPT if has_field else spare / levels, 1)
    back = block @ root @ axes
    stretch = (back * shares**-0.75) @ (root @ axes).T
    errors = stretch @ errors @ stretch.T
    covariance = covariance + (back * (1 / shares - 1)) @ back.T
    with np.errstate(all="ignore"):
        noise = (np.einsum("kii->ki", errors) ** 2).sum(axis=0) / covariance.diagonal() ** 2
    errors /= np.sqrt(np.fmax.reduce(noise * spare / 2, initial=1))

    reach = np.outer(np.sqrt(variances), special.ndtri(_TAILS))
    ends = here.point[:, None] + reach
    for k in np.flatnonzero((powers == VARIANCE) & (variances > 0)).tolist():
        levels = search.marginal.sharing.levels.get(search.keys.get(k, ""), _FEWEST_LEVELS)
        ends[k] = _of_variance(here.point[k], variances[k], shifts[k], levels)
    lowest = np.where(powers == VARIANCE, 0, -np.inf)
    highest = np.where(powers < 0, -np.finfo(float).tiny, np.inf)
    natural = [search.coordinates.parameters(end.clip(lowest, highest)) for end in ends.T]
    spreads = {k: np.transpose(natural)[k] for k in np.flatnonzero(~of_mean).tolist()}
    return Corrected(covariance, [each for each in errors if each.any()], spreads, endless)


def _of_variance(estimate: float, variance: float, shift: float, levels: int) -> Floats:
    """The estimate, with the noise that each of its `levels` has, is taken as a scaled χ²."""
    count = max(levels, 2 * estimate**2 / variance)
    total = np.sqrt(variance * count / 2)
    freedom = count * (1 - max(shift, 0) / total)
    if freedom < _LEAST_FREEDOM:
        return np.array([0, np.inf])
    ends = estimate - total + total * count / special.chdtri(freedom, _TAILS)
    return np.array([min(ends[0], estimate), ends[1]])


_SOURCES = {"site": SITE, "time": DATE}


def diagnosed(
    fit: Fit, search: MarginalSearch, here: MixedPosition, seed: int, refused: Collection[str]
) -> Fit:
    """The `fit` at the summit `here`, with its residuals, its warnings and its effects."""
    likelihood = search.surface.likelihood
    height = here.height
    sharing = search.marginal.sharing
    linked = height.linked
    _, overdispersion, signs = diagnose(likelihood, _fitted(here), fit.values)
    generator = np.random.default_rng(seed).spawn(1)[0]
    patterns = _patterns(search, here) if fit.converged else {}
    refused = refused if sharing.felt is None else [*refused, "random_field"]
    warnings = [*fit.warnings, *signs, *pattern_doubts(patterns, linked.families, refused)]
    return replace(
        fit,
        residuals=_left_out(here).residuals(likelihood.observed, generator),
        overdispersion=overdispersion,
        patterns=patterns,
        warnings=[*warnings, *_grid_doubts(fit, search, here), *_mesh_doubts(fit, sharing)],
    )


def _scores(search: MarginalSearch, here: MixedPosition) -> tuple[Floats, Floats, Floats]:
    """The marginal scores, the slopes by the mean's parameters, and a root of their covariance.

    Laplace's scores are not quite those of quadrature, so they are made to sum to zero again.
    """
    posterior = here.height.summit.posterior
    slopes = here.height.latent.mean_slopes * (search.coordinates.powers == 1)
    weights = penalties(search.surface.likelihood.parameters)
    scores = -here.height.summit.slopes.mean
    weighed = posterior.precision_times(slopes)
    root = Spectrum.of(slopes.T @ weighed + np.diag(weights)).root
    left = slopes.T @ scores - weights * here.parameters
    return scores - weighed @ root @ (root.T @ left), slopes, root


def robust(fit: Fit, search: MarginalSearch, here: MixedPosition) -> Fit:
    """The `fit`, with errors that also hold for the variation that its effects leave out."""
    if not fit.converged:
        return fit
    terms, posterior = here.height.summit.terms, here.height.summit.posterior
    sharing = search.marginal.sharing
    values, slopes, root = _scores(search, here)
    weighed = posterior.precision_times(slopes)
    rows = np.arange(len(values))
    scores = Scores(values, terms.weight.clip(0), posterior.precision_times, weighed, rows)
    settings = sharing.effects.settings
    modelled = [source for key, source in _SOURCES.items() if settings.get(key) in fit.estimates]
    fit = allowing_for_extra_variance(fit, search.surface.likelihood, scores, root, modelled)
    if settings.keys() != {"site"} or here.height.linked.seasons or not fit.estimates:
        return fit
    # Sites are then independent, and may differ in more than their level, as in their trends.
    pulls = slopes * values[:, None]
    information = slopes.T @ weighed + np.diag(penalties(search.surface.likelihood.parameters))
    by_site = sandwich(pulls, slopes, weighed, information, sharing.numbers["site"])
    fit = allowing_for_clusters(fit, by_site, np.count_nonzero(slopes, axis=0) > 0)
    return replace(fit, clustered_standard_errors=by_site.named(fit))


def _fitted(here: MixedPosition) -> Floats:
    """The mean of each observation at the likeliest effects."""
    linked, latent = here.height.linked, here.height.summit.latent
    return linked.means(latent) * linked.chances(len(latent))


def _left_out(here: MixedPosition) -> Predictive:
    """The law of each observation given all the others, so that no effect can absorb its error."""
    mode = here.height.summit
    latent, terms, posterior = mode.latent, mode.terms, mode.posterior
    kept = (1 - terms.weight * posterior.variances).clip(np.finfo(float).eps)
    variance = posterior.variances / kept
    skewed = mode.slopes.score - posterior.variances**2 * terms.skew / 2
    centre = latent - variance * terms.score - skewed / kept
    linked = here.height.linked
    rows = linked.carriers(len(latent))
    alone = Linked(linked.families, linked.values, linked.probit)
    law = Predictive(alone, centre[rows], variance[rows].clip(0))
    return law.thinned(linked.chances(len(rows))) if linked.seasons else law


def _patterns(search: MarginalSearch, here: MixedPosition) -> dict[str, Pattern]:
    """The tests by site or by date, where no effect stands for it, and along each covariate."""
    likelihood = search.surface.likelihood
    sharing = search.marginal.sharing
    posterior = here.height.summit.posterior
    scores, slopes, _ = _scores(search, here)
    patterns = {}
    for name, key in ((SITE, "site"), (DATE, "time")):
        if key not in sharing.levels and (test := group_pattern(scores, sharing.numbers[key])):
            patterns[name] = test
    # Each effect's own likelihood is independent of the others', so its rows form one cluster.
    by_date = "site" not in sharing.levels and sharing.felt is None
    covariates = {
        name: (values, sharing.numbers["time" if name == TIME or by_date else "site"])
        for name, values in covariates_of(likelihood.model, likelihood.visits).items()
    }
    return patterns | covariate_patterns(scores, slopes, posterior.precision_times, covariates)


def _grid_doubts(fit: Fit, search: MarginalSearch, here: MixedPosition) -> list[str]:
    likelihood = search.surface.likelihood
    height = here.height
    at = search.surface.at(here.parameters)
    on_link = 1 / height.linked.gains(here.plain.mean)[:, None]
    posterior = height.summit.posterior

    def precision(columns: Floats) -> Floats:
        return on_link * posterior.precision_times(on_link * columns)

    bias = GridBias(likelihood.model, fit.values, likelihood.visits, at, precision=precision)
    return [*bias.doubts(fit.standard_errors)]


def _mesh_doubts(fit: Fit, sharing: Sharing) -> list[str]:
    numbers = sharing.effects.numbers(fit.values)
    if not isinstance(sharing, MeshSharing) or not (numbers["sd"] or numbers.get("lasting")):
        return []
    if numbers["range"] >= _RESOLVED * (spacing := sharing.resolution.spacing):
        return []
    text = (
        f"the field's range, {numbers['range']:.3g}, is too short for the finest mesh that this "
        f"survey allows, whose spacing is {spacing:.3g}. Its sd and range are rough, and smaller "
        "patches count as the observations' own noise."
    )
    return [Caveat(text, Cause.FRAGILE)]


# A mesh shows a field whose range is so many of its spacings.
_RESOLVED = 0.75
# The first mesh of a fit has so many nodes, and at most so many others follow it.
_FIRST_NODES = 300
_MESHES = 3
# On a logarithm or a logit, a larger sd spans more than seventeen powers of ten: a mistaken unit.
LARGEST_SPREAD = 10.0
# A search that is reported in full ends within a thousandth of a standard error of the summit.
_TOLERANCE = 5e-7
# One that only tells which mesh is needed may leave this much of the log-likelihood to gain.
_ROUGH = 0.5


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
        for family, rows in self.model.families(visits):
            if isinstance(family, RepeatFamily) and self.effects.time is not None and len(rows):
                seasons = family.seasons(visits.take(rows))
                dates = date_numbers(visits)[rows][seasons]
                if ((dates != dates[:, :1]) & (seasons >= 0)).any():
                    raise InputError(
                        f"`time`: an effect of the date cannot act on {family.name} observations "
                        "whose state lasts over several dates; give the visits of a season one time"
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
            self.effects.field_at(numbers)

    def linked(self, values: Values, visits: Visits) -> Observed:
        """The families of these `visits` on their link scales."""
        families = self.model.families(visits)
        probit = self.effects.field is not None
        return Observed(families, values, probit, names=estimated(self.parameters))

    def _sharing(self, values: Values, visits: Visits, nodes: float = np.inf) -> Sharing:
        """The effects of these `visits`, on a mesh of at most so many `nodes` if they need one."""
        self.require_suitable(visits, values)
        sharing = Sharing(self.effects, values, visits)
        if not needs_mesh(sharing):
            return sharing
        resolution = resolution_for(sharing, visits, self.effects.numbers(values)["range"], nodes)
        return MeshSharing(self.effects, values, visits, resolution=resolution)

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Floats:
        """One draw of the effects, and then of an observation for each of the `visits`."""
        sharing = self._sharing(values, visits)
        mean = self.model.predict(values, visits).mean
        finer = sharpened(self.model, signal_to_noise(self.model, visits, mean, values))
        families = self.model.families(visits)
        factors = finer.predict(values, factored(visits, families))
        linked, plain = Observed.of(factors, visits, families, values, (), sharing.felt is not None)
        prior, _ = sharing.covariance(values)
        offsets = linked.offsets(plain.mean, sharing.field_variances(prior))
        return linked.simulate(offsets.value + prior.draw(generator)[:, 0], generator)

    def covariance(self, values: Values, visits: Visits) -> Floats:
        """What theory promises for the estimates; NaN for one that cannot be estimated."""
        names = estimated(self.parameters)
        sharing = self._sharing(values, visits)
        families = self.model.families(visits)
        solved = self.model.predict(values, factored(visits, families), names)
        factors = without_round_off(solved, self.parameters, values)
        linked, plain = Observed.of(factors, visits, families, values, names, bool(sharing.felt))
        information = expected_information(sharing, linked, plain)
        return covariance_from(information + np.diag(penalties(self.parameters)))

    def fit(self, visits: Visits, data: Any, *, thorough: bool = True) -> Fit:
        """`data` is a value for each visit, or `Observations`, whose rows then name errors."""

        def fit_with(parameters: Parameters, is_last: bool) -> Fit:
            return replace(self, parameters=parameters)._fit(visits, data, thorough and is_last)

        # numpy and scipy each bring their own pool of threads, which spin against each other here.
        with threadpool_limits(1):
            return smoothed(self.parameters, fit_with)

    def _fit(self, visits: Visits, data: Any, thorough: bool) -> Fit:
        observed, rows = values_and_rows(data)
        likelihood = Likelihood(self.model, self.parameters, visits, observed, rows)
        likelihood = replace(likelihood, parameters=self._guessed(likelihood))
        sharing = self._sharing(best_guess(likelihood.parameters), visits, _FIRST_NODES)
        start = self._start(likelihood, self.starts if thorough else 1)
        surface = Surface.of(likelihood, self.bounds).sharpened(start)

        def search_of(sharing: Sharing) -> MarginalSearch:
            marginal = Marginal(sharing, likelihood.observed, self.quadrature)
            return MarginalSearch(surface, marginal)

        with located("with the random effects"):
            search = search_of(sharing)
            here = search.start(start)
            # The mesh depends on the range, which a rough fit on the last mesh tells.
            for _ in range(_MESHES):
                if not isinstance(sharing := search.marginal.sharing, MeshSharing):
                    break
                here = search.at(search.summit(here.point, _ROUGH, newton=False).point)
                values = surface.values(here.parameters)
                wanted = resolution_for(sharing, visits, self.effects.numbers(values)["range"])
                if sharing.resolution.serves(wanted):
                    break
                search = search_of(MeshSharing(self.effects, values, visits, resolution=wanted))
                here = search.of(here.parameters)
            end = search.summit(here.point, _TOLERANCE if thorough else CLOSE)
            here = search.at(end.point)
            hessian = search.hessian(here)
        covariance = covariance_from(hessian.matrix if hessian.sound else here.curvature)
        fit = _fit_at(search, here, covariance, end.converged or end.promise < CLOSE)
        fit = robust(fit, search, here)
        summit, slopes = here.height.summit, here.height.latent.mean_slopes
        fitted = fitted_effects(search.marginal.sharing, visits, summit, slopes)
        if self.effects.field is not None:
            fitted = fitted._replace(borne_out=_left_out(here).borne_out(likelihood.observed))
        fit = replace(fit, effects=fitted)
        return diagnosed(fit, search, here, self.seed, self.refused) if thorough else fit

    def _guessed(self, likelihood: Likelihood) -> Parameters:
        """The parameters, with a start that suits the data for each setting that is `Unstated`."""
        is_linear = self.linked({}, likelihood.visits).is_linear
        spread = float(likelihood.observed.std()) / 2 if is_linear else 1.0
        starts = {key: 0.2 * extent for key, extent in extents(likelihood.visits).items()}
        found = dict(likelihood.parameters)
        for key, name in self.effects.settings.items():
            if isinstance(given := found.get(str(name)), Unstated):
                found[str(name)] = replace(given, value=starts.get(key, spread) or 1.0)
        return found

    def _start(self, likelihood: Likelihood, starts: int) -> Floats:
        """The fit that ignores the effects, which is cheap enough to try from several starts."""
        guess = best_guess(likelihood.parameters)
        held = {name: guess[name] for name in self.effects.settings.values() if name in guess}
        parameters = {**likelihood.parameters, **held}
        bounds = self.bounds
        if bounds is not None and not isinstance(bounds, str):
            bounds = {name: pair for name, pair in bounds.items() if name not in held}
        if any(isinstance(given, Parameter) for given in parameters.values()):
            plain = replace(likelihood, parameters=parameters)
            options = {
                "starts": starts,
                "seed": self.seed,
                "workers": self.workers,
                "settle": False,
            }
            guess |= maximise(plain, bounds, thorough=False, scrutiny=False, **options).estimates
        return np.array([guess[name] for name in estimated(self.parameters)])


def _fit_at(
    search: MarginalSearch, here: MixedPosition, covariance: Floats, converged: bool
) -> Fit:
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
        warnings.append(Caveat(text, Cause.WEAK_SURVEY))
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
        log_likelihood=-here.value,
        converged=converged,
        observations=len(search.marginal.observed),
        bounds=dict(zip(names, zip(lower.tolist(), upper.tolist(), strict=True), strict=True)),
        on_bound=tuple(name for name, flag in zip(names, held, strict=True) if flag),
        given_intervals={
            names[k]: tuple(pair.clip(lower[k], upper[k]).tolist()) for k, pair in ends.items()
        },
        interval_method="Wald, corrected for few sites and dates",
        fitted=_fitted(here),
        method=method if linked.is_linear else f"{method} ({way})",
        warnings=warnings,
    )
