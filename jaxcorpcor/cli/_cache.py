"""Keeping compiled programs between runs of the command."""

import contextlib
import functools
import hashlib
import itertools
import os
import platform
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import platformdirs

_MOST_BYTES = 2**28


def _processor() -> str:
    """A home folder may be shared by machines that cannot run each other's code."""
    features = platform.node()
    with contextlib.suppress(OSError, TypeError):
        features = re.search("(?m)^(flags|Features).*", Path("/proc/cpuinfo").read_text())[0]  # type: ignore[index]
    return hashlib.sha256(features.encode()).hexdigest()[:16]


def _folder() -> Path | None:
    """In the user's cache folder, if that can be written and is the user's alone."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = platformdirs.user_cache_path("jaxcorpcor", False) / _processor()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        own = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
        if own and os.access(folder, os.W_OK):
            return folder
    return None


def _prune(folder: Path) -> None:
    """Keep the programs that were used last."""
    with contextlib.suppress(OSError):
        entries = sorted(((p.stat(), p) for p in folder.iterdir()), key=lambda e: -e[0].st_atime)
        totals = itertools.accumulate(status.st_size for status, _ in entries)
        for total, (_, path) in zip(totals, entries, strict=True):
            if total > _MOST_BYTES:
                path.unlink()


def _healing(folder: Path, show: Callable[..., None], message: Any, *details: Any) -> None:
    """JAX warns of an entry that it cannot read, but writes a new one only where there is none."""
    if found := re.match(
        r"Error reading persistent compilation cache entry for '(\w+)'", str(message)
    ):
        for path in folder.glob(f"{found[1]}-*"):
            with contextlib.suppress(OSError):
                path.unlink()
    else:
        show(message, *details)


def use_cache() -> None:
    """Keep compiled code, unless JAX has been given a cache already."""
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    if jax.config.jax_compilation_cache_dir or not (folder := _folder()):  # type: ignore[attr-defined]
        return
    _prune(folder)
    warnings.filterwarnings("always", "Error reading persistent compilation cache")
    warnings.showwarning = functools.partial(_healing, folder, warnings.showwarning)
    # On loading, XLA's CPU backend mistakes its own tuning hints for instructions that the
    # machine lacks, and logs pages of false alarms. Real faults are still raised.
    if "JAX_LOGGING_LEVEL" not in os.environ:
        jax.config.update("jax_logging_level", "CRITICAL")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # A GPU's compiler would add files of its own, which are neither pruned nor mended here.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
