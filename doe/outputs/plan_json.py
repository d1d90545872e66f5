"""A plan's fields in result.json."""

from typing import Any

import numpy as np
import shapely

from ...models.interface import Visits
from ..results.designs import Alternative
from ..results.plan import PlanData
from .units import map_unit, time_unit


def plan_fields(plan: PlanData) -> dict[str, Any]:
    """The fields that only a plan has."""
    gain = plan.optimum and plan.optimum.efficiency
    return {
        "parameters": list(plan.parameters),
        "values": plan.parameters,
        "known": plan.known,
        "sites": _sites(plan.design),
        "criterion": {"name": plan.criterion, "value": plan.criterion_value, "draws": plan.draws},
        "standard_errors": plan.standard_errors,
        "covariance": plan.covariance,
        "small_sample": list(plan.small_sample_errors),
        "efficiency_bound": plan.efficiency_bound,
        "proven_optimal": bool(plan.proven_optimal),
        "tour": _tour(plan.design),
        "base_camp": plan.base_camp,
        "visits": _visits(plan.visits),
        "pareto": [
            {
                "sites": np.array(point.sites.ids, object).repeat(point.replicates),
                "efficiency": point.efficiency,
                "tour_length": point.tour_length,
            }
            for point in plan.pareto
        ],
        "rivals": [_alternative(plan, rival) for rival in plan.rivals],
        "optimum": plan.optimum and _alternative(plan, plan.compared[1]),
        "efficiency": 1 / gain if gain else None,
        "replacements": plan.replacements,
        "effort_curve": _effort_curve(plan),
        "crs": plan.crs,
        "units": {
            "length": map_unit(plan) or None,
            "travel": plan.travel_unit or map_unit(plan) or None,
            "time": time_unit(plan) or None,
        },
        "calendar": plan.calendar,
    }


def _visits(visits: Visits) -> list[dict[str, Any]]:
    columns = zip(visits.site, visits.start, visits.end, visits.effort, strict=True)
    entries: list[dict[str, Any]] = [
        {"id": visits.sites.ids[site], "start": start, "end": end, "effort": effort}
        for site, start, end, effort in columns
    ]
    for name, column in visits.covariates.items():
        for entry, value in zip(entries, column.tolist(), strict=True):
            entry.setdefault("covariates", {})[name] = value
    return entries


def _sites(design: Alternative) -> list[dict[str, Any]]:
    sites = design.sites
    entries = []
    for i, (name, (x, y)) in enumerate(zip(sites.ids, sites.xy, strict=True)):
        entry = {"id": name, "x": x, "y": y, "replicates": design.replicates[i]}
        if sites.samplers[i]:
            entry["sampler"] = sites.samplers[i]
        if sites.is_transect[i]:
            entry["width"] = sites.widths[i]
        if not sites.is_trap[i]:
            entry["geometry"] = shapely.geometry.mapping(sites.shapes[i])
        if sites.attributes:
            entry["attributes"] = {key: column[i] for key, column in sites.attributes.items()}
        entries.append(entry)
    return entries


def _tour(design: Alternative) -> dict[str, Any]:
    crews = [
        {
            "order": list(walk.order),
            "length": walk.length,
            "backwards": [name for name in walk.order if name in walk.backwards],
        }
        for walk in design.tours
    ]
    order = [name for crew in crews for name in crew["order"]] or design.sites.ids
    return {"order": order, "length": design.tour_length, "crews": crews}


def _alternative(plan: PlanData, design: Alternative) -> dict[str, Any]:
    return {
        "name": design.name,
        "sites": _sites(design),
        "efficiency": design.efficiency,
        "standard_errors": plan.errors_of(design),
        "covariance": design.covariance,
        "tour": _tour(design),
    }


def _effort_curve(plan: PlanData) -> dict[str, Any] | None:
    curve = plan.effort_curve
    if curve is None:
        return None
    errors = dict(zip(plan.parameters, np.transpose(curve.standard_errors), strict=True))
    return {
        "sites": curve.sites,
        "standard_errors": errors,
        "wanted": curve.wanted,
        "fewest": curve.fewest,
    }
