"""A first estimate from partial moments, which needs no guess at the parameters."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ...solvers.formulas.expression import evaluate
from ...solvers.grid import Flags, Floats
from ...solvers.optimiser import Minimum
from ...solvers.reduced.discretisations import largest_rectangle, moment_regression
from ...solvers.runtime.errors import Cause, InputError, SolverError, did_you_mean, warn
from ..fitting.result import Fit
from ..observation.families import Values
from ..parameters import Parameters, best_guess, estimated
from ..populations.coefficients import map_values, require_values
from ..populations.reaction_diffusion import ReactionDiffusion
from .descent import least_squares, nudged, require_distinct
from .galerkin import GROWTH, MOVEMENT, Galerkin, galerkin, numbers, require_usable
from .joint import JointFitError, fit_jointly
from .maps import DensityMaps, fit_percent
from .readings import are_noisy, readings_of, without_gaps

# The effects that each constant stands for, and its sign in the equation.
CONSTANTS = {
    "D": (MOVEMENT[:2], 1),
    "Dx": (MOVEMENT[:1], 1),
    "Dy": (MOVEMENT[1:2], 1),
    "w": (MOVEMENT[2:], 1),
    "wx": (MOVEMENT[2:3], 1),
    "wy": (MOVEMENT[3:], 1),
    "beta0": (GROWTH[:1], 1),
    "beta1": (GROWTH[1:2], 1),
    "beta2": (GROWTH[2:3], -1),
    "beta3": (GROWTH[3:], -1),
}
SIGNED = ("D", "Dx", "Dy", "beta1", "beta2")


def partial_moments(
    maps: DensityMaps,
    constants: Sequence[str] = ("Dx", "Dy", "wx", "wy", "beta1", "beta2"),
    *,
    non_negative: Collection[str] = SIGNED,
    inside: Flags | None = None,
) -> dict[str, float]:
    """Estimate the `constants` in u_t = Dx·u_xx + Dy·u_yy − w·∇u + β₀ + β₁u − β₂u² − β₃u³.

    They are among Dx, Dy, wx, wy and beta0 to beta3, or D and w for the same value along x and y.
    The moments are taken over the largest rectangle of data, since an outline's edge would enter
    them as a false jump.
    """
    from scipy.optimize import lsq_linear

    for name in sorted({*constants} - CONSTANTS.keys()):
        raise InputError(f"unknown constant {name!r}{did_you_mean(name, CONSTANTS)}")
    rows, columns = largest_rectangle(maps.inside if inside is None else inside)
    if len(maps.times) < 2 or not rows.stop:
        raise InputError("partial moments need maps at two times or more, with cells in common")
    u = maps.values[:, rows, columns][:, ::-1]
    grid = maps.grid
    each, response = moment_regression(u, grid.x[columns], grid.y[rows][::-1], maps.times, range(4))
    by_effect = dict(zip((*MOVEMENT, *GROWTH), each.T, strict=True))
    design = np.column_stack(
        [CONSTANTS[c][1] * sum(by_effect[e] for e in CONSTANTS[c][0]) for c in constants]
    )
    sizes = np.linalg.norm(design, axis=0)
    size = np.linalg.norm(response) or 1.0
    sizes[sizes == 0] = 1
    lower = [0 if name in non_negative else -np.inf for name in constants]
    found = lsq_linear(design / sizes, response / size, (lower, np.inf), method="bvls").x
    return dict(zip(constants, (found * size / sizes).tolist(), strict=True))


def constants_of(population: ReactionDiffusion, reduced: Galerkin) -> list[str]:
    """The constants of the model with the same effects as `population`, but no variation."""
    present = {term.effect for term in reduced.terms}
    terms = population.terms
    unused = {
        *(("Dx", "Dy") if terms.diffusion[0] is terms.diffusion[1] else ("D",)),
        *(("wx", "wy") if terms.drift[0] is terms.drift[1] else ("w",)),
    }
    return [c for c, (effects, _) in CONSTANTS.items() if c not in unused and effects[0] in present]


def nearest_to_constants(
    population: ReactionDiffusion,
    reduced: Galerkin,
    parameters: Parameters,
    names: Sequence[str],
    constants: Mapping[str, float],
) -> Floats:
    """The parameters whose rates, over the map and over time, come nearest to the `constants`.

    For polynomials in H this sets the constant terms, and makes the others 0.
    """
    land = population.landscape
    terms = reduced.terms
    times = reduced.maps.times
    times = times[np.unique(np.linspace(0, len(times) - 1, 4).astype(int))]
    cells = np.flatnonzero(reduced.inside)
    cells = np.unravel_index(cells[:: max(1, len(cells) // 499)], land.grid.shape)
    fields = np.array(
        [
            [
                np.broadcast_to(m, land.grid.shape)[cells]
                for m in evaluate([k.map for k in terms], at)
            ]
            for at in (map_values(land, time) for time in times)
        ]
    )
    wanted = {e: CONSTANTS[c][1] * value for c, value in constants.items() for e in CONSTANTS[c][0]}
    belongs = np.array([[term.effect == effect for term in terms] for effect in wanted]) * 1.0
    target = np.array(list(wanted.values()))[:, None, None]
    # Each effect is measured by how much it moves the maps, since their units differ.
    scale = (belongs @ _strengths(reduced) / belongs.sum(axis=1))[:, None, None]
    values = best_guess(parameters)

    def misfit(point: Floats) -> tuple[Floats, Floats]:
        found = numbers(terms, values | dict(zip(names, point, strict=True)), names, times)
        rates = np.einsum("ek,tpk,tkc->petc", belongs, found, fields, optimize=True)
        rates[0] -= target
        rates = (rates * scale).reshape(len(rates), -1)
        return rates[0], rates[1:].T

    size = float(np.linalg.norm(target * scale)) or 1.0
    return least_squares(misfit, [values[name] for name in names], parameters, names, size).point


def _strengths(reduced: Galerkin) -> Floats:
    """The size of each term's rate of change on the first map, for a coefficient of 1."""
    z = np.r_[1, reduced.amplitudes[0]]
    sizes = []
    for tensor in reduced.system.tensors:
        rates = tensor[0]
        while rates.ndim > 2:
            rates = rates @ z
        sizes.append(np.linalg.norm(rates, axis=1))
    return np.concatenate(sizes)


Start = Literal["both", "moments", "values"]

NOISE_BIAS = (
    "noise in the maps, and any smoothing of it, biases these estimates: diffusion may come out "
    "far too low, and no standard error shows it. A joint fit avoids this"
)

# Groups of cells for the jackknife. With 40, an interval's width is known to about a ninth.
_GROUPS = 40
# A first map is left out of the misfit if that shrinks it this many times, up to one map in five.
_SKIP_GAIN = 2
_MAPS_PER_SKIP = 5
# A start at which the reduced model blows up is drawn towards 0 by these factors in turn.
_SHRINKAGES = (1, 0.3, 0.1, 0.01)


@dataclass(frozen=True, eq=False)
class Identification:
    """What `identify` found.

    Attributes
    ----------
    estimates, values
        The estimated parameters, and the same with the known ones.
    moments, start
        The constants from partial moments, and the values from which the best descent began.
    fit
        The FIT, in per cent, of the model that gave the estimates.
    reduced
        The equation on the maps' modes.
    skipped
        How many of the first maps were left out of the sum of squares.
    converged, on_bound, evaluations
        Whether the search ended at a minimum, the parameters that a bound held back, and how
        often the reduced model was solved.
    joint
        For noisy maps, the fit of the full model, with `standard_errors` and `intervals`.
    """

    estimates: dict[str, float]
    values: dict[str, float]
    moments: dict[str, float]
    start: dict[str, float]
    reduced: Galerkin
    fit: float
    skipped: int
    converged: bool
    on_bound: tuple[str, ...]
    evaluations: int
    joint: Fit | None = None

    def __str__(self) -> str:
        errors = self.joint.standard_errors if self.joint else {}
        model = "the full model" if self.joint else f"{self.reduced.modes} modes"
        lines = [
            f"{name:<12}{value:>12.6g}" + (f" +/- {errors[name]:.2g}" if errors else "")
            for name, value in self.estimates.items()
        ]
        return "\n".join([f"FIT {self.fit:.2f} % with {model}", *lines])

    def guesses(self, parameters: Parameters) -> list[Values]:
        """Values from which to fit the full model.

        Returns
        -------
        list of dict
            The estimates, the start of their descent, and the parameters' own values.
        """
        return [self.values, self.values | self.start, best_guess(parameters)]


def identify(
    population: ReactionDiffusion,
    parameters: Parameters,
    maps: DensityMaps,
    *,
    modes: int | None = None,
    start: Start = "both",
    signs: bool = True,
    skip: int | None = None,
    nudges: int = 2,
    seed: int = 0,
    joint: bool | None = None,
) -> Identification:
    """Estimate the parameters of a population's movement and growth from maps of its density.

    The equation is first fitted on the maps' few main modes. Noise in those modes passes for
    detail that never spreads, so for noisy maps the full model is then fitted to every known cell,
    together with a smooth start. The population's own start is not used, nor is its boundary
    taken on trust: the maps supply both.

    Parameters
    ----------
    population
        Its movement must not depend on u, and its growth must be a polynomial in u.
    parameters
        Known values, and a `Parameter` for each one to estimate.
    maps
        Three or more, on the population's grid. NaN marks a cell that was not surveyed.
    modes
        How many to use; by default those that stand out from the noise.
    start
        Descend from the partial "moments", from the parameters' "values", or from "both".
    signs
        Keep β₁ and β₂ from being negative in the partial moments. D always is.
    skip
        How many of the first maps to leave out of the sum of squares. By default a map is left
        out if that halves the misfit of the rest, as it does where the population changes too
        fast for the maps to show what lies between them; at most a fifth are.
    nudges, seed
        How many random nudges in a row must fail before the descent ends, and their seed.
    joint
        Whether to fit the full model with its start; by default, if the maps are noisy.

    Returns
    -------
    Identification
        The estimates, and the steps that led to them.

    Raises
    ------
    InputError
        If the model is not of that form, or the maps do not suit it.
    NotIdentifiableError
        If other values of some parameters would fit as well.
    SolverError
        If the model cannot be solved from any start.
    """
    land = population.landscape
    require_usable(maps, land)
    options: dict[str, Any] = dict(
        modes=modes, start=start, signs=signs, skip=skip, nudges=nudges, seed=seed
    )
    noisy = are_noisy(maps, land.inside)
    if not (noisy if joint is None else joint):
        if noisy:
            warn(NOISE_BIAS, Cause.FRAGILE)
        return identify_on_modes(population, parameters, maps, **options)
    filled = without_gaps(maps, land.inside)
    rough = identify_on_modes(population, parameters, filled, **options, final=False)
    first = skip or 0
    readings = readings_of(maps, land).since(maps.times[first])
    given = readings, filled.values[first], rough.guesses(parameters), _GROUPS, seed
    try:
        full = fit_jointly(population, parameters, list(rough.estimates), *given)
    except JointFitError as error:
        if joint:
            raise
        warn(f"these are the reduced model's estimates, as {error}", Cause.NOT_CONVERGED)
        return identify(population, parameters, maps, **options, joint=False)
    return replace(
        rough,
        estimates=dict(full.estimates),
        values=full.values,
        fit=fit_percent(readings.observed, np.asarray(full.fitted)),
        skipped=first,
        converged=full.converged,
        on_bound=tuple(full.on_bound),
        joint=full,
    )


def identify_on_modes(
    population: ReactionDiffusion,
    parameters: Parameters,
    maps: DensityMaps,
    modes: int | None,
    start: Start,
    signs: bool,
    skip: int | None,
    nudges: int,
    seed: int,
    *,
    final: bool = True,
) -> Identification:
    """`identify` by the reduced model alone. Unless `final`, it need only be a fair guess."""
    if start not in (starts := ("both", "moments", "values")):
        raise InputError(f"unknown start {start!r}{did_you_mean(start, starts)}")
    reduced = galerkin(population, maps, modes)
    values = best_guess(parameters)
    if not 0 <= (skip or 0) <= len(maps.times) - 3:
        raise InputError(f"found skip = {skip}; expected 0 to {len(maps.times) - 3} for these maps")
    used = frozenset().union(*(term.number.names for term in reduced.terms)) - {"t"}
    require_values(used, values)
    if not (names := [name for name in estimated(parameters) if name in used]):
        raise InputError("no parameter of movement or growth is to be estimated")
    if modes is None and reduced.modes * (len(maps.times) - 1) < 2 * len(names):
        reduced = galerkin(population, maps, -(-2 * len(names) // (len(maps.times) - 1)))

    def descend(first: int, point: Floats) -> Minimum:
        def misfit(point: Floats) -> tuple[Floats, Floats]:
            path = reduced.solve(values | dict(zip(names, point, strict=True)), names, first)
            residuals = path[:, 0] - reduced.amplitudes[first:]
            return residuals.ravel(), path[:, 1:].swapaxes(1, 2).reshape(-1, len(names))

        size = float(np.linalg.norm(reduced.amplitudes))
        return least_squares(misfit, point, parameters, names, size)

    moments = {}
    points = [] if start == "moments" else [np.array([values[n] for n in names])]
    if start != "values":
        signed = SIGNED if signs else SIGNED[:3]
        constants = constants_of(population, reduced)
        moments = partial_moments(maps, constants, non_negative=signed, inside=reduced.inside)
        with suppress(SolverError):
            points.append(nearest_to_constants(population, reduced, parameters, names, moments))
    first = skip or 0
    origin, best = _best_descent(partial(descend, first), points)
    while skip is None and first < min(len(maps.times) // _MAPS_PER_SKIP, len(maps.times) - 3):
        try:
            later = descend(first + 1, best.point)
        except SolverError:
            break
        if later.local.value > best.local.value - np.log(_SKIP_GAIN):
            break
        first = first + 1
        best = later
    best = nudged(partial(descend, first), best, origin, nudges, seed)
    if final:
        require_distinct(best, names)
    estimates = dict(zip(names, best.point.tolist(), strict=True))
    fit = np.nan
    with suppress(SolverError):  # only a run from a skipped map can fail
        fit = reduced.fit(values | estimates)
    if final and not best.converged:
        warn(
            "the descent on the reduced model did not converge; try fewer parameters or modes",
            Cause.NOT_CONVERGED,
        )
    return Identification(
        estimates=estimates,
        values=values | estimates,
        moments=moments,
        start=dict(zip(names, origin.tolist(), strict=True)),
        reduced=reduced,
        fit=fit,
        skipped=first,
        converged=best.converged,
        on_bound=tuple(name for name, held in zip(names, best.on_bound, strict=True) if held),
        evaluations=best.evaluations,
    )


def _best_descent(
    descend: Callable[[Floats], Minimum], points: Sequence[Floats]
) -> tuple[Floats, Minimum]:
    """The best end, and its start. A start at which the model blows up is drawn towards 0."""
    ends = []
    for point in points:
        for share in _SHRINKAGES:
            with suppress(SolverError):
                ends.append((share * point, descend(share * point)))
                break
    if not ends:
        raise SolverError(
            "the reduced model blows up from every start; try other values, or fewer modes"
        )
    return min(ends, key=lambda end: end[1].local.value)
