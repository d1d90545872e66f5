"""The survey of every candidate, whose fit is what a robust design tries to reproduce.

The robust criterion: the expected squared gap between a design's fit and the census's.

An error δ of the model moves the fit to the design S by M⁻¹ Σ bᵢδᵢ, to first order, where M is the
design's information and bᵢ a site's pull. It moves the fit to all candidates by some t. With
Q = E[(Σ bᵢδᵢ + noise)²] and C = E[(Σ bᵢδᵢ) tᵀ], the expected gap in the metric W is

    tr(W M⁻¹ Q M⁻¹) − 2 tr(W M⁻¹ C) + E[tᵀ W t].

Earlier surveys are taken to have estimated what the census would, with their own noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import Spectrum
from ...solvers.runtime.compilation import compiled
from .criterion import Goal, pool
from .misfit import MODES, Balance, Misfit, MisfitSize
from .objective import NO_SITE, Objective

# In a direction where the candidates hold less than this share of all that is known, earlier
# surveys alone decide the estimate.
_UNSEEN = 1e-8


@dataclass(frozen=True, eq=False)
class Census:
    """What the candidates tell, in coordinates where all of them and the prior tell the identity.

    Attributes
    ----------
    information
        Each candidate's own, as lower triangles, of shape (candidates, draws, entries).
    pulls
        Its score for a unit of error, of shape (candidates, modes, draws, parameters).
    members
        Whether it is part of the region. A site that only a user's design has is not.
    known, unseen
        The prior's information, and the identity on what nothing can estimate, for each draw.
    covariance
        The generalised inverse of the information of all members, for each draw.
    metric
        W for each draw, such that the loss from an error e in the estimates is eᵀ W e.
    """

    information: Floats
    pulls: Floats
    members: Flags
    known: Floats
    unseen: Floats
    covariance: Floats
    metric: Floats

    @classmethod
    def of(cls, goal: Goal, draws: Indices, pulls: Floats, members: Flags) -> "Census":
        """Return the census for a criterion's `goal` at some of its `draws`.

        `pulls` is for those draws, of shape (candidates, modes, draws, parameters), and is
        overwritten. `members` is as in the attributes.
        """
        alone = goal.information.alone
        count, _, _, size = pulls.shape
        totals = np.array([np.tensordot(members, alone.matrices[draw], 1) for draw in draws])
        spectrum = Spectrum.of(totals + alone.prior[draws])
        roots = spectrum.root
        rows, columns = np.tril_indices(size)
        information = np.empty((count, len(draws), len(rows)))
        for place, (draw, root) in enumerate(zip(draws, roots, strict=True)):
            whitened = root.T @ alone.matrices[draw] @ root
            information[:, place] = whitened[:, rows, columns]
            pulls[:, :, place] = pulls[:, :, place] @ root
        shares, axes = np.linalg.eigh(roots.mT @ totals @ roots)
        inverses = np.where(shares > _UNSEEN, 1 / shares.clip(_UNSEEN), 0)
        targets = roots.mT @ goal.targets[draws]
        if goal.summary == "determinant":  # which takes no notice of the targets' units
            targets = np.linalg.qr(targets).Q / np.sqrt(targets.shape[2])
        return cls(
            information,
            pulls,
            members,
            roots.mT @ alone.prior[draws] @ roots,
            ~spectrum.kept[:, None] * np.eye(size),
            (axes * inverses[:, None]) @ axes.mT,
            targets @ targets.mT,
        )

    def at_draw(self, draw: int) -> "Census":
        """The census of one draw alone."""
        small = ("known", "unseen", "covariance", "metric")
        return replace(
            self,
            information=self.information[:, [draw]],
            pulls=self.pulls[:, :, [draw]],
            **{name: getattr(self, name)[[draw]] for name in small},
        )


# The loss of a design so nearly singular that round-off has eaten its own.
_USELESS = 1e100


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def losses_after(
    sums: Floats,
    metric: Floats,
    floor: Floats,
    information: Floats,
    pulls: Floats,
    aims: Floats,
    felt: Floats,
    selves: Floats,
    noise: float,
    sites: Indices,
    moves: Indices,
    mutual: Floats,
    copies: int,
) -> Floats:
    """Return tr(W M⁻¹ Q M⁻¹) − 2 tr(W M⁻¹ C) + `floor`, of shape (moves, draws).

    `sums` holds M, Q and C before any move, of shape (3, draws, p, p), and `metric` is W. A move is
    a pair of positions in `sites`, to remove and to add `copies` of; -1 is none. `information`,
    `pulls` and `aims` have a row for every candidate, and `felt` and `selves` one for each of
    `sites`. `mutual` is the expected product of the errors at a move's two sites, in each mode.
    `RobustObjective` says what the rest are.
    """
    _, draws, p, _ = sums.shape
    losses = np.empty((len(moves), draws))
    total = np.empty((p, p))
    square = np.empty((p, p))
    cross = np.empty((p, p))
    weighted = np.empty((p, p))
    partner = np.empty(p)
    for m in range(len(moves)):
        for d in range(draws):
            for a in range(p):
                for b in range(p):
                    total[a, b] = sums[0, d, a, b]
                    square[a, b] = sums[1, d, a, b]
                    cross[a, b] = sums[2, d, a, b]
            for side in range(2):
                at = moves[m, side]
                if at < 0:
                    continue
                site = sites[at]
                count = float(copies) if side else -1.0
                entry = 0
                for a in range(p):
                    for b in range(a + 1):
                        change = count * information[site, d, entry]
                        total[a, b] += change
                        square[a, b] += noise * change
                        entry += 1
                for mode in range(pulls.shape[1]):
                    own = (count * selves[0, mode, at] - selves[1, mode, at]) / 2
                    for a in range(p):
                        partner[a] = felt[mode, at, d, a] + own * pulls[site, mode, d, a]
                    if side and moves[m, 0] >= 0:
                        for a in range(p):
                            partner[a] -= mutual[mode, m] * pulls[sites[moves[m, 0]], mode, d, a]
                    for a in range(p):
                        pull = count * pulls[site, mode, d, a]
                        other = count * partner[a]
                        for b in range(a + 1):
                            square[a, b] += pull * partner[b] + other * pulls[site, mode, d, b]
                        for b in range(p):
                            cross[a, b] += pull * aims[site, mode, d, b]
            # Sweeping every pivot of the lower triangle leaves minus the inverse.
            for k in range(p):
                pivot = 1 / total[k, k]
                for a in range(p):
                    partner[a] = total[a, k] if a > k else total[k, a]
                for a in range(p):
                    scaled = partner[a] * pivot
                    for b in range(a + 1):
                        total[a, b] -= scaled * partner[b]
                for a in range(p):
                    total[max(a, k), min(a, k)] = partner[a] * pivot
                total[k, k] = -pivot
            for a in range(p):
                for b in range(a):
                    total[b, a] = total[a, b]
            loss = floor[d]
            for a in range(p):
                for b in range(p):
                    product = 0.0
                    for k in range(p):
                        product += total[a, k] * metric[d, b, k]
                    weighted[a, b] = product
                    loss += 2 * product * cross[a, b]
            for a in range(p):
                for b in range(a + 1):
                    product = 0.0
                    for k in range(p):
                        product += weighted[a, k] * total[b, k]
                    loss += product * square[a, b] * (1 if a == b else 2)
            losses[m, d] = loss if 0 < loss < _USELESS else _USELESS
    return losses


# Information added in every direction, as a share of the census's, so that a singular design has a
# finite loss. It is far above round-off, and far below one site's share of a million.
_RIDGE = 1e-11
_STAY = np.array([NO_SITE])
# From so many sites on, a design's products with every candidate are too many to copy at each move.
_LARGE_DESIGN = 64


@dataclass(frozen=True, eq=False)
class RobustObjective(Objective):
    """Minus the logarithm of the expected gap, pooled over the draws.

    Attributes
    ----------
    census, misfit
        What the candidates tell, and how the model errs at them.
    aims
        E[δⱼ t] for each candidate, shaped like the census's pulls.
    base, floor
        M, Q and C of the empty design, and E[tᵀ W t], for each draw.
    pooling, yardsticks
        The power of the mean over the draws, and a score to add to each draw's log loss first.
    usable, name
        Whether a design can estimate what is asked for, and the criterion's name in results.
    """

    census: Census
    misfit: Misfit
    aims: Floats
    base: Floats
    floor: Floats
    pooling: float
    yardsticks: Floats
    usable: Callable[[Indices], bool]
    name: str = "robust"

    @classmethod
    def of(
        cls, census: Census, misfit: Misfit, pooling: float, usable: Callable[[Indices], bool]
    ) -> "RobustObjective":
        """Return the objective; the arguments are as in the attributes."""
        count, modes, draws, size = census.pulls.shape
        pulls = census.pulls * census.members[:, None, None, None]
        aims = misfit.times(pulls.reshape(count, modes, -1)).reshape(pulls.shape)
        drift = np.empty((draws, size, size))
        for draw, covariance in enumerate(census.covariance):
            aims[:, :, draw] = aims[:, :, draw] @ covariance
            products = np.tensordot(pulls[:, :, draw], aims[:, :, draw], ((0, 1), (0, 1)))
            drift[draw] = covariance @ products
        known = census.known
        ridge = _RIDGE * np.eye(size)
        # The ridge counts as data so noisy that no design can gain by leaning on it.
        doubt = 1 + np.einsum("dii->d", drift)[:, None, None]
        square = known + known @ drift @ known + ridge * doubt
        base = np.array([known + census.unseen + ridge, square, known @ drift])
        floor = np.einsum("dij,dji->d", census.metric, drift)
        return cls(census, misfit, aims, base, floor, pooling, np.zeros(draws), usable)

    def __post_init__(self) -> None:
        count, _, draws, size = self.aims.shape
        work = 0.05 + draws * (0.1 + 0.012 * size**2 + 0.001 * size**3)
        vars(self).update(candidates=count, clusters=size, move_work=work)

    def take(self, candidates: Indices) -> "RobustObjective":
        census = replace(
            self.census,
            information=self.census.information[candidates],
            pulls=self.census.pulls[candidates],
            members=self.census.members[candidates],
        )
        return replace(
            self,
            census=census,
            misfit=self.misfit.take(candidates),
            aims=self.aims[candidates],
            usable=lambda design: self.usable(candidates[design]),
        )

    def at_draw(self, draw: int) -> "RobustObjective":
        """The objective of one draw alone."""
        return self.of(self.census.at_draw(draw), self.misfit, self.pooling, self.usable)

    def losses(self, design: Indices) -> Floats:
        """The expected gap of a `design` in each draw."""
        return self._losses(design, _STAY, _STAY, 1)[0]

    def score(self, design: Indices) -> float:
        return float(self.scores(design, _STAY, _STAY)[0])

    def scores(self, design: Indices, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        logs = np.log(self._losses(design, removed, added, copies))
        return -pool(logs + self.yardsticks, self.pooling)

    def exact(self, design: Indices) -> float:
        return self.score(design) if self.usable(design) else -np.inf

    def value(self, score: float) -> float:
        return float(np.exp(-score))

    def _losses(self, design: Indices, removed: Indices, added: Indices, copies: int) -> Floats:
        census = self.census
        misfit = self.misfit
        design = np.sort(np.asarray(design, np.intp))
        size = len(design)
        wanted = np.zeros(self.candidates + 1, bool)
        wanted[added] = True
        sites = np.concatenate([design, np.flatnonzero(wanted[:-1])])
        positions = np.append(size - 1 + np.cumsum(wanted[:-1]), NO_SITE)
        leaving = np.where(removed == NO_SITE, NO_SITE, np.searchsorted(design, removed))
        moves = np.column_stack([leaving, positions[added]])

        felt, mutual = self._felt(design, sites, moves)
        earlier = 0.0
        if census.known.any():
            earlier = np.einsum("jkda,dab->kjdb", self.aims[sites], census.known)
        counted = misfit.counted[:, sites]
        return losses_after(
            self._sums(design, felt[:, :size], (felt + earlier)[:, :size]),
            census.metric,
            self.floor,
            census.information,
            census.pulls,
            self.aims,
            felt + earlier,
            np.array([misfit.squares[:, sites], counted]),
            misfit.noise,
            sites,
            moves,
            np.ascontiguousarray(mutual),
            int(copies),
        )

    def _felt(self, design: Indices, sites: Indices, moves: Indices) -> tuple[Floats, Floats]:
        """E[δⱼ × the design's whole pull] at `sites`, and E[δᵢδⱼ] for the two ends of each move."""
        misfit = self.misfit
        pulls = self.census.pulls[design].swapaxes(0, 1)
        modes, size, draws, p = pulls.shape
        pulls = pulls.reshape(modes, size, draws * p)
        if size < _LARGE_DESIGN or len(sites) < self.candidates / 2:
            products = misfit.between(design, sites)
            mutual = products[:, *moves.T] if size else np.zeros((modes, len(moves)))
            return (products.mT @ pulls).reshape(modes, -1, draws, p), mutual
        # A sweep offers one design to all candidates many times, a few of its sites at a time.
        last, felt = vars(self).get("_last_felt", (b"", pulls))
        if last != design.tobytes():
            felt = misfit.towards(design, pulls).reshape(modes, -1, draws, p)
            vars(self)["_last_felt"] = design.tobytes(), felt
        leaving, which = np.unique(moves[:, 0], return_inverse=True)
        mutual = misfit.between(design[leaving], sites)[:, which, moves[:, 1]]
        return felt[:, sites], mutual

    def _sums(self, design: Indices, felt: Floats, with_earlier: Floats) -> Floats:
        """M, Q and C of a design; only the lower triangles of the first two are meant."""
        pulls = self.census.pulls[design]
        _, modes, draws, p = pulls.shape
        counted = self.misfit.counted[:, design].T[:, :, None, None]
        partners = (2 * with_earlier - felt).swapaxes(0, 1) - counted * pulls

        def products(others: Floats) -> Floats:
            left = pulls.reshape(modes * len(design), draws, p).transpose(1, 2, 0)
            return left @ others.reshape(modes * len(design), draws, p).swapaxes(0, 1)

        total = np.zeros((draws, p, p))
        total[:, np.tri(p, dtype=bool)] = self.census.information[design].sum(axis=0)
        square = products(partners)
        square = (square + square.mT) / 2 + self.misfit.noise * total
        return self.base + np.array([total, square, products(self.aims[design])])


@dataclass(frozen=True, eq=False)
class BalancedObjective(Objective):
    """A compound of the robust criterion and of balance, for a misfit beyond the first order.

    Nothing is known of how such an error bears on the fit, but that it is alike at like sites. The
    only guard is a design whose mean of any such quantity is near the census's. The expected square
    of that gap is the maximum mean discrepancy, and is smallest for a balanced sample.

    Attributes
    ----------
    robust, balance
        The first-order criterion; and what to balance, with the weight of its logarithm.
    with_mean, floor
        The expected product of the census's mean with each candidate's value, and with itself.
    """

    robust: RobustObjective
    balance: Balance
    with_mean: Floats
    floor: float

    @classmethod
    def of(cls, robust: RobustObjective, balance: Balance) -> "BalancedObjective":
        """Return the objective; the arguments are as in the attributes."""
        pattern = balance.pattern
        # Sites where the model expects nothing count in full: it may be most wrong there.
        weights = robust.census.members / robust.census.members.sum()
        with_mean = pattern.times(np.tile(weights[:, None, None], (1, MODES, 1)))[:, 0, 0]
        # The census has noise of its own, so that even a design of every site leaves a gap.
        noise = weights**2 @ pattern.own[0] ** 2
        return cls(robust, balance, with_mean, float(weights @ with_mean + noise))

    def __post_init__(self) -> None:
        robust = self.robust
        vars(self).update(
            candidates=robust.candidates,
            clusters=robust.clusters,
            move_work=robust.move_work,
            name=robust.name,
        )

    def take(self, candidates: Indices) -> "BalancedObjective":
        return replace(
            self,
            robust=self.robust.take(candidates),
            balance=self.balance.take(candidates),
            with_mean=self.with_mean[candidates],
        )

    def score(self, design: Indices) -> float:
        return float(self.scores(design, _STAY, _STAY)[0])

    def scores(self, design: Indices, removed: Indices, added: Indices, copies: int = 1) -> Floats:
        first_order = self.robust.scores(design, removed, added, copies)
        gaps = self.discrepancies(np.asarray(design, np.intp), removed, added, copies)
        return first_order - self.balance.share * (first_order + np.log(gaps))

    def exact(self, design: Indices) -> float:
        return self.score(design) if self.robust.usable(design) else -np.inf

    def value(self, score: float) -> float:
        return self.robust.value(score)

    def discrepancies(
        self, design: Indices, removed: Indices, added: Indices, copies: int = 1
    ) -> Floats:
        """The squared discrepancy after each move, given as for `scores`."""
        leaving = (removed != NO_SITE).astype(float)
        joining = copies * (added != NO_SITE).astype(float)
        pattern = self.balance.pattern
        design = np.sort(design)
        sites, places = np.unique(np.concatenate([design, added.clip(0)]), return_inverse=True)
        own, new = np.split(places, [len(design)])
        # A last row of zeros stands for no site.
        products = np.pad(pattern.between(design, sites)[0], [(0, 1), (0, 0)])
        rows = np.where(leaving, np.searchsorted(design, removed), NO_SITE)
        sums = products.sum(axis=0)
        squares = pattern.squares[0]
        pairs = sums[own].sum() + leaving * squares[removed] - 2 * np.append(sums[own], 0)[rows]
        pairs += joining * (2 * (sums[new] - products[rows, new]) + joining * squares[added])
        with_mean = self.with_mean
        towards = with_mean[design].sum() - leaving * with_mean[removed]
        towards += joining * with_mean[added]
        size = (len(design) - leaving + joining).clip(1)
        return pairs / size**2 - 2 * towards / size + self.floor


@dataclass(frozen=True, eq=False)
class Risk:
    """All that says how well a design would do if the model were somewhat wrong.

    Attributes
    ----------
    census, misfit, size
        What the candidates tell, how the model errs at them, and by how much.
    pilot_sites
        How many sites of a pilot the misfit was learnt from; 0 if it is assumed.
    shared
        For each mode, features of the random effects that are part of the model; None without any.
    name, pooling, yardsticks, usable
        As for `RobustObjective`.
    balance
        How far a design is to be a balanced sample; None if the first-order theory holds.
    """

    census: Census
    misfit: Misfit
    size: MisfitSize
    pilot_sites: int
    shared: tuple[Floats, ...] | None
    name: str
    pooling: float
    yardsticks: Floats
    usable: Callable[[Indices], bool]
    balance: Balance | None

    def objective(self, strength: float) -> RobustObjective:
        """The objective for a misfit of this `strength`: 0 is a true model, 1 the whole misfit."""
        misfit = self.misfit.scaled(strength)
        if self.shared is not None:
            misfit = misfit.with_shared(self.shared)
        objective = RobustObjective.of(self.census, misfit, self.pooling, self.usable)
        return replace(objective, name=self.name, yardsticks=self.yardsticks)

    @cached_property
    def whole(self) -> RobustObjective:
        """The objective for the whole misfit."""
        return self.objective(1)

    @cached_property
    def aim(self) -> Objective:
        """What a robust design is sought by."""
        if self.balance is None:
            return self.whole
        return BalancedObjective.of(self.whole, self.balance)

    @cached_property
    def _true(self) -> RobustObjective:
        return self.objective(0)

    @cached_property
    def _noisy(self) -> RobustObjective:
        return replace(self._true, misfit=replace(self._true.misfit, noise=self.whole.misfit.noise))

    def errors(self, design: Indices, strengths: Floats) -> Floats:
        """A `design`'s expected squared error at each of these `strengths` of the misfit."""
        true = self._true.losses(design)
        noisy = true if self.whole.misfit.noise == 1 else self._noisy.losses(design)
        bias = (self.whole.losses(design) - noisy).clip(0)
        squares = strengths[:, None] ** 2
        losses = true + squares.clip(max=1) * (noisy - true) + squares * bias
        return np.exp(pool(np.log(losses) + self.yardsticks, self.pooling))
