"""Local files: text in the encodings that people save, and zipped folders."""

import codecs
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

from ...solvers.runtime.errors import InputError, did_you_mean, warn
from ..limits import require_memory

PathLike = str | os.PathLike[str]

# A URL (pathlib leaves one of its two slashes; a drive has one letter), or a GDAL virtual path.
REMOTE = re.compile(r"(?:^|[/\\])[a-z][a-z0-9+]+:[/\\]|^[/\\]vsi[a-z0-9_]+[/\\?]", re.IGNORECASE)

_WESTERN = "cp1252"


def local_file(path: PathLike) -> Path:
    """`path`, once it is known to exist on this machine."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"found a {type(path).__name__}; expected a path, or a frame, an array or shapes"
        )
    if REMOTE.search(os.fspath(path)):
        raise InputError(f"{path}: found a URL; expected a local file, so download it first")
    path = Path(path)
    try:
        if path.exists():
            return path
        names = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be opened ({error})") from None
    hint = did_you_mean(path.name, names)
    raise InputError(f"{path}: no such file{hint if hint.endswith('?') else ''}")


def read_bytes(path: PathLike) -> bytes:
    """The content of a local file that is small enough to parse in memory."""
    path = local_file(path)
    try:
        require_memory(20 * path.stat().st_size, f"reading {path}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """The text of a file, with plain line ends. `encoding` is for one that is not Unicode."""
    return decode(read_bytes(path), str(path), encoding)


def read_xml(path: PathLike, encoding: str | None = None) -> str:
    """The text of an XML file, less its declaration, which may stand in for `encoding`."""
    from bs4.dammit import EncodingDetector

    data = read_bytes(path)
    declared = EncodingDetector.find_declared_encoding(data) or "utf-8"
    encoding = encoding or (None if declared.startswith("utf") else declared)
    return re.sub(r"^\s*<\?xml[^>]*>", "", decode(data, str(path), encoding))


def codec_of(encoding: str) -> str:
    """Python's name for an encoding that a user names."""
    try:
        "a".encode(encoding)
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(
            f"unknown encoding {encoding!r}; expected a name such as 'cp1251' or 'shift_jis'"
        ) from None


def text_and_codec(data: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text in the file `name`, and its codec: Unicode, else `encoding` or Windows-1252."""
    from bs4.dammit import UnicodeDammit

    page = codec_of(encoding or _WESTERN)
    if not data.strip(codecs.BOM_UTF8 + codecs.BOM_UTF32):  # the library takes this for a failure
        return "", "utf-8"
    found = UnicodeDammit(data, user_encodings=["utf-8", page])
    text = found.unicode_markup or ""
    codec = codec_of(found.original_encoding or "utf-8")
    if "\0" in text.rstrip("\0"):
        raise InputError(
            f"{name}: found binary data, or UTF-16 without its mark; expected text, so save it "
            "as UTF-8"
        )
    if found.contains_replacement_characters or not (codec == page or codec.startswith("utf")):
        raise InputError(
            f"{name}: found bytes that are not text in UTF-8 or {page}; name the file's "
            "`encoding`, or save it as UTF-8"
        )
    if encoding is None and codec == page:
        example = next(word for word in re.split(r"[\x00-\x2f;|]", text) if not word.isascii())
        warn(
            f"{name} is not in Unicode, and was read as Windows-1252, which gives "
            f"{example[:30]!r}. If that is garbled, name its `encoding` or save it as UTF-8."
        )
    return text, codec


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text in `data`, the content of the file `name`, with plain line ends."""
    text = text_and_codec(data, name, encoding)[0].replace("\ufeff", "").rstrip("\x1a\0")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


_ARCHIVES = (".zip", ".kmz")
_SPECIAL = re.compile(r"[!?#;\"{}]")  # these mark archives and options in the names that GDAL takes


def scratch_folder(stack: ExitStack) -> Path:
    """An empty folder that lasts until `stack` closes."""
    return Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))


def is_archive(path: Path) -> bool:
    """Whether the name is that of a zipped folder."""
    return path.suffix.lower() in _ARCHIVES


def unpacked(path: Path, name: str, suffixes: Collection[str], stack: ExitStack) -> list[Path]:
    """The files with these suffixes in a zipped folder, at any depth, unpacked with the rest."""
    folder = scratch_folder(stack)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.filelist) > shutil.disk_usage(folder).free:
                raise InputError(f"{name}: is too large to unpack in {folder.parent}")
            archive.extractall(folder)
    except (OSError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{name}: cannot be unzipped ({error})") from None
    return [
        member
        for member in sorted(folder.rglob("*"))
        if member.suffix.lower() in suffixes and not member.name.startswith("._")  # a Mac's extras
    ]


def plainly_named(path: Path, stack: ExitStack) -> Path:
    """The absolute path, or that of a link to the file and its companions with a plain name."""
    path = path.absolute()
    if not _SPECIAL.search(str(path)):
        return path
    folder = scratch_folder(stack)
    for companion in path.parent.iterdir():
        if companion.name.startswith(f"{path.stem}."):
            link = folder / _SPECIAL.sub("_", companion.name)
            try:
                link.symlink_to(companion)
            except OSError:  # Windows grants links to few users
                (shutil.copytree if companion.is_dir() else shutil.copyfile)(companion, link)
    return folder / _SPECIAL.sub("_", path.name)
