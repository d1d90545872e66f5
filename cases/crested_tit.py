"""The crested tit in Switzerland: how designs made in 2004 would have done on the later counts."""

import json
import shutil
from pathlib import Path
from statistics import geometric_mean

from ..doe import BacktestResult, load_study, new_figure, save_figure, write_case
from ..solvers import InputError

FILES = ("squares.csv", "counts.csv")
SIZES = [15, 30, 60]
QUICK_RANDOM = 25

STUDY = """\
# Territories of the crested tit in 267 Swiss squares of 1 km², as a regression.
format = 1
title = "The crested tit in Switzerland, {form} model"

[model]
kind = "regression"
terms = {terms}

[observation]
family = "negative-binomial"
times = {years}

[candidates]
file = "squares.csv"

[design]
sites = 30
pareto = false

[backtest]
sites = {sizes}
split = 2004              # fit and design on the years up to this one; score the later ones
"""
LINEAR = ["(t - 2008) / 10", "(elevation - 1200) / 600", "(forest - 35) / 30"]
FORMS = {"linear": LINEAR, "quadratic": [*LINEAR, *(f"({term})^2" for term in LINEAR[1:])]}


def run(out: Path, data: Path | None = None, *, quick: bool = False) -> None:
    """Backtest designs of three sizes under two models, and write the figures to `out`."""
    if data is None or not all((data / name).is_file() for name in FILES):
        raise InputError("this case needs --data, a folder with squares.csv and counts.csv")
    folder = out / "study"
    folder.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        shutil.copyfile(data / name, folder / name)
    backtests = {}
    for form in FORMS:
        study = load_study(_write_study(folder, form))
        random = QUICK_RANDOM if quick else None
        backtests[form] = study.backtest(folder / "counts.csv", random=random)
        backtests[form].write(out / form)
    warnings = [text for backtest in backtests.values() for text in backtest.warnings]
    write_case(out, _figures(backtests), warnings=warnings)
    figure, panels = new_figure(len(FORMS), 1, size=(8, 8))
    for panel, (form, backtest) in zip(panels, backtests.items(), strict=True):
        backtest.plot(panel).set_title(f"{form} model")
    save_figure(figure, out / "crested-tit.png", dpi=100)


def _write_study(folder: Path, form: str) -> Path:
    years = list(range(2005, 2017))
    text = STUDY.format(form=form, terms=json.dumps(FORMS[form]), years=years, sizes=SIZES)
    path = folder / f"{form}.toml"
    path.write_text(text, "utf-8")
    return path


def _figures(backtests: dict[str, BacktestResult]) -> dict[str, float]:
    """Errors as multiples of the median random design's."""
    figures = {}
    for design in ("robust", "optimal", "robust, no pilot", "balanced", "regular"):
        key = design.replace(",", "").replace(" ", "_")
        ratios = {
            f"{key}_{form}_{size}": ratio
            for form, backtest in backtests.items()
            for size, ratio in backtest.ratios[design].items()
        }
        figures[f"{key}_geometric_mean"] = geometric_mean(ratios.values())
        figures[f"{key}_worst"] = max(ratios.values())
        if design in ("robust", "optimal"):
            figures |= ratios
    return figures
