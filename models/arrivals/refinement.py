"""Cells that are small enough for a chance of detection, and the bias that is left on them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import ndimage, optimize

from ...solvers.formulas.expression import ZERO
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from ..fitting.refinement import cell_size_of, moving_population, on_landscape
from ..model import Visits
from ..observation.families import Values
from ..observation.samplers import Observation
from ..observation.survey import Sampler, SurveyModel, samplers_of
from ..populations.coefficients import field_with_derivatives, map_values
from ..populations.finite_volumes import FiniteVolumes, state_names
from ..space.footprints import cell_weights
from .adjoint import TrapReadings
from .hazards import Invasion, hazards_in
from .introduction import Scenarios, every_scenario, sampled_rows
from .misses import Method, Misses, on_halved_cells

# The distance that individuals spread must span so many cells.
_CELLS_A_SPREAD = 3
# A bias in the hazards of up to this share is corrected, and a larger one calls for smaller cells.
# The correction then errs by about a tenth of a point.
_MOST_BIAS = 0.04
# No grid is halved more often, or past so many cells, summed over the draws that are solved on it.
_MOST_HALVINGS = 3
_MOST_CELLS = 1.2e6
# Where each arrival is solved on its own, that costs as much as so many draws.
FORWARD_SOLVES = 60
# The bias is measured on so many such arrivals, on no more cells than this, and within this factor.
_PROBED = 24
_MOST_PROBED_CELLS = 4.2e6
_MOST_STRETCH = 3.0
# The error of a grid falls to a quarter when its cells are halved.
_RICHARDSON = 4 / 3
# A trap of just under a cell is read as a point on such cells.
_NEARLY = 0.999
_LOW_DENSITY = 1e-12


class Refinement(NamedTuple):
    """The `invasion` on its scenarios' cells, and the `halvings` and `stretch` of `Misses`."""

    invasion: Invasion
    halvings: int = 0
    stretch: float = 1.0


def spread_of(invasion: Invasion, values: Values, end: float) -> float:
    """The typical distance along an axis that individuals diffuse before the `end`; 0 if none."""
    population = invasion.model.population
    if not isinstance(population, FiniteVolumes):
        return 0.0
    equations = population.equations()
    landscape = equations.landscape
    first = min(invasion.introduction.times)
    known = {**values, **map_values(landscape, first), "t": (first + end) / 2}
    known |= dict.fromkeys(equations.states, 0.0)
    nodes = [node for each in equations.states.values() for node in each.terms.diffusion]
    fields = [field_with_derivatives(n, landscape, known)[0] for n in nodes if n is not ZERO]
    typical = [np.median(each[each > 0]) for each in fields if (each > 0).any()]
    return float(np.sqrt(2 * max(typical, default=0) * max(0, end - first)))


def resolved(invasion: Invasion, values: Values, visits: Visits, draws: int) -> Invasion:
    """The invasion on cells that are smaller than its spread, with a size for every trap.

    A trap needs one, since an individual that wanders over a plane never meets a point. It has the
    area of a cell or, if it counts at an instant, at least the area whose individuals it counts.
    """
    spread = spread_of(invasion, values, visits.end.max())
    for _ in range(_MOST_HALVINGS):
        if not 0 < spread < _CELLS_A_SPREAD * cell_size_of(invasion.model):
            break
        if not _is_affordable(finer := on_halved_cells(invasion), draws):
            break
        try:
            invasion.introduction.risk_map(finer.model.population, values)
        except InputError:  # a formula that picks out the centres of the study's own cells
            break
        invasion = finer
    model = invasion.model
    if not isinstance(model.population, FiniteVolumes) or not moving_population(model, values):
        return invasion
    cell = _NEARLY * model.population.landscape.grid.cell_area
    samplers = samplers_of(model, visits)

    def sized(observation: Observation) -> Observation:
        own = [_area_counted(model, values, s) for s in samplers if s.observation is observation]
        radius = observation.radius or float(np.sqrt(max([cell, *own]) / np.pi))
        return replace(observation, radius=radius)

    given = model.observation
    every = {k: sized(v) for k, v in given.items()} if isinstance(given, Mapping) else sized(given)
    return replace(invasion, model=replace(model, observation=every))


def _area_counted(model: SurveyModel, values: Values, sampler: Sampler) -> float:
    """The typical mean of a look at an instant, for each unit of a low density; else 0."""
    visits = sampler.visits
    visits = visits.take((visits.start == visits.end) & visits.sites.is_trap[visits.site])
    if not len(visits) or len(sampler.rate.names & set(state_names(model.population))) > 1:
        return 0.0
    readings = TrapReadings(model, values, visits)
    means = [
        readings.mean(row, np.array([_LOW_DENSITY * readings.terms(np.array([row])).size]))
        for row in range(0, len(visits), 1 + len(visits) // _PROBED)
    ]
    return float(np.median(means)) / _LOW_DENSITY


def _is_affordable(invasion: Invasion, draws: int) -> bool:
    return invasion.model.population.landscape.grid.size * draws <= _MOST_CELLS


def typical_traps(invasion: Invasion, values: Values, visits: Visits, count: int) -> Visits:
    """The `visits` to about `count` sites, which are spread over the risk as a design's are."""
    population = invasion.model.population
    risk = invasion.introduction.risk_map(population, values)
    reach = spread_of(invasion, values, visits.end.max()) / cell_size_of(invasion.model)
    near = np.sqrt(ndimage.gaussian_filter(risk, max(1, reach))).ravel()
    weights = cell_weights(visits.sites, population.landscape)
    chances = (weights @ near) / weights.sum(axis=1) + 1e-12
    chances *= np.bincount(visits.site, minlength=len(chances)) > 0
    sites, _ = sampled_rows(chances, count, np.random.default_rng(0), even=True)
    return visits.take(np.isin(visits.site, sites))


def refined(
    invasion: Invasion, values: Values, traps: Visits, method: Method, draws: int
) -> Refinement:
    """Halve the cells until the chance of these `traps` needs no more than a small correction."""
    if method == "simulation" or not invasion.is_exact(traps):
        draws = FORWARD_SOLVES
    best = Refinement(invasion)
    for level in range(_MOST_HALVINGS + 1):
        finer = on_halved_cells(invasion, level + 1)
        if finer.model.population.landscape.grid.size > _MOST_PROBED_CELLS:
            break
        if method == "branching":
            best = Refinement(invasion, level)
        else:
            best = Refinement(on_halved_cells(invasion, level) if level else invasion)
        best = best._replace(stretch=_stretch(*_missed_on_both(best, values, traps, method)))
        if abs(best.stretch - 1) <= _MOST_BIAS or not _is_affordable(finer, draws):
            break
    return best


def _missed_on_both(
    grid: Refinement, values: Values, traps: Visits, method: Method
) -> tuple[Floats, Floats, float]:
    """Each scenario's weight and chance of a miss, and the mean chance on halved cells."""
    invasion = grid.invasion
    every = every_scenario(invasion.introduction, invasion.model.population, [values])
    rows = [np.arange(len(traps))]
    if method == "branching":
        coarse, fine = (
            next(next(Misses(invasion, every, traps, method, grid.halvings + more).of(rows)))
            for more in (0, 1)
        )
        return every[0].weight, coarse, float(every[0].weight @ fine)
    sample = every[0].sample(_PROBED, np.random.default_rng(0), even=True)
    finer = on_halved_cells(invasion).model
    coarse, fine = (_forward(invasion, each, sample, traps) for each in (invasion.model, finer))
    return sample.weight, coarse, float(sample.weight @ fine)


def _forward(invasion: Invasion, model: SurveyModel, sample: Scenarios, traps: Visits) -> Floats:
    """The chance of a miss on any grid of the `model`, for arrivals that fill a coarse cell."""

    def missed(arrived: SurveyModel, values: Values) -> float:
        moved = on_landscape(arrived, model.population.landscape)
        return float(np.exp(-hazards_in(cast(SurveyModel, moved), values, traps).sum()))

    return np.fromiter(invasion.each(sample, missed), float)


def _stretch(weight: Floats, coarse: Floats, fine: float) -> float:
    """The factor on the hazards that takes the `coarse` chances to where finer cells lead."""
    own = weight @ coarse
    if not (0 < own < 1 and 0 < fine < 1):
        return 1.0
    limit = own * (fine / own) ** _RICHARDSON

    def gap(stretch: float) -> float:
        return float(weight @ coarse**stretch - limit)

    low, high = 1 / _MOST_STRETCH, _MOST_STRETCH
    if gap(low) * gap(high) >= 0:
        return low if limit > own else high
    return cast(float, optimize.brentq(gap, low, high, xtol=1e-5))
