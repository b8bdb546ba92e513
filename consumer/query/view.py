"""The merged view: one sketch's shards added together, with what they do and do not cover.

How old a view is. A snapshot of a quiet partition stays current long after it was taken.
"""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from sketch_core.worker_api import (
    Bucket,
    BucketSumCache,
    Gap,
    GapCause,
    Shard,
    SketchPair,
    TimeCoverage,
    TimeRange,
    WindowSpec,
)

from ..kafka_types import Positions, TopicPartition
from ..store.exports import Export


@dataclass
class MergedView:
    sketch: str
    sketch_pair: SketchPair
    window_spec: WindowSpec | None = None
    # Of every shard, by number. None unless they were asked for: a view would keep them in memory.
    buckets: list[tuple[int, Bucket]] | None = None
    bucket_sums: BucketSumCache = field(default_factory=BucketSumCache)
    time_coverage: list[TimeCoverage] = field(default_factory=list)
    positions: Positions = field(default_factory=dict)
    topic_ids: dict[str, str] = field(default_factory=dict)
    missing: list[TopicPartition] = field(default_factory=list)
    gaps: dict[TopicPartition, Mapping[GapCause, Gap]] = field(default_factory=dict)
    rejected: Counter[str] = field(default_factory=Counter)
    tombstones: int = 0
    taken_at: dict[TopicPartition, float] = field(
        default_factory=dict
    )  # of the shards not live here

    @property
    def topics(self) -> set[str]:
        return {partition.topic for partition in [*self.positions, *self.missing]}

    def add(self, shard: Shard, *, live: bool) -> None:
        self.sketch_pair.merge(shard.sketch_pair)
        partition = TopicPartition(shard.id.topic, shard.id.partition)
        self.positions[partition] = shard.offset or 0
        self.rejected.update(shard.rejected)
        self.tombstones += shard.tombstones
        if shard.gaps:
            self.gaps[partition] = shard.gaps
        if not live:
            self.taken_at[partition] = shard.taken_at_ms / 1000
        if shard.windows is None:
            self.time_coverage.append(TimeCoverage(None, (TimeRange(0, shard.counted_until),)))
        else:
            self.time_coverage.append(TimeCoverage.of(shard.windows))
            if self.buckets is not None:
                self.buckets += shard.windows.copy().buckets.items()

    def during(self, span: TimeRange, *, tracked: bool) -> SketchPair:
        """The sum of the buckets that begin in it. Unless `tracked`, only of their counters."""
        assert self.window_spec is not None
        assert self.buckets is not None
        length = self.window_spec.length_ms
        inside = [each for each in self.buckets if span.since <= each[0] * length < span.until]
        # With no bucket to vouch for it, a width from a file is not one to allocate.
        vouched = self.buckets or self.window_spec.width <= self.sketch_pair.points.width
        empty = (
            self.window_spec.empty_bucket(self.sketch_pair)
            if vouched
            else self.sketch_pair.empty_copy()
        )
        return self.bucket_sums.add_up(inside, empty, tracked=tracked)


def view_of_export(export: Export, sketch: str) -> MergedView:
    """Add up one sketch's shards in an export."""
    template = export.template(sketch)
    window_spec = template.windows.spec if template.windows else None
    view = MergedView(sketch, template.sketch_pair.empty_copy(), window_spec, buckets=[])
    for shard_id, shard in sorted(export.shards.items()):
        if shard_id.sketch == sketch:
            view.add(shard.with_gap("truncated") if shard.truncated else shard, live=False)
    view.missing = export.missing(sketch)
    return view


_ENDS_KEPT = 64


class StalenessTracker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Each partition's latest distinct ends, and when each was last seen.
        self._ends: dict[TopicPartition, deque[tuple[int, float]]] = defaultdict(
            lambda: deque(maxlen=_ENDS_KEPT)
        )

    def record_end_offsets(self, ends: Positions, asked_at: float) -> None:
        with self._lock:
            for partition, end in ends.items():
                seen = self._ends[partition]
                if seen and seen[-1][0] == end:
                    seen.pop()
                seen.append((end, asked_at))

    def age_seconds(self, view: MergedView, now: float) -> float:
        """Time since every snapshot in the view was taken, or last seen to cover its partition."""
        with self._lock:
            moments = [
                max([taken_at, *(at for end, at in self._ends[p] if end <= view.positions[p])])
                for p, taken_at in view.taken_at.items()
            ]
        return round(max(0.0, now - min(moments, default=now)), 3)
