"""A release on a large map, against a population that covers the whole of it.

Both spread and grow for ten days on 1,000 x 1,000 cells, with three sensitivities, on one core. A
cell counts as reached where it ends with a thousandth of the largest density.
"""

from dataclasses import replace

import numpy as np
from fieldplan.models import (
    Grid,
    Landscape,
    Observation,
    Poisson,
    ReactionDiffusion,
    Release,
    SurveyModel,
    traps,
)
from measure import QUICK, show, timed

SIDE = 300 if QUICK else 1000
VALUES = {"D": (SIDE / 132) ** 2, "r": 0.3, "n": 1e4}

if __name__ == "__main__":
    land = Landscape(Grid(SIDE, SIDE))
    released = ReactionDiffusion(
        land,
        diffusion="D",
        reaction="r * u * (1 - u / 50)",
        releases=[Release(x=SIDE / 2, y=SIDE / 2, amount="n")],
    )
    sites = traps(np.mgrid[0.5 : SIDE : SIDE / 50, 0.5 : SIDE : SIDE / 50].reshape(2, -1).T)
    seconds = []
    for population in replace(released, initial=1e-12), released:
        model = SurveyModel(population, Observation(Poisson(), "u", times=[5, 10]))
        visits = model.visits(sites)
        solved, best = timed(lambda m=model, v=visits: m.predict(VALUES, v, list(VALUES)), 3)
        seconds.append(best)
    last = solved.mean[visits.end == 10]
    show("share of the map that the release reaches", np.mean(last > 1e-3 * last.max()))
    show("its Jacobian", seconds[1], "s")
    show("  speed-up over a population in every cell", seconds[0] / seconds[1], "times", "5")
