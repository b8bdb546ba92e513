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

from sketch_core.shard import Shard, ShardId
from sketch_core.snapshot import checksum
from sketch_core.stored_windows import Holding, Label, bucket_to_bytes
from sketch_core.windows import Ring

from ..errors import StateError
from ..instruments import Instruments
from ..logs import Throttle
from ..patience import run_within
from .engine import Engine, Tenure
from .source import Source, same_topic
from .store import Store, Wishes

MIN_SECONDS_BETWEEN = 0.2  # for each shard: a flood of requests must not become a flood of writes
REPOST_SECONDS = 0.5  # wishes can get lost, or be replaced by another worker's
RETRY_SECONDS = 1.0
_LOOK_SECONDS = 0.05


class Checkpointer:
    def __init__(
        self,
        engine: Engine,
        store: Store,
        source: Source,
        instruments: Instruments,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._engine, self._store, self._source = engine, store, source
        self._instruments, self._clock = instruments, clock
        self._wake = threading.Event()
        self._throttle = Throttle()
        self._failure: tuple[float, StateError] | None = None
        self._own_wishes: dict[object, Wishes] = {}  # by who in this process waits
        self._posted: tuple[float, Wishes] = 0.0, {}

    def save(self, tenures: Iterable[Tenure]) -> bool:
        """Checkpoint those that have changed. False if any could not be saved."""
        saved = True
        for tenure in tenures:
            try:
                with tenure.saving:
                    self._save(tenure)
            except StateError as error:
                saved, self._failure = False, (self._clock(), error)
                tenure.rests_until = self._clock() + RETRY_SECONDS
                self._instruments.checkpoint_failures.labels(tenure.shard.id.sketch).inc()
                self._throttle.warn("save", "a checkpoint failed, and will be retried: %s", error)
        return saved

    def save_within(self, tenures: Sequence[Tenure], seconds: float) -> bool:
        """Whether all were saved in time. The saving goes on: a late snapshot is still right."""
        run_within(seconds, lambda: self.save(tenures))
        return not any(tenure.unsaved and tenure.savable for tenure in tenures)

    def failure_since(self, moment: float) -> StateError | None:
        """The latest failure, if it came after `moment` on the clock."""
        failure = self._failure
        return failure[1] if failure and failure[0] >= moment else None

    def wish(self, asker: object, wishes: Wishes) -> None:
        """Have each shard saved as soon as it reaches its offset, by whichever worker owns it."""
        if not wishes:
            self._own_wishes.pop(asker, None)
            return
        self._own_wishes[asker] = wishes
        self._wake.set()
        owned = {tenure.shard.id for tenure in self._engine.tenures()}
        every = (wish for each in self._own_wishes.copy().values() for wish in each.items())
        # The lowest offset of each shard comes last, and stays.
        others = {shard: at for shard, at in sorted(every, reverse=True) if shard not in owned}
        now, (posted_at, posted) = self._clock(), self._posted
        if others and (others.items() - posted.items() or now - posted_at >= REPOST_SECONDS):
            self._posted = now, others
            try:
                self._store.post_wishes(others)
            except StateError as error:
                self._throttle.warn("wish", "cannot ask other workers to checkpoint: %s", error)

    def urgent(self) -> list[Tenure]:
        """The shards that cannot wait for the next round."""
        wishes, now = (*self._own_wishes.copy().values(), self._store.wishes()), self._clock()

        def is_urgent(tenure: Tenure) -> bool:
            offset, saved = tenure.shard.offset, tenure.saved_offset
            if offset is None or now < tenure.rests_until:
                return False
            # With no snapshot, other workers' answers would be incomplete.
            return saved is None or any(
                saved < each.get(tenure.shard.id, -1) <= offset for each in wishes
            )

        return list(filter(is_urgent, self._engine.tenures()))

    def run(self, interval: float, stopping: threading.Event) -> None:
        next_round = self._clock() + interval
        while not stopping.is_set():
            self._wake.wait(_LOOK_SECONDS)
            self._wake.clear()
            if self._clock() < next_round:
                self.save(tenure for tenure in self.urgent() if not stopping.is_set())
            else:
                saved = self.save(t for t in self._engine.tenures() if not stopping.is_set())
                pause = interval if saved else min(interval, RETRY_SECONDS)
                next_round = self._clock() + max(pause, MIN_SECONDS_BETWEEN)

    def _save(self, tenure: Tenure) -> None:
        started = time.monotonic()
        with self._engine.lock:
            shard = tenure.shard.copy() if tenure.unsaved and tenure.savable else None
        if shard is None or shard.rank is None:
            tenure.saved_at = started
            return
        self._write(shard, shard.rank)
        tenure.rests_until = self._clock() + MIN_SECONDS_BETWEEN
        previous, tenure.saved_rank, tenure.saved_at = tenure.saved_rank, shard.rank, started
        holding, tenure.saved_holding = tenure.saved_holding, shard.holding
        seconds = time.monotonic() - started
        self._instruments.checkpoint_seconds.labels(shard.id.sketch).observe(seconds)
        if previous is not None:  # known to be intact, so it stays as the fallback
            try:
                self._prune(shard.id, shard.rank, previous, holding)
            except StateError as error:
                self._throttle.warn("prune", "old snapshots stay until the next save: %s", error)

    def _prune(self, shard: ShardId, rank: int, previous: int, holding: Holding | None) -> None:
        """Among writers that count alike, `holding` outdates nothing that a later snapshot has.

        One that is behind may differ in its settings, so it leaves the buckets to the one ahead.
        """
        self._store.prune(shard, below=previous)
        if holding is not None and self._store.ranks(shard)[:1] == [rank]:
            self._store.prune_buckets(shard, holding.outdates)

    def _write(self, shard: Shard, rank: int) -> None:
        shard.taken_at_ms = time.time_ns() // 1_000_000
        # A consumer reads on into a new topic of the same name, and says nothing.
        if not same_topic(shard.topic_id, self._source.current_id(shard.id.topic)):
            raise StateError(f"topic {shard.id.topic} has been deleted and created again")
        if shard.ring is not None:
            self._write_buckets(shard.id, shard.ring)
        snapshot = shard.to_bytes(apart=True)
        self._store.save(shard.id, rank, snapshot)
        self._instruments.checkpoints.labels(shard.id.sketch).inc()
        self._instruments.checkpoint_bytes.labels(shard.id.sketch).inc(len(snapshot))

    def _write_buckets(self, shard: ShardId, ring: Ring) -> None:
        """Those that have changed, and any that the store has lost."""
        stored = self._store.buckets(shard)
        for bucket in ring.buckets.values():
            if bucket.checksum is None or Label(bucket.stamp, bucket.checksum) not in stored:
                data = bucket_to_bytes(bucket)
                label = Label(bucket.stamp, checksum(data))
                self._store.save_bucket(shard, label, data)
                bucket.checksum = label.checksum
                self._instruments.checkpoint_bytes.labels(shard.sketch).inc(len(data))
