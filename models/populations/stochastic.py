"""Random fields from a population model driven by white noise (Roques et al. 2022, equation 7)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.formulas.parser import jump_times
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, SolverError
from ...solvers.stepping.transport import cell_sizes, surroundings
from ..limits import require_memory
from ..observation.families import Values
from .coefficients import field_with_derivatives, map_values, require_everywhere, require_values
from .dispersal import Dispersal, problem_of
from .events import starting_fields
from .reaction_diffusion import ReactionDiffusion

# Takes the field from one time to a later one, with no jump of a formula between them.
Advance = Callable[[float, float], Floats]


def simulate_field(
    population: ReactionDiffusion | Dispersal,
    values: Values,
    times: ArrayLike,
    *,
    noise: float = 1.0,
    step: float | None = None,
    seed: int | np.random.Generator = 0,
) -> Floats:
    """One run of the population's equation plus `noise` times space-time white noise.

    The result holds the cells' means, of shape (times, rows, columns), with NaN in no-data cells.
    The field may be negative. The time step follows the model's fastest rate, and is at most
    `step`, by default a hundredth of the run. With a reaction that is not linear, the field
    depends on the cell size, and has no limit as the cells shrink.

    Parameters
    ----------
    population
        The equation.
    values
        A number for every parameter.
    times
        When to keep the field.
    noise
        σ: over a step h, a cell of area A gains the variance σ²h/A.
    step
        The longest time step.
    seed
        A seed, or a generator to draw from.

    Raises
    ------
    InputError
        If an argument is outside the values that it can take, or the field blows up.

    Examples
    --------
    >>> from fieldplan.models import Grid, Landscape
    >>> matern = ReactionDiffusion(Landscape(Grid(30, 40)), diffusion="D", reaction="-u")
    >>> simulate_field(matern, {"D": 2}, times=[1, 5]).shape
    (2, 30, 40)
    """
    if not isinstance(population, ReactionDiffusion | Dispersal):
        kind = type(population).__name__
        raise InputError(f"expected a ReactionDiffusion or a Dispersal; found a {kind}")
    times = np.asarray(times, float).ravel()
    start = population.start_time
    if not (times.size and np.isfinite(times).all() and times.min() >= start):
        raise InputError(f"expected times from the start, {start:g}, on; found {times.tolist()}")
    if not 0 <= noise < np.inf:
        raise InputError(f"expected a noise of 0 or more; found {noise}")
    if step is not None and not step > 0:
        raise InputError(f"expected a positive step; found {step}")
    require_values(population.parameter_names, values)
    values = {name: values[name] for name in population.parameter_names}
    landscape = population.landscape
    end = float(times.max())
    require_memory(8 * landscape.grid.size * (len(times) + 80), "simulating a field on this grid")
    known = {**values, "t": start, **map_values(landscape, start)}
    first = starting_fields(population.terms.initial, population.releases, landscape, known)
    spread = noise / np.sqrt(landscape.grid.cell_area)
    run = spread, step or (end - start) / 100, np.random.default_rng(seed)
    if isinstance(population, Dispersal):
        formulas = population.terms.dynamics
        advance = _spectral(population, values, first, end, run)
    else:
        formulas = [population.rate()]
        advance = _by_cells(population, values, first, end, run)
    jumps = [time for node in formulas for time in jump_times(node, values, start, end)]
    stops = np.union1d(times, [time for time in jumps + landscape.changes if start < time < end])
    fields = np.empty((len(times), *landscape.grid.shape))
    field = first[0]
    now = start
    for stop in stops.tolist():
        if stop > now:
            with np.errstate(all="ignore"):
                field = advance(now, stop)
                now = stop
        if not np.isfinite(field).all():
            raise SolverError(f"the field blows up before t = {stop:g}; check the reaction")
        fields[times == stop] = np.where(landscape.inside, field, np.nan)
    return fields


def _spectral(model: Dispersal, values: Values, first: Floats, end: float, run: tuple) -> Advance:
    from ...solvers.spectral.stepper import wander
    from .spectral import SplitEquation

    equation = SplitEquation(problem_of(model), values, (), end)
    basis = equation.basis
    field = basis.extend(first, "constant")

    def advance(now: float, stop: float) -> Floats:
        nonlocal field
        forcing = equation.forcing((now + stop) / 2, signed=True)
        field = wander(basis, equation.rates[0], forcing, field, (now, stop), *run)
        return basis.crop(field)[0]

    return advance


def _by_cells(
    model: ReactionDiffusion, values: Values, first: Floats, end: float, run: tuple
) -> Advance:
    from ...solvers.spectral.stepper import NoisyStepper
    from ...solvers.stepping.kernel import compile_rates
    from ...solvers.stepping.stepper import blocked_inputs

    landscape = model.landscape
    grid = landscape.grid
    values = {**values, **cell_sizes(grid)}
    kernel = compile_rates({"u": model.rate()}, (), frozenset(values))
    stepper = NoisyStepper(kernel, values, landscape.inside, (model.start_time, end), np.inf)
    stepper.put("u", 0, first[0])

    def advance(now: float, stop: float) -> Floats:
        known = {**values, "t": (now + stop) / 2, **map_values(landscape, (now + stop) / 2)}
        for node in model.terms.diffusion:
            rates = field_with_derivatives(node, landscape, {**known, "u": stepper.get("u")})[0]
            require_everywhere(rates >= 0, rates, landscape, "diffusion must not be negative")
        cells = known | surroundings(kernel.inputs, known, grid, landscape.inside)
        stepper.begin(blocked_inputs(kernel, cells, grid.shape), stop)
        stepper.wander(stop, run[0] * landscape.inside, *run[1:])
        return stepper.get("u")

    return advance
