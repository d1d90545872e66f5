"""Observations on the link scale where repeat visits share a hidden state.

Effects act on the chance that a site is occupied, or on its expected number, and not on detection.
A season's whole likelihood is carried by its first row, so its other rows have no weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ...solvers.grid import Floats, Indices
from ..model import Prediction, Visits
from .families import MEAN, Values
from .links import Families, Linked, link_of, own_names
from .repeat_visits import Seasons, seasons_of

# The step of a family's parameter, as a share of its size, and of a chance of detection's logit.
_STEP = 1e-3
# The points for each season of an N-mixture, where its information only guides a search.
_ROUGH_POINTS = 8


class Sides(NamedTuple):
    """The observations' law a little `below` and `above` a parameter's value, `step` apart."""

    below: Linked
    above: Linked
    step: float


@dataclass(frozen=True, eq=False)
class Observed(Linked):
    """`Linked` families, some of whose rows may form `seasons` with slopes by these `names`."""

    seasons: Sequence[Seasons] = ()
    names: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        factors: Prediction,
        visits: Visits,
        families: Families,
        values: Values,
        names: Sequence[str],
        probit: bool,
    ) -> tuple[Self, Prediction]:
        """From the prediction for `factored` visits; also the means or states on the link scale."""
        seasons = seasons_of(factors, visits, families)
        mean, jacobian = (each[: len(visits)].copy() for each in factors)
        for each in seasons:
            season, rows = _members(each)
            mean[rows], jacobian[rows] = each.state[season], each.state_slopes[season]
        linked = cls(families, values, probit, seasons, names)
        return linked, linked.linearised(Prediction(mean, jacobian))

    @property
    def own(self) -> list[str]:
        """Those of the `names` that the law depends on besides its η."""
        own = own_names(self.families, self.values)
        for each in self.seasons:
            own |= {self.names[int(k)] for k in np.flatnonzero(each.chance_slopes.any(axis=(0, 1)))}
        return [name for name in self.names if name in own]

    def _at(self, latent: Floats) -> Iterator[tuple[tuple[int, ...], Seasons, Floats]]:
        """For each set of η, the seasons in those states, and the states' slopes by η."""
        for each in self.seasons:
            link = link_of(each.family, self.probit)
            for place in np.ndindex(latent.shape[:-1]):
                part = latent[place][each.rows[:, 0]].clip(*link.edges)
                # So many individuals would take long to sum over, and the data rule them out.
                state = link.inverse(part).clip(max=_MOST_INDIVIDUALS)
                yield place, each._replace(state=state), link.slope(part)

    def scores(self, observed: Floats, latent: Floats) -> Floats:
        scores = super().scores(observed, latent)
        for place, each, gains in self._at(latent):
            pulls = each.surprises(observed) * each.family.weight(each.state, {})
            _carry(scores[place], each, pulls * gains)
        return scores

    def log_likelihoods(self, observed: Floats, latent: Floats, scores: Floats) -> Floats:
        logs = super().log_likelihoods(observed, latent, scores)
        for place, each, _ in self._at(latent):
            first = each.rows[:, 0]
            part = latent[place][first]
            beyond = part - part.clip(*link_of(each.family, self.probit).edges)
            own = each.log_probabilities(observed) + scores[place][first] * beyond
            _carry(logs[place], each, own)
        return logs

    def own_scores(self, observed: Floats, latent: Floats, name: str) -> Floats:
        scores = super().own_scores(observed, latent, name)
        k = self.names.index(name)
        for place, each, _ in self._at(latent):
            still = np.zeros((len(each.state), 1))
            own = each._replace(state_slopes=still, chance_slopes=each.chance_slopes[..., k, None])
            _carry(scores[place], each, own.likelihood(observed)[1][:, 0])
        return scores

    def either_side(self, name: str) -> Sides:
        """The law at values of one of its `own` parameters, for differences."""
        value = self.values[name]
        odds = [each.odds_slopes[..., self.names.index(name)] for each in self.seasons]
        spans = [own.span for family, _ in self.families for own in family.own if own.given == name]
        if not spans:
            steps = np.array([-_STEP, _STEP]) / max(abs(each).max() for each in odds)
        elif spans[0][0] < 0:
            steps = np.array([-_STEP, _STEP]) * max(abs(value), 1)
        else:
            steps = np.array([-_STEP * value, _STEP * value or _STEP**2])
        below, above = (
            replace(
                self,
                values={**self.values, name: value + step},
                seasons=[
                    each._replace(chances=special.expit(special.logit(each.chances) + step * slope))
                    for each, slope in zip(self.seasons, odds, strict=True)
                ],
            )
            for step in steps.tolist()
        )
        return Sides(below, above, float(steps[1] - steps[0]))

    def own_slopes(self, latent: Floats) -> Floats:
        """The change in each η that a change in each parameter of the law would pass for."""
        slopes = np.zeros((len(latent), len(self.names)))
        means, gains = self.means(latent), self.gains(latent)
        for family, rows in self.families if self.own else ():
            entries = family.further_information(means[rows], self.values)
            for k, name in enumerate(self.names):
                if (MEAN, name) in entries:
                    shift = entries[MEAN, name] * family.variance(means[rows], self.values)
                    slopes[rows, k] = shift / gains[rows].clip(_LEAST)
        for _, each, gains in self._at(latent):
            own = each._replace(state_slopes=np.zeros(each.state_slopes.shape))
            told, shared = own.exposure(_ROUGH_POINTS)
            per_link = each.family.variance(each.state, {}) / gains.clip(_LEAST)
            slopes[each.rows[:, 0]] = shared * (per_link / told.clip(_LEAST))[:, None]
        return slopes

    def chances(self, count: int) -> Floats:
        """Each of so many rows' chance of detection; 1 where no state is hidden."""
        chances = np.ones(count)
        for each in self.seasons:
            chances[_members(each)[1]] = each.chances[each.rows >= 0]
        return chances

    def carriers(self, count: int) -> Indices:
        """The row that carries the likelihood of each of so many rows."""
        carriers = np.arange(count)
        for each in self.seasons:
            season, rows = _members(each)
            carriers[rows] = each.rows[season, 0]
        return carriers

    def simulate(self, latent: Floats, generator: np.random.Generator) -> Floats:
        observed = super().simulate(latent, generator)
        for _, each, _ in self._at(latent):
            observed[_members(each)[1]] = each.simulate(generator)
        return observed


_MOST_INDIVIDUALS = 5e4
_LEAST = 1e-100


def _members(seasons: Seasons) -> tuple[Indices, Indices]:
    """For each visit that is no padding, its season and its row."""
    made = seasons.rows >= 0
    return np.nonzero(made)[0], seasons.rows[made]


def _carry(rows: Floats, seasons: Seasons, values: Floats) -> None:
    rows[_members(seasons)[1]] = 0
    rows[seasons.rows[:, 0]] = values
