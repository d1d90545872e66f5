"""Interrupts, kills, full disks and edits lose no file."""

import csv
import itertools
import os
from contextlib import contextmanager

import numpy as np
import pytest
from fieldplan.doe.report import folder
from fieldplan.doe.results.simulation import Simulation
from fieldplan.models import Grid, write_raster
from fieldplan.solvers import InputError

LAYOUT = folder.Layout("result", owns_folder=True)


def contents(path):
    return {file.name: file.is_file() and file.read_bytes() for file in path.iterdir()}


def write(path, text, names=("sites.csv", "route.geojson")):
    def writer(file):
        file.write_text(f"{text} {file.name}")

    with folder.staged(path, LAYOUT, ()) as opened:
        opened.add(dict.fromkeys(names, writer))
        opened.finish(writer, {"format": 1, "text": text})


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("made", [False, True])
def test_a_run_that_stops_at_any_move_leaves_one_whole_result(tmp_path, monkeypatch, killed, made):
    def stopping(count):
        moves = itertools.count()

        def move(source, target):
            stop = source != target and next(moves) == count
            if made or not stop:
                os.replace(source, target)
            if stop:
                raise KeyboardInterrupt

        return move

    for count in itertools.count():
        write(path := tmp_path / str(count), "old")
        (path / "sites.csv").write_text("my edit")
        before = contents(path)
        with monkeypatch.context() as patch:
            patch.setattr(folder, "_move", stopping(count))
            if killed:
                patch.setattr(folder, "_clear", lambda stage: None)
            try:
                write(path, "new", ["sites.csv"])
                break
            except KeyboardInterrupt:
                pass
        if killed:
            assert len(list(path.glob(".fieldplan-*"))) == 1
            with folder.staged(path, LAYOUT, ()):
                pass
        after = contents(path)
        if after != before:
            assert made and count == 6
            assert after.keys() == {"report.html", "sites.csv", "sites.kept.csv", "result.json"}
            assert (after["report.html"], after["sites.kept.csv"]) == (
                b"new report.html",
                b"my edit",
            )
    assert count == 7


@contextmanager
def disk_of(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("short", [1, 300, 6000])
def test_a_map_that_does_not_fit_leaves_the_earlier_one(tmp_path, short):
    grid = Grid(rows=30, columns=30, dx=2, dy=2)
    values = np.random.default_rng(0).random(grid.shape)
    write_raster(path := tmp_path / "map.tif", values, grid)
    before = contents(tmp_path)
    with pytest.raises(OSError, match="too large"), disk_of(path.stat().st_size - short):
        write_raster(path, values, grid)
    assert contents(tmp_path) == before


def test_a_simulation_replaces_only_an_untouched_one(plan, tmp_path):
    columns = {"id": ["Pré", "B"], "time": [0, 1], "value": [3.0, 4.0], "effort": [1, 1]}
    simulation = Simulation(visits=plan.visits, values=np.ones(2), columns=columns, seed=5)
    path = simulation.write(simulation.write(tmp_path / "sheet.csv"))
    rows = list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    edits = [[[*row, "Ann"] for row in rows], rows[:-1], [*rows, rows[-1]]]
    for column in range(len(rows[0])):
        edits.append([*rows[:2], [cell + "1" * (i == column) for i, cell in enumerate(rows[2])]])
    for edited in edits:
        path.write_text(text := "".join(",".join(row) + "\n" for row in edited), "utf-8-sig")
        with pytest.raises(InputError, match="would be lost"):
            simulation.write(path)
        assert path.read_text("utf-8-sig") == text
