"""Making sure that what was written is on the disk, and is still there."""

import contextlib
import os
from pathlib import Path

_BLOSC_HEADER = 16  # bytes, of which the last four are the length of the whole chunk


def sync(*paths: Path) -> None:
    """Flush files, and then the folders that name them."""
    for path in paths:
        with open(path, "rb+") as file:
            os.fsync(file.fileno())
    sync_folders(*{path.parent for path in paths})


def sync_folders(*folders: Path) -> None:
    """Windows and some network file systems cannot flush a folder."""
    for folder in folders:
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def is_whole(chunk: Path, blosc: bool) -> bool:
    """Whether a chunk's file exists, and has the length that it claims."""
    try:
        with open(chunk, "rb") as file:
            header, size = file.read(_BLOSC_HEADER), os.fstat(file.fileno()).st_size
    except FileNotFoundError:
        return False
    return size > 0 and (not blosc or int.from_bytes(header[12:], "little") == size)
