"""A study's observations and candidate sites."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
import shapely

from ...models.io.rasters.areas import read_area
from ...models.io.sheets.columns import renamed_table
from ...models.io.tables.dates import Calendar
from ...models.io.vectors.layers import is_vector
from ...models.io.vectors.sites import read_sites
from ...models.observation.biomass import POWERS, Delta, Gamma, Lognormal, Tweedie
from ...models.observation.covariates import Covariate
from ...models.observation.families import (
    FAMILY_KEYS,
    Bernoulli,
    Binomial,
    Family,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Unstated,
    ZeroInflated,
)
from ...models.observation.repeat_visits import NMixture, Occupancy, RepeatFamily
from ...models.observation.samplers import Distance, Observation
from ...models.parameters import Parameter, Parameters, best_guess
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
from .schema import (
    CandidatesTable,
    ObservationTable,
    SamplerTable,
    TopTable,
    TrapsTable,
    model_time,
)
from .setting import layer_of

_FIXED_NAMES = ("u", "t", "x", "y", "pi", "effort", "value", "id")
_NEEDS_A_MAP = "a kind without a map refuses the keys that need one"
_FAMILIES: dict[str, Callable[..., Family]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "gaussian": Gaussian,
    "binomial": Binomial,
    "negative-binomial": NegativeBinomial,
    "occupancy": Occupancy,
    "n-mixture": NMixture,
    "tweedie": Tweedie,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "delta-gamma": lambda phi, *further: Delta(Gamma(phi), *further),
    "delta-lognormal": lambda sd, *further: Delta(Lognormal(sd), *further),
}
_UNSTATED = {
    "sd": Unstated(1.0, 0),
    "size": Unstated(1.0, 0),
    "dispersion": Unstated(1.0, 0),
    "power": Unstated(1.5, *POWERS),
    "encounter": Unstated(0.0),
    "encounter_slope": Unstated(0.5, 0),
}
# The tables whose formulas may use a name for something else.
_WITH_FORMULAS = ("model", "observation", "samplers", "random_effects", "random_field")


def _words(part: object) -> set[str]:
    """The names that a part of a study file uses in its formulas, or defines as covariates."""
    if isinstance(part, Mapping):
        kept = [each for key, each in part.items() if key not in ("file", "data")]
        return _words(kept) | _words([*part.get("covariates", ())])
    if isinstance(part, list):
        return set().union(*map(_words, part))
    return set(re.findall(r"\w+", part)) if isinstance(part, str) else set()


def _unstated(document: Document, key: str) -> dict[str, str]:
    """For each of its family's keys that the observation at `key` leaves out, a parameter's name.

    It is the key itself, unless there are several samplers or the study has another use for it.
    """
    taken = _words([document.value(table) for table in _WITH_FORMULAS])
    taken |= {*document.value("landscape.layers", {})}
    sampler = re.sub(r"\W", "_", key.removeprefix("samplers.").removesuffix(".observation"))
    return {
        own: own if key == "observation" and own not in taken else f"{sampler}_{own}"
        for own in FAMILY_KEYS.get(document.label(f"{key}.family"), ())
        if document.value(f"{key}.{own}") is None
    }


def with_family_parameters(
    document: Document, parameters: Parameters
) -> dict[str, float | Parameter]:
    """The `parameters`, and one to estimate for whatever a family needs and is not given."""
    found = dict(parameters)
    samplers = document.table(TopTable).samplers
    for key in [f"samplers.{name}.observation" for name in samplers] or ["observation"]:
        for own, name in _unstated(document, key).items():
            found.setdefault(name, _UNSTATED[own])
    return found


def family_of(
    document: Document, table: ObservationTable, parameters: Parameters, key: str = "observation"
) -> Family:
    """The family of the `table` at `key`, given the parameters `with_family_parameters`."""
    given = table.model_dump(include={*_UNSTATED, "trials"}, exclude_none=True)
    given |= _unstated(document, key)
    needed = ("trials",) if table.family == "binomial" else FAMILY_KEYS.get(table.family, ())
    for own in sorted(given.keys() ^ {*needed}):
        verb = "takes no" if own in given else "needs"
        raise InputError(f"the family {table.family!r} {verb} `{own}`")
    for own, each in given.items():
        if isinstance(each, str) and each not in parameters:
            raise InputError(
                f"{own}: no parameter is called {each!r}{did_you_mean(each, parameters)}; "
                f"without this key, `{own}` is estimated"
            )
        value = float(best_guess(parameters).get(each, each))
        if own == "power" and not POWERS[0] <= value <= POWERS[1]:
            raise InputError(f"power: found {value:g}; expected {POWERS[0]} to {POWERS[1]}")
        if own != "encounter" and not (value > 0 or (own == "encounter_slope" and value == 0)):
            raise InputError(f"{own}: found {each!r}; expected a positive value")
    counts = _FAMILIES[table.family](*(given[own] for own in needed))
    if isinstance(counts, RepeatFamily):
        if not table.model_fields_set & {"repeats", "season"}:
            raise InputError(
                f"the family {table.family!r} needs `repeats`, the number of visits at each time, "
                "or `season`, the length of time over which a site stays as it is"
            )
        counts = _FAMILIES[table.family](table.season)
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
            family_of(document, table, parameters, key),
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
    document: Document,
    table: CandidatesTable,
    key: str,
    landscape: Landscape | None,
    values: Parameters,
) -> Sites:
    """The sites from a file or at a spacing, less those that are excluded."""
    if landscape and table.spacing is not None and (drawn := landscape.as_drawn()) is not landscape:
        sites = candidates_of(document, table, key, drawn, values)
        x, y = np.concatenate([sites.ends, sites.xy[:, None]], axis=1).T
        return sites.take(landscape.inside[landscape.grid.cell_of(x, y)].any(axis=0))
    flags = area = None
    if table.exclude is not None:
        assert landscape is not None, _NEEDS_A_MAP
        with document.at(f"{key}.exclude"):
            flags = cells_where(landscape, table.exclude, best_guess(values))
    if table.exclude_area:
        assert landscape is not None, _NEEDS_A_MAP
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
            assert landscape is not None, _NEEDS_A_MAP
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
        if landscape and flags is not None:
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
