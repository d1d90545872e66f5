"""Tests for what the residuals have in common: by site, by date, and along each covariate.

Each test takes its scale from the residuals themselves, so mere overdispersion does not set it off.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from ...solvers.expression import symbol
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.doubts import Cause, Doubt
from ...solvers.runtime.errors import listed
from ...solvers.spectrum import Spectrum
from ..interface import Model, Probes, Visits
from ..links import IDENTITY, Families, link_of
from ..sampling import cell_weights
from ..seasons import repeated_rows
from ..surroundings import surroundings_of
from .result import DATE, SITE, Pattern

TIME = "time"
# Sites, dates and covariates each get a third of one false alarm in a hundred fits.
LEVEL = 0.01 / 3
# As for overdispersion, a variance that is a tenth too large makes errors 5 % too small.
_NOTABLE_RATIO = 1.1
# Along a covariate, a pattern that holds under a thousandth of the noise's variance is let pass.
_NOTABLE_SHARE = 1e-3
# A cubic in the covariate's ranks catches a slope, a hump and a bend, whatever its outliers.
_DEGREE = 3
# A covariate with no more values than this may be a class, so each value gets its own level.
_FEW_VALUES = 6
# A shape that the model's own parameters can mimic to this share of its variance is not tested.
_MIMICKED = 1e-6


def group_pattern(residuals: Floats, groups: Indices) -> Pattern | None:
    """Whether `residuals` of mean zero are alike within `groups`; None if no group has two.

    The sum of the groups' squared totals is set against a gamma law, with the mean and variance
    that it would have if the residuals' signs were drawn at random.
    """
    squares = np.bincount(groups, residuals**2)
    variance = 2 * (squares**2 - np.bincount(groups, residuals**4)).sum()
    if np.bincount(groups).max() < 2 or len(squares) < 2 or not variance > 0:
        return None
    # A group of one adds the same to the statistic and to its mean, and would only hide the skew.
    shared = np.bincount(groups) > 1
    expected = squares[shared].sum()
    statistic = (np.bincount(groups, residuals)[shared] ** 2).sum()
    chance = float(special.gammaincc(expected**2 / variance, statistic * expected / variance))
    ratio = float(1 + (statistic - expected) / squares.sum())
    return Pattern(ratio, chance, chance < LEVEL and ratio > _NOTABLE_RATIO)


def covariate_patterns(
    scores: Floats,
    slopes: Floats,
    precision: Callable[[Floats], Floats],
    covariates: Mapping[str, tuple[Floats, Indices]],
) -> dict[str, Pattern]:
    """Score tests for adding a smooth function of each covariate to the model, on the link scale.

    Parameters
    ----------
    scores, slopes
        The derivative of the log-likelihood by each linked mean, and the Jacobian of those means.
    precision
        Multiplies an array of shape (observations, columns) by the covariance of the `scores`.
    covariates
        By name, the value at each observation, and the groups that err independently.

    Returns
    -------
    dict
        The `Pattern` of each covariate that can be tested.
    """
    basis = slopes @ Spectrum.of(slopes.T @ precision(slopes)).root
    weighed = precision(basis)
    scores = scores - weighed @ (basis.T @ scores)
    patterns = {}
    for name, (values, groups) in covariates.items():
        shapes = _shapes(values)
        shapes = shapes @ Spectrum.of(shapes.T @ precision(shapes)).root
        shapes -= basis @ (weighed.T @ shapes)
        sizes, axes = np.linalg.eigh(shapes.T @ precision(shapes))
        fresh = sizes > _MIMICKED
        terms = shapes @ (axes[:, fresh] / np.sqrt(sizes[fresh])) * scores[:, None]
        if not fresh.any() or not terms.any():
            continue
        totals = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ terms
        pull = totals.sum(axis=0)
        statistic = ((pull @ Spectrum.of(totals.T @ totals).root) ** 2).sum()
        chance = float(special.chdtrc(fresh.sum(), statistic))
        # A pattern that the model's own noise could have made is within the standard errors.
        least = max(special.chdtri(fresh.sum(), LEVEL), _NOTABLE_SHARE * len(scores))
        is_notable = pull @ pull > least
        is_clear = bool(chance < LEVEL / len(covariates) and is_notable)
        patterns[name] = Pattern(float(statistic / fresh.sum()), chance, is_clear)
    return patterns


def _shapes(values: Floats) -> Floats:
    """Functions of a covariate, of shape (observations, any), that hold a constant."""
    _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) <= _FEW_VALUES:
        return np.eye(len(counts))[level]
    ranks = (np.cumsum(counts) - counts / 2) / len(values)
    return np.polynomial.legendre.legvander(2 * ranks[level] - 1, _DEGREE)


def covariates_of(model: Model, visits: Visits) -> dict[str, Floats]:
    """Time, place, effort, and each layer and numeric attribute that differs among the `visits`."""
    sites = visits.sites
    columns = {TIME: (visits.start + visits.end) / 2, "effort": visits.effort}
    columns |= dict(zip("xy", sites.xy[visits.site].T, strict=True))
    own = {name: np.asarray(column)[visits.site] for name, column in sites.attributes.items()}
    own |= visits.covariates
    landscape = getattr(getattr(model, "population", None), "landscape", None)
    if landscape is not None and landscape.layers:
        probes = Probes(cell_weights(sites, landscape), visits.site, visits.start, visits.end)
        rows = np.arange(len(visits))
        for name in landscape.layers:
            arguments = (visits, rows, probes, sites.xy, landscape, landscape.classes)
            own[name] = surroundings_of(symbol(name), *arguments)[name]
    columns |= {name: column for name, column in own.items() if name not in (SITE, DATE, *columns)}
    return {
        name: column.astype(float)
        for name, column in columns.items()
        if column.dtype.kind in "fiub" and np.isfinite(column).all() and (column != column[0]).any()
    }


def pattern_doubts(
    patterns: Mapping[str, Pattern], families: Families, refused: Collection[str]
) -> list[Doubt]:
    """A warning for each clear pattern, with a remedy that needs none of the `refused` tables."""
    scales = {link_of(family) is IDENTITY for family, _ in families}
    if len(repeated_rows(families)) or len(scales) > 1:
        refused = ("random_effects", "random_field")
    clear = [name for name, pattern in patterns.items() if pattern.is_clear]
    texts = []
    for name, key in ((SITE, "site"), (DATE, "time")):
        if name in clear:
            remedy = (
                f'To model it, add {key} = "sd_{key}" under [random_effects], and '
                f"sd_{key} = {{ value = 0.5, min = 0, max = 5 }} under [parameters]."
            )
            if "random_effects" in refused:
                remedy = f"Look for a covariate that differs by {name}."
            texts.append(
                f"the residuals repeat by {name}: the totals of each {name} vary "
                f"{patterns[name].ratio:.3g} times as much as the model allows. The standard "
                f"errors allow for that, and the AIC does not. {remedy}"
            )
    if along := [name for name in clear if name not in (SITE, DATE)]:
        along.sort(key=lambda name: patterns[name].p_value)
        texts.append(_along(along, "random_field" not in refused))
    return [Doubt(text, Cause.RESIDUAL_PATTERN) for text in texts]


def _along(names: Sequence[str], takes_field: bool) -> str:
    name = "t" if names[0] == TIME else names[0]
    remedy = f"Add a term in {name} to the model, or a curved one if it has a straight one"
    if takes_field and {"x", "y"} & set(names):
        remedy += "; for patches on the map, add a [random_field] with their `sd` and `range`"
    return (
        f"the residuals follow {listed(names)}, so the model's mean has the wrong shape there, "
        f"which no standard error allows for. {remedy}."
    )
