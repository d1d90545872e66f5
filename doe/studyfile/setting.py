"""The parts of a study that every kind of model shares: time, map and parameters."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import ConfigDict, Field

from ...models.io.rasters.landscape import read_landscape
from ...models.io.rasters.layers import Layer
from ...models.io.tables.dates import Calendar
from ...models.parameters import Parameter
from ...models.space.landscape import Landscape
from ...solvers.formulas.expression import ZERO, in_order
from ...solvers.formulas.parser import check_name, parse
from ...solvers.runtime.errors import Cause, InputError, warn
from .document import Document
from .schema import (
    LISTED,
    LandscapeTable,
    LayerTable,
    ParameterTable,
    RivalTable,
    TimeTable,
    TomlTable,
    is_number,
)


def layer_of(document: Document, table: LayerTable, key: str) -> Layer:
    """A map file with its options."""
    with document.at(key):
        files = [document.file(name) for name in table.file]
        options = table.model_dump(exclude={"file"})
        options["encoding"] = table.encoding or document.encoding
        return Layer(files[0] if len(files) == 1 else files, **options)


# The guesses of `init --map`, by which its study is known until they are changed.
PLACEHOLDER_DENSITY = {"value": 5, "min": 2, "max": 12, "prior": "log-uniform"}
PLACEHOLDER_GROWTH = {"value": 0.003, "min": -0.005, "max": 0.01}

_NO_FORMULAS = {
    "title",
    "landscape",
    "file",
    "columns",
    "kind",
    "family",
    "exclude_area",
    "barriers",
}
_MOVING_KINDS = ("long-distance", "parameter-varying", "particles")
_LOGISTICS = {"candidates", "design", "travel"}


def calendar_of(document: Document) -> Calendar | None:
    """The link between dates and model time, if `[time]` gives an origin."""
    table = document.table(TimeTable, "time")
    if table.origin is None:
        return None
    with document.at("time"):
        if table.unit is None:
            raise InputError('an origin needs a unit, such as unit = "day"')
        return Calendar(table.origin, table.unit)


def landscape_of(
    document: Document, calendar: Calendar | None, classes: Collection[str] = ()
) -> Landscape:
    """The map. `classes` names layers that hold class codes; `[model.by_class]` adds its own."""
    table = document.table(LandscapeTable, "landscape")
    layers: dict[str, Layer] = {}
    for name, layer in table.layers.items():
        with document.at("landscape.layers"):
            check_name(name)
        layers[name] = layer_of(document, layer, f"landscape.layers.{name}")
    boundary = table.boundary and layer_of(document, table.boundary, "landscape.boundary")
    exclude = [layer_of(document, area, "landscape.exclude") for area in table.exclude]
    every = _uses(document.data, "")
    coded = {*classes, *(name for name, use in every if use == "classes")}
    modelled = {*classes, *dict(_uses(document.data, "", _LOGISTICS))}
    is_bounded = boundary or table.extent or modelled & layers.keys()
    # With nothing else to outline the area, a layer that has no other use is there to do so.
    idle = [name for name in layers if name not in {*dict(every), *classes}]
    has_walled_field = bool(exclude) and document.label("model.kind") == "gompertz"
    with document.at("landscape"):
        landscape = read_landscape(
            layers,
            boundary=boundary,
            exclude=exclude or None,
            cell_size=table.cell_size,
            crs=table.crs,
            extent=table.extent,
            classes=[name for name in layers if name in coded],
            calendar=calendar,
            kinds={
                name: "quantity" if (name, "amount") in every else "class"
                for name in layers
                if not {(name, "amount"), (name, "code")} <= every
            },
            auxiliary=layers.keys() - modelled - {*([] if is_bounded else idle)},
            barriers=has_walled_field or any(_moves(document.value(k)) for k in ("model", "rival")),
        )
    for name in idle:
        if np.isnan(landscape.layer(name)[landscape.inside]).any():
            warn(
                f"no formula uses the layer {name!r}, so the population may live in its gaps; if "
                "it cannot, use the layer in [model], or give a `boundary`.",
                Cause.IGNORED_INPUT,
            )
    return landscape


def _uses(given: object, key: str, skip: Collection[str] = ()) -> set[tuple[str, str]]:
    """Each name in the formulas of a part of a study, with the way in which it is used.

    It names a layer of "classes", or is compared with a "code", meets another "test", or counts as
    an "amount". The parts are not checked yet, so whatever reads as a formula is taken for one.
    """
    if key in _NO_FORMULAS or key in skip:
        return set()
    if isinstance(given, Mapping):
        return set().union(*(_uses(part, name, skip) for name, part in given.items()))
    if isinstance(given, list):
        return set().union(*(_uses(part, key, skip) for part in given))
    if not isinstance(given, str):
        return set()
    if key in ("layer", "strata"):
        return {(given, "classes")}
    try:
        root = parse(given)
    except InputError:
        return set()
    uses = {(root.leaf, "test" if key == "exclude" else "amount")} if root.op == "name" else set()
    for node in in_order([root]):
        is_code = node.op == "eq" and ZERO not in node.args
        for place, part in enumerate(node.args):
            is_test = node.op in ("eq", "lt", "le") or (node.op, place) == ("where", 0)
            if part.op == "name":
                uses.add((part.leaf, "code" if is_code else "test" if is_test else "amount"))
    return uses


def _moves(model: object) -> bool:
    """Whether a `[model]` table, or a state in it, lets the population move."""
    if not isinstance(model, dict):
        return False
    moves = any(model.get(key) for key in ("diffusion", "drift", "movement"))
    return moves or model.get("kind") in _MOVING_KINDS or any(map(_moves, model.values()))


def parameters_of(
    document: Document, taken: Collection[str] = (), key: str = "parameters"
) -> dict[str, float | Parameter]:
    """Known values and parameters to estimate. No name may be among those already `taken`."""
    parameters: dict[str, float | Parameter] = {}
    for name, given in document.value(key, {}).items():
        with document.at(f"{key}.{name}"):
            check_name(name)
            if name in taken or name == "effort":
                raise InputError("this name is taken by a layer, a class coefficient or the effort")
            if not (is_number(given) or isinstance(given, dict)):
                raise InputError(f"found {given!r}; expected a number or {{ value, min, max }}")
        if not isinstance(given, dict):
            parameters[name] = float(given)
            continue
        table = document.check(ParameterTable, given, f"{key}.{name}")
        with document.at(f"{key}.{name}"):
            parameters[name] = Parameter(**table.model_dump())
    entries = list(document.value(key, {}).values())
    if PLACEHOLDER_GROWTH in entries and PLACEHOLDER_DENSITY in entries:
        warn(
            "this is the starter study of `fieldplan init --map`, and its biology is a "
            "placeholder; put your own species' values in [parameters], and check [model]."
        )
    return parameters


class SheetOptions(TomlTable):
    """An observation, for the keys about its tables alone."""

    model_config = ConfigDict(extra="ignore")

    columns: dict[str, str] = {}
    species: Annotated[list[str], LISTED] | None = None
    blank: Literal["zero", "missed"] | None = None


class _Sampler(SheetOptions):
    observation: SheetOptions = Field(default_factory=SheetOptions)


class _Sheets(_Sampler):
    samplers: dict[str, _Sampler] = {}


def sheet_options(document: Document) -> SheetOptions:
    """How to read the field sheet, which all samplers share."""
    top = document.table(_Sheets)
    tables = [top.observation, *(sampler.observation for sampler in top.samplers.values())]
    pairs = {pair for table in tables for pair in table.columns.items()}
    species = {tuple(table.species) for table in tables if table.species}
    blanks = [table.blank for table in tables if table.blank]
    with document.at("samplers"):
        if len(dict(pairs)) < len(pairs) or len(species) > 1 or len(set(blanks)) > 1:
            raise InputError(
                "the samplers share one sheet, so their `columns`, `species` and `blank` must agree"
            )
    given = {"species": [*next(iter(species), ())] or None, "blank": next(iter(blanks), None)}
    return SheetOptions.model_validate({"columns": dict(sorted(pairs)), **given})


def rival_document(document: Document) -> Document:
    """The study with `[rival.model]` and `[rival.observation]` laid over its own tables."""
    table = document.table(RivalTable, "rival")
    data = {key: part for key, part in document.data.items() if key not in ("design", "rival")}
    data["parameters"] = table.parameters
    for key in ("model", "observation"):
        if changes := getattr(table, key):
            data[key] = {**data.get(key, {}), **changes}
    return replace(document, data=data)
