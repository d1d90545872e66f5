"""Which observations count as being of one site, and which of one date."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ...solvers.grid import Floats, Indices
from ...solvers.latent.grouped import Grouped, Membership
from ...solvers.runtime.errors import InputError
from ..model import Visits
from .families import Values
from .random_field import Felt, RandomField

# Pooled sheets number a site again when a later one corrects its covariates. It is the same ground.
_SHEET_NUMBER = re.compile(r" \(sheet \d+\)$")
# A generated site is known by its place, since a stored fit may hold its former id.
_GENERATED = re.compile(r"\b(?:[CT]\d+(?:_[\d.e+-]+)?|[EW][\d.]+[NS][\dLA.]+)(?=@|$)")
# Coordinates that agree to so many significant digits are the same, written and read again.
_DIGITS = 10


def site_numbers(*parts: Visits) -> Indices:
    """A number from 0 for each row of the `parts` in turn, the same for one id at one place."""
    known: dict[tuple[str, ...], int] = {}
    numbers = []
    for visits in parts:
        sites = visits.sites
        used, inverse = np.unique(visits.site, return_inverse=True)
        keys = [
            (
                _GENERATED.sub("", _SHEET_NUMBER.sub("", sites.ids[int(k)])),
                *(f"{at:.{_DIGITS}g}" for at in sites.xy[k]),
            )
            for k in used
        ]
        own = np.array([known.setdefault(key, len(known)) for key in keys], np.intp)
        numbers.append(own[inverse])
    return np.concatenate(numbers)


def date_numbers(*parts: Visits) -> Indices:
    """A number from 0 for each row of the `parts` in turn, the same for one instant or window."""
    spans = np.concatenate([np.column_stack([visits.start, visits.end]) for visits in parts])
    return np.unique(spans, axis=0, return_inverse=True)[1].ravel()


Setting = float | str
# The keys whose value is a standard deviation.
SPREADS = ("site", "time", "sd")
# The other effects are held in a dense matrix, whose every factorisation takes seconds beyond this.
MOST_SHARED = 2500
# Central differences with this relative step leave an error of 1e-8 in the field's covariance.
_STEP = 1e-4


@dataclass(frozen=True, kw_only=True)
class FieldSettings:
    """A `RandomField` whose numbers may each be the name of a parameter.

    Parameters
    ----------
    sd, range, covariance, alpha, memory
        As for `RandomField`.
    """

    sd: Setting
    range: Setting
    covariance: str = "matern"
    alpha: Setting | None = None
    memory: Setting | None = None


@dataclass(frozen=True, kw_only=True)
class RandomEffects:
    """Normal effects that add to the mean on its link scale: the logarithm, for counts.

    Parameters
    ----------
    site, time
        The standard deviation of the effect of each site, and of each date or window: a number,
        or the name of a parameter. None is no such effect.
    field
        A field that neighbours share. With one, the link of a probability is the probit.

    Examples
    --------
    >>> RandomEffects(site="s", time=0.2).numbers({"s": 0.5})
    {'site': 0.5, 'time': 0.2}
    """

    site: Setting | None = None
    time: Setting | None = None
    field: FieldSettings | None = None

    @property
    def settings(self) -> dict[str, Setting]:
        """Each number or name that is given, by its key. The field's keys are its own."""
        every = {"site": self.site, "time": self.time, **(vars(self.field) if self.field else {})}
        return {k: given for k, given in every.items() if given is not None and k != "covariance"}

    def numbers(self, values: Values) -> dict[str, float]:
        """The `settings`, with the `values` of the parameters that they name."""
        return {
            key: values[given] if isinstance(given, str) else given
            for key, given in self.settings.items()
        }

    def unit_field(self, numbers: Mapping[str, float]) -> RandomField:
        """The field with these `numbers`, but an sd of 1."""
        return RandomField(
            sd=1.0,
            range=numbers["range"],
            covariance=self.field.covariance if self.field else "",
            alpha=numbers.get("alpha"),
            memory=numbers.get("memory"),
        )

    @property
    def words(self) -> str:
        """What there is, for a sentence."""
        named = {"site effects": self.site, "date effects": self.time, "a random field": self.field}
        return " and ".join(words for words, given in named.items() if given is not None)


class Sharing:
    """The `effects` as the rows of some `parts` feel them, numbered one after another.

    The `values` only set how finely a transect or a plot is averaged over.
    """

    def __init__(self, effects: RandomEffects, values: Values, *parts: Visits) -> None:
        self.effects = effects
        self.numbers = {"site": site_numbers(*parts), "time": date_numbers(*parts)}
        self.levels = {
            key: int(numbers.max()) + 1
            for key, numbers in self.numbers.items()
            if key in effects.settings
        }
        self.felt: Felt | None = None
        if effects.field is not None:
            self.felt = effects.unit_field(effects.numbers(values)).felt_by(*parts)
        # The more numerous of sites and dates are the groups, and the fewer lead the others.
        self.major = max(self.levels, key=self.levels.__getitem__, default="")
        self.minor = next((key for key in self.levels if key != self.major), "")

    @cached_property
    def _cells(self) -> tuple[Indices, Indices]:
        """A row for each distinct value of the field, and each row's value among them."""
        cell = self.numbers["site"]
        if "memory" in self.effects.settings:
            cell = cell * (self.numbers["time"].max() + 1) + self.numbers["time"]
        _, first, inverse = np.unique(cell, return_index=True, return_inverse=True)
        return first, inverse

    @cached_property
    def members(self) -> Membership:
        """Which effects each row feels."""
        count = len(self.numbers["site"])
        others = [self.numbers[self.minor]] if self.minor else []
        size = self.levels.get(self.minor, 0)
        if self.felt is not None:
            others.append(size + self._cells[1])
            size += len(self._cells[0])
        group = self.numbers.get(self.major, np.zeros(count, np.intp))
        return Membership(group, np.array(others, np.intp).reshape(-1, count), size)

    def require_size(self) -> None:
        """Refuse more effects than a fit can hold."""
        if (size := self.members.size) <= MOST_SHARED:
            return
        advice = "use fewer sites, or round the dates"
        if "memory" in self.effects.settings:
            advice = "leave out `memory`, so that the field has one value a site"
        raise InputError(
            f"{self.effects.words} would have {size:,} values to estimate jointly; expected at "
            f"most {MOST_SHARED:,}; {advice}"
        )

    def felt_at(self, numbers: Mapping[str, float]) -> Felt | None:
        """The field with these settings and an sd of 1, if there is a field."""
        return self.felt and replace(self.felt, field=self.effects.unit_field(numbers))

    def _pattern(self, numbers: Mapping[str, float]) -> Floats:
        felt = self.felt_at(numbers)
        return np.zeros((0, 0)) if felt is None else felt.between(self._cells[0], self._cells[0])

    def _grouped(self, variances: Mapping[str, float], field: Floats) -> Grouped:
        own = variances.get(self.minor, 0.0) * np.eye(self.levels.get(self.minor, 0))
        among = np.asarray(linalg.block_diag(own, field), float) if own.size else field
        return Grouped(self.members, variances.get(self.major, 0.0), among)

    def covariance(
        self, values: Values, estimate: Collection[str] = ()
    ) -> tuple[Grouped, dict[str, Grouped]]:
        """That of the rows' effects, and its derivative by each name in `estimate` that it uses."""
        numbers = self.effects.numbers(values)
        pattern = self._pattern(numbers)
        variances = {key: numbers.get(key, 0.0) ** 2 for key in SPREADS}
        changes = {}
        for name in estimate:
            if not (keys := [k for k, given in self.effects.settings.items() if given == name]):
                continue
            slopes = {key: 2 * numbers[key] for key in keys if key in SPREADS}
            field = slopes.get("sd", 0.0) * pattern
            for key in set(keys) - set(SPREADS):
                field += variances["sd"] * self._pattern_slope(numbers, key)
            changes[name] = self._grouped(slopes, field)
        return self._grouped(variances, variances["sd"] * pattern), changes

    def _pattern_slope(self, numbers: Mapping[str, float], key: str) -> Floats:
        ends = numbers[key] * np.array([1 - _STEP, 1 + _STEP])
        if key == "alpha":
            ends = ends.clip(*self.effects.unit_field(numbers).alpha_limits)
        below, above = (self._pattern({**numbers, key: end}) for end in ends.tolist())
        return (above - below) / (ends[1] - ends[0])

    def field_variances(self, covariance: Grouped) -> Floats:
        """The field's part of each row's variance under a `covariance`, or under a change in it."""
        if self.felt is None:
            return np.zeros(len(self.members.group))
        return covariance.among.diagonal()[self.members.others[-1]]
