"""`check` for a study with an introduction: simulate arrivals, and count those that are caught."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...models.arrivals.individuals import simulated_means
from ...models.arrivals.misses import on_halved_cells
from ...models.arrivals.outcome import Judge
from ...models.fitting.bounds import bounds_of
from ...models.fitting.simulation import replicate
from ...models.io.files import PathLike
from ...models.io.sheets.observations import Observations, pooled
from ...models.model import Visits
from ...solvers.grid import Flags, Indices
from ...solvers.runtime.errors import (
    Cause,
    InputError,
    collected_warnings,
    did_you_mean,
    listed,
    warn,
)
from ..kinds.common.inference import inference_of
from ..kinds.introduction.invasion import (
    CHECK_STREAM,
    Setup,
    scenarios_of,
    setup_of,
    with_ranges_drawn,
)
from ..kinds.study import BaseStudy, Run, settings_of
from ..report.survey import Survey
from ..results.arrival_check import ArrivalCheck, Trapping
from ..results.check import CheckResult
from ..studyfile.schema import CheckTable, FitTable
from .running import Stopwatch, opened, recorded
from .species import by_species

# A share is then known to within about 0.03.
_ARRIVALS = 1000
# Chance alone puts a simulation so many standard errors from its promise once in 400 times.
_SURPRISING = 3
# A larger mean is caught as surely, and may be too large for the random generator.
_SURE_MEAN = 1e12


def check_arrivals(
    study: BaseStudy, design: PathLike | Survey, run: Run, count: int | None, seed: int
) -> ArrivalCheck:
    """Simulate `count` arrivals with the catches of a `design` and of its rivals."""
    clock = Stopwatch()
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
    result = ArrivalCheck(
        design=trappings.pop("this design"),
        rivals=trappings,
        seed=seed,
    )
    return recorded(result, study, doubts, clock)


def _together(designs: list[Visits]) -> tuple[Visits, Indices]:
    """All the designs' visits in one table, and the design that each belongs to."""
    sheets = [Observations(each, np.zeros(len(each)), ("",) * len(each)) for each in designs]
    return pooled(sheets).visits, np.arange(len(designs)).repeat([len(each) for each in designs])


def _caught(study: BaseStudy, setup: Setup, visits: Visits, count: int, seed: list[int]) -> Flags:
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


# A rival is only compared, so it gets one replicate for so many of the design's, or else these.
_FOR_EACH_RIVALS = 4
_FEWEST_OF_RIVAL = 50
_PROFILED = "The coverage is that of profile-likelihood intervals."


@by_species
def check_study(
    study: BaseStudy,
    design: PathLike | Survey,
    run: Run,
    replicates: int | None = None,
    seed: int | None = None,
) -> CheckResult | ArrivalCheck:
    """Simulate and refit a design and its rivals. `run` says where, and whether from the cache."""
    clock = Stopwatch()
    study = opened(study, "check")
    document = study.document
    table = settings_of(study, CheckTable, "check")
    seed = next(each for each in (seed, table.seed, study.settings.seed) if each is not None)
    if study.introduction is not None:
        return check_arrivals(study, design, run, replicates, seed)
    count = table.replicates if replicates is None else replicates
    fewer = table.rival_replicates or min(count, max(count // _FOR_EACH_RIVALS, _FEWEST_OF_RIVAL))
    bounds = table.bounds or document.table(FitTable, "fit").bounds
    with collected_warnings() as doubts:
        inference = inference_of(study, "check", bounds=bounds, profile=table.profile)
        trial = study.kind.trial(study, design, table)
        with document.at("check.truth"):
            truth = _truth(study, trial.truth, bounds_of(study.parameters, bounds, study.model))
        if table.rival_replicates and not trial.rivals:
            warn("`rival_replicates` has no effect without rivals", Cause.IGNORED_INPUT)
        designs = {"": trial.visits, **trial.rivals}
        outcomes = {}
        for name, each in designs.items():
            with document.at("check"):
                variances = np.diag(inference.covariance(truth, each))
                lost = listed(np.array(study.estimate)[~np.isfinite(variances)])
                if lost and not name:
                    raise InputError(f"the design cannot estimate {lost} at these values")
                if lost:
                    warn(f"the rival {name!r} is not simulated: it cannot estimate {lost}.")
                    continue
                options = {"effects": trial.effects, "seed": seed, **run._asdict()}
                options["may_give_up"] = bool(name) and table.rival_replicates is None
                own = fewer if name else count
                outcomes[name] = replicate(inference, truth, study.estimate, each, own, **options)
    result = CheckResult(
        design=outcomes.pop(""),
        rivals=outcomes,
        statements=[*trial.statements, *[_PROFILED] * getattr(inference, "profile", False)],
        seed=seed,
    )
    return recorded(result, study, doubts, clock)


def _truth(
    study: BaseStudy, given: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]
) -> dict[str, float]:
    for name, value in given.items():
        if name not in study.parameters:
            raise InputError(f"unknown parameter {name!r}{did_you_mean(name, study.parameters)}")
        low, high = bounds.get(name, (value, value))
        if not low <= value <= high:
            raise InputError(f"found {name} = {value:g}; fits are kept from {low:g} to {high:g}")
    return study.values | dict(given)
