"""Builds merged views from this worker's live shards and the stored snapshots of all the others.

Two caches save work:

- The last view of each sketch is reused for as long as none of its shards has changed.
- While the worker has a backlog, its shards change with every batch. Each query would then add
  them all up again, for an answer that is out of date anyway. So `RecentViewCache` lets a recent
  view answer again: it is as correct as a new one for the positions that it states.

A recent view must not be reused once newer positions have been reported, or a reply would cover
less than an earlier one. So whatever reports newer positions replaces or drops the recent view.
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


class _ViewShard(NamedTuple):
    """A shard that goes into a view."""

    shard: Shard
    owned_shard: OwnedShard | None  # None for a snapshot from the store


class _LastView(NamedTuple):
    """A sketch's last view, and the partitions and shard revisions that it was built from."""

    inputs: object
    view: MergedView


class ViewBuilder:
    """The source of merged views for queries and metrics. Any thread may use it."""

    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        engine: Engine,
        snapshot_reader: ValidatingReader,
        cluster: ClusterMetadata,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._sketches = sketches
        self._engine = engine
        self._snapshot_reader = snapshot_reader
        self._cluster = cluster
        self._lock = threading.RLock()
        self._throttle = LogThrottle()
        self._loaded_shards: dict[ShardId, Shard] = {}  # from the store
        self._last_views: dict[str, _LastView] = {}
        self._bucket_sums = {sketch: BucketSumCache() for sketch in sketches}
        self._recent_views = RecentViewCache(self._build, clock)

    def partitions(self, sketch: str) -> list[TopicPartition]:
        """Return the partitions of the sketch's topics, from cached metadata."""
        return self._cluster.partitions(self._sketches[sketch].topics)

    def live_positions(self, sketch: str) -> Positions:
        """Return how far this worker's own shards have counted."""
        return {
            owned_shard.partition: owned_shard.shard.offset
            for owned_shard in self._engine.owned_shards()
            if owned_shard.shard.id.sketch == sketch and not owned_shard.suspended
            if owned_shard.shard.offset is not None
        }

    def positions(self, sketch: str, *, durable: bool) -> Positions:
        """Return the positions of a view built now or, if `durable`, the positions in the store.

        This loads any new snapshots, and adds nothing up.
        """
        with self._lock:
            if durable:  # a checkpoint's reply may report more than the recent view covers
                self._recent_views.replace(sketch, None)
            view_shards = self._current_shards(sketch, self.partitions(sketch))
        positions = {}
        for partition, (shard, owned_shard) in view_shards.items():
            offset = owned_shard.saved_offset if owned_shard and durable else shard.offset
            if offset is not None:
                positions[partition] = offset
        return positions

    def recent(self, sketch: str) -> MergedView | None:
        """Return a complete view that was built a moment ago, if this worker has a backlog."""
        end_offsets = self._cluster.known_end_offsets
        live_positions = self.live_positions(sketch)
        if all(offset >= end_offsets.get(p, 0) for p, offset in live_positions.items()):
            return None
        view = self._recent_views.get(sketch)
        if view is None or view.positions.keys() != set(self.partitions(sketch)):
            return None
        # The view's offsets mean nothing once a log has been truncated or a topic recreated.
        went_back = any(offset < view.positions.get(p, 0) for p, offset in live_positions.items())
        suspended = any(owned_shard.suspended for owned_shard in self._engine.owned_shards())
        if went_back or suspended or view.topic_ids != self._cluster.topic_ids:
            return None
        return view

    def build(self, sketch: str, *, with_buckets: bool = False) -> MergedView:
        """Return an up-to-date view. It is shared between callers, and must not be changed."""
        with self._lock:
            view = self._build(sketch, with_buckets=with_buckets)
            self._recent_views.replace(sketch, None if with_buckets else view)
        return view

    def _build(self, sketch: str, *, with_buckets: bool = False) -> MergedView:
        """Merge the current shards, or return the last view if none of them has changed."""
        partitions = self.partitions(sketch)
        with self._lock:
            view_shards = list(self._current_shards(sketch, partitions).values())
            view_shards.extend(self._orphaned_shards(sketch, partitions))
            if with_buckets:
                return self._merge(sketch, view_shards, partitions, buckets=[])
            revisions = [
                (shard.id, shard.revision, owned_shard is not None)
                for shard, owned_shard in view_shards
            ]
            inputs = (partitions, revisions)
            if sketch not in self._last_views or self._last_views[sketch].inputs != inputs:
                view = self._merge(sketch, view_shards, partitions)
                self._last_views[sketch] = _LastView(inputs, view)
            return self._last_views[sketch].view

    def _merge(
        self,
        sketch: str,
        view_shards: list[_ViewShard],
        partitions: list[TopicPartition],
        buckets: list[tuple[int, Bucket]] | None = None,
    ) -> MergedView:
        """Add the shards up into a new view. Pass `buckets=[]` to collect their time buckets."""
        settings = self._sketches[sketch]
        bucket_sums = self._bucket_sums[sketch]
        view = MergedView(
            sketch, settings.new_sketch_pair(), settings.window_spec(), buckets, bucket_sums
        )
        view.topic_ids = dict(self._cluster.topic_ids)
        for shard, owned_shard in view_shards:
            # Lock for one shard at a time, so that ingest waits for one addition at most.
            with self._engine.lock if owned_shard else nullcontext():
                if shard.offset is not None:
                    view.add(shard, live=owned_shard is not None)
        view.missing = [partition for partition in partitions if partition not in view.positions]
        for orphan in view.positions.keys() - set(partitions):
            del view.positions[orphan]
            del view.taken_at[orphan]
        return view

    def _current_shards(
        self, sketch: str, partitions: Sequence[TopicPartition]
    ) -> dict[TopicPartition, _ViewShard]:
        """Return each partition's live shard, or else its latest snapshot, if that is usable."""
        owned = {owned_shard.shard.id: owned_shard for owned_shard in self._engine.owned_shards()}
        view_shards: dict[TopicPartition, _ViewShard] = {}
        for partition in partitions:
            shard_id = ShardId(sketch, *partition)
            if owned_shard := owned.get(shard_id):
                self._loaded_shards.pop(shard_id, None)
                if owned_shard.suspended:
                    continue
            shard = owned_shard.shard if owned_shard else self._load_latest(shard_id)
            # A shard with the offsets of an earlier topic or a truncated log counts as missing
            # until its owner has moved it past the gap.
            if shard is not None and self._is_of_current_topic(shard) and not shard.truncated:
                view_shards[partition] = _ViewShard(shard, owned_shard)
        return view_shards

    def _orphaned_shards(
        self, sketch: str, partitions: Sequence[TopicPartition]
    ) -> Iterator[_ViewShard]:
        """Yield the unowned shards that remain of a topic recreated with fewer partitions."""
        for topic in self._sketches[sketch].topics:
            partition_count = sum(partition.topic == topic for partition in partitions)
            for number in itertools.count(partition_count):
                shard = self._load_latest(ShardId(sketch, topic, number))
                if shard is None:
                    break
                if not self._is_of_current_topic(shard):
                    yield _ViewShard(shard.with_gap("recreated", 0), None)

    def _load_latest(self, shard_id: ShardId) -> Shard | None:
        """Return the shard's latest snapshot.

        While the store fails, return the one that was loaded last: it is older, but still correct.
        """
        try:
            if shard := self._snapshot_reader.latest(shard_id, self._loaded_shards.get(shard_id)):
                self._loaded_shards[shard_id] = shard
        except StoreError as error:
            self._throttle.warn(
                "load", "answers are missing the latest snapshot of %s: %s", shard_id, error
            )
        return self._loaded_shards.get(shard_id)

    def _is_of_current_topic(self, shard: Shard) -> bool:
        return same_topic(shard.topic_id, self._cluster.topic_ids.get(shard.id.topic))


class _RecentView(NamedTuple):
    """A view, and when it was cached."""

    view: MergedView
    cached_at: float


class RecentViewCache:
    """The latest complete view of each sketch, for up to MAX_STALE_SECONDS.

    The next view is built on another thread, and only while queries keep coming.
    """

    def __init__(self, build: Callable[[str], MergedView], clock: Callable[[], float]) -> None:
        self._build = build
        self._clock = clock
        self._lock = threading.Lock()
        self._entries: dict[str, _RecentView] = {}
        self._rebuilding: set[str] = set()

    def get(self, sketch: str) -> MergedView | None:
        """Return the cached view unless it has expired. Start a rebuild if it soon will."""
        with self._lock:
            entry = self._entries.get(sketch)
            if entry is None:
                return None
            age = self._clock() - entry.cached_at
            if age >= MAX_STALE_SECONDS:
                return None
            if age >= REBUILD_AFTER_SECONDS and sketch not in self._rebuilding:
                threading.Thread(target=self._rebuild, args=[sketch, entry], daemon=True).start()
                self._rebuilding.add(sketch)
            return entry.view

    def replace(self, sketch: str, view: MergedView | None) -> None:
        """Drop the cached view, and cache `view` in its place if that is complete.

        Call it whenever newer positions have been seen, so that no later answer covers less.
        """
        with self._lock:
            self._entries.pop(sketch, None)
            if view is not None and not view.missing:
                self._entries[sketch] = _RecentView(view, self._clock())

    def _rebuild(self, sketch: str, old_entry: _RecentView) -> None:
        """Build the next view, and cache it unless `old_entry` has been replaced meanwhile."""
        with suppress(Exception):  # the old view expires, and the next query reports the error
            view = self._build(sketch)
            view.sketch_pair.points.interval_width()  # calibrate now: it is most of a query's work
            with self._lock:
                if self._entries.get(sketch) is old_entry and not view.missing:
                    self._entries[sketch] = _RecentView(view, self._clock())
        with self._lock:
            self._rebuilding.remove(sketch)
