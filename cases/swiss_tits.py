"""Five tits in Switzerland: one network for all, chosen in 2007, and a programme's price."""

import json
import shutil
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from ..doe import SpeciesResults, load_study, new_figure, save_figure, write_case
from ..models import read_table, write_table
from ..solvers import InputError

FILES = ("squares.csv", "counts.csv")
LAST_SEEN = 2007
QUICK_SIZE = 30
QUICK_RANDOM = 25

STUDY = """\
# Five species of tit in 267 Swiss squares of 1 km², each with a regression of its own.
format = 1
title = "Swiss tits"

[time]
unit = "year"

[model]
kind = "regression"
terms = ["t", "elevation", "elevation^2", "forest"]

[observation]
family = "negative-binomial"
species = {species}
times = [2008, 2009, 2010, 2011, 2012, 2013, 2014, 2015, 2016, 2017]

[candidates]
file = "squares.csv"

[design]
sites = 30
pilot = "pilot.csv"       # the counts up to 2007
pareto = false
plot_cost = 2             # to set up a square costs as much as two visits

[backtest]
sites = [15, 30, 60]
split = 2007              # design on the years up to this one; score the later ones

[power]
decline = 0.3             # over the ten planned years
"""


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Backtest one network for all the species, price a programme, and write both to `out`."""
    if data is None or not all((data / name).is_file() for name in FILES):
        raise InputError("this case needs --data, a folder with squares.csv and counts.csv")
    folder = out / "study"
    study = load_study(_write_study(folder, data))
    options: dict[str, Any] = {"sites": QUICK_SIZE, "random": QUICK_RANDOM} if quick else {}
    backtest: Any = study.backtest(folder / "counts.csv", **options)
    backtest.write(out / "backtest")
    power: Any = study.power()
    power.write(out / "power")
    figures = _backtest_figures(backtest) | _power_figures(power)
    write_case(out, figures, warnings=[*backtest.warnings, *power.warnings])
    figure, panels = new_figure(len(backtest.species), 1, size=(8, 3.2 * len(backtest.species)))
    for panel, name in zip(panels, backtest, strict=True):
        backtest[name].plot(panel).set_title(name)
    save_figure(figure, out / "swiss-tits.png", dpi=100)


def _write_study(folder: Path, data: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        shutil.copyfile(data / name, folder / name)
    counts = read_table(data / "counts.csv")
    early = counts.take(counts.numbers("time") <= LAST_SEEN)
    write_table(folder / "pilot.csv", dict(zip(early.headers, early.columns, strict=True)))
    species = json.dumps(sorted(set(counts.text("species"))), ensure_ascii=False)
    path = folder / "study.toml"
    path.write_text(STUDY.format(species=species), "utf-8")
    return path


def _key(name: str) -> str:
    return name.replace(",", "").replace(" ", "_")


def _backtest_figures(backtest: SpeciesResults) -> dict[str, object]:
    """Errors as multiples of the median random design's."""
    means = backtest.document()["geometric_means"]
    figures = {f"{_key(name)}_geometric_mean": mean for name, mean in means.items()}
    del figures["random_geometric_mean"]
    ratios = {name: backtest[name].ratios["robust"] for name in backtest}
    for size in next(iter(ratios.values())):
        figures[f"robust_{size}"] = geometric_mean(own[size] for own in ratios.values())
    figures |= {f"robust_{_key(k)}": geometric_mean(own.values()) for k, own in ratios.items()}
    return figures | {"robust_worst": max(max(own.values()) for own in ratios.values())}


def _power_figures(power: SpeciesResults) -> dict[str, object]:
    """The cheapest programme for all, and what each species would cost alone."""
    document = power.document()
    best = document["best"] or {}
    keys = ("sites", "visits", "every", "cost", "power")
    figures: dict[str, object] = {f"programme_{key}": best.get(key) for key in keys}
    figures["species_beyond_reach"] = len(document["beyond_reach"])
    for name in power:
        figures[f"cost_{_key(name)}"] = power[name].best and power[name].best.cost
        figures[f"ceiling_{_key(name)}"] = power[name].ceiling
    return figures
