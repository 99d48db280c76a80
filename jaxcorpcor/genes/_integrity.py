"""Whether a store's files are as they were written.

From format 3 every file has a checksum. Earlier stores, and copies made by other programs, are
checked for what their structure can show. Blosc reads past the end of a cut chunk, so a file is
checked before Zarr sees it.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ._durable import write_whole

# Within an array, since Zarr warns of any other file in a group.
_SUMS = "gene/.checksums"
_BLOSC_HEADER = 16  # bytes, of which the last four are the length of the whole chunk
_CHANGING = ("complete", "tied_genes")


def damaged(path: Path, problem: str = "is lost or damaged") -> ValueError:
    """The refusal of a store that no run can repair."""
    return ValueError(f"{path} {problem}. Restore it, or delete the store and run genes again.")


def read_json(path: Path) -> dict[str, Any]:
    """One of a store's small files."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    raise damaged(path)


def _crc(path: Path, seed: int = 0) -> int | None:
    try:
        return zlib.crc32(path.read_bytes(), seed)
    except FileNotFoundError:
        return None


def has_checksums(store: Path) -> bool:
    """Whether the store was written with them, and not copied without."""
    return (store / _SUMS).is_dir()


def recorded_attributes(store: Path) -> dict[str, Any]:
    """Those that the store was created with, if it has checksums."""
    found = read_json(store / _SUMS / "fixed").get("attributes") if has_checksums(store) else None
    return found if isinstance(found, dict) else {}


def record_fixed(store: Path) -> None:
    """Record the files of a new store, which no block of results will change."""
    files = [path for path in store.rglob("*") if path.is_file() and path != store / ".zattrs"]
    attributes = {k: v for k, v in read_json(store / ".zattrs").items() if k not in _CHANGING}
    sums = {path.relative_to(store).as_posix(): _crc(path) for path in files}
    (store / _SUMS).mkdir()
    write_whole(store / _SUMS / "fixed", json.dumps({"attributes": attributes, "files": sums}))


def record_block(store: Path, start: int, chunks: Iterable[Path], tied: int) -> None:
    """The count of tied genes seeds the checksums, so that they cover it too."""
    sums = {path.parent.name: _crc(path, tied) for path in chunks}
    write_whole(store / _SUMS / str(start), json.dumps({"tied": tied, "chunks": sums}))


def tied_in_block(store: Path, start: int) -> int:
    """What :func:`record_block` was given."""
    return read_json(store / _SUMS / str(start))["tied"]


def changed_in_block(store: Path, start: int, chunks: Iterable[Path]) -> str | None:
    """Names the first chunk that differs from its checksum."""
    record = store / _SUMS / str(start)
    try:
        tied, sums = map(read_json(record).__getitem__, ("tied", "chunks"))
        changed = [path for path in chunks if _crc(path, tied) != sums[path.parent.name]]
    except (ValueError, KeyError, TypeError):
        return str(record)
    return f"{changed[0]}, or its checksum in {record}" if changed else None


def is_whole(chunk: Path) -> bool:
    """Whether a chunk's file exists, and has the length that it claims."""
    try:
        with open(chunk, "rb") as file:
            header, size = file.read(_BLOSC_HEADER), os.fstat(file.fileno()).st_size
    except FileNotFoundError:
        return False
    blosc = "blosc" in str(read_json(chunk.with_name(".zarray")).get("compressor"))
    return size > 0 and (not blosc or int.from_bytes(header[12:], "little") == size)


def _was_rewritten(store: Path, name: str, attributes: dict[str, Any]) -> bool:
    """Whether a file changed as it does when xarray adds to a store.

    xarray writes new attributes in two places, and no chunk for symbols that are all empty.
    """
    with contextlib.suppress(ValueError, KeyError, TypeError):
        if name.endswith(".zattrs"):
            found = read_json(store / name)
            kept = all(found.get(k, v) == v for k, v in attributes.items())
            return kept and found == read_json(store / ".zmetadata")["metadata"][name]
        if name.startswith("symbol/") and not (store / name).exists():
            return read_json(store / "symbol/.zarray")["dtype"] == "<U1"
    return False


def _check_sums(store: Path) -> None:
    record = store / _SUMS / "fixed"
    attributes, files = map(read_json(record).get, ("attributes", "files"))
    if not isinstance(attributes, dict) or not isinstance(files, dict):
        raise damaged(record)
    changed = [name for name, crc in files.items() if _crc(store / name) != crc]
    if not read_json(store / ".zattrs").items() >= attributes.items():
        changed.append(".zattrs")
    if changed := [name for name in changed if not _was_rewritten(store, name, attributes)]:
        raise damaged(store / changed[0], f"is lost, or differs from its record in {record}")


def _check_structure(store: Path, arrays: list[str]) -> None:
    for name in arrays:
        read_json((store / name).with_name(".zgroup"))
        if "_ARRAY_DIMENSIONS" not in read_json(store / name / ".zattrs"):
            raise damaged(store / name / ".zattrs")
        read_json(store / name / ".zarray")
    if (store / "pool/.zattrs").exists():  # it holds nothing, so its loss does no harm
        read_json(store / "pool/.zattrs")


def _check_against_consolidated(store: Path, names: Iterable[str] | None) -> None:
    """A finished store holds its metadata twice. The copy alone can be made again."""
    copy = store / ".zmetadata"
    try:
        entries = dict(read_json(copy)["metadata"])
    except (ValueError, KeyError, TypeError):
        return
    for name, entry in entries.items():
        wanted = name in names if names else name.endswith((".zattrs", ".zarray"))
        if wanted and isinstance(entry, dict) and (store / name).exists():
            found = read_json(store / name)
            if any(found.get(key) != value for key, value in entry.items()):
                raise ValueError(
                    f"{store / name} and {copy} disagree, so one is damaged. Restore it; or if it "
                    "is the second, delete that and run genes again."
                )


def check_metadata(store: Path, arrays: list[str]) -> None:
    """Refuse damage to anything but results. Without checksums, chunks are left to the caller."""
    if has_checksums(store):
        _check_sums(store)
    else:
        _check_structure(store, arrays)
    _check_against_consolidated(store, [".zattrs"] if has_checksums(store) else None)
