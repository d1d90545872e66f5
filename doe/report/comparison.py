"""A design beside its rivals: the charts of errors, ellipses, effort and the Pareto front."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from .drawing import MARKER_SIZE, Axis, Drawing, Series
from .style import COLOURS, GREY, linear_ticks, log_ticks, number, percent, shortened, tag
from .survey import OWN, Alternative, EffortCurve, Survey, travel_scale
from .svg import Canvas, legend

# The summary offers a design on the front if it keeps this much of the efficiency, for at most
# this share of the tour.
BARGAIN_EFFICIENCY = 0.9
BARGAIN_TOUR = 0.95


def ellipse(covariance: Floats | None, pair: Sequence[int], level: float = 0.95) -> Floats | None:
    """The closed outline of a pair's confidence region about zero; None if it has none."""
    if not 0 < level < 1:
        raise InputError(f"expected a confidence level between 0 and 1; found {level}")
    if covariance is None:
        return None
    block = np.asarray(covariance, float)[np.ix_(pair, pair)]
    if not (np.isfinite(block).all() and (block.diagonal() > 0).all()):
        return None
    # Built from the correlation, so that parameters of very different sizes lose no digits.
    errors = np.sqrt(block.diagonal())
    shift = np.arccos(np.clip(block[0, 1] / errors[0] / errors[1], -1, 1))
    angles = np.linspace(0, 2 * np.pi, 97)
    radius = np.sqrt(-2 * np.log1p(-level))  # The chi-squared quantile, with 2 degrees of freedom.
    return radius * errors * np.column_stack([np.cos(angles), np.cos(angles + shift)])


def correlated_pairs(covariances: Iterable[Floats | None], most: int) -> list[tuple[int, int]]:
    """The `most` strongly correlated pairs under the first design that has any, in order."""
    for covariance in covariances:
        if covariance is None:
            continue
        matrix = np.asarray(covariance, float)
        known = np.flatnonzero(np.isfinite(matrix.diagonal()) & (matrix.diagonal() > 0)).tolist()
        strength = {
            (i, j): abs(matrix[i, j]) / np.sqrt(matrix[i, i]) / np.sqrt(matrix[j, j])
            for i, j in itertools.combinations(known, 2)
            if np.isfinite(matrix[i, j])
        }
        if strength:
            return sorted(sorted(strength, key=lambda pair: -strength[pair])[:most])
    return []


def spot(design: Alternative) -> tuple[float, float] | None:
    """A design's tour length and efficiency, if it has both."""
    length = design.tour_length
    efficiency = design.efficiency
    if length is None or efficiency is None or not np.isfinite([length, efficiency]).all():
        return None
    return length, efficiency


def finite_rows(points: ArrayLike | None) -> Floats:
    """The finite ones among some (tour length, efficiency) points."""
    rows = np.reshape([] if points is None else points, (-1, 2)).astype(float)
    return rows[np.isfinite(rows).all(axis=1)]


# An ellipse chart spans at most this many times the first design's ellipse, which would
# otherwise shrink to a dot beside that of a nearly singular rival.
WIDEST_VIEW = 5.0
# For the same reason, standard errors beyond this many times the plan's are drawn at the edge.
WIDEST_RATIO = 50.0
NARROWEST_VIEW = 1e-12  # Of the parameter's value; below it, an axis' two ends round to one number.
MOST_CLOUD = 3000  # More random designs only darken the cloud and swell the page.
LONGEST_NAME = 18
_NOT_ESTIMABLE = " (not estimable)"


def ellipse_chart(
    designs: Sequence[tuple[str, Floats | None]],
    values: Mapping[str, float],
    pair: Sequence[int],
    level: float = 0.95,
) -> Drawing | None:
    """A `pair`'s ellipse under each design's name and covariance; None if no design has one."""
    outlines = [ellipse(covariance, pair, level) for _, covariance in designs]
    sizes = np.array([abs(outline).max(axis=0) for outline in outlines if outline is not None])
    if not sizes.size:
        return None
    names = [list(values)[i] for i in pair]
    centre = np.array([values[name] for name in names], float)
    reach = 1.08 * np.minimum(sizes.max(axis=0), WIDEST_VIEW * sizes[0])
    reach = np.maximum(reach, NARROWEST_VIEW * abs(centre))
    x, y = map(Axis, centre - reach, centre + reach, names)
    marks = [
        Series.nth(place, [], name + _NOT_ESTIMABLE)
        if outline is None
        else Series.nth(place, centre + outline, name)
        for place, ((name, _), outline) in enumerate(zip(designs, outlines, strict=True))
    ]
    marks.append(Series(centre, size=5, marker=0))
    return Drawing(f"Confidence ellipses of {x.title} and {y.title}", x, y, marks, (400, 330))


def effort_chart(curve: EffortCurve | None, parameters: Iterable[str]) -> Drawing | None:
    """Each standard error against the number of sites; None if there is none to draw."""
    if curve is None:
        return None
    errors = np.asarray(curve.standard_errors, float)
    good = np.isfinite(errors) & (errors > 0)
    wanted = {name: error for name, error in curve.wanted.items() if error > 0}
    heights = [*errors[good], *wanted.values()] or [1.0]
    sizes = [*curve.sites, *([curve.fewest] if curve.fewest else [])] or [1]
    low = min(sizes) - 0.5
    high = max(sizes) + 0.5
    whole = {tick: number(tick) for tick in linear_ticks(low, high, 10) if tick % 1 == 0}
    x = Axis(low, high, "number of sites", ticks=whole, fixed=False)
    y = Axis(min(heights) / 1.3, max(heights) * 1.3, "standard error", log=True, fixed=False)
    marks = []
    for place, name in enumerate(parameters):
        points = np.column_stack([curve.sites, errors[:, place]])[good[:, place]]
        marks.append(Series.nth(place, points, name, size=8))
        if name in wanted:
            ends = [(low, wanted[name]), (high, wanted[name])]
            marks.append(Series(ends, colour=marks[-1].colour, width=1))
    if curve.fewest is not None:
        ends = [(curve.fewest, y.low), (curve.fewest, y.high)]
        marks.append(Series(ends, "fewest that suffice", colour=GREY, width=1))
    return Drawing("Standard errors by number of sites", x, y, marks)


def front_chart(
    front: ArrayLike, cloud: ArrayLike | None, named: Sequence[tuple[str, ArrayLike]], unit: str
) -> Drawing:
    """A `front` over a `cloud`, with `named` designs. Each is a point (tour length, efficiency)."""
    front = finite_rows(front)
    cloud = finite_rows(cloud)
    marks = [
        Series(cloud[:: 1 + len(cloud) // MOST_CLOUD], "random designs", colour="#c4c4c4", size=3),
        # Steps, not slopes: between two points, nothing better than the first is known.
        Series(front[np.argsort(front[:, 0])], "Pareto front", width=1, size=7, steps=True),
        *(
            Series.nth(place, point, name, width=0, size=MARKER_SIZE)
            for place, (name, point) in enumerate(named)
        ),
    ]
    marks = [mark for mark in marks if len(mark.xy)]
    lengths, efficiencies = np.concatenate([mark.xy for mark in marks] or [np.ones((1, 2))]).T
    margin = 0.05 * (np.ptp(lengths) or lengths[0] or 1)
    top = 1.06 * (efficiencies.max() or 1)
    title = f"tour length ({unit})" if unit else "tour length"
    x = Axis(lengths.min() - margin, lengths.max() + margin, title, fixed=False)
    ticks = {tick: percent(tick) for tick in linear_ticks(0, top, 7)}
    y = Axis(-0.03 * top, top, "efficiency", ticks=ticks, fixed=False)
    return Drawing("Designs by tour length and efficiency", x, y, marks, (390, 340))


PANEL_SIZE = (230, 190)  # In pixels, so that four ellipse charts fit across a printed page.
MOST_PAIRS = 15  # All those of six parameters.


@dataclass(frozen=True, eq=False)
class Comparison:
    """A `survey`'s own design and then its rivals, with the front and the random `cloud`."""

    survey: Survey
    designs: Sequence[Alternative]
    parameters: Mapping[str, float]
    pareto: Sequence[Alternative]
    cloud: Floats | None

    def errors_of(self, design: Alternative) -> dict[str, float]:
        """The standard errors that a `design` would give; NaN for what it cannot estimate."""
        if design.covariance is None:
            return dict.fromkeys(self.parameters, np.nan)
        variances = np.diag(design.covariance)
        variances = np.where(np.isfinite(variances) & (variances >= 0), variances, np.nan)
        return dict(zip(self.parameters, np.sqrt(variances).tolist(), strict=True))

    def error_ratios(self) -> Floats:
        """Each design's standard errors over the first one's, of shape (designs, parameters)."""
        errors = np.array([list(self.errors_of(design).values()) for design in self.designs])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = errors / errors[0]
        return np.where(np.isfinite(ratios) & (ratios > 0), ratios, np.nan)

    def front(self) -> list[Alternative]:
        """The Pareto front, from the shortest tour to the longest."""
        return sorted(filter(spot, self.pareto), key=lambda design: design.tour_length or 0.0)

    def bargain(self) -> Alternative | None:
        """The shortest design on the front that loses little, if it saves enough."""
        most = BARGAIN_TOUR * (self.survey.tour_length or 0) if self.designs[0].name != OWN else 0
        good = (design for design in self.front() if (design.efficiency or 0) >= BARGAIN_EFFICIENCY)
        return next((design for design in good if (design.tour_length or 0) < most), None)

    def thinned_front(self, most: int) -> list[Alternative]:
        """About `most` designs evenly along the front, with both its ends and the `bargain`."""
        designs = self.front()
        named = self.bargain()
        kept = set(np.linspace(0, len(designs) - 1, most).round().astype(int).tolist())
        return [design for i, design in enumerate(designs) if i in kept or design is named]

    def errors_chart(self) -> Drawing | None:
        """Each design's standard errors as multiples of the plan's; None if the plan has none."""
        ratios = self.error_ratios().clip(1 / WIDEST_RATIO, WIDEST_RATIO)
        if np.isnan(ratios).all():
            return None
        low = np.nanmin(ratios) / 1.15
        high = np.nanmax(ratios) * 1.15
        signs = {WIDEST_RATIO: "≥", 1 / WIDEST_RATIO: "≤"}
        ticks = {tick: f"{number(tick)}×" for tick in log_ticks(low, high)}
        ticks |= {
            edge: f"{sign}{number(edge)}×" for edge, sign in signs.items() if low < edge < high
        }
        x = Axis(
            low, high, f"standard error, relative to {self.designs[0].name}", log=True, ticks=ticks
        )
        rows = {
            float(row): shortened(name, LONGEST_NAME) for row, name in enumerate(self.parameters)
        }
        y = Axis(len(rows) - 0.5, -0.5, ticks=rows)
        marks = []
        for place, (design, own) in enumerate(zip(self.designs, ratios, strict=True)):
            known = np.flatnonzero(np.isfinite(own))
            points = np.column_stack(
                [own[known], known + 0.5 * ((place + 0.5) / len(ratios) - 0.5)]
            )
            name = design.name + ("" if known.size else _NOT_ESTIMABLE)
            marks.append(Series.nth(place, points, name, width=0, size=MARKER_SIZE))
        marks.append(Series([(1, y.low), (1, y.high)], colour=COLOURS[0], width=1))
        return Drawing(x.title, x, y, marks, (620, 46 + 32 * len(rows)))

    def tour_chart(self, front: Sequence[Alternative]) -> Drawing:
        """The `front_chart` of a plan and of these designs on its `front`."""
        factor, unit = travel_scale(self.survey)
        cloud = finite_rows(self.cloud) * (factor, 1)
        named = [(design.name, self.spots([design])) for design in self.designs]
        return front_chart(self.spots(front), cloud, named, unit or "map units")

    def spots(self, designs: Sequence[Alternative]) -> Floats:
        """Where the plan's front chart shows those of the `designs` that have a place on it."""
        points = list(filter(None, map(spot, designs)))
        return finite_rows(points) * (travel_scale(self.survey)[0], 1)

    def ellipse_panels(self) -> Markup:
        """The designs' confidence ellipses for each pair of parameters, under one legend."""
        designs = [(design.name, design.covariance) for design in self.designs]
        shown = correlated_pairs((covariance for _, covariance in designs), MOST_PAIRS)
        drawings = list(filter(None, (ellipse_chart(designs, self.parameters, p) for p in shown)))
        if not drawings:
            return Markup()
        size = PANEL_SIZE if len(drawings) > 1 else drawings[0].size
        panels = [Canvas(drawing._replace(size=size)).svg() for drawing in drawings]
        # In the one legend, a design is "not estimable" only if it has an ellipse in no panel.
        samples = [
            max(marks, key=lambda mark: len(mark.xy) if isinstance(mark, Series) else 0)
            for marks in zip(*(drawing.marks for drawing in drawings), strict=True)
        ]
        return legend(drawings[0]._replace(marks=samples)) + tag(
            "div", *panels, class_="panels many"
        )
