"""Text files as people save them: compressed or not, in whatever encoding."""

import codecs
import contextlib
import gzip
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

try:  # about three times as fast as zlib
    from isal.igzip import IGzipFile as _GzipFile
    from isal.isal_zlib import error as _InflateError
except ModuleNotFoundError:
    from gzip import GzipFile as _GzipFile  # type: ignore[assignment]
    from zlib import error as _InflateError  # type: ignore[assignment]

PathLike: TypeAlias = str | os.PathLike[str]

MAX_TEXT_BYTES = 2**28
MISSING = ("", "NA", "NaN", "N/A", "#N/A", "#NA", "<NA>", "NULL", "None")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextlib.contextmanager
def decompressed(path: PathLike, file: Any) -> Iterator[Any]:
    """An open binary file, decompressed if its content, whatever its name, is gzip."""
    start = file.peek(16)[:16]
    if start[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is a workbook or a zip archive. Save or unpack it as text.")
    try:
        if start[3:4] + start[12:14] == b"\x04BC" and file.seekable():
            _check_bgzip_end(file)
        yield _GzipFile(fileobj=file) if start[:2] == b"\x1f\x8b" else file
    except (EOFError, gzip.BadGzipFile, _InflateError) as error:  # type: ignore[misc]
        raise ValueError(
            f"{path} is a truncated or damaged gzip file ({error}). Download it again."
        ) from None


def _check_bgzip_end(file: Any) -> None:
    """A bgzip file that is cut between two blocks is valid gzip, but lacks its last, empty one."""
    file.seek(-8, os.SEEK_END)
    if any(file.read()):
        raise EOFError("it lacks bgzip's end marker")
    file.seek(0)


def marked_encoding(start: bytes) -> str:
    """The encoding that the first bytes show, or else UTF-8."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def some_names(names: Sequence[object]) -> str:
    """A list that fits in a message."""
    rest = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return "; ".join(map(str, names[:6])) + rest


def read_text(path: PathLike, encoding: str | None = None, remedy: str = "") -> str:
    """A whole file. What is neither marked nor UTF-8 is read as Windows-1252, with a warning.

    ``remedy`` is what its user can do about a wrong encoding, besides saving it again.
    """
    remedy = f"save the file as UTF-8{remedy}"
    with open(path, "rb") as raw, decompressed(path, raw) as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB.")
    chosen = encoding or marked_encoding(content[:1024])
    try:
        text = content.decode(chosen)
    except LookupError:
        raise ValueError(f"There is no encoding named {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding or chosen != "utf-8":
            raise ValueError(
                f"{path}, line {line}: not valid {chosen}. If it is whole, {remedy}."
            ) from None
        warnings.warn(
            f"{path}, line {line}: not UTF-8, so labels were read as Windows-1252. If they look "
            f"wrong, {remedy}.",
            stacklevel=3,
        )
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as CSV or tab-separated text.")
    return text.lstrip("\ufeff").rstrip("\x1a")
