"""The time to write every output of a large plan, and the size of its report.

The plan has a map of 1,000 by 1,000 cells of noise, which compresses worst, in a real coordinate
system; 50,000 candidates; 50 sites; 100 designs on the front and 10,000 random ones. The time is
that of the first write in the process, so it includes importing the writers.
"""

import tempfile
from pathlib import Path

import numpy as np
from fieldplan.doe import Alternative, Plan, Walk
from fieldplan.models import Landscape, Visits, traps
from fieldplan.solvers import Grid
from measure import QUICK, show, timed

side, count = (100, 500) if QUICK else (1000, 50_000)
rng = np.random.default_rng(1)
grid = Grid(side, side, 10, 10, 650_000, 6_860_000)
candidates = traps(rng.uniform(grid.bounds[:2], grid.bounds[2:], (count, 2)))
front = []
for length in np.linspace(3000, 9000, 100):
    sites = candidates.take(rng.choice(count, 50, replace=False))
    tours = [Walk(order=sites.ids, length=length)]
    front.append(Alternative(sites=sites, efficiency=length / 9000, tours=tours))
plan = Plan(
    sites=sites,
    tours=tours,
    visits=Visits(sites, np.repeat(range(50), 9), np.tile(range(9), 50), np.tile(range(1, 10), 50)),
    parameters=dict.fromkeys("abcdef", 1.0),
    covariance=np.eye(6),
    criterion="D",
    criterion_value=0,
    landscape=Landscape(grid, {"noise": rng.random(grid.shape)}, crs="EPSG:2154"),
    candidates=candidates,
    information=rng.random(count),
    pareto=front,
    cloud=rng.uniform((5000, 0), (20_000, 0.5), (10_000, 2)),
)
with tempfile.TemporaryDirectory() as folder:
    show("write all outputs of a large plan", timed(lambda: plan.write(folder))[1], "s", "1.2")
    show("its report", Path(folder, "report.html").stat().st_size / 1e6, "MB", "1")
