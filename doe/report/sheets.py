"""What a crew takes along: its instructions, the tables of sites and the field sheet."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from ...models.cells import USUAL, key
from ...models.fitting.result import Fit
from ...models.io.crs import LONLAT, crs_text, length_unit, transform_xy
from ...models.io.sheets.observations import Observations
from ...models.model import Visits
from ...models.observation.covariates import habitats_at
from ...models.observation.samplers import FAR, NEAR
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, listed
from .page import TextTable
from .style import counted, joined, number, percent
from .survey import OWN, Setting, Spare, Survey, Walk, earth_crs, map_unit, time_unit, travelled

Columns = dict[str, list[Any]]
ById = Mapping[str, Mapping[str, object]]
_OURS = {*USUAL, "order", "crew", "replicate", "replicates", "wkt", "fid", "geom", "notes"}


def lonlat(survey: Setting, xy: Floats) -> Floats | None:
    """Points as WGS 84 longitude and latitude; None unless all of them have a place on Earth."""
    crs = earth_crs(survey)
    if crs is None:
        return None
    try:
        points = transform_xy(xy, crs, LONLAT).copy()
    except InputError:
        return None
    if not (np.isfinite(points).all() and (abs(points[..., 1]) <= 90).all()):
        return None
    points[..., 0] = (points[..., 0] + 180) % 360 - 180
    points = points.round(9)  # A tenth of a millimetre.
    return np.where(points == 180, -180, points)  # GPX allows -180, and not 180.


def crews(survey: Survey) -> list[int]:
    """The number of the crew that visits each site, from 1; empty if there is but one crew."""
    if len(survey.tours) < 2:
        return []
    return [crew for crew, walk in enumerate(survey.tours, 1) for _ in walk.order]


def directed_ends(sites: Sites, tours: Sequence[Walk]) -> Floats:
    """Where work on each site starts and ends, in the direction of travel."""
    backwards = {name for walk in tours for name in walk.backwards}
    turned = np.array([name in backwards for name in sites.ids])
    return np.where(turned[:, None, None], sites.ends[:, ::-1], sites.ends)


def site_columns(survey: Survey, further: ById, *, with_shapes: bool = True) -> Columns:
    """One row for each site, in visiting order. Map files have no need of the shapes' columns."""
    sites = survey.sites
    columns: Columns = {"id": list(sites.ids)}
    if with_shapes:
        columns["x"], columns["y"] = sites.xy.T.tolist()
    columns["order"] = list(range(1, len(sites) + 1))
    if crews(survey):
        columns["crew"] = crews(survey)
    columns["replicates"] = survey.replicates.tolist()
    if any(sites.samplers):
        columns["sampler"] = sites.samplers.tolist()
    if sites.is_transect.any():
        ends = directed_ends(sites, survey.tours).reshape(-1, 4)
        names = ("x0", "y0", "x1", "y1", "width")
        for name, column in zip(names, [*ends.T, sites.widths], strict=True):
            columns[name] = np.where(sites.is_transect, column, np.nan).tolist()
    if with_shapes and (degrees := lonlat(survey, sites.xy)) is not None:
        columns["lon"], columns["lat"] = degrees.T.tolist()
    if with_shapes and (shapely.get_num_coordinates(sites.shapes) > 2).any():
        columns["wkt"] = shapely.to_wkt(sites.shapes, rounding_precision=-1).tolist()
    columns |= habitat_columns(sites, survey.landscape)
    for name, by_id in further.items():
        if name in columns:
            raise InputError(f"a part of the plan must not replace the column {name}")
        columns[name] = [by_id.get(site) for site in sites.ids]
    # A column of the user's must not pass for one of ours, in any case or by any synonym.
    taken = {*map(key, columns), "order", "crew", "wkt", "fid", "geom"}
    for name, column in sites.attributes.items():
        while key(name) in taken or (key(name) in USUAL and key(name) != "cost"):
            name = f"attribute_{name}"
        taken.add(key(name))
        columns[name] = np.asarray(column).tolist()
    return columns


def habitat_columns(sites: Sites, landscape: Landscape | None) -> Columns:
    """The map's classes at each site, under the names of their layers where those are free."""
    habitats = habitats_at(sites, landscape)
    return {name: labels for name, labels in habitats.items() if key(name) not in _OURS}


def replacement_columns(survey: Survey, spares: Mapping[str, Sequence[Spare]]) -> Columns:
    """For each site, the candidates to use if it cannot be reached, best first."""
    rows = [
        (name, rank, option)
        for name in survey.sites.ids
        for rank, option in enumerate(spares.get(name, ()), 1)
    ]
    if not rows:
        return {}
    names, ranks, options = map(list, zip(*rows, strict=True))
    columns: Columns = {"replaces": names, "rank": ranks, "id": [o.site for o in options]}
    if survey.candidates is not None:
        xy = survey.candidates.xy[survey.candidates.index(columns["id"])]
        columns["x"], columns["y"] = xy.T.tolist()
        if (degrees := lonlat(survey, xy)) is not None:
            columns["lon"], columns["lat"] = degrees.T.tolist()
    columns["efficiency"] = [option.efficiency for option in options]
    if any(option.tour_length is not None for option in options):
        columns["tour_length"] = [option.tour_length for option in options]
    return columns


def residual_columns(seen: Observations, fit: Fit) -> dict[str, Iterable[object]]:
    """One row for each observation, with its fitted mean and any residual."""
    visits = seen.visits
    x, y = visits.sites.xy[visits.site].T
    columns = {
        "id": [visits.sites.ids[int(site)] for site in visits.site],
        "x": x,
        "y": y,
        "start": visits.start,
        "end": visits.end,
        "effort": visits.effort,
        **visits.covariates,
        "value": seen.values,
        "fitted": fit.fitted,
        "residual": fit.residuals,
    }
    return {name: column for name, column in columns.items() if column is not None}


# Coordinates are rounded to this share of a cell, or to a metre if that is finer. A site that is no
# candidate is known by its coordinates alone, so it keeps more digits.
_CELL_SHARE = 0.01
_OWN_DIGITS = 3
_METRE_IN_DEGREES = 5  # decimals


def field_sheet(
    survey: Survey, values: Floats | None = None, further: ById | None = None
) -> Columns:
    """One row for each observation to make, round by round and in visiting order.

    It is blank, or filled in with the `values` of the survey's visits. The `further` columns, each
    by the site's id, come last and are not printed.
    """
    sites = survey.sites
    visits = survey.visits
    place = sites.index(visits.sites.ids[int(site)] for site in visits.site)
    rows = np.lexsort((place, visits.end, visits.start))
    place = place[rows]
    visits = visits.take(rows)
    by_site = place_columns(survey)
    columns: Columns = {name: [cells[i] for i in place] for name, cells in by_site.items()}
    seen: Counter[tuple[object, ...]] = Counter()
    replicates = []
    for visit in _occasions(survey, visits):
        seen[visit] += 1
        replicates.append(seen[visit])
    if max(replicates) > 1:
        columns["replicate"] = replicates
    instants = (visits.start == visits.end).all()
    times = {"time": visits.start} if instants else {"start": visits.start, "end": visits.end}
    columns |= {name: column.tolist() for name, column in times.items()}
    if survey.calendar is not None:
        for name, column in times.items():
            dates = [survey.calendar.text(time) for time in column]
            columns["date" if instants else f"{name}_date"] = dates
    blank = [None] * len(visits)
    for name, column in visits.covariates.items():
        # A planned wind must not pass for the one that blew, so only labels are filled in.
        is_label = name in (NEAR, FAR, *survey.protocol.labels)
        columns[name] = column.tolist() if is_label or values is not None else blank
    if trials := _trials(survey):
        columns["trials"] = [trials.get(name) for name in sites.samplers[place].tolist()]
    filled = blank if values is None else values[rows].tolist()
    columns |= {"value": filled, **dict.fromkeys(survey.sheet_columns, blank)}
    columns |= {"effort": visits.effort.tolist(), "notes": blank}
    for name, by_id in (further or {}).items():
        if name in columns:
            raise InputError(f"a part of the plan must not replace the column {name}")
        columns[name] = [by_id.get(site) for site in columns["id"]]
    return columns


def _trials(survey: Survey) -> dict[str, int]:
    return {k: count for k, count in survey.protocol.trials.items() if k in survey.sites.samplers}


def _occasions(survey: Survey, visits: Visits) -> Iterator[tuple[object, ...]]:
    """For each row, all that its replicates share: the site, the period, the band and labels."""
    labels = [name for name in (NEAR, *survey.protocol.labels) if name in visits.covariates]
    texts = (map(str, visits.covariates[name]) for name in labels)
    return zip(visits.site.tolist(), visits.start, visits.end, *texts, strict=True)


def with_species(columns: Columns, species: Sequence[str]) -> Columns:
    """The sheet with each row once for each of the `species`, if it is for several."""
    if not species:
        return columns
    longer: Columns = {}
    for name, cells in columns.items():
        if name == "value":
            longer["species"] = [*species] * len(cells)
        longer[name] = [cell for cell in cells for _ in species]
    return longer


def place_columns(survey: Survey) -> Columns:
    """What the field sheet says of each site."""
    landscape = survey.landscape
    sites = survey.sites
    xy = sites.xy
    degrees = lonlat(survey, xy)
    if landscape is not None:
        is_on_earth = landscape.crs and crs_text(landscape.crs)
        metres = length_unit(str(landscape.crs))[1] if is_on_earth else 1.0
        step = _CELL_SHARE * min(landscape.grid.dx, landscape.grid.dy)
        step = min(step, 1 / metres if is_on_earth else 1) / 10 ** (_OWN_DIGITS * survey.own_sites)
        xy = xy.round(_decimals(step))
        decimals = _METRE_IN_DEGREES + _decimals(step * metres)
        degrees = degrees if degrees is None else degrees.round(decimals)
    columns: Columns = {"id": list(sites.ids)}
    columns["x"], columns["y"] = xy.T.tolist()
    is_drawn = survey.own_sites and not sites.is_trap.all()
    if degrees is not None and not is_drawn:
        columns["lat"], columns["lon"] = degrees.T[::-1].tolist()
    if is_drawn:
        columns["wkt"] = shapely.to_wkt(sites.shapes, rounding_precision=-1).tolist()
        if sites.is_transect.any():
            columns["width"] = np.where(sites.is_transect, sites.widths, np.nan).tolist()
    columns |= habitat_columns(sites, landscape)
    if crew_of := crews(survey):
        columns["crew"] = crew_of
    if any(sites.samplers):
        columns["sampler"] = sites.samplers.tolist()
    return columns


def _decimals(step: float) -> int:
    return max(0, math.ceil(-math.log10(step) - 1e-9))


Period = tuple[float, float]


def where_to_go(survey: Survey) -> Iterator[str]:
    sites = survey.sites
    kinds = Counter(np.select([sites.is_trap, sites.is_transect], ["site", "transect"], "plot"))
    what = joined([counted(count, kind) for kind, count in kinds.items()])
    opening = "Survey" if survey.design.name != OWN else "Your design surveys"
    order = ", in this order" if len(survey.tours) == 1 and len(sites) > 1 else ""
    yield f"{opening} {what}{order}: {listed(sites.ids, 12)}."
    repeats = [
        f"{name} ({n})" for name, n in zip(sites.ids, survey.replicates, strict=True) if n > 1
    ]
    if repeats:
        yield f"Take several independent samples each time at {joined(repeats)}."
    camp = "" if survey.base_camp is None else " from the base camp"
    if len(survey.tours) == 1:
        yield f"The round trip{camp} is {travelled(survey, survey.tour_length)}."
    elif survey.tours:
        busy = [walk.length for walk in survey.tours if len(walk.order)]
        yield (
            f"That makes {counted(len(busy), 'round trip')}{camp}, one for each crew or day: "
            f"{joined([travelled(survey, length) for length in busy])}."
        )


def _schedules(survey: Survey) -> list[list[Period]]:
    """The distinct periods in which each site is sampled, in order."""
    visits = survey.visits
    by_site: dict[str, set[Period]] = {name: set() for name in survey.sites.ids}
    for site, start, end in zip(visits.site, visits.start, visits.end, strict=True):
        by_site[visits.sites.ids[int(site)]].add((start, end))
    return [sorted(periods) for periods in by_site.values()]


def _differ(schedules: Sequence[list[Period]]) -> bool:
    return any(schedule != schedules[0] for schedule in schedules)


def moment_text(survey: Survey, time: float) -> str:
    """A date, or else a time with its unit."""
    return period_text(survey, [(time, time)])


def period_text(survey: Survey, periods: Sequence[Period]) -> str:
    """Dates, or else times after their unit."""

    def moment(time: float) -> str:
        return survey.calendar.text(time) if survey.calendar else f"{time:.8g}"

    times = [moment(a) if a == b else f"{moment(a)} to {moment(b)}" for a, b in periods]
    times = times if len(times) <= 10 else [*times[:3], "…", times[-1]]
    scale = "" if survey.calendar else f"{time_unit(survey).removesuffix('s') or 'time'} "
    return scale + ", ".join(times)


def _duties(survey: Survey) -> Iterator[str]:
    """The releases that the plan counts on, and the numbers to test."""
    releases = survey.protocol.releases
    if len(releases) == 1:
        (only,) = releases
        place = _coordinates(survey, np.array([[only.x, only.y]]), brief=True)
        where = ", ".join(f"{name.split()[0]} {cells[0]}" for name, cells in place.items())
        when = joined([moment_text(survey, time) for time in only.times], 4)
        amount = f"{_amount(only.amount)} {only.state}".strip()
        how = "a release" if len(only.times) == 1 else f"{len(only.times):,} releases"
        yield f"The plan counts on {how} of {amount} at {where} ({when})."
    elif releases:
        count = sum(len(each.times) for each in releases)
        yield f"The plan counts on {count:,} releases, which the printed field sheet lists."
    for sampler, trials in _trials(survey).items():
        yield f"Test {trials:,} at each visit{f' to a “{sampler}” site' if sampler else ''}."


def _amount(amount: float) -> str:
    return f"{amount:,.0f}" if amount.is_integer() else number(amount, 4)


def release_table(survey: Survey) -> TextTable:
    """Each release, in order of time."""
    dated = [(time, each) for each in survey.protocol.releases for time in each.times]
    dated.sort(key=lambda pair: pair[0])
    if not dated:
        return [], []
    columns = {"when": [moment_text(survey, time) for time, _ in dated]}
    if any(each.state for _, each in dated):
        columns["what"] = [each.state for _, each in dated]
    columns |= _coordinates(survey, np.array([(each.x, each.y) for _, each in dated]), brief=True)
    return _as_table(columns | {"number planned": [_amount(each.amount) for _, each in dated]})


def when_to_go(survey: Survey) -> Iterator[str]:
    yield from _duties(survey)
    visits = survey.visits
    schedules = _schedules(survey)
    total = f"{counted(len(visits), 'observation')} in all"
    rounds = schedules[0]
    if _differ(schedules):
        span = period_text(survey, [(visits.start.min(), visits.end.max())])
        yield f"The sites have different times, from {span}; the field sheet lists them, {total}."
        return
    if all(start == end for start, end in rounds):
        how = "once" if len(rounds) == 1 else counted(len(rounds), "time")
    else:
        how = f"over {counted(len(rounds), 'period')}"
    if not (repeats := _repeats(survey)):
        yield f"Sample each {how} ({period_text(survey, rounds)}): {total}."
    elif len(rounds) == 1:
        yield f"Make {repeats} to each ({period_text(survey, rounds)}): {total}."
    else:
        when = period_text(survey, rounds)
        yield f"Sample each {how} ({when}), with {repeats} each time: {total}."


def _repeats(survey: Survey) -> str:
    """How many repeat visits a site has at each time, if it has several."""
    visits = survey.visits
    rows = Counter(_occasions(survey, visits))
    samplers = dict(zip(survey.sites.ids, survey.replicates, strict=True))
    repeats = [
        count // samplers[visits.sites.ids[int(str(site))]] for (site, *_), count in rows.items()
    ]
    if max(repeats) <= 1:
        return ""
    return f"{'up to ' if min(repeats) < max(repeats) else ''}{max(repeats)} repeat visits"


def site_table(survey: Survey) -> TextTable:
    """The sites in visiting order, with coordinates fine enough to find them by."""
    sites = survey.sites
    columns = {"stop": [str(i + 1) for i in range(len(sites))], "site": list(sites.ids)}
    if crews(survey):
        columns["crew"] = list(map(str, crews(survey)))
    if any(sites.samplers):
        columns["sampler"] = sites.samplers.tolist()
    columns |= habitat_columns(sites, survey.landscape)
    if (survey.replicates > 1).any():
        columns["replicates"] = list(map(str, survey.replicates))
    if _differ(schedules := _schedules(survey)):
        columns["when"] = [period_text(survey, periods) for periods in schedules]
    return _as_table(columns | site_coordinates(survey, sites, survey.tours))


def spare_table(survey: Survey, spares: Mapping[str, Sequence[Spare]], most: int = 2) -> TextTable:
    """The best few candidates to take in place of each site, with their coordinates."""
    pairs = [(name, spare) for name in survey.sites.ids for spare in spares.get(name, ())[:most]]
    columns = {"in place of": [name for name, _ in pairs], "spare": [s.site for _, s in pairs]}
    if pairs and survey.candidates is not None:
        ids = list(dict.fromkeys(columns["spare"]))
        sites = survey.candidates.take(survey.candidates.index(ids))
        rows = sites.index(columns["spare"])
        for name, cells in site_coordinates(survey, sites, (), brief=True).items():
            columns[name] = [cells[row] for row in rows]
    return _as_table(columns | {"efficiency": [percent(spare.efficiency) for _, spare in pairs]})


def _as_table(columns: Mapping[str, Sequence[str]]) -> TextTable:
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def site_coordinates(
    survey: Survey, sites: Sites, tours: Sequence[Walk], *, brief: bool = False
) -> dict[str, list[str]]:
    """Each site's place, or a transect's ends, bearing, length and width, under their headings.

    If `brief`, there is no x or y where there is a latitude.
    """
    is_transect = sites.is_transect
    if not is_transect.any():
        return _coordinates(survey, sites.xy, brief)
    ends = np.where(is_transect[:, None, None], directed_ends(sites, tours), sites.xy[:, None])
    east, north = (ends[:, 1] - ends[:, 0]).T
    bearings = np.degrees(np.arctan2(east, north)).round() % 360
    is_straight = np.isclose(np.hypot(east, north), sites.lengths, rtol=1e-3)
    columns = {f"end {k}": v for k, v in _coordinates(survey, ends[:, 1], True).items()}
    columns["bearing"] = [
        f"{b:.0f}°" if s else "bends" for b, s in zip(bearings, is_straight, strict=True)
    ]
    columns[_headed(survey, "length")] = [number(each, 4) for each in sites.lengths.tolist()]
    columns[_headed(survey, "width")] = [number(each, 4) for each in sites.widths.tolist()]
    starts = {f"start {k}": v for k, v in _coordinates(survey, ends[:, 0], True).items()}
    return starts | {k: np.where(is_transect, v, "").tolist() for k, v in columns.items()}


def _headed(survey: Survey, name: str) -> str:
    return f"{name} ({unit})" if (unit := map_unit(survey)) else name


def _coordinates(survey: Survey, xy: Floats, brief: bool) -> dict[str, list[str]]:
    """Points as x and y, then as latitude and longitude, which is the order that a GPS takes."""
    span = np.ptp(survey.sites.xy, axis=0).max() or abs(survey.sites.xy).max() or 1.0
    if survey.landscape is not None:
        span = min(span, 100 * survey.landscape.grid.dx)
    digits = max(0, 3 - math.floor(math.log10(min(span, 1000))))
    degrees = lonlat(survey, xy)
    columns = {}
    if degrees is None or not brief:
        for name, column in zip("xy", xy.T, strict=True):
            columns[_headed(survey, name)] = [f"{value:z.{digits}f}" for value in column]
    if degrees is not None:
        places = 5 + (survey.landscape is not None and map_unit(survey) == "m" and span < 300)
        for name, column in zip(("latitude", "longitude"), degrees.T[::-1], strict=True):
            columns[name] = [f"{value:.{places}f}" for value in column]
    return columns
