"""What planned visits would tell, before they are made and given any that were."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...solvers.grid import Floats
from ...solvers.latent.few import posterior_of
from ...solvers.latent.laplace import Terms, find_mode
from ...solvers.latent.posterior import Posterior
from ...solvers.spectrum import covariance_from
from ..interface import Values, Visits
from ..limits import require_memory
from .coordinates import Coordinates
from .dynamics import DEVIATIONS
from .evidence import Evidence, working
from .gompertz import Gompertz
from .marginal import checked, expected_information, require_detectable
from .units import Units
from .year_effects import YearContrasts, Z

_COLUMNS = 256


class Outlook:
    """The `visits` as normal observations of η, at these `values`.

    The first visits are made already, with the values `observed` (named in errors by `rows`); they
    may share no year with the rest. Each unit's weight is its Fisher information, averaged over
    what is known of its η.
    """

    def __init__(
        self,
        model: Gompertz,
        values: Values,
        estimate: Sequence[str],
        visits: Visits,
        observed: Floats | None = None,
        rows: Sequence[str] = (),
    ) -> None:
        self.units = units = Units(model, visits)
        # Variances, not standard deviations: the information about one that is 0 is then not 0.
        squares = frozenset(estimate) & {*DEVIATIONS}
        self.coordinates = Coordinates(values, tuple(estimate), squares)
        self.state = state = units.at(values, self.coordinates)
        self.planned = units.first >= (made := 0 if observed is None else len(observed))
        if observed is None or not made:
            self.latent = state.mean
            variances = state.prior.variances()
        else:
            past = Units(model, visits.take(np.arange(made)))
            before = past.at(values)
            observed = checked(past, observed, rows)
            require_detectable(past, before, observed, rows)
            evidence = Evidence(past, before, observed)
            places = units.unit[past.first]

            def likelihood(latent: Floats) -> Terms:
                total, *slopes = evidence(latent[places])
                every = np.zeros((3, len(units)))
                every[:, places] = slopes
                return Terms(total, *every)

            mode = find_mode(state.prior, state.mean, likelihood)
            self.latent = mode.latent
            variances = mode.posterior.variances
        self.work = working(units, state, self.latent, variances)

    @cached_property
    def _so_far(self) -> Posterior:
        return posterior_of(self.state.prior, self.work.weights * ~self.planned)

    def covariance(self) -> Floats:
        """That of the estimates from all the visits; NaN for one that they cannot estimate."""
        inverse = covariance_from(expected_information(self.state, self.work))
        names = self.coordinates.names
        values = self.state.values
        scale = np.ones(len(names))
        for k, name in enumerate(names):
            if name in DEVIATIONS:  # an estimate of σ² = 0 strays by e, and so one of σ by √e
                scale[k] = 1 / max(2 * values[name], inverse[k, k] ** 0.25)
        return inverse * np.outer(scale, scale)

    def critical_values(self, gradient: Floats, error: float) -> Floats:
        """In many surveys, how many times its true `error` a quantity must be to count as found.

        The `gradient` is the quantity's, by the parameters to estimate.
        """
        names = self.coordinates.names
        if "sigma_year" not in names or not np.isfinite(error):
            return np.array([Z])
        posterior = posterior_of(self.state.prior, self.work.weights)
        sd = self.state.values["sigma_year"]
        years = YearContrasts.of(self.units, posterior, self.work, names, sd)
        return years.reaches(gradient, error, sd) / error if len(years) else np.array([np.inf])

    def conditioned(self, columns: Sequence[int]) -> tuple[Floats, Floats, Floats]:
        """The planned units' Jacobian and covariance given the visits made, and what those told.

        `columns` are the positions of the parameters to keep.
        """
        which = np.flatnonzero(self.planned)
        require_memory(32 * len(which) ** 2, f"a choice among {len(which):,} plots and years")
        slopes = self.state.mean_slopes[:, columns]
        if self.planned.all():
            return slopes, self.state.prior.among_units, np.zeros((len(columns),) * 2)
        posterior = self._so_far
        known = slopes.T @ posterior.precision_times(slopes)
        slopes = slopes - posterior.times(posterior.weights[:, None] * slopes)
        shared = np.empty((len(which),) * 2)
        for first in range(0, len(which), _COLUMNS):
            part = which[first : first + _COLUMNS]
            ones = np.zeros((len(self.units), len(part)))
            ones[part, np.arange(len(part))] = 1
            shared[first : first + _COLUMNS] = posterior.times(ones)[which].T
        return slopes[which], (shared + shared.T) / 2, (known + known.T) / 2

    def simulate(self, generator: np.random.Generator) -> Floats:
        """Random values for the planned visits, from fields that agree with those made."""
        posterior = self._so_far
        free = self.state.prior.draw(generator)[:, 0]
        noise = np.sqrt(posterior.weights) * generator.standard_normal(len(free))
        latent = self.latent + free - posterior.times(posterior.weights * free + noise)
        return self.units.observe(self.state, latent, generator)[self.planned[self.units.unit]]
