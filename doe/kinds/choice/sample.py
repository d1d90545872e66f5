"""A study's probability sample: each candidate's chance, the draw, and the spares."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....models.fitting.design_based import SURE, in_radii
from ....models.observation.repeat_visits import factored, multiplied
from ....solvers.grid import Floats, Indices
from ....solvers.rank import Spectrum
from ....solvers.runtime.errors import InfeasibleError, InputError
from ...criteria.misfit import Exposure, level_scores, link_slopes, membership
from ...report.survey import Setting
from ...results.sample import STRATUM, Lot, ProbabilitySample
from ...search.constraints import Constraints
from ...search.rules import Rules, feasible_rules
from ...search.samples import allocation, in_proportion, pivotal_sample
from ...studyfile.schema import AbundanceTable
from ..common.information import factors_of
from ..common.prior import pilot_of
from ..study import BaseStudy, Run
from .constraints import site_values

# Keeps the sample's random numbers apart from those of the balanced rival, which has the same seed.
_STREAM = 1
# No informative chance is below this share of an equal one, so that a model which is blind to some
# place can at worst multiply the variance by its inverse.
_LEAST_SHARE = 0.3
# A formula must not make any chance smaller than this share of an equal one.
_NEAR_ZERO = 0.01
# The number of spares, as a share of the sample's size, and the fewest for a stratum.
_SPARE_SHARE = 0.5
_FEWEST_SPARES = 2
# The parameters' draws over which a site's contribution is averaged.
_MOST_DRAWS = 10
# The sample is spread over so many combinations of the covariates, besides the mean and the map.
_COMPONENTS = 2
_TINY = 1e-300


class Guide(NamedTuple):
    """The `weights` that chances follow, and the `places` over which the sample is spread."""

    weights: Floats
    places: Floats


def with_sample(
    study: BaseStudy,
    constraints: Constraints,
    run: Run | None = None,
    studies: Sequence[BaseStudy] = (),
) -> tuple[Constraints, ProbabilitySample | None]:
    """The `constraints` with the study's probability sample among the fixed sites, and the sample.

    It is drawn once. To draw again until it suits the constraints would change its probabilities.
    Informative chances serve all the `studies`, where there is one for each of several species.
    """
    settings = study.settings
    if not settings.probability_share:
        return constraints, None
    candidates = study.candidates
    with study.document.at("design.probability_share"):
        if settings.sites is None:
            raise InputError("a share needs a number of `sites`")
        rules = feasible_rules(constraints, len(candidates), settings.sites, candidates.ids)
        frame = frame_of(rules)
        size = max(1, round(settings.probability_share * settings.sites))
        room = min(len(frame), settings.sites - len(rules.fixed))
        if size > room:
            raise InputError(f"this share makes {size} sites, and there is room for {room}")
        if STRATUM in candidates.attributes and settings.strata not in (None, STRATUM):
            raise InputError(
                f"the field sheet needs the column {STRATUM!r} for the `strata`; give the "
                "candidates' column another name"
            )
    with study.document.at("design.inclusion"):
        guide = _guide(study, frame, run or Run(), studies or [study])
    drawn, sample = _draw(study, rules, frame, size, guide)
    constraints = replace(constraints, fixed=np.append(rules.fixed, drawn))
    with study.document.at("design.probability_share"):
        try:
            feasible_rules(constraints, len(candidates), settings.sites, candidates.ids)
        except InfeasibleError as error:
            raise InfeasibleError(
                f"with the probability sample among the fixed sites, {error}. Lower the share or "
                "ease the constraints; trying seeds until one fits would falsify the probabilities"
            ) from None
    return constraints, sample


def frame_of(rules: Rules) -> Indices:
    """The candidates that a sample is drawn from."""
    has_room = rules.at_most > rules.filled(rules.fixed)
    return np.flatnonzero((rules.upper > 0) & (rules.lower == 0) & has_room[rules.strata])


def _draw(
    study: BaseStudy, rules: Rules, frame: Indices, size: int, guide: Guide
) -> tuple[Indices, ProbabilitySample]:
    """A sample of its own in each stratum; a single one if they are too many for a site each."""
    candidates = study.candidates
    rng = np.random.default_rng([study.settings.seed, _STREAM])
    strata, labels = rules.strata, [None if each is None else str(each) for each in rules.labels]
    weights = np.zeros(len(candidates))
    weights[frame] = guide.weights
    sizes = allocation(rules, weights, size)
    if sizes is None:
        strata, labels, sizes = 0 * strata, [None], np.array([size])
    chances = np.ones(len(candidates))
    by_lot = np.zeros(len(sizes), int)
    drawn, spares = [], []
    for stratum in np.flatnonzero(sizes).tolist():
        is_own = strata[frame] == stratum
        members, places = frame[is_own], guide.places[is_own]
        own = in_proportion(guide.weights[is_own], sizes[stratum], 0, 1)
        chances[members] = own.round(12)
        by_lot[stratum] = sizes[stratum] - (own >= SURE).sum()
        drawn += members[taken := pivotal_sample(places, sizes[stratum], rng, own)].tolist()
        spares += members[_spares(places, own, taken, rng)].tolist()

    def lots(sites: Sequence[int]) -> list[Lot]:
        ids, xy = candidates.ids, candidates.xy.tolist()
        return [
            Lot(
                ids[k],
                xy[k][0],
                xy[k][1],
                float(chances[k]),
                labels[strata[k]],
                int(by_lot[strata[k]]),
            )
            for k in sites
        ]

    return np.sort(drawn), ProbabilitySample(
        sites=lots(sorted(drawn)),
        spares=lots(spares),
        fixed=lots(np.unique(rules.fixed).tolist()),
        setting=Setting(landscape=study.landscape),
        frame=len(frame),
        chances=(float(chances[frame].min()), float(chances[frame].max())),
        inclusion=str(study.settings.inclusion),
    )


def _spares(places: Floats, chances: Floats, taken: Indices, rng: np.random.Generator) -> Indices:
    """A second sample, in random order, so that its first few are a sample as well.

    Those left over are drawn by their odds, so that a candidate's chance of being a spare is about
    in proportion to its chance in the sample.
    """
    left = np.setdiff1d(np.arange(len(chances)), taken)
    if not (size := min(len(left), max(_FEWEST_SPARES, round(_SPARE_SHARE * len(taken))))):
        return left
    odds = in_proportion(chances[left] / (1 - chances[left]), size, 0, 1)
    return rng.permutation(left[pivotal_sample(places[left], size, rng, odds)])


def _guide(study: BaseStudy, frame: Indices, run: Run, studies: Sequence[BaseStudy]) -> Guide:
    inclusion = study.settings.inclusion
    sites = study.candidates.take(frame)
    if inclusion == "equal":
        return Guide(np.ones(len(frame)), sites.xy)
    if inclusion != "informative":
        weights = site_values(study, sites, inclusion)
        if (least := weights.min()) <= _NEAR_ZERO * weights.mean():
            raise InputError(
                f"found {least:.3g} at site {sites.ids[int(weights.argmin())]}, against a mean of "
                f"{weights.mean():.3g}. A site with next to no chance makes totals unreliable; add "
                "a constant to the formula, or list such sites under `excluded`"
            )
        return Guide(weights, np.column_stack([in_radii(sites.xy), _ranks(weights[:, None])]))
    if study.introduction is not None:
        raise InputError(
            'a search for an arrival has no totals for "informative" chances to serve; expected '
            '"equal" or a formula'
        )
    shares, means, covariates = zip(*(_outlook(each, frame, run) for each in studies), strict=True)
    roots = np.sqrt(np.mean(shares, axis=0)).clip(1e-12)
    weights = in_proportion(roots, len(frame), _LEAST_SHARE, np.inf)
    blocks = in_radii(sites.xy), _ranks(np.column_stack(means)), _ranks(np.hstack(covariates)) / 2
    return Guide(weights, np.hstack(blocks))


def _ranks(columns: Floats) -> Floats:
    """The main axes of the columns' ranks, so that no long tail takes all the room."""
    rounded = columns.astype(np.float32).T  # lest round-off order what is equal
    ranks = [
        sum(np.searchsorted(np.sort(c), c, side) for side in ("left", "right")) for c in rounded
    ]
    centred = in_radii(np.column_stack(ranks).astype(float))
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -_COMPONENTS:]


def _outlook(study: BaseStudy, frame: Indices, run: Run) -> tuple[Floats, Floats, Floats]:
    """Each candidate's share of the expected squared error, its mean, and the model's covariates.

    Chances in proportion to the root of that share give the least variance (Godambe and Joshi
    1965). Half of it is the error of the total, and half that of the parameters.
    """
    visits = study.visits
    families = study.model.families(visits)
    members = membership(visits.site, len(study.candidates))[frame]
    factor, doubt = (each[frame] for each in _site_factors(study))
    with study.document.at("abundance.area"):
        area = study.document.table(AbundanceTable, "abundance").area
        scale = site_values(study, study.candidates.take(frame), area)
    scale /= (members @ visits.effort).clip(_TINY)
    every = [study.values, *study.draws[:_MOST_DRAWS]]
    shares = np.zeros(len(frame))
    guesses = []
    for values, factors in zip(every, factors_of(study, run, every, visits), strict=True):
        exposure = Exposure.of(study.model, visits, factors, values)
        mean = multiplied(factors, families).mean
        level = members @ link_slopes(study.model, visits, mean, values)
        precision = exposure.precisions(members).clip(_TINY)
        # A pilot's factor is known when the total is estimated, but the model does not have it.
        of_total = (scale * level) ** 2 * (factor / precision + doubt * factor**2)
        rows = exposure.jacobian @ Spectrum.of(exposure.jacobian.T @ exposure.jacobian).root
        pulls = members @ (rows * exposure.modes[:, :1])
        misfit = (factor - 1) ** 2 + doubt * factor**2
        of_parameters = factor * (members @ (rows**2).sum(axis=1)) + misfit * (pulls**2).sum(axis=1)
        shares += sum(each / each.sum().clip(_TINY) for each in (of_total, of_parameters))
        guesses.append(
            (factor * (members @ mean), exposure.pulls(members)[:, 0] / precision[:, None])
        )
    return shares / shares.sum().clip(_TINY), *guesses[0]


def _site_factors(study: BaseStudy) -> tuple[Floats, Floats]:
    """The factor on each candidate's mean that a pilot shows, and its relative variance.

    For Poisson counts these are the moments of the gamma posterior. The factors are relative to
    the pilot's own level, which may differ from the best guess's.
    """
    variance = study.settings.misfit**2
    count = len(study.candidates)
    if (pilot := pilot_of(study)) is None:
        return np.ones(count), np.full(count, variance)
    visits, values = pilot.visits, study.values
    factors = study.model.predict(values, factored(visits, study.model.families(visits)))
    places = {name: place for place, name in enumerate(study.candidates.ids)}
    owner = np.array([places.get(name, count) for name in visits.sites.ids])[visits.site]
    members = membership(owner, count + 1)
    expected = Exposure.of(study.model, visits, factors, values).precisions(members)
    seen = (
        expected + members @ level_scores(study.model, visits, factors, values, pilot.values)
    ).clip(0)
    expected *= seen.sum() / expected.sum().clip(_TINY)
    shape = seen[:count] + 1 / variance
    # A site also changes between the pilot and the survey, so half of the doubt remains.
    return shape / (expected[:count] + 1 / variance), (1 / shape + variance) / 2
