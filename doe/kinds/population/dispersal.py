"""The kind `long-distance`: a density with rare long jumps, and the control of its margin."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import numpy as np
from pydantic import PositiveFloat

from ....models.io.tables.dates import Calendar
from ....models.model import Probes, Visits
from ....models.observation.families import Values
from ....models.observation.sensitivities import cache_key
from ....models.observation.survey import SurveyModel
from ....models.populations.coefficients import field_with_derivatives, map_values
from ....models.populations.dispersal import Dispersal
from ....models.populations.events import require_untimed
from ....models.populations.movement import SHAPE_KEYS, Movement
from ....models.space.footprints import cell_weights
from ....models.space.landscape import Landscape
from ....solvers.formulas.expression import Node
from ....solvers.runtime.errors import Cause, InputError, SolverError, warn
from ....solvers.runtime.storage import cached
from ...studyfile.document import Document
from ...studyfile.schema import Formula
from ..study import BaseStudy, Run
from .kind import PopulationKind
from .tables import PopulationTable, population_options

if TYPE_CHECKING:
    from ....models.fitting.result import Fit
    from ...results.fit import FitResult
    from ...results.plan import Plan


# The change in densities, on doubling the margin, that is let pass; and the widest margin tried.
WRAP_LIMIT = 0.01
WIDEST = 2.0

Result = TypeVar("Result", "Plan", "FitResult")


class DispersalTable(PopulationTable):
    movement: str
    diffusion: Formula | None = None
    rate: Formula | None = None
    alpha: Formula | None = None
    damping: Formula | None = None
    scale: Formula | None = None
    smoothness: Formula | None = None
    boundary: Literal["open", "reflecting"] = "open"
    padding: PositiveFloat | None = None
    outside: Formula | None = None


@dataclass(frozen=True)
class DispersalKind(PopulationKind):
    """An open map's margin `widens` unless it is set. Results say what wrap-around is left."""

    widens: bool = True

    def population(
        self, document: Document, landscape: Landscape, calendar: Calendar | None
    ) -> Dispersal:
        table = document.table(DispersalTable, "model")
        keys = ("diffusion", "rate", "outside", *SHAPE_KEYS)
        given = [key for key in keys if getattr(table, key) is not None]
        options = population_options(document, table, landscape, calendar, given)
        own, other = (
            ("diffusion", "rate") if "fractional" in table.movement else ("rate", "diffusion")
        )
        with document.at("model.release"):
            require_untimed(options["releases"])
        with document.at("model"):
            if own not in given or other in given:
                instead = f", not `{other}`" * (other in given)
                raise InputError(f"the movement {table.movement!r} needs `{own}`{instead}")
            if table.padding is not None:
                if table.boundary != "open":
                    raise InputError("only an open boundary has `padding`")
                options["padding"] = table.padding
            shape = {key: getattr(table, key) for key in SHAPE_KEYS}
            movement = Movement(table.movement, rate=getattr(table, own), **shape)
            return Dispersal(
                landscape, movement, boundary=table.boundary, outside=table.outside, **options
            )

    def read(self, document: Document) -> BaseStudy:
        """The study with its margin doubled from the default until wrap-around stops."""
        kind = replace(self, widens=document.value("model.padding") is None)
        study = PopulationKind.read(kind, document)
        with document.at("model"):
            if len(study.visits) and not study.settings.refine:
                _warn_if_coarse(study)
        return kind._widened(study)

    def prepare(self, study: BaseStudy, run: Run) -> BaseStudy:
        """A pilot and the default draws can carry the population further than the best guess."""
        return self._widened(PopulationKind.prepare(self, study, run))

    def _widened(self, study: BaseStudy) -> BaseStudy:
        while (wider := self._wider(study)) and _wrap_error(study, study.visits) > WRAP_LIMIT:
            study = wider
        return study

    def revise(self, study: BaseStudy, fit: "Fit", visits: Visits) -> BaseStudy | None:
        wider = self._wider(study)
        if wider and _wrap_error(study, visits, fit.values) > WRAP_LIMIT:
            return wider
        return PopulationKind.revise(self, study, fit, visits)

    def finish_plan(self, study: BaseStudy, plan: "Plan") -> "Plan":
        return _reported(study, plan, study.visits)

    def finish_fit(self, study: BaseStudy, result: "FitResult") -> "FitResult":
        assert result.observations is not None, "the fit is of a field sheet"
        return _reported(study, result, result.observations.visits, result.fit.values)

    def _wider(self, study: BaseStudy) -> BaseStudy | None:
        """The study with twice the margin, unless it has none or it is set or at its widest."""
        population = _population_of(study)
        if not self.widens or population.boundary != "open" or population.padding >= WIDEST:
            return None
        wider = replace(population, padding=2 * population.padding)
        model = replace(cast(SurveyModel, study.model), population=wider)
        inference = study.inference and replace(cast(Any, study.inference), model=model)
        return replace(study, model=model, inference=inference)


KIND = DispersalKind()


def _wrap_error(study: BaseStudy, visits: Visits, values: Values | None = None) -> float:
    """At `values`; by default the larger of the best guess's and the widest draw's."""
    if not len(visits):
        return 0.0
    population = _population_of(study)
    weights = cell_weights(visits.sites, population.landscape)
    probes = Probes(weights, visits.site, visits.start, visits.end)

    def at(draw: Values) -> float:
        key = cache_key(("wrap", population, sorted(draw.items())), visits) or ""
        stored = cached(key, lambda: {"error": np.array(population.wrap_error(draw, probes))})
        return float(stored["error"])

    with study.document.at("model"):
        error = at(values or study.values)
    if values is None and study.draws:
        with suppress(SolverError):  # the design names the draw that has no solution
            error = max(error, at(max(study.draws, key=lambda draw: _escape(population, draw))))
    return error


def _reported(
    study: BaseStudy, result: Result, visits: Visits, values: Values | None = None
) -> Result:
    population = _population_of(study)
    if population.boundary != "open":
        return result
    error = _wrap_error(study, visits, values)
    padding = population.padding
    sentence = (
        f"The model is solved with a margin of {padding:g} times the map's size on each side. "
        f"Doubling it changes the densities at the sites by at most {100 * error:.2g} %."
    )
    if error > WRAP_LIMIT:
        warn(
            f"wrap-around: densities change by up to {100 * error:.2g} % when the margin is "
            f"doubled; use a larger map, or set padding = {2 * padding:g} in [model]."
        )
    return replace(
        result,
        statements=[*result.statements, sentence],
        extra={**result.extra, "wrap_around": {"padding": padding, "error": error}},
    )


def _population_of(study: BaseStudy) -> Dispersal:
    return cast(Dispersal, cast(SurveyModel, study.model).population)


def _typical(population: Dispersal, node: Node, values: Values) -> float:
    """The mean size of a formula over the map, at the start."""
    landscape = population.landscape
    start = population.start_time
    known = {**values, **map_values(landscape, start), "t": start}
    return float(abs(field_with_derivatives(node, landscape, known)[0][landscape.inside]).mean())


def _fading(population: Dispersal, values: Values, wavenumbers: Any) -> Any:
    unit = replace(population.movement, rate=1).symbol(wavenumbers, values)
    return unit * _typical(population, population.terms.rate, values)


def _escape(population: Dispersal, values: Values) -> float:
    """Roughly the rate at which individuals leave the map."""
    grid = population.landscape.grid
    wavenumber = 2 / max(grid.east - grid.west, grid.north - grid.south)
    speed = sum(_typical(population, node, values) for node in population.terms.drift)
    return float(_fading(population, values, wavenumber)) + speed * wavenumber


def _warn_if_coarse(study: BaseStudy) -> None:
    """Compare the cell with the shortest wave that movement has not smoothed by the first visit."""
    population = _population_of(study)
    values = study.values
    grid = population.landscape.grid
    ages = study.visits.end - population.start_time
    duration = ages[ages > 0].min(initial=ages.max())
    for size, cells in zip((grid.dx, grid.dy), grid.shape[::-1], strict=True):
        waves = np.geomspace(1e-4, 10, 200) / size
        faded = duration * _fading(population, values, waves)
        if cells == 1 or not faded[-1] > 0:
            continue
        # A kernel's symbol levels off, since those that have not jumped stay where they were.
        wave = waves[np.argmax(faded >= min(1, faded[-1] / 2))]
        if wave * size > 0.5:
            warn(
                f"cells of size {size:g} are too coarse: individuals spread less than two cells "
                "before the first visit; use a smaller cell_size, or remove refine = false from "
                "[design]",
                Cause.COARSE,
            )
            return
