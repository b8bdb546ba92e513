"""Builds views from this worker's live shards and the stored snapshots of the others.

Views that may answer again while a worker is behind its topics.

Its shards then change with every batch, so each question would have to add them all up afresh, for
an answer that is out of date anyway. A recent view is as right as a new one for the positions that
it states. The next is built on another thread, and only while questions come.
"""

import itertools
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import NamedTuple

from sketch_core.worker_api import Bucket, BucketSumCache, Shard, ShardId

from ..errors import StoreError
from ..kafka_types import ClusterMetadata, Positions, TopicPartition, same_topic
from ..logs import LogThrottle
from ..settings.model import SketchSettings
from ..state.engine import Engine
from ..state.owned_shard import OwnedShard
from ..store.snapshot_reader import ValidatingReader
from .view import MergedView

MAX_STALE_SECONDS = 1.0
REBUILD_AFTER_SECONDS = 0.4


class _Kept(NamedTuple):
    view: MergedView
    since: float


class StaleViewCache:
    def __init__(self, build: Callable[[str], MergedView], clock: Callable[[], float]) -> None:
        self._build, self._clock = build, clock
        self._lock = threading.Lock()
        self._kept: dict[str, _Kept] = {}
        self._renewing: set[str] = set()

    def get(self, sketch: str) -> MergedView | None:
        with self._lock:
            kept = self._kept.get(sketch)
            if kept is None or (age := self._clock() - kept.since) >= MAX_STALE_SECONDS:
                return None
            if age >= REBUILD_AFTER_SECONDS and sketch not in self._renewing:
                threading.Thread(target=self._renew, args=[sketch, kept], daemon=True).start()
                self._renewing.add(sketch)
            return kept.view

    def replace(self, sketch: str, view: MergedView | None) -> None:
        """Something newer has been seen, and no later answer may cover less."""
        with self._lock:
            self._kept.pop(sketch, None)
            if view is not None and not view.missing:
                self._kept[sketch] = _Kept(view, self._clock())

    def _renew(self, sketch: str, old: _Kept) -> None:
        with suppress(Exception):  # the old one runs out, and the question after that reports it
            view = self._build(sketch)
            view.sketch_pair.points.interval_width()  # calibrates, most of an answer's work
            with self._lock:
                if self._kept.get(sketch) is old and not view.missing:
                    self._kept[sketch] = _Kept(view, self._clock())
        with self._lock:
            self._renewing.remove(sketch)


class _Part(NamedTuple):
    shard: Shard
    owned_shard: OwnedShard | None  # if the shard is live here


class ViewBuilder:
    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        engine: Engine,
        loader: ValidatingReader,
        cluster: ClusterMetadata,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._sketches, self._engine = sketches, engine
        self._loader, self._cluster = loader, cluster
        self._lock = threading.RLock()
        self._throttle = LogThrottle()
        self._stored: dict[ShardId, Shard] = {}
        self._latest: dict[str, tuple[object, MergedView]] = {}
        self._sums = {sketch: BucketSumCache() for sketch in sketches}
        self._recent = StaleViewCache(self._build, clock)

    def partitions(self, sketch: str) -> list[TopicPartition]:
        return self._cluster.partitions(self._sketches[sketch].topics)

    def live_positions(self, sketch: str) -> Positions:
        """How far this worker's own shards have counted."""
        return {
            owned_shard.partition: owned_shard.shard.offset
            for owned_shard in self._engine.owned_shards()
            if owned_shard.shard.id.sketch == sketch and not owned_shard.suspended
            if owned_shard.shard.offset is not None
        }

    def positions(self, sketch: str, *, durable: bool) -> Positions:
        """What a view built now would cover; or, if `durable`, what the store covers."""
        with self._lock:
            if durable:
                self._recent.replace(sketch, None)
            parts = self._parts(sketch, self.partitions(sketch))
        offsets = {
            partition: owned_shard.saved_offset if owned_shard and durable else shard.offset
            for partition, (shard, owned_shard) in parts.items()
        }
        return {partition: offset for partition, offset in offsets.items() if offset is not None}

    def recent(self, sketch: str) -> MergedView | None:
        """While this worker has a backlog, a whole view that was built a moment ago."""
        ends, live = self._cluster.known_end_offsets, self.live_positions(sketch)
        if all(at >= ends.get(p, 0) for p, at in live.items()):
            return None
        view = self._recent.get(sketch)
        if view is None or view.positions.keys() != set(self.partitions(sketch)):
            return None
        # Its offsets must still mean what they meant.
        went_back = any(at < view.positions.get(p, 0) for p, at in live.items())
        doubted = any(owned_shard.suspended for owned_shard in self._engine.owned_shards())
        return None if went_back or doubted or view.topic_ids != self._cluster.topic_ids else view

    def build(self, sketch: str, *, with_buckets: bool = False) -> MergedView:
        """The result is shared between callers, and never changes."""
        with self._lock:
            view = self._build(sketch, with_buckets=with_buckets)
            self._recent.replace(sketch, None if with_buckets else view)
        return view

    def _build(self, sketch: str, *, with_buckets: bool = False) -> MergedView:
        partitions = self.partitions(sketch)
        with self._lock:
            parts = [*self._parts(sketch, partitions).values(), *self._orphans(sketch, partitions)]
            if with_buckets:
                return self._merge(sketch, parts, partitions, buckets=[])
            state = (
                partitions,
                [(shard.id, shard.revision, bool(owned_shard)) for shard, owned_shard in parts],
            )
            if sketch not in self._latest or self._latest[sketch][0] != state:
                self._latest[sketch] = state, self._merge(sketch, parts, partitions)
            return self._latest[sketch][1]

    def _merge(
        self,
        sketch: str,
        parts: list[_Part],
        partitions: list[TopicPartition],
        buckets: list[tuple[int, Bucket]] | None = None,
    ) -> MergedView:
        settings, sums = self._sketches[sketch], self._sums[sketch]
        view = MergedView(sketch, settings.new_sketch_pair(), settings.window_spec(), buckets, sums)
        view.topic_ids = dict(self._cluster.topic_ids)
        for shard, owned_shard in parts:
            # One shard at a time, so that ingest waits for one addition at most.
            with self._engine.lock if owned_shard else nullcontext():
                if shard.offset is not None:
                    view.add(shard, live=owned_shard is not None)
        view.missing = [p for p in partitions if p not in view.positions]
        for orphan in view.positions.keys() - set(partitions):
            del view.positions[orphan], view.taken_at[orphan]
        return view

    def _parts(
        self, sketch: str, partitions: Sequence[TopicPartition]
    ) -> dict[TopicPartition, _Part]:
        """The best that is known of each partition."""
        live = {owned_shard.shard.id: owned_shard for owned_shard in self._engine.owned_shards()}
        parts: dict[TopicPartition, _Part] = {}
        for partition in partitions:
            shard_id = ShardId(sketch, *partition)
            if owned_shard := live.get(shard_id):
                self._stored.pop(shard_id, None)
                if owned_shard.suspended:
                    continue
            shard = owned_shard.shard if owned_shard else self._snapshot(shard_id)
            # One with the offsets of an earlier topic is missing until its owner has moved it on.
            if shard is not None and self._is_current(shard) and not shard.truncated:
                parts[partition] = _Part(shard, owned_shard)
        return parts

    def _orphans(self, sketch: str, partitions: Sequence[TopicPartition]) -> Iterator[_Part]:
        """A topic that was created again with fewer partitions leaves shards that nobody owns."""
        for topic in self._sketches[sketch].topics:
            for number in itertools.count(sum(p.topic == topic for p in partitions)):
                if (shard := self._snapshot(ShardId(sketch, topic, number))) is None:
                    break
                if not self._is_current(shard):
                    yield _Part(shard.with_gap("recreated", 0), None)

    def _snapshot(self, shard_id: ShardId) -> Shard | None:
        """While the store fails, the one loaded last: it is still right, only older."""
        try:
            if shard := self._loader.latest(shard_id, self._stored.get(shard_id)):
                self._stored[shard_id] = shard
        except StoreError as error:
            self._throttle.warn("load", "answers lack the latest of %s: %s", shard_id, error)
        return self._stored.get(shard_id)

    def _is_current(self, shard: Shard) -> bool:
        return same_topic(shard.topic_id, self._cluster.topic_ids.get(shard.id.topic))
