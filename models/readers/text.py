"""Local files, and text in the encodings that people save."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from ...solvers.errors import InputError, did_you_mean
from ..limits import require_memory

PathLike = str | os.PathLike[str]

# A URL (pathlib leaves one of its two slashes; a drive has one letter), or a GDAL virtual path.
REMOTE = re.compile(r"(?:^|[/\\])[a-z][a-z0-9+]+:[/\\]|^[/\\]vsi[a-z0-9_]+[/\\?]", re.IGNORECASE)

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def local_file(path: PathLike) -> Path:
    """`path`, once it is known to exist on this machine."""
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


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    return decode(read_bytes(path), str(path))


def decode(data: bytes, name: str) -> str:
    """The text in `data`, the content of the file `name`."""
    encoding = next((code for mark, code in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else _unmarked(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: found bytes that are not text in UTF-8, UTF-16 or "
            "Windows-1252; save the file as UTF-8"
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{name}: found binary data; expected text")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def _unmarked(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    # Files joined from two sources may change encoding from one line to the next.
    lines = []
    start = 0
    for line in data.splitlines(keepends=True):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            try:
                lines.append(line.decode("cp1252"))
            except UnicodeDecodeError as error:
                error.start += start
                raise
        start += len(line)
    return "".join(lines)


def tidy(text: str) -> str:
    """`text` without padding or invisible marks, and with one spelling of each accented letter."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f\u2060]", "", text)).strip()
