"""The search for the summit of a marginal likelihood, and its Hessian from exact gradients.

It serves the trend model and every model with random effects or a field.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..grid import Flags, Floats
from ..optimiser import Local, Minimum, minimise
from ..rank import Spectrum, covariance_from
from ..runtime.errors import SolverError

# The search is over variances, so that it can reach zero and leave it; over 1/size, for the same
# reason; and over the logarithms of scales. These are the powers, with 0 for the logarithm.
VARIANCE = 2
LOGARITHM = 0
RECIPROCAL = -1
_SCORING_STEPS = 30
_NEWTON_STEPS = 40
_LEAST_CURVATURE = 1e-6  # of the average information's
_FLAT = 1.6e-11  # a scaled eigenvalue that is negative by less is rounding error


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each parameter raised to its own power, where the power 0 is the logarithm."""

    powers: Floats

    def of(self, parameters: Floats) -> Floats:
        """The coordinates of some `parameters`. They rise with them."""
        with np.errstate(all="ignore"):
            powered = np.sign(self.powers) * parameters**self.powers
            return np.where(self.powers == LOGARITHM, np.log(parameters), powered)

    def parameters(self, point: NDArray) -> NDArray:
        """The parameters at a `point`, which may be complex."""
        cases = [self.powers == each for each in (VARIANCE, LOGARITHM, RECIPROCAL)]
        with np.errstate(all="ignore"):
            return np.select(cases, [np.sqrt(point), np.exp(point), abs(1 / point)], point)

    def slopes(self, parameters: Floats) -> Floats:
        """The derivative of each of the `parameters` by its coordinate."""
        return parameters ** (1 - self.powers) / abs(self.powers).clip(1)


@dataclass(frozen=True, eq=False)
class Position(ABC):
    """The negative log marginal likelihood at a `point`: its `value` and its `gradient`."""

    point: Floats
    value: float
    gradient: Floats

    @cached_property
    def curvature(self) -> Floats:
        """The average information, which stands in for the Hessian."""
        return self._information()

    @abstractmethod
    def _information(self) -> Floats: ...


SomePosition = TypeVar("SomePosition", bound=Position)


class Hessian(NamedTuple):
    """The observed information, `sound` at a summit, and the `slopes` of what was watched."""

    matrix: Floats
    sound: bool
    slopes: Floats


class Search(ABC, Generic[SomePosition]):
    """The search of one likelihood. It keeps its `last` position, so an instance serves one thread.

    `noise` is the error of the likelihood's values, and `probe` the step of the Hessian's
    differences in standard errors. The gradients of so many steps, the `secants`, correct the
    average information. A `ridge` keeps the steps sane in coordinates that can lose all curvature.
    """

    coordinates: Any
    noise: float
    probe: float
    secants: int = 0
    ridge: Floats | float = 0.0
    last: SomePosition | None = None

    @property
    @abstractmethod
    def box(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each coordinate."""

    @abstractmethod
    def evaluate(self, point: Floats, near: SomePosition | None = None) -> SomePosition:
        """The likelihood at a `point`, which may be very close to one that is `near`."""

    def at(self, point: Floats) -> SomePosition:
        """The same, as the next step of the search."""
        if self.last is None or not np.array_equal(self.last.point, point):
            self.last = self.evaluate(point)
        return self.last

    def summit(self, start: Floats, tolerance: float, newton: bool = True) -> Minimum:
        """Scoring by the average information, and then if need be `newton`'s steps."""

        def scoring(point: Floats) -> Local:
            here = self.at(point)
            return Local(here.value, here.gradient, here.curvature + self.ridge)

        def exact(point: Floats) -> Local:
            here = scoring(point)
            # Directions that curve the wrong way keep the size of their curvature.
            scale = Spectrum.of(np.asarray(here.curvature)).scale
            told = np.ix_(scale > 0, scale > 0)
            scales = np.outer(scale, scale)[told]
            hessian = self.hessian(self.at(point), guide=self.ridge).matrix
            sizes, axes = np.linalg.eigh(hessian[told] * scales)
            whole = np.zeros((len(point),) * 2) + self.ridge / 10
            whole[told] += (axes * abs(sizes).clip(_LEAST_CURVATURE)) @ axes.T / scales
            return here._replace(curvature=whole)

        descend = partial(minimise, tolerance=tolerance, noise=self.noise)
        best = descend(
            scoring, start, *self.box, max_evaluations=_SCORING_STEPS, secants=self.secants
        )
        # With weak data, the average information is far from the Hessian.
        if best.converged or not newton:
            return best
        return descend(exact, best.point, *self.box, max_evaluations=_NEWTON_STEPS)

    def settled(self, here: SomePosition) -> Flags:
        """The coordinates whose average information is as good as their observed information."""
        return np.zeros(len(here.point), bool)

    def hessian(
        self,
        here: SomePosition,
        also: Flags | bool = False,
        guide: Floats | float = 0.0,
        watched: Callable[[SomePosition], Floats] = lambda _: np.zeros(0),
    ) -> Hessian:
        """Differences of the gradient among the coordinates that are off a bound, and `also` these.

        They run along the axes of the average information, which keeps their digits where estimates
        are closely correlated. A `guide` is added to that, to shorten the steps where it is flat.
        """
        rough = here.curvature
        metric = rough + guide
        lower, upper = self.box
        reach = self.probe * np.sqrt((Spectrum.of(metric).root ** 2).sum(axis=1))
        inside = (here.point - reach > lower) & (here.point + reach < upper)
        edge = ~inside & also
        inner = metric * np.outer(inside, inside)
        root = Spectrum.of(inner).root
        axes = root[:, root.any(axis=0)]
        spared = 0
        if len(settled := np.flatnonzero(self.settled(here))):
            told = Spectrum.of(inner[np.ix_(settled, settled)])
            axes = axes @ np.linalg.svd((inner @ axes)[settled].T @ told.root)[0][:, ::-1]
            spared = told.kept.sum()
        # At a bound a coordinate is probed by itself, and inwards.
        inwards = np.diag(np.where(upper - here.point < here.point - lower, -1, 1))[:, edge]
        scales = metric.diagonal()[edge] ** 0.5
        back = np.hstack([inwards * scales, inner @ axes])
        axes = np.hstack([inwards / scales, axes])
        probed = axes.shape[1] - spared

        def reading(position: SomePosition) -> Floats:
            return np.r_[position.gradient @ axes, watched(position)] / self.probe

        centre = reading(here)
        moved = np.full((probed, len(centre)), np.nan)
        for row, step in enumerate(self.probe * axes.T[:probed]):
            for way in (1,) if row < edge.sum() else (1, -1):  # the model may have its own limits
                with suppress(SolverError):
                    moved[row] = way * (
                        reading(self.evaluate(here.point + way * step, here)) - centre
                    )
                    break
        bends = np.eye(axes.shape[1])
        bends[:probed], others = np.hsplit(moved, [len(bends)])
        slopes = np.nan_to_num(back[:, :probed] @ others).T
        if not np.isfinite(bends).all():
            return Hessian(rough, False, slopes)
        bends[probed:, :probed] = bends[:probed, probed:].T
        bends = (bends + bends.T) / 2
        # A spread at its bound tells nothing of the others; a parameter of the mean still does.
        free = inside | edge
        of_mean = self.coordinates.powers == 1
        kept = np.outer(of_mean, of_mean) | np.eye(len(free), dtype=bool)
        matrix = back @ bends @ back.T + rough * (kept & ~np.outer(free, free))
        # Dropping those terms must not make estimable what is not.
        lost = np.isnan(covariance_from(rough).diagonal())
        matrix = matrix if free.all() else np.where(np.outer(lost, lost), rough, matrix)
        sound = (np.linalg.eigvalsh(bends) > 0).all()
        sound = sound and Spectrum.of(matrix).values.min(initial=0) > -_FLAT
        return Hessian(matrix, bool(sound), slopes)
