"""A large robust design against a small one, and predictions for many rows with site effects.

Both are of a log-linear Poisson model with four coefficients, on 3,000 candidates.
"""

import tempfile

import numpy as np
import pandas as pd
from fieldplan.doe import load_study
from measure import QUICK, show, timed

COUNT = 300 if QUICK else 3000
GUESSES = {"intercept": 1.5, "b_h": 0.4, "b_f": 0.5, "b_t": -0.02}


def tables(candidates: pd.DataFrame, times: int) -> dict:
    """A study of these `candidates`, each visited so many `times`."""
    return {
        "model": {"kind": "regression", "terms": ["h", "f", "t"]},
        "parameters": {k: {"value": v, "min": -30, "max": 30} for k, v in GUESSES.items()},
        "observation": {"family": "poisson", "times": list(range(times))},
        "candidates": {"file": candidates},
    }


def main() -> None:
    """Print the figures."""
    rng = np.random.default_rng(0)
    columns = {"id": [f"s{k}" for k in range(COUNT)]}
    columns |= {"x": rng.uniform(0, 100, COUNT), "y": rng.uniform(0, 100, COUNT)}
    candidates = pd.DataFrame(columns | {"h": rng.normal(size=COUNT), "f": rng.random(COUNT)})
    study = load_study(tables(candidates, 3)).with_settings(pareto=False)
    study.with_settings(sites=5).design()  # compiles
    small, large = (
        timed(lambda size=size: study.with_settings(sites=size).design(cache=False))[1]
        for size in (20, 200)
    )
    show("a robust design of 200 sites", large, "s")
    show("  against one of 20", large / small, "times", "10 or less")

    mixed = tables(candidates, 10) | {"random_effects": {"site": "s"}}
    mixed["parameters"]["s"] = {"value": 0.5, "min": 0, "max": 3}
    seen = candidates.iloc[:300].merge(pd.DataFrame({"time": range(10)}), how="cross")
    seen["value"] = rng.poisson(np.exp(1.5 + 0.4 * seen.h + rng.normal(0, 0.5, 300).repeat(10)))
    study = load_study(mixed)
    fit = study.fit(seen)
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(lambda: study.predict(fit).write(folder))[1]
    show(f"predictions for {10 * COUNT:,} rows, written out", seconds, "s", "1")


if __name__ == "__main__":
    main()
