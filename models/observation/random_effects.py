"""Which observations count as being of one site, and which of one date."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import linalg

from ...solvers.grid import Floats, Indices
from ...solvers.latent.grouped import Grouped, Membership
from ..limits import require_memory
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
SPREADS = ("site", "time", "sd", "lasting")
# A field whose sd is estimated as zero is given this one, whose square is still a number.
_NO_SPREAD = 1e-100


@dataclass(frozen=True, kw_only=True)
class FieldSettings:
    """A `RandomField` whose numbers may each be the name of a parameter.

    Parameters
    ----------
    sd, range, covariance, alpha, memory, lasting, period, origin
        As for `RandomField`.
    """

    sd: Setting
    range: Setting
    covariance: str = "matern"
    alpha: Setting | None = None
    memory: Setting | None = None
    lasting: Setting | None = None
    period: float | None = None
    origin: float = 0.0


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
        fixed = ("covariance", "period", "origin")
        return {k: given for k, given in every.items() if given is not None and k not in fixed}

    def numbers(self, values: Values) -> dict[str, float]:
        """The `settings`, with the `values` of the parameters that they name."""
        return {
            key: values[given] if isinstance(given, str) else given
            for key, given in self.settings.items()
        }

    def keys_of(self, names: Collection[str]) -> dict[str, list[str]]:
        """For each of these `names` that the effects use, the keys that give it."""
        keys = {n: [k for k, given in self.settings.items() if given == n] for n in names}
        return {name: own for name, own in keys.items() if own}

    def field_at(self, numbers: Mapping[str, float]) -> RandomField:
        """The field with these `numbers`."""
        own = {key: numbers.get(key, given) for key, given in vars(self.field).items()}
        return RandomField(**cast(dict[str, Any], own | {"sd": max(numbers["sd"], _NO_SPREAD)}))

    @property
    def words(self) -> str:
        """What there is, for a sentence."""
        named = {"site effects": self.site, "date effects": self.time, "a random field": self.field}
        if self.field and self.field.memory == 0:
            named["a random field that is new in each period"] = named.pop("a random field")
        named["a lasting field"] = self.field and self.field.lasting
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
            self.felt = effects.field_at(effects.numbers(values)).felt_by(*parts)
        # The more numerous of sites and dates are the groups, and the fewer lead the others.
        self.major = max(self.levels, key=self.levels.__getitem__, default="")
        self.minor = next((key for key in self.levels if key != self.major), "")

    @cached_property
    def cells(self) -> tuple[Indices, Indices]:
        """A row for each distinct value of the field, and each row's value among them."""
        cell = self.numbers["site"]
        if self.felt is not None:
            cell = cell * len(self.felt.spans) + self.felt.span
        _, first, inverse = np.unique(cell, return_index=True, return_inverse=True)
        return first, inverse

    @cached_property
    def members(self) -> Membership:
        """Which effects each row feels."""
        count = len(self.numbers["site"])
        others = [self.numbers[self.minor]] if self.minor else []
        size = self.levels.get(self.minor, 0)
        if self.felt is not None:
            others.append(size + self.cells[1])
            size += len(self.cells[0])
        group = self.numbers.get(self.major, np.zeros(count, np.intp))
        return Membership(group, np.array(others, np.intp).reshape(-1, count), size)

    def felt_at(self, numbers: Mapping[str, float]) -> Felt | None:
        """The field with these settings, if there is a field."""
        return self.felt and self.felt.of(self.effects.field_at(numbers))

    def _grouped(self, variances: Mapping[str, float], field: Floats) -> Grouped:
        own = variances.get(self.minor, 0.0) * np.eye(self.levels.get(self.minor, 0))
        among = np.asarray(linalg.block_diag(own, field), float) if own.size else field
        return Grouped(self.members, variances.get(self.major, 0.0), among)

    def covariance(
        self, values: Values, estimate: Collection[str] = ()
    ) -> tuple[Grouped, dict[str, Grouped]]:
        """That of the rows' effects, and its derivative by each name in `estimate` that it uses."""
        require_memory(100.0 * self.members.size**2, self.effects.words)
        numbers = self.effects.numbers(values)
        felt = self.felt_at(numbers)
        rows = self.cells[0]
        field = np.zeros((0, 0)) if felt is None else felt.between(rows, rows)
        changes = {}
        for name, keys in self.effects.keys_of(estimate).items():
            slopes = {key: 2 * numbers[key] for key in keys if key in self.levels}
            own = (felt.slope(key, rows) for key in keys if felt and key not in slopes)
            changes[name] = self._grouped(slopes, sum(own, np.zeros(field.shape)))
        return self._grouped({key: numbers[key] ** 2 for key in self.levels}, field), changes

    def field_variances(self, prior: Grouped, change: Grouped | None = None) -> Floats:
        """The field's part of each row's variance under a `prior`, or under a `change` in it."""
        if self.felt is None:
            return np.zeros(len(self.members.group))
        return (change or prior).among.diagonal()[self.members.others[-1]]
