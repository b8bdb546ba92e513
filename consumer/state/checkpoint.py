"""Writes shards to the store, off the thread that polls.

A checkpoint of one shard, as in docs/operations.md:
  1. Copy the counters and the offset together, under the engine's lock.
  2. Encode the copy and save it, while ingest goes on. Changed time buckets go first.
  3. Mark that offset as saved. Only saved offsets are ever committed to the group.
  4. Delete the snapshots below the one before it, and the buckets that only they had.
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence

from sketch_core.worker_api import BucketId, ShardId, TumblingWindows

from ..errors import StateError
from ..kafka_types import ClusterMetadata, same_topic
from ..logs import LogThrottle
from ..metrics import Metrics
from ..store.snapshot_reader import stored_bucket_ids
from ..store.snapshot_store import CheckpointRequests, SnapshotStore
from ..timing import now_ms, run_with_timeout
from .engine import Engine
from .owned_shard import OwnedShard, PendingCheckpoint, encode_buckets, encode_checkpoint

MIN_SECONDS_BETWEEN = 0.2  # for each shard: a flood of requests must not become a flood of writes
REPOST_SECONDS = 0.5  # wishes can get lost, or be replaced by another worker's
RETRY_SECONDS = 1.0
_LOOK_SECONDS = 0.05


class Checkpointer:
    def __init__(
        self,
        engine: Engine,
        store: SnapshotStore,
        cluster: ClusterMetadata,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._engine, self._store, self._cluster = engine, store, cluster
        self._metrics, self._clock = metrics, clock
        self._wake = threading.Event()
        self._throttle = LogThrottle()
        self._failure: tuple[float, StateError] | None = None
        self._local_requests: dict[object, CheckpointRequests] = {}  # by who in this process waits
        self._posted: tuple[float, CheckpointRequests] = 0.0, {}

    def save(self, owned_shards: Iterable[OwnedShard]) -> bool:
        """Checkpoint those that have changed. False if any could not be saved."""
        saved = True
        for owned_shard in owned_shards:
            try:
                with owned_shard.save_lock:
                    self._save(owned_shard)
            except StateError as error:
                saved, self._failure = False, (self._clock(), error)
                owned_shard.next_attempt_at = self._clock() + RETRY_SECONDS
                self._metrics.checkpoint_failures.labels(owned_shard.shard.id.sketch).inc()
                self._throttle.warn("save", "a checkpoint failed, and will be retried: %s", error)
        return saved

    def save_within(self, owned_shards: Sequence[OwnedShard], seconds: float) -> bool:
        """Whether all were saved in time. The saving goes on: a late snapshot is still right."""
        run_with_timeout(seconds, lambda: self.save(owned_shards))
        return not any(owned_shard.unsaved and owned_shard.savable for owned_shard in owned_shards)

    def failure_since(self, moment: float) -> StateError | None:
        """The latest failure, if it came after `moment` on the clock."""
        failure = self._failure
        return failure[1] if failure and failure[0] >= moment else None

    def request_checkpoints(self, asker: object, requests: CheckpointRequests) -> None:
        """Have each shard saved as soon as it reaches its offset, by whichever worker owns it."""
        if not requests:
            self._local_requests.pop(asker, None)
            return
        self._local_requests[asker] = requests
        self._wake.set()
        owned = {owned_shard.shard.id for owned_shard in self._engine.owned_shards()}
        every = (wish for each in self._local_requests.copy().values() for wish in each.items())
        # The lowest offset of each shard comes last, and stays.
        others = {shard: at for shard, at in sorted(every, reverse=True) if shard not in owned}
        now, (posted_at, posted) = self._clock(), self._posted
        if others and (others.items() - posted.items() or now - posted_at >= REPOST_SECONDS):
            self._posted = now, others
            try:
                self._store.post_checkpoint_requests(others)
            except StateError as error:
                self._throttle.warn("wish", "cannot ask other workers to checkpoint: %s", error)

    def urgent(self) -> list[OwnedShard]:
        """The shards that cannot wait for the next round."""
        requests, now = (
            (*self._local_requests.copy().values(), self._store.checkpoint_requests()),
            self._clock(),
        )

        def is_urgent(owned_shard: OwnedShard) -> bool:
            offset, saved = owned_shard.shard.offset, owned_shard.saved_offset
            if offset is None or now < owned_shard.next_attempt_at:
                return False
            # With no snapshot, other workers' answers would be incomplete.
            return saved is None or any(
                saved < each.get(owned_shard.shard.id, -1) <= offset for each in requests
            )

        return list(filter(is_urgent, self._engine.owned_shards()))

    def run(self, interval: float, stopping: threading.Event) -> None:
        next_round = self._clock() + interval
        while not stopping.is_set():
            self._wake.wait(_LOOK_SECONDS)
            self._wake.clear()
            if self._clock() < next_round:
                self.save(owned_shard for owned_shard in self.urgent() if not stopping.is_set())
            else:
                saved = self.save(t for t in self._engine.owned_shards() if not stopping.is_set())
                pause = interval if saved else min(interval, RETRY_SECONDS)
                next_round = self._clock() + max(pause, MIN_SECONDS_BETWEEN)

    def _save(self, owned_shard: OwnedShard) -> None:
        if owned_shard.pending_checkpoint is not None and owned_shard.savable:
            self._write(owned_shard.shard.id, draft := owned_shard.pending_checkpoint)
            self._mark_saved_and_prune(owned_shard, draft)
        started, shard_id = time.monotonic(), owned_shard.shard.id
        with self._engine.lock:
            live = owned_shard.shard if owned_shard.savable else None
            shard = live.copy() if live and owned_shard.unsaved else None
            idle_windows = live.windows.copy() if live and live.windows and shard is None else None
        if shard is None or shard.revision is None:
            owned_shard.saved_at = started
            if idle_windows is not None:
                self._repair_buckets(owned_shard, idle_windows)
            return
        shard.taken_at_ms = now_ms()
        # A consumer reads on into a new topic of the same name, and says nothing.
        if not same_topic(shard.topic_id, self._cluster.current_topic_id(shard_id.topic)):
            raise StateError(f"topic {shard_id.topic} has been deleted and created again")
        trusted = shard.windows is not None and owned_shard.saved_revision is not None
        draft = encode_checkpoint(shard, self._store.buckets(shard_id) if trusted else set())
        # If this fails, it is finished first: new attempts would each leave buckets behind.
        owned_shard.pending_checkpoint = draft if draft.buckets else None
        self._write(shard_id, draft)
        owned_shard.saved_at, seconds = started, time.monotonic() - started
        self._metrics.checkpoint_seconds.labels(shard_id.sketch).observe(seconds)
        self._mark_saved_and_prune(owned_shard, draft)

    def _write(self, shard: ShardId, draft: PendingCheckpoint) -> None:
        self._save_buckets(shard, draft.buckets)
        self._store.save(shard, draft.revision, draft.snapshot)
        self._metrics.checkpoints.labels(shard.sketch).inc()
        self._metrics.checkpoint_bytes.labels(shard.sketch).inc(len(draft.snapshot))

    def _mark_saved_and_prune(self, owned_shard: OwnedShard, saved: PendingCheckpoint) -> None:
        owned_shard.next_attempt_at, owned_shard.pending_checkpoint = (
            self._clock() + MIN_SECONDS_BETWEEN,
            None,
        )
        previous, owned_shard.saved_revision = owned_shard.saved_revision, saved.revision
        holding, owned_shard.saved_buckets = owned_shard.saved_buckets, saved.referenced_buckets
        if previous is None:
            return
        try:  # the previous one is known to be intact, so it stays as the fallback
            self._store.prune(owned_shard.shard.id, below=previous)
            if holding is not None and self._has_latest_snapshot(owned_shard):
                self._store.prune_buckets(owned_shard.shard.id, holding.outdates)
        except StateError as error:
            self._throttle.warn("prune", "old snapshots stay until the next save: %s", error)

    def _repair_buckets(self, owned_shard: OwnedShard, windows: TumblingWindows) -> None:
        """For a shard that has not changed: save again any bucket that the store has lost."""
        stored = self._store.buckets(owned_shard.shard.id)
        if stored_bucket_ids(windows).keys() - stored and self._has_latest_snapshot(owned_shard):
            self._save_buckets(owned_shard.shard.id, encode_buckets(windows, stored))

    def _save_buckets(self, shard: ShardId, buckets: dict[BucketId, bytes]) -> None:
        """Each is taken out once it is saved."""
        for bucket_id in list(buckets):
            self._store.save_bucket(shard, bucket_id, buckets[bucket_id])
            self._metrics.checkpoint_bytes.labels(shard.sketch).inc(len(buckets.pop(bucket_id)))

    def _has_latest_snapshot(self, owned_shard: OwnedShard) -> bool:
        """One that is behind may have other settings or gaps, so it leaves the buckets alone."""
        revisions = set(self._store.revisions(owned_shard.shard.id)) - owned_shard.corrupt_revisions
        return max(revisions | {owned_shard.saved_revision or 0}) == owned_shard.saved_revision
