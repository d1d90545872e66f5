"""A plain check of a design's tours. It shares only the cost of each leg with the search."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ...models.space.sites import Sites
from ...solvers.grid import Indices
from ...solvers.runtime.errors import InfeasibleError
from ..routes.crews import ROUND_OFF
from ..routes.travel import Tour, TourLimit, Travel
from .constraints import ROUNDING, Constraints, StratumLimit, tour_limit_of


def tour_violations(
    tour_limit: TourLimit, indices: Indices, tours: Sequence[Tour] | None = None
) -> list[str]:
    """One sentence for each way in which `tours` fail the design; without any, plan them."""
    travel = tour_limit.travel
    limits = tour_limit.limits
    if not tours:
        try:
            tours = travel.crews(indices, limits)
        except InfeasibleError as error:
            return [str(error)]
    if len(tours) > len(limits):
        return [f"there are {len(tours)} tours for {len(limits)} crews"]
    breaches = []
    if missed := set(indices.tolist()) - {int(site) for tour in tours for site in tour.order}:
        breaches.append(f"no tour visits site {travel.names(sorted(missed))}")
    for crew, (tour, limit) in enumerate(zip(tours, limits, strict=False)):
        if not (length := _length(travel, tour)) <= limit * (1 + 2 * ROUND_OFF):
            whose = f" of crew {crew + 1}" if len(limits) > 1 else ""
            breaches.append(f"the tour{whose} is {length:g} long; max_tour is {limit:g}")
    return breaches


def _length(travel: Travel, tour: Tour) -> float:
    stops = [(len(travel), False)] if travel.has_camp else []
    stops += zip(tour.order.tolist(), tour.backwards.tolist(), strict=True)
    parts = []
    for (site, backwards), (following, turned) in zip(stops, stops[1:] + stops[:1], strict=True):
        leave = travel.door[2 * site + (not backwards)]
        enter = travel.door[2 * following + turned]
        leg = travel.network.between(np.array([leave]), np.array([enter]))
        parts += [travel.work[site], leg.item()]
    return math.fsum(parts)


def violations(
    constraints: Constraints,
    indices: Iterable[int],
    *,
    sites: int | None = None,
    ids: Sequence[str] | None = None,
    tours: Sequence[Tour] | None = None,
) -> list[str]:
    """Check a design against its constraints.

    Parameters
    ----------
    constraints
        What the field allows.
    indices
        The positions of the design's candidates; a replicate is repeated.
    sites
        The size that it should have.
    ids
        A name for each candidate.
    tours
        The crews' tours to hold against `max_tour`; without them, tours are planned.

    Returns
    -------
    One sentence for each way in which the design breaks the constraints.

    Examples
    --------
    >>> violations(Constraints(fixed=[2], excluded=[0]), [0, 1])
    ['fixed site 2 is missing', 'site 0 is excluded']
    """
    c = constraints
    design = [int(site) for site in indices]
    breaches = []
    counts = Counter(design)

    def name(site: int) -> str:
        return str(site) if ids is None else ids[site]

    if sites is not None and len(design) != sites:
        breaches.append(f"the design has {len(design)} sites, not {sites}")
    fixed = list(cast(Iterable[int], c.fixed))
    breaches += [f"fixed site {name(site)} is missing" for site in Counter(fixed) - counts]
    excluded = cast(Iterable[int], c.excluded)
    breaches += [f"site {name(site)} is excluded" for site in sorted(set(excluded) & set(counts))]
    for site, count in counts.items():
        if count > (cap := _entry(c.replicates, site)):
            breaches.append(f"site {name(site)} is used {count} times; replicates allows {cap:g}")
    if c.min_distance:
        for a, b in itertools.combinations(sorted(counts), 2):
            if (gap := _distance(c.locations, a, b)) < c.min_distance * (1 - 2 * ROUNDING):
                breaches.append(
                    f"sites {name(a)} and {name(b)} are {gap:g} apart; "
                    f"min_distance is {c.min_distance:g}"
                )
    if c.strata is not None:
        labels = np.asarray(c.strata, object).tolist()
        filled = Counter(labels[site] for site in design)
        for label in dict.fromkeys(labels):
            holds = f"stratum {label!r} has {filled[label]} sites"
            if (least := _limit(c.at_least, label)) is not None and filled[label] < least:
                breaches.append(f"{holds}; at_least is {least}")
            if (most := _limit(c.at_most, label)) is not None and filled[label] > most:
                breaches.append(f"{holds}; at_most is {most}")
    if c.budget is not None:
        cost = math.fsum(_entry(c.costs, site) for site in design)
        if cost > c.budget * (1 + 2 * ROUNDING):
            breaches.append(f"the design costs {cost:g}; the budget is {c.budget:g}")
    stranded = [site for site in counts if c.travel is not None and not c.travel.reachable[site]]
    breaches += [f"site {name(site)} cannot be reached" for site in stranded]
    if not stranded and (tour_limit := tour_limit_of(c)):
        breaches += tour_violations(tour_limit, np.array(design, np.intp), tours)
    return breaches


def _entry(values: ArrayLike | None, site: int) -> float:
    array = np.asarray(values, float)
    return float(array[site] if array.ndim else array)


def _limit(limit: StratumLimit, label: Hashable) -> int | None:
    if isinstance(limit, Mapping):
        return cast(Mapping[Hashable, int], limit).get(label)
    return limit


def _distance(locations: Sites | ArrayLike | None, a: int, b: int) -> float:
    if isinstance(locations, Sites):
        return locations.shapes[a].distance(locations.shapes[b])
    points = np.asarray(locations, float)
    return math.dist(np.atleast_1d(points[a]), np.atleast_1d(points[b]))
