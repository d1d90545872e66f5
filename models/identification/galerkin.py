"""A model as a sum of terms, each a number set by the parameters times a fixed operator."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.formulas.expression import (
    ONE,
    ZERO,
    Node,
    apply,
    evaluate,
    in_order,
    with_derivatives,
)
from ...solvers.formulas.parser import jump_times
from ...solvers.grid import Flags, Floats, Grid
from ...solvers.reduced.discretisations import movement_stencil, stencil_matrix
from ...solvers.reduced.pod import (
    ReducedSystem,
    decompose,
    modes_above_noise,
    project_linear,
    project_power,
)
from ...solvers.runtime.errors import Cause, InputError, located, warn
from ..limits import require_memory
from ..observation.families import Values
from ..populations.coefficients import map_values, require_everywhere, require_values
from ..populations.events import require_untimed
from ..populations.reaction_diffusion import ReactionDiffusion
from ..space.landscape import Landscape, LayerSeries
from .maps import DensityMaps, fit_percent, increasing_times

HIGHEST_POWER = 3
MOVEMENT = ("diffusion x", "diffusion y", "drift x", "drift y")
GROWTH = ("source", "u", "u^2", "u^3")

# For each map and power of u, the number that multiplies them.
Sum = dict[tuple[Node, int], Node]


class OperatorTerm(NamedTuple):
    """`number`·`map` as the coefficient of an `effect`, which is in `MOVEMENT` or `GROWTH`."""

    effect: str
    map: Node
    number: Node

    @property
    def degree(self) -> int:
        """The degree of its reduced tensor."""
        return max(GROWTH.index(self.effect), 1) if self.effect in GROWTH else 1


def separated(population: ReactionDiffusion) -> list[OperatorTerm]:
    """The population's terms, in order of degree."""
    require_untimed(population.releases)
    maps = {"x", "y", *population.landscape.layers}
    terms = population.terms
    found = []
    for effect, node in zip(MOVEMENT, (*terms.diffusion, *terms.drift), strict=True):
        with located(effect.split()[0]):
            if "u" in node.names:
                raise InputError("to be identified, it cannot depend on u")
            found += [
                OperatorTerm(effect, m, number) for (m, _), number in _expand(node, maps).items()
            ]
    with located("reaction"):
        growth = _expand(terms.reaction, maps)
    found += [OperatorTerm(GROWTH[power], m, number) for (m, power), number in growth.items()]
    return sorted(found, key=lambda term: term.degree)


def numbers(
    terms: Sequence[OperatorTerm], values: Values, estimate: Sequence[str], times: Floats
) -> Floats:
    """Each term's number and its derivatives, of shape (times, 1 + parameters, terms)."""
    roots = [node for term in terms for node in with_derivatives(term.number, estimate)]
    found = np.broadcast_arrays(times, *evaluate(roots, {**values, "t": times}))[1:]
    return np.reshape(found, (len(terms), 1 + len(estimate), len(times))).T.copy()


def _expand(root: Node, maps: Collection[str]) -> Sum:
    def is_whole(node: Node) -> bool:
        return node.names <= {*maps} or not node.names & {"u", *maps}

    sums: dict[Node, Sum] = {}
    for node in in_order([root], is_whole):
        if not is_whole(node):
            sums[node] = _combined(node, [sums[arg] for arg in node.args], maps)
        elif node.names & {*maps}:
            sums[node] = {(node, 0): ONE}
        else:
            sums[node] = {} if node is ZERO else {(ONE, 0): node}
    return sums[root]


def _combined(node: Node, parts: list[Sum], maps: Collection[str]) -> Sum:
    if not parts:
        return {(ONE, 1): ONE}
    a = parts[0]
    b = parts[-1]
    minus = {(ONE, 0): -ONE}
    if node.op in ("add", "sub"):
        return _added(a, b if node.op == "add" else _product(minus, b))
    if node.op in ("mul", "neg"):
        return _product(a, b if node.op == "mul" else minus)
    if node.op == "div" and len(b) == 1 and "u" not in node.args[1].names:
        return _product(a, {(1 / m, 0): 1 / number for (m, _), number in b.items()})
    if node.op == "where" and "u" not in (test := node.args[0]).names:
        no = apply("eq", test, 0)
        if test.names <= {*maps} or not test.names & {*maps}:
            yes = _expand(1 - no, maps)
            otherwise = _expand(no, maps)
            return _added(_product(yes, parts[1]), _product(otherwise, b))
    raise InputError(
        "to be identified, it must be a sum of products of parameters, layers and powers of u, "
        "as in (a + b * H) * u - (c + d * H) * u^2; a parameter cannot share a function or a "
        "denominator with a layer or with u"
    )


def _added(a: Sum, b: Sum) -> Sum:
    return {key: a.get(key, ZERO) + b.get(key, ZERO) for key in {**a, **b}}


def _product(a: Sum, b: Sum) -> Sum:
    total: Sum = {}
    for (left, m), first in a.items():
        total = _added(total, {(left * r, m + n): first * second for (r, n), second in b.items()})
    if any(power > HIGHEST_POWER for _, power in total) or len(total) > 200:
        raise InputError(f"expected at most 200 terms, and no power of u above {HIGHEST_POWER}")
    return total


FEWEST_MAPS = 3  # with two, the only mode is their difference
# Maps that differ by less than this share of their size differ by round-off.
_ROUND_OFF = 1e-10
# The inner product's weights rise over this share of the greatest distance from the edge.
_TAPER = 1 / 8


@dataclass(frozen=True, eq=False)
class Galerkin:
    """The reduced model of some maps: u ≈ mean + Σ aₙ(t)·φₙ. `galerkin` makes one.

    Attributes
    ----------
    shapes
        The mean and then the modes, on the cells that are `inside`: (cells, 1 + modes).
    amplitudes
        The maps' own aₙ at each of their times.
    singular_values
        Those of all the modes that the maps have.
    """

    maps: DensityMaps
    inside: Flags
    shapes: Floats
    amplitudes: Floats
    singular_values: Floats
    terms: Sequence[OperatorTerm]
    system: ReducedSystem

    @property
    def modes(self) -> int:
        """The number of modes."""
        return self.system.modes

    def truncated(self, modes: int) -> "Galerkin":
        """The same model on its first few modes."""
        modes = min(modes, self.modes)
        cut = {"shapes": self.shapes[:, : 1 + modes], "amplitudes": self.amplitudes[:, :modes]}
        return replace(self, system=self.system.truncated(modes), **cut)

    def solve(
        self,
        values: Values,
        estimate: Sequence[str] = (),
        first: int = 0,
        times: Floats | None = None,
    ) -> Floats:
        """The amplitudes and their sensitivities, (times, 1 + parameters, modes), from map `first`.

        Nothing here grows with the grid. The starting amplitudes are data, so their sensitivities
        are 0, whatever eq. 27 of the papers says.
        """
        names = frozenset().union(*(term.number.names for term in self.terms))
        require_values(names - {"t"}, values)
        start, end = self.maps.times[[first, -1]]
        times = self.maps.times[first:] if times is None else times
        if not start <= times[0] <= times[-1] <= end:
            raise InputError(f"the modes hold only from t = {start:g} to {end:g}, as the maps do")
        initial = np.zeros((1 + len(estimate), self.modes))
        initial[0] = self.amplitudes[first]

        def varying(at: Floats) -> Floats:
            return numbers(self.terms, values, estimate, at)

        jumps = [t for k in self.terms for t in jump_times(k.number, values, start, end)]
        coefficients = varying if "t" in names else varying(times[:1])[0]
        # There is no gain in solving far more exactly than the modes hold the maps.
        dropped = self.singular_values[self.modes :].max(initial=0) / self.singular_values[0]
        tolerance = float(np.clip(1e-6 * dropped, 1e-9, 1e-6))
        return self.system.solve(
            initial, coefficients, start, times, jumps=jumps, tolerance=tolerance
        )

    def predict(self, values: Values, times: ArrayLike | None = None) -> DensityMaps:
        """The reduced model's maps, run freely from the first map; by default at the same times."""
        times = increasing_times(self.maps.times if times is None else times)
        cells = self.shapes[:, 0] + self.solve(values, times=times)[:, 0] @ self.shapes[:, 1:].T
        return DensityMaps.from_cells(self.maps.grid, times, self.inside, cells)

    def fit(self, values: Values) -> float:
        """The FIT of `predict` to the maps, in per cent."""
        return fit_percent(*(m.values[:, self.inside] for m in (self.maps, self.predict(values))))


def galerkin(
    population: ReactionDiffusion, maps: DensityMaps, modes: int | None = None
) -> Galerkin:
    """Decompose the maps, and project each term of the population's equation once.

    By default the modes are those that stand out from the noise. No boundary condition is
    needed: the modes carry what happens at the edge of the maps.
    """
    land = population.landscape
    terms = separated(population)
    require_usable(maps, land)
    if not terms or (modes is not None and modes < 1):
        raise InputError("expected a model with movement or growth, and at least one mode")
    inside = land.inside & maps.inside
    surveyed = land.inside & np.isfinite(maps.values).any(axis=0)
    if dropped := int(surveyed.sum() - inside.sum()):
        warn(
            f"the modes leave out {dropped} of {surveyed.sum()} cells, which some map lacks; "
            "identify(..., joint=True) uses them",
            Cause.IGNORED_INPUT,
        )
    axes = {MOVEMENT.index(term.effect) % 2 for term in terms if term.effect in MOVEMENT}
    weights = _edge_weights(land.grid, inside, axes)[inside]
    cells = maps.values[:, inside].T
    mean = cells.mean(axis=1, keepdims=True)
    shapes, singular = decompose(cells - mean, weights)
    if not singular[0] > _ROUND_OFF * np.sqrt(weights @ mean[:, 0] ** 2):
        raise InputError("the maps do not change over time, so they say nothing of any rate")
    singular = singular[:-1]  # taking out the mean leaves one mode fewer
    count = min(modes or modes_above_noise(singular, len(cells)), shapes.shape[1])
    trials = np.hstack([mean, shapes[:, :count]])
    tests = shapes[:, :count] * weights[:, None]
    system = _project(population, terms, maps.times, inside, tests, trials)
    return Galerkin(maps, inside, trials, (cells - mean).T @ tests, singular, terms, system)


def require_usable(maps: DensityMaps, land: Landscape) -> None:
    """Refuse maps that are on another grid than the landscape, or are too few."""
    if maps.grid != land.grid:
        raise InputError(f"the maps are on {maps.grid}; expected the landscape's {land.grid}")
    if len(maps.times) < FEWEST_MAPS:
        raise InputError(
            f"found maps at {len(maps.times)} time(s); expected at least {FEWEST_MAPS}"
        )


def _edge_weights(grid: Grid, inside: Flags, axes: set[int]) -> Floats:
    """Weights that rise smoothly from 0 on the edge of the data to 1 a little way in.

    The sum of weight·φ·Δu can then be taken by parts with nothing left on the edge, so it rests
    on no one-sided difference, and noise from cell to cell cancels.
    """
    from scipy.ndimage import distance_transform_edt

    pads = [(1, 1) if 1 - k in axes and grid.shape[k] > 1 else (0, 0) for k in (0, 1)]
    weights = inside * 1.0
    if axes and not (padded := np.pad(inside, pads)).all():
        depth = np.asarray(distance_transform_edt(padded))
        depth = depth[pads[0][0] :, pads[1][0] :][: grid.rows, : grid.columns]
        weights = np.sin(np.pi / 2 * ((depth - 1) / max(_TAPER * depth.max(), 1)).clip(0, 1)) ** 2
    if not weights.any():
        raise InputError("no cell of the maps has data on all four sides; use smaller cells")
    return weights / weights.sum()


def _project(
    population: ReactionDiffusion,
    terms: Sequence[OperatorTerm],
    times: Floats,
    inside: Flags,
    tests: Floats,
    trials: Floats,
) -> ReducedSystem:
    land = population.landscape
    count = tests.shape[1]
    series = {name for name, layer in land.layers.items() if isinstance(layer, LayerSeries)}
    varies = any(term.map.names & series for term in terms)
    changes = [time for time in land.changes if varies and times[0] < time < times[-1]]
    size = sum(count * (1 + count) ** term.degree for term in terms) * (1 + len(changes))
    require_memory(24 * size, "the reduced operators")

    def tensor(term: OperatorTerm, time: float) -> Floats:
        known = map_values(land, time, term.map.names)
        factor = np.broadcast_to(evaluate([term.map], known)[0], land.grid.shape)
        require_everywhere(np.isfinite(factor), factor, land, f"{term.effect} must be a number")
        if term.effect == "source":
            return np.pad(tests.T @ factor[inside, None], [(0, 0), (0, count)])
        if term.effect not in MOVEMENT:
            return project_power(tests, factor[inside], trials, term.degree)
        is_drift, axis = divmod(MOVEMENT.index(term.effect), 2)
        if land.grid.shape[1 - axis] == 1:
            return np.zeros((count, 1 + count))
        drift = "conservative drift" if population.conservative else "drift"
        form = drift if is_drift else population.movement
        stencil = movement_stencil(land.grid, inside, axis, form, factor)
        return project_linear(tests, stencil_matrix(stencil, inside), trials)

    groups = []
    for degree in range(1, terms[-1].degree + 1):
        own = [term for term in terms if term.degree == degree]
        group = np.empty((1 + len(changes), len(own), count, *[1 + count] * degree))
        for k, term in enumerate(own):
            starts = [times[0], *(changes if term.map.names & series else ())]
            group[:, k] = [tensor(term, time) for time in starts]
        groups.append(group)
    return ReducedSystem(tuple(groups), tuple(changes))
