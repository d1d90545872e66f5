"""The search for an exact design."""

from types import SimpleNamespace

import numpy as np

from .exchange import shake
from .problem import prepare


def optimize(information, sites=None, criterion="D", *, constraints=None, seed=0, **_):
    problem = prepare(information, sites, criterion, constraints)
    o, rules, rng = problem.objective, problem.rules, np.random.default_rng(seed)
    best = max((shake(o, rules, rules.random_design(rng), 5, rng) for _ in range(8)), key=o.score)
    value = problem.criterion.value(o.exact(best), information)
    return SimpleNamespace(indices=best, value=value, criterion=problem.criterion)
