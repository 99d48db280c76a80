"""Keeping compiled programs between runs of the command."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path

import jax


def _processor() -> str:
    """A home folder may be shared by machines that cannot run each other's code."""
    features = platform.node()
    with contextlib.suppress(OSError, TypeError):
        features = re.search("(?m)^(flags|Features).*", Path("/proc/cpuinfo").read_text())[0]  # type: ignore[index]
    return hashlib.sha256(features.encode()).hexdigest()[:16]


def use_cache() -> None:
    """In the user's cache folder if that can be written, unless JAX has been given another."""
    # JAX compiles anew what it cannot read or write there, which needs no warning.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache", "jaxcorpcor", _processor())
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
            # On loading, XLA's CPU backend mistakes its own tuning hints for instructions that
            # the machine lacks, and logs pages of false alarms. Real faults are still raised.
            if "JAX_LOGGING_LEVEL" not in os.environ:
                jax.config.update("jax_logging_level", "CRITICAL")
