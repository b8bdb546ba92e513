"""Brings back the shards of assigned partitions, off the thread that polls.

The poll thread calls `request`, `cancel` and `take`; the restoring threads call `step`.
A failure of the store or the brokers is retried for as long as the partition is assigned.
"""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ..errors import ClusterError, StateError, StoreError
from ..instruments import Metrics
from ..logs import LogThrottle
from ..records.runs import TopicPartition
from .restorer import PartitionRestorer, RestoredPartition, RestoreRequest

RETRY_SECONDS = 1.0
_VANISHED_SECONDS = 10.0


@dataclass(eq=False)
class _Job:
    request: RestoreRequest
    requested: float
    due: float | None  # None while a thread has it, and once it is done
    result: RestoredPartition | None = None


class RestoreQueue:
    def __init__(
        self,
        restorer: PartitionRestorer,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._restorer, self._metrics, self._clock = restorer, metrics, clock
        self._changed = threading.Condition()
        self._jobs: dict[TopicPartition, _Job] = {}
        self._throttle = LogThrottle()

    def request(self, request: RestoreRequest) -> None:
        with self._changed:
            now = self._clock()
            self._jobs[request.partition] = _Job(request, requested=now, due=now)
            self._changed.notify()

    def cancel(self, partitions: Iterable[TopicPartition]) -> None:
        with self._changed:
            for partition in partitions:
                self._jobs.pop(partition, None)

    def pending(self) -> list[TopicPartition]:
        with self._changed:
            return [partition for partition, job in self._jobs.items() if not job.request.vanished]

    def pop_restored(self) -> list[RestoredPartition]:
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
            job.due, partition = None, job.request.partition
        try:
            job.result = self._restorer.restore(job.request)
        except (StoreError, ClusterError) as error:
            self._metrics.restore_failures.inc()
            self._throttle.warn("restore", "cannot restore %s yet: %s", partition, error)
            job.due = self._clock() + RETRY_SECONDS
        except StateError:
            if self._jobs.get(partition) is job:  # otherwise it is its next owner's concern
                raise
        else:
            if job.result is None:
                job.due = self._clock() + _VANISHED_SECONDS
            else:
                self._metrics.restore_seconds.observe(self._clock() - job.requested)
        return True
