"""The field `effects` of fit.json: what predictions need of random effects and a field."""

from collections.abc import Collection, Sequence
from dataclasses import asdict

import numpy as np
import shapely

from ...models.fitting.result import FittedEffects
from ...models.interface import Visits
from ...models.random_effects import FieldSettings, RandomEffects
from ...models.readers.geometry import is_shallow
from ...models.sites import Sites
from ...solvers.runtime.errors import InputError
from .reading import Entry, Whole


def effects_fields(fitted: FittedEffects) -> dict[str, object]:
    """The content of the field."""
    visits = fitted.visits
    used, place = np.unique(visits.site, return_inverse=True)
    sites = visits.sites.take(used)
    return {
        **asdict(fitted.effects),
        "ids": sites.ids,
        "shapes": shapely.to_wkt(sites.shapes, rounding_precision=-1),
        "widths": np.nan_to_num(sites.widths),
        "places": place,
        "starts": visits.start,
        "ends": visits.end,
        "weights": fitted.weights,
        "duals": fitted.duals,
        "weighted_slopes": fitted.weighted_slopes.T,
    }


class _SavedField(Entry):
    sd: float | str
    range: float | str
    covariance: str = "matern"
    alpha: float | str | None = None
    memory: float | str | None = None


class SavedEffects(Entry):
    """The field as it is read."""

    site: float | str | None = None
    time: float | str | None = None
    field: _SavedField | None = None
    ids: list[str]
    shapes: list[str]
    widths: list[float]
    places: list[Whole]
    starts: list[float]
    ends: list[float]
    weights: list[float]
    duals: list[float]
    weighted_slopes: list[list[float]]

    def fitted(self, estimated: Sequence[str], known: Collection[str]) -> FittedEffects:
        """The effects of a fit of these parameters; an `InputError` if the parts do not agree."""
        field = self.field and FieldSettings(**self.field.model_dump())
        effects = RandomEffects(site=self.site, time=self.time, field=field)
        columns = (self.starts, self.ends, self.weights, self.duals, *self.weighted_slopes)
        texts = [text if is_shallow(text) else "" for text in self.shapes]
        shapes = shapely.from_wkt(texts, on_invalid="ignore")
        named = {given for given in effects.settings.values() if isinstance(given, str)}
        if not (
            self.places
            and set(map(len, columns)) == {len(self.places)}
            and len(self.weighted_slopes) == len(estimated)
            and len(self.ids) == len(self.widths) == np.count_nonzero(shapes)
            and set(self.places) <= set(range(len(self.ids)))
            and named <= {*estimated, *known}
        ):
            raise InputError("`effects` is damaged; run the fit again")
        visits = Visits(Sites(self.ids, shapes, self.widths), self.places, self.starts, self.ends)
        slopes = np.reshape(self.weighted_slopes, (len(estimated), len(visits))).T
        return FittedEffects(effects, visits, np.array(self.weights), np.array(self.duals), slopes)
