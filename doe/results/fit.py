"""The `FitResult`: a fit with its maps and its tests, and how it is shown."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from ...models.fitting.kriging import effect_columns
from ...models.fitting.result import DATE, OBSERVATION, SITE, Fit, RatioTest
from ...models.fitting.totals import Quantity
from ...models.io.sheets.observations import Observations
from ...models.io.writing import write_raster, write_table
from ...models.space.landscape import Landscape
from ...solvers.runtime.errors import InputError, did_you_mean
from ..report.folder import Layout, Writer
from ..report.frames import frame_of, maps_dataset
from ..report.maps import FittedMap
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.sheets import residual_columns
from ..report.style import counted, joined, number, taken_as_known
from .abundance import Abundance, as_fields, as_texts
from .base import Result
from .fit_file import FitFile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from xarray import Dataset


@dataclass(frozen=True, eq=False, kw_only=True)
class Simpler:
    """The `fit` of a special case of the model, and its `test` against the whole; None if void."""

    restriction: Mapping[str, float | str]
    fit: Fit
    test: RatioTest | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult(Result):
    """A study's fit. Its `estimates`, `standard_errors` and the like are those of `fit`.

    Parameters
    ----------
    fit
        The estimates and their uncertainty.
    observations
        What was fitted, where that is a value for each visit.
    maps, landscape
        Forecasts and other maps, and their grid.
    abundance
        The totals, their changes and their trend; None if the study has nothing to sum.
    derived_quantities
        Those of `derived` in [fit], by name, each with its standard error and interval.
    nested
        Simpler models by name.
    statements, extra, sections
        Further sentences for the summary, fields for the JSON file, and functions that each add to
        the `Report`.
    parts
        Further parts, each with its own sentences, fields, files and sections.
    title, warnings
        The study's title, and reasons for doubt beyond those of `fit`.
    seconds, version, seed
        How long the run took, and what is needed to repeat it.
    data, inputs
        The hash of each file of observations, and of each of the study's own files.
    """

    fit: Fit
    observations: Observations | None = None
    landscape: Landscape | None = None
    maps: Sequence[FittedMap] = ()
    abundance: Abundance | None = None
    derived_quantities: Mapping[str, Quantity] = field(default_factory=dict)
    nested: Mapping[str, Simpler] = field(default_factory=dict)
    data: Mapping[str, str] = field(default_factory=dict)

    _layout = Layout("fit")
    _subject = "the fit"

    extra: Mapping[str, object] = field(default_factory=dict)
    sections: Sequence[Callable[[Report], object]] = ()

    def __post_init__(self) -> None:
        every = tuple(dict.fromkeys([*self.fit.warnings, *self.warnings]))
        object.__setattr__(self, "warnings", every)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "fit":
            raise AttributeError(name)
        return getattr(self.fit, name)

    def __repr__(self) -> str:
        return repr(self.fit)

    def sentences(self) -> list[str]:
        """The total, and then what was fitted to what, which follow the verdict."""
        return [*(self.abundance.sentences() if self.abundance else ()), " ".join(_summary(self))]

    def verdict(self) -> Verdict:
        """Whether the search ended well, and told every parameter."""
        if not self.fit.converged:
            finding = "The fit did not converge, so its estimates mean little."
            return Verdict(Grade.POOR, finding, "Try other starting values, or fewer parameters.")
        if lost := self.fit.not_identifiable:
            finding = f"These data cannot estimate {joined([*map(self.label_of, lost)])}."
            return Verdict(Grade.POOR, finding, "Take one as known, or survey more.")
        return Verdict(Grade.GOOD, "The fit converged, and every parameter could be estimated.")

    def summary_tables(self) -> list[TextTable]:
        """The totals, the estimates, and any derived quantities and tests of simpler models."""
        return [
            *(self.abundance.summary_tables() if self.abundance else ()),
            _estimates(self),
            *([_derived(self)] if self.derived_quantities else []),
            *([_nested(self)] if self.nested else []),
        ]

    def json_fields(self) -> dict[str, Any]:
        """The fields of fit.json that only a fit has."""
        nested = {
            name: {
                "restriction": other.restriction,
                "estimates": other.fit.estimates,
                "log_likelihood": other.fit.log_likelihood,
                "aic": other.fit.aic,
                "converged": other.fit.converged,
                **(other.test._asdict() if other.test else dict.fromkeys(RatioTest._fields)),
            }
            for name, other in self.nested.items()
        }
        return FitFile.of(
            self.fit,
            **(self.abundance.json_fields() if self.abundance else {"abundance": []}),
            derived={name: as_fields(each) for name, each in self.derived_quantities.items()},
            nested=nested,
            missed=self.observations.missed if self.observations else 0,
            maps={f"{each.name}.tif": each.title for each in self.maps},
            data=self.data,
        )

    def document(self) -> dict[str, Any]:
        """The content of fit.json."""
        return {**super().document(), **self.extra}

    def data_files(self) -> dict[str, Writer]:
        """For each table and each map, a function that writes it to a given path."""
        files = self.abundance.data_files() if self.abundance else {}
        if self.observations is not None and self.fit.fitted is not None:
            columns = residual_columns(self.observations, self.fit)
            files["residuals.csv"] = partial(write_table, columns=columns)
        if self.fit.effects and (effects := effect_columns(self.fit.effects, self.fit.values)):
            files["effects.csv"] = partial(write_table, columns=effects)
        if (landscape := self.landscape) is not None:
            for each in self.maps:
                bands = [band for band in (each.values, each.standard_errors) if band is not None]
                files[f"{each.name}.tif"] = partial(
                    write_raster, values=bands, grid=landscape.grid, crs=landscape.crs
                )
        return files

    def add_sections(self, report: Report) -> None:
        """Add the totals, estimates, residuals, maps and any `sections` to a `report`."""
        if self.abundance:
            self.abundance.add_sections(report)
        _add_sections(report, self)
        for section in self.sections:
            section(report)

    def _sources(self) -> dict[str, str]:
        return {**self.inputs, **self.data}

    def _facts(self) -> list[str]:
        return [*taken_as_known(self.fit.known), *(self.landscape.notes if self.landscape else ())]

    def to_frame(self) -> "DataFrame":
        """The estimates, with their standard errors and the ends of their 95 % intervals.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        fit = self.fit
        ends = [fit.intervals[name] for name in fit.estimates]
        columns = {
            "parameter": fit.estimates,
            "estimate": fit.estimates.values(),
            "standard_error": fit.standard_errors.values(),
            "low": [low for low, _ in ends],
            "high": [high for _, high in ends],
        }
        return frame_of(columns, ["parameter"])

    def residual_frame(self) -> "DataFrame":
        """The observations with their fitted means and residuals, as in residuals.csv.

        Raises
        ------
        InputError
            If the fit is not of a value for each visit.
        ImportError
            If pandas is not installed.
        """
        if self.observations is None:
            raise InputError("this fit holds no observations")
        return frame_of(residual_columns(self.observations, self.fit))

    def to_xarray(self) -> "Dataset":
        """The forecasts and other `maps`.

        Returns
        -------
        xarray.Dataset
            Each map under its name, and its standard errors under NAME_se.

        Raises
        ------
        InputError
            If the fit has no maps.
        ImportError
            If xarray is not installed.
        """
        landscape = self._mapped()
        maps = {}
        for each in self.maps:
            maps[each.name] = each.values
            if each.standard_errors is not None:
                maps[f"{each.name}_se"] = each.standard_errors
        return maps_dataset(maps, landscape)

    def plot_map(self, ax: "Axes | None" = None, *, name: str | None = None) -> "Axes":
        """Draw one of the `maps`.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        name
            That of the map; by default the last.
        """
        from ..report.plots import plot_field

        landscape = self._mapped()
        maps = {each.name: each for each in self.maps}
        if (shown := maps.get(name or self.maps[-1].name)) is None:
            raise InputError(f"no map is called {name!r}{did_you_mean(str(name), maps)}")
        return plot_field(landscape, shown.values, ax, label=shown.title)

    def _mapped(self) -> Landscape:
        if not self.maps or self.landscape is None:
            raise InputError("this fit has no maps; give `times` in [forecast]")
        return self.landscape

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the quantile residuals against the normal distribution that they should follow.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        """
        from ..report.plots import plot_quantiles

        return plot_quantiles(self.fit, ax)


MOST_MAPS = 8
MOST_CORRELATED = 14  # A table of correlations between more parameters is wider than the page.
TEST_LEVEL = 0.05
NOTABLE_CHANGE = 0.1  # The model's own errors are shown if one differs by this share.
LEAST_CHANCE = 1e-4  # The tests of residuals are approximate, and have no digits further out.


def _summary(result: FitResult) -> Iterator[str]:
    """What was fitted to what, and what the tests found."""
    fit = result.fit
    seen = result.observations
    where = f" at {counted(len(seen.visits.sites), 'site')}" if seen else ""
    yield (
        f"{counted(len(fit.estimates), 'parameter')} fitted by {fit.method} to "
        f"{counted(fit.observations, 'observation')}{where}."
    )
    if seen and seen.missed:
        yield f"Left out as missed: {counted(seen.missed, 'visit')} with no value."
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


def _derived(result: FitResult) -> TextTable:
    rows = [[name, *as_texts(each)] for name, each in result.derived_quantities.items()]
    return ["derived", "estimate", "standard error", "95\xa0% interval"], rows


def _estimates(result: FitResult) -> TextTable:
    fit = result.fit
    rows = []
    errors = fit.standard_errors
    intervals = fit.intervals
    for name, value in fit.estimates.items():
        digits = _digits(value, errors[name])
        label = result.label_of(name, unit=True) + " (on a bound)" * (name in fit.on_bound)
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


def _patterns(fit: Fit) -> TextTable:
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


def _nested(result: FitResult) -> TextTable:
    rows = []
    for name, other in result.nested.items():
        test = other.test
        change = (other.fit.aic or 0) - (result.fit.aic or 0)
        cells = ["–"] * 3
        if test is not None:
            cells = [number(test.statistic), str(test.degrees_of_freedom), number(test.p_value, 2)]
        rows.append([name, f"{change:+.2f}", *cells])
    return ["simpler model", "AIC, less the fit's", "chi-squared", "d.f.", "p"], rows


def _add_sections(report: Report, result: FitResult) -> None:
    """Add each section for which the fit has something."""
    from ..report.plots import map_figure, residual_figure

    fit = result.fit
    trusted = "the model" if fit.model_covariance is None else "the model's mean"
    caption = f"Intervals: {fit.interval_method}. They take {trusted} as right."
    report.heading("Estimates").table(*_estimates(result), caption)
    if result.derived_quantities:
        report.table(*_derived(result), "Formulas of the parameters.")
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
            "Each GeoTIFF holds the map in band 1, and any standard errors in band 2. These "
            "leave out errors in the model and in its maps."
        )
