"""A study's observations and candidate sites."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import shapely

from ...models.io.rasters.areas import read_area
from ...models.io.sheets.columns import renamed_table
from ...models.io.tables.dates import Calendar
from ...models.io.vectors.layers import is_vector
from ...models.io.vectors.sites import read_sites
from ...models.observation.covariates import Covariate
from ...models.observation.families import (
    Bernoulli,
    Binomial,
    Family,
    Gaussian,
    NegativeBinomial,
    Poisson,
    ZeroInflated,
)
from ...models.observation.repeat_visits import NMixture, Occupancy, RepeatFamily
from ...models.observation.samplers import Distance, Observation
from ...models.parameters import Parameters, best_guess
from ...models.populations.coefficients import cells_where
from ...models.space.candidates import (
    grid_traps,
    numbered_within,
    parallel_transects,
    pieces_within,
)
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites, join_sites
from ...solvers.formulas.parser import parse
from ...solvers.grid import Flags
from ...solvers.runtime.errors import InputError, did_you_mean, listed, located
from .document import Document
from .schema import CandidatesTable, ObservationTable, SamplerTable, TrapsTable, model_time
from .setting import layer_of

_FIXED_NAMES = ("u", "t", "x", "y", "pi", "effort", "value", "id")
_FAMILIES: dict[str, tuple[type[Family], str | None]] = {
    "poisson": (Poisson, None),
    "bernoulli": (Bernoulli, None),
    "gaussian": (Gaussian, "sd"),
    "binomial": (Binomial, "trials"),
    "negative-binomial": (NegativeBinomial, "size"),
    "occupancy": (Occupancy, None),
    "n-mixture": (NMixture, None),
}


def family_of(table: ObservationTable, parameters: Parameters) -> Family:
    """The family that an observation table names."""
    family, needed = _FAMILIES[table.family]
    for key in ("sd", "size", "trials"):
        given = getattr(table, key)
        if (given is None) == (key == needed):
            verb = "needs" if given is None else "takes no"
            raise InputError(f"the family {table.family!r} {verb} `{key}`")
        if isinstance(given, str) and given not in parameters:
            raise InputError(
                f"{key}: no parameter is called {given!r}{did_you_mean(given, parameters)}"
            )
        if given is not None and not float(best_guess(parameters).get(given, given)) > 0:
            raise InputError(f"{key}: found {given!r}; expected a positive value")
    counts = family(*([getattr(table, needed)] if needed else []))
    if issubclass(family, RepeatFamily):
        if not table.model_fields_set & {"repeats", "season"}:
            raise InputError(
                f"the family {table.family!r} needs `repeats`, the number of visits at each time, "
                "or `season`, the length of time over which a site stays as it is"
            )
        counts = family(table.season)
    elif table.season is not None:
        raise InputError(f"the family {table.family!r} takes no `season`")
    if (share := table.zero_inflation) is None:
        return counts
    with located("zero_inflation"):
        if isinstance(share, str) and share not in parameters:
            raise InputError(f"no parameter is called {share!r}{did_you_mean(share, parameters)}")
        if not 0 <= float(best_guess(parameters).get(share, share)) < 1:
            raise InputError(f"found {share!r}; expected a share from 0 to under 1")
        return ZeroInflated(counts, share)


def observation_of(
    document: Document,
    table: ObservationTable,
    key: str,
    parameters: Parameters,
    calendar: Calendar | None,
    names: Collection[str],
    states: Collection[str] = ("u",),
    radius: float | None = None,
) -> Observation:
    """One kind of observation, whose formulas may use the parameters and these further `names`."""
    known = {"t", "x", "y", *names, *parameters}
    layers = document.value("landscape.layers", {})
    covariates = {}
    for name, given in table.covariates.items():
        with document.at(f"{key}.covariates.{name}"):
            if name in {*_FIXED_NAMES, *states, *parameters, *layers}:
                raise InputError("this name is taken by a parameter, a layer or the model itself")
            for formula in given.levels.values():
                parse(formula, known | {k for k, v in table.covariates.items() if not v.levels})
            covariates[name] = Covariate(given.planned, given.levels)
    known |= covariates.keys()
    distance = None
    if table.distance:
        with document.at(f"{key}.distance"):
            for formula in table.distance.scale, table.distance.shape or 0:
                parse(formula, known)
            distance = Distance(**table.distance.model_dump())
    read = {*states, "effort"}
    for name, own in ("mean", read), ("detection", read), ("effort", set()):
        with document.at(f"{key}.{name}"):
            if "u" in parse(getattr(table, name)).names - {*states}:
                raise InputError(f"expected a formula in the states {listed(states)}, not in `u`")
            _require_known(getattr(table, name), known | own)
    with document.at(f"{key}.times"):
        times = [model_time(time, calendar) for time in table.times]
    with document.at(f"{key}.windows"):
        windows = [(model_time(a, calendar), model_time(b, calendar)) for a, b in table.windows]
    with document.at(key):
        return Observation(
            family_of(table, parameters),
            table.mean,
            times=times,
            windows=windows,
            detection=table.detection,
            effort=table.effort,
            repeats=table.repeats,
            covariates=covariates,
            distance=distance,
            radius=radius,
            removes=table.removes,
        )


def _require_known(formula: str | float, known: Collection[str]) -> None:
    parse(formula)
    try:
        parse(formula, known)
    except InputError as error:
        raise InputError(f"{error} (list a column of the field sheet under `covariates`)") from None


def candidates_of(
    document: Document, table: CandidatesTable, key: str, landscape: Landscape, values: Parameters
) -> Sites:
    """The sites from a file or at a spacing, less those that are excluded."""
    if table.spacing is not None and (drawn := landscape.as_drawn()) is not landscape:
        sites = candidates_of(document, table, key, drawn, values)
        x, y = np.concatenate([sites.ends, sites.xy[:, None]], axis=1).T
        return sites.take(landscape.inside[landscape.grid.cell_of(x, y)].any(axis=0))
    flags = area = None
    if table.exclude is not None:
        with document.at(f"{key}.exclude"):
            flags = cells_where(landscape, table.exclude, best_guess(values))
    if table.exclude_area:
        areas = [layer_of(document, area, f"{key}.exclude_area") for area in table.exclude_area]
        with document.at(f"{key}.exclude_area"):
            area = read_area(areas, landscape)
    with document.at(key):
        if (table.file is None) == (table.spacing is None):
            raise InputError("expected either `file` or `spacing`")
        foreign = (
            {"angle", "length"}
            if table.file
            else {"crs", "layer", "id_field", "relative", "columns"}
        )
        for option in sorted(foreign & table.model_fields_set):
            raise InputError(f"`{option}` does not go with `{'file' if table.file else 'spacing'}`")
        if table.spacing is not None:
            sites = _generated(table, landscape, flags, area)
            if key not in document.numbered_whole or (flags is None and area is None):
                return sites
            whole = _generated(table, landscape, None, None)
            if table.length is None:
                return numbered_within(sites, whole)
            uncut = table.model_copy(update={"length": None})
            return pieces_within(whole, _generated(uncut, landscape, flags, area))
        options = table.model_dump(include={"width", "crs", "layer", "id_field", "relative"})
        source = document.file(table.file or "")
        if table.columns:
            if is_vector(source):
                raise InputError("`columns` is for a table; name a map's ids with `id_field`")
            source = renamed_table(
                source, table.columns, options.pop("layer"), every=True, encoding=document.encoding
            )
        sites = read_sites(source, landscape, outside="drop", encoding=document.encoding, **options)
        keep = np.ones(len(sites), bool)
        if flags is not None:
            keep &= ~flags[landscape.grid.cell_of(*sites.xy.T)]
        if area is not None:
            keep &= ~shapely.intersects(area, sites.shapes)
        if not keep.any():
            raise InputError(f"all {len(sites)} candidates are excluded")
        return sites if keep.all() else sites.take(keep)


def _generated(
    table: CandidatesTable, landscape: Landscape, flags: Flags | None, area: shapely.Geometry | None
) -> Sites:
    assert table.spacing is not None, "the caller has seen to that"
    if table.width is None:
        if table.angle is not None or table.length is not None:
            raise InputError("`angle` and `length` are for transects, which need a `width`")
        return grid_traps(landscape, table.spacing, exclude=flags, exclude_area=area)
    return parallel_transects(
        landscape,
        table.spacing,
        table.width,
        angle=table.angle or 0,
        length=table.length,
        exclude=flags,
        exclude_area=area,
    )


def samplers_of(
    document: Document,
    landscape: Landscape,
    parameters: Parameters,
    calendar: Calendar | None,
    names: Collection[str] = (),
    states: Collection[str] = ("u",),
) -> tuple[Observation | dict[str, Observation], Sites]:
    """The observations and all candidates; the latter are empty if the study names none.

    The observations' formulas may use the `states`, the layers, the candidates' attributes and
    further `names`.
    """

    def observe(
        table: ObservationTable, key: str, sites: Sites, radius: float | None
    ) -> Observation:
        if radius is not None and not sites.is_trap.all():
            with document.at(key.removesuffix("observation") + "candidates.radius"):
                raise InputError(
                    "only traps have a radius, and not plots or transects with a `width`"
                )
        known = {*names, *landscape.layers, *sites.attributes}
        if hidden := sorted(sites.attributes.keys() & {*states} - {"u"}):
            with document.at(key):
                raise InputError(f"the candidates' column {hidden[0]!r} has the name of a state")
        return observation_of(document, table, key, parameters, calendar, known, states, radius)

    if "samplers" not in document.data:
        table = document.table(ObservationTable, "observation")
        sites = Sites([], [])
        wanted = document.table(TrapsTable, "candidates")
        if "candidates" in document.data and wanted.model_fields_set != {"radius"}:
            sites = candidates_of(document, wanted, "candidates", landscape, parameters)
        return observe(table, "observation", sites, wanted.radius), sites
    with document.at("samplers"):
        if document.data.keys() & {"observation", "candidates"} or not document.data["samplers"]:
            raise InputError("expected either [samplers.NAME] tables, or [observation] alone")
    observations = {}
    groups = {}
    for name, data in document.data["samplers"].items():
        key = f"samplers.{name}"
        pair = document.check(SamplerTable, data, key)
        sites = candidates_of(document, pair.candidates, f"{key}.candidates", landscape, parameters)
        radius = pair.candidates.radius
        observations[name] = observe(pair.observation, f"{key}.observation", sites, radius)
        groups[name] = replace(sites, samplers=name)
    ids = [
        former or site
        for sites in groups.values()
        for former, site in zip(sites.former_ids.tolist(), sites.ids, strict=True)
    ]
    for name, sites in groups.items():
        if len(set(ids)) < len(ids):
            groups[name] = sites.affixed(f"{name}-")
        elif sites.former_ids.size and sites.former_ids[0]:
            # Whether two grids share a place depends on the map, and an id must not.
            groups[name] = replace(sites, ids=sites.affixed(f"{name}-").ids)
    return observations, join_sites(*groups.values())
