"""Clocks, memory, and running a measurement in a process of its own."""

import json
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The shortest of several runs, each waited for."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        best = min(best, time.perf_counter() - start)
    return best


def status_gb(field: str) -> float:
    """One of Linux's memory figures for this process."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e9


def peak_gb() -> float:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # where ru_maxrss would start from the parent's peak
        return status_gb("VmHWM")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(module: str, *args: str) -> Any:
    """Run a benchmark module, and return the JSON on its last line."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *args]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def describe_machine() -> str:
    """The device and the versions that the figures belong to."""
    device = jax.devices()[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{device} ({platform.machine()}), {versions}"


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    """A Markdown table, each row as soon as it is known."""
    for index, row in enumerate(rows):
        if index == 0:
            print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
        print("| " + " | ".join(row) + " |", flush=True)
