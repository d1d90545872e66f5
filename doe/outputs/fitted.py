"""The public `FitResult`: a fit's data, with the means to write it and to show it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from ...models.fitting.nested import RatioTest
from ...models.landscape import Landscape
from ...models.mixed.prediction import effect_columns
from ...models.readers.writing import write_raster, write_table
from ...solvers.runtime.errors import InputError, did_you_mean
from ..results.fit import FitData
from . import fit_report
from .folder import Layout, Writer
from .frames import frame_of, maps_dataset
from .page import Report
from .parts import Result
from .saved_effects import effects_fields
from .saved_removals import removals_fields
from .style import taken_as_known
from .tables import residual_columns
from .terminal import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from xarray import Dataset


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult(FitData, Result):
    """A study's fit. Its `estimates`, `standard_errors` and the like are those of `fit`.

    Parameters
    ----------
    fit
        The estimates and their uncertainty.
    observations
        What was fitted, where that is a value for each visit.
    maps, landscape
        Forecasts and other maps, and their grid.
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

    _layout = Layout("fit")
    _subject = "the fit"

    extra: Mapping[str, object] = field(default_factory=dict)
    sections: Sequence[Callable[[Report], object]] = ()

    def sentences(self) -> list[str]:
        """What was fitted to what, and whether it converged."""
        return [" ".join(fit_report.summary(self))]

    def summary_tables(self) -> list[Table]:
        """The estimates, and any tests of simpler models."""
        return fit_report.tables(self)

    def json_fields(self) -> dict[str, Any]:
        """The fields of fit.json that only a fit has."""
        fit = self.fit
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
        return {
            "parameters": list(fit.estimates),
            "estimates": fit.estimates,
            "standard_errors": fit.standard_errors,
            "model_standard_errors": fit.model_standard_errors,
            "log_likelihood": fit.log_likelihood,
            "converged": bool(fit.converged),
            "on_bound": fit.on_bound,
            "not_identifiable": fit.not_identifiable,
            "intervals": fit.intervals,
            "interval_method": fit.interval_method,
            "degrees_of_freedom": fit.degrees_of_freedom,
            "covariance": fit.covariance,
            "correlations": fit.correlations,
            "aic": fit.aic,
            "overdispersion": fit.overdispersion,
            "clustered_standard_errors": fit.clustered_standard_errors,
            "date_clustered_standard_errors": fit.date_clustered_standard_errors,
            "uncorrected_intervals": fit.uncorrected_intervals,
            "corrected_covariance": None if fit.model_covariance is None else fit.covariance,
            "model_covariance": fit.own_covariance,
            "covariance_errors": list(fit.covariance_errors),
            "extra_variances": [each._asdict() for each in fit.extra_variances],
            "residual_tests": {name: test._asdict() for name, test in fit.patterns.items()},
            "nested": nested,
            "known": fit.known,
            "formulas": fit.formulas,
            "bounds": fit.bounds,
            "cell_size": fit.cell_size,
            "method": fit.method,
            "observations": fit.observations,
            "missed": self.observations.missed if self.observations else 0,
            "maps": {f"{each.name}.tif": each.title for each in self.maps},
            "data": self.data,
            **({"effects": effects_fields(fit.effects)} if fit.effects else {}),
            **({"removals": removals_fields(fit.removals)} if fit.removals else {}),
        }

    def document(self) -> dict[str, Any]:
        """The content of fit.json."""
        return {**super().document(), **self.extra}

    def data_files(self) -> dict[str, Writer]:
        """For each table and each map, a function that writes it to a given path."""
        files: dict[str, Writer] = {}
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
        """Add the estimates, the residuals, the maps and any `sections` to a `report`."""
        fit_report.add_sections(report, self)
        for section in self.sections:
            section(report)

    def _sources(self) -> dict[str, str]:
        return {**self.inputs, **self.data}

    def _facts(self) -> list[str]:
        return [*taken_as_known(self.fit.known), *(self.landscape.notes if self.landscape else ())]

    def to_frame(self) -> "DataFrame":
        """The estimates, with their standard errors and the ends of their 95 % intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.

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

        Returns
        -------
        pandas.DataFrame
            A row for each observation.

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

        Returns
        -------
        Axes
            Those that were drawn on.

        Raises
        ------
        InputError
            If there is no such map.
        """
        from .maps import plot_field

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

        Returns
        -------
        Axes
            Those that were drawn on.

        Raises
        ------
        InputError
            If the fit has no residuals.
        """
        from .fit_plots import plot_quantiles

        return plot_quantiles(self.fit, ax)
