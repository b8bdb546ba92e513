"""Saves shards to the store, off the poll thread.

A checkpoint of one shard has four steps, as in docs/operations.md:

  1. Copy the counters and the offset together, under the engine's lock.
  2. Save the copy as a snapshot, while counting continues. Changed time buckets are saved first.
  3. Mark that offset as saved. Only saved offsets are ever committed to the group.
  4. Prune: keep the new snapshot and the previous one. Delete older snapshots, and any time
     bucket that only they use.

Every changed shard is checkpointed once per interval. A shard is checkpointed sooner if it is
urgent: it has no snapshot yet, or it has reached the offset in a checkpoint request. A query
that waits for an offset makes such a request, and the store carries it to the shard's owner.
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from sketch_core.worker_api import (
    BucketId,
    Shard,
    ShardId,
    TumblingWindows,
    bucket_to_bytes,
    snapshot_checksum,
)

from ..errors import StateError
from ..event_metrics import Metrics
from ..kafka_types import ClusterMetadata, same_topic
from ..logs import LogThrottle
from ..store.snapshot_reader import stored_buckets
from ..store.snapshot_store import CheckpointRequests, SnapshotStore
from ..timing import now_ms, run_with_timeout
from .engine import Engine
from .owned_shard import OwnedShard, PendingCheckpoint

MIN_SECONDS_BETWEEN = 0.2  # for each shard: a flood of requests must not become a flood of writes
REPOST_SECONDS = 0.5  # posted requests can get lost, or be replaced by another worker's
RETRY_SECONDS = 1.0
_CHECK_INTERVAL_SECONDS = 0.05  # how often the checkpoint thread looks for urgent shards


class _Failure(NamedTuple):
    """The error of a failed checkpoint, and when it happened."""

    failed_at: float
    error: StateError


class Checkpointer:
    """The writer of this worker's checkpoints. Any thread may call it."""

    def __init__(
        self,
        engine: Engine,
        store: SnapshotStore,
        cluster: ClusterMetadata,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._engine = engine
        self._store = store
        self._cluster = cluster
        self._metrics = metrics
        self._clock = clock
        self._wake = threading.Event()
        self._throttle = LogThrottle()
        self._last_failure: _Failure | None = None
        self._local_requests: dict[object, CheckpointRequests] = {}  # by requester in this process
        # When requests were last posted to the store, and which. The pair is replaced whole.
        self._last_post: tuple[float, CheckpointRequests] = (0.0, {})

    def run(self, interval: float, stopping: threading.Event) -> None:
        """Checkpoint changed shards every `interval` seconds, and urgent shards in between."""

        def until_stopped(owned_shards: list[OwnedShard]) -> Iterable[OwnedShard]:
            # A generator, so that `stopping` is checked again before each shard.
            return (owned_shard for owned_shard in owned_shards if not stopping.is_set())

        next_round = self._clock() + interval
        while not stopping.is_set():
            self._wake.wait(_CHECK_INTERVAL_SECONDS)
            self._wake.clear()
            if self._clock() < next_round:
                self.save(until_stopped(self.urgent()))
            else:
                all_saved = self.save(until_stopped(self._engine.owned_shards()))
                pause = interval if all_saved else min(interval, RETRY_SECONDS)
                next_round = self._clock() + max(pause, MIN_SECONDS_BETWEEN)

    def save(self, owned_shards: Iterable[OwnedShard]) -> bool:
        """Checkpoint the shards that have changed. Return False if any could not be saved."""
        all_saved = True
        for owned_shard in owned_shards:
            try:
                with owned_shard.save_lock:
                    self._checkpoint(owned_shard)
            except StateError as error:
                all_saved = False
                self._last_failure = _Failure(self._clock(), error)
                owned_shard.next_attempt_at = self._clock() + RETRY_SECONDS
                self._metrics.checkpoint_failures.labels(owned_shard.shard.id.sketch).inc()
                self._throttle.warn("save", "a checkpoint failed, and will be retried: %s", error)
        return all_saved

    def save_within(self, owned_shards: Sequence[OwnedShard], seconds: float) -> bool:
        """Checkpoint the shards on another thread. Return whether all were saved in time.

        That thread continues after the timeout, because a late snapshot is still correct.
        """
        run_with_timeout(seconds, lambda: self.save(owned_shards))
        return not any(owned_shard.unsaved and owned_shard.savable for owned_shard in owned_shards)

    def failure_since(self, moment: float) -> StateError | None:
        """Return the latest failure, unless it happened before `moment` on the clock."""
        failure = self._last_failure
        if failure is not None and failure.failed_at >= moment:
            return failure.error
        return None

    def request_checkpoints(self, requester: object, requests: CheckpointRequests) -> None:
        """Have each shard saved as soon as it reaches its offset, by whichever worker owns it.

        `requests` replaces the requester's earlier requests, so an empty mapping withdraws them.
        Call this repeatedly while waiting, so that requests which got lost are posted again.
        """
        if not requests:
            self._local_requests.pop(requester, None)
            return
        self._local_requests[requester] = requests
        self._wake.set()

        remote_requests = self._requests_for_other_workers()
        now = self._clock()
        posted_at, posted = self._last_post
        has_new_request = bool(remote_requests.items() - posted.items())
        if remote_requests and (has_new_request or now - posted_at >= REPOST_SECONDS):
            self._last_post = (now, remote_requests)
            try:
                self._store.post_checkpoint_requests(remote_requests)
            except StateError as error:
                self._throttle.warn("request", "cannot ask other workers to checkpoint: %s", error)

    def _requests_for_other_workers(self) -> CheckpointRequests:
        """Return the lowest requested offset of each shard that this worker does not own."""
        owned = {owned_shard.shard.id for owned_shard in self._engine.owned_shards()}
        requested: list[tuple[ShardId, int]] = []
        for requests in self._local_requests.copy().values():
            requested.extend(requests.items())
        # In descending order, a shard's lowest offset comes last and overwrites the others.
        requested.sort(reverse=True)
        return {shard_id: offset for shard_id, offset in requested if shard_id not in owned}

    def urgent(self) -> list[OwnedShard]:
        """Return the shards whose checkpoint cannot wait for the next round."""
        all_requests = list(self._local_requests.copy().values())
        all_requests.append(self._store.checkpoint_requests())
        now = self._clock()

        def is_urgent(owned_shard: OwnedShard) -> bool:
            offset = owned_shard.shard.offset
            saved_offset = owned_shard.saved_offset
            if offset is None or now < owned_shard.next_attempt_at:
                return False
            if saved_offset is None:
                return True  # with no snapshot, other workers' replies would be incomplete
            return any(
                saved_offset < requests.get(owned_shard.shard.id, -1) <= offset
                for requests in all_requests
            )

        return list(filter(is_urgent, self._engine.owned_shards()))

    def _checkpoint(self, owned_shard: OwnedShard) -> None:
        """Take one shard through the four steps. The caller holds the shard's `save_lock`."""
        shard_id = owned_shard.shard.id
        checkpoint = owned_shard.pending_checkpoint
        if checkpoint is not None and owned_shard.savable:
            # Finish the failed checkpoint first. Starting a new one each time would leave
            # orphaned time buckets in the store.
            self._write(shard_id, checkpoint)
            self._mark_saved_and_prune(owned_shard, checkpoint)

        # Step 1: copy.
        started = time.monotonic()
        shard_copy = None
        unchanged_windows = None
        with self._engine.lock:
            if owned_shard.savable:
                if owned_shard.unsaved:
                    shard_copy = owned_shard.shard.copy()
                elif owned_shard.shard.windows is not None:
                    unchanged_windows = owned_shard.shard.windows.copy()
        if shard_copy is None or shard_copy.revision is None:
            owned_shard.saved_at = started
            if unchanged_windows is not None:
                self._repair_buckets(owned_shard, unchanged_windows)
            return
        shard_copy.taken_at_ms = now_ms()
        # A consumer silently continues into a new topic of the same name.
        if not same_topic(shard_copy.topic_id, self._cluster.current_topic_id(shard_id.topic)):
            raise StateError(f"topic {shard_id.topic} has been deleted and created again")

        # Step 2: save. The store's list of buckets is trusted only if the shard is saved there.
        stored_ids: set[BucketId] = set()
        if shard_copy.windows is not None and owned_shard.saved_revision is not None:
            stored_ids = self._store.buckets(shard_id)
        checkpoint = _encode_checkpoint(shard_copy, stored_ids)
        owned_shard.pending_checkpoint = checkpoint if checkpoint.unsaved_buckets else None
        self._write(shard_id, checkpoint)
        seconds = time.monotonic() - started
        owned_shard.saved_at = started
        self._metrics.checkpoint_seconds.labels(shard_id.sketch).observe(seconds)

        # Steps 3 and 4.
        self._mark_saved_and_prune(owned_shard, checkpoint)

    def _write(self, shard_id: ShardId, checkpoint: PendingCheckpoint) -> None:
        """Save the checkpoint's time buckets, and then the snapshot that refers to them."""
        self._save_buckets(shard_id, checkpoint.unsaved_buckets)
        self._store.save(shard_id, checkpoint.revision, checkpoint.snapshot)
        self._metrics.checkpoints.labels(shard_id.sketch).inc()
        self._metrics.checkpoint_bytes.labels(shard_id.sketch).inc(len(checkpoint.snapshot))

    def _save_buckets(self, shard_id: ShardId, buckets: dict[BucketId, bytes]) -> None:
        """Save each bucket and remove it from `buckets`, so that a retry saves only the rest."""
        for bucket_id in list(buckets):
            self._store.save_bucket(shard_id, bucket_id, buckets[bucket_id])
            size = len(buckets.pop(bucket_id))
            self._metrics.checkpoint_bytes.labels(shard_id.sketch).inc(size)

    def _mark_saved_and_prune(self, owned_shard: OwnedShard, checkpoint: PendingCheckpoint) -> None:
        """Finish a checkpoint that has become durable. A failure to prune is only logged."""
        # Step 3: mark as saved.
        owned_shard.next_attempt_at = self._clock() + MIN_SECONDS_BETWEEN
        owned_shard.pending_checkpoint = None
        previous_revision = owned_shard.saved_revision
        owned_shard.saved_revision = checkpoint.revision
        previous_buckets = owned_shard.saved_buckets
        owned_shard.saved_buckets = checkpoint.referenced_buckets

        # Step 4: prune. The previous snapshot is known to be intact, so it stays as the fallback.
        if previous_revision is None:
            return
        try:
            self._store.prune(owned_shard.shard.id, below=previous_revision)
            if previous_buckets is not None and self._has_latest_snapshot(owned_shard):
                self._store.prune_buckets(owned_shard.shard.id, previous_buckets.outdates)
        except StateError as error:
            self._throttle.warn("prune", "old snapshots stay until the next save: %s", error)

    def _repair_buckets(self, owned_shard: OwnedShard, windows: TumblingWindows) -> None:
        """Save again any time bucket of an unchanged shard that the store has lost."""
        stored_ids = self._store.buckets(owned_shard.shard.id)
        lost_ids = stored_buckets(windows).keys() - stored_ids
        if lost_ids and self._has_latest_snapshot(owned_shard):
            self._save_buckets(owned_shard.shard.id, _encode_buckets(windows, stored_ids))

    def _has_latest_snapshot(self, owned_shard: OwnedShard) -> bool:
        """Return whether no intact snapshot in the store is ahead of this worker's own.

        A worker that is behind may have other settings or gaps, so it must not prune or repair
        the shard's time buckets.
        """
        revisions = set(self._store.revisions(owned_shard.shard.id)) - owned_shard.damaged_revisions
        revisions.add(owned_shard.saved_revision or 0)
        return max(revisions) == owned_shard.saved_revision


def _encode_checkpoint(shard_copy: Shard, stored_ids: set[BucketId]) -> PendingCheckpoint:
    """Encode the time buckets that the store needs, and a snapshot that refers to them by id."""
    assert shard_copy.revision is not None
    # The buckets go first, because encoding a bucket sets the checksum in its id.
    buckets = _encode_buckets(shard_copy.windows, stored_ids) if shard_copy.windows else {}
    return PendingCheckpoint(
        shard_copy.revision,
        shard_copy.referenced_buckets,
        buckets,
        shard_copy.to_bytes(external_buckets=True),
    )


def _encode_buckets(windows: TumblingWindows, stored_ids: set[BucketId]) -> dict[BucketId, bytes]:
    """Encode the buckets that have changed or that the store has lost, and set their checksums."""
    encoded = {}
    for bucket in windows.buckets.values():
        if bucket.checksum is None or BucketId(bucket.revision, bucket.checksum) not in stored_ids:
            data = bucket_to_bytes(bucket)
            bucket.checksum = snapshot_checksum(data)
            encoded[BucketId(bucket.revision, bucket.checksum)] = data
    return encoded
