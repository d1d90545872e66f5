"""The yearly totals of a trend's fit."""

from dataclasses import replace

from ....models.fitting.result import Fit
from ....models.io.sheets.observations import Observations
from ....models.observation.families import Bernoulli, Poisson
from ....models.trend.result import TrendFit
from ....models.trend.totals import trend_totals
from ....solvers.formulas.parser import parse
from ...results.abundance import Abundance
from ..common.abundance import Coverage, Density, coverage_for_fit
from .study import BaseTrendStudy


def trend_abundance(study: BaseTrendStudy, fit: Fit, seen: Observations) -> Abundance | str | None:
    """The totals in each observed year, or a sentence on why there are none."""
    model = study.model
    is_presence = isinstance(model.family, Bernoulli)
    is_stated = study.document.value("observation.detection") is not None
    is_estimated = bool(parse(model.detection).names & fit.estimates.keys())
    density = Density(
        model,
        "the chance of presence" if is_presence else "the fitted mean",
        parse(model.covariates).names - fit.values.keys(),
        Bernoulli() if is_presence else Poisson(),
        # Only repeat visits for presence can tell what share is detected.
        is_counted=is_stated and (is_presence or not is_estimated),
        of_site=not is_presence,
        landscape=model.landscape,
    )
    if not isinstance(coverage := coverage_for_fit(study, density), Coverage):
        return coverage
    if isinstance(fit, TrendFit) and fit.surface is not None:
        model = replace(model, mesh=fit.surface.mesh)
    with study.document.at("abundance"):
        totals = trend_totals(model, fit, seen, coverage.census)
    basis = [*coverage.basis, "It is what the data lead one to expect of each year's own fields."]
    return Abundance(totals=totals, measure=coverage.measure, observed=totals.times, basis=basis)
