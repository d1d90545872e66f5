"""Any formula model with polynomial growth, as the finite-volume solver has it, on a few modes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...solvers.formulas.expression import (
    ZERO,
    Node,
    derivative,
    evaluate,
    in_order,
    substitute,
    with_derivatives,
)
from ...solvers.formulas.parser import jump_times
from ...solvers.grid import Floats, Indices
from ...solvers.reduced.discretisations import stencil_matrix
from ...solvers.reduced.pod import (
    ReducedSystem,
    decompose,
    interpolant,
    project_linear,
    project_power,
)
from ...solvers.runtime.errors import InputError, SolverError
from ...solvers.runtime.parallel import run_each
from ...solvers.stepping.transport import SIDES, surroundings
from ..model import Model, Prediction, Probes, Visits, population_of
from ..observation.families import Values
from ..observation.sensitivities import observation_weights, predict_draws, without_round_off
from ..observation.survey import SurveyModel
from ..parameters import Parameters, best_guess, estimated
from ..populations.coefficients import field_with_derivatives, map_values
from ..populations.events import starting_fields
from ..populations.reaction_diffusion import ReactionDiffusion
from ..space.landscape import Landscape
from .galerkin import HIGHEST_POWER
from .varying import read_cells

_DENSITIES = ("u", *(f"u@{side}" for side in SIDES))
_POWERS = (0, 1, 2, 3)


def degree_of(population: ReactionDiffusion) -> int:
    """The highest power of `u` in the growth; an `InputError` if the model cannot be reduced."""
    terms = population.terms
    degrees = {}
    if any("u" in node.names for node in (*terms.diffusion, *terms.drift)):
        raise InputError("to be reduced, diffusion and drift cannot depend on u")
    for node in in_order([terms.reaction]):
        parts = [degrees[arg] for arg in node.args]
        if "u" not in node.names or not parts:
            degrees[node] = int("u" in node.names)
        elif node.op == "mul" or (node.op == "div" and not parts[1]):
            degrees[node] = sum(parts)
        elif node.op in ("add", "sub", "neg") or (node.op == "where" and not parts[0]):
            degrees[node] = max(parts)
        else:
            degrees[node] = np.inf
    if degrees[terms.reaction] > HIGHEST_POWER:
        raise InputError(
            "to be reduced, the reaction must be a polynomial in u of degree "
            f"{HIGHEST_POWER} or less"
        )
    return max(degrees[terms.reaction], 1)


@lru_cache(maxsize=64)
def _coefficients(rate: Node, power: int, estimate: tuple[str, ...]) -> list[list[Node]]:
    """The coefficient of a power of u in the rate (for 1, the five weights), with derivatives."""
    nodes = [derivative(rate, name) for name in _DENSITIES] if power == 1 else [rate]
    for count in range(power if power > 1 else 0):
        nodes = [derivative(nodes[0], "u") / (count + 1)]
    nodes = [substitute(node, dict.fromkeys(_DENSITIES, ZERO)) for node in nodes]
    return [with_derivatives(node, estimate) for node in nodes]


@dataclass(frozen=True, eq=False)
class Operators:
    """The rate in every cell as a sum of fixed `shapes`, each times the rate's value at one entry.

    For each power of u, `entries` count through its coefficients and then the cells inside the
    study. `samples` hold, for each period, what the formulas see in the cells of those entries.
    """

    entries: Mapping[int, Indices]
    shapes: Mapping[int, Floats]
    changes: tuple[float, ...]
    samples: Mapping[str, Floats]


def operators_of(
    population: ReactionDiffusion, draws: Sequence[Values], estimate: Sequence[str], end: float
) -> Operators:
    """Find the few maps of which the model's rates are made, at these draws and up to `end`."""
    land = population.landscape
    rate = population.rate()
    start = population.start_time
    changes = tuple(time for time in land.changes if start < time < end)
    periods = [_seen_by_formulas(land, rate, time) for time in (start, *changes)]
    edges = np.array([start, *changes, end])
    cells = int(land.inside.sum())

    def fields(power: int) -> Iterator[Floats]:
        generator = np.random.default_rng(0)
        for number, values in enumerate(draws):
            # Derivatives show every map at once; more draws and times catch what is not a sum.
            nodes = _coefficients(rate, power, tuple(estimate) if number < 2 else ())
            jumps = jump_times(rate, values, start, end) if number < 2 else []
            marks = np.union1d(edges, jumps)
            for time in marks[:-1] + np.diff(marks) * generator.uniform(size=len(marks) - 1):
                known = {**periods[int(np.searchsorted(changes, time))], **values, "t": time}
                found = evaluate([node for row in nodes for node in row], known)
                found = np.array([np.broadcast_to(part, cells) for part in found])
                yield from (
                    found.reshape(len(nodes), -1, cells).swapaxes(0, 1).reshape(len(nodes[0]), -1)
                )

    spans = {power: interpolant(fields(power)) for power in _POWERS}
    chosen = np.concatenate([span.entries % cells for span in spans.values()])
    samples = {name: np.array([period[name][chosen] for period in periods]) for name in periods[0]}
    entries, shapes = (
        {p: getattr(s, part) for p, s in spans.items()} for part in ("entries", "shapes")
    )
    return Operators(entries, shapes, changes, samples)


def _seen_by_formulas(land: Landscape, rate: Node, time: float) -> dict[str, Floats]:
    known = map_values(land, time)
    known |= surroundings(rate.names, known, land.grid, land.inside)
    names = sorted(rate.names & known.keys())
    return {
        name: np.broadcast_to(known[name], land.grid.shape)[land.inside] * 1.0 for name in names
    }


@dataclass(frozen=True, eq=False)
class ReducedPopulation:
    """A `Population` that solves `full` on `modes` (cells of the grid, count), until `end`.

    `tests` are the modes times the weights of the inner product.
    """

    full: ReactionDiffusion
    operators: Operators
    system: ReducedSystem
    modes: Floats
    tests: Floats
    end: float
    tolerance: float

    @classmethod
    def of(
        cls,
        full: ReactionDiffusion,
        operators: Operators,
        shapes: Floats,
        weights: Floats,
        end: float,
        tolerance: float,
    ) -> "ReducedPopulation":
        """Project the `operators` on `shapes` (cells inside, count)."""
        land = full.landscape
        tests = shapes * weights[:, None]
        trials = np.pad(shapes, [(0, 0), (1, 0)])
        count = shapes.shape[1]
        groups = [[np.pad(tests.T @ s[:, None], [(0, 0), (0, count)]) for s in operators.shapes[0]]]
        for shape in operators.shapes[1]:
            stencil = np.zeros((5, *land.grid.shape))
            stencil[:, land.inside] = shape.reshape(5, -1)
            groups[0].append(project_linear(tests, stencil_matrix(stencil, land.inside), trials))
        for power in range(2, degree_of(full) + 1):
            groups.append([project_power(tests, s, trials, power) for s in operators.shapes[power]])
        tensors = [
            np.reshape(g, (1, len(g), count, *[1 + count] * d)) for d, g in enumerate(groups, 1)
        ]
        on_grid = np.zeros((2, land.grid.size, count))
        on_grid[:, land.inside.ravel()] = shapes, tests
        lean = replace(operators, shapes={})
        return cls(
            full, lean, ReducedSystem(tuple(tensors)), on_grid[0], on_grid[1], end, tolerance
        )

    def truncated(self, count: int) -> "ReducedPopulation":
        """The same on the first few modes."""
        cut = {"modes": self.modes[:, :count].copy(), "tests": self.tests[:, :count].copy()}
        return replace(self, system=self.system.truncated(count), **cut)

    @property
    def landscape(self) -> Landscape:
        return self.full.landscape

    @property
    def start_time(self) -> float:
        return self.full.start_time

    @property
    def parameter_names(self) -> frozenset[str]:
        return self.full.parameter_names

    @property
    def by_class(self) -> Any:
        return self.full.by_class

    def read(self, values: Values, probes: Probes, estimate: Sequence[str] = ()) -> Floats:
        """Each reading and its derivatives by `estimate`, of shape (readings, 1 + parameters)."""
        full = self.full
        start = self.start_time
        rate = self.full.rate()
        known = {**values, "t": start, **map_values(self.landscape, start)}
        fields = starting_fields(full.terms.initial, full.releases, self.landscape, known, estimate)
        fields, initial = (
            fields.reshape(len(fields), -1),
            np.zeros((len(fields), self.system.modes)),
        )
        initial[fields.any(axis=1)] = fields[fields.any(axis=1)] @ self.tests

        def varying(times: Floats) -> Floats:
            return self._weights(values, tuple(estimate), times)

        changes = self.operators.changes
        jumps = [*changes, *jump_times(rate, values, start, self.end)]
        steady = "t" not in rate.names and not changes
        spans, span = np.unique(probes.start + 1j * probes.end, return_inverse=True)
        times, shares = _quadrature(spans.real, spans.imag, [start, *jumps], self.end - start)
        coefficients = varying(np.array([start]))[0] if steady else varying
        options = {"jumps": jumps, "tolerance": self.tolerance}
        path = self.system.solve(initial, coefficients, start, times, **options)
        totals = np.tensordot(shares, path, 1)
        seen = probes.weights @ self.modes
        readings = np.empty((len(span), len(initial)))
        order = np.argsort(span, kind="stable")
        for total, rows in zip(totals, np.split(order, np.bincount(span).cumsum()), strict=False):
            readings[rows] = seen[probes.node[rows]] @ total.T
        return readings

    def _weights(self, values: Values, estimate: tuple[str, ...], times: Floats) -> Floats:
        """Each term's coefficient and its derivatives: the formulas, in the sampled cells alone."""
        operators = self.operators
        rate = self.full.rate()
        cells = self.landscape.inside.sum()
        period = np.searchsorted(operators.changes, times) if operators.changes else [0]
        known = {name: sample[period] for name, sample in operators.samples.items()}
        roots = [
            _coefficients(rate, power, estimate)[entry // cells]
            for power in _POWERS
            for entry in operators.entries[power]
        ]
        found = evaluate(
            [n for row in roots for n in row], {**known, **values, "t": times[:, None]}
        )
        weights = np.empty((len(times), 1 + len(estimate), len(roots)))
        for place, part in enumerate(found):
            term, field = divmod(place, 1 + len(estimate))
            weights[:, field, term] = part[:, min(term, part.shape[1] - 1)] if part.ndim else part
        return weights


def _quadrature(
    start: Floats, end: Floats, jumps: Sequence[float], span: float
) -> tuple[Floats, Floats]:
    """Sorted times, and the matrix that turns values at them into each instant or window's total.

    Gauss's rule runs on panels that are short just after a jump, where the density moves fastest.
    """
    graded = np.add.outer(jumps, span * np.r_[0, 4.0 ** -np.arange(2, 7)]).ravel()
    edges = np.unique(np.r_[start, end, graded, jumps[0] + span * np.arange(24) / 24])
    within = (start[:, None] <= edges[:-1]) & (edges[1:] <= end[:, None])
    used = within.any(axis=0)
    (nodes, weights) = np.polynomial.legendre.leggauss(4)
    widths = np.diff(edges)[used, None]
    instants = start[start == end]
    times = np.r_[(edges[:-1][used, None] + widths * (nodes + 1) / 2).ravel(), instants]
    shares = (within[:, used, None] * widths * weights / 2).reshape(len(start), -1)
    shares = np.hstack([shares, (start == end)[:, None] & (start[:, None] == instants)])
    order = np.argsort(times)
    return times[order], shares[:, order]


BATCH = 6
_MOST_MODES = {1: 160, 2: 80, 3: 24}  # by degree: beyond these the tensors cost more than cells


@dataclass(frozen=True, eq=False)
class ReducedModel(SurveyModel):
    """A `SurveyModel` that answers for some `draws` by a `reduced` population. See `reduce_model`.

    Other values, later times, and any draw at which the reduced model fails go to the full one.
    `error` is the worst on the `checked` draws, which gave no snapshot. If there is no `reduced`
    population, `reason` says why.
    """

    reduced: ReducedPopulation | None = None
    draws: frozenset[tuple[tuple[str, float], ...]] = frozenset()
    estimate: tuple[str, ...] = ()
    error: float = field(default=np.nan, compare=False)
    snapshots: int = field(default=0, compare=False)
    checked: int = field(default=0, compare=False)
    reason: str = field(default="", compare=False)

    @property
    def modes(self) -> int:
        """The number of modes; 0 if the full model is used."""
        return self.reduced.system.modes if self.reduced else 0

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        """The means at `values`, and their derivatives by the parameters named in `estimate`."""
        if (reduced := self.reduced) and self.population is reduced.full:
            covered = tuple(sorted(values.items())) in self.draws and {*estimate} <= {
                *self.estimate
            }
            times = np.r_[visits.start, visits.end]
            if covered and ((times >= reduced.start_time) & (times <= reduced.end)).all():
                with suppress(SolverError):
                    return SurveyModel(reduced, self.observation).predict(values, visits, estimate)
        return super().predict(values, visits, estimate)

    def __str__(self) -> str:
        if self.reduced is None:
            return f"The full model was used for every draw: {self.reason}."
        return (
            f"The draws used a reduced model of {self.modes} modes, made of the solutions at "
            f"{self.snapshots} values. At {self.checked} other draws its error was at most "
            f"{100 * self.error:.2g} %. Standard errors are those of the full model."
        )


def reduce_model(
    model: Model,
    parameters: Parameters,
    draws: Sequence[Values],
    visits: Visits,
    *,
    tolerance: float = 0.01,
    modes: int | None = None,
    snapshots: int = 25,
    workers: int | None = None,
) -> ReducedModel:
    """Reduce a formula model with polynomial growth, for these draws and visits.

    The modes come from states and sensitivities at the best guess and at the draws that lie
    furthest apart. The error is then measured at the next furthest; if it is too large these give
    snapshots too, and so on. If that never suffices, the result is the full model.

    Parameters
    ----------
    tolerance
        The error allowed in the means, and in each column of the Jacobian as the information
        weighs it, as a share of its largest entry.
    modes, snapshots
        The most modes, and the most values at which to take snapshots.
    """
    full = require_reducible(model)
    if not (0 < tolerance < 1 and snapshots >= 1 and (modes is None or modes >= 1)):
        raise InputError("expected a tolerance between 0 and 1, and at least one mode and snapshot")
    assert isinstance(model, SurveyModel)
    plain = SurveyModel(full, model.observation)
    names = estimated(parameters)
    unreduced = ReducedModel(full, model.observation)
    order = _furthest_first(best_guess(parameters), draws)
    end = float(visits.end.max(initial=-np.inf))
    if len(order) <= 3 * BATCH or not end > full.start_time:
        return replace(unreduced, reason="there are too few draws or visits for a reduction to pay")
    most = modes or _MOST_MODES[degree_of(full)]
    weights = _inner_product(full, order[0])
    exact: list[Prediction] = []

    def error(reduced: ReducedPopulation, first: int, last: int) -> float:
        stand_in = SurveyModel(reduced, model.observation)
        pairs = zip(order[first:last], exact[first:last], strict=True)
        return max(_error(stand_in, parameters, values, visits, truth) for values, truth in pairs)

    try:
        operators = operators_of(full, order[: 2 * BATCH + 2], names, end)
    except SolverError as failure:
        return replace(unreduced, reason=str(failure))
    pile = np.zeros((len(weights), 0))
    used = 0
    found = np.inf
    while used < min(snapshots, len(order) - 2 * BATCH):
        fresh = order[used : min(used + BATCH + (not used), snapshots)]
        used += len(fresh)
        wanted = order[len(exact) : used + BATCH]
        labels = ["a draw"] * len(wanted)
        exact += predict_draws(plain, parameters, wanted, visits, workers=workers, labels=labels)
        take = partial(_snapshots, full, names, weights, end, tolerance / 1000)
        pile = np.hstack([pile, *run_each(take, fresh, workers=workers, label="snapshots")])
        shapes, sizes = decompose(pile, weights)
        if not shapes.size:
            return replace(unreduced, reason="the population is 0")
        pile = shapes[:, : 2 * most] * sizes[: shapes.shape[1]][: 2 * most]
        count = 0
        while count < min(most, shapes.shape[1]):
            count = min(max(12, count * 4 // 3), most, shapes.shape[1])
            options = weights, end, min(tolerance / 1000, 1e-5)
            reduced = ReducedPopulation.of(full, operators, shapes[:, :count], *options)
            # The count is chosen on the snapshots' own draws, so that the check stays a fair one.
            if all(error(reduced, k, k + 1) <= tolerance / 3 for k in range(used)):
                break
        if (found := error(reduced, used, used + BATCH)) <= tolerance:  # pyright: ignore[reportPossiblyUnbound]
            keys = frozenset(tuple(sorted(values.items())) for values in order[1:])
            facts = {"error": found, "snapshots": used, "checked": BATCH}
            return replace(unreduced, reduced=reduced, draws=keys, estimate=names, **facts)
    outcome = f"erred by {100 * found:.2g} %" if found < np.inf else "failed at some draws"
    reason = f"a reduced one {outcome}, where the tolerance is {100 * tolerance:g} %"
    return replace(unreduced, reason=reason, error=found, snapshots=used, checked=BATCH)


def require_reducible(model: Model) -> ReactionDiffusion:
    """The model's population, once it is seen to be one that can be reduced."""
    population = population_of(model)
    if not (isinstance(model, SurveyModel) and isinstance(population, ReactionDiffusion)):
        raise InputError(
            "only one density that moves by diffusion and drift, with no `event`, can be reduced"
        )
    if model.has_removal:
        raise InputError("a study whose traps have `removes` cannot be reduced")
    degree_of(population)
    return population


def _furthest_first(guess: Values, draws: Sequence[Values]) -> list[Values]:
    """The best guess, then distinct draws, each as far as can be from those before it.

    Only the first hundred are put in order, as no more are ever solved in full.
    """
    every = list({tuple(sorted(values.items())): values for values in (guess, *draws)}.values())
    points = np.array([[values[name] for name in guess] for values in every])
    positive = (points > 0).all(axis=0)
    points[:, positive] = np.log(points[:, positive])
    points /= np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    order = []
    gaps = np.full(len(points), np.inf)
    for _ in range(min(len(points), 100)):
        order.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, ((points - points[order[-1]]) ** 2).sum(axis=1))
        gaps[order[-1]] = -1
    return [every[k] for k in (*order, *np.flatnonzero(gaps >= 0))]


def _inner_product(population: ReactionDiffusion, values: Values) -> Floats:
    """Weights in which diffusion is symmetric, so that its projection is stable."""
    land = population.landscape
    start = population.start_time
    known = {**values, **map_values(land, start), "t": start}
    diffusion = field_with_derivatives(population.terms.diffusion[0], land, known)[0][land.inside]
    power = {"fokker-planck": 1, "plain": -1}.get(population.movement, 0)
    weights = diffusion**power if (diffusion > 0).all() else np.ones(len(diffusion))
    return weights / weights.mean()


def _snapshots(
    population: ReactionDiffusion,
    names: Sequence[str],
    weights: Floats,
    end: float,
    smallest: float,
    values: Values,
) -> Floats:
    """The modes of one solution and its sensitivities, each scaled by its singular value.

    Every snapshot counts alike, whatever its units and however far the population has fallen.
    """
    start = population.start_time
    times = start + (end - start) * np.r_[0, 1e-3, np.linspace(0, 1, 13)[1:] ** 2]
    found = read_cells(population, values, times, names)
    sizes = np.sqrt(np.einsum("tcf,tcf,c->tf", found, found, weights))
    # A sensitivity that is round-off beside the density must not be blown up to its size.
    floors = 1e-6 * sizes[:, :1] / np.array([1, *(abs(values[name]) or 1 for name in names)])
    floors = np.maximum(floors, 1e-3 * sizes.max(axis=0))
    found /= np.maximum(sizes, floors).clip(1e-300)[:, None]
    shapes, singular = decompose(found.swapaxes(0, 1).reshape(len(weights), -1), weights, smallest)
    return shapes * singular[: shapes.shape[1]]


def _error(
    model: SurveyModel, parameters: Parameters, values: Values, visits: Visits, exact: Prediction
) -> float:
    try:
        found = model.predict(values, visits, estimated(parameters))
    except SolverError:
        return np.inf
    ours, theirs = (
        np.column_stack(
            [
                p.mean,
                p.jacobian * np.sqrt(observation_weights(model, visits, p.mean, values))[:, None],
            ]
        )
        for p in (without_round_off(found, parameters, values), exact)
    )
    gaps = abs(ours - theirs).max(axis=0)
    sizes = abs(theirs).max(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.where(gaps == 0, 0, gaps / sizes).max())
