"""ksketch's logger, a rate limit for repeated warnings, and a way to capture warnings."""

import logging
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

log = logging.getLogger("ksketch")


class LogThrottle:
    """A rate limit for warnings: at most `burst` of each kind in `period` seconds.

    The first warning of the next period says how many were suppressed. It is thread-safe.
    """

    def __init__(
        self, burst: int = 1, period: float = 30.0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._burst = burst
        self._period = period
        self._clock = clock
        self._lock = threading.Lock()
        self._periods: dict[Hashable, tuple[float, int]] = {}  # kind: (start, warnings so far)

    def warn(self, kind: Hashable, message: str, *arguments: object) -> None:
        """Log a warning, unless its kind has reached the limit for this period.

        `kind` must come from a bounded set, because no kind is ever forgotten.
        """
        now = self._clock()
        with self._lock:
            start, count = self._periods.get(kind, (now, 0))
            suppressed = 0
            if now - start >= self._period:
                suppressed = count - self._burst
                start = now
                count = 0
            self._periods[kind] = (start, count + 1)
        if count < self._burst:
            if suppressed > 0:
                message += f" ({suppressed} more like this were not logged)"
            log.warning(message, *arguments)


@contextmanager
def capture_warnings() -> Iterator[list[str]]:
    """Silence ksketch's logger, and collect its warnings and errors in the yielded list.

    A dry run needs this, because its steps would log things that have not really happened.
    """
    warnings: list[str] = []

    def capture(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings.append(record.getMessage())
        return False

    log.addFilter(capture)
    try:
        yield warnings
    finally:
        log.removeFilter(capture)
