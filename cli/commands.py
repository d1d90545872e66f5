"""The commands. Nothing heavy is imported until one of them runs, so that help is instant."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from .. import cases, doe
from .reporting import Refusal, reported

_FILE = click.Path(path_type=Path)

study_argument = click.argument("study", type=_FILE)
out_option = click.option(
    "--out", type=_FILE, required=True, metavar="DIR", help="Folder to write."
)
design_option = click.option(
    "--design", type=_FILE, required=True, metavar="RESULT.json", help="The design's result file."
)
tour_option = click.option(
    "--tour", type=click.IntRange(1), metavar="N", help="Plan this shorter tour of the report."
)
cache_option = click.option(
    "--no-cache", is_flag=True, help="Compute afresh what is cached; compiled kernels are kept."
)
workers_option = click.option(
    "--workers", type=click.IntRange(1), metavar="N", help="Cores to use; by default all."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler whose workers do the solving."
)


def _require_folder(out: Path) -> None:
    """Refuse, before any long work, a folder that could not be written."""
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise Refusal(f"--out: {existing} is a file; expected a folder")


def _load(study: Path, out: Path) -> Any:
    _require_folder(out)
    return doe.load_study(study)


def _written(result: Any, out: Path) -> str:
    result.write(out)
    return f"{result}\n\nWritten to {out}"


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="fieldplan", prog_name="fieldplan")
def main() -> None:
    """Plan an ecological survey from a map and a population model, then fit its data."""


@main.command()
@click.argument("words", nargs=-1, required=True, metavar="[EXAMPLE] DIR")
@click.option(
    "--map", "maps", type=_FILE, multiple=True, metavar="FILE", help="A raster or an outline."
)
@click.option("--band", multiple=True, help="A band of a map that has several, by number or name.")
@click.option("--variable", multiple=True, help="A variable of a NetCDF map that has several.")
@reported
def init(
    words: tuple[str, ...], maps: tuple[Path, ...], band: tuple[str, ...], variable: tuple[str, ...]
) -> str:
    """Write a commented study, to edit.

    With --map it is on your own maps: fieldplan init --map height.tif cover.tif DIR. Otherwise it
    is an EXAMPLE with its data, one of: carabid (the default), horse, invader, recapture,
    pathogen, flora, dispersal.
    """
    *others, folder = list(words)
    if len(others) > 1 and not maps:
        raise Refusal(f"expected an example's name and a folder; found {' '.join(words)}")
    _require_folder(Path(folder))
    if maps:
        bands = [int(each) if each.isdecimal() else each for each in band]
        path = doe.write_starter([*maps, *others], folder, bands=bands, variables=variable)
    elif band or variable:
        raise Refusal("--band and --variable choose among the layers of a --map")
    else:
        path = cases.write_example(others[0] if others else "carabid", folder)
    command = f"fieldplan design {_typed(path)} --out {_typed(path.parent / 'plan')}"
    return f"Wrote {path}. Edit it, then run:\n\n    {command}"


def _typed(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)


@main.command()
@study_argument
@out_option
@reported
def preview(study: Path, out: Path) -> str:
    """Show what was read, and what the model does."""
    from ..solvers import InputError

    try:
        loaded = _load(study, out)
    except InputError as error:
        shown = doe.preview_map(study)
        if shown.missing:
            return _written(shown, out)
        replace(shown, warnings=[*shown.warnings, str(error)]).write(out)
        raise Refusal(f"{error}\nThe map alone is shown in {out}.") from None
    return _written(loaded.preview(), out)


@main.command()
@study_argument
@out_option
@click.option(
    "--prior", type=_FILE, multiple=True, metavar="FIT.json", help="An earlier fit to build on."
)
@tour_option
@cache_option
@workers_option
@scheduler_option
@reported
def design(study: Path, out: Path, prior: tuple[Path, ...], no_cache: bool, **where: Any) -> str:
    """Choose the sites and route; write the field plan."""
    loaded = _load(study, out).after(*prior) if prior else _load(study, out)
    plan = loaded.design(cache=not no_cache, **where)
    earlier = "".join(f" --prior {_typed(fit)}" for fit in prior)
    command = f"fieldplan design {_typed(study)}{earlier} --tour {{tour}} --out {_beside(out)}"
    return _written(replace(plan, tour_command=command), out)


def _beside(out: Path) -> str:
    """The folder for the plan of another tour."""
    return _typed(out / "tour-{tour}")


@main.command()
@study_argument
@click.argument("sites", type=_FILE)
@out_option
@cache_option
@workers_option
@scheduler_option
@reported
def evaluate(study: Path, sites: Path, out: Path, no_cache: bool, **where: Any) -> str:
    """Score your own SITES against the optimal design."""
    plan = _load(study, out).evaluate(sites, cache=not no_cache, **where)
    command = f"fieldplan evaluate {_typed(study)} tour-{{tour}}.csv --out {_beside(out)}"
    return _written(replace(plan, tour_command=command), out)


@main.command()
@study_argument
@design_option
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, metavar="N")
@click.option("--out", type=_FILE, required=True, metavar="FILE.csv", help="Table to write.")
@reported
def simulate(study: Path, design: Path, seed: int, out: Path) -> str:
    """Fill in a design's field sheet with random data."""
    return _written(doe.load_study(study).simulate(design, seed=seed), out)


@main.command()
@study_argument
@click.argument("observations", type=_FILE)
@out_option
@workers_option
@reported
def fit(study: Path, observations: Path, out: Path, workers: int | None) -> str:
    """Estimate the parameters from a filled-in field sheet."""
    return _written(_load(study, out).fit(observations, workers=workers), out)


@main.command()
@study_argument
@click.argument("fit", type=_FILE, metavar="FIT.json")
@click.argument("places", type=_FILE, required=False)
@out_option
@reported
def predict(study: Path, fit: Path, places: Path | None, out: Path) -> str:
    """Predict at other places and times, with intervals.

    PLACES is a table of sites and times; by default the planned visits to every candidate.
    """
    return _written(_load(study, out).predict(fit, places), out)


@main.command()
@study_argument
@design_option
@out_option
@click.option("--replicates", type=click.IntRange(2), metavar="N", help="Surveys to simulate.")
@click.option("--seed", type=click.IntRange(0), metavar="N", help="By default the study's.")
@cache_option
@workers_option
@scheduler_option
@reported
def check(study: Path, design: Path, out: Path, no_cache: bool, **options: Any) -> str:
    """Test a design's promise by simulating and refitting."""
    return _written(_load(study, out).check(design, cache=not no_cache, **options), out)


@main.command()
@study_argument
@out_option
@click.option("--decline", type=float, metavar="SHARE", help="The fall to find: 0.3 is 30 %.")
@workers_option
@scheduler_option
@reported
def power(study: Path, out: Path, **options: Any) -> str:
    """Find the cheapest programme that would notice a decline."""
    return _written(_load(study, out).power(**options), out)


@main.command()
@study_argument
@click.argument("observations", type=_FILE)
@out_option
@reported
def identify(study: Path, observations: Path, out: Path) -> str:
    """Estimate the parameters from mapped survey data."""
    return _written(_load(study, out).identify(observations), out)


@main.command()
@study_argument
@click.argument("sheets", type=_FILE, nargs=-1, required=True)
@out_option
@workers_option
@reported
def freedom(study: Path, sheets: tuple[Path, ...], out: Path, workers: int | None) -> str:
    """Give the chance that a pest is absent, after empty traps.

    SHEETS are the filled-in field sheets of one or more seasons, in order.
    """
    return _written(_load(study, out).freedom(*sheets, workers=workers), out)


@main.command()
@study_argument
@click.argument("observations", type=_FILE)
@out_option
@click.option("--sites", type=click.IntRange(1), metavar="N", help="Traps for the next round.")
@tour_option
@workers_option
@reported
def delimit(study: Path, observations: Path, out: Path, **options: Any) -> str:
    """After finds, map the pest and plan the next traps."""
    plan = _load(study, out).delimit(observations, **options)
    size = f" --sites {options['sites']}" if options["sites"] else ""
    words = f"{_typed(study)} {_typed(observations)}{size} --tour {{tour}} --out {_beside(out)}"
    return _written(replace(plan, tour_command=f"fieldplan delimit {words}"), out)


def _sizes(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> list[int] | None:
    words = " ".join(given).replace(",", " ").split()
    return [click.IntRange(1)(word) for word in words] or None


def _time(_: click.Context, __: click.Parameter, given: str | None) -> float | str | None:
    try:
        return None if given is None else float(given)
    except ValueError:
        return given


@main.command()
@study_argument
@click.argument("observations", type=_FILE)
@out_option
@click.option("--sites", multiple=True, callback=_sizes, metavar="N,N,...", help="Sizes to try.")
@click.option("--split", callback=_time, metavar="TIME", help="Design on the data up to this time.")
@click.option("--random", type=int, metavar="N", help="Random designs of each size.")
@cache_option
@workers_option
@reported
def backtest(study: Path, observations: Path, out: Path, no_cache: bool, **options: Any) -> str:
    """See how the design would have done on a past survey."""
    return _written(_load(study, out).backtest(observations, cache=not no_cache, **options), out)


@main.command()
@study_argument
@click.argument("observations", type=_FILE)
@out_option
@click.option("--split", callback=_time, metavar="TIME", help="The last time or date to fit.")
@click.option("--blocks", type=click.IntRange(2), metavar="N", help="Hold out blocks of the map.")
@workers_option
@reported
def validate(study: Path, observations: Path, out: Path, **options: Any) -> str:
    """Score forecasts of held-out data, beside simple rivals."""
    return _written(_load(study, out).validate(observations, **options), out)


@main.command()
@click.argument("name")
@out_option
@click.option("--data", type=_FILE, metavar="DIR", help="The folder of the case's real data.")
@click.option("--quick", is_flag=True, help="Run a small version.")
@reported
def case(name: str, out: Path, data: Path | None, quick: bool) -> str:
    """Run a paper's study, and write its figures.

    NAME is carabid, horse, wolf, stonechat, yellowhammer, dove, dispersal, flora, crossbill,
    crested-tit, swiss-tits, cod, flies or lanternfly.
    """
    _require_folder(out)
    figures = cases.run_case(name, out, data=data, quick=quick)
    width = max(map(len, figures), default=0)
    lines = [f"{'':<{width}}  {'ours':>12}  {'paper':>12}"]
    for key, figure in figures.items():
        lines.append(f"{key:<{width}}  {_cell(figure['ours'])}  {_cell(figure['paper'])}".rstrip())
    return "\n".join([*lines, "", f"Written to {out}"])


def _cell(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)
    return text.rjust(12)
