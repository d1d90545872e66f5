"""A study of several species, as one study of its own kind for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models.io.files import PathLike
from ...models.model import Visits
from ...models.space.sites import Sites
from ...solvers.grid import Indices
from ...solvers.runtime.errors import InputError, NotIdentifiableError, did_you_mean, warn
from ..studyfile.document import Document
from ..studyfile.setting import sheet_options
from .base import Kind
from .common.species import Answer, for_each, require_enough_in_pilot, unweighted
from .study import BaseStudy, Run, SomeStudy

if TYPE_CHECKING:
    from ...models.fitting.result import Fit
    from ..results.fit import FitResult
    from ..results.simulation import Simulation
    from .choice.base import Choice


_WEIGHTS = "species_weights"
# The verbs that serve all the species at once. Others go species by species, or are refused.
_JOINT = ("design", "evaluate", "simulate", "backtest")


@dataclass(frozen=True, eq=False)
class SeveralSpecies(Kind):
    """The kind of a study whose species, of these `names`, each follow the kind `own`.

    `priors` holds each one's earlier fits. Once the study is prepared for a design, `prepared` has
    the studies of those that take part, and `left_out` the reason for each of the rest.
    """

    own: Kind
    names: Sequence[str]
    priors: Mapping[str, Sequence["PathLike | Fit | FitResult"]] | None = None
    prepared: Mapping[str, BaseStudy] = field(default_factory=dict)
    left_out: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        vars(self).update(refused=self.own.refused)

    def study_for(self, study: SomeStudy, name: str) -> SomeStudy:
        """The study of one species alone. `NotIdentifiableError` if its prior has left it out."""
        # Here `maximin` guards the worst species, and not each one's worst draw.
        given = study.settings.model_fields_set - {_WEIGHTS, "maximin"}
        kept = {key: value for key, value in study.settings if key in given}
        settings = type(study.settings).model_construct(**kept)
        document = _of_one(study.document, name)
        one = replace(study, kind=self.own, document=document, settings=settings)
        if self.priors is None:
            return one
        if not self.priors[name]:
            raise NotIdentifiableError("no earlier fit has it")
        return self.own.after(one, self.priors[name])

    def weights(self, study: BaseStudy) -> dict[str, float]:
        """How much each species counts in a design."""
        given = study.settings.species_weights
        for name in sorted(given.keys() - set(self.names)):
            with study.document.at(f"design.{_WEIGHTS}"):
                raise InputError(f"no species is called {name!r}{did_you_mean(name, self.names)}")
        return {name: given.get(name, 1.0) for name in self.names}

    def require(self, study: BaseStudy, verb: str) -> None:
        self.weights(study)
        is_choice = verb in _JOINT and verb != "simulate"
        if verb not in _JOINT or (is_choice and "design.maximin" in self.own.refused):
            with study.document.at("observation.species"):
                raise InputError(
                    f"`{verb}` takes one species{' in this kind of model' * is_choice}; name one, "
                    f'as species = "{self.names[0]}"'
                )

    def visits_to(self, study: BaseStudy, sites: Sites) -> Visits:
        return self.own.visits_to(study, sites)

    def design_in(self, study: BaseStudy, path: PathLike) -> tuple[Sites, Indices]:
        return self.own.design_in(study, path)

    def spacing(self, study: BaseStudy) -> tuple[float, Sites | None]:
        return self.own.spacing(study)

    def after(self, study: SomeStudy, fits: Sequence["PathLike | Fit | FitResult"]) -> SomeStudy:
        from ..results.species import fits_by_species

        if self.priors is not None:
            raise InputError("the study has a prior already; give all the earlier fits together")
        found = [fits_by_species(fit) for fit in fits]
        priors = {name: [each[name] for each in found if name in each] for name in self.names}
        return replace(study, kind=replace(self, priors=priors)) if fits else study

    def prepare(self, study: BaseStudy, run: Run) -> BaseStudy:
        prepared, left_out = self.each(
            study, lambda _, one: self.own.prepare(self._ready(one, "design"), run)
        )
        return replace(study, kind=replace(self, prepared=prepared, left_out=left_out))

    def choice(self, study: BaseStudy, given: Mapping[str, PathLike | Sites], run: Run) -> "Choice":
        from .choice.species import SpeciesChoice, choices_of

        choices, left_out = choices_of(self.prepared, given, run)
        for one in self.prepared.values():
            study.document.inputs.update(one.document.inputs)
        return SpeciesChoice.of(study, choices, self.weights(study), {**self.left_out, **left_out})

    def simulate(self, study: BaseStudy, visits: Visits, seed: int) -> "Simulation":
        from ..results.species import SpeciesSimulation

        states = np.random.SeedSequence(seed).generate_state(len(self.names)).tolist()
        seeds = dict(zip(self.names, states, strict=True))

        def draw(name: str, one: BaseStudy) -> "Simulation":
            return self.own.simulate(self._ready(one, "simulate"), visits, seeds[name])

        return SpeciesSimulation.of(self.each(study, draw)[0], seed)

    def _ready(self, one: BaseStudy, verb: str) -> BaseStudy:
        """The study of one species, as it would be opened for this `verb`."""
        self.own.require(one, verb)
        require_enough_in_pilot(one)
        one = self.own.ready(one, verb)
        for doubt in one.warnings:
            warn(doubt)
        return one

    def each(
        self, study: BaseStudy, work: Callable[[str, BaseStudy], Answer]
    ) -> tuple[dict[str, Answer], dict[str, str]]:
        """As `for_each`, with the study of each species."""
        studies = dict.fromkeys(self.names, study)
        return for_each(studies, lambda name, whole: work(name, self.study_for(whole, name)))


def read_species(kind: Kind, document: Document) -> BaseStudy:
    """The study of this `kind` that a file describes, for however many species it names."""
    names = sheet_options(document).species or []
    if len(names) < 2:
        return unweighted(kind.read(document))
    plain = [" ".join(name.casefold().split()) for name in names]
    if twice := [name for name, key in zip(names, plain, strict=True) if plain.count(key) > 1]:
        with document.at("observation.species"):
            raise InputError(f"found {twice[0]!r} twice; expected each species once")
    first = kind.read(_of_one(document, names[0]))
    settings = document.table(type(first.settings), "design")
    return replace(first, kind=SeveralSpecies(kind, names), document=document, settings=settings)


def _of_one(document: Document, name: str) -> Document:
    """The document that names only this species, wherever it names any."""

    def narrowed(table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        kept = {key: narrowed(part) for key, part in table.items() if key != _WEIGHTS}
        return kept | {"species": [name]} if isinstance(kept.get("species"), list) else kept

    tables = document.data.keys() & {"observation", "samplers", "design"}
    return replace(
        document, data={**document.data, **{k: narrowed(document.data[k]) for k in tables}}
    )
