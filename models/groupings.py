"""Which observations count as being of one site, and which of one date."""

import re

import numpy as np

from ..solvers.grid import Indices
from .interface import Visits

# Pooled sheets number a site again when a later one corrects its covariates. It is the same ground.
_SHEET_NUMBER = re.compile(r" \(sheet \d+\)$")
# A generated site is known by its place, since a stored fit may hold its former id.
_GENERATED = re.compile(r"\b(?:[CT]\d+(?:_[\d.e+-]+)?|[EW][\d.]+[NS][\dLA.]+)(?=@|$)")
# Coordinates that agree to so many significant digits are the same, written and read again.
_DIGITS = 10


def site_numbers(*parts: Visits) -> Indices:
    """A number from 0 for each row of the `parts` in turn, the same for one id at one place."""
    known: dict[tuple[str, ...], int] = {}
    numbers = []
    for visits in parts:
        sites = visits.sites
        used, inverse = np.unique(visits.site, return_inverse=True)
        keys = [
            (
                _GENERATED.sub("", _SHEET_NUMBER.sub("", sites.ids[int(k)])),
                *(f"{at:.{_DIGITS}g}" for at in sites.xy[k]),
            )
            for k in used
        ]
        own = np.array([known.setdefault(key, len(known)) for key in keys], np.intp)
        numbers.append(own[inverse])
    return np.concatenate(numbers)


def date_numbers(*parts: Visits) -> Indices:
    """A number from 0 for each row of the `parts` in turn, the same for one instant or window."""
    spans = np.concatenate([np.column_stack([visits.start, visits.end]) for visits in parts])
    return np.unique(spans, axis=0, return_inverse=True)[1].ravel()
