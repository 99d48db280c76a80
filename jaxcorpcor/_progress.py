"""A progress bar on standard error. The core has no dependency that draws one."""

import sys
import threading
import time

_WIDTH = 30


class ProgressBar:
    """Counts finished items, from any thread. In a log it writes a line now and then instead."""

    def __init__(self, total: int, *, enabled: bool = True, done: int = 0) -> None:
        self._total, self._done, self._enabled = total, done, enabled
        self._redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._started = self._drawn = time.monotonic()
        self._lock = threading.Lock()

    def __enter__(self) -> "ProgressBar":
        self._draw()
        return self

    def __exit__(self, *error: object) -> None:
        self._draw()
        if self._enabled and self._redraws:
            print(file=sys.stderr)

    def advance(self, count: int) -> None:
        """Record that ``count`` more items are finished."""
        with self._lock:
            self._done += count
            if time.monotonic() - self._drawn > (0.1 if self._redraws else 5):
                self._draw()

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        if self._enabled:
            bar = "#" * (_WIDTH * self._done // max(self._total, 1))
            line = (
                f"[{bar:<{_WIDTH}}] {self._done}/{self._total} {self._drawn - self._started:.0f} s"
            )
            print(
                f"\r{line}" if self._redraws else f"{line}\n", end="", file=sys.stderr, flush=True
            )
