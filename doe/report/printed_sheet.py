"""The field sheet on paper. Every page says which study, visit and crew it is for."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np
from markupsafe import Markup, escape

from ...models.observation.samplers import FAR, NEAR
from .page import Report, asset
from .sheets import (
    Columns,
    moment_text,
    period_text,
    place_columns,
    release_table,
    site_coordinates,
    spare_table,
)
from .style import tag
from .survey import Spare, Survey, map_unit

Row = Mapping[str, object]

_WHEN = ("date", "start_date", "end_date", "time", "start", "end")
# A line of more characters than this needs the paper turned on its side.
_UPRIGHT = 88
# An id that is longer than this may be broken after a hyphen, an underscore or a point.
_LONG_WORD = 24


def printable_sheet(
    title: str, survey: Survey, columns: Columns, spares: Mapping[str, Sequence[Spare]]
) -> Report:
    """Any releases, then the rows of each round and crew with room to write, then the `spares`."""
    sites = _site_cells(survey)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    entries = _entry_headings(survey, columns)
    rounds = [list(own) for _, own in groupby(rows, _period)]
    sections = []
    header, releases = release_table(survey)
    if releases:
        lines = [tag("p", "The plan counts on these releases. Write down what was really done.")]
        blanks = {"number released": "entry", "date and hour": "notes", "notes": "notes"}
        sections.append(_listing(title, "Releases", lines, header, releases, blanks))
    for number, own in enumerate(rounds, 1):
        start, end = _period(own[0])
        for crew, group in groupby(own, lambda row: row.get("crew")):
            heading = f"Visit {number} of {len(rounds)}: " if len(rounds) > 1 else ""
            heading += period_text(survey, [(start, end)]) + (f", crew {crew}" if crew else "")
            sections.append(_round(title, heading, survey, list(group), sites, entries))
    header, options = spare_table(survey, spares)
    if options:
        text = "If a site cannot be reached, take its first spare, and write that spare's name."
        sections.append(_listing(title, "Spare sites", [tag("p", text)], header, options, {}))
    style = asset("sheet.css")
    if max(_width(sites, rows, entries), _line_length([header, *options])) > _UPRIGHT:
        style += Markup("@page { size: landscape; }")
    report = Report(f"{title}: field sheet").add(tag("style", style))
    for section in sections:
        report.add(section)
    return report


def _period(row: Row) -> tuple[float, float]:
    start, end = (row.get(name, row.get("time")) for name in ("start", "end"))
    return float(str(start)), float(str(end))


def _site_cells(survey: Survey) -> dict[str, dict[str, str]]:
    """By each site's id, what the sheet says of it."""
    ids = survey.sites.ids
    columns = {"stop": [str(k + 1) for k in range(len(ids))], "site": list(ids)}
    columns |= site_coordinates(survey, survey.sites, survey.tours, brief=True)
    hidden = {"id", "x", "y", "lon", "lat", "wkt", "width", "crew"}
    for name, cells in place_columns(survey).items():
        if name not in hidden:
            columns[name] = [*map(_printed, cells)]
    return {site: {k: cells[n] for k, cells in columns.items()} for n, site in enumerate(ids)}


def _entry_headings(survey: Survey, columns: Columns) -> dict[str, str]:
    """The heading of each column that changes from row to row, by its name in the CSV file."""
    hidden = {*place_columns(survey), *_WHEN, "trials"}
    names = [*columns][: [*columns].index("notes") + 1]
    if set(columns["effort"]) == {1}:
        hidden.add("effort")
    unit = f" ({map_unit(survey)})" if map_unit(survey) else ""
    return {name: name + unit * (name in (NEAR, FAR)) for name in names if name not in hidden}


def _round(
    title: str,
    heading: str,
    survey: Survey,
    rows: Sequence[Row],
    sites: Mapping[str, Mapping[str, str]],
    entries: Mapping[str, str],
) -> Markup:
    start, end = _period(rows[0])
    if start == end:
        lines = [_blanks("Observer", "Date and hour")]
    else:
        lines = [
            _blanks(f"{verb} ({moment_text(survey, time)}) by", "Date and hour")
            for verb, time in (("Set", start), ("Collected", end))
        ]
    lines.append(tag("p", " ".join(_instructions(survey, rows))))
    looks = {name: "entry" if rows[0][name] is None else None for name in entries}
    looks |= {"value": "value", "notes": "notes"}
    bodies = []
    for site, group in groupby(rows, lambda row: str(row["id"])):
        own = list(group)
        span = len(own) if len(own) > 1 else None
        first = [tag("td", _unbroken(text), rowspan=span) for text in sites[site].values()]
        body = []
        for row in own:
            texts = {name: _printed(row[name]) for name in entries}
            if trials := _printed(row.get("trials")):
                texts["value"] = f"of {trials}"
            cells = [tag("td", _unbroken(text), class_=looks[k]) for k, text in texts.items()]
            body.append(tag("tr", *first, *cells))
            first = []
        bodies.append(tag("tbody", *body))
    header = [*next(iter(sites.values())), *entries.values()]
    return _section(title, heading, lines, header, bodies)


def _instructions(survey: Survey, rows: Sequence[Row]) -> Iterator[str]:
    records = survey.protocol.records or {"": "write 0 if you saw nothing"}
    for sampler in dict.fromkeys(str(row.get("sampler", "")) for row in rows):
        text = records.get(sampler, records.get("", ""))
        if text:
            yield f"At “{sampler}” sites, {text}." if sampler else f"Under “value”, {text}."
    for name in survey.protocol.labels:
        yield f"Each row is for the “{name}” that it names."
    yield "Leave the value empty if the visit was missed."
    if survey.sites.is_transect.any():
        yield "A bearing is clockwise from the map's north, and a width takes in both sides."


def _listing(
    title: str,
    heading: str,
    lines: Sequence[Markup],
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    blanks: Mapping[str, str],
) -> Markup:
    room = [tag("td", class_=look) for look in blanks.values()]
    bodies = [
        tag("tbody", *(tag("tr", *(tag("td", _unbroken(k)) for k in row), *room) for row in own))
        for _, own in groupby(rows, lambda row: row[0])
    ]
    return _section(title, heading, lines, [*header, *blanks], bodies)


def _section(
    title: str,
    heading: str,
    lines: Sequence[Markup],
    header: Sequence[str],
    bodies: Sequence[Markup],
) -> Markup:
    """A table that begins a page. A browser repeats its head on every page that it runs on to."""
    top = tag("p", title), tag("h2", heading[:1].upper() + heading[1:]), *lines
    head = tag(
        "thead",
        tag("tr", tag("th", *top, colspan=len(header), class_="head")),
        tag("tr", *(tag("th", _unbroken(name), scope="col") for name in header)),
    )
    return tag("section", tag("table", head, *bodies), class_="sheet")


def _blanks(*names: str) -> Markup:
    blanks = (
        tag("span", f"{name}:", tag("span", class_="blank"), class_="whole") for name in names
    )
    return tag("p", Markup(" ").join(blanks), class_="blanks")


def _pieces(word: str) -> list[str]:
    return re.split(r"(?<=[-_./])(?=.)", word) if len(word) > _LONG_WORD else [word]


def _unbroken(text: str) -> Markup:
    """Text whose lines end only between words, even where a word has a hyphen."""

    def whole(piece: str) -> Markup:
        return tag("span", piece, class_="whole") if "-" in piece else escape(piece)

    words = (Markup("<wbr>").join(map(whole, _pieces(word))) for word in text.split(" "))
    return Markup(" ").join(words)


def _line_length(rows: Sequence[Sequence[str]]) -> int:
    """The characters across a table whose every column is as narrow as its longest word."""
    return sum(
        2
        + max(len(piece) for cell in column for word in cell.split(" ") for piece in _pieces(word))
        for column in zip(*rows, strict=True)
    )


def _width(
    sites: Mapping[str, Mapping[str, str]], rows: Sequence[Row], entries: Mapping[str, str]
) -> int:
    about = [[*next(iter(sites.values()))], *([*own.values()] for own in sites.values())]
    room = [["_" * 9 if row[k] is None else _printed(row[k]) for k in entries] for row in rows]
    return _line_length(about) + _line_length([[*entries.values()], *room])


def _printed(cell: object) -> str:
    if cell is None or cell != cell:
        return ""
    return f"{cell:.12g}" if isinstance(cell, float | np.floating) else str(cell)
