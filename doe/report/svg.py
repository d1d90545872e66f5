"""Lines, dots, markers, text and images as SVG, placed in pixels."""

import math
import struct
import zlib
from collections.abc import Iterable, Mapping

import numpy as np
import shapely
from markupsafe import Markup
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from .drawing import (
    MARKER_SIZE,
    Axis,
    Drawing,
    Labels,
    Mark,
    Outlines,
    Picture,
    Scale,
    Series,
    Tips,
)
from .style import GREY, INK, data_address, linear_ticks, log_ticks, number, shortened, tag
from .survey import scale_for

SHORTEST_LEG = 24  # On a shorter leg of a route, an arrow would touch the sites.
LETTER_WIDTH = 7.4  # The most that a label's letters take on average.
# The outlines of the markers, each from its centre; they match those of the matplotlib plots.
_MARKERS = (
    "m-5,0a5,5 0 1,0 10,0a5,5 0 1,0 -10,0",
    "m-4.5,-4.5h9v9h-9z",
    "m0,-6l6,6l-6,6l-6,-6z",
    "m0,-6l6,11h-12z",
    "m0,6l6,-11h-12z",
    "m-2,-6h4v4h4v4h-4v4h-4v-4h-4v-4h4z",
    "m0,-3l3,-3l3,3l-3,3l3,3l-3,3l-3,-3l-3,3l-3,-3l3,-3l-3,-3l3,-3z",
)


def _pairs(points: ArrayLike) -> list[str]:
    rounded = np.reshape(points, (-1, 2)).round(1)
    return [f"{x:g},{y:g}" for x, y in rounded.tolist()]


def lines(paths: Iterable[ArrayLike], colour: str, width: float, **more: object) -> Markup:
    """Lines through pixels. Vertices that fall together are written once."""
    steps = []
    for path in paths:
        pairs = _pairs(path)
        kept = [pair for i, pair in enumerate(pairs) if i == 0 or pair != pairs[i - 1]]
        steps += ["M" + " ".join(kept)] * bool(kept)
    look = {"fill": "none", "stroke": colour, "stroke_width": width, "stroke_linejoin": "round"}
    return tag("path", d="".join(steps), **look, **more) if steps else Markup()


def dots(points: ArrayLike, colour: str, size: float) -> Markup:
    """Round dots, as one path of strokes with no length."""
    steps = "".join(f"M{pair}h0" for pair in dict.fromkeys(_pairs(points)))
    look = {"stroke": colour, "stroke_width": size, "stroke_linecap": "round"}
    return tag("path", d=steps, **look) if steps else Markup()


def markers(points: Floats, shape: int, colour: str, size: float) -> Markup:
    """A marker of this `shape` and `size` at each point."""
    zoom = size / MARKER_SIZE
    steps = "".join(f"M{pair}{_MARKERS[shape]}" for pair in _pairs(points / zoom))
    return tag("path", d=steps, fill=colour, stroke="#fff", transform=f"scale({zoom:g})")


def rings(points: Floats, colour: str, size: float, width: float) -> Markup:
    """An open circle round each point."""
    circles = [tag("circle", cx=x, cy=y, r=size / 2) for x, y in points]
    return tag("g", *circles, fill="none", stroke=colour, stroke_width=width)


def arrows(path: Floats, colour: str) -> Markup:
    """A head on each long leg of a route, to show its direction."""
    legs = np.diff(path, axis=0)
    lengths = np.hypot(*legs.T)
    long = lengths > SHORTEST_LEG
    along = legs[long] / lengths[long, None]
    across = along[:, ::-1] * (1, -1)
    tips = path[:-1][long] + 0.62 * legs[long]
    heads = np.stack([tips - 6 * along + 4 * across, tips, tips - 6 * along - 4 * across], axis=1)
    return lines(heads, colour, 2, class_="arrows")


def text(words: str, x: float, y: float, anchor: str | None = None, **more: object) -> Markup:
    """Text whose baseline starts at a point, or has its middle or end there."""
    return tag("text", words, x=float(x), y=float(y), text_anchor=anchor, **more)


def labels(mark: Labels, points: Floats, size: tuple[float, float]) -> Markup:
    """Each text at the corner of its point where it covers least, on a canvas of this `size`."""
    taken = np.hstack([points - 5, points + 5])
    texts = []
    for words, (x, y), away in zip(mark.texts, points, mark.away, strict=True):
        width = LETTER_WIDTH * len(words)
        tops = [*([y - 6 - 10 * round(away[1])] if away.any() else []), y - 16, y + 4, y - 6]
        boxes = np.array([(a, b, a + width, b + 12) for b in tops for a in (x + 6, x - 6 - width)])
        low = np.maximum(boxes[:, None, :2], taken[:, :2])
        high = np.minimum(boxes[:, None, 2:], taken[:, 2:])
        covered = (high - low).clip(0).prod(axis=2).sum(axis=1)
        # On a phone the letters grow against the map, away from their point.
        growth = (max(size[0] / PHONE, 1) - 1) * width
        grown = boxes + np.where(boxes[:, :1] < x, (-growth, 0, 0, 0), (0, 0, growth, 0))
        off = ((grown[:, :2] < 0) | (grown[:, 2:] > size)).any(axis=1)
        left, _, right, bottom = box = boxes[np.lexsort((covered, off))[0]]
        taken = np.vstack([taken, box])
        end = (right, bottom - 2, "end") if left < x else (left, bottom - 2, None)
        texts.append(text(words, *end))
    halo = {"stroke": "#fff", "stroke_width": 3, "paint_order": "stroke"}
    return tag("g", *texts, fill=INK, font_weight=600, stroke_linejoin="round", **halo)


def image(picture: Picture, corners: Floats) -> Markup:
    """A `picture` between its bottom left and top right `corners`."""
    (left, bottom), (right, top) = corners
    # A PDF viewer blurs or blocks small images as it likes; enlarged, cells stay square.
    zoom = max(1, int((right - left) / picture.pixels.shape[1] / 2))
    pixels = picture.pixels.repeat(zoom, axis=0).repeat(zoom, axis=1)
    return tag(
        "image",
        href=png(picture._replace(pixels=pixels)),
        x=left,
        y=top,
        width=right - left,
        height=bottom - top,
        preserveAspectRatio="none",
        style="image-rendering: pixelated",
    )


def png(picture: Picture) -> str:
    """The address of a paletted PNG that holds `picture`."""

    def chunk(kind: bytes, body: bytes) -> bytes:
        return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)

    height, width = picture.pixels.shape
    rows = np.pad(picture.pixels, ((0, 0), (1, 0)))  # Each row opens with its filter: none.
    chunks = (
        chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0)),
        chunk(b"PLTE", bytes.fromhex("ffffff" + "".join(c[1:] for c in picture.colours))),
        chunk(b"tRNS", b"\0"),
        chunk(b"IDAT", zlib.compress(rows.tobytes())),
        chunk(b"IEND", b""),
    )
    return data_address("png", b"\x89PNG\r\n\x1a\n" + b"".join(chunks))


# In pixels.
NARROWEST_MAP = 240  # Room for the scale bar.
SCALE_BAR_HEIGHT = 22
SMALL_CHART = 420
PHONE = 358  # The width of a page's text on a phone.
UNSEEN_BEND = 0.4
DIGIT_WIDTH = 6.5
LONGEST_TICK = 6  # Of a colour bar's longer ticks, every other one is left out.
MOST_DIGITS = 15  # Those that a float holds.
FEW_VERTICES = 8  # A line with no more is not worth simplifying.


class Canvas:
    """A drawing laid out in pixels, with its axes over the `box`: left, top, right, bottom."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing = drawing
        self.width, self.height = drawing.size
        self.most_ticks = 5 if self.width < SMALL_CHART else 6
        if drawing.map_unit is None:
            longest = max(map(len, ticks(drawing.y, self.most_ticks).values()), default=0)
            left = max(26 + DIGIT_WIDTH * longest, 58)
            self.box = (left, 6, self.width - 20, self.height - 40)
        else:
            spans = np.array([drawing.x.high - drawing.x.low, drawing.y.high - drawing.y.low])
            width, height = spans * min(drawing.size / spans)
            self.width = max(width, NARROWEST_MAP)
            self.height = height + SCALE_BAR_HEIGHT
            self.box = ((self.width - width) / 2, 0, (self.width + width) / 2, height)

    def pixels(self, points: ArrayLike) -> Floats:
        """Where `points` in the units of the axes lie on the canvas."""
        x, y = np.reshape(points, (-1, 2)).T
        left, top, right, bottom = self.box
        across = _share(self.drawing.x, x) * (right - left)
        up = _share(self.drawing.y, y) * (bottom - top)
        return np.column_stack([left + across, bottom - up])

    def svg(self, *overlay: Markup, role: str = "img") -> Markup:
        """The whole drawing, under any `overlay`."""
        return tag(
            "svg",
            self._axes() if self.drawing.map_unit is None else self._scale_bar(),
            *map(self.mark, self.drawing.marks),
            *overlay,
            xmlns="http://www.w3.org/2000/svg",
            viewBox=f"0 0 {self.width:.0f} {self.height:.0f}",
            width=round(self.width),
            height=round(self.height),
            role=role,
            aria_label=self.drawing.description,
            font_family="system-ui, sans-serif",
            font_size=12,
            style=f"--width: {self.width:.0f}",
        )

    def mark(self, mark: Mark) -> Markup:
        """One mark, which need not be among the drawing's own."""
        match mark:
            case Series():
                points = self.pixels(mark.xy)
                corners = np.column_stack([points[:, 0].repeat(2)[1:], points[:, 1].repeat(2)[:-1]])
                paths = self.visible(corners if mark.steps else points) if mark.width else []
                return _series(mark, paths, points, mark.size)
            case Outlines():
                paths = [piece for path in mark.paths for piece in self.visible(self.pixels(path))]
                return _outlines(mark, paths)
            case Picture():
                return image(mark, self.pixels(mark.bounds))
            case Labels():
                return labels(mark, self.pixels(mark.points), (self.width, self.height))
            case Tips():
                tips = zip(mark.texts, self.pixels(mark.points), strict=True)
                spots = [
                    tag("circle", tag("title", text), cx=x, cy=y, r=7) for text, (x, y) in tips
                ]
                return tag("g", *spots, fill="transparent")

    def visible(self, line: Floats) -> list[Floats]:
        """A map's line without bends that the eye would miss; a chart's line inside its frame."""
        is_map = self.drawing.map_unit is not None
        if len(line) <= (FEW_VERTICES if is_map else 1):
            return [line]
        if is_map:
            return [shapely.get_coordinates(shapely.LineString(line).simplify(UNSEEN_BEND))]
        inside = shapely.clip_by_rect(shapely.LineString(line), *np.add(self.box, (-1, -1, 1, 1)))
        return [shapely.get_coordinates(piece) for piece in shapely.get_parts(inside)]

    def _axes(self) -> Markup:
        """The grid lines, the border and the labels."""
        left, top, right, bottom = self.box
        across = self.drawing.x
        up = self.drawing.y
        grid = []
        labels = []
        marks = ticks(across, self.most_ticks)
        free_from = -math.inf
        for value, words in sorted(marks.items()):
            x = self.pixels([value, up.low])[0, 0]
            grid.append([(x, top), (x, bottom)])
            reach = DIGIT_WIDTH * (len(words) + 1) / 2
            if x - reach >= free_from:
                free_from = x + reach
                labels.append(text(words, x, bottom + 15, "middle"))
        for value, words in ticks(up, self.most_ticks).items():
            y = self.pixels([across.low, value])[0, 1]
            grid.append([(left, y), (right, y)])
            labels.append(text(words, left - 5, y + 4, "end"))
        border = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
        below = shortened(across.title, int((right - left) / 6))
        beside = shortened(up.title, int((bottom - top) / 6))
        titles = (
            text(below, (left + right) / 2, bottom + 32, "middle"),
            text(beside, -(top + bottom) / 2, 12, "middle", transform="rotate(-90)"),
        )
        return (
            lines(grid, "#e6e6e6", 1)
            + lines([border], "#999", 1)
            + tag("g", *labels, fill=GREY, font_size="0.95em")
            + tag("g", *titles, fill=INK)
        )

    def _scale_bar(self) -> Markup:
        scale = (self.box[2] - self.box[0]) / (self.drawing.x.high - self.drawing.x.low)
        length = linear_ticks(0, 0.3 * self.width / scale, 3)[-1]
        factor, unit = scale_for(length, self.drawing.map_unit or "map units")
        right = 14 + length * scale
        y = self.height - 8
        bar = lines([[(14, y - 5), (14, y), (right, y), (right, y - 5)]], INK, 1.3)
        bar += text(f"{number(factor * length)} {unit}", right + 6, y + 1, class_="scale")
        north = text("↑ grid north", self.width - 14, y + 1, "end", fill=GREY)
        return bar + north if self.drawing.north and self.width > NARROWEST_MAP + 40 else bar


def at_both_widths(drawing: Drawing) -> Markup:
    """A drawing as SVG. A wide chart is laid out again for phones, where its text would shrink."""
    whole = Canvas(drawing).svg()
    width, height = drawing.size
    if drawing.map_unit is not None or width < SMALL_CHART:
        return whole
    narrow = Canvas(drawing._replace(size=(PHONE, height))).svg()
    return tag("div", whole, class_="wide") + tag("div", narrow, class_="narrow")


def _colour_bar(scale: Scale) -> Markup:
    bar = tag("span", class_="bar", style=f"--colours: {','.join(scale.colours)}")
    step = 1 if max(map(len, scale.ticks)) <= LONGEST_TICK else 2
    shown = ["" if i % step else tick for i, tick in enumerate(scale.ticks)]
    ticks = tag("span", *(tag("span", tick) for tick in shown), class_="ticks")
    return tag("li", scale.label, bar, ticks, class_="ramp")


def legend(drawing: Drawing) -> Markup:
    """A list of each named mark and colour, with a sample of it."""
    line = [np.array([(0.0, 7), (26, 7)])]
    samples = []
    for mark in drawing.marks:
        if isinstance(mark, Series) and mark.name:
            size = min(max(mark.size, 4), MARKER_SIZE) if mark.size else 0
            samples.append((mark.name, _series(mark, line, np.array([(13.0, 7)]), size)))
        elif isinstance(mark, Outlines) and mark.name:
            samples.append((mark.name, _outlines(mark, line)))
    samples += [
        (name, tag("rect", x=6, y=1, width=14, height=12, fill=colour, stroke="#999"))
        for name, colour in drawing.swatches
    ]
    items = [
        tag("li", tag("svg", sample, width=26, height=14, aria_hidden="true"), name)
        for name, sample in samples
    ]
    return tag("ul", *items, *map(_colour_bar, drawing.scales), class_="key")


def ticks(axis: Axis, most: int) -> Mapping[float, str]:
    """The axis' own ticks, or about `most` round ones with the digits that tell them apart."""
    if axis.ticks is not None:
        return axis.ticks
    values = log_ticks(axis.low, axis.high) if axis.log else linear_ticks(axis.low, axis.high, most)
    if values and all(tick % 1 == 0 and abs(tick) < 10_000 for tick in values):
        return {tick: f"{tick:.0f}" for tick in values}  # They may be years.
    enough = (
        digits
        for digits in range(3, MOST_DIGITS)
        if all(math.isclose(float(f"{tick:.{digits}g}"), tick, rel_tol=1e-13) for tick in values)
    )
    digits = next(enough, MOST_DIGITS)
    return {tick: number(tick, digits) for tick in values}


def _share(axis: Axis, values: Floats) -> Floats:
    scale = np.log if axis.log else np.asarray
    return (scale(values) - scale(axis.low)) / (scale(axis.high) - scale(axis.low))


def _series(series: Series, paths: list[Floats], points: Floats, size: float) -> Markup:
    parts = []
    if series.width:
        dashes = " ".join(f"{1.8 * length:g}" for length in series.dashes) or None
        parts += [
            lines(paths if series.halo else [], "#fff", series.width + 2, opacity=0.85),
            lines(paths, series.colour, series.width, stroke_dasharray=dashes),
            *(arrows(path, series.colour) for path in paths if series.arrows),
        ]
    under = points if series.halo else points[:0]
    if series.hollow:
        parts += [
            rings(under, "#fff", size, 4),
            rings(points, series.colour, size, 2),
        ]
    elif size and series.marker is None:
        parts += [
            dots(under, "#fff", size + 3),
            dots(points, series.colour, size),
        ]
    elif size:
        parts.append(markers(points, series.marker or 0, series.colour, size))
    return Markup().join(parts)


def _outlines(mark: Outlines, paths: list[Floats]) -> Markup:
    halo = lines(paths if mark.halo else [], "#fff", mark.width + 2, stroke_linecap="round")
    return halo + lines(paths, mark.colour, mark.width, stroke_linecap="round")
