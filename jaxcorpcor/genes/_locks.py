"""One lock file per process of a run, beside its output. A lock ends with its process."""

import contextlib
import errno
import glob
import os
import warnings
from pathlib import Path

try:
    import fcntl
except ModuleNotFoundError:  # Windows
    fcntl = None  # type: ignore[assignment]


def _lock(path: Path) -> int | None:
    """The descriptor that now holds the lock, or None if another process has it."""
    if fcntl is None:
        raise OSError(errno.ENOSYS, "this system has no flock")
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder removes the file, perhaps after we opened it.
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return os.dup(descriptor)
        except BlockingIOError:
            return None
        except FileNotFoundError:
            continue
        finally:
            os.close(descriptor)


class Locks:
    """Process i of N holds lock i, and any left by a process i + N, i + 2N... of an earlier run."""

    def __init__(self, out: Path, index: int, count: int) -> None:
        self._stem = f"{out.with_name('.' + out.name)}.lock-"
        self._others = [i for i in range(count) if i != index]
        self._held: dict[Path, int] = {}
        self._alive: set[int] = set()
        found = [name.removeprefix(self._stem) for name in glob.glob(glob.escape(self._stem) + "*")]
        for i in {index, *(int(i) for i in found if i.isdigit() and int(i) % count == index)}:
            path = Path(f"{self._stem}{i}")
            try:
                descriptor = _lock(path)
            except OSError as error:
                if os.access(out.parent, os.W_OK):
                    message = f"{out} cannot be locked ({error}). Start no second run on it."
                    warnings.warn(message, stacklevel=2)
                return
            if descriptor is None:
                self.release()
                raise ValueError(f"Another run is writing {out}. Wait for it to end, or stop it.")
            self._held[path] = descriptor

    def stopped(self) -> int | None:
        """Another process of this run that has given up its lock, if any."""
        alive = {i for i in self._others if os.path.exists(f"{self._stem}{i}")}
        gone, self._alive = self._alive - alive, self._alive | alive
        return min(gone, default=None)

    def release(self) -> None:
        """Give up the locks, and remove their files."""
        while self._held:
            path, descriptor = self._held.popitem()
            with contextlib.suppress(OSError):
                path.unlink()
            os.close(descriptor)
