"""The abundance, or the area occupied, that a trend's data lead one to expect in each year."""

from dataclasses import replace

import numpy as np
from scipy import sparse, spatial, special

from ...solvers.formulas.expression import evaluate, with_derivatives
from ...solvers.formulas.parser import parse
from ...solvers.grid import Floats, Grid
from ...solvers.latent.laplace import determinant_slopes, find_mode
from ...solvers.latent.posterior import SparsePosterior
from ...solvers.latent.prior import PlotYears, Prior
from ..fitting.result import Fit
from ..fitting.totals import Census, Totals
from ..io.sheets.observations import Observations
from ..model import Probes, Visits
from ..observation.covariates import surroundings_of
from ..observation.links import normal_nodes
from ..space.footprints import cell_weights
from ..space.landscape import Landscape
from ..space.sites import Sites
from .dynamics import TrendCoordinates, course
from .gompertz import Gompertz
from .marginal import Evidence, checked, working
from .units import Units, times_of

# Places times years. Of more places an even sample is read, and each stands for those nearest it.
_MOST_UNITS = 60_000
_NODES = 21
# A standard deviation among years beyond which no year learns anything from the others.
_WIDEST_YEARS = 2.0


def trend_totals(model: Gompertz, fit: Fit, seen: Observations, census: Census) -> Totals:
    """The sums of exp(η), or of logistic(η), over the places of a `census` in each observed year.

    The places join the fit's own units with no weight, so one factor serves them all.
    """
    values = fit.values
    if "sigma_year" in fit.estimates:
        # Few years tell little of how much years differ, so each year's own data are let speak.
        most = np.fmin(fit.intervals["sigma_year"][1], _WIDEST_YEARS)
        values["sigma_year"] = max(values["sigma_year"], float(most))
    coordinates = TrendCoordinates.plain(values, list(fit.estimates))
    units = Units(model, seen.visits)
    state = units.at(values, coordinates)
    mode = find_mode(state.prior, state.mean, Evidence(units, state, checked(units, seen.values)))
    work = working(units, state, mode.latent)
    count = len(units.years)
    places, areas = _thinned(census, _MOST_UNITS // count)
    year, place = np.divmod(np.arange(count * len(places)), len(places))
    own = units.layout
    layout = PlotYears(
        model.mesh,
        np.vstack([own.xy, places.xy]),
        np.concatenate([own.plot, len(own.xy) + place]),
        np.concatenate([own.year, year]),
        count,
    )
    prior = Prior(layout, state.prior.spread)
    further = slice(len(units), None)

    def padded(columns: Floats) -> Floats:
        return np.concatenate([columns, np.zeros((len(year), *columns.shape[1:]))])

    posterior = SparsePosterior(prior, padded(work.weights))
    # Skew moves the posterior mean away from the mode.
    duals = mode.terms.score - determinant_slopes(mode.posterior, mode.terms)[0]
    offsets = _covariates(model, fit, places, units.years)
    centre = course(values, units.years).mean[year] + offsets[:, 0]
    centre += prior.times(padded(duals[:, None]))[further, 0]
    slopes = coordinates.course_slopes(coordinates.point(values), units.years)[0][year]
    slopes += offsets[:, 1:] - posterior.times(padded(work.weights[:, None] * work.slopes))[further]
    variances = posterior.variances[further].clip(0)
    # A larger spread adds to each place's variance: a plot's in full, and the fields' and the
    # year's by the square of the share that the data leave of them.
    spread = prior.spread
    before = prior.variances()[further] - spread.plot
    left = np.divide(variances - spread.plot, before, out=np.zeros(len(year)), where=before > 0)
    per_year = (before - spread.year) / np.diag(spread.years)[year]
    widening = np.zeros(slopes.shape)
    for k, each in state.changes.items():
        if coordinates.names[k] != "sigma_year":
            shared = per_year * np.diag(each.years)[year] + each.year
            widening[:, k] = each.plot + left**2 * shared
    mean, gain, bend = _moments(centre, variances, units.occupancy)
    weights = sparse.kron(sparse.eye_array(count), areas, format="csr")
    pulls = np.pad(weights.toarray().T * gain[:, None], ((len(units), 0), (0, 0)))
    return Totals(
        # The fit's few degrees of freedom are those of the spread among years, which is moot here.
        fit=replace(fit, degrees_of_freedom=np.inf),
        times=(model.start + units.years).astype(float).tolist(),
        regions=census.regions,
        values=weights @ mean,
        gradients=weights @ (gain[:, None] * slopes + bend[:, None] / 2 * widening),
        shared=pulls.T @ posterior.times(pulls),
        ceilings=areas.sum(axis=1) if units.occupancy else None,
    )


def _thinned(census: Census, most: int) -> tuple[Sites, sparse.csr_array]:
    """At most so many of the places, and the area of each region that each stands for."""
    places = census.places
    if (count := len(places)) <= most:
        return places, census.areas
    # Steps of the golden ratio fall in line with no width of a map.
    kept = places.take(np.flatnonzero(np.arange(count) * (5**0.5 - 1) / 2 % 1 < most / count))
    nearest = spatial.KDTree(kept.xy).query(places.xy)[1]
    into = sparse.csr_array((np.ones(count), (np.arange(count), nearest)), (count, len(kept)))
    return kept, census.areas @ into


def _covariates(model: Gompertz, fit: Fit, places: Sites, years: np.ndarray) -> Floats:
    """What `covariates` add to η at each place in each year in turn, and their derivatives."""
    formula = parse(model.covariates)
    year, place = np.divmod(np.arange(len(years) * len(places)), len(places))
    middle = times_of(model.start + years, np.full(len(years), 183), model.calendar)[year]
    landscape = model.landscape or Landscape(Grid(1, 1))
    is_mapped = formula.names & landscape.layers.keys()
    weights = cell_weights(places, landscape) if is_mapped else sparse.csr_array((0, 0))
    parts = Visits(places, place, middle, middle), np.arange(len(year))
    probes = Probes(weights, place, middle, middle)
    known = surroundings_of(formula, *parts, probes, places.xy, landscape, landscape.classes)
    known |= {"t": years[year], **fit.values}
    columns = evaluate(with_derivatives(formula, list(fit.estimates)), known)
    return np.column_stack([np.broadcast_to(each, len(year)) for each in columns]).astype(float)


def _moments(centre: Floats, variances: Floats, is_share: bool) -> tuple[Floats, Floats, Floats]:
    """The mean of the inverse link over a normal η, and its first two derivatives by the centre."""
    if not is_share:
        mean = np.exp(centre + variances / 2)
        return mean, mean, mean
    nodes, shares = normal_nodes(_NODES)
    there = special.expit(centre + np.sqrt(variances) * nodes)
    slopes = there * (1 - there)
    return shares @ there, shares @ slopes, shares @ (slopes * (1 - 2 * there))
