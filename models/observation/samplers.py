"""How a population is observed, and when; distance sampling is one of the ways."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, cast, get_args

import numpy as np

from ...solvers.formulas.expression import ZERO, Node, apply, substitute, symbol, where
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, did_you_mean, located
from ..model import Visits
from ..populations.coefficients import Formula
from ..space.sites import Sites, join_columns
from .covariates import Covariate, factor_definitions, level_codes
from .families import Bernoulli, Binomial, Family
from .repeat_visits import RepeatFamily

Key = Literal["half-normal", "hazard-rate", "exponential"]

# The covariates of a row: the two edges of its band. The field sheet has these columns.
NEAR = "distance_from"
FAR = "distance_to"
# The site's width, which is 0 for a point.
_WIDTH = "the width"
# Gauss's rule on this many nodes is good to 1e-6 for a scale down to a thirtieth of the band.
_NODES = 32


@dataclass(frozen=True)
class Distance:
    """How the chance of detection falls with distance from a transect's line, or from a point.

    Parameters
    ----------
    bands
        The edges of the bands that are counted apart, in the map's unit of length.
    scale
        A formula for the distance over which detection falls off.
    key
        The curve: "half-normal", "hazard-rate" or "exponential". Each is 1 at no distance.
    shape
        A formula for the steepness of the hazard rate's shoulder.
    """

    bands: Sequence[float]
    scale: Formula
    key: Key = "half-normal"
    shape: Formula | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", edges := tuple(map(float, self.bands)))
        if len(edges) < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
            raise InputError(
                f"found the bands {list(edges)}; expected rising edges, as in [0, 10, 25, 50]"
            )
        if self.key not in get_args(Key):
            raise InputError(f"unknown key {self.key!r}{did_you_mean(self.key, get_args(Key))}")
        if (self.shape is None) == (self.key == "hazard-rate"):
            verb = "needs" if self.shape is None else "takes no"
            raise InputError(f"the key {self.key!r} {verb} `shape`")


def band_factor(distance: Distance) -> Node:
    """What turns the number in a strip, or the density at a point, into the count in a band."""
    near = symbol(NEAR)
    span = symbol(FAR) - near
    along_line = ZERO
    around_point = ZERO
    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
        reach = near + span * float((node + 1) / 2)
        seen = _chance(distance, reach / parse(distance.scale)) * float(weight / 2)
        along_line = along_line + seen
        around_point = around_point + seen * reach
    width = symbol(_WIDTH)
    is_line = apply("lt", 0, width)
    return 2 * span * where(is_line, along_line / where(is_line, width, 1), np.pi * around_point)


def _chance(distance: Distance, ratio: Node) -> Node:
    if distance.key == "half-normal":
        return apply("exp", -0.5 * ratio * ratio)
    if distance.key == "exponential":
        return apply("exp", -ratio)
    return -apply("expm1", -(ratio ** -parse(distance.shape or 0)))


def with_widths(visits: Visits) -> Visits:
    """The visits with what `band_factor` needs to know of their sites."""
    sites = visits.sites
    if (is_plot := ~(sites.is_trap | sites.is_transect)[visits.site]).any():
        raise InputError(
            f"{visits.where(int(is_plot.argmax()))}: distance sampling needs a transect or a "
            "point, and this is a plot"
        )
    widths = np.where(sites.is_transect, sites.widths, 0.0)[visits.site]
    return replace(visits, covariates={**visits.covariates, _WIDTH: widths})


@dataclass(frozen=True)
class Observation:
    """What one kind of sampler records.

    Parameters
    ----------
    family
        The distribution of an observation.
    mean
        Its mean, or its probability for presence-absence and binomial data. Here `u` is what the
        site reads: the density at a trap, or the number of individuals in a strip or a plot. The
        formula may also use `t`, `x`, `y`, layers, class coefficients and the sites' attributes.
    times, windows
        The planned visits: instants, or (start, end) pairs over which `mean` is integrated.
    detection
        A factor of the mean. For `Occupancy` and `NMixture` it is a chance, and `mean` is that of
        the hidden state.
    effort
        The planned effort. It multiplies a mean, and turns a probability p into 1 − (1 − p)^effort,
        unless `mean` or `detection` uses the name `effort` and so says what it does.
        A site's attribute ``effort`` multiplies it in turn.
    repeats
        The number of visits at each planned time.
    covariates
        What is recorded at each visit, by the name that the formulas use.
    distance
        For distance sampling, the bands of distance and the curve of detection.
    radius
        A trap reads the mean density over a disc of this radius, and not at a point.
    removes
        Whether a trap takes its expected catch out of that disc. With False, a plan does not warn
        that a large catch is left in the population.
    """

    family: Family
    mean: Formula = "u"
    _: KW_ONLY
    times: Sequence[float] = ()
    windows: Sequence[tuple[float, float]] = ()
    detection: Formula = 1
    effort: Formula = 1
    repeats: int = 1
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    distance: Distance | None = None
    radius: float | None = None
    removes: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", tuple(map(float, self.times)))
        object.__setattr__(self, "windows", tuple((float(a), float(b)) for a, b in self.windows))
        for start, end in self.windows:
            if not start < end:
                raise InputError(f"a window must end after it starts; found [{start:g}, {end:g}]")
        for key in ("mean", "detection", "effort"):
            with located(key):
                parse(getattr(self, key))
        if self.repeats < 1:
            raise InputError(f"expected 1 or more repeats; found {self.repeats}")
        is_repeated = isinstance(self.family, RepeatFamily)
        if is_repeated and self.windows:
            raise InputError(f"{self.family.name} visits are at `times`, and take no `windows`")
        if is_repeated and "effort" in parse(self.mean).names:
            raise InputError("the hidden state cannot depend on `effort`; use it in `detection`")
        if self.distance and (
            is_repeated or not self.family.is_count or self.family.limits[1] == 1
        ):
            raise InputError(f"distance sampling needs a family of counts, not {self.family.name}")
        if self.radius is not None and not 0 < self.radius < np.inf:
            raise InputError(f"radius: found {self.radius!r}; expected a positive length")
        if self.removes:
            self._require_catch()
        for name, covariate in self.covariates.items():
            if covariate.planned is not None and len(self.schedule):
                with located(f"covariates.{name}"):
                    covariate.for_visits(len(self.schedule) // self._bands)

    @property
    def is_catch(self) -> bool:
        """Whether its mean may be a number of individuals that are caught."""
        is_chance = self.family.limits[1] == 1 or isinstance(self.family, RepeatFamily)
        return not (is_chance or self.distance)

    def _require_catch(self) -> None:
        if not self.is_catch:
            kind = "distance sampling" if self.distance else f"the family {self.family.name}"
            raise InputError(f"`removes` needs a mean that is a catch, and {kind} has none")
        if self.times:
            raise InputError("`removes` needs the `windows` in which traps are open, not `times`")
        if self.radius is None:
            raise InputError("`removes` needs the `radius` of a trap's disc, in the candidates")

    @property
    def _bands(self) -> int:
        return len(self.distance.bands) - 1 if self.distance else 1

    @property
    def schedule(self) -> Floats:
        """The start and end of each of a site's planned rows, of shape (rows, 2)."""
        spans = np.reshape([*((time, time) for time in self.times), *self.windows], (-1, 2))
        return spans.repeat(self.repeats * self._bands, axis=0)

    def expressions(self) -> tuple[Node, Node]:
        """The quantity that a window integrates, and the visit's mean given that ``the total``.

        In both, the name `effort` is the visit's own effort.
        """
        rate = parse(self.mean) * parse(self.detection)
        if self.distance:
            rate = rate * band_factor(self.distance)
        factors = factor_definitions(self.covariates)
        rate = substitute(rate, factors)
        effort = substitute(parse(self.effort), factors)
        effort = effort if "effort" in effort.names else effort * symbol("effort")
        total = symbol("the total")
        if "effort" in rate.names:
            return substitute(rate, {"effort": effort}), total
        if not isinstance(self.family, Binomial):
            return rate * effort, total
        repeated = -apply("expm1", effort * apply("log1p", -total))
        as_it_is = apply("eq", effort, 1) + apply("le", 1, total)
        return rate, where(apply("eq", effort, 0), 0, where(as_it_is, total, repeated))


def factors_of(observation: Observation) -> tuple[Observation, Observation]:
    """For repeat visits, the hidden state and the chance of detection, each as if it were seen."""
    marginal = cast(RepeatFamily, observation.family).marginal
    state = replace(observation, family=marginal, detection=1, effort=1)
    return state, replace(observation, family=Bernoulli(), mean=1)


def as_numbers(observation: Observation, visits: Visits) -> Visits:
    """The visits with the covariates that the observation's expressions read."""
    factors = {name: each.levels for name, each in observation.covariates.items() if each.levels}
    if factors:
        codes = {name: level_codes(visits, name, list(levels)) for name, levels in factors.items()}
        visits = replace(visits, covariates={**visits.covariates, **codes})
    return with_widths(visits) if observation.distance else visits


def planned_covariates(observation: Observation) -> dict[str, np.ndarray]:
    """The covariates of each of a site's planned rows."""
    bands = observation._bands
    count = len(observation.schedule) // bands
    columns = {
        name: covariate.for_visits(count).repeat(bands)
        for name, covariate in observation.covariates.items()
        if covariate.planned is not None
    }
    if observation.distance:
        edges = observation.distance.bands
        columns |= {NEAR: np.tile(edges[:-1], count), FAR: np.tile(edges[1:], count)}
    return columns


Samplers = Observation | Mapping[str, Observation]


def by_sampler(observations: Samplers, sites: Sites) -> list[tuple[Observation, np.ndarray]]:
    """Each kind of observation, with flags for the sites that make it."""
    if isinstance(observations, Observation):
        return [(observations, np.ones(len(sites), bool))]
    for name in sorted(set(sites.samplers.tolist()) - observations.keys()):
        raise InputError(f"unknown sampler {name!r}{did_you_mean(name, observations)}")
    return [(observation, sites.samplers == name) for name, observation in observations.items()]


def planned_visits(observations: Samplers, sites: Sites) -> Visits:
    """Every site at each of its sampler's times or windows, site by site."""
    site = []
    spans = []
    columns = []
    for observation, flags in by_sampler(observations, sites):
        if not len(schedule := observation.schedule):
            raise InputError("the observation needs `times` or `windows`")
        site.append(np.flatnonzero(flags).repeat(len(schedule)))
        spans.append(np.tile(schedule, (flags.sum(), 1)))
        # The records of particles have a schedule too, but no covariates.
        planned = planned_covariates(observation) if isinstance(observation, Observation) else {}
        tiled = {name: np.tile(column, flags.sum()) for name, column in planned.items()}
        columns.append((len(site[-1]), tiled))
    order = np.argsort(np.concatenate(site), kind="stable")
    start, end = np.concatenate(spans)[order].T
    visited = np.concatenate(site)[order]
    covariates = {name: column[order] for name, column in join_columns(columns).items()}
    return Visits(sites, visited, start, end, sites.effort[visited], covariates=covariates)
