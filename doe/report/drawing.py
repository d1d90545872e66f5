"""A chart or a map, described once. `svg` shows it in a report, and `axes` on matplotlib's axes.

Places are in the units of the axes. Widths and sizes are in pixels.

>>> curve = Series.nth(0, [(10, 0.4), (20, 0.7)], "chance", size=9)
>>> chart = Drawing("Detection", Axis(5, 25, "traps"), Axis(0, 1, "chance"), [curve])
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from .style import COLOURS, DASHES, INK

Bounds = tuple[float, float, float, float]
MARKER_SIZE = 10


class Axis(NamedTuple):
    """A range of values. `ticks` maps values to labels, by default round numbers.

    Unless it is `fixed`, matplotlib widens it to hold whatever else is drawn on the same axes.
    """

    low: float
    high: float
    title: str = ""
    log: bool = False
    ticks: Mapping[float, str] | None = None
    fixed: bool = True


@dataclass(frozen=True)
class Series:
    """Points of shape (n, 2), joined by a line if it has a `width` and marked if it has a `size`.

    `name` puts it in the legend. `marker` numbers a shape; without one the points are plain dots,
    or rings if `hollow`. `steps` holds each height until the next point. A `halo` sets it off from
    a map, and `arrows` show the direction of a route.
    """

    points: ArrayLike
    name: str = ""
    _: KW_ONLY
    colour: str = INK
    width: float = 0
    size: float = 0
    marker: int | None = None
    dashes: Sequence[float] = ()
    steps: bool = False
    hollow: bool = False
    halo: bool = False
    arrows: bool = False

    @classmethod
    def nth(
        cls, place: int, points: ArrayLike, name: str = "", *, width: float = 2, size: float = 0
    ) -> Self:
        """One of several. Colour, marker and dashes all differ, so that they also read in grey."""
        i = place % len(COLOURS)
        series = cls(points, name, width=width, size=size)
        return replace(series, colour=COLOURS[i], marker=i, dashes=DASHES[i])

    @property
    def xy(self) -> Floats:
        """The points as an array of shape (n, 2)."""
        return np.reshape(self.points, (-1, 2)).astype(float)


class Outlines(NamedTuple):
    """Many separate lines of one look, such as transects and the edges of plots."""

    paths: Sequence[Floats]
    name: str
    colour: str
    width: float
    halo: bool = False


class Scale(NamedTuple):
    """The colour bar of a `label`: its `colours` in order, and `ticks` evenly from end to end."""

    label: str
    colours: Sequence[str]
    ticks: Sequence[str]

    @property
    def swatches(self) -> list[tuple[str, str]]:
        """The name and the colour of each tick."""
        places = np.linspace(0, len(self.colours) - 1, len(self.ticks)).round().astype(int)
        names = [f"{self.label} {tick}".strip() for tick in self.ticks]
        return [(name, self.colours[i]) for name, i in zip(names, map(int, places), strict=True)]


class Picture(NamedTuple):
    """An image over `bounds`. Pixel value i has ``colours[i - 1]``, and 0 is clear.

    `key` holds the names and colours of classes, and `scale` those of a quantity.
    """

    pixels: np.ndarray
    colours: Sequence[str]
    bounds: Bounds
    key: Sequence[tuple[str, str]] = ()
    scale: Scale | None = None


class Labels(NamedTuple):
    """`texts` beside `points`, if possible on the side to which the unit vectors `away` lead."""

    texts: Sequence[str]
    points: Floats
    away: Floats


class Tips(NamedTuple):
    """`texts` that a report shows while the pointer is over their `points`."""

    texts: Sequence[str]
    points: Floats


Mark = Series | Outlines | Picture | Labels | Tips


class Drawing(NamedTuple):
    """Some `marks` on two axes, the later on top.

    Parameters
    ----------
    description
        What it shows, for those who cannot see it.
    size
        Its width and height in a report; for a map, the most that it may take.
    map_unit
        None for a chart. A map has one scale for both axes, in this unit; empty if it is not known.
    north
        Whether a map's top is known to be grid north.
    key
        Further names and colours for the legend, or the scale by which marks are coloured.
    """

    description: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    size: tuple[float, float] = (620, 330)
    map_unit: str | None = None
    north: bool = False
    key: Sequence[tuple[str, str]] | Scale = ()

    @property
    def swatches(self) -> list[tuple[str, str]]:
        """Every name and colour for the legend that belongs to no line, marker or scale."""
        keys = [mark.key for mark in self.marks if isinstance(mark, Picture)]
        return [pair for key in (*keys, self.key) if not isinstance(key, Scale) for pair in key]

    @property
    def scales(self) -> list[Scale]:
        """The colour bars for the legend."""
        scales = [mark.scale for mark in self.marks if isinstance(mark, Picture)]
        return [scale for scale in (*scales, self.key) if isinstance(scale, Scale)]
