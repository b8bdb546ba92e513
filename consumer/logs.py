"""Logging at a bounded rate."""

import logging
import threading
import time
from collections.abc import Callable, Hashable

from .text import printable

log = logging.getLogger("ksketch")


class Throttle:
    """Logs `burst` warnings of each kind in a period, and then says how many it held back."""

    def __init__(
        self, burst: int = 1, period: float = 30.0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._burst, self._period, self._clock = burst, period, clock
        self._lock = threading.Lock()
        self._periods: dict[Hashable, tuple[float, int]] = {}  # kind: (start, warnings so far)

    def warn(self, kind: Hashable, message: str, *arguments: object) -> None:
        """`kind` must come from a bounded set."""
        now = self._clock()
        with self._lock:
            start, count = self._periods.get(kind, (now, 0))
            held_back = 0
            if now - start >= self._period:
                start, count, held_back = now, 0, count - self._burst
            self._periods[kind] = start, count + 1
        if count < self._burst:
            more = f" ({held_back} more like this were not logged)" if held_back > 0 else ""
            log.warning(message + more, *arguments)


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(super().formatMessage(record))


def log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
