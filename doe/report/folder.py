"""Text and JSON files, written whole or not at all.

Write a result into a folder, all or none, losing nothing of the user's and leaving none stale.

A result's JSON file lists the hash of each file written with it. A file is replaced or removed only
while it still has that hash, so no edit can go unnoticed, whatever program saved it.
"""

import dataclasses
import datetime
import hashlib
import itertools
import json
import math
import os
import shutil
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...models.io.files import PathLike
from ...solvers.runtime.errors import InputError
from ...solvers.runtime.storage import atomic

FORMAT = 1


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a plain message."""
    try:
        yield
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"cannot write {path}: found a file where a folder is needed") from None
    except OSError as error:
        advice = "; is it open in another program?" if os.name == "nt" else ""
        raise InputError(f"cannot write {path}: {error.strerror or error}{advice}") from None


def write_text(path: PathLike, text: str) -> Path:
    """Write UTF-8 text atomically."""
    with writing(path), atomic(path) as scratch:
        scratch.write_bytes(text.encode("utf-8", "replace"))
    return Path(path)


def plain(thing: Any) -> Any:
    """`thing` in JSON's own types. A number that is not finite becomes None.

    >>> plain({"a": np.array([1.5, np.nan]), 2: np.True_})
    {'a': [1.5, None], '2': True}
    """
    if isinstance(thing, np.ndarray | np.generic):
        return plain(thing.tolist())
    if isinstance(thing, float):
        return thing if math.isfinite(thing) else None
    if thing is None or isinstance(thing, str | int):
        return thing
    if isinstance(thing, Mapping):
        return {str(key): plain(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple | range):
        return [plain(item) for item in thing]
    if isinstance(thing, set | frozenset):
        return plain(sorted(thing))
    if isinstance(thing, datetime.date):
        return thing.isoformat()
    if isinstance(thing, os.PathLike):
        return os.fspath(thing)
    if dataclasses.is_dataclass(thing):
        return plain({f.name: getattr(thing, f.name) for f in dataclasses.fields(thing)})
    raise TypeError(f"cannot write a {type(thing).__name__} as JSON")


def write_json(path: PathLike, data: Any) -> Path:
    """Write strict JSON atomically. Arrays become lists; NaN and infinities become null."""
    return write_text(path, json.dumps(plain(data), indent=2, allow_nan=False) + "\n")


def write_case(folder: PathLike, figures: Mapping[str, Any], **more: Any) -> Path:
    """Write case.json into `folder`, with any `more` fields after the figures.

    Each figure is a tuple ``(ours, paper)``, a mapping with those keys, or our value alone.
    """
    entries = {}
    for name, figure in figures.items():
        if isinstance(figure, tuple):
            entries[name] = dict(zip(("ours", "paper"), figure, strict=True))
        elif isinstance(figure, Mapping) and "ours" in figure:
            entries[name] = {"ours": None, "paper": None, **figure}
        else:
            entries[name] = {"ours": figure, "paper": None}
    return write_json(Path(folder) / "case.json", {"format": FORMAT, "figures": entries, **more})


REPORT = "report.html"
FIELD_SHEET = "field_sheet.csv"
# A file of any other kind is never removed, whatever a JSON file lists.
OUR_SUFFIXES = (".csv", ".geojson", ".gpkg", ".gpx", ".html", ".png", ".tif")
# Windows moves no file that is open. A virus scanner or a syncing program soon lets go of one, so a
# move is tried again after each of these pauses, in seconds.
PAUSES = (0.02, 0.1, 0.3, 0.6)
_STAGE = ".fieldplan-"
_MOVES = "moves"
# Without a lock, a staging folder is taken for a dead run's only after so many seconds.
_ABANDONED = 86_400

Writer = Callable[[Path], object]


class Layout(NamedTuple):
    """How a kind of result lies in a folder.

    Parameters
    ----------
    name
        Its JSON file is NAME.json.
    owns_folder
        If so, a changed file in its way is renamed. If not, the result is a guest, as a fit is in
        the folder of its design, and its own file takes another name, such as report.fit.html.
    optional
        Files that such a result may have. One that is left from elsewhere is pointed out.
    """

    name: str
    owns_folder: bool = False
    optional: Collection[str] = ()


@contextmanager
def staged(path: Path, layout: Layout, inputs: Collection[str]) -> Iterator["Folder"]:
    """A folder to write into. Where the system has locks, other runs wait their turn."""
    with writing(path), ExitStack() as cleanup:
        path.mkdir(parents=True, exist_ok=True)
        locked = False
        with suppress(ImportError, OSError):  # Windows, and some network drives.
            import fcntl

            handle = os.open(path, os.O_RDONLY)
            cleanup.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
            locked = True
        for stale in path.glob(f"{_STAGE}{'[0-9a-f]' * 12}/"):
            with suppress(OSError):
                if locked or time.time() - stale.stat().st_mtime > _ABANDONED:
                    _clear(stale)
        # Not tempfile's: on Windows, files moved out of its folders stay private to their owner.
        stage = path / f"{_STAGE}{uuid.uuid4().hex[:12]}"
        stage.mkdir()
        cleanup.callback(_clear, stage)
        yield Folder(path, stage, layout, inputs)


def _clear(stage: Path) -> None:
    """Remove a staging folder, first undoing its moves if they were begun and not all made.

    The moves are on record in the stage, so this serves after an error or an interrupt, and in the
    next run after a kill. A stage whose moves cannot be undone stays, with the files that it holds.
    """
    folder = stage.parent
    try:
        moves = json.loads((stage / _MOVES).read_bytes())
    except (FileNotFoundError, ValueError):
        moves = []
    if moves and os.path.lexists(folder / moves[-1][0]):
        for source, target, content in reversed(moves):
            source, target = folder / source, folder / target
            inside = {source.parent, target.parent} <= {folder, stage, stage / "old"}
            # A file that was edited or saved again since stays where it is.
            unchanged = os.path.lexists(target) and file_hash(target) == content
            if inside and unchanged and not os.path.lexists(source):
                _move(target, source)
    shutil.rmtree(stage, ignore_errors=True)


class Folder:
    """Where each new file goes, and what becomes of those that are there already.

    New files are made in `stage`. `inputs` are the hashes of the files that the result came from.
    `targets` maps each new file's usual name to the one that it gets, and `notes` tell the user of
    any that is not the usual one.
    """

    def __init__(self, path: Path, stage: Path, layout: Layout, inputs: Collection[str]) -> None:
        self.path = path
        self.stage = stage
        self.layout = layout
        self.inputs = inputs
        self.index = f"{layout.name}.json"
        self.earlier = _vouched_for(path / self.index)
        self.targets: dict[str, str] = {}
        self.set_aside: dict[str, str] = {}
        self.notes: list[str] = []
        self._is_open = cache(lambda name: _is_open(path / name))

    def add(self, files: Mapping[str, Writer]) -> None:
        """Make the `files` aside, and choose the names of these, the report and the JSON file."""
        for name, write in files.items():
            write(self.stage / name)
        for name in (REPORT, *files, self.index):
            self._place(name)
        self.notes += [
            f"{name} was in the folder already and is not part of this {self._noun}."
            for name in self._left_over()
            if not self._is_free(name) and file_hash(self.path / name) not in self.inputs
        ]

    def finish(self, report: Writer, document: Mapping[str, object]) -> list[Path]:
        """Move every file in, the JSON file last: it vouches only for files that are in place."""
        report(self.stage / REPORT)
        hashes = {
            target: file_hash(self.stage / name)
            for name, target in self.targets.items()
            if name != self.index
        }
        write_json(self.stage / self.index, {**document, "files": hashes})
        for name, target in self.targets.items():
            if name not in self.set_aside and not self._is_free(target, hashes.get(target, "")):
                raise InputError(f"{self.path / target} was saved during this run; run it again")
        (old := self.stage / "old").mkdir()
        moves = [(self.path / n, old / n) for n in filter(self._is_free, self._left_over())]
        for name, target in self.targets.items():
            there = self.path / target
            if name in self.set_aside:
                moves.append((there, self.path / self.set_aside[name]))
            elif file_hash(there) == hashes.get(target):
                continue  # It is right as it is, and may be open.
            elif self._exists(target):
                moves.append((there, old / target))
            moves.append((self.stage / name, there))
        _move_all(moves, self.stage)
        return [self.path / target for target in self.targets.values()]

    @property
    def _noun(self) -> str:
        return "plan" if self.layout.owns_folder else "run"

    def _exists(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def _is_free(self, name: str, content: str = "") -> bool:
        """Whether nothing would be lost by writing a file with the hash `content` over `name`."""
        present = file_hash(self.path / name)
        if not self._exists(name) or (present and present == content):
            return True
        untouched = present == self.earlier.get(name) and present not in self.inputs
        return untouched and not self._is_open(name)

    def _place(self, name: str) -> None:
        self.targets[name] = name
        content = file_hash(self.stage / name)
        if self._is_free(name, content):
            return
        why = self._why_it_stays(name)
        if why and name == self.index:
            raise InputError(f"{self.path / name} {why}; close it and run this again")
        if why:
            names = _other_names(name, "new" if self.layout.owns_folder else self.layout.name)
            target = self.targets[name] = next(n for n in names if self._is_free(n, content))
            note = f"{name} {why}, so it is left as it is. This {self._noun}'s is {target}."
        else:
            kept = next(itertools.filterfalse(self._exists, _other_names(name, "kept")))
            self.set_aside[name] = kept
            is_input = file_hash(self.path / name) in self.inputs
            why = "is an input of the study" if is_input else "was not as an earlier run left it"
            note = f"{name} {why}, so it is kept as {kept}."
        self.notes.append(note)

    def _why_it_stays(self, name: str) -> str:
        """Why a file that is in the way must keep its name; empty if it can be set aside."""
        if self._is_open(name):
            return "is open in another program"
        if name == self.index:
            return ""
        # Commands and study files refer to sheets and inputs by their names.
        if name == FIELD_SHEET:
            return "has been filled in or changed"
        if file_hash(self.path / name) in self.inputs:
            return "is an input"
        return "" if self.layout.owns_folder else "is another run's or was changed"

    def _left_over(self) -> list[str]:
        names = {*self.earlier, *self.layout.optional} - {*self.targets, *self.targets.values()}
        return sorted(filter(self._exists, names))


def file_hash(path: Path) -> str:
    """The file's SHA-256; empty if it is missing or cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def _move(source: Path, target: Path) -> None:
    for pause in PAUSES:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)


def _is_open(path: Path) -> bool:
    """Whether a program holds the file so that it cannot be moved, as Excel does on Windows."""
    try:
        _move(path, path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def _move_all(moves: Sequence[tuple[Path, Path]], stage: Path) -> None:
    """Make the moves into and out of the folder of a `stage`, with a record for `_clear`."""
    folder = stage.parent
    record = [(a.relative_to(folder), b.relative_to(folder), file_hash(a)) for a, b in moves]
    write_json(stage / _MOVES, record)
    for source, target in moves:
        with writing(source if source.parent == folder else target):
            _move(source, target)


def _other_names(name: str, tag: str) -> Iterator[str]:
    """sites.new.csv, sites.new2.csv, and so on."""
    stem, suffix = name.rsplit(".", 1)
    return (f"{stem}.{tag}{count if count > 1 else ''}.{suffix}" for count in itertools.count(1))


def _vouched_for(index: Path) -> dict[str, str]:
    """The hashes of an earlier run's JSON file and of the files that it lists."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        document = json.loads(index.read_bytes())
        if document["format"] == FORMAT:
            ours = [name for name in document["files"] if Path(name).suffix in OUR_SUFFIXES]
            hashes = {name: document["files"][name] for name in ours if Path(name).name == name}
            return hashes | {index.name: file_hash(index)}
    return {}
