"""A map that a setting names."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Strict

from ....models.readers.layers import Layer
from .fields import LISTED, Extent, Files, Label, Table, Times
from .source import Source


class LayerTable(Table):
    file: Files
    band: Label | None = None
    variable: str | None = None
    kind: Literal["class", "quantity"] | None = None
    crs: Label | None = None
    extent: Extent | None = None
    times: Times | None = None
    field: str | None = None
    fill: float | None = None
    codes: dict[str, float] | None = None
    layer: str | None = None
    encoding: str | None = None
    names: dict[Annotated[int, Strict(False)], str] | None = None
    derive: Literal["slope"] | None = None
    nodata: Annotated[list[float], LISTED] | None = None


MapFile = Annotated[LayerTable, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)]
MapFiles = Annotated[list[MapFile], LISTED]


def layer_of(document: Source, table: LayerTable, key: str) -> Layer:
    """A map file with its options."""
    with document.at(key):
        files = [document.file(name) for name in table.file]
        options = table.model_dump(exclude={"file"})
        options["encoding"] = table.encoding or document.encoding
        return Layer(files[0] if len(files) == 1 else files, **options)
