"""The cost of `check`: one replicate in the time of one Jacobian, and the carabid's whole check.

Ratios are of processor time on one core, over a design and its rivals, with the work that the
replicates share counted in. Only the fits that were made are counted. Kernels are compiled
beforehand. The weak survey has presence or absence at ten sites and four times, and four unknowns.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

from fieldplan.cases.carabid import write_papers_study
from fieldplan.doe import Study, load_study
from fieldplan.models import SurveyModel
from logistic import logistic_study, population
from measure import QUICK, show, timed
from threadpoolctl import threadpool_limits

REPLICATES = 20 if QUICK else 200
JACOBIANS = 10

WEAK = {
    "landscape": {"extent": [0, 0, 300, 300], "cell_size": 6},
    "model": {
        "diffusion": "D",
        "reaction": "r * u * (1 - u / K)",
        "initial": "n * exp(-(hypot(x - 60, y - 60) / 40)^2)",
    },
    "parameters": {
        name: {"value": guess, "min": guess / 2, "max": 2 * guess}
        for name, guess in {"r": 0.5, "K": 2, "D": 100, "n": 0.5}.items()
    },
    "observation": {"family": "bernoulli", "mean": "1 - exp(-u)", "times": [2, 5, 8, 11]},
    "candidates": {"spacing": 30},
    "design": {"sites": 10, "robust": False, "draws": 0, "refine": False},
    "fit": {"refine": False},
}


def processor_seconds(work: Callable[[], object]) -> float:
    """The processor time of `work`."""
    began = time.process_time()
    work()
    return time.process_time() - began


def measure(name: str, study: Study, target: str = "5", whole: bool = False) -> None:
    """Print the solves and the time of a replicate, and if `whole` the time on every core."""
    study = study.with_settings(prove=False, pareto=False)
    plan = study.design()
    study.check(plan, replicates=2, workers=1)
    solve = partial(study.model.predict, study.values, plan.visits, study.estimate)
    check = partial(study.check, plan, replicates=REPLICATES, cache=False)
    counted = patch.object(SurveyModel, "predict", autospec=True, side_effect=SurveyModel.predict)
    with threadpool_limits(1):
        jacobian = sum(processor_seconds(solve) for _ in range(JACOBIANS)) / JACOBIANS
        with counted as solves:
            began = time.process_time()
            found = check(workers=1)
            seconds = time.process_time() - began
    fits = sum(map(len, [found.design, *found.rivals.values()]))
    show(f"{name}: one Jacobian", 1000 * jacobian, "ms")
    show(f"{name}: solves for one replicate", solves.call_count / fits)
    show(f"{name}: time of one replicate", seconds / fits / jacobian, "Jacobians", target)
    if whole:
        show(f"{name}: {fits} fits on every core", timed(check)[1], "s", "" if QUICK else "30")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure("carabid", load_study(write_papers_study(folder / "carabid")), whole=not QUICK)
    measure("a weak survey", load_study(WEAK), "30")
    model = population("u", "u", x=60, y=60, width=40)
    for cell in (10, 3):
        study = logistic_study(model, "u", side=300, cell=cell).with_settings(sites=5)
        measure(f"logistic, {(300 // cell) ** 2:,} cells", study)
