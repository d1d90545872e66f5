"""A study's planned visits as those of a monitoring programme, whose panels take turns."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ....models.model import Visits
from ....models.observation.repeat_visits import RepeatFamily
from ....models.observation.samplers import NEAR
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import Cause, InputError, warn
from ...results.power import programme_text
from ...studyfile.schema import Programme
from ..study import BaseStudy


def times_of(study: BaseStudy, visits: Visits) -> tuple[Floats, Indices]:
    """The times at which sites are surveyed, and that of each of the `visits`.

    The visits of one season of repeat visits are at one time.
    """
    middles = (visits.start + visits.end) / 2
    family = study.model.families(visits)[0][0]
    season = family.season if isinstance(family, RepeatFamily) else None
    periods = np.floor(visits.start / season + 1e-9) if season else middles
    time = np.unique(periods, return_inverse=True)[1]
    return np.bincount(time, middles) / np.bincount(time), time


def ranks_within(groups: Indices) -> Indices:
    """How many earlier rows are in the group of each.

    >>> ranks_within(np.array([5, 2, 5, 5])).tolist()
    [0, 0, 1, 2]
    """
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.intp)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _series(study: BaseStudy, visits: Visits) -> Indices:
    """A number for each row, the same for the repeats of one reading of a site at a time."""
    bands = np.unique(visits.covariates.get(NEAR, np.zeros(len(visits))), return_inverse=True)[1]
    times, time = times_of(study, visits)
    return np.unique(
        (visits.site * len(times) + time) * (bands.max() + 1) + bands, return_inverse=True
    )[1]


def planned_repeats(study: BaseStudy) -> int:
    """How many visits the study plans for a site at one time."""
    return int(np.bincount(_series(study, study.visits)).max())


def with_repeats(study: BaseStudy, visits: Visits, count: int) -> Visits:
    """With `count` visits to a site at each time: the first that are planned, or those again."""
    series = _series(study, visits)
    planned = np.bincount(series)[series]
    copies = count // planned + (ranks_within(series) < count % planned)
    return visits.take(np.arange(len(visits)).repeat(copies))


def require_panels(programme: Programme, times: int, candidates: int) -> None:
    """Refuse a `programme` that so many planned `times` and `candidates` cannot hold."""
    if programme.every > min(times, programme.sites):
        raise InputError(
            f"found every = {programme.every}; expected no more than the {times} planned times and "
            f"the {programme.sites} sites"
        )
    if programme.sites > candidates:
        raise InputError(f"found {programme.sites} sites; there are {candidates} candidates")


def as_programme(study: BaseStudy) -> BaseStudy:
    """The study with the size and the visits of its `programme`, if it has one.

    The power is that of sites which represent the candidates, so they are a probability sample.
    """
    settings = study.settings
    if (programme := settings.programme) is None:
        if settings.plot_cost:
            warn("`plot_cost` prices the programmes of `power`, not this plan", Cause.IGNORED_INPUT)
        return study
    with study.document.at("design.programme"):
        if settings.visits is not None or settings.replicates > 1:
            raise InputError("it sets the visits, so it does not go with `visits` or `replicates`")
        times = times_of(study, study.visits)[0]
        require_panels(programme, len(times), len(study.candidates) - len(settings.excluded))
    changes = {"sites": programme.sites, "budget": None, "cost": None, "standard_errors": {}}
    changes["probability_share"] = max(1 - len(settings.fixed) / programme.sites, 0)
    return replace(
        study,
        settings=settings.model_copy(update=changes),
        visits=with_repeats(study, study.visits, programme.visits),
    )


def in_panels(study: BaseStudy, chosen: ArrayLike) -> BaseStudy:
    """The study with each candidate's visits at the times of its panel alone.

    The `chosen` sites are dealt from west to east, so that each panel spans the map.
    """
    if (programme := study.settings.programme) is None:
        return study
    visits = study.visits
    panel = np.arange(len(study.candidates)) % programme.every
    sites = np.unique(chosen).astype(np.intp)
    dealt = sites[np.lexsort(study.candidates.xy[sites].T[::-1])]
    generator = np.random.default_rng(study.settings.seed)
    whole, rest = divmod(len(dealt), programme.every)
    sizes = [programme.every] * whole + [rest]
    panel[dealt] = np.concatenate([generator.permutation(size) for size in sizes])
    is_due = times_of(study, visits)[1] % programme.every == panel[visits.site]
    statement = f"The plan follows the programme of {programme_text(**dict(programme))}."
    return replace(study, visits=visits.take(is_due), statements=[*study.statements, statement])
