"""Particles that fly from one release and settle (Roques et al. 2022, section 4)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...solvers.formulas.expression import ZERO, Node, evaluate, with_derivatives
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, SolverError, located
from ...solvers.spectral.stable import ages_between, log_density, stable_steps, stable_table
from ..limits import require_memory
from ..observation.families import Values
from ..populations.coefficients import Formula, require_values
from ..populations.events import Release, require_untimed


class Paths(NamedTuple):
    """Simulated particles.

    Attributes
    ----------
    xy
        Where each is at each time, of shape (times, particles, 2). One that has settled stays put.
    settled
        The time at which each settles, which may be after the last of the times.
    """

    xy: Floats
    settled: Floats


class Cloud(NamedTuple):
    """The particles at given parameter values.

    `plume` and `table` are as in `solvers.spectral.plume`. `chain`, of shape (8, parameters), turns
    its scores into those of the parameters.
    """

    amount: float
    plume: Floats
    table: Floats
    chain: Floats

    def ages(self, first: float, last: float, deposited: bool) -> Floats:
        """The puffs that are flying at the age `last`, or that settle between the two ages."""
        if not deposited:
            return np.array([[last], [1.0]])
        return ages_between(self.plume, first, last) * [[1], [self.plume[6]]]

    def chain_of(self, deposited: bool) -> Floats:
        """The density of deposits has the loss rate as a further factor."""
        chain = self.chain.copy()
        chain[0] += chain[7] / self.plume[6] if deposited else 0
        return chain

    def fly(self, xy: Floats, now: float, times: Floats, generator: np.random.Generator) -> Paths:
        """Follow particles that are flying at `xy` to each of the increasing `times`."""
        drift = self.plume[2:4]
        (sigma, alpha, rate) = self.plume[4:]
        with np.errstate(divide="ignore"):
            settled = now + generator.standard_exponential(len(xy)) / rate
        places = np.empty((len(times), len(xy), 2))
        for index, time in enumerate(times):
            flown = (np.minimum(settled, time) - now).clip(0)[:, None]
            steps = stable_steps(alpha, len(xy), generator)
            places[index] = xy + flown * drift + sigma * (flown / 2) ** (1 / alpha) * steps
            xy = places[index]
            now = time
        return Paths(places, settled)


@dataclass(frozen=True)
class Particles:
    """A Poisson number of particles, set free together, that move independently on the plane.

    Each value is a number, or a formula in the parameters.

    Parameters
    ----------
    release
        The place, and the expected number.
    sigma, alpha
        After a time t, the random part of a flight has the characteristic function
        ``exp(−t·|σξ|^α/2)``. With α = 2 it is Brownian, of variance σ²t along each axis. A smaller
        α, down to 0.5, gives ever longer jumps.
    drift
        The velocity along x and y.
    lifetime
        The mean time before a particle settles; None if it never does.
    start_time
        The time of the release.
    radius
        Simulations spread the release over a disc of this radius. Intensities take it as a point.

    >>> spores = Particles(Release(0, 0, 1e4), sigma=0.3, drift=("wind", 0), lifetime=3)
    >>> spores.intensity({"wind": 0.5}, [[0.5, 0], [1.5, 0]], time=1).round()
    array([12671.,    49.])
    """

    release: Release
    _: KW_ONLY
    sigma: Formula
    alpha: Formula = 2
    drift: tuple[Formula, Formula] = (0, 0)
    lifetime: Formula | None = None
    start_time: float = 0.0
    radius: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "drift", tuple(self.drift))
        require_untimed([self.release])
        for name in sorted(self.parameter_names & {"u", "t", "x", "y"}):
            raise InputError(f"particles' formulas can use parameters only; found {name!r}")

    @property
    def parameter_names(self) -> frozenset[str]:
        """The parameters that the particles depend on."""
        return frozenset().union(*(node.names for node in _formulas(self, ())))

    def cloud(self, values: Values, estimate: Sequence[str] = ()) -> Cloud:
        """The model at these values, with derivatives by the parameters in `estimate`."""
        require_values(self.parameter_names, values)
        numbers = np.array(evaluate(_formulas(self, tuple(estimate)), values)).reshape(8, -1)
        amount, _, _, _, _, sigma, alpha, rate = numbers[:, 0]
        for good, name, value, expected in [
            (amount > 0, "the amount released", amount, "a positive number"),
            (sigma > 0, "sigma", sigma, "a positive number"),
            (0.5 <= alpha <= 2, "alpha", alpha, "0.5 to 2"),
            (0 < rate < np.inf or self.lifetime is None, "1/lifetime", rate, "a positive number"),
            (np.isfinite(numbers).all(), "a formula's value", numbers.sum(), "a finite number"),
        ]:
            if not good:
                raise SolverError(f"{name} is {value:g}; expected {expected}")
        if alpha > 2 - 1e-6:
            if numbers[6, 1:].any():
                raise SolverError(
                    "alpha cannot be estimated at 2, where one long jump would settle the matter; "
                    "keep its value and its max below 2, as in max = 1.99"
                )
            numbers[6, 0] = 2
        numbers[0, 1:] /= amount
        return Cloud(
            float(amount), numbers[1:, 0].copy(), stable_table(numbers[6, 0]), numbers[:, 1:]
        )

    def age(self, time: float, deposited: bool = False) -> float:
        """The time since the release, once it is seen that there is something to observe.

        Parameters
        ----------
        time
            In the model's units.
        deposited
            Whether the particles are the settled ones, or else those in flight.

        Raises
        ------
        InputError
            If the time is not after the release, or particles that never settle are to be
            deposited.
        """
        if not self.start_time < time < np.inf:
            raise InputError(
                f"an observation at t = {time:g} is not after the release, at {self.start_time:g}"
            )
        if deposited and self.lifetime is None:
            raise InputError("particles without a `lifetime` are never deposited")
        return time - self.start_time

    def intensity(
        self, values: Values, xy: ArrayLike, time: float, *, deposited: bool = False
    ) -> Floats:
        """The expected particles per unit of area at `xy`: flying at `time`, or settled by then.

        Parameters
        ----------
        values
            A number for every parameter.
        xy
            Points, of shape (..., 2).
        time
            In the model's units.
        deposited
            Whether the particles are the settled ones, or else those in flight.

        Raises
        ------
        InputError
            If the time is not after the release, or particles that never settle are to be
            deposited.
        """
        return self.intensity_with_slopes(values, xy, time, deposited, ())[0]

    def intensity_with_slopes(
        self, values: Values, xy: ArrayLike, time: float, deposited: bool, estimate: Sequence[str]
    ) -> tuple[Floats, Floats]:
        """`intensity`, and its derivatives by `estimate` along a last axis.

        Parameters
        ----------
        values
            A number for every parameter.
        xy
            Points, of shape (..., 2).
        time
            In the model's units.
        deposited
            Whether the particles are the settled ones, or else those in flight.
        estimate
            The parameters to differentiate by.

        Raises
        ------
        InputError
            If the time is not after the release, or particles that never settle are to be
            deposited.
        """
        points = np.array(xy, float)
        cloud = self.cloud(values, estimate)
        if points.shape[-1:] != (2,) or not np.isfinite(points).all():
            raise InputError(f"expected finite points of shape (..., 2); found {points.shape}")
        ages = cloud.ages(0.0, self.age(time, deposited), deposited)
        logs, scores = log_density(points.reshape(-1, 2), cloud.plume, ages, cloud.table)
        intensity = cloud.amount * np.exp(logs)
        slopes = intensity[:, None] * (scores @ cloud.chain_of(deposited))
        return intensity.reshape(points.shape[:-1]), slopes.reshape(
            *points.shape[:-1], len(estimate)
        )

    def paths(self, values: Values, times: ArrayLike, seed: int | np.random.Generator = 0) -> Paths:
        """One release, followed to each of the increasing `times`.

        Returns
        -------
        Paths
            Each particle's place at each time, and when it settled.
        """
        times = np.asarray(times, float).ravel()
        cloud = self.cloud(values)
        if not (np.diff(times, prepend=self.start_time) >= 0).all():
            raise InputError(f"expected increasing times from the start; found {times.tolist()}")
        require_memory(16 * cloud.amount * (len(times) + 6), "following every particle")
        generator = np.random.default_rng(seed)
        xy = np.tile(cloud.plume[:2], (generator.poisson(cloud.amount), 1))
        if self.radius:
            distance, turn = generator.random((2, len(xy)))
            offsets = self.radius * np.sqrt(distance) * np.exp(2j * np.pi * turn)
            xy += offsets.view(float).reshape(-1, 2)
        return cloud.fly(xy, self.start_time, times, generator)


@lru_cache(maxsize=256)
def _formulas(particles: Particles, estimate: tuple[str, ...]) -> list[Node]:
    """The amount and the plume's seven numbers, each followed by its derivatives."""
    release = particles.release
    nodes = []
    keys = ("release", "release", "release", "drift", "drift", "sigma", "alpha")
    given = (release.amount, release.x, release.y, *particles.drift)
    for key, formula in zip(keys, (*given, particles.sigma, particles.alpha), strict=True):
        with located(key):
            nodes.append(parse(formula))
    with located("lifetime"):
        nodes.append(ZERO if particles.lifetime is None else 1 / parse(particles.lifetime))
    return [part for node in nodes for part in with_derivatives(node, estimate)]
