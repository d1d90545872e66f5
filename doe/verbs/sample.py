"""What `fit` does with a field sheet that has inclusion probabilities."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...models.cells import is_missing, key, parse_number
from ...models.fitting.design_based import SURE, Sample, Total
from ...models.fitting.likelihood import Likelihood
from ...models.fitting.result import Fit
from ...models.fitting.simulation import Independent, Inference
from ...models.fitting.totals import Census, Quantity
from ...models.fitting.weighted import shares_of, weighted_fit
from ...models.io.files import PathLike
from ...models.io.sheets.observations import Observations
from ...models.model import Prediction
from ...models.observation.covariates import level_of
from ...models.observation.families import Binomial
from ...models.observation.sensitivities import observation_weights
from ...models.space.sites import traps
from ...solvers.grid import Flags, Floats, Indices
from ...solvers.rank import Spectrum
from ...solvers.runtime.errors import InputError, listed
from ..criteria.misfit import membership
from ..kinds.choice.constraints import constraints_of, travel_of
from ..kinds.choice.sample import frame_of
from ..kinds.common.abundance import density_of, require_coverage
from ..kinds.common.prior import pilot_of
from ..kinds.study import BaseStudy
from ..report.style import counted
from ..report.survey import Survey
from ..results.abundance import Abundance
from ..results.fit import FitResult
from ..results.plan import Plan
from ..results.plan_file import read_result
from ..results.sample import (
    CHANCE,
    FIELD,
    SHEET,
    SIZE,
    STRATUM,
    DesignBased,
    ProbabilitySample,
    Round,
)
from ..results.simulation import Simulation
from ..search.rules import Rules

# A time has an estimate only if so much of the sample was seen then. The sites of one day's walk
# are no sample of the whole.
_LEAST_SEEN = 0.5
# Leaving a site out moves its prediction by at most this factor, and it keeps this share of the
# information; the linear formula cannot be trusted further.
_MOST_CHANGE = 20.0
_LEAST_LEFT = 0.1
# A mean below this share of the largest has no correct digit.
_FAINT = 1e-9


def with_chances(simulation: Simulation, design: PathLike | Plan) -> Simulation:
    """The `simulation` of a design, with the columns that its own field sheet has for a sample."""
    if isinstance(design, Survey):
        parts = design.parts if isinstance(design, Plan) else ()
        samples = [each for each in parts if isinstance(each, ProbabilitySample)]
        further = samples[0].field_sheet_columns() if samples else {}
    else:
        further = read_result(design).document.get(FIELD, {}).get(SHEET, {})
    ids = list(simulation.columns["id"]) if further else []
    columns = {name: [by_id.get(site) for site in ids] for name, by_id in further.items()}
    return replace(simulation, columns={**simulation.columns, **columns})


def _column(seen: Observations, name: str) -> np.ndarray | None:
    return next((cells for header, cells in seen.columns.items() if key(header) == key(name)), None)


def _numbers(seen: Observations, name: str, most: float, expected: str) -> Floats:
    """A column of the sheet, with NaN where it is empty or absent."""
    if (cells := _column(seen, name)) is None:
        return np.full(len(seen), np.nan)
    numbers = np.array([_number(cell) for cell in cells.tolist()])
    for row in np.flatnonzero(
        (numbers < 0) | (numbers > most) | ((numbers == 0) & (name == CHANCE))
    ):
        where = seen.rows[row] if seen.rows else f"observation {row + 1}"
        raise InputError(
            f"{where}: found {cells[row]} under {name!r}; expected {expected}, or nothing for a "
            "site that was not drawn"
        )
    return numbers


def _number(cell: object) -> float:
    """A cell's number; NaN if it is empty, and infinity, which nothing accepts, if it is text."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else np.nan
    return np.nan if is_missing(cell) else found.value if (found := parse_number(cell)) else np.inf


def chances_in(seen: Observations) -> Floats:
    """The inclusion probability of each observation's site; NaN if that was not drawn."""
    return _numbers(seen, CHANCE, 1, "a probability above 0, and at most 1")


def weighed(study: BaseStudy, inference: Inference, seen: Observations, fit: Fit) -> Fit:
    """The `fit` with each site weighed by the inverse of its chance, where those differ."""
    shares = shares_of(chances_in(seen))
    if shares is None or not isinstance(inference, Independent) or not fit.converged:
        return fit
    likelihood = Likelihood(study.model, study.parameters, seen.visits, seen.values, seen.rows)
    weighted = weighted_fit(fit, replace(likelihood, shares=shares))
    return weighted if weighted.converged else fit


def with_design_based(study: BaseStudy, result: FitResult, seen: Observations) -> FitResult:
    """The `result` with the estimates that its probability sample gives, if it has one."""
    chances = chances_in(seen)
    if np.isnan(chances).all():
        if not study.settings.probability_share:
            return result
        remark = f"Totals that need no model need the column `{CHANCE}` of the plan's field sheet."
        return result.with_parts(DesignBased(rounds=(), remarks=[remark]))
    remarks = []
    if shares_of(chances) is not None:
        remarks.append(
            "The model's fit weighs each site by the inverse of its inclusion probability."
            if "weighted" in result.fit.method
            else "The model's own fit could not be weighed by the inclusion probabilities."
        )
    if (abundance := result.abundance) is None:
        remarks.append("The sample gives no totals, since the study has none.")
        return result.with_parts(DesignBased(rounds=(), remarks=remarks))
    estimator = _Estimator(study, result.fit, seen, chances, abundance)
    rounds, said = estimator.rounds()
    abundance = replace(abundance, design_based={each.time: each.total for each in rounds})
    part = DesignBased(rounds=rounds, remarks=[*said, *remarks])
    return replace(result, abundance=abundance).with_parts(part)


class _Estimate(NamedTuple):
    """A `total` from a `sample`, and its `gradient` by the fit's estimates.

    That is 0 unless the model turns counts into a density, as by a chance of detection.
    """

    sample: Sample
    total: Total
    gradient: Floats


@dataclass(frozen=True, eq=False)
class _Estimator:
    """Turns a sheet's values into the units of the `abundance`, and adds them up time by time."""

    study: BaseStudy
    fit: Fit
    seen: Observations
    chances: Floats
    abundance: Abundance

    def rounds(self) -> tuple[list[Round], list[str]]:
        """The estimates of each time that has enough of the sample, and remarks on them."""
        if strangers := self._strangers():
            return [], [f"The sample gives no totals, since {listed(strangers)} is no candidate."]
        rounds, lacking, estimates = [], [], []
        is_carried = False
        for rows in self._groups():
            time = float(self.seen.visits.end[rows].max())
            if not self._suffices(rows) or time not in self.abundance.observed:
                lacking.append(self._label(time))
                continue
            is_carried |= bool(np.ptp(self.seen.visits.end[rows]))
            estimates.append(self._estimate(rows, time))
            rounds.append(self._round(time, rows, estimates[0], estimates[-1]))
        return rounds, list(self._remarks(rounds, lacking, is_carried))

    def _remarks(self, rounds: list[Round], lacking: list[str], is_carried: bool) -> Iterator[str]:
        if short := [
            f"{r.seen} of {r.planned} for {r.label}" for r in rounds if r.seen < r.planned
        ]:
            yield (
                f"Not every site was seen or replaced by a spare ({listed(short, 5)}). The others "
                "of its stratum stand in, which is right if sites were missed by chance."
            )
        if lacking:
            yield (
                f"The sample gives no total for {listed(lacking, 5)}, since that needs half of its "
                "sites, and one of each stratum."
            )
        if not rounds:
            return
        if chosen := len({*self.seen.visits.site} - {*self.seen.visits.site[self._is_drawn]}):
            yield f"The {counted(chosen, 'site')} with no `{CHANCE}` served only the model."
        if is_carried:
            yield "The model carries the visits of one round to its last day."
        if (
            outside := len(self.study.candidates)
            - len(frame_of(self._rules))
            - self._rules.lower.sum()
        ):
            yield f"Only the model speaks for the {counted(int(outside), 'candidate')} left out."
        if not self._is_of_candidates:
            yield "The model carries the candidates' total over to the whole map."

    @cached_property
    def _is_drawn(self) -> Flags:
        return ~np.isnan(self.chances)

    def _positions(self, seen: Observations) -> Indices:
        """The candidate of each observation; -1 if its site is none."""
        places = {name: place for place, name in enumerate(self.study.candidates.ids)}
        names = (name.partition(" (sheet ")[0] for name in seen.visits.sites.ids)
        return np.array([places.get(name, -1) for name in names])[seen.visits.site]

    @cached_property
    def _owner(self) -> Indices:
        return self._positions(self.seen)

    def _strangers(self) -> list[str]:
        visits = self.seen.visits
        odd = np.unique(visits.site[self._is_drawn & (self._owner < 0)])
        return [visits.sites.ids[int(site)] for site in odd]

    @cached_property
    def _rules(self) -> Rules:
        study = self.study
        return Rules.of(constraints_of(study, travel_of(study)), len(study.candidates), None)

    @cached_property
    def _strata(self) -> Indices:
        cells = _column(self.seen, STRATUM)
        labels = [""] * len(self.seen) if cells is None else list(map(level_of, cells.tolist()))
        return np.unique(labels, return_inverse=True)[1]

    @cached_property
    def _sizes(self) -> Floats:
        """The planned size of each row's stratum. A sheet that does not say has shown them all."""
        sizes = _numbers(self.seen, SIZE, 1e9, "the number of sites that were drawn in its stratum")
        for stratum in np.unique(self._strata):
            own = (self._strata == stratum) & (self.chances < SURE)
            stated = sizes[own & ~np.isnan(sizes)]
            sizes[own & np.isnan(sizes)] = stated[0] if stated.size else len({*self._owner[own]})
        return sizes

    def _counts(self, rows: Indices) -> tuple[int, int]:
        """How many sites were to be seen in the strata of these `rows`, and how many were."""
        first = rows[np.unique(self._owner[rows], return_index=True)[1]]
        by_lot = first[self.chances[first] < SURE]
        sizes = dict(zip(self._strata[by_lot].tolist(), self._sizes[by_lot].tolist(), strict=True))
        return round(sum(sizes.values())) + len(first) - len(by_lot), len(first)

    def _suffices(self, rows: Indices) -> bool:
        planned, seen = self._counts(rows)
        strata = {*self._strata[rows]}
        has_all = strata >= {*self._strata[self.chances < SURE]}
        if _column(self.seen, SIZE) is not None and _column(self.seen, STRATUM) is not None:
            drawn = self._rules.strata[self._owner[rows]]  # a stratum may be wholly missed
            has_all &= {*drawn} >= {*self._rules.strata[frame_of(self._rules)]}
        # Panels are dealt at random, so each is a sample too.
        panels = programme.every if (programme := self.study.settings.programme) else 1
        return has_all and seen >= max(2, _LEAST_SEEN * planned / panels)

    def _groups(self) -> list[Indices]:
        """The drawn rows of each time. Days with too few are joined by the nearest planned time."""
        ends = self.seen.visits.end
        days = [
            np.flatnonzero(self._is_drawn & (ends == end))
            for end in np.unique(ends[self._is_drawn])
        ]
        groups = [rows for rows in days if self._suffices(rows)]
        rest = np.setdiff1d(np.concatenate(days), np.concatenate([days[0][:0], *groups]))
        plan = np.unique(self.study.visits.end)
        nearest = abs(ends[rest, None] - plan).argmin(axis=1)
        # A visit that is a year from every planned time, or a whole interval, belongs to none.
        calendar = self.study.calendar
        reach = np.diff(plan).min(initial=np.inf) / 2
        reach = min(reach, 183 / calendar.days) if calendar else reach if len(plan) > 1 else 0.5
        rounds = np.where(abs(ends[rest] - plan[nearest]) <= reach, plan[nearest], ends[rest])
        groups += [rest[rounds == each] for each in np.unique(rounds)]
        return sorted(groups, key=lambda rows: ends[rows].max())

    def _label(self, time: float) -> str:
        calendar = self.study.calendar
        return calendar.text(time) if calendar else f"time {time:.12g}"

    @cached_property
    def _census(self) -> Census:
        return require_coverage(self.study, density_of(self.study, self.fit.removals)).census

    @cached_property
    def _is_of_candidates(self) -> bool:
        return tuple(self._census.places.ids) == tuple(self.study.candidates.ids)

    def _foretold(self, time: float) -> tuple[Prediction, Floats, Floats]:
        """Each candidate's part of the model's total, its area, and the gradient of log(area)."""
        census, values, names = self._census, self.fit.values, list(self.fit.estimates)
        span = np.array([[time, time]])
        if self._is_of_candidates:
            mean, slopes = census.model.predict(values, census.visits(span), names)
            areas = census.areas.toarray()[0]
            return Prediction(mean, slopes), areas, np.zeros(len(names))
        candidates = self.study.candidates
        planned = {k: np.resize(v, len(candidates)) for k, v in census.places.attributes.items()}
        places = replace(traps(candidates.xy), attributes=planned)
        mean, slopes = census.model.predict(
            values, replace(census, places=places).visits(span), names
        )
        (whole,), (gradient,) = census.predict(values, census.at(time), names)
        if not whole * mean.sum() > 0:
            return Prediction(mean, slopes), np.full(len(mean), np.nan), gradient
        areas = np.full(len(mean), whole / mean.sum())
        return Prediction(mean, slopes), areas, gradient / whole - slopes.sum(axis=0) / mean.sum()

    @cached_property
    def _fitted(self) -> Prediction:
        fit = self.fit
        return self.study.model.predict(fit.values, self.seen.visits, list(fit.estimates))

    def _on_mean_scale(self, seen: Observations) -> Floats:
        values = seen.values.astype(float)
        for family, rows in self.study.model.families(seen.visits):
            values[rows] /= family.trials if isinstance(family, Binomial) else 1
        return values

    @cached_property
    def _sites(self) -> Indices:
        return np.unique(self._owner[self._is_drawn])

    @cached_property
    def _without_each(self) -> Floats:
        """For each drawn site, how the estimates would move if all its values were left out."""
        mean, jacobian = self._fitted
        weights = observation_weights(self.study.model, self.seen.visits, mean, self.fit.values)
        weights *= 1 if (shares := shares_of(self.chances)) is None else shares
        root = Spectrum.of(jacobian.T @ (weights[:, None] * jacobian)).root
        white = jacobian @ root
        residuals = self._on_mean_scale(self.seen) - mean
        moves = []
        for site in self._sites:
            own = self._owner == site
            weighed = white[own].T * weights[own]
            leverages, axes = np.linalg.eigh(weighed @ white[own])
            pull = axes.T @ (weighed @ residuals[own])
            moves.append(-root @ axes @ (pull / (1 - leverages).clip(_LEAST_LEFT)))
        return np.array(moves)

    def _estimate(self, rows: Indices, time: float) -> _Estimate:
        sites = self._sites
        (density, slopes), areas, of_area = self._foretold(time)
        own, own_slopes = density[sites], slopes[sites]
        members = membership(np.searchsorted(sites, self._owner[rows]), len(sites))
        is_seen = members.sum(axis=1) > 0
        found = members @ self._on_mean_scale(self.seen)[rows]
        expected, of_expected = (members @ each[rows] for each in self._fitted)
        effort = np.where(is_seen, members @ self.seen.visits.effort[rows], 1)

        # What one counted individual is in density: the site's own factor, or else the usual one.
        is_signed = self.abundance.totals.signed
        is_clear = (expected > _FAINT * abs(expected).max()) & (own > 0) & (not is_signed)
        rates = expected / effort
        usual = (own @ rates) / (rates @ rates) if rates.any() else 1.0
        factor = np.divide(own, expected, out=usual / effort, where=is_clear)
        seen_density = own + factor * (found - expected)
        with np.errstate(all="ignore"):
            relative = own_slopes / own[:, None] - of_expected / expected[:, None]
        by_factor = np.where(is_clear[:, None], seen_density[:, None] * relative, 0)

        # No prediction may pass those at the sites that could contradict it.
        ends = (own.min() if is_signed else 0), own.max()
        moves = (own_slopes * self._without_each).sum(axis=1)
        reach = np.log(_MOST_CHANGE)
        ratios = np.divide(moves, own, out=np.zeros(len(own)), where=own > 0).clip(-reach, reach)
        held_out = own + moves if is_signed else own * np.exp(ratios)
        columns = [
            (density.clip(*ends), held_out.clip(*ends)),
            (np.ones(len(density)), np.ones(len(own))),
        ]
        if is_signed:  # no predictor's slope is negative, so the level needs both signs
            columns.append((-columns[1][0], -columns[1][1]))
        sample = self._sample(rows)
        if (pilot := self._pilot(sample, columns[0], time)) is not None:
            columns.insert(0, pilot)
        predictors, held = (np.column_stack(each) for each in zip(*columns, strict=True))
        values = np.where(is_seen, areas[sites] * seen_density, np.nan)
        total = sample.total(values, areas[:, None] * predictors, areas[sites, None] * held)
        gradient = (sample.weights(is_seen) * areas[sites]) @ by_factor + total.value * of_area
        return _Estimate(sample, total, gradient)

    def _sample(self, rows: Indices) -> Sample:
        """Every drawn site, as these `rows` describe it or else as any others do."""
        order = np.append(rows, np.flatnonzero(self._is_drawn))
        first = order[np.unique(self._owner[order], return_index=True)[1]]
        parts = self.chances[first], self._strata[first], np.nan_to_num(self._sizes[first])
        return Sample(self._sites, *parts, self.study.candidates.xy[self._sites])

    @cached_property
    def _pilot_sheet(self) -> Observations | None:
        return pilot_of(self.study)

    def _pilot(
        self, sample: Sample, model: tuple[Floats, Floats], time: float
    ) -> tuple[Floats, Floats] | None:
        """Each candidate's mean in an earlier pilot, or else the `model`'s on the pilot's scale.

        A pilot that was made on this very sample is of no use, since it knows only the drawn sites.
        """
        if (pilot := self._pilot_sheet) is None:
            return None
        owner = self._positions(pilot)
        rows = (owner >= 0) & (pilot.visits.end < time) & np.isnan(chances_in(pilot))
        members = membership(owner[rows], len(model[0]))
        effort = members @ pilot.visits.effort[rows]
        is_known = effort > 0
        if not 0 < is_known[sample.sites] @ (1 / sample.chances) < 2 * is_known.sum():
            return None
        means = members @ self._on_mean_scale(pilot)[rows] / np.where(is_known, effort, 1)
        scale = means.sum() / total if (total := model[0][is_known].sum()) else 0
        everywhere = np.where(is_known, means, scale * model[0])
        return everywhere, np.where(is_known[sample.sites], means[sample.sites], scale * model[1])

    def _round(self, time: float, rows: Indices, first: _Estimate, own: _Estimate) -> Round:
        def variance(gradient: Floats) -> float:
            size = abs(gradient) * np.nan_to_num(np.sqrt(self.fit.covariance.diagonal()), nan=1.0)
            return float(self.fit.variance_of(np.where(size > _FAINT * scale, gradient, 0)))

        totals = self.abundance.totals
        scale = abs(own.total.value)
        total = own.sample.interval(own.total, variance(own.gradient), positive=not totals.signed)
        if totals.ceilings is not None:
            low, high = np.clip(total.interval, 0, totals.ceilings[0]).tolist()
            total = total._replace(interval=(low, high))
        area = self._area
        mean = Quantity(
            total.estimate / area,
            total.standard_error / area,
            (total.interval[0] / area, total.interval[1] / area),
        )
        change = None
        if own is not first and min(own.total.value, first.total.value) > 0:
            relative = own.gradient - first.gradient * own.total.value / first.total.value
            change = own.sample.change(first.total, own.total, variance(relative) / scale**2)
        return Round(time, self._label(time), total, mean, change, *self._counts(rows))

    @cached_property
    def _area(self) -> float:
        census = self._census
        landscape = self.study.landscape
        if landscape is None or self._is_of_candidates:
            return float(census.areas[[0]].sum())
        return float(landscape.inside.sum() * landscape.grid.cell_area)
