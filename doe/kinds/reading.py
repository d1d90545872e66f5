"""Reading a parsed study file as the kind of model that it names."""

from dataclasses import replace
from functools import partial

from ...solvers.runtime.errors import InputError, collected_warnings, did_you_mean, located
from ..results.preview import PreviewResult
from ..studyfile.document import Document
from ..studyfile.schema import TopTable
from ..studyfile.setting import calendar_of, landscape_of, rival_document
from . import KINDS, kind_named
from .species import read_species
from .study import BaseStudy

_DEFAULT = "reaction-diffusion"
_LOCAL_MOVEMENTS = ("fick", "fokker-planck")


def read_study(document: Document) -> BaseStudy:
    """The study that a parsed file describes, with its prior and any warnings from reading it."""
    document.table(TopTable)
    kind = kind_named(_name_of_kind(document))
    for table in sorted(document.data.keys() & kind.refused.keys()):
        with document.at(table):
            raise InputError(
                f"this table does not go with this kind of model: {kind.refused[table]}"
            )
    with collected_warnings() as doubts:
        study = read_species(kind, document)
        if study.settings.prior:
            with document.at("design.prior"):
                study = study.kind.after(study, [*map(document.file, study.settings.prior)])
    rival = partial(_read_rival, document) if "rival" in document.data else None
    return replace(study, rival=rival, warnings=(*study.warnings, *doubts))


def preview_of_map(document: Document) -> "PreviewResult":
    """The preview of a file's map, for a study that cannot be read whole."""
    from ..results.preview import PreviewResult

    with collected_warnings() as doubts:
        landscape = landscape_of(document, calendar_of(document))
    missing = [key for key in ("model", "observation") if key not in document.data]
    missing = [key for key in missing if key == "model" or "samplers" not in document.data]
    return PreviewResult(
        landscape=landscape,
        length_unit=document.label("landscape.unit"),
        missing=missing,
        title=document.label("title"),
        warnings=[*doubts, *(f"the study has no [{key}] yet" for key in missing)],
        inputs=document.inputs,
    )


def _read_rival(document: Document) -> BaseStudy:
    overlaid = rival_document(document)
    with located("in the [rival] model"):
        rival = read_study(overlaid)
        return rival.kind.ready(rival, "design")


def _name_of_kind(document: Document) -> str:
    """That of `kind` in `[model]`. A movement by long jumps implies its kind."""
    name = document.value("model.kind", _DEFAULT)
    if not isinstance(name, str) or name not in KINDS:
        with document.at("model.kind"):
            raise InputError(f"found {name!r}{did_you_mean(str(name), KINDS)}")
    movement = document.value("model.movement", _LOCAL_MOVEMENTS[0])
    if name != _DEFAULT or movement in _LOCAL_MOVEMENTS:
        return name
    from ...models.populations.movement import LAWS

    if movement not in (known := [*_LOCAL_MOVEMENTS, *LAWS]):
        with document.at("model.movement"):
            raise InputError(f"found {movement!r}{did_you_mean(str(movement), known)}")
    return "long-distance"
