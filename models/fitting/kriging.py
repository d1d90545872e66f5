"""What a fit has learnt of its effects, carried to any places and times."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...solvers.grid import Floats, Indices
from ...solvers.latent.grouped import GroupedPosterior
from ...solvers.latent.laplace import Mode
from ...solvers.latent.posterior import SparsePosterior
from ..model import Visits
from ..observation.families import Values
from ..observation.field_mesh import MeshSharing, Resolution
from ..observation.random_effects import RandomEffects, Sharing
from .result import FittedEffects

# So many covariances between further rows and a fit's effects are held at a time.
_BLOCK = 2_000_000
# For the variance of a sum, an exact field is read at no more places than this.
_PLACES = 2000


def fitted_effects(sharing: Sharing, visits: Visits, summit: Mode, slopes: Floats) -> FittedEffects:
    """What predictions need of a fit, with one row for all the rows that feel the same effects.

    The duals give the effects' posterior mean, which skew moves away from their mode.
    """
    terms, duals = summit.terms, -summit.slopes.mean
    members = sharing.members
    felt = np.vstack([members.group, members.others])
    _, first, cell = np.unique(felt, axis=1, return_index=True, return_inverse=True)
    columns = np.column_stack([terms.weight, duals, slopes * terms.weight[:, None]])
    totals = _summed(cell.ravel(), columns)
    mesh = sharing.resolution if isinstance(sharing, MeshSharing) else None
    return FittedEffects(
        sharing.effects, visits.take(first), totals[:, 0], totals[:, 1], totals[:, 2:], mesh
    )


def unseen(effects: RandomEffects, visits: Visits, parameters: int) -> FittedEffects:
    """The `effects` as they are before any data, on the sites of some `visits`."""
    nothing = np.zeros(1)
    return FittedEffects(effects, visits.take([0]), nothing, nothing, np.zeros((1, parameters)))


def _summed(group: Indices, columns: Floats, count: int = 0) -> Floats:
    shape = max(count, group.max() + 1), len(group)
    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape) @ columns


class Kriged(NamedTuple):
    """For each further row, the mean and the variance of its effects given the data.

    `field` is the field's variance before any data. `absorbed` is how much of a change in each
    estimate the effects would make up for, as they do at a surveyed site.
    """

    shifts: Floats
    variances: Floats
    field: Floats
    absorbed: Floats


class Kriging(ABC):
    """The `fitted` effects at some further `visits`, for the `values` of their fit."""

    sharing: Sharing

    def __init__(self, fitted: FittedEffects, values: Values) -> None:
        self.fitted = fitted
        self.values = values
        self.first = len(fitted.visits)

    @staticmethod
    def of(fitted: FittedEffects, values: Values, visits: Visits) -> "Kriging":
        """By the same covariance as the fit had."""
        return (_Exact if fitted.mesh is None else _OnMesh)(fitted, values, visits)

    @abstractmethod
    def at(self, values: Values) -> Kriged:
        """What the same data would say if the effects' settings had these `values`."""

    @abstractmethod
    def field_at(self, values: Values) -> Floats:
        """The `field` of that alone."""

    @abstractmethod
    def among(self, columns: Floats) -> Floats:
        """The covariance, given the data, of the sums of effects that these `columns` weigh."""


class _OnMesh(Kriging):
    """The further rows join the fit's with no weight."""

    def __init__(self, fitted: FittedEffects, values: Values, visits: Visits) -> None:
        super().__init__(fitted, values)
        resolution = Resolution(*fitted.mesh or ())
        self.sharing = self._on_mesh = MeshSharing(
            fitted.effects, values, fitted.visits, visits, resolution=resolution
        )
        self._count = len(visits)
        self._posterior = self._posterior_at(values)
        self._shifts = self._posterior.prior.times(self._padded(fitted.duals[:, None]))[:, 0]

    def _padded(self, columns: Floats) -> Floats:
        return np.concatenate([columns, np.zeros((self._count, *columns.shape[1:]))])

    def _posterior_at(self, values: Values) -> SparsePosterior:
        prior, _ = self._on_mesh.covariance(values)
        return SparsePosterior(prior, self._padded(self.fitted.weights))

    def field_at(self, values: Values) -> Floats:
        return self._on_mesh.field_variances(self._on_mesh.covariance(values)[0])[self.first :]

    def at(self, values: Values) -> Kriged:
        posterior = self._posterior if values is self.values else self._posterior_at(values)
        prior = posterior.prior
        pull = posterior.weights * self._shifts + self._padded(self.fitted.duals)
        moved = posterior.times(np.column_stack([pull, self._padded(self.fitted.weighted_slopes)]))
        # A mesh's variance differs from place to place, and doubles at its edge. Where the data
        # leave the field unknown, it is taken to vary as it does at the fit's own sites.
        field = self._on_mesh.field_variances(prior)
        before = prior.variances()
        kept = (before - prior.spread.plot - prior.spread.year) / field
        excess = field * (kept - kept[: self.first].mean())
        variances = posterior.variances - excess * (posterior.variances / before) ** 2
        further = slice(self.first, None)
        return Kriged(
            moved[further, 0], variances[further].clip(0), field[further], moved[further, 1:]
        )

    def among(self, columns: Floats) -> Floats:
        padded = np.pad(columns, ((self.first, 0), (0, 0)))
        return padded.T @ self._posterior.times(padded)


class _Exact(Kriging):
    """The further rows are known by their covariance with the fit's effects."""

    def __init__(self, fitted: FittedEffects, values: Values, visits: Visits) -> None:
        super().__init__(fitted, values)
        self.own = Sharing(fitted.effects, values, fitted.visits)
        self.sharing = Sharing(fitted.effects, values, fitted.visits, visits)
        self.rows = self.first + np.arange(len(visits))
        self._posterior = GroupedPosterior(self.own.covariance(values)[0], fitted.weights)
        self._shifts = self._posterior.prior.times(fitted.duals[:, None])[:, 0]

    def _levels(self, key: str) -> Indices:
        """Each further row's site or date by the fit's own number for it; -1 for a new one."""
        numbers = self.sharing.numbers[key]
        known = np.full(numbers.max() + 1, -1)
        known[numbers[: self.first]] = self.own.numbers[key]
        return known[numbers[self.first :]]

    def field_at(self, values: Values) -> Floats:
        felt = self.sharing.felt_at(self.fitted.effects.numbers(values))
        return np.zeros(len(self.rows)) if felt is None else felt.variances()[self.first :]

    def at(self, values: Values) -> Kriged:
        own, fitted = self.own, self.fitted
        numbers = fitted.effects.numbers(values)
        posterior = GroupedPosterior(own.covariance(values)[0], fitted.weights)
        pulls = np.column_stack(
            [fitted.weights * self._shifts + fitted.duals, fitted.weighted_slopes]
        )
        duals = pulls - fitted.weights[:, None] * posterior.times(pulls)
        by_group, by_other = own.members.by_group @ duals, own.members.by_other @ duals
        group = self._levels(own.major or "site").clip(max=len(by_group) - 1)
        with_group = numbers.get(own.major, 0.0) ** 2 * (group >= 0)
        minor = self._levels(own.minor or "site")
        felt = self.sharing.felt_at(numbers)
        field = self.field_at(values)
        variances = field + sum(numbers[key] ** 2 for key in own.levels)
        moved = with_group[:, None] * by_group[group]
        # Rows of one site go together, so that its distances are worked out once.
        order = np.argsort(self.sharing.numbers["site"][self.rows], kind="stable")
        for part in np.array_split(order, 1 + len(order) * own.members.size // _BLOCK):
            is_level = minor[part, None] == np.arange(own.levels.get(own.minor, 0))
            cross = numbers.get(own.minor, 0.0) ** 2 * is_level
            if felt is not None:
                cross = np.hstack([cross, felt.between(self.rows[part], own.cells[0])])
            moved[part] += cross @ by_other
            variances[part] -= posterior.explained(group[part], with_group[part], cross)
        return Kriged(moved[:, 0], variances.clip(0), field, moved[:, 1:])

    @cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """The sites at which the field is read for a sum, and the one that stands for each row."""
        felt = self.sharing.felt
        assert felt is not None
        sites, site = np.unique(felt.site[self.rows], return_inverse=True)
        xy = felt.points[felt.first[sites]]
        first = place = np.arange(len(sites))
        step = np.ptp(xy, axis=0).max() / _PLACES
        while len(first) > _PLACES:
            step = 1.2 * step or 1.0
            squares = np.floor((xy - xy.min(axis=0)) / step) @ [1, 2 * _PLACES]
            _, first, place = np.unique(squares, return_index=True, return_inverse=True)
        return sites[first], place[site]

    def among(self, columns: Floats) -> Floats:
        numbers = self.fitted.effects.numbers(self.values)
        whole = np.zeros((columns.shape[1],) * 2)
        with_data = np.zeros((self.first, columns.shape[1]))
        for key in self.own.levels:
            level = self.sharing.numbers[key]
            totals = numbers[key] * _summed(level[self.rows], columns, level.max() + 1)
            whole += totals.T @ totals
            with_data += numbers[key] * totals[level[: self.first]]
        if (felt := self.sharing.felt) is not None:
            sites, place = self._places
            spans = np.arange(len(felt.spans))
            cell = place * len(spans) + felt.span[self.rows]
            totals = _summed(cell, columns, len(sites) * len(spans))
            totals = totals.reshape(len(sites), len(spans), -1)
            timed = felt.in_time(spans, spans) @ totals
            spread = np.tensordot(felt.in_space(sites, sites), timed, 1)
            whole += np.tensordot(totals, spread, ((0, 1), (0, 1)))
            seen, site = np.unique(felt.site[: self.first], return_inverse=True)
            with_data += np.tensordot(felt.in_space(seen, sites), timed, 1)[
                site, felt.span[: self.first]
            ]
        return whole - with_data.T @ self._posterior.precision_times(with_data)


def effect_columns(fitted: FittedEffects, values: Values) -> dict[str, list[object]]:
    """A table of the effect of each site and date, with its standard deviation given the data."""
    visits = fitted.visits
    if not (keys := [key for key in ("site", "time") if key in fitted.effects.settings]):
        return {}
    numbers = fitted.effects.numbers(values)
    told: dict[Any, Floats]
    if fitted.mesh is None:
        sharing = Sharing(fitted.effects, values, visits)
        posterior = GroupedPosterior(sharing.covariance(values)[0], fitted.weights)
        told = dict(zip((sharing.major, sharing.minor), posterior.effect_variances, strict=True))
    else:
        sharing = MeshSharing(fitted.effects, values, visits, resolution=Resolution(*fitted.mesh))
        sparse = SparsePosterior(sharing.covariance(values)[0], fitted.weights)
        told = dict(zip(("site", "time"), sparse.effect_variances, strict=True))
    table = []
    for key in keys:
        level = sharing.numbers[key]
        effects = numbers[key] ** 2 * np.bincount(level, fitted.duals)
        spreads = np.sqrt(told[key][: len(effects)].clip(0))
        for row, *figures in zip(
            np.unique(level, return_index=True)[1], effects, spreads, strict=True
        ):
            site = visits.sites.ids[visits.site[row]], "", ""
            date = "", visits.start[row], visits.end[row]
            table.append((key, *(site if key == "site" else date), *figures))
    headers = ("kind", "id", "start", "end", "effect", "sd")
    return dict(zip(headers, map(list, zip(*table, strict=True)), strict=True))
