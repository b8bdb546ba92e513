"""Brings back the shards of assigned partitions, off the thread that polls.

The poll thread calls `request`, `cancel` and `take`; the restoring threads call `step`.
A failure of the store or the brokers is retried for as long as the partition is assigned.
"""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ..errors import ClusterError, StateError, StoreError
from ..instruments import Instruments
from ..logs import Throttle
from ..records.runs import Partition
from .restorer import Claim, Restored, Restorer

RETRY_SECONDS = 1.0
_VANISHED_SECONDS = 10.0


@dataclass(eq=False)
class _Job:
    claim: Claim
    requested: float
    due: float | None  # None while a thread has it, and once it is done
    result: Restored | None = None


class Restores:
    def __init__(
        self,
        restorer: Restorer,
        instruments: Instruments,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._restorer, self._instruments, self._clock = restorer, instruments, clock
        self._changed = threading.Condition()
        self._jobs: dict[Partition, _Job] = {}
        self._throttle = Throttle()

    def request(self, claim: Claim) -> None:
        with self._changed:
            now = self._clock()
            self._jobs[claim.partition] = _Job(claim, requested=now, due=now)
            self._changed.notify()

    def cancel(self, partitions: Iterable[Partition]) -> None:
        with self._changed:
            for partition in partitions:
                self._jobs.pop(partition, None)

    def pending(self) -> list[Partition]:
        with self._changed:
            return [partition for partition, job in self._jobs.items() if not job.claim.vanished]

    def take(self) -> list[Restored]:
        if not self._jobs:
            return []
        with self._changed:
            done = [job.result for job in self._jobs.values() if job.result]
            self.cancel(restored.partition for restored in done)
        return done

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            if not self.step():
                with self._changed:
                    self._changed.wait(RETRY_SECONDS / 4)

    def step(self) -> bool:
        """Try the partition that has waited longest. False if none is due."""
        with self._changed:
            now = self._clock()
            due = [job for job in self._jobs.values() if job.due is not None and job.due <= now]
            if not due:
                return False
            job = min(due, key=lambda job: job.due or 0.0)
            job.due, partition = None, job.claim.partition
        try:
            job.result = self._restorer.restore(job.claim)
        except (StoreError, ClusterError) as error:
            self._instruments.restore_failures.inc()
            self._throttle.warn("restore", "cannot restore %s yet: %s", partition, error)
            job.due = self._clock() + RETRY_SECONDS
        except StateError:
            if self._jobs.get(partition) is job:  # otherwise it is its next owner's concern
                raise
        else:
            if job.result is None:
                job.due = self._clock() + _VANISHED_SECONDS
            else:
                self._instruments.restore_seconds.observe(self._clock() - job.requested)
        return True
