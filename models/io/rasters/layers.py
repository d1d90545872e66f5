"""How to read one layer of a map."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, cast

from ....solvers.runtime.errors import InputError, did_you_mean
from ..crs import Bounds
from ..files import PathLike
from ..frames import Input, held, sort_of


@dataclass(frozen=True)
class Layer:
    """A file of a map, with what the file does not say for itself.

    Parameters
    ----------
    file
        A raster or a vector file, or an array or shapes in memory; or, with `times`, one for each.
    band
        The band of a raster that has several, counted from 1, or its name.
    variable
        The variable of a NetCDF file that has several.
    kind
        "class" for codes, which are resampled by majority; "quantity" for a mean by area.
    crs
        The coordinate system, in place of the file's own; "none" for plain coordinates.
    extent
        West, south, east and north of a raster, in place of the file's own.
    times
        When each file, or each band of one file, begins to hold: numbers or dates.
    field
        The field of a vector file that gives its polygons' values; without it they are 1.
    fill
        The value where the file has none. By default such cells are outside the study, except
        that polygons without a `field` are surrounded by 0.
    codes
        The class code for each text in `field`.
    layer
        The layer of a vector file, or the file in a zipped folder, where there are several.
    encoding
        The code page of a vector file's text, if it is not Unicode or Windows-1252.
    names
        The name of each class code, in place of those in the raster's attribute table.
    derive
        "slope" turns heights into their rise over run, between the centres of the study's cells.
    nodata
        A value of a raster, or several, that mean no data although the file does not say so.

    Raises
    ------
    InputError
        If the kind is unknown, the files and the times differ in number, or codes lack a field.
    """

    file: "Input | Sequence[Input]"
    _: KW_ONLY
    band: int | str | None = None
    variable: str | None = None
    kind: Literal["class", "quantity"] | None = None
    crs: str | int | None = None
    extent: Sequence[float] | None = None
    times: Sequence[float | dt.date | str] | None = None
    field: str | None = None
    fill: float | None = None
    codes: Mapping[str, float] | None = None
    layer: str | None = None
    encoding: str | None = None
    names: Mapping[int, str] | None = None
    derive: Literal["slope"] | None = None
    nodata: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        kinds = ("class", "quantity")
        if self.kind is not None and self.kind not in kinds:
            raise InputError(f"unknown kind of layer {self.kind!r}{did_you_mean(self.kind, kinds)}")
        if self.derive is not None and (self.derive != "slope" or self.kind == "class"):
            raise InputError(f"found derive = {self.derive!r}; expected 'slope', of a quantity")
        count = len(self.files)
        if count == 0:
            raise InputError("a layer needs a file; found an empty list")
        times = 0 if self.times is None else len(self.times)
        if count > 1 and times != count:
            raise InputError(f"found {count} files and {times} times; expected one time for each")
        if self.codes is not None and self.field is None:
            raise InputError("found codes but no field; expected the field whose text they number")

    @property
    def files(self) -> list[PathLike]:
        """The one file, or the file of each time."""
        given = self.file
        is_several = isinstance(given, Sequence) and not (isinstance(given, str) or sort_of(given))
        return [held(file) for file in (cast(Sequence[Input], given) if is_several else [given])]

    def refuse(self, file: PathLike, sort: str, *options: str) -> None:
        """Stop at options that mean nothing for a sort of file."""
        for option in options:
            if getattr(self, option) is not None:
                raise InputError(f"{file}: {option!r} does not apply to {sort}")


def as_layer(given: "Input | Layer") -> Layer:
    """A layer as it is, or one with no options for a file."""
    return given if isinstance(given, Layer) else Layer(given)


def as_extent(extent: Sequence[float]) -> Bounds:
    """`extent`, once it is known to be west, south, east, north."""
    if len(extent) == 4 and all(map(math.isfinite, extent)):
        west, south, east, north = map(float, extent)
        if west < east and south < north:
            return west, south, east, north
    raise InputError(
        f"found the extent {list(extent)}; expected west, south, east, north, "
        "with west below east and south below north"
    )
