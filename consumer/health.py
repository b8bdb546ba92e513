"""What /livez and /readyz say. Each probe gives what is wrong, or None."""

import time
from collections.abc import Callable, Sequence

from .records.runs import TopicPartition

STALL_SECONDS = 30.0  # well above the longest that the loop waits, which is for a hand-over


class Health:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._beat: float | None = None
        self._obstacle: str | None = "starting"
        self.probes = {"/livez": self.liveness, "/readyz": self.readiness}

    def beat(self, *, joined: bool, restoring: Sequence[TopicPartition]) -> None:
        """The poll loop calls this on every turn."""
        self._beat = self._clock()
        if not joined:
            self._obstacle = "not a member of the group"
        elif restoring:
            more = f" and {len(restoring) - 1} more" if len(restoring) > 1 else ""
            self._obstacle = f"restoring {restoring[0]}{more}"
        else:
            self._obstacle = None

    def stop(self, why: str = "stopping") -> None:
        """The loop has ended on purpose, and the last checkpoint must not be cut short."""
        self._beat, self._obstacle = None, why

    def liveness(self) -> str | None:
        beat = self._beat
        if beat is not None and (seconds := self._clock() - beat) >= STALL_SECONDS:
            return f"the poll loop has not advanced for {seconds:.0f} s"
        return None

    def readiness(self) -> str | None:
        return self.liveness() or self._obstacle
