"""Means and Jacobians for many draws: in parallel, cached, and free of round-off."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import shapely

from ...solvers.grid import Floats
from ...solvers.runtime.errors import located
from ...solvers.runtime.parallel import run_resumable
from ...solvers.runtime.storage import Arrays, fingerprint
from ..model import Model, Prediction, Visits
from ..parameters import Parameter, Parameters, estimated
from .families import Values

# A parameter that can double without moving any mean by this share of the largest has no effect.
NEGLIGIBLE = 1e-9


def without_round_off(prediction: Prediction, parameters: Parameters, values: Values) -> Prediction:
    """Set to zero each column of the Jacobian that is solver noise beside the means.

    Searches and fits rescale the parameters, so they would take such noise for information.
    """
    sizes = []
    for name, given in parameters.items():
        if isinstance(given, Parameter):
            width = given.max - given.min
            spread = width if np.isfinite(width) else max(abs(given.value), 1.0)
            sizes.append(max(abs(values[name]), spread) or 1.0)
    effects = abs(prediction.jacobian).max(axis=0, initial=0) * sizes
    noise = effects <= NEGLIGIBLE * abs(prediction.mean).max(initial=0)
    return Prediction(prediction.mean, np.where(noise, 0.0, prediction.jacobian))


def observation_weights(model: Model, visits: Visits, mean: Floats, values: Values) -> Floats:
    """The information that each visit holds about its own mean.

    Far out in a tail the mean has no correct digit, and dividing by it would invent information,
    so a mean counts as no nearer to its limits than 1e-13 of the largest. An amount is
    measured to a share of itself however small it is, so it needs more of its digits.
    """
    weights = np.zeros(len(visits))
    for family, rows in model.families(visits):
        (low, high) = family.limits
        part = mean[rows]
        margin = (1e-13 if family.is_count else 1e-8) * abs(part).max()
        weight = family.weight(part.clip(low + margin, high - margin), values)
        weights[rows] = np.where((part > low) & (part < high), weight, 0.0)
    return weights


def predict_draws(
    model: Model,
    parameters: Parameters,
    draws: Sequence[Values],
    visits: Visits,
    *,
    cache: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    labels: Sequence[str] | None = None,
) -> Iterator[Prediction]:
    """Yield each draw's means, and their Jacobian by the estimated `parameters`.

    Each draw is cached by itself, under a hash of all that it depends on, so an interrupted run
    resumes. With ``cache=False`` everything is computed again. `labels` name the draws in errors.
    """
    labels = labels or [f"draw {number + 1}" for number in range(len(draws))]
    key = cache_key(model, visits)
    names = estimated(parameters)
    keys = [fingerprint(key, names, sorted(values.items())) for values in draws] if key else None
    results = run_resumable(
        partial(_predict, model, names, visits),
        list(zip(labels, draws, strict=True)),
        keys,
        refresh=not cache,
        workers=workers,
        scheduler=scheduler,
        label="sensitivities",
    )
    for found, values in zip(results, draws, strict=True):
        yield without_round_off(Prediction(**found), parameters, values)


def cache_key(model: object, visits: Visits) -> str | None:
    """A hash of a model and its visits; None if they hold a user's own code, which may change."""
    sites = visits.sites
    shapes = b"".join(shapely.to_wkb(sites.shapes).tolist())
    places = shapes, sites.widths, sites.samplers, sites.attributes
    try:
        rows = visits.site, visits.start, visits.end, visits.effort, visits.covariates
        return fingerprint(model, places, *rows)
    except TypeError:
        return None


def _predict(model: Model, names: Sequence[str], visits: Visits, job: tuple[str, Values]) -> Arrays:
    label, values = job
    with located(f"{label} ({', '.join(f'{name} = {values[name]:.4g}' for name in names)})"):
        return model.predict(values, visits, names)._asdict()
