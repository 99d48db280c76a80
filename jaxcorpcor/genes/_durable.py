"""Making sure that what was written is on the disk."""

import contextlib
import os
from pathlib import Path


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


def write_whole(path: Path, text: str) -> None:
    """A small file, which no crash can leave half written."""
    draft = path.with_suffix(".partial")
    draft.write_text(text)
    sync(draft)
    draft.replace(path)
