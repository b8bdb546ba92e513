"""Restores one partition: which shards to go on from, and at what offset.

Whether a shard can go on from its offset, and how it goes on if the user accepts a gap.

Brings back the shards of assigned partitions, off the thread that polls.

The poll thread calls `request`, `cancel` and `take`; the restoring threads call `step`.
A failure of the store or the brokers is retried for as long as the partition is assigned.
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sketch_core.worker_api import GapCause, Shard, ShardId

from ..errors import ClusterError, StateError, StoreError
from ..kafka_types import ClusterMetadata, OffsetRange, TopicPartition, same_topic
from ..logs import LogThrottle, log
from ..metrics import Metrics
from ..settings.model import Settings
from ..store.snapshot_reader import RECOUNT_REMEDY, ValidatingReader
from ..timing import now_ms
from .owned_shard import OwnedShard


@dataclass
class RestoreRequest:
    """A partition to restore, and what earlier attempts have found."""

    partition: TopicPartition
    held: Sequence[OwnedShard] = ()  # its shards, if this worker has just stopped folding into them
    refused: bool = False  # they stopped because the broker would not read on
    seemed_truncated: bool = False
    vanished: bool = False  # its topic was created again without it; it may be added later


class RestoredPartition(NamedTuple):
    partition: TopicPartition
    owned_shards: list[OwnedShard]
    start: int  # the offset to read from


class PartitionRestorer:
    def __init__(
        self, settings: Settings, loader: ValidatingReader, cluster: ClusterMetadata
    ) -> None:
        self._settings, self._loader, self._cluster = settings, loader, cluster

    def restore(self, request: RestoreRequest) -> RestoredPartition | None:
        """None while the partition does not exist."""
        self._loader.store.refresh()
        every = (ShardId(sketch, *request.partition) for sketch in self._settings.sketches)
        owned_shards = [
            self._load(shard_id) for shard_id in every if self._loader.is_configured(shard_id)
        ]
        if self._has_vanished(
            request, [owned_shard.shard for owned_shard in [*owned_shards, *request.held]]
        ):
            return None
        # After the loads: a snapshot saved in between would seem to lie beyond the end.
        offset_range = self._cluster.offset_range(request.partition)
        held = {owned_shard.shard.id: owned_shard for owned_shard in request.held}
        owned_shards = [
            _newer_of(each, held.get(each.shard.id), offset_range) for each in owned_shards
        ]

        shards = [owned_shard.shard for owned_shard in owned_shards]
        if any(shard.offset is None for shard in shards):
            self._check_recounts(request.partition, shards, offset_range)
        for shard in shards:
            self._place(request, shard, offset_range)
        starts = (owned_shard.shard.offset for owned_shard in owned_shards)
        return RestoredPartition(
            request.partition,
            owned_shards,
            min(offset_range.low if o is None else o for o in starts),
        )

    def _has_vanished(self, request: RestoreRequest, shards: list[Shard]) -> bool:
        topic = request.partition.topic
        topic_id = self._cluster.current_topic_id(topic)
        old = [shard for shard in shards if not same_topic(shard.topic_id, topic_id)]
        if not old or request.partition in self._cluster.end_offsets([topic]):
            return False
        if not self._settings.accept_gaps:
            raise gap_error(old[0], "recreated", OffsetRange(topic_id, 0, 0))
        if not request.vanished:
            log.warning(
                "%s is gone from its topic; answers keep its last checkpoint", request.partition
            )
        request.vanished = True
        for owned_shard in request.held:
            owned_shard.savable = False
        return True

    def _load(self, shard_id: ShardId) -> OwnedShard:
        listed = self._loader.store.revisions(shard_id)
        shard = self._loader.latest(shard_id) or self._loader.empty_shard(shard_id)
        if (
            self._settings.sketches[shard_id.sketch].audit_size
            > shard.sketch_pair.points.audit_size
        ):
            log.warning(
                "%s was counted with no audit sample, so its sketch has no measured error and no "
                "distinct_keys; go on with --audit-size 0 or, %s",
                *(shard_id, RECOUNT_REMEDY),
            )
        damaged = frozenset(revision for revision in listed if revision > (shard.revision or 0))
        if shard.needs_resave:  # so that it is saved again
            return OwnedShard(shard, None, corrupt_revisions=damaged)
        return OwnedShard(shard, shard.revision, shard.referenced_buckets, damaged)

    def _place(self, request: RestoreRequest, shard: Shard, offset_range: OffsetRange) -> None:
        # Reading was at the lowest held offset. If retention explains a refusal, nothing else
        # need; and a snapshot that is ahead of the held shard is of a later owner.
        held = [owned_shard.shard for owned_shard in request.held]
        refused = (
            request.refused
            and all(each.offset is not None and each.offset >= offset_range.low for each in held)
            and any((each.id, each.revision) == (shard.id, shard.revision) for each in held)
        )
        cause = find_gap(shard, offset_range, refused=refused)
        newly_truncated = cause == "truncated" and not shard.truncated
        if newly_truncated and not request.seemed_truncated:
            request.seemed_truncated = True  # a deposed leader's end must not decide this
            raise ClusterError("it seems to have been truncated; looking again")
        if cause and not self._settings.accept_gaps:
            if newly_truncated:
                self._mark_truncated(shard)
            raise gap_error(shard, cause, offset_range)
        if cause:
            accept_gap(shard, cause, offset_range)
        shard.topic_id = offset_range.topic_id or shard.topic_id
        if shard.offset is None:
            shard.began_at = offset_range.low
            if shard.windows is not None and offset_range.low:
                shard.windows.trimmed_at = now_ms()

    def _mark_truncated(self, shard: Shard) -> None:
        """The partition may grow past the shard's offset again, and would then look whole."""
        marked = replace(shard, truncated=True, taken_at_ms=now_ms())
        self._loader.store.save(marked.id, marked.revision or 0, marked.to_bytes())

    def _check_recounts(
        self, partition: TopicPartition, shards: list[Shard], offset_range: OffsetRange
    ) -> None:
        """The group's commit shows whether a shard with no snapshot once had one."""
        commit = self._cluster.last_commit(self._settings.names.name, partition)
        for shard in shards:
            if shard.offset is not None or not commit or shard.id.sketch not in commit.sketches:
                continue
            lost = self._loader.describe_loss(shard.id, commit.offset)
            if offset_range.low == 0:
                log.warning("%s; counting all of it again. Is --checkpoint-dir right?", lost)
            elif self._settings.accept_gaps:
                log.warning("%s", lost)
                shard.offset = 0  # so that the records that are gone become its gap
            else:
                raise StateError(
                    f"{lost}, and records below offset {offset_range.low} are gone; point "
                    "--checkpoint-dir or --restore-from at the snapshots, go on without them "
                    f"with --accept-gaps or, {RECOUNT_REMEDY}"
                )


def _newer_of(stored: OwnedShard, held: OwnedShard | None, offset_range: OffsetRange) -> OwnedShard:
    """The one to go on from."""
    if held is None or held.shard.revision is None:
        return stored
    if stored.shard.revision is not None:
        # Since its last checkpoint, a shard may have read from the topic that replaced its own.
        trusted = same_topic(held.shard.topic_id, offset_range.topic_id)
        if not trusted or stored.shard.revision > held.shard.revision:
            return stored
    return replace(
        held,
        shard=held.shard.copy(),
        saved_revision=stored.saved_revision,
        saved_buckets=stored.saved_buckets,
        pending_checkpoint=None,
        suspended=False,
    )


_REMEDY = f"to keep the counts and go on past the gap, add --accept-gaps; or, {RECOUNT_REMEDY}"


def find_gap(shard: Shard, offset_range: OffsetRange, *, refused: bool = False) -> GapCause | None:
    """`refused` says that the broker would not read from an offset that its extent now has."""
    if shard.offset is None:
        return None
    if not same_topic(shard.topic_id, offset_range.topic_id):
        return "recreated"
    if refused or shard.offset > offset_range.high or shard.truncated:
        return "truncated"
    return "retention" if shard.offset < offset_range.low else None


def accept_gap(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> None:
    resume = offset_range.low
    if cause == "truncated":
        resume = max(offset_range.low, min(shard.offset or 0, offset_range.high))
    log.warning(
        "%s; going on from offset %d, with a gap", _describe(shard, cause, offset_range), resume
    )
    shard.record_gap(cause, resume)


def gap_error(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> StateError:
    return StateError(f"{_describe(shard, cause, offset_range)}; {_REMEDY}")


def _describe(shard: Shard, cause: GapCause, offset_range: OffsetRange) -> str:
    what = {
        "retention": f"retention has deleted the records below offset {offset_range.low}",
        "truncated": "the partition has been truncated, and has lost records that were counted",
        "recreated": "the topic has been deleted and created again since, so its offsets differ",
    }
    return f"{shard.id} has counted up to offset {shard.offset}, but {what[cause]}"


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
