"""Populations whose rates follow a scheduling variable, and three ways to simulate them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...solvers.formulas.expression import Node, evaluate, substitute, symbol, where
from ...solvers.formulas.parser import jump_times, parse
from ...solvers.grid import Floats
from ...solvers.latent.meshes import Mesh
from ...solvers.optimiser import Minimum
from ...solvers.reduced.discretisations import (
    Elements,
    movement_stencil,
    split_steps,
    stencil_matrix,
)
from ...solvers.runtime.errors import InputError, SolverError, did_you_mean, located
from ...solvers.stepping.transport import Transport
from ..limits import require_memory
from ..model import Population, Probes
from ..observation.families import Values
from ..parameters import Parameters
from ..populations.coefficients import Formula, map_values, require_everywhere, require_values
from ..populations.equations import Terms
from ..populations.events import starting_fields
from ..populations.reaction_diffusion import ReactionDiffusion
from ..space.landscape import Landscape, LayerSeries
from .descent import least_squares
from .maps import DensityMaps, increasing_times

MOVEMENTS = ("fick", "plain")


@dataclass(frozen=True, eq=False)
class ParameterVarying(ReactionDiffusion):
    """A `ReactionDiffusion` with the movement of Ouvrard et al. (2019) or Chhaytle et al. (2023).

    `movement` is "fick" for div(D∇u) or "plain" for D·Δu. Drift is −v·∇u unless `conservative`.
    """

    movement: Literal["fick", "plain"] = field(default="fick", kw_only=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    conservative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.movement not in MOVEMENTS:
            hint = did_you_mean(self.movement, MOVEMENTS)
            raise InputError(f"unknown movement {self.movement!r}{hint}")
        ReactionDiffusion(**{**vars(self), "movement": "fick"})
        if any("u" in node.names for node in (*self.terms.diffusion, *self.terms.drift)):
            raise InputError("in a parameter-varying model, diffusion and drift cannot depend on u")

    @classmethod
    def of_degrees(
        cls,
        landscape: Landscape,
        *,
        diffusion: int | tuple[int, int] | None = 0,
        drift: int | tuple[int, int] | None = None,
        growth: Sequence[int] = (0, 0),
        scheduling: str = "H",
        **options: Any,
    ) -> "ParameterVarying":
        """The model whose rates are polynomials of these degrees in the layer `scheduling`.

        One degree for `diffusion` (D0, D1, …) or `drift` (w0, …) ties x to y; a pair gives each
        its own (Dx0, Dy0, wx0, wy0, …); None leaves it out. `growth` has a degree for each of β₁,
        β₂ and β₃ in β₁u − β₂u² − β₃u³: one is Malthus growth, two logistic, three an Allee effect.

        >>> from fieldplan.models import Grid
        >>> land = Landscape(Grid(1, 2), {"H": [[0, 1]]})
        >>> ParameterVarying.of_degrees(land, growth=(0, 1)).reaction
        '(beta10) * u - (beta20 + beta21 * H) * u^2'
        """

        def polynomial(name: str, degree: int) -> str:
            if not (isinstance(degree, int) and 0 <= degree <= 9):
                raise InputError(f"expected a degree from 0 to 9 for {name}; found {degree!r}")
            if degree and scheduling not in landscape.layers:
                hint = did_you_mean(scheduling, landscape.layers)
                raise InputError(f"there is no layer {scheduling!r}{hint}")
            return " + ".join(
                f"{name}{n} * {_power(scheduling, n)}" if n else f"{name}0"
                for n in range(degree + 1)
            )

        def pair(name: str, degrees: Any) -> tuple[Any, Any]:
            if isinstance(degrees, tuple | list):
                return polynomial(f"{name}x", degrees[0]), polynomial(f"{name}y", degrees[1])
            tied = 0 if degrees is None else polynomial(name, degrees)
            return tied, tied

        if len(growth) > 3:
            raise InputError(f"expected at most three degrees for growth; found {len(growth)}")
        parts = [
            f"({polynomial(f'beta{k}', n)}) * {_power('u', k)}" for k, n in enumerate(growth, 1)
        ]
        return cls(
            landscape,
            diffusion=pair("D", diffusion),
            drift=pair("w", drift),
            reaction=" - ".join(parts) or 0,
            **options,
        )

    def rate(self) -> Node:
        """du/dt in a cell, as an expression in the cell and its four neighbours."""
        if self.movement == "fick":
            return super().rate()
        maps = ("x", "y", *self.landscape.layers)
        return _plain_rate(self.terms, maps, self.conservative, self.boundary == "absorbing")


def _power(name: str, exponent: int) -> str:
    return name if exponent == 1 else f"{name}^{exponent}"


@lru_cache(maxsize=256)
def _plain_rate(terms: Terms, maps: tuple[str, ...], conservative: bool, absorbing: bool) -> Node:
    # Under other names the maps in D are not looked up across a face, so each cell uses its own D.
    dx, dy = (substitute(d, {n: symbol(f"own {n}") for n in maps}) for d in terms.diffusion)
    moved = Transport((dx, dy), terms.drift, maps, True, conservative, absorbing).rate()
    moved = substitute(moved, {f"own {name}": symbol(name) for name in maps})
    return moved + where(symbol("is inside"), terms.reaction, 0)


def with_layers(population: ReactionDiffusion, layers: dict[str, Any]) -> ReactionDiffusion:
    """The same population with these layers added or replaced, on the same cells or fewer."""
    land = population.landscape
    changed = replace(land, layers={**land.layers, **layers}, boundary=land.inside)
    return replace(population, landscape=changed)


MOST_CLASSES = 500


def shannon_index(landscape: Landscape, layer: str, radius: float) -> Floats | LayerSeries:
    """−Σ pᵢ·ln pᵢ, where pᵢ is the share of class i within `radius` of each cell's centre.

    A cell counts if its centre is on the disc and it has data. A series gives a series.

    >>> from fieldplan.models import Grid
    >>> land = Landscape(Grid(1, 4), {"cover": [[1, 1, 1, 2]]})
    >>> shannon_index(land, "cover", radius=1).round(3).tolist()
    [[0.0, 0.0, 0.637, 0.693]]
    """
    from scipy.signal import fftconvolve
    from scipy.special import entr

    if layer not in landscape.layers:
        raise InputError(f"there is no layer {layer!r}{did_you_mean(layer, landscape.layers)}")
    grid = landscape.grid
    given = landscape.layers[layer]
    if not max(grid.dx, grid.dy) <= radius < np.inf:
        raise InputError(
            f"found a radius of {radius:g}; expected at least one cell, {max(grid.dx, grid.dy):g}"
        )
    rows, columns = min(int(radius / grid.dy), grid.rows), min(int(radius / grid.dx), grid.columns)
    y, x = np.ogrid[-rows : rows + 1, -columns : columns + 1]
    disc = 1.0 * (np.hypot(x * grid.dx, y * grid.dy) <= radius * (1 + 1e-12))

    def index(cover: Floats) -> Floats:
        known = np.isfinite(cover)
        codes = np.unique(cover[known])
        if len(codes) > MOST_CLASSES or (codes != codes.round()).any():
            raise InputError(f"layer {layer!r} holds {len(codes)} values that are not class codes")
        total = fftconvolve(known * 1.0, disc, "same").round().clip(1)
        counts = (fftconvolve(1.0 * (cover == code), disc, "same").round() for code in codes)
        return np.where(known, sum(entr(abs(count) / total) for count in counts), np.nan)

    if isinstance(given, LayerSeries):
        return LayerSeries(given.times, np.array([index(cover) for cover in given.maps]))
    return index(given)


def read_cells(
    population: Population, values: Values, times: Floats, estimate: Sequence[str] = ()
) -> Floats:
    """The density inside the study, with its derivatives: (times, cells, 1 + parameters)."""
    land = population.landscape
    cells = np.flatnonzero(land.inside)
    require_memory(8 * len(times) * len(cells) * (8 + 2 * len(estimate)), "keeping these maps")
    weights = sparse.csr_array(sparse.eye_array(land.grid.size))
    when = np.repeat(times, len(cells))
    probes = Probes(weights, np.tile(cells, len(times)), when, when)
    return population.read(values, probes, estimate).reshape(len(times), len(cells), -1)


def simulate_volumes(population: Population, values: Values, times: ArrayLike) -> DensityMaps:
    """The population at `times`, by the solver that designs and fits use."""
    times = increasing_times(times)
    land = population.landscape
    cells = read_cells(population, values, times)[:, :, 0]
    return DensityMaps.from_cells(land.grid, times, land.inside, cells)


def simulate_splitting(
    population: ReactionDiffusion, values: Values, times: ArrayLike, *, step: float
) -> DensityMaps:
    """The population at `times`, by the Crank-Nicolson splitting of Chhaytle et al. (2023).

    It is of second order in the cell size and of first order in `step`. The density is 0 on the
    grid's edge, so the population's boundary must be "absorbing" and its map without gaps.
    """
    land = population.landscape
    terms = population.terms
    if population.boundary != "absorbing" or not land.inside.all():
        raise InputError(
            'Crank-Nicolson splitting needs boundary = "absorbing", and a map without no-data cells'
        )
    times = _checked(population, values, times, step)
    spread = {"fick": "expanded"}.get(population.movement, population.movement)
    carry = "conservative drift" if population.conservative else "drift"
    density = _initial(population, values).ravel()
    found = {population.start_time: density}
    for early, late in _stretches(population, values, times):
        maps = map_values(land, (early + late) / 2)
        flat = {name: np.broadcast_to(m, land.grid.shape).ravel() for name, m in maps.items()}
        known = {**flat, **values}
        rates = [rate.reshape(land.grid.shape) for rate in _movement(population, known)]
        stencil = sum(
            movement_stencil(land.grid, land.inside, k % 2, (spread, carry)[k // 2], rate)
            for k, rate in enumerate(rates)
        )
        matrix = stencil_matrix(np.asarray(stencil), land.inside, absorbing=True)
        growth = _growth(terms.reaction, known, early, late)
        found[late] = density = split_steps(density, matrix, growth, early, late, step)
    return DensityMaps(
        land.grid, times, np.reshape([found[t] for t in times], (-1, *land.grid.shape))
    )


def simulate_elements(
    population: ReactionDiffusion,
    values: Values,
    times: ArrayLike,
    mesh: Mesh,
    *,
    step: float,
    order: int = 2,
) -> DensityMaps:
    """The population at `times`, by finite elements of this `order` (1 or 2) on `mesh`.

    Time steps are of second order. The mesh's edge reflects, and may lie beyond the map: layers
    are read from the nearest cell inside the study. The result is read at the cells' centres.
    """
    land = population.landscape
    terms = population.terms
    if population.boundary != "reflecting" or population.movement == "fokker-planck":
        raise InputError(
            'finite elements need boundary = "reflecting", and Fickian or plain movement'
        )
    if population.releases or order not in (1, 2):
        raise InputError("finite elements need an order of 1 or 2, and `initial` but no release")
    times = _checked(population, values, times, step)
    basis = mesh.basis(order)
    x, y = np.asarray(basis.global_coordinates())
    cells = nearest_inside(land, x, y)

    def known_at(time: float) -> dict[str, Any]:
        layers = {name: land.layer(name, time)[cells] for name in land.layers}
        return {**values, **layers, "x": x, "y": y}

    start = population.start_time
    initial = evaluate([terms.initial], {**known_at(start), "t": start})[0]
    state = np.asarray(basis.project(initial + 0 * x))
    found = {start: state}
    elements = None
    forms = {"plain": population.movement == "plain", "conservative": population.conservative}
    for early, late in _stretches(population, values, times):
        known = known_at((early + late) / 2)
        if elements is None or early in land.changes:
            rates = _movement(population, known)
            elements = Elements(basis, rates[:2], rates[2:], **forms)
        growth = _growth(terms.reaction, known, early, late)
        found[late] = state = elements.advance(state, growth, early, late, step)
    centres = np.stack(land.grid.centres(), -1)[land.inside]
    read = mesh.interpolation(centres, order) @ np.column_stack([found[t] for t in times])
    return DensityMaps.from_cells(land.grid, times, land.inside, read.T)


def nearest_inside(landscape: Landscape, x: Floats, y: Floats) -> tuple[Any, Any]:
    """The row and column of each point's cell or, if that has no data, of the nearest that has."""
    from scipy.ndimage import distance_transform_edt

    grid = landscape.grid
    inside = landscape.inside
    nearest: Any = distance_transform_edt(~inside, return_distances=False, return_indices=True)
    at = grid.cell_of(x, y)
    return nearest[0][at], nearest[1][at]


def _checked(
    population: ReactionDiffusion, values: Values, times: ArrayLike, step: float
) -> Floats:
    require_values(population.parameter_names, values)
    times = increasing_times(times)
    terms = population.terms
    if times[0] < population.start_time:
        raise InputError(f"t = {times[0]:g} is before the model's start, {population.start_time:g}")
    if not 0 < step < np.inf:
        raise InputError(f"expected a positive step; found {step}")
    if any(node.names & {"u", "t"} for node in (*terms.diffusion, *terms.drift)):
        raise InputError("in this simulator diffusion and drift cannot use u or t, only layers")
    return times


def _initial(population: ReactionDiffusion, values: Values) -> Floats:
    land = population.landscape
    start = population.start_time
    known = {**values, "t": start, **map_values(land, start)}
    return starting_fields(population.terms.initial, population.releases, land, known)[0]


def _stretches(
    population: ReactionDiffusion, values: Values, times: Floats
) -> Iterator[tuple[float, float]]:
    start = population.start_time
    end = times[-1]
    jumps = [
        *population.landscape.changes,
        *jump_times(population.terms.reaction, values, start, end),
    ]
    return pairwise(sorted({start, *times, *(time for time in jumps if start < time < end)}))


def _movement(population: ReactionDiffusion, known: dict[str, Any]) -> list[Floats]:
    """Dx, Dy, vx and vy at the points of `known`."""
    nodes = (*population.terms.diffusion, *population.terms.drift)
    rates = [rate + np.zeros_like(known["x"]) for rate in evaluate(nodes, known)]
    if not (lowest := np.min(rates[:2])) >= 0:
        raise SolverError(f"diffusion must be a number, and not negative; found {lowest:.4g}")
    return rates


def _growth(
    reaction: Node, known: dict[str, Any], early: float, late: float
) -> Callable[[Floats, float], Floats]:
    after = early + 1e-9 * (late - early)  # on this side of a jump
    return lambda u, t: evaluate([reaction], {**known, "u": u, "t": max(t, after)})[0]


_START = "fieldplan_starting_map"


def started_from(population: ReactionDiffusion, maps: DensityMaps, index: int) -> ReactionDiffusion:
    """The population whose start is map `index`, at that map's time. -1 is the last map."""
    started = with_layers(population, {_START: maps.values[index].clip(0)})
    return replace(started, initial=_START, releases=(), start_time=float(maps.times[index]))


def under_scenario(
    population: ReactionDiffusion, scenario: Mapping[str, Formula], times: Sequence[float]
) -> ReactionDiffusion:
    """The population with some layers replaced by formulas in the layers, `x`, `y` and `t`.

    Each formula is worked out at the population's start, at the `times` and whenever a layer
    changes, and holds until the next of these.
    """
    land = population.landscape
    start = population.start_time
    layers = {}
    moments = sorted({start, *(time for time in (*times, *land.changes) if time > start)})
    for name, formula in scenario.items():
        if name not in land.layers:
            raise InputError(f"there is no layer {name!r}{did_you_mean(name, land.layers)}")
        with located(name):
            node = parse(formula, {"x", "y", "t", *land.layers})
            maps = []
            for time in moments:
                found = evaluate([node], {**map_values(land, time), "t": time})[0]
                maps.append(found := np.broadcast_to(found, land.grid.shape))
                require_everywhere(np.isfinite(found), found, land, "expected a number")
        layers[name] = LayerSeries(np.array(moments), np.array(maps))
    return with_layers(population, layers)


def polish_on_maps(
    population: ReactionDiffusion,
    parameters: Parameters,
    maps: DensityMaps,
    values: Values,
    names: Sequence[str],
    first: int = 0,
) -> Minimum:
    """Least squares of the full model on the maps, from these `values` and from map `first`.

    Unlike the reduced model, this one has the population's own boundary at the edge of the maps.
    """
    started = started_from(population, maps, first)
    started = replace(started, tolerance=min(started.tolerance, 1e-6))
    seen = maps.values[first + 1 :, started.landscape.inside].ravel()

    def misfit(point: Floats) -> tuple[Floats, Floats]:
        at = {**values, **dict(zip(names, point, strict=True))}
        found = read_cells(started, at, maps.times[first + 1 :], names).reshape(len(seen), -1)
        return found[:, 0] - seen, found[:, 1:]

    size = float(np.linalg.norm(seen)) * 10  # the floor of the misfit is the solver's own error
    return least_squares(misfit, [values[name] for name in names], parameters, names, size)
