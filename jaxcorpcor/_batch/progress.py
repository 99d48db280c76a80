"""Progress on standard error, with the rate and the time left."""

import sys
import threading
import time
from typing import Any, Self

_LOG_SECONDS = 5


class ProgressBar:
    """Counts finished items, from any thread. In a log it writes a line now and then instead."""

    def __init__(
        self,
        total: int,
        label: str = "",
        unit: str = "dataset",
        *,
        enabled: bool = True,
        done: int = 0,
    ) -> None:
        self._total, self._done, self._enabled = total, done, enabled
        self._style: dict[str, Any] = {"unit": unit, "unit_scale": unit == "B", "initial": done}
        self._label, self._lock = label, threading.Lock()
        self._bar: Any = None
        self._shown: int | None = None

    def __enter__(self) -> Self:
        self._started = self._logged = time.monotonic()
        if self._enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, desc=self._label, smoothing=0.1, **self._style)
        return self

    def __exit__(self, error: object, *details: object) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._enabled and error is None and self._shown != self._done:
            self._log()

    def advance(self, count: int) -> None:
        """Record that ``count`` more items are finished."""
        with self._lock:
            self._done += count
            if self._bar is not None:
                self._bar.update(count)
            elif self._enabled and time.monotonic() - self._logged > _LOG_SECONDS:
                self._log()

    def _log(self) -> None:
        from tqdm import tqdm

        self._logged, self._shown = time.monotonic(), self._done
        elapsed = self._logged - self._started
        line = tqdm.format_meter(
            self._done, self._total, elapsed, prefix=self._label, ascii=True, **self._style
        )
        print(line, file=sys.stderr, flush=True)
