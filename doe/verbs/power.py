"""The verb `power`: which programme finds a decline most cheaply, and what a budget can find."""

from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ...solvers.runtime.errors import InputError, collected_warnings, listed, warn
from ..kinds.common.monitoring import Monitoring
from ..kinds.study import BaseStudy, Run, settings_of
from ..results.power import Confirmation, Option, PowerResult, Reach
from ..search.constraints import ROUNDING
from ..studyfile.schema import CheckTable, PowerTable, Programme
from .running import Stopwatch, opened, recorded
from .species import by_species

_USUAL_ROTATIONS = (1, 2, 5)
# The size at which a search for the number of sites starts, and the multiples of its end to show.
_FIRST_SIZE = 30
_LADDER = (0.5, 2)
# Without a decline, the programmes that a budget buys are ranked at this one.
_USUAL_DECLINE = 0.3
_LARGEST_DECLINE = 0.99
# A simulation that falls short by more than this, and by three standard errors, is no confirmation.
_TOLERANCE = 0.04


@by_species
def power_of_study(study: BaseStudy, run: Run, decline: float | None = None) -> PowerResult:
    """Compare the study's programmes. A `decline` takes the place of that in `[power]`."""
    clock = Stopwatch()
    study = opened(study, "power")
    table = _table(study, decline)
    check = settings_of(study, CheckTable, "check")
    seed = study.settings.seed if check.seed is None else check.seed
    with collected_warnings() as caveats:
        monitoring = study.kind.monitoring(study, table, run)
        schedules = _schedules(monitoring, table)
        affordable = _affordable(monitoring, schedules)
        decline = table.decline or _smallest_decline(monitoring, affordable, table.wanted)
        comparison = _Comparison(monitoring, decline, table.wanted)
        options = comparison.options(schedules, affordable)
        enough = [each for each in options if each.power >= table.wanted]
        best = min(enough, key=lambda each: (each.cost, -each.power), default=None)
        strongest = max(options, key=lambda each: (round(each.power, 2), -each.cost))
        bought = max(map(comparison.option, affordable), key=lambda o: o.power, default=None)
        reach = comparison.reach(bought or best or strongest)
        clock.lap("programmes")
        count = check.replicates if "replicates" in check.model_fields_set else None
        simulated = best and monitoring.confirm(_programme(best), decline, count, seed, run)
        if best and simulated:
            _warn_if_refuted(best, simulated)
        result = PowerResult(
            decline=decline,
            wanted=table.wanted,
            alpha=table.alpha,
            quantity=monitoring.quantity,
            times=monitoring.times.tolist(),
            options=options,
            best=best,
            simulation=simulated,
            ceiling=monitoring.ceiling(decline),
            budget=study.settings.budget,
            reach=reach,
            candidates=len(monitoring.allowed),
            prices=monitoring.prices[monitoring.allowed].mean(axis=0).tolist(),
            effects=monitoring.effects,
            statements=monitoring.assumptions(),
            seed=seed,
        )
    return recorded(result, study, caveats, clock)


def _programme(option: Option) -> Programme:
    return Programme(sites=option.sites, visits=option.visits, every=option.every)


def _table(study: BaseStudy, decline: float | None) -> PowerTable:
    table = settings_of(study, PowerTable, "power")
    if decline is not None and not 0 < decline < 1:
        raise InputError(f"found a decline of {decline:g}; expected a share, as 0.3 for 30 %")
    with study.document.at("power"):
        if table.wanted <= table.alpha:
            raise InputError("expected a power `wanted` above `alpha`, which no decline has")
    return table if decline is None else table.model_copy(update={"decline": decline})


def _schedules(monitoring: Monitoring, table: PowerTable) -> list[tuple[int, int]]:
    """Each number of visits with each rotation."""
    document = monitoring.study.document
    with document.at("power.visits"):
        visits = monitoring.visit_counts(table.visits)
    most = min(len(monitoring.times), len(monitoring.allowed))
    rotations = sorted({every for every in table.every or _USUAL_ROTATIONS if every <= most})
    if long := [every for every in table.every or () if every > most]:
        text = f"`every` cannot be {listed(long)}, with no more than {most} times or candidates"
        if not rotations:
            with document.at("power.every"):
                raise InputError(text)
        warn(f"{text}; that is left out.")
    return [(count, every) for count in visits for every in rotations]


def _affordable(monitoring: Monitoring, schedules: list[tuple[int, int]]) -> list[Programme]:
    """The largest programme of each schedule within the budget, or else of the study's size."""
    settings = monitoring.study.settings
    budget = settings.budget
    if (
        budget is None
        and settings.programme
        and settings.programme.sites <= len(monitoring.allowed)
    ):
        return [settings.programme][: settings.programme.every <= len(monitoring.times)]
    if budget is None and settings.sites is None:
        return []
    found = []
    for visits, every in schedules:
        most = (
            len(monitoring.allowed) if budget else min(settings.sites or 0, len(monitoring.allowed))
        )
        sizes = range(every, most + 1)

        def is_dear(sites: int, visits: int = visits, every: int = every) -> bool:
            cost = monitoring.cost(Programme(sites=sites, visits=visits, every=every))
            return budget is not None and cost > budget * (1 + ROUNDING)

        if count := bisect_left(sizes, True, key=is_dear):
            found.append(Programme(sites=sizes[count - 1], visits=visits, every=every))
    if budget and not found:
        warn(f"the budget of {budget:g} does not pay for one site at each time.")
    return found


def _smallest_decline(monitoring: Monitoring, programmes: list[Programme], wanted: float) -> float:
    """The decline to compare programmes at, where the study asks only what its means can find."""
    with monitoring.study.document.at("power"):
        if not programmes:
            raise InputError(
                "expected a `decline`, as 0.3 for 30 % from the first planned time to the last "
                "(or --decline 0.3); or else a `budget` in [design], to see what that can find"
            )
        best = max(programmes, key=lambda p: monitoring.detectability(p, _USUAL_DECLINE).power)
        if (decline := _detectable(monitoring, best, wanted)) is None:
            raise InputError("the study's means find no decline; give a `decline` to price one")
    return decline


def _detectable(monitoring: Monitoring, programme: Programme, wanted: float) -> float | None:
    """The smallest decline that a `programme` finds with the power `wanted`, if there is one."""

    def surplus(decline: float) -> float:
        return monitoring.detectability(programme, decline).power - wanted

    # Power can fall again near total loss, where the last times have nothing left to count.
    low = 1e-6
    for high in (0.1, 0.3, 0.6, 0.8, 0.9, _LARGEST_DECLINE):
        if surplus(high) >= 0:
            if surplus(low) >= 0:
                return low
            root = float(np.asarray(brentq(surplus, low, high, xtol=high * 1e-4)))
            return min(root + high * 1e-4, high)
        low = high
    return None


def _fewest(power: Callable[[int], float], wanted: float, least: int, most: int, start: int) -> int:
    """The smallest number with the `power` that is `wanted`; `most` + 1 if even that has less.

    A power's normal quantile is nearly linear in the root of the number, which guides the guesses.
    """
    low, high = least - 1, most + 1
    heights = {}
    tried = int(np.clip(start, least, most))
    while True:
        found = power(tried)
        heights[tried] = special.ndtri(np.clip(found, 1e-4, 1 - 1e-4)) - special.ndtri(wanted)
        low, high = (low, tried) if found >= wanted else (tried, high)
        if high - low <= 1:
            return high
        if high > most or low < least:
            guess = tried * 3 if high > most else tried / 3
        else:
            share = np.clip(heights[low] / min(heights[low] - heights[high], -1e-9), 0.1, 0.9)
            guess = (low**0.5 + share * (high**0.5 - low**0.5)) ** 2
        tried = int(np.clip(round(guess), low + 1, high - 1))


@dataclass(frozen=True)
class _Comparison:
    """Programmes of some `monitoring`, at one `decline`."""

    monitoring: Monitoring
    decline: float
    wanted: float
    _known: dict[Programme, Option] = field(default_factory=dict)

    def option(self, programme: Programme) -> Option:
        if programme not in self._known:
            found = self.monitoring.detectability(programme, self.decline)
            cost = self.monitoring.cost(programme)
            self._known[programme] = Option(**dict(programme), cost=cost, **found._asdict())
        return self._known[programme]

    def options(self, schedules: list[tuple[int, int]], others: list[Programme]) -> list[Option]:
        """For each schedule the fewest sites that will do, or all; with half and twice as many."""
        most = len(self.monitoring.allowed)
        settings = self.monitoring.study.settings
        programmes = [*others]
        per_time = _FIRST_SIZE
        for visits, every in schedules:

            def sized(sites: float, visits: int = visits, every: int = every) -> Programme:
                sites = int(np.clip(sites, max(every, 2), most))
                return Programme(sites=sites, visits=visits, every=every)

            least = min(max(every, 2, len(settings.fixed)), most)
            fewest = _fewest(
                lambda n: self.option(sized(n)).power, self.wanted, least, most, per_time * every
            )
            per_time = -(-fewest // every)
            sizes = [fewest, *(step * fewest for step in _LADDER), settings.sites or fewest]
            programmes += [sized(max(size, least)) for size in sizes]
        options = set(map(self.option, programmes))
        return sorted(options, key=lambda each: (each.visits, each.every, each.sites))

    def reach(self, option: Option) -> Reach:
        """The smallest decline that an `option` finds, and how long it takes to find this one."""
        monitoring = self.monitoring
        programme = _programme(option)
        span = np.ptp(monitoring.times)

        def power(count: int) -> float:
            longer = monitoring.over(count)
            fall = -np.expm1(np.log1p(-self.decline) * np.ptp(longer.times) / span)
            with suppress(InputError):
                return longer.detectability(programme, min(fall, _LARGEST_DECLINE)).power
            return 0.0

        planned = len(monitoring.times)
        least, most = max(programme.every, min(planned, 3)), max(monitoring.most_times, planned)
        needed = _fewest(power, self.wanted, least, most, planned)
        detectable = _detectable(monitoring, programme, self.wanted)
        return Reach(option, detectable, needed if needed <= most else None)


def _warn_if_refuted(best: Option, simulated: Confirmation) -> None:
    error = np.sqrt(best.power * (1 - best.power) / simulated.replicates)
    if best.power - simulated.power > max(_TOLERANCE, 3 * error):
        warn(
            "the simulation finds the decline less often than the formula promises, as happens "
            "with very few sites or detections. Trust the simulation, and raise `wanted`."
        )
