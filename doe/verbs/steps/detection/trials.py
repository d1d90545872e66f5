"""`check` for a study with an introduction: simulate arrivals, and count those that are caught."""

import time
from dataclasses import replace

import numpy as np

from .....models.arrivals.individuals import simulated_means
from .....models.arrivals.misses import on_halved_cells
from .....models.arrivals.outcome import Judge
from .....models.interface import Visits
from .....models.readers.observations import Observations, pooled
from .....solvers.grid import Flags, Indices
from .....solvers.runtime.errors import InputError, collected_warnings, did_you_mean, warn
from ....outputs.detection.check import ArrivalCheck, Trapping
from ....results.plan import Survey
from ...settings.fits import CheckTable
from ...settings.source import PathLike
from ...study_data import Run, StudyData, settings_of
from .invasion import CHECK_STREAM, Setup, scenarios_of, setup_of, with_ranges_drawn

# A share is then known to within about 0.03.
_ARRIVALS = 1000
# Chance alone puts a simulation so many standard errors from its promise once in 400 times.
_SURPRISING = 3
# A larger mean is caught as surely, and may be too large for the random generator.
_SURE_MEAN = 1e12


def check_arrivals(
    study: StudyData, design: PathLike | Survey, run: Run, count: int | None, seed: int
) -> ArrivalCheck:
    """Simulate `count` arrivals with the catches of a `design` and of its rivals."""
    began = time.perf_counter()
    table = settings_of(study, CheckTable, "check")
    count = count or (table.replicates if "replicates" in table.model_fields_set else _ARRIVALS)
    with collected_warnings() as doubts:
        trial = study.kind.trial(study, design, table)
        with study.document.at("check.truth"):
            for name in trial.truth.keys() - study.parameters.keys():
                raise InputError(
                    f"unknown parameter {name!r}{did_you_mean(name, study.parameters)}"
                )
        draws = with_ranges_drawn(study, run).draws or [study.values]
        study = replace(study, draws=[{**draw, **trial.truth} for draw in draws])
        designs = {"this design": trial.visits, **trial.rivals}
        visits, owner = _together(list(designs.values()))
        setup = setup_of(study, run, visits)
        with study.document.at("check"):
            caught = _caught(study, setup, visits, count, [seed, CHECK_STREAM])
            rows = [np.flatnonzero(owner == place) for place in range(len(designs))]
            promised = Judge(setup.misses(study, visits)).chances(rows)
        trappings = {
            name: Trapping(chance, int(caught[:, own].any(axis=1).sum()), count)
            for name, chance, own in zip(designs, promised, rows, strict=True)
        }
        if abs(trappings["this design"].surprise) > _SURPRISING:
            warn("the simulated arrivals were not caught as often as the design promises")
    return ArrivalCheck(
        design=trappings.pop("this design"),
        rivals=trappings,
        title=study.document.label("title"),
        warnings=[*study.warnings, *doubts],
        seconds={"total": time.perf_counter() - began},
        seed=seed,
        inputs=study.document.inputs,
    )


def _together(designs: list[Visits]) -> tuple[Visits, Indices]:
    """All the designs' visits in one table, and the design that each belongs to."""
    sheets = [Observations(each, np.zeros(len(each)), ("",) * len(each)) for each in designs]
    return pooled(sheets).visits, np.arange(len(designs)).repeat([len(each) for each in designs])


def _caught(study: StudyData, setup: Setup, visits: Visits, count: int, seed: list[int]) -> Flags:
    """Whether each of the `visits` (columns) catches any, in each of `count` invasions."""
    rng = np.random.default_rng(seed)
    every = scenarios_of(study, setup.invasion)
    invasion = on_halved_cells(setup.invasion, setup.grid.halvings)
    grid, fine = (each.model.population.landscape.grid for each in (setup.invasion, invasion))
    families = invasion.model.families(visits)
    foci = invasion.introduction.foci
    caught = []
    for draw, invasions in enumerate(rng.multinomial(count, np.full(len(every), 1 / len(every)))):
        if not invasions:
            continue
        drawn = every[draw].sample(invasions * foci, rng, even=False).one_by_one([*seed, draw])
        places = np.divmod(drawn.cell, grid.columns) + rng.random((2, len(drawn)))
        row, column = (places.T * np.divide(fine.shape, grid.shape)).T.astype(np.intp)
        drawn = replace(drawn, cell=row * fine.columns + column)
        flags = np.zeros((len(drawn), len(visits)), bool)
        for own, means in zip(flags, simulated_means(invasion, drawn, visits), strict=True):
            for family, rows in families:
                mean = (setup.grid.stretch * means[rows]).clip(
                    max=min(_SURE_MEAN, family.limits[1])
                )
                own[rows] = family.simulate(mean, drawn.values, rng) > 0
        caught.append(rng.permutation(flags).reshape(invasions, foci, -1).any(axis=1))
    return np.concatenate(caught)
