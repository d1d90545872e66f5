"""The one question that every model answers: means and their exact Jacobian."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ..solvers.grid import Floats, Indices
from ..solvers.runtime.errors import InputError
from .observation.families import Family, Values
from .space.landscape import Landscape
from .space.sites import Sites


@dataclass(frozen=True, eq=False)
class Visits:
    """Observations to make: row i looks at ``sites[site[i]]`` from ``start[i]`` to ``end[i]``.

    Equal times mean a reading at that instant. `effort` multiplies the planned effort, and
    `covariates` holds, by name, a number or a factor's level for each row.
    """

    sites: Sites
    site: Any
    start: Any
    end: Any
    effort: Any = 1.0
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "site", np.asarray(self.site, np.intp))
        for name in ("start", "end", "effort"):
            object.__setattr__(self, name, np.full(len(self.site), getattr(self, name), float))
        columns = {name: np.asarray(column) for name, column in self.covariates.items()}
        object.__setattr__(self, "covariates", columns)
        for name in (name for name, column in columns.items() if column.shape != self.site.shape):
            raise InputError(f"expected a value of {name!r} for each of {len(self.site)} visits")
        wrong = ~(np.isfinite(self.start) & np.isfinite(self.end) & (self.end >= self.start))
        if wrong.any():
            start, end = self.start[wrong][0], self.end[wrong][0]
            raise InputError(f"a visit must end no earlier than it starts; found {start} to {end}")

    def __len__(self) -> int:
        return len(self.site)

    def take(self, rows: ArrayLike) -> "Visits":
        """These rows, by position or by flag, on the same sites."""
        rows = np.asarray(rows)
        columns = {name: getattr(self, name)[rows] for name in ("site", "start", "end", "effort")}
        covariates = {name: column[rows] for name, column in self.covariates.items()}
        return replace(self, **columns, covariates=covariates)

    def where(self, row: int) -> str:
        """The site and time of a `row`, for a message."""
        return f"site {self.sites.ids[self.site[row]]}, t = {self.end[row]:g}"


class Prediction(NamedTuple):
    """The mean of each visit, and its derivatives, of shape (visits, parameters)."""

    mean: Floats
    jacobian: Floats


class Model(Protocol):
    """What design, simulation and fitting need of a model.

    Implement it as a frozen dataclass of plain data, so that it can be hashed for the cache and
    sent to workers. Parameters are arguments, never part of the model.
    """

    def predict(self, values: Values, visits: Visits, estimate: Sequence[str] = ()) -> Prediction:
        """The means at `values`, and their derivatives by the parameters named in `estimate`.

        Raises `SolverError` where the model has no solution at these values.
        """
        ...

    def families(self, visits: Visits) -> list[tuple[Family, Indices]]:
        """Each observation family, with the rows of `visits` that follow it."""
        ...


class Probes(NamedTuple):
    """Linear readings of a density field.

    Reading i is row ``node[i]`` of `weights` times the field (flattened row by row), at the time
    ``start[i]`` if that equals ``end[i]``, and otherwise integrated between the two.
    """

    weights: csr_array
    node: Indices
    start: Floats
    end: Floats


class Population(Protocol):
    """A density field on a landscape. `SurveyModel` turns one into a `Model`."""

    @property
    def landscape(self) -> Landscape: ...

    @property
    def start_time(self) -> float: ...

    @property
    def parameter_names(self) -> frozenset[str]:
        """The parameters that the population depends on."""
        ...

    def read(self, values: Values, probes: Probes, estimate: Sequence[str] = ()) -> Floats:
        """Each reading and its derivatives by `estimate`, of shape (readings, 1 + parameters)."""
        ...


def population_of(model: Model) -> Population | None:
    """The density behind a model; None for one that has only means."""
    return getattr(model, "population", None)
