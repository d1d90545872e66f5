"""Plans made by hand, so that these tests depend on no model and no search."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import shapely
from fieldplan.doe import Alternative, EffortCurve, Plan, Walk
from fieldplan.doe.report.survey import Spare
from fieldplan.models.model import Visits
from fieldplan.models.space.landscape import Landscape
from fieldplan.models.space.sites import Sites, traps
from fieldplan.solvers.grid import Grid

WEST, SOUTH = 651_000.0, 6_862_000.0
CAMP = (WEST + 50, SOUTH + 20)
COVARIANCE = np.array([[4e-4, 0.03, 0], [0.03, 9.0, 0], [0, 0, 1e-10]])


def design(sites, name="", efficiency=1.0, covariance=None):
    length = shapely.LineString([CAMP, *sites.xy, CAMP]).length
    tours = [Walk(order=sites.ids, length=length)]
    return Alternative(
        sites=sites, name=name, efficiency=efficiency, tours=tours, covariance=covariance
    )


def build(ids=None, names=("r", "D", "zeta"), layer="cover", rival="random", **changes):
    """Four of twelve traps near Paris, on 30 by 20 cells of 100 by 50 m with a lake."""
    cover = np.ones((20, 30))
    cover[:10, 15:], cover[14:18, 2:6] = 2, np.nan
    landscape = Landscape(Grid(20, 30, 100, 50, WEST, SOUTH), {layer: cover}, crs="EPSG:2154")
    xy = [(WEST + 750.25 + 650 * i, SOUTH + 150.5 + 330 * j) for j in range(3) for i in range(4)]
    ids = [*(ids or ()), *(f"C{i + 1}" for i in range(len(ids or ()), 12))]
    candidates = traps(xy, ids)
    own = design(candidates.take([0, 3, 11, 8]))
    fields = {
        "sites": own.sites,
        "visits": Visits(candidates, [0, 0, 3, 3, 8, 8, 11, 11], [0, 7] * 4, [5, 12] * 4),
        "parameters": dict(zip(names, (0.3, 30.0, 1e-4), strict=True)),
        "criterion": "D",
        "criterion_value": 28.75,
        "covariance": COVARIANCE,
        "efficiency_bound": 0.98769,
        "landscape": landscape,
        "candidates": candidates,
        "tours": own.tours,
        "base_camp": CAMP,
        "pareto": [
            design(candidates.take([0, 1, 5, 4]), efficiency=0.4),
            design(candidates.take([0, 2, 10, 8]), efficiency=0.92),
            own,
        ],
        "rivals": [
            design(candidates.take([1, 7, 4, 10]), rival, 0.5, 4 * COVARIANCE),
            design(candidates.take([2, 3, 7, 6]), "clustered", 0.0),
        ],
        "cloud": np.random.default_rng(0).uniform((5000, 0), (8000, 0.6), (200, 2)),
        "information": np.arange(12.0),
        "replacements": {ids[0]: [Spare(site=ids[1], efficiency=0.97)]},
        "effort_curve": EffortCurve(
            sites=[2, 3, 4, 5],
            standard_errors=np.outer([np.nan, 1.2, 1, 0.9], np.sqrt(COVARIANCE.diagonal())),
            wanted={names[1]: 2.8},
            fewest=5,
        ),
        "time_unit": "day",
        "seconds": {"sensitivities": 1.0, "search": 0.5, "total": 2.0},
        "seed": 7,
        "inputs": {"cover.tif": "ab" * 32},
    }
    return Plan(**fields | changes)


@pytest.fixture(scope="session")
def make_plan():
    return build


@pytest.fixture(scope="session")
def plan():
    return build()


@pytest.fixture(scope="session")
def bare_plan():
    """The least that a plan can hold."""
    sites = traps([[3.0, 4.0]])
    return Plan(
        sites=sites,
        visits=Visits(sites, [0], [1], [1]),
        parameters={"slope": 0.0},
        criterion="c",
        criterion_value=1.0,
    )


@pytest.fixture(scope="session")
def mixed_plan(plan):
    """Two crews and an idle one; a trap twice over, two transects, one of them bent, and a plot."""
    shapes = [
        shapely.Point(900, 400),
        shapely.LineString([(1000, 800), (2000, 900)]),
        shapely.LineString([(2800, 700), (2500, 500), (2700, 200)]),
        shapely.Polygon([(1500, 100), (1500, 300), (1800, 300), (1800, 100)]),
    ]
    sites = Sites(
        ["007", "T1", "T2", "P"],
        shapely.transform(shapes, lambda xy: xy + np.array([WEST, SOUTH]) + 1 / 3),
        widths=[0, 20, 30, 0],
        samplers=["pitfall", "walk", "walk", "quadrat"],
        attributes={
            "cost": np.array([1, 2.5, np.nan, 4]),
            "Order": np.array(["a", "b", "", "d"], object),
        },
    )
    return replace(
        plan,
        sites=sites,
        candidates=sites,
        replicates=[2, 1, 1, 1],
        visits=Visits(sites, [0, 0, 1, 2, 3], [0, 0, 3, 3, 1 / 3], [5, 5, 3, 3, 1 / 3]),
        tours=[
            Walk(order=["007", "T1"], length=4200),
            Walk(order=[], length=0),
            Walk(order=["T2", "P"], length=6100, backwards=["T2"]),
        ],
        information=np.array([1, np.nan, 3, 0]),
        replacements={},
    )


@pytest.fixture(scope="session")
def awkward():
    """Text that means something in HTML, XML, a spreadsheet, a template or matplotlib."""
    return ["=1+2", '</script><b id="bold">&amp;', r"$\frac{$ {{ 7 * 7 }}", '_Étang, "nord";\'']


@pytest.fixture(scope="session")
def awkward_plan(awkward):
    ids = [
        awkward[0],
        awkward[1] + "2",
        "C3",
        awkward[1],
        *"abcd",
        awkward[2],
        "e",
        "f",
        awkward[3],
    ]
    text = awkward[1]
    return build(
        ids,
        names=awkward[1:],
        layer=awkward[2],
        rival=awkward[3],
        title=text,
        warnings=[text],
        statements=[text],
        inputs={text: "ab" * 32},
        time_unit=text,
        travel_unit=awkward[2],
    )


FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(
            executable_path=program, args=FLAGS, chromium_sandbox=not is_root
        )
        yield chromium
        chromium.close()
