"""One lock file per process of a run, beside its output. A lock ends with its process."""

import contextlib
import glob
import os
import warnings
from pathlib import Path

import filelock


class Locks:
    """Process i of N holds lock i, and any left by a process i + N, i + 2N... of an earlier run."""

    def __init__(self, out: Path, index: int, count: int) -> None:
        self._stem = f"{out.with_name('.' + out.name)}.lock-"
        self._others = [i for i in range(count) if i != index]
        self._held: list[filelock.BaseFileLock] = []
        self._alive: set[int] = set()
        found = [name.removeprefix(self._stem) for name in glob.glob(glob.escape(self._stem) + "*")]
        for i in {index, *(int(i) for i in found if i.isdigit() and int(i) % count == index)}:
            lock = filelock.FileLock(f"{self._stem}{i}", timeout=0, thread_local=False)
            try:
                lock.acquire()
            except filelock.Timeout:
                self.release()
                raise ValueError(
                    f"Another run is writing {out}. Wait for it to end, or stop it. If there is "
                    f"none, a killed job left its marker: delete {lock.lock_file}."
                ) from None
            except (OSError, NotImplementedError) as error:
                if os.access(out.parent, os.W_OK):
                    message = f"{out} cannot be locked ({error}). Start no second run on it."
                    warnings.warn(message, stacklevel=2)
                return
            self._held.append(lock)

    def stopped(self) -> int | None:
        """Another process of this run that has given up its lock, if any."""
        alive = {i for i in self._others if os.path.exists(f"{self._stem}{i}")}
        gone, self._alive = self._alive - alive, self._alive | alive
        return min(gone, default=None)

    def release(self) -> None:
        """Give up the locks, and remove their files."""
        while self._held:
            lock = self._held.pop()
            with contextlib.suppress(OSError):
                os.unlink(lock.lock_file)
            lock.release()
