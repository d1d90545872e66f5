"""Fits with random effects: 300 sites in 15 years, with negative-binomial counts.

Each time is that of a whole fit, with its residuals and its tests. With `--coverage`, smaller
surveys are simulated many times, to see how often the 95 % intervals hold the truth.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from fieldplan.models import (
    Bernoulli,
    Family,
    FieldSettings,
    Fit,
    Gaussian,
    Independent,
    Mixed,
    NegativeBinomial,
    Parameter,
    Poisson,
    Prediction,
    RandomEffects,
    Visits,
    traps,
)
from fieldplan.models.observation.links import link_of
from measure import QUICK, show, timed

TRUTH = {"a": 0.5, "b": 0.3, "c": 0.5, "k": 2.0, "s": 0.8, "w": 0.3, "f": 0.6, "r": 30.0}
SITE = RandomEffects(site="s")
BOTH = RandomEffects(site="s", time="w")
FIELD = FieldSettings(sd="f", range="r")
SURVEYS = 20 if QUICK else 400


@dataclass(frozen=True)
class Regression:
    """A trend and a covariate of the site, on the link scale."""

    family: Family

    def predict(
        self, values: dict[str, float], visits: Visits, estimate: Sequence[str] = ()
    ) -> Prediction:
        link = link_of(self.family)
        height = visits.sites.attributes["height"][visits.site]
        columns = np.column_stack([np.ones(len(visits)), visits.start, height])
        linear = columns @ [values[name] for name in "abc"]
        chosen = np.array([[name == each for each in estimate] for name in "abc"], float)
        return Prediction(link.inverse(linear), link.slope(linear)[:, None] * (columns @ chosen))

    def families(self, visits: Visits) -> list[tuple[Family, np.ndarray]]:
        return [(self.family, np.arange(len(visits)))]


def survey(sites: int, years: int) -> Visits:
    generator = np.random.default_rng(0)
    places = traps(generator.uniform(0, 100, (sites, 2)))
    places = replace(places, attributes={"height": generator.normal(size=sites)})
    times = np.tile(np.linspace(-1, 1, years), sites)
    return Visits(places, np.arange(sites).repeat(years), times, times)


def parameters(*used: object) -> dict[str, Parameter]:
    names = [name for name in TRUTH if name in "abc" or name in used]
    return {name: Parameter(0.7 * TRUTH[name], -np.inf if name in "abc" else 0) for name in names}


def mixed(family: Family, effects: RandomEffects) -> Mixed:
    unknown = parameters(family.dispersion, *effects.settings.values())
    return Mixed(Regression(family), unknown, effects, workers=1)


def show_coverage(
    label: str,
    simulate: Callable[[np.random.Generator], np.ndarray],
    fit: Callable[[np.ndarray], Fit],
) -> list[Fit]:
    fits = [fit(simulate(np.random.default_rng(seed))) for seed in range(SURVEYS)]
    for name in fits[0].estimates:
        held = [
            f.converged and f.intervals[name][0] <= TRUTH[name] <= f.intervals[name][1]
            for f in fits
        ]
        show(f"{label}: coverage of {name}", 100 * np.mean(held), "%", "92-98")
    return fits


def coverage() -> None:
    for family, effects, sites, years in [
        (Poisson(), BOTH, 60, 15),
        (NegativeBinomial("k"), SITE, 30, 5),
        (Bernoulli(), SITE, 100, 6),
        (Gaussian("k"), BOTH, 20, 8),
        (Poisson(), RandomEffects(field=FIELD), 80, 4),
    ]:
        inference = mixed(family, effects)
        visits = survey(sites, years)
        show_coverage(
            f"{family.name}, {effects.words}, {sites} x {years}",
            partial(inference.simulate, TRUTH, visits),
            partial(inference.fit, visits, thorough=False),
        )


def noisy(
    mean: np.ndarray, noise: list[tuple[np.ndarray, float]], drawn: np.random.Generator
) -> np.ndarray:
    factors = [drawn.gamma(1 / v, v, len(mean))[groups] for groups, v in noise]
    return drawn.poisson(mean * np.prod(factors, axis=0))


def plain_coverage() -> None:
    """Poisson fits with no effects, to counts that have gamma noise with these variances."""
    plain = Independent(Regression(Poisson()), parameters(), starts=1, profile=False, workers=1)
    for sites, years in [(8, 4), (10, 8), (60, 15)]:
        visits = survey(sites, years)
        mean = plain.model.predict(TRUTH, visits).mean
        rows = np.arange(len(visits))
        groups = {"row": rows, "site": visits.site, "year": rows % years}
        for noise in [{}, {"row": 0.5}, {"site": 0.25}, {"year": 0.1}, {"site": 0.25, "year": 0.1}]:
            simulate = partial(noisy, mean, [(groups[k], v) for k, v in noise.items()])
            label = f"plain Poisson fit, {sites} x {years}, noise by {list(noise)}"
            fits = show_coverage(label, simulate, partial(plain.fit, visits, thorough=False))
            if not noise:
                ratios = [
                    [np.ptp(f.intervals[k]) / np.ptp(f.uncorrected_intervals[k]) for k in "abc"]
                    for f in fits
                ]
                show(f"{label}: widening", np.mean(ratios, axis=0).max(), "times", "1.25")


def speed() -> None:
    visits = survey(60 if QUICK else 300, 15)
    for effects in (SITE, BOTH, replace(BOTH, field=FIELD)):
        inference = mixed(NegativeBinomial("k"), effects)
        counts = inference.simulate(TRUTH, visits, np.random.default_rng(1))
        show(
            f"fit with {effects.words}", timed(partial(inference.fit, visits, counts))[1], "s", "5"
        )


if __name__ == "__main__":
    for measure in (coverage, plain_coverage) if "--coverage" in sys.argv else (speed,):
        measure()
