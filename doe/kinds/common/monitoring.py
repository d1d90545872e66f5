"""What a study's monitoring programmes would cost, and how surely they would find a decline."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from ....models.fitting.panels import (
    Detectability,
    Panels,
    Surveys,
    average,
    falling_path,
    rotation,
)
from ....models.observation.links import LOGIT, own_names
from ....models.observation.repeat_visits import RepeatFamily, factored
from ....solvers.grid import Floats, Indices
from ....solvers.runtime.errors import InputError, warn
from ....solvers.runtime.parallel import run_each
from ...report.style import joined, number
from ...results.power import Confirmation
from ...studyfile.schema import PowerTable, Programme
from ..choice.constraints import site_values
from ..study import BaseStudy, Run, effects_of, require_stated
from .programme import planned_repeats, times_of, with_repeats
from .removal import competes
from .variation import Variation, surveys_of, variation_of

# So many candidates, evenly spaced in the order of their means, stand for all of them.
_TYPICAL_SITES = 200
# The observations to simulate in one job, and in all unless the study asks for more replicates.
_BATCH = 100_000
_MOST_SIMULATED = 3_000_000
_FEWEST_REPLICATES = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Monitoring(ABC):
    """A `study` whose sites are surveyed at some `times`, and tested for a trend at `alpha`."""

    # The programmes to simulate by default, and the most times that are worth asking about.
    replicates: ClassVar[int] = 1000
    most_times: ClassVar[int] = 100

    study: BaseStudy
    times: Floats
    alpha: float

    @cached_property
    def allowed(self) -> Indices:
        """The positions of the candidates that are not excluded."""
        candidates = self.study.candidates
        with self.study.document.at("design.excluded"):
            excluded = candidates.index(self.study.settings.excluded)
        return np.setdiff1d(np.arange(len(candidates)), excluded)

    @cached_property
    def prices(self) -> Floats:
        """For each candidate, the cost of setting it up and that of a visit."""
        study = self.study
        sites = study.candidates
        usual = "cost" if "cost" in sites.attributes else 1
        with study.document.at("design.cost"):
            visit = site_values(
                study, sites, usual if study.settings.cost is None else study.settings.cost
            )
        with study.document.at("design.plot_cost"):
            return np.column_stack([site_values(study, sites, study.settings.plot_cost), visit])

    def prices_of(self, sites: int) -> Floats:
        """The `prices` of a programme's sites; an average one's if they are yet to be drawn."""
        return np.tile(self.prices[self.allowed].mean(axis=0), (sites, 1))

    def cost(self, programme: Programme) -> float:
        """That of setting up every site, and of all the visits."""
        first, visit = self.prices_of(programme.sites).T
        surveys = rotation(programme.sites, len(self.times), programme.every).sum(axis=1)
        return float(first.sum() + programme.visits * visit @ surveys)

    def over(self, count: int) -> Self:
        """The same monitoring with `count` times, at their usual spacing."""
        step = np.median(np.diff(self.times))
        later = self.times[-1] + step * np.arange(1, count)
        return replace(self, times=np.r_[self.times, later][:count])

    @abstractmethod
    def visit_counts(self, asked: list[int] | None) -> list[int]:
        """The numbers of visits to compare: those `asked` that can serve, or the usual ones."""

    @abstractmethod
    def detectability(self, programme: Programme, decline: float) -> Detectability:
        """How surely a `programme` finds a `decline` from the first time to the last."""

    @abstractmethod
    def ceiling(self, decline: float) -> float:
        """The power that the differences between times leave to any number of sites."""

    @abstractmethod
    def confirm(
        self, programme: Programme, decline: float, count: int | None, seed: int, run: Run
    ) -> Confirmation:
        """Simulate and test the `programme`, under the `decline`."""

    @property
    @abstractmethod
    def effects(self) -> dict[str, float]:
        """The standard deviation of each kind of effect that is allowed for, on the link scale."""

    @property
    @abstractmethod
    def quantity(self) -> str:
        """What declines, for a sentence."""

    @abstractmethod
    def assumptions(self) -> list[str]:
        """What the figures rest on."""


def repeats_to_compare(asked: list[int] | None, planned: int, needs_repeats: bool) -> list[int]:
    """The numbers of visits that are `asked`, or else the usual ones and those `planned`."""
    counts = asked or [*range(1 + needs_repeats, 4 + needs_repeats), planned]
    kept = sorted({count for count in counts if count > needs_repeats})
    reason = "one visit cannot tell detection from presence"
    if not kept:
        raise InputError(f"{reason}; expected 2 or more, or a `detection` that is known")
    if asked and 1 in asked and needs_repeats:
        warn(f"programmes with 1 visit are left out: {reason}, unless `detection` is known.")
    return kept


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelMonitoring(Monitoring):
    """That of a model with a mean for each visit, which falls from its value at the first time."""

    variation: Variation
    _surveys: dict[int, Surveys] = field(default_factory=dict)
    _panels: dict[tuple[int, int, float], Panels] = field(default_factory=dict, init=False)

    @property
    def times_differ(self) -> bool:
        """Whether the test must allow for that. Data never prove that they do not."""
        variation = self.variation
        return len(self.times) > 2 and (variation.variances.time > 0 or variation.times_seen > 2)

    @property
    def is_estimated(self) -> bool:
        """Whether the test must find out how much they differ, as the study gives no number."""
        effects = effects_of(self.study)
        is_known = effects is not None and effects.time not in self.study.estimate
        return self.times_differ and not (is_known and self.variation.sources == "the study")

    def surveys(self, visits: int) -> Surveys:
        """Each allowed candidate's survey at the first time, with so many `visits`."""
        if visits not in self._surveys:
            study = self.study
            is_first = times_of(study, study.visits)[1] == 0
            first = study.visits.take(is_first & np.isin(study.visits.site, self.allowed))
            made = with_repeats(study, first, visits)
            site = np.unique(made.site, return_inverse=True)[1]
            variation = self.variation
            with study.document.at(""):
                found = surveys_of(study, variation.values, made, site, variation.averaged)
            self._surveys[visits] = found
        return self._surveys[visits]

    def panels(self, visits: int, every: int, decline: float) -> Panels:
        """The programmes of one schedule, whatever their number of sites."""
        if (key := (visits, every, decline)) not in self._panels:
            surveys = self.surveys(visits)
            order = np.argsort(surveys.offsets.mean(axis=1))
            count = min(len(order), _TYPICAL_SITES)
            typical = surveys.take(
                order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
            )
            given = self.variation.variances
            variances = given._replace(site_by_time=given.of_survey(visits), visit=0.0)
            with self.study.document.at("power.decline"):
                path = falling_path(typical, sum(variances), self.times, decline)
            self._panels[key] = Panels(
                typical, variances, self.times, path, every, self.times_differ, self.is_estimated
            )
        return self._panels[key]

    def visit_counts(self, asked: list[int] | None) -> list[int]:
        study = self.study
        planned = planned_repeats(study)
        if not self.variation.tells_visits:
            if asked and max(asked) > 1:
                warn(
                    f"{self.variation.sources} has one visit at a time, so it cannot show how "
                    "alike repeat visits are. They are taken as independent, which flatters them "
                    "unless you give `site_by_time` in [power]."
                )
            return sorted(set(asked or [planned]))
        families = study.model.families(study.visits)
        is_unknown = False
        if isinstance(families[0][0], RepeatFamily):
            both = factored(study.visits, families)
            slopes = study.model.predict(study.values, both, study.estimate).jacobian
            is_unknown = bool(slopes[len(study.visits) :].any())
        return repeats_to_compare(asked, planned, is_unknown)

    def detectability(self, programme: Programme, decline: float) -> Detectability:
        panels = self.panels(programme.visits, programme.every, decline)
        return panels.detectability(programme.sites, self.alpha)

    def ceiling(self, decline: float) -> float:
        if not self.variation.variances.time:
            return 1.0
        return self.panels(1, 1, decline).detectability(np.inf, self.alpha).power

    def confirm(
        self, programme: Programme, decline: float, count: int | None, seed: int, run: Run
    ) -> Confirmation:
        panels = self.panels(programme.visits, programme.every, decline)
        panels = replace(panels, surveys=self.surveys(programme.visits))
        size = programme.sites * len(self.times) * panels.surveys.offsets.shape[1]
        count = count or int(np.clip(_MOST_SIMULATED // size, _FEWEST_REPLICATES, self.replicates))
        batch = int(np.clip(_BATCH // max(size, len(self.allowed)), 1, 100))
        jobs = [
            (falls, first, min(batch, count - first))
            for falls in (True, False)
            for first in range(0, count, batch)
        ]
        simulate = partial(_found, panels, programme.sites, self.alpha, seed)
        found = run_each(
            simulate, jobs, workers=run.workers, scheduler=run.scheduler, label="replicates"
        )
        shares = np.reshape(list(found), (2, -1)).sum(axis=1) / count
        return Confirmation(count, *shares.tolist())

    @property
    def effects(self) -> dict[str, float]:
        return {name: each**0.5 for name, each in self.variation.variances._asdict().items()}

    @property
    def quantity(self) -> str:
        surveys = self.surveys(1)
        if surveys.link is LOGIT and isinstance(surveys.family, RepeatFamily):
            return "occupancy"
        return "the mean"

    def assumptions(self) -> list[str]:
        variation = self.variation
        surveys = self.surveys(1)
        level = average(surveys, sum(variation.variances))
        words = {"site": "sites", "time": "times", "site_by_time": "a site's own ups and downs"}
        sizes = [
            f"{number(sd, 2)} for {words.get(name, 'visits')}"
            for name, sd in self.effects.items()
            if sd or name in words
        ]
        own = sorted(own_names([(surveys.family, np.zeros(0, np.intp))], variation.values))
        sizes += [f"{name} is {number(variation.values[name])}" for name in own]
        test = "The test is of a steady change"
        if self.times_differ:
            test += f", against the scatter of the {len(self.times)} times (Student's t)"
        return [
            f"At the first time, {self.quantity} is {number(level)}. From "
            f"{variation.sources}, the standard deviations on the {surveys.link.name} scale are "
            f"{joined(sizes)}. {test}. Any trend of the model's own is left out, and the sites are "
            "drawn at random."
        ]


def _found(panels: Panels, sites: int, alpha: float, seed: int, job: tuple[bool, int, int]) -> int:
    falls, first, count = job
    generator = np.random.default_rng([seed, falls, first])
    return int(
        replace(panels, path=falls * panels.path).found(sites, alpha, count, generator).sum()
    )


def require_times(study: BaseStudy, key: str, count: int) -> None:
    """Refuse a study with no candidates, or with a `count` of times that can show no change."""
    if not len(study.candidates):
        with study.document.at(""):
            raise InputError("there are no sites to choose from; add a [candidates] table")
    if count < 2:
        with study.document.at(f"observation.{key}"):
            raise InputError(f"a decline needs two or more planned {key}; found {count}")


def panel_monitoring(study: BaseStudy, table: PowerTable, run: Run) -> PanelMonitoring:
    """`Kind.monitoring` for a model with a mean for each visit."""
    times = times_of(study, study.visits)[0] if len(study.visits) else np.zeros(0)
    require_times(study, "times", len(times))
    with study.document.at("observation"):
        if competes(study):
            raise InputError(
                "`power` compares sites that leave the population as it is, so not traps that "
                "remove their catch; leave out `removes`"
            )
        if len(study.model.families(study.visits)) > 1:
            raise InputError("`power` compares programmes of one sampler; give it one at a time")
    if not study.settings.pilot:
        require_stated(study)
    variation = variation_of(study, run)
    variances = variation.variances
    if table.site_by_time is not None:
        variances = variances._replace(site_by_time=table.site_by_time**2)
        variation = variation._replace(variances=variances, tells_visits=True)
    if variances.time and len(times) < 3:
        with study.document.at("observation.times"):
            raise InputError("two times cannot tell a decline from a bad year; plan three or more")
    is_stated = study.document.value("random_effects.time") is not None
    if not (variances.time or is_stated or variation.times_seen > 2):
        warn(
            "nothing says how much whole years differ, so they are taken not to, and the power is "
            "too high if they do. List a `pilot` of three or more years in [design], or give a "
            "guess such as time = 0.1 in [random_effects]."
        )
    if not variances.site and variation.sources == "the study":
        warn(
            "nothing says how much sites differ beyond the model, which flatters few sites and "
            "rotating panels. List a `pilot`, or give a guess such as site = 0.7 in "
            "[random_effects]."
        )
    return PanelMonitoring(study=study, times=times, alpha=table.alpha, variation=variation)
