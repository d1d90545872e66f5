"""A field sheet filled in with random data."""

import os
import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...models.io.writing import write_table
from ...models.model import Visits
from ...solvers.grid import Floats
from ...solvers.runtime.errors import InputError
from ...solvers.runtime.storage import atomic
from ..report.folder import writing
from ..report.frames import frame_of
from ..report.style import counted

if TYPE_CHECKING:
    from pandas import DataFrame


_SEAL = re.compile(rb"(simulated with seed \d+) \[[0-9a-f]{8}\]")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Simulation:
    """The `values` drawn for the `visits`, and the `columns` of the sheet that holds them."""

    visits: Visits
    values: Floats
    columns: Mapping[str, Iterable[Any]]
    seed: int

    def write(self, path: str | os.PathLike[str]) -> Path:
        """Write the sheet. It replaces an earlier simulation, unless that was edited since."""
        path = Path(path)
        if path.is_dir() or path.suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise InputError(f"cannot write {path}: expected the name of a CSV file")
        if path.exists() and path.stat().st_size and not _is_simulated(path):
            raise InputError(
                f"{path} holds other data or edits, which would be lost; choose another name"
            )
        notes = [f"simulated with seed {self.seed} [00000000]"] * len(list(self.columns["value"]))
        with writing(path), atomic(path) as scratch:
            write_table(scratch, {**self.columns, "notes": notes})
            scratch.write_bytes(_sealed(scratch.read_bytes()))
        return path

    def to_frame(self) -> "DataFrame":
        """The filled-in sheet.

        Returns
        -------
        pandas.DataFrame
            With the columns that `write` writes.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return frame_of(self.columns)

    def __repr__(self) -> str:
        return (
            f"Simulated {counted(len(self.values), 'observation')} at "
            f"{counted(len(self.visits.sites), 'site')}, with seed {self.seed}."
        )


def _sealed(sheet: bytes) -> bytes:
    """The sheet with a checksum in its notes, which no longer matches after any edit."""
    checksum = zlib.crc32(_SEAL.sub(rb"\1", sheet))
    return _SEAL.sub(rb"\1 [%08x]" % checksum, sheet)


def _is_simulated(path: Path) -> bool:
    with writing(path):
        sheet = path.read_bytes()
    return bool(_SEAL.search(sheet)) and _sealed(sheet) == sheet
