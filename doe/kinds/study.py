"""What a study holds, apart from the verbs that `Study` adds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ...models.io.tables.dates import Calendar
from ...models.model import Model, Visits
from ...models.observation.families import Unstated
from ...models.observation.links import own_names
from ...models.parameters import Nuisance, Parameters, best_guess, estimated
from ...models.populations.terms import INTERCEPT
from ...models.space.landscape import Landscape
from ...models.space.sites import Sites
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError, listed
from ..studyfile.document import Document
from ..studyfile.schema import Settings, SomeTable, TomlTable

if TYPE_CHECKING:
    from ...models.arrivals.introduction import Introduction
    from ...models.fitting.result import ExtraVariance, Fit
    from ...models.fitting.simulation import Inference
    from ...models.observation.random_effects import RandomEffects
    from ..criteria.information import Information
    from .base import Kind


SomeStudy = TypeVar("SomeStudy", bound="BaseStudy")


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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BaseStudy:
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
    earlier_fits: Sequence["Fit"] = ()
    inference: "Inference | None" = None
    document: Document
    warnings: Sequence[str] = ()
    statements: Sequence[str] = ()
    extra: Mapping[str, Any] = field(default_factory=dict)
    kind: "Kind"
    rival: Callable[[], "BaseStudy"] | None = None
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
    def interest(self) -> list[str]:
        """The parameters that a plan is judged by.

        Unless they are named, a family's own and an intercept count only where there is no other.
        Their distance from zero answers no question, and an intercept's depends on the units.
        """
        settings = self.settings
        named = settings.parameters or [k for k in settings.standard_errors if k in self.estimate]
        stated = [k for k in self.estimate if not isinstance(self.parameters[k], Nuisance)]
        incidental = {INTERCEPT, *own_names(self.model.families(self.visits), self.values)}
        return list(named or [k for k in stated if k not in incidental] or stated)

    @property
    def values(self) -> dict[str, float]:
        """The best guess of every parameter."""
        return best_guess(self.parameters)


def settings_of(study: BaseStudy, kind: type[SomeTable], key: str) -> SomeTable:
    """The study's settings under `key`, once it is seen that its kind takes each one given."""
    table = study.document.table(kind, key)
    _refuse_unused(study, table, key)
    return table


def _refuse_unused(study: BaseStudy, table: TomlTable, key: str) -> None:
    for name in sorted(table.model_fields_set):
        reason = study.kind.refused.get(f"{key}.{name}")
        value = getattr(table, name)
        # What turns something off, such as `robust = false` or `replicates = 1`, asks for nothing.
        is_off = value == type(table).model_fields[name].default and value is not True
        is_off |= value is False and name in ("robust", "refine")
        if reason and (isinstance(value, str) or not is_off):
            with study.document.at(f"{key}.{name}"):
                raise InputError(f"`{name}` does not apply to this kind of model: {reason}")


def _require_matching_criterion(study: BaseStudy) -> None:
    """Detection needs an introduction, and an introduction leaves nothing to estimate."""
    settings = study.settings
    detects = settings.criterion.startswith("detection")
    with study.document.at("design"):
        if study.introduction is None and (detects or settings.chance):
            key = "this `criterion`" if detects else "`chance`"
            raise InputError(f"{key} needs an [introduction], which says how the pest may arrive")
        if study.introduction and not detects and "criterion" in settings.model_fields_set:
            raise InputError(
                'with [introduction], expected the `criterion` "detection", "detection-time" or '
                f'"detection-area"; found {settings.criterion!r}'
            )


def require_question(study: BaseStudy, *, candidates: bool = True) -> None:
    """Refuse a study that has nothing to estimate, or that needs `candidates` and has none."""
    with study.document.at(""):
        if not study.estimate:
            example = next(iter(study.parameters), "r")
            raise InputError(
                f"no parameter is to be estimated; write one as {example} = {{ value, min, max }}"
            )
        if candidates and not len(study.candidates):
            raise InputError("there are no sites to choose from; add a [candidates] table")


def require_stated(study: BaseStudy) -> None:
    """Refuse to promise or simulate anything while the spread of the observations is unknown."""
    if names := [name for name, given in study.parameters.items() if isinstance(given, Unstated)]:
        with study.document.at(""):
            raise InputError(
                f"a survey's precision depends on {listed(names)}, which only data can tell. Give "
                "a value beside the `family` in [observation] (or, for a field, in "
                "[random_field]), or name an earlier field sheet under `pilot` or its fit under "
                "`prior` in [design]"
            )


def require_predictions(study: BaseStudy, verb: str) -> None:
    """Refuse a kind of model that gives no law for an observation that it has not seen."""
    if study.inference is not None and effects_of(study) is None:
        with study.document.at("model"):
            raise InputError(
                f"`{verb}` needs a model of a density; use the maps of `fieldplan fit`"
            )


def effects_of(study: BaseStudy) -> "RandomEffects | None":
    """The random effects, or the field, that the study's observations share."""
    return getattr(study.inference, "effects", None)
