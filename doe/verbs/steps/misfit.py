"""The model's error at each candidate: as it is assumed, or as a pilot shows it."""

from typing import NamedTuple

import numpy as np

from ....models.families import NegativeBinomial, Poisson
from ....models.fitting.estimation import maximise
from ....models.fitting.likelihood import Likelihood
from ....models.interface import Values
from ....models.readers.observations import Observations
from ....models.seasons import factored
from ....models.sensitivities import without_round_off
from ....solvers.runtime.doubts import Cause
from ....solvers.runtime.errors import InputError, NotIdentifiableError, SolverError, listed, warn
from ...criteria.robust.exposure import Exposure, level_scores, membership
from ...criteria.robust.likeness import Likeness
from ...criteria.robust.misfit import Balance, Misfit, MisfitSize
from ...criteria.robust.pilot import Residuals, estimated_size, misfit_after
from ..settings.fits import FitTable
from ..study_data import Run, StudyData, settings_of
from .designs import with_designs
from .observations import in_seasons, pooled, read_sheets
from .predictions import factors_of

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


def pilot_of(study: StudyData) -> Observations | None:
    """The observations under `pilot` in `[design]`, if there are any."""
    with study.document.at("design.pilot"):
        files = {name: study.document.file(name) for name in study.settings.pilot}
        sheets, _ = read_sheets(study, files)
        if not sheets:
            return None
        return in_seasons(study, pooled(sheets) if len(sheets) > 1 else sheets[0])


def misfit_of(study: StudyData, run: Run, pilot: Observations | None) -> StudyMisfit:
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


def _unforetold(study: StudyData, pilot: Observations, misfit: Misfit) -> float:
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


def _assumed_sd(study: StudyData) -> float:
    """The study's `misfit`. Its default grows with overdispersion, which is an error too."""
    if "misfit" in study.settings.model_fields_set:
        return study.settings.misfit
    return float(np.sqrt(study.settings.misfit**2 + _LASTING_SHARE * _overdispersion(study)))


def _overdispersion(study: StudyData) -> float:
    """The largest 1 / `size` among the study's negative binomials."""
    families = [family for family, _ in study.model.families(study.visits)]
    extra = [
        float(family.variance(np.ones(1), study.values)[0]) - 1
        for family in families
        if isinstance(family, NegativeBinomial)
    ]
    return max(extra, default=0.0)


def _likeness(study: StudyData, run: Run) -> Likeness:
    visits = study.visits
    factors = next(factors_of(study, run, [study.values], visits))
    exposure = Exposure.of(study.model, visits, factors, study.values)
    return Likeness.of(exposure, membership(visits.site, len(visits.sites)), visits.sites.xy)


def _residuals(study: StudyData, seen: Observations) -> Residuals:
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


def _fitted(study: StudyData, likelihood: Likelihood) -> Values:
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
