"""The kind `parameter-varying`: rates that follow a habitat index, over a whole region."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from ....models.identification.rivals import require_covariates
from ....models.identification.surveys import Scheduling
from ....models.identification.varying import ParameterVarying, shannon_index
from ....models.io.rasters.landscape import read_landscape
from ....models.io.tables.dates import Calendar
from ....models.space.landscape import Landscape, LayerSeries
from ....solvers.formulas.parser import check_name
from ....solvers.grid import Floats
from ....solvers.runtime.errors import InputError
from ...studyfile.document import Document
from ...studyfile.schema import FormulaOrPair, MapFile, TomlTable
from ...studyfile.setting import layer_of
from ..base import SPECIAL_TABLES
from ..study import BaseStudy
from .kind import PopulationKind
from .tables import PopulationTable, population_options


class SchedulingTable(TomlTable):
    name: str = "H"
    land_use: MapFile | None = None
    radius: PositiveFloat | None = None
    covariates: list[str] | None = None
    cap: PositiveFloat | None = None
    window: NonNegativeFloat = 0


class VaryingTable(PopulationTable):
    diffusion: FormulaOrPair = 0
    movement: Literal["fick", "plain"] = "fick"
    conservative: bool = False
    boundary: Literal["reflecting", "absorbing"] = "reflecting"
    scheduling: SchedulingTable | None = None


def _scheduling_of(document: Document) -> Scheduling | None:
    """The rule for a scheduling variable that is fitted to the surveys, if the study has one."""
    if "scheduling" not in document.data.get("model", {}):
        return None
    table = document.table(SchedulingTable, "model.scheduling")
    if table.covariates is None or table.cap is None:
        return None
    return Scheduling(table.name, tuple(table.covariates), table.cap, table.window)


def _scheduling_layer(
    document: Document, table: SchedulingTable, landscape: Landscape, calendar: Calendar | None
) -> Floats | LayerSeries:
    """The diversity of land use, or zeros that stand for the GLM until there are surveys."""
    key = "model.scheduling"
    given = table.model_fields_set - {"name"}
    with document.at(key):
        check_name(table.name)
        if table.name in {*landscape.layers, *document.data.get("parameters", {})}:
            raise InputError(f"{table.name!r} is already the name of a layer or a parameter")
        if given - {"window"} == {"covariates", "cap"}:
            require_covariates(landscape, table.covariates or ())
            return np.zeros(landscape.grid.shape)
        if given != {"land_use", "radius"} or table.land_use is None or table.radius is None:
            raise InputError("expected either `land_use` and `radius`, or `covariates` and `cap`")
    layer = layer_of(document, table.land_use, f"{key}.land_use")
    with document.at(key):
        # The index is worked out on the file's own cells, which may be far finer than the study's.
        layers = {"land_use": layer}
        cover = read_landscape(layers, crs=landscape.crs, classes=layers, calendar=calendar)
        index = shannon_index(cover, "land_use", table.radius)
        x, y = landscape.grid.centres()
        maps = (index.maps if isinstance(index, LayerSeries) else index)[
            ..., *cover.grid.cell_of(x, y)
        ]
        known = np.isfinite(maps).reshape(-1, *x.shape).all(axis=0) & cover.grid.contains(x, y)
        if (lost := landscape.inside & ~known).any():
            raise InputError(
                f"the map of land use has no data for {lost.sum()} cells of the study, as at "
                f"x = {x[lost][0]:.10g}, y = {y[lost][0]:.10g}; list it among the layers too, to "
                "leave these cells out"
            )
    return replace(index, maps=maps) if isinstance(index, LayerSeries) else maps


@dataclass(frozen=True)
class VaryingKind(PopulationKind):
    """A study `awaits_surveys` if its start or its `scheduling` variable comes from them."""

    scheduling: Scheduling | None = None
    awaits_surveys: bool = False

    def population(
        self, document: Document, landscape: Landscape, calendar: Calendar | None
    ) -> ParameterVarying:
        table = document.check(VaryingTable, {"initial": 0, **document.data["model"]}, "model")
        if table.scheduling is not None:
            layer = _scheduling_layer(document, table.scheduling, landscape, calendar)
            layers = {**landscape.layers, table.scheduling.name: layer}
            landscape = replace(landscape, layers=layers, boundary=landscape.inside)
        options = population_options(document, table, landscape, calendar, ["diffusion"])
        with document.at("model"):
            return ParameterVarying(
                landscape,
                diffusion=tuple(given) if isinstance(given := table.diffusion, list) else given,
                movement=table.movement,
                conservative=table.conservative,
                boundary=table.boundary,
                **options,
            )

    def read(self, document: Document) -> BaseStudy:
        scheduling = _scheduling_of(document)
        started = document.data["model"].keys() & {"initial", "release"}
        kind = replace(self, scheduling=scheduling, awaits_surveys=bool(scheduling or not started))
        return PopulationKind.read(kind, document)

    def require(self, study: BaseStudy, verb: str) -> None:
        if self.awaits_surveys and verb not in ("identify", "preview"):
            with study.document.at("model"):
                raise InputError(
                    "this study takes its start or its scheduling variable from the surveys, so "
                    "only `fieldplan identify` can use it. To design, simulate or fit, give "
                    "`initial`, and the scheduling variable as a layer; `identify` writes both maps"
                )


KIND = VaryingKind(refused={"random_field": SPECIAL_TABLES["random_field"]})
