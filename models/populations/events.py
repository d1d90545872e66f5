"""What is done to a population: its start, releases, culls, harvests and changes of stage."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.formulas.expression import Node, evaluate, with_derivatives
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError, SolverError
from ..space.landscape import Landscape
from .coefficients import Formula, field_with_derivatives, require_everywhere

# The solver stops and starts again at each occasion, so more are surely a slip in the units.
MOST_OCCASIONS = 20_000
_ROUND_OFF = 1e-9  # of an interval, so that `until` itself is not missed


@dataclass(frozen=True)
class Timed:
    """Something that happens at a `time`, or at several, and perhaps again `every` so often."""

    _: KW_ONLY
    time: float | Sequence[float] | None = None
    every: float | None = None
    until: float | None = None

    def __post_init__(self) -> None:
        if self.time is not None:
            times = np.asarray(self.time, float)
            if not (times.size and np.isfinite(times).all()):
                raise InputError(f"time: found {self.time!r}; expected one or more finite times")
            object.__setattr__(self, "time", tuple(times.tolist()) if times.ndim else float(times))
        if self.every is not None and not 0 < self.every < math.inf:
            raise InputError(f"every: found {self.every!r}; expected a positive interval")
        if self.until is not None and self.every is None:
            raise InputError("`until` ends a repetition, so it needs `every`")

    @property
    def is_timed(self) -> bool:
        """Whether it has times of its own, and so is more than a part of the starting state."""
        return self.time is not None or self.every is not None

    def occasions(self, start: float, end: float) -> list[float]:
        """The times at which it happens.

        Parameters
        ----------
        start, end
            The model's start, and the time after which repetitions are left out.

        Returns
        -------
        list of float
            The times in order.
        """
        firsts = np.atleast_1d(start if self.time is None else self.time)
        if firsts.min() < start:
            raise InputError(f"its time, {firsts.min():g}, is before the model's start, {start:g}")
        if self.every is None:
            return sorted(firsts.tolist())
        if self.until is not None and not self.until >= firsts.max():
            raise InputError(f"until: found {self.until:g}, before its time, {firsts.max():g}")
        last = end if self.until is None else min(end, self.until)
        counts = np.floor((last - firsts) / self.every + _ROUND_OFF).clip(-1) + 1
        if counts.sum() > MOST_OCCASIONS:
            raise InputError(
                f"every: {self.every:g} makes it happen {counts.sum():,.0f} times; expected at "
                f"most {MOST_OCCASIONS:,}, so write so steady a change in `reaction`"
            )
        pairs = zip(firsts.tolist(), counts.astype(int).tolist(), strict=True)
        return sorted(first + n * self.every for first, count in pairs for n in range(count))


@dataclass(frozen=True)
class Event(Timed):
    """A sudden change of some densities, such as a cull, a harvest or a change of stage.

    Parameters
    ----------
    changes
        The new density of each state that changes, as a formula. All the formulas see the
        densities as they were just before the event.
    time
        When it happens: one time or several. By default, at the model's start.
    every, until
        The interval at which it happens again, and the last time at which it may.

    Examples
    --------
    >>> moult = Event({"larvae": 0, "adults": "adults + 0.6 * larvae"}, time=90, every=365)
    >>> moult.occasions(0, 1000)
    [90.0, 455.0, 820.0]
    """

    changes: Mapping[str, Formula]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.changes:
            raise InputError("an event needs a formula for at least one state")
        if not self.is_timed:
            raise InputError("an event needs a `time`, or `every`")


# The four centres around a point, as steps east and north from the south-western one.
_EAST = np.array([[0], [1], [0], [1]])
_NORTH = np.array([[0], [0], [1], [1]])


@dataclass(frozen=True)
class Release(Timed):
    """Individuals set free at a point.

    They are shared among the four nearest cell centres, so that their mean position is exact.

    Parameters
    ----------
    x, y, amount
        The place and the number. Each may be a formula in parameters and in `t`.
    time
        When they are set free: one time or several. By default, at the model's start.
    every, until
        The interval at which the release is repeated, and the last time at which it may be.
    """

    x: Formula
    y: Formula
    amount: Formula

    @property
    def parameter_names(self) -> frozenset[str]:
        """The parameters that its place and its number depend on."""
        return (parse(self.x).names | parse(self.y).names | parse(self.amount).names) - {"t"}


def require_untimed(releases: Sequence[Release]) -> None:
    """Refuse releases with times of their own, for a method that knows only a start."""
    if any(release.is_timed for release in releases):
        raise InputError(
            "a release with `time` or `every` needs the full reaction-diffusion model, with "
            "local movement"
        )


def starting_fields(
    initial: Node,
    releases: Sequence[Release],
    landscape: Landscape,
    values: Mapping[str, ArrayLike],
    estimate: Sequence[str] = (),
) -> Floats:
    """The starting density and its derivatives, of shape (1 + parameters, rows, columns).

    `values` holds the parameters, `t` and the `map_values` at the start.
    """
    require_untimed(releases)
    fields = field_with_derivatives(initial, landscape, values, estimate)
    if releases:
        cells, gains = released(releases, landscape, values, estimate)
        np.add.at(fields.reshape(len(fields), -1).T, cells, gains)
    good = np.asarray(np.isfinite(fields).all(axis=0))
    require_everywhere(good, fields[0], landscape, "the initial density must be a finite number")
    require_everywhere(fields[0] >= 0, fields[0], landscape, "the initial density is negative")
    return fields


def released(
    releases: Sequence[Release],
    landscape: Landscape,
    values: Mapping[str, ArrayLike],
    estimate: Sequence[str] = (),
) -> tuple[Indices, Floats]:
    """The cells that `releases` reach, and the density that each gains with its derivatives."""
    grid = landscape.grid
    formulas = [parse(part) for each in releases for part in (each.x, each.y, each.amount)]
    roots = [root for formula in formulas for root in with_derivatives(formula, estimate)]
    x, y, amount = np.reshape(evaluate(roots, values), (len(releases), 3, -1)).transpose(1, 2, 0)
    _require_inside(grid.contains(x[0], y[0]), x[0], y[0])
    if not (good := np.isfinite(amount).all(axis=0) & (amount[0] >= 0)).all():
        raise SolverError(f"a release's amount is {amount[0][~good][0]:.4g}; expected 0 or more")
    west, across = np.divmod((x[0] - grid.west) / grid.dx - 0.5, 1)
    south, up = np.divmod((y[0] - grid.south) / grid.dy - 0.5, 1)
    columns = west.astype(np.intp) + _EAST
    rows = grid.rows - 1 - south.astype(np.intp) - _NORTH
    on_grid = (rows >= 0) & (rows < grid.rows) & (columns >= 0) & (columns < grid.columns)
    cells = np.where(on_grid, rows * grid.columns + columns, 0)
    usable = on_grid & landscape.inside.flat[cells]
    by_x = np.where(_EAST, across, 1 - across)
    by_y = np.where(_NORTH, up, 1 - up)
    slopes = (2 * _EAST - 1) * by_y * x[1:, None] / grid.dx
    slopes += (2 * _NORTH - 1) * by_x * y[1:, None] / grid.dy
    shares = np.concatenate([[by_x * by_y], slopes]) * usable
    totals = shares.sum(axis=1, keepdims=True)
    _require_inside(totals[0, 0] > 0, x[0], y[0])
    shares /= totals[0]
    shares[1:] -= shares[0] * totals[1:] / totals[0]
    gains = amount[0] * shares
    gains[1:] += amount[1:, None] * shares[0]
    return cells[usable], gains[:, usable].T / grid.cell_area


def _require_inside(inside: np.ndarray, x: Floats, y: Floats) -> None:
    for point in np.flatnonzero(~inside)[:1]:
        place = f"({x[point]:.10g}, {y[point]:.10g})"
        raise SolverError(f"the release at {place} is outside the study area")
