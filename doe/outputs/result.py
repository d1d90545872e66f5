"""result.json: a plan for other programs, and for `simulate` and `check` to read back."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ...models.interface import Visits
from ...models.sites import Sites
from ...solvers.errors import InputError, listed, located
from .files import FORMAT, PathLike
from .plan import Alternative, Plan, Walk
from .units import map_unit, time_unit


def document(plan: Plan, files: Mapping[str, str]) -> dict[str, Any]:
    """The content of result.json; `files` holds the hash of each file written beside it."""
    visits = plan.visits
    columns = zip(visits.site, visits.start, visits.end, visits.effort, strict=True)
    fields = {
        "format": FORMAT,
        "parameters": list(plan.parameters),
        "values": plan.parameters,
        "known": plan.known,
        "sites": _sites(plan.design),
        "criterion": {"name": plan.criterion, "value": plan.criterion_value, "draws": plan.draws},
        "standard_errors": plan.standard_errors,
        "covariance": plan.covariance,
        "efficiency_bound": plan.efficiency_bound,
        "proven_optimal": bool(plan.proven_optimal),
        "tour": _tour(plan.design),
        "base_camp": plan.base_camp,
        "visits": [
            {"id": visits.sites.ids[site], "start": start, "end": end, "effort": effort}
            for site, start, end, effort in columns
        ],
        "pareto": [
            {
                "sites": [point.sites.ids[i] for i in _repeated(point)],
                "efficiency": point.efficiency,
                "tour_length": point.tour_length,
            }
            for point in plan.pareto
        ],
        "rivals": [_alternative(plan, rival) for rival in plan.rivals],
        "optimum": plan.optimum and _alternative(plan, plan.compared[1]),
        "efficiency": efficiency_against_optimum(plan),
        "replacements": plan.replacements,
        "effort_curve": _effort_curve(plan),
        "statements": plan.statements,
        "warnings": plan.warnings,
        "crs": plan.crs,
        "units": {
            "length": map_unit(plan) or None,
            "travel": plan.travel_unit or map_unit(plan) or None,
            "time": time_unit(plan) or None,
        },
        "calendar": plan.calendar,
        "seconds": plan.seconds,
        "version": plan.version,
        "seed": plan.seed,
        "inputs": plan.inputs,
        "files": files,
    }
    if taken := fields.keys() & plan.extra.keys():
        raise InputError(f"`extra` must not replace the field {listed(sorted(taken))}")
    return {**fields, **plan.extra}


def efficiency_against_optimum(plan: Plan) -> float | None:
    """The efficiency of the user's design against the best found; None unless it was scored."""
    gain = plan.optimum and plan.optimum.efficiency
    return 1 / gain if gain else None


def _repeated(design: Alternative) -> np.ndarray:
    return np.repeat(np.arange(len(design.sites)), design.replicates)


def _sites(design: Alternative) -> list[dict[str, Any]]:
    sites, entries = design.sites, []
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


def _alternative(plan: Plan, design: Alternative) -> dict[str, Any]:
    return {
        "name": design.name,
        "sites": _sites(design),
        "efficiency": design.efficiency,
        "standard_errors": plan.errors_of(design),
        "covariance": design.covariance,
        "tour": _tour(design),
    }


def _effort_curve(plan: Plan) -> dict[str, Any] | None:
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


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedDesign:
    """A design read back from result.json. The fields mean what they do in `Plan`.

    `visits` are on `sites`, and are None if the file lists none. `rivals` are by name, and
    include the optimum of a design that was scored. `document` is the whole file.
    """

    sites: Sites
    replicates: np.ndarray
    visits: Visits | None
    parameters: Mapping[str, float]
    standard_errors: Mapping[str, float]
    rivals: Mapping[str, Alternative]
    crs: str | None
    seed: int | None
    inputs: Mapping[str, str]
    document: Mapping[str, Any]


def read_document(path: PathLike) -> dict[str, Any]:
    """The JSON object in a result file, checked only for its format."""
    try:
        content = json.loads(Path(path).read_bytes())  # As bytes, json detects UTF-8, -16 and -32.
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError("is not UTF-8 text; expected the result.json of a design") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"is damaged or is not JSON ({error}); run the design again") from None
    fields = content if isinstance(content, dict) else {}
    found = fields.get("format", FORMAT)
    if found != FORMAT:
        newer = isinstance(found, int) and found > FORMAT
        advice = "; a newer fieldplan wrote it, so upgrade" if newer else ""
        raise InputError(f"expected format {FORMAT}; found format {found!r}{advice}")
    if not {"format", "sites"} <= fields.keys():
        found = f"the fields {listed(fields)}" if fields else "no fields"
        raise InputError(f"expected a design's result, with `format` and `sites`; found {found}")
    return fields


def read_result(path: PathLike) -> SavedDesign:
    """Read the result.json of a design, given the file or its folder.

    Raises `InputError` for a file that is missing, damaged or of a newer format.
    """
    path = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    with located(str(path)):
        content = read_document(path)
        own = _read_design(content)
        others = _entries(content, "rivals")
        if best := _get(content, "optimum", dict, {}):
            others = [best, *others]
        with located("rivals"):
            rivals = [_read_design(entry) for entry in others]
        return SavedDesign(
            sites=own.sites,
            replicates=own.replicates,
            visits=_read_visits(_entries(content, "visits"), own.sites),
            parameters=_numbers(content, "values", None),
            standard_errors=_numbers(content, "standard_errors", np.nan),
            rivals={rival.name: rival for rival in rivals},
            crs=_get(content, "crs", str, "") or None,
            seed=None if content.get("seed") is None else _get(content, "seed", int),
            inputs=_get(content, "inputs", dict, {}),
            document=content,
        )


_EXPECTED = {str: "text", int: "a whole number", float: "a number", list: "a list"}


def _get(entry: Mapping[str, Any], key: str, kind: type, default: Any = None) -> Any:
    """The field `key`, of this `kind`. It is required unless it has a `default`."""
    value = entry.get(key)
    if value is None and default is not None:
        return default
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if kind is float and type(value) in (int, float) and abs(value or 0) < 1e308:
        return float(value or 0)
    if kind is not float and type(value) is kind:
        return value
    found = "nothing" if value is None else f"{value!r:.60}"
    raise InputError(f"expected {_EXPECTED.get(kind, 'an object')} for `{key}`; found {found}")


def _entries(content: Mapping[str, Any], key: str) -> list[dict[str, Any]]:
    entries = _get(content, key, list, [])
    return [_get({key: entry}, key, dict) for entry in entries]


def _numbers(content: Mapping[str, Any], key: str, default: float | None) -> dict[str, float]:
    entry = _get(content, key, dict, {})
    with located(key):
        return {name: _get(entry, name, float, default) for name in entry}


def _read_design(content: Mapping[str, Any]) -> Alternative:
    entries = _entries(content, "sites")
    if not entries:
        raise InputError("`sites` is empty")
    rows = []
    for place, entry in enumerate(entries, 1):
        with located(f"site {place}"):
            rows.append(_read_site(entry))
    ids, shapes, widths, samplers, replicates, extras = zip(*rows, strict=True)
    attributes = {}
    for key in dict.fromkeys(key for extra in extras for key in extra):
        column = [extra.get(key) for extra in extras]
        numeric = all(isinstance(value, int | float | None) for value in column)
        texts = [str("" if value is None else value) for value in column]
        attributes[key] = np.array(column, float) if numeric else np.array(texts, object)
    tours = [
        Walk(
            order=_get(crew, "order", list),
            length=_get(crew, "length", float, np.nan),
            backwards=_get(crew, "backwards", list, []),
        )
        for crew in _entries(_get(content, "tour", dict, {}), "crews")
    ]
    try:
        covariance = np.array(_get(content, "covariance", list, []), float)
    except (TypeError, ValueError):
        raise InputError("expected a matrix of numbers for `covariance`") from None
    efficiency = _get(content, "efficiency", float, np.nan)
    return Alternative(
        sites=Sites(ids, shapes, widths, samplers, attributes),
        name=_get(content, "name", str, ""),
        efficiency=None if np.isnan(efficiency) else efficiency,
        tours=tours,
        replicates=replicates,
        covariance=covariance if covariance.size else None,
    )


def _read_site(entry: Mapping[str, Any]) -> tuple[Any, ...]:
    shape = shapely.Point(_get(entry, "x", float), _get(entry, "y", float))
    if geometry := _get(entry, "geometry", dict, {}):
        shape = shapely.from_geojson(json.dumps(geometry), on_invalid="ignore")
        if shape is None:
            raise InputError(f"expected a GeoJSON line or polygon; found {geometry!r:.60}")
    replicates = _get(entry, "replicates", int, 1)
    if not 0 < replicates < 2**31:
        raise InputError(f"expected `replicates` to be a count, from 1; found {replicates}")
    width, sampler = _get(entry, "width", float, 0.0), _get(entry, "sampler", str, "")
    attributes = _get(entry, "attributes", dict, {})
    return _get(entry, "id", str), shape, width, sampler, replicates, attributes


def _read_visits(entries: Sequence[Mapping[str, Any]], sites: Sites) -> Visits | None:
    if not entries:
        return None
    rows = []
    for place, entry in enumerate(entries, 1):
        with located(f"visit {place}"):
            times = _get(entry, "start", float), _get(entry, "end", float)
            rows.append((_get(entry, "id", str), *times, _get(entry, "effort", float, 1.0)))
    ids, start, end, effort = zip(*rows, strict=True)
    with located("visits"):
        if min(effort) < 0:
            raise InputError(f"expected no negative `effort`; found {min(effort)}")
        visits = Visits(sites, sites.index(ids), np.array(start), np.array(end), effort)
        if idle := set(sites.ids) - set(ids):
            raise InputError(
                f"none is listed for site {listed(sorted(idle))}; to score other sites, "
                "use `fieldplan evaluate`"
            )
    return visits
