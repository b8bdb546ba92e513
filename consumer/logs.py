"""ksketch's logger, and ways to hold its lines back."""

import logging
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

log = logging.getLogger("ksketch")


class LogThrottle:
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


@contextmanager
def capture_warnings() -> Iterator[list[str]]:
    """For a trial, whose steps would log what has not happened. It gathers their warnings."""
    warnings: list[str] = []

    def hold(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings.append(record.getMessage())
        return False

    log.addFilter(hold)
    try:
        yield warnings
    finally:
        log.removeFilter(hold)
