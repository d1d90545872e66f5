"""One offline HTML page of text, tables and figures, and the same for a terminal."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from markupsafe import Markup

from ...models.io.files import PathLike
from .drawing import Drawing
from .folder import write_text
from .style import data_address, number, printable, tag
from .svg import at_both_widths, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@cache
def installed_version() -> str:
    """The version of fieldplan, or "unknown" if it is run without being installed."""
    from importlib import metadata

    try:
        return metadata.version("fieldplan")
    except metadata.PackageNotFoundError:
        return "unknown"


class Grade(StrEnum):
    """Whether a result can be acted on, from best to worst."""

    GOOD = "good"
    FAIR = "fair"
    POOR = "poor"


class Verdict(NamedTuple):
    """The `finding` in one plain sentence, and the `advice` on what would improve it.

    A result puts its own `ruling` before them, such as "Go ahead".
    """

    grade: Grade
    finding: str
    advice: str = ""
    ruling: str = ""

    def __str__(self) -> str:
        return " ".join(
            filter(None, [self.ruling and f"{self.ruling}.", self.finding, self.advice])
        )


SHORT_TABLE = 16  # A table of no more rows is kept on one printed page.
FEWEST_LISTED = 3  # A page of fewer sections needs no list of contents.
_FIGURE = re.compile(r"[±+-]?(\d[\d,.e+-]*( to -?\d\S*)?(\s[^\d]{1,12})?|inf)|–|not estimable|")


def asset(name: str) -> Markup:
    """The text of one of our own style sheets, scripts or pages."""
    return Markup(Path(__file__).with_name("templates").joinpath(name).read_text("utf-8"))


def prose(text: str) -> Markup:
    """Text in which what stands between backticks is set as code.

    >>> print(prose("Raise `sites` to > 6."))
    Raise <code>sites</code> to &gt; 6.
    """
    if isinstance(text, Markup):
        return text
    pieces = re.split("`([^`]+)`", text)
    return Markup().join(tag("code", piece) if i % 2 else piece for i, piece in enumerate(pieces))


def cell(value: object) -> str:
    """A table's entry as people read it.

    >>> [cell(value) for value in (2016, 0.123456, True, None)]
    ['2016', '0.1235', 'yes', '–']
    """
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or (isinstance(value, Real) and not isinstance(value, Integral)):
        return number(None if value is None else float(value), 4)
    return str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> Markup:
    """An HTML table. Columns of numbers, with or without a unit, are aligned to the right."""
    cells = [[cell(value) for value in row] for row in rows]
    for row in cells:
        if len(row) != len(header):
            raise ValueError(f"expected {len(header)} entries in each row; found {row}")
    columns = [[row[i] for row in cells] for i in range(len(header))]
    looks = [
        "n" if i > 0 and all(map(_FIGURE.fullmatch, column)) else None
        for i, column in enumerate(columns)
    ]

    def line(kind: str, entries: Sequence[str], scope: str | None = None) -> Markup:
        pairs = zip(entries, looks, strict=True)
        return tag("tr", *(tag(kind, text, scope=scope, class_=look) for text, look in pairs))

    content = tag(
        "table",
        tag("caption", prose(caption)) if caption else "",
        tag("thead", line("th", header, "col")),
        tag("tbody", *(line("td", row) for row in cells)),
    )
    return tag("div", content, class_="table short" if len(cells) <= SHORT_TABLE else "table")


class Report:
    """A page that works offline and prints well. All text given to it stays text.

    Parameters
    ----------
    title
        The page's heading.
    summary
        What was found, in plain words: one paragraph for each item.
    warnings
        Reasons to doubt it, shown straight after.
    verdict
        Whether it can be acted on, shown first and in the colour of its grade.

    >>> report = Report("Fit", summary=["r < 1"]).table(["name", "value"], [["r", 0.31416]])
    >>> "r &lt; 1" in report.html() and "0.3142" in report.html()
    True
    """

    def __init__(
        self,
        title: str,
        *,
        summary: Iterable[str] = (),
        warnings: Iterable[str] = (),
        verdict: Verdict | None = None,
    ) -> None:
        self.title = title
        self.summary = [summary] if isinstance(summary, str) else list(summary)
        self.warnings = [warnings] if isinstance(warnings, str) else list(dict.fromkeys(warnings))
        self.verdict = verdict
        self._lead = Markup()
        self._headings: list[str] = []
        self._blocks: list[Markup] = []

    def lead(self, figure: Markup) -> Self:
        """Put a `figure` on the first screen, beside the summary."""
        self._lead = figure
        return self

    def add(self, block: Markup) -> Self:
        """Add HTML of your own.

        Parameters
        ----------
        block
            It must be marked safe with `markupsafe.Markup`; any other string is escaped.
        """
        self._blocks.append(block)
        return self

    def heading(self, text: str) -> Self:
        """Start a section."""
        self._headings.append(text)
        return self.add(tag("h2", text, id=f"section-{len(self._headings)}"))

    def text(self, text: str) -> Self:
        """Add a paragraph."""
        return self.add(tag("p", prose(text)))

    def items(self, items: Iterable[str]) -> Self:
        """Add a list."""
        return self.add(tag("ul", *(tag("li", prose(item)) for item in items)))

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = ""
    ) -> Self:
        """Add a table.

        Parameters
        ----------
        header
            The name of each column.
        rows
            Floats get four significant figures; None and NaN show as a dash.
        caption
            What the table holds.

        Raises
        ------
        ValueError
            If a row is not as long as the header.
        """
        return self.add(table(header, rows, caption))

    def drawing(self, drawing: Drawing, caption: str = "") -> Self:
        """Add a chart or a map with its legend, without loading matplotlib."""
        return self.add(captioned(at_both_widths(drawing) + legend(drawing), caption))

    def figure(self, figure: "Figure | Axes", caption: str = "") -> Self:
        """Add a matplotlib figure as it looks now."""
        from .figures import panels_of, whole_figure

        image = Markup('<img src="{}" alt="{}" width="{:.0f}">')
        images = [
            image.format(data_address("png", content), caption or "Figure", width)
            for content, width in panels_of(whole_figure(figure))
        ]
        return self.add(captioned(tag("div", *images, class_="images"), caption))

    def record(self, facts: Iterable[str], seed: int | None, inputs: Mapping[str, str]) -> Self:
        """Add the closing section, on how the result was made.

        Parameters
        ----------
        facts
            Sentences about the run. One with the version follows them.
        seed
            That of the random numbers, if any were used.
        inputs
            The SHA-256 of each file that was read.
        """
        run = f"fieldplan {installed_version()}{'' if seed is None else f', seed {seed}'}."
        self.heading("How this was made").items([*facts, run])
        rows = [[name, f"sha256:{digest[:16]}…"] for name, digest in inputs.items()]
        return self.table(["input", "hash"], rows) if rows else self

    def html(self) -> str:
        """The whole page."""
        doubts = tag("ul", *(tag("li", prose(text)) for text in self.warnings))
        blocks = [
            self._first_screen(),
            tag("section", tag("h2", "Warnings"), doubts, id="warnings") if self.warnings else "",
            self._contents(),
            *self._blocks,
        ]
        page = asset("page.html").format(
            title=self.title,
            style=asset("page.css"),
            body=Markup("\n").join(blocks),
            version=installed_version(),
        )
        return printable(page)

    def _first_screen(self) -> Markup:
        blocks = []
        if (verdict := self.verdict) is not None:
            ruling = tag("strong", f"{verdict.ruling}.") if verdict.ruling else Markup()
            words = prose(f" {verdict.finding} {verdict.advice}".rstrip())
            blocks.append(tag("p", ruling, words, id="verdict", class_=verdict.grade))
        if paragraphs := [tag("p", prose(text)) for text in self.summary]:
            blocks.append(tag("section", *paragraphs, id="summary", aria_label="Summary"))
        words = Markup().join(blocks)
        return tag("div", tag("div", words), self._lead, id="first") if self._lead else words

    def _contents(self) -> Markup:
        if len(self._headings) < FEWEST_LISTED:
            return Markup()
        links = [tag("a", text, href=f"#section-{n}") for n, text in enumerate(self._headings, 1)]
        items = tag("ul", *(tag("li", link) for link in links))
        return tag("nav", items, aria_label="Contents", class_="on-screen")

    def write(self, path: PathLike) -> Path:
        """Write the page, whole or not at all."""
        return write_text(path, self.html())


def captioned(content: Markup, caption: str) -> Markup:
    """A figure of this `content`."""
    return tag("figure", content, tag("figcaption", prose(caption)))


TextTable = tuple[Sequence[str], Sequence[Sequence[str]]]


def terminal_text(
    title: str, summary: Iterable[str], tables: Iterable[TextTable], warnings: Iterable[str]
) -> str:
    """Paragraphs, tables and warnings in lines that fit a terminal."""
    parts = [title, *map(_wrapped, summary), *map(_aligned, tables)]
    parts += [_wrapped(f"Warning: {text}") for text in warnings]
    return printable("\n\n".join(parts).replace("\xa0", " "))


def notebook_html(
    title: str,
    summary: Iterable[str],
    tables: Iterable[TextTable],
    warnings: Iterable[str],
    *more: str,
) -> str:
    """The same with no script and no style sheet, and any `more` markup before the tables."""
    parts = [tag("h3", title), *(tag("p", prose(text)) for text in summary)]
    parts += [tag("p", tag("strong", "Warning: "), prose(text)) for text in warnings]
    parts += [*more, *(table(*each) for each in tables)]
    # These classes stop a notebook from setting text between dollar signs as mathematics.
    return printable(tag("div", *parts, class_="tex2jax_ignore mathjax_ignore"))


def _aligned(table: TextTable) -> str:
    rows = [table[0], *table[1]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _wrapped(text: str) -> str:
    """Our own signs become ASCII, for consoles and pipes in any encoding."""
    text = text.replace("±", "+/-").replace("…", "...")
    return textwrap.fill(text, 79, break_on_hyphens=False, break_long_words=False)
