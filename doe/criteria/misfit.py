"""The model's error at every candidate: as a Gaussian process, and as a pilot shows it.

How an error of the model at a site would pull on the estimates.

The error acts on the link scale, and has two *modes* at each site: a level that lasts through the
survey, and a steady change over its visits.

The robust criterion's view of a model whose observations share random effects or a field.

The criterion needs a fit that sums over candidates. So each candidate is weighed by its own
covariance, which is exact for effects of the site. What candidates share with each other counts as
further error, although the real fit allows for it and so does somewhat better.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from ...models.model import Model, Prediction, Visits
from ...models.observation.families import Values
from ...models.observation.repeat_visits import multiplied, repeated_rows, seasons_of
from ...models.observation.sensitivities import observation_weights
from ...solvers.grid import Floats, Indices
from ...solvers.optimiser import Local, minimise
from ...solvers.rank import Spectrum
from .shared import CorrelatedInformation

MODES = 2
# Measurements have no link scale, so an error of 1 there is this share of their whole spread. The
# model then leaves a fifth of the variance unexplained, which is a good fit for field data.
_SHARE_OF_SPREAD = 0.5
# Keeps a season that tells nothing from being divided by zero.
_LEAST_PRECISION = 1e-200


class Exposure(NamedTuple):
    """What each visit responds to, in units of its own noise.

    Attributes
    ----------
    jacobian
        The change in its mean for a unit of each parameter, of shape (visits, parameters).
    modes
        The change in its mean for a unit of error in each mode, of shape (visits, modes).
    """

    jacobian: Floats
    modes: Floats

    @classmethod
    def of(cls, model: Model, visits: Visits, factors: Prediction, values: Values) -> "Exposure":
        """Return the exposure of the `visits` at `values`, given the `model`'s `factors`.

        Those are its prediction for the `factored` visits. Where visits share a hidden state, the
        error is in that state, and the first of them stands for all.
        """
        families = model.families(visits)
        prediction = multiplied(factors, families)
        roots = np.sqrt(observation_weights(model, visits, prediction.mean, values))
        roots[repeated_rows(families)] = 0
        level = roots * link_slopes(model, visits, prediction.mean, values)
        jacobian = prediction.jacobian * roots[:, None]
        for seasons in seasons_of(factors, visits, families):
            precisions, pulls = seasons.exposure()
            first = seasons.rows[:, 0]
            level[first] = np.sqrt(precisions.clip(_LEAST_PRECISION))
            jacobian[first] = pulls / level[first, None]
        return cls(jacobian, level[:, None] * time_modes(visits))

    def pulls(self, members: csr_array) -> Floats:
        """The score that a unit of error gives each group, of shape (groups, modes, parameters)."""
        return np.stack([members @ (self.jacobian * mode[:, None]) for mode in self.modes.T], 1)

    def precisions(self, members: csr_array) -> Floats:
        """The information that each group of visits holds about the level of its own error."""
        return members @ self.modes[:, 0] ** 2


def level_scores(
    model: Model, visits: Visits, factors: Prediction, values: Values, observed: Floats
) -> Floats:
    """The score of each `observed` value for an error in its level, placed as in `Exposure.of`."""
    families = model.families(visits)
    mean = multiplied(factors, families).mean
    slopes = link_slopes(model, visits, mean, values)
    telling = observation_weights(model, visits, mean, values) > 0
    telling[repeated_rows(families)] = False
    scores = np.zeros(len(visits))
    for family, rows in families:
        if len(rows := rows[telling[rows]]):
            scores[rows] = slopes[rows] * family.score(observed[rows], mean[rows], values)
    for seasons in seasons_of(factors, visits, families):
        scores[seasons.rows[:, 0]] = seasons.surprises(observed)
    return scores


def membership(owner: Indices, count: int) -> csr_array:
    """The matrix that sums visits into `count` groups, given the group that owns each visit."""
    visits = np.arange(len(owner))
    return csr_array((np.ones(len(owner)), (owner, visits)), shape=(count, len(owner)))


def time_modes(visits: Visits) -> Floats:
    """A column of ones, and the visits' times with a mean of 0 and a spread of 1."""
    times = (visits.start + visits.end) / 2
    change = (times - times.mean()) / times.std() if np.ptp(times) else np.zeros(len(times))
    return np.column_stack([np.ones(len(times)), change])


def link_slopes(model: Model, visits: Visits, mean: Floats, values: Values) -> Floats:
    """The change in each `mean` for a unit on the link scale: a logarithm, or a logit."""
    slopes = np.zeros(len(visits))
    for family, rows in model.families(visits):
        low, high = family.limits
        part = mean[rows]
        if np.isfinite(high):
            slopes[rows] = (part - low) * (high - part) / (high - low)
        elif np.isfinite(low):
            slopes[rows] = part - low
        else:
            spread = np.sqrt(part.var() + family.variance(part, values).mean())
            slopes[rows] = _SHARE_OF_SPREAD * spread
    return slopes


# The ranges of the two Matérn correlations, in root mean square distances from the centre. Halving
# or doubling them changed the backtests of docs/robust.md by less than their own noise.
_COVARIATE_RANGE = 1.0
_SPATIAL_RANGE = 0.5
# So many features hold over 95 % of either correlation; the rest counts as each site's own.
_RANK = 96
_UNEXPLAINED = 1e-4
# A covariate whose variance is under this share of its square is a constant, seen in round-off.
_CONSTANT = 1e-10
# Sites that differ by less than this share of the spread over visits stay alike: scaling such a
# difference up would make a pattern of the solver's error.
_LEAST_CONTRAST = 0.1
_LEAST_DISTANCE = 1e-6


class Similarity(NamedTuple):
    """Two correlations between sites, each as features F such that it is about F Fᵀ.

    Attributes
    ----------
    covariates
        Between sites that the model sees as alike, because their means respond alike to its
        parameters. In a regression those responses are the covariates themselves.
    space
        Between neighbours.
    """

    covariates: Floats
    space: Floats

    @classmethod
    def of(cls, exposure: Exposure, members: csr_array, xy: Floats) -> "Similarity":
        """Return the likeness of the sites at `xy`, whose visits are the rows of `members`."""
        precisions = exposure.precisions(members)
        # Sites that the population hardly reaches must set neither the scales nor the features.
        weights = precisions / (precisions + precisions.mean() + 1e-300) + 1e-12
        weights /= weights.sum()
        seen = precisions.clip(1e-280)[:, None]
        responses = exposure.pulls(members)[:, 0] / seen
        # The spread is over visits, so that the date does not pass for a property of the site.
        squares = weights @ (members @ exposure.jacobian**2 / seen)
        variances = squares - (weights @ responses) ** 2
        varying = variances > _CONSTANT * squares
        covariates = responses[:, varying] / np.sqrt(variances[varying])
        return cls(
            _matern_features(covariates, weights, _COVARIATE_RANGE, _LEAST_CONTRAST),
            _matern_features(xy, weights, _SPATIAL_RANGE, _LEAST_DISTANCE),
        )


def _matern_features(points: Floats, weights: Floats, reach: float, least: float) -> Floats:
    """Features of the Matérn 3/2 correlation, in units of the points' radius or of `least`."""
    centred = points - weights @ points
    radius = np.sqrt(weights @ (centred**2).sum(axis=1))
    axes = np.ascontiguousarray(centred.T) * np.sqrt(3) / (reach * max(radius, least))

    def column(site: int) -> Floats:
        distances = np.sqrt(((axes - axes[:, site, None]) ** 2).sum(axis=0))
        return (1 + distances) * np.exp(-distances)

    return leading_features(column, np.ones(len(points)), weights)


def leading_features(column: Callable[[int], Floats], diagonal: Floats, weights: Floats) -> Floats:
    """Factor a covariance as about F Fᵀ, by randomly pivoted Cholesky steps.

    Parameters
    ----------
    column, diagonal
        The function that gives one column of the covariance, and its diagonal.
    weights
        How much each row matters. Pivots are drawn by weight times unexplained variance.

    Returns
    -------
    F, with a row for each row of the covariance. What it leaves out is itself a covariance.
    """
    rng = np.random.default_rng(0)
    features = np.empty((_RANK, len(diagonal)))
    unexplained = diagonal.copy()
    for rank in range(_RANK):
        odds = np.cumsum(weights * unexplained)
        if odds[-1] <= _UNEXPLAINED * (weights @ diagonal):
            return features[:rank].T
        pivot = int(np.searchsorted(odds, rng.uniform(0, odds[-1]), side="right"))
        residual = column(pivot) - features[:rank, pivot] @ features[:rank]
        features[rank] = residual / np.sqrt(unexplained[pivot])
        unexplained = (unexplained - features[rank] ** 2).clip(0)
    return features.T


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

    def smooth(self, likeness: Similarity) -> Floats:
        """The features of the two parts that sites share."""
        roots = np.sqrt([self.covariates, self.space])
        return np.hstack([root * part for root, part in zip(roots, likeness, strict=True)])

    def own(self, likeness: Similarity) -> Floats:
        """The variance of each site's own part, with all that the features leave out."""
        return self.site + np.array([self.covariates, self.space]) @ left_out(likeness)


def left_out(likeness: Similarity) -> Floats:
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
    def of(cls, size: MisfitSize, likeness: Similarity) -> "Misfit":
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

    def towards(self, rows: Indices, pulls: Floats) -> Floats:
        """``between(rows, every candidate).mT @ pulls``, without forming those products."""
        products = np.empty((MODES, len(self.places), pulls.shape[2]))
        for mode, features in enumerate(self.features):
            at_place = np.zeros((self.places.max() + 1, pulls.shape[2]))
            np.add.at(at_place, self.places[rows], self.own[mode, rows, None] * pulls[mode])
            products[mode] = features @ (features[rows].T @ pulls[mode])
            products[mode] += self.own[mode, :, None] * at_place[self.places]
        return products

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
    def of(cls, variance: float, likeness: Similarity) -> "Balance | None":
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


def _weighed(information: CorrelatedInformation, slopes: Floats) -> tuple[Floats, Floats]:
    """Each candidate's `slopes` in units of noise, before and after division by its covariance."""
    roots = information.field.roots[0, :, None]
    scaled = np.pad(slopes, ((0, len(roots) - len(slopes)), (0, 0))) * roots
    own = information.by_candidate(scaled[None])[0]
    within = information.within[0]
    return own, np.linalg.solve(within + np.eye(within.shape[-1]), own)


def correlated_pulls(information: CorrelatedInformation, slopes: Floats) -> Floats:
    """As `Exposure.pulls`, given one draw's `information` and each mean's `slopes` by the modes."""
    return _weighed(information, slopes)[1].mT @ information.by_candidate(information.jacobians)[0]


def shared_features(information: CorrelatedInformation, slopes: Floats) -> tuple[Floats, ...]:
    """For each mode, features of the covariance that the effects give it between candidates."""
    own, weighed = _weighed(information, slopes)
    precisions = (own * weighed).sum(axis=1)
    estimators = weighed / precisions.clip(1e-280)[:, None]
    groups = information.groups.clip(0)
    everything = np.arange(groups.max() + 1)

    def features(mode: int) -> Floats:
        weights = estimators[..., mode]

        def column(site: int) -> Floats:
            across = weights[site] @ information.field.between(groups[site], everything)[0]
            return (across[groups] * weights).sum(axis=1)

        diagonal = np.einsum("ci,cij,cj->c", weights, information.within[0], weights)
        return leading_features(column, diagonal.clip(0), precisions[:, mode])

    return tuple(map(features, range(MODES)))


# The correlation between a site's error in the pilot and in the survey. From 0.7 to 1 it made no
# difference to the backtests; under 1 it keeps the design from leaning on the pilot alone.
PERSISTENCE = 0.9
# The prior standard deviation of the logarithm of each variance, which steadies a small pilot.
_LOG_SPREAD = 1.5
# The prior standard deviation, on the link scale, of what refitting the parameters would mend.
_REFIT_SD = 30.0
# A visit with less information than this about its level repeats nothing, and shows no noise.
_TELLING = 0.05
# A site counts as no noisier than so many times the median one, which chance hardly ever reaches.
_OUTLYING = 30.0
# Sites with less than this share of the mean information have residuals that are mere round-off.
_NEGLIGIBLE = 1e-12


class Residuals(NamedTuple):
    """A pilot's residuals on the link scale, site by site.

    Attributes
    ----------
    sites
        The positions of the sites that were seen.
    levels, precisions
        Each one's mean residual, and its inverse variance by the family.
    responses
        How the parameters would move the levels, as orthogonal columns of unit mean square.
    scatter, repeats
        The sum of squared standardised residuals about the levels, and its degrees of freedom.
    """

    sites: Indices
    levels: Floats
    precisions: Floats
    responses: Floats
    scatter: float
    repeats: float

    @classmethod
    def of(cls, exposure: Exposure, standardised: Floats, owner: Indices) -> "Residuals":
        """Sum up the `standardised` residuals of visits, given the site that owns each."""
        members = membership(owner, int(owner.max()) + 1)
        precisions = exposure.precisions(members)
        sites = np.flatnonzero(precisions > _NEGLIGIBLE * precisions.mean())
        members = members[sites]
        precisions = precisions[sites]
        slopes = exposure.modes[:, 0]
        levels = members @ (slopes * standardised) / precisions
        responses = exposure.pulls(members)[:, 0] / precisions[:, None]
        spread = responses.T @ (responses * precisions[:, None]) / precisions.sum()
        # Where a count is nearly always 0, one stray animal would pass for enormous noise.
        visits = members @ (slopes > 0).astype(float)
        telling = precisions > _TELLING * visits
        scatter = (members @ standardised**2 - precisions * levels**2).clip(0)
        if (repeated := telling & (visits > 1)).any():
            typical = np.median(scatter[repeated] / (visits[repeated] - 1))
            scatter = scatter.clip(max=_OUTLYING * max(typical, 1) * (visits - 1))
        return cls(
            sites,
            levels,
            precisions,
            responses @ Spectrum.of(spread).root,
            float(scatter[telling].sum()),
            float((visits[telling] - 1).sum()),
        )


@dataclass(frozen=True, eq=False)
class _Regression:
    """The levels regressed on the features, whose coefficients are standard normal beforehand."""

    features: Floats
    variances: Floats
    root: Floats
    coefficients: Floats

    @classmethod
    def of(cls, residuals: Residuals, seen: Similarity, size: MisfitSize) -> "_Regression":
        features = np.hstack([size.smooth(seen), _REFIT_SD * residuals.responses])
        variances = size.own(seen) + size.noise / residuals.precisions
        weighted = features / variances[:, None]
        identity = np.eye(features.shape[1])
        factor = np.linalg.cholesky(identity + features.T @ weighted)
        root = solve_triangular(factor, identity, lower=True).T
        return cls(features, variances, root, root @ (root.T @ (residuals.levels @ weighted)))


def estimated_size(residuals: Residuals, likeness: Similarity, guess: MisfitSize) -> MisfitSize:
    """The variances that best explain the `residuals`, by restricted likelihood near a `guess`."""
    seen = Similarity(*(part[residuals.sites] for part in likeness))
    ends = np.cumsum([part.shape[1] for part in seen])
    ones = np.ones(len(residuals.sites))
    sources = np.vstack([left_out(seen), ones, 1 / residuals.precisions])
    centre = np.log(guess)

    def cost(logs: Floats) -> Local:
        size = MisfitSize(*np.exp(logs))
        fit = _Regression.of(residuals, seen, size)
        weighted = (residuals.levels - fit.features @ fit.coefficients) / fit.variances
        doubts = ((fit.features @ fit.root) ** 2).sum(axis=1)
        value = weighted @ residuals.levels + np.log(fit.variances).sum()
        value -= 2 * np.log(fit.root.diagonal()).sum()
        value += residuals.scatter / size.noise + residuals.repeats * logs[3]
        value += ((logs - centre) ** 2).sum() / _LOG_SPREAD**2
        by_variance = 1 / fit.variances - doubts / fit.variances**2 - weighted**2
        by_feature = 1 - (fit.root**2).sum(axis=1) - fit.coefficients**2
        gradient = np.exp(logs) * (sources @ by_variance) + 2 * (logs - centre) / _LOG_SPREAD**2
        gradient[:2] += [part.sum() for part in np.split(by_feature, ends)[:2]]
        gradient[3] += residuals.repeats - residuals.scatter / size.noise
        return Local(value / 2, gradient / 2)

    reach = 4 * _LOG_SPREAD
    best = minimise(cost, centre, centre - reach, centre + reach, tolerance=1e-4)
    return MisfitSize(*np.exp(best.point).tolist())


def misfit_after(residuals: Residuals, likeness: Similarity, size: MisfitSize) -> Misfit:
    """The error of this `size` in the coming survey, given the pilot's `residuals`."""
    before = Misfit.of(size, likeness)
    sites = residuals.sites
    fit = _Regression.of(residuals, Similarity(*(part[sites] for part in likeness)), size)
    own = size.own(likeness)
    # A site that was seen takes this share of whatever the features leave of its residual.
    kept = own[sites] / fit.variances
    loadings = np.pad(before.features[0], [(0, 0), (0, residuals.responses.shape[1])])
    loadings[sites] -= kept[:, None] * fit.features
    foretold = loadings @ fit.coefficients
    foretold[sites] += kept * residuals.levels
    own[sites] *= 1 - PERSISTENCE**2 * kept
    lasting = PERSISTENCE * np.column_stack([foretold, loadings @ fit.root])
    # What is new since the pilot is shared as a typical misfit is. A few stray counts can make a
    # pilot's error look like each site's own, and the design would then crowd where it was seen.
    fresh = np.sqrt(1 - PERSISTENCE**2) * MisfitSize.typical(size.sd).smooth(likeness)
    level = np.hstack([lasting, fresh])
    own_sds = np.array([np.sqrt(own), before.own[1]])
    return replace(before, features=(level, before.features[1]), own=own_sds)
