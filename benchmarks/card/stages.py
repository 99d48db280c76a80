"""The stages. All their work is done in other processes, which are stopped when time is up."""

import functools
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

from jaxcorpcor._core.device.host import cores

from . import check, command, data, timed

Row = tuple[str, dict[str, Any]]
_SECONDS, _SMALL_SECONDS = 460, 1500  # on a card, and on as few as two cores
# So many processes fit on a card beside each other: with small arrays, and with large ones.
_CHECKING, _COMPILING = 15, 6


class Run:
    """One method for each stage, which yields its rows."""

    def __init__(self, small: bool, whole: bool, only: list[str], cache: str) -> None:
        self._small, self._only, self._start = small, only, time.monotonic()
        self._whole = whole
        self._cached = {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }

    def _left(self) -> float:
        allowed = _SMALL_SECONDS if self._small else _SECONDS
        return max(self._start + allowed - time.monotonic(), 0)

    def _chosen(self, names: Any) -> list[str]:
        return [name for name in names if not self._only or any(w in name for w in self._only)]

    def _map(self, fn: Callable, calls: list, most: int = 1, **env: str) -> Iterator[Any]:
        """A call that fails, or whose process dies, gives a row that says so."""
        pool = ProcessPoolExecutor(min(most, cores()), multiprocessing.get_context("spawn"))
        try:
            with mock.patch.dict(os.environ, env):
                futures = [pool.submit(fn, *arguments) for arguments in calls]
            for future in futures:
                if error := future.exception(self._left()):
                    yield {"faults": [f"{type(error).__name__}: {str(error)[:200]}"]}
                else:
                    yield future.result()
        finally:
            for process in multiprocessing.active_children():
                process.kill()
            pool.shutdown(cancel_futures=True)

    def check(self) -> Iterator[Row]:
        names, env = self._chosen(check.TABLE), {"OPENBLAS_NUM_THREADS": "1"}
        small = self._small and not self._whole
        calls = [(name, small) for name in names]
        expected = list(self._map(check.reference, calls, cores(), **env, **command.CORES_ALONE))
        calls = [(*pair, small) for pair in zip(names, expected, strict=True)]
        for name, found in zip(
            names, self._map(check.errors, calls, _CHECKING, **env), strict=True
        ):
            yield (
                name,
                found
                if "faults" in found
                else {"errors": found, "faults": check.faults(name, found)},
            )

    def time(self) -> Iterator[Row]:
        titles = self._chosen(timed.WORK)
        if not self._small:
            calls = [(title, False, True) for title in titles]
            list(self._map(timed.time_work, calls, _COMPILING, **self._cached))
        calls = [(title, self._small) for title in titles]
        yield from zip(titles, self._map(timed.time_work, calls, **self._cached), strict=True)

    def first(self) -> Iterator[Row]:
        for name in self._chosen(timed.FIRST_CALLS):
            (found,) = self._map(timed.first_call, [(name, self._small)])
            yield f"First call of `{name}`", found

    def genes(self) -> Iterator[Row]:
        write = functools.partial(data.write_study, small=self._small)
        yield from command.rows(write, self._small, self._left)


STAGES = "check", "time", "first", "genes"
