"""The processes of a run: how they meet, and how they stop."""

import contextlib
import os
import re
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from ._locks import Locks

# How long a process that has finished its genes waits for the slowest.
_WAIT_SECONDS = 7 * 24 * 3600


class Terminated(SystemExit):
    """SIGTERM arrived. Like Ctrl-C, it unwinds the run and leaves its store ready to resume."""


def _connect(coordinator: str | None, count: int | None, index: int | None) -> None:
    # That service would take SIGTERM for itself, and only set a flag.
    if "jax_enable_preemption_service" in jax.config.values:
        jax.config.update("jax_enable_preemption_service", False)
    # JAX would listen on every interface, which a run on one machine does not need.
    local = coordinator and coordinator.startswith(("localhost:", "127.", "[::1]"))
    # JAX takes the GPU with the task's local rank, though Slurm may show each task just its own.
    own = re.fullmatch(r"[\w-]+", os.environ.get("CUDA_VISIBLE_DEVICES", ""))
    devices = [0] if own else None
    # Under Open MPI 5, JAX would ask mpi4py for whatever it is not told.
    mpi = [os.environ.get(f"OMPI_COMM_WORLD_{name}") for name in ("SIZE", "RANK", "LOCAL_RANK")]
    if all(mpi):
        size, rank, local_rank = (int(value or 0) for value in mpi)
        count, index = count or size, rank if index is None else index
        devices = devices or (None if "JAX_LOCAL_DEVICE_IDS" in os.environ else [local_rank])
    try:
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            local_device_ids=devices,
            coordinator_bind_address=coordinator if local else None,
            shutdown_timeout_seconds=_WAIT_SECONDS,
        )
    except (RuntimeError, ValueError) as error:
        if coordinator or not re.search("mpi4py|coordinator_address", str(error)):
            raise
        raise ValueError(
            "The scheduler does not tell where process 0 is. Give --coordinator HOST:PORT."
        ) from None
    # Finding the devices needs every process, so it must be done before any can stop.
    jax.local_devices()


class Process:
    """Number ``index`` of ``count``, holding its lock on the output."""

    def __init__(self, index: int, count: int, locks: Locks) -> None:
        self.index, self.count, self._locks = index, count, locks
        self._connected = False
        self._terminated = False
        self._leaving: Future[None] | None = None

    def _terminate(self, *details: Any) -> None:
        if not self._terminated:
            self._terminated = True
            self.check()

    def check(self) -> None:
        """Stop if this or another process was told to."""
        # Python drops what a handler raises during a callback of its collector, hence the flag.
        if self._terminated:
            raise Terminated(128 + signal.SIGTERM)
        if (other := self._locks.stopped()) is not None:
            raise ValueError(f"Process {other} has stopped. Run the same command again to resume.")

    def wait_for_others(self) -> None:
        """Return when every process has finished or stopped."""
        if self._connected:
            if self._leaving is None:
                # In a thread, since Python handles no signal while JAX waits.
                waiter = ThreadPoolExecutor(1)
                self._leaving = waiter.submit(jax.distributed.shutdown)
                waiter.shutdown(wait=False)
            self._leaving.result()


@contextlib.contextmanager
def join_run(
    out: Path, distributed: bool, coordinator: str | None, count: int | None, index: int | None
) -> Iterator[Process]:
    """Lock the output, and meet the other processes if there are any."""
    given = coordinator, count, index
    several = distributed or given != (None, None, None)
    if several and not distributed and (None in given or index not in range(count or 0)):
        raise ValueError("Give --coordinator, --num-processes N and --process-id from 0 to N - 1.")
    if distributed:
        _connect(*given)
        index, count = jax.process_index(), jax.process_count()
    locks = Locks(out, index or 0, count or 1)
    process = Process(index or 0, count or 1, locks)
    with contextlib.ExitStack() as stack:
        # A process that fails gives up its lock before it waits, which tells the others to stop.
        stack.callback(process.wait_for_others)
        stack.callback(locks.release)
        if several and not distributed:
            _connect(*given)
        process._connected = several
        unhandled = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
        if unhandled and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, process._terminate)
            stack.callback(signal.signal, signal.SIGTERM, signal.SIG_DFL)
        process.check()
        yield process
