"""The verbs `fit`, `simulate` and `check` for a trend."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....models.interface import Values, Visits
from ....models.sites import Sites
from ....models.trend.doubts import assumptions
from ....models.trend.estimation import interval
from ....models.trend.surface import TrendFit, trend_formula
from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError
from ...outputs.fitted import FitResult
from ...outputs.result import read_result
from ...outputs.style import number
from ...results.fit import FittedMap
from ...results.plan import Survey
from ...verbs.settings.source import PathLike, file_hashes
from ...verbs.study_data import Trial
from .data import TREND_NAMES, TrendData, declining, with_earlier
from .information import earlier_of, outlook_of

# The largest log change that is put into words; a float overflows not far beyond it.
_LARGEST_LOG = 50


def with_findings(study: TrendData, result: FitResult) -> FitResult:
    """The fit, with the trend and the range, and a map of the local trend."""
    fit = result.fit
    assert isinstance(fit, TrendFit), "the study's inference is Laplace"
    reach = fit.critical_value * fit.trend.standard_error
    ends = {
        "trend": (fit.trend.value - reach, fit.trend.value + reach),
        "range": interval("range", *fit.range),
    }
    derived = {
        name: {"estimate": value, "standard_error": error, "interval": ends[name]}
        for name, (value, error) in {"trend": fit.trend, "range": fit.range}.items()
    }
    for name in derived.keys() & fit.estimates.keys():
        derived[name]["interval"] = fit.intervals[name]
    statements = [*_findings(study, fit, derived), *assumptions(study.values)]
    if fit.surface is not None and fit.surface.mesh is not study.model.mesh:
        statements.append(
            f"The mesh has a spacing of {number(fit.surface.mesh.spacing)}, since the study's own "
            "would bias the estimates."
        )
    with study.document.at("design.earlier"):
        files = {name: study.document.file(name) for name in study.settings.earlier}
    if {file_hashes(path, name)[name] for name, path in files.items()} - {*result.data.values()}:
        statements.append(
            "The tables under `earlier` in [design] are not part of these estimates; to pool "
            "the years, list them under `earlier` in [fit] too."
        )
    return replace(result, maps=_maps(study, fit), statements=statements, extra=derived)


def _findings(study: TrendData, fit: TrendFit, derived: Mapping[str, Any]) -> list[str]:
    sentences = []
    what = "the odds of presence" if study.model.family.name == "bernoulli" else "abundance"
    value, error, ends = derived["trend"].values()
    if error > 0:
        change = [
            f"{100 * math.expm1(min(each, _LARGEST_LOG)):+.1f}\xa0%" for each in (value, *ends)
        ]
        sentences.append(
            f"The trend is {number(value)} a year, with a standard error of {number(error)}: a "
            f"yearly change in {what} of {change[0]} (95\xa0% interval {change[1]} to {change[2]})."
        )
    value, error, ends = derived["range"].values()
    if error > 0:
        sentences.append(
            f"The fields are correlated over a range of {number(value)} "
            f"({number(ends[0])} to {number(ends[1])})."
        )
    return sentences


def _maps(study: TrendData, fit: TrendFit) -> list[FittedMap]:
    if (landscape := study.landscape) is None:
        return []
    maps = np.full((2, *landscape.grid.shape), np.nan)
    (x, y) = landscape.grid.centres()
    maps[:, landscape.inside] = fit.local_trend(np.stack([x, y], axis=-1)[landscape.inside])
    names: dict[str, Any] = {"name": "trend", "title": "Local trend", "label": "trend a year"}
    return [FittedMap(values=maps[0], standard_errors=maps[1], signed=True, **names)]


@dataclass(frozen=True, eq=False)
class Continuation:
    """A simulator whose fields agree with the earlier observations."""

    study: TrendData

    def simulate(self, values: Values, visits: Visits, generator: np.random.Generator) -> Floats:
        study = self.study
        outlook = outlook_of(study.model, study.estimate, earlier_of(study), visits, values)
        return outlook.simulate(generator)


def _visits_in(study: TrendData, sites: Sites, years: Mapping[str, list[int]]) -> Visits:
    every = sorted({year for some in years.values() for year in some})
    chosen = np.array([np.isin(every, years[name]) for name in sites.ids])
    return study.model.visits(sites, every, study.days).take(chosen.repeat(len(study.days)))


def trend_trial(study: TrendData, design: PathLike | Survey, usual: Trial) -> Trial:
    """The `usual` trial with each rival in its own years, after any earlier ones."""
    earlier = earlier_of(study)
    saved: Any = getattr(design, "extra", {})
    if not isinstance(design, Survey):
        saved = read_result(design).document
    rivals = {}
    for name, every_year in usual.rivals.items():
        try:
            visits = _visits_in(study, every_year.sites, saved["trend"][name]["years"])
        except (KeyError, TypeError, AttributeError, ValueError):
            raise InputError(
                f"{design} does not give the years of {name!r}; design again"
            ) from None
        rivals[name] = with_earlier(visits, earlier).visits
    truth = usual.truth
    effects = usual.effects
    statements = []
    if TREND_NAMES & set(study.estimate):
        effects = {"trend": trend_formula(study.values), **effects}
        decline = study.settings.decline
        if decline is not None and not TREND_NAMES & truth.keys():
            truth = declining({**study.values, **truth}, decline)
            statements.append(
                f"The true trend is a decline of {number(100 * decline)}\xa0% a year."
            )
    if earlier:
        statements.append("Each replicate draws the earlier years afresh, and fits them too.")
    return Trial(with_earlier(usual.visits, earlier).visits, rivals, truth, effects, statements)
