"""From the `[design]` and `[travel]` tables to travel and constraints."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import shapely

from ....models.io.rasters.areas import read_area
from ....models.io.rasters.landscape import read_landscape
from ....models.io.tables.costs import read_cost_matrix
from ....models.io.vectors.sites import place_point
from ....models.observation.covariates import at_sites
from ....models.populations.coefficients import (
    Formula,
    field_with_derivatives,
    map_values,
    require_everywhere,
)
from ....models.space.sites import Sites
from ....solvers.formulas.expression import evaluate, symbol
from ....solvers.formulas.parser import parse
from ....solvers.grid import Floats, Grid
from ....solvers.runtime.errors import InputError, did_you_mean
from ...routes.travel import Travel
from ...search.constraints import Constraints
from ...studyfile.schema import LayerTable, TravelTable
from ...studyfile.setting import layer_of
from ..study import BaseStudy, settings_of

_FILE_ENDING = re.compile(r"\.[A-Za-z]\w*$")


def base_camp_of(study: BaseStudy) -> tuple[float, float] | None:
    """The base camp in the map's coordinates."""
    if (camp := study.settings.base_camp) is None:
        return None
    if study.landscape is None:
        return camp.x, camp.y
    with study.document.at("design.base_camp"):
        return place_point((camp.x, camp.y), study.landscape, crs=camp.crs)


def site_values(study: BaseStudy, sites: Sites, formula: Formula) -> Floats:
    """A formula in the sites' place, `length`, attributes and layers, and the parameters."""
    layers = study.landscape.layers if study.landscape else ()
    root = parse(formula, {"x", "y", "length", *layers, *sites.attributes, *study.values})
    known = {"length": sites.lengths, **at_sites(root, sites, study.landscape), **study.values}
    values = np.broadcast_to(evaluate([root], known)[0], len(sites)).astype(float)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        site = int(bad.argmax())
        raise InputError(f"found {values[site]:g} at site {sites.ids[site]}; expected 0 or more")
    return values


def travel_of(study: BaseStudy) -> Travel:
    """Travel among the candidates: in straight lines, by a table of costs, or over friction."""
    document = study.document
    sites = study.candidates
    camp = base_camp_of(study)
    table = settings_of(study, TravelTable, "travel")
    with document.at("travel.visit_cost"):
        stay = site_values(study, sites, table.visit_cost)
    with document.at("travel"):
        if table.costs is None:
            if table.base_camp is not None:
                raise InputError("`base_camp` here names a row of `costs`; give [x, y] in [design]")
            if table.friction is None and not table.barriers:
                return Travel(sites, base_camp=camp, visit_cost=stay)
        elif table.friction or table.barriers:
            raise InputError("expected either `costs`, or `friction` and `barriers`")
        elif table.base_camp is None:
            if camp is not None:
                raise InputError('name the base camp\'s row of the costs: base_camp = "ID"')
            costs = read_cost_matrix(
                document.file(table.costs),
                sites.ids,
                encoding=document.encoding,
                renamed=sites.renamed,
            )
            return Travel.from_costs(costs, sites=sites, visit_cost=stay)
        else:
            start = sites.renamed.get(str(table.base_camp), str(table.base_camp))
            ids = list(dict.fromkeys([*sites.ids, start]))
            costs = read_cost_matrix(
                document.file(table.costs), ids, encoding=document.encoding, renamed=sites.renamed
            )
            count = len(sites)
            home = ids.index(start)
            legs = np.array([costs[home, :count], costs[:count, home]])
            among = costs[:count, :count]
            return Travel.from_costs(among, sites=sites, base_camp=legs, visit_cost=stay)
    friction, grid = _friction(study, table)
    with document.at("travel"):
        return Travel.from_friction(sites, friction, grid, base_camp=camp, visit_cost=stay)


def travel_unit_of(study: BaseStudy) -> str:
    """The name of what a tour's length is measured in, where that is not the map's unit."""
    table = settings_of(study, TravelTable, "travel")
    return table.unit or ("cost" if table.costs or table.friction else "")


def _friction(study: BaseStudy, table: TravelTable) -> tuple[Floats, Grid]:
    from rasterio.features import geometry_mask
    from rasterio.transform import Affine

    document = study.document
    landscape = study.landscape
    if landscape is None:
        raise InputError("friction and barriers need a landscape")
    grid = landscape.grid
    friction = np.ones(landscape.grid.shape)
    if table.friction is not None and (formula := _formula_in(study, table.friction)):
        with document.at("travel.friction"):
            known = {**study.values, **map_values(landscape)}
            friction = field_with_derivatives(parse(formula, known), landscape, known)[0]
            good = np.isfinite(friction) & (friction > 0)
            expected = "expected a positive friction"
            require_everywhere(good | ~landscape.mapped, friction, landscape, expected)
        friction[~(landscape.inside & good)] = np.nan
    elif table.friction is not None:
        layer = layer_of(document, table.friction, "travel.friction")
        with document.at("travel.friction"):
            surface = read_landscape({"friction": layer}, crs=landscape.crs)
        grid = surface.grid
        friction = surface.layer("friction")
    if table.barriers:
        files = [layer_of(document, barrier, "travel.barriers") for barrier in table.barriers]
        with document.at("travel.barriers"):
            shapes = shapely.get_parts(read_area(files, landscape))
        corner = Affine(grid.dx, 0, grid.west, 0, -grid.dy, grid.north)
        friction = np.where(geometry_mask(shapes, grid.shape, corner, True), friction, np.nan)
    return friction, grid


def _formula_in(study: BaseStudy, table: LayerTable) -> str:
    """The text of a setting that names no file and does not end as a file's name does."""
    text = table.file[0]
    if table.model_fields_set != {"file"} or len(table.file) > 1 or _FILE_ENDING.search(text):
        return ""
    with suppress(InputError, OSError):
        study.document.file(text)
        return ""
    return text


def _label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _strata(study: BaseStudy, sites: Sites, name: str) -> list[str]:
    layers = study.landscape.layers if study.landscape else {}
    if name in sites.attributes:
        column = np.asarray(sites.attributes[name])
    elif name in layers:
        column = at_sites(symbol(name), sites, study.landscape, classes=frozenset([name]))[name]
    elif name == "sampler":
        column = sites.samplers
    else:
        hint = did_you_mean(name, ["sampler", *sites.attributes, *layers])
        raise InputError(f"no column of the candidates and no layer is called {name!r}{hint}")
    return [_label(value) for value in column.tolist()]


def _by_code(study: BaseStudy, quota: int | Mapping[str, int] | None) -> Any:
    """A quota whose strata are a layer's classes, with each class under its code."""
    name = study.settings.strata or ""
    if (
        not isinstance(quota, Mapping)
        or study.landscape is None
        or name in study.candidates.attributes
    ):
        return quota
    if not (legend := study.landscape.legend(name)).names:
        return quota
    for label in (label for label in quota if len(legend.codes(label)) > 1):
        raise InputError(f"several classes are called {label!r}; give each one's code")
    return {str(legend.codes(label)[0]): count for label, count in quota.items()}


def constraints_of(study: BaseStudy, travel: Travel, choosable: int | None = None) -> Constraints:
    """The study's constraints. Only the first `choosable` candidates may be chosen, if given."""
    document = study.document
    settings = study.settings
    everything = study.candidates
    count = len(everything) if choosable is None else choosable
    sites = everything if count == len(everything) else everything.take(np.arange(count))
    options: dict[str, Any] = {}
    for key in ("fixed", "excluded"):
        with document.at(f"design.{key}"):
            options[key] = sites.index(getattr(settings, key)).tolist()
    options["excluded"] += range(count, len(everything))
    if settings.strata is not None:
        with document.at("design.strata"):
            labels = _strata(study, sites, settings.strata)
        options["strata"] = labels + labels[:1] * (len(everything) - count)
    if settings.cost is not None or settings.budget is not None:
        with document.at("design.cost"):
            if settings.cost is None and "cost" not in sites.attributes:
                raise InputError("a budget needs `cost`, or a column `cost` in the candidates")
            costs = site_values(study, sites, "cost" if settings.cost is None else settings.cost)
        options["costs"] = np.pad(costs, (0, len(everything) - count), "edge")
    limits = settings.max_tour
    if limits is not None:
        options["max_tour"] = limits[0] if len(limits) == 1 else limits
    with document.at("design"):
        quotas = (settings.at_least, settings.at_most)
        if settings.strata is None and any(isinstance(q, Mapping | int) for q in quotas):
            raise InputError(
                "`at_least` and `at_most` need `strata`: a column, a layer or 'sampler'"
            )
        least, locations = study.kind.spacing(study)
        return Constraints(
            replicates=settings.replicates,
            min_distance=least,
            locations=locations,
            at_least=_by_code(study, settings.at_least),
            at_most=_by_code(study, settings.at_most),
            budget=settings.budget,
            travel=travel,
            crews=settings.crews or len(limits or [0]),
            **options,
        )
