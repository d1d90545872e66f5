"""A fit in words and tables, and its report.html."""

import math
from collections.abc import Iterator

from ...models.fitting.result import DATE, OBSERVATION, SITE, Fit
from ..results.fit import FitData
from .page import Report
from .style import counted, joined, number
from .terminal import Table

MOST_MAPS = 8
MOST_CORRELATED = 14  # A table of correlations between more parameters is wider than the page.
TEST_LEVEL = 0.05
NOTABLE_CHANGE = 0.1  # The model's own errors are shown if one differs by this share.
LEAST_CHANCE = 1e-4  # The tests of residuals are approximate, and have no digits further out.


def tables(result: FitData) -> list[Table]:
    """The estimates, and any tests of simpler models."""
    return [_estimates(result.fit), *([_nested(result)] if result.nested else [])]


def summary(result: FitData) -> Iterator[str]:
    """What was fitted to what, and how it ended."""
    fit = result.fit
    seen = result.observations
    where = f" at {counted(len(seen.visits.sites), 'site')}" if seen else ""
    yield (
        f"{counted(len(fit.estimates), 'parameter')} fitted by {fit.method} to "
        f"{counted(fit.observations, 'observation')}{where}."
    )
    if seen and seen.missed:
        yield f"Left out as missed: {counted(seen.missed, 'visit')} with no value."
    yield "The fit converged." if fit.converged else "The fit did not converge."
    if fit.log_likelihood is not None:
        yield f"The log-likelihood is {fit.log_likelihood:.2f} and the AIC {fit.aic:.2f}."
    if _departs(fit):
        yield _departure(fit)
    tests = {name: other.test for name, other in result.nested.items()}
    if worse := [name for name, test in tests.items() if test and test.p_value < TEST_LEVEL]:
        yield f"At the 5\xa0% level the data reject: {joined(worse)}."


def _digits(value: float, error: float) -> int:
    """Enough significant figures to show two of the standard error."""
    ratio = abs(value) / error if error > 0 else 0
    return min(12, max(4, 2 + math.ceil(math.log10(ratio)))) if ratio > 1 else 4


def _estimates(fit: Fit) -> Table:
    rows = []
    errors = fit.standard_errors
    intervals = fit.intervals
    for name, value in fit.estimates.items():
        digits = _digits(value, errors[name])
        label = f"{name} (on a bound)" if name in fit.on_bound else name
        if math.isnan(errors[name]):
            rows.append([label, number(value, digits), "not estimable", "–"])
        else:
            span = " to ".join(number(end, digits) for end in intervals[name])
            rows.append([label, number(value, digits), number(errors[name]), span])
    header = ["parameter", "estimate", "standard error", "95\xa0% interval"]
    if _departs(fit):
        header.append("error if the model were true")
        for row, error in zip(rows, fit.model_standard_errors.values(), strict=True):
            row.append("–" if math.isnan(error) else number(error))
    return header, rows


def _departs(fit: Fit) -> bool:
    """Whether some standard error is notably not the model's own."""
    pairs = zip(fit.standard_errors.values(), fit.model_standard_errors.values(), strict=True)
    return any(abs(error - own) > NOTABLE_CHANGE * own for error, own in pairs)


def _departure(fit: Fit) -> str:
    """What the standard errors allow for."""
    words = {OBSERVATION: "single observations", SITE: "sites", DATE: "dates"}
    sources = [words.get(e.source, "visits") for e in fit.extra_variances if e.variance > 0]
    if not sources:
        return "Errors, intervals and tests allow for how the sites and dates were seen to differ."
    return (
        "Errors, intervals and tests allow for more variation than the model has, among "
        f"{joined(list(dict.fromkeys(sources)))}."
    )


def _patterns(fit: Fit) -> Table:
    rows = [
        [
            f"{'by' if name in (SITE, DATE) else 'along'} {name}",
            number(test.ratio),
            number(test.p_value, 2) if test.p_value >= LEAST_CHANCE else f"< {LEAST_CHANCE:g}",
            "yes" if test.is_clear else "no",
        ]
        for name, test in fit.patterns.items()
    ]
    return ["residuals", "variance ratio", "p", "clear pattern"], rows


def _nested(result: FitData) -> Table:
    rows = []
    for name, other in result.nested.items():
        test = other.test
        change = (other.fit.aic or 0) - (result.fit.aic or 0)
        cells = ["–"] * 3
        if test is not None:
            cells = [number(test.statistic), str(test.degrees_of_freedom), number(test.p_value, 2)]
        rows.append([name, f"{change:+.2f}", *cells])
    return ["simpler model", "AIC, less the fit's", "chi-squared", "d.f.", "p"], rows


def add_sections(report: Report, result: FitData) -> None:
    """Add each section for which the fit has something."""
    from .fit_plots import map_figure, residual_figure

    fit = result.fit
    trusted = "the model" if fit.model_covariance is None else "the model's mean"
    caption = f"Intervals: {fit.interval_method}. They take {trusted} as right."
    report.heading("Estimates").table(*_estimates(fit), caption)
    if 1 < len(fit.estimates) <= MOST_CORRELATED:
        rows = [
            [name, *("–" if math.isnan(r) else f"{r:.2f}" for r in row)]
            for name, row in zip(fit.estimates, fit.correlations, strict=True)
        ]
        caption = "Correlations. Near ±1, the data tell a combination of the two but not each."
        report.table(["", *fit.estimates], rows, caption)
    if result.nested:
        caption = (
            "Likelihood-ratio tests, which allow for what the standard errors do, as the AIC does "
            "not. A small p says that the simpler model is not enough."
        )
        report.heading("Simpler models").table(*_nested(result), caption)
    if result.observations is not None and fit.residuals is not None and fit.fitted is not None:
        caption = (
            "Quantile residuals. Under the right model they follow the line, and show no pattern "
            "against the fitted mean, in time or on the map."
        )
        if fit.overdispersion is not None:
            caption += f" The variance is {number(fit.overdispersion)} times the model's."
        figure = residual_figure(fit, result.observations.visits, result.landscape)
        report.heading("Does the model fit?").figure(figure, caption)
        if fit.patterns:
            caption = "Tests of the residuals. Without a pattern the ratio is about 1, or less."
            report.table(*_patterns(fit), caption)
    if result.maps and result.landscape is not None:
        report.heading("Maps")
        for each in result.maps[:MOST_MAPS]:
            report.figure(map_figure(each, result.landscape), f"{each.title}: {each.name}.tif")
        report.text(
            "Each GeoTIFF holds the map in band 1, and any standard errors in band 2. These come "
            "from the estimates alone: they leave out errors in the model and in its maps."
        )
