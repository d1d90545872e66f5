"""The values that a fit may give each parameter.

Each formula has a role, such as a rate of diffusion or a chance, and so a span that it must stay
in. That span is followed down the formula to the parameters that it confines one by one. Limits on
several parameters together are left to the model, which refuses such values to the search.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ...solvers.formulas.expression import ZERO, Node, evaluate, in_order, number, substitute
from ...solvers.formulas.parser import parse
from ...solvers.runtime.errors import InputError, did_you_mean
from ..model import Model
from ..observation.covariates import factor_definitions
from ..observation.repeat_visits import RepeatFamily
from ..observation.samplers import Observation
from ..observation.survey import SurveyModel
from ..parameters import Parameter, Parameters, best_guess
from ..populations.coefficients import Formula, class_definitions, class_tables
from ..populations.dispersal import Dispersal
from ..populations.events import Release
from ..populations.finite_volumes import FiniteVolumes, state_names
from ..populations.movement import LAWS
from ..populations.regression import Regression
from ..space.landscape import Landscape, LayerSeries

Bounds = Literal["ranges", "signs", "none"] | Mapping[str, Sequence[float]] | None
Span = tuple[float, float]

_KINDS = ("ranges", "signs", "none")
ANY = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)
CHANCE = (0.0, 1.0)


class Role(NamedTuple):
    """A `formula`, and the `span` of the values that mean something in its place."""

    formula: Node | Formula
    span: Span = ANY


class HasRoles(ABC):
    """A model that is no `SurveyModel`, and says itself what its formulas stand for."""

    @abstractmethod
    def roles(self) -> Iterator[Role]:
        """Each of its formulas, with the values that it may take."""


def bounds_of(
    parameters: Parameters, bounds: Bounds = "ranges", model: Model | None = None
) -> dict[str, Span]:
    """The least and greatest value of each parameter to estimate.

    None lets each go as far as the `model` is defined. "ranges" keeps each between its `min` and
    `max`; "signs" only keeps a range that does not cross zero on its side of zero; "none" leaves
    them free. A mapping gives pairs for some parameters, and treats the others as None does.
    A parameter that is in none of the model's formulas is treated as "signs" does.

    >>> bounds_of({"D": Parameter(2, 1, 3), "b": Parameter(0, -1, 1)}, "signs")
    {'D': (0.0, inf), 'b': (-inf, inf)}
    """
    if isinstance(bounds, str) and bounds not in _KINDS:
        raise InputError(f"unknown bounds {bounds!r}{did_you_mean(bounds, _KINDS)}")
    found = {}
    for name, given in parameters.items():
        if not isinstance(given, Parameter):
            continue
        low = max(given.min, 0.0) if given.prior.startswith("log") else given.min
        if bounds in ("ranges", "none"):
            found[name] = ANY if bounds == "none" else (float(low), float(given.max))
        else:
            found[name] = 0.0 if low >= 0 else -np.inf, 0.0 if given.max <= 0 else np.inf
    if isinstance(bounds, str):
        return found
    if found.keys() - (bounds or {}).keys():
        found |= _domains_in(model, parameters)
    for name, pair in (bounds or {}).items():
        if name not in found:
            raise InputError(f"{name!r} is not a parameter to estimate{did_you_mean(name, found)}")
        if len(pair) != 2 or not pair[0] < pair[1]:
            raise InputError(f"expected [least, greatest] as bounds of {name}; found {list(pair)}")
        found[name] = float(pair[0]), float(pair[1])
    return found


def _domains_in(model: Model | None, parameters: Parameters) -> dict[str, Span]:
    if isinstance(model, HasRoles):
        return domains(list(model.roles()), parameters)
    if isinstance(model, Regression):
        roles = [role for each in model.samplers for role in _sampler_roles(each, parameters)]
        return domains(roles, parameters, model.landscape, states=["u"])
    if not isinstance(model, SurveyModel):
        return {}
    population = model.population
    landscape = population.landscape
    roles = [*_population_roles(model), *_observation_roles(model, parameters)]
    found = domains(roles, parameters, landscape, population.start_time, state_names(population))
    if isinstance(population, FiniteVolumes | Dispersal):
        return found
    return {name: span for name, span in found.items() if name not in population.parameter_names}


def _population_roles(model: SurveyModel) -> Iterator[Role]:
    population = model.population
    if isinstance(population, FiniteVolumes):
        equations = population.equations()
        for state, (terms, _, releases) in equations.states.items():
            yield from (Role(node, POSITIVE) for node in (*terms.diffusion, terms.initial))
            yield from map(Role, (terms.reaction, *terms.drift))
            # A state that is observed as it stands, and as a chance, starts as one.
            if any(_is_chance(each, state) for each in _samplers(model)):
                yield Role(terms.initial, CHANCE)
            # Where a state is absent, it can only gain.
            yield Role(substitute(terms.reaction, {state: ZERO}), POSITIVE)
            yield from _release_roles(releases, population.landscape)
        for _, changes in equations.events:
            yield from (Role(node, POSITIVE) for node in changes.values())
    elif isinstance(population, Dispersal):
        own = population.terms
        yield from (Role(node, POSITIVE) for node in (own.rate, own.initial))
        yield from map(Role, own.dynamics)
        yield Role(substitute(own.reaction, {"u": ZERO}), POSITIVE)
        yield from _release_roles(population.releases, population.landscape)
        largest = LAWS[population.movement.name].keys
        for key, node in population.movement.formulas.items():
            yield Role(node, (0.0, float(largest[key])))


def _samplers(model: SurveyModel) -> list[Observation]:
    given = model.observation
    return [given] if isinstance(given, Observation) else list(given.values())


def _is_chance(observation: Observation, state: str) -> bool:
    return observation.family.limits == CHANCE and _node(observation.mean) is parse(state)


def _release_roles(releases: Sequence[Release], landscape: Landscape) -> Iterator[Role]:
    west, south, east, north = landscape.grid.bounds
    for release in releases:
        if release.parameter_names:
            yield Role(release.amount, POSITIVE)
            yield Role(release.x, (west, east))
            yield Role(release.y, (south, north))


def _observation_roles(model: SurveyModel, parameters: Parameters) -> Iterator[Role]:
    population = model.population
    classes = class_definitions(class_tables(population), population.landscape)
    for each in _samplers(model):
        definitions = factor_definitions(each.covariates)
        for formula, span in _sampler_roles(each, parameters):
            yield Role(substitute(substitute(_node(formula), definitions), classes), span)


def _sampler_roles(observation: Observation, parameters: Parameters) -> Iterator[Role]:
    family = observation.family
    is_repeated = isinstance(family, RepeatFamily)
    yield Role(observation.mean, family.limits)
    yield Role(observation.effort, POSITIVE)
    if is_repeated or family.limits == CHANCE:
        yield Role(observation.detection, CHANCE)
    else:
        yield factor_of_detection(observation.detection, parameters)
    for law in (family, family.marginal) if is_repeated else (family,):
        yield from (Role(*each) for each in law.own)
    if distance := observation.distance:
        yield Role(distance.scale, POSITIVE)
        yield Role(distance.shape or 1, POSITIVE)


def factor_of_detection(formula: Formula, parameters: Parameters) -> Role:
    """A factor of a count's mean, which is a chance where its parameters' ranges are of chances."""
    named = [parameters.get(name) for name in parse(formula).names]
    ranged = [each for each in named if isinstance(each, Parameter)]
    is_chance = all(each.min >= 0 and each.max <= 1 for each in ranged)
    return Role(formula, CHANCE if is_chance else POSITIVE)


def _node(formula: Node | Formula) -> Node:
    return formula if isinstance(formula, Node) else parse(formula)


def domains(
    roles: Sequence[Role],
    parameters: Parameters,
    landscape: Landscape | None = None,
    start: float = 0.0,
    states: Sequence[str] = (),
) -> dict[str, Span]:
    """The span of each parameter to estimate that the formulas with these `roles` name.

    >>> guesses = {"r": Parameter(1, 0, 2), "K": Parameter(9), "h": Parameter(0.5)}
    >>> domains([Role("r * u * (1 - u / K)"), Role("(1 - h) * u", POSITIVE)], guesses)
    {'r': (-inf, inf), 'K': (0.0, inf), 'h': (-inf, 1.0)}
    """
    nodes = [_node(role.formula) for role in roles]
    named = frozenset().union(*(node.names for node in nodes))
    unknown = {k: v for k, v in parameters.items() if k in named and isinstance(v, Parameter)}
    known = {k: number(v) for k, v in best_guess(parameters).items() if k not in unknown}
    nodes = [substitute(node, known) for node in nodes]
    extremes = {"t": [start], **_extremes(landscape, named)}
    search = _Confinement(unknown, extremes, frozenset(states), dict.fromkeys(unknown, ANY))
    for node, role in zip(nodes, roles, strict=True):
        search.require(node, role.span)
    for part in in_order(nodes):
        if part.op == "div":
            search.require_divisor(part.args[1])
        elif part.op in ("log", "sqrt") or (part.op == "pow" and not _is_whole(part.args[1])):
            search.require(part.args[0], POSITIVE)
        elif part.op == "log1p":
            search.require(part.args[0], (-1.0, math.inf))
    return search.spans


def _is_whole(node: Node) -> bool:
    return node.op == "number" and node.leaf.is_integer()


def _extremes(landscape: Landscape | None, named: frozenset[str]) -> dict[str, list[float]]:
    """The least and greatest value on the map of each coordinate and each layer that is `named`."""
    if landscape is None:
        return {}
    cells = {"x": landscape.grid.x, "y": landscape.grid.y}
    for name in named & landscape.layers.keys():
        layer = landscape.layers[name]
        cells[name] = (layer.maps if isinstance(layer, LayerSeries) else layer)[
            ..., landscape.inside
        ]
    return {name: [float(np.nanmin(v)), float(np.nanmax(v))] for name, v in cells.items()}


@dataclass
class _Confinement:
    """Narrows the `spans` of the `unknown` parameters, one requirement after another."""

    unknown: Mapping[str, Parameter]
    extremes: Mapping[str, list[float]]
    states: frozenset[str]
    spans: dict[str, Span]
    done: set[tuple[Node, Span]] = field(default_factory=set)

    def require(self, node: Node, span: Span) -> None:
        """Keep a formula in a `span` wherever it is used."""
        for case in self._cases(node) if span != ANY else ():
            self._confine(case, span)

    def require_divisor(self, node: Node) -> None:
        """Keep a formula from crossing zero. A density may be of any size."""
        for case in self._cases(node):
            self._keep_sign(case)
        for term in node.args if node.op == "add" else ():
            if term.names & self.states:
                self._keep_sign(term)

    def _cases(self, node: Node) -> Iterator[Node]:
        """The formula itself, and with each variable in turn at its extremes and its classes."""
        if node.names.isdisjoint(self.unknown):
            return
        yield node
        trials = {name: list(self.extremes.get(name, ())) for name in sorted(node.names)}
        for part in in_order([node]):
            if part.op == "eq" and (part.args[0].op, part.args[1].op) == ("name", "number"):
                trials[part.args[0].leaf].append(part.args[1].leaf)
        trials = {name: each for name, each in trials.items() if each and name not in self.unknown}
        usual = {name: number(each[0]) for name, each in trials.items()}
        changes = [{name: number(value)} for name, each in trials.items() for value in each]
        empty = dict.fromkeys(sorted(node.names & self.states), ZERO)
        alone = [{name: ZERO for name in empty if name != state} for state in empty]
        for change in changes or [{}]:
            for absent in ({}, empty, *alone):
                yield substitute(node, usual | change | absent)

    def _keep_sign(self, node: Node) -> None:
        guesses = {k: self.unknown[k].value if k in self.unknown else 1.0 for k in node.names}
        value = float(evaluate([node], guesses)[0])
        given = self.unknown.get(node.leaf) if node.op == "name" else None
        is_negative = value < 0 or (given is not None and given.max <= 0)
        self._confine(node, (-math.inf, 0.0) if is_negative else POSITIVE)

    def _confine(self, node: Node, span: Span) -> None:
        if node.names.isdisjoint(self.unknown) or span == ANY or (node, span) in self.done:
            return
        self.done.add((node, span))
        low, high = span
        if node.op == "name":
            least, most = self.spans[node.leaf]
            least, most = max(least, low) + 0.0, min(most, high) + 0.0
            if least <= self.unknown[node.leaf].value <= most and least < most:
                self.spans[node.leaf] = least, most
            return
        a, b = node.args[0], node.args[-1]
        if node.op in ("add", "mul") and a.op == "number":
            a, b = b, a
        match node.op:
            case "neg":
                self._confine(a, (-high, -low))
            case "add" | "sub" if b.op == "number":
                shift = b.leaf if node.op == "add" else -b.leaf
                self._confine(a, (low - shift, high - shift))
            case "sub" if a.op == "number":
                self._confine(b, (a.leaf - high, a.leaf - low))
            case "mul" | "div" if b.op == "number" and 0 < abs(b.leaf) < math.inf:
                scale = b.leaf if node.op == "mul" else 1 / b.leaf
                ends = low / scale, high / scale
                self._confine(a, (min(ends), max(ends)))
            case "mul" | "div" if low >= 0 or high <= 0:
                for factor in (a, b):
                    self._keep_sign(factor)
                if span == CHANCE and node.op == "mul" and node.names.isdisjoint(self.states):
                    self._confine_chances(node)
            case "exp" | "expm1" if (most := high + (node.op == "expm1")) > 0:
                self._confine(a, (-math.inf, math.log(most)))
            case "pow" if high == 1 and b.names.isdisjoint(self.unknown) and b.op == "name":
                self._confine(a, CHANCE)
            case "where" if a.names.isdisjoint(self.unknown):
                self._confine(node.args[1], span)
                self._confine(b, span)

    def _confine_chances(self, product: Node) -> None:
        """Factors of a chance are chances themselves, if their ranges say so."""
        for factor in product.args:
            if factor.op == "mul":
                self._confine_chances(factor)
            elif factor.op == "name" and (given := self.unknown.get(factor.leaf)):
                self._confine(factor, CHANCE if given.max <= 1 else ANY)
