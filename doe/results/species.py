"""The results of a study of several species: a plan's compromise, sheets, and fits by species."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from markupsafe import Markup

from ...models.io.files import PathLike
from ...models.io.writing import write_table
from ...solvers.runtime.errors import InputError, did_you_mean
from ..report.folder import Layout, Writer
from ..report.page import Grade, Report, TextTable, Verdict
from ..report.sheets import with_species
from ..report.style import joined, number, percent, times
from .backtest import BacktestResult, verdict_on
from .base import Part, Result, Topic
from .files import file_in, read_json
from .fit import FitResult
from .plan import Plan
from .power import Option, PowerResult
from .simulation import Simulation

Value = TypeVar("Value")


def of_species(tables: Mapping[str, Mapping[str, Value]]) -> dict[str, Value]:
    """One table of every species' entries.

    >>> of_species({"wren": {"r": 0.1}, "robin": {"r": 0.2}})
    {'wren: r': 0.1, 'robin: r': 0.2}
    """
    return {f"{name}: {key}": value for name, own in tables.items() for key, value in own.items()}


@dataclass(frozen=True)
class SpeciesShare:
    """A species' `weight`, its `efficiency` against a design of its own, and its own `plan`."""

    weight: float
    efficiency: float
    plan: Plan


@dataclass(frozen=True)
class Compromise(Part):
    """What each of the `species` keeps in one design for all, and why others are `left_out`."""

    topic = Topic.YIELD

    species: Mapping[str, SpeciesShare]
    left_out: Mapping[str, str]
    maximin: bool

    def verdict(self) -> Verdict | None:
        return _worst_of({name: share.plan for name, share in self.species.items()})

    def sentences(self) -> list[str]:
        kept = {name: share.efficiency for name, share in self.species.items()}
        how = "the worst served" if self.maximin else "their average"
        text = f"One design serves {len(kept)} species, and is chosen for {how}."
        if not any(map(math.isnan, kept.values())):
            worst, best = (pick(kept, key=kept.__getitem__) for pick in (min, max))
            text += (
                " Against a design of its own, each keeps from "
                f"{percent(kept[worst])} ({worst}) to {percent(kept[best])} ({best}) of the "
                "efficiency."
            )
        if self.left_out:
            text += f" The design leaves out {joined(list(self.left_out))}, but the sheet does not."
        return [text]

    def summary_tables(self) -> list[TextTable]:
        rows = [
            [name, number(share.weight), percent(share.efficiency), percent(1 - share.efficiency)]
            for name, share in self.species.items()
        ]
        return [(["species", "weight", "keeps", "gives up"], rows)]

    def json_fields(self) -> dict[str, object]:
        species = {
            name: {
                "weight": share.weight,
                "efficiency": share.efficiency,
                "values": share.plan.parameters,
                "standard_errors": share.plan.standard_errors,
                **{k: v for part in share.plan.parts for k, v in part.json_fields().items()},
            }
            for name, share in self.species.items()
        }
        return {"species": species, "left_out": self.left_out}

    def add_sections(self, report: Report) -> None:
        report.heading("What each species gives up")
        report.table(
            *self.summary_tables()[0],
            "Against the best design found for that species alone, under the same constraints. "
            "One that keeps 50\xa0% has twice the squared error.",
        )
        notes = [f"{name} is left out: {why}." for name, why in self.left_out.items()]
        for name, share in self.species.items():
            said = share.plan._remarks()
            notes += [f"{name}: {' '.join(said)}"] * bool(said)
        if notes:
            report.items(notes)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SpeciesSimulation(Simulation):
    """One sheet of all the `species`' simulations. Its `values` run species by species."""

    species: Mapping[str, Simulation]

    @classmethod
    def of(cls, species: Mapping[str, Simulation], seed: int) -> Self:
        """Join simulations of the same visits."""
        first = next(iter(species.values()))
        columns = with_species({k: list(c) for k, c in first.columns.items()}, list(species))
        by_visit = zip(*(each.columns["value"] for each in species.values()), strict=True)
        columns["value"] = [value for visit in by_visit for value in visit]
        return cls(
            visits=first.visits.take(np.tile(np.arange(len(first.visits)), len(species))),
            values=np.concatenate([each.values for each in species.values()]),
            columns=columns,
            seed=seed,
            species=species,
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SpeciesResults(Result):
    """What a verb found for each of several species; ``results["wren"]`` is that of one.

    Parameters
    ----------
    species
        Each one's own result, which is written to a folder of its own.
    left_out
        Why each other species has none.
    """

    species: Mapping[str, Result]
    left_out: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        first = next(iter(self.species.values()))
        subject = f"{first._subject} ({len(self.species)} species)"
        vars(self).update(
            _layout=Layout(first._layout.name), _subject=subject, _rulings=first._rulings
        )

    def __getitem__(self, name: str) -> Any:
        if name not in self.species:
            why = self.left_out.get(name)
            hint = f": {why}" if why else did_you_mean(name, self.species)
            raise InputError(f"there is no result for the species {name!r}{hint}")
        return self.species[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.species)

    def __repr__(self) -> str:
        return f"<{self._subject.capitalize()}: {joined(list(self.species), 8)}>"

    @cached_property
    def folders(self) -> dict[str, str]:
        """The name of each species' own folder."""
        folders: dict[str, str] = {}
        for name in self.species:
            folder = "species-" + "-".join(re.findall(r"\w+", name.casefold()))[:60]
            while folder in folders.values():
                folder += "_"
            folders[name] = folder
        return folders

    def verdict(self) -> Verdict | None:
        """That on the worst species, unless a part speaks for them all."""
        return None if self.parts else _worst_of(self.species)

    def sentences(self) -> list[str]:
        """Which species there are results for."""
        text = f"Each of {joined(list(self.species), 8)} has a report of its own, in its folder."
        return [text + f" Left out: {joined(list(self.left_out))}." * bool(self.left_out)]

    def summary_tables(self) -> list[TextTable]:
        """The species' own tables, one below another where they have the same columns."""
        tables: dict[tuple[str, ...], list[Sequence[str]]] = {}
        for name, result in self.species.items():
            for header, rows in result._tables():
                tables.setdefault(tuple(header), []).extend([name, *row] for row in rows)
        return [(["species", *header], rows) for header, rows in tables.items()]

    def json_fields(self) -> dict[str, object]:
        """Each species' own document, under `species`."""
        return {
            "title": self.title,
            "species": {name: result.document() for name, result in self.species.items()},
            "folders": self.folders,
            "left_out": self.left_out,
        }

    def data_files(self) -> dict[str, Writer]:
        """For fits, abundance.csv and estimates.csv with a row for each species and figure."""
        fits = {k: r for k, r in self.species.items() if isinstance(r, FitResult)}
        estimates = [
            (name, key, value, result.fit.standard_errors[key], *result.fit.intervals[key])
            for name, result in fits.items()
            for key, value in result.fit.estimates.items()
        ]
        totals = [
            (name, each["time"], each["estimate"], each["standard_error"], *each["interval"])
            for name, result in fits.items()
            for each in result.document().get("abundance", ())
        ]
        tables = {"estimates.csv": ("parameter", estimates), "abundance.csv": ("time", totals)}
        return {
            file: partial(write_table, columns=_columns(["species", what, *_FIGURES], rows))
            for file, (what, rows) in tables.items()
            if rows
        }

    def add_sections(self, report: Report) -> None:
        """Add a link to each species' report, and the tables of all."""
        report.heading("The species")
        link = Markup('<a href="{}/report.html">{}</a>. {}')
        items = [
            link.format(self.folders[name], name, _finding(result))
            for name, result in self.species.items()
        ]
        report.items([*items, *(f"{k} is left out: {why}." for k, why in self.left_out.items())])
        for table in self.summary_tables():
            report.table(*table)

    def write(self, folder: PathLike) -> list[Path]:
        """Write the overview, and each species' own result in a folder within.

        Parameters
        ----------
        folder
            It is made if need be. A file in it that the user has changed is never lost.
        """
        written = []
        for name, result in self.species.items():
            own = replace(result, title=", ".join(filter(None, [self.title, name])))
            written += own.write(Path(folder) / self.folders[name])
        return [*super().write(folder), *written]


_FIGURES = ("estimate", "standard_error", "low", "high")


def _columns(header: Sequence[str], rows: Iterable[Sequence[object]]) -> dict[str, list[object]]:
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


@dataclass(frozen=True)
class JointBacktest(Part):
    """How the same designs did for all the `species` together."""

    species: Mapping[str, BacktestResult]

    @property
    def geometric_means(self) -> dict[str, float]:
        """Each design's error over the median random design's, over the sizes and the species."""
        means = [each.geometric_means for each in self.species.values()]
        with np.errstate(divide="ignore", invalid="ignore"):
            return {k: float(np.exp(np.log([m[k] for m in means]).mean())) for k in means[0]}

    def sentences(self) -> list[str]:
        plan = next(iter(self.species.values())).plan
        return [
            f"The error of one {plan} design for all was {times(self.geometric_means[plan])} that "
            "of random sites: the geometric mean over the species and the sizes."
        ]

    def verdict(self) -> Verdict:
        return verdict_on(self.geometric_means[next(iter(self.species.values())).plan])

    def json_fields(self) -> dict[str, object]:
        return {"geometric_means": self.geometric_means}


@dataclass(frozen=True)
class JointProgramme(Part):
    """The cheapest programme that finds the decline of each of the `species` for which any does."""

    species: Mapping[str, PowerResult]

    @cached_property
    def beyond_reach(self) -> list[str]:
        """The species for which no programme has the power."""
        return [name for name, result in self.species.items() if result.best is None]

    @cached_property
    def best(self) -> Option | None:
        """Each schedule takes as many sites as its hardest species, whose power this has."""
        served = [result for result in self.species.values() if result.best]
        needs: dict[tuple[int, int], list[Option]] = defaultdict(list)
        for result in served:
            enough = [each for each in result.options if each.power >= result.wanted]
            by_size = sorted(enough, key=lambda each: -each.sites)
            for schedule, fewest in {(o.visits, o.every): o for o in by_size}.items():
                needs[schedule].append(fewest)
        joint = [
            max(each, key=lambda option: (option.sites, -option.power))
            for each in needs.values()
            if len(each) == len(served)
        ]
        return min(joint, key=lambda option: option.cost, default=None)

    def verdict(self) -> Verdict:
        advice = "Plan more years, or ask for a larger `decline`."
        if (best := self.best) is None:
            return Verdict(Grade.POOR, "No one programme finds every species' decline.", advice)
        but = f" but {joined(self.beyond_reach)}" * bool(self.beyond_reach)
        finding = (
            f"The cheapest way to find the decline of every species{but} is {best}. It costs "
            f"{number(best.cost)}, and the least power is {percent(best.power)}."
        )
        if (budget := next(iter(self.species.values())).budget) and best.cost > budget:
            return Verdict(Grade.FAIR, finding, f"That is over the `budget` of {number(budget)}.")
        return Verdict(Grade.FAIR, finding, advice) if but else Verdict(Grade.GOOD, finding)

    def sentences(self) -> list[str]:
        return [f"To make its plan, put `{self.best.key}` in [design]."] if self.best else []

    def json_fields(self) -> dict[str, object]:
        return {"best": self.best and asdict(self.best), "beyond_reach": self.beyond_reach}


def _finding(result: Result) -> str:
    verdict = result.verdict()
    return verdict.finding if verdict else ""


def _worst_of(results: Mapping[str, Result]) -> Verdict | None:
    """The worst verdict on any species, under its name."""
    grades = list(Grade)
    found = [(k, v) for k, result in results.items() for v in result._verdicts() if v is not None]
    if not found:
        return None
    name, worst = max(found, key=lambda pair: grades.index(pair[1].grade))
    if {k for k, verdict in found if verdict == worst} == set(results):
        return worst
    who = "For every species, as for" if worst.grade == Grade.GOOD else "For"
    finding = worst.finding[0].lower() + worst.finding[1:]
    return worst._replace(finding=f"{who} {name}, {finding}")


def fits_by_species(source: object) -> Mapping[str, Path | FitResult]:
    """Each species' own fit, from the fit of several or the path of its fit.json."""
    if isinstance(source, SpeciesResults):
        return {k: fit for k, fit in source.species.items() if isinstance(fit, FitResult)}
    if isinstance(source, str | Path):
        path = file_in(source, "fit.json")
        folders = read_json(path, "fit", "inputs").get("folders")
        if isinstance(folders, Mapping):
            return {name: path.parent / str(own) / "fit.json" for name, own in folders.items()}
    raise InputError("expected the fit of a study of several `species`; found that of one")
