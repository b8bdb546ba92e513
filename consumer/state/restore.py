"""Finds where to count on from in assigned partitions, off the poll thread.

The fetcher puts a `RestoreRequest` into the `RestoreQueue` when a partition is assigned, and again
if it is interrupted or its offsets are in doubt. A restore thread passes the requests to the
`PartitionRestorer`, which moves no counters:

  - It reads each log to its end, and takes the partition's position from the total.
  - It compares that with the offsets that the partition now holds. If the partition no longer
    continues from there, there is a gap. A gap stops the worker, unless the user has given
    --accept-gaps; it is then recorded in the partition's state.

The fetcher then pops the results from the queue, and installs them in the engine. A failure of the
store or the brokers is retried for as long as the partition is assigned.
"""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from sketch_core.worker_api import (
    GapCause,
    PartitionState,
    Position,
    SketchPartition,
    position_of,
)

from ..errors import ClusterError, StateError, StoreError
from ..event_metrics import Metrics
from ..kafka_types import ClusterMetadata, GroupCommit, OffsetRange, TopicPartition, same_topic
from ..logs import LogThrottle, log
from ..settings.model import Settings
from ..store.interface import Store
from ..store.log_client import RECOUNT_REMEDY, LogClient
from ..timing import now_ms
from .owned_partition import OwnedPartition

RETRY_SECONDS = 1.0
_GAP_REMEDY = (
    f"to keep the counts and resume after the gap, add --accept-gaps; or, {RECOUNT_REMEDY}"
)


@dataclass
class RestoreRequest:
    """A partition to restore, and what earlier attempts have found out about it."""

    partition: TopicPartition
    # An offset that the partition has turned out not to continue to, and the position of each
    # sketch that had counted so far.
    rejected_offset: int | None = None
    rejected_positions: Mapping[str, Position | None] = field(default_factory=dict)
    seemed_truncated: bool = False  # a truncation is believed only when it is seen a second time
    # Why the partition cannot be counted here for now, though nothing has failed.
    idle_reason: str | None = None


class RestoredPartition(NamedTuple):
    """Each sketch's place in a partition, ready to be installed in the engine."""

    partition: TopicPartition
    sketches: list[OwnedPartition]
    leader_epoch: int | None  # of the partition's leader at the time of the restore


class PartitionRestorer:
    """The steps that restore partitions. `RestoreQueue` adds the scheduling and the retries."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        logs: Mapping[str, LogClient],
        engine_lock: "threading.RLock",
        cluster: ClusterMetadata,
    ) -> None:
        self._settings = settings
        self._store = store
        self._logs = logs
        self._engine_lock = engine_lock
        self._cluster = cluster

    def restore(self, requests: Sequence[RestoreRequest]) -> list[RestoredPartition]:
        """Restore the partitions, except those that must wait. Their requests say why.

        A StoreError or a ClusterError is worth retrying. Any other StateError is permanent.
        """
        partitions = [request.partition for request in requests]
        topics = {partition.topic for partition in partitions}
        topic_ids = {topic: self._cluster.current_topic_id(topic) for topic in topics}
        self._read_logs()
        commits = {}
        if new := [p for p in partitions if any(p not in log.durable for log in self._logs_of(p))]:
            commits = self._cluster.last_commits(self._settings.names.name, new)
        if commits:
            self._read_logs()  # again, or a first commit that has just been made would seem lost
        states = {p: self._states(p, topic_ids[p.topic]) for p in partitions}

        replaced = {
            partition.topic
            for partition in partitions
            for state in states[partition].values()
            if state and not same_topic(state.topic_id, topic_ids[partition.topic])
        }
        existing = self._cluster.end_offsets(replaced) if replaced else {}
        for request in requests:
            exists = request.partition.topic not in replaced or request.partition in existing
            self._note_if_idle(request, states[request.partition], exists)
        active = [request for request in requests if request.idle_reason is None]
        if not active:
            return []
        # Fetch these after the states, or a commit in between would seem to be past the end.
        offset_ranges = self._cluster.offset_ranges([request.partition for request in active])
        restored = []
        for request in active:
            partition = request.partition
            offset_range = offset_ranges[partition]
            if not same_topic(offset_range.topic_id, topic_ids[partition.topic]):
                raise ClusterError(f"topic {partition.topic} has just been created again")
            sketches = [
                self._resume(request, sketch, state, offset_range, commits.get(partition))
                for sketch, state in states[partition].items()
            ]
            restored.append(RestoredPartition(partition, sketches, offset_range.leader_epoch))
        return restored

    def _read_logs(self) -> None:
        self._store.refresh()
        for client in self._logs.values():
            client.catch_up()

    def _logs_of(self, partition: TopicPartition) -> list[LogClient]:
        sketches = self._settings.sketches.items()
        return [self._logs[name] for name, sketch in sketches if partition.topic in sketch.topics]

    def _states(
        self, partition: TopicPartition, topic_id: str | None
    ) -> dict[str, PartitionState | None]:
        """Return each sketch's state of the partition, with what this worker has counted."""
        states = {}
        with self._engine_lock:
            for client in self._logs_of(partition):
                shard = client.log.shard
                # Since its last commit, a shard may have read from the topic that replaced its own.
                uncommitted = shard.partitions[partition] if partition in shard.starts else None
                if uncommitted and not same_topic(uncommitted.topic_id, topic_id):
                    shard.reset()
                states[client.log.sketch] = shard.partitions.get(partition)
        return states

    def _note_if_idle(
        self, request: RestoreRequest, states: Mapping[str, PartitionState | None], exists: bool
    ) -> None:
        """Set the request's `idle_reason`. A partition that has vanished may raise, as a gap."""
        partition = request.partition
        reason = None
        if not exists:
            reason = "is gone from its topic; replies use its last checkpoint"
            topic_id = self._cluster.topic_ids.get(partition.topic)
            for sketch, state in states.items():
                if not state or same_topic(state.topic_id, topic_id):
                    continue
                if not self._settings.accept_gaps:
                    name = SketchPartition(sketch, *partition)
                    raise _gap_error(name, state, "recreated", OffsetRange(topic_id, 0, 0))
        elif any(partition in client.log.shard.contested for client in self._logs_of(partition)):
            reason = "is paused, as another worker counts it too; is --name in use twice?"
        if reason is not None and reason != request.idle_reason:
            log.warning("%s %s", partition, reason)
        request.idle_reason = reason

    def _resume(
        self,
        request: RestoreRequest,
        sketch: str,
        state: PartitionState | None,
        offset_range: OffsetRange,
        commit: GroupCommit | None,
    ) -> OwnedPartition:
        """Return where one sketch counts on from. Raise for a gap, unless gaps are accepted."""
        partition = request.partition
        name = SketchPartition(sketch, *partition)
        position = position_of(state)
        if state is None:
            state = self._first_state(name, offset_range, commit)
        cause = _find_gap(
            state, offset_range, _was_rejected(request, sketch, position, offset_range)
        )
        newly_truncated = cause == "truncated" and not state.truncated
        if newly_truncated and not request.seemed_truncated:
            # The end offset may have come from a broker that is no longer the leader.
            request.seemed_truncated = True
            raise ClusterError(f"{partition} seems to have been truncated; checking again")
        if cause and not self._settings.accept_gaps:
            if newly_truncated:
                self._mark_truncated(self._logs[sketch], partition, state)
            raise _gap_error(name, state, cause, offset_range)
        if cause:
            offset = offset_range.low
            if cause == "truncated":
                offset = max(offset_range.low, min(state.offset, offset_range.high))
            description = _describe_gap(name, state, cause, offset_range)
            log.warning("%s; resuming from offset %d, with a gap", description, offset)
            state = state.with_gap(cause, offset)
        state = msgspec.structs.replace(state, topic_id=offset_range.topic_id or state.topic_id)
        if state.last_record and state.last_record.offset < offset_range.low:
            state = msgspec.structs.replace(state, last_record=None)  # it cannot be read again
        return OwnedPartition(sketch, partition, self._logs[sketch], state, position)

    def _first_state(
        self, name: SketchPartition, offset_range: OffsetRange, commit: GroupCommit | None
    ) -> PartitionState:
        """Start a partition that has no position. The group's commit may show that it had one."""
        low = offset_range.low
        if commit is not None and name.sketch in commit.sketches:
            partition = TopicPartition(name.topic, name.partition)
            loss = describe_loss(self._logs[name.sketch], partition, commit)
            if low == 0:
                log.warning("%s; counting all of it again. Is --checkpoint-dir right?", loss)
            elif self._settings.accept_gaps:
                log.warning("%s", loss)
                return PartitionState(offset_range.topic_id, 0)  # the deleted records are its gap
            else:
                raise StateError(
                    f"{loss}, and records below offset {low} are gone; point --checkpoint-dir or "
                    "--restore-from at the snapshots, continue without them with --accept-gaps "
                    f"or, {RECOUNT_REMEDY}"
                )
        trimmed_before = now_ms() if low and self._settings.sketches[name.sketch].window else 0
        return PartitionState(
            offset_range.topic_id, low, began_at=low, trimmed_before=trimmed_before
        )

    def _mark_truncated(
        self, client: LogClient, partition: TopicPartition, state: PartitionState
    ) -> None:
        """Record the truncation for the last checkpoint, so that no restart can hide it."""
        with self._engine_lock:
            if position_of(client.log.shard.partitions.get(partition)) == state.position:
                client.log.shard.move(partition, state.marked_truncated())


def describe_loss(client: LogClient, partition: TopicPartition, commit: GroupCommit) -> str:
    """Describe a partition that has no position, although the group's commit shows it had one."""
    sketch = client.log.sketch
    return (
        f"{SketchPartition(sketch, *partition)} was checkpointed at offset {commit.offset}, "
        f"but this worker finds no snapshot in {client.store.locate(sketch)}"
    )


def _was_rejected(
    request: RestoreRequest, sketch: str, position: Position | None, offset_range: OffsetRange
) -> bool:
    """Return whether this position was found to be past a truncation."""
    # If retention has deleted the offset, its rejection needs no other explanation.
    if position is None or request.rejected_offset is None:
        return False
    if not offset_range.low <= request.rejected_offset <= position.offset:
        return False
    return request.rejected_positions.get(sketch) == position  # or a later owner has moved it


def _find_gap(state: PartitionState, offset_range: OffsetRange, rejected: bool) -> GapCause | None:
    """Return why the partition does not continue from this state, or None if it does."""
    if not same_topic(state.topic_id, offset_range.topic_id):
        return "recreated"
    if rejected or state.offset > offset_range.high or state.truncated:
        return "truncated"
    if state.offset < offset_range.low:
        return "retention"
    return None


def _gap_error(
    name: SketchPartition, state: PartitionState, cause: GapCause, offset_range: OffsetRange
) -> StateError:
    return StateError(f"{_describe_gap(name, state, cause, offset_range)}; {_GAP_REMEDY}")


def _describe_gap(
    name: SketchPartition, state: PartitionState, cause: GapCause, offset_range: OffsetRange
) -> str:
    explanations = {
        "retention": f"retention has deleted the records below offset {offset_range.low}",
        "truncated": "the partition has been truncated, and has lost records that were counted",
        "recreated": "the topic has been deleted and created again since, so its offsets differ",
    }
    return f"{name} has counted up to offset {state.offset}, but {explanations[cause]}"


@dataclass(eq=False)
class _Job:
    """A request in the queue, with the time of its next attempt or with its result."""

    request: RestoreRequest
    requested_at: float
    due_at: float | None  # None while a thread works on the job, and once it is done
    batch_limit: int = 2**20  # halved at each failure, so that one partition holds up few others
    result: RestoredPartition | None = None


class RestoreQueue:
    """The restores that are waiting, running or finished, with retries for those that fail.

    The poll thread calls `request`, `cancel` and `pop_restored`. The restore threads call `run`.
    """

    def __init__(
        self,
        restorer: PartitionRestorer,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._restorer = restorer
        self._metrics = metrics
        self._clock = clock
        self._changed = threading.Condition()
        self._jobs: dict[TopicPartition, _Job] = {}
        self._throttle = LogThrottle()

    def request(self, requests: Iterable[RestoreRequest]) -> None:
        """Queue restores. Each replaces any earlier one of the same partition."""
        with self._changed:
            now = self._clock()
            for request in requests:
                self._jobs[request.partition] = _Job(request, requested_at=now, due_at=now)
            self._changed.notify()

    def cancel(self, partitions: Iterable[TopicPartition]) -> None:
        """Drop the partitions' restores. One that is running finishes, and is then ignored."""
        with self._changed:
            for partition in partitions:
                self._jobs.pop(partition, None)

    def pending(self) -> list[TopicPartition]:
        """Return the partitions that are still in the queue, except those that are idle."""
        with self._changed:
            return [p for p, job in self._jobs.items() if job.request.idle_reason is None]

    def pop_restored(self) -> list[RestoredPartition]:
        """Remove the finished restores from the queue, and return their results."""
        if not self._jobs:
            return []
        with self._changed:
            results = [job.result for job in self._jobs.values() if job.result]
            self.cancel(restored.partition for restored in results)
        return results

    def run(self, stopping: threading.Event) -> None:
        """Restore partitions as they become due, until `stopping` is set."""
        while not stopping.is_set():
            if not self.step():
                with self._changed:
                    self._changed.wait(RETRY_SECONDS / 4)

    def step(self) -> bool:
        """Try to restore the partitions that are due, together. Return False if none is due."""
        with self._changed:
            now = self._clock()
            due = [
                job for job in self._jobs.values() if job.due_at is not None and job.due_at <= now
            ]
            if not due:
                return False
            due.sort(key=lambda job: job.due_at or 0.0)
            jobs = {job.request.partition: job for job in due[: due[0].batch_limit]}
            for job in jobs.values():
                job.due_at = None
        try:
            for restored in self._restorer.restore([job.request for job in jobs.values()]):
                job = jobs.pop(restored.partition)
                job.result = restored
                self._metrics.restore_seconds.observe(self._clock() - job.requested_at)
        except (StoreError, ClusterError) as error:
            self._metrics.restore_failures.inc(len(jobs))
            self._throttle.warn("restore", "cannot restore %s yet: %s", min(jobs), error)
            for job in jobs.values():
                job.batch_limit = (len(jobs) + 1) // 2
        except StateError:
            # If a job has been cancelled, the error may be for that partition's next owner.
            if all(self._jobs.get(partition) is job for partition, job in jobs.items()):
                raise
        for job in jobs.values():
            job.due_at = self._clock() + RETRY_SECONDS
        return True
