"""What the field allows, as the user states it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...models.space.sites import Sites
from ...solvers.runtime.errors import InputError
from ..criteria.information import finite, positions, whole
from ..routes.crews import ROUND_OFF, checked_limits
from ..routes.travel import TourLimit, Travel

# Distances and costs that meet their limit up to rounding do meet it.
ROUNDING = ROUND_OFF

StratumLimit = int | Mapping[str, int] | Mapping[int, int] | Mapping[Hashable, int] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """Limits on a design, in any combination. Candidates are named by position, from 0.

    Parameters
    ----------
    fixed, excluded
        Candidates that the design must, or must not, hold. Fixed sites count towards its size.
    replicates
        How often a candidate may be chosen: one number, or one for each candidate. Each replicate
        counts as a site in the design's size, its stratum and its cost.
    min_distance, locations
        The least distance between two different sites, whatever their strata. `locations` is an
        array of shape (candidates, 2), or `Sites`, whose shapes are measured at their closest.
    strata, at_least, at_most
        A label for each candidate, and the limits: one number for every stratum, or a mapping
        from label to number.
    costs, budget
        The cost of each candidate (or one cost for all), and the most that the design may cost.
    travel, max_tour, crews
        A `Travel`, the longest tour (one number, or one for each crew), and the number of crews or
        days. Sites that `travel` cannot reach are left out, with or without a `max_tour`.
    """

    fixed: Sequence[int] | ArrayLike = ()
    excluded: Sequence[int] | ArrayLike = ()
    replicates: ArrayLike = 1
    min_distance: float = 0.0
    locations: Sites | ArrayLike | None = None
    strata: Sequence[Hashable] | ArrayLike | None = None
    at_least: StratumLimit = None
    at_most: StratumLimit = None
    costs: ArrayLike | None = None
    budget: float | None = None
    travel: Travel | None = None
    max_tour: float | Sequence[float] | None = None
    crews: int = 1

    def __post_init__(self) -> None:
        for name in ("min_distance", "budget", "max_tour", "costs"):
            if (value := getattr(self, name)) is not None:
                array = finite(value, name)
                if (array < 0).any():
                    raise InputError(f"{name} cannot be negative; found {array.min():g}")
                if array.ndim > (name in ("costs", "max_tour")):
                    raise InputError(f"{name} has too many numbers; found shape {array.shape}")
        for cap in np.unique(finite(self.replicates, "replicates")).tolist():
            whole(cap, "replicates", least=int(np.ndim(self.replicates) == 0))
        if whole(self.crews, "crews") > 1 and self.max_tour is None:
            raise InputError(f"{self.crews} crews need a max_tour, the limit for each; found none")
        if self.crews > 1 and np.asarray(self.max_tour).shape not in ((), (self.crews,)):
            raise InputError(
                f"max_tour must be one number, or one for each of the {self.crews} crews; "
                f"found {self.max_tour}"
            )
        if not isinstance(self.travel, Travel | None):
            raise InputError(f"travel must be a Travel; found {type(self.travel).__name__}")
        for name in ("at_least", "at_most"):
            if (limit := getattr(self, name)) is not None:
                for count in limit.values() if isinstance(limit, Mapping) else [limit]:
                    whole(count, name, least=0)
        needs = [("at_least", "strata"), ("at_most", "strata"), ("budget", "costs")]
        needs += [("max_tour", "travel")] + [("min_distance", "locations")] * (
            self.min_distance > 0
        )
        for limit, data in needs:
            if getattr(self, limit) is not None and getattr(self, data) is None:
                raise InputError(f"{limit} needs {data} as well; found none")


def tour_limit_of(constraints: Constraints) -> TourLimit | None:
    """The longest tour for each crew, if there is a limit."""
    if constraints.max_tour is None or constraints.travel is None:
        return None
    given = np.array(constraints.max_tour, float, ndmin=1)
    limits = np.resize(given, max(len(given), constraints.crews))
    return TourLimit(constraints.travel, checked_limits(constraints.travel, limits))


def with_travel(constraints: Constraints, travel: Travel) -> Constraints:
    """The constraints under another `travel`; what their own cannot reach stays left out."""
    own = constraints.travel
    excluded = constraints.excluded
    if own is not None and own is not travel:
        excluded = np.append(
            positions(excluded, len(own), "excluded"), np.flatnonzero(~own.reachable)
        )
    return replace(constraints, travel=travel, excluded=excluded)
