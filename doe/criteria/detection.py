"""Criteria of detection: the chance of a catch, and the loss that is suffered until it comes.

A design's hazard in a scenario is the sum of its sites' hazards, and the scenario goes unseen with
the chance exp(−hazard). Both criteria are functions of the weight that goes unseen, which falls by
less and less as sites are added (it is supermodular).
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.sparse import csc_array, csr_array

from ...models.arrivals.introduction import sampled_rows
from ...solvers.grid import Floats, Indices, totals
from . import detection_kernels
from .objective import NO_SITE, Objective

_TINY = 1e-300
# Microseconds for one entry of the hazards, read by scenario and by candidate.
_SCATTER_WORK = 1e-3
_GATHER_WORK = 8e-3
# The bound is tightened in at most so many rounds, and so many passes over an entry in all.
_ROUNDS = 150
_BOUND_WORK = 5e8
# No site's share of a relaxed design, and no scenario's point of contact, may stick at 0.
_LEAST_SHARE = 1e-6
_LEAST_DAMPING = 1e-3


class DetectionObjective(Objective):
    """The logarithm of the chance of a catch or, given a `certain_loss`, minus that of the loss.

    Parameters
    ----------
    hazards
        Of each candidate (rows) in each scenario.
    weights
        Each scenario's chance, or what it costs if it goes unseen.
    draw
        The draw of the parameters that each scenario belongs to; the draws are equally likely.
    foci
        The number of independent arrivals, of which one must be caught.
    certain_loss
        For each draw, the loss that no design can avoid.
    name
        The criterion's name in results.
    """

    monotone = True
    is_damped = False
    has_bound = True

    def __init__(
        self,
        hazards: csr_array,
        weights: Floats,
        draw: Indices,
        *,
        foci: int = 1,
        certain_loss: float | None = None,
        name: str = "detection",
    ) -> None:
        draws = int(draw.max()) + 1
        # With one focus the criterion is linear in the draws, which can then be summed at once.
        self.weights = weights if foci > 1 else weights / draws
        self.group = draw if foci > 1 else np.zeros_like(draw)
        self.foci = foci
        self.certain_loss = certain_loss
        self.name = name
        self.candidates = len(hazards.indptr) - 1
        self._rows = _arrays_of(hazards)
        columns = hazards.tocsc()
        np.negative(np.expm1(np.negative(columns.data, columns.data), columns.data), columns.data)
        self._columns = _arrays_of(columns)
        self._support = hazards.nnz / self.candidates
        self._overlap = float(np.square(np.diff(columns.indptr), dtype=float).sum())
        self._overlap /= self.candidates
        self.move_work = 0.05 + _SCATTER_WORK * self._overlap / self.candidates
        self._whole = totals(self.group, self.weights)
        # The last design: its sites' counts, each scenario's hazard, and the weight left unseen.
        self._counts = np.zeros(self.candidates, np.intp)
        self._hazard = np.zeros(len(weights))
        self._unseen = self.weights.copy()
        self._missed = self._whole.copy()
        # What each candidate would see of the weights `_priced`, which follow `_unseen` on demand.
        self._priced = np.zeros(len(weights))
        self._gains = np.zeros((self.candidates, len(self._whole)))
        self._work = 0.0

    def damped(self, design: Indices, share: float) -> "DetectionObjective":
        """The objective on smaller hazards, where a `design` sees this `share` of what all do."""
        hazards = []
        for sites in design, np.arange(self.candidates):
            self._move_to(sites)
            hazards.append(self._hazard.clip(0))
        factors = np.geomspace(_LEAST_DAMPING, 1, 30)
        seen = [[self.weights @ -np.expm1(-factor * own) for factor in factors] for own in hazards]
        factor = np.interp(share, np.maximum.accumulate(np.divide(seen[0], seen[1])), factors)
        smaller = self._matrix() * np.float32(factor)
        damped = DetectionObjective(smaller, self.weights, self.group, foci=self.foci)
        damped.is_damped = True
        damped.has_bound = False
        return damped

    def thinned(self, count: int) -> "DetectionObjective":
        """The objective on an even sample of so many of its scenarios, if it has more."""
        if len(self.weights) <= count or self.foci > 1:
            return self
        columns, shares = sampled_rows(self.weights, count, np.random.default_rng(0), even=True)
        thinned = DetectionObjective(
            self._matrix()[:, columns],
            shares * self._whole[0],
            self.group[columns],
            certain_loss=self.certain_loss,
            name=self.name,
        )
        thinned.has_bound = False
        return thinned

    def _matrix(self) -> csr_array:
        return csr_array(self._rows[::-1], (self.candidates, len(self.weights)))

    @property
    def upkeep(self) -> float:
        return self._work

    def _move_to(self, design: Indices) -> None:
        counts = np.bincount(np.asarray(design, np.intp), minlength=self.candidates)
        changed = np.flatnonzero(counts != self._counts)
        copies = (counts - self._counts)[changed]
        state = self._hazard, self._unseen, self._missed
        detection_kernels.add_sites(*self._rows, changed, copies, self.weights, self.group, *state)
        self._counts = counts
        self._work += _GATHER_WORK * self._support * len(changed)

    def _score_of(self, missed: Floats) -> Floats:
        """The score for the weight that is missed in each group, along the last axis."""
        missed = missed.clip(0)
        if self.certain_loss is not None:
            return -np.log(self.certain_loss + missed[..., 0] + _TINY)
        shares = (missed / self._whole).clip(max=1)
        return np.log(1 - (shares**self.foci).mean(axis=-1) + _TINY)

    def score(self, design: Indices) -> float:
        self._move_to(design)
        self._missed[:] = totals(self.group, self._unseen)
        return float(self._score_of(self._missed))

    def value(self, score: float) -> float:
        return float(np.exp(score if self.certain_loss is None else -score))

    def scores(self, design: Indices, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        self._move_to(design)
        missed = np.empty((len(added), len(self._whole)))
        order = np.argsort(removed, kind="stable")
        for moves in np.split(order, np.flatnonzero(np.diff(removed[order])) + 1):
            if len(moves):
                missed[moves] = self._missed_after(int(removed[moves[0]]), added[moves], copies)
        return self._score_of(missed)

    def _missed_after(self, removed: int, added: Indices, copies: int) -> Floats:
        first, scenarios, hazards = self._rows
        own = slice(0) if removed == NO_SITE else slice(first[removed], first[removed + 1])
        reached = scenarios[own]
        before = self._unseen[reached]
        after = self.weights[reached] * np.exp(hazards[own] - self._hazard[reached])
        missed = self._missed + totals(self.group[reached], after - before, len(self._whole))
        if copies > 1 or _GATHER_WORK * self._support * len(added) < _SCATTER_WORK * self._overlap:
            self._unseen[reached] = after
            gains = detection_kernels.gains_of(
                *self._rows, added, copies, self._unseen, self.group, missed
            )
            self._unseen[reached] = before
            self._work += _GATHER_WORK * self._support * len(added)
            return missed - gains
        gains = self._current_gains().copy()
        detection_kernels.add_changes(*self._columns, reached, after - before, self.group, gains)
        return missed - gains[added] * (added != NO_SITE)[:, None]

    def _current_gains(self) -> Floats:
        entries = detection_kernels.reprice(
            *self._columns, self._unseen, self._priced, self.group, self._gains
        )
        self._work += _SCATTER_WORK * (entries + len(self._priced))
        return self._gains

    def gains(self, design: Indices) -> Floats:
        """What each candidate would add to a `design`: to its chance, or to the loss it saves."""
        everyone = np.arange(self.candidates)
        scores = self.scores(design, np.full(self.candidates, NO_SITE), everyone)
        sign = 1 if self.certain_loss is None else -1
        return (sign * (np.exp(sign * scores) - np.exp(sign * self.score(design)))).clip(0)

    def bound(self, design: Indices, best_sum: Callable[[Floats], float]) -> float | None:
        """The tighter of two bounds: by diminishing returns from the `design`, and by tangents."""
        if not self.has_bound:
            return None
        value = self.value(self.score(design))
        most = best_sum(self.gains(design))
        if self.certain_loss is None:
            bound = np.log(min(1.0, value + most) + _TINY)
        else:
            bound = -np.log(max(self.certain_loss, value - most) + _TINY)
        if len(self._whole) > 1:
            return float(bound)
        missed = self._whole - self._most_seen(design, best_sum)
        return float(min(bound, self._score_of(missed)))

    def _most_seen(self, design: Indices, best_sum: Callable[[Floats], float]) -> float:
        """A weight that no allowed design sees more of.

        Replace 1 − exp(−z) below some point by its tangent there. The result g is concave and lies
        above it, so it is at most g(0) plus the sum of g(zᵢ) − g(0) over the sites. That holds for
        any points of contact; good ones are those of the best design with fractions of sites.
        """
        self._move_to(design)
        level, slopes = detection_kernels.tangent(*self._rows, self._hazard.clip(0), self.weights)
        most = level + best_sum(slopes)
        size = len(design)
        cap = max(1, self._counts.max())
        shares = (self._counts + size / self.candidates) / 2
        contact = np.full(len(self.weights), np.inf)
        best = np.inf, level, slopes
        for _ in range(int(min(_ROUNDS, 3 + _BOUND_WORK / (1 + len(self._rows[1]))))):
            contact = detection_kernels.contact(*self._rows, shares, contact.clip(_LEAST_SHARE))
            level, slopes = detection_kernels.tangent(*self._rows, contact, self.weights)
            if not slopes.any():
                break
            rough = level + np.sort(slopes.repeat(min(cap, size)))[-size:].sum()
            best = min(best, (rough, level, slopes), key=lambda each: each[0])
            shares = _rescaled(
                (shares * (slopes / slopes.max()) ** 2).clip(_LEAST_SHARE), size, cap
            )
        return min(most, best[1] + best_sum(best[2]))


def _arrays_of(matrix: csr_array | csc_array) -> tuple[Indices, Indices, Floats]:
    return cast(tuple[Indices, Indices, Floats], (matrix.indptr, matrix.indices, matrix.data))


def _rescaled(shares: Floats, size: int, cap: int) -> Floats:
    """A multiple of the `shares`, cut at `cap`, whose sum is about `size`."""
    falling = -np.sort(-shares)
    capped = np.arange(len(shares))
    scales = (size - cap * capped) / np.cumsum(falling[::-1])[::-1]
    fits = scales * falling <= cap
    return (
        (shares * scales[fits.argmax()]).clip(0, cap) if fits.any() else np.full(len(shares), cap)
    )
