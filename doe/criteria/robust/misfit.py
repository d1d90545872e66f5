"""The model's error at every candidate, as a Gaussian process on the link scale."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....solvers.grid import Floats, Indices
from .exposure import MODES, membership
from .likeness import Likeness

# The variance of the change over the survey, as a share of that of the lasting level.
CHANGE = 0.1
# Up to so many candidates, the whole covariance is worth keeping: 36 MB.
_DENSE = 1500
# Beyond this share of the candidates, it is quicker to keep whole rows of it.
_MANY_COLUMNS = 0.1


class MisfitSize(NamedTuple):
    """The variances of the three parts of the model's error, and the factor on the noise's.

    Attributes
    ----------
    covariates, space, site
        The parts that follow the covariates, that neighbours share, and that are a site's own.
    noise
        The variance of repeated visits to a site, as a multiple of what the family says.
    """

    covariates: float
    space: float
    site: float
    noise: float = 1.0

    @classmethod
    def typical(cls, sd: float) -> "MisfitSize":
        """Share out an error of this `sd` as pilots of bird and wolf surveys did, roughly."""
        return cls(0.4 * sd**2, 0.4 * sd**2, 0.2 * sd**2)

    @property
    def sd(self) -> float:
        """The standard deviation of the whole error."""
        return float(np.sqrt(self.covariates + self.space + self.site))

    def smooth(self, likeness: Likeness) -> Floats:
        """The features of the two parts that sites share."""
        roots = np.sqrt([self.covariates, self.space])
        return np.hstack([root * part for root, part in zip(roots, likeness, strict=True)])

    def own(self, likeness: Likeness) -> Floats:
        """The variance of each site's own part, with all that the features leave out."""
        return self.site + np.array([self.covariates, self.space]) @ left_out(likeness)


def left_out(likeness: Likeness) -> Floats:
    """The share of each correlation that its features miss at each site, of shape (2, sites)."""
    return np.array([1 - np.einsum("ij,ij->i", part, part) for part in likeness]).clip(0)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The expected products of the errors at two candidates, in each mode.

    Attributes
    ----------
    features
        For each mode, F of shape (candidates, any): candidates share F Fᵀ. An error that a pilot
        foretells is the first column of the first mode.
    own
        Standard deviations, of shape (modes, candidates), of a part that is shared only by
        candidates at one place, and by replicates.
    places
        A number for each candidate's place.
    counted
        Variances, shaped like `own`, that the features hold and the candidates' own information
        allows for already.
    noise
        The factor on the variance of the observations.
    """

    features: tuple[Floats, ...]
    own: Floats
    places: Indices
    counted: Floats
    noise: float = 1.0

    @classmethod
    def of(cls, size: MisfitSize, likeness: Likeness) -> "Misfit":
        """Return an error of this `size`, of which nothing else is known, at each site."""
        smooth = size.smooth(likeness)
        own = np.sqrt(np.outer([1, CHANGE], size.own(likeness)))
        features = smooth, np.sqrt(CHANGE) * smooth
        return cls(features, own, np.arange(len(smooth)), np.zeros_like(own), size.noise)

    def scaled(self, factor: float) -> "Misfit":
        """The same error, `factor` times as large; the noise goes to 1 as that goes to 0."""
        features = tuple(factor * part for part in self.features)
        noise = 1 + min(factor**2, 1) * (self.noise - 1)
        return replace(self, features=features, own=factor * self.own, noise=noise)

    def with_shared(self, shared: tuple[Floats, ...]) -> "Misfit":
        """With the features, for each mode, of random effects that are part of the model."""
        features = tuple(np.hstack(pair) for pair in zip(self.features, shared, strict=True))
        counted = np.array([(part**2).sum(axis=1) for part in shared])
        return replace(self, features=features, counted=counted, noise=1.0)

    def take(self, candidates: Indices) -> "Misfit":
        """The error at these candidates, which may repeat."""
        return Misfit(
            tuple(part[candidates] for part in self.features),
            self.own[:, candidates],
            self.places[candidates],
            self.counted[:, candidates],
            self.noise,
        )

    @cached_property
    def squares(self) -> Floats:
        """The expected square of each candidate's error, of shape (modes, candidates)."""
        shared = np.array([np.einsum("ij,ij->i", part, part) for part in self.features])
        return shared + self.own**2

    def between(self, rows: Indices, columns: Indices) -> Floats:
        """The expected products for these candidates, of shape (modes, rows, columns)."""
        if len(self.places) <= _DENSE:
            return self._whole[:, rows].take(columns, axis=2)
        if len(columns) < _MANY_COLUMNS * len(self.places) or not len(rows):
            return self._block(rows, columns)
        # The search offers one design to all candidates many times, and changes a site at a time.
        kept = self._rows
        if len(kept) * len(self.places) > _DENSE**2:
            for site in kept.keys() - set(rows.tolist()):
                del kept[site]
        if fresh := [site for site in set(rows.tolist()) if site not in kept]:
            block = self._block(np.array(fresh), slice(None))
            kept.update(zip(fresh, block.swapaxes(0, 1), strict=True))
        return np.stack([kept[site] for site in rows.tolist()], axis=1).take(columns, axis=2)

    @cached_property
    def _rows(self) -> dict[int, Floats]:
        return {}

    @cached_property
    def _whole(self) -> Floats:
        everyone = np.arange(len(self.places))
        return self._block(everyone, everyone)

    def _block(self, rows: Indices, columns: Indices | slice) -> Floats:
        shared = np.array([part[rows] @ part[columns].T for part in self.features])
        together = self.places[rows, None] == self.places[columns]
        return shared + together * self.own[:, rows, None] * self.own[:, None, columns]

    def times(self, pulls: Floats) -> Floats:
        """The expected products times `pulls`, of shape (candidates, modes, any)."""
        at_place = membership(self.places, int(self.places.max()) + 1)
        products = np.empty_like(pulls)
        for mode in range(MODES):
            features = self.features[mode]
            own = self.own[mode, :, None]
            products[:, mode] = features @ (features.T @ pulls[:, mode])
            products[:, mode] += own * (at_place @ (own * pulls[:, mode]))[self.places]
        return products


class Balance(NamedTuple):
    """How far a design is to be a balanced sample, and of what.

    Attributes
    ----------
    share
        The weight of balance in the criterion.
    pattern
        A quantity that is alike at like sites, as a misfit of which only the level is used.
    """

    share: float
    pattern: Misfit

    @classmethod
    def of(cls, variance: float, likeness: Likeness) -> "Balance | None":
        """Return that for means that are wrong by factors of this relative `variance`, if any.

        Of a lognormal factor's variance v, the term that is linear in the error holds log(1 + v).
        The first-order theory has the whole weight while that exceeds the rest, and then their
        ratio.
        """
        linear = float(np.log1p(variance))
        rest = variance - linear
        if rest <= linear:
            return None
        return cls(1 - linear / rest, Misfit.of(MisfitSize.typical(1), likeness))

    def take(self, candidates: Indices) -> "Balance":
        """The same for these candidates."""
        return Balance(self.share, self.pattern.take(candidates))
