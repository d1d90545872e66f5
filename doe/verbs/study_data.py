"""A study as plain data, and the questions that the verbs put to its kind of model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from ...models.interface import Model, Values, Visits
from ...models.landscape import Landscape
from ...models.parameters import Parameters, best_guess, estimated
from ...models.readers.dates import Calendar
from ...models.sites import Sites
from ...solvers.grid import Floats, Indices
from ...solvers.runtime.errors import InputError
from .settings.design import Settings
from .settings.fields import SomeTable, Table
from .settings.source import PathLike, Source

if TYPE_CHECKING:
    from ...models.arrivals.introduction import Introduction
    from ...models.fitting.inference import Inference
    from ...models.fitting.result import ExtraVariance, Fit
    from ...models.identification.surveys import Scheduling
    from ...models.readers.observations import Observations
    from ..information.matrices import Information
    from ..outputs.fitted import FitResult
    from ..outputs.plan import Plan
    from ..outputs.simulated import Simulation
    from ..results.plan import Survey
    from .settings.fits import CheckTable

SomeStudy = TypeVar("SomeStudy", bound="StudyData")


class Run(NamedTuple):
    """How to compute: from the `cache` or afresh, on some `workers` or a Dask `scheduler`."""

    cache: bool = True
    workers: int | None = None
    scheduler: str | None = None


class Informed(NamedTuple):
    """What each candidate would tell: over the prior's `draws`, and at the best guess."""

    draws: "Information"
    local: "Information"


class Trial(NamedTuple):
    """What `check` simulates: a design's `visits` and those of its `rivals`, at a `truth`.

    `effects` are the formulas to give the power for, and `statements` go in the report.
    """

    visits: Visits
    rivals: Mapping[str, Visits]
    truth: Mapping[str, float]
    effects: Mapping[str, str]
    statements: Sequence[str]


class Hooks(Protocol):
    """Where a kind of model may depart from the usual course of a verb.

    `Usual` in doe/kinds/usual.py gives the usual answer to each, so a kind overrides only its own.
    """

    @property
    def refused(self) -> Mapping[str, str]:
        """Why the kind takes no such table or key, by its dotted name in the study file."""
        ...

    @property
    def scheduling(self) -> "Scheduling | None":
        """For `identify`, the rule for a layer that is fitted to the surveys."""
        ...

    def require(self, study: "StudyData", verb: str) -> None:
        """Raise `InputError`, with the reason, if this `verb` cannot serve the study."""

    def visits_to(self, study: "StudyData", sites: Sites) -> Visits:
        """The planned visits to `sites`, which need not be candidates."""
        ...

    def design_in(self, study: "StudyData", path: PathLike) -> tuple[Sites, Indices]:
        """The sites in the user's table of a design, and the number of samplers at each."""
        ...

    def spacing(self, study: "StudyData") -> tuple[float, Sites | None]:
        """The least distance between two chosen candidates, and the shapes it is measured on."""
        ...

    def after(self, study: SomeStudy, fits: Sequence["PathLike | Fit | FitResult"]) -> SomeStudy:
        """The study with these earlier `fits` as its prior."""
        ...

    def prepare(self, study: "StudyData", run: Run) -> "StudyData":
        """The study as a design should solve it, for instance by a reduced model."""
        ...

    def information(
        self, study: "StudyData", every: Sequence[Values], run: Run, per_visit: bool
    ) -> Informed:
        """What each site, or each visit, would tell. `every` is the best guess, then the draws."""
        ...

    def finish_plan(self, study: "StudyData", plan: "Plan") -> "Plan":
        """The `plan` with what the kind has to add."""
        ...

    def simulate(self, study: "StudyData", visits: Visits, seed: int) -> "Simulation":
        """The field sheet of these `visits`, filled in at random."""
        ...

    def trial(self, study: "StudyData", design: "PathLike | Survey", table: "CheckTable") -> Trial:
        """What to simulate in order to check a `design`, as the `[check]` `table` asks."""
        ...

    def observations(self, study: "StudyData", given: "PathLike | Simulation") -> "Observations":
        """What a field sheet or a simulation holds, as the study's `Inference` takes it."""
        ...

    def revise(self, study: "StudyData", fit: "Fit", visits: Visits) -> "StudyData | None":
        """A study to fit instead, if the estimates show that this one is solved too roughly."""
        ...

    def finish_fit(self, study: "StudyData", result: "FitResult") -> "FitResult":
        """The `result` with what the kind has to add, such as its maps."""
        ...


class Rival(Protocol):
    """Reads the second model of a DT design, when one is asked for."""

    def __call__(self) -> "StudyData": ...


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class StudyData:
    """What the verbs work on. `Study` documents each field, and adds the verbs as methods."""

    model: Model
    parameters: Parameters
    visits: Visits
    landscape: Landscape | None = None
    calendar: Calendar | None = None
    settings: Settings = field(default_factory=Settings)
    draws: Sequence[Mapping[str, float]] = ()
    known: Floats | None = None
    extra_variances: Sequence["ExtraVariance"] = ()
    inference: "Inference | None" = None
    document: Source
    warnings: Sequence[str] = ()
    statements: Sequence[str] = ()
    extra: Mapping[str, Any] = field(default_factory=dict)
    kind: Hooks
    rival: Rival | None = None
    introduction: "Introduction | None" = None

    def __post_init__(self) -> None:
        _refuse_unused(self, self.settings, "design")
        _require_matching_criterion(self)

    @property
    def candidates(self) -> Sites:
        """The sites to choose from."""
        return self.visits.sites

    @property
    def estimate(self) -> tuple[str, ...]:
        """The names of the parameters to estimate."""
        return estimated(self.parameters)

    @property
    def values(self) -> dict[str, float]:
        """The best guess of every parameter."""
        return best_guess(self.parameters)


def settings_of(study: StudyData, kind: type[SomeTable], key: str) -> SomeTable:
    """The study's settings under `key`, once it is seen that its kind takes each one given."""
    table = study.document.table(kind, key)
    _refuse_unused(study, table, key)
    return table


def _refuse_unused(study: StudyData, table: Table, key: str) -> None:
    for name in sorted(table.model_fields_set):
        reason = study.kind.refused.get(f"{key}.{name}")
        value = getattr(table, name)
        # What turns something off, such as `robust = false` or `replicates = 1`, asks for nothing.
        is_off = value == type(table).model_fields[name].default and value is not True
        is_off |= value is False and name in ("robust", "refine")
        if reason and (isinstance(value, str) or not is_off):
            with study.document.at(f"{key}.{name}"):
                raise InputError(f"`{name}` does not apply to this kind of model: {reason}")


def _require_matching_criterion(study: StudyData) -> None:
    """Detection needs an introduction, and an introduction leaves nothing to estimate."""
    settings = study.settings
    detects = getattr(settings, "criterion", "").startswith("detection")
    with study.document.at("design"):
        if study.introduction is None and (detects or getattr(settings, "chance", None)):
            key = "this `criterion`" if detects else "`chance`"
            raise InputError(f"{key} needs an [introduction], which says how the pest may arrive")
        if study.introduction and not detects and "criterion" in settings.model_fields_set:
            raise InputError(
                'with [introduction], expected the `criterion` "detection", "detection-time" or '
                f'"detection-area"; found {settings.criterion!r}'
            )
