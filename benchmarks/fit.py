"""One fit of the carabid survey: six parameters, from 54 counts simulated at the optimal traps.

Each figure is the median over nine simulated surveys, kernels compiled. The study is that of
`fieldplan init`, with its estimates kept in their ranges, or free to take any positive value.
"""

import statistics
import tempfile
from functools import partial
from pathlib import Path

from fieldplan.cases.carabid import write_papers_study
from fieldplan.doe import load_study
from fieldplan.models import Independent, simulate
from measure import QUICK, show, timed

KINDS = {
    "one start": {"starts": 1, "profile": False},
    "four starts": {"profile": False},
    "four starts, profile intervals": {},
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        study = load_study(write_papers_study(Path(scratch)))
        visits = study.with_settings(prove=False, pareto=False).design().visits
    surveys = [simulate(study.model, study.values, visits, n) for n in range(3 if QUICK else 9)]
    for bounds in ("ranges", "signs"):
        for name, options in KINDS.items():
            estimator = Independent(study.model, study.parameters, bounds, **options)
            seconds = [timed(partial(estimator.fit, visits, counts))[1] for counts in surveys]
            target = "0.5" if "profile" in name and bounds == "ranges" else ""
            show(f"carabid fit, bounds {bounds}: {name}", statistics.median(seconds), "s", target)
