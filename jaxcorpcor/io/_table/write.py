"""Matrices and edge lists, each written whole or not at all."""

import contextlib
import errno
import gzip
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._numbers import is_number


def check_writable(path: Path) -> None:
    """Refuse a folder in which no file can be made. Its permissions do not always tell."""
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(
            f"{path} cannot be written in its folder ({error.strerror}). Choose another."
        ) from None


def _identity(path: Path) -> object:
    """What two names of one file share. macOS and Windows do not tell Gene.csv from gene.csv."""
    if path.is_file() or path.is_dir():
        return path.stat().st_dev, path.stat().st_ino or path.resolve()
    name = str(path.resolve())
    return name.casefold() if sys.platform in ("darwin", "win32") else name


def check_outputs(source: Path, outputs: list[Path]) -> None:
    """Refuse, before any work, what cannot be written or would harm the input."""
    places = {_identity(place) for path in outputs for place in (path, *path.resolve().parents)}
    if len(set(map(_identity, outputs))) < len(outputs) or _identity(source) in places:
        raise ValueError(f"Each output must be a file of its own, apart from {source}.")
    for path in outputs:
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{path} cannot be written: name a file in a folder that exists.")
        if path.is_file() or not path.exists():
            check_writable(path)


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """Names the target of a failed write, which the system's message does not."""
    try:
        yield
    except OSError as error:
        if error.filename and error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        # NumPy reports a short write with no number.
        cause = error.strerror or f"{error}. Is the disk full?"
        raise OSError(error.errno, f"{target} could not be written: {cause}") from None


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[Any]:
    """A file that takes the place of ``target`` once it is whole; gzip if that ends in .gz."""
    direct = target.exists() and not target.is_file()  # such as /dev/stdout
    scratch = target if direct else target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        with writing(target), open(scratch, "wb") as file:
            packed = target.suffix.lower() == ".gz"
            with gzip.GzipFile("", "wb", 6, file) if packed else file as content:
                yield content
        if not direct:
            os.replace(scratch, target)
    finally:
        if not direct:
            scratch.unlink(missing_ok=True)


def _cell(value: Any) -> str:
    """A number, or a quoted label that a spreadsheet will not run as a formula."""
    if not isinstance(value, str):
        return "" if value is None else "NA" if value != value else str(value)
    risky = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    label = f"'{value}" if risky and not is_number(value) else value
    return '"' + label.replace('"', '""') + '"'


def _line(*cells: Any) -> bytes:
    return (",".join(map(_cell, cells)) + "\n").encode()


def labels_path(path: Path) -> Path | None:
    """Where the labels go, if the matrix's format has no room for them."""
    return path.with_suffix(".labels.txt") if path.suffix.lower() == ".npy" else None


def write_matrix(path: Path, matrix: np.ndarray, labels: Sequence[str]) -> None:
    """As CSV with labels on both axes, or as ``.npy`` with one label per line beside it."""
    with _replacing(path) as file:
        if beside := labels_path(path):
            np.save(file, matrix)
            with _replacing(beside) as names:
                names.writelines(f"{' '.join(label.splitlines())}\n".encode() for label in labels)
        else:
            file.write(_line("", *labels))
            file.writelines(_line(label, *row) for label, row in zip(labels, matrix, strict=True))


def write_columns(path: Path, columns: dict[str, Any]) -> None:
    """As CSV with a header."""
    with _replacing(path) as file:
        file.write(_line(*columns))
        file.writelines(_line(*row) for row in zip(*columns.values(), strict=True))
