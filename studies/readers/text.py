"""From a path to bytes, and from bytes to text."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from ..errors import StudyError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    try:
        content = path.read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except FileNotFoundError:
        raise StudyError(
            f"{path} does not exist. Check the name; paths in a study file are relative to it."
        ) from None
    except (OSError, ValueError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise StudyError(f"{path} cannot be read: {cause}. Name a readable file.") from None


def read_text(path: Path) -> str:
    """A file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    content = read_bytes(path)
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        text = "\0" if b"\0" in content else content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise StudyError(f"{path} is not text, or it is damaged. Save it again as UTF-8 text.")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def split_member(path: Path) -> tuple[Path, str | None]:
    """Split "file.npz:name" into the file and the array or sheet that it picks."""
    file, _, member = path.name.rpartition(":")
    if Path(file).suffix.lower() in (".npz", ".mat", ".xlsx"):
        return path.with_name(file), member
    return path, None


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    sample = content[:4096]
    for zeros, encoding in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"
