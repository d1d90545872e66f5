"""What a study's total is a sum of, over which places and regions, and what it may be called."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse, spatial

from ....models.fitting.result import Fit
from ....models.fitting.totals import WHOLE, Census, Quantity, derived_quantity
from ....models.io.rasters.areas import projected, read_polygons
from ....models.io.vectors.sites import map_system
from ....models.model import Model, Population, Prediction, Visits
from ....models.observation.covariates import at_sites, level_of
from ....models.observation.families import Family, Gaussian, Poisson, Values
from ....models.observation.links import LOG, link_of
from ....models.observation.repeat_visits import RepeatFamily
from ....models.observation.samplers import Observation
from ....models.observation.survey import SurveyModel
from ....models.populations.coefficients import class_definitions, class_tables
from ....models.populations.finite_volumes import FiniteVolumes, state_names
from ....models.populations.regression import Regression
from ....models.space.landscape import Landscape
from ....models.space.sites import Sites, plots, traps
from ....solvers.formulas.expression import (
    ONE,
    ZERO,
    Node,
    evaluate,
    is_proportional,
    substitute,
    symbol,
)
from ....solvers.formulas.parser import parse
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import Cause, InputError, SolverError, did_you_mean, listed, warn
from ...report.style import counted, joined, number
from ...report.survey import Setting, area_text
from ...results.abundance import Abundance, Measure
from ...studyfile.schema import AbundanceTable, FitTable, LayerTable
from ...studyfile.setting import layer_of
from ..study import BaseStudy, effects_of, settings_of

UNKNOWN_DETECTION = "It is an index, since `detection` is not known."
_VARIABLES = frozenset({"x", "y", "t", "effort"})
_MOST_REGIONS = 200
# Places times observed times. Beyond this the times are thinned; effects cost more for each.
_MOST_ROWS = 5e6
_MOST_ROWS_WITH_EFFECTS = 1e6


class Density(NamedTuple):
    """A `model` whose mean at a point is what a unit of area holds, with no effort or detection.

    It reads these `names`. Effects act on it through the link of `family`, if it has one. A mean
    that is `of_site` is what one sampler records, on an area that the model does not know.
    """

    model: Model
    words: str
    names: frozenset[str]
    family: Family | None
    is_counted: bool
    of_site: bool = False
    landscape: Landscape | None = None
    planned: Mapping[str, float | str] = {}
    is_linear: bool = False


@dataclass(frozen=True, eq=False)
class _RegressionDensity:
    regression: Regression

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        return self.regression.density(values, visits, estimate)

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        return [(Gaussian(), np.arange(len(visits)))]


def density_of(study: BaseStudy, removals: Visits | None = None) -> Density | None:
    """What the study's `abundance` adds up, as any `removals` leave it; None if it has none."""
    model = study.model
    if isinstance(model, Regression):
        seen = model.samplers[0]
        parts = _RegressionDensity(model), "the fitted mean", model.names, marginal_of(seen)
        return _at_samplers(study, seen, Density(*parts, _is_counted(study, seen)), model.landscape)
    if not isinstance(model, SurveyModel):
        return None
    population = model.population
    states = state_names(population)
    if study.settings.forecast_of is None:
        for name, (seen, mean) in sampled_means(model).items():
            if _holds_density(study, population, seen, mean):
                words = "the fitted mean" + (name and f" of {name}")
                return mean_density(study, model, seen, removals)._replace(words=words)
    return state_density(study, model, study.settings.forecast_of or " + ".join(states), removals)


def sampled_means(model: SurveyModel) -> dict[str, tuple[Observation, Node]]:
    """Each sampler, and its `mean` with the class coefficients written out."""
    given = model.observation
    samplers = {"": given} if isinstance(given, Observation) else given
    population = model.population
    classes = class_definitions(class_tables(population), population.landscape)
    return {name: (each, substitute(parse(each.mean), classes)) for name, each in samplers.items()}


def marginal_of(seen: Observation) -> Family:
    """The family whose mean is the observation's `mean`."""
    return seen.family.marginal if isinstance(seen.family, RepeatFamily) else seen.family


def _holds_density(study: BaseStudy, population: Population, seen: Observation, mean: Node) -> bool:
    """Whether the model of abundance is written in this `mean`, and not in the population alone."""
    states = frozenset(state_names(population))
    if not any(each.names & states for _, each in sampled_means(study.model).values()):  # pyright: ignore[reportArgumentType]
        return True
    if is_constant_density(study, population):
        return True
    places = {"x", "y", *population.landscape.layers}
    is_regression = bool(mean.names & places and mean.names & set(study.estimate))
    is_mapped = mean.names <= places | states | _VARIABLES | study.parameters.keys()
    return is_regression and is_mapped and len(states) == 1 and is_proportional(mean, states)


def is_constant_density(study: BaseStudy, population: Population) -> bool:
    """Whether the density is one known number, which is only there for a mean to multiply."""
    if population.parameter_names & set(study.estimate) or not isinstance(
        population, FiniteVolumes
    ):
        return False
    equations = population.equations()
    return not equations.events and all(
        not state.releases
        and state.terms.reaction is ZERO
        and state.terms.initial.names <= study.parameters.keys()
        for state in equations.states.values()
    )


def _reader(model: SurveyModel, seen: Observation, removals: Visits | None) -> SurveyModel:
    if removals is None:
        return replace(model, observation=seen)
    return SurveyModel(model.trapped(removals), seen)


def mean_density(
    study: BaseStudy, model: SurveyModel, seen: Observation, removals: Visits | None
) -> Density:
    """The `mean` of one sampler."""
    population = model.population
    reader = _reader(
        model, Observation(Gaussian(), seen.mean, covariates=seen.covariates), removals
    )
    own = {*study.parameters, *state_names(population), *class_tables(population)}
    names = parse(seen.mean).names - own
    density = Density(reader, "the fitted mean", names, marginal_of(seen), _is_counted(study, seen))
    return _at_samplers(study, seen, density, population.landscape)


def _at_samplers(
    study: BaseStudy, seen: Observation, density: Density, landscape: Landscape | None
) -> Density:
    """The `density` with what its samplers say of its area, and of the covariates of a visit."""
    planned = {
        name: each.planned
        for name, each in seen.covariates.items()
        if name in density.names and isinstance(each.planned, int | float | str)
    }
    is_share = marginal_of(seen).limits == (0, 1)
    has_areas = len(study.candidates) and not study.candidates.is_trap.any()
    has_areas = has_areas and (isinstance(study.model, Regression) or "u" in parse(seen.mean).names)
    of_site = not (is_share or has_areas or seen.distance)
    return density._replace(of_site=of_site, landscape=landscape, planned=planned)


def state_density(
    study: BaseStudy, model: SurveyModel, formula: str, removals: Visits | None
) -> Density:
    """A `formula` of the population's states. It feels the effects of means that follow them."""
    states = frozenset(state_names(model.population))
    with study.document.at("design.forecast_of"):
        root = parse(formula, {*states, *study.parameters})
    readers = [pair for pair in sampled_means(model).values() if pair[1].names & states]
    is_linear = is_proportional(root, states)
    family = None
    if readers and all(mean is root for _, mean in readers):
        family = marginal_of(readers[0][0])
    elif is_linear and all(
        link_of(marginal_of(seen)) is LOG and is_proportional(mean, states)
        for seen, mean in readers
    ):
        family = Poisson()
    if family is not None and family.limits[0] < 0 and effects_of(study) is None:
        family = None  # a density cannot be negative, although its measurements can
    return Density(
        _reader(model, Observation(Gaussian(), formula), removals),
        "the density" if formula == "u" else formula,
        frozenset(),
        family,
        any(_is_counted(study, seen, mean) for seen, mean in readers),
        landscape=model.population.landscape,
        is_linear=is_linear,
    )


def _is_counted(study: BaseStudy, seen: Observation, mean: Node = ONE) -> bool:
    """Whether the study knows what share is detected, or has the means to estimate it.

    The `mean` is that of a density, where it may hold a catchability.
    """
    if isinstance(seen.family, RepeatFamily) or seen.distance or seen.removes:
        return True
    rate = mean * parse(seen.detection)
    if unknown := rate.names & set(study.estimate):
        # A factor of the whole mean is estimable only against a known number of individuals.
        return mean is not ONE and any(is_proportional(rate, frozenset([k])) for k in unknown)
    return (rate.op != "name" and rate is not ONE) or states_detection(study)


def states_detection(study: BaseStudy) -> bool:
    """Whether the study file gives a `detection`, and does not just leave it at 1."""
    document = study.document
    keys = ["observation", *(f"samplers.{k}.observation" for k in document.value("samplers", {}))]
    return any(document.value(f"{key}.detection") is not None for key in keys)


def cell_centres(
    landscape: Landscape, planned: Mapping[str, float | str], stride: int = 1
) -> Sites:
    """A point in each of the study's cells, or one in `stride` each way, with `planned` columns."""
    lattice = (slice(stride // 2, None, stride),) * 2
    xy = np.stack(landscape.grid.centres(), axis=-1)[lattice][landscape.inside[lattice]]
    return _with_planned(traps(xy), planned)


def _with_planned(places: Sites, planned: Mapping[str, float | str]) -> Sites:
    if not planned:
        return places
    columns = {
        name: np.full(len(places), value, object if isinstance(value, str) else float)
        for name, value in planned.items()
    }
    return replace(places, attributes={**columns, **places.attributes})


def unmapped_names(density: Density) -> list[str]:
    """What a `density` reads that its landscape does not give."""
    layers = density.landscape.layers if density.landscape else ()
    return sorted(density.names - _VARIABLES - {*layers, *density.planned})


class Coverage(NamedTuple):
    """A study's `census`, what its sum is, and sentences on its `basis`."""

    census: Census
    measure: Measure
    basis: list[str]


def coverage_of(study: BaseStudy, density: Density) -> Coverage | str:
    """The `density` over the map, or else over the candidates; or why it can be neither."""
    table = settings_of(study, AbundanceTable, "abundance")
    is_stated = "area" in table.model_fields_set
    missing = unmapped_names(density)
    landscape = density.landscape
    if landscape is not None and not (missing or is_stated):
        extent = landscape.inside.sum() * landscape.grid.cell_area
        setting = Setting(landscape=landscape, length_unit=study.document.label("landscape.unit"))
        over = f"the map's {area_text(setting, extent)}"
        if density.is_linear and table.by is None and effects_of(study) is None:
            west, south, east, north = landscape.grid.bounds
            places = plots([[(west, south), (east, south), (east, north), (west, north)]])
            areas = np.ones(1)  # a plot reads the number that it holds
        else:
            places = cell_centres(landscape, density.planned)
            areas = np.full(len(places), landscape.grid.cell_area)
        has_area = not density.of_site or (study.landscape or landscape).grid.cell_area == 1
    else:
        places = study.candidates
        if lacking := [name for name in missing if name not in places.attributes]:
            return (
                f"the mean depends on {listed(lacking)}, which is neither a layer of the landscape "
                "nor a column of the candidates"
            )
        if not len(places):
            return "there is no area to sum over; add [candidates] that cover it"
        with study.document.at("abundance.area"):
            areas = _areas(study, places, table.area)
        has_area = is_stated or (density.of_site or _is_share(density))
        over = counted(len(places), "candidate")
        over += f", which stand for an area of {number(areas.sum(), 4)}" * is_stated
        if isinstance(density.model, SurveyModel):  # which would count a plot's area again
            places = replace(places, shapes=shapely.points(places.xy))
        places = _with_planned(places, density.planned)
    with study.document.at("abundance.by"):
        regions = {} if table.by is None else _regions(study, places, table.by)
    weights = sparse.csr_array(
        sparse.vstack([sparse.csr_array([areas * each]) for each in (1, *regions.values())])
    )
    census = Census(density.model, places, weights, density.family, (WHOLE, *regions))
    if _is_share(density):
        measure = Measure.OCCUPIED if density.is_counted else Measure.DETECTED
    else:
        measure = Measure.TOTAL if density.is_counted and has_area else Measure.INDEX
    at = joined([f"{name} = {value}" for name, value in density.planned.items()])
    basis = [f"It is {density.words}{at and f' at {at}'}, summed over {over}."]
    if not density.is_counted:
        basis.append(UNKNOWN_DETECTION)
    elif not has_area:
        basis.append("It is an index, since no `area` in [abundance] says what a site stands for.")
    return Coverage(census, measure, basis)


def _is_share(density: Density) -> bool:
    return density.family is not None and density.family.limits == (0, 1)


def _areas(study: BaseStudy, places: Sites, formula: float | str) -> Floats:
    layers = study.landscape.layers if study.landscape else ()
    root = parse(formula, {"x", "y", *layers, *places.attributes})
    found = evaluate([root], at_sites(root, places, study.landscape))[0]
    areas = np.broadcast_to(found, len(places)).astype(float)
    for site in np.flatnonzero(~(np.isfinite(areas) & (areas >= 0)))[:1].tolist():
        raise InputError(f"found {areas[site]:g} at site {places.ids[site]}; expected 0 or more")
    if not areas.any():
        raise InputError("found 0 at every site; expected the area that each stands for")
    return areas


def _regions(study: BaseStudy, places: Sites, by: LayerTable) -> dict[str, np.ndarray]:
    """Flags for the `places` of each region. One with no name belongs only to the whole."""
    name = by.file[0]
    candidates = study.candidates
    layers = study.landscape.layers if study.landscape else {}
    if name in places.attributes:
        labels = np.asarray(places.attributes[name])
    elif study.landscape is not None and name in layers:
        labels = at_sites(symbol(name), places, study.landscape, frozenset([name]))[name]
    elif name in candidates.attributes:  # each cell is in the region of its nearest candidate
        nearest = spatial.KDTree(candidates.xy).query(places.xy)[1]
        labels = np.asarray(candidates.attributes[name])[nearest]
    elif "." in name:
        return _in_polygons(study, places, by)
    else:
        hint = did_you_mean(name, [*candidates.attributes, *layers])
        raise InputError(f"no column of the candidates and no layer is called {name!r}{hint}")
    distinct, which = np.unique(labels, return_inverse=True)
    if len(distinct) > _MOST_REGIONS:
        raise InputError(
            f"{name!r} has {len(distinct):,} different values; expected at most {_MOST_REGIONS} "
            "regions or classes"
        )
    names = [level_of(each) for each in distinct.tolist()]
    if study.landscape is not None and name in layers and name not in places.attributes:
        legend = study.landscape.legend(name)
        names = [each and legend.label(float(each)) for each in names]
    names = np.array([f"{name} {each}" if each == WHOLE else each for each in names])
    return {each: names[which] == each for each in dict.fromkeys(names.tolist()) if each}


def _in_polygons(study: BaseStudy, places: Sites, by: LayerTable) -> dict[str, np.ndarray]:
    layer = layer_of(study.document, by, "abundance.by")
    regions: dict[str, np.ndarray] = {}
    for file in layer.files:
        polygons = read_polygons(file, replace(layer, field=None))
        if (landscape := study.landscape) is not None:
            polygons = replace(polygons, crs=map_system(polygons, landscape))
            polygons = projected(polygons, landscape.crs)
        table = polygons.table
        field = by.field or next(filter(table.has, ("name", "region", "id")), None)
        if field is not None and not table.has(field):
            raise InputError(f"{file}: no field {field!r}{did_you_mean(field, table.headers)}")
        names = table.text(field) if field else [""] * len(polygons.shapes)
        free = np.ones(len(places), bool)  # a place on a shared edge is counted once
        for place, (name, shape) in enumerate(zip(names, polygons.shapes, strict=True), 1):
            name = name if name not in ("", WHOLE) else f"region {place}"
            inside = shapely.contains_xy(shape, *places.xy.T)
            inside |= free & shapely.intersects_xy(shape, *places.xy.T)
            free &= ~inside
            regions[name] = regions.get(name, False) | inside
    empty = [name for name, inside in regions.items() if not inside.any()]
    if len(empty) == len(regions):
        raise InputError("these polygons hold no part of the study; check their `crs`")
    if empty:
        warn(f"no part of the study lies in the region {listed(empty)}.", Cause.IGNORED_INPUT)
    return {name: inside for name, inside in regions.items() if name not in empty}


def require_coverage(study: BaseStudy, density: Density | None) -> Coverage:
    """The `coverage_of` a study that asks for a total."""
    if density is None:
        raise InputError("this kind of model has no density to sum")
    if isinstance(coverage := coverage_of(study, density), str):
        raise InputError(f"there is no total, since {coverage}")
    return coverage


def coverage_for_fit(study: BaseStudy, density: Density | None) -> Coverage | str | None:
    """As `require_coverage` if the study has an [abundance]; else it may be a sentence, or None."""
    if "abundance" in study.document.data:
        with study.document.at("abundance"):
            return require_coverage(study, density)
    if density is None:
        return None
    coverage = coverage_of(study, density)
    return f"There is no total, since {coverage}." if isinstance(coverage, str) else coverage


def abundance_of(
    study: BaseStudy, fit: Fit, visits: Visits, forecasts: Sequence[float]
) -> Abundance | str | None:
    """The totals at the times of the `visits` and the `forecasts`, or a sentence on why not."""
    coverage = coverage_for_fit(study, density_of(study, fit.removals))
    if not isinstance(coverage, Coverage):
        return coverage
    census, measure, basis = coverage
    ends, first = np.unique(visits.end, return_index=True)
    most = (_MOST_ROWS_WITH_EFFECTS if fit.effects else _MOST_ROWS) // len(census.places)
    if len(ends) > (most := max(int(most), 2)):
        basis.append(f"It is given at {most} of the {len(ends):,} observed times.")
        first = first[np.linspace(0, len(ends) - 1, most).round().astype(int)]
    observed = dict(zip(visits.end[first].tolist(), visits.start[first].tolist(), strict=True))
    if fit.effects and census.family:
        basis.append(f"It is what the data lead one to expect, with {fit.effects.effects.words}.")
    failure = None
    for times in {*observed, *forecasts}, observed:
        spans = np.array([(observed.get(time, time), time) for time in sorted(times)])
        try:
            with study.document.at("abundance"):
                totals = census.totals(fit, spans)
                states = _by_state(study, census, fit.removals)
                states = {name: each.totals(fit, spans) for name, each in states.items()}
        except SolverError as error:
            failure = error  # the maps say why a forecast fails
            continue
        parts = {"observed": list(observed), "basis": basis, "calendar": study.calendar}
        unit = study.document.label("time.unit")
        return Abundance(totals=totals, measure=measure, states=states, time_unit=unit, **parts)
    warn(f"there is no total: {failure}")
    return None


def _by_state(study: BaseStudy, census: Census, removals: Visits | None) -> dict[str, Census]:
    """The `census` of each state, where there are several."""
    model = study.model
    if not isinstance(model, SurveyModel) or len(states := state_names(model.population)) < 2:
        return {}
    each = {state: state_density(study, model, state, removals) for state in states}
    return {k: replace(census, model=own.model, family=own.family) for k, own in each.items()}


def derived_formulas(study: BaseStudy, wanted: Container[str] | None = None) -> dict[str, str]:
    """The formulas of `derived` in [fit] by name, or those of them that are `wanted`."""
    formulas = {}
    for name, formula in settings_of(study, FitTable, "fit").derived.items():
        if wanted is not None and (name not in wanted or name in study.parameters):
            continue
        with study.document.at(f"fit.derived.{name}"):
            if name == "abundance" or name in study.parameters:
                raise InputError(f"the name {name!r} is taken; choose another")
            parse(formula, study.parameters.keys())
        formulas[name] = str(formula)
    return formulas


def derived_of(study: BaseStudy, fit: Fit) -> dict[str, Quantity]:
    """Each of the study's `derived_formulas`, as a `fit` estimates it."""
    return {name: derived_quantity(fit, each) for name, each in derived_formulas(study).items()}
