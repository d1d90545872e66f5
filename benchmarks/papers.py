"""The carabid and horse studies: their Jacobians against SciPy, and the whole command.

The baseline solves the carabid model with SciPy's RK45 (rtol = atol = 1e-6, one core), thirteen
times a draw for central differences, and its Jacobians are compared with ours. The studies are
those of `fieldplan case`, or carabid.toml and horse_culled.toml in the folder after `--studies`.

Diffrax, the strongest peer, is timed on every core if it is installed, here or in the Python that
PEER_PYTHON names. Both sides' errors are against our solution at a tolerance of 1e-9.
If RELEASED_PYTHON names a Python that has the last release, its command is timed beside ours.
"""

import os
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from fieldplan.cases import write_example
from fieldplan.cases.carabid import write_papers_study
from fieldplan.doe import Study, load_study
from fieldplan.models import cell_weights, predict_draws
from measure import ABSENT, QUICK, command, show, timed
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits


def jacobians(study: Study) -> list[np.ndarray]:
    found = predict_draws(study.model, study.parameters, study.draws, study.visits, cache=False)
    return [prediction.jacobian for prediction in found]


def scipy_means(study: Study, values: dict[str, float]) -> np.ndarray:
    landscape = study.landscape
    traps = cell_weights(study.candidates, study.landscape)
    births = np.array([0, values["r_c"], values["r_s"], 0, values["r_g"]])
    r = births[landscape.layer("habitat").astype(int)]
    cells = landscape.grid.size

    def rates(t: float, state: np.ndarray) -> np.ndarray:
        u = state[:cells].reshape(r.shape)
        edged = np.pad(u, 1, "edge")
        around = edged[2:, 1:-1] + edged[:-2, 1:-1] + edged[1:-1, 2:] + edged[1:-1, :-2]
        growth = r * np.exp(-values["beta"] * t) - values["mu"]
        change = values["D"] / landscape.grid.cell_area * (around - 4 * u) + growth * u
        return np.concatenate([change.ravel(), traps @ state[:cells]])

    start = np.concatenate([landscape.layer("start").ravel(), np.zeros(traps.shape[0])])
    times = study.model.observation.schedule.ravel()
    caught = solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=1e-6, atol=1e-6).y[cells:]
    return values["zeta"] * (caught[:, 1::2] - caught[:, ::2]).ravel()


def scipy_jacobian(study: Study, values: dict[str, float]) -> np.ndarray:
    scipy_means(study, values)
    columns = []
    for name in study.estimate:
        step = 1e-3 * values[name]
        up, down = (scipy_means(study, values | {name: values[name] + h}) for h in (step, -step))
        columns.append((up - down) / (2 * step))
    return np.column_stack(columns)


def beside_diffrax(study: Study, ours: list[np.ndarray], seconds: float, folder: Path) -> None:
    fine = replace(study.model, population=replace(study.model.population, tolerance=1e-9))
    exact = np.array(jacobians(replace(study, model=fine)))
    error = (abs(np.array(ours) - exact).max(axis=1) / abs(exact).max(axis=1)).max()
    show("their largest error, by column", error)
    traps = cell_weights(study.candidates, study.landscape).toarray()
    cells = np.argsort(-traps, axis=1)[:, :4]
    np.savez(
        folder / "carabid.npz",
        habitat=study.landscape.layer("habitat").astype(int),
        start=study.landscape.layer("start"),
        area=study.landscape.grid.cell_area,
        cells=cells,
        shares=np.take_along_axis(traps, cells, axis=1),
        times=study.model.observation.schedule.ravel(),
        zeta=study.values["zeta"],
        draws=[[draw[name] for name in study.estimate] for draw in study.draws],
        exact=exact,
        error=error,
    )
    script = Path(__file__).with_name("peers") / "with_diffrax.py"
    line = [os.environ.get("PEER_PYTHON", sys.executable), script, folder / "carabid.npz"]
    peer = subprocess.run(line, stdout=subprocess.PIPE, text=True, check=False)
    if peer.returncode == ABSENT:
        print("Diffrax is not installed, so its row is skipped")
        return
    peer.check_returncode()
    slow, tolerance, theirs = map(float, peer.stdout.split())
    show(f"ten carabid Jacobians by Diffrax, at a tolerance of {tolerance:.0e}", slow, "s")
    show("  its largest error", theirs)
    show("speed-up over Diffrax", slow / seconds, "times", "10")


def study_files(folder: Path) -> dict[str, Path]:
    if "--studies" not in sys.argv:
        return {
            "carabid": write_papers_study(folder / "carabid"),
            "horse": write_example("horse", folder / "horse"),
        }
    given = Path(sys.argv[sys.argv.index("--studies") + 1])
    return {"carabid": given / "carabid.toml", "horse": given / "horse_culled.toml"}


def designed(
    study: Path, scratch: Path, python: str = sys.executable
) -> tuple[float, float, float]:
    """The seconds of a first design and of a later one, and the megabytes."""
    empty = {key: str(scratch / key) for key in ("FIELDPLAN_CACHE", "NUMBA_CACHE_DIR")}
    words = "design", study, "--out", scratch / "plan", "--no-cache"
    first, *later = (
        command(*words, environment=os.environ | empty, python=python) for _ in range(6)
    )
    return first[0], *min(later)


def with_defaults(folder: Path) -> None:
    """The carabid with every default, and beside it the release that RELEASED_PYTHON has."""
    study = write_papers_study(folder / "defaults")
    study.write_text(re.sub(r"(?m)^(robust|refine) = .*", "", study.read_text("utf-8")), "utf-8")
    first, seconds, _ = designed(study, folder / "ours")
    show("carabid with every default", seconds, "s")
    show("  its first run", first, "s")
    if python := os.environ.get("RELEASED_PYTHON"):
        old_first, old_seconds, _ = designed(study, folder / "released", python)
        show("  against the release", seconds / old_seconds, "times", "1.5")
        show("  against the release's first run", first / old_first, "times", "1")


def main(folder: Path) -> None:
    files = study_files(folder)
    for name, path in files.items():
        first, seconds, megabytes = designed(path, folder / name)
        show(f"{name}: first run, compiling included", first, "s")
        show(f"{name}: whole study with its proof", seconds, "s")
        show(f"{name}: memory", megabytes, "MB", "500")
    with_defaults(folder)
    show("fieldplan --help", min(command("--help")[0] for _ in range(5)), "s", "0.3")

    carabid, horse = map(load_study, files.values())
    ours, fast = timed(lambda: jacobians(carabid), repeats=7)
    show("ten carabid Jacobians", fast, "s")
    beside_diffrax(carabid, ours, fast, folder)
    show("ten horse Jacobians", timed(lambda: jacobians(horse), repeats=7)[1], "s", "the carabid's")
    draws = carabid.draws[: 1 if QUICK else None]
    with threadpool_limits(1):
        theirs, slow = timed(lambda: [scipy_jacobian(carabid, draw) for draw in draws])
    slow *= len(carabid.draws) / len(draws)
    show("ten carabid Jacobians by SciPy", slow, "s")
    show("speed-up over SciPy", slow / fast, "times", "60")
    gaps = [abs(a - b).max(axis=0) / abs(a).max(axis=0) for a, b in zip(ours, theirs, strict=False)]
    show("largest gap between the two, by column", float(np.max(gaps)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
