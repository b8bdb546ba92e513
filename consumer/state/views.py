"""Builds views from this worker's live shards and the stored snapshots of the others."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

from sketch_core.shard import Shard, ShardId
from sketch_core.spans import Sums
from sketch_core.windows import Bucket

from ..errors import StoreError
from ..logs import Throttle
from ..records.runs import Partition
from ..settings.model import SketchSettings
from .engine import Engine
from .loader import Loader
from .recent import RecentViews
from .source import Positions, Source, same_topic
from .tenure import Tenure
from .view import View


class _Part(NamedTuple):
    shard: Shard
    tenure: Tenure | None  # if the shard is live here


class Views:
    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        engine: Engine,
        loader: Loader,
        source: Source,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._sketches, self._engine = sketches, engine
        self._loader, self._source = loader, source
        self._lock = threading.RLock()
        self._throttle = Throttle()
        self._stored: dict[ShardId, Shard] = {}
        self._latest: dict[str, tuple[object, View]] = {}
        self._sums = {sketch: Sums() for sketch in sketches}
        self._recent = RecentViews(self._build, clock)

    def partitions(self, sketch: str) -> list[Partition]:
        return self._source.partitions(self._sketches[sketch].topics)

    def live_positions(self, sketch: str) -> Positions:
        """How far this worker's own shards have counted."""
        return {
            tenure.partition: tenure.shard.offset
            for tenure in self._engine.tenures()
            if tenure.shard.id.sketch == sketch and not tenure.in_doubt
            if tenure.shard.offset is not None
        }

    def positions(self, sketch: str, *, durable: bool) -> Positions:
        """What a view built now would cover; or, if `durable`, what the store covers."""
        with self._lock:
            if durable:
                self._recent.replace(sketch, None)
            parts = self._parts(sketch, self.partitions(sketch))
        offsets = {
            partition: tenure.saved_offset if tenure and durable else shard.offset
            for partition, (shard, tenure) in parts.items()
        }
        return {partition: offset for partition, offset in offsets.items() if offset is not None}

    def recent(self, sketch: str) -> View | None:
        """While this worker has a backlog, a whole view that was built a moment ago."""
        ends, live = self._source.known_ends, self.live_positions(sketch)
        if all(at >= ends.get(p, 0) for p, at in live.items()):
            return None
        view = self._recent.get(sketch)
        if view is None or view.positions.keys() != set(self.partitions(sketch)):
            return None
        # Its offsets must still mean what they meant.
        went_back = any(at < view.positions.get(p, 0) for p, at in live.items())
        doubted = any(tenure.in_doubt for tenure in self._engine.tenures())
        return None if went_back or doubted or view.topic_ids != self._source.topic_ids else view

    def build(self, sketch: str, *, with_buckets: bool = False) -> View:
        """The result is shared between callers, and never changes."""
        with self._lock:
            view = self._build(sketch, with_buckets=with_buckets)
            self._recent.replace(sketch, None if with_buckets else view)
        return view

    def _build(self, sketch: str, *, with_buckets: bool = False) -> View:
        partitions = self.partitions(sketch)
        with self._lock:
            parts = [*self._parts(sketch, partitions).values(), *self._orphans(sketch, partitions)]
            if with_buckets:
                return self._merge(sketch, parts, partitions, buckets=[])
            state = partitions, [(shard.id, shard.rank, bool(tenure)) for shard, tenure in parts]
            if sketch not in self._latest or self._latest[sketch][0] != state:
                self._latest[sketch] = state, self._merge(sketch, parts, partitions)
            return self._latest[sketch][1]

    def _merge(
        self,
        sketch: str,
        parts: list[_Part],
        partitions: list[Partition],
        buckets: list[tuple[int, Bucket]] | None = None,
    ) -> View:
        settings, sums = self._sketches[sketch], self._sums[sketch]
        view = View(sketch, settings.new_summaries(), settings.new_window(), buckets, sums)
        view.topic_ids = dict(self._source.topic_ids)
        for shard, tenure in parts:
            # One shard at a time, so that ingest waits for one addition at most.
            with self._engine.lock if tenure else nullcontext():
                if shard.offset is not None:
                    view.add(shard, live=tenure is not None)
        view.missing = [p for p in partitions if p not in view.positions]
        for orphan in view.positions.keys() - set(partitions):
            del view.positions[orphan], view.taken_at[orphan]
        return view

    def _parts(self, sketch: str, partitions: Sequence[Partition]) -> dict[Partition, _Part]:
        """The best that is known of each partition."""
        live = {tenure.shard.id: tenure for tenure in self._engine.tenures()}
        parts: dict[Partition, _Part] = {}
        for partition in partitions:
            shard_id = ShardId(sketch, *partition)
            if tenure := live.get(shard_id):
                self._stored.pop(shard_id, None)
                if tenure.in_doubt:
                    continue
            shard = tenure.shard if tenure else self._snapshot(shard_id)
            # One with the offsets of an earlier topic is missing until its owner has moved it on.
            if shard is not None and self._is_current(shard) and not shard.truncated:
                parts[partition] = _Part(shard, tenure)
        return parts

    def _orphans(self, sketch: str, partitions: Sequence[Partition]) -> Iterator[_Part]:
        """A topic that was created again with fewer partitions leaves shards that nobody owns."""
        for topic in self._sketches[sketch].topics:
            for number in itertools.count(sum(p.topic == topic for p in partitions)):
                if (shard := self._snapshot(ShardId(sketch, topic, number))) is None:
                    break
                if not self._is_current(shard):
                    yield _Part(shard.skipped("recreated", 0), None)

    def _snapshot(self, shard_id: ShardId) -> Shard | None:
        """While the store fails, the one loaded last: it is still right, only older."""
        try:
            if shard := self._loader.latest(shard_id, self._stored.get(shard_id)):
                self._stored[shard_id] = shard
        except StoreError as error:
            self._throttle.warn("load", "answers lack the latest of %s: %s", shard_id, error)
        return self._stored.get(shard_id)

    def _is_current(self, shard: Shard) -> bool:
        return same_topic(shard.topic_id, self._source.topic_ids.get(shard.id.topic))
