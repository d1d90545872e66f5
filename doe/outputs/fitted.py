"""A fit with its maps and tests: the plain data from which fit.json and its report are written."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...models.fitting.nested import RatioTest
from ...models.fitting.result import Fit
from ...models.landscape import Landscape
from ...models.readers.observations import Observations
from ...models.readers.writing import write_raster, write_table
from ...solvers.grid import Floats
from .files import FORMAT, installed_version
from .staging import write_outputs
from .terminal import notebook_html, terminal_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .page import Report


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMap:
    """A map on the landscape's grid. NAME.tif holds the `values`, then any `standard_errors`.

    `label` names the quantity and `title` the map. A `signed` map is coloured about zero.
    """

    name: str
    title: str
    values: Floats
    standard_errors: Floats | None = None
    label: str = "density"
    signed: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Simpler:
    """The `fit` of a special case of the model, and its `test` against the whole; None if void."""

    restriction: Mapping[str, float | str]
    fit: Fit
    test: RatioTest | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult:
    """A study's fit. Its `estimates`, `standard_errors` and the like are those of `fit`.

    Parameters
    ----------
    observations
        What was fitted, where that is a value for each visit.
    maps, landscape
        Forecasts and other maps, and their grid.
    nested
        Simpler models by name.
    statements, extra, sections
        Further sentences for the summary, fields for the JSON file, and functions that each add to
        the `Report`.
    data
        The hash of each file of observations; `inputs` has those of the study's own files.
    """

    fit: Fit
    observations: Observations | None = None
    landscape: Landscape | None = None
    maps: Sequence[FittedMap] = ()
    nested: Mapping[str, Simpler] = field(default_factory=dict)
    statements: Sequence[str] = ()
    extra: Mapping[str, Any] = field(default_factory=dict)
    sections: Sequence[Callable[["Report"], Any]] = ()
    title: str = ""
    warnings: Sequence[str] = ()
    seconds: Mapping[str, float] = field(default_factory=dict)
    seed: int | None = None
    inputs: Mapping[str, str] = field(default_factory=dict)
    data: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        every = tuple(dict.fromkeys([*self.fit.warnings, *self.warnings]))
        object.__setattr__(self, "warnings", every)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "fit":
            raise AttributeError(name)
        return getattr(self.fit, name)

    def document(self) -> dict[str, Any]:
        """The content of fit.json."""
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
            "format": FORMAT,
            "parameters": list(fit.estimates),
            "estimates": fit.estimates,
            "standard_errors": fit.standard_errors,
            "log_likelihood": fit.log_likelihood,
            "converged": bool(fit.converged),
            "on_bound": fit.on_bound,
            "not_identifiable": fit.not_identifiable,
            "intervals": fit.intervals,
            "interval_method": fit.interval_method,
            "covariance": fit.covariance,
            "correlations": fit.correlations,
            "aic": fit.aic,
            "overdispersion": fit.overdispersion,
            "nested": nested,
            "known": fit.known,
            "bounds": fit.bounds,
            "method": fit.method,
            "observations": fit.observations,
            "missed": self.observations.missed if self.observations else 0,
            "maps": {f"{each.name}.tif": each.title for each in self.maps},
            "statements": self.statements,
            "warnings": self.warnings,
            "seconds": self.seconds,
            "version": installed_version(),
            "seed": self.seed,
            "inputs": self.inputs,
            "data": self.data,
            **self.extra,
        }

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write fit.json, report.html, residuals.csv and the maps, and return the files written."""
        from .fit_report import fit_report

        files: dict[str, Callable[[Path], Any]] = {"report.html": fit_report(self).write}
        if self.observations is not None and self.fit.fitted is not None:
            files["residuals.csv"] = partial(write_table, columns=self._rows(self.observations))
        if (landscape := self.landscape) is not None:
            for each in self.maps:
                bands = [band for band in (each.values, each.standard_errors) if band is not None]
                files[f"{each.name}.tif"] = partial(
                    write_raster, values=bands, grid=landscape.grid, crs=landscape.crs
                )
        inputs = {*self.inputs.values(), *self.data.values()}
        return write_outputs(Path(folder), "fit.json", self.document(), files, inputs)

    def _rows(self, seen: Observations) -> dict[str, Any]:
        visits = seen.visits
        x, y = visits.sites.xy[visits.site].T
        columns = {"id": [visits.sites.ids[int(site)] for site in visits.site], "x": x, "y": y}
        columns |= {"start": visits.start, "end": visits.end, "effort": visits.effort}
        columns |= {"value": seen.values, "fitted": self.fit.fitted}
        return columns | ({} if self.fit.residuals is None else {"residual": self.fit.residuals})

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """The quantile residuals against the normal distribution that they should follow."""
        from .fit_plots import plot_quantiles

        return plot_quantiles(self.fit, ax)

    def __repr__(self) -> str:
        return repr(self.fit)

    def __str__(self) -> str:
        from .fit_report import outline

        return terminal_text(*outline(self))

    def _repr_html_(self) -> str:
        from .fit_report import outline

        return notebook_html(*outline(self))
