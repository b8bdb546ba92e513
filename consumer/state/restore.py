"""Restores the shards of assigned partitions, off the poll thread.

The fetcher puts a `RestoreRequest` into the `RestoreQueue` when a partition is assigned, and again
if it has reason to doubt the partition's offsets. A restore thread passes the request to the
`PartitionRestorer`, which does three things:

  - It loads the newest intact snapshot of each of the partition's shards.
  - It compares each shard's offset with the offsets that the partition now holds. If the partition
    no longer continues from the shard, there is a gap. A gap stops the worker, unless the user
    has given --accept-gaps; it is then recorded in the shard.
  - It returns the shards, with the offset from which to fetch.

The fetcher then pops the result from the queue, and installs the shards in the engine. A failure
of the store or the brokers is retried for as long as the partition is assigned.
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sketch_core.worker_api import GapCause, Shard, ShardId

from ..errors import ClusterError, StateError, StoreError
from ..event_metrics import Metrics
from ..kafka_types import ClusterMetadata, OffsetRange, TopicPartition, same_topic
from ..logs import LogThrottle, log
from ..settings.model import Settings
from ..store.snapshot_reader import RECOUNT_REMEDY, ValidatingReader
from ..timing import now_ms
from .owned_shard import OwnedShard

RETRY_SECONDS = 1.0
_VANISHED_RETRY_SECONDS = 10.0
_GAP_REMEDY = (
    f"to keep the counts and resume after the gap, add --accept-gaps; or, {RECOUNT_REMEDY}"
)


@dataclass
class RestoreRequest:
    """A partition to restore, and what earlier attempts have found out about it."""

    partition: TopicPartition
    # The partition's shards, if this worker has just stopped counting into them.
    suspended_shards: Sequence[OwnedShard] = ()
    out_of_range: bool = False  # they stopped because the broker rejected the fetch offset
    seemed_truncated: bool = False  # a truncation is believed only when it is seen a second time
    vanished: bool = False  # the topic was created again, and does not have this partition yet


class RestoredPartition(NamedTuple):
    """A partition's shards, ready to be installed in the engine."""

    partition: TopicPartition
    owned_shards: list[OwnedShard]
    start: int  # the offset to fetch from


class PartitionRestorer:
    """The steps that restore a partition. `RestoreQueue` adds the scheduling and the retries."""

    def __init__(
        self, settings: Settings, reader: ValidatingReader, cluster: ClusterMetadata
    ) -> None:
        self._settings = settings
        self._reader = reader
        self._cluster = cluster

    def restore(self, request: RestoreRequest) -> RestoredPartition | None:
        """Load and check the partition's shards. Return None while the partition does not exist.

        A StoreError or a ClusterError is worth retrying. Any other StateError is permanent.
        """
        self._reader.store.refresh()
        shard_ids = [ShardId(sketch, *request.partition) for sketch in self._settings.sketches]
        loaded = [
            self._load(shard_id) for shard_id in shard_ids if self._reader.is_configured(shard_id)
        ]
        if self._has_vanished(request, loaded):
            return None

        # Fetch this after the loads, or a snapshot saved in between would seem to be past the end.
        offset_range = self._cluster.offset_range(request.partition)
        suspended = {owned_shard.shard.id: owned_shard for owned_shard in request.suspended_shards}
        owned_shards = [
            _newer_of(stored, suspended.get(stored.shard.id), offset_range) for stored in loaded
        ]
        shards = [owned_shard.shard for owned_shard in owned_shards]
        if any(shard.offset is None for shard in shards):
            self._check_for_lost_snapshots(request.partition, shards, offset_range)
        for shard in shards:
            self._check_continuity(request, shard, offset_range)

        start = min(offset_range.low if shard.offset is None else shard.offset for shard in shards)
        return RestoredPartition(request.partition, owned_shards, start)

    def _load(self, shard_id: ShardId) -> OwnedShard:
        """Load the shard's newest intact snapshot, or make an empty shard if it has none."""
        revisions = self._reader.store.revisions(shard_id)
        shard = self._reader.latest(shard_id) or self._reader.empty_shard(shard_id)
        audit_size = self._settings.sketches[shard_id.sketch].audit_size
        if audit_size > shard.sketch_pair.points.audit_size:
            log.warning(
                "%s was counted with no audit sample, so its sketch has no measured error and no "
                "distinct_keys; continue with --audit-size 0 or, %s",
                shard_id,
                RECOUNT_REMEDY,
            )
        corrupt = frozenset(revision for revision in revisions if revision > (shard.revision or 0))
        if shard.needs_resave:
            return OwnedShard(shard, saved_revision=None, damaged_revisions=corrupt)
        return OwnedShard(shard, shard.revision, shard.referenced_buckets, corrupt)

    def _has_vanished(self, request: RestoreRequest, loaded: list[OwnedShard]) -> bool:
        """Return whether the topic was created again without this partition.

        That is a gap, so it raises unless gaps are accepted. If they are, it notes the fact in
        the request, and keeps the suspended shards from being saved.
        """
        topic = request.partition.topic
        topic_id = self._cluster.current_topic_id(topic)
        old_topic_shards = [
            owned_shard.shard
            for owned_shard in [*loaded, *request.suspended_shards]
            if not same_topic(owned_shard.shard.topic_id, topic_id)
        ]
        if not old_topic_shards or request.partition in self._cluster.end_offsets([topic]):
            return False
        if not self._settings.accept_gaps:
            raise _gap_error(old_topic_shards[0], "recreated", OffsetRange(topic_id, 0, 0))
        if not request.vanished:
            log.warning(
                "%s is gone from its topic; replies use its last checkpoint", request.partition
            )
        request.vanished = True
        for owned_shard in request.suspended_shards:
            owned_shard.savable = False
        return True

    def _check_for_lost_snapshots(
        self, partition: TopicPartition, shards: list[Shard], offset_range: OffsetRange
    ) -> None:
        """Warn or raise for a shard with no snapshot, if the group's commit shows it had one."""
        commit = self._cluster.last_commit(self._settings.names.name, partition)
        for shard in shards:
            if shard.offset is not None or not commit or shard.id.sketch not in commit.sketches:
                continue
            loss = self._reader.describe_loss(shard.id, commit.offset)
            if offset_range.low == 0:
                log.warning("%s; counting all of it again. Is --checkpoint-dir right?", loss)
            elif self._settings.accept_gaps:
                log.warning("%s", loss)
                shard.offset = 0  # so that the deleted records become the shard's gap
            else:
                raise StateError(
                    f"{loss}, and records below offset {offset_range.low} are gone; point "
                    "--checkpoint-dir or --restore-from at the snapshots, continue without them "
                    f"with --accept-gaps or, {RECOUNT_REMEDY}"
                )

    def _check_continuity(
        self, request: RestoreRequest, shard: Shard, offset_range: OffsetRange
    ) -> None:
        """Make the shard ready to resume: raise for a gap, or move past a gap that is accepted."""
        rejected = _offset_was_rejected(request, shard, offset_range)
        cause = _find_gap(shard, offset_range, offset_rejected=rejected)
        newly_truncated = cause == "truncated" and not shard.truncated
        if newly_truncated and not request.seemed_truncated:
            # The end offset may have come from a broker that is no longer the leader.
            request.seemed_truncated = True
            raise ClusterError("it seems to have been truncated; checking again")
        if cause and not self._settings.accept_gaps:
            if newly_truncated:
                self._mark_truncated(shard)
            raise _gap_error(shard, cause, offset_range)
        if cause:
            _accept_gap(shard, cause, offset_range)
        shard.topic_id = offset_range.topic_id or shard.topic_id
        if shard.offset is None:
            shard.began_at = offset_range.low
            if shard.windows is not None and offset_range.low:
                shard.windows.trimmed_at = now_ms()

    def _mark_truncated(self, shard: Shard) -> None:
        """Save a snapshot that records the truncation.

        The partition may grow past the shard's offset again, and would then look intact.
        """
        marked = replace(shard, truncated=True, taken_at_ms=now_ms())
        self._reader.store.save(marked.id, marked.revision or 0, marked.to_bytes())


def _newer_of(
    stored: OwnedShard, suspended: OwnedShard | None, offset_range: OffsetRange
) -> OwnedShard:
    """Choose what to resume from: the stored snapshot, or a copy of the suspended shard."""
    if suspended is None or suspended.shard.revision is None:
        return stored
    if stored.shard.revision is not None:
        # Since its last checkpoint, a shard may have read from the topic that replaced its own.
        topic_replaced = not same_topic(suspended.shard.topic_id, offset_range.topic_id)
        if topic_replaced or stored.shard.revision > suspended.shard.revision:
            return stored
    return replace(
        suspended,
        shard=suspended.shard.copy(),
        saved_revision=stored.saved_revision,
        saved_buckets=stored.saved_buckets,
        pending_checkpoint=None,
        suspended=False,
    )


def _offset_was_rejected(request: RestoreRequest, shard: Shard, offset_range: OffsetRange) -> bool:
    """Return whether the broker rejected this shard's offset for a reason other than retention."""
    if not request.out_of_range:
        return False
    suspended = [owned_shard.shard for owned_shard in request.suspended_shards]
    # The rejected fetch was at the lowest of their offsets. If retention has deleted that offset,
    # the rejection needs no other explanation.
    if any(other.offset is None or other.offset < offset_range.low for other in suspended):
        return False
    # A snapshot that is ahead of the suspended shard is a later owner's, and was not rejected.
    return any(other.id == shard.id and other.revision == shard.revision for other in suspended)


def _find_gap(shard: Shard, offset_range: OffsetRange, *, offset_rejected: bool) -> GapCause | None:
    """Return why the partition does not continue from the shard's offset, or None if it does.

    `offset_rejected` shows a truncation even if the partition has since grown back.
    """
    if shard.offset is None:
        return None
    if not same_topic(shard.topic_id, offset_range.topic_id):
        return "recreated"
    if offset_rejected or shard.offset > offset_range.high or shard.truncated:
        return "truncated"
    if shard.offset < offset_range.low:
        return "retention"
    return None


def _accept_gap(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> None:
    """Record the gap in the shard, and move the shard to an offset that the partition has."""
    resume_offset = offset_range.low
    if cause == "truncated":
        resume_offset = max(offset_range.low, min(shard.offset or 0, offset_range.high))
    description = _describe_gap(shard, cause, offset_range)
    log.warning("%s; resuming from offset %d, with a gap", description, resume_offset)
    shard.record_gap(cause, resume_offset)


def _gap_error(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> StateError:
    return StateError(f"{_describe_gap(shard, cause, offset_range)}; {_GAP_REMEDY}")


def _describe_gap(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> str:
    explanations = {
        "retention": f"retention has deleted the records below offset {offset_range.low}",
        "truncated": "the partition has been truncated, and has lost records that were counted",
        "recreated": "the topic has been deleted and created again since, so its offsets differ",
    }
    return f"{shard.id} has counted up to offset {shard.offset}, but {explanations[cause]}"


@dataclass(eq=False)
class _Job:
    """A request in the queue, with the time of its next attempt or with its result."""

    request: RestoreRequest
    requested_at: float
    due_at: float | None  # None while a thread works on the job, and once it is done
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

    def request(self, request: RestoreRequest) -> None:
        """Queue a restore, which replaces any earlier one of the same partition."""
        with self._changed:
            now = self._clock()
            self._jobs[request.partition] = _Job(request, requested_at=now, due_at=now)
            self._changed.notify()

    def cancel(self, partitions: Iterable[TopicPartition]) -> None:
        """Drop the partitions' restores. One that is running finishes, and is then ignored."""
        with self._changed:
            for partition in partitions:
                self._jobs.pop(partition, None)

    def pending(self) -> list[TopicPartition]:
        """Return the partitions that are still in the queue, except those that have vanished."""
        with self._changed:
            return [partition for partition, job in self._jobs.items() if not job.request.vanished]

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
        """Try to restore the partition that has been due longest. Return False if none is due."""
        with self._changed:
            now = self._clock()
            due = [
                job for job in self._jobs.values() if job.due_at is not None and job.due_at <= now
            ]
            if not due:
                return False
            job = min(due, key=lambda job: job.due_at or 0.0)
            job.due_at = None
            partition = job.request.partition
        try:
            job.result = self._restorer.restore(job.request)
        except (StoreError, ClusterError) as error:
            self._metrics.restore_failures.inc()
            self._throttle.warn("restore", "cannot restore %s yet: %s", partition, error)
            job.due_at = self._clock() + RETRY_SECONDS
        except StateError:
            # If the job has been cancelled, leave the error to the partition's next owner.
            if self._jobs.get(partition) is job:
                raise
        else:
            if job.result is None:
                job.due_at = self._clock() + _VANISHED_RETRY_SECONDS
            else:
                self._metrics.restore_seconds.observe(self._clock() - job.requested_at)
        return True
