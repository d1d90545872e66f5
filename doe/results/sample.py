"""What a plan says of its probability sample, and what a fit estimates from it without a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...models.fitting.totals import Quantity
from ...models.io.writing import write_table
from ..report.folder import Writer
from ..report.page import Report, TextTable
from ..report.sheets import lonlat
from ..report.style import counted, number
from ..report.survey import Setting
from .abundance import as_fields, as_texts
from .base import Part, Topic

# The columns by which a field sheet tells `fit` of its sample.
CHANCE = "inclusion_probability"
STRATUM = "stratum"
SIZE = "sample_size"
# Where result.json keeps those.
FIELD = "probability_sample"
SHEET = "field_sheet"


class Lot(NamedTuple):
    """A site that was drawn: its `chance`, its `stratum` if any, and the `size` of that's sample.

    The size leaves out sites that were sure to be drawn.
    """

    id: str
    x: float
    y: float
    chance: float
    stratum: str | None
    size: int


@dataclass(frozen=True, kw_only=True)
class ProbabilitySample(Part):
    """Sites that were drawn by lot.

    Parameters
    ----------
    sites, spares
        The sample, and the sites that stand in for it, stratum by stratum in their order of use.
    frame, chances
        How many candidates they were drawn from, and the least and greatest chance among those.
    inclusion
        The rule for the chances, as the study gives it.
    fixed
        The sites that the study itself fixes, which were sure to be visited.
    setting
        The map, which places the spares on Earth.
    """

    topic = Topic.ACTION

    sites: Sequence[Lot]
    spares: Sequence[Lot]
    frame: int
    chances: tuple[float, float]
    inclusion: str
    fixed: Sequence[Lot]
    setting: Setting

    def headlines(self) -> list[str]:
        """What a crew must know."""
        opening = f"The plan holds a probability sample of {counted(len(self.sites), 'site')}."
        if not self.spares:
            return [opening]
        own = " of its stratum" * bool(self.spares[0].stratum)
        return [
            f"{opening} If one cannot be surveyed, add the first unused spare{own} in spares.csv "
            "to the field sheet, with its columns."
        ]

    def sentences(self) -> list[str]:
        """How the sample was drawn, and how to use it."""
        low, high = map(number, self.chances)
        chances = f"of {low} each" if low == high else f"from {low} to {high}"
        strata = {site.stratum for site in self.sites} - {None}
        frame = counted(self.frame, "candidate")
        within = f" in {len(strata)} strata" if len(strata) > 1 else ""
        return [
            *self.headlines(),
            f"The sample is spatially balanced. It was drawn from {frame}{within}, with inclusion "
            f"probabilities {chances}, and `fit` gives totals from it that need no model. Any "
            "other sites, and all designs that are compared, were chosen around it.",
        ]

    def json_fields(self) -> dict[str, object]:
        """The field `probability_sample`."""
        sample = {"method": "local pivotal", "inclusion": self.inclusion, "frame": self.frame}
        spares = [site.id for site in self.spares]
        sample |= {**self.site_columns(), "spares": spares, SHEET: self.field_sheet_columns()}
        return {FIELD: sample}

    def site_columns(self) -> dict[str, dict[str, object]]:
        """Each site's chance and stratum, which are empty for a site that was chosen."""
        columns: dict[str, dict[str, object]] = {CHANCE: {s.id: s.chance for s in self.sites}}
        if any(site.stratum for site in self.sites):
            columns[STRATUM] = {site.id: site.stratum for site in self.sites}
        return columns

    def field_sheet_columns(self) -> dict[str, dict[str, object]]:
        """The same for the fixed sites too, with the size that shows `fit` how many were missed."""
        whole = replace(self, sites=[*self.sites, *self.fixed])
        return {**whole.site_columns(), SIZE: {site.id: site.size for site in whole.sites}}

    def data_files(self) -> dict[str, Writer]:
        """spares.csv."""
        if not self.spares:
            return {}
        ids, x, y, chances, strata, sizes = zip(*self.spares, strict=True)
        order = [strata[: k + 1].count(stratum) for k, stratum in enumerate(strata)]
        columns = {"order": order, "id": ids, "x": x, "y": y}
        if (degrees := lonlat(self.setting, np.column_stack([x, y]))) is not None:
            columns["lon"], columns["lat"] = degrees.T.tolist()
        columns[CHANCE] = chances
        columns |= {STRATUM: strata, SIZE: sizes} if any(strata) else {SIZE: sizes}
        return {"spares.csv": partial(write_table, columns=columns)}


class Round(NamedTuple):
    """One time's `total`, its `mean` by area, and any `change` since the first time.

    Of the `planned` sites that were drawn by lot, so many were `seen`, counting spares.
    """

    time: float
    label: str
    total: Quantity
    mean: Quantity
    change: Quantity | None
    planned: int
    seen: int


@dataclass(frozen=True, kw_only=True)
class DesignBased(Part):
    """What a fit makes of a probability sample: its `rounds`, and `remarks` on how."""

    rounds: Sequence[Round]
    remarks: Sequence[str]

    def sentences(self) -> list[str]:
        """The last total and its change, then the remarks."""
        if not self.rounds:
            return [" ".join(self.remarks)]
        first, last = self.rounds[0], self.rounds[-1]
        low, high = map(number, last.total.interval)
        said = (
            f"By the probability sample, which needs no model to be true, the figure for "
            f"{last.label} is {number(last.total.estimate)} (95\xa0% interval {low} to {high})."
        )
        if last.change is not None:
            said += f" Its change since {first.label} is {_in_percent(last.change)}."
        return [" ".join([said, *self.remarks])]

    def json_fields(self) -> dict[str, object]:
        """The field `design_based`."""
        entries = [
            {
                "time": each.time,
                "total": as_fields(each.total),
                "mean": as_fields(each.mean),
                "change": each.change and as_fields(each.change),
                "sites_planned": each.planned,
                "sites_seen": each.seen,
            }
            for each in self.rounds
        ]
        return {"design_based": entries}

    def add_sections(self, report: Report) -> None:
        """Add the table of the rounds to a `report`."""
        if self.rounds:
            report.heading("By the sample alone").table(*self._table(), "These need no model.")

    def _table(self) -> TextTable:
        header = ["time", "sites", "total", "standard error", "95\xa0% interval", "mean", "change"]
        return header, [
            [
                each.label,
                f"{each.seen} of {each.planned}",
                *as_texts(each.total),
                number(each.mean.estimate),
                "–" if each.change is None else _in_percent(each.change),
            ]
            for each in self.rounds
        ]


def _in_percent(change: Quantity) -> str:
    value, low, high = (f"{100 * each:+.0f}\xa0%" for each in (change.estimate, *change.interval))
    return f"{value} ({low} to {high})"
