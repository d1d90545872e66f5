"""What every result carries: its remarks, its doubts, and what it takes to repeat it.

The one way to add to a result, and to make a new kind of result.

To add to a plan, a fit or a check, subclass `Part` in a file of its own, override the methods that
you need, and attach it with `with_parts`. A new kind of result subclasses `Result`, which has the
same methods, and so gets a folder, a JSON file, a page and a text for terminals and notebooks.

>>> @dataclass(frozen=True)
... class Balance(Part):
...     index: float
...     def sentences(self):
...         return [f"The index of spatial balance is {self.index}."]
...     def json_fields(self):
...         return {"balance": self.index}
...     def add_sections(self, report):
...         report.heading("Balance").table(["design", "index"], [["this plan", self.index]])
>>> @dataclass(frozen=True, kw_only=True)
... class Preview(Result):
...     _layout = Layout("preview")  # preview.json
...     _subject = "a preview"
>>> preview = Preview(title="Beetles").with_parts(Balance(0.25))
>>> print(preview)
Beetles: a preview
<BLANKLINE>
The index of spatial balance is 0.25.
>>> preview.document()["balance"]
0.25
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, ClassVar, Self

from ...models.io.files import PathLike
from ...solvers.runtime.errors import InputError, cause_of, listed, warn
from ..report.folder import FORMAT, Layout, Writer, staged
from ..report.page import (
    Grade,
    Report,
    TextTable,
    Verdict,
    installed_version,
    notebook_html,
    terminal_text,
)
from ..report.survey import Alternative


class Topic(StrEnum):
    """The questions that the report of a plan answers."""

    ACTION = "What to do"
    YIELD = "What it will tell"
    RIVALS = "How it compares"
    RISKS = "What could make it wrong"


class Part:
    """Something that a result says. Each method gives nothing unless it is overridden.

    In a plan, the sentences of the `topic` ACTION or YIELD are on the first screen and in the
    terminal. All others stand further down the report.
    """

    topic: ClassVar[Topic | None] = None

    def verdict(self) -> Verdict | None:
        """Whether this can be acted on. A result leads with the worst of its own and its parts'."""
        return None

    def headlines(self) -> Iterable[str]:
        """The few sentences that a plan leads with."""
        return self.sentences() if self.topic in (Topic.ACTION, Topic.YIELD) else ()

    def promise_of(self, design: Alternative) -> str:
        """What another design, such as a shorter tour, would achieve of this; a sentence."""
        return ""

    def sentences(self) -> Iterable[str]:
        """Paragraphs for the summary, in the report, the terminal and the notebook."""
        return ()

    def summary_tables(self) -> Iterable[TextTable]:
        """Small tables, each a header and rows of text, for the terminal and the notebook."""
        return ()

    def json_fields(self) -> Mapping[str, object]:
        """Fields for the JSON file, by name. Arrays and dataclasses will do as values."""
        return {}

    def site_columns(self) -> Mapping[str, Mapping[str, object]]:
        """Columns for a plan's sites.csv and map files: for each, the value by the site's id."""
        return {}

    def field_sheet_columns(self) -> Mapping[str, Mapping[str, object]]:
        """Columns for a plan's field_sheet.csv: for each, the value by the site's id."""
        return {}

    def data_files(self) -> Mapping[str, Writer]:
        """Files for the folder: for each name, a function that writes it to a given path."""
        return {}

    def add_sections(self, report: Report) -> None:
        """Add headings, text, tables, charts and maps to the report.

        Parameters
        ----------
        report
            The page so far. Its `drawing` shows a chart or a map without loading matplotlib.
        """


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Part):
    """What a verb returns: it can be written and shown, with any further `parts` after its own."""

    _layout: ClassVar[Layout]
    _subject: ClassVar[str]
    _rulings: ClassVar[Sequence[str]] = ("Good", "Take care", "Poor")

    title: str = ""
    statements: Sequence[str] = ()
    warnings: Sequence[str] = ()
    seconds: Mapping[str, float] = field(default_factory=dict)
    version: str = field(default_factory=installed_version)
    seed: int | None = None
    inputs: Mapping[str, str] = field(default_factory=dict)
    parts: Sequence[Part] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    def label_of(self, name: str, *, unit: bool = False) -> str:
        """What people call a parameter, with its name and, for a table, its `unit`."""
        text = f"{self.labels[name]} ({name})" if name in self.labels else name
        return f"{text}, {self.units[name]}" if unit and name in self.units else text

    def overall_verdict(self) -> Verdict | None:
        """The verdict that the page and the terminal lead with; None if there is none to give."""
        if not (verdicts := list(filter(None, self._verdicts()))):
            return None
        grades = list(Grade)
        verdict = max(verdicts, key=lambda each: grades.index(each.grade))
        if verdict.grade == Grade.GOOD and self.warnings:
            which = "warning" if len(self.warnings) == 1 else f"{len(self.warnings)} warnings"
            verdict = Verdict(Grade.FAIR, verdict.finding, f"Read the {which} first.")
        return verdict._replace(ruling=self._rulings[grades.index(verdict.grade)])

    def _verdicts(self) -> list[Verdict | None]:
        return [part.verdict() for part in (self, *self.parts)]

    def with_parts(self, *parts: Part | None) -> Self:
        """The same result with more to say.

        Parameters
        ----------
        *parts
            What to add; None stands for a part that does not apply.
        """
        return replace(self, parts=(*self.parts, *(part for part in parts if part is not None)))

    def document(self) -> dict[str, Any]:
        """The content of the result's JSON file.

        Returns
        -------
        dict
            Every field but `files`.
        """
        verdict = self.overall_verdict()
        document = {
            "format": FORMAT,
            **self.json_fields(),
            "verdict": verdict and verdict._asdict(),
            "statements": self._remarks(),
            "warnings": self.warnings,
            "warning_causes": [cause_of(warning) for warning in self.warnings],
            "seconds": self.seconds,
            "version": self.version,
            "seed": self.seed,
            "inputs": self.inputs,
        }
        for part in self.parts:
            document = with_fields(document, part.json_fields(), type(part).__name__)
        return document

    def write(self, folder: PathLike) -> list[Path]:
        """Write the JSON file, report.html and the result's other files, all or none.

        Parameters
        ----------
        folder
            It is made if need be. A file in it that the user has changed is never lost.
        """
        files = {name: w for part in (self, *self.parts) for name, w in part.data_files().items()}
        with staged(Path(folder), self._layout, self._sources().values()) as target:
            target.add(files)
            doubts = [*self._file_doubts(), *target.notes]
            # A guest's files often go by other names, which casts no doubt on what they hold.
            recorded = doubts if self._layout.owns_folder else []
            final = replace(self, warnings=list(dict.fromkeys([*self.warnings, *recorded])))
            written = target.finish(final._report(target.targets).write, final.document())
        for doubt in doubts:
            warn(doubt)
        return written

    def _heading(self) -> str:
        return f"{self.title}: {self._subject}" if self.title else self._subject.capitalize()

    def _remarks(self) -> list[str]:
        return [*(text for part in self.parts for text in part.sentences()), *self.statements]

    def _summary(self) -> list[str]:
        return [*self.sentences(), *self._remarks()]

    def _opening(self) -> list[str]:
        """The paragraphs under the verdict, on the first screen and in the terminal."""
        return self._summary()

    def _sources(self) -> Mapping[str, str]:
        """The hash of each file that the result came from."""
        return self.inputs

    def _file_doubts(self) -> list[str]:
        """Reasons to doubt the files rather than the result."""
        return []

    def _facts(self) -> list[str]:
        """What the report says of how the result was made."""
        return []

    def _list_files(self, report: Report, names: Mapping[str, str]) -> None:
        """Say what the files are for; `names` maps the usual names to those that they got."""

    def _report(self, names: Mapping[str, str]) -> Report:
        report = Report(
            self._heading(),
            summary=self._opening(),
            warnings=self.warnings,
            verdict=self.overall_verdict(),
        )
        for part in (self, *self.parts):
            part.add_sections(report)
        self._list_files(report, names)
        return report.record(self._facts(), self.seed, self._sources())

    def _tables(self) -> list[TextTable]:
        return [table for part in (self, *self.parts) for table in part.summary_tables()]

    def _ruled(self, paragraphs: Sequence[str]) -> list[str]:
        verdict = self.overall_verdict()
        return [*([str(verdict)] if verdict else []), *paragraphs]

    def __str__(self) -> str:
        opening = self._ruled(self._opening())
        return terminal_text(self._heading(), opening, self._tables(), self.warnings)

    def _repr_html_(self) -> str:
        summary = self._ruled(self._summary())
        return notebook_html(self._heading(), summary, self._tables(), self.warnings)


def with_fields(
    document: Mapping[str, object], more: Mapping[str, object], source: str
) -> dict[str, Any]:
    """A JSON `document` with `more` fields; `source` is blamed if one of them is there already."""
    if taken := more.keys() & {*document, "files"}:
        raise InputError(f"`{source}` must not replace the field {listed(sorted(taken))}")
    return {**document, **more}
