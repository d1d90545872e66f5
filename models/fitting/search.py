"""A search that climbs a surrogate, solves the model at its summit, and begins again there.

It stops by the test of the plain search, on the gradient and information of an exact solution, and
hands over to the plain search wherever the surrogate is of no help.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...solvers.grid import Flags, Floats
from ...solvers.optimiser import Local, Minimum, minimise
from ...solvers.rank import Spectrum, covariance_from
from ...solvers.runtime.errors import SolverError
from ...solvers.runtime.work import limited_work
from ..observation.repeat_visits import repeated_rows
from .likelihood import Evaluation, Likelihood
from .surface import CLOSE, Surface, Surrogate

# With more second derivatives than this, the surrogate costs as much as a small model's solve.
_MOST_BENDS = 200_000
# Nearly every search that ends takes under half as many solves, and as many again are plain ones.
_MOST_SOLVES = 25
_MOST_INNER_STEPS = 30
# A step may change a parameter by this many times its size. Each such step that pays squares the
# factor, so that a parameter which the data do not bound gets to where it has no effect in a few.
_GROWTH = 3.0
_MOST_GROWTH = 1e4
# A step is abandoned once it takes the solver this many times the work of the last.
_WORK_GROWTH = 8
# A last step that gains under this many tolerances is taken on the surrogate's word. It would have
# to be a fifth out for what is left to exceed the tolerance.
_LAST_STEP = 25
# A point that is this much below a summit is a fifth of a standard error from it.
_NEAR = 0.02
# A summit within this much is within a thirty-thousandth of a standard error.
_FINEST = 5e-10
# A step that loses less than this has missed a curved valley, and the next may well regain it.
_SETBACK = 30.0
# A step is poor, or good, if it gains less, or more, than these shares of what was foretold.
_POOR = 0.1
_GOOD = 0.5
# The parameters with this share of the largest surprise take the blame for a poor step.
_BLAME = 0.3
# A point that nothing gains on for this many solves is a summit, even if the information is blind.
_STILL_SOLVES = 3
# An estimate is running away once its variance has grown this many times, and the likelihood gains
# next to nothing along a slope by which the information foretells this many times as much.
_FADED = 1e3
_FORETOLD = 5
# It is followed for as long as a solve takes under this many times the usual work.
_STIFFER = 2


class _Step(NamedTuple):
    """The surrogate's summit, its `gain`, and the coordinates that only the step's length holds."""

    point: Floats
    gain: float
    is_fenced: Flags
    is_summit: bool


def can_be_guided(surface: Surface) -> bool:
    """Whether a surrogate would save time on this `surface`, and can stand for its likelihood."""
    return (
        surface.is_costly
        and type(surface.likelihood) is Likelihood
        and not len(repeated_rows(surface.families))
        and 0 < len(surface.likelihood.visits) * len(surface.names) ** 2 <= _MOST_BENDS
    )


def guide_at(surface: Surface, point: Floats) -> Surrogate | None:
    """The surrogate about a `point`, if one can be had and would save time."""
    if can_be_guided(surface):
        with np.errstate(all="ignore"), suppress(SolverError, np.linalg.LinAlgError):
            return Surrogate.flat(surface, point).measured()
    return None


class Search:
    """Searches of one `surface`, each of which learns from those before it.

    Parameters
    ----------
    surface
        What is searched.
    guide
        The surrogate to begin with. Without one, the search is the surface's own plain one.
    """

    def __init__(self, surface: Surface, guide: Surrogate | None = None) -> None:
        self.surface = surface
        self.guide = guide if guide is None or guide.surface is surface else guide.on(surface)

    def descend(
        self, start: Floats, tolerance: float, *, hold: int | None = None, most: int = 200
    ) -> tuple[Minimum, Evaluation]:
        """As `Surface.descend`. A guided search starts from the centre of its guide."""
        if self.guide is not None:
            climb = _Climb(self.guide, *self.surface.limits(start, hold), max(tolerance, _FINEST))
            outcome = None
            with np.errstate(all="ignore"), suppress(SolverError, np.linalg.LinAlgError):
                outcome = climb.run()
            self.guide = climb.best or self.guide
            if outcome is not None:
                return outcome
            if climb.best is not None:
                start = climb.best.centre
            if climb.solves == _MOST_SOLVES and tolerance >= CLOSE:  # one of many rough searches
                most = min(most, _MOST_SOLVES)
        return self.surface.descend(start, tolerance, hold=hold, most=most)


class Sketch(Search):
    """A search of the guide alone, which tells an exact search where to look."""

    def descend(
        self, start: Floats, tolerance: float, *, hold: int | None = None, most: int = 200
    ) -> tuple[Minimum, Evaluation]:
        """As `Surface.descend`, but with no solve."""
        assert self.guide is not None, "there is a guide to search"
        climb = _Climb(self.guide, *self.surface.limits(start, hold), tolerance)
        with np.errstate(all="ignore"):
            point = climb.proposal(start).point
            return climb.judged(point, self.guide.at(point))


class _Climb:
    """The state of one guided search, between `lower` and `upper`."""

    def __init__(self, guide: Surrogate, lower: Floats, upper: Floats, tolerance: float) -> None:
        self.surface = guide.surface
        self.lower = lower
        self.upper = upper
        self.tolerance = tolerance
        self.current = guide
        is_allowed = ((guide.centre >= lower) & (guide.centre <= upper)).all()
        self.best = guide if is_allowed else None
        self.reach = np.full(len(lower), np.inf)
        self.growth = np.full(len(lower), _GROWTH)
        self.work = self.surface.usual_work
        self.solves = 0
        self.at_start = guide.exact
        # Only one of many rough searches may give up on a valley, and none that holds a parameter.
        self.may_give_up = tolerance >= CLOSE and not (lower == upper).any()

    def run(self) -> tuple[Minimum, Evaluation] | None:
        """The summit; None if it was not reached."""
        still = 0
        while self.solves < _MOST_SOLVES:
            current = self.current
            step = self.proposal(current.centre)
            # The guide that a search begins with may be of a rougher model than its own.
            if self.solves and current is self.best and step.is_summit:
                here, exact = self.judged(current.centre, current.exact)
                if here.converged:
                    return here, exact
                is_near = max(here.promise, step.gain) < min(_LAST_STEP * self.tolerance, _NEAR)
                if is_near and (self._on_bound(step.point) == self._on_bound(here.point)).all():
                    last = self.judged(step.point, current.at(step.point))
                    if last[0].converged:
                        return last
                still = still + 1 if step.gain < CLOSE / _LAST_STEP else 0
                if still >= _STILL_SOLVES:
                    return replace(here, converged=here.promise <= self.surface.noise), exact
            is_crawling = self.solves > _STILL_SOLVES and step.gain < _NEAR
            if self.may_give_up and current is self.best and is_crawling:
                here, exact = self.judged(current.centre, current.exact)
                if self._is_endless(step, here):
                    return replace(here, converged=False), exact
            if not self._take(step):
                return None
        return None

    def judged(self, point: Floats, there: Evaluation) -> tuple[Minimum, Evaluation]:
        """What the plain search would make of a `point`, if it were to stop `there`."""
        local = Local(-there.log_likelihood, -there.scores.sum(axis=0), there.information)
        limits = self.lower, self.upper
        end = minimise(lambda _: local, point, *limits, tolerance=self.tolerance, max_evaluations=1)
        return end, there

    def proposal(self, start: Floats) -> _Step:
        """The summit of the current surrogate, within the length that a step may have."""
        current = self.current
        warp = current.warp
        radius = np.minimum(self.reach, self.growth * current.sizes)
        low = (current.centre - radius).clip(self.lower, self.upper)
        high = (current.centre + radius).clip(self.lower, self.upper)
        least = warp.coordinates(low)
        most = warp.coordinates(high)
        top = minimise(
            current.local,
            warp.coordinates(start),
            least,
            most,
            tolerance=min(self.tolerance / 10, CLOSE * 10),
            max_evaluations=_MOST_INNER_STEPS,
        )
        point = warp.point(top.point).clip(low, high)
        point = np.where(top.point <= least, low, np.where(top.point >= most, high, point))
        is_fenced = ((point <= low) | (point >= high)) & ~self._on_bound(point)
        gain = -top.local.value - current.exact.log_likelihood
        return _Step(point, gain, is_fenced, not is_fenced.any() and top.promise < CLOSE * 10)

    def _is_endless(self, step: _Step, here: Minimum) -> bool:
        """Whether the search has run along a valley to where the data cannot tell places apart.

        Far out a model is stiff, and each solve is dear.
        """
        exact = self.current.exact
        if self.tolerance == CLOSE and _blind_directions(exact) > _blind_directions(self.at_start):
            return True
        is_stiffer = self.work > _STIFFER * self.surface.usual_work
        is_flat = here.promise > _FORETOLD * step.gain
        if not (is_stiffer and is_flat):
            return False
        now, first = (covariance_from(at.information).diagonal() for at in (exact, self.at_start))
        is_outwards = (abs(step.point) > abs(here.point)) & ~self._on_bound(step.point)
        return bool((is_outwards & (now > _FADED * first)).any())

    def _on_bound(self, point: Floats) -> Flags:
        return (point <= self.lower) | (point >= self.upper)

    def _take(self, step: _Step) -> bool:
        """Solve the model at the end of a `step`. False if the search cannot go on."""
        self.solves += 1
        current = self.current
        best = self.best
        length = abs(step.point - current.centre)
        most_work = min(self.surface.most_work, _WORK_GROWTH * self.work or np.inf)
        try:
            with limited_work(most_work) as work:
                exact = self.surface.likelihood.at(self.surface.values(step.point))
            if not np.isfinite(exact.information.sum() + exact.log_likelihood):
                raise SolverError("the likelihood is not finite")
        except SolverError:
            self.reach = np.where(length > 0, length / 4, self.reach)
            self.growth[:] = _GROWTH
            return best is not None
        self.work = max(work.done, self.work)
        moved, surprise = current.moved(step.point, exact)
        if best is None:
            self.best = self.current = moved
            return True
        slack = _POOR * self.surface.noise
        gained = exact.log_likelihood - current.exact.log_likelihood
        lead = exact.log_likelihood - best.exact.log_likelihood
        if gained < _POOR * step.gain - slack:
            is_blamed = (surprise >= _BLAME * surprise.max()) & (length > 0)
            self.reach = np.where(is_blamed, length / 2, self.reach)
            self.growth[:] = _GROWTH
        elif gained > _GOOD * step.gain - slack and lead > -slack:
            self.reach *= 2 if step.is_fenced.any() else 1
            self.growth = np.where(step.is_fenced, self.growth**2, self.growth).clip(
                0, _MOST_GROWTH
            )
        if lead >= -slack:
            self.best = self.current = moved
        elif current is best and lead > -_SETBACK:
            self.current = moved
        else:
            self.best = self.current = moved.moved(best.centre, best.exact)[0]
        return True


def _blind_directions(there: Evaluation) -> int:
    """How many combinations of the parameters do nothing, though each of them does something."""
    spectrum = Spectrum.of(there.information)
    return int((~spectrum.kept).sum() - (spectrum.scale == 0).sum())
