"""Matplotlib figures that leave pyplot's global state alone, and a `Drawing` on their axes."""

import io
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
from matplotlib import colors, image, patheffects
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ...models.io.files import PathLike
from ...solvers.runtime.errors import InputError, did_you_mean
from ...solvers.runtime.storage import atomic
from .drawing import Axis, Drawing, Labels, Mark, Outlines, Picture, Series
from .folder import writing
from .style import printable


class _Figure(Figure):
    """Shows in a notebook although pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        return as_png(self, dpi=100)


class _Axes(Axes):
    """Shows its figure when it is the last value of a notebook's cell."""

    def _repr_png_(self) -> bytes:
        return as_png(whole_figure(self), dpi=100)


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """Make a figure that pyplot does not manage.

    Parameters
    ----------
    rows, columns
        The number of panels down and across.
    size
        The width and height in inches.
    **options
        As for `pyplot.subplots`.

    Returns
    -------
    tuple
        The figure, and its axes: one, or an array of them.
    """
    if size is None:
        size = (6.4, 4.8) if rows == columns == 1 else (4.6 * columns, 3.8 * rows)
    figure = _Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, **options)


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    return new_figure(size=size, subplot_kw={"axes_class": _Axes})[1]


def whole_figure(part: Figure | Axes) -> Figure:
    """A figure itself, or the one that holds some axes."""
    return cast(Figure, cast(Figure, part.figure).figure)


def as_png(figure: Figure, dpi: float = 150) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
    return buffer.getvalue()


def panels_of(figure: Figure, dpi: float = 150) -> list[tuple[bytes, float]]:
    """The PNG and the width on a page of each panel, so that a phone can stack them.

    Panels that share an axis, a legend, a title or a colour bar stay in one picture.
    """
    axes = [ax for ax in figure.axes if ax.get_visible()]
    is_shared = any(
        len(group.get_siblings(ax)) > 1 or ax.get_label() == "<colorbar>"
        for ax in axes
        for group in (ax.get_shared_x_axes(), ax.get_shared_y_axes())
    )
    if len(axes) < 2 or is_shared or figure.legends or figure.texts:
        return [(as_png(figure, dpi), 100 * figure.get_figwidth())]
    buffer = io.BytesIO()
    figure.savefig(buffer, format="rgba", dpi=dpi)
    pixels = np.frombuffer(buffer.getvalue(), np.uint8)
    pixels = pixels.reshape(-1, int(figure.get_figwidth() * dpi), 4)[::-1]
    panels = []
    for box in filter(None, (ax.get_tightbbox() for ax in axes)):
        corners = np.multiply(box.padded(2).extents, dpi / figure.dpi)
        left, bottom, right, top = corners.clip(0).astype(int)
        image.imsave(panel := io.BytesIO(), pixels[bottom:top, left:right][::-1].copy())
        panels.append((panel.getvalue(), 100 * (right - left) / dpi))
    return panels


def save_figure(figure: Figure | Axes, path: PathLike, *, dpi: float = 150) -> Path:
    """Save a figure, whole or not at all.

    Parameters
    ----------
    figure
        The figure, or any of its axes.
    path
        The name of the file, whose suffix names the format.
    dpi
        Pixels to the inch.
    """
    figure = whole_figure(figure)
    kind = Path(path).suffix[1:].lower()
    kinds = figure.canvas.get_supported_filetypes()
    if kind not in kinds:
        raise InputError(f"{path}: unknown picture format {kind!r}{did_you_mean(kind, kinds)}")
    with writing(path), atomic(path) as scratch:
        figure.savefig(scratch, dpi=dpi, bbox_inches="tight")
    return Path(path)


def literal(text: object) -> str:
    r"""`text` as a label that matplotlib shows as it is, never as mathematics.

    >>> print(literal("$5 to $6"))
    \$5 to \$6
    """
    escaped = printable(text).replace("$", r"\$")
    # A legend drops any label that starts with an underscore.
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


POINTS = 0.75  # In a pixel.
_MARKERS = "osD^vPX"
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


def draw(
    drawing: Drawing, ax: Axes | None, legend: Literal["inside", "beside"] | None = "beside"
) -> Axes:
    """Put a `drawing` on these axes, or on those of a new figure, and return the axes."""
    is_map = drawing.map_unit is not None
    ax = axes_or_new(ax, (7.0, 5.2) if is_map else None)
    for mark in drawing.marks:
        _draw_mark(ax, mark)
    frame(ax, drawing)
    handles = ax.get_legend_handles_labels()[0]
    swatches = [*drawing.swatches, *(pair for scale in drawing.scales for pair in scale.swatches)]
    handles += [Patch(fc=colour, ec="0.6", label=literal(name)) for name, colour in swatches]
    if handles and legend == "beside":
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    elif handles and legend:
        ax.legend(handles=handles, fontsize="small")
    return ax


def frame(ax: Axes, drawing: Drawing) -> None:
    """Give the axes a drawing's scales, limits, ticks and titles."""
    ax.update_datalim([(drawing.x.low, drawing.y.low), (drawing.x.high, drawing.y.high)])
    _set_axis(ax, "x", drawing.x)
    _set_axis(ax, "y", drawing.y)
    if drawing.map_unit is not None:
        ax.set_aspect("equal")
        ax.ticklabel_format(style="plain")


def _set_axis(ax: Axes, which: Literal["x", "y"], axis: Axis) -> None:
    ax.set(**{f"{which}label": literal(axis.title), f"{which}margin": 0})
    if axis.log:
        ax.set(**{f"{which}scale": "log"})
    elif axis.ticks is None:
        ax.locator_params(which, nbins=5)
        ax.ticklabel_format(axis=which, useOffset=False)
    if axis.ticks is not None:
        line = ax.xaxis if which == "x" else ax.yaxis
        line.set_ticks(list(axis.ticks), [literal(text) for text in axis.ticks.values()])
        line.minorticks_off()
    if axis.fixed:
        ax.set(**{f"{which}lim": (axis.low, axis.high)})


def _draw_mark(ax: Axes, mark: Mark) -> None:
    """All but pictures share one `zorder`, so that a later mark covers an earlier one."""
    match mark:
        case Series(width=0, marker=None):
            ax.scatter(
                *mark.xy.T,
                s=(POINTS * mark.size) ** 2,
                facecolors="none" if mark.hollow else mark.colour,
                edgecolors=mark.colour if mark.hollow else "white",
                linewidths=2 if mark.hollow else 0.7 * mark.halo,
                label=literal(mark.name),
                zorder=2,
            )
        case Series():
            ax.plot(
                *mark.xy.T,
                color=mark.colour,
                linewidth=POINTS * mark.width,
                linestyle=(0, mark.dashes) if mark.width else "",
                drawstyle="steps-post" if mark.steps else "default",
                marker=_MARKERS[mark.marker or 0] if mark.size else "",
                markersize=POINTS * mark.size,
                markeredgecolor="white",
                markeredgewidth=0.6,
                label=literal(mark.name),
            )
        case Outlines(paths, name, colour, width):
            lines = LineCollection(paths, colors=colour, lw=POINTS * width, label=literal(name))
            ax.add_collection(lines)
        case Picture(pixels, colours, (west, south, east, north)):
            palette = (255 * colors.to_rgba_array(["none", *colours])).round().astype(np.uint8)
            box = (west, east, south, north)
            ax.imshow(palette[pixels], extent=box, origin="upper", interpolation="nearest")
        case Labels():
            for text, point, away in zip(*mark, strict=True):
                offset = (4, 8 * round(away[1]) - 3) if away.any() else (5, 4)
                label = ax.annotate(
                    literal(text), point, offset, textcoords="offset points", size=8
                )
                label.set(path_effects=_HALO, zorder=5)
