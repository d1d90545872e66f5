"""What earlier seasons tell the next design: fits as its prior, and a pilot's misfit."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....models.fitting.estimation import maximise
from ....models.fitting.likelihood import Likelihood
from ....models.fitting.prediction import normal_draws
from ....models.fitting.result import DATE, ExtraVariance, Fit
from ....models.io.files import PathLike
from ....models.io.sheets.observations import Observations, pooled
from ....models.observation.families import NegativeBinomial, Poisson, Unstated, Values
from ....models.observation.links import own_names
from ....models.observation.repeat_visits import factored
from ....models.observation.sensitivities import without_round_off
from ....models.parameters import Nuisance, Parameter, Parameters
from ....solvers.grid import Floats
from ....solvers.rank import Spectrum, covariance_from
from ....solvers.runtime.errors import (
    Cause,
    InputError,
    NotIdentifiableError,
    SolverError,
    listed,
    located,
    warn,
)
from ...criteria.misfit import (
    Balance,
    Exposure,
    Misfit,
    MisfitSize,
    Residuals,
    Similarity,
    estimated_size,
    level_scores,
    membership,
    misfit_after,
)
from ...results.fit import FitResult
from ...results.fit_file import read_fit_and_data
from ...studyfile.document import file_hashes
from ...studyfile.schema import FitTable
from ..study import BaseStudy, Run, SomeStudy, require_stated, settings_of
from .designs import with_designs
from .draws import are_surer_than_ranges, has_independent_means
from .inference import inference_of, require_same_formulas, spread_names
from .information import factors_of
from .observations import in_seasons, read_sheets
from .refinement import refined_fit
from .removal import after_traps

# The study's values are at odds with a pilot whose own fit gains more log-likelihood than this for
# each observation. Poisson means near 1 that are all out by a factor of 2 lose about 0.3.
_AT_ODDS = 0.25
# It must also gain this much for each parameter, where chance gives a half.
_BEYOND_CHANCE = 5.0
# Of a negative binomial's extra variance, this share is taken to last from visit to visit.
_LASTING_SHARE = 0.5


class StudyMisfit(NamedTuple):
    """The `misfit`, its `size`, how many `pilot_sites` showed it, and any `balance` it needs."""

    misfit: Misfit
    size: MisfitSize
    pilot_sites: int
    balance: Balance | None


def pilot_of(study: BaseStudy) -> Observations | None:
    """The observations under `pilot` in `[design]`, if there are any."""
    with study.document.at("design.pilot"):
        files = {name: study.document.file(name) for name in study.settings.pilot}
        sheets, _ = read_sheets(study, files)
        if not sheets:
            return None
        return in_seasons(study, pooled(sheets) if len(sheets) > 1 else sheets[0])


def misfit_of(study: BaseStudy, run: Run, pilot: Observations | None) -> StudyMisfit:
    """The model's error, given any `pilot`, whose sites need not be candidates."""
    if pilot is None:
        assumed = MisfitSize.typical(_assumed_sd(study))
        return StudyMisfit(Misfit.of(assumed, _likeness(study, run)), assumed, 0, None)
    with study.document.at("design.pilot"):
        residuals = _residuals(study, pilot)
        wider = with_designs(study, {"pilot": pilot.visits.sites})[0]
        likeness = _likeness(wider, run)
    positions = wider.candidates.index(pilot.visits.sites.ids)
    residuals = residuals._replace(sites=positions[residuals.sites])
    size = estimated_size(residuals, likeness, MisfitSize.typical(study.settings.misfit))
    candidates = np.arange(len(study.candidates))
    misfit = misfit_after(residuals, likeness, size).take(candidates)
    balance = Balance.of(_unforetold(study, pilot, misfit), likeness)
    return StudyMisfit(misfit, size, len(residuals.sites), balance and balance.take(candidates))


def _unforetold(study: BaseStudy, pilot: Observations, misfit: Misfit) -> float:
    """The relative variance of the factor on a count's mean that the `pilot` does not foretell.

    What it foretells was measured on the counts themselves, and so is right to every order. The
    rest is what is unknown of each site's level, and the scatter of visits beyond Poisson's.
    It is 0 without counts: the error of a probability is bounded, and a measurement's is linear.
    """
    if all(family.limits != Poisson.limits for family, _ in study.model.families(study.visits)):
        return 0.0
    unknown = np.mean(misfit.squares[0] - misfit.features[0][:, 0] ** 2)
    # The mean of the counts that are not 0, since a rare species says little of its scatter.
    usual = max(pilot.values.sum(), 1) / max(np.count_nonzero(pilot.values), 1)
    return unknown + misfit.noise * _overdispersion(study) + max(misfit.noise - 1, 0) / usual


def _assumed_sd(study: BaseStudy) -> float:
    """The study's `misfit`. Its default grows with overdispersion, which is an error too."""
    if "misfit" in study.settings.model_fields_set:
        return study.settings.misfit
    return float(np.sqrt(study.settings.misfit**2 + _LASTING_SHARE * _overdispersion(study)))


def _overdispersion(study: BaseStudy) -> float:
    """The largest 1 / `size` among the study's negative binomials."""
    families = [family for family, _ in study.model.families(study.visits)]
    extra = [
        float(family.variance(np.ones(1), study.values)[0]) - 1
        for family in families
        if isinstance(family, NegativeBinomial)
    ]
    return max(extra, default=0.0)


def _likeness(study: BaseStudy, run: Run) -> Similarity:
    visits = study.visits
    factors = next(factors_of(study, run, [study.values], visits))
    exposure = Exposure.of(study.model, visits, factors, study.values)
    return Similarity.of(exposure, membership(visits.site, len(visits.sites)), visits.sites.xy)


def _residuals(study: BaseStudy, seen: Observations) -> Residuals:
    """What is left once the model is fitted to the pilot, in units of the study's own noise."""
    likelihood = Likelihood(study.model, study.parameters, seen.visits, seen.values, seen.rows)
    families = study.model.families(seen.visits)
    dispersions = {family.dispersion for family, _ in families} & set(study.estimate)
    values = {**_fitted(study, likelihood), **{str(k): study.values[str(k)] for k in dispersions}}
    predicted = study.model.predict(values, factored(seen.visits, families), study.estimate)
    factors = without_round_off(predicted, study.parameters, values)
    exposure = Exposure.of(study.model, seen.visits, factors, values)
    roots = exposure.modes[:, 0]
    if not roots.any():
        raise InputError("the model gives none of these observations any chance to vary")
    scores = level_scores(study.model, seen.visits, factors, values, seen.values)
    standardised = np.divide(scores, roots, out=np.zeros(len(roots)), where=roots > 0)
    return Residuals.of(exposure, standardised, seen.visits.site)


def _fitted(study: BaseStudy, likelihood: Likelihood) -> Values:
    """The values that fit the pilot best; the study's own if the pilot cannot be fitted."""
    try:
        bounds = settings_of(study, FitTable, "fit").bounds
        fit = maximise(likelihood, bounds, thorough=False, scrutiny=False)
    except (NotIdentifiableError, SolverError):
        return study.values
    gain = (fit.log_likelihood or 0) - likelihood.at(study.values).log_likelihood
    if gain > max(_AT_ODDS * fit.observations, _BEYOND_CHANCE * len(study.estimate)):
        better = listed([f"{name} = {value:.4g}" for name, value in fit.estimates.items()], 12)
        warn(
            f"the pilot is far better fitted by {better} than by the values in [parameters]. The "
            "design is for the latter, so change them unless you expect this survey to differ.",
            Cause.FRAGILE,
        )
    return fit.values


# The source under which a fit that knows only its ratio of variances gives that ratio, less 1.
PEARSON = "overdispersion"
# A fit has shown extra variance only if that makes some standard error this much larger.
_NOTABLE = 1.05


def with_earlier_fits(study: SomeStudy, sources: Sequence[PathLike | Fit | FitResult]) -> SomeStudy:
    """The study with the fits' estimates as its best guess, and their information as known.

    A number of draws then comes from the estimates' joint distribution. A parameter that no fit
    estimated keeps the study's own prior.
    """
    if study.known is not None:
        raise InputError("the study has a prior already; give all the earlier fits together")
    study = replace(study, document=study.document.copy())
    names = study.estimate
    fits = _distinct_fits(study, sources)
    known = np.zeros((len(names), len(names)))
    pull = np.zeros(len(names))
    lower = np.full(len(names), -np.inf)
    upper = np.full(len(names), np.inf)
    for label, fit in fits.items():
        with located(label):
            require_same_formulas(study, fit)
            places, information = _information(fit, names)
        known[np.ix_(places, places)] += information
        pull[places] += information @ [fit.estimates[names[k]] for k in places]
        for k in places:
            given = study.parameters[names[k]]
            own = (given.min, given.max) if isinstance(given, Parameter) else (-np.inf, np.inf)
            low, high = fit.bounds.get(names[k], own)
            value = fit.estimates[names[k]]
            lower[k] = max(lower[k], min(low, value))
            upper[k] = min(upper[k], max(high, value))
    told = np.flatnonzero(known.diagonal())
    if not (lower < upper).all():
        raise InputError("the earlier fits have bounds that do not overlap")
    covariance = covariance_from(known[np.ix_(told, told)])
    centre = (covariance @ pull[told]).clip(lower[told], upper[told])
    chosen = [names[k] for k in told]
    parameters = centred(study.parameters, dict(zip(chosen, centre.tolist(), strict=True)))
    draws = study.draws
    if draws and not isinstance(study.settings.draws, str):
        box = (lower[told], upper[told])
        seed = study.settings.seed
        drawn = normal_draws(centre, covariance, *box, len(draws), seed).tolist()
        draws = [
            {**d, **dict(zip(chosen, f, strict=True))} for d, f in zip(draws, drawn, strict=True)
        ]
    for fit in fits.values():
        study = after_traps(study, fit.removals)
    study = replace(study, earlier_fits=list(fits.values()))
    shown = _extra_variances(fits.values())
    return replace(study, parameters=parameters, draws=draws, known=known, extra_variances=shown)


def with_pilot(study: SomeStudy, run: Run) -> tuple[SomeStudy, Floats | None]:
    """The study with what its pilot shows, and the information to draw the parameters from.

    The pilot always shows how much observations vary. Its other estimates become the best guess if
    they are all surer than the ranges, unless the study has `draws` or a prior of its own.
    """
    seen = pilot_of(study) if study.estimate and has_independent_means(study) else None
    study, information = (study, None) if seen is None else _after_pilot(study, seen, run)
    require_stated(study)
    return study, information


def _after_pilot(study: SomeStudy, seen: Observations, run: Run) -> tuple[SomeStudy, Floats | None]:
    unstated = [name for name, given in study.parameters.items() if isinstance(given, Unstated)]
    bounds = settings_of(study, FitTable, "fit").bounds
    inference = inference_of(study, bounds=bounds, starts=1, profile=False, workers=run.workers)
    try:
        fit = refined_fit(study, inference, seen)
    except InputError:
        if unstated:
            raise
        return study, None
    if not fit.converged:
        if unstated:
            with study.document.at("design.pilot"):
                raise InputError(
                    f"the pilot's fit did not converge, so it gives no {listed(unstated)}; give a "
                    "value in [observation]"
                )
        return study, None
    own = {name: fit.estimates[name] for name in unstated}
    study = replace(
        study,
        parameters=centred(study.parameters, own),
        draws=[{**draw, **own} for draw in study.draws],
        extra_variances=study.extra_variances or _extra_variances([fit]),
    )
    if study.known is not None or isinstance(study.settings.draws, str):
        return study, None
    errors = {k: e for k, e in fit.standard_errors.items() if e > 0 and k not in fit.on_bound}
    spreads = {*own_names(study.model.families(seen.visits), study.values), *spread_names(study)}
    shown = {name: fit.estimates[name] for name in errors if name in spreads}
    names = [name for name in study.estimate if name not in spreads]
    is_default = study.settings.draws is None and not study.draws
    is_sure = is_default and are_surer_than_ranges(study, run, names, errors)
    shown |= {name: fit.estimates[name] for name in names if is_sure}
    if not shown:
        return study, None
    places = [k for k, name in enumerate(study.estimate) if name in shown]
    block = np.ix_(places, places)
    information = np.zeros_like(fit.covariance)
    information[block] = np.nan_to_num(covariance_from(fit.covariance[block]))
    values = listed([f"{name} = {value:.4g}" for name, value in shown.items()], 12)
    changes = {
        "parameters": centred(study.parameters, shown),
        "draws": [{**draw, **shown} for draw in study.draws],
        "statements": [*study.statements, f"The design takes {values} from the pilot."],
    }
    return replace(study, **changes), information


def _extra_variances(fits: Iterable[Fit]) -> list[ExtraVariance]:
    """Each source's variance beyond the model's, pooled over the `fits` by degrees of freedom.

    No number of sites makes up for differences between dates, so those count only if clear.
    A variance that few data give is enlarged as that of Student's t is, so that margins hold.
    """
    found = defaultdict(list)
    for fit in fits:
        are_dates_clear = DATE in fit.patterns and fit.patterns[DATE].is_clear
        widened = fit.covariance.diagonal() > _NOTABLE**2 * fit.own_covariance.diagonal()
        for each in fit.extra_variances if widened.any() else ():
            if each.source != DATE or are_dates_clear:
                found[each.source, each.family].append(each)
        if not fit.extra_variances and (ratio := _variance_ratio(fit)) > _NOTABLE**2:
            found[PEARSON, ""].append(ExtraVariance(PEARSON, "", ratio - 1, fit.observations))
    pooled = []
    for (source, family), parts in found.items():
        freedom = np.clip([each.degrees_of_freedom for each in parts], 1, 1e6)
        variance = np.average([each.variance for each in parts], weights=freedom)
        total = float(freedom.sum())
        caution = 1 + 2 / max(total - 2, 2) if variance > 0 else 1
        pooled.append(ExtraVariance(source, family, float(caution * variance), total))
    return pooled


def _variance_ratio(fit: Fit) -> float:
    """For a fit that does not say what shares its variance, how many times the model's that is."""
    pearson = fit.overdispersion or 1.0
    is_beyond_chance = pearson > 1 + 2 * np.sqrt(2 / max(fit.observations, 1))
    ratios = fit.covariance.diagonal() / fit.own_covariance.diagonal()
    if fit.overdispersion is None and np.isfinite(ratios).all():
        # A family with its own dispersion is left with long tails, which sway single errors a lot.
        # Their mean design effect is steadier (Rao and Scott 1981).
        root = Spectrum.of(fit.own_covariance).root
        ratios = [np.trace(root.T @ fit.covariance @ root) / len(ratios)]
    return float(np.nanmax([pearson if is_beyond_chance else 1.0, *ratios]))


def centred(parameters: Parameters, values: Values) -> dict[str, float | Parameter]:
    """The `parameters` with these `values` as best guesses, and ranges that hold them."""
    moved = dict(parameters)
    for name, value in values.items():
        if isinstance(given := moved[name], Unstated):
            moved[name] = Nuisance(value, min(given.min, value), max(given.max, value))
        elif isinstance(given, Parameter):
            ends = {"min": min(given.min, value), "max": max(given.max, value)}
            plain = {"prior": "uniform", "sd": None} if value <= 0 else {}
            moved[name] = replace(given, value=value, **ends, **plain)
    return moved


def _distinct_fits(
    study: BaseStudy, sources: Sequence[PathLike | Fit | FitResult]
) -> dict[str, Fit]:
    """The fits by name. No sheet may count twice, in two fits or in a fit and under `earlier`."""
    with study.document.at("design.earlier"):
        paths = {name: study.document.file(name) for name in study.settings.earlier}
    counted = {file_hashes(path, name)[name]: "`earlier`" for name, path in paths.items()}
    fits = {}
    for number, source in enumerate(sources, 1):
        label = f"fit {number}"
        data = {}
        if isinstance(source, FitResult):
            fit = source.fit
            data = source.data
        elif isinstance(source, Fit):
            fit = source
        else:
            label = os.fspath(source)
            fit, data = read_fit_and_data(source)
            path = Path(source) / "fit.json" if Path(source).is_dir() else Path(source)
            hashes = file_hashes(path, f"prior {number}: {path.name}")
            if not set(hashes.values()) <= set(study.document.inputs.values()):
                study.document.inputs.update(hashes)
        for name, digest in data.items():
            if digest in counted:
                raise InputError(f"{label} and {counted[digest]} would both count {name}; drop one")
            counted[digest] = label
        fits[label] = fit
    return fits


def _information(fit: Fit, names: Sequence[str]) -> tuple[list[int], Floats]:
    """Which of `names` the fit estimated, and its information on them, the others being unknown."""
    if not fit.converged:
        raise InputError("this fit did not converge, so it cannot be a prior")
    order = list(fit.estimates)
    lost = fit.not_identifiable
    places = [k for k, name in enumerate(names) if name in order and name not in lost]
    if not places:
        raise InputError(f"the fit estimates {listed(order)}; expected some of {listed(names)}")
    if rest := [name for k, name in enumerate(names) if k not in places]:
        warn(f"an earlier fit says nothing of {listed(rest)}.")
    if fit.on_bound:
        warn(f"an earlier fit sits on a bound of {listed(fit.on_bound)}, so it is a rough prior.")
    rows = [order.index(names[k]) for k in places]
    block = fit.covariance[np.ix_(rows, rows)]
    information = covariance_from(block) if np.isfinite(block).all() else block
    if not np.isfinite(information).all():
        raise InputError("its covariance is not positive definite")
    return places, information
