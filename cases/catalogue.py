"""Finding a case by its name."""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from ..solvers import FieldplanWarning, InputError, did_you_mean
from . import (
    carabid,
    cod,
    crested_tit,
    crossbill,
    dispersal,
    dove,
    flies,
    flora,
    horse,
    lanternfly,
    stonechat,
    swiss_tits,
    wolf,
    yellowhammer,
)


class Template(NamedTuple):
    """A commented study of this `name` that needs no other file."""

    name: str

    def write_study(self, folder: Path) -> Path:
        """Copy it to a `folder`, and return its path."""
        source = Path(__file__).with_name("templates") / f"{self.name}.toml"
        return Path(shutil.copyfile(source, folder / "study.toml"))


CASES = {
    "carabid": carabid,
    "horse": horse,
    "wolf": wolf,
    "stonechat": stonechat,
    "yellowhammer": yellowhammer,
    "dove": dove,
    "dispersal": dispersal,
    "flora": flora,
    "crossbill": crossbill,
    "crested-tit": crested_tit,
    "swiss-tits": swiss_tits,
    "cod": cod,
    "flies": flies,
    "lanternfly": lanternfly,
}
# What `init` writes: some of the cases, and studies that are only templates.
EXAMPLES = {name: case for name, case in CASES.items() if hasattr(case, "write_study")}
EXAMPLES |= {name: Template(name) for name in ("regression", "invader", "recapture", "pathogen")}
_INDEX = "case.json"
PathLike = str | os.PathLike[str]


def _module(name: str) -> Any:
    if name not in CASES:
        raise InputError(f"there is no case called {name!r}{did_you_mean(name, CASES)}")
    return CASES[name]


def run_case(
    name: str, out: PathLike, *, data: PathLike | None = None, quick: bool = False
) -> dict[str, dict[str, Any]]:
    """Run a paper's study, write case.json and its pictures to `out`, and return its figures.

    `data` is the folder of the case's real data, and `quick` asks for a small version. A file in
    the way that no earlier run left as it is gets a name such as figure4.kept.png.
    """
    module = _module(name)
    out = Path(out)
    if data is not None and not Path(data).is_dir():
        raise InputError(f"there is no data folder {data}")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            module.run(Path(scratch), None if data is None else Path(data), quick=quick)
            return _copy_case(Path(scratch), out)["figures"]
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror or error}") from None


def _copy_case(made: Path, out: Path) -> dict[str, Any]:
    """Copy a case's files to `out`, with their hashes in case.json, which is returned."""
    files = sorted(file for file in made.rglob("*") if file.is_file() and file != made / _INDEX)
    hashes = {file.relative_to(made).as_posix(): _hash(file) for file in files}
    case = json.loads((made / _INDEX).read_bytes()) | {"files": hashes}
    (made / _INDEX).write_text(json.dumps(case, indent=2) + "\n", "utf-8")
    try:
        earlier = {**json.loads((out / _INDEX).read_bytes())["files"], _INDEX: _hash(out / _INDEX)}
    except (OSError, ValueError, LookupError, TypeError):
        earlier = {}
    for name in (*hashes, _INDEX):
        target = out / name
        if os.path.lexists(target) and _hash(target) not in (hashes.get(name), earlier.get(name)):
            tags = (f"kept{count if count > 1 else ''}" for count in itertools.count(1))
            names = (target.with_stem(f"{target.stem}.{tag}") for tag in tags)
            kept = target.rename(next(itertools.filterfalse(os.path.lexists, names)))
            note = f"{name} was not as an earlier run left it, so it is kept as {kept.name}."
            warnings.warn(note, FieldplanWarning, stacklevel=3)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)  # a link would be written through
        shutil.copyfile(made / name, target)
    return case


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""


def write_example(name: str, folder: PathLike) -> Path:
    """Write a case's commented study and its data to `folder`, and return the study's path.

    No file that is already there is changed.
    """
    if name not in EXAMPLES:
        if name not in CASES:
            raise InputError(f"there is no case called {name!r}{did_you_mean(name, EXAMPLES)}")
        raise InputError(f"the case {name!r} has no example study; expected {', '.join(EXAMPLES)}")
    module = EXAMPLES[name]
    folder = Path(folder)
    with tempfile.TemporaryDirectory() as scratch:
        study = module.write_study(Path(scratch)).relative_to(scratch)
        for file in sorted(Path(scratch).iterdir()):
            target = folder / file.name
            if target.exists() and not (
                target.is_file() and target.read_bytes() == file.read_bytes()
            ):
                raise InputError(
                    f"{target} already exists and would be lost; choose another folder"
                )
        folder.mkdir(parents=True, exist_ok=True)
        for file in Path(scratch).iterdir():
            shutil.copyfile(file, folder / file.name)
    return folder / study
