"""Identification from maps in memory, and where a reduced model pays in a design.

Each identification runs in a fresh process, whose peak memory includes simulating its maps. The
designs are of `fieldplan init`, on its own cells and on cells of a third the size. Their time is
that of `Study.information` with an empty cache, making the modes included.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

from fieldplan.cases import carabid, stonechat, write_example, yellowhammer
from fieldplan.doe import efficiency, load_study, optimize
from fieldplan.models import identify
from measure import QUICK, in_fresh_process, peak_megabytes, show, timed


def of_stonechat() -> tuple[float, float]:
    population = stonechat.model(None, 100 if QUICK else 500, quarters=True)
    maps = stonechat.simulated(population, stonechat.QUARTERS, 1, QUICK)
    return timed(lambda: stonechat.identified(population, maps))[1], peak_megabytes()


def of_yellowhammer() -> tuple[float, float]:
    cells = 80 if QUICK else 250
    given = yellowhammer.model(cells), yellowhammer.UNKNOWN, yellowhammer.simulated(None, cells)
    return timed(lambda: identify(*given, start="moments"))[1], peak_megabytes()


def reduction(path: Path, cell: float, draws: int) -> None:
    text = path.read_text("utf-8").replace("[landscape]\n", f"[landscape]\ncell_size = {cell}\n")
    found = []
    seconds = []
    for table in "", "[reduction]\nalways = true\n", "[reduction]\n":
        (changed := path.with_name("changed.toml")).write_text(text + table, "utf-8")
        study = load_study(changed).with_settings(draws=draws)
        study.model.predict(study.values, study.visits, study.estimate)
        information, spent = timed(partial(study.information, cache=False))
        found.append(information)
        seconds.append(spent)
    name = f"{path.parent.name}, {study.landscape.grid.size:,} cells, {draws} draws"
    full, reduced = (
        optimize(each, study.settings.sites, prove=False).indices for each in found[:2]
    )
    show(f"{name}: full model", seconds[0], "s")
    show(f"{name}: speed-up by reduction", seconds[0] / seconds[1], "times")
    show(f"{name}: the same if it may stand aside", seconds[0] / seconds[2], "times", "1 or more")
    show(f"{name}: efficiency of its design", efficiency(found[0], reduced, full))


if __name__ == "__main__":
    for work in of_stonechat, of_yellowhammer:
        spent, megabytes = in_fresh_process(work)
        show(f"identification {work.__name__.replace('_', ' ')}: time", spent, "s", "10")
        show("  peak memory", megabytes, "MB", "2000")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["FIELDPLAN_CACHE"] = scratch
        beetles = carabid.write_papers_study(Path(scratch, "carabid"))
        for file, own in (beetles, 10), (write_example("horse", Path(scratch, "horse")), 1):
            for size, count in [(own, 40)] if QUICK else [(own, 500), (own / 3, 500)]:
                reduction(file, size, count)
