"""The outcome of `identify`, as sentences, fields of fit.json and sections of the report."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models.fitting.result import Fit
from ...models.identification.maps import sample_variogram
from ...models.identification.rivals import fit_logistic_trend
from ...models.identification.surveys import Scheduling, SurveyFit, Surveys
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, SolverError
from ..report.maps import FittedMap
from ..report.style import counted
from .fit import FitResult

if TYPE_CHECKING:
    from ..report.page import Report


Scores = Mapping[str, Mapping[str, float]]
_MODELS = {
    "reduced": "the reduced PDE",
    "full": "the full PDE",
    "glm": "the Poisson GLM",
    "kriged": "the kriged maps",
}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class IdentifyResult(FitResult):
    """A `FitResult` with the `outcome` of each step, and the FIT `scores` of each model."""

    outcome: SurveyFit
    scores: Scores


def result_of(
    outcome: SurveyFit,
    surveys: Surveys,
    fit: Fit,
    scores: Scores,
    forecasts: Sequence[FittedMap],
    rule: Scheduling | None,
    polish: str,
) -> IdentifyResult:
    """The result, less what the study and its files add."""
    rough = outcome.identification
    land = outcome.population.landscape
    last = outcome.maps.times[-1]
    title = f"Kriged density at time {last:.12g}"
    maps = [FittedMap(name="last_survey", title=title, values=outcome.maps.values[-1])]
    if rule is not None:
        title = f"{rule.name} at time {last:.12g}"
        layer = land.layer(rule.name, last)
        maps.append(FittedMap(name="scheduling", title=title, values=layer, label=rule.name))
    trends = {"kriged": outcome.maps.trend}
    habitat = outcome.habitat
    with suppress(SolverError):
        trends["reduced"] = rough.reduced.predict(rough.values).totals / (
            outcome.maps.totals[0] or np.nan
        )
    with suppress(InputError):
        trends["logistic"] = fit_logistic_trend(outcome.maps).trend
    fields = {
        "polish": polish,
        "fit_percent": {"maps": rough.fit, **scores},
        "times": outcome.maps.times,
        "trends": trends,
        "variogram": outcome.variogram,
        "glm": habitat and {"terms": habitat.terms, "aic": habitat.aic},
        "modes": rough.reduced.modes,
        "singular_values": rough.reduced.singular_values,
        "skipped": rough.skipped,
        "moments": rough.moments,
        "start": rough.start,
        "reduced_estimates": rough.estimates,
    }
    return IdentifyResult(
        fit=fit,
        outcome=outcome,
        scores=scores,
        landscape=land,
        maps=[*maps, *forecasts],
        statements=_statements(outcome, scores),
        extra={"identification": fields},
        sections=[partial(_section, outcome, surveys, scores, trends)],
    )


def _listing(scores: Mapping[str, float]) -> str:
    return ", ".join(f"{v:.1f}\xa0% for {_MODELS[k]}" for k, v in scores.items() if np.isfinite(v))


def _statements(outcome: SurveyFit, scores: Scores) -> list[str]:
    rough = outcome.identification
    left = f", leaving the first {rough.skipped} out of the misfit" if rough.skipped else ""
    lines = [
        f"The reduced model has {counted(rough.reduced.modes, 'mode')} of "
        f"{len(outcome.maps.times)} kriged maps{left}. FIT to the observations (100 is exact, 0 no "
        f"better than their mean): {_listing(scores['in_sample'])}."
    ]
    if "held_out" in scores:
        lines.append(f"FIT to the surveys held out: {_listing(scores['held_out'])}.")
    if outcome.joint:
        lines.append(
            "The estimates are those of the full model, fitted to the observations together with "
            "the unknown density at the first survey. The standard errors allow for that start."
        )
    else:
        lines.append(
            "The standard errors measure the chance in the counts and sites. They leave out the "
            'bias of kriging, which blurs peaks and fronts; `polish = "joint"` avoids it.'
        )
    return lines


def _section(
    outcome: SurveyFit,
    surveys: Surveys,
    scores: Scores,
    trends: Mapping[str, Floats],
    report: "Report",
) -> None:
    rough = outcome.identification
    rows = [[label, *(part.get(key) for part in scores.values())] for key, label in _MODELS.items()]
    caption = (
        "FIT, in per cent. In sample the PDEs run from the first survey, but the reduced one "
        "is built of modes that have seen every survey. Held out, the full PDE runs from the last "
        "map before those surveys, and the kriged map stands for no change."
    )
    header = ["model", *(name.replace("_", " ") for name in scores)]
    report.heading("The model and its rivals").table(header, rows, caption)
    caption = "The trend of the total; the variogram of the surveys; the modes, and those kept."
    report.heading("The steps").figure(_figure(outcome, surveys, trends), caption)
    if outcome.habitat is not None:
        report.text(f"The GLM keeps, by AIC: {', '.join(outcome.habitat.terms) or 'no term'}.")
    rows = [
        [name, rough.start.get(name), rough.estimates.get(name), value]
        for name, value in outcome.estimates.items()
    ]
    report.table(["parameter", "start", "reduced model", "final"], rows)


def _figure(outcome: SurveyFit, surveys: Surveys, trends: Mapping[str, Floats]) -> Any:
    from ..report.figures import new_figure

    figure, (left, middle, right) = new_figure(1, 3, size=(10.5, 3.2))
    styles = {"kriged": "o", "reduced": "-", "logistic": "--"}
    for name, trend in trends.items():
        left.plot(
            outcome.maps.times, trend, styles[name], label=_MODELS.get(name, "a logistic ODE")
        )
    left.set(xlabel="time", ylabel="total, over the first")
    left.legend(fontsize="small")
    distance, seen, _ = sample_variogram(
        surveys.xy, surveys.time, surveys.observed / surveys.exposure
    )
    along = np.linspace(0, distance.max(initial=0), 100)
    middle.plot(distance, seen, "o", along, outcome.variogram(along), "-")
    middle.set(xlabel="distance", ylabel="semivariance / variance", ylim=(0, None))
    reduced = outcome.identification.reduced
    shares = (reduced.singular_values**2 / (reduced.singular_values**2).sum()).clip(1e-16)
    ranks = 1 + np.arange(len(shares))
    right.semilogy(ranks, shares, "o", color="C0", fillstyle="none")
    right.semilogy(ranks[: reduced.modes], shares[: reduced.modes], "o", color="C0")
    right.set(xlabel="mode", ylabel="share of the variance")
    for ax in (left, middle, right):
        ax.locator_params(axis="x", nbins=4, integer=ax is not middle)
    return figure
