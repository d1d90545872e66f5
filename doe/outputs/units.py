"""Lengths in the units that people expect."""

from functools import lru_cache

from .plan import Plan
from .style import number

_METRES = {"m", "metre", "metres", "meter", "meters"}


@lru_cache(maxsize=8)
def _unit_of(crs: str) -> str:
    import pyproj

    try:
        axes = pyproj.CRS(crs).axis_info
    except pyproj.exceptions.CRSError:
        return ""
    name = axes[0].unit_name if axes else ""
    return {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}.get(name, "")


def map_unit(plan: Plan) -> str:
    """The unit of the coordinates; empty if it is not known."""
    return (plan.crs and _unit_of(plan.crs)) or plan.length_unit


def scale_for(length: float, unit: str) -> tuple[float, str]:
    """The factor and the unit in which lengths of about this size are best shown."""
    return (1e-3, "km") if unit.lower() in _METRES and length >= 1000 else (1.0, unit)


def travel_scale(plan: Plan) -> tuple[float, str]:
    """The factor and the unit in which all of a plan's tours are shown."""
    return scale_for(plan.tour_length or 0.0, plan.travel_unit or map_unit(plan))


def travelled(plan: Plan, length: float | None) -> str:
    """A tour's length with its unit."""
    if length is None:
        return "–"
    factor, unit = travel_scale(plan)
    return f"{number(factor * length)}\xa0{unit or 'map units'}"
