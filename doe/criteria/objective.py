"""What the search needs to know of a criterion: the score of a set of sites, and of a move."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.grid import Floats, Indices

# In a move, this stands for no site: the move only adds, only removes, or changes nothing.
NO_SITE = -1
# A smaller gain in score is round-off.
GAIN = 1e-10


class Screen(NamedTuple):
    """No move scores above ``level + log1p(slopes[added] − slopes[removed])``."""

    level: float
    slopes: Floats


class Objective(ABC):
    """A criterion of your own, which need not be a function of summed information.

    Set `candidates` and write `score` and `scores`; the rest is optional. The object then serves as
    the `criterion` of `optimize`, `evaluate`, `efficiency`, `pareto_front`, `replacements`,
    `precision_curve` and `fewest_sites`, under any `Constraints`.

    A *design* is an array of candidates' positions in any order, in which a replicate is repeated.
    It may be empty. Its *score* is the logarithm of a merit, so that exp(a − b) is the efficiency
    of one design against another. The search uses one thread, and asks about the same design or a
    near one many times running, so it pays to keep the last design's factorisation.

    Attributes
    ----------
    candidates
        How many candidates there are.
    name
        The criterion's name in results.
    monotone
        Whether a further site can never lower the score. If it can, the search also tries dropping
        sites where the size is open.
    move_work
        Roughly the microseconds that `scores` takes for each move. The search sizes its batches
        and its effort by this, never by the clock, so that its result is the same on every run.
    clusters
        Roughly how many separate places a good design needs, as a hint for designs on short tours.
    screens_well
        Whether `screen` rules out nearly all swaps, so that the rest alone need scoring.

    Examples
    --------
    >>> from fieldplan.doe import optimize
    >>> class Coverage(Objective):
    ...     candidates = 9
    ...     def score(self, design):
    ...         gaps = np.abs(np.arange(9) - design[:, None]).min(axis=0, initial=9)
    ...         return -np.log(gaps.mean())
    >>> optimize(None, 3, Coverage()).indices.tolist()
    [1, 4, 7]
    """

    candidates: int
    ids: Sequence[str] | None = None  # of the candidates, for messages
    name: str = "custom"
    monotone: bool = False
    move_work: float = 20.0
    clusters: int = 3
    screens_well: bool = False

    @abstractmethod
    def score(self, design: Indices) -> float:
        """Return the score of a `design`: finite, and very low if the design is of no use."""

    def scores(self, design: Indices, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        """The score after each of many moves. Override this with an update formula, for speed.

        Parameters
        ----------
        design
            Where each move starts from.
        removed, added
            Arrays of one length. Move m drops one copy of the candidate ``removed[m]``, then adds
            the candidate ``added[m]``; -1 stands for no site. Equal `removed` mostly come in runs.
        copies
            How many replicates of the added candidate join. If more than 1, nothing is removed.
        """
        moves = zip(removed.tolist(), added.tolist(), strict=True)
        return np.array([self.score(after_move(design, *move, copies)) for move in moves], float)

    def exact(self, design: Indices) -> float:
        """Return the score to report for a `design`: as `score`, but -inf if it is of no use."""
        return self.score(design)

    def value(self, score: float) -> float:
        """Return the criterion's value as users know it, for a `score`; by default the merit."""
        return float(np.exp(score))

    def bound(self, design: Indices, best_sum: Callable[[Floats], float]) -> float | None:
        """A score that no allowed design exceeds.

        Parameters
        ----------
        design
            The best design found.
        best_sum
            Given a number for each candidate, this bounds their sum over any allowed design. A
            monotone submodular merit is at most that of `design` plus the best sum of the gains.

        Returns
        -------
        The bound, or None if there is none.
        """
        return None

    def screen(self, design: Indices) -> Screen | None:
        """Return a quick ceiling on the score of every move from a `design`, or None."""
        return None

    def take(self, candidates: Indices) -> "Objective":
        """Return the objective on these sorted `candidates`, renumbered from 0.

        The search works on a few hundred or thousand at a time. Override this if the state that
        `scores` keeps grows with their number.
        """
        return _Subset(self, candidates)

    @property
    def upkeep(self) -> float:
        """Roughly the microseconds spent so far on moving a kept state from design to design."""
        return 0.0


class _Subset(Objective):
    """An objective on some of its candidates."""

    def __init__(self, whole: Objective, kept: Indices) -> None:
        self.whole = whole
        self.origins = np.append(kept, NO_SITE)
        self.candidates = len(kept)
        self.monotone = whole.monotone
        self.move_work = whole.move_work
        self.screens_well = whole.screens_well
        self._upkeep_before = whole.upkeep

    def score(self, design: Indices) -> float:
        return self.whole.score(self.origins[design])

    def scores(self, design: Indices, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        origins = self.origins
        return self.whole.scores(origins[design], origins[removed], origins[added], copies)

    def screen(self, design: Indices) -> Screen | None:
        screen = self.whole.screen(self.origins[design])
        return screen and Screen(screen.level, screen.slopes[self.origins[:-1]])

    @property
    def upkeep(self) -> float:
        return self.whole.upkeep - self._upkeep_before


def after_move(design: Indices, removed: int, added: int, copies: int = 1) -> Indices:
    """The design, sorted, without one copy of `removed` and with so many `copies` of `added`."""
    kept = np.delete(design, np.flatnonzero(design == removed)[:1])
    return np.sort(kept if added == NO_SITE else np.append(kept, [added] * copies))


def scores_with(objective: Objective, design: Indices, added: ArrayLike, copies: int = 1) -> Floats:
    """The score once so many `copies` of each candidate in `added` have joined a design."""
    added = np.asarray(added, np.intp)
    return objective.scores(design, np.full(len(added), NO_SITE), added, copies)
