"""The keys of `[model]` that do not depend on how the population moves, releases among them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import PositiveFloat, model_validator

from ....models.io.tables.dates import Calendar
from ....models.io.vectors.sites import place_point
from ....models.populations.coefficients import ByClass
from ....models.populations.events import Event, Release
from ....models.space.landscape import Landscape
from ....solvers.formulas.parser import check_name, parse
from ....solvers.runtime.errors import InputError, did_you_mean
from ...studyfile.document import Document
from ...studyfile.schema import (
    LISTED,
    Formula,
    FormulaPair,
    Label,
    Time,
    Times,
    TomlTable,
    is_number,
    model_time,
)

_PLACES = ({"x", "y"}, {"lon", "lat"}, {"file"})
_LONLAT = "EPSG:4326"


class TimedTable(TomlTable):
    time: Times | None = None
    every: float | None = None
    until: Time | None = None


class PlacedReleaseTable(TimedTable):
    x: Formula | None = None
    y: Formula | None = None
    lon: float | None = None
    lat: float | None = None
    file: str | None = None
    crs: Label | None = None
    amount: Formula | None = None


class EventTable(TimedTable):
    set: dict[str, Formula]


def releases_of(
    document: Document,
    tables: Sequence[PlacedReleaseTable],
    key: str,
    landscape: Landscape,
    calendar: Calendar | None,
) -> tuple[Release, ...]:
    """The releases that stand at `key`, in the map's coordinates and the model's time."""
    known = {"t", *document.data.get("parameters", {})}
    releases = []
    with document.at(key):
        for table in tables:
            given = {name for names in _PLACES for name in names & table.model_fields_set}
            if given not in _PLACES:
                raise InputError("expected a place: `x` and `y`, or `lon` and `lat`, or a `file`")
            if table.file is not None:
                releases += _from_file(document, table, landscape, calendar)
            elif table.amount is None:
                raise InputError("`amount` is missing; it is the number of individuals")
            else:
                releases.append(_timed(*_place(table, landscape), table.amount, table, calendar))
        for release in releases:
            for formula in release.x, release.y, release.amount:
                parse(formula, known)
    return tuple(releases)


def events_of(
    document: Document,
    tables: Sequence[EventTable],
    states: Collection[str],
    known: Collection[str],
    calendar: Calendar | None,
) -> tuple[Event, ...]:
    """The events of `[model]`, which set some `states` to formulas in the `known` names."""
    events = []
    for number, table in enumerate(tables, 1):
        with document.at(f"model.event[{number}]"):
            for state, formula in table.set.items():
                if state not in states:
                    raise InputError(f"there is no state {state!r}{did_you_mean(state, states)}")
                parse(formula, known)
            time, until = _times(table, calendar)
            events.append(Event(table.set, time=time, every=table.every, until=until))
    return tuple(events)


def _times(table: TimedTable, calendar: Calendar | None) -> tuple[list[float] | None, float | None]:
    times = None if table.time is None else [model_time(each, calendar) for each in table.time]
    return times, None if table.until is None else model_time(table.until, calendar)


def _timed(
    x: str | float,
    y: str | float,
    amount: str | float,
    table: TimedTable,
    calendar: Calendar | None,
) -> Release:
    time, until = _times(table, calendar)
    return Release(x, y, amount, time=time, every=table.every, until=until)


def _place(table: PlacedReleaseTable, landscape: Landscape) -> tuple[str | float, str | float]:
    if table.lon is not None and table.lat is not None:
        if table.crs is not None:
            raise InputError("`crs` goes with `x` and `y`, not with `lon` and `lat`")
        point = place_point((table.lon, table.lat), landscape, crs=_LONLAT, what="the release")
    elif table.crs is None:
        return table.x or 0, table.y or 0
    elif is_number(table.x) and is_number(table.y):
        xy = (table.x or 0, table.y or 0)
        point = place_point(xy, landscape, crs=table.crs, what="the release")
    else:
        raise InputError("with `crs`, `x` and `y` must be numbers")
    if not landscape.grid.contains(*np.array(point)):
        raise InputError(f"the release is off the map, at x = {point[0]:.8g}, y = {point[1]:.8g}")
    return point


def _from_file(
    document: Document, table: PlacedReleaseTable, landscape: Landscape, calendar: Calendar | None
) -> list[Release]:
    """A release for each row. A formula for `amount` may use the column of that name."""
    from ....models.io.vectors.releases import read_releases

    rows = read_releases(
        document.file(table.file or ""),
        landscape,
        calendar,
        crs=table.crs,
        encoding=document.encoding,
    )
    uses_column = table.amount is None or "amount" in parse(table.amount).names
    if uses_column and rows.amounts is None:
        raise InputError("expected `amount`, as a key here or as a column of the file")
    if rows.amounts is not None and not uses_column:
        raise InputError(
            'the file has a column `amount`; remove the key, or use it as in "0.8 * amount"'
        )
    if rows.times is not None and table.time is not None:
        raise InputError("the file gives the times; remove `time`")
    releases = []
    for row, (x, y) in enumerate(rows.xy.tolist()):
        amount = "amount" if table.amount is None else table.amount
        if rows.amounts is not None:
            amount = re.sub(r"\bamount\b", repr(float(rows.amounts[row])), str(amount))
        release = _timed(x, y, amount, table, calendar)
        releases.append(release if rows.times is None else replace(release, time=rows.times[row]))
    return releases


class PopulationTable(TomlTable):
    """The keys of `[model]` that do not depend on how the population moves."""

    kind: str = "reaction-diffusion"
    reaction: Formula = 0
    initial: Formula = 0
    release: Annotated[list[PlacedReleaseTable], LISTED] = []
    drift: FormulaPair = [0, 0]
    by_class: dict[str, dict[str, Formula]] = {}
    start_time: Time = 0
    tolerance: PositiveFloat | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_density(cls, data: object) -> object:
        for key in ("states", "event") if isinstance(data, dict) else ():
            if key in data and key not in cls.model_fields:  # pyright: ignore[reportOperatorIssue]
                raise InputError(f"`{key}` needs the kind reaction-diffusion, with local movement")
        return data


def population_options(
    document: Document,
    table: PopulationTable,
    landscape: Landscape,
    calendar: Calendar | None,
    formulas: Collection[str] = (),
) -> dict[str, Any]:
    """The shared keys as arguments, once every name in them and in the keys `formulas` is known."""
    known = known_names(document, table, landscape, ["u"])
    check_formulas(document, table, "model", ["reaction", "initial", "drift", *formulas], known)
    releases = releases_of(document, table.release, "model.release", landscape, calendar)
    with document.at("model"):
        if not (table.model_fields_set & {"initial", "release"} or "introduction" in document.data):
            raise InputError("the population needs a start: `initial`, or a `release`")
    return {
        "reaction": table.reaction,
        "initial": table.initial,
        "releases": releases,
        "drift": tuple(table.drift),
        **shared_options(document, table, landscape, calendar, known),
    }


def known_names(
    document: Document, table: PopulationTable, landscape: Landscape, states: Collection[str]
) -> set[str]:
    """The names that the formulas of a model with these `states` may use."""
    parameters = document.data.get("parameters", {})
    return {*states, "t", "x", "y", *landscape.layers, *table.by_class, *parameters}


def check_formulas(
    document: Document, table: TomlTable, place: str, keys: Collection[str], known: set[str]
) -> None:
    """Refuse a name that is not `known` in these `keys` of the `table`, which is at `place`."""
    for key in keys:
        given = getattr(table, key)
        with document.at(f"{place}.{key}"):
            for formula in given if isinstance(given, list) else [given]:
                parse(formula, known)


def shared_options(
    document: Document,
    table: PopulationTable,
    landscape: Landscape,
    calendar: Calendar | None,
    known: set[str],
) -> dict[str, Any]:
    """The keys that hold for all of a model's states, as arguments."""
    with document.at("model.start_time"):
        start = model_time(table.start_time, calendar)
    return {
        "by_class": {
            name: _by_class(document, name, entry, known, landscape)
            for name, entry in table.by_class.items()
        },
        "start_time": start,
        **({} if table.tolerance is None else {"tolerance": table.tolerance}),
    }


def _by_class(
    document: Document, name: str, entry: Mapping[str, Any], known: set[str], landscape: Landscape
) -> ByClass:
    with document.at(f"model.by_class.{name}"):
        check_name(name)
        if not isinstance(entry.get("layer"), str):
            raise InputError('expected the name of a class layer, as in layer = "habitat"')
    formulas = {label: formula for label, formula in entry.items() if label != "layer"}
    for label, formula in formulas.items():
        with document.at(f"model.by_class.{name}.{label}"):
            parse(formula, known - {name})
            if label != "default":
                landscape.legend(entry["layer"]).codes(label)
    default = formulas.pop("default", None)
    return ByClass(entry["layer"], formulas, default)
