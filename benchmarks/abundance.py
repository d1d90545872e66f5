"""The bias of yearly totals under a random field, and how often their intervals hold the truth.

Each survey has new random cells of a 56 x 56 map in each year. The true fields are Matérn, drawn on
the cells by FFT, so they owe nothing to the fit's mesh. A "skewed" population avoids all but one
depth, which the model is not told of.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from fieldplan.doe import load_study
from fieldplan.solvers import run_each
from measure import QUICK, show

SIDE = 56
X, Y = np.mgrid[0.5:SIDE, 0.5:SIDE].reshape(2, -1)
GRID = pd.DataFrame({"id": [f"c{k}" for k in range(len(X))], "x": X, "y": Y})


class Survey(NamedTuple):
    """The `level` and the sd of the `lasting` and `yearly` fields are on the log scale."""

    family: str
    years: int
    cells: int
    reach: float
    level: float
    lasting: float
    yearly: float
    skewed: bool = False


SURVEYS = {
    "counts": Survey("poisson", 3, 150, 12, 0, 0, 1.2),
    "biomass": Survey("tweedie", 8, 240, 8, 2.5, 1.1, 0.7),
    "biomass as patchy as the cod": Survey("tweedie", 8, 240, 6, 2, 1.7, 1),
    "skewed biomass": Survey("tweedie", 8, 240, 6, 3.8, 1, 0.7, skewed=True),
}


def field(generator: np.random.Generator, reach: float) -> np.ndarray:
    """A field of unit variance, whose correlation is 0.1 at the `reach`."""
    waves = 2 * np.pi * np.fft.fftfreq(2 * SIDE)
    spectrum = ((3.21 / reach) ** 2 + waves[:, None] ** 2 + waves**2) ** -2
    noise = np.fft.fft2(generator.standard_normal(spectrum.shape))
    return np.fft.ifft2(np.sqrt(spectrum / spectrum.mean()) * noise).real[:SIDE, :SIDE].ravel()


def tweedie(generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Sums of gamma amounts, with a power of 1.45 and a dispersion of 10."""
    return generator.gamma(generator.poisson(mean**0.55 / 5.5) * 0.55 / 0.45, 4.5 * mean**0.45)


def trial(survey: Survey, seed: int) -> list[tuple[float, bool]]:
    """Each year's estimate over its true total, and whether the interval holds that."""
    generator = np.random.default_rng(seed)
    lasting = survey.lasting * field(generator, survey.reach)
    lasting = -1.5 * (lasting - 0.4) ** 2 if survey.skewed else lasting
    sheets, totals = [], []
    for year in range(survey.years):
        means = np.exp(survey.level + lasting + survey.yearly * field(generator, survey.reach))
        cells = generator.choice(len(GRID), survey.cells, replace=False)
        draw = generator.poisson if survey.family == "poisson" else partial(tweedie, generator)
        sheets.append(GRID.iloc[cells].assign(time=2001 + year, value=draw(means[cells])))
        totals.append(means.sum())
    tables = {
        "model": {"kind": "regression", "terms": ["factor(t)"]},
        "observation": {"family": survey.family},
        "candidates": {"file": GRID},
        "random_field": {"changes": "yearly", "lasting": survey.lasting > 0},
    }
    found = load_study(tables).fit(pd.concat(sheets), workers=1).document()["abundance"]
    return [
        (each["estimate"] / total, each["interval"][0] <= total <= each["interval"][1])
        for each, total in zip(found, totals, strict=True)
    ]


if __name__ == "__main__":
    seeds = range(2 if QUICK else 40)
    for name, survey in SURVEYS.items():
        trials = list(run_each(partial(trial, survey), seeds, processes=True, label=name))
        ratios, covered = np.concatenate(trials).T
        show(f"{name}: mean of {len(ratios)} totals over the truth", ratios.mean(), "", "1")
        show("  coverage of their 95 % intervals", covered.mean(), "", "0.92 to 0.98")
