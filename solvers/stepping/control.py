"""The compiled step loop: choosing each step's scheme and length, and integrating the readings.

Fourth-order schemes are used, with as many stages as stability needs, and second-order Chebyshev
steps where even the longest of those is held back by stability.
"""

import math

from .kernel import MEASURES
from .memory import LANES, LINE, call, entry, floats_at, inner, integers_at, prefetch, run_at
from .schemes import (
    BASE,
    CAUTION,
    CHEBYSHEV_REACH,
    COUNT,
    ESTIMATE_ORDER,
    LONGEST_REACH,
    MOST_STAGES,
    REACH_GROWTH,
    REACH_LOSS,
    RK4_REACH,
)
from .sweep import WEIGHTS, fill_tables, sweep

# Why `advance` has returned.
ARRIVED, PAUSED, NEEDS_SCHEME, NEEDS_CELLS, NOT_FINITE, BLOWN_UP, TOO_STIFF = range(7)
# Schemes are numbered by their stages: RK4 is 4, the stabilised ones follow, and a Chebyshev
# scheme's number is this many more than its stages.
CHEBYSHEV = 64

# The usual step controller (Hairer, Nørsett and Wanner 1993, II.4).
_SAFETY = 0.9
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 4.0
# The spectral radius may grow by this factor within a step.
_RADIUS_MARGIN = 1.02
# However short a step, it may use this share of the tolerance, so that round-off cannot stall it.
_LEAST_SHARE = 1e-3
# The most credit that an early error gets for fading before the next reading.
_MOST_FADING = 300.0
# Sizes are at least this: a little above what the kernel sets to zero.
_LEAST_SIZE = 1e-240
# A run is given up past this density, this many steps, or this product of rate and duration.
_MOST_DENSITY = 1e100
_MOST_STEPS = 200_000
_MOST_STIFFNESS = 1e11
_TRIAL_STEPS = 500  # a fast start may calm down within these
_SHORTEST_STEP = 1e-13  # as a share of the stretch so far: time itself has few digits more
_AHEAD = 4  # the readings that are taken while memory answers one request


@inner
def _fold_measures(at: int) -> bool:
    """Gather each measure's lanes into its first, and say whether all are finite."""
    run = run_at(at)
    measures = floats_at(run.measures)
    finite = True
    for index in range(MEASURES * run.fields + 1):
        value = 0.0
        for place in range(LANES * index, LANES * (index + 1)):
            value = max(value, measures[place]) if index % MEASURES < 2 else value + measures[place]
        measures[LANES * index] = value
        finite = finite and value - value == 0
    return finite


@inner
def _excess(at: int, step: float, stop: float) -> float:
    """The step's error over what it is allowed, with each state on its own scale.

    Errors in a field's total last, so they share the tolerance out over the run. Errors in its
    shape are mostly those of a rough start, and diffuse away with it before the next stop. A state
    that has just begun to fill is measured against what it will hold after one ordinary step.
    """
    run = run_at(at)
    age = run.time - run.began + step
    lasting = max(step / math.sqrt(age * run.span), _LEAST_SHARE)
    fading = max(step / age, _LEAST_SHARE) * 4 * min((stop - run.began) / age, _MOST_FADING)
    early = max(run.first_step / age, 1.0)
    excess = 0.0
    for field in range(run.fields):
        state = field // run.orders
        own = floats_at(run.measures + MEASURES * LINE * field)
        density = floats_at(run.measures + MEASURES * LINE * state * run.orders)
        floor = floats_at(run.floors)[field % run.orders]
        size = max(own[0], density[0] * floor) + _LEAST_SIZE
        whole = max(own[2 * LANES], density[2 * LANES] * floor) + _LEAST_SIZE
        error = max(own[LANES] / size / fading, abs(own[3 * LANES]) / whole / lasting)
        excess = max(
            excess, error / (early * early) if integers_at(run.was_empty)[state] else error
        )
    return excess / run.tolerance


@inner
def _keep_step(at: int) -> None:
    run = run_at(at)
    run.y0, run.y1 = run.y1, run.y0
    run.f0, run.f1 = run.f1, run.f0
    run.radius = floats_at(run.measures + MEASURES * LINE * run.fields)[0] + 1e-300
    for field in range(run.fields):
        largest = floats_at(run.measures + MEASURES * LINE * field)[0]
        floats_at(run.limits)[field] = run.faint * largest


@inner
def _fetch_ahead(at: int, readings: int) -> None:
    """Ask memory for what later `readings` need, each link of the chain in its turn."""
    run = run_at(at)
    later = integers_at(readings)
    nodes = integers_at(run.nodes)
    starts = integers_at(run.starts)
    prefetch(run.nodes + 8 * later[4 * _AHEAD])
    prefetch(run.starts + 8 * nodes[later[3 * _AHEAD]])
    prefetch(run.places + 8 * starts[nodes[later[2 * _AHEAD]]])
    prefetch(run.shares + 8 * starts[nodes[later[2 * _AHEAD]]])
    node = nodes[later[_AHEAD]]
    for order in range(run.orders):
        prefetch(run.totals + 8 * (run.orders * later[_AHEAD] + order))
    for item in range(starts[node], starts[node + 1]):
        for order in range(run.orders):
            place = 8 * integers_at(run.places)[item] + LINE * order
            prefetch(run.y0 + place)
            prefetch(run.f0 + place)


@entry
def gather(at: int, readings: int, count: int, of_state: float, of_rate: float) -> None:
    """Add weighted sums of cells, of the state and of its rate, to the totals of some readings."""
    run = run_at(at)
    state = floats_at(run.y0)
    rate = floats_at(run.f0)
    starts = integers_at(run.starts)
    for index in range(count):
        if index + 4 * _AHEAD < count:
            _fetch_ahead(at, readings + 8 * index)
        reading = integers_at(readings)[index]
        node = integers_at(run.nodes)[reading]
        totals = floats_at(run.totals + 8 * run.orders * reading)
        for item in range(starts[node], starts[node + 1]):
            share = floats_at(run.shares)[item]
            first = integers_at(run.places)[item]
            for order in range(run.orders):
                place = first + LANES * order
                totals[order] += share * (of_state * state[place] + of_rate * rate[place])


@entry
def advance(at: int, stop: float, pause: int) -> int:
    """Step towards `stop` until the `evaluations` pass `pause`, and say why that has ended.

    With `stop` at the present time, this starts a stretch by computing its maps and its first rate.
    """
    run = run_at(at)
    starting = stop == run.time
    while run.evaluations < pause:
        limit = LONGEST_REACH / run.radius
        stable = 0.6 * MOST_STAGES**2 / run.radius if run.stiff else limit
        wanted = min(run.step, min(run.longest, stable))
        left = stop - run.time
        step = min(wanted, left)
        if wanted < left < 4 * wanted:
            step = left / math.ceil(left / wanted - 1e-9)
        reach = _RADIUS_MARGIN * step * run.radius
        if starting:
            run.wanted_scheme = 0
        elif run.stiff:
            stages = math.ceil(math.sqrt(1 + reach / CHEBYSHEV_REACH))
            run.wanted_scheme = CHEBYSHEV + max(2, stages)
        elif step * run.radius <= RK4_REACH:
            run.wanted_scheme = 4
        else:
            run.wanted_scheme = max(5, math.ceil(math.sqrt((reach + REACH_LOSS) / REACH_GROWTH)))
        address = integers_at(run.schemes)[run.wanted_scheme]
        scheme = floats_at(address)
        if not address or scheme[COUNT] > run.room:
            return NEEDS_SCHEME
        if run.faint and run.leeway <= scheme[COUNT]:
            run.leeway = int(scheme[COUNT]) + 1
            return NEEDS_CELLS
        run.leeway = 0
        fill_tables(at, address, step)
        if starting:
            scalars = run.tables + 8 * (2 * WEIGHTS + run.scalar_count)
            call(run.maps, (run.rows * run.blocks, scalars, run.inputs, run.map_values))
        sweep(at, int(scheme[COUNT]), int(scheme[BASE]))
        finite = _fold_measures(at)
        if starting:
            _keep_step(at)
            return ARRIVED if finite else NOT_FINITE
        run.steps += 1
        run.evaluations += int(scheme[COUNT])
        excess = _excess(at, step, stop) / scheme[CAUTION] if finite else math.inf
        factor = _SAFETY * (excess + 1e-30) ** (-1 / scheme[ESTIMATE_ORDER])
        factor = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
        run.step = max(step * factor, wanted if factor >= 1 else 0.0)
        if excess <= 1:
            # The corrected trapezoid rule, h/2·(y₀ + y₁) + h²/12·(f₀ − f₁), each state read once.
            of_rate = (step * step - run.last_step * run.last_step) / 12
            gather(at, run.windows, run.window_count, (run.last_step + step) / 2, of_rate)
            _keep_step(at)
            run.last_step = step
            run.time = stop if step == left else run.time + step
            for field in range(0, run.fields, run.orders):
                if floats_at(run.measures + MEASURES * LINE * field)[0] > _MOST_DENSITY:
                    return BLOWN_UP
        limit = LONGEST_REACH / run.radius
        if run.stiff and run.step < limit / 2:
            run.stiff = 0
            run.wait = 0
            run.patience *= 2
        elif not run.stiff and run.step > limit:
            run.wait += 1
            if run.wait >= run.patience:
                run.stiff = 1
                run.step = 1.5 * limit
        if run.step < _SHORTEST_STEP * (run.time - run.began) + 1e-30 * run.span:
            return BLOWN_UP
        hopeless = run.steps > _TRIAL_STEPS and run.radius * run.span > _MOST_STIFFNESS
        if hopeless or run.steps > _MOST_STEPS:
            return TOO_STIFF
        if not finite:
            return NOT_FINITE
        if run.time == stop:
            of_rate = -run.last_step * run.last_step / 12
            gather(at, run.windows, run.window_count, run.last_step / 2, of_rate)
            run.last_step = 0.0
            return ARRIVED
    return PAUSED
