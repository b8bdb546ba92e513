"""The merged view: one sketch's shards added together, with what they do and do not cover."""

import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from sketch_core.shard import Shard, ShardId, Summaries

from ..records.runs import Partition
from ..settings.model import SketchSettings
from .engine import Engine, Tenure
from .restore import Restorer


@dataclass
class View:
    sketch: str
    summaries: Summaries
    positions: dict[Partition, int] = field(default_factory=dict)  # next offsets
    missing: list[Partition] = field(default_factory=list)
    rejected: int = 0
    tombstones: int = 0
    oldest_snapshot_ms: int | None = None  # None when every shard was live

    def add(self, shard: Shard, *, live: bool) -> None:
        self.summaries.merge(shard.summaries)
        self.positions[Partition(shard.id.topic, shard.id.partition)] = shard.offset or 0
        self.rejected += shard.rejected.total()
        self.tombstones += shard.tombstones
        if not live:
            oldest = self.oldest_snapshot_ms
            self.oldest_snapshot_ms = min(shard.taken_at_ms, oldest or shard.taken_at_ms)

    @property
    def age_seconds(self) -> float:
        oldest = self.oldest_snapshot_ms
        return 0.0 if oldest is None else round(max(0.0, time.time() - oldest / 1000), 3)


_Source: TypeAlias = tuple[Shard, Tenure | None]  # with its tenure if the shard is live here


class Views:
    """Builds views from this worker's live shards and the stored snapshots of the others."""

    def __init__(
        self, sketches: Mapping[str, SketchSettings], engine: Engine, restorer: Restorer
    ) -> None:
        self._sketches, self._engine, self._restorer = sketches, engine, restorer
        self._lock = threading.Lock()
        self._stored: dict[ShardId, Shard] = {}
        self._latest: dict[str, tuple[object, View]] = {}

    def live_positions(self, sketch: str) -> dict[Partition, int]:
        """How far this worker's own shards have counted."""
        return {
            tenure.partition: tenure.shard.offset
            for tenure in self._engine.tenures()
            if tenure.shard.id.sketch == sketch and tenure.shard.offset is not None
        }

    def positions(
        self, sketch: str, partitions: Sequence[Partition], *, durable: bool
    ) -> dict[Partition, int]:
        """What a view built now would cover; or, if `durable`, what the store covers."""
        with self._lock:
            sources = self._sources(sketch, partitions)
        offsets = {
            partition: tenure.saved_offset if tenure and durable else shard.offset
            for partition, (shard, tenure) in sources.items()
        }
        return {partition: offset for partition, offset in offsets.items() if offset is not None}

    def build(self, sketch: str, partitions: Sequence[Partition]) -> View:
        """The result is shared between callers, and never changes."""
        with self._lock:
            sources = self._sources(sketch, partitions)
            state = tuple(partitions), [(p, s.offset, bool(t)) for p, (s, t) in sources.items()]
            if sketch not in self._latest or self._latest[sketch][0] != state:
                view = self._merge(sketch, sources.values())
                view.missing = [p for p in partitions if p not in view.positions]
                self._latest[sketch] = state, view
            return self._latest[sketch][1]

    def _merge(self, sketch: str, sources: Iterable[_Source]) -> View:
        view = View(sketch, self._sketches[sketch].new_summaries())
        for shard, tenure in sources:
            # One shard at a time, so that ingest waits for one addition at most.
            with self._engine.lock:
                if shard.offset is not None:
                    view.add(shard, live=tenure is not None)
        return view

    def _sources(self, sketch: str, partitions: Sequence[Partition]) -> dict[Partition, _Source]:
        """The best that is known of each partition."""
        live = {tenure.shard.id: tenure for tenure in self._engine.tenures()}
        sources: dict[Partition, _Source] = {}
        for partition in partitions:
            shard_id = ShardId(sketch, *partition)
            known = self._stored.pop(shard_id, None)
            if tenure := live.get(shard_id):
                sources[partition] = tenure.shard, tenure
            elif stored := self._restorer.latest(shard_id, known):
                self._stored[shard_id] = stored
                sources[partition] = stored, None
        return sources
