"""Maps, charts and the plots of a fit, on matplotlib axes."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import special

from ...models.fitting.result import Fit
from ...models.fitting.simulation import Replicates
from ...models.model import Visits
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, did_you_mean, listed
from . import comparison, maps
from .figures import axes_or_new, draw, frame, literal, new_figure
from .maps import FittedMap
from .style import COLOURS
from .survey import Alternative, Walk

GROUND_SIDE = 1200  # In pixels: more than a figure of the usual size shows at 150 dpi.
DARKER_IS_MORE = "viridis_r"  # As in every other map of a report.
LOG_RANGE = 1e6  # The widest ratio between the ends of a logarithmic scale, by default.


def plot_map(
    landscape: Landscape | None,
    ax: Axes | None = None,
    *,
    layer: str | None = None,
    candidates: Sites | None = None,
    sites: Sites | None = None,
    tours: Sequence[Walk] = (),
    base_camp: Sequence[float] | None = None,
    labels: bool = True,
    legend: bool = True,
) -> Axes:
    """Draw a landscape with any of the candidates, the chosen sites and their route.

    Parameters
    ----------
    landscape
        The map, if there is one.
    ax
        The axes to draw on; by default those of a new figure.
    layer
        The layer to show; by default the first with classes, or else the first that varies.
    candidates, sites
        The sites that could be chosen, and those that are.
    tours, base_camp
        One `Walk` through `sites` for each crew, and where they start.
    labels
        Whether to write each site's id beside it, where there are few enough to read.
    legend
        Whether to put a legend beside the map.
    """
    design = None if sites is None else Alternative(sites=sites, tours=tours)
    marks = [
        *maps.ground(landscape, layer, side=GROUND_SIDE),
        *maps.candidate_marks(candidates),
        *maps.design_marks(design, base_camp, maps.MOST_LABELS if labels else 0),
    ]
    bounds = maps.bounds_of(landscape, candidates, [design] if design else [], base_camp)
    return draw(maps.map_of("Map", bounds, marks), ax, "beside" if legend else None)


def plot_field(
    landscape: Landscape,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    label: str = "",
    colours: str = "viridis",
    limits: tuple[float, float] | None = None,
    log: bool = False,
) -> Axes:
    """Draw a value for each cell, such as a density, with a colour bar.

    Parameters
    ----------
    landscape, values
        The map, and an array of the shape of its grid.
    ax
        The axes to draw on; by default those of a new figure.
    label
        The name of the colour bar.
    colours, limits
        One of matplotlib's colour maps, and the values at its two ends.
    log
        Whether the scale is logarithmic, by default over at most six powers of ten. Lesser values
        take its lowest colour.
    """
    field = np.asarray(values, float)
    if field.shape != landscape.grid.shape:
        raise InputError(f"expected values of shape {landscape.grid.shape}; found {field.shape}")
    shown = np.ma.masked_where(~(landscape.inside & np.isfinite(field)), field)
    scale = colors.Normalize(*limits) if limits else colors.Normalize()
    positive = shown.compressed()[shown.compressed() > 0]
    if log and positive.size:
        low, high = limits or (max(positive.min(), positive.max() / LOG_RANGE), positive.max())
        scale = colors.LogNorm(low, high)
        shown = shown.clip(low)
    ax = axes_or_new(ax)
    west, south, east, north = landscape.grid.bounds
    box = (west, east, south, north)
    image = ax.imshow(shown, colours, scale, extent=box, origin="upper", interpolation="nearest")
    # An inset is as tall as the map itself, whatever the map's shape.
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=literal(label))
    frame(ax, maps.map_of(label, landscape.grid.bounds, []))
    return ax


def plot_ellipses(
    covariances: Mapping[str, Floats | None],
    values: Mapping[str, float],
    ax: Axes | None = None,
    *,
    pair: Sequence[str] | None = None,
    level: float = 0.95,
    legend: bool = True,
) -> Axes:
    """Draw the confidence ellipse of two parameters under each of several designs.

    Parameters
    ----------
    covariances
        For each design's name, the covariance of all the parameters; None if it is singular.
        The view is at most five times as wide as the first ellipse.
    values
        Each parameter's value, in the covariances' order.
    ax
        The axes to draw on; by default those of a new figure.
    pair
        The names of the two parameters; by default the two that are most correlated.
    level
        The confidence level, between 0 and 1.
    legend
        Whether to name the designs in a legend.

    Raises
    ------
    InputError
        If a name is unknown, a covariance has the wrong shape, or no design can estimate the pair.
    """
    names = list(values)
    for design, covariance in covariances.items():
        if covariance is not None and np.shape(covariance) != (len(names),) * 2:
            raise InputError(
                f"{design}: found a covariance of shape {np.shape(covariance)} "
                f"for {len(names)} parameters"
            )
    if pair is None:
        best = comparison.correlated_pairs(covariances.values(), 1)
        if not best:
            raise InputError("an ellipse needs two parameters that can be estimated")
        pair = [names[i] for i in best[0]]
    for name in pair:
        if name not in names:
            raise InputError(f"no parameter is named {name!r}{did_you_mean(name, names)}")
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"expected a pair of two different parameters; found {listed(pair)}")
    which = [names.index(name) for name in pair]
    chart = comparison.ellipse_chart(list(covariances.items()), values, which, level)
    if chart is None:
        raise InputError(f"none of the designs can estimate both {pair[0]} and {pair[1]}")
    return draw(chart, ax, "inside" if legend else None)


def plot_front(
    front: ArrayLike,
    ax: Axes | None = None,
    *,
    cloud: ArrayLike | None = None,
    marks: Mapping[str, tuple[float, float] | None] | None = None,
    length_unit: str = "",
) -> Axes:
    """Draw a Pareto front over a cloud of random designs.

    Parameters
    ----------
    front
        Its designs, each a point (tour length, efficiency).
    ax
        The axes to draw on; by default those of a new figure.
    cloud, marks
        Random designs, and named ones, as such points.
    length_unit
        The unit of the tours' lengths.
    """
    named = [(name, comparison.finite_rows(point)) for name, point in (marks or {}).items()]
    return draw(comparison.front_chart(front, cloud, named, length_unit), ax, "inside")


def _residuals(fit: Fit) -> Floats:
    if fit.residuals is None:
        raise InputError("this fit has no residuals")
    return fit.residuals


def _dots(count: int) -> dict:
    return {"s": np.clip(2000 / count, 2, 16), "lw": 0, "color": COLOURS[0], "rasterized": True}


def plot_quantiles(fit: Fit, ax: Axes | None = None) -> Axes:
    """Sorted residuals against normal quantiles, with the band that holds each 95 % of the time."""
    ax = axes_or_new(ax)
    found = np.sort(_residuals(fit))
    count = len(found)
    expected = special.ndtri((np.arange(count) + 0.5) / count)
    ranks = np.unique(
        (special.ndtr(np.linspace(expected[0], expected[-1], 200)) * count).astype(int)
    )
    band = special.ndtri(special.betaincinv(ranks + 1, count - ranks, [[0.025], [0.975]]))
    ax.fill_between(expected[ranks], *band, color="0.88", lw=0)
    ax.axline((0, 0), slope=1, color="0.4", lw=1)
    ax.scatter(expected, found, zorder=3, **_dots(count))
    ax.set(xlabel="normal quantile", ylabel="residual")
    return ax


def residual_figure(fit: Fit, visits: Visits, landscape: Landscape | None) -> Figure:
    """Residuals against their quantiles, the fitted mean, time and place."""
    figure, axes = new_figure(2, 2, size=(8.4, 6.6))
    residuals = _residuals(fit)
    fitted = np.asarray(fit.fitted)
    plot_quantiles(fit, axes[0, 0])
    middles = (visits.start + visits.end) / 2
    for ax, along, name in ((axes[0, 1], fitted, "fitted mean"), (axes[1, 0], middles, "time")):
        ax.axhline(0, color="0.4", lw=1)
        ax.scatter(along, residuals, zorder=3, **_dots(len(residuals)))
        ax.set(xlabel=name, ylabel="residual")
        ax.locator_params("x", nbins=4, integer=bool(np.ptp(along) > 3))
        ax.ticklabel_format(axis="x", useOffset=False)
    if 0 < 100 * fitted.min() < fitted.max():
        axes[0, 1].set_xscale("log")
    # Scaled by the root of their number, the sites' sums are standard normal too.
    counts = np.bincount(visits.site, minlength=len(visits.sites))
    sums = np.bincount(visits.site, residuals, len(counts)) / np.sqrt(counts.clip(1))
    ax = plot_map(landscape, axes[1, 1], legend=False) if landscape else axes[1, 1]
    few = len(sums) < 200
    look = {"s": np.clip(6000 / len(sums), 3, 70), "edgecolors": "0.2", "lw": 0.6 * few}
    dots = ax.scatter(*visits.sites.xy.T, c=sums, cmap="RdBu_r", vmin=-4, vmax=4, **look)
    ax.locator_params(nbins=3)
    figure.colorbar(dots, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="residual of each site")
    return figure


def map_figure(fitted: FittedMap, landscape: Landscape) -> Figure:
    """A map beside its standard errors."""
    errors = fitted.standard_errors
    columns = 1 if errors is None else 2
    figure, axes = new_figure(1, columns, size=(4.2 * columns, 3.8), squeeze=False)
    look: dict = {"colours": DARKER_IS_MORE}
    if fitted.signed:
        reach = float(np.nanmax(abs(fitted.values), initial=0)) or 1.0
        look = {"colours": "RdBu", "limits": (-reach, reach)}
    plot_field(landscape, fitted.values, axes[0, 0], label=fitted.label, **look)
    axes[0, 0].set_title(literal(fitted.title))
    if errors is not None:
        plot_field(landscape, errors, axes[0, 1], label=fitted.label, colours=DARKER_IS_MORE)
        axes[0, 1].set_title("Standard error")
    for ax in axes.flat:
        ax.locator_params(nbins=3)
    return figure


def spread_figure(designs: Mapping[str, Replicates]) -> Figure:
    """For each parameter and design, where the estimates fell and where they were promised to."""
    truth = next(iter(designs.values())).promise.estimates
    columns = min(2, len(truth))
    rows = -(-len(truth) // columns)
    size = (4.2 * columns, rows * (1.0 + 0.4 * len(designs)))
    figure, axes = new_figure(rows, columns, size=size, squeeze=False)
    for ax in axes.flat[len(truth) :]:
        ax.set_visible(False)
    for ax, name in zip(axes.flat, truth, strict=False):
        plot_spread(designs, name, ax)
    return figure


def plot_spread(designs: Mapping[str, Replicates], name: str, ax: Axes | None) -> Axes:
    """For each design, where the estimates of one parameter fell, and were promised to."""
    ax = axes_or_new(ax)
    truth = next(iter(designs.values())).promise.estimates
    ax.axvline(truth[name], color="0.3", lw=1)
    for place, fits in enumerate(designs.values()):
        ax.plot(fits.promise.intervals[name], [place] * 2, c="0.8", lw=11, solid_capstyle="butt")
        estimates = fits.estimates[:, list(truth).index(name)]
        if len(estimates := estimates[np.isfinite(estimates)]):
            ends = np.quantile(estimates, [0.025, 0.5, 0.975])
            ax.plot(ends, [place] * 3, "-o", c=COLOURS[place % len(COLOURS)], markevery=[1], ms=5)
    ax.set_yticks(range(len(designs)), map(literal, designs))
    ax.set(title=literal(name), ylim=(len(designs) - 0.5, -0.5))
    ax.locator_params("x", nbins=3)
    return ax
